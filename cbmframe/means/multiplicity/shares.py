"""Bonferroni's method, plain and weighted: each comparison gets a share of alpha and beta."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np

from cbmframe.arrays import Floats
from cbmframe.means.family import Family
from cbmframe.means.guarantee import Scope
from cbmframe.means.rule import Decisions
from cbmframe.support import EVERYWHERE, Support

Weights: TypeAlias = Sequence[float] | Mapping[Any, float]

_UNEQUAL_IN_A_PLAN = (
    'A plan shares alpha and beta equally. Use multiplicity="equal", and for a comparison with a '
    "share w, pass comparisons=1/w."
)
_NEVER = 1e300  # the multiplier of an empty region, whose inverse is that of a full one


@dataclass(frozen=True)
class Multiplicity:
    """Equal shares. Other ways derive from this one."""

    support: ClassVar[Support] = EVERYWHERE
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

    def adjusted(self, levels: Floats) -> Floats:
        """Adjusted p-values, for tests whose dependence is unknown."""
        return np.minimum(levels / self.shares(len(levels)), 1.0) if len(levels) else levels

    def planned_share(self, comparisons: float) -> float:
        """The share of one among so many comparisons."""
        return 1 / comparisons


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

    support: ClassVar[Support] = Support(plan=_UNEQUAL_IN_A_PLAN, monitor=True, engine=True)
    weights: Weights | Floats

    def for_rows(self, weights_by_row: Callable[[Weights], Floats]) -> Self:
        if isinstance(self.weights, np.ndarray):
            return self
        return type(self)(weights_by_row(self.weights))

    def shares(self, size: int) -> Floats:
        weights = np.asarray(self.weights) / np.max(np.asarray(self.weights))
        return np.maximum(weights / weights.sum(), 1e-290)


@dataclass(frozen=True)
class SharesByDivergence(Multiplicity):
    """Shares inversely proportional to the Kullback-Leibler divergence of H₀ from H₊."""

    support: ClassVar[Support] = Support(
        plan=_UNEQUAL_IN_A_PLAN,
        monitor='A monitor cannot use multiplicity="divergence", because the divergences change at '
        "each look. Share alpha and beta equally, or give fixed weights.",
        engine=True,
    )
    uses_estimates: ClassVar[bool] = True

    def shares_given(self, family: Family) -> Floats:
        weights = family.spread(1 / np.maximum(family.divergences(), 1e-12))
        if (unknown := np.isnan(weights)).all():
            return family.share
        weights[unknown] = weights[~unknown].mean()
        return weights / weights.sum()


def with_shared_multipliers(family: Family) -> Family:
    """Solve the least divergent comparison at its share, and give its multipliers to all.

    This is the pairs paper's Theorem 4.1. The others can exceed their restrictions under it.
    """
    own = replace(family, policy=family.policy.solved_by_row())
    multipliers = dict.fromkeys(own.policy.regions, 1.0)
    if own.computable.any():
        rule = own.rule.take(np.lexsort([own.rule.share, own.divergences()])[:1])
        names, _, values = rule.boundaries()
        for region in rule.regions:
            # With lopsided priors the two ends of "equal" can differ, and the stricter serves.
            ends = values[np.array(names) == region.name, 0]
            low, high = rule.span(region)
            unbounded = 1 / _NEVER if low[0] < high[0] else _NEVER
            found = np.fmax.reduce(ends.clip(1 / _NEVER, _NEVER))
            multipliers[region.name] = unbounded if np.isnan(found) else float(found)
    return replace(family, policy=replace(family.policy, multipliers=multipliers))
