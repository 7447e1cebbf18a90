"""The chances and the expected size of a planned study, by simulating its sufficient statistics.

The estimate is a Brownian motion, and an estimated variance is a sum of chi-square increments.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from cbmframe.arrays import Floats
from cbmframe.means.estimates import Hypotheses
from cbmframe.means.interim.spending import Spending, decisions_at
from cbmframe.means.laws.events import unit_variance
from cbmframe.means.planning import PlannedComparison, PlannedCounts, first_to_reach
from cbmframe.means.policy import DECISIONS, UNDECIDED

_SIZING_STUDIES = 50_000  # for speed: a size is then good to about 1%


class Outlook(NamedTuple):
    """At the total: how many standard errors a true effect lies above the null and each margin.

    The variance's degrees of freedom grow in step to `df`, less the few that are `lost` to the fit.
    """

    distances: Callable[[float], Floats]
    hypotheses: Hypotheses
    share: float
    df: float = np.inf
    lost: float = 0.0


def outlook_of(plan: PlannedComparison | PlannedCounts, n: Floats) -> Outlook:
    """The outlook of a plan whose groups end with `n` units each."""
    hypotheses = plan.procedure.hypotheses
    tested = hypotheses.tested
    if isinstance(plan, PlannedCounts):
        return Outlook(lambda x: _of_counts(plan, n, tested, x), hypotheses, plan.share)
    weights = np.bincount(plan.contrast.groups[0], plan.contrast.weights[0], len(n))
    variances = weights**2 * plan.sd**2 / n

    def distances(effect: float) -> Floats:
        if hypotheses.log_unit:
            return np.log(effect / tested) / hypotheses.log_unit / np.sqrt(variances.sum())
        if plan.base is not None:  # Fieller's variance
            noise = variances[weights > 0].sum() + tested**2 * variances[weights < 0].sum()
            return (effect - tested) * plan.base / np.sqrt(noise)
        if hypotheses.scale == "standardized":
            noise = variances.sum() / np.mean(plan.sd**2) + tested**2 / (2 * n.sum())
            return (effect - tested) / np.sqrt(noise)
        return (effect - tested) / np.sqrt(variances.sum())

    df = variances.sum() ** 2 / (variances**2 / n).sum() if plan.variances_vary else np.inf
    return Outlook(distances, hypotheses, plan.share, df, float(np.count_nonzero(weights)))


def _of_counts(plan: PlannedCounts, n: Floats, tested: Floats, effect: float) -> Floats:
    """The normal approximation, with the variances at the true rates."""
    if plan.sd is not None:
        return (effect - tested) * np.sqrt(n[0]) / plan.sd
    rates = np.ravel(plan.rates(np.array([effect])))
    sizes = np.resize(n[plan.groups], 2)
    variances = unit_variance(rates, plan.law) / sizes + 1e-300
    if plan.is_ratio:
        return (effect - tested) * plan.base / np.sqrt(variances[1] + tested**2 * variances[0])
    return (effect - tested) / np.sqrt(variances.sum())


@dataclass(frozen=True)
class SimulatedStudies:
    """So many studies, with their looks as planned."""

    spending: Spending
    count: int
    seed: int = 0

    def run(self, outlook: Outlook, effect: float) -> tuple[Floats, Floats]:
        """The chance of each decision, and the fraction of the total that each study used."""
        times, rng = np.array(self.spending.fractions), np.random.default_rng(self.seed)
        gaps = np.diff(times, prepend=0.0)
        drift = np.abs(outlook.distances(outlook.hypotheses.first_null)[1:, None])
        first_df = np.array([max(outlook.df * times[0] - outlook.lost, 1.0)])
        drift = self.spending.design_drift(drift, first_df, np.array([outlook.share]))
        thresholds = planned_thresholds(self.spending, outlook.share, drift)
        distances = outlook.distances(effect)[[0, 0, 1, 2], None]
        signs = np.array([[-1.0], [1.0], [1.0], [-1.0]])
        made, used = np.full(self.count, UNDECIDED), np.ones(self.count)
        (score, squares), df = np.zeros((2, self.count)), 0.0
        noises = rng.standard_normal((len(times), self.count))
        for time, gap, noise, own in zip(times, gaps, noises, thresholds, strict=True):
            score += noise * np.sqrt(gap)
            rows = np.flatnonzero(made == UNDECIDED)
            z = signs * (score[rows] / np.sqrt(time) + distances * np.sqrt(time))
            if np.isfinite(outlook.df):
                if (now := outlook.df * time - outlook.lost) < 1:
                    continue
                squares, df = squares + rng.chisquare(now - df, self.count), now
                # Wallace's (1959) normal deviate of Student's t.
                size = np.sqrt(df * np.log1p(z * z / squares[rows]))
                z = np.sign(z) * size * (8 * df + 1) / (8 * df + 3)
            made[rows], used[rows] = decisions_at(z, own)[0], time
        return np.bincount(made, minlength=len(DECISIONS)) / self.count, used


def planned_thresholds(spending: Spending, share: float, drift: Floats) -> Floats:
    """Those of one comparison whose looks fall as planned, shaped (look, test, 1)."""
    shares = np.array([share])
    errors = spending.errors(shares, ~np.isnan(drift[0]))
    spent = [np.zeros((4, 1))]
    for fraction in spending.fractions:
        spent.append(spending.due(fraction, fraction >= 1, errors, shares, drift, spent[-1]))
    return spending.thresholds(np.array(spending.fractions)[:, None], np.array(spent[1:]))


def smallest_interim_sample(
    plan: PlannedComparison | PlannedCounts,
    spending: Spending,
    effect: float,
    decision: int,
    target: float,
    fixed: int,
) -> int | None:
    """The size of each group that reaches the target, searched upwards from the `fixed` one."""
    groups = plan.groups.max() + 1 if isinstance(plan, PlannedCounts) else len(plan.sd)
    studies = SimulatedStudies(spending, _SIZING_STUDIES)

    def chance(n: int) -> float:
        if n < fixed:
            return 0.0
        return studies.run(outlook_of(plan, np.full(groups, float(n))), effect)[0][decision]

    size, reached = first_to_reach(cache(chance), target, fixed, step=fixed // 16 + 1)
    return size if reached >= target else None
