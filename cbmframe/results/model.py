"""The result of a `Model`."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from cbmframe.arrays import CodedColumn, Column
from cbmframe.comparisons.term_table import TERM_DECISIONS, TermTable, term_table
from cbmframe.means.fitters.model.fit import FittedModel
from cbmframe.report.columns import pandas_frame
from cbmframe.results.comparisons import ComparisonResult
from cbmframe.tables.labels import objects

if TYPE_CHECKING:
    import pandas as pd


class ModelResult(ComparisonResult):
    """The result of a `Model`: a decision for each term and each comparison. Print it.

    Examples
    --------
    >>> from cbmframe import Model
    >>> result = Model("len ~ supp * C(dose)").fit("examples/data/toothgrowth.csv")
    >>> result.terms()["decision"].tolist()
    ['differ', 'differ', 'differ']
    """

    @property
    def _fitted(self) -> FittedModel:
        assert isinstance(self._record.fitted, FittedModel)
        return self._record.fitted

    @cached_property
    def _terms(self) -> TermTable:
        return term_table(self._record, self._fitted)

    def terms(self) -> "pd.DataFrame":
        """A decision on each fixed term as a whole: "differ", "equal" or "undecided".

        A term differs by its Type III F test, at the covariates' means. It is "equal" if all its
        pairs, or all its interaction contrasts, are within `min_effect`.

        Returns
        -------
        pandas.DataFrame
            Each `term`, with its F `statistic` on `df_term` and `df`, that test's p-value as
            `level`, the `level_equal` of "equal", and the `decision`.
        """
        table, layout = self._terms, self._record.layout
        size = len(table.names)
        columns: dict[str, Column] = {
            "term": CodedColumn(objects(table.names), np.tile(np.arange(size), layout.analyses)),
            **{
                name: getattr(table, name).ravel()
                for name in ("statistic", "df_term", "df", "level", "level_equal")
            },
            "decision": CodedColumn(objects(TERM_DECISIONS), table.decision.ravel()),
        }
        return pandas_frame(columns if layout.analyses == 1 else layout.by_analysis(columns, size))

    def variances(self) -> "pd.DataFrame":
        """The variance components, by restricted maximum likelihood.

        Returns
        -------
        pandas.DataFrame
            Each `source`, with its `variance` and `sd`. Where a source has several effects or
            visits, each has a row and is named in `effect`, and a column such as `corr_intercept`
            holds the correlations with each.
        """
        import pandas as pd

        layout, rows = self._record.layout, []
        labels = pandas_frame(layout.by_analysis({}))
        for at, each in self._fitted.solved():
            lead = labels.iloc[at].to_dict() if layout.analyses > 1 else {}
            for source, effects, covariance in each.solution.components:
                sd = np.sqrt(np.diagonal(covariance))
                for place, effect in enumerate(effects):
                    with np.errstate(all="ignore"):
                        correlations = covariance[place, :place] / sd[place] / sd[:place]
                    row = {
                        "source": source,
                        "effect": effect,
                        "variance": sd[place] ** 2,
                        "sd": sd[place],
                    }
                    rows.append(
                        lead
                        | row
                        | {
                            f"corr_{name}": r
                            for name, r in zip(effects, correlations, strict=False)
                        }
                    )
        table = pd.DataFrame(rows)
        return (
            table.drop(columns="effect") if table["effect"].isin(["", "intercept"]).all() else table
        )
