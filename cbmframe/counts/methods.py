"""The methods that give a null law, and the choice that `auto` makes among them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from cbmframe.arrays import Floats
from cbmframe.counts import exact, laws
from cbmframe.counts.cumulants import Cumulants, has_moments, poisson_moments
from cbmframe.counts.disparities import Disparity
from cbmframe.counts.laws import ChiSquareLaw, GammaCurve, NullLaw, SimulatedLaw, fitted
from cbmframe.counts.models import NullModel
from cbmframe.counts.simulation import Seed
from cbmframe.errors import DataError, quoted

MethodName = Literal["auto", "A", "B", "C", "D", "moments", "exact", "simulate"]

MOST_DRAWS = 100_000_000

_DRAWS_IN_TAIL = 499.95  # derived: what the default 9,999 draws leave beyond a 5% critical value
# Conventional: the fewest draws in the tail for a test, and for a check of a curve's size; and the
# relative error from which a p-value is called rough.
_LEAST_TO_TEST, _LEAST_TO_CHECK, _ROUGH = 20, 5, 0.5
_EXTRA_BUDGET, _MOST_EXTRA_DRAWS = 4e9, 10_000_000
_CHECK_BUDGET = 4e8


@dataclass(frozen=True)
class NullMethod:
    """One way to a null law. Some curves leave out the chance of an infinite statistic."""

    name: str
    law: Callable[["NullLaws"], NullLaw]
    approximate: bool = True
    counts_infinite: bool = True
    needs_fixed_shares: bool = False


@dataclass(frozen=True)
class SizeCheck:
    """How often an approximate method rejects a true hypothesis, with the error of that figure."""

    size: float
    error: float


@dataclass(frozen=True, eq=False)
class NullLaws:
    """The laws of one statistic under one model. Simulation also tallies `class_statistics`."""

    model: NullModel
    disparity: Disparity
    alpha: float
    resamples: int
    seed: Seed
    class_statistics: Floats

    @cached_property
    def cumulants(self) -> Cumulants | None:
        """The classes' cumulants, or None where the statistic has none that can be computed."""
        return self.model.cumulants(self.disparity)

    def by(self, method: NullMethod | None) -> tuple[NullMethod, NullLaw]:
        """The law by that method, or by the one that `auto` takes."""
        return (method, method.law(self)) if method else self._choose()

    def _choose(self) -> tuple[NullMethod, NullLaw]:
        """The cheapest sound method. Below 5%, more draws keep a simulated tail as well filled."""
        if sound := self._cheap_and_sound():
            return sound
        wanted = math.ceil(min(_DRAWS_IN_TAIL / self.alpha - 1e-6, _MOST_EXTRA_DRAWS))
        more = self._affordable(wanted, _EXTRA_BUDGET) if self.alpha < laws.USUAL_LEVEL else 0
        draws = max(self.resamples, more if more * self.alpha >= 1 else 0)
        is_thin = draws * self.alpha < _LEAST_TO_TEST
        if is_thin and (law := self.model.exact_law(self.disparity, exact.MOST)):
            return EXACT, law
        return SIMULATE, self.simulated(draws)

    def check(self, law: NullLaw) -> SizeCheck | None:
        """The real size of an approximate law's test, or None if that would take long to find."""
        critical = law.critical_value(self.alpha)
        beyond = critical * (1 + 2e-10) + 2e-13  # past the values that tie with it
        if critical == math.inf:
            return SizeCheck(0.0, 0.0)
        if sound := self._cheap_and_sound():
            truth = sound[1]
            if isinstance(truth, GammaCurve) and truth.sd == 0:
                return SizeCheck(float(truth.mean > critical), 0.0)
            return SizeCheck(min(truth.tail(max(beyond, 0.0)), 1.0), 0.0)
        draws = self._affordable(self.resamples, _CHECK_BUDGET)
        if draws * self.alpha < _LEAST_TO_CHECK:
            return None
        totals = self.model.simulate([self.disparity], draws, (*self.seed, 1)).totals
        error = math.sqrt(self.alpha * (1 - self.alpha) / draws)
        return SizeCheck(float((totals > critical).mean()), error)

    def is_rough(self, method: NullMethod, pvalue: float) -> bool:
        """Whether a p-value lies further out than the curve that `auto` trusts is known to hold."""
        if pvalue >= laws.trusted_levels(self.alpha)[1]:
            return False
        if method == MOMENTS and self.cumulants:
            return bool(laws.fit_error(self.cumulants.total(), pvalue)[0] > _ROUGH)
        return (
            method == CHI_SQUARE
            and self.model.chi_square_error(self.disparity, [pvalue])[0] > _ROUGH
        )

    def exact(self) -> NullLaw:
        """Every possible table."""
        if law := self.model.exact_law(self.disparity, exact.MOST):
            return law
        raise DataError(
            'This table has too many possible outcomes for method="exact". Use method="simulate", '
            'which holds its size on any table, or leave the choice to method="auto".'
        )

    def simulated(self, draws: int | None = None) -> NullLaw:
        """Tables drawn at random."""
        draws, marks = draws or self.resamples, laws.tie_mark(self.class_statistics)
        drawn = self.model.simulate([self.disparity], draws, (*self.seed, 0), marks=marks)
        return SimulatedLaw(np.sort(drawn.totals[0]), drawn.hits)

    def moments(self) -> NullLaw:
        """The gamma with the exact mean, variance and skew."""
        return fitted(self._needed_cumulants("moments"))

    def case_a(self) -> NullLaw:
        """The chi-square."""
        if not self.model.df:
            raise DataError(
                'Fitting the law leaves no degrees of freedom for method="A". Use method="auto".'
            )
        return ChiSquareLaw(self.model.df)

    def case_b(self) -> NullLaw:
        """The normal that the number of cells sets."""
        cells = len(self.model.design.shares)
        return GammaCurve(cells, math.sqrt(2 * cells))

    def case_c(self) -> NullLaw:
        """The normal with the moments of Poisson cells (Morris, 1975)."""
        self._needed_cumulants("C")
        mean, variance = (each.sum() for each in poisson_moments(self.model.design, self.disparity))
        if not math.isfinite(variance):  # Poisson counts can pass the class's size, and overflow.
            raise self._no_moments("C")
        return GammaCurve(float(mean), math.sqrt(variance))

    def case_d(self) -> NullLaw:
        """The normal with the exact mean and variance."""
        return fitted(self._needed_cumulants("D"), skewed=False)

    def _cheap_and_sound(self) -> tuple[NullMethod, NullLaw] | None:
        if law := self.model.exact_law(self.disparity, exact.QUICK):
            return EXACT, law
        if self.cumulants is not None:
            curve = fitted(self.cumulants)
            if curve.sd == 0 or laws.is_trusted(self.cumulants, self.alpha):
                return MOMENTS, curve
        errors = self.model.chi_square_error(self.disparity, laws.trusted_levels(self.alpha))
        return (CHI_SQUARE, self.case_a()) if laws.is_accurate(errors) else None

    def _affordable(self, draws: int, budget: float) -> int:
        return int(draws * min(budget / self.model.cost(draws), 1))

    def _needed_cumulants(self, method: str) -> Cumulants:
        if self.cumulants is None:
            raise self._no_moments(method)
        return self.cumulants

    def _no_moments(self, method: str) -> DataError:
        if not self.model.fixed:
            return DataError(
                f'method="{method}" needs the exact moments of {quoted(self.disparity.name)}, '
                'which cannot be computed for these fitted shares. Use method="auto" or "A".'
            )
        fault = "its moments are too large to compute"
        if not has_moments(self.model.design, self.disparity):
            fault = "it is infinite at an empty cell, which counts this small can give"
        return DataError(
            f'method="{method}" needs the moments of {quoted(self.disparity.name)}, '
            f'which has none here: {fault}. Use method="auto", "exact" or "simulate", or '
            'statistic="likelihood-ratio".'
        )


MOMENTS = NullMethod("moments", NullLaws.moments)
EXACT = NullMethod("exact", NullLaws.exact, approximate=False)
SIMULATE = NullMethod("simulate", NullLaws.simulated, approximate=False)
CHI_SQUARE = NullMethod("A", NullLaws.case_a, counts_infinite=False)
_B = NullMethod("B", NullLaws.case_b, counts_infinite=False, needs_fixed_shares=True)
_C = NullMethod("C", NullLaws.case_c, counts_infinite=False, needs_fixed_shares=True)
_D = NullMethod("D", NullLaws.case_d)
METHODS = {method.name: method for method in (CHI_SQUARE, _B, _C, _D, MOMENTS, EXACT, SIMULATE)}
