"""Each comparison gets a share of alpha and beta, as in Bonferroni's method."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np

from cbmframe.arrays import Floats
from cbmframe.errors import OptionError
from cbmframe.means.family import Family
from cbmframe.means.guarantee import Scope
from cbmframe.means.rule import Decisions

Weights: TypeAlias = Sequence[float] | Mapping[Any, float]

_UNEQUAL_IN_A_PLAN = (
    'A plan shares alpha and beta equally. Use multiplicity="equal", and for a comparison with a '
    "share w, pass comparisons=1/w."
)


@dataclass(frozen=True)
class Multiplicity:
    """Equal shares. Other ways derive from this one."""

    scope: ClassVar[Scope] = "family"
    #: Whether a comparison's thresholds depend on how the others came out.
    adjusts: ClassVar[bool] = False
    uses_correlations: ClassVar[bool] = False
    #: Whether the shares depend on the estimates.
    uses_estimates: ClassVar[bool] = False

    def for_rows(self, weights_by_row: Callable[[Weights], Floats]) -> Self:
        """The method once the comparisons are known, with any weights in their order."""
        return self

    def shares(self, size: int) -> Floats:
        """Each comparison's share, as far as it can be known without data."""
        return np.full(size, 1 / size)

    def shares_given(self, family: Family) -> Floats:
        """The shares once there are estimates."""
        return family.share

    def decide(self, family: Family) -> Decisions:
        return family.decide()

    def interval_shares(self, family: Family, decisions: Decisions, alpha: float) -> Floats:
        """The part of `alpha` that each comparison's interval may miss by."""
        return family.share

    def planned_share(self, comparisons: float) -> float:
        """The share of one among so many comparisons, or a refusal to plan."""
        return 1 / comparisons

    def check_sequential(self) -> None:
        """Refuse to be monitored, if the bounds would not hold over many looks."""


@dataclass(frozen=True)
class Unshared(Multiplicity):
    """Each comparison gets the whole of both."""

    scope: ClassVar[Scope] = "comparison"

    def shares(self, size: int) -> Floats:
        return np.ones(size)

    def planned_share(self, comparisons: float) -> float:
        return 1.0


@dataclass(frozen=True, eq=False)
class WeightedShares(Multiplicity):
    """Shares in proportion to the user's weights."""

    weights: Weights | Floats

    def for_rows(self, weights_by_row: Callable[[Weights], Floats]) -> Self:
        if isinstance(self.weights, np.ndarray):
            return self
        return type(self)(weights_by_row(self.weights))

    def shares(self, size: int) -> Floats:
        weights = np.asarray(self.weights) / np.max(np.asarray(self.weights))
        return np.maximum(weights / weights.sum(), 1e-290)

    def planned_share(self, comparisons: float) -> float:
        raise OptionError(_UNEQUAL_IN_A_PLAN)


@dataclass(frozen=True)
class SharesByDivergence(Multiplicity):
    """Shares inversely proportional to the divergence, so hard comparisons get more."""

    uses_estimates: ClassVar[bool] = True

    def shares_given(self, family: Family) -> Floats:
        if not family.computable.any():
            return family.share
        inverse = 1 / np.maximum(family.divergences(), 1e-12)
        weights = family.spread(inverse, inverse.mean())
        return weights / weights.sum()

    def planned_share(self, comparisons: float) -> float:
        raise OptionError(_UNEQUAL_IN_A_PLAN)

    def check_sequential(self) -> None:
        raise OptionError(
            'A monitor cannot use multiplicity="divergence", because the divergences change at '
            "each look. Share alpha and beta equally, or give fixed weights."
        )
