"""Null laws of the statistic G, and the p-values and critical values that they give."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from cbmframe.arrays import Floats
from cbmframe.counts.cumulants import Cumulants

SMALLEST = 1e-300
"""No p-value is reported below this."""

_Value = TypeVar("_Value", float, Floats)


def tie_mark(statistic: _Value) -> _Value:
    """The least value that counts as reaching `statistic`, so that rounding breaks no tie."""
    return statistic * (1 - 1e-10) - 1e-13


class Law(ABC):
    """The law of G when the hypothesis is true."""

    @abstractmethod
    def tail(self, statistic: float) -> float:
        """The chance of this value or a larger one."""

    def pvalue(self, statistic: float) -> float:
        """The tail, kept between `SMALLEST` and 1."""
        return min(max(self.tail(statistic), SMALLEST), 1.0)

    def rejects(self, statistic: float, alpha: float) -> bool:
        """Whether the p-value is at most alpha."""
        return self.pvalue(statistic) <= alpha

    def critical_value(self, alpha: float) -> float:
        """The largest value that is not rejected; infinite if none is.

        Bisection on the floats' bit patterns makes G > critical value and p <= alpha agree.
        """
        largest = float(np.finfo(float).max) / 4
        if not self.rejects(largest, alpha):
            return math.inf
        if self.rejects(0.0, alpha):
            return -math.inf
        kept, rejected = 0, int(np.float64(largest).view(np.int64))
        while rejected - kept > 1:
            middle = (kept + rejected) // 2
            if self.rejects(float(np.int64(middle).view(np.float64)), alpha):
                rejected = middle
            else:
                kept = middle
        return float(np.int64(kept).view(np.float64))


@dataclass(frozen=True)
class Curve(Law):
    """A shifted gamma with this mean, SD and skewness: chi-square and normal laws are such.

    `infinite` is the chance of an infinite statistic, which lies in every tail.
    """

    mean: float
    sd: float
    skew: float = 0.0
    infinite: float = 0.0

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
class ChiSquare(Law):
    """The law of case A."""

    df: int

    def tail(self, statistic: float) -> float:
        from scipy.special import chdtrc

        return float(chdtrc(self.df, statistic))


def fitted(cumulants: Cumulants, *, skewed: bool = True) -> Curve:
    """The curve with the first three cumulants of the classes' sum, or the normal with two."""
    total = cumulants.total()
    sd = math.sqrt(total.variance[0])
    skew = float(total.third[0] / total.variance[0]) / sd if skewed and sd > 0 else 0.0
    return Curve(float(total.mean[0]), sd, skew, float(total.infinite[0]))


@dataclass(frozen=True)
class Simulated(Law):
    """Sorted draws of G. The observed table counts as one more, which keeps the test valid."""

    draws: Floats

    def tail(self, statistic: float) -> float:
        hits = len(self.draws) - int(self.draws.searchsorted(tie_mark(statistic)))
        return (1 + hits) / (1 + len(self.draws))
