"""A user's function φ, checked against the conditions of the report's section 1.1."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from cbmframe.arrays import Floats
from cbmframe.counts.disparities import Disparity
from cbmframe.errors import OptionError, quoted

_EXAMPLE = "An example that works is lambda t: (t - 1) ** 2."


class Custom(Disparity):
    """φ less its tangent at 1, which changes no statistic, with its derivatives measured."""

    steepness = 2.0
    roughness = 100.0

    def __init__(self, function: Callable[[Any], Any]) -> None:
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


def _takes_arrays(function: Callable[[Any], Any]) -> bool:
    try:
        with np.errstate(all="ignore"):
            return np.shape(function(np.array([0.5, 1.0, 2.0]))) == (3,)
    except Exception:
        return False
