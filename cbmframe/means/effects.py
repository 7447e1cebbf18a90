"""The sampling distribution of the t statistic under H₋, H₀ and H₊.

Under H₀ it is Student's. The papers' half-normal prior on the effect makes it a skew-t (Azzalini
and Capitanio, 2003). A minimum effect, or equivalence margin, makes it a shifted Student's t.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from typing import ClassVar, NamedTuple, Protocol, Self

import numpy as np

from cbmframe.arrays import Bools, Floats, Rowwise
from cbmframe.kernels import half_normal, student
from cbmframe.kernels.student import apply
from cbmframe.means.numerics import crossing, log_complement


class Tails(NamedTuple):
    """Log probabilities at a = |t|. H₋ mirrors H₊, so these four give every other.

    They are also the `Evidence` of a t that lies in the direction asked about.
    """

    null_beyond: Floats  # P(T > a | H₀)
    far_beyond: Floats  # P(T > a | H₋)
    far_short: Floats  # P(T < a | H₊)
    inside: Floats  # P(|T| < a | H±), or a bound on it

    def under_null(self, direction: float) -> Floats:
        return self.null_beyond

    def under_far(self, direction: float) -> Floats:
        return self.far_beyond

    def within(self) -> Floats:
        return self.inside

    def null_above(self, t: Floats) -> Floats:
        """log P(T > t | H₀)."""
        return np.where(t >= 0, self.null_beyond, log_complement(self.null_beyond))

    def far_above(self, t: Floats) -> Floats:
        """log P(T > t | H₋)."""
        return np.where(t >= 0, self.far_beyond, self.far_short)


class Evidence(Protocol):
    """One-sided log p-values, under each hypothesis. `direction` is 1 for high, or −1."""

    def under_null(self, direction: float) -> Floats: ...

    def under_far(self, direction: float) -> Floats:
        """Under the alternative that lies the other way."""

    def within(self) -> Floats:
        """Of a result as near the null, under either alternative; or a bound on that."""


class StatisticEvidence(NamedTuple):
    """The evidence of a statistic, from its model's tails at |t|."""

    tails: Tails
    t: Floats

    def under_null(self, direction: float) -> Floats:
        return self.tails.null_above(direction * self.t)

    def under_far(self, direction: float) -> Floats:
        return self.tails.far_above(direction * self.t)

    def within(self) -> Floats:
        return self.tails.inside


class MarginEvidence(NamedTuple):
    """Both tails at the null, and at each margin the one that points back towards it."""

    above: Floats
    below: Floats
    above_low: Floats
    below_high: Floats

    def under_null(self, direction: float) -> Floats:
        return self.above if direction > 0 else self.below

    def under_far(self, direction: float) -> Floats:
        return self.above_low if direction > 0 else self.below_high

    def within(self) -> Floats:
        return np.maximum(self.above_low, self.below_high)  # as in two one-sided tests


class _MixedEvidence(NamedTuple):
    chosen: Bools
    first: Evidence
    second: Evidence

    def under_null(self, direction: float) -> Floats:
        return np.where(self.chosen, *(each.under_null(direction) for each in self[1:]))

    def under_far(self, direction: float) -> Floats:
        return np.where(self.chosen, *(each.under_far(direction) for each in self[1:]))

    def within(self) -> Floats:
        return np.where(self.chosen, self.first.within(), self.second.within())


@dataclass(frozen=True, eq=False)
class EffectModel(Rowwise, ABC):
    """The laws of many statistics. Every field has one element for each."""

    #: Whether the joint rule's "equal" lies between points of equal odds, rather than at ±t.
    equal_follows_odds: ClassVar[bool] = True
    #: Whether H₋ is the mirror image of H₊.
    symmetric: ClassVar[bool] = True
    #: How many statistics to work on at a time.
    block: ClassVar[int] = 32_768

    @abstractmethod
    def tails(self, size: Floats) -> Tails:
        """The tail probabilities at each |t|."""

    @abstractmethod
    def log_ratios(self, t: Floats) -> tuple[Floats, Floats]:
        """The log Bayes factors f₋(t)/f₀(t) and f₊(t)/f₀(t)."""

    @abstractmethod
    def log_null_density(self, t: Floats) -> Floats:
        """log f₀(t)."""

    @abstractmethod
    def grown(self, factor: Floats) -> Self:
        """The model of a sample that is `factor` times as large."""

    def evidence(self, t: Floats) -> Evidence:
        """The tail probabilities at each t."""
        return StatisticEvidence(self.tails(np.abs(t)), t)

    def facing(self, direction: float) -> "EffectModel":
        """A symmetric model whose far alternative is the one opposite to `direction`."""
        return self

    def misjudged(self, factor: Floats) -> "tuple[Self, EffectModel]":
        """The model in use when se is `factor` times its true value, and the law of T·factor.

        A model that already averages over the variance is its own law.
        """
        return self, self

    def for_equal(self) -> Self:
        """The laws to use when bounding a false "equal"."""
        return self

    def too_weak_for_equal(self) -> Bools | None:
        """Where no data could favour H₀ enough for the joint rule to offer it."""
        return None

    def rising_range(self, rival_is_null: bool) -> tuple[Floats | float, Floats | float]:
        """The stretch of t on which f₊/f₀, or else f₊/f₋, rises."""
        return -np.inf, np.inf

    def null_quantile(self, log_p: Floats) -> Floats:
        """The t with P(T > t | H₀) = p."""
        return crossing(lambda t: log_p - self.tails(np.abs(t)).null_above(t), np.ones_like(log_p))

    def far_quantile(self, log_p: Floats) -> Floats:
        """The t with P(T > t | H₋) = p."""
        return crossing(lambda t: log_p - self.tails(np.abs(t)).far_above(t), np.ones_like(log_p))

    def divergence(self, size: int) -> Floats:
        """The Kullback-Leibler divergence of H₀ from H₊, by the trapezoid rule in asinh t."""
        step = 0.125
        s = np.arange(step / 2, 14.0, step)
        model = self.take(np.repeat(np.arange(size), len(s)))
        t = np.tile(np.sinh(s), size)
        lower, higher = model.log_ratios(t)
        terms = np.exp(model.log_null_density(t)) * (lower + higher)
        return -(terms.reshape(size, -1) * (step * np.cosh(s))).sum(axis=1)


class _StudentNull(EffectModel):
    """A model whose statistic follows Student's law under H₀."""

    df: Floats

    def log_null_density(self, t: Floats) -> Floats:
        return apply(student.log_densities, 1, t, self.df)[0]

    def null_quantile(self, log_p: Floats) -> Floats:
        return student_quantile(log_p, self.df)


# Conventional: the Bayes factor for H₀, at most √(1 + τ²), must be able to reach 3, which is Kass
# and Raftery's (1995) "positive" evidence. Groups of 8 sit exactly on 9.
LEAST_SPREAD_FOR_EQUAL = 9 - 1e-9


@dataclass(frozen=True, eq=False)
class HalfNormal(_StudentNull):
    """The papers' model: under H±, |θ| is half-normal with variance ϑ²/ω₀.

    `tau` is √(n/ω₀), the prior's scale in standard errors. "Equal" uses `equal_df`.
    """

    tau: Floats
    df: Floats
    equal_df: Floats

    def tails(self, size: Floats) -> Tails:
        return Tails(*apply(half_normal.tails, 4, size, self.tau, self.df))

    def log_ratios(self, t: Floats) -> tuple[Floats, Floats]:
        lower, higher = apply(half_normal.density_ratios, 2, t, self.tau, self.df)
        return lower, higher

    def grown(self, factor: Floats) -> Self:
        return type(self)(self.tau * np.sqrt(factor), self.df * factor, self.equal_df * factor)

    def misjudged(self, factor: Floats) -> tuple[Self, Self]:
        known = np.full(len(factor), np.inf)
        return self, type(self)(self.tau, known, known)

    def for_equal(self) -> Self:
        if self.equal_df is self.df or (self.equal_df == self.df).all():
            return self
        return type(self)(self.tau, self.equal_df, self.equal_df)

    def too_weak_for_equal(self) -> Bools:
        return 1 + self.tau * self.tau < LEAST_SPREAD_FOR_EQUAL

    def far_quantile(self, log_p: Floats) -> Floats:
        return _quantile(log_p, self.tau, self.df)


def student_quantile(log_p: Floats, df: Floats) -> Floats:
    """The t with S(t) = p."""
    return _quantile(log_p, np.zeros(len(df)), df)


@lru_cache(maxsize=256)
def normal_quantile(tail: float) -> float:
    """The deviate with this upper tail."""
    return float(student_quantile(np.log([tail]), np.array([np.inf]))[0])


def _quantile(log_p: Floats, tau: Floats, df: Floats) -> Floats:
    solved = apply(half_normal.far_quantiles, 1, np.minimum(log_p, -1e-12), tau, df)[0]
    return np.where(log_p < 0, solved, -np.inf)


@dataclass(frozen=True, eq=False)
class MinimumEffect(_StudentNull):
    """H± sit at θ = ±δ. That is the least favourable case, so the bounds hold for every |θ| ≥ δ.

    `margin` is δ/se. Under H±, T ∓ margin follows Student's law.
    """

    margin: Floats
    df: Floats

    equal_follows_odds: ClassVar[bool] = False

    def tails(self, size: Floats) -> Tails:
        null, far, short = apply(student.shifted_tails, 3, size, self.margin, self.df)
        return Tails(null, far, short, inside=short)  # as in Schuirmann's two one-sided tests

    def log_ratios(self, t: Floats) -> tuple[Floats, Floats]:
        return self._log_ratio(-t), self._log_ratio(t)

    def _log_ratio(self, t: Floats) -> Floats:
        known = np.isinf(self.df)
        df = np.where(known, 1.0, self.df)
        gain = self.margin * (2 * t - self.margin)  # t² − (t − d)²
        smaller = np.minimum(np.abs(t), np.abs(t - self.margin))
        heavy = np.sign(gain) * (df + 1) * np.log1p(np.abs(gain) / (df + smaller * smaller))
        return np.where(known, gain, heavy) / 2

    def grown(self, factor: Floats) -> Self:
        return type(self)(self.margin * np.sqrt(factor), self.df * factor)

    def misjudged(self, factor: Floats) -> tuple[Self, Self]:
        known = np.full(len(factor), np.inf)
        return type(self)(self.margin / factor, self.df), type(self)(self.margin, known)

    def rising_range(self, rival_is_null: bool) -> tuple[Floats, Floats]:
        # With finite df, Student's density ratios turn back towards 1 far out.
        half_gap = self.margin / 2 if rival_is_null else self.margin
        middle = self.margin - half_gap
        reach = np.sqrt(half_gap * half_gap + self.df)
        return middle - reach, middle + reach

    def far_quantile(self, log_p: Floats) -> Floats:
        return student_quantile(log_p, self.df) - self.margin


@dataclass(frozen=True, eq=False)
class AnyEffect(MinimumEffect):
    """A `margin` of 0: the least favourable case where a real difference may be of any size."""

    def log_ratios(self, t: Floats) -> tuple[Floats, Floats]:
        return np.full(len(t), np.nan), np.full(len(t), np.nan)

    def too_weak_for_equal(self) -> Bools:
        return np.ones(len(self.df), np.bool_)


@dataclass(frozen=True, eq=False)
class _TwoModels(EffectModel):
    """Two models of the same statistics, each of which answers a part of every question."""

    first: EffectModel
    second: EffectModel

    equal_follows_odds: ClassVar[bool] = False
    symmetric: ClassVar[bool] = False

    def tails(self, size: Floats) -> Tails:
        return self.first.tails(size)

    def log_null_density(self, t: Floats) -> Floats:
        return self.first.log_null_density(t)

    def null_quantile(self, log_p: Floats) -> Floats:
        return self.first.null_quantile(log_p)

    def grown(self, factor: Floats) -> Self:
        return replace(self, first=self.first.grown(factor), second=self.second.grown(factor))

    def misjudged(self, factor: Floats) -> tuple[Self, Self]:
        used, true = zip(self.first.misjudged(factor), self.second.misjudged(factor), strict=True)
        return tuple(replace(self, first=a, second=b) for a, b in (used, true))  # type: ignore[return-value]


@dataclass(frozen=True, eq=False)
class LopsidedMargins(_TwoModels):
    """H₋ sits at the margin of the `first` minimum effect, and H₊ at that of the `second`."""

    def facing(self, direction: float) -> EffectModel:
        return self.first if direction > 0 else self.second

    def evidence(self, t: Floats) -> Evidence:
        low, high = self.first.evidence(t), self.second.evidence(t)
        return MarginEvidence(
            low.under_null(1), low.under_null(-1), low.under_far(1), high.under_far(-1)
        )

    def log_ratios(self, t: Floats) -> tuple[Floats, Floats]:
        return self.first.log_ratios(t)[0], self.second.log_ratios(t)[1]


@dataclass(frozen=True, eq=False)
class SomeMargins(_TwoModels):
    """The `first` model where an outcome `has_margin`, and elsewhere the `second`."""

    has_margin: Bools

    def facing(self, direction: float) -> EffectModel:
        return replace(self, first=self.first.facing(direction))

    def evidence(self, t: Floats) -> Evidence:
        return _MixedEvidence(self.has_margin, self.first.evidence(t), self.second.evidence(t))

    def log_ratios(self, t: Floats) -> tuple[Floats, Floats]:
        ratios = np.where(self.has_margin, self.first.log_ratios(t), self.second.log_ratios(t))
        return ratios[0], ratios[1]

    def far_quantile(self, log_p: Floats) -> Floats:
        return np.where(
            self.has_margin, self.first.far_quantile(log_p), self.second.far_quantile(log_p)
        )

    def for_equal(self) -> Self:
        return replace(self, second=self.second.for_equal())

    def too_weak_for_equal(self) -> Bools | None:
        weak = self.second.too_weak_for_equal()
        return None if weak is None else weak & ~self.has_margin


@cache
def _gauss_legendre() -> tuple[Floats, Floats]:
    return np.polynomial.legendre.leggauss(48)


@dataclass(frozen=True, eq=False)
class SteinHalfNormal(EffectModel):
    """The ANOVA paper's Stein method: a known-variance model, averaged over the variance.

    The variance is uniform on the interval of eq. 22-23, from `least` to `greatest` times its
    estimate. Eq. 24 writes its variable as an SD between limits that are variances; the integral
    here is over the variance. `scale` is the known-variance model's parameter at the estimate.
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
        nodes, weights = _gauss_legendre()
        low, high = np.log(self.least)[:, None], np.log(self.greatest)[:, None]
        variance = np.exp(low + (high - low) * (nodes + 1) / 2)
        weight = weights * variance
        sd = np.sqrt(variance)
        model = self._known(np.repeat(self.scale, len(nodes)), sd.ravel())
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
