"""The law of the largest of several correlated deviates, as a sum over directions.

Along each direction the largest deviate is the vector's length times the largest of some cosines.
So a histogram of that cosine gives the chance at every threshold.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cbmframe.arrays import Floats, Ints
from cbmframe.means.effects import student_quantile
from cbmframe.means.spherical import SMALLEST_TAIL, directions, length_law

_BINS = 1024
_COSINES = (np.arange(_BINS) + 0.5) * 2 / _BINS - 1

# Far out, few directions count. Past this relative error, Bonferroni's sum takes over.
_MOST_NOISE = 0.03


@dataclass(frozen=True, eq=False)
class LargestDeviate:
    """Deviate j is `loadings[j]`, a unit vector, times standard normals, over one SD on `df`.

    A *level* is the chance that one deviate passes a threshold, on one or two `sides`. Chances are
    moved the part `doubt` of the way to Bonferroni's sum, on the log scale.
    """

    loadings: Floats
    df: float
    sides: int
    doubt: float = 0.0

    @property
    def points(self) -> int:
        """Enough directions for an error under 0.001."""
        return 512 << min(self.loadings.shape[1], 7)

    def _bins(self, row: int) -> Ints:
        # einsum, because a BLAS may sum in another order on more threads.
        cosine = np.einsum("r,rn->n", self.loadings[row], self._directions)
        cosine = np.abs(cosine) if self.sides == 2 else cosine
        return ((cosine + 1) * (_BINS / 2 - 1e-6)).astype(np.int16)

    @cached_property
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
        length = np.log(np.maximum(threshold / _COSINES, 1e-300))
        passes = length_law(self.loadings.shape[1], self.df).beyond(length)
        passes = np.where(_COSINES > 0, passes, 1 - passes)
        chance = (histograms * passes).sum(axis=1)
        noise = ((histograms * passes * passes).sum(axis=1) - chance * chance) / self.points
        is_sound = (noise < (_MOST_NOISE * chance) ** 2) & (tail > SMALLEST_TAIL)
        chance = np.where(is_sound, np.maximum(chance, levels), np.inf).clip(max=sizes * levels)
        return chance ** (1 - self.doubt) * (sizes * levels) ** self.doubt

    def stepping(self, order: Ints, passed: Ints, levels: Floats) -> Floats:
        """The chance that some deviate reaches each level, once `passed` of `order` are gone."""
        return self._chances(self._histograms(order)[passed], len(order) - passed, levels)

    def any_reaches(self, levels: Floats) -> Floats:
        """The chance that some deviate reaches each level."""
        return self.stepping(np.arange(len(self.loadings)), np.zeros(len(levels), np.intp), levels)


def level_for(alpha: float, laws: Sequence[LargestDeviate], size: int) -> float:
    """The level that some one of `size` deviates reaches with a chance of at most `alpha`.

    Those that no law covers may depend on the rest in any way.
    """
    if not laws:
        return alpha / size
    levels = np.geomspace(alpha / size, alpha, 48)
    loose = size - sum(len(law.loadings) for law in laws)
    chances = np.maximum.accumulate(sum(law.any_reaches(levels) for law in laws) + loose * levels)
    return float(np.exp(np.interp(np.log(alpha), np.log(chances), np.log(levels))))
