"""Simulated statistics, in blocks whose seeds and order depend on the work alone."""

import threading
from collections.abc import Callable, Sequence

import numpy as np

from cbmframe.arrays import Floats, Ints
from cbmframe.counts.design import Design, batches
from cbmframe.counts.disparities import Disparity
from cbmframe.counts.routes import ROUTES, Block, route_costs
from cbmframe.kernels.threads import map_blocks, slices

Seed = tuple[int, ...]
"""The user's seed, followed by numbers that set one use of it apart from the others."""

_MOST_DRAWS_IN_BLOCK = 10_000
_SMALLEST_BLOCK, _LARGEST_BLOCK = 2e6, 4e7


class Draws:
    """Simulated totals, shaped (statistic, draw), and how often each class reached its mark."""

    def __init__(self, statistics: int, draws: int, classes: int) -> None:
        self.totals = np.zeros((statistics, draws))
        self.hits = np.zeros(classes, np.int64)
        self._waiting: dict[int, tuple[Ints, slice, Block]] = {}
        self._added = 0
        self._lock = threading.Lock()

    def add(self, index: int, classes: Ints, span: slice, block: Block) -> None:
        """Take a finished block. Adding them in order makes rounding the same on any threads."""
        with self._lock:
            self._waiting[index] = classes, span, block
            while self._added in self._waiting:
                classes, span, block = self._waiting.pop(self._added)
                self.hits[classes] += block.hits
                if self.totals.size:
                    self.totals[:, span] += block.totals
                self._added += 1


def cost(design: Design, draws: int) -> float:
    """The work of a simulation, in cells drawn from tables: a few nanoseconds each."""
    chunk, costs = _chunk(design, draws)
    return float(costs.min(axis=0).sum()) * draws / chunk


def simulate(
    design: Design,
    disparities: Sequence[Disparity],
    draws: int,
    seed: Seed,
    *,
    marks: Floats | None = None,
    truth: Floats | None = None,
    keep: bool = True,
) -> Draws:
    """Draw tables, and compute every statistic on each.

    Tables come from the design's shares, or from `truth`, which must lie within an SD or so of
    them. Hits are those of the first statistic. Unless `keep`, only the hits are kept.
    """
    chunk, costs = _chunk(design, draws)
    spans = slices(draws, chunk)
    parts = _parts(costs, len(spans))
    class_marks = np.full(len(design), np.inf) if marks is None else marks
    shares = design.shares if truth is None else truth
    result = Draws(len(disparities), draws if keep else 0, len(design))

    def run(index: int) -> None:
        (route, classes), span = parts[index % len(parts)], spans[index // len(parts)]
        block = Block(
            design=design.take(classes),
            shares=shares[design.cells(classes)],
            disparities=disparities,
            marks=class_marks[classes],
            rng=np.random.default_rng([*seed, index]),
            totals=np.zeros((len(disparities), span.stop - span.start)),
            hits=np.zeros(len(classes), np.int64),
        )
        with np.errstate(over="ignore"):
            route(block)
            result.add(index, classes, span, block)

    map_blocks(run, range(len(parts) * len(spans)), "Simulating")
    return result


def _chunk(design: Design, draws: int) -> tuple[int, Floats]:
    """The draws in a block, and their costs. A costly class gets fewer, so Ctrl-C need not wait."""
    chunk = min(draws, _MOST_DRAWS_IN_BLOCK)
    costs = route_costs(design, chunk)
    excess = costs.min(axis=0).max() / (2 * _LARGEST_BLOCK)
    if excess <= 1:
        return chunk, costs
    chunk = max(int(chunk / excess), 1)
    return chunk, route_costs(design, chunk)


def _parts(costs: Floats, repeats: int) -> list[tuple[Callable[[Block], None], Ints]]:
    """Batches of classes, each with its cheapest route."""
    best, least = costs.argmin(axis=0), costs.min(axis=0)
    budget = min(max(least.sum() * repeats / 8, _SMALLEST_BLOCK), _LARGEST_BLOCK)
    by_route = ((route, np.flatnonzero(best == place)) for place, route in enumerate(ROUTES))
    return [
        (route, classes[batch])
        for route, classes in by_route
        if len(classes)
        for batch in batches(least[classes], budget)
    ]
