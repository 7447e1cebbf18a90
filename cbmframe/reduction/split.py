"""Cut each group in two, so that its first rows estimate the variance and the rest the mean."""

from dataclasses import replace

import numpy as np

from cbmframe.arrays import ByGroup, Floats, Ints
from cbmframe.errors import DataError, quoted
from cbmframe.reduction.pairs import repeated_id
from cbmframe.reduction.records import GroupRows, Sample
from cbmframe.reduction.rows import cell_codes, sample_of_rows
from cbmframe.tables.by_group import by_group
from cbmframe.tables.labels import Coded, factor_of


def first_part(split: Floats, size: Ints) -> Floats:
    """How many of a group's rows estimate its variance. `split` is a fraction, or that number."""
    return np.where(split < 1, np.floor(split * size + 1e-9), split)


def split_sample(rows: GroupRows, parts: ByGroup) -> Sample:
    """The sample whose pilot is the given fraction or number of each group's first rows."""
    members = rows
    if rows.pair is not None:
        members, rows = paired_rows(rows)
    split = by_group("split", parts, factor_of(rows.group))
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


def paired_rows(rows: GroupRows) -> tuple[GroupRows, GroupRows]:
    """The rows of complete pairs, and their differences in the order that the pairs complete."""
    assert rows.group is not None and rows.pair is not None
    ids = cell_codes(rows.by, rows.pair, rows.values.shape[1])
    known = np.flatnonzero((ids >= 0) & (rows.group.codes >= 0))
    places = 2 * ids[known].astype(np.int64) + rows.group.codes[known]
    order = np.argsort(places, kind="stable")
    known, places = known[order], places[order]
    if (repeats := np.diff(places) == 0).any():
        pair = rows.pair.factor
        label = pair.labels[rows.pair.codes[known[repeats.argmax()]]]
        raise repeated_id(pair.name, label, "one group")
    matched = np.flatnonzero(np.diff(places // 2) == 0)
    if not len(matched):
        raise DataError(
            f"No id in {quoted(rows.pair.factor.name)} occurs in both groups. If the groups are "
            "independent, leave out paired."
        )
    matched = matched[np.argsort(np.maximum(known[matched], known[matched + 1]))]
    firsts, seconds = known[matched], known[matched + 1]
    differences = rows.values[:, seconds] - rows.values[:, firsts]
    members = np.full(rows.values.shape, np.nan)
    for side in (firsts, seconds):
        members[:, side] = rows.values[:, side] + 0 * differences
    by = rows.by and Coded(rows.by.factor, rows.by.codes[firsts])
    return replace(rows, values=members), replace(rows, values=differences, group=None, by=by)
