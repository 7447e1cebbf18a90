"""The classical tests that all means are the same. Empty groups are ignored."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import special

from cbmframe.arrays import Floats, Ints
from cbmframe.kernels.threads import map_blocks, slices
from cbmframe.means.estimation.linear import equal_means_test
from cbmframe.means.estimation.pooled import pooled_variance
from cbmframe.reduction.moments import Moments
from cbmframe.reduction.records import Sample

Test = tuple[Floats, Floats]  # each analysis's statistic and p-value; NaN where there is none
# From means and their squared standard errors, both shaped (draw, group).
Statistic = Callable[[Floats, Floats], Floats]

_BLOCK_CELLS = 50_000


def classical_tests(sample: Sample, ordered: bool, draws: int, seed: int) -> dict[str, Test]:
    """The tests that suit a sample, by name."""
    if sample.adjustment is not None:
        return {"F": f_test(sample)}
    simulated = {"bootstrap": between_groups}
    if ordered:
        simulated["Hayter"] = largest_rise
    found = bootstrap_tests(sample.observed, list(simulated.values()), draws, seed)
    tests = {"F": f_test(Sample.unlabelled(sample.observed)), "Welch": welch_test(sample.observed)}
    return tests | dict(zip(simulated, found, strict=True))


def weighted_spread(means: Floats, weights: Floats) -> Floats:
    """Σ w·(mean − weighted mean)², along the last axis."""
    centre = (weights * means).sum(axis=-1, keepdims=True) / weights.sum(axis=-1, keepdims=True)
    return (weights * (means - centre) ** 2).sum(axis=-1)


def f_test(sample: Sample) -> Test:
    """Fisher's test. With covariates, the test of the groups after every other term."""
    if sample.adjustment is not None:
        return equal_means_test(sample)
    means, count = np.nan_to_num(sample.compared.offset), sample.compared.count
    with np.errstate(all="ignore"):
        variance, df = pooled_variance(sample)
        between = weighted_spread(means, count)
        groups = (count > 0).sum(axis=1) - 1
        return with_pvalue(between / groups / variance, groups, df)


def welch_test(cells: Moments) -> Test:
    """Welch's (1951) test, for unequal variances."""
    present = cells.count > 0
    k = present.sum(axis=1)
    with np.errstate(all="ignore"):
        weights = np.where(present, cells.count / cells.variance, 0.0)
        lost = (1 - weights / weights.sum(axis=1, keepdims=True)) ** 2 / (cells.count - 1)
        noise = np.where(present, lost, 0.0).sum(axis=1) / (k * k - 1)
        spread = weighted_spread(np.nan_to_num(cells.offset), weights)
        return with_pvalue(spread / (k - 1) / (1 + 2 * (k - 2) * noise), k - 1, 1 / (3 * noise))


def with_pvalue(statistic: Floats, between_df: Ints | int, within_df: Floats) -> Test:
    """An F statistic, or NaN where it is not finite, and its p-value."""
    statistic = np.where(np.isfinite(statistic), statistic, np.nan)
    return statistic, special.fdtrc(between_df, within_df, statistic)


def between_groups(means: Floats, squares: Floats) -> Floats:
    """The precision-weighted sum of squares of Krishnamoorthy, Lu and Mathew (2007)."""
    return weighted_spread(means, 1 / squares)


def largest_rise(means: Floats, squares: Floats) -> Floats:
    """Hayter's (1990) one-sided range: the largest Welch t of a later group over an earlier one."""
    largest = np.full(len(means), -np.inf)
    for gap in range(1, means.shape[1]):
        t = (means[:, gap:] - means[:, :-gap]) / np.sqrt(squares[:, gap:] + squares[:, :-gap])
        largest = np.maximum(largest, t.max(axis=1))
    return largest


def bootstrap_tests(
    cells: Moments, statistics: Sequence[Statistic], draws: int, seed: int
) -> list[Test]:
    """Each statistic with its p-value, (1 + hits)/(1 + draws)."""
    present = cells.count > 0
    usable = ((cells.variance > 0) | ~present).all(axis=1) & (present.sum(axis=1) > 1)
    observed = np.full((len(usable), len(statistics)), np.nan)

    def groups_of(i: int) -> tuple[Floats, Floats]:
        count = cells.count[i, present[i]]
        return cells.variance[i, present[i]] / count, count - 1.0

    for i in np.flatnonzero(usable).tolist():
        means, squares = cells.offset[i, present[i]], groups_of(i)[0]
        observed[i] = [statistic(means[None], squares[None])[0] for statistic in statistics]

    def count_hits(block: tuple[int, slice]) -> list[int]:
        (i, part), (squares, df) = block, groups_of(block[0])
        rng, shape = np.random.default_rng([seed, i, part.start]), (part.stop - part.start, len(df))
        means = rng.standard_normal(shape) * np.sqrt(squares)
        drawn = squares * rng.chisquare(df, shape) / df
        pairs = zip(statistics, observed[i], strict=True)
        return [int((statistic(means, drawn) >= value).sum()) for statistic, value in pairs]

    parts = slices(draws, max(_BLOCK_CELLS // present.shape[1], 1))
    blocks = [(int(i), part) for i in np.flatnonzero(usable) for part in parts]
    hits = np.array(map_blocks(count_hits, blocks, "Bootstrap"))
    pvalues = np.full(observed.shape, np.nan)
    pvalues[usable] = (1 + hits.reshape(-1, len(parts), len(statistics)).sum(axis=1)) / (1 + draws)
    return list(zip(observed.T, pvalues.T, strict=True))
