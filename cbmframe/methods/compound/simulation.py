"""Simulated statistics, in blocks whose seeds and order depend on the work alone."""

import threading
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cbmframe.arrays import Bools, Floats, Ints
from cbmframe.kernels.sampler import WIDEST, simulate_classes
from cbmframe.kernels.threads import map_blocks, slices
from cbmframe.methods.compound.design import Design, batches
from cbmframe.methods.compound.disparities import Disparity
from cbmframe.methods.compound.windows import windows

Seed = tuple[int, ...]
"""The user's seed, followed by numbers that set one use of it apart from the others."""

_MOST_DRAWS_IN_BLOCK = 10_000
# Costs are in units of one cell of one draw from the kernel's tables.
_TABLE_ENTRY = 4
_POINT = 60
_DIRECT_CELL = 50
_DIRECT_CLASS = 30_000
_SMALLEST_BLOCK, _LARGEST_BLOCK = 2e6, 4e7


@dataclass(frozen=True)
class Draws:
    """Simulated totals, shaped (statistic, draw), and how often each class reached its mark."""

    totals: Floats
    hits: Ints


def cost(design: Design, draws: int) -> float:
    """The work of a simulation, in cells drawn from tables: a few nanoseconds each."""
    chunk = _chunk(design, draws)
    return float(_routes(design, chunk)[1].sum()) * draws / chunk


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
    chunk = _chunk(design, draws)
    tabled, costs = _routes(design, chunk)
    budget = min(max(costs.sum() * draws / chunk / 8, _SMALLEST_BLOCK), _LARGEST_BLOCK)
    parts = [
        (route, classes[batch])
        for route, classes in (
            (_from_tables, np.flatnonzero(tabled)),
            (_direct, np.flatnonzero(~tabled)),
        )
        if len(classes)
        for batch in batches(costs[classes], budget)
    ]
    chunks = slices(draws, chunk)
    class_marks = np.full(len(design), np.inf) if marks is None else marks
    shares = design.shares if truth is None else truth
    result = Draws(np.zeros((len(disparities), draws if keep else 0)), np.zeros(len(design), int))
    waiting: dict[int, tuple[Ints, slice, Draws]] = {}
    lock, added = threading.Lock(), 0

    def run(block: int) -> None:
        nonlocal added
        (route, classes), span = parts[block % len(parts)], chunks[block // len(parts)]
        out = Draws(
            np.zeros((len(disparities), span.stop - span.start)), np.zeros(len(classes), np.int64)
        )
        rng = np.random.default_rng([*seed, block])
        part, own_shares = design.take(classes), shares[design.cells(classes)]
        route(part, own_shares, disparities, class_marks[classes], rng, out)
        with lock, np.errstate(over="ignore"):  # Adding in block order fixes the rounding.
            waiting[block] = classes, span, out
            while added in waiting:
                rows, columns, ready = waiting.pop(added)
                result.hits[rows] += ready.hits
                if keep:
                    result.totals[:, columns] += ready.totals
                added += 1

    map_blocks(run, range(len(parts) * len(chunks)), "Simulating")
    return result


def _chunk(design: Design, draws: int) -> int:
    """The draws in a block: fewer where a class is so wide that Ctrl-C would have to wait."""
    return min(draws, _MOST_DRAWS_IN_BLOCK, max(20_000_000 // int(design.widths.max()), 16))


def _routes(design: Design, draws: int) -> tuple[Bools, Floats]:
    """Whether each class is cheaper to draw from tables, and its cost by the cheaper route."""
    lengths = windows(design).lengths
    points = design.total(lengths.astype(float))
    tables = np.minimum(3 * np.sqrt(design.sizes), design.sizes) * (1 - 1 / design.widths)
    by_tables = design.widths * draws + points * (_POINT + _TABLE_ENTRY * tables)
    directly = design.widths * draws * _DIRECT_CELL + _DIRECT_CLASS
    widest = np.maximum.reduceat(lengths, design.starts[:-1])
    tabled = (by_tables < directly) & (widest <= WIDEST) & (widest * (design.sizes + 1.0) < 2e7)
    return tabled, np.where(tabled, by_tables, directly)


def _from_tables(
    part: Design,
    shares: Floats,
    disparities: Sequence[Disparity],
    marks: Floats,
    rng: np.random.Generator,
    out: Draws,
) -> None:
    grid = windows(part)
    counts, means = grid.counts(), grid.spread(part.expected)
    terms = np.array([disparity.terms(counts, means) for disparity in disparities])
    widest = int(grid.lengths.max())
    scratch: tuple[Any, Any, Any, Any, Any] = (
        np.empty(int((grid.lengths * part.spread(part.sizes + 1)).max()), np.uint64),
        np.empty(widest),
        np.empty(widest, np.int64),
        np.empty((2, out.totals.shape[1]), np.int32),
        np.empty_like(out.totals),
    )
    seeds = rng.integers(2**64, size=len(part), dtype=np.uint64)
    cells = shares, grid.lows, grid.bounds(), terms
    simulate_classes(part.sizes, part.starts, seeds, *cells, marks, *scratch, out.totals, out.hits)


def _direct(
    part: Design,
    shares: Floats,
    disparities: Sequence[Disparity],
    marks: Floats,
    rng: np.random.Generator,
    out: Draws,
) -> None:
    """Classes with counts too large to tabulate, for which NumPy's binomials take constant time."""
    for position, size in enumerate(part.sizes):
        cells = np.arange(part.starts[position], part.starts[position + 1])
        cells = cells[np.argsort(shares[cells], kind="stable")]  # Rare shares keep their digits.
        for span in slices(out.totals.shape[1], max(50_000 // len(cells), 1)):
            counts = rng.multinomial(size, shares[cells], span.stop - span.start).astype(float)
            with np.errstate(over="ignore"):
                sums = [
                    each.terms(counts, part.expected[cells]).sum(axis=1) for each in disparities
                ]
                out.totals[:, span] += sums
            out.hits[position] += np.count_nonzero(sums[0] >= marks[position])
