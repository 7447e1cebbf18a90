"""The stopping boundaries of a Gaussian random walk, at all its looks at once, by Newton's method.

It is the NumPy twin of `kernels.sequential.boundaries` for a known SD, which spares an exact design
from compiling the general densities.
"""

from collections.abc import Callable

import numpy as np

from cbmframe.arrays import Floats
from cbmframe.kernels.sequential.columns import NEVER, StoppingRule

# A function's values and slopes.
_Curve = tuple[Floats, Floats]

# Conventional: no undecided walk is followed this many standard errors from the null.
_FARTHEST = 30.0


def sum_edges(rule: StoppingRule, steps: Floats) -> Floats:
    """The running sum at the top of lower, the two ends of equal, and the bottom of higher."""
    mirrored = rule._replace(
        min_effect=rule.min_effect * rule.reach_below,
        reach_below=1 / rule.reach_below,
        prior_lower=rule.prior_higher,
        prior_higher=rule.prior_lower,
        equal_higher=rule.equal_lower,
        higher_lower=rule.lower_higher,
        higher_equal=rule.lower_equal,
        equal_lower=rule.equal_higher,
        lower_higher=rule.higher_lower,
        lower_equal=rule.higher_equal,
    )
    with np.errstate(all="ignore"):
        right, above = _upper_edges(rule, steps)
        left, below = (right, above) if mirrored == rule else _upper_edges(mirrored, steps)
    edges = np.column_stack([-below, -left, right, above])
    edges[~(-left < right) | (1 + steps * rule.information < rule.least_spread), 1:3] = np.nan
    return edges


def _upper_edges(rule: StoppingRule, steps: Floats) -> tuple[Floats, Floats]:
    """Where equal ends and higher begins. Each rival's log odds against equal are convex."""
    spread = 1 + steps * rule.information
    unit = np.sqrt(steps if rule.min_effect else spread / rule.information)
    limit = np.inf if rule.min_effect else _FARTHEST

    def odds(x: Floats, side: float) -> _Curve:
        prior = (rule.prior_higher if side > 0 else rule.prior_lower) - rule.prior_equal
        if rule.min_effect:
            effect = rule.min_effect * (1.0 if side > 0 else -rule.reach_below) * unit
            return prior + effect * (x - effect / 2), effect
        from scipy.special import erfcx

        ratio = erfcx(-side * x / np.sqrt(2))
        return prior + np.log(ratio / np.sqrt(spread)), x + side * np.sqrt(2 / np.pi) / ratio

    def root(curve: Callable[[Floats], _Curve], level: float, x: Floats) -> Floats:
        """Newton's method on a rising curve. NaN where it turns before it falls so low."""
        for _ in range(100):
            value, slope = curve(x)
            before, x = x, np.where(slope > 0, x - (value - level) / slope, np.nan)
            x = x.clip(-limit, limit)
            if not (np.abs(x - before) > 1e-11 * (1 + np.abs(x))).any():
                break
        return x

    def over_lower(x: Floats) -> _Curve:
        (a, fall), (b, rise) = odds(x, -1.0), odds(x, 1.0)
        return b - a, rise - fall

    def over_both(x: Floats) -> _Curve:
        (a, fall), (b, rise) = odds(x, -1.0), odds(x, 1.0)
        rivals = np.logaddexp(a, 0.0)
        return b - rivals, rise - fall * np.exp(a - rivals)

    def both_rivals(x: Floats) -> _Curve:
        (a, fall), (b, rise) = odds(x, -1.0), odds(x, 1.0)
        rivals = np.logaddexp(a, b)
        return rivals, fall + (rise - fall) * np.exp(b - rivals)

    start = np.full(len(steps), 3.0)
    right = root(lambda x: odds(x, 1.0), -rule.equal_higher, start)
    above = root(lambda x: odds(x, 1.0), rule.higher_equal, start)
    if rule.pairwise:
        above = np.maximum(above, root(over_lower, rule.higher_lower, start))
    else:
        right = root(both_rivals, -rule.equal_higher, np.where(right > -limit, right, np.nan))
        above = root(over_both, rule.higher_equal, above)
    right[:] = np.nan if rule.equal_higher >= NEVER else right
    above[:] = np.inf if rule.higher_equal >= NEVER else above
    return right * unit, above * unit
