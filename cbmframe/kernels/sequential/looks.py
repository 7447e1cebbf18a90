"""The test statistic at a look, at any effect; and from it the decision and a confidence sequence.

It is Student's t for a difference, Fieller's for a ratio, and the signed likelihood root for
counts. A decision must also hold with a conservative statistic: for ties, a score-type one with
the variance at the hypothesis; for skew, a gamma law's likelihood root; and for overdispersed
counts, a quasi-likelihood one. The allowances for ties and skew are this package's own.

References
----------
Fieller (1954), "Some problems in interval estimation".
Wedderburn (1974), "Quasi-likelihood functions, generalized linear models, and the Gauss-Newton
method".
"""

import math

from cbmframe.arrays import Bools, Floats, Ints
from cbmframe.kernels.compiler import kernel, subroutine
from cbmframe.kernels.events import FEW_EVENTS, is_sparse
from cbmframe.kernels.sequential.columns import (
    BINOMIAL,
    BORROWED,
    CANCELS,
    CHANGES,
    M2,
    M3,
    M4,
    M11,
    M12,
    M13,
    M21,
    M22,
    M31,
    MEAN,
    MEASURED,
    N_MOMENTS,
    NORMAL,
    SKEWED,
    SKEWED_IF_SEEN,
    STEPS,
    StoppingRule,
    is_running,
    rule_at,
)
from cbmframe.kernels.sequential.counts import (
    count_deviate,
    count_estimate,
    count_size,
    dispersion_of,
    widened_deviate,
)
from cbmframe.kernels.sequential.evidence import (
    NO_DECISION,
    Triple,
    claim_towards,
    could_stop,
    densities_of,
    early_margin,
    log_densities,
    margins_of,
    sole_region,
)
from cbmframe.kernels.skew import gamma_root
from cbmframe.kernels.special import log_add, log_decay

_RARE_SKEW = 0.7  # conventional: the skewness of an event with a chance of a third

STEPS_TO_SEE_SKEW = 20  # conventional: skewness is not estimated from fewer distinct steps
_STEPS_TO_TEST_SKEW = 8.0  # conventional: the least sample of D'Agostino's test of skewness
_SEEN_AT = 2.5  # conventional: the standard errors from 0 at which skewness counts as seen
# Derived: below this skewness of the mean, no boundary moves by a tenth of a standard error.
_LEAST_SKEW = 0.03
# The next three are fitted to the error rates of simulated studies on skewed laws: see
# tests/simulations/test_sequential_outcomes.py. A false decision comes with a sample that looks
# less skewed than its law is, so its skewness is multiplied, and gains some standard errors.
_SKEW_FACTOR, _SKEW_DOUBT = 1.5, 1.25
# More so a false "equal", which a small SD brings on soon. Where the guard is always on, it is this
# much stronger at the margins.
_AT_MARGINS = 1.4

# The rows of the table that `weigh` fills.
OFFSET, SE, STATISTIC, SIZE, GUARDED, UNCLEAR, DISPERSION, REACH, EARLY = range(9)
MARGINS, POSTERIORS, N_FINDINGS = 9, 12, 15


@subroutine
def _sums_at(rule: StoppingRule, m: Floats, u: float) -> tuple[float, float, float, float]:
    """The mean and the sums of powers that the steps would have, were the null `u` higher."""
    if not rule.is_ratio:
        return m[MEAN] - u, m[M2], m[M3], m[M4]
    b = int(rule.bottom_at)
    return (
        m[MEAN] - u * m[b + MEAN],
        max(m[M2] - u * (2 * m[b + M11] - u * m[b + M2]), 1e-12 * m[M2]),
        m[M3] - u * (3 * m[b + M21] - u * (3 * m[b + M12] - u * m[b + M3])),
        m[M4] - u * (4 * m[b + M31] - u * (6 * m[b + M22] - u * (4 * m[b + M13] - u * m[b + M4]))),
    )


@subroutine
def _unit(rule: StoppingRule, moments: Floats) -> float:
    """How far the mean step moves with the effect."""
    return moments[int(rule.bottom_at) + MEAN] if rule.is_ratio else 1.0


@subroutine
def _standard_error(rule: StoppingRule, moments: Floats) -> float:
    """That of the mean step, or 0 at a look that must be skipped."""
    steps = moments[STEPS]
    if rule.variance > 0.0 and steps > 0.0:
        too_soon = moments[MEASURED] == 0.0 and steps < rule.least_binary_steps
        return 0.0 if too_soon else math.sqrt(rule.variance / steps)
    if moments[CHANGES] < (STEPS_TO_SEE_SKEW - 1.0 if rule.law == SKEWED else 1.0):
        return 0.0
    return math.sqrt(moments[M2] / (steps - 1.0) / steps)


@subroutine
def _fieller(rule: StoppingRule, moments: Floats, offset: float) -> float:
    mean, m2, _, _ = _sums_at(rule, moments, offset)
    return mean / math.sqrt(m2 / (moments[STEPS] - 1.0) / moments[STEPS])


@subroutine
def _denominator_t(rule: StoppingRule, moments: Floats) -> float:
    """How clearly a ratio's bottom is above 0."""
    mean, steps = _unit(rule, moments), moments[STEPS]
    se = math.sqrt(moments[int(rule.bottom_at) + M2] / (steps - 1.0) / steps)
    return mean / max(se, 1e-50 * mean) if mean > 0.0 else 0.0


@subroutine
def _is_unclear(rule: StoppingRule, moments: Floats) -> bool:
    if not rule.is_ratio or rule.law >= BINOMIAL:
        return False
    t = _denominator_t(rule, moments)
    return -log_decay(t * t, moments[STEPS] - 1.0, 0.0) <= min(rule.lower_equal, rule.higher_equal)


@subroutine
def _tilted_variance(variance: float, third: float, fourth: float, shift: float) -> float:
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
    if is_running(rule, moments):
        at = int(rule.pace_at) + BORROWED
        return moments[at], moments[at + 1], moments[at + 2]
    count, m2, m3, m4, starved = 0.0, 0.0, 0.0, 0.0, False
    for first in range(N_MOMENTS, int(rule.bottom_at), N_MOMENTS):
        size, changes = moments[first + STEPS], moments[first + CHANGES]
        starved = starved or changes < min(size - 1.0, FEW_EVENTS)
        count += size
        m2, m3, m4 = m2 + moments[first + M2], m3 + moments[first + M3], m4 + moments[first + M4]
    if not starved:
        return 0.0, 0.0, 0.0
    second, third, fourth = _cumulants(count, m2, m3, m4)
    return second * rule.second_gain, third * rule.third_gain, fourth * rule.fourth_gain


@subroutine
def _has_sparse_numerator(rule: StoppingRule, moments: Floats) -> bool:
    """Whether a ratio's top is mostly 0, with too few other values to show its variance."""
    if not rule.is_ratio:
        return False
    steps = moments[STEPS]
    mean, m2, m3, _ = _sums_at(rule, moments, -rule.null)
    piles_up = m2 < 1e-10 * moments[M2] or m3 * math.sqrt(steps) > _RARE_SKEW * m2 * math.sqrt(m2)
    return piles_up and is_sparse(steps * mean, m2 + steps * mean * mean, steps)


@subroutine
def _thinned_variance(rule: StoppingRule, moments: Floats, offset: float) -> float:
    """A step's, if the top had the bottom's amounts, and the ratio came from how often."""
    ratio, mean = max(rule.null + offset, 0.0), _unit(rule, moments)
    variance = moments[int(rule.bottom_at) + M2] / moments[STEPS]
    top = ratio * (variance + mean * mean) - (ratio * mean) ** 2
    return max(top, 0.0) + ratio * ratio * variance


@subroutine
def _skewness_error(n: float) -> float:
    """The standard error of m₃/m₂^1.5 in normal data."""
    return math.sqrt(6.0 * (n - 2.0) / (n + 1.0) / (n + 3.0))


@subroutine
def _sees_skew(rule: StoppingRule, moments: Floats) -> bool:
    """Whether the steps are clearly skewed, by enough to matter. Ties alone cover 0/1 data."""
    n, m2 = moments[STEPS], moments[M2]
    if rule.law == NORMAL or moments[MEASURED] == 0.0 or n < _STEPS_TO_TEST_SKEW:
        return False
    skew = abs(moments[M3]) / m2 / math.sqrt(m2)  # of the mean
    if skew < _LEAST_SKEW or skew * math.sqrt(n) < _SEEN_AT * _skewness_error(n):
        return False
    # Like groups give symmetric steps, whose heavy tails alone can look like skew.
    cancels = moments[int(rule.pace_at) + CANCELS] if is_running(rule, moments) else rule.balanced
    return not cancels or skew > 2.0 * moments[M4] / m2 / m2


@subroutine
def _guard(rule: StoppingRule, moments: Floats) -> float:
    return 1.0 if rule.law == SKEWED or _sees_skew(rule, moments) else 0.0


@subroutine
def _on_short_side(t: float, skew: float) -> float:
    return max(gamma_root(t, skew) - skew / 6, 0.0) if skew > 0.0 else t


@subroutine
def _conservative_statistic(
    rule: StoppingRule, moments: Floats, offset: float, borrowed: Triple, guard: float
) -> float:
    """The statistic against an effect, with the spread that the data would have at that effect.

    Ties mean discrete data, whose variance is understated until enough rare values have come.
    Skewed data understate it whenever their long tail has not yet been drawn from. `guard` is the
    strength of the guard against that, or 0.
    """
    steps = moments[STEPS]
    mean, m2, m3, m4 = _sums_at(rule, moments, offset)
    second, third, fourth = _cumulants(steps, m2, m3, m4)
    variance = second
    if moments[CHANGES] < steps - 1.0 or borrowed[0] > 0.0:
        # A deviance weighs the way to the mean by its distance, so two thirds stand for the whole.
        variance = _tilted_variance(second, third, fourth, -mean * (2 / 3))
    if borrowed[0] > 0.0:
        shift = offset * _unit(rule, moments)
        variance = max(variance, _tilted_variance(borrowed[0], borrowed[1], borrowed[2], shift))
    if mean < 0.0 and _has_sparse_numerator(rule, moments):
        variance = max(variance, _thinned_variance(rule, moments, offset))
    size = abs(mean) / math.sqrt(variance / (steps - 1.0))
    if guard > 0.0:
        skew = -math.copysign(_SKEW_FACTOR, mean) * third / second / math.sqrt(second)
        skew += _SKEW_DOUBT * _skewness_error(moments[CHANGES] + 1.0) * (rule.law == SKEWED)
        plain = abs(mean) / math.sqrt(second / (steps - 1.0))
        size = min(size, _on_short_side(plain, guard * skew / math.sqrt(steps)))
    return math.copysign(size, mean)


@subroutine
def _size(rule: StoppingRule, moments: Floats) -> float:
    return count_size(rule, moments) if rule.law >= BINOMIAL else moments[STEPS]


@subroutine
def statistic_of(rule: StoppingRule, moments: Floats) -> tuple[float, float]:
    """The statistic at the null, and min_effect in standard errors. NaN at a skipped look."""
    if rule.law >= BINOMIAL:
        t = count_deviate(rule, moments, 0.0)
        return t, rule.min_effect / count_estimate(rule, moments)[1]
    se = _standard_error(rule, moments)
    if se == 0.0:
        return math.nan, 0.0
    return moments[MEAN] / se, rule.min_effect * _unit(rule, moments) / se


@subroutine
def _plain_densities(rule: StoppingRule, moments: Floats, t: float, d: float) -> Triple:
    if not rule.min_effect or not (rule.is_ratio or rule.law >= BINOMIAL):
        return log_densities(rule, _size(rule, moments), t, d)
    low, high = -rule.min_effect * rule.reach_below, rule.min_effect
    if rule.law >= BINOMIAL:
        below, above = count_deviate(rule, moments, low), count_deviate(rule, moments, high)
    else:
        below, above = _fieller(rule, moments, low), _fieller(rule, moments, high)
    return densities_of(rule, moments[STEPS], below, t, above)


@subroutine
def _conservative_margins(
    rule: StoppingRule, moments: Floats, t: float, d: float, plain: Triple
) -> Triple:
    """The plain margins, or the cautious ones where those are less."""
    steps, low = _size(rule, moments), -rule.min_effect * rule.reach_below
    if _is_unclear(rule, moments):
        return -math.inf, -math.inf, -math.inf
    if rule.law == SKEWED_IF_SEEN and moments[MEASURED] == 0.0 and rule.min_effect == 0.0:
        plain = (plain[0], -math.inf, plain[2])  # as for any rate
    if rule.law >= BINOMIAL:
        dispersion = dispersion_of(rule, moments)
        if dispersion == 1.0:
            return plain
        below = widened_deviate(rule, moments, low, dispersion)
        above = widened_deviate(rule, moments, rule.min_effect, dispersion)
        t = widened_deviate(rule, moments, 0.0, dispersion)
    elif rule.variance > 0.0:
        if rule.binary_caution == 0.0 or moments[MEASURED] > 0.0:
            return plain
        t, d = t / (1.0 + rule.binary_caution), d / (1.0 + rule.binary_caution)
        below, above = t + d * rule.reach_below, t - d
    else:
        borrowed = _borrowed_cumulants(rule, moments)
        guard = _guard(rule, moments)
        untied = moments[CHANGES] >= steps - 1.0 and not _has_sparse_numerator(rule, moments)
        if untied and borrowed[0] == 0.0 and guard == 0.0:
            return plain
        at_margins = _AT_MARGINS if rule.law == SKEWED else guard
        below = _conservative_statistic(rule, moments, low, borrowed, at_margins)
        above = _conservative_statistic(rule, moments, rule.min_effect, borrowed, at_margins)
        t = _conservative_statistic(rule, moments, 0.0, borrowed, guard)
    cautious = margins_of(rule, steps, densities_of(rule, steps, below, t, above))
    return min(plain[0], cautious[0]), min(plain[1], cautious[1]), min(plain[2], cautious[2])


@subroutine
def _conservative_early_margin(
    rule: StoppingRule, moments: Floats, t: float, steps: float
) -> float:
    """`early_margin`, which must also hold with the statistic that intervals use."""
    size = _size(rule, moments)
    margin = early_margin(rule, steps, size, t)
    if margin <= 0.0:
        return margin
    if _is_unclear(rule, moments):
        return -math.inf
    return min(margin, early_margin(rule, steps, size, _deviate(rule, moments, 0.0)))


@subroutine
def decision_of(rule: StoppingRule, moments: Floats, t: float, d: float) -> int:
    """The decision at a look whose `statistic_of` is t and d."""
    size = _size(rule, moments)
    if math.isnan(t) or not could_stop(rule, size, t):
        return NO_DECISION
    plain = margins_of(rule, size, _plain_densities(rule, moments, t, d))
    decision = NO_DECISION
    if max(plain[0], plain[1], plain[2]) > 0.0:
        decision = sole_region(_conservative_margins(rule, moments, t, d, plain))
    if (
        decision == NO_DECISION
        and _conservative_early_margin(rule, moments, t, moments[STEPS]) > 0.0
    ):
        return claim_towards(t)
    return decision


@kernel
def decide(
    rules: Floats,
    owners: Ints,
    moments: Floats,
    allowed: Bools,
    together: bool,
    decisions: Ints,
    statistics: Floats,
) -> None:
    """Judge each comparison's looks in turn, until one decides; or all, if they stop together."""
    stopped = -1
    for look in range(len(owners)):
        if owners[look] == stopped:
            continue
        rule = rule_at(rules, owners[look])
        t, d = statistic_of(rule, moments[look])
        statistics[0, look], statistics[1, look] = t, d
        if allowed[look]:
            decisions[look] = decision_of(rule, moments[look], t, d)
        if decisions[look] != NO_DECISION and not together:
            stopped = owners[look]


@subroutine
def _estimate(rule: StoppingRule, moments: Floats) -> tuple[float, float]:
    """The effect less the null, and its standard error: NaN where there is none."""
    if rule.law >= BINOMIAL:
        return count_estimate(rule, moments)
    se, unit, steps = _standard_error(rule, moments), _unit(rule, moments), moments[STEPS]
    if unit == 0.0:
        return math.nan, math.nan
    offset = moments[MEAN] / unit
    if rule.is_ratio and se > 0.0:
        se = math.sqrt(_sums_at(rule, moments, offset)[1] / (steps - 1.0) / steps) / abs(unit)
    return offset, se if se > 0.0 else math.nan


@kernel
def weigh(rules: Floats, moments: Floats, findings: Floats) -> None:
    """Fill in a column of `findings` for each comparison, as far as its latest look allows."""
    for index in range(len(rules)):
        rule, row = rule_at(rules, index), moments[index]
        if row[STEPS] == 0.0:
            continue
        findings[OFFSET, index], findings[SE, index] = _estimate(rule, row)
        findings[SIZE, index] = size = _size(rule, row)
        t, d = statistic_of(rule, row)
        if math.isnan(t):
            continue
        findings[STATISTIC, index], findings[UNCLEAR, index] = t, _is_unclear(rule, row)
        findings[REACH, index], findings[EARLY, index] = (
            d,
            _conservative_early_margin(rule, row, t, math.inf),
        )
        if rule.law >= BINOMIAL:
            findings[DISPERSION, index] = dispersion_of(rule, row)
        else:
            findings[GUARDED, index] = _sees_skew(rule, row)
        densities = _plain_densities(rule, row, t, d)
        margins = _conservative_margins(rule, row, t, d, margins_of(rule, size, densities))
        weights = (
            rule.prior_lower + densities[0],
            rule.prior_equal + densities[1],
            rule.prior_higher + densities[2],
        )
        total = log_add(weights[0], log_add(weights[1], weights[2]))
        for hypothesis in range(3):
            findings[MARGINS + hypothesis, index] = margins[hypothesis]
            findings[POSTERIORS + hypothesis, index] = math.exp(weights[hypothesis] - total)


@subroutine
def _deviate(rule: StoppingRule, moments: Floats, offset: float) -> float:
    """The most cautious statistic against an effect. It falls as the effect rises."""
    if rule.law >= BINOMIAL:
        return widened_deviate(rule, moments, offset, dispersion_of(rule, moments))
    if rule.variance > 0.0:
        caution = rule.binary_caution * (moments[MEASURED] == 0.0)
        se = _standard_error(rule, moments) * math.sqrt(rule.most_ratio) * (1.0 + caution)
        return (moments[MEAN] - offset) / se
    borrowed = _borrowed_cumulants(rule, moments)
    return _conservative_statistic(rule, moments, offset, borrowed, _guard(rule, moments))


@subroutine
def _offset_at(
    rule: StoppingRule, moments: Floats, deviate: float, start: float, se: float
) -> float:
    """The effect at which the statistic is `deviate`; infinite if it never is."""
    near = start - deviate * se
    excess = _deviate(rule, moments, near) - deviate
    if abs(excess) < 1e-10:
        return near
    stride = math.copysign(se, excess)
    while (_deviate(rule, moments, near + stride) > deviate) == (excess > 0.0):
        near, stride = near + stride, 2 * stride
        if abs(stride) > 1e12 * se:
            return stride * math.inf
    for _ in range(80):
        stride /= 2
        if (_deviate(rule, moments, near + stride) > deviate) == (excess > 0.0):
            near += stride
        if abs(stride) < 1e-10 * se:
            break
    return near + stride


@kernel
def find_intervals(rules: Floats, moments: Floats, thresholds: Floats, ends: Floats) -> None:
    """The least and greatest effects, less the null, whose statistic is within its threshold."""
    for index in range(len(rules)):
        rule, row, threshold = rule_at(rules, index), moments[index], thresholds[index]
        ends[0, index], ends[1, index] = -math.inf, math.inf
        if not threshold < math.inf:
            continue
        offset, se = _estimate(rule, row)
        measured_ratio = rule.is_ratio and rule.law < BINOMIAL
        if math.isnan(se) or (measured_ratio and _denominator_t(rule, row) <= threshold):
            continue
        start = offset if abs(offset) < math.inf else 0.0
        ends[0, index] = _offset_at(rule, row, threshold, start, se)
        ends[1, index] = _offset_at(rule, row, -threshold, start, se)
