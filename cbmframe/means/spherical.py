"""Normal vectors as a length times a direction.

The length's law is tabulated, so a probability needs a sum over directions alone (Genz and Bretz,
"Comparison of methods for the computation of multivariate t probabilities", 2002). Nothing here
is random, and nothing needs scipy.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from cbmframe.arrays import Floats

#: Lengths are tabulated to a part in a thousand down to this tail.
SMALLEST_TAIL = 1e-14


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
