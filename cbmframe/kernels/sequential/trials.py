"""Simulate whole sequential studies on normal data, from look to look."""

import math

import numpy as np

from cbmframe.arrays import Floats, Ints
from cbmframe.kernels.compiler import kernel, subroutine
from cbmframe.kernels.sequential.evidence import (
    NO_DECISION,
    StoppingRule,
    could_stop,
    margins_at,
    rule_at,
    sole_region,
)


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
