"""Rows in memory, coded by group and reduced to moments."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cbmframe.arrays import Bools, ByGroup, Floats, Ints, Labels
from cbmframe.errors import DataError, quoted
from cbmframe.formula.roles import Roles, Sampling, no_usable_rows
from cbmframe.formula.terms import Term, column_term
from cbmframe.reduction.cells import coded_keys
from cbmframe.reduction.moments import Moments, Rounding, check_table, reduce_counted, reduce_rows
from cbmframe.reduction.pairs import check_two_groups, paired_rows, sample_of_pairs
from cbmframe.reduction.records import GroupRows, RowSampling, Sample
from cbmframe.reduction.totals import bad_count
from cbmframe.tables.codes import cell_codes, combinations
from cbmframe.tables.factors import batch_groups, by_group, coded, coded_split, compared_factor
from cbmframe.tables.labels import Encoded, factor_of, label_text
from cbmframe.tables.table import Table

_SAMPLE = 2_000  # for speed: the rows that suggest the range of a column of integers,
_GUESS_FROM_ROWS = 100_000  # in a table this long,
_WIDEST_GUESS = 10_000  # and the widest range that serves as codes
LARGEST_COUNT = 2.0**53  # derived: doubles hold every whole number up to this
WEIGHT_RANGE = 1e-30, 1e30  # conventional: powers of these stay within doubles


def rows_of_table(
    table: Table, roles: Roles, *, batch: bool = False, terms: Sequence[Term] | None = None
) -> GroupRows:
    """Every row's values and labels. `terms` stands in for the outcomes, and leaves out pairs."""
    values = table.finite_values(terms or roles.outcomes)
    notes, drawn = table.notes, sampling_of_table(table, roles.sampling)
    keys = list(map(table.encode, roles.keys))
    if batch:
        by = roles.by and coded_split(roles.by, keys, notes)
        group = roles.group and batch_groups(roles.group, keys[-1], roles.order, notes)
    else:
        usable = ~np.isnan(values).all(axis=0) & drawn.is_known(table.rows)
        sizes = None if drawn.copies is None else np.nan_to_num(drawn.copies)
        by, group = coded_keys(roles, keys, usable, notes, table.rows, sizes)
    pair = None
    if roles.pair is not None and group is not None:
        check_two_groups(group.factor)
        if terms is None:
            pair = coded(roles.pair.name, table.encode(roles.pair), notes)
    covariates = tuple((term.name, table.covariate(term)) for term in roles.covariates)
    ids = tuple(coded(term.name, table.encode(term), notes) for term in roles.grouping)
    return GroupRows(roles.names, values, group, by, pair, covariates, tuple(notes), drawn, ids)


def sample_of_rows(
    rows: GroupRows, keep: Bools | None = None, rounding: Rounding | None = None
) -> Sample:
    """Reduce the kept rows, ignoring any pairs. Rows that are not kept count as dropped."""
    group, by = factor_of(rows.group), factor_of(rows.by)
    size = check_table(len(rows.outcomes), group, by)
    codes = cell_codes(rows.by, rows.group, rows.values.shape[1])
    if keep is not None:
        codes = np.where(keep, codes, -1)
    copies, n_rows = rows.drawn.copies, len(codes)
    cells = reduce_counted(rows.values, codes, size, copies, rows.drawn.weights)
    cells, noise = rounding.split(cells) if rounding else (cells, None)
    if copies is None:
        n_obs = _rows_used(cells, rows.values, lambda: codes >= 0)
    else:
        n_obs = int(np.nansum(copies[(codes >= 0) & ~np.isnan(rows.values).all(axis=0)]))
        n_rows = int(np.nan_to_num(copies, nan=1.0).sum())
    return Sample.of_cells(
        cells,
        rows.outcomes,
        group,
        by,
        n_obs=n_obs,
        n_rows=n_rows,
        notes=rows.notes,
        noise=noise,
    )


def _rows_used(cells: Moments, values: Labels, labelled: Callable[[], Bools]) -> int:
    """The rows that gave some outcome. Only scattered missing values need another pass."""
    most = int(cells.count.sum(axis=1).max())
    if len(cells.count) == 1 or most == cells.rows[0].sum():
        return most
    return int((labelled() & ~np.isnan(values).all(axis=0)).sum())


def sample_of_table(table: Table, roles: Roles) -> Sample:
    """The moments of a table in memory."""
    is_plain = roles.pair is None and roles.sampling.counts is None
    if roles.group is not None and len(roles.keys) == 1 and is_plain:
        found = reduced_in_one_pass(table, roles)
        if found is not None:
            return found.sample
    rounding = Rounding(table, roles.outcomes, paired=roles.pair is not None)
    rows = rows_of_table(table, roles, terms=rounding.terms)
    if roles.pair is not None:
        return sample_of_pairs(table, roles, rows, rounding)
    return sample_of_rows(rows, rounding=rounding)


class OnePass(NamedTuple):
    """A sample with its rows' `values` and `labels`, among which the groups have these `codes`."""

    sample: Sample
    values: Labels
    labels: Ints
    codes: list[int]


def reduced_in_one_pass(table: Table, roles: Roles, dropped: Bools | None = None) -> OnePass | None:
    """Reduce on the column's own codes and order the groups afterwards, so that no row is copied.

    None where the labels are too many to be groups, and are better refused first.
    """
    assert roles.group is not None
    term, rounding = roles.group, Rounding(table, roles.outcomes, paired=False)
    values = table.values(rounding.terms)
    values = values if dropped is None else np.where(dropped, np.nan, values)
    guess = _guessed_range(table, term)
    if guess is not None:
        encoded, base = guess
        cells = reduce_rows(values, encoded.codes, len(encoded.labels), base)
    if guess is None or cells.rows[0, -1] > 0:
        encoded, base = table.encode(term), 0
        if len(encoded.labels) > 100 and len(encoded.labels) * len(values) > 100 * _WIDEST_GUESS:
            return None
        cells = reduce_rows(values, encoded.codes, len(encoded.labels))
    if not np.isfinite(cells.squares).all():
        table.finite_values(roles.outcomes)  # raises for an infinite value, naming its row
    usable = np.asarray(cells.count[:, :-1].any(axis=0))
    if not usable.any():
        raise no_usable_rows(roles, table.rows)
    rows = cells.rows[0, :-1].astype(np.int64)
    group, picks = compared_factor(term, encoded, rows, usable, roles.order, table.notes)
    cells, noise = rounding.split(cells.pick(cells=picks))
    n_obs = _rows_used(cells, values, lambda: encoded.codes >= base)
    sample = Sample.of_cells(
        cells,
        roles.names,
        group,
        None,
        n_obs=n_obs,
        n_rows=table.rows,
        notes=table.notes,
        noise=noise,
    )
    return OnePass(sample, values, encoded.codes, (picks + base).tolist())


def _guessed_range(table: Table, term: Term) -> tuple[Encoded, int] | None:
    """Integers as their own codes, counted from a base, if a sample says that they span little."""
    if table.rows < _GUESS_FROM_ROWS or term.column is None or table.kind(term) != "number":
        return None
    codes = table.column(term.column).numbers()
    if codes.dtype.kind not in "iu" or not codes.dtype.isnative:
        return None
    sample = codes[:: table.rows // _SAMPLE]
    least, greatest = int(sample.min()) - 16, int(sample.max()) + 16
    if greatest - least > _WIDEST_GUESS or max(-least, greatest) > 2**62:
        return None
    return Encoded(codes, np.arange(least, greatest + 1)), least


def first_part(split: Floats, size: Ints) -> Floats:
    """How many of a group's rows estimate its variance. `split` is a fraction, or that number."""
    return np.where(split < 1, np.floor(split * size + 1e-9), split)


def split_sample(table: Table, roles: Roles, given: ByGroup) -> Sample:
    """The sample whose pilot is the given fraction or number of each group's first rows."""
    members = rows = rows_of_table(table, roles)
    if rows.pair is not None:
        members, rows = paired_rows(table, roles, rows)
    split = by_group("split", given, factor_of(rows.group))
    cells = cell_codes(rows.by, rows.group, rows.values.shape[1])
    order = np.argsort(cells, kind="stable")
    cells = cells[order]
    starts, ends = np.searchsorted(cells, cells), np.searchsorted(cells, cells, side="right")
    seen = np.cumsum(np.pad(~np.isnan(rows.values[:, order]), ((0, 0), (1, 0))), axis=1)
    rank, size = seen[:, 1:] - seen[:, starts], seen[:, ends] - seen[:, starts]
    first = np.empty(rows.values.shape, np.bool_)
    first[:, order] = rank <= first_part(split[cells % len(split)], size)
    early, late = (
        replace(rows, values=np.where(keep, rows.values, np.nan)) for keep in (first, ~first)
    )
    compared, pilot = sample_of_rows(late).observed, sample_of_rows(early).observed
    return replace(sample_of_rows(members), compared=compared, pilot=pilot)


def sampling_of_table(table: Table, sampling: Sampling) -> RowSampling:
    """Read and check the columns."""
    encoded = [table.encode(term) for term in sampling.labels]
    for each in encoded:
        table.notes += [note for note in each.notes if note not in table.notes]
    subject = None if sampling.subject is None else encoded.pop().codes
    weights = copies = None
    if sampling.weights is not None:
        weights = table.floats(column_term(sampling.weights))
        faulty = (weights != 0) & ((weights < WEIGHT_RANGE[0]) | (weights > WEIGHT_RANGE[1]))
        if faulty.any():
            row = int(faulty.argmax())
            raise DataError(
                f"{quoted(sampling.weights)} is {label_text(weights[row])} in "
                f"{table.row_name(row)}, but a weight must be 0, or lie between "
                f"{WEIGHT_RANGE[0]:g} and {WEIGHT_RANGE[1]:g}."
            )
    if sampling.counts is not None:
        copies = table.floats(column_term(sampling.counts))
        if (faulty := (copies < 0) | (copies % 1 > 0) | (copies > LARGEST_COUNT)).any():
            row = int(faulty.argmax())
            raise bad_count(sampling.counts, copies[row], table.row_name(row))
    cluster = combinations([each.codes for each in encoded]) if encoded else subject
    return RowSampling(cluster, subject, weights, copies)
