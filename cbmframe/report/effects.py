"""Effects, intervals and margins in words, on their own scale."""

import math

import numpy as np

from cbmframe.arrays import Bools, Floats
from cbmframe.means.estimates import Hypotheses
from cbmframe.report import numbers

_HEADINGS = {"difference": "Difference", "ratio": "Ratio", "standardized": "In SDs"}


def heading(hypotheses: Hypotheses, grouped: bool) -> str:
    """What a column of estimates is called."""
    if not isinstance(hypotheses.scale, str) or (hypotheses.scale == "difference" and not grouped):
        return "Estimate"
    if hypotheses.scale == "ratio" and not reads_as_change(hypotheses, grouped).any():
        return "Geometric mean"
    return _HEADINGS[hypotheses.scale]


def reads_as_change(hypotheses: Hypotheses, grouped: bool) -> Bools:
    """Where an estimate is a ratio of two things. One geometric mean is so only against 1."""
    return np.asarray((hypotheses.scale == "ratio") & (grouped | hypotheses.is_of_no_difference))


def interval_name(level: float | None) -> str:
    """Such as "95% interval"."""
    return f"{numbers.percent(level)} interval" if level else "Interval"


def lift(ratio: float) -> str:
    """A ratio as a change, such as +39%."""
    if not math.isfinite(ratio):
        return "no limit" if ratio == ratio else numbers.MISSING
    change = 100 * (float(ratio) - 1)
    return f"{'+' * (change > 0)}{numbers.number(change, 2 if abs(change) < 99.5 else 3)}%"


def between(low: str, high: str) -> str:
    """An interval, from its formatted ends."""
    if low == numbers.MISSING:
        return low
    if low in ("-inf", "no limit"):
        return "any" if high in ("inf", "no limit") else f"up to {high}"
    return f"{low} or more" if high in ("inf", "no limit") else f"{low} to {high}"


def with_interval(
    estimate: float, se: float, ends: Floats, hypotheses: Hypotheses, grouped: bool
) -> tuple[str, str]:
    """One estimate and its interval for a sentence. Ratios read as changes."""
    if reads_as_change(hypotheses, grouped):
        middle, low, high = map(lift, (estimate, *ends))
        return middle, between(low, high)
    middle, low, high = (numbers.measured(each, 10 * se) for each in (estimate, *ends))
    unit = " SDs" * (hypotheses.scale == "standardized")
    return middle + unit, between(low, high)


def _margins(hypotheses: Hypotheses) -> tuple[str, str]:
    low, high = (numbers.number(float(end), 6) for end in (hypotheses.low, hypotheses.high))
    return low, high


def _distance(hypotheses: Hypotheses) -> str | None:
    """The one number that says how far both margins lie from the null, if there is one."""
    if hypotheses.is_lopsided or hypotheses.scale == "ratio":
        return None
    unit = (" SD" if hypotheses.above == 1 else " SDs") * (hypotheses.scale == "standardized")
    return numbers.number(float(hypotheses.above), 6) + unit


def closeness(hypotheses: Hypotheses) -> str:
    """How near "equal" means."""
    if not hypotheses.has_margin.all():
        return "in a loose sense only"
    if not hypotheses.is_uniform:
        return "to within its min_effect"
    if distance := _distance(hypotheses):
        return f"to within {distance}"
    what = "ratio" if hypotheses.scale == "ratio" else "difference"
    return "in that the {} is between {} and {}".format(what, *_margins(hypotheses))


def beyond_margins(hypotheses: Hypotheses) -> str:
    """The effects that matter, after the word "every"."""
    if not hypotheses.is_uniform:
        return "effect beyond its outcome's min_effect"
    if distance := _distance(hypotheses):
        return f"real difference of {distance} or more" + " from the null" * (
            not is_default_null(hypotheses)
        )
    what = "ratio" if hypotheses.scale == "ratio" else "difference"
    return "real {} outside {} to {}".format(what, *_margins(hypotheses))


def is_default_null(hypotheses: Hypotheses) -> bool:
    """Whether the null is that of no difference."""
    return bool(hypotheses.is_of_no_difference.all())
