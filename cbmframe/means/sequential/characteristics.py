"""Wald's operating characteristic (OC) and average sample number (ASN), and real error rates.

They come from numerical integration where the SD is known, and otherwise by Monte Carlo.

References
----------
Wald (1947), "Sequential Analysis".
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from cbmframe.arrays import Floats, Ints
from cbmframe.kernels.sequential.columns import BINOMIAL, M2, NEVER, SKEWED, STEPS, StoppingRule
from cbmframe.kernels.sequential.looks import STEPS_TO_SEE_SKEW
from cbmframe.kernels.sequential.trials import run_trials, run_trials_of_groups
from cbmframe.kernels.threads import map_blocks, slices
from cbmframe.means.guarantee import ErrorRates
from cbmframe.means.policy import EQUAL, HIGHER, LOWER
from cbmframe.means.sequential.design import VARIANCE, StudyDesign, in_own_units
from cbmframe.means.sequential.study import RunningStudy, pilot_estimates
from cbmframe.means.sequential.walk import (
    MOST_EXACT_LOOKS,
    LookSchedule,
    RandomWalk,
    schedule_of,
)
from cbmframe.progress import track

# Conventional limits on time.
_LOOKS_SIMULATED_IN_FULL = 256
_TRIALS_IN_A_BLOCK = 500
_TRIALS_FOR_RATES = 9_000
_MOST_TYPICAL = 6
_LOOKS_FOR_CEILINGS = 200
# Conventional: the accuracy that is stated, with every look followed and with only some.
_RECURSION_ERROR, _THINNED_ERROR = 1e-6, 1e-4


@dataclass(frozen=True, eq=False)
class MonitoredComparison:
    """One comparison: its rule, its row, and the true SD of each group (or of pairs).

    Counts and ratios need the reference's mean as `base`. With `of_rates`, each SD follows from its
    group's rate.
    """

    design: StudyDesign
    rule: Floats
    row: int
    sd: Floats
    base: float = math.nan
    of_rates: bool = False

    def means_at(self, offset: float) -> Floats:
        """Each group's mean at a true effect."""
        design, effect = self.design, StoppingRule(*self.rule).null + offset
        if len(design.block) == 1:
            return np.array([effect])
        means = np.full(len(design.block), self.base)
        tops = design.contrasts.groups[self.contrast, design.contrasts.weights[self.contrast] > 0]
        is_ratio = StoppingRule(*self.rule).is_ratio
        means[tops] = self.base * effect if is_ratio else self.base + effect
        return means

    def at(self, offset: float) -> "MonitoredComparison":
        """The comparison with the SDs that it has at a true effect."""
        if not self.of_rates:
            return self
        rates = self.means_at(offset)
        return replace(self, sd=np.sqrt(np.abs(rates * (1 - rates))))

    @property
    def contrast(self) -> int:
        return self.row % len(self.design.contrasts)

    @property
    def step_sd(self) -> float:
        return math.sqrt(self.design.step_variance(self.sd**2)[self.contrast])

    @property
    def is_exact(self) -> bool:
        """Whether the rule's variance is the true one, so that the recursion applies."""
        known = bool(np.all(self.design.sigma_of(self.row) == self.sd))
        return known and StoppingRule(*self.rule).early_from == math.inf

    def walk(self) -> RandomWalk:
        return RandomWalk(
            StoppingRule(*in_own_units(self.rule[None])[0].tolist()),
            schedule_of(self.design.timing),
        )


def sd_so_far(study: RunningStudy, comparison: int) -> Floats | None:
    """Each group's known SD, or else its SD so far. None where the rows cannot tell."""
    design = study.design
    if design.sigma is not None:
        return design.sigma_of(comparison)
    series, contrast = divmod(comparison, len(design.contrasts))
    if design.paired:
        sd = np.sqrt(
            study.moments[comparison, [M2, M2]] / max(study.running[comparison, STEPS] - 1, 1)
        )
    else:
        squares = np.nan_to_num(study.cell_moments()[1]).reshape(design.series, -1)[series]
        sd = np.sqrt(squares / np.maximum(study.counts[series] - 1, 1))
    return sd if design.step_variance(sd**2)[contrast] > 0 else None


@dataclass(frozen=True, eq=False)
class DecisionChances:
    """A row of chances for each effect. The errors are numerical ones, or standard errors."""

    chances: Floats
    expected_n: Floats
    chance_error: float
    size_error: float


def characteristics(
    monitored: MonitoredComparison, effects: Floats, trials: int, seed: int
) -> DecisionChances:
    """Effects are measured from the null. Every effect gets the same seed, so curves are smooth."""
    design = monitored.design
    group = design.contrasts.groups[monitored.contrast]
    labelled = track(effects.tolist(), "Effects", len(effects))
    if monitored.is_exact:
        walk = monitored.walk()
        found = [walk.chances(effect / monitored.step_sd) for effect in labelled]
        chances, steps = (np.array(each) for each in zip(*found, strict=True))
        thinned = (design.timing.looks or math.inf) > MOST_EXACT_LOOKS
        chance_error = _THINNED_ERROR if thinned else _RECURSION_ERROR
        size_error = chance_error * steps.max() * design.block[group].max()
    else:
        chances, steps, spread = np.empty((len(effects), 4)), *np.empty((2, len(effects)))
        for row, effect in enumerate(labelled):
            decisions, used = _simulate(monitored.at(effect), np.full(trials, effect), seed)
            chances[row] = np.bincount(decisions, minlength=4) / trials
            steps[row], spread[row] = used.mean(), used.std()
        chance_error = math.sqrt(max((chances * (1 - chances)).max(), 1 / trials) / trials)
        size_error = spread.max() * design.block[group].max() / math.sqrt(trials)
    expected = (design.pilot[group] + steps[:, None] * design.block[group]).max(axis=1)
    return DecisionChances(chances, expected, chance_error, float(size_error))


def error_rates(study: RunningStudy) -> ErrorRates | None:
    """The error rates that a study's multipliers really have; None until they can be known.

    Comparisons that stop together may end on any look, so their rates are ceilings: the chance
    that some look shows the wrong decision.
    """
    design, horizon = study.design, None
    if design.together and (design.timing.looks or math.inf) > _LOOKS_FOR_CEILINGS:
        horizon = _LOOKS_FOR_CEILINGS
        last_step = int(design.timing.steps_at(np.array(horizon)))
        design = replace(design, timing=replace(design.timing, last_step=last_step))
    rules = design.rules(study.multipliers.odds)
    contrast = np.arange(len(rules)) % len(design.contrasts)
    # A comparison's rates depend on its SD if that matters, its rule and its pilots.
    needs_sd = design.sigma is None and design.hypotheses.min_effect is not None
    spread = study.moments[:, M2] / np.maximum(study.running[:, STEPS] - 1, 1) * needs_sd
    pilots = np.sort(design.pilot[design.contrasts.groups], axis=1)[contrast]
    traits = np.column_stack([spread, rules, pilots])
    usable = np.flatnonzero(spread > 0) if needs_sd else np.arange(len(rules))
    if not len(usable):
        return None
    _, first, counts = np.unique(traits[usable], axis=0, return_index=True, return_counts=True)
    if sampled := len(first) > _MOST_TYPICAL:
        middles = (np.arange(_MOST_TYPICAL) + 0.5) * len(usable) / _MOST_TYPICAL
        first, counts = (
            first[np.searchsorted(counts.cumsum(), middles)],
            np.ones(_MOST_TYPICAL, int),
        )
    table, error = np.zeros((3, 3)), 0.0
    for index, weight in zip(usable[first], counts * len(rules) / counts.sum(), strict=True):
        sd = sd_so_far(study, index) if needs_sd else design.sigma_of(index)
        sd = np.ones(len(design.block)) if sd is None else sd
        part, part_error = _wrong_decisions(MonitoredComparison(design, rules[index], index, sd))
        table, error = table + weight * part, error + weight * part_error
    sampled = sampled or len(usable) < len(rules)
    return ErrorRates(
        table, "estimate" if needs_sd else None, error, sampled, horizon, design.together
    )


def _wrong_decisions(monitored: MonitoredComparison) -> tuple[Floats, float]:
    trials = _TRIALS_FOR_RATES // (3 if monitored.design.together else 1)
    trials //= min(monitored.design.cost_of_a_look, 5)
    if not monitored.design.together:
        table = _decisions_by_hypothesis(monitored, trials)[:, :3]
    else:
        table = np.empty((3, 3))
        for decision in (LOWER, EQUAL, HIGHER):
            rule = monitored.rule.copy()
            rule[-6:][np.arange(6) // 2 != decision] = NEVER  # no other region stops the study
            alone = replace(monitored, rule=rule)
            table[:, decision] = _decisions_by_hypothesis(alone, trials)[:, decision]
    np.fill_diagonal(table, 0.0)
    variances = (table * (1 - table)).sum(axis=0)
    variance = max(variances[EQUAL], variances[LOWER] + variances[HIGHER], 1 / trials)
    return table, 0.0 if monitored.is_exact else math.sqrt(variance / trials)


def _decisions_by_hypothesis(monitored: MonitoredComparison, trials: int) -> Floats:
    if monitored.is_exact:
        return monitored.walk().errors()
    rule = StoppingRule(*monitored.rule)
    sizes = np.full(trials, rule.min_effect)
    if not rule.min_effect:
        scale = monitored.step_sd * math.sqrt(rule.information)
        sizes = scale * np.abs(np.random.default_rng(0).standard_normal(trials))
    sides = enumerate((-rule.reach_below, 0, 1), 1)
    decisions = [_simulate(monitored, side * sizes, seed)[0] for seed, side in sides]
    return np.array([np.bincount(each, minlength=4) for each in decisions]) / trials


def _simulate(monitored: MonitoredComparison, effects: Floats, seed: int) -> tuple[Ints, Floats]:
    """Each trial's decision, and the steps that it took."""
    timing = monitored.design.timing
    if monitored.design.law[monitored.row] == SKEWED:
        waited = timing.steps_at(np.array(max(timing.looks_by(STEPS_TO_SEE_SKEW), 1)))
        timing = replace(timing, first_step=int(waited))
    schedule = schedule_of(timing, _LOOKS_SIMULATED_IN_FULL, gap=4)
    blocks = slices(len(effects), _TRIALS_IN_A_BLOCK // monitored.design.cost_of_a_look)
    seeds = np.random.SeedSequence(seed).spawn(len(blocks))
    parts = map_blocks(
        lambda job: _run_block(monitored, schedule, effects[job[0]], np.random.default_rng(job[1])),
        list(zip(blocks, seeds, strict=True)),
        "Simulating",
    )
    decisions, used = zip(*parts, strict=True)
    return np.concatenate(decisions), np.concatenate(used)


def _run_block(
    monitored: MonitoredComparison,
    schedule: LookSchedule,
    effects: Floats,
    rng: np.random.Generator,
) -> tuple[Ints, Floats]:
    design, trials = monitored.design, len(effects)
    rules, rule = np.tile(monitored.rule, (trials, 1)), StoppingRule(*monitored.rule)
    decisions, used = np.empty(trials, np.int64), np.empty(trials)
    if rule.law >= BINOMIAL or rule.is_ratio:
        sums, truth = np.zeros((trials, design.columns.width)), _truth(monitored, effects[0])
        run_trials_of_groups(rules, sums, truth, schedule.steps, rng, decisions, used)
        return decisions, used
    if design.has_pilot:
        df = design.pilot - 1
        variance = monitored.sd**2 * rng.chisquare(df, (trials, len(df))) / df
        variance[:, 1:] *= not design.paired
        estimates = pilot_estimates(design, variance)
        rules[:, VARIANCE] = estimates[monitored.contrast :: len(design.contrasts)]
    run_trials(
        rules, effects, monitored.step_sd, schedule.steps, schedule.widening, rng, decisions, used
    )
    return decisions, used


def _truth(monitored: MonitoredComparison, offset: float) -> Floats:
    """What `run_trials_of_groups` draws from."""
    design, rule = monitored.design, StoppingRule(*monitored.rule)
    groups, weights = (
        each[monitored.contrast] for each in (design.contrasts.groups, design.contrasts.weights)
    )
    means, block = monitored.means_at(offset)[groups], design.block[groups]
    if rule.is_ratio:
        weights = weights / weights[weights > 0].sum()
    if rule.law >= BINOMIAL:
        return np.array([means, block, weights])
    sides = np.array([weights, -weights]).clip(0)
    return np.array([sides @ means, np.sqrt(sides**2 @ (monitored.sd[groups] ** 2 / block))])
