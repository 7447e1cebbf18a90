"""How far the differences seen so far lie inside each hypothesis's region.

A *step* is one difference: a contrast of one observation from each group, or of block means under
unequal allocation. A *margin* is the log of posterior odds over the multiplier, so it is positive
exactly inside the region. Triples are in the order (lower, equal, higher).
"""

import math
from typing import NamedTuple, TypeAlias

import numpy as np

from cbmframe.arrays import Floats
from cbmframe.kernels.compiler import kernel, subroutine
from cbmframe.kernels.special import LOG_2, log_add, log_decay, log_t_sf

Triple: TypeAlias = tuple[float, float, float]

NO_DECISION = 3

# Columns of a comparison's running moments. M2 to M4 are sums of powers of deviations. CHANGES
# counts the steps that differ from the one before by more than rounding, and NOISE is the rounding
# in the LATEST. MEASURED is 1 once an observation has been neither 0 nor 1. Where a contrast's
# groups weigh unequally and its variance is estimated, the same columns follow for each group.
STEPS, MEAN, M2, M3, M4, CHANGES, LATEST, NOISE, MEASURED = range(9)
N_MOMENTS = 9

# With fewer changes than this, a group of discrete values may not have shown its rare ones yet.
_FEW_CHANGES = 10

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)


class StoppingRule(NamedTuple):
    """One comparison's constants. A table of rules has a row of these for each comparison."""

    pairwise: float
    min_effect: float  # 0 for the half-normal model
    information: float  # what a step adds to τ²
    least_spread: float  # "equal" is not offered while 1 + τ² is below this
    variance: float  # of one step; 0 where it is estimated as the steps arrive
    least_ratio: float  # Stein's interval for the variance, as multiples of `variance`
    most_ratio: float
    least_binary_steps: float  # with a known variance, 0/1 data get no look before this
    binary_caution: float  # and must also decide with a standard error larger by this fraction
    second_gain: float  # a step's cumulant over that of one observation, in like groups
    third_gain: float
    fourth_gain: float
    prior_lower: float  # this and all below are logarithms
    prior_equal: float
    prior_higher: float
    lower_equal: float  # the odds that accept lower against equal; the joint rule repeats its three
    lower_higher: float
    equal_lower: float
    equal_higher: float
    higher_lower: float
    higher_equal: float


@subroutine
def rule_at(rules: Floats, index: int) -> StoppingRule:
    r = rules[index]
    return StoppingRule(
        r[0], r[1], r[2], r[3], r[4], r[5], r[6], r[7], r[8], r[9],
        r[10], r[11], r[12], r[13], r[14], r[15], r[16], r[17], r[18], r[19], r[20],
    )  # fmt: skip


@subroutine
def degrees_of_freedom(rule: StoppingRule, steps: float) -> float:
    return math.inf if rule.variance > 0.0 else steps - 1.0


@subroutine
def _densities(rule: StoppingRule, steps: float, below: float, t: float, above: float) -> Triple:
    """Log densities up to a common term, from the statistics against −δ, 0 and δ."""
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
        return _densities(rule, steps, t + d, t, t - d)
    # ANOVA paper, eq. 24, with a uniform variance. The nodes are spread over its logarithm.
    lower, equal, higher = -math.inf, -math.inf, -math.inf
    reach = math.log(rule.most_ratio / rule.least_ratio)
    for k in range(len(_NODES)):
        scale = math.sqrt(rule.least_ratio * math.exp(reach * (1.0 + _NODES[k]) / 2))
        weight = math.log(_WEIGHTS[k] * scale)
        part = _densities(rule, steps, (t + d) / scale, t / scale, (t - d) / scale)
        lower = log_add(lower, weight + part[0])
        equal = log_add(equal, weight + part[1])
        higher = log_add(higher, weight + part[2])
    return lower, equal, higher


@subroutine
def _margins(rule: StoppingRule, steps: float, densities: Triple) -> Triple:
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
    return _margins(rule, steps, log_densities(rule, steps, t, d))


@subroutine
def could_stop(rule: StoppingRule, steps: float, t: float) -> bool:
    """False where no region can hold t. It spares most half-normal looks their tail integral."""
    if rule.min_effect > 0.0 or rule.most_ratio > rule.least_ratio:
        return True
    df, spread = degrees_of_freedom(rule, steps), 1.0 + steps * rule.information
    # (f₋ + f₊)/f₀ has no such integral. The likelier side's ratio lies between half of it and all.
    both = LOG_2 - 0.5 * math.log(spread) - rule.prior_equal
    both += log_decay(t * t / spread, df, 1.0) - log_decay(t * t, df, 1.0)
    claim = min(rule.lower_equal - rule.prior_lower, rule.higher_equal - rule.prior_higher)
    level = min(rule.equal_lower + rule.prior_lower, rule.equal_higher + rule.prior_higher)
    return both > claim - 1e-9 or LOG_2 - both > level - 1e-9


@subroutine
def sole_region(margins: Triple) -> int:
    """The hypothesis whose region alone holds the statistic, or NO_DECISION."""
    lower, equal, higher = margins[0] > 0.0, margins[1] > 0.0, margins[2] > 0.0
    if int(lower) + int(equal) + int(higher) != 1:
        return NO_DECISION
    return 0 if lower else 1 if equal else 2


@subroutine
def standard_error(rule: StoppingRule, moments: Floats) -> float:
    """The mean's standard error, or 0 at a look that must be skipped."""
    steps = moments[STEPS]
    if rule.variance > 0.0 and steps > 0.0:
        too_soon = moments[MEASURED] == 0.0 and steps < rule.least_binary_steps
        return 0.0 if too_soon else math.sqrt(rule.variance / steps)
    return math.sqrt(moments[M2] / (steps - 1.0) / steps) if moments[CHANGES] > 0.0 else 0.0


@subroutine
def _tilted(variance: float, third: float, fourth: float, shift: float) -> float:
    """The variance of data with these cumulants, once their mean is moved by `shift`.

    √(κ₂² + 2κ₃u + κ₄u²/κ₂) is exact for normal data, for rare events, and for differences of rare
    events. It is never let fall below κ₂.
    """
    u = min(max(shift / math.sqrt(variance), -1e100), 1e100)
    skew, excess = third / variance / math.sqrt(variance), max(fourth / variance / variance, 0.0)
    return variance * math.sqrt(max(1.0 + 2.0 * skew * u + excess * u * u, 1.0))


@subroutine
def _cumulants(count: float, m2: float, m3: float, m4: float) -> Triple:
    return m2 / count, m3 / count, m4 / count - 3.0 * (m2 / count) ** 2


@subroutine
def _borrowed_cumulants(rule: StoppingRule, moments: Floats) -> Triple:
    """A step's cumulants if its groups were alike, while one of them has hardly varied; else 0s."""
    count, m2, m3, m4, starved = 0.0, 0.0, 0.0, 0.0, False
    for first in range(N_MOMENTS, len(moments), N_MOMENTS):
        size, changes = moments[first + STEPS], moments[first + CHANGES]
        starved = starved or changes < min(size - 1.0, _FEW_CHANGES)
        count += size
        m2, m3, m4 = m2 + moments[first + M2], m3 + moments[first + M3], m4 + moments[first + M4]
    if not starved:
        return 0.0, 0.0, 0.0
    second, third, fourth = _cumulants(count, m2, m3, m4)
    return second * rule.second_gain, third * rule.third_gain, fourth * rule.fourth_gain


@subroutine
def _cautious_statistic(moments: Floats, hypothesis: float, borrowed: Triple) -> float:
    """The statistic against a mean, with the variance that the data would have at that mean."""
    steps, gap = moments[STEPS], hypothesis - moments[MEAN]
    second, third, fourth = _cumulants(steps, moments[M2], moments[M3], moments[M4])
    # A deviance weighs the way to the mean by its distance, so two thirds stand for the whole.
    variance = _tilted(second, third, fourth, gap * (2 / 3))
    if borrowed[0] > 0.0:
        variance = max(variance, _tilted(borrowed[0], borrowed[1], borrowed[2], hypothesis))
    return -gap / math.sqrt(variance / (steps - 1.0))


@subroutine
def margins_at_look(rule: StoppingRule, moments: Floats, se: float) -> Triple:
    """The margins at a look.

    Ties mean discrete data, whose variance is understated until enough rare values have come. The
    margins must then also hold with the variance that each hypothesis implies.
    """
    steps = moments[STEPS]
    plain = margins_at(rule, steps, moments[MEAN] / se, rule.min_effect / se)
    if rule.variance > 0.0:
        if rule.binary_caution == 0.0 or moments[MEASURED] > 0.0:
            return plain
        wider = se * (1.0 + rule.binary_caution)
        t, d = moments[MEAN] / wider, rule.min_effect / wider
        below, above = t + d, t - d
    else:
        borrowed = _borrowed_cumulants(rule, moments)
        if moments[CHANGES] >= steps - 1.0 and borrowed[0] == 0.0:
            return plain
        below = _cautious_statistic(moments, -rule.min_effect, borrowed)
        above = _cautious_statistic(moments, rule.min_effect, borrowed)
        t = _cautious_statistic(moments, 0.0, borrowed)
    cautious = _margins(rule, steps, _densities(rule, steps, below, t, above))
    return min(plain[0], cautious[0]), min(plain[1], cautious[1]), min(plain[2], cautious[2])


@kernel
def weigh(rules: Floats, moments: Floats, se: Floats, margins: Floats, posterior: Floats) -> None:
    """Fill in each comparison's standard error, margins and posteriors, where it has had a look."""
    for index in range(len(rules)):
        rule, row = rule_at(rules, index), moments[index]
        error = standard_error(rule, row)
        if error == 0.0:
            continue
        se[index] = error
        found = margins_at_look(rule, row, error)
        densities = log_densities(rule, row[STEPS], row[MEAN] / error, rule.min_effect / error)
        weights = (
            rule.prior_lower + densities[0],
            rule.prior_equal + densities[1],
            rule.prior_higher + densities[2],
        )
        total = log_add(weights[0], log_add(weights[1], weights[2]))
        for hypothesis in range(3):
            margins[hypothesis, index] = found[hypothesis]
            posterior[hypothesis, index] = math.exp(weights[hypothesis] - total)
