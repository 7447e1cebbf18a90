"""Levels and intervals from a pivot, for comparisons whose tails are not Student's."""

import numpy as np

from cbmframe.arrays import Floats
from cbmframe.kernels.student import LARGEST_STATISTIC
from cbmframe.means.effects import MarginEvidence, student_quantile
from cbmframe.means.estimates import Hypotheses, Pivot
from cbmframe.means.numerics import crossing
from cbmframe.means.policy import EQUAL
from cbmframe.means.rule import Rule


def attained_by_pivot(
    pivot: Pivot, rule: Rule, hypotheses: Hypotheses, t: Floats, df: Floats
) -> tuple[Floats, Floats, Floats]:
    """`Rule.attained`, and the statistic whose tail under Student's law is the pivot's."""
    every = np.zeros(len(t))
    above, below = pivot.tails(hypotheses.null + every)
    size = np.maximum(student_quantile(np.minimum(above, below), df), 0.0)
    matched = np.where(above < below, size, -size).clip(-LARGEST_STATISTIC, LARGEST_STATISTIC)
    found, has_margin = np.zeros((2, 3, len(t))), hypotheses.has_margin
    if not has_margin.all():
        found[:] = rule.attained(matched)
        # A pivot that doubts a claim pulls the statistic towards 0, which must not favour "equal".
        found[:, EQUAL] = np.maximum(found[:, EQUAL], np.array(rule.attained(t))[:, EQUAL])
        rule.withhold_equal(found[0], found[1], np.full(len(t), not pivot.continuous))
    if has_margin.any():
        low, high = (
            np.where(has_margin, end, hypotheses.null) + every
            for end in (hypotheses.low, hypotheses.high)
        )
        evidence = MarginEvidence(above, below, pivot.tails(low)[0], pivot.tails(high)[1])
        found = np.where(has_margin, rule.attained(matched, evidence), found)
    return found[0], found[1], matched


def interval_by_pivot(
    pivot: Pivot, log_tails: tuple[Floats, Floats], estimate: Floats, se: Floats
) -> tuple[Floats, Floats]:
    """The effects at which the pivot's upper tail, and then its lower, has the given size."""
    start = np.ones(len(se))
    down = crossing(lambda s: log_tails[0] - pivot.tails(estimate - s * se)[0], start, low=0.0)
    up = crossing(lambda s: log_tails[1] - pivot.tails(estimate + s * se)[1], start, low=0.0)
    return estimate - np.maximum(down, 0.0) * se, estimate + np.maximum(up, 0.0) * se
