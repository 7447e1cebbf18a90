"""The tables and phrases that the summaries of fits, monitors and planned looks share."""

from collections.abc import Iterable

import numpy as np

from cbmframe.arrays import Floats, Ints
from cbmframe.comparisons.layout import Layout
from cbmframe.comparisons.records import Decided, Running
from cbmframe.means.policy import DECISIONS, EQUAL, UNDECIDED, Policy
from cbmframe.report import findings, numbers
from cbmframe.report.summary import NOT_EQUAL, SummaryTable
from cbmframe.tables.labels import Factor, label_text

LONGEST_TABLE = 30
LEADING_ROWS = 10
LOOSELY_EQUAL = 'Without min_effect, "equal" only means small next to the spread'
LISTED_GROUPS = 12
_COLUMNS_OF_WORDS = ("Decision", "Leans", "Next", "Letters", "Not compared with")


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
    return SummaryTable(
        (*layout.headings(), *columns),
        tuple((*layout.names(row), *values) for row, *values in cells),
        "l" * len(layout.headings()) + alignment(columns),
        f"{selection}; the full table has them all" if len(rows) < layout.size else "",
    )


def effect_columns(
    decided: Decided, rows: Ints, estimate: Floats, se: Floats, ends: Floats, level: float | None
) -> dict[str, list[str]]:
    """Some comparisons' estimates and intervals, with the change that each ratio means."""
    hypotheses, grouped = decided.hypotheses, decided.layout.group is not None
    name = findings.heading(hypotheses, grouped)
    is_ratio = np.broadcast_to(findings.reads_as_change(hypotheses.take(rows), grouped), len(rows))
    columns = {name: numbers.column(estimate, se)}
    if is_ratio.any():
        columns["Change"] = [
            findings.lift(x) * bool(r) for x, r in zip(estimate, is_ratio, strict=True)
        ]
    low, high = (numbers.column(end, se) for end in ends)
    return columns | {findings.interval_name(level): list(map(findings.between, low, high))}


def effect_in_words(
    decided: Decided, estimate: float, se: float, ends: Floats, level: float | None
) -> str:
    """A lone comparison's estimate and interval, for its verdict."""
    grouped = decided.layout.group is not None
    middle, interval = findings.with_interval(estimate, se, ends, decided.hypotheses, grouped)
    return f"{middle} ({findings.interval_name(level).lower()} {interval})"


def leading_rows(study: Running, levels: Floats) -> Ints:
    """All of a study's rows, or the first few. Claims lead, the quickest first."""
    if study.layout.size <= LONGEST_TABLE:
        return np.arange(study.layout.size)
    rank = np.array([0, 1, 0, 2])[study.decision]
    used = np.where(study.decision == UNDECIDED, 0, study.n_used)
    return np.lexsort((levels, used, rank))[:LEADING_ROWS]


def study_tables(
    study: Running, rows: Ints, columns: dict[str, list[str]]
) -> tuple[SummaryTable, ...]:
    """Some rows of a study, after the counts of its decisions if those are not all."""
    table = comparison_table(study.layout, rows, columns, f"The leading {len(rows)}")
    return (table,) if len(rows) == study.layout.size else (decision_counts(study.decision), table)


def study_verdict(
    study: Running, estimate: Floats, se: Floats, ends: Floats, may_change: bool = False
) -> str:
    """The verdict so far, with the size of a lone comparison that has an interval."""
    size = ""
    if study.layout.size == 1 and np.isfinite(ends).any() and np.isfinite(estimate[0]):
        size = effect_in_words(study, estimate[0], se[0], ends[:, 0], study.interval_level)
    lead = "Verdict" if study.done else "Provisional verdict" if may_change else "Verdict so far"
    return f"{lead}: {findings.verdict_sentence(study, size)}"


def stop_sentence(study: Running, cause: str) -> str:
    """What a study that has ended says. `cause` is why some rows are undecided, if any are."""
    if not (left := int((study.decision == UNDECIDED).sum())):
        return "Stop: the study is decided."
    which = f" for {numbers.counted(left, 'comparison')}" * (study.layout.size > 1)
    return f"Stop: {cause}{which}. {NOT_EQUAL}."


def tested_against(decided: Decided) -> list[str]:
    """The null and the side, unless they go without saying."""
    hypotheses, side = decided.hypotheses, ["one-sided"] * (decided.alternative != "two-sided")
    if decided.layout.group is not None and hypotheses.is_of_no_difference.all():
        return side
    same = np.ptp(hypotheses.null) == 0
    null = numbers.number(hypotheses.first_null, 8) if same else "each outcome's null"
    return [f"tested against {null}", *side]


def alignment(columns: Iterable[str]) -> str:
    return "".join("l" if name in _COLUMNS_OF_WORDS else "r" for name in columns)


def level_cells(decided: Decided, policy: Policy, rows: Ints) -> list[str]:
    """The reported levels, each rounded so that it keeps its side of the limit."""
    (alpha, beta), equal = policy.bounds(), decided.decision[rows] == EQUAL
    levels = decided.reported_levels(rows)
    return list(map(numbers.level, levels, np.where(equal, beta, alpha)))


def group_order(group: Factor) -> str:
    """The groups, in the order that fixes the signs."""
    if len(group.labels) > LISTED_GROUPS:
        labels = [*map(label_text, group.labels[:6]), "...", *map(label_text, group.labels[-2:])]
    else:
        labels = list(map(label_text, group.labels))
    if group.ordered:
        return f"Order of {group.name}: {' < '.join(labels)}"
    return f"Groups of {group.name} (no order given): {', '.join(labels)}"


def rule_name(policy: Policy) -> str:
    """Such as "joint rule"."""
    return f"{policy.rule} rule" + (" as published" if policy.as_published else "")
