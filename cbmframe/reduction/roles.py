"""Which terms are read from a table, as outcomes, groups and so on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import TYPE_CHECKING

import numpy as np

from cbmframe.arrays import Floats
from cbmframe.errors import DataError, FormulaError, OptionError, quoted
from cbmframe.formula.crossing import Crossing, crossing_of
from cbmframe.formula.parser import Formula
from cbmframe.formula.terms import LOGARITHMS, Node, Term, column_term, computed, rounding_scale
from cbmframe.reduction.moments import EPSILON, Moments
from cbmframe.reduction.sampling import PLAIN, Sampling
from cbmframe.reduction.sides import are_swapped, check_not_slope, two_columns_note
from cbmframe.reduction.source import Source
from cbmframe.tables.table import Table

if TYPE_CHECKING:
    from cbmframe.reduction.lazy.table import LazyTable

_DOUBLE = 2 * EPSILON  # room for a few operations before the data reached us
_SINGLE = float(np.finfo(np.float32).eps) / 2


@dataclass(frozen=True)
class Roles:
    """The part that each term plays.

    A factorial has a `crossing`, whose first factor is `group`. `covariates` holds its numeric
    parts, and the parts of the `adjusting` terms, each once. `summed` rows hold totals of events.
    """

    outcomes: Sequence[Term]
    group: Term | None
    by: Term | None
    pair: Term | None
    covariates: Sequence[Term]
    adjusting: Sequence[Term] = ()
    crossing: Crossing | None = None
    sampling: Sampling = PLAIN
    summed: bool = False

    @property
    def factors(self) -> Sequence[Term]:
        """The terms whose combinations are the groups."""
        return self.crossing.factors if self.crossing else [*filter(None, [self.group])]

    @property
    def needs_model(self) -> bool:
        """Whether the groups' own moments are not enough."""
        is_additive = self.crossing is not None and not self.crossing.is_saturated
        return bool(self.covariates) or is_additive or self.sampling.needs_model

    @property
    def names(self) -> tuple[str, ...]:
        """The outcomes' names."""
        return tuple([term.name for term in self.outcomes])

    @property
    def keys(self) -> list[Term]:
        """The terms that label a cell."""
        return [*filter(None, [self.by]), *self.factors]


def assign_roles(
    source: Source, formula: Formula, paired: object, sampling: Sampling = PLAIN
) -> tuple[Roles, "Table | LazyTable"]:
    """The roles, after any swap of `group ~ y`, and the table that holds their columns."""
    roles = _as_written(source, formula, paired, sampling.respelt(source.resolve))
    amounts = roles.sampling.numbers
    labels = [*roles.keys, *filter(None, [roles.pair]), *roles.sampling.labels]
    labels += [term for term in roles.covariates if term.categorical]
    unsure = [term for term in roles.covariates if not term.categorical]
    left, right = roles.outcomes[0], roles.group
    if (
        len(roles.outcomes) > 1
        or right is None
        or roles.crossing is not None
        or (source.is_numeric(left) and not left.categorical)
    ):
        table = source.load([*roles.outcomes, *amounts], labels, unsure)
    else:
        table = source.load(amounts, [left, *labels], [right, *unsure])
        if formula.may_swap and are_swapped(table, left, right):
            roles = replace(roles, outcomes=[right], group=left)
    if right is not None and formula.spells_intercept and len(formula.right) == 1:
        check_not_slope(table, left, right)
    if right is not None and len(formula.right) == len(roles.outcomes) == 1 and not formula.known:
        table.notes += two_columns_note(table, left, right, len(source.columns))
    if any(map(attrgetter("categorical"), roles.outcomes)):
        raise FormulaError(
            "C() marks labels, but an outcome must be numbers. Write 'y ~ C(group)'."
        )
    return roles, table


def _as_written(source: Source, formula: Formula, paired: object, sampling: Sampling) -> Roles:
    pair = source.resolve([] if paired is None else [column_term(paired)])
    by = source.resolve([] if formula.by is None else [formula.by])
    right = source.resolve(formula.right)
    outcomes = source.resolve(
        source.expand(formula, [*pair, *sampling.labels, *sampling.numbers]).left
    )
    factors, crossing = right, None
    slopes: Sequence[Term] = ()
    adjusting: Sequence[Term] = ()
    if len(right) > 1:
        compared = tuple(source.resolve(formula.compared))
        found = crossing_of(
            replace(formula, right=tuple(right), compared=compared), source.is_numeric
        )
        factors, slopes, adjusting = found.factors, found.slopes, found.adjusting
        crossing = found if found.is_factorial else None
    covariates = list(
        dict.fromkeys([*(part for term in adjusting for part in term.parts), *slopes])
    )
    _check_one_role_each(outcomes, [*factors, *by, *pair, *covariates])
    _check_sampling(sampling, outcomes, factors, by)
    group = _first(factors)
    return Roles(
        outcomes, group, _first(by), _first(pair), covariates, adjusting, crossing, sampling
    )


def _check_sampling(
    sampling: Sampling, outcomes: Sequence[Term], factors: Sequence[Term], by: Sequence[Term]
) -> None:
    """A cluster may be a block as well, and may be named within its group. No more is shared."""
    if not sampling.options:
        return
    alone = sampling.cluster if len(sampling.cluster) == 1 else ()
    taken = {term.node for term in (*outcomes, *factors, *by)}
    for option, name in (
        *(("cluster", name) for name in alone),
        ("paired", sampling.subject),
        ("weights", sampling.weights),
        ("counts", sampling.counts),
    ):
        if name is not None and name in taken:
            raise OptionError(
                f"{option} names {quoted(name)}, which is already an outcome, the groups or the "
                f"column after '|'. {option.capitalize()} needs a column of its own."
            )
    if sampling.weights is not None and sampling.weights == sampling.counts:
        raise OptionError("weights and counts name the same column. Leave one of them out.")


def _first(terms: Sequence[Term]) -> Term | None:
    return terms[0] if terms else None


def _check_one_role_each(outcomes: Sequence[Term], others: Sequence[Term]) -> None:
    taken = {term.node for term in outcomes}
    for term in others:
        if term.node in taken:
            raise FormulaError(
                f"{quoted(term.name)} is used twice. A column can be only one of an outcome, the "
                "groups, an adjusting term, the column after '|' and the id of pairs."
            )
        taken.add(term.node)


def no_usable_rows(roles: Roles, rows: int) -> DataError:
    """The refusal of a table that leaves nothing to analyse."""
    if rows == 0:
        return DataError("The table has no rows.")
    terms = [*roles.outcomes[:3], *roles.keys, *roles.sampling.labels, *roles.sampling.numbers]
    needed = " or ".join(quoted(term.name) for term in terms)
    zero = ", or counts for 0" * bool(roles.sampling.numbers)
    return DataError(f"None of the {rows:,} rows can be used: each is missing {needed}{zero}.")


class Rounding:
    """How much of an outcome's spread the rounding of its inputs could explain.

    A difference of nearly equal numbers carries the rounding error of the numbers themselves. So
    `terms` are the outcomes, followed by the sizes of those numbers, which are averaged too.
    """

    def __init__(self, table: "Table | LazyTable", outcomes: Sequence[Term], paired: bool) -> None:
        risky = ("+", "-", *LOGARITHMS) if paired else ("+", "-")
        self._table, self._outcomes, self._paired = table, outcomes, paired
        self._scaled = [
            position
            for position, term in enumerate(outcomes if computed(outcomes) else ())
            if _uses(term.node, risky)
        ]
        scales = [Term(outcomes[at].name, rounding_scale(outcomes[at].node)) for at in self._scaled]
        self.terms = [*outcomes, *scales]

    def split(self, cells: Moments) -> tuple[Moments, Floats | None]:
        """The outcomes' own cells, and the standard deviation that rounding alone could give."""
        if not self._scaled and not self._paired:
            return cells, None
        count = len(self._outcomes)
        magnitude = cells.magnitude()
        scale = magnitude[:count] if self._paired else np.zeros_like(magnitude[:count])
        scale[self._scaled] = magnitude[count:]
        precision = np.full((count, 1), _DOUBLE)
        if single := self._table.single_precision:
            precision[[not single.isdisjoint(term.columns) for term in self._outcomes]] = _SINGLE
        return cells.pick(outcomes=slice(count)), scale * precision


def _uses(node: Node, operations: tuple[str, ...]) -> bool:
    return isinstance(node, tuple) and (
        node[0] in operations or any(_uses(operand, operations) for operand in node[1:])
    )
