"""Likelihood-ratio tests of a logistic or log-linear model's contrasts and terms.

A contrast has the modified signed root r* = r + log(u/r)/r of Barndorff-Nielsen (1986). On a
canonical link, it approximates the law given the other coefficients' sufficient statistics (Pierce
and Peters, 1992), so strata are in effect conditioned on. With 2·tanh(δ/2) in u for the distance δ
from the estimate, its normal tail is the mid-p tail of a count.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np

from cbmframe.arrays import Floats, Labels
from cbmframe.kernels import student
from cbmframe.kernels.student import LARGEST_STATISTIC, apply
from cbmframe.means.estimates import DiscretePivot
from cbmframe.means.fitters.model.irls import (
    EventLikelihood,
    Maximum,
    complement,
    lies_in,
    solved,
)

_NEAR = 0.1  # numerical: within so many standard errors of the estimate, log(u/r)/r is 0/0
# Numerical: how far a refit may move a predictor, and how many standard errors it may always go.
_FARTHEST, _FEW_ERRORS = 15.0, 4.0
# For speed, Wald's statistic serves for so many patterns if its skewness and its bias are surely
# under this. Derived: a deviate near 2 then moves by 0.02 at most.
_MANY_PATTERNS, _SLIGHT = 2_000, 0.02


@dataclass(frozen=True, eq=False)
class Profile:
    """The likelihood of one `contrast`, whose `peak` is finite.

    An infinite estimate is the most extreme result that there can be, on its `side`. Its mid-p
    tail is half its own chance, which is the tail half an event further in (Skovgaard, 1987). The
    statistics then have that `shift`.
    """

    likelihood: EventLikelihood
    contrast: Floats
    peak: Maximum
    side: float = 0.0
    shift: Floats | float = 0.0
    _known: dict[float, float] = field(default_factory=dict, repr=False)

    @cached_property
    def _spread(self) -> Floats:
        return solved(self.peak.information, self.contrast)

    @cached_property
    def estimate(self) -> float:
        return float(self.contrast @ self.peak.coefficients)

    @cached_property
    def se(self) -> float:
        return math.sqrt(self.contrast @ self._spread)

    @cached_property
    def _shape(self) -> tuple[float, float]:
        """How far from the estimate the model is refitted, and the step of its statistic.

        The first is 0 where Wald's test is as good. The step is what one event adds by changing
        groups: the gap of the two-point law whose variance and skewness are the patterns' own.
        """
        own = self.likelihood
        moves = own.x @ self._spread / self.se  # in each standard error
        weights = own.sizes * own.rates(own.x @ self.peak.coefficients)[1]
        cubes = weights * moves * moves * moves
        step = math.sqrt(cubes.sum() ** 2 + 4 / weights.sum()) / self.se
        is_slight = max(np.abs(cubes).sum(), own.x.shape[1] / weights.sum()) < _SLIGHT
        if is_slight and len(moves) > _MANY_PATTERNS:
            return 0.0, step
        return self.se * max(_FARTHEST / np.abs(moves).max(), _FEW_ERRORS), step

    def root(self, effect: float) -> float:
        """r*, which is positive where the estimate lies above the effect."""
        gap = self.estimate - effect
        if not self._shape[0] or not math.isfinite(gap):
            return gap / self.se
        if effect not in self._known:
            inner = math.copysign(max(abs(gap), _NEAR * self.se), gap)
            with np.errstate(all="ignore"):
                self._known[effect] = self._refitted(inner) + (gap - inner) / self.se
        return self._known[effect]

    def _refitted(self, gap: float) -> float:
        reach, step = self._shape
        near, along = np.clip(gap, -reach, reach), self._spread / self.se**2
        free = complement(self.contrast[None])
        start = self.peak.coefficients - near * along
        found = self.likelihood.maximum(start, free, self.shift)
        # The profile is concave, so beyond the refit its tangent understates the evidence.
        fall = self.peak.value - found.value
        rest = (gap - near) * (found.score @ along)
        if not (found.converged and fall > 0):
            return 0.0
        logs = [np.linalg.slogdet(free.T @ x.information @ free)[1] for x in (self.peak, found)]
        size = abs(near) if self.side else 2 * math.tanh(step * abs(near) / 2) / step
        log_u = math.log(size / self.se) + (logs[0] - logs[1]) / 2
        root = math.sqrt(2 * fall)
        correction = (log_u - math.log(root)) / root if math.isfinite(log_u) else 0.0
        return math.copysign(1.0, gap) * (math.sqrt(2 * (fall + max(rest, 0.0))) + correction)


@dataclass(frozen=True, eq=False)
class EventFit:
    """A likelihood with its `limit`; and the same for the `live` patterns, which are not settled.

    The live coefficients take the directions `kept`.
    """

    likelihood: EventLikelihood
    limit: Maximum
    live: EventLikelihood
    peak: Maximum
    kept: Floats

    @classmethod
    def of(cls, likelihood: EventLikelihood) -> Self:
        limit = likelihood.maximum()
        live, kept = likelihood.without(limit.settled)
        peak = live.maximum(limit.coefficients @ kept) if limit.settled.any() else limit
        return cls(likelihood, limit, live, peak, kept)

    def profile(self, contrast: Floats) -> Profile | None:
        """None where the likelihood is the same at every value of the contrast."""
        if lies_in(contrast, self.kept):
            return Profile(self.live, contrast @ self.kept, self.peak)
        null = self.likelihood.maximum(free=complement(contrast[None]))
        own, kept = self.likelihood.without(null.settled)
        if not lies_in(contrast, kept):
            return None
        contrast, start = contrast @ kept, null.coefficients @ kept
        # In the last step the slowest settled pattern moves by 1, so this gives them half an event.
        drift = contrast @ own.maximum(start).step
        for part in (0.5, 0.25, 0.125):
            shift = -part / drift * contrast
            if (peak := own.maximum(start, shift=shift)).converged and _is_finite(own, peak):
                return Profile(own, contrast, peak, math.copysign(1.0, drift), shift)
        return None

    def term_test(self, hypothesis: Floats) -> tuple[float, float, int]:
        """For independent rows: the likelihood ratio, Rao's score, and the df that events inform.

        The score has the conditional variance of Mantel and Haenszel's (1959) test, on average.
        """
        free = complement(hypothesis)
        null = self.likelihood.maximum(free=free)
        own, kept = self.likelihood.without(null.settled)
        others = np.linalg.matrix_rank(kept.T @ free, 1e-6) if kept.size else 0
        if not (null.converged and (rank := kept.shape[1] - others)):
            return math.nan, math.nan, 0
        score = null.score @ kept
        rao = score @ solved(kept.T @ null.information @ kept, score)
        rao *= 1 - others / own.sizes.sum() * (own.law == "binomial")
        return 2 * max(self.limit.value - null.value, 0.0), float(rao), int(rank)


def _is_finite(likelihood: EventLikelihood, found: Maximum) -> bool:
    return bool(np.abs(likelihood.x @ found.step).max() < _NEAR)


@dataclass(frozen=True, eq=False)
class ProfilePivot(DiscretePivot):
    """Each of the `profiles`, for an effect that is its contrast times `unit`.

    Where rows vary `dispersion` times too much, as estimated on `df`, the root is a scaled t.
    """

    profiles: Labels
    unit: Floats
    dispersion: Floats
    df: Floats

    def tails(self, effect: Floats) -> tuple[Floats, Floats]:
        profiles: Any = self.profiles
        root = np.array(list(map(Profile.root, profiles, (effect / self.unit).tolist())))
        t = (root / np.sqrt(self.dispersion)).clip(-LARGEST_STATISTIC, LARGEST_STATISTIC)
        above, below = apply(student.both_tails, 2, t, self.df)
        side = np.array([each.side for each in profiles])
        half = np.where(side > 0, above, below) - math.log(2)
        ends = half, np.log1p(-np.exp(half))
        return (
            np.select([side > 0, side < 0], ends, above),
            np.select([side < 0, side > 0], ends, below),
        )
