"""One set of multipliers for a whole family: those of its hardest comparison.

This is Theorem 4.1 of the pairs paper. The other comparisons can exceed their restrictions under
it, so it promises nothing, like any given multipliers.
"""

from dataclasses import replace

import numpy as np

from cbmframe.means.family import Family

_NEVER = 1e300  # the multiplier of an empty region, whose inverse is that of a full one


def with_shared_multipliers(family: Family) -> Family:
    """Solve the least divergent comparison at its share, and give its multipliers to all."""
    own = replace(family, policy=family.policy.solved_by_row())
    multipliers = dict.fromkeys(own.policy.regions, 1.0)
    if own.computable.any():
        rule = own.rule.take(np.lexsort([own.rule.share, own.divergences()])[:1])
        names, _, values = rule.boundaries()
        for region in rule.regions:
            # With lopsided priors the two ends of "equal" can differ, and the stricter serves.
            ends = values[np.array(names) == region.name, 0]
            low, high = rule.span(region)
            unbounded = 1 / _NEVER if low[0] < high[0] else _NEVER
            found = np.fmax.reduce(ends.clip(1 / _NEVER, _NEVER))
            multipliers[region.name] = unbounded if np.isnan(found) else float(found)
    return replace(family, policy=replace(family.policy, multipliers=multipliers))
