"""The summary of a fixed-sample fit."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from cbmframe.arrays import Floats, Ints
from cbmframe.comparisons.layout import Layout
from cbmframe.comparisons.ranking import group_ranking
from cbmframe.comparisons.records import Fit
from cbmframe.comparisons.terms import ComparedTerm
from cbmframe.means.family import LARGEST_GROWTH
from cbmframe.means.fitters.superiority import has_mean_ranks
from cbmframe.means.policy import DECISIONS, EQUAL, UNDECIDED
from cbmframe.reduction.cells import cells_of
from cbmframe.report import findings, numbers
from cbmframe.report.comparison_parts import (
    LEADING_ROWS,
    LISTED_GROUPS,
    LONGEST_TABLE,
    LOOSELY_EQUAL,
    alignment,
    comparison_table,
    decision_counts,
    effect_columns,
    effect_in_words,
    group_order,
    level_cells,
    rule_name,
    tested_against,
)
from cbmframe.report.guarantee import promise, shown_notes
from cbmframe.report.intervals import about_intervals, level_of_equivalence
from cbmframe.report.summary import NOT_EQUAL, Summary, SummaryTable, rows_dropped

_MOST_GROUP_ROWS = 24
SHARED_LETTER = "Groups that share a letter were not found to differ"
_REFITTING = (
    " Refitting as more data arrive voids the bounds: plan a new study with sample_size(){}."
)


def summarise(fit: Fit, detail: bool) -> Summary:
    """The answer, the groups, each comparison with its interval, and the guarantee."""
    family, decision, rows = fit.family, fit.decision, _shown_rows(fit)
    ends = fit.intervals(rows, level_of_equivalence(fit))
    tables = [*group_tables(fit), *_answer_tables(fit, rows, ends)]
    if detail:
        tables.append(statistics_table(fit, rows, _leanings(fit, rows)))
    if len(rows) < len(decision):
        tables.insert(0, decision_counts(decision))
    open_rows = rows[fit.is_open[rows]]
    if detail and len(open_rows):
        tables.append(outlook_table(fit, open_rows))
    paragraphs = [*promise(fit, fit.guarantee, fit.notes, detail), *_loosely_equal(fit)]
    paragraphs += interval_paragraphs(fit, rows, ends)
    if fit.is_open.any():
        monitor = ", or monitor one with .sequential()" * (not family.policy.is_worst_case)
        paragraphs[0] += f" {NOT_EQUAL}.{_REFITTING.format(monitor) * detail}"
    means = None if fit.sample is None else fit.group_means()[0][0]
    name = "Constrained Bayesian " + ("ANOVA" if fit.is_anova else "directional test")
    return Summary(
        f"{name}: {fit.formula}" if fit.from_rows else name,
        (*facts_of(fit, detail), *_overall(fit)),
        tuple(tables),
        f"Verdict: {findings.verdict_sentence(fit, lone_effect(fit, ends), means)}",
        tuple(paragraphs),
        shown_notes(fit.layout, fit.notes, detail),
    )


def interval_paragraphs(fit: Fit, rows: Ints, ends: Floats) -> list[str]:
    """What the reader should know of the printed intervals."""
    found = about_intervals(fit, rows, ends)
    if level := level_of_equivalence(fit):
        name, beta = findings.interval_name(level), numbers.percent(fit.family.policy.beta)
        found.append(f'The {name} is the one that decides "equal": {beta} at each margin.')
    return found


def lone_effect(fit: Fit, ends: Floats) -> str:
    """The estimate and its interval, if there is only one."""
    if fit.layout.size > 1 or np.isnan(fit.family.estimates.estimate[0]) or np.isnan(ends).all():
        return ""
    found, level = fit.family.estimates, level_of_equivalence(fit) or fit.interval_level
    return effect_in_words(fit, found.estimate[0], found.se[0], ends[:, 0], level)


def facts_of(fit: Fit, detail: bool) -> list[str]:
    sample = fit.sample
    parts = [numbers.counted(fit.layout.size, "estimate")]
    if sample is not None:
        parts = [numbers.counted(fit.n_obs, "observation" if sample.sums is None else "row")]
        if sample.sums is not None and fit.event_totals and len(sample.outcomes) == 1:
            law, events, sizes = fit.event_totals
            total, unit = (sizes, "trial") if law == "binomial" else (events, "event")
            parts[0] = f"{numbers.counted(round(total.sum()), unit)} in {parts[0]}"
        if sample.is_paired:
            parts[0] += f" in {numbers.counted(fit.n_obs // 2, 'pair')}"
        if fit.n_dropped or detail:
            parts.append(rows_dropped(fit.n_dropped))
        parts.append(fit.family.estimates.basis)
    parts += tested_against(fit)
    if fit.is_adjusted:
        is_rate = fit.guarantee.scope == "discoveries"
        parts.append("false discovery rate" if is_rate else "step-down")
    if not detail:
        return ["; ".join(parts) + "."]
    facts = ["; ".join([*parts, rule_name(fit.procedure.policy)]) + "."]
    return [*facts, *(group_order(factor) for factor, _ in fit.layout.factors)]


def _overall(fit: Fit) -> list[str]:
    """The classical test, where an ANOVA decides none of several comparisons."""
    layout, is_silent = fit.layout, (fit.decision == UNDECIDED).all()
    if fit.specification.estimator != "Anova" or layout.size == 1 or not is_silent:
        return []
    if len(layout.terms) > LISTED_GROUPS or (found := fit.overall_tests()) is None:
        return []
    name, pvalues = found
    subjects = [f" for {term.name}" for term in layout.terms] or [""]
    parts = [
        f"p = {numbers.level(p, fit.procedure.policy.alpha)}{subject}".replace("= <", "< ")
        for p, subject in zip(pvalues, subjects, strict=True)
        if not np.isnan(p)
    ]
    test = "F tests of whole terms give" if layout.terms else f"{name} test of equal means gives"
    return [
        f"Apart from these bounds, {'the ' * (name == 'F')}{test} {numbers.joined(parts)}."
    ] * bool(parts)


def group_tables(fit: Fit) -> list[SummaryTable]:
    """Each group's size and mean, if they are few. Groups with no order are ranked."""
    sample, layout = fit.sample, fit.layout
    if sample is None or sample.observed.count.size > _MOST_GROUP_ROWS:
        return []
    (means, errors), observed = fit.group_means(), sample.observed
    ranked = layout.group is not None and not layout.group.ordered and len(layout.group.labels) > 2
    ranked &= not layout.terms
    order = np.argsort(-means if ranked else np.zeros(means.shape), axis=1, kind="stable")
    cells = (order + means.shape[1] * np.arange(len(means))[:, None]).ravel()
    errors = 3 * errors.ravel()[cells]  # a little coarser than the comparisons need
    columns = {
        "n": list(map(numbers.count, observed.count.ravel()[cells])),
        "Mean": numbers.column(observed.mean.ravel()[cells], errors),
        "SD": numbers.column(np.sqrt(observed.variance).ravel()[cells], errors),
    }
    if fit.event_totals is not None:
        law, events, sizes = fit.event_totals
        columns = {
            "Events": list(map(numbers.count, events.ravel()[cells])),
            "Trials" if law == "binomial" else "Exposure": list(map(_total, sizes.ravel()[cells])),
            "Rate": columns["Mean"],
        }
    if has_mean_ranks(fit.fitted):
        columns = {
            "n": columns["n"],
            "Mean rank, 0 to 1": numbers.column(means.ravel()[cells], errors),
        }
    unmoved = np.allclose(means, observed.mean, 1e-9, 1e-9 * errors[errors < np.inf].sum(), True)
    if sample.modelled and not unmoved:
        columns["Adjusted mean"] = numbers.column(means.ravel()[cells], errors)
    caption = ""
    if (ranking := group_ranking(fit)) is not None:
        columns["Letters"], caption = list(ranking.letters.ravel()[cells]), SHARED_LETTER
        if any(others := list(ranking.not_compared.ravel()[cells])):
            columns["Not compared with"] = others
            caption += ", or could not be compared"
    names = [layout.group_names(*divmod(int(cell), means.shape[1])) for cell in cells]
    lines = zip(names, zip(*columns.values(), strict=True), strict=True)
    align = "l" * len(names[0]) + alignment(columns)
    header = (*layout.group_headings(), *columns)
    rows = tuple(labels + values for labels, values in lines)
    return [SummaryTable(header, rows, align, caption)]


def _total(size: float) -> str:
    return numbers.count(round(size)) if size >= 1000 else numbers.number(size, 5)


def _loosely_equal(fit: Fit) -> list[str]:
    """What an "equal" with no minimum effect leaves possible, in the widest such row."""
    rows = np.flatnonzero(fit.loosely_equal)
    if not len(rows):
        return []
    estimates = fit.family.estimates
    row = rows[estimates.se[rows].argmax()]
    interval = findings.with_interval(
        estimates.estimate[row],
        estimates.se[row],
        fit.intervals(np.array([row]))[:, 0],
        fit.hypotheses.take(row),
        fit.layout.group is not None,
    )[1]
    where = f" in {fit.layout.describe(row)}" * (fit.layout.size > 1)
    return [
        f"{LOOSELY_EQUAL}: {interval} remains possible{where}. Set min_effect to name the smallest "
        "difference that matters."
    ]


def _shown_rows(fit: Fit) -> Ints:
    rows = np.arange(fit.layout.size)
    if len(rows) <= LONGEST_TABLE:
        return rows
    if not fit.layout.terms:
        return strongest_rows(fit, rows)
    parts = [rows_of(fit.layout, terms) for terms in _sections(fit.layout)]
    room = LONGEST_TABLE // len(parts)
    return np.concatenate(
        [each if len(each) <= room else strongest_rows(fit, each) for each in parts]
    )


def strongest_rows(fit: Fit, rows: Ints) -> Ints:
    level = np.nan_to_num(fit.decisions.leading(fit.decisions.levels)[rows], nan=2.0)
    # Claims come first. Levels are capped at 1 and may underflow, so the statistic breaks ties.
    size, decision = np.nan_to_num(np.abs(fit.family.statistic[rows])), fit.decision[rows]
    level = level + 2 * (decision == EQUAL) + 4 * (decision == UNDECIDED)
    last = min(LEADING_ROWS, len(rows) - 1)
    best = np.flatnonzero(level <= np.partition(level, last)[last])
    return rows[best[np.lexsort((-size[best], level[best]))[:LEADING_ROWS]]]


def answer_columns(fit: Fit, rows: Ints, ends: Floats) -> dict[str, list[str]]:
    family, decisions = fit.family, fit.decisions
    estimate, se = family.estimates.estimate[rows], family.estimates.se[rows]
    level = level_of_equivalence(fit) or fit.interval_level
    columns = effect_columns(fit, rows, estimate, se, ends, level)
    columns["Decision"] = [DECISIONS[each] for each in decisions.decision[rows]]
    columns["Level"] = level_cells(fit, family.policy, rows)
    return columns


def _answer_tables(fit: Fit, rows: Ints, ends: Floats) -> Iterator[SummaryTable]:
    layout = fit.layout
    if not layout.terms:
        yield comparison_table(
            layout, rows, answer_columns(fit, rows, ends), f"The {len(rows)} strongest"
        )
    for terms in _sections(layout):
        own = np.isin(rows, rows_of(layout, terms))
        columns = answer_columns(fit, rows[own], ends[:, own])
        yield section_table(layout, terms, rows[own], columns)


def statistics_table(fit: Fit, rows: Ints, more: Mapping[str, list[str]]) -> SummaryTable:
    """The statistics behind some answers, and any `more` columns."""
    found = fit.family.estimates
    columns = {
        "SE": numbers.column(found.se[rows], found.se[rows]),
        "t": list(map(numbers.fixed, fit.family.score[rows])),
        "df": [numbers.degrees(round(each, 2)) for each in found.df[rows]],
    }
    return replace(comparison_table(fit.layout, rows, {**columns, **more}, ""), caption="")


def _leanings(fit: Fit, rows: Ints) -> dict[str, list[str]]:
    family, decisions = fit.family, fit.decisions
    columns = {"Leans": [(*DECISIONS, numbers.MISSING)[each] for each in decisions.leaning[rows]]}
    # With a minimum effect, Student's density ratios turn back far out, and would mislead.
    misleads = (fit.hypotheses.has_margin & np.isfinite(family.estimates.df)).any()
    if not (misleads or family.policy.is_worst_case):
        posteriors = decisions.leading(decisions.posteriors)[rows]
        columns["Posterior"] = list(map(numbers.probability, posteriors))
    return columns


def outlook_table(fit: Fit, rows: Ints) -> SummaryTable:
    columns: dict[str, list[str]] = {"Times the data": [], "Decision": []}
    for row in rows:
        factor, decision = fit.family.growth_to_decide(row)
        need = f"over {numbers.count(LARGEST_GROWTH)}"
        if decision != UNDECIDED:
            need = f"about {numbers.number(float(f'{factor:.2g}'))}"
        columns["Times the data"].append(need)
        columns["Decision"].append(DECISIONS[decision])
    caption = "If an undecided estimate stayed where it is, more data would decide it so:"
    if fit.is_adjusted:
        caption = f"{caption[:-1]}, or sooner:"
    return replace(comparison_table(fit.layout, rows, columns, ""), caption=caption)


def _sections(layout: Layout) -> list[list[ComparedTerm]]:
    """The terms that share a table: the factors, their interactions, each column's slopes, and
    each simple effect."""
    found: dict[tuple[bool, str, str], list[ComparedTerm]] = {}
    for term in layout.terms:
        key = term.is_interaction, term.slope or "", term.term.name * bool(term.at)
        found.setdefault(key, []).append(term)
    return [found[key] for key in sorted(found)]


def rows_of(layout: Layout, terms: Sequence[ComparedTerm]) -> Ints:
    """The rows of some terms, in every analysis."""
    own = np.concatenate([np.arange(term.rows.start, term.rows.stop) for term in terms])
    return (np.arange(layout.analyses)[:, None] * len(layout.contrasts) + own).ravel()


def selection_of(layout: Layout, terms: Sequence[ComparedTerm], rows: Ints) -> str:
    """For a caption, unless `rows` are all that the terms have."""
    total = len(rows_of(layout, terms))
    return f" (the {len(rows)} strongest of {total:,})" * (len(rows) < total)


def section_table(
    layout: Layout,
    terms: Sequence[ComparedTerm],
    rows: Ints,
    columns: Mapping[str, list[str]],
) -> SummaryTable:
    """Some `rows` of the terms. In an interaction, each factor's contrast has a column."""
    apart = terms[0].is_interaction or len(terms) == 1 or bool(terms[0].at)
    factors = list(dict.fromkeys(factor.name for term in terms for factor in term.factors))
    factors = [*terms[0].levels, *factors]
    header = (*layout.headings()[:-2], *(factors if apart else ("Factor", "Comparison")))
    lines = []
    for row, *values in zip(rows.tolist(), *columns.values(), strict=True):
        names, contrast = layout.names(row), row % len(layout.contrasts)
        if apart:
            term = layout.terms[layout.term_of[contrast]]
            parts = term.levels | term.parts(contrast - term.rows.start)
            names = (*names[:-2], *(parts.get(name, "") for name in factors))
        lines.append((*names, *values))
    caption = f"{_subject(layout, terms)}{selection_of(layout, terms, rows)}:"
    align = "l" * len(header) + alignment(columns)
    return SummaryTable((*header, *columns), tuple(lines), align, caption)


def _subject(layout: Layout, terms: Sequence[ComparedTerm]) -> str:
    cells, first = cells_of(layout.group), terms[0]
    assert cells is not None
    alone, name = len(terms) == 1 or bool(first.at), first.term.name.partition(" | ")[0]
    name += f" at each {numbers.joined(list(first.levels))}" if first.at else ""
    if first.is_interaction:
        name = f"Interaction {name}" if alone else "Interactions"
        if first.slope is None:
            return f"{name}, or how one factor's effect changes with another"
        return f"{name}, or how the slopes differ, per unit of {first.slope}"
    others = [f.name for f in cells.factors if f.name not in (first.factors[0].name, *first.levels)]
    places = []
    if others:
        places.append(f"averaged equally over {numbers.joined(others) if alone else 'the others'}")
    if slopes := [each.name for each in cells.crossing.slopes]:
        places.append(f"at these rows' mean of {numbers.joined(slopes)}")
    return ", ".join(filter(None, [name if alone else "Each factor", " and ".join(places)]))
