"""The counts that each cell can plausibly take, with their Poisson weights."""

import math
from dataclasses import dataclass

import numpy as np

from cbmframe.arrays import Bools, Floats, Ints
from cbmframe.counts.design import Design, bounds_of, ranges
from cbmframe.counts.disparities import Disparity, Power

OUTSIDE = 1e-19
"""A bound on the chance that a count falls outside its usual window."""

_SMALL = 40
_LOG_FACTORIALS = np.array([math.lgamma(count + 1) for count in range(_SMALL)])


@dataclass(frozen=True)
class Windows:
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


def windows(design: Design, deviations: float = 9.5, margin: float = 12.0) -> Windows:
    """Every count within some SDs of its expectation, with a margin above for the skew."""
    lows, highs = _limits(design.expected, deviations, margin)
    highs = np.minimum(highs, design.spread(design.sizes))
    return Windows(lows, highs - lows + 1, np.ones_like(lows))


def quadrature(design: Design, disparity: Disparity, *, capped: bool = True) -> Windows:
    """Windows for sums of smooth functions, where a few points to each SD are as good as all.

    `capped` stops them at the size of a small class. In a large one, the cut would not be smooth.
    """
    expected, sizes = design.expected, design.spread(design.sizes)
    steepness = min(disparity.steepness, 50)
    lows, highs = _limits(expected, 9.5 + steepness / 2, 12 + 4 * steepness)
    thinned = is_smooth(expected / (1 + steepness), disparity) & (lows > 0)
    strides = np.where(thinned, np.sqrt(expected) / 4, 1).astype(np.int64)
    if capped:
        highs = np.where(is_smooth(sizes, disparity), highs, np.minimum(highs, sizes))
    return Windows(lows, (highs - lows) // strides + 1, strides)


def is_smooth(counts: Floats | Ints, disparity: Disparity) -> Bools:
    """Whether counts are so large that the terms vary smoothly from one to the next."""
    return counts >= 64 * disparity.roughness


def _limits(expected: Floats, deviations: float, margin: float) -> tuple[Ints, Ints]:
    reach = deviations * np.sqrt(expected)
    lows = np.maximum(expected - reach, 0).astype(np.int64)
    return lows, (expected + reach + margin).astype(np.int64)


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
