"""The sizes and shares of a table, and the counts that each cell can plausibly take."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cbmframe.arrays import Floats, Ints, bounds_of, ranges
from cbmframe.counts.disparities import Disparity, Power
from cbmframe.kernels.sampler import scramble

OUTSIDE = 1e-19
"""Derived: a bound on the chance that a count falls outside its usual window."""

# Derived: the SDs and the margin of a window that leaves out `OUTSIDE`, or only what underflows.
USUAL_REACH, FULL_REACH = (9.5, 12), (38.5, 500)
MOST_STEEPNESS = 50  # conventional: steeper terms widen a window no further

_SMALL = 40
_LOG_FACTORIALS = np.array([math.lgamma(count + 1) for count in range(_SMALL)])


def batches(costs: np.ndarray, budget: float) -> list[slice]:
    """Cut a sequence into consecutive batches that each cost about `budget`."""
    batch = (np.cumsum(costs) - costs) // budget
    cuts = [0, *(np.flatnonzero(np.diff(batch)) + 1).tolist(), len(costs)]
    return list(map(slice, cuts[:-1], cuts[1:]))


def kinds_of(digests: Ints) -> tuple[Ints, Ints]:
    """Where each distinct digest first occurs, and the kind of every one."""
    return np.unique(digests, return_index=True, return_inverse=True)[1:]


@dataclass(frozen=True, eq=False)
class CountDesign:
    """Class i has sizes[i] > 0 observations, and positive shares[starts[i]:starts[i + 1]]."""

    sizes: Ints
    starts: Ints
    shares: Floats

    def __len__(self) -> int:
        return len(self.sizes)

    @cached_property
    def widths(self) -> Ints:
        """The number of categories in each class."""
        return np.diff(self.starts)

    @cached_property
    def expected(self) -> Floats:
        """The expected count of each cell. One that is whole but for rounding is made whole."""
        expected = self.spread(self.sizes) * self.shares
        whole = expected.round()
        return np.where(np.abs(expected - whole) <= 1e-15 * expected, whole, expected)

    @cached_property
    def owners(self) -> Ints:
        """The class of each cell."""
        return self.spread(np.arange(len(self)))

    def spread(self, by_class: np.ndarray) -> np.ndarray:
        """Repeat each class's value for its cells."""
        return np.repeat(by_class, self.widths)

    def total(self, by_cell: np.ndarray) -> np.ndarray:
        """Sum over the cells of each class, which lie along the last axis."""
        return np.add.reduceat(by_cell, self.starts[:-1], axis=-1)

    def cells(self, classes: Ints | slice) -> Ints:
        """The positions of these classes' cells."""
        return ranges(self.starts[:-1][classes], self.widths[classes])

    def take(self, classes: Ints | slice) -> "CountDesign":
        """The design of some of the classes."""
        shares = self.shares[self.cells(classes)]
        return CountDesign(self.sizes[classes], bounds_of(self.widths[classes]), shares)

    def arranged(self, ties: Floats | None = None) -> tuple["CountDesign", Ints]:
        """The design in an order that owes nothing to labels, and the classes in that order.

        Random draws are dealt out by position, so this keeps a renamed table's answer the same.
        Shares rise within a class. Classes go by size and shares, and like ones by `ties`.
        """
        # Single precision hides the rounding of shares that were rescaled in another order.
        rough = self.shares.astype(np.float32).view(np.uint32).astype(np.uint64)
        keys = [self.total(scramble(rough)), self.sizes]
        classes = np.lexsort(keys if ties is None else [ties, *keys])
        owners = self.spread(np.arange(len(self), dtype=np.uint64))
        rising = np.argsort(owners << np.uint64(32) | rough, kind="stable")
        return CountDesign(self.sizes, self.starts, self.shares[rising]).take(classes), classes

    @cached_property
    def kinds(self) -> tuple[Ints, Ints]:
        """One class of each kind, and each class's kind.

        Classes of a kind have the same size and the same shares in some order, hence one law.
        """
        digest = self.total(scramble(self.shares.view(np.uint64)))
        return kinds_of(digest + scramble(self.sizes.astype(np.uint64)))

    @cached_property
    def chance_of_empty(self) -> Floats:
        """A bound on the chance that each class has an empty cell, tight where it is small."""
        with np.errstate(divide="ignore"):
            empty = np.exp(self.spread(self.sizes) * np.log1p(-self.shares))
        return np.minimum(self.total(empty), 1.0)


@dataclass(frozen=True)
class CountWindows:
    """Cell j has lengths[j] points: lows[j], lows[j] + strides[j], and so on."""

    lows: Ints
    lengths: Ints
    strides: Ints

    def counts(self) -> Floats:
        """The count at every point, cell after cell."""
        steps = ranges(np.zeros_like(self.lows), self.lengths)
        return (self.spread(self.lows) + steps * self.spread(self.strides)).astype(float)

    def bounds(self) -> Ints:
        """Where each cell's points start, and then where the last one's end."""
        return bounds_of(self.lengths)

    def spread(self, by_cell: np.ndarray) -> np.ndarray:
        """Repeat each cell's value for its points."""
        return np.repeat(by_cell, self.lengths)


def windows(design: CountDesign, reach: tuple[float, float] = USUAL_REACH) -> CountWindows:
    """Every count within some SDs of its expectation, with a margin above for the skew."""
    lows, highs = plausible_counts(design.expected, reach)
    highs = np.minimum(highs, design.spread(design.sizes))
    return CountWindows(lows, highs - lows + 1, np.ones_like(lows))


def quadrature(design: CountDesign, disparity: Disparity, *, capped: bool = True) -> CountWindows:
    """Windows for sums of smooth functions, where a few points to each SD are as good as all.

    `capped` stops them at the size of a small class. In a large one, the cut would not be smooth.
    """
    expected, sizes = design.expected, design.spread(design.sizes)
    steepness, (sds, margin) = min(disparity.steepness, MOST_STEEPNESS), USUAL_REACH
    lows, highs = plausible_counts(expected, (sds + steepness / 2, margin + 4 * steepness))
    thinned = disparity.is_smooth(expected / (1 + steepness)) & (lows > 0)
    strides = np.where(thinned, np.sqrt(expected) / 4, 1).astype(np.int64)
    if capped:
        highs = np.where(disparity.is_smooth(sizes), highs, np.minimum(highs, sizes))
    return CountWindows(lows, (highs - lows) // strides + 1, strides)


def plausible_counts(
    expected: Floats, reach: tuple[float, float] = USUAL_REACH
) -> tuple[Ints, Ints]:
    """The least and the greatest count of each cell's window."""
    span = reach[0] * np.sqrt(expected)
    lows = np.maximum(expected - span, 0).astype(np.int64)
    return lows, (expected + span + reach[1]).astype(np.int64)


def log_poisson(counts: Floats, means: Floats) -> Floats:
    """Log Poisson masses. Large counts use Loader's form, which cancels no digits."""
    small = counts < _SMALL
    logs = counts * np.log(means) - means - _LOG_FACTORIALS[np.where(small, counts, 0).astype(int)]
    if not small.all():
        large = counts[~small]
        square = large * large
        stirling = (1 / 12 - (1 / 360 - 1 / (1260 * square)) / square) / large
        deviance = Power(1.0).terms(large, means[~small])
        logs[~small] = -(deviance + np.log(2 * math.pi * large)) / 2 - stirling
    return logs
