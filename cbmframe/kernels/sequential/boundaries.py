"""The stopping boundaries on the scale of the statistic, by root finding and golden-section search.

References
----------
Anderson and Björck (1973), "A new high order method of regula falsi type for computing a root of an
equation".
"""

import math

from cbmframe.arrays import Floats
from cbmframe.kernels.compiler import kernel, subroutine
from cbmframe.kernels.sequential.columns import StoppingRule, is_symmetric, rule_at
from cbmframe.kernels.sequential.evidence import degrees_of_freedom, margins_at

_FAR = 1e6  # conventional: a boundary beyond this statistic counts as infinite
_GOLDEN = (math.sqrt(5.0) - 1) / 2


@subroutine
def _crossing(
    rule: StoppingRule,
    steps: float,
    d: float,
    hypothesis: int,
    start: float,
    outward: float,
    limit: float,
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
def _point_of_equal(
    rule: StoppingRule, steps: float, d: float, below: float, above: float
) -> float:
    """A statistic inside the region of "equal", or NaN where the region is empty."""
    at_zero = margins_at(rule, steps, 0.0, d)[1]
    if at_zero > 0.0:
        return 0.0
    if is_symmetric(rule) or at_zero == -math.inf:
        return math.nan
    a, b = -min(below, 40.0), min(above, 40.0)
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
def _turn(rule: StoppingRule, steps: float, d: float) -> float:
    """How far out the odds of a hypothesis at d go on rising. With an estimated SD they turn."""
    df = degrees_of_freedom(rule, steps)
    if rule.min_effect > 0.0 and df < math.inf:
        return d / 2 + math.sqrt(d * d / 4 + df)
    return _FAR + d


@kernel
def find_edges(rules: Floats, steps: Floats, d: Floats, edges: Floats) -> None:
    """For each look: the top of lower, the two ends of equal, and the bottom of higher.

    `rules` has one row, or one for each look. An empty region of equal has NaN ends.
    """
    for look in range(len(steps)):
        rule, n, effect = rule_at(rules, look % len(rules)), steps[look], d[look]
        below, above = _turn(rule, n, effect * rule.reach_below), _turn(rule, n, effect)
        inside = _point_of_equal(rule, n, effect, below, above)
        for edge in range(4):
            limit = below if edge < 2 else above
            hypothesis, outward = (edge + 1) // 2, -1.0 if edge % 2 else 1.0
            start = edges[look - 1, edge] if look else math.nan
            if hypothesis != 1:
                start = start if abs(start) < _FAR else -2.0 * outward
            elif math.isnan(inside):
                edges[look, edge] = math.nan
                continue
            elif not (abs(start) < limit and margins_at(rule, n, start, effect)[1] > 0.0):
                start = inside  # a search from outside the region could skip it
            edges[look, edge] = _crossing(rule, n, effect, hypothesis, start, outward, limit)
