"""Simultaneous tests and confidence intervals: a family's estimates, under one rule.

Each comparison is tested at its Bonferroni share, by its t statistic or else by its own pivot.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cbmframe.arrays import Bools, Floats, Ints
from cbmframe.kernels.student import LARGEST_STATISTIC
from cbmframe.kernels.threads import map_blocks, slices
from cbmframe.means.effects import (
    AnyEffect,
    EffectModel,
    HalfNormal,
    LopsidedMargins,
    MinimumEffect,
    SomeMargins,
    SteinHalfNormal,
    SteinMinimumEffect,
    student_quantile,
)
from cbmframe.means.estimates import Estimates, Hypotheses, Pivot, Values
from cbmframe.means.laws.base import StudentPivot
from cbmframe.means.laws.lattice import Resolution
from cbmframe.means.pivots import attained_by_pivot, interval_by_pivot
from cbmframe.means.policy import EQUAL, HIGHER, LOWER, UNDECIDED, Policy
from cbmframe.means.rule import Decisions, Rule
from cbmframe.means.scales import SilentPivot

LARGEST_GROWTH = 1000.0  # conventional: where the search for a larger sample gives up
_GROWTHS, _STRIDE = np.geomspace(1.1, LARGEST_GROWTH, 72), 6  # steps of 10%, tried six at a time


@dataclass(frozen=True, eq=False)
class Family:
    """Comparisons that are ready to be decided, each with its `share` of the error rates.

    `loadings` give their correlations within each analysis, where the multiplicity uses those.
    `resolution` is that of the rows, where there are any.
    """

    estimates: Estimates
    hypotheses: Hypotheses
    policy: Policy
    share: Floats
    loadings: Floats | None = None
    resolution: Resolution | None = None

    @cached_property
    def computable(self) -> Bools:
        needs_no_size = self.hypotheses.has_margin | self.policy.is_worst_case
        return self.estimates.usable & (needs_no_size | (self.estimates.n > 0))

    @cached_property
    def _is_whole(self) -> bool:
        return bool(self.computable.all())

    @cached_property
    def rule(self) -> Rule:
        """The rule of the computable comparisons."""
        return Rule(self._model(), self.policy, self.among_computable(self.share))

    def _model(self) -> EffectModel:
        hypotheses = self.hypotheses.take(self.computable)
        if not hypotheses.has_margin.any():
            return self._without_margin()
        model = self._minimum_effect(hypotheses.above)
        if hypotheses.is_lopsided:
            model = LopsidedMargins(self._minimum_effect(hypotheses.below), model)
        if hypotheses.has_margin.all():
            return model
        return SomeMargins(model, self._without_margin(), hypotheses.has_margin)

    def _without_margin(self) -> EffectModel:
        estimates, kept = self.estimates, self.among_computable
        df = kept(estimates.df)
        if self.policy.is_worst_case:
            return AnyEffect(np.zeros(len(df)), df)
        with np.errstate(over="ignore"):
            tau = _within_range(np.sqrt(kept(estimates.n) / self.hypotheses.omega0))
        if estimates.interval is not None:
            return SteinHalfNormal(tau, *map(kept, estimates.interval))
        return HalfNormal(tau, df, df if estimates.equal_df is None else kept(estimates.equal_df))

    def _minimum_effect(self, distance: Values) -> EffectModel:
        estimates, kept = self.estimates, self.among_computable
        with np.errstate(over="ignore"):
            margin = _within_range(distance / kept(estimates.se))
        if estimates.interval is not None:
            return SteinMinimumEffect(margin, *map(kept, estimates.interval))
        return MinimumEffect(margin, kept(estimates.df))

    @cached_property
    def statistic(self) -> Floats:
        with np.errstate(all="ignore"):
            t = (self.estimates.estimate - self.hypotheses.null) / self.estimates.se
        return t if self._is_whole else np.where(self.computable, t, np.nan)

    def among_computable(self, values: Floats) -> Floats:
        """Keep the elements that `rule` covers."""
        return values if self._is_whole else values[self.computable]

    def rule_of(self, rows: Ints) -> Rule:
        """The rule of some computable comparisons, by their positions in the whole family."""
        return self.rule.take(rows if self._is_whole else np.cumsum(self.computable)[rows] - 1)

    def spread(self, values: np.ndarray, blank: float = np.nan) -> np.ndarray:
        """Lay values from `rule` out over the whole family, along their last axis."""
        if self._is_whole:
            return values
        whole = np.full((*values.shape[:-1], len(self.computable)), blank, values.dtype)
        whole[..., self.computable] = values
        return whole

    def variance_df(self) -> Floats | None:
        """The df of each standard error in `rule`, where its model leaves out how that varies."""
        estimates = self.estimates
        if self.hypotheses.min_effect is None and np.isfinite(estimates.df).any():
            return None
        df = estimates.df if estimates.variance_df is None else estimates.variance_df
        df = self.among_computable(df)
        return None if np.isinf(df).all() else df

    def _pivots(self) -> Iterator[tuple[Ints, Pivot]]:
        for rows, pivot in self.estimates.pivots:
            if (known := self.computable[rows]).any():
                yield rows[known], pivot.take(known)

    def _attained(self, rows: Ints, pivot: Pivot, rule: Rule) -> tuple[Floats, Floats, Floats]:
        hypotheses, df = self.hypotheses.take(rows), self.estimates.df[rows]
        return attained_by_pivot(pivot, rule, hypotheses, self._bounded(rows), df)

    @cached_property
    def _judged(self) -> list[tuple[Ints, tuple[Floats, Floats, Floats]]]:
        return [
            (rows, self._attained(rows, pivot, self.rule_of(rows)))
            for rows, pivot in self._pivots()
        ]

    @cached_property
    def counted(self) -> Bools:
        """The comparisons of counts, whose estimates have no density."""
        counted = np.zeros(len(self.share), np.bool_)
        for rows, pivot in self.estimates.pivots:
            counted[rows] = not (pivot.continuous or isinstance(pivot, SilentPivot))
        return counted & self.computable

    @property
    def claims_only(self) -> Bools:
        """Where the worst-case rule has no minimum effect, and so is the plain t-test."""
        return self.computable & ~self.hypotheses.has_margin & self.policy.is_worst_case

    @property
    def never_equal(self) -> Bools:
        """Those, and the comparisons of counts that have no minimum effect."""
        return (self.counted & ~self.hypotheses.has_margin) | self.claims_only

    @cached_property
    def score(self) -> Floats:
        """The statistic to report. For counts, it is the one that has their tail at the null."""
        score = self.statistic.copy()
        for rows, (_, _, matched) in self._judged if self.counted.any() else ():
            score[rows] = np.where(self.counted[rows], matched + 0.0, score[rows])
        return score

    def decide(self, *, alone: bool = False) -> Decisions:
        """Decide each comparison at its share, or as if it were `alone` in the family.

        One that cannot be computed has a leaning of -1.
        """
        judged = replace(self, share=np.ones(len(self.share))) if alone else self
        made = judged._by_statistic()
        equal = (made.decision == EQUAL) | made.overlap
        rows = np.flatnonzero(equal & ~self.hypotheses.has_margin)
        if self.resolution is None or not len(rows):
            return made
        with np.errstate(all="ignore"):
            half = self.resolution.half_step(rows, self._bounded(rows))
            wide = self._is_wide(rows, self.resolution.extent(rows))
        if not (doubted := wide | (half > 0)).any():
            return made
        rows, t = rows[doubted], self._bounded(rows[doubted])
        rule = judged.rule_of(rows)
        levels, ratios = rule.attained(t)
        for own, by_pivot in judged._judged:
            _, theirs, ours = np.intersect1d(own, rows, assume_unique=True, return_indices=True)
            levels[:, ours], ratios[:, ours] = by_pivot[0][:, theirs], by_pivot[1][:, theirs]
        rule.blur_equal(levels, ratios, t, half[doubted])
        rule.withhold_equal(levels, ratios, wide[doubted])
        made.decision[rows], made.leaning[rows], made.overlap[rows] = rule.choose(ratios)
        made.levels[EQUAL, rows] = np.exp(np.minimum(levels[EQUAL], 0.0))
        return replace(made, too_coarse=equal & (made.decision == UNDECIDED))

    def _is_wide(self, rows: Ints, extent: Floats) -> Bools:
        """Where the interval is wider than `extent` standard errors, and so rules nothing out."""
        wide, known = np.zeros(len(rows), np.bool_), extent > 0
        if self.policy.multipliers is None and (rows := rows[known]).size:
            reach = np.abs(self.intervals(rows) - self.estimates.estimate[rows])
            if (barred := self.policy.barred) is not None:
                reach[:] = reach[int(barred == HIGHER)]  # the other end is open
            wide[known] = reach.sum(axis=0) > extent[known] * self.estimates.se[rows]
        return wide

    def _by_statistic(self) -> Decisions:
        made = self.rule.decide(self.among_computable(self.statistic))
        made = Decisions(
            self.spread(made.decision, UNDECIDED),
            self.spread(made.leaning, -1),
            self.spread(made.overlap, False),
            self.spread(made.levels),
            self.spread(made.posteriors),
        )
        for rows, (levels, ratios, matched) in self._judged:
            rule = self.rule_of(rows)
            made.decision[rows], made.leaning[rows], made.overlap[rows] = rule.choose(ratios)
            made.levels[:, rows] = np.exp(np.minimum(levels, 0.0))
            made.posteriors[:, rows] = rule.posteriors(matched)
        return made

    def _bounded(self, rows: Ints) -> Floats:
        return self.statistic[rows].clip(-LARGEST_STATISTIC, LARGEST_STATISTIC)

    def intervals(self, rows: Ints, tail: Floats | None = None) -> Floats:
        """The two ends for some comparisons: the effects that the rule's thresholds would not
        reject, or else those outside a `tail` on each side, which is given for the whole family.
        """
        ends, known = np.full((2, len(rows)), np.nan), self.computable[rows]
        if not (rows := rows[known]).size:
            return ends
        every = self.estimates
        estimate, se, df = every.estimate[rows], every.se[rows], every.df[rows]
        if tail is None:
            below, above = self.rule_of(rows).claim_thresholds()
        else:
            above = student_quantile(np.log(tail[rows]), df)
            below = -above
        with np.errstate(over="ignore", invalid="ignore"):
            found = estimate + np.maximum([above, -below], 0.0) * se * [[-1.0], [1.0]]
            for own, pivot in self._pivots():
                _, theirs, ours = np.intersect1d(own, rows, assume_unique=True, return_indices=True)
                student = StudentPivot(estimate, se, df).take(ours)
                tails = student.tails(found[0, ours])[0], student.tails(found[1, ours])[1]
                part, chosen, claimed = pivot.take(theirs), rows[ours], None
                if tail is None and len(chosen):
                    ratios = self._attained(chosen, part, self.rule_of(chosen))[1]
                    claimed = ratios[[HIGHER, LOWER]] <= 0
                null = self.hypotheses.take(chosen).null + np.zeros(len(chosen))
                inverted = interval_by_pivot(part, tails, estimate[ours], se[ours], null, claimed)
                least, most = (bound + np.zeros(len(ours)) for bound in part.bounds())
                found[:, ours] = np.where(np.isinf(found[:, ours]), [least, most], inverted)
        ends[:, known] = found
        return ends

    def divergences(self) -> Floats:
        """The Kullback-Leibler divergence of H₀ from H₊, for each comparison of `rule`."""
        model = self.rule.model
        parts = map_blocks(
            lambda rows: model.take(rows).divergence(rows.stop - rows.start),
            slices(len(self.rule.share), model.block // 64),
            "Divergences",
        )
        return np.concatenate([np.empty(0), *parts])

    def growth_to_decide(self, row: int) -> tuple[float, int]:
        """The factor by which a comparison's sample must grow, if its estimate and SDs held.

        It comes with the decision then, and is infinite where `LARGEST_GROWTH` is not enough.
        """
        one, half, extent = np.array([row]), np.zeros(1), np.full(1, np.nan)
        if self.resolution is not None and not self.hypotheses.take(row).has_margin:
            with np.errstate(all="ignore"):
                half = self.resolution.half_step(one, self._bounded(one))
                extent = self.resolution.extent(one)
        is_wide = self._is_wide(one, extent)[0]

        def decisions(factors: Floats) -> Ints:
            rows, root = np.full(len(factors), row), np.sqrt(factors)
            rule = self.rule_of(rows)
            rule = replace(rule, model=rule.model.grown(factors))
            t = self._bounded(rows) * root
            for own, pivot in self.estimates.pivots:
                if row in own and (grown := pivot.take(own.searchsorted(rows)).grown(factors)):
                    levels, ratios, _ = self._attained(rows, grown, rule)
                    break
            else:
                levels, ratios = rule.attained(t)
            rule.blur_equal(levels, ratios, t, half / root)
            if is_wide:
                width = 2 * np.abs(rule.claim_thresholds()).min(axis=0)
                rule.withhold_equal(levels, ratios, width > extent * root)
            return rule.choose(ratios)[0]

        coarse = decisions(_GROWTHS[_STRIDE - 1 :: _STRIDE]) != UNDECIDED
        if not coarse.any():
            return np.inf, UNDECIDED
        factors = _GROWTHS[coarse.argmax() * _STRIDE :][:_STRIDE]
        fine = decisions(factors)
        first = int((fine != UNDECIDED).argmax())
        return float(factors[first]), int(fine[first])


def _within_range(scale: Floats) -> Floats:
    """A model's parameter, kept where its square can be computed. NaN, which is unused, is too."""
    return np.fmin(np.fmax(scale, 1 / LARGEST_STATISTIC, out=scale), LARGEST_STATISTIC, out=scale)
