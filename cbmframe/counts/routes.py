"""Three ways to draw a class's counts and score them, and what each costs.

Costs are in units of one cell of one draw from the kernel's tables: a few nanoseconds.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cbmframe.arrays import Floats, Ints
from cbmframe.counts.design import Design
from cbmframe.counts.disparities import Disparity
from cbmframe.counts.windows import windows
from cbmframe.kernels.sampler import WIDEST, simulate_classes
from cbmframe.kernels.threads import slices

_TABLE_ENTRY, _TERM, _BINOMIAL, _OBSERVATION, _NUMPY_CALLS = 4, 30, 40, 40, 30_000
_MOST_ENTRIES = 2e7
_NUMBERS_AT_ONCE = 50_000


@dataclass(frozen=True)
class Block:
    """Some classes and draws: tables come from `shares`, and are scored against the design's.

    A route adds to `totals`, shaped (statistic, draw), and counts in `hits` how often each class's
    first statistic reaches its mark. It may overwrite `shares`.
    """

    design: Design
    shares: Floats
    disparities: Sequence[Disparity]
    marks: Floats
    rng: np.random.Generator
    totals: Floats
    hits: Ints


def from_tables(block: Block) -> None:
    """The compiled sampler, which looks up both the counts and their terms."""
    part = block.design
    grid = windows(part)
    counts, means = grid.counts(), grid.spread(part.expected)
    terms = np.array([disparity.terms(counts, means) for disparity in block.disparities])
    widest = int(grid.lengths.max())
    scratch: tuple[Any, Any, Any, Any, Any] = (
        np.empty(int((grid.lengths * part.spread(part.sizes + 1)).max()), np.uint64),
        np.empty(widest),
        np.empty(widest, np.int64),
        np.empty((2, block.totals.shape[1]), np.int64),
        np.empty_like(block.totals),
    )
    seeds = block.rng.integers(2**64, size=len(part), dtype=np.uint64)
    cells = block.shares, grid.lows, grid.bounds(), terms, block.marks
    simulate_classes(part.sizes, part.starts, seeds, *cells, *scratch, block.totals, block.hits)


def by_binomials(block: Block) -> None:
    """For counts too large to tabulate. NumPy's binomials take the same time at any size."""
    for position, size, shares, expected in _classes(block):
        for span in _spans(block, len(shares)):
            counts = block.rng.multinomial(size, shares, span.stop - span.start).astype(float)
            sums = [each.terms(counts, expected).sum(axis=1) for each in block.disparities]
            _add(block, position, span, sums)


def by_observations(block: Block) -> None:
    """For far more categories than observations. Only the cells that are hit are scored."""
    for position, size, shares, expected in _classes(block):
        edges = np.cumsum(shares)
        empties = [each.terms(np.zeros(len(shares)), expected) for each in block.disparities]
        for span in _spans(block, size):
            spots = np.sort(block.rng.random((span.stop - span.start, size)), axis=1) * edges[-1]
            drawn = edges[:-1].searchsorted(spots, side="right")
            firsts = np.flatnonzero(np.diff(drawn, axis=1, prepend=-1))
            cells, counts = drawn.ravel()[firsts], np.diff(firsts, append=drawn.size).astype(float)
            sums = [
                np.bincount(firsts // size, each.terms(counts, expected[cells]) - empty[cells])
                + empty.sum()
                if each.finite_at_zero
                else np.full(len(drawn), np.inf)
                for each, empty in zip(block.disparities, empties, strict=True)
            ]
            _add(block, position, span, sums)


ROUTES: tuple[Callable[[Block], None], ...] = (from_tables, by_binomials, by_observations)


def route_costs(design: Design, draws: int) -> Floats:
    """The cost of each class by each of `ROUTES`; infinite where a route does not serve."""
    sizes, widths, lengths = design.sizes.astype(float), design.widths, windows(design).lengths
    tables = np.minimum(3 * np.sqrt(sizes), sizes) * (1 - 1 / widths)
    tabled = widths * draws + design.total(lengths.astype(float)) * (_TERM + _TABLE_ENTRY * tables)
    widest = np.maximum.reduceat(lengths, design.starts[:-1])
    fits = (widest <= WIDEST) & (widest * (sizes + 1) < _MOST_ENTRIES)
    # Taking the cells hit from an empty table's sum keeps its digits if much of that sum is left.
    sparse = design.total(design.shares * (design.expected < 0.1)) > 0.01
    listed = _OBSERVATION * (sizes * draws + widths) + _NUMPY_CALLS
    return np.array(
        [
            np.where(fits, tabled, np.inf),
            widths * draws * _BINOMIAL + _NUMPY_CALLS,
            np.where(sparse & (sizes < widths), listed, np.inf),
        ]
    )


def _classes(block: Block) -> Iterator[tuple[int, int, Floats, Floats]]:
    """Each class's position, size, shares and expected counts. Rare cells lead, to keep digits."""
    part = block.design
    for position, size in enumerate(part.sizes.tolist()):
        cells = np.arange(part.starts[position], part.starts[position + 1])
        cells = cells[np.argsort(block.shares[cells], kind="stable")]
        yield position, size, block.shares[cells], part.expected[cells]


def _spans(block: Block, numbers_in_draw: int) -> list[slice]:
    return slices(block.totals.shape[1], max(_NUMBERS_AT_ONCE // numbers_in_draw, 1))


def _add(block: Block, position: int, span: slice, sums: list[Any]) -> None:
    block.totals[:, span] += sums
    block.hits[position] += np.count_nonzero(sums[0] >= block.marks[position])
