"""The exact null law: enumeration within classes, convolved across them.

Equal values are joined at every step, so the cost follows the number of distinct values. That
cannot be known beforehand, so each step projects the cost of the rest, and gives up early.
"""

import sys
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cbmframe.arrays import Floats, Ints
from cbmframe.counts.design import CountDesign, bounds_of, log_poisson, ranges, windows
from cbmframe.counts.disparities import Disparity
from cbmframe.counts.laws import NullLaw, tie_mark
from cbmframe.kernels.convolution import merge_runs

QUICK = 2_000_000
"""The work, in sums formed, that is spent on an exact law that nobody asked for."""

MOST = 30_000_000
"""The most work spent on any exact law."""

_LARGEST_STEP, _LARGEST_QUICK_STEP = 8_000_000, 300_000
_STEP_OVERHEAD = 1_000
_COMPILE_FROM = 3_000


class TooLarge(Exception):
    """The exact law would cost more than its budget."""


@dataclass(frozen=True)
class Atoms:
    """A discrete law: rising values and their masses."""

    values: Floats
    masses: Floats

    @cached_property
    def _tails(self) -> Floats:
        return np.append(np.cumsum(self.masses[::-1])[::-1], 0.0)

    def tails(self, marks: Floats) -> Floats:
        """The chance of reaching each mark."""
        return self._tails[self.values.searchsorted(marks)]


_ZERO = Atoms(np.zeros(1), np.ones(1))


@dataclass(frozen=True)
class ExactLaw(NullLaw):
    """The law of a sum of two parts. Leaving them apart saves the largest convolution."""

    longer: Atoms
    shorter: Atoms

    @property
    def largest(self) -> float:
        return float(self.longer.values[-1]) + float(self.shorter.values[-1])

    def tail(self, statistic: float) -> float:
        mark = min(tie_mark(statistic), sys.float_info.max)  # Either part may be infinite too.
        tails = self.longer.tails(mark - self.shorter.values)
        # Rounding to 13 digits lets a p-value of exactly alpha, or 1, come out as that.
        return float(f"{(tails * self.shorter.masses).sum():.12e}")


class Enumerator:
    """Builds exact laws until its budget of work runs out."""

    def __init__(self, disparity: Disparity, budget: int) -> None:
        self._disparity, self._left, self._merged = disparity, budget, 0
        self._hurried = budget <= QUICK

    def table_law(self, design: CountDesign) -> ExactLaw:
        """The law of the sum over all classes."""
        examples, kind = design.kinds
        copies = np.bincount(kind)
        cells_after = design.widths[examples].sum() - np.cumsum(design.widths[examples])
        self._afford(_STEP_OVERHEAD, int(design.widths[examples].sum()))
        if self._hurried and len(design) > 2:
            # A class that is costly by itself will be too large to convolve, so stop sooner.
            cells_after += 2 * self._left // _COMPILE_FROM
        halves = [_ZERO, _ZERO]
        for position, example in enumerate(examples):
            law = self.class_law(design.take(slice(example, example + 1)), cells_after[position])
            count = int(copies[position])
            for share in (count - count // 2, count // 2):
                halves.sort(key=lambda half: len(half.values))
                halves[0] = self._add_copies(halves[0], law, share, len(examples) - position)
        return ExactLaw(*sorted(halves, key=lambda half: -len(half.values)))

    def class_law(self, one: CountDesign, cells_after: int = 0) -> Atoms:
        """The law of a single class, built cell by cell for each running total.

        The cells are independent Poisson counts until the last, which completes the total.
        """
        size = int(one.sizes[0])
        one = CountDesign(one.sizes, one.starts, np.sort(one.shares))
        grid = windows(one, deviations=38.5, margin=500)  # beyond these, masses underflow
        highs = grid.lows + grid.lengths - 1
        least_after, most_after = (each.sum() - np.cumsum(each) for each in (grid.lows, highs))
        self._afford(int(grid.lengths.sum()))
        counts, means, points = grid.counts(), grid.spread(one.expected), grid.bounds()
        terms, weights = self._disparity.terms(counts, means), np.exp(log_poisson(counts, means))
        state, bounds, first = _ZERO, np.array([0, 1]), 0
        for cell, (low, high) in enumerate(zip(grid.lows.tolist(), highs.tolist(), strict=True)):
            last = first + len(bounds) - 2
            start = max(first + low, size - most_after[cell])
            totals = np.arange(start, min(last + high, size - least_after[cell]) + 1)
            earliest = np.maximum(totals - high, first)
            lengths = np.minimum(totals - low, last) - earliest + 1
            work = int((bounds[earliest + lengths - first] - bounds[earliest - first]).sum())
            to_come = (len(highs) - cell + cells_after) // 2
            self._afford(max(work, int(lengths.sum())), to_come)
            before = ranges(earliest, lengths)
            point = points[cell] + np.repeat(totals, lengths) - before - low
            runs = bounds[before - first], bounds[before - first + 1], terms[point], weights[point]
            state, bounds = self._merge(state, bounds_of(lengths), *runs)
            first = start
        return Atoms(state.values, state.masses / state.masses.sum())

    def _add_copies(self, total: Atoms, law: Atoms, copies: int, kinds_left: int) -> Atoms:
        """Add copies of a law: by doubling while that is cheap, and then one at a time."""
        while copies:
            if copies % 2 == 0 and len(law.values) < 40:
                law, copies = self._convolve(law, law, 1), copies // 2
            else:
                total, copies = self._convolve(total, law, copies + kinds_left // 2), copies - 1
        return total

    def _convolve(self, one: Atoms, other: Atoms, to_come: int) -> Atoms:
        short, long = sorted((one, other), key=lambda law: len(law.values))
        if short is _ZERO:
            return long
        runs, length = len(short.values), len(long.values)
        self._afford(runs * length, to_come)
        cursors, stops = np.zeros(runs, np.int64), np.full(runs, length)
        return self._merge(long, np.array([0, runs]), cursors, stops, short.values, short.masses)[0]

    def _afford(self, work: int, times: int = 1) -> None:
        largest = _LARGEST_QUICK_STEP if self._hurried else _LARGEST_STEP
        if work > largest or work * max(times, 1) > self._left:
            raise TooLarge

    def _merge(
        self, law: Atoms, groups: Ints, cursors: Ints, stops: Ints, shifts: Floats, weights: Floats
    ) -> tuple[Atoms, Ints]:
        work = int((stops - cursors).sum())
        self._left -= work + _STEP_OVERHEAD
        self._merged += work
        values, masses, bounds = np.empty(work), np.empty(work), np.empty(len(groups), np.int64)
        scratch = np.empty(len(stops)), np.empty(len(stops), np.int64)
        merge = merge_runs.for_work(self._merged, compile_from=_COMPILE_FROM)
        runs = groups, cursors, stops, shifts, weights
        with np.errstate(over="ignore"):
            merge(law.values, law.masses, *runs, *scratch, values, masses, bounds)
        return Atoms(values[: bounds[-1]], masses[: bounds[-1]]), bounds
