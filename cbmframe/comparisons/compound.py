"""A compound test of a labelled table: the record that results and reports are made from."""

from dataclasses import dataclass

from cbmframe.counts.analysis import CompoundFindings, CompoundSpec, analyse, choose
from cbmframe.counts.disparities import NAMES, Disparity, named
from cbmframe.counts.models import FixedShares, NullModel
from cbmframe.errors import DataError, quoted
from cbmframe.reduction.counts import CountTable


@dataclass(frozen=True, eq=False)
class CompoundRecord:
    """The findings, beside the table that gives their cells and classes names."""

    formula: str
    table: CountTable
    findings: CompoundFindings


def compare_counts(formula: str, table: CountTable, spec: CompoundSpec) -> CompoundRecord:
    """Fit the null model, and test the table against it."""
    model = FixedShares.fit(table.counts, table.starts, table.shares)
    disparity, selection = choose(model, spec)
    _check_finite(table, model, disparity)
    return CompoundRecord(formula, table, analyse(model, table.counts, disparity, spec, selection))


def _check_finite(table: CountTable, model: NullModel, disparity: Disparity) -> None:
    if not disparity.finite_at_zero and not table.counts.all():
        finite = ", ".join(f'"{name}"' for name in NAMES if named(name).finite_at_zero)
        raise DataError(
            f"The count of {table.cell_name(int(table.counts.argmin()))} is 0, and the statistic "
            f"{quoted(disparity.name)} is infinite at an empty cell. These work: {finite}, and "
            "any power above 0."
        )
    terms = disparity.terms(table.counts, model.design.expected)
    if not terms.max() < 1e300 / len(terms):
        raise DataError(
            f"The statistic {quoted(disparity.name)} is too large to compute at "
            f"{table.cell_name(int(terms.argmax()))}. Use one that grows more slowly, such as "
            'statistic="likelihood-ratio".'
        )
