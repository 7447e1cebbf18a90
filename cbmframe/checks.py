"""Checks of single settings. Each returns the value in its plain Python form."""

import math
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Set
from dataclasses import fields
from numbers import Real
from typing import Any, ClassVar, Self, TypeAlias, TypeVar

import numpy as np

from cbmframe.errors import OptionError, quoted, suggestion

T = TypeVar("T")
Word = TypeVar("Word", bound=str)

# What users may ask of an option, where the nearest spelling would answer another question.
_NOT_OFFERED = {
    "scale": [
        (
            "(?i)odds|logit|^or$",
            'For odds ratios, use Model with scale="odds". For a yes/no outcome, scale="ratio" '
            "gives the ratio of the risks.",
        ),
        (
            "(?i)hazard|^hr$",
            "For hazard ratios, pass a fitted Cox model to Model().fit. If the hazard is constant, "
            'write \'events / time ~ group\' with distribution="poisson" and scale="ratio".',
        ),
    ],
    "distribution": [
        (
            "(?i)ordinal|ordered|likert|multinom|categor|^nominal",
            'To compare ordered categories, use scale="superiority"; or for their mean scores, '
            "code them as numbers. Leave distribution out. To ask whether their shares differ, use "
            "CompoundTest('~ answer | group', expected=\"independence\").",
        ),
        (
            "(?i)log.?norm|gamma|exponential",
            'For the means of such values, use distribution="skewed". For geometric means, write '
            "'log(y) ~ group' with scale=\"ratio\".",
        ),
        (
            "(?i)neg.*bin|nbinom",
            "For counts that vary more than a Poisson law allows, leave distribution out and give "
            "a row for each unit: their spread is then taken from the rows.",
        ),
    ],
}

# Quoted, because naming np.random would import it.
Seed: TypeAlias = (
    "int | np.random.Generator | np.random.BitGenerator | np.random.SeedSequence"
    " | np.random.RandomState | None"
)


def number(name: str, value: Any) -> float:
    """A finite real number."""
    if isinstance(value, Real) and not isinstance(value, bool) and abs(float(value)) < math.inf:
        return float(value)
    raise OptionError(f"{name} must be a finite number, not {quoted(value)}.")


def positive(name: str, value: Any) -> float:
    """A finite number above zero."""
    if number(name, value) <= 0:
        raise OptionError(f"{name} must be above 0, not {quoted(value)}.")
    return float(value)


def scale(name: str, value: Any) -> float:
    """A positive number whose square floating point can hold."""
    if not 1e-150 < positive(name, value) < 1e150:
        raise OptionError(f"{name} is too extreme to compute with. Rescale it to other units.")
    return float(value)


def probability(name: str, value: Any) -> float:
    """A number strictly between 0 and 1."""
    if not 0 < number(name, value) < 1:
        hint = f" For {value:g}%, give {value / 100:g}." if 1 <= value < 100 else ""
        raise OptionError(f"{name} must lie strictly between 0 and 1, not {quoted(value)}.{hint}")
    return float(value)


def whole(name: str, value: Any, least: int = 1, most: float = math.inf) -> int:
    """A whole number from `least` to `most`."""
    if number(name, value) != int(value) or value < least:
        raise OptionError(
            f"{name} must be a whole number of at least {least}, not {quoted(value)}."
        )
    if value > most:
        raise OptionError(f"{name} can be at most {most:,}, not {quoted(value)}.")
    return int(value)


def choice(name: str, value: Any, valid: Collection[Word]) -> Word:
    """One of a few words."""
    if not isinstance(value, str) or value not in valid:
        known = _NOT_OFFERED.get(name.partition(" ")[0], ())  # also "scale for 'y'"
        ways = (way for words, way in known if re.search(words, str(value)))
        advice = next(ways, None) or suggestion(value, valid)
        raise OptionError(f"{name} cannot be {quoted(value)}. {advice}")
    return next(word for word in valid if word == value)


def flag(name: str, value: Any) -> bool:
    """True or False."""
    if not isinstance(value, bool | np.bool_):
        raise OptionError(f"{name} must be True or False, not {quoted(value)}.")
    return bool(value)


def optional(check: Callable[[str, Any], T], name: str, value: Any) -> T | None:
    """None, or a value that passes `check`."""
    return None if value is None else check(name, value)


def several(
    check: Callable[[str, Any], T], name: str, value: Any, meaning: str, size: int | None = None
) -> tuple[T, ...]:
    """A list of values that each pass `check`. `meaning` says what the list should be."""
    is_list = isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping | Set)
    items = tuple(value) if is_list and getattr(value, "ndim", 1) == 1 else ()
    if not items or size not in (None, len(items)):
        raise OptionError(f"{name} must be {meaning}, not {quoted(value)}.")
    return tuple(check(f"Each value of {name}", item) for item in items)


def mapping(check: Callable[[str, Any], T], name: str, value: Any) -> dict[Any, T]:
    """A copy of a mapping or a pandas Series, whose values each pass `check`."""
    checked = {key: check(f"{name} for {quoted(key)}", item) for key, item in value.items()}
    if not checked:
        raise OptionError(f"{name} is empty. Fill it in, or leave it out.")
    return checked


def seed(rng: object) -> int:
    """A whole number that fixes every later draw. A generator gives one up now."""
    if isinstance(rng, Real) and not isinstance(rng, bool) and 0 <= rng < math.inf and rng % 1 == 0:  # type: ignore[operator]
        return int(rng)  # type: ignore[call-overload]
    if isinstance(rng, np.random.RandomState):
        return int(rng.randint(2**63 - 1, dtype=np.int64))
    if rng is None or isinstance(
        rng, np.random.Generator | np.random.BitGenerator | np.random.SeedSequence
    ):
        return int(np.random.default_rng(rng).integers(2**63))
    raise OptionError(
        f"rng must be a whole number of 0 or more, or a NumPy Generator, not {quoted(rng)}."
    )


class NamedOptions:
    """A dataclass that refuses an unknown keyword with advice, rather than with a TypeError."""

    _elsewhere: ClassVar[Mapping[str, str]] = {}  # advice on names that other tools use

    def __new__(cls, *args: object, **options: object) -> Self:
        valid = [field.name for field in fields(cls) if field.init]  # type: ignore[arg-type]
        for name in options:
            if name not in valid:
                advice = cls._elsewhere.get(name) or suggestion(name, valid)
                raise OptionError(f"{cls.__name__} has no option {quoted(name)}. {advice}")
        return super().__new__(cls)
