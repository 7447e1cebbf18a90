"""Put a clustered sample's rows to the checks on its units: crossing, dropout and shared ids."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from cbmframe.arrays import Bools, Ints
from cbmframe.errors import CbmError
from cbmframe.formula.roles import Roles
from cbmframe.formula.terms import Term
from cbmframe.guesses.dependence import (
    MOST_CHECKED,
    UnitRows,
    crossing_breach,
    restarted_ids_note,
    unused_crossing_breach,
)
from cbmframe.guesses.dropout import dropout_of
from cbmframe.guesses.ids import is_named_like_a_time
from cbmframe.reduction.cells import levels_of
from cbmframe.reduction.quotients import parts_of
from cbmframe.reduction.records import GroupRows, Sample
from cbmframe.reduction.regressors import complete_rows
from cbmframe.reduction.rows import rows_of_table
from cbmframe.sources.source import Source
from cbmframe.tables.codes import cell_codes, lies_within
from cbmframe.tables.table import Table

# Beyond this, the checks would outlast the fit, so they run only where the columns call for them.
_MANY_ROWS = 200_000


def with_table_checked(
    sample: Sample,
    source: Source,
    table: Table,
    roles: Roles,
    crossing: Mapping[str, bool],
    *,
    whole: bool = True,
) -> Sample:
    """The sample, with what its table in memory shows about its clusters or subjects.

    Rows that are not the `whole` table are searched only for the ids that may be `crossing` them.
    """
    sampling, notes = roles.sampling, list(table.notes)
    ids = {term.name: table.encode(term).codes for term in sampling.labels}
    ids |= {name: codes for name in crossing if (codes := source.ids(name, table)) is not None}
    unused = {name: is_named for name, is_named in crossing.items() if name in ids}
    has_time = any(is_named_like_a_time(x.name) for x in (*roles.factors, *roles.covariates))
    if len(ids) == 1 and not (has_time or roles.crossing):
        if table.rows > _MANY_ROWS:
            return sample
        (units,), groups = ids.values(), [table.encode(term).codes for term in roles.factors]
        if not roles.covariates and all(lies_within(units + 1, each) for each in groups):
            return sample  # nothing varies within a cluster
    first = replace(roles, outcomes=roles.outcomes[:MOST_CHECKED])
    terms = [_by_row(table, term) for term in first.outcomes]
    try:
        rows = rows_of_table(table, first, terms=terms)
    except CbmError:  # only later outcomes have values
        return sample
    finally:
        table.notes[:] = notes
    if whole:
        return with_units_checked(sample, rows, roles, ids, unused)
    complete = complete_rows(rows)
    seen = _unit_rows(rows, complete, ids) if complete.any() else None
    if not (crossed := seen and unused_crossing_breach(seen, sampling, unused)):
        return sample
    return replace(sample, breaches=(*sample.breaches, crossed.text), random_hint=crossed.hint)


def _by_row(table: Table, term: Term) -> Term:
    """An outcome, or each row's own ratio in place of a ratio of sums."""
    if term.quotient is None:
        return term
    top, bottom = table.values(parts_of(term))
    return table.with_values(f"{term.name} (by row)", top / np.where(bottom > 0, bottom, np.nan))


def with_units_checked(
    sample: Sample,
    rows: GroupRows,
    roles: Roles,
    ids: Mapping[str, Ints],
    unused: Mapping[str, bool],
) -> Sample:
    """The same from rows, or from an engine's means of each cell in each cluster."""
    sampling, units = roles.sampling, str(roles.sampling.units)
    complete = complete_rows(rows)
    if not complete.any():
        return sample
    seen = _unit_rows(rows, complete, ids)
    are_totals = any(term.quotient for term in roles.outcomes)
    crossed = crossing_breach(seen, sampling.cluster, are_totals=are_totals)
    crossed = crossed or unused_crossing_breach(seen, sampling, unused)
    dropout = hint = None
    # Weights that change within a unit may be the very ones that make up for its dropout.
    if rows.drawn.weights is None or lies_within(seen.units, rows.drawn.weights[complete]):
        dropout, hint = dropout_of(seen, sampling, roles.names)
    notes = []
    known = ~np.isnan(seen.values[0])
    if len(sampling.labels) == 1 and not are_totals and known.any():
        for each in seen.factors:
            values, copies = seen.values[0, known], seen.copies[known]
            if text := restarted_ids_note(
                units, seen.units[known], each.of_rows(known), values, copies
            ):
                instead = " in place of paired" * (sampling.subject is not None)
                notes.append(f"{text}, or use cluster={[each.factor.name, units]}{instead}.")
    breaches = (*sample.breaches, *filter(None, [crossed and crossed.text, dropout]))
    hint = crossed.hint if crossed else hint
    return replace(sample, notes=(*sample.notes, *notes[:1]), breaches=breaches, random_hint=hint)


def _unit_rows(rows: GroupRows, complete: Bools, ids: Mapping[str, Ints]) -> UnitRows:
    rows = replace(rows, values=rows.values[:MOST_CHECKED]).of_rows(complete)
    drawn, size = rows.drawn, rows.values.shape[1]
    assert drawn.cluster is not None
    return UnitRows(
        rows.values,
        np.ones(size) if drawn.copies is None else drawn.copies,
        cell_codes(rows.by, None, size),
        [] if rows.group is None else levels_of(rows.group),
        dict(rows.covariates),
        drawn.cluster,
        {name: each_labelled(codes[complete]) for name, codes in ids.items()},
    )


def each_labelled(codes: Ints) -> Ints:
    """A row with no id shares it with no other."""
    return np.where(codes < 0, codes.max() + np.cumsum(codes < 0), codes)
