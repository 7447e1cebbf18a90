"""Stepwise adjusted p-values: the max-t and Holm step-downs, and the Benjamini-Hochberg step-up.

References
----------
Holm (1979), "A simple sequentially rejective multiple test procedure".
Westfall and Young (1993), "Resampling-based multiple testing": the free step-down.
Benjamini and Hochberg (1995), "Controlling the false discovery rate".
Benjamini and Yekutieli (2005), "False discovery rate-adjusted multiple confidence intervals for
selected parameters".
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from cbmframe.arrays import Floats, Ints
from cbmframe.means.family import Family
from cbmframe.means.guarantee import Scope
from cbmframe.means.max_t import MaxT, level_for
from cbmframe.means.multiplicity.shares import Multiplicity
from cbmframe.means.policy import EQUAL, HIGHER, LOWER, UNDECIDED
from cbmframe.means.rule import Decisions
from cbmframe.support import Support

# The df, beyond their rank, at which estimated correlations start to count. Fitted to the
# familywise error among few clusters, in tests/simulations/test_family_error_rates.py.
_DF_FOR_CORRELATIONS = 5
_POINTS_FOR_P_VALUES = 2**14  # numerical: an error under 0.002 at any level


def _only_in_fits(name: str) -> Support:
    return Support(
        plan=f'A plan cannot foresee multiplicity="{name}", where each decision depends on the '
        'others. Plan with multiplicity="equal": its sample size is enough for this too.',
        monitor=f'A monitor cannot use multiplicity="{name}", whose thresholds would move at each '
        'look. Use multiplicity="equal", or fixed weights.',
        engine=True,
    )


@dataclass(frozen=True)
class Stepwise(Multiplicity, ABC):
    """It starts from equal shares, which are the furthest out that its thresholds can lie.

    Comparisons that cannot be computed can make no error, and are not counted.
    """

    adjusts: ClassVar[bool] = True
    support: ClassVar[Support] = Support(engine=True)

    @abstractmethod
    def _adjust(self, family: Family, claim: Floats, equal: Floats, alone: Decisions) -> Floats:
        """The adjusted levels of a claim and of "equal", for the computable comparisons."""

    def decide(self, family: Family) -> Decisions:
        alone = family.decide(alone=True)
        lower, equal, higher = alone.levels
        kept, policy = family.among_computable, family.policy
        adjusted = self._adjust(family, kept(np.minimum(lower, higher)), kept(equal), alone)
        claim, equal = family.spread(np.minimum(adjusted, 1.0))
        # Only the nearer direction is tested. Where both are at 1, it makes no odds which.
        direction = np.where(lower < higher, LOWER, HIGHER)
        other = family.spread(np.ones(adjusted.shape[1]))
        levels = np.array([np.where(direction == LOWER, claim, other), equal, other])
        np.copyto(levels[HIGHER], claim, where=direction == HIGHER)

        claimed, equated = claim <= policy.alpha, equal <= policy.beta
        # Where both hold the unadjusted levels choose, as they do under equal shares.
        settled = (claimed & equated) | ~(np.minimum(claim, equal) < 1) | family.claims_only
        leans_equal = (equal / policy.beta <= claim / policy.alpha) | (lower == higher)
        leaning = np.where(settled, alone.leaning, np.where(leans_equal, EQUAL, direction))
        decision = np.where(np.where(leaning == EQUAL, equated, claimed), leaning, UNDECIDED)
        overlap = claimed & equated
        return Decisions(decision, leaning, overlap, levels, alone.posteriors, alone.too_coarse)


@dataclass(frozen=True)
class StepDown(Stepwise):
    """Max-t for claims within an analysis; Holm's between analyses, and for "equal"."""

    support: ClassVar[Support] = _only_in_fits("stepdown")
    uses_correlations: ClassVar[bool] = True

    def _adjust(self, family: Family, claim: Floats, equal: Floats, alone: Decisions) -> Floats:
        return np.array([_step_down(claim, _correlated(family)), _step_down(equal, [])])

    def adjusted(self, levels: Floats) -> Floats:
        return np.minimum(_step_down(levels, []), 1.0)

    def interval_shares(self, family: Family, decisions: Decisions, alpha: float) -> Floats:
        """Those of the first step."""
        laws = [law for _, law in _correlated(family)]
        return np.full(len(family.share), level_for(alpha, laws, family.computable.sum()) / alpha)


def _correlated(family: Family) -> list[tuple[Ints, MaxT]]:
    """Each analysis whose correlations are known, by its places among the computable rows."""
    if family.loadings is None:
        return []
    estimates, place, found = family.estimates, np.cumsum(family.computable) - 1, []
    # The variances of counts follow their rates, so theirs say little of the null's correlations.
    usable = family.computable & ~family.counted
    for analysis, loadings in enumerate(family.loadings):
        rows = analysis * len(loadings) + np.arange(len(loadings))
        known = usable[rows] & np.isfinite(loadings).all(axis=1)
        if known.sum() > 1:
            df = float(estimates.df[rows[known]].max()) if estimates.shared_variance else np.inf
            # Correlations from few clusters look strongest just where a deviate is large by chance.
            needed = loadings.shape[1] + _DF_FOR_CORRELATIONS
            shrinkage = min(needed / estimates.df[rows[known]].min(), 1.0) * estimates.clustered
            # The usual p-values are set beside other programs', so large ones need accuracy too.
            points = _POINTS_FOR_P_VALUES * family.policy.is_worst_case
            law = MaxT(loadings[known], df, family.policy.sides, shrinkage, points)
            found.append((place[rows[known]], law))
    return found


def _step_down(levels: Floats, correlated: list[tuple[Ints, MaxT]]) -> Floats:
    order, steps = np.argsort(levels), np.arange(len(levels))
    ordered, step_of = levels[order], np.empty(len(levels), np.intp)
    step_of[order] = steps
    loose, chances = len(levels) - steps, np.zeros(len(levels))
    for rows, law in correlated:
        own = np.argsort(step_of[rows])
        passed = np.searchsorted(step_of[rows][own], steps)
        chances += law.stepping(own, passed, ordered)
        loose -= len(rows) - passed
    holm = (len(levels) - steps) * ordered
    return np.maximum.accumulate(np.minimum(chances + loose * ordered, holm))[step_of]


@dataclass(frozen=True)
class FalseDiscoveryRate(Stepwise):
    """Alpha and beta bound the expected shares of claims and of "equal" that are false."""

    support: ClassVar[Support] = _only_in_fits("fdr")
    scope: ClassVar[Scope] = "discoveries"

    def _adjust(self, family: Family, claim: Floats, equal: Floats, alone: Decisions) -> Floats:
        # A row counted among the claims, but reported as "equal", would let false claims in.
        leans_equal = ((alone.leaning == EQUAL) & ~family.claims_only)[family.computable]
        levels = np.ones((2, len(claim)))
        for row, given, tested in zip(
            levels, (claim, equal), (~leans_equal, leans_equal), strict=True
        ):
            row[tested] = _step_up(given[tested], len(claim))
        return levels

    def adjusted(self, levels: Floats) -> Floats:
        return _step_up(levels, len(levels))

    def interval_shares(self, family: Family, decisions: Decisions, alpha: float) -> Floats:
        """R/m for R claims, which bounds the false coverage rate."""
        claims = decisions.claims.sum()
        return np.full(len(family.share), max(claims, 1) / family.computable.sum())


def _step_up(levels: Floats, size: int) -> Floats:
    """Benjamini and Hochberg's, for some levels of a family of `size` whose others are 1."""
    order, adjusted = np.argsort(-levels), np.empty(len(levels))
    adjusted[order] = np.minimum.accumulate(levels[order] * size / np.arange(len(levels), 0, -1))
    return adjusted
