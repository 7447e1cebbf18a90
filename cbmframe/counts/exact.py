"""The exact null law, by a network algorithm (Mehta and Patel, 1983) and convolution of classes.

Equal values are joined at every step, so the cost follows the number of distinct values. That
cannot be known beforehand, so each step projects the cost of the rest, and gives up early.
"""

import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cbmframe.arrays import Floats, Ints, bounds_of, ranges
from cbmframe.counts.design import FULL_REACH, CountDesign, log_poisson, plausible_counts, windows
from cbmframe.counts.disparities import Disparity
from cbmframe.counts.laws import NullLaw, tie_mark
from cbmframe.kernels.convolution import merge_runs
from cbmframe.kernels.sampler import scramble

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


CERTAIN = Atoms(np.zeros(1), np.ones(1))
"""The law of a statistic that is always 0."""


class CellStep(NamedTuple):
    """One cell of a table that is filled in turn. A state is what is left of the fixed sums.

    Each count `uses` that much of the state, and `limits` gives each state's least and greatest
    count. `scored` is whether the cell counts in G. It may instead give, for states and counts,
    the expected counts to score against, with 0 for none.
    """

    expected: float
    uses: Ints
    limits: Callable[[Ints], tuple[Ints, Ints]]
    scored: bool | Callable[[Ints, Ints], Floats] = True


@dataclass(frozen=True)
class ExactLaw(NullLaw):
    """The law of a sum of two parts. Leaving them apart saves the largest convolution."""

    longer: Atoms
    shorter: Atoms = CERTAIN

    @property
    def largest(self) -> float:
        return float(self.longer.values[-1]) + float(self.shorter.values[-1])

    @property
    def is_constant(self) -> bool:
        least = float(self.longer.values[0]) + float(self.shorter.values[0])
        return least >= tie_mark(self.largest)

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

    def sum_law(self, widths: Ints, copies: Ints, law_of: Callable[[int, int], Atoms]) -> ExactLaw:
        """The law of a sum over kinds of class. `law_of` takes a kind, and the cells after it."""
        cells_after = widths.sum() - np.cumsum(widths)
        self._afford(_STEP_OVERHEAD, int(widths.sum()))
        if self._hurried and copies.sum() > 2:
            # A class that is costly by itself will be too large to convolve, so stop sooner.
            cells_after += 2 * self._left // _COMPILE_FROM
        halves = [CERTAIN, CERTAIN]
        for position, count in enumerate(copies.tolist()):
            law = law_of(position, int(cells_after[position]))
            for share in (count - count // 2, count // 2):
                halves.sort(key=lambda half: len(half.values))
                halves[0] = self._add_copies(halves[0], law, share, len(widths) - position)
        return ExactLaw(*sorted(halves, key=lambda half: -len(half.values)))

    def conditional_law(self, sums: Ints, steps: Iterable[CellStep], cells: int) -> Atoms:
        """The law of independent Poisson cells given some of their sums, built for each state."""
        self._afford(_STEP_OVERHEAD, cells)
        states, law, bounds = sums[None], CERTAIN, np.array([0, 1])
        mixers = scramble(np.arange(1, len(sums) + 1, dtype=np.uint64)).view(np.int64) | 1
        for done, step in enumerate(steps):
            lows, highs = step.limits(states)
            least, most = plausible_counts(np.array([step.expected]), FULL_REACH)
            lows = np.maximum(lows, least)
            lengths = np.maximum(np.minimum(highs, most) - lows + 1, 0)
            # A move costs more than a sum, since it carries a state and has to be sorted.
            moves = int(lengths.sum()) * (2 + len(sums) // 4)
            self._afford(max(int(lengths @ np.diff(bounds)), moves), (cells - done) // 2)
            self._left -= moves
            before, counts = np.repeat(np.arange(len(states)), lengths), ranges(lows, lengths)
            keys = (states @ mixers)[before] - counts * (step.uses @ mixers)
            order = np.argsort(keys, kind="stable")
            before, counts, keys = before[order], counts[order], keys[order]
            firsts = np.flatnonzero(np.append(True, keys[1:] != keys[:-1]))
            runs = bounds[before], bounds[before + 1], *self._scored(step, states, before, counts)
            law, bounds = self._merge(law, np.append(firsts, len(keys)), *runs)
            law = Atoms(law.values, law.masses / law.masses.max())
            alive = np.diff(bounds) > 0
            states = (states[before[firsts]] - counts[firsts, None] * step.uses)[alive]
            bounds = bounds[np.append(True, alive)]
        return Atoms(law.values, law.masses / law.masses.sum())

    def _scored(
        self, step: CellStep, states: Ints, before: Ints, counts: Ints
    ) -> tuple[Floats, Floats]:
        """The terms and the weights of these counts."""
        span = np.arange(counts.min(), counts.max() + 1.0)
        means, places = np.full(len(span), step.expected), counts - counts.min()
        logs = log_poisson(span, means)
        weights = np.exp(logs - logs.max())[places]
        if isinstance(step.scored, bool):
            terms = self._disparity.terms(span, means) if step.scored else np.zeros(len(span))
            return terms[places], weights
        means = step.scored(states[before], counts)
        terms = np.zeros(len(counts))
        terms[means > 0] = self._disparity.terms(counts[means > 0].astype(float), means[means > 0])
        return terms, weights

    def multinomial_law(self, one: CountDesign, cells_after: int = 0) -> Atoms:
        """The law of a class with fixed shares, built cell by cell for each running total.

        The cells are independent Poisson counts until the last, which completes the total.
        """
        size = int(one.sizes[0])
        one = CountDesign(one.sizes, one.starts, np.sort(one.shares))
        grid = windows(one, FULL_REACH)
        highs = grid.lows + grid.lengths - 1
        least_after, most_after = (each.sum() - np.cumsum(each) for each in (grid.lows, highs))
        self._afford(int(grid.lengths.sum()))
        counts, means, points = grid.counts(), grid.spread(one.expected), grid.bounds()
        terms, weights = self._disparity.terms(counts, means), np.exp(log_poisson(counts, means))
        state, bounds, first = CERTAIN, np.array([0, 1]), 0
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
        if short is CERTAIN:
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
