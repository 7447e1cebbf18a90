"""From a user's data and a request to a sample of moments."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from cbmframe.formula.roles import PLAIN, Roles, Sampling
from cbmframe.formula.terms import Term, computed
from cbmframe.guesses.answers import with_answers
from cbmframe.guesses.ids import unused_id_note
from cbmframe.guesses.many_labels import check_for_counts
from cbmframe.guesses.sentinels import sentinel_notes
from cbmframe.guesses.sides import first_term_note
from cbmframe.reduction.records import Request, Sample, Totals
from cbmframe.reduction.rows import rows_of_table, sample_of_table, split_sample
from cbmframe.reduction.totals import totals_of_table
from cbmframe.sources.opening import open_source
from cbmframe.sources.roles import assign_roles
from cbmframe.sources.source import Source
from cbmframe.tables.table import Table

if TYPE_CHECKING:
    from cbmframe.tables.lazy.table import LazyTable


def read_sample(data: object, request: Request, file_options: Mapping[str, Any]) -> Sample:
    """The moments of every cell, computed where the data are.

    A formula with groups yields at least two, each with some value; `paired` yields exactly two.
    """
    source = open_source(data, file_options, request.formula)
    roles, table = assign_roles(source, request.formula, request.paired, request.sampling)
    if roles.group is not None and len(request.formula.right) > 1 and request.order is None:
        others = [*roles.factors[1:], *roles.covariates]
        table.notes += first_term_note(table, request.formula, roles.group, others)
    table.notes += unused_id_note(source.columns, source.glimpse, roles)
    outcomes = with_answers(table, roles.outcomes, request.success, whole=True)
    roles = roles if outcomes is roles.outcomes else replace(roles, outcomes=outcomes)
    table = _where_it_can_run(table, roles)
    if not any(term.quotient for term in computed(roles.outcomes)):
        sample = _reduced(table, roles, request)
        seen = sample.observed
        codes = sentinel_notes(
            table, roles.outcomes, roles.covariates, (seen.count, seen.least, seen.greatest)
        )
        sample = replace(sample, notes=(*sample.notes, *codes)) if codes else sample
    else:
        sample = _of_quotients(table, roles, request)
    if roles.sampling.units is None or not isinstance(table, Table):
        return sample
    from cbmframe.reduction.unit_checks import with_table_checked

    return with_table_checked(sample, source, table, roles, request.order)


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
        return _reduced(table, replace(roles, outcomes=outcomes, sampling=sampling), request)

    if not (roles.needs_model or by_row):
        return quotients.sample_of_quotients(roles.outcomes, reduce)
    if not isinstance(table, Table):
        from cbmframe.reduction.lazy.designs import sample_of_design

        def linearised(lines: quotients.Lines) -> Sample:
            table.notes[:] = notes
            return sample_of_design(table, roles, request.order, lines)

        return quotients.sample_of_linearised_design(roles.outcomes, reduce, linearised)
    if are_rates:
        return quotients.sample_of_weighted_rates(table, roles, reduce)
    return quotients.sample_of_linearised_rows(table, roles, request.order, reduce)


def _where_it_can_run(table: "Table | LazyTable", roles: Roles) -> "Table | LazyTable":
    if isinstance(table, Table) or not roles.needs_model:
        return table
    from cbmframe.reduction.lazy.designs import needs_rows

    need = needs_rows(table, roles)
    return table if need is None else table.in_memory(need)


def _reduced(table: "Table | LazyTable", roles: Roles, request: Request) -> Sample:
    if request.split is not None:
        return split_sample(table.in_memory("Splitting the groups"), roles, request)
    if not isinstance(table, Table) and (roles.needs_model or roles.sampling.counts is not None):
        from cbmframe.reduction.lazy.designs import sample_of_design

        return sample_of_design(table, roles, request.order)
    if isinstance(table, Table) and roles.needs_model:
        from cbmframe.reduction.regressors import sample_with_regressors
        from cbmframe.reduction.summed import sample_by_sums

        quick = sample_by_sums(table, roles, request.order)
        return quick or sample_with_regressors(rows_of_table(table, roles, request.order), roles)
    if isinstance(table, Table):
        return sample_of_table(table, roles, request.order)
    from cbmframe.reduction.lazy.groups import sample_in_engine

    return sample_in_engine(table, roles, request.order)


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
