"""Everything about a sequential study that is fixed before its first decision."""

import math
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from cbmframe.arrays import Floats, Ints
from cbmframe.kernels.sequential.evidence import StoppingRule
from cbmframe.means.contrasts import Contrasts
from cbmframe.means.effects import LEAST_SPREAD_FOR_EQUAL
from cbmframe.means.estimates import Hypotheses
from cbmframe.means.estimation.published import Stein
from cbmframe.means.policy import Policy
from cbmframe.means.sequential import multipliers
from cbmframe.means.sequential.walk import MOST_EXACT_LOOKS, LookTiming
from cbmframe.progress import track

# Comparisons that differ in their share or SD each need multipliers of their own.
_MOST_EXACT_DESIGNS = 200
_MOST_LOOKS_SOLVED = 200_000
_LEAST_EXACT_RESTRICTION = 1e-11

_RARE_VARIANCE = 0.2  # that of 0/1 data with a rate of 28%
_EVENTS_FOR_NORMAL = 10

# Multipliers that are exact for normal data let errors on 0/1 data reach about 1.2 of their bounds.
_BINARY_CAUTION = 0.04
_BINARY_VARIANCE = 0.26  # at most a quarter, with room for a rounded SD

MultiplierKind: TypeAlias = Literal["anytime", "exact", "given"]
Obstacle: TypeAlias = Literal["together", "looks", "designs", "restrictions"]

VARIANCE = slice(
    StoppingRule._fields.index("variance"), StoppingRule._fields.index("most_ratio") + 1
)


@dataclass(frozen=True, eq=False)
class StudyDesign:
    """The comparisons and how they are sampled.

    Comparisons are numbered by series (one outcome of one stream) and then by contrast. `block`
    and `pilot` count each group's observations in a step and before the first step. `sigma` is
    each group's known SD; with pairs, its first element is that of the differences.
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

    @property
    def series(self) -> int:
        return len(self.share) // len(self.contrasts)

    @property
    def has_pilot(self) -> bool:
        return bool(self.pilot.any())

    @property
    def basis(self) -> str:
        """Where the variance comes from."""
        if self.has_pilot:
            return "SD from a pilot" if self.stein is None else "Stein's method on a pilot"
        return "estimated SD" if self.sigma is None else "known SD"

    @property
    def cost_of_a_look(self) -> int:
        """Roughly, in plain looks. Stein's method integrates at each one."""
        return 1 if self.stein is None else 20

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

    @property
    def step_size(self) -> Floats:
        """What one step of each contrast adds to the effective size, ϑ²/se²."""
        if self.sigma is None or self.paired:
            # No variances could make it less, so the half-normal prior is never too wide.
            return self.block[self.contrasts.groups].min(axis=1).astype(float)
        variance = self.sigma**2
        return self.step_variance(variance * self.block) / self.step_variance(variance)

    @property
    def moment_sets(self) -> int:
        """One set for the steps; and one for each group of a contrast, if they weigh unequally."""
        terms = self.contrasts.groups.shape[1]
        lopsided = terms > 2 or bool(np.ptp(self.block))
        return 1 + terms * (lopsided and self.sigma is None and not self.has_pilot)

    def _gains(self) -> list[Floats | float]:
        if self.moment_sets == 1:
            return [0.0] * 3
        block = self.block[self.contrasts.groups]
        return [(block * (self.contrasts.weights / block) ** r).sum(axis=1) for r in (2, 3, 4)]

    def _least_binary_steps(self) -> Floats | float:
        """The steps in which rare 0/1 events with the known SD become nearly normal."""
        if self.sigma is None or self.sigma.max() ** 2 > _RARE_VARIANCE * (1 + self.paired):
            return 0.0
        jump = np.abs(self.contrasts.weights / self.block[self.contrasts.groups]).max(axis=1)
        return _EVENTS_FOR_NORMAL * jump**2 / self.step_variance(self.sigma**2)

    def _binary_caution(self) -> float:
        """The extra standard error that 0/1 data must allow for, where the known SD suits them."""
        if self.sigma is None or self.policy.multipliers is not None:
            return 0.0
        return _BINARY_CAUTION * (self.sigma.max() ** 2 <= _BINARY_VARIANCE * (1 + self.paired))

    def observations(self, steps: Floats, contrast: Ints | int) -> Ints:
        """The observations behind some steps, in the largest group of their contrast."""
        groups = self.contrasts.groups[contrast]
        counts = self.pilot[groups] + steps.astype(np.int64)[..., None] * self.block[groups]
        return np.where(steps > 0, counts.max(axis=-1), 0)

    def rules(self, odds: Floats) -> Floats:
        """A row of `StoppingRule` for each comparison. Variances from a pilot are not yet in it."""
        policy, hypotheses = self.policy, self.hypotheses
        guarded = hypotheses.min_effect is None and policy.rule == "joint"
        constants = [
            policy.rule == "pairwise",
            hypotheses.min_effect or 0.0,
            self.step_size / hypotheses.omega0,
            LEAST_SPREAD_FOR_EQUAL if guarded and not policy.as_published else 0.0,
            0.0 if self.sigma is None else self.step_variance(self.sigma**2),
            1.0,
            1.0,
            self._least_binary_steps(),
            self._binary_caution(),
            *self._gains(),
            *np.log(policy.priors),
        ]
        table = np.empty((self.series, len(self.contrasts), len(StoppingRule._fields)))
        for column, constant in enumerate(constants):
            table[..., column] = constant
        rules = table.reshape(len(self.share), -1)
        rules[:, len(constants) :] = multipliers.by_pair(odds)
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
    if policy.multipliers is not None:
        return Multipliers("given", multipliers.given_odds(policy, len(design.share)))
    odds = multipliers.anytime_odds(policy, design.share)
    if design.sigma is None and not design.has_pilot and design.hypotheses.min_effect:
        odds += math.log(multipliers.MARGIN_FOR_UNKNOWN_VARIANCE)
    if design.sigma is None or looks is None:
        return Multipliers("anytime", odds)
    if design.together:
        return Multipliers("anytime", odds, "together")
    if looks > MOST_EXACT_LOOKS:
        return Multipliers("anytime", odds, "looks")
    distinct, position = np.unique(in_own_units(design.rules(odds)), axis=0, return_inverse=True)
    if len(distinct) > min(_MOST_EXACT_DESIGNS, _MOST_LOOKS_SOLVED / looks):
        return Multipliers("anytime", odds, "designs")
    if odds[odds < multipliers.NEVER].max() > -math.log(_LEAST_EXACT_RESTRICTION):
        return Multipliers("anytime", odds, "restrictions")
    stride = 6 // len(policy.regions)
    solved = [
        multipliers.exact_odds(StoppingRule(*row), design.timing, tuple(row[-6::stride]))
        for row in track(distinct.tolist(), "Solving designs", len(distinct))
    ]
    return Multipliers("exact", np.array(solved)[position.ravel()])


def in_own_units(rules: Floats) -> Floats:
    """Rules with a known variance, for steps that are measured in their own SD."""
    scaled, variance = rules.copy(), StoppingRule._fields.index("variance")
    scaled[:, StoppingRule._fields.index("min_effect")] /= np.sqrt(rules[:, variance])
    scaled[:, variance], scaled[:, StoppingRule._fields.index("least_binary_steps")] = 1.0, 0.0
    return scaled
