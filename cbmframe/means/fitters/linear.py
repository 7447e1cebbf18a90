"""A normal linear model's fit, before any choice is made of how to estimate its covariance."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

from cbmframe.arrays import Floats
from cbmframe.means.contrasts import Contrasts
from cbmframe.means.covariance import LowRankCovariance
from cbmframe.means.fitted import Fitted

NORMAL_ROWS = "independent, roughly normal observations"


@dataclass(frozen=True, eq=False, kw_only=True)
class LinearFit(Fitted):
    """Its covariance starts as the classical one: `unscaled` times the residual `variance`.

    `unit` is `row_variance` where a row's variance is 1. Each group also has a residual variance
    of its own, with the part of `residual_df` that is its `group_df`.
    """

    unscaled: LowRankCovariance
    unit: Floats
    variance: Floats
    residual_df: Floats
    group_variances: Floats
    group_df: Floats

    def with_variances(
        self, variance: Floats, df: Floats | Callable[[Contrasts], Floats] | None, basis: str
    ) -> Self:
        """The fit with a column of variances, or for cell means with one for each group."""
        covariance = self.unscaled.times(variance)
        rows = self.unit * (variance if covariance.scale is None else covariance.scale)
        return replace(self, covariance=covariance, row_variance=rows, df=df, basis=basis)

    def pooled(self, variance: Floats | None = None, df: Floats | None = None) -> Self:
        """The fit with one variance in each analysis: by default, its own."""
        variance = self.variance if variance is None else variance
        df = self.residual_df if df is None else df
        return replace(
            self.with_variances(variance[:, None], df, "pooled variance"),
            assumes=f"{NORMAL_ROWS} with one variance",
            shared_variance=True,
        )

    def classical(self) -> Fitted:
        return self.pooled()
