"""The result of a `Model`."""

from typing import TYPE_CHECKING

from cbmframe import checks
from cbmframe.arrays import Column
from cbmframe.comparisons.model_fit import ModelFit
from cbmframe.comparisons.records import Fit
from cbmframe.errors import CbmError
from cbmframe.report.columns import pandas_frame
from cbmframe.report.model_summary import summarise_model
from cbmframe.report.summary import Summary
from cbmframe.results.comparisons import ComparisonResult

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

    from cbmframe.report.plots.model import ModelPlotKind


class ModelResult(ComparisonResult):
    """The result of a `Model`: a decision for each term and each comparison. Print it.

    Examples
    --------
    >>> from cbmframe import Model
    >>> result = Model("len ~ supp * C(dose)").fit("examples/data/toothgrowth.csv")
    >>> result.terms()["decision"].tolist()
    ['differ', 'differ', 'differ']
    """

    _record: ModelFit

    def __init__(self, record: Fit) -> None:
        super().__init__(ModelFit.of(record))

    def summary(self, detail: bool = False) -> Summary:
        return summarise_model(self._record, checks.flag("detail", detail))

    def _other_tables(self) -> dict[str, dict[str, Column]]:
        return {"terms": self._record.term_columns(), "variances": self._record.variance_columns()}

    def groups(self) -> "pd.DataFrame":
        if self._record.fitted.is_relative:
            raise CbmError("This model has no means. See tidy() for its comparisons.")
        return super().groups()

    def letters(self) -> "pd.DataFrame":
        return pandas_frame(self._record.letter_columns())

    def terms(self) -> "pd.DataFrame":
        """A decision on each fixed term as a whole: "differ", "equal" or "undecided".

        A term differs by its Type III test, at the covariates' means. It is "equal" if all its
        pairs, or all its interaction contrasts, are within `min_effect`.

        Returns
        -------
        pandas.DataFrame
            Each `term`, with its F `statistic` on `df_term` and `df`, that test's p-value as
            `level`, the `level_equal` of "equal", and the `decision`. Where `df` is infinite, as
            in a logistic model, the `statistic` is the chi-square on `df_term`.
        """
        return pandas_frame(self._record.term_columns())

    def variances(self) -> "pd.DataFrame":
        """The variance components, by restricted maximum likelihood.

        Returns
        -------
        pandas.DataFrame
            Each `source`, with its `variance` and `sd`. Where a source has several effects or
            visits, each has a row and is named in `effect`, and a column such as `corr_intercept`
            holds the correlations with each.
        """
        return pandas_frame(self._record.variance_columns())

    def plot(self, ax: "Axes | None" = None, kind: "ModelPlotKind" = "auto") -> "Axes":
        """Draw the result.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure.
        kind : {"auto", "means", "interaction", "differences", "overview", "residuals"}
            Each factor's marginal means; the means of their combinations, or the fitted lines; the
            comparisons; an overview of very many; or the residuals against the fitted values and,
            in a new figure, against normal quantiles.

        Returns
        -------
        matplotlib.axes.Axes
            The axes, or the last of their panels.
        """
        from cbmframe.report.plots.model import plot_model

        return plot_model(self._record, ax, kind)
