"""Monte Carlo trials of whole sequential tests, on normal data or on counts.

Only the sufficient statistics are drawn, from look to look: normal means, and chi-square or Wishart
sums of squares.
"""

import math

import numpy as np

from cbmframe.arrays import Floats, Ints
from cbmframe.kernels.compiler import kernel, subroutine
from cbmframe.kernels.sequential.columns import (
    BINOMIAL,
    CHANGES,
    EVENTS,
    M2,
    M11,
    MEAN,
    MEASURED,
    N_SUMS,
    STEPS,
    TRIALS,
    WEIGHT,
    StoppingRule,
    rule_at,
)
from cbmframe.kernels.sequential.evidence import (
    NO_DECISION,
    claim_towards,
    could_stop,
    early_margin,
    margins_at,
    sole_region,
)
from cbmframe.kernels.sequential.looks import decision_of, statistic_of


@subroutine
def _decide(rule: StoppingRule, steps: float, t: float, d: float, nudge: float) -> int:
    """The decision at a look whose regions are each widened by `nudge`."""
    size = abs(t)
    outer, inner = math.copysign(size + nudge, t), math.copysign(max(size - nudge, 0.0), t)
    if not (could_stop(rule, steps, outer) or (nudge > 0.0 and could_stop(rule, steps, inner))):
        return NO_DECISION
    margins = margins_at(rule, steps, outer, d)
    if nudge > 0.0:
        margins = (margins[0], margins_at(rule, steps, inner, d)[1], margins[2])
    decision = sole_region(margins)
    if decision == NO_DECISION and early_margin(rule, steps, steps, outer) > 0.0:
        return claim_towards(t)
    return decision


@kernel
def run_trials(
    rules: Floats,
    effects: Floats,
    sd: float,
    steps: Floats,
    widening: Floats,
    rng: np.random.Generator,
    decisions: Ints,
    used: Floats,
) -> None:
    """Run a study for each rule and true effect. `sd` is that of one step.

    `widening` makes up for looks that are left out, in standard deviations of one step.
    """
    for trial in range(len(effects)):
        rule = rule_at(rules, trial)
        n, mean, squares, decision = 0.0, 0.0, 0.0, NO_DECISION
        for look in range(len(steps)):
            more = steps[look] - n
            gap = effects[trial] + sd * rng.standard_normal() / math.sqrt(more) - mean
            squares += gap * gap * n * more / steps[look]
            if more > 1.0 and rule.variance == 0.0:
                squares += sd * sd * 2 * rng.standard_gamma((more - 1.0) / 2)
            n = steps[look]
            mean += gap * more / n
            variance = rule.variance if rule.variance > 0.0 or n == 1.0 else squares / (n - 1.0)
            if variance > 0.0:
                se = math.sqrt(variance / n)
                nudge = widening[look] * sd / n / se
                decision = _decide(rule, n, mean / se, rule.min_effect / se, nudge)
                if decision != NO_DECISION:
                    break
        decisions[trial], used[trial] = decision, n


@subroutine
def _draw_counts(
    rule: StoppingRule, sums: Floats, truth: Floats, more: float, rng: np.random.Generator
) -> None:
    for term in range(truth.shape[1]):
        at, rate, trials = (
            int(rule.counts_at) + term * N_SUMS,
            truth[0, term],
            truth[1, term] * more,
        )
        if rule.law == BINOMIAL:
            sums[at + EVENTS] += rng.binomial(int(trials), rate)
        else:
            sums[at + EVENTS] += rng.poisson(trials * rate)
        sums[at + TRIALS] += trials
        sums[at + WEIGHT] = truth[2, term]


@subroutine
def _draw_ratio(
    rule: StoppingRule, sums: Floats, truth: Floats, more: float, rng: np.random.Generator
) -> None:
    """Merge in `more` normal steps, whose squares are drawn by Bartlett's decomposition."""
    at, n = int(rule.bottom_at), sums[STEPS]
    top_sd, bottom_sd = truth[1, 0], truth[1, 1]
    top = truth[0, 0] + top_sd * rng.standard_normal() / math.sqrt(more)
    bottom = truth[0, 1] + bottom_sd * rng.standard_normal() / math.sqrt(more)
    y, z = top - rule.null * bottom - sums[MEAN], bottom - sums[at + MEAN]
    weight, root, shared, own = n * more / (n + more), 0.0, 0.0, 0.0
    if more > 1.0:
        root = bottom_sd * math.sqrt(2 * rng.standard_gamma((more - 1.0) / 2))
        shared = top_sd * rng.standard_normal() - rule.null * root
    if more > 2.0:
        own = top_sd * top_sd * 2 * rng.standard_gamma((more - 2.0) / 2)
    sums[M2] += weight * y * y + shared * shared + own
    sums[at + M11] += weight * y * z + shared * root
    sums[at + M2] += weight * z * z + root * root
    sums[MEAN] += y * more / (n + more)
    sums[at + MEAN] += z * more / (n + more)
    sums[CHANGES], sums[MEASURED] = n + more - 1.0, 1.0


@kernel
def run_trials_of_groups(
    rules: Floats,
    sums: Floats,
    truth: Floats,
    steps: Floats,
    rng: np.random.Generator,
    decisions: Ints,
    used: Floats,
) -> None:
    """Run studies of counts or of a ratio under one rule, each in its own row of zeros in `sums`.

    For counts, `truth` has each term's rate, block and weight. For a ratio, it has the means and
    the SDs of a step's top and bottom.
    """
    rule = rule_at(rules, 0)
    for trial in range(len(decisions)):
        row, decision = sums[trial], NO_DECISION
        for step in steps:
            if rule.law >= BINOMIAL:
                _draw_counts(rule, row, truth, step - row[STEPS], rng)
            else:
                _draw_ratio(rule, row, truth, step - row[STEPS], rng)
            row[STEPS] = step
            t, d = statistic_of(rule, row)
            decision = decision_of(rule, row, t, d)
            if decision != NO_DECISION:
                break
        decisions[trial], used[trial] = decision, row[STEPS]
