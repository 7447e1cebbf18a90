"""Match rows by their id, and reduce the pairs."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cbmframe.arrays import Ints
from cbmframe.errors import DataError, listed, quoted
from cbmframe.formula.roles import Roles
from cbmframe.reduction.moments import Moments, Rounding, by_analysis, check_table, reduce_rows
from cbmframe.reduction.records import GroupRows, Sample
from cbmframe.tables.codes import compact
from cbmframe.tables.labels import Coded, Factor, factor_of, label_text
from cbmframe.tables.table import Table


class Matches(NamedTuple):
    """The positions of each pair's rows in the two groups, and how many rows have no partner."""

    firsts: Ints
    seconds: Ints
    unmatched: int

    def as_completed(self) -> "Matches":
        """The pairs in the order of their later rows."""
        order = np.maximum(self.firsts, self.seconds).argsort()
        return Matches(self.firsts[order], self.seconds[order], self.unmatched)


class RepeatedIdError(Exception):
    """The row at `position` is the first to repeat the key and group of one, at `earlier`."""

    def __init__(self, earlier: int, position: int) -> None:
        self.earlier, self.position = earlier, position


def match(keys: Ints, sides: Ints, size: int) -> Matches:
    """Pair the rows that share a key, which is under `size`. A side is 0 or 1."""
    keys, size = compact(keys, size)
    places, rows = 2 * keys + sides, np.arange(len(keys))
    members = np.full(2 * size, -1)
    members[places[::-1]] = rows[::-1]  # the last assignment stands
    if (repeats := members[places] != rows).any():
        at = int(repeats.argmax())
        raise RepeatedIdError(int(members[places[at]]), at)
    both = (members[::2] >= 0) & (members[1::2] >= 0)
    return Matches(members[::2][both], members[1::2][both], size - int(both.sum()))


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
    firsts, seconds, unmatched = match_rows(table, roles, rows)
    first, second = rows.values[:, firsts], rows.values[:, seconds]
    with np.errstate(over="ignore"):
        difference = (second - first)[: len(rows.outcomes)]
    difference = np.sign(difference) if roles.signs else difference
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
    notes = [*rows.notes, *(table.encode(roles.pair).notes if roles.pair else ())]
    counts = (pairs, unmatched, table.rows)
    return paired_sample(roles, rounding, parts, rows.group.factor, by, counts, notes)


def match_rows(table: Table, roles: Roles, rows: GroupRows) -> Matches:
    """The pairs among a table's rows, within each `by` label."""
    assert roles.pair is not None and rows.group is not None
    ids, group = table.encode(roles.pair), rows.group
    keep = (ids.codes >= 0) & (group.codes >= 0)
    keys: Ints = ids.codes.astype(np.int64)
    size = len(ids.labels)
    if rows.by is not None:
        keep &= rows.by.codes >= 0
        keys, size = keys + size * rows.by.codes, size * len(rows.by.factor.labels)
    kept = keep.nonzero()[0]
    try:
        found = match(keys[kept], group.codes[kept], size)
    except RepeatedIdError as error:
        first, row = int(kept[error.earlier]), int(kept[error.position])
        label = quoted(label_text(group.factor.labels[group.codes[row]]))
        where = f"group {label}, in {table.row_name(first)} and {table.row_name(row)}"
        raise repeated_id(roles.pair.name, ids.labels[ids.codes[row]], where) from None
    return Matches(kept[found.firsts], kept[found.seconds], found.unmatched)


def paired_rows(table: Table, roles: Roles, rows: GroupRows) -> tuple[GroupRows, GroupRows]:
    """The rows of complete pairs, and their differences in the order that the pairs complete."""
    firsts, seconds, _ = match_rows(table, roles, rows).as_completed()
    _check_some(len(firsts), roles)
    differences = rows.values[:, seconds] - rows.values[:, firsts]
    members = np.full(rows.values.shape, np.nan)
    for side in (firsts, seconds):
        members[:, side] = rows.values[:, side] + 0 * differences
    by = rows.by and Coded(rows.by.factor, rows.by.codes[firsts])
    return replace(rows, values=members), replace(rows, values=differences, group=None, by=by)


def _check_some(pairs: int, roles: Roles) -> None:
    assert roles.pair is not None and roles.group is not None
    if pairs == 0:
        raise DataError(
            f"No id in {quoted(roles.pair.name)} has a value in both groups of "
            f"{quoted(roles.group.name)}. If the groups are independent, leave out paired."
        )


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
    _check_some(pairs, roles)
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
    noise = None if roles.signs else first_noise + second_noise
    return replace(sample, compared=by_analysis(parts[2], names, 1, noise))
