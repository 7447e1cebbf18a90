"""The constrained Bayesian method: from t to levels, posteriors, decisions and thresholds.

It maximises the chance of a right decision, subject to a restriction on each region's errors. A
level is the least alpha or beta at which a region holds t. Under the worst-case rule those are the
p-values of Student's t-test and of two one-sided tests (TOST).

References
----------
Kachiashvili, Kachiashvili and SenGupta (2025), "Solving ANOVA problem with restricted Type I and
Type II error rates": the ANOVA paper. The same (2024), "Consideration of directional hypotheses in
pairs for making a decision with given reliability": the pairs paper.
Schuirmann (1987), "A comparison of the two one-sided tests procedure and the power approach for
assessing the equivalence of average bioavailability".
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Self, TypeVar

import numpy as np

from cbmframe.arrays import Bools, Floats, Index, Ints
from cbmframe.kernels.student import LARGEST_STATISTIC
from cbmframe.kernels.threads import map_blocks, slices
from cbmframe.means.effects import EffectModel, Evidence
from cbmframe.means.policy import EQUAL, HIGHER, LOWER, UNDECIDED, Policy, mirror
from cbmframe.means.regions import Region, Span, regions_of

R = TypeVar("R")
Attained = tuple[Floats, Floats]

_OUT_OF_REACH = 1e300  # finite, so that two ratios can still be subtracted
_JUST_OUTSIDE = 1e-12  # a log ratio above 0, which is not accepted


@dataclass(frozen=True, eq=False)
class Decisions:
    """One element for each comparison; levels and posteriors have a row for each hypothesis.

    `too_coarse` marks those whose rows cannot support the "equal" that their statistic would.
    """

    decision: Ints
    leaning: Ints
    overlap: Bools
    levels: Floats
    posteriors: Floats
    too_coarse: Bools | None = None

    @property
    def claims(self) -> Bools:
        """Where "lower" or "higher" was decided."""
        return (self.decision == LOWER) | (self.decision == HIGHER)

    def leading(self, table: Floats) -> Floats:
        """From a table with a row for each hypothesis, the values of those leaned to."""
        return table[self.leaning, np.arange(len(self.leaning))]


def leaning_of(distances: Floats) -> Ints:
    """The nearest hypothesis, from a row for each that says how far it is from being accepted."""
    lower, equal, higher = distances
    # A dead heat between the directions leans to neither, so negating the data mirrors it.
    leans_equal = (equal <= np.minimum(lower, higher)) | (lower == higher)
    return np.where(leans_equal, EQUAL, np.where(lower < higher, LOWER, HIGHER))


@dataclass(frozen=True, eq=False)
class Rule:
    """A policy applied to comparisons, each with its own laws and its share of the error rates."""

    model: EffectModel
    policy: Policy
    share: Floats
    _spans: dict[str, Span] = field(default_factory=dict, init=False, repr=False)

    @property
    def regions(self) -> tuple[Region, ...]:
        return regions_of(self.policy.rule, self.policy.priors)

    @property
    def mirrored(self) -> bool:
        """Whether each region for "lower" is the mirror image of one for "higher"."""
        policy = self.policy
        given = policy.multipliers or policy.restrictions or {}
        return (
            self.model.symmetric
            and policy.barred is None
            and policy.priors[LOWER] == policy.priors[HIGHER]
            and all(given[mirror(name)] == value for name, value in given.items())
        )

    def take(self, rows: Index) -> Self:
        """The rule for some of the comparisons."""
        return type(self)(self.model.take(rows), self.policy, self.share[rows])

    def in_blocks(self, work: Callable[[Self, slice], R], label: str) -> list[R]:
        """Run `work(rule, rows)` on blocks that fit the cache, on every core."""
        size, most = len(self.share), self.model.block
        if size <= most // 4:
            return [work(self, slice(None))]
        blocks = slices(size, min(most, -(-size // 4)))
        return map_blocks(lambda rows: work(self.take(rows), rows), blocks, label)

    def withheld(self) -> Bools | None:
        """Where "equal" is not on offer, because it could be reached only by luck."""
        if self.policy.rule == "pairwise" or self.policy.as_published:
            return None
        return self.model.too_weak_for_equal()

    def span(self, region: Region) -> Span:
        """The ends of a region, from its restriction or its given multiplier."""
        if region.name not in self._spans:
            self._spans[region.name] = self._solve(region)
        return self._spans[region.name]

    def _solve(self, region: Region) -> Span:
        model, policy = region.laws(self.model), self.policy
        if region.accepts == policy.barred:
            nowhere = np.full(len(self.share), np.inf if policy.barred == HIGHER else -np.inf)
            return nowhere, nowhere
        if policy.multipliers is None:
            error = np.log(self.share * policy.restriction(region.name))
            return region.span_for_error(model, error)
        odds = math.log(policy.multipliers[region.name] / policy.loss_ratio)
        return region.span_for_odds(model, np.full(len(self.share), odds))

    def accepted_span(self, hypothesis: int) -> Span:
        """Where all of a hypothesis's regions hold: the papers' Γ."""
        spans = [self.span(region) for region in self.regions if region.accepts == hypothesis]
        return np.max([low for low, _ in spans], axis=0), np.min([top for _, top in spans], axis=0)

    def claim_thresholds(self) -> Floats:
        """Two rows: "lower" holds below the first, and "higher" above the second."""

        def work(rule: Rule, _: slice) -> Floats:
            above = rule.accepted_span(HIGHER)[0]
            return np.array([-above if rule.mirrored else rule.accepted_span(LOWER)[1], above])

        return np.concatenate(self.in_blocks(work, "Thresholds"), axis=1)

    def boundaries(self) -> tuple[list[str], Floats, Floats]:
        """Each boundary's region, and a row of its thresholds and of its multipliers."""

        def work(rule: Rule, _: slice) -> tuple[list[str], Floats]:
            rows: dict[str, list[tuple[Floats, Floats]]] = {}
            mirrored = rule.mirrored
            for region in rule.regions:
                if mirrored and mirror(region.name) in rows:
                    rows[region.name] = [(-t, value) for t, value in rows[mirror(region.name)]]
                    continue
                low, high = rule.span(region)
                ends = [np.where(low < high, end, np.nan) for end in region.ends((low, high))]
                rows[region.name] = [(t, rule.multiplier(region, t)) for t in ends]
            names = [name for name, ends in rows.items() for _ in ends]
            return names, np.array([end for ends in rows.values() for end in ends])

        parts = self.in_blocks(work, "Multipliers")
        values = np.concatenate([values for _, values in parts], axis=2)
        return parts[0][0], values[:, 0], values[:, 1]

    def multiplier(self, region: Region, threshold: Floats) -> Floats:
        """The Lagrange multiplier at a region's boundary; NaN where it has none."""
        if self.policy.is_worst_case:
            return np.full(len(threshold), np.nan)
        finite = np.isfinite(threshold)
        odds = region.odds(region.laws(self.model), np.where(finite, threshold, 0.0))
        odds[~finite] = np.nan
        with np.errstate(over="ignore"):
            return self.policy.loss_ratio * np.exp(odds)

    def attained(self, t: Floats, evidence: Evidence | None = None) -> Attained:
        """Each hypothesis's log attained level, or p-value, and the log ratio to its limit."""
        log_share, equal_model = np.log(self.share), self.model.for_equal()
        tails = evidence or self.model.evidence(t)
        equal_tails = tails if evidence or equal_model is self.model else equal_model.evidence(t)
        levels, ratios = np.full((2, 3, len(t)), -np.inf)
        for region in self.regions:
            if region.accepts == EQUAL:
                error = region.error(equal_model, t, equal_tails)
            else:
                error = region.error(self.model, t, tails)
            scaled = error - log_share
            if self.policy.multipliers is None:
                ratio = scaled - math.log(self.policy.restriction(region.name))
            else:
                ratio = self._ratio_to_given(region, t, error)
            level = scaled - math.log(self.policy.unit_restriction(region.name))
            np.maximum(levels[region.accepts], level, out=levels[region.accepts])
            np.maximum(ratios[region.accepts], ratio, out=ratios[region.accepts])
        if (barred := self.policy.barred) is not None:
            levels[barred], ratios[barred] = 0.0, _OUT_OF_REACH
        return self.withhold_equal(levels, ratios, self.withheld())

    def _attained_by_symmetry(self, t: Floats) -> Attained:
        """`attained` for three regions, in half the steps. The far direction's level is 1."""
        policy, size, log_share = self.policy, np.abs(t), np.log(self.share)
        _, equal, higher = self.regions
        evidence = self.model.tails(size)
        levels, ratios = np.empty((2, 3, len(t)))
        for region in (equal, higher):
            scaled = region.error(self.model, size, evidence) - log_share
            levels[region.accepts] = scaled - math.log(policy.unit_restriction(region.name))
            ratios[region.accepts] = scaled - math.log(policy.restriction(region.name))
        for table in (levels, ratios):
            table[LOWER] = table[HIGHER] + _OUT_OF_REACH * (t > 0)
            table[HIGHER] += _OUT_OF_REACH * (t < 0)
        return self.withhold_equal(levels, ratios, self.withheld())

    def withhold_equal(self, levels: Floats, ratios: Floats, rows: Bools | None) -> Attained:
        """Raise the log levels of "equal", in place, to where no beta below 1 would accept it."""
        if rows is None or not rows.any():
            return levels, ratios
        policy = self.policy
        for table, least in ((levels, 0.0), (ratios, -math.log(policy.beta))):
            np.maximum(table[EQUAL], least, out=table[EQUAL], where=rows)
        if policy.is_worst_case:
            # As far off as a claim is at t = 0, so that the leaning follows the estimate's sign.
            at_null = np.log(policy.sides / (2 * policy.alpha * self.share))
            np.copyto(ratios[EQUAL], np.maximum(at_null, _JUST_OUTSIDE), where=rows)
        return levels, ratios

    def blur_equal(self, levels: Floats, ratios: Floats, t: Floats, half: Floats) -> None:
        """A continuity correction: "equal" gets the level of the worst statistic in t ± `half`."""
        for end in (t - half, t + half) if half.any() else ():
            for table, found in zip((levels, ratios), self.attained(end), strict=True):
                np.maximum(table[EQUAL], found[EQUAL], out=table[EQUAL], where=half > 0)

    def _ratio_to_given(self, region: Region, t: Floats, error: Floats) -> Floats:
        """With a given multiplier, a region's limit is the error that it really has."""
        low, high = self.span(region)
        model = region.laws(self.model)
        limit = np.full(len(t), -np.inf)
        for end in region.ends((low, high)):
            reached = region.error(model, np.clip(end, -LARGEST_STATISTIC, LARGEST_STATISTIC))
            limit = np.maximum(limit, reached)
        with np.errstate(invalid="ignore"):
            # An empty region has no limit, but the leaning should still follow the data.
            usual = error - np.log(self.share * self.policy.restriction(region.name))
            ratio = np.where(low < high, error - limit, np.logaddexp(usual, 0.0))
        # Errors near 1 round to the same number, so membership comes from the thresholds.
        return np.where((low < t) & (t < high), np.fmin(ratio, 0.0), np.fmax(ratio, _JUST_OUTSIDE))

    def choose(self, ratios: Floats) -> tuple[Ints, Ints, Bools]:
        """The decision, the leaning, and whether regions overlap."""
        lower, equal, higher = ratios
        leaning = leaning_of(ratios)
        accepted = np.where(leaning == EQUAL, equal, np.minimum(lower, higher)) <= 0
        overlap = (ratios <= 0).sum(axis=0, dtype=np.int8) > 1
        if self.policy.as_published:
            accepted &= ~overlap
        return np.where(accepted, leaning, UNDECIDED), leaning, overlap

    def posteriors(self, t: Floats) -> Floats:
        """The posterior probability of each hypothesis. The worst-case rule has no priors."""
        if self.policy.is_worst_case:
            return np.full((3, len(t)), np.nan)
        lower, higher = self.model.log_ratios(t)
        top = np.maximum(np.maximum(lower, higher), 0.0)
        weights = np.exp([lower - top, -top, higher - top])
        weights *= np.array(self.policy.priors)[:, None]
        return weights / (weights[LOWER] + weights[HIGHER] + weights[EQUAL])

    def decide(self, t: Floats) -> Decisions:
        """Decide every comparison from its statistic."""
        size, policy = len(t), self.policy
        is_symmetric = self.mirrored and policy.rule != "pairwise" and policy.in_alpha_and_beta
        decision, leaning = np.empty((2, size), np.int8)
        overlap = np.empty(size, np.bool_)
        levels, posteriors = np.empty((2, 3, size))

        def work(rule: Rule, rows: slice) -> None:
            bounded = np.minimum(np.maximum(t[rows], -LARGEST_STATISTIC), LARGEST_STATISTIC)
            is_plain = is_symmetric and rule.model.for_equal() is rule.model
            attained = rule._attained_by_symmetry if is_plain else rule.attained
            log_levels, ratios = attained(bounded)
            decision[rows], leaning[rows], overlap[rows] = rule.choose(ratios)
            np.exp(np.minimum(log_levels, 0.0), out=levels[:, rows])
            posteriors[:, rows] = rule.posteriors(bounded)

        self.in_blocks(work, "Deciding")
        return Decisions(decision, leaning, overlap, levels, posteriors)
