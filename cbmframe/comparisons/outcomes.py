"""The options that may differ by outcome: the hypotheses, their scale, the law and a known SD."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, TypeAlias, TypeVar

import numpy as np

from cbmframe import checks
from cbmframe.arrays import Ints, Labels
from cbmframe.comparisons.layout import Layout
from cbmframe.errors import OptionError, quoted, suggestion
from cbmframe.formula.parser import Formula
from cbmframe.formula.terms import Term
from cbmframe.means.estimates import Hypotheses, ScaleName
from cbmframe.means.laws.base import Law, SeveralLaws
from cbmframe.support import EVERYWHERE, Declared, Support
from cbmframe.tables.labels import find_labels, label_text

T = TypeVar("T")
ByOutcome: TypeAlias = T | Mapping[Any, T]
Margin: TypeAlias = float | str | tuple[float, float]

_PERCENTAGE = re.compile(r"\s*±?([0-9]*\.?[0-9]+)\s*%\s*")
_LOG_UNITS = {"log": 1.0, "log2": math.log(2), "log10": math.log(10)}
_SCALES = {
    "difference": EVERYWHERE,
    "ratio": EVERYWHERE,
    "superiority": EVERYWHERE,  # its fitter says where
    "standardized": Support(
        plan=True,
        monitor='A monitor cannot use scale="standardized", because the SD changes at each look. '
        "Give min_effect in the outcome's units, or as a percentage.",
        engine=True,
    ),
}


def by_outcome(check: Callable[[str, Any], T], name: str, value: Any) -> T | dict[Any, T]:
    """One value that passes `check`, or a mapping of them."""
    return checks.mapping(check, name, value) if hasattr(value, "items") else check(name, value)


def margin(name: str, value: Any) -> Margin | None:
    """A positive number, a range, or a percentage."""
    if isinstance(value, str) and (found := _PERCENTAGE.fullmatch(value)):
        if not 0 < float(found[1]) < 100:
            raise OptionError(
                f"{name} must lie between 0% and 100%, not {quoted(value)}. For a wider range, "
                'give its ends as ratios, as in min_effect=(0.5, 2) with scale="ratio".'
            )
        return f"{found[1]}%"
    if isinstance(value, str) or not np.iterable(value):
        return checks.optional(checks.positive, name, value)
    meaning = 'a number, a range such as (0.8, 1.25), or a percentage such as "10%"'
    low, high = checks.several(checks.number, name, value, meaning, 2)
    return low, high


@dataclass(frozen=True)
class OutcomeOptions:
    """An outcome that a mapping leaves out has the option's default.

    A model's ratios have a `ratio_name`. If they are `on_link`, they are exp(contrast).
    """

    null: ByOutcome[float]
    min_effect: ByOutcome[Margin | None]
    scale: ByOutcome[ScaleName]
    omega0: float
    law: ByOutcome[Law]
    default_law: Law
    ratio_name: str = ""
    on_link: bool = False
    # Kept from fit to fit, with all that has been worked out about them.
    _common: dict[Term | None, Hypotheses] = field(
        default_factory=dict, init=False, repr=False, compare=False
    )

    def common(self, formula: Formula | None) -> tuple[Hypotheses, Law]:
        """What holds for an outcome that no mapping names."""
        null, min_effect, scale, law = (
            default if isinstance(given, Mapping) else given for _, given, default in self._each()
        )
        if any(isinstance(each, Mapping) for each in (self.null, self.scale)):
            min_effect = None  # a range could not be checked against a null that is not yet known
        term = formula.left[0] if formula is not None and len(formula.left) == 1 else None
        if term not in self._common:
            self._common[term] = self._hypotheses(null, min_effect, scale, term)
        return self._common[term], law

    @cached_property
    def differ(self) -> bool:
        """Whether some option is given by outcome."""
        return any(isinstance(given, Mapping) for _, given, _ in self._each())

    @property
    def supports(self) -> Declared:
        scales = [
            (f'scale="{name}"', _SCALES.get(name, Support())) for name in values_of(self.scale)
        ]
        return scales + [("this distribution", law.support) for law in values_of(self.law)]

    def _each(self) -> list[tuple[str, Any, Any]]:
        return [
            ("null", self.null, 0.0),
            ("min_effect", self.min_effect, None),
            ("scale", self.scale, "difference"),
            ("distribution", self.law, self.default_law),
        ]

    def among(self, layout: Layout, formula: Formula | None) -> tuple[Hypotheses, Law]:
        """The hypotheses of each comparison, and the law of each analysis."""
        if not self.differ:
            hypotheses, law = self.common(formula)
            if hypotheses.scale != "ratio" or formula is None or len(formula.left) == 1:
                return hypotheses, law
        terms = _terms(layout.outcomes, formula)
        *values, laws = (
            each_outcome(name, given, default, layout.outcomes, terms)
            for name, given, default in self._each()
        )
        each = [self._hypotheses(*row) for row in zip(*values, terms, strict=True)]
        outcome = np.tile(np.arange(len(each)), layout.shape[0])
        rows = outcome.repeat(layout.shape[2])
        columns = (_by_row([getattr(h, part.name) for h in each], rows) for part in fields(each[0]))
        parts = [
            (law, np.array([one == law for one in laws])[outcome]) for law in dict.fromkeys(laws)
        ]
        return Hypotheses(*columns), laws[0] if len(parts) == 1 else SeveralLaws(tuple(parts))

    def laws_of(self, outcomes: Labels, formula: Formula) -> list[Law]:
        """Each outcome's law."""
        terms = _terms(outcomes, formula)
        return each_outcome("distribution", self.law, self.default_law, outcomes, terms)

    def _hypotheses(
        self, null: float, min_effect: Margin | None, scale: ScaleName, term: Term | None
    ) -> Hypotheses:
        if scale == "superiority":
            return Hypotheses(*_about_superiority(null or 0.5, min_effect), self.omega0, scale)
        if isinstance(min_effect, str):
            if scale == "standardized":
                raise OptionError(
                    f"A min_effect of {min_effect} is a ratio, so it cannot be used with "
                    'scale="standardized". Give it in SDs, as in min_effect=0.2.'
                )
            scale = "ratio"
        log_unit = 0.0
        if scale == "ratio":
            null = null or 1.0
            if self.on_link:
                log_unit = 1.0
            elif term is not None and isinstance(term.node, tuple):
                log_unit = _LOG_UNITS.get(term.node[0], 0.0)
        below, above = _distances(null, min_effect)
        if scale == "ratio" and (null < 0 or below >= null):
            raise OptionError(
                "A ratio is above 0, and so must null and both ends of min_effect be. Give the "
                'range that counts as no difference, as in min_effect=(0.8, 1.25) or "10%".'
            )
        return Hypotheses(null, below, above, self.omega0, scale, log_unit, self.ratio_name)


def values_of(given: ByOutcome[T]) -> list[T]:
    """An option's one value, or all those of its mapping."""
    return [*given.values()] if isinstance(given, Mapping) else [given]


def _distances(null: float, min_effect: Margin | None) -> tuple[float, float]:
    """How far the margins lie below the null and above it."""
    if isinstance(min_effect, tuple):
        low, high = min_effect
        if not low < null < high:
            hint = ' For a range of ratios, add scale="ratio".' * (null == 0 < low < 1 < high)
            raise OptionError(
                f"min_effect=({low:g}, {high:g}) is the range that counts as no difference, so it "
                f"must run from below the null ({null:g}) to above it.{hint}"
            )
        return null - low, high - null
    if isinstance(min_effect, str):
        min_effect = null * float(min_effect[:-1]) / 100
    return (math.nan, math.nan) if min_effect is None else (min_effect, min_effect)


def _about_superiority(null: float, min_effect: Margin | None) -> tuple[float, float, float]:
    if not isinstance(min_effect, str) and 0 < null < 1:
        below, above = _distances(null, min_effect)
        if not (below >= null or above >= 1 - null):
            return null, below, above
    raise OptionError(
        "Superiority is a chance, so null and both margins must lie between 0 and 1. No effect is "
        "0.5, and min_effect=0.1 means 0.4 to 0.6."
    )


def _by_row(values: list[Any], rows: Ints) -> Any:
    """One value where the outcomes agree, and else one for each comparison."""
    if all(value == values[0] or (value != value and values[0] != values[0]) for value in values):
        return values[0]
    return np.array(values)[rows]


def _terms(outcomes: Labels, formula: Formula | None) -> list[Term | None]:
    """Each outcome's term, where the formula spells it out."""
    named = {} if formula is None else {term.name: term for term in formula.left}
    return [named.get(name) for name in outcomes]


def each_outcome(
    name: str, given: ByOutcome[T], default: T, outcomes: Labels, terms: list[Term | None]
) -> list[T]:
    """An option's value for each outcome. A transformed one may be named by its column."""
    if not isinstance(given, Mapping):
        return [given] * len(outcomes)
    values = [default] * len(outcomes)
    for (key, value), place in zip(given.items(), find_labels(outcomes, list(given)), strict=True):
        if place < 0:
            users = [i for i, term in enumerate(terms) if term and _is_called(term, key)]
            if len(users) != 1:
                raise OptionError(
                    f"{name} names {quoted(key)}, which is not an outcome. "
                    f"{suggestion(key, map(label_text, outcomes))}"
                )
            place = users[0]
        values[place] = value
    return values


def _is_called(term: Term, key: object) -> bool:
    return term.columns[:1] == (key,) or term.name.replace(" ", "") == str(key).replace(" ", "")
