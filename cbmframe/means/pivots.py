"""P-values from any pivot's tails, and confidence intervals by test inversion (Neyman, 1937)."""

import numpy as np

from cbmframe.arrays import Bools, Floats
from cbmframe.kernels.student import LARGEST_STATISTIC
from cbmframe.means.effects import MarginEvidence, student_quantile
from cbmframe.means.estimates import Hypotheses, Pivot
from cbmframe.means.numerics import crossing
from cbmframe.means.policy import EQUAL
from cbmframe.means.rule import Rule

_SAME_TAIL, _SAME_STEP = 1e-11, 1e-9  # numerical tolerances: in a log tail, and in standard errors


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
        least, most = pivot.bounds()
        rule.withhold_equal(found[0], found[1], has_margin & (low <= least) & (high >= most))
    return found[0], found[1], matched


def interval_by_pivot(
    pivot: Pivot,
    log_tails: tuple[Floats, Floats],
    estimate: Floats,
    se: Floats,
    null: Floats,
    claimed: Bools | None,
) -> tuple[Floats, Floats]:
    """The effects at which the pivot's upper tail, and then its lower, has the given size.

    The tails of counts jump, and may pass that size twice. So each end is sought on the side of
    the null that the tail there calls for, or `claimed` if given: "higher", and then "lower".
    """
    ends = []
    for side, (sign, bound) in enumerate(zip((-1.0, 1.0), pivot.bounds(), strict=True)):
        excess = _Excess(pivot, side, log_tails[side], estimate, sign * se)
        with np.errstate(over="ignore"):
            reach = np.maximum(sign * (bound - estimate) / se, 0.0)
            to_null = np.clip(sign * (null - estimate) / se, 0.0, reach)
        excluded = log_tails[side] > pivot.tails(null)[side] if claimed is None else claimed[side]
        excluded = excluded & (to_null > 0)
        low, high = np.where(excluded, 0.0, to_null), np.where(excluded, to_null, reach)
        steps = crossing(excess, np.ones(len(se)), low, high).clip(low, high)
        end = np.where(steps >= reach - _SAME_STEP, bound, estimate + sign * steps * se)
        end = np.clip(end, *pivot.bounds())  # an adjusted estimate may itself lie beyond them
        beyond = np.nextafter(null, estimate)
        end = np.where(excluded & (sign * end > sign * beyond), beyond, end)
        at_null = ~excluded & (to_null > 0) & (steps <= to_null + _SAME_STEP)
        ends.append(np.where(at_null, null, end))
    return ends[0], ends[1]


class _Excess:
    """How far a log tail is under its target, some steps from the estimate.

    Tails can be costly, so only those are found anew whose step has changed.
    """

    def __init__(
        self, pivot: Pivot, side: int, target: Floats, origin: Floats, step: Floats
    ) -> None:
        self._pivot, self._side, self._target = pivot, side, target
        self._origin, self._step = origin, step
        self._steps, self._values = np.full((2, len(step)), np.nan)

    def __call__(self, steps: Floats) -> Floats:
        if (new := steps != self._steps).any():
            effect = (self._origin + steps * self._step)[new]
            excess = self._target[new] - self._pivot.take(new).tails(effect)[self._side]
            self._steps[new] = steps[new]
            self._values[new] = np.where(np.abs(excess) < _SAME_TAIL, 0.0, excess)
        return self._values.copy()
