"""Each class's own p-value, adjusted for the number of classes by Holm's method.

Among k classes, a p-value matters near alpha / k, where no curve can be trusted on a sparse class.
So each class gets the first of these that can serve: a moment fit, its exact law, or simulation in
growing rounds that drop the classes already settled (after Besag and Clifford, 1991). A Chernoff
bound takes over where no draw reaches the class's statistic.
"""

import contextlib
import math
from dataclasses import dataclass

import numpy as np

from cbmframe.arrays import Bools, Floats, Ints
from cbmframe.counts import accuracy, exact
from cbmframe.counts.bound import tail_bounds
from cbmframe.counts.cumulants import Cumulants
from cbmframe.counts.design import Design
from cbmframe.counts.disparities import Disparity
from cbmframe.counts.laws import SMALLEST, gamma_tail, tie_mark
from cbmframe.counts.simulation import Seed, cost, simulate

_FIRST_ROUND, _GROWTH = 64, 8
_PRECISE_HITS, _ROUGH_HITS = 200, 8
_ROUND_BUDGET, _EXACT_BUDGET = 4e8, 400_000
_MOST_EXACT_KINDS, _MOST_OUTCOMES = 40, 20_000


@dataclass(frozen=True)
class Tally:
    """How often each class reached its own statistic in some draws."""

    hits: Ints
    draws: int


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
        self, design: Design, disparity: Disparity, statistics: Floats, alpha: float
    ) -> None:
        self._design, self._disparity, self._alpha = design, disparity, alpha
        self._marks = tie_mark(statistics)
        self._tested = design.widths > 1
        self._family = int(self._tested.sum())
        self._open: Bools = self._tested & (self._marks > 0)
        self._pvalues = np.ones(len(design))
        self._enumerator = exact.Enumerator(disparity, _EXACT_BUDGET)
        self._tried = np.zeros(len(design), dtype=bool)

    def adjusted(self) -> Floats:
        """The adjusted p-values. A class with one category is no part of the family."""
        adjusted = np.ones(len(self._design))
        adjusted[self._tested] = holm(self._pvalues[self._tested])
        return adjusted

    def use_fit(self, cumulants: Cumulants) -> None:
        """Settle the classes that a curve fits, and those far from significance by any measure."""
        self._use_exact_laws()
        skew = accuracy.skewness(cumulants)
        classes = np.flatnonzero(self._open & (np.abs(skew) <= accuracy.MOST_SKEW))
        own = cumulants.take(classes)
        scores = (self._marks[classes] - own.mean) / np.sqrt(own.variance)
        tails = gamma_tail(scores, skew[classes]) + own.infinite
        error = accuracy.fit_error(own, max(min(self._alpha, 0.05) / self._family, SMALLEST))
        fits = error <= accuracy.TOLERANCE
        self._pvalues[classes[fits]] = np.minimum(tails[fits] * (1 + error[fits]), 1.0)
        self._open[classes[fits | (tails > max(0.05, 5 / self._family))]] = False

    def use_simulation(self, draws: int, seed: Seed, tally: Tally | None = None) -> None:
        """Settle the rest, with at least `draws` draws where they matter and can be afforded."""
        most = max(draws, math.ceil(min(10 * self._family / self._alpha, 1e9)))
        hits, done = (
            (tally.hits.copy(), tally.draws) if tally else (np.zeros(len(self._marks), int), 0)
        )
        bounds = np.full(len(hits), np.nan)
        while True:
            if done:
                self._record(hits, done, bounds, most)
            self._use_exact_laws()
            classes = np.flatnonzero(self._open)
            if done >= most or not len(classes):
                break
            part, more = (
                self._design.take(classes),
                min(max(_GROWTH * done, _FIRST_ROUND), most) - done,
            )
            if done >= _GROWTH * _FIRST_ROUND and cost(part, more) > _ROUND_BUDGET:
                break
            own_seed, marks = (*seed, done), self._marks[classes]
            hits[classes] += simulate(
                part, [self._disparity], more, own_seed, marks=marks, keep=False
            ).hits
            done += more
        unreached = self._open & (hits == 0)
        self._pvalues[unreached] = np.fmin(self._pvalues, bounds)[unreached]

    def _record(self, hits: Ints, draws: int, bounds: Floats, most: int) -> None:
        """Close the classes whose p-value is precise, or plainly too large to matter."""
        self._pvalues[self._open] = (1 + hits[self._open]) / (1 + draws)
        self._open &= hits < min(_PRECISE_HITS, max(3 * draws / self._family, _ROUGH_HITS))
        self._use_exact_laws()
        if draws < min(_GROWTH * _FIRST_ROUND, most):
            return
        fresh = np.flatnonzero(self._open & (hits == 0) & np.isnan(bounds))
        if len(fresh):
            bounds[fresh] = tail_bounds(
                self._design.take(fresh), self._disparity, self._marks[fresh]
            )
            beyond = fresh[bounds[fresh] < 0.01 / most]  # No further draw would reach these.
            self._pvalues[beyond], self._open[beyond] = bounds[beyond], False

    def _use_exact_laws(self) -> None:
        examples, kind = self._design.kinds
        kinds = np.flatnonzero(np.bincount(kind[self._open & ~self._tried]))
        if len(kinds) > _MOST_EXACT_KINDS:
            return
        self._tried |= self._open
        for each in kinds:
            one = self._design.take(examples[each : each + 1])
            if _has_few_values(one):
                with contextlib.suppress(exact.TooLarge):
                    law, members = self._enumerator.class_law(one), self._open & (kind == each)
                    self._pvalues[members] = np.minimum(law.tails(self._marks[members]), 1.0)
                    self._open[members] = False


def _has_few_values(one: Design) -> bool:
    size, width = int(one.sizes[0]), len(one.shares)
    if size <= 40 and width <= 100 and np.ptp(one.shares) == 0:
        return True
    return min(size, width - 1) < 10 and math.comb(size + width - 1, width - 1) <= _MOST_OUTCOMES
