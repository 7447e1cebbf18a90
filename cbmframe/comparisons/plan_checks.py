"""The checks on a planner's guesses, which every kind of plan shares."""

import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from cbmframe import checks
from cbmframe.arrays import ByGroup, Floats
from cbmframe.errors import OptionError, quoted
from cbmframe.means.estimates import Hypotheses
from cbmframe.tables.factors import by_group
from cbmframe.tables.labels import Factor

EachGroup: TypeAlias = ByGroup | Sequence[float] | Floats
_CHANGE = re.compile(r"\s*([-+]?[0-9]*\.?[0-9]+)\s*%\s*")
RATE_NOT_SD = (
    "The spread of counts follows from the rate. Give base, the reference group's rate, instead "
    "of sd."
)
IDLE_BASE = (
    "base has no part in this plan. With sd, it is the reference's mean, for a ratio of means. For "
    "a 0/1 outcome, give base alone."
)


def _is_single(value: object) -> bool:
    return isinstance(value, str) or not np.iterable(value)


def _plain(value: Any) -> object:
    return value.item() if isinstance(value, np.ndarray) else value


def checked_effects(effect: object, hypotheses: Hypotheses) -> Floats:
    """One true effect or several, as an array."""
    check = partial(checked_effect, hypotheses)
    if _is_single(effect):
        return np.array([check("effect", _plain(effect))])
    return np.array(checks.several(check, "effect", effect, "a number, or a list of them"))


def checked_effect(hypotheses: Hypotheses, name: str, value: object) -> float:
    """A ratio may be given as a change in percent."""
    if not (isinstance(value, str) and (change := _CHANGE.fullmatch(value))):
        return checks.number(name, value)
    if hypotheses.scale != "ratio":
        raise OptionError(
            f'An effect of {quoted(value)} is a ratio, which needs scale="ratio" or a min_effect '
            "in percent. For a difference, give a number in the outcome's units."
        )
    return (100 + float(change[1])) / 100


def check_ratios(effects: Floats) -> None:
    """Refuse true ratios that cannot be."""
    if effects.min() <= 0:
        raise OptionError(
            f"effect is a ratio here, so it must be above 0, not {effects.min():g}. No difference "
            "is 1, and a rise of 10% is 1.1."
        )


def check_rate_guesses(sd: object, base: object, lone_null: float | None) -> None:
    """Refuse guesses that a plan for events cannot use. One rate is tested against `lone_null`."""
    if sd is not None:
        raise OptionError(RATE_NOT_SD)
    if lone_null is not None and base is not None and base != lone_null:
        raise OptionError(
            "One rate has no reference group. Set null to the base rate, and give the true rate "
            "as effect."
        )


def each_group(
    check: Callable[[str, Any], float], name: str, value: object, group: Factor | None
) -> Floats:
    """One number for all groups, a list in their order, or a mapping by group."""
    if _is_single(value):
        return by_group(name, check(name, _plain(value)), group)
    if hasattr(value, "items"):
        if group is None:
            raise OptionError(
                f"{name} must be one number here: that of the values, or of the differences."
            )
        return by_group(name, checks.mapping(check, name, value), group)
    size = 1 if group is None else len(group.labels)
    meaning = "one number" if group is None else f"a number, or one for each of the {size} groups"
    return np.array(checks.several(check, name, value, meaning, size))
