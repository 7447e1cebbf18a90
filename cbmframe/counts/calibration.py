"""From a method's name to a null law, and the choice that `auto` makes."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cbmframe.arrays import Floats
from cbmframe.counts import accuracy, exact
from cbmframe.counts.classes import Tally
from cbmframe.counts.cumulants import (
    Cumulants,
    has_moments,
    multinomial_cumulants,
    poisson_moments,
)
from cbmframe.counts.design import Design
from cbmframe.counts.disparities import Disparity
from cbmframe.counts.laws import ChiSquare, Curve, Law, Simulated, fitted, tie_mark
from cbmframe.counts.simulation import Seed, cost, simulate
from cbmframe.errors import DataError, quoted

METHODS = ("auto", "A", "B", "C", "D", "moments", "exact", "simulate")

MOST_DRAWS = 100_000_000

_DRAWS_IN_TAIL = 499.95  # what the default 9,999 draws leave beyond a 5% critical value
_EXTRA_BUDGET, _MOST_EXTRA_DRAWS = 4e9, 10_000_000
_CHECK_BUDGET = 4e8


@dataclass(frozen=True)
class SizeCheck:
    """How often an approximate method rejects a true hypothesis, with the error of that figure."""

    size: float
    error: float


class Calibration:
    """The null laws of one statistic on one design. Each piece is computed when first needed."""

    def __init__(
        self, design: Design, disparity: Disparity, alpha: float, resamples: int, seed: Seed
    ) -> None:
        self.design, self.disparity, self.alpha = design, disparity, alpha
        self.resamples, self.seed = resamples, seed
        self.tally: Tally | None = None

    @cached_property
    def cumulants(self) -> Cumulants | None:
        """The classes' cumulants, or None where the statistic has none that can be computed."""
        if not has_moments(self.design, self.disparity):
            return None
        cumulants = multinomial_cumulants(self.design, self.disparity)
        with np.errstate(all="ignore"):
            return cumulants if np.isfinite(cumulants.third.sum()) else None

    def law(self, method: str, statistics: Floats) -> tuple[str, Law]:
        """The method used and its law. Simulation also tallies the classes' `statistics`."""
        if method == "auto":
            return self._cheap_and_sound() or self._last_resort(statistics)
        if method == "simulate":
            return method, self._simulated(self.resamples, statistics)
        return method, self._exact() if method == "exact" else self._curve(method)

    def check(self, law: Law) -> SizeCheck | None:
        """The real size of an approximate law's test, or None if that would take long to find."""
        critical = law.critical_value(self.alpha)
        beyond = critical * (1 + 2e-10) + 2e-13  # past the values that tie with it
        if critical == math.inf:
            return SizeCheck(0.0, 0.0)
        if sound := self._cheap_and_sound():
            truth = sound[1]
            if isinstance(truth, Curve) and truth.sd == 0:
                return SizeCheck(float(truth.mean > critical), 0.0)
            return SizeCheck(min(truth.tail(max(beyond, 0.0)), 1.0), 0.0)
        draws = self._affordable(self.resamples, _CHECK_BUDGET)
        if draws * self.alpha < 5:
            return None
        totals = simulate(self.design, [self.disparity], draws, (*self.seed, 1)).totals
        error = math.sqrt(self.alpha * (1 - self.alpha) / draws)
        return SizeCheck(float((totals > critical).mean()), error)

    def _cheap_and_sound(self) -> tuple[str, Law] | None:
        if law := exact.exact_law(self.design, self.disparity, exact.QUICK):
            return "exact", law
        if self.cumulants is not None:
            curve = fitted(self.cumulants)
            if curve.sd == 0 or accuracy.is_trusted(self.cumulants, self.alpha):
                return "moments", curve
        return None

    def _last_resort(self, statistics: Floats) -> tuple[str, Law]:
        """Simulation, with more draws for an alpha below 5% so that its tail is as well filled."""
        wanted = math.ceil(min(_DRAWS_IN_TAIL / self.alpha - 1e-6, _MOST_EXTRA_DRAWS))
        draws = self.resamples
        if (
            self.alpha < 0.05
            and (more := self._affordable(wanted, _EXTRA_BUDGET)) * self.alpha >= 1
        ):
            draws = max(draws, more)
        if draws * self.alpha < 20 and (
            law := exact.exact_law(self.design, self.disparity, exact.MOST)
        ):
            return "exact", law
        return "simulate", self._simulated(draws, statistics)

    def _affordable(self, draws: int, budget: float) -> int:
        return int(draws * min(budget / cost(self.design, draws), 1))

    def _simulated(self, draws: int, statistics: Floats) -> Simulated:
        marks = tie_mark(statistics)
        drawn = simulate(self.design, [self.disparity], draws, (*self.seed, 0), marks=marks)
        self.tally = Tally(drawn.hits, draws)
        return Simulated(np.sort(drawn.totals[0]))

    def _exact(self) -> Law:
        if law := exact.exact_law(self.design, self.disparity, exact.MOST):
            return law
        raise DataError(
            'This table has too many possible outcomes for method="exact". Use method="simulate", '
            'which holds its size on any table, or leave the choice to method="auto".'
        )

    def _curve(self, method: str) -> Law:
        cells = len(self.design.shares)
        if method == "A":
            return ChiSquare(self.design.df)
        if method == "B":
            return Curve(cells, math.sqrt(2 * cells))
        if self.cumulants is not None:
            if method != "C":
                return fitted(self.cumulants, skewed=method == "moments")
            mean, variance = (each.sum() for each in poisson_moments(self.design, self.disparity))
            if math.isfinite(variance):  # Poisson counts can pass the class's size, and overflow.
                return Curve(float(mean), math.sqrt(variance))
        fault = "its moments are too large to compute"
        if not has_moments(self.design, self.disparity):
            fault = "it is infinite at an empty cell, which counts this small can give"
        raise DataError(
            f'method="{method}" needs the moments of {quoted(self.disparity.name)}, '
            f'which has none here: {fault}. Use method="auto", "exact" or "simulate", or '
            'statistic="likelihood-ratio".'
        )
