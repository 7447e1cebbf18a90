"""A comparison's constants, and the columns of the running sums that are kept for it.

A *step* is one difference: a contrast of one observation from each group, or of block means under
unequal allocation, less the null. For a ratio it is the top less the null times the bottom.
"""

from typing import NamedTuple

from cbmframe.arrays import Floats
from cbmframe.kernels.compiler import subroutine

# A row begins with the moments of the steps. M2 to M4 are sums of powers of deviations. CHANGES
# counts the steps that differ from the one before by more than rounding, and NOISE is the rounding
# in the LATEST. MEASURED is 1 once an observation has been neither 0 nor 1. Where a contrast's
# groups weigh unequally and its variance is estimated, the same columns follow for each group.
# Between looks, MEAN to M4 hold sums of powers about the ORIGIN (see means/sequential/sums.py).
STEPS, MEAN, M2, M3, M4, CHANGES, LATEST, NOISE, MEASURED, ORIGIN = range(10)
N_MOMENTS = 10

# For a ratio they follow again for its bottom. Then Mij sums the products of the step's deviation
# to the power i and the bottom's to the power j.
M11, M21, M12, M31, M22, M13 = range(N_MOMENTS, N_MOMENTS + 6)

# Independent groups follow with the PACE at which their rows came, and each one's count of rows
# that had ARRIVED by the latest step. For running means, CANCELS and the three BORROWED cumulants
# stand in for what the rule and the groups' columns give for matched rows.
PACE, CANCELS, BORROWED, ARRIVED = 0, 1, 2, 5
# Rows are matched while they come IN_STEP, or are INTERLEAVED only between looks. After that, looks
# take RUNNING means; or under the rule of formats 1 and 2, rows that have WAITED are still matched.
IN_STEP, INTERLEAVED, RUNNING, WAITED = range(4)

# Counts end the row with these for each group of the contrast. TRIALS is the exposure for Poisson
# counts, and INVERSES sums its inverse over the steps.
EVENTS, TRIALS, INVERSES, WEIGHT = range(4)
N_SUMS = 4

# How an outcome is treated. The first three are measurements, and differ in their guard on skew.
NORMAL, SKEWED_IF_SEEN, SKEWED, BINOMIAL, POISSON = range(5)

# The log odds of a region that is never entered, as in a one-sided test.
NEVER = 1e300


class StoppingRule(NamedTuple):
    """One comparison's constants. A table of rules has a row of these for each comparison."""

    pairwise: float
    null: float
    min_effect: float  # how far H₊ lies above the null; 0 for the half-normal model
    reach_below: float  # how far H₋ lies below it, as a multiple of that
    is_ratio: float
    law: float
    totals: float  # 1 where each count comes with its trials or exposure
    balanced: float  # 1 where the skews of like groups cancel
    bottom_at: float  # the columns at which a ratio's bottom, the pace and the sums of counts begin
    pace_at: float
    counts_at: float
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
    early_from: float  # the step from which the mixture martingale may also make a claim
    early_odds: float  # the log of what it must pass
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
        r[0], r[1], r[2], r[3], r[4], r[5], r[6], r[7], r[8], r[9], r[10], r[11], r[12], r[13],
        r[14], r[15], r[16], r[17], r[18], r[19], r[20], r[21], r[22], r[23], r[24], r[25], r[26],
        r[27], r[28], r[29], r[30], r[31],
    )  # fmt: skip


@subroutine
def is_symmetric(rule: StoppingRule) -> bool:
    """Whether the region of "equal" is its own mirror image."""
    alike = rule.prior_lower == rule.prior_higher and rule.equal_lower == rule.equal_higher
    return alike and rule.reach_below == 1.0


@subroutine
def is_running(rule: StoppingRule, sums: Floats) -> bool:
    """Whether a row of sums is that of running means."""
    return rule.pace_at < rule.counts_at and sums[int(rule.pace_at) + PACE] == RUNNING
