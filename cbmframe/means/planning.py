"""Exact power and sample size in a fixed sample: the probability of each decision.

Given the estimated variances, the estimate is normal and the regions are intervals. Their
probabilities are averaged over the variances' chi-square laws by quadrature, as in Owen's (1965)
power of two one-sided tests, or on scrambled Sobol' points. Counts are enumerated.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
from scipy import special

from cbmframe.arrays import Bools, Floats, Ints
from cbmframe.means.contrasts import Contrasts
from cbmframe.means.estimates import Estimates, Hypotheses
from cbmframe.means.family import Family
from cbmframe.means.laws.event_chances import Tables
from cbmframe.means.laws.events import EventLaw, EventPivot, unit_variance
from cbmframe.means.partition import partition
from cbmframe.means.policy import DECISIONS, EQUAL, Policy
from cbmframe.means.procedure import Procedure
from cbmframe.means.scales import of_logarithms
from cbmframe.means.variances.pooled import KnownSd
from cbmframe.means.variances.published import SplitSample
from cbmframe.reduction.moments import Moments
from cbmframe.reduction.records import Sample

LARGEST_SAMPLE = 10**12  # conventional: where the search gives up
_SOBOL_POINTS = 2048  # numerical resolution; a plan reports the error that it leaves
_FEW_DF = 10  # conventional: below it, the grid is finer in the ratio of two variances
_KNOWN = np.ones((1, 1)), np.ones((2, 1))  # the one node of a known variance, and its weights


@dataclass(frozen=True, eq=False)
class PlannedComparison:
    """One comparison of a future study. `sd` holds each group's true SD.

    `base` is the reference's true mean, where the comparison needs one.
    """

    procedure: Procedure
    contrast: Contrasts
    share: float
    sd: Floats
    variances_vary: bool
    base: float | None = None

    def is_large_enough(self, n: Ints) -> bool:
        """Whether groups of these sizes yield a standard error."""
        sample, fitter = self.sample(n, self.sd[None]), self.procedure.fitter
        with np.errstate(all="ignore"):
            fitted = fitter.fit(sample, self.contrast)
            usable = fitted.estimates(self.contrast).usable.all()
        return bool(usable and not fitter.lacks_variance(fitted, sample).any())

    def sample(self, n: Ints, sd: Floats, mean: Floats | float = 0.0) -> Sample:
        """An analysis for each row of observed SDs."""
        pilot, compared = (
            Moments.of(
                np.broadcast_to(count.astype(float), sd.shape), np.zeros(sd.shape) + mean, sd
            )
            for count in self.procedure.fitter.parts(n)
        )
        return Sample.unlabelled(compared, pilot)


@dataclass(frozen=True, eq=False)
class PlannedCounts:
    """One rate, or two, in a future study. `base` is the reference's true rate.

    `groups` are the positions of the reference and of the other group, among all that have a size.
    Binomial pairs have the `sd` of their differences instead, which fixes how many disagree.
    """

    law: EventLaw
    procedure: Procedure
    share: float
    groups: Ints
    base: float
    sd: float | None = None

    @property
    def hypotheses(self) -> Hypotheses:
        return self.procedure.hypotheses

    @property
    def is_ratio(self) -> bool:
        return bool(self.hypotheses.scale == "ratio")

    def rates(self, effects: Floats) -> tuple[Floats, Floats]:
        """The reference's rate and the group's at each effect; for pairs, those of each alone."""
        if self.sd is not None:
            discordant = self.sd**2 + effects**2
            return (discordant - effects) / 2, (discordant + effects) / 2
        rates = self.base * effects if self.is_ratio else self.base + effects
        return self.base + 0 * effects, rates

    def is_possible(self, effects: Floats) -> Bools:
        reference, rate = self.rates(effects)
        total = rate + reference * (self.sd is not None)
        return (np.minimum(reference, rate) >= 0) & ((total <= 1) | (self.law == "poisson"))

    def characteristics(self, n: Floats, effects: Floats) -> tuple[Floats, float]:
        """P(decision) shaped (effect, decision), and an estimate of its numerical error."""
        pivot = EventPivot.of(np.zeros((1, len(self.groups))), n[None, self.groups], self.law)
        pivot = replace(pivot, is_ratio=self.is_ratio)
        if self.sd is not None:
            pivot = replace(pivot, both=np.zeros(1))
        tables = Tables(pivot, self.hypotheses, self.procedure.policy, np.array([self.share]))
        references, rates = self.rates(effects)
        chances, error = np.empty((len(effects), len(DECISIONS))), 0.0
        for reference in np.unique(references):
            rows = references == reference
            chances[rows], each = tables.chances(reference, rates[rows])
            error = max(error, each)
        return chances, error


def characteristics(plan: PlannedComparison, n: Ints, effects: Floats) -> tuple[Floats, float]:
    """P(decision) shaped (effect, decision), and an estimate of its numerical error."""
    hypotheses = plan.procedure.hypotheses
    if hypotheses.log_unit:
        procedure = replace(plan.procedure, hypotheses=of_logarithms(hypotheses))
        return characteristics(
            replace(plan, procedure=procedure), n, np.log(effects) / hypotheses.log_unit
        )
    if hypotheses.scale != "difference":
        return _over_whole_samples(plan, n, effects)
    for_variance, count = plan.procedure.fitter.parts(n)
    ratios, weights = np.ones((1, len(n))), _KNOWN[1]
    if plan.variances_vary:
        spare = for_variance >= 2
        nodes, weights = _variance_ratios(for_variance[spare].astype(np.float64) - 1)
        ratios = np.ones((len(nodes), len(n)))
        ratios[:, spare] = nodes
    sample = plan.sample(n, np.sqrt(ratios) * plan.sd)
    family = plan.procedure.planned_family(sample, plan.contrast, np.full(len(ratios), plan.share))
    groups, contrast = plan.contrast.groups[0], plan.contrast.weights[0]
    true_se = np.sqrt((contrast**2 * plan.sd[groups] ** 2 / count[groups]).sum())
    return _averaged(family, weights, true_se, effects)


def chances_on_df(
    hypotheses: Hypotheses, policy: Policy, share: float, se: float, df: float, effects: Floats
) -> tuple[Floats, float]:
    """`characteristics` of a normal estimate, whose squared error is a chi-square on `df`."""
    ratios, weights = _variance_ratios(np.array([df])) if df < np.inf else _KNOWN
    each = np.ones(len(ratios))
    estimates = Estimates(0 * each, se * np.sqrt(ratios[:, 0]), df * each, each)
    return _averaged(Family(estimates, hypotheses, policy, share * each), weights, se, effects)


def _averaged(family: Family, weights: Floats, se: float, effects: Floats) -> tuple[Floats, float]:
    """Over a family that has a row for each node of the estimated error. `se` is the true one."""
    pieces = partition(family.rule)
    with np.errstate(over="ignore"):
        cuts = pieces.cuts * (family.estimates.se / se)
        shifts = (effects - family.hypotheses.null) / se
    both = np.array([pieces.probabilities(special.ndtr(cuts - s)) @ weights.T for s in shifts])
    return both[..., 0], float(np.abs(both[..., 0] - both[..., 1]).max())


def _over_whole_samples(plan: PlannedComparison, n: Ints, effects: Floats) -> tuple[Floats, float]:
    """A quotient's regions move with its denominator, so the means are drawn as well as the SDs."""
    points = _scrambled_sobol(2 * len(n))
    errors, df = special.ndtri(points[:, : len(n)]) * plan.sd / np.sqrt(n), np.maximum(n - 1, 1)
    ratios = special.chdtri(df, points[:, len(n) :]) / df
    sd = plan.sd * (np.sqrt(ratios) if plan.variances_vary else np.ones(ratios.shape))
    weights = np.bincount(plan.contrast.groups[0], plan.contrast.weights[0], len(n))
    chances = np.empty((2, len(effects), len(DECISIONS)))
    for row, effect in enumerate(effects):
        if plan.base is not None:
            mean = plan.base * np.where(weights > 0, effect, 1.0)
        else:
            mean = effect * np.sqrt(np.mean(plan.sd**2)) * weights / (weights @ weights)
        sample, share = plan.sample(n, sd, mean + errors), np.full(len(points), plan.share)
        made = plan.procedure.planned_family(sample, plan.contrast, share).decide().decision
        chances[:, row] = (made.reshape(2, -1, 1) == np.arange(len(DECISIONS))).mean(axis=1)
    return chances.mean(axis=0), float(np.abs(chances[0] - chances[1]).max() / 2)


def _variance_ratios(df: Floats) -> tuple[Floats, Floats]:
    """Nodes for each group's s²/σ², with their weights and those of a rule half as fine."""
    if len(df) > 2:
        points = _scrambled_sobol(len(df))
        weights = np.ones((2, _SOBOL_POINTS))
        weights[1, _SOBOL_POINTS // 2 :] = 0.0
        return special.chdtri(df, points) / df, weights / weights.sum(axis=1, keepdims=True)
    # Nodes are normal scores. In tiny groups, most hangs on how the two variances compare.
    tiny = len(df) == 2 and df.min() < _FEW_DF
    total, split = np.linspace(-6, 6, 81 if tiny else 161), np.linspace(-5, 5, 81 if tiny else 17)
    squares = special.chdtri(df.sum(), special.ndtr(total))[:, None]
    weights = _score_weights(total)
    if len(df) == 2:
        # The sum of two chi-squares is independent of the part that each contributes.
        parts = [
            special.betaincinv(df[i] / 2, df[1 - i] / 2, special.ndtr(sign * split))
            for i, sign in ((0, 1), (1, -1))
        ]
        squares = (squares[:, None, :] * np.transpose(parts)).reshape(-1, 2)
        weights = (weights[:, :, None] * _score_weights(split)[:, None, :]).reshape(2, -1)
    return squares / df, weights


@cache
def _scrambled_sobol(dimensions: int) -> Floats:
    """Matoušek's (1998) linear scramble, done here because scipy's changes with its version."""
    from scipy.stats import qmc

    rng, bits = np.random.default_rng(0), 30
    shift = rng.integers(2, size=(dimensions, bits), dtype=np.uint32)[:, ::-1]
    mixing = np.tril(rng.integers(2, size=(dimensions, bits, bits), dtype=np.uint32), -1)
    places = 2.0 ** np.arange(1, bits + 1)
    digits = (
        np.floor(qmc.Sobol(dimensions, scramble=False).random(_SOBOL_POINTS).T[..., None] * places)
        % 2
    )
    mixed = digits @ (mixing + np.eye(bits)).transpose(0, 2, 1) + shift[:, None, :]
    return (mixed % 2 / places).sum(axis=2).T.clip(1e-12, 1 - 1e-12)


def _score_weights(scores: Floats) -> Floats:
    weights = np.tile(np.exp(-(scores**2) / 2), (2, 1))
    weights[1, 1::2] = 0.0
    return weights / weights.sum(axis=1, keepdims=True)


def smallest_sample(
    plan: PlannedComparison, effect: float, decision: int, target: float
) -> tuple[int, float]:
    """The first size at which the decision is as likely as the target, or else is likeliest.

    It comes with the decision's probability at that size.
    """

    def chance(plan: PlannedComparison, n: int) -> float:
        sizes = np.full(len(plan.sd), n)
        if not plan.is_large_enough(sizes):
            return 0.0
        return float(characteristics(plan, sizes, np.array([effect]))[0][0, decision])

    if not plan.variances_vary:
        return first_to_reach(cache(partial(chance, plan)), target, 1)
    # A known variance is far quicker to plan for, and needs nearly the same size.
    known = replace(plan, variances_vary=False)
    if not isinstance(plan.procedure.fitter, SplitSample):
        known = replace(known, procedure=replace(plan.procedure, fitter=KnownSd(plan.sd)))
    guess, reached = first_to_reach(cache(partial(chance, known)), target, 1)
    if reached < target:
        return guess, reached
    return first_to_reach(cache(partial(chance, plan)), target, guess)


def smallest_count_sample(
    plan: PlannedCounts, effect: float, decision: int, target: float
) -> tuple[int, float]:
    """`smallest_sample` for counts, whose chance rises with the size along a sawtooth."""

    def chance(n: int) -> float:
        sizes, effects = np.full(plan.groups.max() + 1, float(n)), np.array([effect])
        return float(plan.characteristics(sizes, effects)[0][0, decision]) if n else 0.0

    # The normal law gives a first guess, and the unit in which to gallop.
    hypotheses, (reference, rate) = plan.hypotheses, plan.rates(np.array([effect]))
    rates = np.append(reference, rate)[-len(plan.groups) :]
    variance = unit_variance(rates, plan.law).sum()
    gap = abs(effect - hypotheses.first_null)
    if decision == EQUAL:
        gap = (hypotheses.min_effect or 0.0) - gap
    gap *= plan.base if plan.is_ratio else 1.0
    alpha = min(plan.procedure.policy.bounds()[0], 1.0)
    z = special.ndtri(target) - special.ndtri(plan.share * alpha / 2)
    guess = int(np.clip(variance * z * z / max(gap * gap, 1e-200), 1, LARGEST_SAMPLE))
    return first_to_reach(cache(chance), target, guess, step=guess // 16 + 1)


def first_to_reach(
    chance: Callable[[int], float], target: float, guess: int, step: int = 1
) -> tuple[int, float]:
    """Exponential search from a guess, then bisection. The chance rises up to one peak."""
    tried = [max(guess - step, 0), guess]
    while chance(tried[-1]) < target and tried[-1] < LARGEST_SAMPLE:
        tried.append(min(tried[-1] + step, LARGEST_SAMPLE))
        step *= 2
    low, high = tried[-2:]
    if chance(high) < target:
        best = max(range(1, len(tried)), key=lambda i: chance(tried[i]))
        low = tried[best - 1]
        high = _likeliest_size(chance, low + 1, tried[: best + 2][-1])
        if chance(high) < target:
            return high, chance(high)
    while high <= guess and low > 0 and chance(low) >= target:
        low, high, step = max(low - step, 0), low, 2 * step
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if chance(middle) >= target else (middle, high)
    return high, chance(high)


def _likeliest_size(chance: Callable[[int], float], low: int, high: int) -> int:
    while high - low > max(2, low // 1000):
        third = (high - low) // 3
        rises = chance(low + third) <= chance(high - third)
        low, high = (low + third, high) if rises else (low, high - third)
    return max(low, (low + high) // 2, high, key=chance)
