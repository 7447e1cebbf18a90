"""Where the regions begin and end on the scale of the statistic."""

import math

from cbmframe.arrays import Floats
from cbmframe.kernels.compiler import kernel, subroutine
from cbmframe.kernels.sequential.evidence import Rule, degrees_of_freedom, margins_at, rule_at

_FAR = 1e6
_GOLDEN = (math.sqrt(5.0) - 1) / 2


@subroutine
def _crossing(
    rule: Rule, steps: float, d: float, hypothesis: int, start: float, outward: float, limit: float
) -> float:
    """Where a margin that falls in the `outward` direction passes zero. Infinite past `limit`."""
    a = min(max(start, -limit), limit)
    at_a = margins_at(rule, steps, a, d)[hypothesis]
    stride = 0.02 * (outward if at_a > 0.0 else -outward)
    while True:
        b = min(max(a + stride, -limit), limit)
        at_b = margins_at(rule, steps, b, d)[hypothesis]
        if (at_a > 0.0) != (at_b > 0.0):
            break
        if b * stride > 0.0 and abs(b) == limit:
            return math.inf * stride
        a, at_a, stride = b, at_b, 3 * stride
    for _ in range(100):  # the Anderson-Björck method
        if abs(b - a) < 1e-12 or abs(at_b) < 1e-11:
            break
        c = b - at_b * (b - a) / (at_b - at_a)
        at_c = margins_at(rule, steps, c, d)[hypothesis]
        if (at_c > 0.0) != (at_b > 0.0):
            a, at_a = b, at_b
        else:
            at_a *= 1 - at_c / at_b if at_c / at_b < 1 else 0.5
        b, at_b = c, at_c
    return b


@subroutine
def _point_of_equal(rule: Rule, steps: float, d: float, limit: float) -> float:
    """A statistic inside the region of "equal", or NaN where the region is empty."""
    at_zero = margins_at(rule, steps, 0.0, d)[1]
    if at_zero > 0.0:
        return 0.0
    symmetric = rule.prior_lower == rule.prior_higher and rule.equal_lower == rule.equal_higher
    if symmetric or at_zero == -math.inf:
        return math.nan
    a, b = -min(limit, 40.0), min(limit, 40.0)
    left, right = b - _GOLDEN * (b - a), a + _GOLDEN * (b - a)
    at_left, at_right = margins_at(rule, steps, left, d)[1], margins_at(rule, steps, right, d)[1]
    while b - a > 1e-7:
        if max(at_left, at_right) > 0.0:
            return left if at_left > 0.0 else right
        if at_left > at_right:
            b, right, at_right = right, left, at_left
            left = b - _GOLDEN * (b - a)
            at_left = margins_at(rule, steps, left, d)[1]
        else:
            a, left, at_left = left, right, at_right
            right = a + _GOLDEN * (b - a)
            at_right = margins_at(rule, steps, right, d)[1]
    return math.nan


@subroutine
def _end_of_equal(
    rule: Rule, steps: float, d: float, inside: float, guess: float, outward: float, limit: float
) -> float:
    """Start from the last look's end if that is inside too, so that no search skips the region."""
    usable = abs(guess) < limit and margins_at(rule, steps, guess, d)[1] > 0.0
    return _crossing(rule, steps, d, 1, guess if usable else inside, outward, limit)


@kernel
def find_edges(rules: Floats, steps: Floats, d: Floats, edges: Floats) -> None:
    """For each look: the top of lower, the two ends of equal, and the bottom of higher.

    `rules` has one row, or one for each look. An empty region of equal has NaN ends.
    """
    below, left, right, above = -2.0, math.nan, math.nan, 2.0
    for look in range(len(steps)):
        rule, n, effect = rule_at(rules, look % len(rules)), steps[look], d[look]
        df, limit = degrees_of_freedom(rule, n), _FAR + effect
        if rule.min_effect > 0.0 and df < math.inf:  # the odds turn back beyond this
            limit = effect / 2 + math.sqrt(effect * effect / 4 + df)
        below = _crossing(rule, n, effect, 0, below if abs(below) < _FAR else -2.0, 1.0, limit)
        above = _crossing(rule, n, effect, 2, above if abs(above) < _FAR else 2.0, -1.0, limit)
        inside = _point_of_equal(rule, n, effect, limit)
        if math.isnan(inside):
            left, right = math.nan, math.nan
        else:
            left = _end_of_equal(rule, n, effect, inside, left, -1.0, limit)
            right = _end_of_equal(rule, n, effect, inside, right, 1.0, limit)
        edges[look, 0], edges[look, 1], edges[look, 2], edges[look, 3] = below, left, right, above
