"""Which terms of a formula are compared, which factors they cross, and which terms only adjust."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import NamedTuple

from cbmframe.errors import FormulaError, OptionError, quoted, suggestion
from cbmframe.formula.parser import Formula, parse_formula
from cbmframe.formula.terms import RandomTerm, Term


class CrossedTerm(NamedTuple):
    """A term, by the positions of its factors and of any numeric part in a `Crossing`.

    A simple effect is taken `within` each level of other factors, or `at` one level of each.
    """

    name: str
    factors: tuple[int, ...]
    slope: int | None = None
    within: tuple[int, ...] = ()
    at: tuple[int, ...] = ()

    def lies_within(self, other: "CrossedTerm") -> bool:
        """Whether this term is an average over something that `other` lets it vary with."""
        inside = set(self.factors) <= set(other.factors) and self.slope in (None, other.slope)
        further = set(other.factors) - {*self.factors, *self.within}
        return inside and (bool(further) or self.slope != other.slope)


class FixedTerm(NamedTuple):
    """A term of a `Model`: `inner` factors within each level of `outer` ones, times `numbers`."""

    name: str
    inner: tuple[Term, ...]
    outer: tuple[Term, ...]
    numbers: tuple[Term, ...]

    @property
    def as_random(self) -> str:
        """Its levels as a random term."""
        return f"(1 | {RandomTerm((), (*self.outer, *self.inner)).written_group})"

    @property
    def is_nested(self) -> bool:
        return bool(self.inner and self.outer)


@dataclass(frozen=True)
class Crossing:
    """The compared factors, and whatever interacts with them.

    `terms` are all those that hold one of the `factors`, and `compared` those that were asked for.
    `slopes` are their numeric parts. `orders` holds the levels that were listed, by factor. A
    `Model` also has all its `fixed` and `random` terms.
    """

    factors: tuple[Term, ...]
    slopes: tuple[Term, ...]
    terms: tuple[CrossedTerm, ...]
    compared: tuple[CrossedTerm, ...]
    adjusting: tuple[Term, ...]
    orders: Mapping[str, Sequence[object] | None]
    fixed: tuple[FixedTerm, ...] = ()
    random: tuple[RandomTerm, ...] = ()

    @property
    def is_factorial(self) -> bool:
        """Whether there is more to compare than the means of one factor."""
        return len(self.terms) > 1

    @property
    def is_saturated(self) -> bool:
        """Whether the cells' own means are all there is to estimate."""
        return not self.slopes and len(self.terms) == 2 ** len(self.factors) - 1


def column_named(formula: Formula, option: str, name: object) -> str:
    """The name of the part of a term that a key of an option means."""
    names = [part.name for term in formula.right for part in term.parts]
    if str(name) in names:
        return str(name)
    written = _written(str(name))
    if len(written) != 1 or written[0].name not in names:
        raise _unknown(formula, option, name, names)
    return written[0].name


def comparing(
    formula: Formula, compare: Sequence[str], levels: Mapping[str, Sequence[object] | None]
) -> Formula:
    """The formula with its `compared` terms and its `levels`, led by the first compared column."""
    asked = list(dict.fromkeys(each for name in compare for each in _asked(formula, name)))
    lead = [term for term, _ in asked if not term.interaction_of][:1]
    right = tuple(dict.fromkeys([*lead, *formula.right]))
    compared = tuple(term for term, _ in asked)
    within = tuple(tuple(map(right.index, others)) for _, others in asked)
    return replace(formula, right=right, compared=compared, within=within, levels=levels)


def _asked(formula: Formula, name: str) -> list[tuple[Term, tuple[Term, ...]]]:
    """The terms of an item of `compare`, each with the factors that follow its "|"."""
    first, bar, rest = name.partition("|")
    if not bar or "(" in first.rpartition(")")[2] or name in (each.name for each in formula.right):
        return [(term, ()) for term in _named(formula, name)]
    parts = dict.fromkeys(part for term in _named(formula, rest.strip()) for part in term.parts)
    terms, known = _named(formula, first.strip()), {key_of(term.parts) for term in formula.right}
    for term in terms:
        whole = key_of([*term.parts, *parts])
        if len(whole) < len(term.parts) + len(parts):
            raise OptionError(f"compare has one column on both sides of {quoted(name)}.")
        if not known >= {whole, *(key_of([part]) for part in parts)}:
            crossed = " * ".join(part.name for part in (*term.parts, *parts))
            raise OptionError(
                f"compare={name!r} asks how an effect differs by level, but {quoted(formula.text)} "
                f"gives it one size at all of them. Write {quoted(crossed)} in the formula."
            )
    within = tuple(term for part in parts for term in _named(formula, part.name))
    return [(term, within) for term in terms]


def _named(formula: Formula, name: str) -> list[Term]:
    """The terms that an item of `compare` means: "a", "b:a" or "a * b"."""
    if exact := [term for term in formula.right if term.name == name]:
        return exact
    known = {key_of(term.parts): term for term in formula.right}
    wanted = [key_of(term.parts) for term in _written(name)]
    if not wanted and "|" in name:
        raise OptionError(
            f"compare names fixed terms, and {quoted(name)} is none. For clusters, give cluster=, "
            "or put the random term in the formula."
        )
    if not wanted or not known.keys() >= set(wanted):
        raise _unknown(formula, "compare", name, [term.name for term in formula.right])
    return [known[key] for key in wanted]


def _written(text: str) -> tuple[Term, ...]:
    """The terms in a text, or none if it holds anything else."""
    try:
        formula = parse_formula(f"~ `\0` + {text}")  # a formula cannot start with "b:a"
    except FormulaError:
        return ()
    return () if formula.by or formula.cluster else formula.right[1:]


def key_of(parts: Iterable[Term]) -> frozenset[str]:
    return frozenset(part.name for part in parts)


def _unknown(formula: Formula, option: str, name: object, names: list[str]) -> OptionError:
    hint = suggestion(name, dict.fromkeys(names)) if names else f"Leave {option} out."
    return OptionError(
        f"{option} names {quoted(name)}, which is not a term on the right of "
        f"{quoted(formula.text)}. {hint}"
    )


def crossing_of(formula: Formula, is_numeric: Callable[[Term], bool]) -> Crossing:
    """Sort the right side's terms, once the data can say which columns hold numbers."""
    right, asked = formula.right, formula.compared or formula.right[:1]
    sliced = [right[place] for places in formula.within for place in places]
    named = {*formula.levels, *(term.name for term in (*asked, *sliced))}

    def factors_in(terms: Iterable[Term]) -> list[Term]:
        parts = dict.fromkeys(part for term in terms for part in term.parts)
        return [
            each for each in parts if each.categorical or each.name in named or not is_numeric(each)
        ]

    for term in asked:
        if not factors_in([term]):
            raise OptionError(
                f"compare names {quoted(term.name)}, which holds only numbers and so has no "
                "groups. Put C() around a column whose values are groups."
            )
    factors: list[Term] = []
    inside = list(asked)
    while (found := factors_in([*asked, *inside])) != factors:
        factors = found
        inside = [term for term in right if not set(term.parts).isdisjoint(factors)]
    inside.sort(key=lambda term: len(term.parts))
    slopes = list(dict.fromkeys(p for term in inside for p in term.parts if p not in factors))
    terms = {term: _crossed(term, factors, slopes) for term in inside}
    _check_margins(inside, factors)
    others = [term for term in right if term not in terms]
    shared = {part for term in others for part in term.interaction_of}
    return Crossing(
        tuple(factors),
        tuple(slopes),
        tuple(terms.values()),
        sliced_terms(formula, [terms[term] for term in formula.compared or inside], factors),
        tuple(_as_levels(term, named) for term in others if term not in slopes or term in shared),
        formula.levels,
    )


def sliced_terms(
    formula: Formula, compared: Sequence[CrossedTerm], factors: Sequence[Term]
) -> tuple[CrossedTerm, ...]:
    """The compared terms, as simple effects where factors follow their "|"."""
    found = list(compared)
    for place, places in enumerate(formula.within):
        if others := [formula.right[each] for each in places]:
            name = f"{found[place].name} | {' + '.join(each.name for each in others)}"
            found[place] = found[place]._replace(
                name=name, within=tuple(map(factors.index, others))
            )
    return tuple(found)


def _crossed(term: Term, factors: list[Term], slopes: list[Term]) -> CrossedTerm:
    numeric = [part for part in term.parts if part in slopes]
    if len(numeric) > 1:
        first, second = (part.written() for part in numeric[:2])
        raise FormulaError(
            f"{quoted(term.name)} crosses groups with two numeric columns. If the values of one "
            f"are levels, write C({first}) or C({second}). For a slope on their product, write "
            f"I({first} * {second})."
        )
    places = tuple(factors.index(part) for part in term.parts if part in factors)
    return CrossedTerm(term.name, places, slopes.index(numeric[0]) if numeric else None)


def _check_margins(terms: list[Term], factors: list[Term]) -> None:
    """An interaction without the terms below it stands for nested effects, not for its own."""
    present = {key_of(term.parts) for term in terms}
    for term in terms:
        for parts in combinations(term.parts, len(term.parts) - 1):
            if key_of(parts) not in present and not set(parts).isdisjoint(factors):
                whole = " * ".join(part.name for part in term.parts)
                raise FormulaError(
                    f"{quoted(term.name)} needs {quoted(':'.join(p.name for p in parts))} beside "
                    f"it, so write {quoted(whole)}. For units that each lie within one group, "
                    "such as plots or subjects, use cluster= instead."
                )


def _as_levels(term: Term, named: set[str]) -> Term:
    """An adjusting term, with C() around the columns whose levels an option lists."""
    if term.interaction_of:
        return term._replace(interaction_of=tuple(_as_levels(part, named) for part in term.parts))
    return term._replace(categorical=True) if term.name in named else term
