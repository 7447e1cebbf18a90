"""What the rules need to know about the law of the statistic T under each hypothesis."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from typing import ClassVar, NamedTuple, Protocol, Self

import numpy as np

from cbmframe.arrays import Bools, Floats, Index
from cbmframe.means.numerics import crossing, log_complement


class Tails(NamedTuple):
    """Log probabilities at a = |t|. H₋ mirrors H₊, so these four give every other."""

    null_beyond: Floats  # P(T > a | H₀)
    far_beyond: Floats  # P(T > a | H₋)
    far_short: Floats  # P(T < a | H₊)
    within: Floats  # P(|T| < a | H±), or a bound on it

    def null_above(self, t: Floats) -> Floats:
        """log P(T > t | H₀)."""
        return np.where(t >= 0, self.null_beyond, log_complement(self.null_beyond))

    def far_above(self, t: Floats) -> Floats:
        """log P(T > t | H₋)."""
        return np.where(t >= 0, self.far_beyond, self.far_short)


class Evidence(Protocol):
    """The log chances of a result as extreme as that seen. `direction` is 1 for high, or −1."""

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
        return self.tails.within


@dataclass(frozen=True, eq=False)
class EffectModel(ABC):
    """The laws of many statistics. Every field has one element for each."""

    #: Whether the joint rule's "equal" lies between points of equal odds, rather than at ±t.
    equal_follows_odds: ClassVar[bool] = True
    #: How many statistics to work on at a time.
    block: ClassVar[int] = 32_768

    @abstractmethod
    def tails(self, size: Floats) -> Tails:
        """The tail probabilities at each |t|."""

    @abstractmethod
    def log_ratios(self, t: Floats) -> tuple[Floats, Floats]:
        """The logarithms of f₋(t)/f₀(t) and f₊(t)/f₀(t)."""

    @abstractmethod
    def log_null_density(self, t: Floats) -> Floats:
        """log f₀(t)."""

    @abstractmethod
    def grown(self, factor: Floats) -> Self:
        """The model of a sample that is `factor` times as large."""

    def evidence(self, t: Floats) -> Evidence:
        """The tail probabilities at each t."""
        return StatisticEvidence(self.tails(np.abs(t)), t)

    def take(self, rows: Index) -> Self:
        """The model of some of the statistics."""
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))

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
