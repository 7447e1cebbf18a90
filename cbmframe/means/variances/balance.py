"""Checks of covariate balance and leverage: whether heteroskedasticity could bias a pooled ANCOVA
standard error. The rule, a bound by the variance inflation factor, is this package's own.

An estimate is Σ a·y, with variance Σ a²σ², but pooling takes the plain average of σ². Spreads that
differ by group can be tested for. Those that differ within a group do no harm while a is constant
there, as it is before any adjustment. Adjusting adds to those weights a part orthogonal to them,
whose share of Σ a² is R² = 1 − 1/VIF, for the contrast's variance inflation factor. By Cauchy and
Schwarz, the rows' shares of Σ a² then move by at most R in total variation, so the average of σ²
that matters moves by at most R times the range of σ². A slope has R = 1.
"""

import numpy as np

from cbmframe.arrays import Bools, Floats, Ints
from cbmframe.means.contrasts import Contrasts
from cbmframe.means.covariance import squared_lengths
from cbmframe.means.fitters.least_squares.fit import LeastSquares
from cbmframe.means.fitters.least_squares.sandwich import Leverages
from cbmframe.means.variances.homogeneity import FALSE_ALARMS
from cbmframe.reduction.records import Sample

#: The ratio of sizes up to which groups are alike. Conventional.
LIKE_SIZE = 1.1
# Derived: the total variation by which two groups of that ratio depart from equal weights.
_LIKE_WEIGHT = (LIKE_SIZE - 1) / (LIKE_SIZE + 1)
_ONE_SIDED_5 = 1.645  # the normal deviate for a conventional test at 5%


def sizes_differ(at: Ints, model: LeastSquares) -> Bools:
    """For the analyses `at`."""
    count = model.residuals.count[at]
    return count.max(axis=1) > LIKE_SIZE * np.where(count > 0, count, np.inf).min(axis=1)


def weighs_unevenly(at: int, sample: Sample, model: LeastSquares, contrasts: Contrasts) -> Bools:
    """The contrasts of one analysis whose R matters, and is more than random assignment gives.

    Chance imbalance errs either way, and leaves pooling valid in equal groups (Wang, Ogburn and
    Rosenblum, 2019). R² is then Hotelling's statistic for the covariates, which has a beta law.
    """
    from scipy.special import betainc

    count, df = sample.observed.count[at], model.residual_df[at]
    plain, rank = _unadjusted(count, sample, contrasts)
    kept = plain / model.unscaled.variances(contrasts, slice(at, at + 1))[0]
    uneven = 1 - kept > _LIKE_WEIGHT**2
    columns = max(count.sum() - rank - df, 1)
    uneven[uneven] = betainc((df + 1) / 2, columns / 2, kept[uneven]) < FALSE_ALARMS / len(kept)
    return uneven


def noise_grows(sums: Leverages) -> Bools:
    """The outcomes whose rows of high leverage are noisier than the others of their groups.

    This is Breusch and Pagan's (1979) score test, on one side, with a variance for each group.
    """
    mean = sums.total / sums.rows
    spread = np.nansum(sums.squares - mean * sums.total)
    score = np.nansum((sums.products / sums.noise - mean) * sums.rows, axis=1)
    is_even = spread <= 1e-9 * sums.squares.sum()
    return (score > _ONE_SIDED_5 * np.sqrt(2 * spread)) & ~is_even


def _unadjusted(count: Floats, sample: Sample, contrasts: Contrasts) -> tuple[Floats, int]:
    """Each contrast's Σ a² with no covariates, or 0 for slopes; and the rank of that model."""
    of_means = (contrasts.groups < len(count)).all(axis=1)
    if sample.cells is None or (basis := sample.cells.basis) is None:
        plain = (contrasts.term_weights**2 / contrasts.terms(count[None])).sum(axis=0)[0]
        return plain * of_means, int(np.count_nonzero(count))
    _, singular, right = np.linalg.svd(basis * np.sqrt(count)[:, None], full_matrices=False)
    spanned = singular > 1e-9 * singular[0]
    loadings = basis @ right[spanned].T / singular[spanned]
    plain = squared_lengths(loadings[None], contrasts.of_groups(len(count)))[0]
    return plain * of_means, int(spanned.sum())
