"""The result of a compound test."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from cbmframe.arrays import CodedColumn, Column
from cbmframe.comparisons.compound import CompoundRecord
from cbmframe.errors import OptionError
from cbmframe.report import compound
from cbmframe.report.columns import pandas_frame
from cbmframe.report.summary import Summary
from cbmframe.results.base import Result

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False)
class CompoundResult(Result):
    """Whether the counts fit the expected shares, and where they do not.

    `to_pandas()` and `to_polars()` have a row for each class: its size `n`, its `df`, its
    `contribution` to the statistic, its `adjusted_pvalue` by Holm's method, and `reject`.
    """

    _record: CompoundRecord

    @property
    def formula(self) -> str:
        """The formula, as it was given."""
        return self._record.formula

    @property
    def statistic(self) -> float:
        """G, the sum of the classes' contributions, on the scale of a chi-square statistic."""
        return self._record.findings.statistic

    @property
    def statistic_name(self) -> str:
        """The statistic that was used: for "optimal", the one chosen."""
        return self._record.findings.name

    @property
    def disparity(self) -> float:
        """T, the distance of the observed shares from the expected, averaged over observations."""
        return self._record.findings.disparity

    @property
    def pvalue(self) -> float:
        """The chance of a statistic this large if the hypothesis is true. It is never 0."""
        return self._record.findings.pvalue

    @property
    def alpha(self) -> float:
        """The level of the test."""
        return self._record.findings.alpha

    @property
    def reject(self) -> bool:
        """Whether `pvalue <= alpha`, which is also whether `statistic > critical_value`."""
        return self._record.findings.reject

    @property
    def critical_value(self) -> float:
        """The largest statistic that would not be rejected; infinite if none could be."""
        return self._record.findings.critical_value

    @property
    def df(self) -> int:
        """The number of cells less the number of classes."""
        return self._record.findings.model.df

    @property
    def case(self) -> str:
        """The nearest of the four large-sample cases: "A", "B", "C" or "D"."""
        return self._record.findings.case.letter

    @property
    def method(self) -> str:
        """The method that gave the p-value: for "auto", the one chosen."""
        return self._record.findings.source.method.name

    @property
    def n_obs(self) -> int:
        """The sum of the counts."""
        return int(self._record.table.counts.sum())

    @property
    def n_dropped(self) -> int:
        """The rows left out for a missing value."""
        return self._record.table.n_dropped

    @property
    def notes(self) -> tuple[str, ...]:
        """What was assumed about the data, and any cautions about the method."""
        return compound.notes(self._record)

    def summary(self, detail: bool = False) -> Summary:
        return compound.summarise(self._record)

    def residuals(self) -> "pd.DataFrame":
        """A row for each cell, under the user's names for class and category.

        Returns
        -------
        pandas.DataFrame
            `observed`, `expected`, `share`, Pearson's `residual` (observed - expected) /
            sqrt(expected), the `standardized` residual, whose variance is 1, and the cell's
            `contribution` to the statistic.
        """
        table, found = self._record.table, self._record.findings
        design = found.model.design
        keys = [(table.categories.name, CodedColumn(table.categories.labels, table.category))]
        if table.classes is not None:
            keys.insert(0, (table.classes.name, CodedColumn(table.classes.labels, design.owners)))
        values: dict[str, Column] = {
            "observed": table.counts.astype(np.int64),
            "expected": design.expected,
            "share": design.shares,
            "residual": found.residuals,
            "standardized": found.standardized,
            "contribution": found.terms,
        }
        return pandas_frame(_keyed(keys, values))

    def selection(self) -> "pd.DataFrame":
        """A row for each candidate of `statistic="optimal"`, from simulated tables.

        Returns
        -------
        pandas.DataFrame
            The `statistic`, its `critical_value`, the `size` and mean `power` of its test, the
            `gain` in power that ranks it, and whether it was `chosen`.
        """
        found = self._record.findings.selection
        if found is None:
            raise OptionError('No statistics were compared. Fit with statistic="optimal".')
        columns = {
            name: getattr(found, name) for name in ("critical_value", "size", "power", "gain")
        }
        places = np.arange(len(found.names))
        names = CodedColumn(found.names, places)
        return pandas_frame({"statistic": names, **columns, "chosen": places == found.chosen})

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the residuals by class and category, and return the axes.

        A large table shows the classes and categories that depart most.
        """
        from cbmframe.report.plots.compound import plot_residuals

        return plot_residuals(self._record, ax)

    def _columns(self) -> dict[str, Column]:
        classes, found = self._record.table.classes, self._record.findings
        values: dict[str, Column] = {
            "n": found.model.design.sizes,
            "df": found.model.design.widths - 1,
            "contribution": found.contributions,
            "adjusted_pvalue": found.adjusted,
            "reject": found.rejected,
        }
        return _keyed([] if classes is None else [(classes.name, classes.labels)], values)

    def _headline(self) -> dict[str, object]:
        names = (
            *("formula", "statistic_name", "statistic", "disparity", "df", "pvalue", "alpha"),
            *("reject", "critical_value", "case", "method", "n_obs", "n_dropped"),
        )
        return {name: getattr(self, name) for name in names}


def _keyed(keys: Sequence[tuple[str, Column]], values: Mapping[str, Column]) -> dict[str, Column]:
    """The label columns, and then the values. A label column whose name is taken gains a "_"."""
    columns: dict[str, Column] = {}
    for name, column in keys:
        while name in values or name in columns:
            name += "_"
        columns[name] = column
    return {**columns, **values}
