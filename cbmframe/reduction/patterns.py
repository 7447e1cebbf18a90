"""Rows of events, summed within each distinct pattern of the terms. No likelihood needs more."""

import numpy as np

from cbmframe.arrays import Ints
from cbmframe.reduction.records import AnalysisRows, EventSums
from cbmframe.tables.codes import renumbered, representatives
from cbmframe.tables.labels import Coded, columns_at

# For speed: rows are left as they are if a glimpse of some number shows this many values.
_GLIMPSE, _VARIED = 20_000, 9_000


def collapsed(rows: AnalysisRows) -> AnalysisRows:
    """A row for each pattern, with its `sums`. Its `copies` are its trials or its exposure."""
    if rows.sums is not None:
        return rows
    copies = rows.counts
    events = rows.outcome * copies
    sizes, rates = (copies, events)
    if rows.sizes is not None:
        sizes, rates = rows.sizes * copies, events / rows.sizes
    sums, cell, columns = (
        [copies, events, sizes, rates, rates * rows.outcome],
        rows.cell,
        rows.columns,
    )
    if (pattern := patterns_of(rows)) is not None:
        sums = [np.bincount(pattern, values).astype(float) for values in sums]
        each = representatives(pattern)
        cell = cell[each]
        columns = columns_at(columns, each)
    found = EventSums(*sums)
    return AnalysisRows(found.events / found.sizes, cell, columns, {}, found.sizes, sums=found)


def patterns_of(rows: AnalysisRows) -> Ints | None:
    """Each row's pattern, or None where hardly two rows share one."""
    codes = []
    for column in rows.columns.values():
        if isinstance(column, Coded):
            codes.append(column.codes)
        elif len(np.unique(column[:: len(column) // _GLIMPSE + 1])) > _VARIED:
            return None
        else:
            codes.append(np.unique(column).searchsorted(column))
    return renumbered(*codes)
