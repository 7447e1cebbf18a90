"""φ-disparities (Lindsay, 1994), each as the term that a cell adds to the statistic G.

A cell with count y and expectation e adds 2 e φ(y / e) / φ''(1), where φ has no slope at 1. Terms
are never negative, and keep their digits where y and e agree to many places.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np

from cbmframe.arrays import Bools, Floats, Ints
from cbmframe.errors import OptionError, quoted

PowerName = Literal[
    "pearson", "likelihood-ratio", "cressie-read", "freeman-tukey", "reverse-likelihood", "neyman"
]
StatisticName = Literal[PowerName, "bounded", "gaussian"]
NAMES: tuple[str, ...] = get_args(StatisticName)
POWERS = dict(zip(get_args(PowerName), (2.0, 1.0, 5 / 3, 0.5, 0.0, -1.0), strict=True))

RatioFunction = Callable[[Any], Any]
"""A user's φ, which may take a number or an array."""

Statistic = StatisticName | float | RatioFunction

_SMOOTH_FROM = 64  # derived: the least count at which a quarter of an SD is a stride of 2
_EXAMPLE = "An example that works is lambda t: (t - 1) ** 2."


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

    def is_smooth(self, counts: Floats | Ints) -> Bools:
        """Whether counts are so large that the terms vary smoothly from one to the next."""
        return counts >= _SMOOTH_FROM * self.roughness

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
    """Cressie and Read's (1984) power divergences, with λ = power − 1; eq. 1.8-1.9."""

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


class CustomDisparity(Disparity):
    """A user's φ less its tangent at 1, checked against the conditions of section 1.1."""

    steepness = 2.0
    roughness = 100.0

    def __init__(self, function: RatioFunction) -> None:
        self.function = function
        name = getattr(function, "__name__", "")
        self.name = f"function {name}" if name.isidentifier() else "custom function"
        self._takes_arrays = _takes_arrays(function)
        with np.errstate(all="ignore"):
            self._slope, self.curvature = self._derivatives()
            self._check_shape()
            self._at_zero = self._limit_at_zero()
        self.finite_at_zero = math.isfinite(self._at_zero)

    def _terms(self, counts: Floats, expected: Floats) -> Floats:
        ratio = np.asarray(counts / expected)
        values = np.full(ratio.shape, self._at_zero)
        values[ratio > 0] = self._centred(ratio[ratio > 0])
        # Next to 1, the function's own rounding exceeds the error of its parabola.
        excess = (counts - expected) / expected
        scaled = np.where(np.abs(excess) < 2e-6, excess**2, 2 * values / self.curvature)
        return expected * np.maximum(scaled, 0.0)

    def _values(self, ratios: Floats) -> Floats:
        try:
            if self._takes_arrays:
                values = np.asarray(self.function(ratios.copy()), dtype=float)
            else:
                distinct, position = np.unique(ratios, return_inverse=True)
                values = np.array([self._value(ratio) for ratio in distinct.tolist()])[position]
        except Exception as error:
            raise OptionError(
                "The statistic's function must take a ratio t > 0 and return a number, but it "
                f"raised {type(error).__name__}: {quoted(error)}. {_EXAMPLE}"
            ) from error
        if (bad := np.isnan(values) | (values == -math.inf)).any():
            raise OptionError(
                f"The statistic's function gives {values[bad][0]} at t = {ratios[bad][0]:g}. It "
                "must give a number for every t > 0."
            )
        return values

    def _value(self, ratio: float) -> float:
        try:
            return float(self.function(ratio))
        except OverflowError:
            return math.inf

    def _centred(self, ratios: Floats) -> Floats:
        return self._values(ratios) - self._slope * (ratios - 1)

    def _derivatives(self) -> tuple[float, float]:
        """φ'(1) and φ''(1), by Richardson extrapolation at the step where they settle best."""
        steps = 2.0 ** -np.arange(4, 17)
        at_one = self._values(np.ones(1))[0]
        above, below = self._values(1 + steps), self._values(1 - steps)
        if not abs(at_one) <= 1e-10 * abs(above[0] + below[0] - 2 * at_one) + 1e-15:
            raise OptionError(
                f"The statistic's function must be 0 at t = 1, where the counts fit exactly, but "
                f"it is {at_one:g}. Subtract that value."
            )
        slopes = _extrapolated((above - below) / (2 * steps))
        curvatures = _extrapolated((above + below - 2 * at_one) / steps**2)
        changes = np.nan_to_num(np.abs(np.diff(curvatures) / curvatures[1:]), nan=math.inf)
        best = int(np.argmin(np.maximum(changes, 1e-10)))
        slope, curvature = float(slopes[best]), float(curvatures[best])
        # Each side alone must show that curvature too, which rules out corners and flat bottoms.
        sides = np.array([above[-1], below[-1]]) - at_one - slope * steps[-1] * np.array([1, -1])
        alike = np.allclose(2 * sides / steps[-1] ** 2, curvature, rtol=0.02, atol=0)
        if not (curvature > 0 and changes[best] < 1e-3 and alike):
            raise OptionError(
                "The statistic's function must be smooth at t = 1, with a second derivative above "
                f"0 there. {_EXAMPLE}"
            )
        return slope, curvature

    def _check_shape(self) -> None:
        distances = np.geomspace(1e-3, 14, 400)
        for ratios, side in ((np.exp(-distances), "below"), (np.exp(distances), "above")):
            values = self._centred(ratios)
            slack = 1e-9 * (np.abs(values) + (self.curvature + abs(self._slope)) * (1 + ratios))
            if (falls := np.diff(values) < -slack[1:]).any():
                raise OptionError(
                    "The statistic's function, less its tangent at t = 1, must never fall as t "
                    f"moves away from 1. It does {side} 1, near t = {ratios[1:][falls][0]:.3g}."
                )

    def _limit_at_zero(self) -> float:
        """φ(0) where the function gives it, and otherwise its limit, as for t log t."""
        for near, nearer in ((0.0, 0.0), (1e-150, 1e-300), (1e-15, 1e-30)):
            try:
                first, second = self._centred(np.array([near, nearer]))
            except OptionError:
                continue
            return float(second) if math.isclose(first, second, rel_tol=1e-6) else math.inf
        return math.inf


def _extrapolated(differences: Floats) -> Floats:
    once = (4 * differences[1:] - differences[:-1]) / 3
    return (16 * once[1:] - once[:-1]) / 15


def _takes_arrays(function: RatioFunction) -> bool:
    try:
        with np.errstate(all="ignore"):
            return np.shape(function(np.array([0.5, 1.0, 2.0]))) == (3,)
    except Exception:
        return False
