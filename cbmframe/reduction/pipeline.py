"""From a user's data to a sample: opened and tidied, given its roles, reduced, and checked."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from cbmframe.errors import CbmError, OptionError
from cbmframe.formula.roles import PLAIN, Roles, Sampling
from cbmframe.formula.terms import Term, computed
from cbmframe.guesses.ids import crossing_ids, unused_id_note, used_columns
from cbmframe.guesses.many_labels import check_for_counts
from cbmframe.guesses.ordered import score_labels
from cbmframe.guesses.outcomes import first_term_note, with_answers
from cbmframe.guesses.sentinels import sentinel_notes
from cbmframe.reduction.records import Request, Sample, Totals
from cbmframe.reduction.rows import rows_of_table, sample_of_table, split_sample
from cbmframe.reduction.totals import totals_of_table, value_counts, values_of_table
from cbmframe.sources.opening import open_source
from cbmframe.sources.roles import assign_roles
from cbmframe.sources.source import Source
from cbmframe.tables.table import Table

if TYPE_CHECKING:
    from cbmframe.tables.lazy.table import LazyTable

#: Conventional: the rows of a lazy table that are fetched for what needs single ones.
FIRST_ROWS = 100_000


def read_sample(data: object, request: Request, file_options: Mapping[str, Any]) -> Sample:
    """What a request needs, computed where the data are.

    A formula with groups yields at least two, each with some value; `paired` yields exactly two.
    """
    source = open_source(data, file_options, request.formula)
    roles, table, unused = _with_roles(source, request)
    table = _where_it_can_run(table, roles, request)
    ids = dict.fromkeys(unused, True) if request.formula.as_model else {}
    if roles.sampling.units is not None:
        ids = crossing_ids(source.columns, source.glimpse, roles)
    if isinstance(table, Table):
        return _of_rows(source, table, roles, request, ids)
    may_be_crude = bool(roles.covariates and request.needs == "moments" and not request.law)
    may_be_crude = may_be_crude and any(term.quotient for term in computed(roles.outcomes))
    if not (ids or may_be_crude or request.needs == "rows"):
        return _reduced(table, roles, request)
    first = table.first([*used_columns(roles), *ids], FIRST_ROWS + 1)
    if first.rows <= FIRST_ROWS:
        first.notes += table.notes
        return _of_rows(source, first, roles, request, ids)
    sample = _reduced(table, roles, request, first)
    with suppress(CbmError):  # the first rows may lack a group
        if roles.sampling.units is not None:
            from cbmframe.reduction.unit_checks import with_table_checked

            return with_table_checked(sample, source, first, roles, ids, whole=False)
        if ids or may_be_crude:
            return replace(sample, first_rows=_of_rows(source, first, roles, request, ids))
    return sample


def _with_roles(source: Source, request: Request) -> tuple[Roles, "Table | LazyTable", list[str]]:
    """The roles and their columns, with outcomes as numbers; and any id that is left unused."""
    formula, paired, grouping = request.formula, request.paired, request.grouping
    if request.needs == "rows" and paired is not None:
        grouping, paired = (*grouping, paired), None
    roles, table = assign_roles(source, formula, paired, request.order, request.sampling, grouping)
    unused = unused_id_note(source.columns, source.glimpse, roles)
    table.notes += [*first_term_note(table, formula, roles), *unused.values()]
    if request.needs == "value counts":
        score_labels(table, roles, formula.levels)
    outcomes = with_answers(table, roles, request.success, whole=True)
    roles = roles if outcomes is roles.outcomes else replace(roles, outcomes=outcomes)
    return roles, table, list(unused)


def _of_rows(
    source: Source, table: Table, roles: Roles, request: Request, ids: Mapping[str, bool]
) -> Sample:
    """From a table in memory, with what checks need of the `ids` that have no role."""
    if not ids and roles.sampling.units is None:
        return _reduced(table, roles, request)
    from cbmframe.reduction.unit_checks import each_labelled, with_table_checked

    if roles.sampling.units is not None:
        return with_table_checked(_reduced(table, roles, request), source, table, roles, ids)
    for name in ids:  # a model's checks ask whether it matters, so its labels come with the rows
        codes = source.ids(name, table)
        if codes is not None and (codes.min() >= 0 or roles.sampling.counts is None):
            term = table.with_values(name, each_labelled(codes).astype(float))
            roles = replace(roles, grouping=[*roles.grouping, term])
    sample = _reduced(table, roles, request)
    if sample.rows is None or sample.n_obs > FIRST_ROWS:
        return sample
    return replace(sample, rows={at: rows.one_by_one() for at, rows in sample.rows.items()})


def _where_it_can_run(
    table: "Table | LazyTable", roles: Roles, request: Request
) -> "Table | LazyTable":
    if request.in_memory is not None:
        return table.in_memory(request.in_memory)
    if request.needs == "rows" and roles.grouping:
        return table.in_memory("A model with random terms")
    if isinstance(table, Table) or not roles.needs_model or request.needs == "rows":
        return table
    from cbmframe.reduction.lazy.designs import needs_rows

    need = needs_rows(table, roles)
    return table if need is None else table.in_memory(need)


def _reduced(
    table: "Table | LazyTable", roles: Roles, request: Request, first: Table | None = None
) -> Sample:
    if request.needs == "value counts":
        sample = _with_value_counts(table, roles, request)
    elif request.needs == "rows":
        from cbmframe.reduction.regressors import sample_with_rows

        short, counted = _with_few_rows(table, roles, request, first)
        if any(term.quotient for term in computed(roles.outcomes)):
            from cbmframe.reduction.quotients import sample_with_totals

            return sample_with_totals(short, replace(counted, summed=True))
        sample = sample_with_rows(rows_of_table(short, counted), counted)
    elif any(term.quotient for term in computed(roles.outcomes)):
        return _of_quotients(table, roles, request)
    else:
        sample = _moments(table, roles, request)
    ranges = sample.observed.count, sample.observed.least, sample.observed.greatest
    codes = sentinel_notes(table, roles.outcomes, roles.covariates, ranges)
    return replace(sample, notes=(*sample.notes, *codes)) if codes else sample


def _with_few_rows(
    table: "Table | LazyTable", roles: Roles, request: Request, first: Table | None
) -> tuple[Table, Roles]:
    if isinstance(table, Table):
        return table, roles
    from cbmframe.reduction.lazy.frequencies import frequency_table

    assert first is not None
    return frequency_table(table, first, roles, request.law)


def _with_value_counts(table: "Table | LazyTable", roles: Roles, request: Request) -> Sample:
    if roles.needs_model or request.split is not None:
        raise OptionError("Values are counted only in independent groups, with no other terms.")
    if roles.pair is not None:
        return _moments(table, replace(roles, signs=True), request)
    sample = _moments(table, roles, request)
    if isinstance(table, Table):
        found = [values_of_table(table, roles, term) for term in roles.outcomes]
    else:
        # A computed term is read as numbers, whatever the type of its column.
        values = [Term(term.name, ("*", term.node, 1.0)) for term in roles.outcomes]
        totals = (_totals(table, [*roles.keys, each], roles.sampling.numbers) for each in values)
        found = [([*each.keys], each.sums[0]) for each in totals]
    return replace(sample, value_counts=value_counts(sample, found))


def _of_quotients(table: "Table | LazyTable", roles: Roles, request: Request) -> Sample:
    from cbmframe.reduction import quotients

    has_terms = roles.sampling.subject or replace(roles, sampling=PLAIN).needs_model
    are_rates, by_row = request.law and has_terms, roles.pair or request.split is not None
    if are_rates or by_row:
        table = table.in_memory("A ratio of sums in such a design")
    if totals := [term for term in roles.outcomes if term.name in request.totals]:
        roles = replace(roles, summed=True)
        quotients.check_exposures(table, roles, totals)
    notes = [*table.notes, *sentinel_notes(table, roles.outcomes, roles.covariates)]

    def reduce(outcomes: Sequence[Term], sampling: Sampling = roles.sampling) -> Sample:
        table.notes[:] = notes  # each pass would repeat them
        return _moments(table, replace(roles, outcomes=outcomes, sampling=sampling), request)

    if not (roles.needs_model or by_row):
        return quotients.sample_of_quotients(roles.outcomes, reduce)
    if not isinstance(table, Table):
        from cbmframe.reduction.lazy.designs import sample_of_design

        def linearised(lines: quotients.Lines) -> Sample:
            table.notes[:] = notes
            return sample_of_design(table, roles, lines)

        return quotients.sample_of_linearised_design(roles.outcomes, reduce, linearised)
    if are_rates:
        return quotients.sample_of_weighted_rates(table, roles, reduce)
    return quotients.sample_of_linearised_rows(table, roles, reduce)


def _moments(table: "Table | LazyTable", roles: Roles, request: Request) -> Sample:
    """With the cross-products of a linear model, if the roles call for one."""
    if request.split is not None:
        assert isinstance(table, Table)
        return split_sample(table, roles, request.split)
    if not isinstance(table, Table):
        from cbmframe.reduction.lazy import designs, groups

        is_plain = not roles.needs_model and roles.sampling.counts is None
        return (groups.sample_in_engine if is_plain else designs.sample_of_design)(table, roles)
    if not roles.needs_model:
        return sample_of_table(table, roles)
    from cbmframe.reduction.regressors import sample_with_regressors
    from cbmframe.reduction.summed import sample_by_sums

    quick = sample_by_sums(table, roles)
    return quick or sample_with_regressors(rows_of_table(table, roles), roles)


def read_totals(
    source: Source,
    keys: Sequence[Term],
    counts: Sequence[Term] = (),
    constants: Sequence[Term] = (),
    *,
    amounts: bool = False,
) -> Totals:
    """Sum `counts`, or count rows, for each combination of the labels in `keys`.

    A row is dropped where a key is missing, or every count is. With `amounts`, the last key may
    have any number of values.
    """
    keys, counts, constants = map(source.resolve, (keys, counts, constants))
    source.check = partial(check_for_counts, keys, not (counts or constants), amounts)
    source.splits = keys
    return _totals(source.load([*counts, *constants], keys), keys, counts, constants)


def _totals(
    table: "Table | LazyTable",
    keys: Sequence[Term],
    counts: Sequence[Term],
    constants: Sequence[Term] = (),
) -> Totals:
    if isinstance(table, Table):
        return totals_of_table(table, keys, counts, constants)
    from cbmframe.reduction.lazy.totals import totals_in_engine

    return totals_in_engine(table, keys, counts, constants)
