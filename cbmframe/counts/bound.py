"""Chernoff's (1952) bound on a multinomial class's p-value, for tails beyond simulation."""

import numpy as np

from cbmframe.arrays import Floats
from cbmframe.counts.design import OUTSIDE, CountDesign, batches, log_poisson, quadrature
from cbmframe.counts.disparities import Disparity
from cbmframe.kernels.threads import map_blocks

_STEPS = 40
_POINTS_IN_BLOCK, _MOST_POINTS = 50_000, 1_000_000
_BETWEEN_POINTS = 1.05  # conventional margin: the largest mass may lie between a window's points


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
