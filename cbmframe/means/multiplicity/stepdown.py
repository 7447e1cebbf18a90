"""Step down from the strongest claim, judging each by the largest deviate among those left.

This is Westfall and Young's (1993) free step-down within an analysis, whose correlations are known.
Between analyses the chances are added, so with one comparison in each the steps are Holm's (1979).
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from cbmframe.arrays import Floats, Ints
from cbmframe.means.family import Family
from cbmframe.means.largest import LargestDeviate, level_for
from cbmframe.means.multiplicity.adjusted import Adjusted
from cbmframe.means.rule import Decisions


@dataclass(frozen=True)
class StepDown(Adjusted):
    """The promise of equal shares, with no level higher than theirs."""

    name: ClassVar[str] = "stepdown"
    uses_correlations: ClassVar[bool] = True

    def _adjust(self, family: Family, claim: Floats, equal: Floats, alone: Decisions) -> Floats:
        return np.array([_step_down(claim, _correlated(family)), _step_down(equal, [])])

    def interval_shares(self, family: Family, decisions: Decisions, alpha: float) -> Floats:
        """Those of the first step."""
        laws = [law for _, law in _correlated(family)]
        return np.full(len(family.share), level_for(alpha, laws, family.computable.sum()) / alpha)


def _correlated(family: Family) -> list[tuple[Ints, LargestDeviate]]:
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
            # The 5 comes from simulation: see tests/simulations/test_family_error_rates.py.
            doubt = (loadings.shape[1] + 5) / float(estimates.df[rows[known]].min())
            doubt = min(doubt, 1.0) if estimates.clustered else 0.0
            law = LargestDeviate(loadings[known], df, family.policy.sides, doubt)
            found.append((place[rows[known]], law))
    return found


def _step_down(levels: Floats, correlated: list[tuple[Ints, LargestDeviate]]) -> Floats:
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
