"""One-way tests from group moments shaped (analysis, group). Empty groups are ignored."""

import numpy as np
from scipy import special

from cbmframe.arrays import Floats, Ints
from cbmframe.means.estimates import Cells, pooled_variance

Test = tuple[Floats, Floats]  # each analysis's statistic and p-value; NaN where there is none


def weighted_spread(means: Floats, weights: Floats) -> Floats:
    """Σ w·(mean − weighted mean)², along the last axis."""
    centre = (weights * means).sum(axis=-1, keepdims=True) / weights.sum(axis=-1, keepdims=True)
    return (weights * (means - centre) ** 2).sum(axis=-1)


def f_test(cells: Cells) -> Test:
    """Fisher's test. With covariates, the test of the groups after every other term."""
    means, count = np.nan_to_num(cells.offset), cells.count.astype(np.float64)
    with np.errstate(all="ignore"):
        variance, df = pooled_variance(cells)
        between = weighted_spread(means, count)
        if cells.adjustment is not None:
            between = np.array(list(map(_adjusted_spread, means, count, cells.adjustment.leverage)))
        groups = (cells.count > 0).sum(axis=1) - 1
        return _with_pvalue(between / groups / variance, groups, df)


def _adjusted_spread(means: Floats, count: Floats, leverage: Floats) -> float:
    present = count > 0
    if np.isnan(leverage).any() or present.sum() < 2:
        return np.nan
    covariance = np.diag(1 / count[present]) + leverage[present] @ leverage[present].T
    steps = np.diff(means[present])
    return float(steps @ np.linalg.solve(np.diff(np.diff(covariance, axis=0), axis=1), steps))


def welch_test(cells: Cells) -> Test:
    """Welch's (1951) test, for unequal variances."""
    present = cells.count > 0
    k = present.sum(axis=1)
    with np.errstate(all="ignore"):
        weights = np.where(present, cells.count / cells.variance, 0.0)
        lost = (1 - weights / weights.sum(axis=1, keepdims=True)) ** 2 / (cells.count - 1)
        noise = np.where(present, lost, 0.0).sum(axis=1) / (k * k - 1)
        spread = weighted_spread(np.nan_to_num(cells.offset), weights)
        return _with_pvalue(spread / (k - 1) / (1 + 2 * (k - 2) * noise), k - 1, 1 / (3 * noise))


def _with_pvalue(statistic: Floats, between_df: Ints, within_df: Floats) -> Test:
    statistic = np.where(np.isfinite(statistic), statistic, np.nan)
    return statistic, special.fdtrc(between_df, within_df, statistic)
