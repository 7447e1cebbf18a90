"""A least-squares fit whose analyses have a sandwich covariance, or else the pooled one."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from cbmframe.arrays import Bools, Floats, Index
from cbmframe.errors import quoted
from cbmframe.means.contrasts import Contrasts, each_mean
from cbmframe.means.covariance import ALL, Covariance, DenseCovariance
from cbmframe.means.fitted import Fitted
from cbmframe.means.fitters.least_squares.fit import LeastSquares
from cbmframe.means.fitters.linear import NORMAL_ROWS

_ROUNDING = 1e-7  # of the pooled error: where the units agree exactly, and the rows do not


@dataclass(frozen=True, eq=False)
class Sandwiches:
    """Robust errors, for the analyses where they are `used`. One `needs_hc3` if HC2 is too small.

    `contrasts` is shaped (contrast, coefficient). Each analysis has so many `clusters`, whose
    largest is `imbalance` times its smallest, and a variance that is known to `variance_df` at
    least. The rest are shaped (analysis, contrast): Bell and McCaffrey's df for `independent` rows,
    their `ceiling` under any dependence, and `satterthwaite`'s between the `least` and the `most`
    where the groups' variances differ. `skewness` is the estimate's own, where it is not that of
    the groups' residuals.
    """

    contrasts: Floats
    used: Bools
    needs_hc3: Bools
    covariance: Floats
    clusters: Floats
    imbalance: Floats
    variance_df: Floats
    independent: Floats
    ceiling: Floats
    satterthwaite: Floats
    least: Floats
    most: Floats
    skewness: Floats

    @classmethod
    def unfilled(cls, analyses: int, size: int, contrasts: Contrasts) -> Self:
        by_contrast = np.zeros((6, analyses, len(contrasts)))
        by_contrast[-1] = np.nan
        marks, covariance = np.zeros((2, analyses), np.bool_), np.zeros((analyses, size, size))
        by_analysis = np.zeros((3, analyses))
        return cls(
            contrasts.matrix(size), marks[0], marks[1], covariance, *by_analysis, *by_contrast
        )


@dataclass(frozen=True, eq=False)
class _RobustWhereUsed(Covariance):
    robust: Covariance
    pooled: Covariance
    used: Bools

    def variances(self, contrasts: Contrasts, at: Index = ALL) -> Floats:
        robust, pooled = (each.variances(contrasts, at) for each in (self.robust, self.pooled))
        return np.where(self.used[at, None], robust * (robust > _ROUNDING**2 * pooled), pooled)

    def among(self, matrix: Floats, at: Index = ALL) -> Floats:
        robust, pooled = (each.among(matrix, at) for each in (self.robust, self.pooled))
        return np.where(self.used[at, None, None], robust, pooled)


@dataclass(frozen=True, eq=False, kw_only=True)
class RobustFit(LeastSquares):
    """It has no `sandwich` where the groups are too many."""

    sandwich: Sandwiches | None

    def lacks_variance(self) -> Bools:
        """The groups with no unit, or with only one where errors are robust."""
        robust = 0 if self.sandwich is None else self.sandwich.used[:, None]
        return self.residuals.count < 1 + robust

    def means(self, cells: int) -> tuple[Floats, Floats]:
        means, errors = super().means(cells)
        if self.sandwich is None:
            return means, errors
        robust = np.sqrt(DenseCovariance(self.sandwich.covariance).variances(each_mean(cells)))
        robust = np.where(self.lacks_variance(), np.nan, robust + 0 * errors)
        return means, np.where(self.sandwich.used[:, None], robust, errors)

    def classical(self) -> Fitted:
        return self.pooled() if self.sampling.allows_pooling else self

    def denominator_df(self, matrix: Floats) -> tuple[Floats, Floats | float]:
        """Under clusters or weights the test is Hotelling's, on its comparisons' least df."""
        if self.sampling.allows_pooling or self.sandwich is None:
            return self.residual_df, 1.0
        rows, rank = self.sandwich.contrasts, len(matrix)
        covered = ((rows[:, : matrix.shape[1]] @ matrix.T) ** 2).sum(axis=1)
        inside = np.isclose(covered, (rows**2).sum(axis=1))
        df = self.sandwich.independent[:, inside if inside.any() else ALL].min(axis=1) - rank + 1
        return df, 1 + (rank - 1) / df

    def why_no_df(self, analysis: int) -> str:
        if not (self.sandwich and self.sandwich.used[analysis] and self.residual_df[analysis] > 0):
            return super().why_no_df(analysis)
        if self.cluster is None:
            return (
                "The terms fit some row exactly, which hides its variance. Drop terms, or use "
                'variance="pooled" if the groups share one.'
            )
        return (
            f"There are too few clusters of {quoted(self.cluster)} for these terms: the comparison "
            "rests on some cluster that nothing else can check. Add clusters, or drop terms."
        )


def with_sandwich(model: LeastSquares, found: Sandwiches | None) -> RobustFit:
    """The model with those errors. Its df stay the residual ones until the tails are known."""
    pooled, sampling = RobustFit(**vars(model), sandwich=found).pooled(), model.sampling
    if found is None or not found.used.any():
        return pooled
    basis, assumes = "robust errors" if found.used.all() else "robust or pooled errors", NORMAL_ROWS
    if sampling.units is not None:
        assumes = f"independent clusters of {quoted(sampling.units)}, roughly normal in total"
        basis = f"errors clustered by {sampling.units} ({int(found.clusters.max()):,} clusters)"
    own = found.used[:, None] & ~np.isnan(model.group_variances)
    variances = np.where(own, model.group_variances, model.variance[:, None])
    return replace(
        pooled,
        covariance=_RobustWhereUsed(
            DenseCovariance(found.covariance), pooled.covariance, found.used
        ),
        row_variance=model.unit * np.tile(variances, model.unit.shape[1] // variances.shape[1]),
        basis=basis if sampling.weights is None else f"weights {sampling.weights}, {basis}",
        assumes=assumes,
        shared_variance=False,
    )
