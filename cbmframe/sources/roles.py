"""Give a formula's terms their roles in an open table, and load their columns."""

from collections.abc import Sequence
from dataclasses import replace
from operator import attrgetter
from typing import TYPE_CHECKING

from cbmframe.errors import FormulaError, OptionError, quoted
from cbmframe.formula.crossing import Crossing, crossing_of
from cbmframe.formula.model_terms import model_crossing
from cbmframe.formula.parser import Formula
from cbmframe.formula.roles import PLAIN, Roles, Sampling
from cbmframe.formula.terms import Term, column_term, column_terms
from cbmframe.guesses.outcomes import are_swapped, check_not_slope, two_columns_note
from cbmframe.sources.source import Source
from cbmframe.tables.table import Table

if TYPE_CHECKING:
    from cbmframe.tables.lazy.table import LazyTable


def assign_roles(
    source: Source,
    formula: Formula,
    paired: object = None,
    order: Sequence[object] | None = None,
    sampling: Sampling = PLAIN,
    grouping: Sequence[str] = (),
) -> tuple[Roles, "Table | LazyTable"]:
    """The roles, after any swap of `group ~ y`, and the table that holds their columns."""
    ids = source.resolve(column_terms(grouping))
    roles = _as_written(source, formula, paired, order, sampling.respelt(source.resolve), ids)
    amounts = roles.sampling.numbers
    labels = [*roles.keys, *filter(None, [roles.pair]), *roles.sampling.labels, *roles.grouping]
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


def _as_written(
    source: Source,
    formula: Formula,
    paired: object,
    order: Sequence[object] | None,
    sampling: Sampling,
    ids: Sequence[Term],
) -> Roles:
    pair = source.resolve([] if paired is None else [column_term(paired)])
    split = source.resolve([] if formula.by is None else [formula.by])
    by = split[0].parts if split else ()
    right = source.resolve(formula.right)
    factors, crossing = right, None
    slopes: Sequence[Term] = ()
    adjusting: Sequence[Term] = ()
    if formula.as_model:
        crossing = _of_model(source, replace(formula, right=tuple(right)))
        factors, adjusting = crossing.factors, crossing.adjusting
        labels = (
            part._replace(categorical=False) for each in crossing.random for part in each.labels
        )
        ids = list(dict.fromkeys([*ids, *labels]))
    elif len(right) > 1:
        compared = tuple(source.resolve(formula.compared))
        found = crossing_of(
            replace(formula, right=tuple(right), compared=compared), source.is_numeric
        )
        factors, slopes, adjusting = found.factors, found.slopes, found.adjusting
        crossing = found if found.is_factorial else None
    others = [*pair, *sampling.labels, *sampling.numbers, *ids]
    outcomes = source.resolve(source.expand(formula, others).left)
    covariates = list(
        dict.fromkeys([*(part for term in adjusting for part in term.parts), *slopes])
    )
    _check_one_role_each(outcomes, [*factors, *by, *pair, *covariates])
    _check_sampling(sampling, outcomes, factors, by)
    named = _first(factors), _first(split), _first(pair), covariates, adjusting
    return Roles(outcomes, *named, crossing, sampling, order=order, grouping=ids)


def _of_model(source: Source, formula: Formula) -> Crossing:
    def resolved(terms: Sequence[Term]) -> tuple[Term, ...]:
        return tuple(source.resolve(terms))

    random = tuple(
        x._replace(effects=resolved(x.effects), group=resolved(x.group)) for x in formula.random
    )
    formula = replace(formula, compared=resolved(formula.compared), random=random)
    return model_crossing(formula, source.is_numeric)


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
