"""Each class's own p-value, adjusted for the number of classes by Holm's (1979) method.

Among k classes, a p-value matters near alpha / k, where no curve can be trusted on a sparse class.
So each class gets the first of these that can serve: a moment fit, its exact law, or simulation in
growing rounds that drop the classes already settled (after Besag and Clifford, 1991). A Chernoff
bound takes over where no draw reaches the class's statistic.
"""

import contextlib
import math

import numpy as np

from cbmframe.arrays import Bools, Floats, Ints
from cbmframe.counts import exact, laws
from cbmframe.counts.cumulants import Cumulants
from cbmframe.counts.disparities import Disparity
from cbmframe.counts.laws import SMALLEST, SimulatedLaw, gamma_tail, tie_mark
from cbmframe.counts.models import NullModel
from cbmframe.counts.simulation import Seed

_FIRST_ROUND, _GROWTH = 64, 8
# Conventional. A class is settled at the first number of hits, for a relative error of 7%, or at
# the second if its p-value is plainly large: over a multiple of 1/k, simulated or by a curve.
_PRECISE_HITS, _ROUGH_HITS, _LARGE_SIMULATED, _LARGE_FITTED = 200, 8, 3, 5
_HITS_AT_LEVEL, _UNREACHABLE = 10, 0.01  # conventional: expected hits at alpha/k, and beyond reach
_ROUND_BUDGET, _EXACT_BUDGET = 4e8, 400_000
_MOST_EXACT_KINDS = 40
_WITHOUT_BOUNDS = 25  # how much more simulation a model gets that has no bound to fall back on


def holm(pvalues: Floats) -> Floats:
    """Adjusted p-values that bound the familywise error."""
    order = np.argsort(pvalues, kind="stable")
    stepped = np.maximum.accumulate(pvalues[order] * np.arange(len(order), 0, -1))
    adjusted = np.empty_like(pvalues)
    adjusted[order] = np.clip(stepped, SMALLEST, 1.0)
    return adjusted


class ClassTests:
    """The unadjusted p-values, refined until each is settled. They are valid at every stage."""

    def __init__(
        self, model: NullModel, disparity: Disparity, statistics: Floats, alpha: float
    ) -> None:
        self._model, self._disparity, self._alpha, design = model, disparity, alpha, model.design
        self._marks = tie_mark(statistics)
        self._tested = design.widths > 1
        self._family = int(self._tested.sum())
        self._open: Bools = self._tested & (self._marks > 0)
        self._pvalues = np.ones(len(design))
        self._enumerator = exact.Enumerator(disparity, _EXACT_BUDGET)
        self._budget = _ROUND_BUDGET
        self._level = max(min(alpha, laws.USUAL_LEVEL) / self._family, SMALLEST)
        self._tried = np.zeros(len(design), dtype=bool)

    def adjusted(self) -> Floats:
        """The adjusted p-values. A class with one category is no part of the family."""
        adjusted = np.ones(len(self._marks))
        adjusted[self._tested] = holm(self._pvalues[self._tested])
        return adjusted

    def use_short_cuts(self, *, curves: bool) -> None:
        """Settle the classes whose p-values the model gives at once."""
        tails = self._model.class_tails(self._disparity, self._marks, self._level, curves=curves)
        known = self._open & ~np.isnan(tails)
        self._pvalues[known], self._open[known] = tails[known], False

    @property
    def settled(self) -> bool:
        """Whether every class has its final p-value."""
        return not self._open.any()

    def use_fit(self, cumulants: Cumulants) -> None:
        """Settle the classes that a curve fits, and those far from significance by any measure."""
        self._use_exact_laws()
        skew = cumulants.skewness
        classes = np.flatnonzero(self._open & (np.abs(skew) <= laws.MOST_SKEW))
        own = cumulants.take(classes)
        scores = (self._marks[classes] - own.mean) / np.sqrt(own.variance)
        tails = gamma_tail(scores, skew[classes]) + own.infinite
        error = laws.fit_error(own, self._level)
        fits = error <= laws.TOLERANCE
        self._pvalues[classes[fits]] = np.minimum(tails[fits] * (1 + error[fits]), 1.0)
        large = max(laws.USUAL_LEVEL, _LARGE_FITTED / self._family)
        self._open[classes[fits | (tails > large)]] = False

    def use_simulation(self, draws: int, seed: Seed, earlier: SimulatedLaw | None) -> None:
        """Settle the rest, with at least `draws` draws where they matter and can be afforded."""
        most = max(draws, math.ceil(min(_HITS_AT_LEVEL * self._family / self._alpha, 1e9)))
        hits = earlier.class_hits.copy() if earlier else np.zeros(len(self._marks), int)
        done = len(earlier.draws) if earlier else 0
        bounds = np.full(len(hits), np.nan)
        while True:
            if done:
                self._record(hits, done, bounds, most)
            self._use_exact_laws()
            classes = np.flatnonzero(self._open)
            if done >= most or not len(classes):
                break
            part = self._model.take(classes)
            more = min(max(_GROWTH * done, _FIRST_ROUND), most) - done
            if done >= _GROWTH * _FIRST_ROUND and part.cost(more) > self._budget:
                break
            marks = self._marks[classes]
            drawn = part.simulate([self._disparity], more, (*seed, done), marks=marks, keep=False)
            hits[classes] += drawn.hits
            done += more
        unreached = self._open & (hits == 0)
        self._pvalues[unreached] = np.fmin(self._pvalues, bounds)[unreached]

    def _record(self, hits: Ints, draws: int, bounds: Floats, most: int) -> None:
        """Close the classes whose p-value is precise, or plainly too large to matter."""
        self._pvalues[self._open] = (1 + hits[self._open]) / (1 + draws)
        enough = max(_LARGE_SIMULATED * draws / self._family, _ROUGH_HITS)
        self._open &= hits < min(_PRECISE_HITS, enough)
        self._use_exact_laws()
        if draws < min(_GROWTH * _FIRST_ROUND, most):
            return
        fresh = np.flatnonzero(self._open & (hits == 0) & np.isnan(bounds))
        if len(fresh):
            found = self._model.take(fresh).tail_bounds(self._disparity, self._marks[fresh])
            if found is None:
                self._budget = _WITHOUT_BOUNDS * _ROUND_BUDGET
            bounds[fresh] = 1.0 if found is None else found
            beyond = fresh[bounds[fresh] < _UNREACHABLE / most]
            self._pvalues[beyond], self._open[beyond] = bounds[beyond], False

    def _use_exact_laws(self) -> None:
        examples, kind = self._model.kinds
        kinds = np.flatnonzero(np.bincount(kind[self._open & ~self._tried]))
        if len(kinds) > _MOST_EXACT_KINDS:
            return
        self._tried |= self._open
        for each in kinds:
            if self._model.is_small(example := int(examples[each])):
                with contextlib.suppress(exact.TooLarge):
                    law = self._model.class_law(self._enumerator, example)
                    members = self._open & (kind == each)
                    self._pvalues[members] = np.minimum(law.tails(self._marks[members]), 1.0)
                    self._open[members] = False
