"""Each class's own p-value, adjusted for the number of classes by Holm's method.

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
from cbmframe.counts.design import OUTSIDE, CountDesign, batches, log_poisson, quadrature
from cbmframe.counts.disparities import Disparity
from cbmframe.counts.laws import SMALLEST, SimulatedLaw, gamma_tail, tie_mark
from cbmframe.counts.simulation import Seed, cost, simulate
from cbmframe.kernels.threads import map_blocks

_FIRST_ROUND, _GROWTH = 64, 8
_PRECISE_HITS, _ROUGH_HITS = 200, 8
_ROUND_BUDGET, _EXACT_BUDGET = 4e8, 400_000
_MOST_EXACT_KINDS, _MOST_OUTCOMES = 40, 20_000
_STEPS = 40
_POINTS_IN_BLOCK, _MOST_POINTS = 50_000, 1_000_000
_BETWEEN_POINTS = 1.05  # the largest mass may lie between the points of a thinned window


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
        self, design: CountDesign, disparity: Disparity, statistics: Floats, alpha: float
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
        skew = cumulants.skewness
        classes = np.flatnonzero(self._open & (np.abs(skew) <= laws.MOST_SKEW))
        own = cumulants.take(classes)
        scores = (self._marks[classes] - own.mean) / np.sqrt(own.variance)
        tails = gamma_tail(scores, skew[classes]) + own.infinite
        error = laws.fit_error(own, max(min(self._alpha, 0.05) / self._family, SMALLEST))
        fits = error <= laws.TOLERANCE
        self._pvalues[classes[fits]] = np.minimum(tails[fits] * (1 + error[fits]), 1.0)
        self._open[classes[fits | (tails > max(0.05, 5 / self._family))]] = False

    def use_simulation(self, draws: int, seed: Seed, earlier: SimulatedLaw | None) -> None:
        """Settle the rest, with at least `draws` draws where they matter and can be afforded."""
        most = max(draws, math.ceil(min(10 * self._family / self._alpha, 1e9)))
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
            part = self._design.take(classes)
            more = min(max(_GROWTH * done, _FIRST_ROUND), most) - done
            if done >= _GROWTH * _FIRST_ROUND and cost(part, more) > _ROUND_BUDGET:
                break
            marks = self._marks[classes]
            drawn = simulate(part, [self._disparity], more, (*seed, done), marks=marks, keep=False)
            hits[classes] += drawn.hits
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
            part = self._design.take(fresh)
            bounds[fresh] = tail_bounds(part, self._disparity, self._marks[fresh])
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


def _has_few_values(one: CountDesign) -> bool:
    size, width = int(one.sizes[0]), len(one.shares)
    if size <= 40 and width <= 100 and np.ptp(one.shares) == 0:
        return True
    return min(size, width - 1) < 10 and math.comb(size + width - 1, width - 1) <= _MOST_OUTCOMES


def tail_bounds(design: CountDesign, disparity: Disparity, marks: Floats) -> Floats:
    """Chernoff bounds on each class's chance of reaching its mark; 1 if it is too wide to work on.

    Take the cells as independent Poisson counts Y with terms g, capped at the mark G > 0. For any
    s >= 0 and any b, the multinomial chance of reaching G is at most

        exp(-s G) Π E exp(s g + b (Y - E Y)) P*(Σ Y = n) / P(Σ Y = n),

    where P* is the tilted law, under which the total's chance is at most any cell's largest mass.
    """
    points = design.total(quadrature(design, disparity).lengths)
    logs, narrow = np.zeros(len(design)), np.flatnonzero(points <= _MOST_POINTS)

    def run(block: slice) -> None:
        classes = narrow[block]
        with np.errstate(all="ignore"):
            logs[classes] = _minimise(_TiltedBound(design.take(classes), disparity, marks[classes]))

    if len(narrow):
        map_blocks(run, batches(points[narrow], _POINTS_IN_BLOCK), "Bounding")
    return np.minimum(np.exp(logs) * _BETWEEN_POINTS + OUTSIDE * design.widths, 1.0)


class _TiltedBound:
    """The bound's logarithm as a function of (s G, b √n)."""

    def __init__(self, design: CountDesign, disparity: Disparity, marks: Floats) -> None:
        self.design, self.marks = design, marks
        self.grid = grid = quadrature(design, disparity)
        self.firsts = grid.bounds()[:-1]
        counts, means = grid.counts(), grid.spread(design.expected)
        self.logs = log_poisson(counts, means)
        self.terms = np.minimum(disparity.terms(counts, means) / self._to_points(marks), 1.0)
        sizes = design.sizes.astype(float)
        self.excess = (counts - means) / self._to_points(np.sqrt(sizes))
        self.log_total = log_poisson(sizes, sizes)

    def _to_points(self, by_class: Floats) -> Floats:
        return self.grid.spread(self.design.spread(by_class))

    def __call__(self, tilt: Floats) -> tuple[Floats, Floats, Floats]:
        """The convex part of the log bound, the whole of it, and Newton's step."""
        design, strides = self.design, self.grid.strides
        logs = self.logs + self._to_points(tilt[0]) * self.terms
        logs += self._to_points(tilt[1]) * self.excess
        peaks = np.maximum.reduceat(logs, self.firsts)
        weights = np.exp(logs - self.grid.spread(peaks))
        masses = np.add.reduceat(weights, self.firsts)
        by_term, by_excess = weights * self.terms, weights * self.excess
        products = [by_term, by_excess, by_term * self.terms, by_term * self.excess]
        products.append(by_excess * self.excess)
        t, e, tt, te, ee = (np.add.reduceat(each, self.firsts) / masses for each in products)
        spreads = np.log(masses * strides)
        convex = design.total(peaks + spreads) - tilt[0]
        whole = convex - np.maximum.reduceat(spreads, design.starts[:-1]) - self.log_total
        slope_t, slope_e = design.total(t) - 1, design.total(e)
        tt, te, ee = design.total(tt - t * t), design.total(te - t * e), design.total(ee - e * e)
        step = np.array([te * slope_e - ee * slope_t, te * slope_t - tt * slope_e])
        step /= tt * ee * (1 + 1e-9) - te * te
        return convex, whole, np.nan_to_num(step, posinf=0, neginf=0)


def _minimise(bound: _TiltedBound) -> Floats:
    """Damped Newton steps. Every tilt gives a true bound, so stopping early costs only power."""
    tilt = np.array([np.minimum(bound.marks / 4, 4.0), np.zeros(len(bound.marks))])
    convex, best, step = bound(tilt)
    damping = np.ones(len(best))
    for _ in range(_STEPS):
        # s at most triples or halves, which also keeps it above 0.
        room = np.where(step[0] > 0, 2.0, 0.5) * tilt[0] / np.abs(step[0])
        move = step * damping * np.fmin(room, 1.0)
        if ((np.abs(move).max(axis=0) < 0.05) | (best < np.log(OUTSIDE))).all():
            break
        new_convex, whole, new_step = bound(tilt + move)
        better = new_convex < convex
        best = np.fmin(best, whole)
        tilt, step = np.where(better, tilt + move, tilt), np.where(better, new_step, step)
        convex = np.where(better, new_convex, convex)
        damping = np.where(better, np.minimum(2 * damping, 1.0), damping / 3)
    return np.fmin(best, 0.0)
