"""The summary of a fixed-sample result."""

from typing import TYPE_CHECKING

import numpy as np

from cbmframe.arrays import Ints
from cbmframe.means.outlook import LARGEST_FACTOR, growth_to_decide
from cbmframe.means.policy import DECISIONS, EQUAL, UNDECIDED, Policy
from cbmframe.report import numbers
from cbmframe.report.findings import verdict_sentence
from cbmframe.report.guarantee import guarantee
from cbmframe.report.summary import Summary, Table
from cbmframe.tables.labels import Factor, label_text

if TYPE_CHECKING:
    from cbmframe.results.comparisons import ComparisonResult

_LONGEST_TABLE = 30
_STRONGEST = 10
_LISTED_GROUPS = 12
_VARIANCES = {
    "known": "known SD",
    "pooled": "pooled variance",
    "split": "split-sample variances",
    "stein": "Stein's method",
}
_REFITTING = (
    "Undecided does not mean equal. Refitting as more data arrive voids the bounds: plan a new "
    "study with sample_size(), or monitor one with .sequential()."
)


def summarise(result: "ComparisonResult") -> Summary:
    """The table, the verdict and the guarantee."""
    family, decision = result._family, result._decision
    rows = _shown_rows(result)
    tables = [_comparisons(result, rows)]
    if len(rows) < len(decision):
        tables.insert(0, decision_counts(decision))
    paragraphs = guarantee(family)
    if len(open_rows := rows[(decision[rows] == UNDECIDED) & family.computable[rows]]):
        tables.append(_outlook(result, open_rows))
    if ((decision == UNDECIDED) & family.computable).any():
        paragraphs.append(_REFITTING)
    name = "Constrained Bayesian " + ("ANOVA" if result._is_anova else "directional test")
    sentence = verdict_sentence(result, family.assumptions.min_effect, family.assumptions.null)
    return Summary(
        f"{name}: {result.formula}" if result._from_rows else name,
        tuple(_facts(result)),
        tuple(tables),
        f"Verdict: {sentence}",
        tuple(paragraphs),
        result.notes,
    )


def decision_counts(decision: Ints) -> Table:
    """How many comparisons came to each decision."""
    counts = tuple(map(numbers.count, np.bincount(decision, minlength=len(DECISIONS))))
    header = tuple(word.capitalize() for word in DECISIONS)
    return Table(header, (counts,), "rrrr", f"Decisions in {len(decision):,} comparisons")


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


def _facts(result: "ComparisonResult") -> list[str]:
    study, family, layout = result._study, result._family, result._layout
    assumptions, rule = family.assumptions, rule_name(family.rule.policy)
    if study.moments is None or study.cells is None:
        null = numbers.number(assumptions.null, 8)
        return [f"{numbers.counted(layout.size, 'estimate')}, tested against {null}; {rule}"]
    data = numbers.counted(study.n_obs, "observation")
    variance = _VARIANCES.get(assumptions.variance, "estimated SD")
    if layout.group is not None and study.cells.count.shape[1] == 1:
        data += f" in {numbers.counted(study.n_obs // 2, 'pair')}"
    elif layout.group is not None:
        ordered = "ordered " if layout.group.ordered and result._is_anova else ""
        data += f" in {len(layout.group.labels):,} {ordered}groups"
        if family.estimates.least_df is not None:
            cautious = assumptions.variance == "conservative"
            variance = "Welch variances" + (", conservative df" if cautious else "")
    if study.cells.adjustment is not None:
        variance += ", adjusted means"
    details = [] if layout.group is None else [group_order(layout.group)]
    if assumptions.null != 0 or layout.group is None:
        details.append(f"Tested against {numbers.number(assumptions.null, 8)}")
    details[-1] += f"; {rows_dropped(study.n_dropped)}"
    return [f"{data}; {variance}; {rule}", *details]


def _leading(result: "ComparisonResult", table: np.ndarray, rows: Ints) -> np.ndarray:
    """From a table with a row for each hypothesis, the values of those leaned to."""
    return table[result._decisions.leaning[rows], rows]


def _shown_rows(result: "ComparisonResult") -> Ints:
    rows = np.arange(result._layout.size)
    if len(rows) <= _LONGEST_TABLE:
        return rows
    level = np.nan_to_num(_leading(result, result._decisions.levels, rows), nan=2.0)
    # Claims come first. Levels are capped at 1 and may underflow, so the statistic breaks ties.
    size = np.nan_to_num(np.abs(result._family.statistic))
    level = level + 2 * (result._decision == EQUAL) + 4 * (result._decision == UNDECIDED)
    rows = np.flatnonzero(level <= np.partition(level, _STRONGEST)[_STRONGEST])
    return rows[np.lexsort((-size[rows], level[rows]))[:_STRONGEST]]


def _comparisons(result: "ComparisonResult", rows: Ints) -> Table:
    family, decisions, layout = result._family, result._decisions, result._layout
    estimate, se = family.estimates.estimate[rows], family.estimates.se[rows]
    alpha, beta = family.rule.policy.bounds()
    limits = np.array([alpha, beta, alpha])[decisions.leaning[rows]]
    columns = {
        "Estimate": numbers.column(estimate, se),
        "SE": numbers.column(se, se),
        "t": list(map(numbers.fixed, family.statistic[rows])),
        "df": list(map(numbers.degrees, family.df[rows])),
        "Decision": [DECISIONS[each] for each in decisions.decision[rows]],
        "Level": list(map(numbers.level, _leading(result, decisions.levels, rows), limits)),
    }
    # With a minimum effect, Student's density ratios turn back far out, and would mislead.
    if family.assumptions.min_effect is None or np.isinf(family.among_computable(family.df)).all():
        posteriors = _leading(result, decisions.posteriors, rows)
        columns["Posterior"] = list(map(numbers.probability, posteriors))
    cells = zip(rows, *columns.values(), strict=True)
    return Table(
        (*layout.headings(), *columns),
        tuple((*layout.names(row), *values) for row, *values in cells),
        "l" * len(layout.headings()) + "".join("l" if n == "Decision" else "r" for n in columns),
        f"The {len(rows)} strongest; the full table has them all"
        if len(rows) < layout.size
        else "",
    )


def _outlook(result: "ComparisonResult", rows: Ints) -> Table:
    layout, lines = result._layout, []
    for row in rows:
        factor, decision = growth_to_decide(result._family, row)
        need = f"over {numbers.count(LARGEST_FACTOR)} times the data"
        if decision != UNDECIDED:
            rounded = numbers.number(float(f"{factor:.2g}"))
            need = f'about {rounded} times the data, as "{DECISIONS[decision]}"'
        lines.append((*layout.names(row), DECISIONS[result._decisions.leaning[row]], need))
    return Table(
        (*layout.headings(), "Leans", "Would be settled by"),
        tuple(lines),
        "l" * len(lines[0]),
        "Undecided: how much more data it would take, if the estimate held",
    )
