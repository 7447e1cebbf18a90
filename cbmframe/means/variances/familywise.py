"""The df of `calibration.py`, for the size of a max-t test of Marcus's (1976) monotone contrasts.

Monotone contrasts overlap so much that no one set of variances is the worst for them all. So
Satterthwaite's df can be trusted further than they can for each comparison alone.
"""

import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cbmframe.arrays import Floats
from cbmframe.means.effects import HalfNormal
from cbmframe.means.estimates import Question
from cbmframe.means.max_t import MaxT, directions, length_law, level_for
from cbmframe.means.variances.calibration import TOLERATED, log_thresholds
from cbmframe.means.variances.welch import CalibratedWelch, DfRange

_POINTS = 8192
_KAPPAS = np.linspace(1, 0, 11)

# More groups or designs than these take too long, and the sums miss the rarest errors.
_MOST_GROUPS, _MOST_DESIGNS, _LEAST_ALPHA = 8, 4, 0.004


@dataclass(frozen=True)
class FamilywiseWelch(CalibratedWelch):
    """For step-down on so many `sides`. Other contrasts than monotone are calibrated one by one."""

    sides: int

    def _kappa(self, question: Question, df: DfRange) -> Floats:
        alone, contrasts = super()._kappa(question, df), question.contrasts
        count = question.sample.compared.count
        alpha = float(question.tail.min()) * len(contrasts) * self.sides / 2
        fits = 2 < count.shape[1] <= _MOST_GROUPS and _LEAST_ALPHA <= alpha < 0.5
        if contrasts.kind != "monotone" or not fits or alone.min() == 1:
            return alone
        designs, position = np.unique(count, axis=0, return_inverse=True)
        if len(designs) > _MOST_DESIGNS or designs.min() < 2:
            return alone
        weights = tuple(map(tuple, contrasts.matrix().tolist()))
        hypotheses = question.hypotheses
        omega0 = 0.0 if hypotheses.has_margin.any() else hypotheses.omega0
        kappa = [_kappa(weights, tuple(n), alpha, self.sides, omega0) for n in designs.tolist()]
        return np.maximum(alone, np.array(kappa)[position.ravel()].repeat(len(contrasts)))


def _spreads(groups: int) -> Iterator[Floats]:
    """SDs: alike, rising, falling, and with one group far noisier or quieter than the rest."""
    yield np.ones(groups)
    for ratio in (3.0, 1 / 3):
        yield ratio ** np.linspace(0, 1, groups)
    for group, ratio in itertools.product(range(groups), (0.3, 3.0, 10.0)):
        yield np.where(np.arange(groups) == group, ratio, 1.0)


@functools.lru_cache(maxsize=256)
def _kappa(
    weights: tuple[tuple[float, ...], ...],
    sizes: tuple[float, ...],
    alpha: float,
    sides: int,
    omega0: float,
) -> float:
    """The largest κ at which the first step's real size is tolerated at every spread.

    `omega0` is the half-normal effect's precision, or 0 where there is a minimum effect.
    """
    place = 0
    for sd in _spreads(len(sizes)):
        step = _FirstStep(np.array(weights), np.array(sizes), sd, alpha, sides, omega0)
        while _KAPPAS[place] > 0 and step.size(_KAPPAS[place]) > TOLERATED * alpha:
            place += 1
    return float(_KAPPAS[place])


@functools.lru_cache(maxsize=4)
def _draws(df: tuple[float, ...]) -> tuple[Floats, Floats]:
    """Evenly spread directions of the means' errors, and each group's s²/σ² to go with them."""
    from scipy.special import chdtri

    groups, column = len(df), np.array(df)[:, None]
    steps = np.sqrt([101, 103, 107, 109, 113, 127, 131, 137])[:groups, None]
    uniform = (np.arange(_POINTS) + 0.5) * steps % 1
    return directions(groups, _POINTS), chdtri(column, uniform) / column


def _null_part(tail: float, tau: Floats, df: Floats) -> float:
    """The part of a claim's level that is its tail under H₀. The rest is kept for wrong signs."""
    model = HalfNormal(tau, df, df)
    tails = model.tails(np.abs(model.null_quantile(np.log([tail]))))
    return float(1 / (1 + np.exp(tails.far_beyond[0] - tails.null_beyond[0])))


class _FirstStep:
    """The chance of any claim where the means are equal and the SDs are `sd`."""

    def __init__(
        self, weights: Floats, sizes: Floats, sd: Floats, alpha: float, sides: int, omega0: float
    ) -> None:
        loadings, df = weights * sd / np.sqrt(sizes), sizes - 1
        loadings /= np.sqrt((loadings * loadings).sum(axis=1, keepdims=True))
        law = MaxT(loadings, np.inf, sides)
        tail = level_for(alpha, [law], len(weights)) / sides
        if omega0:
            tail *= _null_part(tail, np.sqrt(sizes.max(keepdims=True) / omega0), df.sum()[None])
        self._curve = log_thresholds(df.min(), df.sum(), tail)
        direction, ratio = _draws(tuple(df.tolist()))
        square = np.einsum("cg,gn->cn", loadings**2, ratio)
        self._satterthwaite = np.einsum("cg,gn->cn", loadings**4 / df, ratio**2) / square**2
        self._least = 1 / np.where(weights != 0, df, np.inf).min(axis=1, keepdims=True)
        t = np.einsum("cg,gn->cn", loadings, direction) / np.sqrt(square)
        self._log_t = np.log(np.maximum(np.abs(t), 1e-300))
        self._signs = (t > 0, t < 0) if sides == 1 else (t != 0,)
        self._length = length_law(len(sizes), np.inf)

    def size(self, kappa: float) -> float:
        inverse_df = kappa * self._satterthwaite + (1 - kappa) * self._least
        needed = np.interp(inverse_df, *self._curve) - self._log_t
        shortest = [np.where(sign, needed, np.inf).min(axis=0) for sign in self._signs]
        return float(self._length.beyond(np.array(shortest)).mean())
