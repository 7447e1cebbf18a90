"""Match rows by their id, and reduce the pairs."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cbmframe.arrays import Ints
from cbmframe.errors import DataError, listed, quoted
from cbmframe.reduction.moments import Moments, by_analysis, check_table, reduce_rows
from cbmframe.reduction.records import GroupRows, Sample
from cbmframe.reduction.roles import Roles
from cbmframe.reduction.rounding import Rounding
from cbmframe.reduction.totals import compact
from cbmframe.tables.labels import Factor, factor_of, label_text
from cbmframe.tables.table import Table


def check_two_groups(group: Factor) -> None:
    """Refuse pairs among more than two groups."""
    if len(group.labels) > 2:
        raise DataError(
            f"A paired analysis needs exactly two groups, but {quoted(group.name)} has "
            f"{len(group.labels):,}: {listed(map(label_text, group.labels))}. Keep the rows of two."
        )


def repeated_id(pair: str, label: object, where: str) -> DataError:
    """The refusal of an id that occurs twice in one group."""
    return DataError(
        f"{quoted(pair)} has the id {quoted(label_text(label))} more than once in {where}. A pair "
        "is one row from each group: average or remove the repeats."
    )


def sample_of_pairs(table: Table, roles: Roles, rows: GroupRows, rounding: Rounding) -> Sample:
    """The moments of complete pairs. `rows.values` holds `rounding.terms`."""
    assert rows.group is not None
    by = factor_of(rows.by)
    check_table(len(rows.outcomes), rows.group.factor, by)
    firsts, seconds, unmatched = _matched(table, roles, rows)
    first, second = rows.values[:, firsts], rows.values[:, seconds]
    with np.errstate(over="ignore"):
        difference = (second - first)[: len(rows.outcomes)]
    complete = ~np.isnan(first + 0 * second)
    codes = np.zeros(len(firsts), dtype=np.int64) if rows.by is None else rows.by.codes[firsts]
    size = 1 if by is None else len(by.labels)
    parts = [
        reduce_rows(values, codes, size).pick(cells=slice(size))
        for values in (
            np.where(complete, first, np.nan),
            np.where(complete, second, np.nan),
            difference,
        )
    ]
    pairs = int(complete.any(axis=0).sum())
    return paired_sample(
        roles, rounding, parts, rows.group.factor, by, (pairs, unmatched, table.rows), rows.notes
    )


def _matched(table: Table, roles: Roles, rows: GroupRows) -> tuple[Ints, Ints, int]:
    """The positions of each pair's two rows, and the number of rows that have no partner."""
    assert roles.pair is not None and rows.group is not None
    ids = table.encode(roles.pair)
    keep = (ids.codes >= 0) & (rows.group.codes >= 0)
    keys: Ints = ids.codes.astype(np.int64)
    size = len(ids.labels)
    if rows.by is not None:
        keep &= rows.by.codes >= 0
        keys, size = keys + size * rows.by.codes, size * len(rows.by.factor.labels)
    kept = keep.nonzero()[0]
    keys, size = compact(keys[kept], size)
    places = 2 * keys + rows.group.codes[kept]
    members = np.full(2 * size, -1)
    members[places] = kept
    if (repeats := members[places] != kept).any():
        at = int(repeats.argmax())
        row, again = int(kept[at]), int(members[places[at]])
        group = quoted(label_text(rows.group.factor.labels[rows.group.codes[row]]))
        where = f"group {group}, in {table.row_name(row)} and {table.row_name(again)}"
        raise repeated_id(roles.pair.name, ids.labels[ids.codes[row]], where)
    both = (members[::2] >= 0) & (members[1::2] >= 0)
    return members[::2][both], members[1::2][both], size - int(both.sum())


def paired_sample(
    roles: Roles,
    rounding: Rounding,
    parts: Sequence[Moments],
    group: Factor,
    by: Factor | None,
    tally: tuple[int, int, int],
    notes: Sequence[str],
) -> Sample:
    """Assemble the cells of the first members, the second members and the differences.

    `tally` counts the complete pairs, the rows with no partner, and all rows.
    """
    assert roles.pair is not None
    pairs, unmatched, n_rows = tally
    if pairs == 0:
        raise DataError(
            f"No id in {quoted(roles.pair.name)} has a value in both groups of "
            f"{quoted(group.name)}. If the groups are independent, leave out paired."
        )
    if unmatched:
        rows = "1 row has" if unmatched == 1 else f"{unmatched:,} rows have"
        notes = [*notes, f"{rows} no partner in {quoted(roles.pair.name)}, and cannot be used."]
    (first, first_noise), (second, second_noise) = map(rounding.split, parts[:2])
    assert first_noise is not None and second_noise is not None
    members = Moments.combined(
        lambda *both: np.stack(both, axis=2).reshape(len(both[0]), -1), first, second
    )
    names, n_obs = roles.names, 2 * pairs
    sample = Sample.of_cells(members, names, group, by, n_obs=n_obs, n_rows=n_rows, notes=notes)
    return replace(sample, compared=by_analysis(parts[2], names, 1, first_noise + second_noise))
