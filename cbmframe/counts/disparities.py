"""The report's disparities, each as the term that a cell adds to the statistic G.

A cell with count y and expectation e adds 2 e φ(y / e) / φ''(1), where φ has no slope at 1. Terms
are never negative, and keep their digits where y and e agree to many places.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from cbmframe.arrays import Floats

POWERS = {
    "pearson": 2.0,
    "likelihood-ratio": 1.0,
    "cressie-read": 5 / 3,
    "freeman-tukey": 0.5,
    "reverse-likelihood": 0.0,
    "neyman": -1.0,
}
NAMES = (*POWERS, "bounded", "gaussian")


class Disparity(ABC):
    """A measure of the distance between observed and hypothesised shares."""

    name: str
    curvature: float = 1.0
    """φ''(1)."""
    finite_at_zero: bool = True
    steepness: float = 0.0
    """By how many powers the terms outgrow Pearson's or Neyman's, far from the expected count."""
    roughness: float = 1.0
    """How much larger than usual a count must be before the terms are smooth on its scale."""

    def terms(self, counts: Floats, expected: Floats) -> Floats:
        """Each cell's part of G. The arguments broadcast."""
        with np.errstate(all="ignore"):
            return self._terms(counts, expected)

    @abstractmethod
    def _terms(self, counts: Floats, expected: Floats) -> Floats: ...


def _exp_remainder(x: Floats) -> Floats:
    """exp(x) - 1 - x."""
    series = x * x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * (1 / 720 + x / 5040)))))
    return np.where(np.abs(x) < 0.02, series, np.expm1(x) - x)


def _log_ratio(counts: Floats, expected: Floats) -> Floats:
    excess = (counts - expected) / expected
    return np.where(excess > -0.5, np.log1p(excess), np.log(counts / expected))


@dataclass(frozen=True)
class Power(Disparity):
    """The power family, eq. 1.8-1.9."""

    power: float

    def __post_init__(self) -> None:
        names = [name for name, power in POWERS.items() if power == self.power]
        vars(self).update(
            name=names[0] if names else f"power {self.power:.10g}",
            finite_at_zero=self.power > 0,
            steepness=max(self.power - 2, -1 - self.power, 0.0),
        )

    def _terms(self, counts: Floats, expected: Floats) -> Floats:
        if self.power == 2:
            return (counts - expected) ** 2 / expected
        a, scale, log = self.power, expected, _log_ratio(counts, expected)
        if a > 0.5:  # φ_a(t) = t φ_(1-a)(1/t) moves the pole at a = 1 out of the way.
            a, scale, log = 1 - a, counts, -log
        bent = _exp_remainder(a * log) / a if a else 0.0
        terms = 2 * scale * (_exp_remainder(log) - bent) / (1 - a)
        empty = 2 * expected / self.power if self.finite_at_zero else math.inf
        return np.where(counts > 0, terms, empty)


@dataclass(frozen=True)
class Bounded(Disparity):
    """φ(t) = (1 - t exp(1 - t)) / e, eq. 3.23."""

    name = "bounded"
    curvature = 1 / math.e

    def _terms(self, counts: Floats, expected: Floats) -> Floats:
        return -2 * expected * np.expm1(-_exp_remainder(_log_ratio(counts, expected)))


@dataclass(frozen=True)
class Gaussian(Disparity):
    """φ(t) = 1 - exp(-scale (t - 1)²), eq. 1.15."""

    scale: float
    name = "gaussian"

    def __post_init__(self) -> None:
        vars(self).update(curvature=2 * self.scale, roughness=min(max(4 * self.scale, 1.0), 1e3))

    def _terms(self, counts: Floats, expected: Floats) -> Floats:
        excess = (counts - expected) / expected
        return -expected * np.expm1(-self.scale * excess**2) / self.scale


def named(name: str, gaussian_scale: float = 1.0) -> Disparity:
    """One of `NAMES`."""
    if name in POWERS:
        return Power(POWERS[name])
    return Bounded() if name == "bounded" else Gaussian(gaussian_scale)
