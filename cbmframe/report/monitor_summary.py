"""The summary of a monitor: what is decided, what may stop, and the guarantee that holds."""

from typing import TYPE_CHECKING

import numpy as np

from cbmframe.arrays import Ints
from cbmframe.means.policy import DECISIONS, EQUAL, HIGHER, LOWER, UNDECIDED
from cbmframe.means.sequential.design import Design
from cbmframe.means.sequential.study import Study
from cbmframe.report import numbers
from cbmframe.report.comparison_summary import decision_counts, group_order, rows_dropped, rule_name
from cbmframe.report.findings import verdict_sentence
from cbmframe.report.summary import Summary, Table
from cbmframe.tables.labels import label_text

if TYPE_CHECKING:
    from cbmframe.results.monitor import MonitorResult

_MOST_ROWS, _LEADING_ROWS = 30, 10
_VARIANCES = {"known": "known SD", "split": "SD from a pilot", "stein": "Stein's method on a pilot"}


def summarise(result: "MonitorResult") -> Summary:
    name = "ANOVA" if result._is_anova else "directional test"
    title, study = f"Sequential constrained Bayesian {name}: {result.formula}", result._study
    if study is None:
        verdict = (
            f"Verdict: undecided. Continue: the first look must wait for {result._intake.awaited}."
        )
        return Summary(title, (_intake(result),), (), verdict, (), result.notes)
    rows = _shown_rows(result)
    tables = [_comparisons(result, study, rows)]
    if len(rows) < result._layout.size:
        tables.insert(0, decision_counts(result._decision))
    return Summary(
        title,
        tuple(_facts(result, study)),
        tuple(tables),
        _verdict(result, study.design),
        (_next_step(result, study), *_guarantee(result, study)),
        result.notes,
    )


def _intake(result: "MonitorResult") -> str:
    text = numbers.counted(result.n_obs, "observation")
    if result._study is not None and result._study.design.paired:
        text += f" in {numbers.counted(result.n_obs // 2, 'pair')}"
    return f"{text} so far; {rows_dropped(result.n_dropped)}"


def _facts(result: "MonitorResult", study: Study) -> list[str]:
    design, group = study.design, result._layout.group
    rule = rule_name(design.policy)
    variance = _VARIANCES.get(design.assumptions.variance, "estimated SD")
    facts = [_intake(result), _timing(result, design)]
    facts.append(f"{study.calibration.kind.capitalize()} multipliers; {variance}; {rule}")
    if group is not None:
        facts.append(group_order(group))
    if design.assumptions.null != 0 or group is None:
        facts.append(f"Tested against {numbers.number(design.assumptions.null, 8)}")
    return facts


def _timing(result: "MonitorResult", design: Design) -> str:
    group, stride, max_n = result._layout.group, design.timing.stride, result._intake.max_n
    unit = "pair" if design.paired else "observation"
    each = "" if group is None or design.paired else " in each group"
    every = (unit if stride == 1 else numbers.counted(stride, unit)) + each
    if group is not None and (design.block > 1).any():
        blocks = zip(design.block, map(label_text, group.labels), strict=True)
        *most, last = (f"{size:,} of {label}" for size, label in blocks)
        every = f"{', '.join(most)} and {last}"
    return f"A look after every {every}, " + (f"up to {max_n:,}" if max_n else "with no limit")


def _leading_level(result: "MonitorResult") -> np.ndarray:
    made = result._standing.made
    return made.levels[made.leaning, np.arange(result._layout.size)]


def _shown_rows(result: "MonitorResult") -> Ints:
    if result._layout.size <= _MOST_ROWS:
        return np.arange(result._layout.size)
    # Every decision has a level just inside its limit, so claims lead, the quickest first.
    rank = np.array([0, 1, 0, 2])[result._decision]
    used = np.where(result._decision == UNDECIDED, 0, result._standing.n_used)
    return np.lexsort((_leading_level(result), used, rank))[:_LEADING_ROWS]


def _comparisons(result: "MonitorResult", study: Study, rows: Ints) -> Table:
    standing, layout, made = result._standing, result._layout, result._standing.made
    alpha, beta = study.design.policy.bounds()
    limits = np.where(made.leaning[rows] == EQUAL, beta, alpha)
    words = (*DECISIONS, numbers.MISSING)
    columns = {
        "n used": list(map(numbers.count, standing.n_used[rows])),
        "Estimate": numbers.column(standing.estimate[rows], standing.se[rows]),
        "t": list(map(numbers.fixed, standing.statistic[rows])),
        "Decision": [words[each] for each in made.decision[rows]],
        "Leans": [words[each] for each in made.leaning[rows]],
        "Level": list(map(numbers.level, _leading_level(result)[rows], limits)),
        "Next": ["stop" if stopped else "continue" for stopped in result._stopped[rows]],
    }
    if (made.decision[rows] != UNDECIDED).all():
        del columns["Leans"]
    align = "".join("l" if name in ("Decision", "Leans", "Next") else "r" for name in columns)
    lines = zip(map(layout.names, rows), zip(*columns.values(), strict=True), strict=True)
    caption = f"The leading {len(rows)}; the full table has them all"
    return Table(
        (*layout.headings(), *columns),
        tuple(names + cells for names, cells in lines),
        "l" * len(layout.headings()) + align,
        caption if len(rows) < layout.size else "",
    )


def _verdict(result: "MonitorResult", design: Design) -> str:
    sentence = verdict_sentence(result, design.assumptions.min_effect, design.assumptions.null)
    if result.done:
        return f"Verdict: {sentence}"
    return f"{'Provisional verdict' if design.together else 'Verdict so far'}: {sentence}"


def _next_step(result: "MonitorResult", study: Study) -> str:
    size, open_rows = result._layout.size, int((result._decision == UNDECIDED).sum())
    which = "" if size == 1 else f" for {numbers.counted(open_rows, 'comparison')}"
    if result.done and not open_rows:
        return "Stop: the study is decided."
    if result.done:
        cause = (
            "no test is possible"
            if study.failed.sum() == open_rows
            else "max_n came before a decision"
        )
        return f"Stop: {cause}{which}. Undecided does not mean equal."
    if study.design.together:
        return "Continue: decisions may change until one look decides every comparison."
    going = int((~result._stopped).sum())
    if not going:
        return "Continue: some of the labels that streams= allows for have not come yet."
    if going == size:
        return "Continue: nothing is decided yet."
    return f"Continue with {going:,} of the {size:,} comparisons. The others have stopped for good."


def _guarantee(result: "MonitorResult", study: Study) -> list[str]:
    design, policy = study.design, study.design.policy
    if policy.multipliers is not None:
        return [
            f"The multipliers were given, so no bound is promised. {_real_rates(result, design)}"
        ]
    alpha, beta = (numbers.percent(min(bound, 1.0)) for bound in policy.bounds())
    unshared = len(design.share) > 1 and bool((design.share == 1).all())
    start = "in each comparison alone, the chance of a" if unshared else "the chance of any"
    held = "is nominally" if design.has_pilot else "is held to"
    paragraphs = [
        f'Over all looks together, {start} false "lower" or "higher" {held} {alpha}.',
        f'{start.capitalize()} false "equal" {held} {beta}, {_scope(result, design)}',
    ]
    if policy.restrictions is not None or policy.risk is not None:
        source = "the restrictions" if policy.risk is None else f"a risk of {policy.risk:g}"
        paragraphs.append(f"These bounds follow from {source}. {_real_rates(result, design)}")
    given = " with the given SD" if design.sigma is not None else ""
    return [*paragraphs, f"This assumes independent, roughly normal observations{given}."]


def _scope(result: "MonitorResult", design: Design) -> str:
    assumptions, standing = design.assumptions, result._standing
    if assumptions.min_effect is not None:
        return f"for every real difference of {numbers.number(assumptions.min_effect, 6)} or more."
    scales = standing.se * np.sqrt(standing.n / assumptions.omega0)
    size = "about as large as the data's spread"
    if not np.isnan(scales).all():
        size = f"of typical size {numbers.number(float(np.nanmedian(scales)), 2)}"
    return (
        f"averaged over real differences {size}. Set min_effect to name the smallest that matters."
    )


def _real_rates(result: "MonitorResult", design: Design) -> str:
    if (rates := result._error_rates) is None:
        return "The real error rates depend on the SD, and will be shown once the rows give one."
    table, policy, size = rates.table, design.policy, len(design.share)
    claims, equals = table[:, [LOWER, HIGHER]].sum(), table[:, EQUAL].sum()

    def rate(total: float) -> str:
        return numbers.percent(total) if total <= 1 else f"a total of {numbers.number(total)}"

    looks = "all" if rates.horizon is None else f"the first {rates.horizon:,}"
    scope = f", summed over {size:,} comparisons," if size > 1 else ""
    text = (
        f"Over {looks} looks, the real error rates{scope} are{' at most' * design.together}: "
        f"Type I {rate(table[EQUAL].sum())}; mdFDR, which adds wrong signs, {rate(claims)}; false "
        f'"equal" (FAR, summed over both directions) {rate(equals)}; averaged risk '
        f"{numbers.number(policy.losses[1] * table.sum(axis=1) @ policy.priors)}."
    )
    if rates.error:
        sd = " at the SD so far" if design.assumptions.min_effect is not None else ""
        error = numbers.percent(rates.error, 1)
        text += f" They were simulated{sd}, with a standard error of {error}."
    if rates.sampled:
        text += " A few typical comparisons stood for the rest."
    limits = {"alpha": (claims, policy.alpha), "beta": (equals, policy.beta)}
    passed = [
        name for name, (real, most) in limits.items() if real > most * 1.001 + 2 * rates.error
    ]
    if passed and policy.multipliers is not None:
        text += f" That {'may exceed' if design.together else 'exceeds'} {' and '.join(passed)}."
    return text
