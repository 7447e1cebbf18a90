"""The result of a compound test."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, get_args

import numpy as np

from cbmframe import checks
from cbmframe.arrays import CodedColumn, Column
from cbmframe.comparisons.compound import CompoundRecord
from cbmframe.counts.equivalence import Decision
from cbmframe.errors import OptionError
from cbmframe.formula.terms import apart
from cbmframe.report import compound
from cbmframe.report.columns import coded, pandas_frame
from cbmframe.report.summary import Summary
from cbmframe.results.base import Result
from cbmframe.tables.labels import free_name, label_columns

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

PlotKind = Literal["auto", "residuals", "counts"]


@dataclass(frozen=True, repr=False, eq=False)
class CompoundResult(Result):
    """Whether the counts fit the expected shares, and where they do not.

    `to_pandas()` and `to_polars()` have a row for each class: its size `n`, its `df`, its
    `contribution` to the statistic, its `adjusted_pvalue` by Holm's method, and `reject`. With
    `min_effect`, it also has its `level_equal` and its `decision`.

    Examples
    --------
    >>> from cbmframe import CompoundTest
    >>> result = CompoundTest("n ~ side").fit({"side": ["heads", "tails"], "n": [70, 30]})
    >>> result.decision, round(result.statistic, 6)
    ('differ', 16.0)
    """

    _record: CompoundRecord

    @property
    def formula(self) -> str:
        """The formula, as it was given."""
        return self._record.formula

    @property
    def statistic(self) -> float:
        """G, the sum of the classes' contributions, on the scale of a chi-square statistic."""
        return self._record.findings.test.statistic

    @property
    def statistic_name(self) -> str:
        """The statistic that was used: for "optimal", the one chosen."""
        return self._record.findings.test.name

    @property
    def disparity(self) -> float:
        """T, the distance of the observed shares from the expected, averaged over observations."""
        return self._record.findings.disparity

    @property
    def pvalue(self) -> float:
        """The chance of a statistic this large if the hypothesis is true. It is never 0."""
        return self._record.findings.test.pvalue

    @property
    def alpha(self) -> float:
        """The level of the test."""
        return self._record.findings.alpha

    @property
    def reject(self) -> bool:
        """Whether `pvalue <= alpha`, which is also whether `statistic > critical_value`."""
        return self._record.findings.reject

    @property
    def decision(self) -> Decision:
        """The answer: "differ", "undecided", or with `min_effect` also "equal"."""
        return self._record.findings.decision

    @property
    def level_equal(self) -> float | None:
        """The least beta at which every share is within `min_effect`; None without that option."""
        equal = self._record.findings.equivalence
        return equal.level if equal else None

    @property
    def guaranteed(self) -> bool:
        """False where a count is blank or a forced method does not suit, so alpha may not hold."""
        return not (self._record.breaches or self._record.findings.source.unsuited)

    @property
    def critical_value(self) -> float:
        """The largest statistic that would not be rejected; infinite if none could be."""
        return self._record.findings.test.critical_value

    @property
    def df(self) -> int:
        """The number of cells, less the number of classes and of fitted parameters."""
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
        return self._record.n_dropped

    @property
    def notes(self) -> tuple[str, ...]:
        """What was assumed about the data, and any cautions about the method."""
        return compound.notes(self._record)

    def summary(self, detail: bool = False) -> Summary:
        return compound.summarise(self._record, detail)

    def tidy(self) -> "pd.DataFrame":
        """One table to hand over, with a row for each class.

        Returns
        -------
        pandas.DataFrame
            The labels, `n`, the class's part of the `statistic`, its `df`, its `decision`, and the
            `level` of that, adjusted by Holm's method: of "equal" where that is decided, and
            otherwise of "differ".

        Examples
        --------
        >>> from cbmframe import CompoundTest
        >>> result = CompoundTest("n ~ side").fit({"side": ["heads", "tails"], "n": [70, 30]})
        >>> result.tidy().round(4)
             n  statistic  df decision   level
        0  100       16.0   1   differ  0.0001
        """
        found = self._record.findings
        level, decisions = found.adjusted, np.asarray(found.class_decisions, object)
        if found.equivalence:
            level = np.where(decisions == "equal", found.equivalence.adjusted, level)
        values: dict[str, Column] = {
            "n": found.model.design.sizes,
            "statistic": found.contributions,
            "df": found.model.class_df,
            "decision": decisions,
            "level": level,
        }
        return pandas_frame(self._by_class(values))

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

    def parameters(self) -> "pd.DataFrame":
        """What was fitted to the counts.

        Returns
        -------
        pandas.DataFrame
            Each category's `share` for independence; each class's `allele` and `frequency` for
            Hardy-Weinberg; its `mean` for Poisson's law, and its `probability` for the binomial.
        """
        if not self._record.parameters:
            raise OptionError(
                "Nothing was fitted, since the shares are fixed. residuals() lists them."
            )
        return pandas_frame(self._parameter_columns())

    def _parameter_columns(self) -> dict[str, Column]:
        *keys, values = self._record.parameters
        return _keyed(keys, dict([values]))

    def statistics(self) -> "pd.DataFrame":
        """A row for each statistic that was asked for. Only the first decides.

        Returns
        -------
        pandas.DataFrame
            The `statistic`, its `value`, `pvalue` and `critical_value`, and the `method`.
        """
        return pandas_frame(self._statistic_columns())

    def _statistic_columns(self) -> dict[str, Column]:
        tests = self._record.findings.tests
        places, made = np.arange(len(tests)), [each.source is not None for each in tests]
        methods = [each.source.method.name if each.source else "" for each in tests]
        return {
            "statistic": CodedColumn([each.name for each in tests], places),
            "value": np.array([each.statistic for each in tests]),
            "pvalue": np.array([each.pvalue for each in tests]),
            "critical_value": np.array([each.critical_value for each in tests]),
            "method": CodedColumn(methods, np.where(made, places, -1)),
        }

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

    def plot(self, ax: "Axes | None" = None, kind: PlotKind = "auto") -> "Axes":
        """Draw the result.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure.
        kind : {"auto", "counts", "residuals"}
            The observed and expected counts, or the residuals by class and category. "auto" draws
            the counts, unless there are several classes with too many cells for bars.

        Returns
        -------
        matplotlib.axes.Axes
            The axes.
        """
        from cbmframe.report.plots.compound import plot_compound

        return plot_compound(self._record, ax, checks.choice("kind", kind, get_args(PlotKind)))

    def _columns(self) -> dict[str, Column]:
        found = self._record.findings
        values: dict[str, Column] = {
            "n": found.model.design.sizes,
            "df": found.model.class_df,
            "contribution": found.contributions,
            "adjusted_pvalue": found.adjusted,
            "reject": found.rejected,
        }
        if found.equivalence:
            values["level_equal"] = found.equivalence.adjusted
            values["decision"] = CodedColumn(found.class_decisions, np.arange(len(found.adjusted)))
        return self._by_class(values)

    def _by_class(self, values: Mapping[str, Column]) -> dict[str, Column]:
        classes = self._record.table.classes
        return _keyed([] if classes is None else [(classes.name, classes.labels)], values)

    def _headline(self) -> dict[str, object]:
        names = (
            *("formula", "statistic_name", "statistic", "disparity", "df", "pvalue", "alpha"),
            *("reject", "critical_value", "case", "method", "n_obs", "n_dropped"),
            *("decision", "guaranteed"),
        )
        head, found = {name: getattr(self, name) for name in names}, self._record.findings
        if equal := found.equivalence:
            head |= {"min_effect": equal.min_effect, "beta": equal.beta, "level_equal": equal.level}
        if len(found.tests) > 1:
            head["statistics"] = _records(self._statistic_columns())
        if self._record.parameters:
            head["parameters"] = _records(self._parameter_columns())
        return head


def _records(columns: Mapping[str, Column]) -> list[dict[str, object]]:
    values = [
        [labels[code] if code >= 0 else None for code in codes.tolist()]
        for labels, codes in map(coded, columns.values())
    ]
    return [dict(zip(columns, row, strict=True)) for row in zip(*values, strict=True)]


def _keyed(keys: Sequence[tuple[str, Column]], values: Mapping[str, Column]) -> dict[str, Column]:
    """The label columns, and then the values. A label column whose name is taken gains a "_"."""
    columns: dict[str, Column] = {}
    for key, labels in keys:
        parts = label_columns(key, *coded(labels)) if len(apart(key)) > 1 else [(key, labels)]
        for name, column in parts:
            columns[free_name(name, {*values, *columns})] = column
    return {**columns, **values}
