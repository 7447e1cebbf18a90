"""The summary of a fixed-sample fit."""

import numpy as np

from cbmframe.arrays import Ints
from cbmframe.comparisons.layout import Layout
from cbmframe.comparisons.records import Fit
from cbmframe.means.family import LARGEST_GROWTH
from cbmframe.means.policy import DECISIONS, EQUAL, UNDECIDED, Policy
from cbmframe.means.rule import Decisions
from cbmframe.report import numbers
from cbmframe.report.findings import verdict_sentence
from cbmframe.report.guarantee import promise
from cbmframe.report.render.content import SummaryTable
from cbmframe.report.summary import Summary
from cbmframe.tables.labels import Factor, label_text

LONGEST_TABLE = 30
LEADING_ROWS = 10
_LISTED_GROUPS = 12
_COLUMNS_OF_WORDS = ("Decision", "Leans", "Next")
_REFITTING = (
    "Undecided does not mean equal. Refitting as more data arrive voids the bounds: plan a new "
    "study with sample_size(), or monitor one with .sequential()."
)


def summarise(fit: Fit) -> Summary:
    """The table, the verdict and the guarantee."""
    family, decision = fit.family, fit.decision
    rows = _shown_rows(fit)
    tables = [_comparisons(fit, rows)]
    if len(rows) < len(decision):
        tables.insert(0, decision_counts(decision))
    paragraphs = promise(fit.guarantee)
    if len(open_rows := rows[(decision[rows] == UNDECIDED) & family.computable[rows]]):
        tables.append(_outlook(fit, open_rows))
    if ((decision == UNDECIDED) & family.computable).any():
        paragraphs.append(_REFITTING)
    name = "Constrained Bayesian " + ("ANOVA" if fit.is_anova else "directional test")
    sentence = verdict_sentence(fit)
    return Summary(
        f"{name}: {fit.formula}" if fit.from_rows else name,
        tuple(_facts(fit)),
        tuple(tables),
        f"Verdict: {sentence}",
        tuple(paragraphs),
        tuple(map(fit.layout.worded, fit.notes)),
    )


def decision_counts(decision: Ints) -> SummaryTable:
    """How many comparisons came to each decision."""
    counts = tuple(map(numbers.count, np.bincount(decision, minlength=len(DECISIONS))))
    header = tuple(word.capitalize() for word in DECISIONS)
    return SummaryTable(header, (counts,), "rrrr", f"Decisions in {len(decision):,} comparisons")


def comparison_table(
    layout: Layout, rows: Ints, columns: dict[str, list[str]], selection: str
) -> SummaryTable:
    """Columns of some comparisons, led by their names. `selection` says which, if not all."""
    cells = zip(rows, *columns.values(), strict=True)
    align = "".join("l" if name in _COLUMNS_OF_WORDS else "r" for name in columns)
    return SummaryTable(
        (*layout.headings(), *columns),
        tuple((*layout.names(row), *values) for row, *values in cells),
        "l" * len(layout.headings()) + align,
        f"{selection}; the full table has them all" if len(rows) < layout.size else "",
    )


def level_cells(decisions: Decisions, policy: Policy, rows: Ints) -> list[str]:
    """The level of each row's leaning, rounded so that it keeps its side of the limit."""
    alpha, beta = policy.bounds()
    limits = np.array([alpha, beta, alpha])[decisions.leaning[rows]]
    return list(map(numbers.level, decisions.leading(decisions.levels)[rows], limits))


def group_order(group: Factor) -> str:
    """The groups, in the order that fixes the signs."""
    if len(group.labels) > _LISTED_GROUPS:
        labels = [*map(label_text, group.labels[:6]), "...", *map(label_text, group.labels[-2:])]
    else:
        labels = list(map(label_text, group.labels))
    if group.ordered:
        return f"Order of {group.name}: {' < '.join(labels)}"
    return f"Groups of {group.name} (no order given): {', '.join(labels)}"


def rule_name(policy: Policy) -> str:
    """Such as "joint rule"."""
    return f"{policy.rule} rule" + (" as published" if policy.as_published else "")


def rows_dropped(count: int) -> str:
    """How many rows were left out."""
    return f"{numbers.counted(count, 'row')} dropped as incomplete" if count else "no rows dropped"


def _facts(fit: Fit) -> list[str]:
    sample, group, null = fit.sample, fit.layout.group, numbers.number(fit.hypotheses.first_null, 8)
    rule = rule_name(fit.procedure.policy)
    if sample is None:
        return [f"{numbers.counted(fit.layout.size, 'estimate')}, tested against {null}; {rule}"]
    data = numbers.counted(fit.n_obs, "observation")
    if sample.is_paired:
        data += f" in {numbers.counted(fit.n_obs // 2, 'pair')}"
    elif group is not None:
        data += f" in {len(group.labels):,} {'ordered ' * (group.ordered and fit.is_anova)}groups"
    basis = fit.family.estimates.basis + ", adjusted means" * (sample.adjustment is not None)
    details = [] if group is None else [group_order(group)]
    if fit.hypotheses.first_null != 0 or group is None:
        details.append(f"Tested against {null}")
    details[-1] += f"; {rows_dropped(fit.n_dropped)}"
    return [f"{data}; {basis}; {rule}", *details]


def _shown_rows(fit: Fit) -> Ints:
    rows = np.arange(fit.layout.size)
    if len(rows) <= LONGEST_TABLE:
        return rows
    level = np.nan_to_num(fit.decisions.leading(fit.decisions.levels), nan=2.0)
    # Claims come first. Levels are capped at 1 and may underflow, so the statistic breaks ties.
    size = np.nan_to_num(np.abs(fit.family.statistic))
    level = level + 2 * (fit.decision == EQUAL) + 4 * (fit.decision == UNDECIDED)
    rows = np.flatnonzero(level <= np.partition(level, LEADING_ROWS)[LEADING_ROWS])
    return rows[np.lexsort((-size[rows], level[rows]))[:LEADING_ROWS]]


def _comparisons(fit: Fit, rows: Ints) -> SummaryTable:
    family, decisions, layout = fit.family, fit.decisions, fit.layout
    estimate, se = family.estimates.estimate[rows], family.estimates.se[rows]
    columns = {
        "Estimate": numbers.column(estimate, se),
        "SE": numbers.column(se, se),
        "t": list(map(numbers.fixed, family.statistic[rows])),
        "df": list(map(numbers.degrees, family.estimates.df[rows])),
        "Decision": [DECISIONS[each] for each in decisions.decision[rows]],
        "Level": level_cells(decisions, family.policy, rows),
    }
    # With a minimum effect, Student's density ratios turn back far out, and would mislead.
    if (
        family.hypotheses.min_effect is None
        or np.isinf(family.among_computable(family.estimates.df)).all()
    ):
        posteriors = decisions.leading(decisions.posteriors)[rows]
        columns["Posterior"] = list(map(numbers.probability, posteriors))
    return comparison_table(layout, rows, columns, f"The {len(rows)} strongest")


def _outlook(fit: Fit, rows: Ints) -> SummaryTable:
    layout, lines = fit.layout, []
    for row in rows:
        factor, decision = fit.family.growth_to_decide(row)
        need = f"over {numbers.count(LARGEST_GROWTH)} times the data"
        if decision != UNDECIDED:
            rounded = numbers.number(float(f"{factor:.2g}"))
            need = f'about {rounded} times the data, as "{DECISIONS[decision]}"'
        lines.append((*layout.names(row), DECISIONS[fit.decisions.leaning[row]], need))
    return SummaryTable(
        (*layout.headings(), "Leans", "Would be settled by"),
        tuple(lines),
        "l" * len(lines[0]),
        "Undecided: how much more data it would take, if the estimate held",
    )
