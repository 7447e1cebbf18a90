"""How much more data would settle an undecided comparison, if its estimate and SDs held."""

from dataclasses import replace

import numpy as np

from cbmframe.arrays import Floats, Ints
from cbmframe.kernels.elementwise import LARGEST_STATISTIC
from cbmframe.means.analysis import Family
from cbmframe.means.policy import UNDECIDED
from cbmframe.means.rule import Rule

LARGEST_FACTOR = 1000.0
_FACTORS = np.geomspace(1.1, LARGEST_FACTOR, 72)
_STRIDE = 6


def growth_to_decide(family: Family, row: int) -> tuple[float, int]:
    """The factor by which a computable comparison's sample must grow, and its decision then.

    The factor is infinite where `LARGEST_FACTOR` is not enough.
    """
    position, t = int(family.computable[:row].sum()), family.statistic[row]
    t = min(max(t, -LARGEST_STATISTIC), LARGEST_STATISTIC)

    def decisions(factors: Floats) -> Ints:
        rule: Rule = family.rule.take(np.full(len(factors), position))
        rule = replace(rule, model=rule.model.grown(factors))
        return rule.choose(rule.attained(t * np.sqrt(factors))[1])[0]

    coarse = decisions(_FACTORS[_STRIDE - 1 :: _STRIDE]) != UNDECIDED
    if not coarse.any():
        return np.inf, UNDECIDED
    factors = _FACTORS[coarse.argmax() * _STRIDE :][:_STRIDE]
    fine = decisions(factors)
    first = int((fine != UNDECIDED).argmax())
    return float(factors[first]), int(fine[first])
