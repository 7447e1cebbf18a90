"""The ANOVA paper's Stein method: a known-variance model, averaged over the variance.

The variance is uniform on the interval of eq. 22-23. Eq. 24 writes its variable as an SD between
limits that are variances; the integral here is over the variance.
"""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from cbmframe.arrays import Bools, Floats
from cbmframe.means.effects.base import EffectModel, Tails
from cbmframe.means.effects.half_normal import HalfNormal
from cbmframe.means.effects.minimum_effect import MinimumEffect

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)


@dataclass(frozen=True, eq=False)
class SteinHalfNormal(EffectModel):
    """`least` and `greatest` are the interval's ends, over the estimated variance.

    `scale` is the parameter of the known-variance model at the estimated variance.
    """

    scale: Floats
    least: Floats
    greatest: Floats

    block: ClassVar[int] = 512

    def _known(self, scale: Floats, sd: Floats) -> EffectModel:
        """The law of T/sd when the true SD is `sd` times the estimate."""
        infinite = np.full(len(scale), np.inf)
        return HalfNormal(scale, infinite, infinite)

    def _mixture(self) -> tuple[EffectModel, Floats, Floats]:
        """A model at every node; and the nodes' SDs and log weights, shaped (statistic, node)."""
        low, high = np.log(self.least)[:, None], np.log(self.greatest)[:, None]
        variance = np.exp(low + (high - low) * (_NODES + 1) / 2)
        weight = _WEIGHTS * variance
        sd = np.sqrt(variance)
        model = self._known(np.repeat(self.scale, len(_NODES)), sd.ravel())
        return model, sd, np.log(weight / weight.sum(axis=1, keepdims=True))

    def tails(self, size: Floats) -> Tails:
        model, sd, log_weight = self._mixture()
        parts = model.tails((size[:, None] / sd).ravel())
        return Tails(*(_average(part, log_weight) for part in parts))

    def log_ratios(self, t: Floats) -> tuple[Floats, Floats]:
        model, sd, log_weight = self._mixture()
        scaled = (t[:, None] / sd).ravel()
        log_weight = log_weight + model.log_null_density(scaled).reshape(sd.shape) - np.log(sd)
        log_weight -= np.logaddexp.reduce(log_weight, axis=1, keepdims=True)
        lower, higher = model.log_ratios(scaled)
        return _average(lower, log_weight), _average(higher, log_weight)

    def log_null_density(self, t: Floats) -> Floats:
        model, sd, log_weight = self._mixture()
        density = model.log_null_density((t[:, None] / sd).ravel())
        return _average(density, log_weight - np.log(sd))

    def grown(self, factor: Floats) -> Self:
        root = np.sqrt(factor)  # the interval's width, on a log scale, falls about as this
        return type(self)(self.scale * root, self.least ** (1 / root), self.greatest ** (1 / root))

    def too_weak_for_equal(self) -> Bools | None:
        return self._known(self.scale, np.ones_like(self.scale)).too_weak_for_equal()


@dataclass(frozen=True, eq=False)
class SteinMinimumEffect(SteinHalfNormal):
    """The same average, of the minimum-effect model."""

    equal_follows_odds: ClassVar[bool] = False

    def _known(self, scale: Floats, sd: Floats) -> EffectModel:
        return MinimumEffect(scale / sd, np.full(len(scale), np.inf))


def _average(log_values: Floats, log_weight: Floats) -> Floats:
    return np.logaddexp.reduce(log_values.reshape(log_weight.shape) + log_weight, axis=1)
