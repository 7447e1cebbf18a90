"""Sum counts for each combination of labels."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cbmframe import limits
from cbmframe.arrays import Bools, Floats, Ints
from cbmframe.errors import DataError, counted, quoted
from cbmframe.formula.roles import Roles
from cbmframe.formula.terms import Term
from cbmframe.kernels.threads import map_blocks, slices
from cbmframe.reduction.records import Sample, Totals, ValueCounts
from cbmframe.tables.cleaning import cleaned
from cbmframe.tables.codes import compact
from cbmframe.tables.columns import ArrayColumn
from cbmframe.tables.factors import coded, combined
from cbmframe.tables.labels import Coded, Encoded, Factor, align_labels, label_text
from cbmframe.tables.missing import MissingRule
from cbmframe.tables.table import Table

FEWER_COMBINATIONS = "Check that the categories and classes are not ids or measurements."
_BLOCK = 2**17  # for speed: rows that stay in the processor's cache


def bad_count(name: str, value: float, where: str) -> DataError:
    """The refusal of a negative or fractional count."""
    return DataError(
        f"{quoted(name)} is {label_text(float(value))} in {where}, but a count must be a whole "
        "number of 0 or more. Give counts, not shares or weights."
    )


def gaps_note(gaps: int) -> list[str]:
    """The note on rows that give some of their counts but not all."""
    return [f"Missing counts in {counted(gaps, 'row')} were taken as 0."] if gaps else []


def totals_of_table(
    table: Table, keys: Sequence[Term], counts: Sequence[Term], constants: Sequence[Term]
) -> Totals:
    """`read_totals` for rows in memory."""
    labels = {term: table.encode(term) for term in keys}
    given: Any = np.ones(table.rows, dtype=bool)
    values = np.broadcast_to(1.0, (1, table.rows))
    missing = np.zeros((1, table.rows), dtype=bool)
    if counts:
        values = table.finite_values(counts)
        missing = np.isnan(values)
        values = np.where(missing, 0.0, values)
        if (faulty := (values < 0) | (values != np.floor(values))).any():
            row = int(faulty.any(axis=0).argmax())
            term = int(faulty[:, row].argmax())
            raise bad_count(counts[term].name, values[term, row], table.row_name(row))
        given = ~missing.all(axis=0)
        table.notes += gaps_note(int((missing.any(axis=0) & given).sum()))
    fixed = table.finite_values(constants)
    keep = labelled([labels[term] for term in keys], given)
    keyed = [(term.name, labels[term]) for term in keys]
    blank = missing & given if len(counts) > 1 else missing  # a wholly blank row tilts no share
    dropped = table.rows - int(keep.sum())
    return add_up(keyed, keep, values, blank, fixed, fixed, dropped, table.notes)


def add_up(
    keys: Sequence[tuple[str, Encoded]],
    keep: Bools,
    sums: Floats,
    blank: Bools,
    least: Floats,
    greatest: Floats,
    n_dropped: int,
    notes: list[str],
) -> Totals:
    """Combine the kept rows that share their labels, in the order of those labels.

    `blank` marks the `sums` that lack a count, whether their rows are kept or not.
    """
    blank_terms, blank_rows = labelled([key for _, key in keys], blank).nonzero()
    rows: Any = slice(None) if keep.all() else keep
    columns = [_coded(name, key.of_rows(rows), notes) for name, key in keys]
    entry: Ints = np.zeros(np.count_nonzero(keep), dtype=np.int64)
    size = int(keep.any())
    for column in columns:
        levels = len(column.factor.labels)
        entry, size = compact(entry * levels + column.codes, size * levels)
    limits.check_cells(size * len(sums), FEWER_COMBINATIONS)
    firsts = np.zeros(size, dtype=np.intp)
    firsts[entry[::-1]] = np.arange(len(entry))[::-1]
    return Totals(
        keys=tuple(column.of_rows(firsts) for column in columns),
        sums=np.array([np.bincount(entry, each[rows], size) for each in sums], dtype=float),
        least=_extremes(np.fmin, least[:, rows], entry, size),
        greatest=_extremes(np.fmax, greatest[:, rows], entry, size),
        n_dropped=n_dropped,
        notes=tuple(notes),
        blanks=tuple(key.of_rows(blank_rows) for _, key in keys),
        blank_terms=blank_terms,
        first_rows=firsts if isinstance(rows, slice) else keep.nonzero()[0][firsts],
    )


def _coded(name: str, key: Encoded, notes: list[str]) -> Coded:
    """A level that the column's type declares is kept, since a count of 0 is evidence too."""
    every = np.arange(len(key.labels) if key.declared else 0)
    column = coded(
        name, replace(key, codes=np.append(every, key.codes)) if len(every) else key, notes
    )
    return column.of_rows(slice(len(every), None))


def _extremes(choose: np.ufunc, values: Floats, entry: Ints, size: int) -> Floats:
    extremes = np.full((len(values), size), np.nan)
    for result, each in zip(extremes, values, strict=True):
        choose.at(result, entry, each)
    return extremes


def value_counts(sample: Sample, outcomes: Sequence[tuple[Sequence[Coded], Floats]]) -> ValueCounts:
    """From each outcome's rows by the labels of a sample's cells, and lastly by its values."""
    factors = sample.cells.factors if sample.cells else [*filter(None, [sample.group])]
    parts = []
    for place, ((*keys, values), rows) in enumerate(outcomes):
        if sample.by is not None:
            splits = len(keys) - len(factors)
            keys[:splits] = [combined(sample.by.name, keys[:splits])]
        known, cell = rows > 0, np.zeros(len(values.codes), np.intp)
        for factor, key in zip([*filter(None, [sample.by]), *factors], keys, strict=True):
            codes = align_labels(factor.labels, key.factor.labels, loosely=False)[key.codes]
            known, cell = known & (codes >= 0), cell * len(factor.labels) + codes
        by, group = np.divmod(cell[known], sample.observed.count.shape[1])
        value = values.factor.labels[values.codes[known]].astype(float)
        parts.append((by * len(outcomes) + place, value, group, rows[known]))
    columns = [np.concatenate(each) for each in zip(*parts, strict=True)]
    ranking = np.lexsort(columns[2::-1])
    return ValueCounts(*(each[ranking] for each in columns))


def values_of_table(table: Table, roles: Roles, outcome: Term) -> tuple[list[Coded], Floats]:
    """Each combination of the keys' labels and an outcome's values, with its rows."""
    values = ArrayColumn(table.values([outcome])[0]).encode()
    if outcome.column is None:  # 0.3 - 0.1 must tie with 0.2
        values = cleaned(outcome.name, values, MissingRule())
    columns = [*map(table.encode, roles.keys), values]
    size = math.prod(shape := [len(each.labels) or 1 for each in columns])
    copies = [np.nan_to_num(table.floats(term)) for term in roles.sampling.numbers]

    def tally(some: slice) -> tuple[Ints, Ints | Floats]:
        first, *others = (each.of_rows(some) for each in columns)
        known = labelled(others, first.codes >= 0)
        own: Any = slice(None) if known.all() else known
        entry = first.codes[own].astype(np.int64)
        for each, labels in zip(others, shape[1:], strict=True):
            entry *= labels
            entry += each.codes[own]
        found = np.arange(min(size, table.rows))
        if len(found) < size:  # so that this is the only block
            found, entry = np.unique(entry, return_inverse=True)
        return found, np.bincount(entry, copies[0][some][own] if copies else None, len(found))

    tallies = map_blocks(tally, slices(table.rows, max(_BLOCK, 32 * size)), "Counting values")
    found, rows = tallies[0][0], np.sum([each for _, each in tallies], axis=0, dtype=float)
    codes = np.unravel_index(found[rows > 0], shape)
    factors = (Factor("", each.labels, ordered=False) for each in columns)
    return list(map(Coded, factors, codes)), rows[rows > 0]


def labelled(keys: Sequence[Encoded], given: Bools) -> Bools:
    """The rows that are `given` and have every label."""
    for key in keys:
        given = given & (key.codes >= 0)
    return given
