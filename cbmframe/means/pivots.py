"""Levels and intervals from a pivot, for comparisons whose tails are not Student's."""

from typing import NamedTuple

import numpy as np

from cbmframe.arrays import Floats
from cbmframe.means.effects import student_quantile
from cbmframe.means.estimates import Hypotheses, Pivot
from cbmframe.means.numerics import crossing
from cbmframe.means.policy import EQUAL
from cbmframe.means.rule import Rule


class _MarginEvidence(NamedTuple):
    """A pivot's tails at the null, and at each margin those that point back towards it."""

    above: Floats
    below: Floats
    above_low: Floats
    below_high: Floats

    def under_null(self, direction: float) -> Floats:
        return self.above if direction > 0 else self.below

    def under_far(self, direction: float) -> Floats:
        return self.above_low if direction > 0 else self.below_high

    def within(self) -> Floats:
        return np.maximum(self.above_low, self.below_high)


def attained_by_pivot(
    pivot: Pivot, rule: Rule, hypotheses: Hypotheses, t: Floats, df: Floats
) -> tuple[Floats, Floats, Floats]:
    """`Rule.attained`, and the statistic whose tail under Student's law is the pivot's."""
    null = np.full(len(t), hypotheses.null)
    above, below = pivot.tails(null)
    size = np.maximum(student_quantile(np.minimum(above, below), df), 0.0)
    matched = np.where(above < below, size, -size)
    if (margin := hypotheses.min_effect) is not None:
        margins = pivot.tails(null - margin)[0], pivot.tails(null + margin)[1]
        return (*rule.attained(matched, _MarginEvidence(above, below, *margins)), matched)
    levels, ratios = rule.attained(matched)
    # A pivot that doubts a claim pulls the statistic towards 0, which must not favour "equal".
    for table, plain in zip((levels, ratios), rule.attained(t), strict=True):
        np.maximum(table[EQUAL], plain[EQUAL], out=table[EQUAL])
    rule.withhold_equal(levels, ratios, np.full(len(t), not pivot.continuous))
    return levels, ratios, matched


def interval_by_pivot(
    pivot: Pivot, log_tails: tuple[Floats, Floats], estimate: Floats, se: Floats
) -> tuple[Floats, Floats]:
    """The effects at which the pivot's upper tail, and then its lower, has the given size."""
    start = np.ones(len(se))
    down = crossing(lambda s: log_tails[0] - pivot.tails(estimate - s * se)[0], start, low=0.0)
    up = crossing(lambda s: log_tails[1] - pivot.tails(estimate + s * se)[1], start, low=0.0)
    return estimate - np.maximum(down, 0.0) * se, estimate + np.maximum(up, 0.0) * se
