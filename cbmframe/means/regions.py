"""The constrained Bayesian method's acceptance regions: half-lines and intervals of t.

A region's *error* is the left side of its restriction, Σ p(H)·P(region | H) over its rivals H
(ANOVA paper, eq. 9; pairs paper, eq. 2.7). Its *odds* are the posterior odds of the hypothesis
that it accepts against its rivals (eq. 11; eq. 3.1). Both are kept as logarithms.
"""

import functools
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from cbmframe.arrays import Floats
from cbmframe.kernels.student import LARGEST_STATISTIC
from cbmframe.means.effects import EffectModel, Evidence, SomeMargins
from cbmframe.means.numerics import crossing, log_add, peak
from cbmframe.means.policy import EQUAL, HIGHER, LOWER, REGIONS, accepts, rivals

Span = tuple[Floats, Floats]

_FARTHEST_PEAK = 1e4  # a numerical limit: further out, odds are too flat to have a clear peak


@dataclass(frozen=True)
class Region(ABC):
    """What the two shapes share. A span is (low, high), and is empty where low ≥ high."""

    name: str
    accepts: int
    rivals: tuple[int, ...]
    priors: tuple[float, float, float]

    def laws(self, model: EffectModel) -> EffectModel:
        """The form of the model that this region is solved under."""
        return model.for_equal() if self.accepts == EQUAL else model

    def odds(self, model: EffectModel, t: Floats) -> Floats:
        lower, higher = model.log_ratios(t)
        density, prior = (lower, np.zeros(len(t)), higher), self.priors[self.accepts]
        against = [math.log(self.priors[rival] / prior) + density[rival] for rival in self.rivals]
        return density[self.accepts] - functools.reduce(log_add, against)

    @abstractmethod
    def ends(self, span: Span) -> tuple[Floats, ...]:
        """The ends of a span that are thresholds."""

    @abstractmethod
    def error(self, model: EffectModel, t: Floats, evidence: Evidence | None = None) -> Floats:
        """The error of the smallest such region that reaches t, by the model or `evidence`."""

    @abstractmethod
    def span_for_error(self, model: EffectModel, error: Floats) -> Span:
        """The region that meets its restriction exactly."""

    @abstractmethod
    def span_for_odds(self, model: EffectModel, odds: Floats) -> Span:
        """The region that a given multiplier defines, from its first crossing."""


@dataclass(frozen=True)
class HalfLine(Region):
    """Everything beyond one threshold, on the side away from the rivals."""

    @property
    def direction(self) -> float:
        return 1.0 if self.accepts > self.rivals[0] else -1.0

    def ends(self, span: Span) -> tuple[Floats, ...]:
        return (span[0] if self.direction > 0 else span[1],)

    def _span(self, outward: Floats) -> Span:
        end = np.full(len(outward), np.inf)
        return (outward, end) if self.direction > 0 else (-end, -outward)

    def error(self, model: EffectModel, t: Floats, evidence: Evidence | None = None) -> Floats:
        evidence = evidence or model.evidence(t)
        terms = [
            math.log(self.priors[rival])
            + (evidence.under_null if rival == EQUAL else evidence.under_far)(self.direction)
            for rival in self.rivals
        ]
        return functools.reduce(log_add, terms)

    def span_for_error(self, model: EffectModel, error: Floats) -> Span:
        if EQUAL in self.rivals:
            outward = model.null_quantile(error - math.log(self.priors[EQUAL]))
        else:
            far = model.facing(self.direction)
            outward = far.far_quantile(error - math.log(self.priors[self.rivals[0]]))
        if len(self.rivals) == 2:
            start = np.maximum(outward, 0.0)
            outward = crossing(lambda t: error - self.error(model, self.direction * t), start)
        return self._span(outward)

    def span_for_odds(self, model: EffectModel, odds: Floats) -> Span:
        def outward_odds(t: Floats) -> Floats:
            return self.odds(model, self.direction * t)

        low, high = model.rising_range(EQUAL in (self.accepts, *self.rivals))
        if self.accepts == EQUAL:
            low, high = -high, -low
        elif len(self.rivals) == 2 and np.isfinite(high).any():
            # The joint odds peak between the peaks of the two pairwise odds.
            peaks = np.sort([high, model.rising_range(False)[1]], axis=0)
            first, last = np.minimum(peaks, _FARTHEST_PEAK)
            high = np.where(first < peaks[0], high, peak(outward_odds, first, first, last))
        start = np.zeros(len(odds))
        return self._span(crossing(lambda t: outward_odds(t) - odds, start, low, high))


@dataclass(frozen=True)
class Interval(Region):
    """The equivalence region, where one region accepts "equal" against both directions."""

    def ends(self, span: Span) -> tuple[Floats, ...]:
        return span

    def _symmetric(self, model: EffectModel) -> bool:
        return self.priors[LOWER] == self.priors[HIGHER] or not model.equal_follows_odds

    def _centre(self, model: EffectModel, size: int) -> Floats:
        """Where the odds for "equal" peak."""
        if self.priors[LOWER] == self.priors[HIGHER]:
            return np.zeros(size)
        reach = np.minimum(model.rising_range(True)[1], _FARTHEST_PEAK)
        return peak(lambda t: self.odds(model, t), np.zeros(size), -reach, reach)

    def _twin(self, model: EffectModel, t: Floats, centre: Floats) -> Floats:
        """The point across the centre with the same odds as t; infinite where there is none."""
        side, odds = np.where(t > centre, -1.0, 1.0), self.odds(model, t)
        mirror, nearest = side * (2 * centre - t), side * centre
        return side * crossing(
            lambda s: np.where(s > nearest, odds - self.odds(model, side * s), -1.0),
            mirror,
            low=nearest,
        )

    def _error_between(self, model: EffectModel, one: Floats, other: Floats) -> Floats:
        ends = np.clip([one, other], -LARGEST_STATISTIC, LARGEST_STATISTIC)
        mass = []
        for t in ends:
            tails = model.tails(np.abs(t))
            under_lower, under_higher = np.exp(tails.far_above(t)), np.exp(tails.far_above(-t))
            mass.append(self.priors[HIGHER] * under_higher - self.priors[LOWER] * under_lower)
        with np.errstate(divide="ignore"):
            return np.log(np.abs(mass[1] - mass[0]))

    def error(self, model: EffectModel, t: Floats, evidence: Evidence | None = None) -> Floats:
        if self._symmetric(model):
            evidence = evidence or model.evidence(t)
            return math.log(self.priors[LOWER] + self.priors[HIGHER]) + evidence.within()
        return self._error_between(model, t, self._twin(model, t, self._centre(model, len(t))))

    def span_for_error(self, model: EffectModel, error: Floats) -> Span:
        if isinstance(model, SomeMargins):
            spans = [self.span_for_error(each, error) for each in (model.first, model.second)]
            low, high = np.where(model.has_margin, *spans)
            return low, high
        if not model.symmetric:
            return self._lopsided_span(model, error)
        if self._symmetric(model):
            half = crossing(lambda t: self.error(model, t) - error, np.ones(len(error)), low=0.0)
            return -half, half
        # The odds fall without limit on the side of the likelier alternative, so solve there.
        centre = self._centre(model, len(error))
        side = 1.0 if self.priors[HIGHER] > self.priors[LOWER] else -1.0

        def excess(s: Floats) -> Floats:
            return self._error_between(model, side * s, self._twin(model, side * s, centre)) - error

        start = np.maximum(side * centre + 0.1, -3.0)
        one = side * crossing(excess, start, low=side * centre)
        other = self._twin(model, np.clip(one, -LARGEST_STATISTIC, LARGEST_STATISTIC), centre)
        return np.minimum(one, other), np.maximum(one, other)

    def _lopsided_span(self, model: EffectModel, error: Floats) -> Span:
        """Where both one-sided tests pass. A narrow side's end may lie across the null."""
        log_p = error - math.log(self.priors[LOWER] + self.priors[HIGHER])
        return model.facing(1).far_quantile(log_p), -model.facing(-1).far_quantile(log_p)

    def span_for_odds(self, model: EffectModel, odds: Floats) -> Span:
        centre, reach = self._centre(model, len(odds)), model.rising_range(True)[1]
        high = crossing(lambda t: odds - self.odds(model, t), centre, centre, reach)
        low = -crossing(lambda t: odds - self.odds(model, -t), -centre, -centre, reach)
        return low, high


@functools.lru_cache(maxsize=32)
def regions_of(rule: str, priors: tuple[float, float, float]) -> tuple[Region, ...]:
    """The six regions of the pairwise rule, or the three of the others."""
    if rule == "worst-case":
        # Least favourable priors: all on the null for a claim, and on the margins for "equal".
        weights = (0.5, 1.0, 0.5)
        return (
            HalfLine("lower", LOWER, (EQUAL,), weights),
            Interval("equal", EQUAL, (LOWER, HIGHER), weights),
            HalfLine("higher", HIGHER, (EQUAL,), weights),
        )
    return tuple(
        (Interval if name == "equal" else HalfLine)(name, accepts(name), rivals(name), priors)
        for name in REGIONS[rule]
    )
