"""The design of a sequential test: all that is fixed before its first look.

That is its stopping rule's constants, and whether its thresholds are Wald's conservative ones,
which hold at any stopping time, or exact ones for a known SD and a last look.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from cbmframe.arrays import Bools, Floats, Ints
from cbmframe.kernels.sequential.columns import (
    ARRIVED,
    BINOMIAL,
    M13,
    N_MOMENTS,
    N_SUMS,
    NEVER,
    NORMAL,
    POISSON,
    SKEWED,
    SKEWED_IF_SEEN,
    StoppingRule,
)
from cbmframe.means.contrasts import Contrasts
from cbmframe.means.effects import LEAST_SPREAD_FOR_EQUAL
from cbmframe.means.estimates import Hypotheses, Values
from cbmframe.means.laws.discrete import TITLES
from cbmframe.means.laws.events import EventLaw
from cbmframe.means.policy import EQUAL, Policy, accepts
from cbmframe.means.sequential import multipliers
from cbmframe.means.sequential.walk import MOST_EXACT_LOOKS, LookTiming
from cbmframe.means.variances.published import Stein
from cbmframe.progress import track

# Conventional limits on time: comparisons that differ in their share or SD are each solved.
_MOST_EXACT_DESIGNS = 200
_MOST_LOOKS_SOLVED = 200_000
_LEAST_EXACT_RESTRICTION = 1e-11  # conventional: smaller errors are lost in the recursion's own

_RARE_VARIANCE = 0.2  # conventional: that of 0/1 data with a rate of 28%
_EVENTS_FOR_NORMAL = 10  # conventional: the textbook rule for a binomial's normal approximation

# Fitted to simulated 0/1 data, on which exact normal thresholds let errors reach 1.2 of the bounds.
_BINARY_CAUTION = 0.04
_BINARY_VARIANCE = 0.26  # derived: at most a quarter, with room for a rounded SD

LAW_CODES: dict[EventLaw, int] = {"binomial": BINOMIAL, "poisson": POISSON}
_BASES = {
    NORMAL: "estimated SD",
    SKEWED_IF_SEEN: "estimated SD",
    SKEWED: "estimated SD with a guard on skew",
} | {code: f"{TITLES[law]} likelihood" for law, code in LAW_CODES.items()}

MultiplierKind: TypeAlias = Literal["anytime", "exact", "given"]
Obstacle: TypeAlias = Literal["together", "looks", "designs", "restrictions"]

VARIANCE = slice(
    StoppingRule._fields.index("variance"), StoppingRule._fields.index("most_ratio") + 1
)


@dataclass(frozen=True)
class SumColumns:
    """The parts of a comparison's row of running sums that follow the moments of its steps."""

    group_sets: int
    has_bottom: bool
    paced_groups: int
    count_sets: int

    @property
    def bottom_at(self) -> int:
        return N_MOMENTS * (1 + self.group_sets)

    @property
    def pace_at(self) -> int:
        return self.bottom_at + (M13 + 1) * self.has_bottom

    @property
    def arrived(self) -> slice:
        return slice(self.counts_at - self.paced_groups, self.counts_at)

    @property
    def counts_at(self) -> int:
        return self.pace_at + (ARRIVED + self.paced_groups if self.paced_groups else 0)

    @property
    def width(self) -> int:
        return self.counts_at + N_SUMS * self.count_sets


@dataclass(frozen=True, eq=False)
class StudyDesign:
    """The comparisons and how they are sampled.

    Comparisons are numbered by series (one outcome of one stream) and then by contrast. `block`
    and `pilot` count each group's observations in a step and before the first step. `sigma` holds
    each group's known SD; with pairs, its first column is that of the differences. It and `laws`
    have a row for each series, or one for all. With `totals`, counts come with their trials.
    A study that is `always_matched` began in format 1 or 2, and keeps the rule that it had there.
    """

    hypotheses: Hypotheses
    policy: Policy
    contrasts: Contrasts
    share: Floats
    timing: LookTiming
    block: Ints
    pilot: Ints
    together: bool
    paired: bool
    sigma: Floats | None
    stein: Stein | None
    laws: Ints
    totals: bool
    early_claims: bool
    always_matched: bool

    @property
    def series(self) -> int:
        return len(self.share) // len(self.contrasts)

    def each(self, values: Floats | Ints | Bools | float) -> NDArray[Any]:
        """A value for each comparison, from values that broadcast to (series, contrast)."""
        return np.broadcast_to(values, (self.series, len(self.contrasts))).ravel()

    def _table(self, values: Values | Bools) -> NDArray[Any]:
        """One value, or else one for each comparison, shaped (series, contrast)."""
        return np.reshape(values, (-1, len(self.contrasts)) if np.ndim(values) else ())

    def of_series(self, series: Ints) -> Self:
        """The design of some of the series."""
        rows = np.arange(len(self.share)).reshape(self.series, -1)[series].ravel()
        sigma = self.sigma if self.sigma is None or len(self.sigma) == 1 else self.sigma[series]
        laws = self.laws if len(self.laws) == 1 else self.laws[series]
        hypotheses = self.hypotheses.take(rows)
        return replace(self, hypotheses=hypotheses, share=self.share[rows], sigma=sigma, laws=laws)

    def sigma_of(self, comparison: int) -> Floats | None:
        """The known SD of each group in a comparison's series."""
        if self.sigma is None:
            return None
        return self.sigma[comparison // len(self.contrasts) % len(self.sigma)]

    @cached_property
    def law(self) -> Ints:
        """Each comparison's."""
        return self.each(self.laws[:, None])

    @cached_property
    def counted(self) -> Bools:
        """The comparisons of binomial or Poisson counts."""
        return self.law >= BINOMIAL

    @cached_property
    def is_quotient(self) -> Bools:
        return self.hypotheses.is_ratio_of_means

    @cached_property
    def estimates_variance(self) -> Bools:
        """Where the variance is estimated afresh at each look."""
        return ~self.counted & (self.sigma is None and not self.has_pilot)

    @cached_property
    def profiled(self) -> Bools:
        """Where the likelihood has a nuisance parameter. One rate has none."""
        return self.estimates_variance | (self.counted & (len(self.block) > 1))

    @property
    def has_pace(self) -> bool:
        """Whether one group's rows can run ahead of another's."""
        return len(self.block) > 1 and not self.paired

    def offsets(self, effects: Values, rows: Ints | int | slice = slice(None)) -> Floats:
        """How far effects lie above the null, on the scale of the steps."""
        given = self.hypotheses.take(rows)
        with np.errstate(all="ignore"):
            logs = np.log(np.divide(effects, given.null)) / given.log_unit
        return np.where(given.log_unit == 0, effects - given.null, logs)

    def effects(self, offsets: Floats, rows: Ints | slice = slice(None)) -> Floats:
        """The inverse of `offsets`."""
        given = self.hypotheses.take(rows)
        if not np.any(given.log_unit):
            return offsets + given.null
        with np.errstate(all="ignore"):
            ratios = given.null * np.exp(offsets * given.log_unit)
        return np.where(given.log_unit == 0, offsets + given.null, ratios)

    @property
    def has_pilot(self) -> bool:
        return bool(self.pilot.any())

    @property
    def basis(self) -> str:
        """Where the variance comes from."""
        if self.has_pilot:
            return "SD from a pilot" if self.stein is None else "Stein's method on a pilot"
        if self.sigma is not None:
            return "known SD"
        return ", ".join(dict.fromkeys(_BASES[law] for law in np.unique(self.laws)))

    @property
    def cost_of_a_look(self) -> int:
        """Roughly, in plain looks. Stein's method integrates at each one, and counts are fitted."""
        return 20 if self.stein else 3 if self.laws.max() >= BINOMIAL else 1

    @property
    def limits(self) -> Ints:
        """The most observations that each group can contribute."""
        if self.timing.last_step is None:
            return np.full(len(self.block), np.iinfo(np.int64).max)
        return self.pilot + self.timing.last_step * self.block

    def step_variance(self, variance: Floats) -> Floats:
        """The variance of one step of each contrast, from the groups' along the last axis."""
        if self.paired:
            return variance[..., :1]
        used = (variance / self.block)[..., self.contrasts.groups]
        return (self.contrasts.weights**2 * used).sum(axis=-1)

    @cached_property
    def step_size(self) -> Floats:
        """What one step of each contrast adds to the effective size, ϑ²/se²."""
        if self.sigma is None or self.paired:
            # No variances could make it less, so the half-normal prior is never too wide.
            return self.block[self.contrasts.groups].min(axis=1).astype(float)
        variance = self.sigma**2
        return self.step_variance(variance * self.block) / self.step_variance(variance)

    @cached_property
    def balanced(self) -> Bools:
        """The contrasts in which the skews of like groups cancel."""
        block = self.block[self.contrasts.groups]
        cubes = self.contrasts.weights**3 / block**2
        return (np.abs(cubes.sum(axis=1)) < 1e-9 * np.abs(cubes).sum(axis=1)) & (not self.paired)

    @cached_property
    def columns(self) -> "SumColumns":
        terms, measured = self.contrasts.groups.shape[1], self.estimates_variance
        lopsided = terms > 2 or bool(np.ptp(self.block))
        return SumColumns(
            group_sets=terms * bool(lopsided and measured.any()),
            has_bottom=bool((self.is_quotient & measured).any()),
            paced_groups=terms * self.has_pace,
            count_sets=terms * bool(self.counted.any()),
        )

    def _gains(self) -> dict[str, Floats | float]:
        names = ("second_gain", "third_gain", "fourth_gain")
        if not self.columns.group_sets:
            return dict.fromkeys(names, 0.0)
        block, weights = self.block[self.contrasts.groups], self.contrasts.weights
        scale = np.where(self._table(self.is_quotient), np.abs(weights).sum(axis=1) / 2, 1.0)
        return {
            name: (block * (weights / block) ** power).sum(axis=1) / scale**power
            for power, name in enumerate(names, 2)
        }

    def _for_binary_data(self) -> dict[str, Floats | float]:
        """The steps in which rare 0/1 events with the known SD become nearly normal, and the extra
        standard error that 0/1 data must allow for where that SD suits them."""
        if self.sigma is None:
            return {"least_binary_steps": 0.0, "binary_caution": 0.0}
        variance = self.sigma.max(axis=1, keepdims=True) ** 2 / (1 + self.paired)
        jump = np.abs(self.contrasts.weights / self.block[self.contrasts.groups]).max(axis=1)
        steps = _EVENTS_FOR_NORMAL * jump**2 / self.step_variance(self.sigma**2)
        suits = (variance <= _BINARY_VARIANCE) & (self.policy.multipliers is None)
        return {
            "least_binary_steps": np.where(variance > _RARE_VARIANCE, 0.0, steps),
            "binary_caution": _BINARY_CAUTION * suits,
        }

    def _for_early_claims(self) -> dict[str, Floats | float]:
        """Without `early_claims`, only the last look is offered what the multipliers leave over."""
        policy, has_margin = self.policy, self.each(self._table(self.hypotheses.has_margin))
        first = 0.0 if self.early_claims else self.timing.last_step or np.inf
        plain = policy.in_alpha_and_beta and not (policy.as_published or self.always_matched)
        offered = has_margin & (self.early_claims | (self.profiled & plain))
        spare = multipliers.SPARE_ALPHA * policy.claim_tails() * self.share
        return {
            "early_from": self._table(np.where(offered, first, np.inf)),
            "early_odds": self._table(-np.log(spare)),
        }

    def observations(self, steps: Floats, contrast: Ints | int) -> Ints:
        """The observations behind some steps, in the largest group of their contrast."""
        groups = self.contrasts.groups[contrast]
        counts = self.pilot[groups] + steps.astype(np.int64)[..., None] * self.block[groups]
        return np.where(steps > 0, counts.max(axis=-1), 0)

    @cached_property
    def _constants(self) -> list[Any]:
        """The fields of `StoppingRule` before the odds. Each broadcasts to (series, contrast)."""
        policy, given, laws = self.policy, self.hypotheses, self.laws[:, None]
        has_margin, logged = self._table(given.has_margin), self._table(given.log_unit != 0)
        below = np.where(logged, -self._table(self.offsets(given.low)), self._table(given.below))
        above = np.where(logged, self._table(self.offsets(given.high)), self._table(given.above))
        least_spread = LEAST_SPREAD_FOR_EQUAL * (policy.rule == "joint" and not policy.as_published)
        named = {
            "pairwise": policy.rule == "pairwise",
            "null": np.where(logged, -self._table(self.offsets(1.0)), self._table(given.null)),
            "min_effect": np.where(has_margin, above, 0.0),
            "reach_below": np.where(has_margin, below / above, 1.0),
            "is_ratio": self._table(self.is_quotient),
            "law": laws,
            "totals": self.totals,
            "balanced": self.balanced,
            "bottom_at": self.columns.bottom_at,
            "pace_at": self.columns.pace_at,
            "counts_at": self.columns.counts_at,
            # With a minimum effect, only the intervals use a prior.
            "information": (1.0 if self.totals else self.step_size)
            / np.where(has_margin, 1.0, given.omega0),
            "least_spread": np.where(
                has_margin, 0.0, np.where(laws < BINOMIAL, least_spread, np.inf)
            ),
            "variance": 0.0 if self.sigma is None else self.step_variance(self.sigma**2),
            "least_ratio": 1.0,
            "most_ratio": 1.0,
            **self._for_binary_data(),
            **self._gains(),
            **self._for_early_claims(),
        }
        return [*(named[name] for name in StoppingRule._fields[:-9]), *np.log(policy.priors)]

    def rules(self, odds: Floats) -> Floats:
        """A row of `StoppingRule` for each comparison. Variances from a pilot are not yet in it."""
        table = np.empty((self.series, len(self.contrasts), len(StoppingRule._fields)))
        for column, constant in enumerate(self._constants):
            table[..., column] = constant
        rules = table.reshape(len(self.share), -1)
        rules[:, len(self._constants) :] = multipliers.by_pair(odds)
        return rules


@dataclass(frozen=True, eq=False)
class Multipliers:
    """Log odds for each comparison and region; `kind` says where they came from.

    `obstacle` says why a design with a known SD and a last look did not get exact ones.
    """

    kind: MultiplierKind
    odds: Floats
    obstacle: Obstacle | None = None


def multipliers_of(design: StudyDesign) -> Multipliers:
    """The multipliers of a design."""
    policy, looks = design.policy, design.timing.looks
    if policy.least_divergent:
        return _of_least_divergent(design)
    if policy.multipliers is not None:
        return Multipliers("given", multipliers.given_odds(policy, len(design.share)))
    odds = multipliers.anytime_odds(policy, design.share)
    odds[design.profiled & design.hypotheses.has_margin] += math.log(
        multipliers.MARGIN_FOR_PROFILES
    )
    if design.early_claims:  # exact likelihood ratios leave nothing over by themselves
        claims = np.array([accepts(name) != EQUAL for name in policy.regions])
        exact = ~design.profiled & design.hypotheses.has_margin
        odds[np.ix_(exact, claims)] -= math.log1p(-multipliers.SPARE_ALPHA)
    if design.sigma is None or looks is None:
        return Multipliers("anytime", odds)
    if design.together:
        return Multipliers("anytime", odds, "together")
    if looks > MOST_EXACT_LOOKS:
        return Multipliers("anytime", odds, "looks")
    distinct, position = np.unique(in_own_units(design.rules(odds)), axis=0, return_inverse=True)
    if len(distinct) > min(_MOST_EXACT_DESIGNS, _MOST_LOOKS_SOLVED / looks):
        return Multipliers("anytime", odds, "designs")
    if odds[odds < NEVER].max() > -math.log(_LEAST_EXACT_RESTRICTION):
        return Multipliers("anytime", odds, "restrictions")
    stride = 6 // len(policy.regions)
    solved = [
        multipliers.exact_odds(StoppingRule(*row), design.timing, tuple(row[-6::stride]))
        for row in track(distinct.tolist(), "Solving designs", len(distinct))
    ]
    return Multipliers("exact", np.array(solved)[position.ravel()])


def _of_least_divergent(design: StudyDesign) -> Multipliers:
    """The pairs paper's Theorem 4.1. A divergence grows with the effect in a step's own units."""
    own = multipliers_of(replace(design, policy=design.policy.solved_by_row()))
    rules = design.rules(own.odds)
    step = StoppingRule(*(rules if design.sigma is None else in_own_units(rules)).T)
    effect = np.where(step.min_effect > 0, step.min_effect, np.sqrt(step.information))
    hardest = np.lexsort([design.share, effect])[0]
    return Multipliers(own.kind, np.tile(own.odds[hardest], (len(rules), 1)))


def in_own_units(rules: Floats) -> Floats:
    """Rules with a known variance, for steps that are measured in their own SD."""
    scaled, variance = rules.copy(), StoppingRule._fields.index("variance")
    scaled[:, StoppingRule._fields.index("min_effect")] /= np.sqrt(rules[:, variance])
    scaled[:, variance] = 1.0
    for name in ("least_binary_steps", "null"):
        scaled[:, StoppingRule._fields.index(name)] = 0.0
    return scaled
