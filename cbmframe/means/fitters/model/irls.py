"""The logistic and log-linear likelihoods, maximised by Newton's method.

Where the data are separated, some fitted rates tend to 0 or 1 and the maximum is not attained
(Albert and Anderson, 1984). Those patterns are `settled`: in the limit they say nothing more.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from cbmframe.arrays import Bools, Floats
from cbmframe.kernels.threads import slices
from cbmframe.means.fitters.model.fit import estimable_directions
from cbmframe.means.laws.events import EventLaw

# Numerical tolerances: the gain in log likelihood that ends the search, and rounding.
_GAIN, _ROUNDING, _OUTSIDE = 1e-8, 1e-15, 1e-6
_ITERATIONS, _HALVINGS, _LONGEST_STEP = 100, 40, 30.0
_LEVELLING, _STRIDE = (
    0.62,
    3.0,
)  # for speed: under separation a step gains 1 − 1/e, and may be longer
# For speed: of more patterns than this, one in so many is looked at first. A prime suits any order.
MANY_ROWS, THINNED = 100_000, 13
_BLOCK = 4096
_DRIFT = 0.25  # derived: at a maximum steps vanish, but a separated pattern moves 1 or more in each


class Maximum(NamedTuple):
    """`score` and `information` are for all the coefficients. `step` is the search's last."""

    coefficients: Floats
    value: float
    score: Floats
    information: Floats
    step: Floats
    settled: Bools
    converged: bool


@dataclass(frozen=True, eq=False)
class EventLikelihood:
    """`events` in `sizes`, which are trials or exposures, at each row of the design `x`."""

    x: Floats
    events: Floats
    sizes: Floats
    law: EventLaw

    def rates(self, predictor: Floats) -> tuple[Floats, Floats]:
        """The rates and their variance function, which is also their derivative."""
        if self.law == "poisson":
            return (rate := np.exp(predictor)), rate
        odds = np.exp(-np.abs(predictor))
        likelier = 1 / (1 + odds)
        return np.maximum(odds, predictor >= 0) * likelier, odds * likelier**2

    def _value(self, predictor: Floats) -> float:
        if self.law == "poisson":
            return float(self.events @ predictor - self.sizes @ np.exp(predictor))
        cumulant = np.maximum(predictor, 0.0) + np.log1p(np.exp(-np.abs(predictor)))
        return float(self.events @ predictor - self.sizes @ cumulant)

    def _start(self, free: Floats) -> Floats:
        """The fit to a part of many patterns; or else what gives each about the overall rate."""
        if len(self.x) > MANY_ROWS:
            some = slice(None, None, THINNED)
            x = np.asfortranarray(self.x[some])
            found = type(self)(x, self.events[some], self.sizes[some], self.law).maximum(free=free)
            if found.converged and np.abs(self.x @ found.step).max() < _DRIFT:
                return found.coefficients
        events, size = self.events.sum() + 0.5, self.sizes.sum()
        level = np.log(events / (size if self.law == "poisson" else size + 1 - events))
        squares = free.T @ (self.x.T @ self.x) @ free
        return level * free @ solved(squares, free.T @ self.x.sum(axis=0))

    def maximum(
        self, start: Floats | None = None, free: Floats | None = None, shift: Floats | float = 0.0
    ) -> Maximum:
        """Over `start` plus the span of `free`, with `shift` added to the statistics X'y."""
        x, free = self.x, np.eye(self.x.shape[1]) if free is None else free
        at = self._start(free) if start is None else start
        predictor, step, move = x @ at, 0 * at, np.zeros(len(x))
        value, converged, enough = self._value(predictor) + np.sum(shift * at), False, _GAIN
        is_drifting = False
        for _ in range(_ITERATIONS):
            rate, variance = self.rates(predictor)
            score = x.T @ (self.events - self.sizes * rate) + shift
            information = cross_products(x, self.sizes * variance)
            if converged or not np.isfinite(value):
                break
            step = free @ solved(free.T @ information @ free, free.T @ score)
            enough = max(_GAIN, 100 * _ROUNDING * information.trace())
            move, converged = x @ step, bool(score @ step < enough)
            length = _LONGEST_STEP / np.abs(move).max(initial=_LONGEST_STEP)
            length *= _STRIDE if is_drifting and not converged and length == 1 else 1.0
            for _ in range(_HALVINGS):
                tried = self._value(predictor + length * move)
                tried += np.sum(shift * (at + length * step))
                if tried >= value - 100 * _ROUNDING * abs(value):
                    # A parabola would gain half of score·step, and a tail that levels off more.
                    is_drifting = tried - value > _LEVELLING * (score @ step)
                    at, predictor, value = at + length * step, predictor + length * move, tried
                    break
                length /= 2
            else:
                break
        extreme = (self.events == 0) | ((self.events == self.sizes) & (self.law == "binomial"))
        gone = (np.abs(move) > _DRIFT) | (self.sizes * variance * len(x) < enough)
        return Maximum(at, float(value), score, information, step, extreme & gone, converged)

    def without(self, settled: Bools) -> tuple[Self, Floats]:
        """That of the other patterns, and the orthonormal directions that its coefficients take."""
        if not settled.any():
            return self, np.eye(self.x.shape[1])
        x = self.x[~settled]
        x = x * (np.abs(x) > _OUTSIDE**2)
        lost = estimable_directions(x)[1] if len(x) else np.eye(x.shape[1])
        kept = complement(lost.T)
        return type(self)(x @ kept, self.events[~settled], self.sizes[~settled], self.law), kept


def cross_products(x: Floats, weights: Floats) -> Floats:
    """X'WX, in blocks that stay in the cache."""
    blocks = slices(len(x), _BLOCK)
    return sum(((x[at].T * weights[at]) @ x[at] for at in blocks), np.zeros((x.shape[1],) * 2))


def solved(information: Floats, right: Floats) -> Floats:
    """I⁻¹·right, where separation may leave I singular to within rounding."""
    ridge = _ROUNDING * information.trace() + 1e-300
    return np.linalg.solve(information + ridge * np.eye(len(information)), right)


def complement(rows: Floats) -> Floats:
    """An orthonormal basis of the directions along which independent `rows` do not change."""
    return (
        np.linalg.qr(rows.T, "complete")[0][:, len(rows) :] if len(rows) else np.eye(rows.shape[1])
    )


def lies_in(contrast: Floats, directions: Floats) -> bool:
    """Whether orthonormal directions span a contrast."""
    rest = contrast - directions @ (contrast @ directions)
    return bool(rest @ rest <= _OUTSIDE**2 * (contrast @ contrast))
