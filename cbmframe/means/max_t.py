"""The max-t distribution of Tukey's and Dunnett's tests, by spherical-radial integration.

A multivariate t vector is a length R times a uniform direction u, so with loadings L,
P(max T > c) = E P(R · max(Lu) > c). R's law is tabulated, and a histogram of max(Lu) over
quasi-random directions then serves every c. Nothing here is random, and nothing needs scipy.

References
----------
Genz and Bretz (2002), "Comparison of methods for the computation of multivariate t probabilities".
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cbmframe.arrays import Floats, Ints
from cbmframe.means.effects import student_quantile

SMALLEST_TAIL = 1e-14  # derived: the table of R is good to a part in a thousand down to here
_BINS = 1024  # numerical resolution of the cosines
_COSINES = (np.arange(_BINS) + 0.5) * 2 / _BINS - 1
# Conventional. Far out, few directions count, and past this Bonferroni's sum takes over.
_MOST_RELATIVE_ERROR = 0.03


class Length(NamedTuple):
    """log P(R > r), on a grid of log r."""

    grid: Floats
    log_tail: Floats

    def beyond(self, log_length: Floats) -> Floats:
        """P(R > r)."""
        return np.exp(np.interp(log_length, self.grid, self.log_tail))


@functools.lru_cache(maxsize=64)
def length_law(rank: int, df: float) -> Length:
    """The length of `rank` standard normals, over an SD on `df`. At rank 1 that is |T|."""
    reach = 120.0 + 4 * rank
    farthest = reach if df == math.inf else df * math.expm1(min(reach / df, 600.0))
    grid = np.linspace(-10.0, math.log(farthest) / 2, 2048)
    square = np.exp(2 * grid)
    density = rank * grid - (square if df == math.inf else (rank + df) * np.log1p(square / df)) / 2
    # Exact where the log density is straight between two points.
    fall = np.maximum(np.abs(np.diff(density)), 1e-9)
    pieces = np.exp(np.maximum(density[1:], density[:-1]) - density.max()) * np.expm1(-fall) / -fall
    tail = np.cumsum(pieces[::-1])[::-1]
    return Length(grid[:-1], np.log(np.maximum(tail / tail[0], 1e-300)))


@functools.lru_cache(maxsize=4)
def directions(rank: int, count: int) -> Floats:
    """Unit vectors, in columns, spread evenly: Richtmyer's points through Box and Muller's map."""
    primes = [p for p in range(2, 8 * rank + 4) if all(p % q for q in range(2, math.isqrt(p) + 1))]
    points = (np.arange(count) + 0.5) * np.sqrt(primes[: rank + rank % 2])[:, None] % 1
    size, angle = np.sqrt(-2 * np.log(points[::2])), 2 * np.pi * points[1::2]
    normals = np.stack([size * np.cos(angle), size * np.sin(angle)], 1).reshape(-1, count)[:rank]
    return normals / np.sqrt((normals * normals).sum(axis=0))


@dataclass(frozen=True, eq=False)
class MaxT:
    """Deviate j is `loadings[j]`, a unit vector, times standard normals, over one SD on `df`.

    A *level* is the chance that one deviate passes a threshold, on one or two `sides`. Chances are
    moved the part `shrinkage` of the way to Bonferroni's sum, on the log scale.
    """

    loadings: Floats
    df: float
    sides: int
    shrinkage: float = 0.0
    least_points: int = 0

    @property
    def points(self) -> int:
        """Enough directions for an error under 0.001 where levels decide."""
        return max(512 << min(self.loadings.shape[1], 7), self.least_points)

    def _bins(self, row: int) -> Ints:
        # einsum, because a BLAS may sum in another order on more threads.
        cosine = np.einsum("r,rn->n", self.loadings[row], self._directions)
        if self.sides == 2:
            np.abs(cosine, out=cosine)
        cosine += 1
        cosine *= _BINS / 2 - 1e-6
        return cosine.astype(np.int16)

    @functools.cached_property
    def _directions(self) -> Floats:
        return directions(self.loadings.shape[1], self.points)

    def _histograms(self, order: Ints) -> Floats:
        """Row i is for the deviates from `order[i]` on. The last row, for none, is empty."""
        largest, counts = np.zeros(self.points, np.int16), np.zeros((len(order) + 1, _BINS))
        for place in reversed(range(len(order))):
            np.maximum(largest, self._bins(order[place]), out=largest)
            counts[place] = np.bincount(largest, minlength=_BINS)
        return counts / self.points

    def _chances(self, histograms: Floats, sizes: Ints, levels: Floats) -> Floats:
        tail = np.clip(levels / self.sides, SMALLEST_TAIL, 1 - 1e-9)
        threshold = student_quantile(np.log(tail), np.full(len(tail), self.df))[:, None]
        used = histograms.any(axis=0)
        histograms, cosines = histograms[:, used], _COSINES[used]
        length = np.log(np.maximum(threshold / cosines, 1e-300))
        passes = length_law(self.loadings.shape[1], self.df).beyond(length)
        passes = np.where(cosines > 0, passes, 1 - passes)
        chance = (histograms * passes).sum(axis=1)
        variance = ((histograms * passes * passes).sum(axis=1) - chance * chance) / self.points
        is_sound = (variance < (_MOST_RELATIVE_ERROR * chance) ** 2) & (tail > SMALLEST_TAIL)
        chance = np.where(is_sound, np.maximum(chance, levels), np.inf).clip(max=sizes * levels)
        return chance ** (1 - self.shrinkage) * (sizes * levels) ** self.shrinkage

    def stepping(self, order: Ints, passed: Ints, levels: Floats) -> Floats:
        """The chance that some deviate reaches each level, once `passed` of `order` are gone."""
        return self._chances(self._histograms(order)[passed], len(order) - passed, levels)

    def any_reaches(self, levels: Floats) -> Floats:
        """The chance that some deviate reaches each level."""
        return self.stepping(np.arange(len(self.loadings)), np.zeros(len(levels), np.intp), levels)


def level_for(alpha: float, laws: Sequence[MaxT], size: int) -> float:
    """The level that some one of `size` deviates reaches with a chance of at most `alpha`.

    Those that no law covers may depend on the rest in any way.
    """
    if not laws:
        return alpha / size
    levels = np.geomspace(alpha / size, alpha, 48)
    loose = size - sum(len(law.loadings) for law in laws)
    chances = np.maximum.accumulate(sum(law.any_reaches(levels) for law in laws) + loose * levels)
    return float(np.exp(np.interp(np.log(alpha), np.log(chances), np.log(levels))))
