"""Likelihood ratios and posterior odds of the three hypotheses, against their thresholds.

With a minimum effect they are those of a sequential probability ratio test, with any unknown
variance profiled out. Without, they are Bayes factors under a half-normal prior, which are normal
or t mixture martingales. A *margin* is the log of posterior odds over the multiplier, so it is
positive exactly inside the region. Triples are in the order (lower, equal, higher).

References
----------
Wald (1947), "Sequential Analysis".
Robbins (1970), "Statistical methods related to the law of the iterated logarithm".
Lai (1976), "On confidence sequences".
"""

import math
from typing import TypeAlias

import numpy as np

from cbmframe.kernels.compiler import subroutine
from cbmframe.kernels.sequential.columns import BINOMIAL, NEVER, StoppingRule
from cbmframe.kernels.special import LOG_2, log_add, log_decay, log_t_sf

Triple: TypeAlias = tuple[float, float, float]

NO_DECISION = 3

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)  # conventional


@subroutine
def degrees_of_freedom(rule: StoppingRule, steps: float) -> float:
    return math.inf if rule.variance > 0.0 or rule.law >= BINOMIAL else steps - 1.0


@subroutine
def densities_of(rule: StoppingRule, steps: float, below: float, t: float, above: float) -> Triple:
    """Log densities up to a common term, from the statistics against H₋, H₀ and H₊."""
    df = degrees_of_freedom(rule, steps)
    if rule.min_effect > 0.0:  # for finite df, the ratios are (Σy²/Σ(y ∓ δ)²)^(df/2)
        return (
            log_decay(below * below, df, 0.0),
            log_decay(t * t, df, 0.0),
            log_decay(above * above, df, 0.0),
        )
    square = steps * rule.information
    x = t / math.sqrt(1.0 + square)
    both = LOG_2 - 0.5 * math.log1p(square) + log_decay(x * x, df, 1.0)
    skew = math.sqrt(square) * x
    if df < math.inf:
        skew *= math.sqrt((df + 1.0) / (df + x * x))
    against = log_t_sf(abs(skew), df + 1.0)
    towards = math.log1p(-math.exp(against))
    lower, higher = (against, towards) if skew > 0.0 else (towards, against)
    return both + lower, log_decay(t * t, df, 1.0), both + higher


@subroutine
def log_densities(rule: StoppingRule, steps: float, t: float, d: float) -> Triple:
    """Log densities of the statistic t up to a common term, where d is min_effect/se."""
    if rule.most_ratio <= rule.least_ratio:
        return densities_of(rule, steps, t + d * rule.reach_below, t, t - d)
    # ANOVA paper, eq. 24, with a uniform variance. The nodes are spread over its logarithm.
    lower, equal, higher = -math.inf, -math.inf, -math.inf
    reach = math.log(rule.most_ratio / rule.least_ratio)
    for k in range(len(_NODES)):
        scale = math.sqrt(rule.least_ratio * math.exp(reach * (1.0 + _NODES[k]) / 2))
        weight = math.log(_WEIGHTS[k] * scale)
        part = densities_of(
            rule, steps, (t + d * rule.reach_below) / scale, t / scale, (t - d) / scale
        )
        lower = log_add(lower, weight + part[0])
        equal = log_add(equal, weight + part[1])
        higher = log_add(higher, weight + part[2])
    return lower, equal, higher


@subroutine
def margins_of(rule: StoppingRule, steps: float, densities: Triple) -> Triple:
    lower = rule.prior_lower + densities[0]
    equal = rule.prior_equal + densities[1]
    higher = rule.prior_higher + densities[2]
    if rule.pairwise:  # pairs paper, eq. 3.1
        low = min(lower - equal - rule.lower_equal, lower - higher - rule.lower_higher)
        level = min(equal - lower - rule.equal_lower, equal - higher - rule.equal_higher)
        high = min(higher - lower - rule.higher_lower, higher - equal - rule.higher_equal)
    else:  # ANOVA paper, eq. 11
        low = lower - log_add(equal, higher) - rule.lower_equal
        level = equal - log_add(lower, higher) - rule.equal_lower
        high = higher - log_add(lower, equal) - rule.higher_equal
    offered = 1.0 + steps * rule.information >= rule.least_spread
    return low, level if offered else -math.inf, high


@subroutine
def margins_at(rule: StoppingRule, steps: float, t: float, d: float) -> Triple:
    return margins_of(rule, steps, log_densities(rule, steps, t, d))


@subroutine
def log_mixture(rule: StoppingRule, size: float, t: float) -> float:
    """The normal or t mixture martingale against the null (Robbins, 1970; Lai, 1976)."""
    df, spread = degrees_of_freedom(rule, size), 1.0 + size * rule.information
    return log_decay(t * t / spread, df, 1.0) - log_decay(t * t, df, 1.0) - 0.5 * math.log(spread)


@subroutine
def early_margin(rule: StoppingRule, steps: float, size: float, t: float) -> float:
    """The margin of a claim on t's side through the mixture martingale, where that is offered."""
    if steps < rule.early_from or (rule.higher_equal if t > 0.0 else rule.lower_equal) >= NEVER:
        return -math.inf
    return log_mixture(rule, size, t) - rule.early_odds


@subroutine
def could_stop(rule: StoppingRule, steps: float, t: float) -> bool:
    """False where no region can hold t. It spares most half-normal looks their tail integral."""
    if rule.min_effect > 0.0 or rule.most_ratio > rule.least_ratio:
        return True
    # (f₋ + f₊)/f₀ has no such integral. The likelier side's ratio lies between half of it and all.
    both = LOG_2 + log_mixture(rule, steps, t) - rule.prior_equal
    claim = min(rule.lower_equal - rule.prior_lower, rule.higher_equal - rule.prior_higher)
    level = min(rule.equal_lower + rule.prior_lower, rule.equal_higher + rule.prior_higher)
    return both > claim - 1e-9 or LOG_2 * rule.pairwise - both > level - 1e-9


@subroutine
def sole_region(margins: Triple) -> int:
    """The hypothesis whose region alone holds the statistic, or NO_DECISION."""
    lower, equal, higher = margins[0] > 0.0, margins[1] > 0.0, margins[2] > 0.0
    if int(lower) + int(equal) + int(higher) != 1:
        return NO_DECISION
    return 0 if lower else 1 if equal else 2


@subroutine
def claim_towards(t: float) -> int:
    return 2 if t > 0.0 else 0
