"""Null laws of the statistic G: chi-square, a three-moment gamma (Pearson, 1959), and Monte Carlo.

The estimates of a curve's error, from the next Edgeworth term and the lattice, are this package's.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from statistics import NormalDist
from typing import TypeVar

import numpy as np

from cbmframe.arrays import Floats, Ints
from cbmframe.counts.cumulants import Cumulants

SMALLEST = 1e-300
"""No p-value is reported below this."""

_Value = TypeVar("_Value", float, Floats)
TOLERANCE = 0.05
"""Conventional: the relative error in size that is accepted. 9,999 draws leave as much at 5%."""

MOST_SKEW = 3.0
"""Conventional: a little more than the skewness of a chi-square on one degree of freedom."""

# Conventional: a curve is checked at this level or below, and again that many times further out.
USUAL_LEVEL, _FURTHER = 0.05, 5
_LEAST_ROOT = 0.5  # conventional: Wilson and Hilferty's root is not trusted nearer to 0
_GAP_WEIGHT = 0.7  # fitted to exact laws: ½, with a margin because the gap is only estimated
_MEAN_WEIGHT, _LEAST_SHAPE_WEIGHT = 1.3, 0.4  # fitted to simulated tables with fitted shares


def tie_mark(statistic: _Value) -> _Value:
    """The least value that counts as reaching `statistic`, so that rounding breaks no tie."""
    return statistic * (1 - 1e-10) - 1e-13


class NullLaw(ABC):
    """The law of G when the hypothesis is true."""

    @abstractmethod
    def tail(self, statistic: float) -> float:
        """The chance of this value or a larger one."""

    @property
    def largest(self) -> float:
        """The greatest value that G can take, where that is known."""
        return math.inf

    @property
    def is_constant(self) -> bool:
        """Whether G is known to take only one value."""
        return False

    def pvalue(self, statistic: float) -> float:
        """The tail, kept between `SMALLEST` and 1."""
        return min(max(self.tail(statistic), SMALLEST), 1.0)

    def critical_value(self, alpha: float) -> float:
        """The largest value that is not rejected; infinite if none is.

        Bisection on the floats' bit patterns makes G > critical value and p <= alpha agree.
        """
        largest = float(np.finfo(float).max) / 4
        if self.pvalue(largest) > alpha:
            return math.inf
        if self.pvalue(0.0) <= alpha:
            return -math.inf
        kept, rejected = 0, int(np.float64(largest).view(np.int64))
        while rejected - kept > 1:
            middle = (kept + rejected) // 2
            if self.pvalue(float(np.int64(middle).view(np.float64))) <= alpha:
                rejected = middle
            else:
                kept = middle
        return float(np.int64(kept).view(np.float64))


@dataclass(frozen=True)
class GammaCurve(NullLaw):
    """A shifted gamma with this mean, SD and skewness: chi-square and normal laws are such.

    `infinite` is the chance of an infinite statistic, which lies in every tail.
    """

    mean: float
    sd: float
    skew: float = 0.0
    infinite: float = 0.0

    @property
    def is_constant(self) -> bool:
        return self.sd == 0

    def tail(self, statistic: float) -> float:
        if self.sd == 0:
            return 1.0
        return float(gamma_tail((statistic - self.mean) / self.sd, self.skew)) + self.infinite


def gamma_tail(scores: Floats | float, skew: Floats | float) -> Floats:
    """The tail of a standardised gamma: reflected for a negative skewness, and normal near 0."""
    from scipy.special import gammainc, gammaincc, ndtr

    flat = np.abs(skew) < 1e-4
    with np.errstate(all="ignore"):
        root = 2 / np.where(flat, 1.0, skew)
        shape, point = root * root, np.maximum(root * (root + scores), 0.0)
        skewed = np.where(root > 0, gammaincc(shape, point), gammainc(shape, point))
    return np.where(flat, ndtr(-scores), skewed)


@dataclass(frozen=True)
class ChiSquareLaw(NullLaw):
    """The law of case A."""

    df: int

    def tail(self, statistic: float) -> float:
        return float(chi_square_tail(statistic, self.df))


def chi_square_tail(statistics: Floats | float, df: Ints | int) -> Floats:
    """The chance of each value or more."""
    from scipy.special import chdtrc

    return chdtrc(df, statistics)


def fitted(cumulants: Cumulants, *, skewed: bool = True) -> GammaCurve:
    """The curve with the first three cumulants of the classes' sum, or the normal with two."""
    total = cumulants.total()
    sd = math.sqrt(total.variance[0])
    skew = float(total.third[0] / total.variance[0]) / sd if skewed and sd > 0 else 0.0
    return GammaCurve(float(total.mean[0]), sd, skew, float(total.infinite[0]))


@dataclass(frozen=True)
class SimulatedLaw(NullLaw):
    """Sorted draws of G. The observed table counts as one more (Barnard, 1963).

    `class_hits` counts the draws in which each class reached its own statistic.
    """

    draws: Floats
    class_hits: Ints

    def tail(self, statistic: float) -> float:
        hits = len(self.draws) - int(self.draws.searchsorted(tie_mark(statistic)))
        return (1 + hits) / (1 + len(self.draws))


def fit_error(cumulants: Cumulants, level: float) -> Floats:
    """A cautious estimate of each fitted tail's relative error, where that tail equals `level`.

    With h the curve's hazard in SD units, a tail that falls as exp(-h x) is changed by a factor
    h⁴ κ / 24 by an unmatched fourth cumulant κ, and by h d / 2 where values lie d apart.
    """
    skew, variance = cumulants.skewness, cumulants.variance
    second, fourth, sparse = cumulants.jumps
    with np.errstate(all="ignore"):
        hazard, stretch = _hazard(skew, level)
        unmatched = np.abs(cumulants.fourth / variance**2 - 1.5 * skew**2)
        # Steps in several well-filled cells interleave, as lattice points do in a ball.
        df = np.clip(variance / 2, 1, cumulants.df)
        interleaving = (sparse / fourth) ** ((df - 1) / (df + 1))
        gap = np.sqrt(fourth / second * interleaving / variance)
        error = hazard**4 * unmatched / 24 + _GAP_WEIGHT * hazard * gap + cumulants.infinite / level
    return np.where((stretch > _LEAST_ROOT) & (skew <= MOST_SKEW) & (error >= 0), error, np.inf)


def chi_square_error(multinomial: Cumulants, df: Ints, level: float) -> Floats:
    """`fit_error` for the chi-square on `df`, as the law of a statistic with fitted shares.

    The multinomial statistic's cumulants miss those of its own chi-square. Each miss is laid on
    the fewer degrees of freedom, and none may cancel another. With more sums held fixed, a step
    moves twice the cells. The weights come from simulated tables, where a miss in the mean counts
    in full and the others mostly smooth away once there are several degrees of freedom.
    """
    own, sd = multinomial.df, np.sqrt(2.0 * df)
    mean, variance, third = (
        multinomial.mean - own,
        multinomial.variance - 2 * own,
        multinomial.third - 8 * own,
    )
    unit = df.astype(np.float64)
    fourth = 48 * unit + np.abs(multinomial.fourth - 48 * own)
    jumps = multinomial.jumps * [[1], [2], [2]]
    chi_square = Cumulants(unit, 2 * unit, 8 * unit, fourth, jumps, df, multinomial.infinite)
    with np.errstate(all="ignore"):
        rate = _hazard(chi_square.skewness, level)[0] / sd
        shape = (
            rate**2 * np.abs(variance) / 2
            + rate**3 * np.abs(third) / 6
            + fit_error(chi_square, level)
        )
        error = (
            _MEAN_WEIGHT * rate * np.abs(mean) + np.maximum(1 / unit, _LEAST_SHAPE_WEIGHT) * shape
        )
    return np.where(error >= 0, error, np.inf)


def _hazard(skew: Floats, level: float) -> tuple[Floats, Floats]:
    """A gamma's hazard in SD units where its tail is `level`, and Wilson and Hilferty's root."""
    normal = NormalDist()
    z = -normal.inv_cdf(level)
    stretch = 1 - skew**2 / 36 + z * skew / 6
    return normal.pdf(z) / level / stretch**2, stretch


def trusted_levels(alpha: float) -> tuple[float, float]:
    """Where a curve is checked: at alpha, and at a fifth of it."""
    return min(alpha, USUAL_LEVEL), max(min(alpha, USUAL_LEVEL) / _FURTHER, SMALLEST)


def is_accurate(errors: Floats) -> bool:
    """Whether a curve with these errors holds at the first level, and roughly at the second."""
    return bool(errors[0] <= TOLERANCE and errors[1] <= 2 * TOLERANCE)


def is_trusted(cumulants: Cumulants, alpha: float) -> bool:
    """Whether the fit to the classes' sum is accurate."""
    total = cumulants.total()
    return is_accurate(np.concatenate([fit_error(total, each) for each in trusted_levels(alpha)]))
