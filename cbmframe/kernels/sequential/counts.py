"""The signed root of the profile likelihood ratio, for binomial and Poisson counts.

An effect is a linear restriction Σ a·rate = c. The most likely rates under it are found through
its Lagrange multiplier, in which the deviance is concave, even where a group has had no event.
Overdispersed counts take the quasi-likelihood of Wedderburn (1974).
"""

import math

from cbmframe.arrays import Floats
from cbmframe.kernels.binomial import cell_deviance, half_deviance
from cbmframe.kernels.compiler import subroutine
from cbmframe.kernels.events import LOOK_GATE, POOLED_GATE, excess_score
from cbmframe.kernels.sequential.columns import (
    ARRIVED,
    BINOMIAL,
    EVENTS,
    INVERSES,
    M2,
    N_SUMS,
    STEPS,
    TRIALS,
    WEIGHT,
    StoppingRule,
    is_running,
)

# Conventional: the deviate of an effect that the data rule out, such as a rate below 0.
_IMPOSSIBLE = 1e6


@subroutine
def _coefficient(rule: StoppingRule, weight: float, effect: float) -> float:
    return weight * effect if rule.is_ratio and weight < 0.0 else weight


@subroutine
def _rate(binomial: bool, events: float, trials: float, pull: float) -> tuple[float, float]:
    """The rate at which the log likelihood has the slope `pull`, and how fast it falls with it."""
    total = trials + pull
    if not binomial:
        return (events / total, events / total / total) if events > 0.0 else (0.0, 0.0)
    root = math.sqrt(max(total * total - 4.0 * pull * events, 0.0))
    rate = min(2.0 * events / (total + root) if total > 0.0 else (total - root) / pull / 2, 1.0)
    return rate, rate * (1.0 - rate) / root if root > 0.0 else 0.0


@subroutine
def _loss(binomial: bool, events: float, trials: float, rate: float) -> float:
    """The log likelihood that is lost at a rate, against the observed one."""
    if binomial:
        return half_deviance(events, trials, rate)
    return cell_deviance(events, trials * rate, events - trials * rate)


@subroutine
def count_deviate(rule: StoppingRule, sums: Floats, offset: float) -> float:
    """The signed root of the deviance, at an effect `offset` above the null."""
    binomial, first, effect = rule.law == BINOMIAL, int(rule.counts_at), rule.null + offset
    target = 0.0 if rule.is_ratio else effect
    gap = -target
    for at in range(first, len(sums), N_SUMS):
        gap += _coefficient(rule, sums[at + WEIGHT], effect) * sums[at + EVENTS] / sums[at + TRIALS]
    if gap == 0.0:
        return 0.0
    side, least, scale, high = math.copysign(1.0, gap), 0.0, math.inf, math.inf
    for at in range(first, len(sums), N_SUMS):
        a = side * _coefficient(rule, sums[at + WEIGHT], effect)
        if a != 0.0:
            scale = min(scale, sums[at + TRIALS] / abs(a))
        if a < 0.0 and binomial:
            least += a
        elif a < 0.0:
            least, high = -math.inf, min(high, sums[at + TRIALS] / -a * (1 - 1e-15))
    if side * target <= least:
        return side * _IMPOSSIBLE

    low, multiplier, slope = 0.0, 0.0, 0.0
    for _ in range(200):  # Newton's method, inside a bracket
        slope, bend = -side * target, 0.0
        for at in range(first, len(sums), N_SUMS):
            a = side * _coefficient(rule, sums[at + WEIGHT], effect)
            rate, fall = _rate(binomial, sums[at + EVENTS], sums[at + TRIALS], multiplier * a)
            slope, bend = slope + a * rate, bend + a * a * fall
        low, high = (multiplier, high) if slope > 0.0 else (low, multiplier)
        if abs(slope) <= 1e-9 * abs(gap) or high - low <= 1e-12 * low:
            break
        multiplier = multiplier + slope / bend if bend > 0.0 else -1.0
        if not low < multiplier < min(high, 4 * low + 2 * scale):
            multiplier = (low + high) / 2 if high < math.inf else 4 * low + 2 * scale
    loss = multiplier * slope
    for at in range(first, len(sums), N_SUMS):
        events, trials = sums[at + EVENTS], sums[at + TRIALS]
        pull = multiplier * side * _coefficient(rule, sums[at + WEIGHT], effect)
        loss += _loss(binomial, events, trials, _rate(binomial, events, trials, pull)[0])
    return side * math.sqrt(2.0 * max(loss, 0.0))


@subroutine
def count_estimate(rule: StoppingRule, sums: Floats) -> tuple[float, float]:
    """The effect less the null, and a standard error from half an event more in each group."""
    top = bottom = top_variance = bottom_variance = smooth_top = smooth_bottom = 0.0
    for at in range(int(rule.counts_at), len(sums), N_SUMS):
        events, trials, weight = sums[at + EVENTS], sums[at + TRIALS], sums[at + WEIGHT]
        rate = (events + 0.5) / (trials + 1.0 if rule.law == BINOMIAL else trials)
        variance = weight * weight * rate * (1.0 - rate if rule.law == BINOMIAL else 1.0) / trials
        if weight > 0.0:
            top, smooth_top = top + weight * events / trials, smooth_top + weight * rate
            top_variance += variance
        else:
            bottom, smooth_bottom = bottom - weight * events / trials, smooth_bottom - weight * rate
            bottom_variance += variance
    if not rule.is_ratio:
        return top - bottom - rule.null, math.sqrt(top_variance + bottom_variance)
    ratio = top / bottom if bottom > 0.0 else math.inf if top > 0.0 else math.nan
    spread = top_variance + (smooth_top / smooth_bottom) ** 2 * bottom_variance
    return ratio - rule.null, math.sqrt(spread) / smooth_bottom


@subroutine
def dispersion_of(rule: StoppingRule, sums: Floats) -> float:
    """The steps' variance over the law's, if it is clearly more; and otherwise 1."""
    df, due = sums[STEPS] - 1.0, 0.0
    if df < 1.0 or (rule.law == BINOMIAL and not rule.totals):
        return 1.0
    for at in range(int(rule.counts_at), len(sums), N_SUMS):
        rate = sums[at + EVENTS] / sums[at + TRIALS]
        variance = rate * (1.0 - rate) if rule.law == BINOMIAL else rate
        due += sums[at + WEIGHT] ** 2 * variance * sums[at + INVERSES] / sums[STEPS]
    ratio = sums[M2] / df / due if due > 0.0 else 0.0
    # A drift adds to the variance of running means, so they take the fixed samples' lower gate.
    gate = POOLED_GATE if is_running(rule, sums) else LOOK_GATE
    return ratio if excess_score(ratio, _dispersion_df(rule, sums)) > gate else 1.0


@subroutine
def _dispersion_df(rule: StoppingRule, sums: Floats) -> float:
    if not is_running(rule, sums):
        return sums[STEPS] - 1.0
    df, first = 0.0, int(rule.counts_at)
    for term in range((len(sums) - first) // N_SUMS):
        if sums[first + term * N_SUMS + WEIGHT] != 0.0:
            df += sums[int(rule.pace_at) + ARRIVED + term] - 1.0
    return df


@subroutine
def widened_deviate(rule: StoppingRule, sums: Floats, offset: float, dispersion: float) -> float:
    """The deviate of counts whose variance had to be estimated, as `dispersion` times the law's."""
    root, df = count_deviate(rule, sums, offset), _dispersion_df(rule, sums)
    if dispersion == 1.0 or abs(root) == _IMPOSSIBLE:
        return root
    return math.copysign(math.sqrt(df * math.log1p(root * root / dispersion / df)), root)


@subroutine
def count_size(rule: StoppingRule, sums: Floats) -> float:
    """The steps that the counts are worth. An exposure's unit is arbitrary, so events stand in."""
    if not rule.totals:
        return sums[STEPS]
    trials, events = math.inf, 0.0
    for at in range(int(rule.counts_at), len(sums), N_SUMS):
        trials, events = min(trials, sums[at + TRIALS]), max(events, sums[at + EVENTS])
    return trials if rule.law == BINOMIAL else max(events, sums[STEPS])
