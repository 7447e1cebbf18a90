"""Parametric bootstrap tests, whose null laws are simulated from the sample variances."""

from collections.abc import Callable, Sequence

import numpy as np

from cbmframe.arrays import Floats
from cbmframe.kernels.threads import map_blocks, slices
from cbmframe.means.classical.anova import Test, weighted_spread
from cbmframe.means.estimates import Cells

# From means and their squared standard errors, both shaped (draw, group).
Statistic = Callable[[Floats, Floats], Floats]

_BLOCK_CELLS = 50_000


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
    cells: Cells, statistics: Sequence[Statistic], draws: int, seed: int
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
