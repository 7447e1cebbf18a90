"""What every fitter returns, and all that follows from that alone.

A fit is its reference grid, as in emmeans (Searle, Speed and Milliken, 1980): a coefficient for the
mean of each cell at the covariates' means, and then for each cell's slope on each numeric part.
Marginal means, contrasts, their correlations and Wald's tests of terms are all linear in those.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from cbmframe.arrays import Bools, Floats
from cbmframe.kernels.threads import slices
from cbmframe.means.contrasts import Contrasts, each_mean, weighted
from cbmframe.means.covariance import Covariance, squared_lengths
from cbmframe.means.estimates import Estimates
from cbmframe.notes import Note
from cbmframe.reduction.moments import Moments

Link: TypeAlias = Literal["identity", "log", "logit"]

#: A contrast is estimable if it moves less than this along the unknown directions. Rounding.
UNMOVED = 1e-7
# Limits on time. All pairs of 30 groups: beyond these, the law of the largest t takes seconds.
_MOST_CORRELATED, _MOST_RANK, _MOST_ANALYSES = 435, 40, 24
_CELLS_AT_ONCE = 2**22


@dataclass(frozen=True, eq=False, kw_only=True)
class Fitted:
    """A model for each analysis, on the scale of its `link`.

    Attributes
    ----------
    coefficients, origin
        Shaped (analysis, coefficient). The means are less the `origin`, to keep their digits.
    covariance, df
        Of the coefficients. `df` is by analysis, or a function of contrasts, or None if infinite.
    row_variance
        What one row would add to each coefficient's variance, which gives effective sizes.
    aliased
        How far each coefficient moves along the directions that the data leave unknown.
    basis, assumes, notes, reading
        The method's name, what its bounds rest on, notes on it, and how it read the formula.
    shared_variance, cluster, residuals
        Whether all errors scale by one estimate; the column of clusters; and the moments of the
        independent units' residuals by cell, where those are not the cells' own rows.
    adjusts
        Whether the means differ in kind from the observed ones.
    """

    coefficients: Floats
    covariance: Covariance
    df: Floats | Callable[[Contrasts], Floats] | None
    origin: Floats | float = 0.0
    link: Link = "identity"
    row_variance: Floats | None = None
    aliased: Floats | None = None
    basis: str = ""
    assumes: str = Estimates.assumes
    notes: tuple[Note, ...] = ()
    reading: tuple[str, ...] = ()
    shared_variance: bool = False
    cluster: str | None = None
    residuals: Moments | None = None
    adjusts: bool = False

    def is_aliased(self, contrasts: Contrasts) -> Bools:
        """Which contrasts are not estimable, shaped (analysis, contrast)."""
        if self.aliased is None:
            return np.zeros((len(self.coefficients), len(contrasts)), np.bool_)
        size = (contrasts.weights**2).sum(axis=1)
        return squared_lengths(self.aliased, contrasts) > UNMOVED**2 * size

    def estimates(self, contrasts: Contrasts) -> Estimates:
        """Every contrast in every analysis; NaN where the data cannot support one."""
        weights, variance = contrasts.term_weights, self.covariance.variances(contrasts)
        estimate = (weights * contrasts.terms(self.coefficients)).sum(axis=0)
        if contrasts.kind == "mean":
            estimate += self.origin
        if self.aliased is not None:
            estimate[self.is_aliased(contrasts)] = np.nan
            variance = variance + 0 * estimate
        n = np.full(variance.size, np.nan)
        if self.row_variance is not None:
            n = ((weights**2 * contrasts.terms(self.row_variance)).sum(axis=0) / variance).ravel()
        if self.df is None:
            df = (n if self.row_variance is not None else variance.ravel()) * 0 + np.inf
        else:
            df = self.df(contrasts) if callable(self.df) else self.df.repeat(len(contrasts))
        return Estimates(
            estimate.ravel(),
            np.sqrt(variance).ravel(),
            df,
            n if contrasts.breadth is None else n * np.resize(contrasts.breadth, len(n)),
            self.basis,
            self.assumes,
            notes=self.notes,
            shared_variance=self.shared_variance,
            residuals=self.residuals,
            clustered=self.cluster is not None,
        )

    def means(self, cells: int) -> tuple[Floats, Floats]:
        """The cells' means on the outcome's scale, and their errors by the delta method."""
        return self.means_of(each_mean(cells))

    def means_of(self, averages: Contrasts) -> tuple[Floats, Floats]:
        """The same for averages of cells, which are taken on the scale of the link."""
        found, size = self.estimates(averages), len(averages)
        mean, se = found.estimate.reshape(-1, size), found.se.reshape(-1, size)
        if self.link == "identity":
            return mean, se
        mean = np.exp(mean) if self.link == "log" else 1 / (1 + np.exp(-mean))
        return mean, se * mean * (1.0 if self.link == "log" else 1 - mean)

    def slopes(self, part: int, cells: int) -> tuple[Floats, Floats]:
        """The cells' slopes on one numeric part, and that part's SD in each analysis."""
        assert self.row_variance is not None
        first = (1 + part) * cells
        sd = np.sqrt(self.row_variance[:, 0] / self.row_variance[:, first])
        return self.coefficients[:, first : first + cells], sd

    def correlation_factors(self, contrasts: Contrasts, se: Floats) -> Floats | None:
        """Unit vectors, shaped (analysis, contrast, rank), whose products are the correlations.

        They are NaN where `se` is not the covariance's own, and None where there are too many.
        """
        analyses = len(self.coefficients)
        if len(contrasts) < 2 or len(se) > _MOST_CORRELATED or analyses > _MOST_ANALYSES:
            return None
        matrix = contrasts.matrix()
        basis = _independent_rows(matrix)
        if len(basis) > _MOST_RANK:
            return None
        covariance = self.covariance.among(basis)
        known = np.isfinite(covariance).all(axis=(1, 2)) & self._are_estimable(basis)
        values, vectors = np.linalg.eigh(np.where(known[:, None, None], covariance, 0.0))
        # The symmetric root, since eigenvectors turn at random where the groups are alike.
        root = np.einsum("aij,aj,akj->aik", vectors, np.sqrt(np.maximum(values, 0.0)), vectors)
        factors = np.einsum("cg,gi,aik->ack", matrix, np.linalg.pinv(basis), root)
        length = np.sqrt((factors * factors).sum(axis=2))
        agrees = np.abs(length / se.reshape(length.shape) - 1) < 1e-6
        return factors / np.where(agrees, length, np.nan)[:, :, None]

    def _are_estimable(self, matrix: Floats) -> Bools:
        used = np.flatnonzero(np.abs(matrix).max(axis=0) > 1e-12)
        known = np.isfinite(self.coefficients[:, used]).all(axis=1)
        return np.asarray(known & ~self.is_aliased(weighted("custom", (), matrix)).any(axis=1))

    def wald_test(
        self, matrix: Floats, wanted: Bools | bool = True, *, as_given: bool = False
    ) -> Floats:
        """Wald's F test that L·coefficients is 0, for independent rows of L, in some analyses.

        It gives each one's F, p-value and denominator df. Those df are for an orthonormal basis of
        the rows, or for the rows `as_given`.
        """
        from scipy.special import chdtrc, fdtrc

        given, matrix, rank = matrix, np.linalg.qr(matrix.T)[0].T, len(matrix)
        matrix = np.where(np.abs(matrix).max(axis=0) > 1e-12, matrix, 0.0)
        df, inflation = self.denominator_df(given if as_given else matrix)
        statistic, tested = (
            np.full(len(df), np.nan),
            wanted & self._are_estimable(matrix) & (df > 0),
        )
        for some in slices(int(tested.sum()), _CELLS_AT_ONCE // matrix.size + 1):
            at = np.flatnonzero(tested)[some]
            covariance = np.nan_to_num(self.covariance.among(matrix, at), posinf=0.0)
            covariance = np.broadcast_to(covariance, (len(at), rank, rank))
            full = np.linalg.matrix_rank(covariance, hermitian=True) == rank
            estimate = np.nan_to_num(self.coefficients[at[full], : matrix.shape[1]]) @ matrix.T
            solved = np.linalg.solve(covariance[full], estimate[..., None])[..., 0]
            statistic[at[full]] = (estimate * solved).sum(axis=1) / rank
        statistic /= inflation
        level = np.where(np.isinf(df), chdtrc(rank, rank * statistic), fdtrc(rank, df, statistic))
        return np.array([statistic, level, df])

    def denominator_df(self, matrix: Floats) -> tuple[Floats, Floats | float]:
        """Each analysis's df for `wald_test`, and what its statistic must be divided by.

        By default they are the least among the rows.
        """
        rows = weighted("custom", (), matrix)
        return self.estimates(rows).df.reshape(-1, len(rows)).min(axis=1), 1.0

    def classical(self) -> "Fitted":
        """The fit whose Wald tests are this model's usual tests of terms."""
        return self

    def why_aliased(self) -> str:
        """What to tell the user about a contrast that is not estimable."""
        return "The groups cannot be told apart from the terms that adjust for them."

    def why_no_df(self, analysis: int) -> str:
        return (
            "No degrees of freedom are left to estimate the variance. Add rows, drop terms, or "
            "give a known SD with sigma=."
        )

    def what_is_constant(self, outcome: str) -> str:
        """The start of a sentence on a standard error of zero."""
        return f"The terms fit {outcome} exactly, which leaves zero variance"


def _independent_rows(matrix: Floats) -> Floats:
    """The first rows that span the rest, at unit length, by Gram and Schmidt's process."""
    rows = matrix / np.sqrt((matrix * matrix).sum(axis=1, keepdims=True))
    left, kept = rows.copy(), []
    for place, row in enumerate(left):
        if (length := np.sqrt((row * row).sum())) > 1e-8:
            kept.append(place)
            unit = row / length
            left -= np.outer((left * unit).sum(axis=1), unit)
    return rows[kept]
