"""Simulate whole sequential studies on normal data or on counts, from look to look."""

import math

import numpy as np

from cbmframe.arrays import Floats, Ints
from cbmframe.kernels.compiler import kernel, subroutine
from cbmframe.kernels.sequential.columns import (
    BINOMIAL,
    EVENTS,
    N_SUMS,
    STEPS,
    TRIALS,
    StoppingRule,
    rule_at,
)
from cbmframe.kernels.sequential.evidence import (
    NO_DECISION,
    could_stop,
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
    return sole_region(margins)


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


@kernel
def run_count_trials(
    rules: Floats,
    start: Floats,
    rates: Floats,
    block: Floats,
    steps: Floats,
    rng: np.random.Generator,
    decisions: Ints,
    used: Floats,
) -> None:
    """Run studies of one rule from the sums `start`. Each term has a true rate, and a block."""
    rule = rule_at(rules, 0)
    for trial in range(len(decisions)):
        sums, decision = start.copy(), NO_DECISION
        for step in steps:
            for term in range(len(rates)):
                at, more = int(rule.counts_at) + term * N_SUMS, (step - sums[STEPS]) * block[term]
                if rule.law == BINOMIAL:
                    sums[at + EVENTS] += rng.binomial(int(more), rates[term])
                else:
                    sums[at + EVENTS] += rng.poisson(more * rates[term])
                sums[at + TRIALS] += more
            sums[STEPS] = step
            t, d = statistic_of(rule, sums)
            decision = decision_of(rule, sums, t, d)
            if decision != NO_DECISION:
                break
        decisions[trial], used[trial] = decision, sums[STEPS]
