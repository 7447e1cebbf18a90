"""The cell means model (Searle, 1987), in which each group has its own mean and no more.

The groups' moments are then sufficient, and the means are uncorrelated.
"""

from dataclasses import dataclass

import numpy as np

from cbmframe.arrays import Floats
from cbmframe.means.covariance import LowRankCovariance
from cbmframe.means.fitted import Fitted
from cbmframe.means.fitters.linear import NORMAL_ROWS, LinearFit
from cbmframe.reduction.moments import Moments


@dataclass(frozen=True, eq=False, kw_only=True)
class CellMeans(LinearFit):
    """The coefficients may be those of pairs' differences, or of some of the `observed` rows."""

    observed: Moments

    def means(self, cells: int) -> tuple[Floats, Floats]:
        return self.observed.mean, np.sqrt(self.observed.variance / self.observed.count)

    def classical(self) -> Fitted:
        return fit_cell_means(self.observed, self.observed).pooled()

    def what_is_constant(self, outcome: str) -> str:
        if self.coefficients.shape[1] > 1:
            return f"{outcome} has zero variance within the groups"
        if self.observed.count.shape[1] > 1:
            return f"The paired differences of {outcome} have zero variance"
        return f"{outcome} has zero variance"


def fit_cell_means(compared: Moments, observed: Moments) -> CellMeans:
    """The model of the moments that are `compared`."""
    group_df, unscaled = compared.count - 1.0, LowRankCovariance(1 / compared.count)
    df = np.maximum(group_df, 0.0).sum(axis=1)
    variance = compared.squares.sum(axis=1) / df
    return CellMeans(
        coefficients=compared.offset,
        origin=compared.origin,
        covariance=LowRankCovariance(unscaled.diagonal, scale=variance[:, None]),
        df=df,
        assumes=NORMAL_ROWS,
        unscaled=unscaled,
        unit=np.ones(group_df.shape),
        variance=variance,
        residual_df=df,
        group_variances=compared.variance,
        group_df=group_df,
        observed=observed,
    )
