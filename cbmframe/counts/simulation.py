"""Monte Carlo draws of multinomial statistics, in blocks whose seeds follow from the work.

Costs are in units of one cell of one draw from the kernel's tables: a few nanoseconds.
"""

import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from cbmframe.arrays import Floats, Ints
from cbmframe.counts.design import CountDesign, batches, windows
from cbmframe.counts.disparities import Disparity
from cbmframe.kernels.sampler import WIDEST, simulate_classes
from cbmframe.kernels.threads import map_blocks, slices

_TABLE_ENTRY, _TERM, _BINOMIAL, _OBSERVATION, _NUMPY_CALLS = 4, 30, 40, 40, 30_000
_MOST_ENTRIES = 2e7
_NUMBERS_AT_ONCE = 50_000

Seed = tuple[int, ...]
"""The user's seed, followed by numbers that set one use of it apart from the others."""

Sampler = Callable[[np.random.Generator, Floats, Floats, Ints], None]
"""Takes the classes' marks, and fills totals shaped (statistic, draw) and the classes' hits."""

MOST_DRAWS_IN_BLOCK = 10_000
_SMALLEST_BLOCK, _LARGEST_BLOCK = 2e6, 4e7


@dataclass(frozen=True)
class DrawBlock:
    """Some classes and draws: tables come from `shares`, and are scored against the design's.

    A route adds to `totals`, shaped (statistic, draw), and counts in `hits` how often each class's
    first statistic reaches its mark. It may overwrite `shares`.
    """

    design: CountDesign
    shares: Floats
    disparities: Sequence[Disparity]
    rng: np.random.Generator
    marks: Floats
    totals: Floats
    hits: Ints


def from_tables(block: DrawBlock) -> None:
    """The compiled sampler, which looks up both the counts and their terms."""
    part = block.design
    grid = windows(part)
    counts, means = grid.counts(), grid.spread(part.expected)
    terms = np.array([disparity.terms(counts, means) for disparity in block.disparities])
    widest = int(grid.lengths.max())
    scratch = (
        np.empty(int((grid.lengths * part.spread(part.sizes + 1)).max()), np.uint64),
        np.empty(widest),
        np.empty(widest, np.int64),
        np.empty((2, block.totals.shape[1]), np.int64),
        np.empty_like(block.totals),
    )
    seeds = block.rng.integers(2**64, size=len(part), dtype=np.uint64)
    cells = block.shares, grid.lows, grid.bounds(), terms, block.marks
    simulate_classes(part.sizes, part.starts, seeds, *cells, *scratch, block.totals, block.hits)


def by_binomials(block: DrawBlock) -> None:
    """For counts too large to tabulate. NumPy's binomials take the same time at any size."""
    for position, size, shares, expected in _classes(block):
        for span in _spans(block, len(shares)):
            counts = block.rng.multinomial(size, shares, span.stop - span.start).astype(float)
            sums = [each.terms(counts, expected).sum(axis=1) for each in block.disparities]
            _add(block, position, span, sums)


def by_observations(block: DrawBlock) -> None:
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


ROUTES = (from_tables, by_binomials, by_observations)


def route_costs(design: CountDesign, draws: int) -> Floats:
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


def _classes(block: DrawBlock) -> Iterator[tuple[int, int, Floats, Floats]]:
    """Each class's position, size, shares and expected counts. Rare cells lead, to keep digits."""
    part = block.design
    for position, size in enumerate(part.sizes.tolist()):
        cells = np.arange(part.starts[position], part.starts[position + 1])
        cells = cells[np.argsort(block.shares[cells], kind="stable")]
        yield position, size, block.shares[cells], part.expected[cells]


def _spans(block: DrawBlock, numbers_in_draw: int) -> list[slice]:
    return slices(block.totals.shape[1], max(_NUMBERS_AT_ONCE // numbers_in_draw, 1))


def _add(block: DrawBlock, position: int, span: slice, sums: list[Floats]) -> None:
    block.totals[:, span] += sums
    block.hits[position] += np.count_nonzero(sums[0] >= block.marks[position])


class SimulatedTotals:
    """Simulated totals, shaped (statistic, draw), and how often each class reached its mark."""

    def __init__(self, statistics: int, draws: int, classes: int) -> None:
        self.totals = np.zeros((statistics, draws))
        self.hits = np.zeros(classes, np.int64)
        self._waiting: dict[int, tuple[Ints, slice, Floats, Ints]] = {}
        self._added = 0
        self._lock = threading.Lock()

    def add(self, index: int, classes: Ints, span: slice, totals: Floats, hits: Ints) -> None:
        """Take a finished block. Adding them in order makes rounding the same on any threads."""
        with self._lock:
            self._waiting[index] = classes, span, totals, hits
            while self._added in self._waiting:
                classes, span, totals, hits = self._waiting.pop(self._added)
                self.hits[classes] += hits
                if self.totals.size:
                    self.totals[:, span] += totals
                self._added += 1


def cost(design: CountDesign, draws: int) -> float:
    """The work of a simulation, in cells drawn from tables: a few nanoseconds each."""
    chunk, costs = _chunk(design, draws)
    return float(costs.min(axis=0).sum()) * draws / chunk


def simulate(
    design: CountDesign,
    disparities: Sequence[Disparity],
    draws: int,
    seed: Seed,
    *,
    marks: Floats | None = None,
    truth: Floats | None = None,
    keep: bool = True,
) -> SimulatedTotals:
    """`NullModel.simulate` for multinomial classes."""
    chunk, costs = _chunk(design, draws)
    spans = slices(draws, chunk)
    routes, parts = zip(*_parts(costs, len(spans)), strict=True)
    shares = design.shares if truth is None else truth

    def sampler(part: int, _: int) -> Sampler:
        cells = design.take(parts[part]), shares[design.cells(parts[part])], disparities
        return lambda *given: routes[part](DrawBlock(*cells, *given))

    return in_blocks(sampler, parts, spans, len(disparities), seed, marks, keep)


def in_blocks(
    sampler: Callable[[int, int], Sampler],
    parts: Sequence[Ints],
    spans: Sequence[slice],
    statistics: int,
    seed: Seed,
    marks: Floats | None,
    keep: bool,
) -> SimulatedTotals:
    """Simulate each part's classes in each span of draws. `sampler` takes the part and how many."""
    size = sum(map(len, parts))
    class_marks = np.full(size, np.inf) if marks is None else marks
    result = SimulatedTotals(statistics, spans[-1].stop if keep else 0, size)

    def run(index: int) -> None:
        part, span = index % len(parts), spans[index // len(parts)]
        classes, draws = parts[part], span.stop - span.start
        totals, hits = np.zeros((statistics, draws)), np.zeros(len(classes), np.int64)
        sample = sampler(part, draws)
        with np.errstate(over="ignore"):
            sample(np.random.default_rng([*seed, index]), class_marks[classes], totals, hits)
            result.add(index, classes, span, totals, hits)

    map_blocks(run, range(len(parts) * len(spans)), "Simulating")
    return result


def block_budget(work: float) -> float:
    """What one block may cost, in a simulation that costs `work` in all."""
    return min(max(work / 8, _SMALLEST_BLOCK), _LARGEST_BLOCK)


def _chunk(design: CountDesign, draws: int) -> tuple[int, Floats]:
    """The draws in a block, and their costs. A costly class gets fewer, so Ctrl-C need not wait."""
    chunk = min(draws, MOST_DRAWS_IN_BLOCK)
    costs = route_costs(design, chunk)
    excess = costs.min(axis=0).max() / (2 * _LARGEST_BLOCK)
    if excess <= 1:
        return chunk, costs
    chunk = max(int(chunk / excess), 1)
    return chunk, route_costs(design, chunk)


def _parts(costs: Floats, repeats: int) -> list[tuple[Callable[[DrawBlock], None], Ints]]:
    """Batches of classes, each with its cheapest route."""
    best, least = costs.argmin(axis=0), costs.min(axis=0)
    budget = block_budget(least.sum() * repeats)
    by_route = ((route, np.flatnonzero(best == place)) for place, route in enumerate(ROUTES))
    return [
        (route, classes[batch])
        for route, classes in by_route
        if len(classes)
        for batch in batches(least[classes], budget)
    ]
