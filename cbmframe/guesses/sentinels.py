"""Remark on codes such as -999 among the numbers that are analysed."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from cbmframe.arrays import Floats
from cbmframe.formula.terms import Term, column_term, columns_of
from cbmframe.tables.missing import SENTINELS, are_sentinels, has_sentinel
from cbmframe.tables.table import BaseTable, Table

_MOST_COLUMNS, _MOST_NOTES, _FEW_CELLS = 50, 3, 50  # conventional: caps on the work and the notes


def sentinel_notes(
    table: BaseTable,
    outcomes: Sequence[Term],
    covariates: Sequence[Term] = (),
    ranges: tuple[Floats, Floats, Floats] | None = None,
) -> list[str]:
    """`ranges` has each cell's count, least and greatest value, shaped (analysis, group).

    They usually rule such codes out, and spare a pass over the outcomes.
    """
    terms = [outcomes[at] for at in _suspects(len(outcomes), ranges)[:_MOST_COLUMNS]]
    terms += [term for term in outcomes[:_MOST_COLUMNS] if term.column is None]
    terms += [x for x in covariates if not x.categorical and table.kind(x) == "number"]
    notes: list[str] = []
    for name in columns_of(terms):
        if isinstance(table, Table):
            notes += table.rule.sentinel_note(name, table.values([column_term(name)])[0])
        else:
            notes += _in_engine(table, name)
    return notes[:_MOST_NOTES]


def _suspects(outcomes: int, ranges: tuple[Floats, Floats, Floats] | None) -> Sequence[int]:
    """The outcomes whose least or greatest value is a code, or is not known."""
    if ranges is None or len(ranges[0]) % outcomes:
        return range(outcomes)
    count, least, greatest = ranges
    if count.size <= _FEW_CELLS:
        ends = least.ravel().tolist() + greatest.ravel().tolist()
        if math.isfinite(sum(ends)) and not has_sentinel(ends):
            return ()
    if (np.isnan(least) & (count > 0)).any():
        return range(outcomes)
    # NumPy is slow to reduce a short last axis.
    least, greatest = (each.T.reshape(-1, outcomes) for each in (least, greatest))
    suspect = are_sentinels(np.fmin.reduce(least)) | are_sentinels(np.fmax.reduce(greatest))
    return suspect.nonzero()[0].tolist()


def _in_engine(table: Any, name: str) -> list[str]:
    """Each code's rows, and the range of the other values, are all that the rule needs."""
    import narwhals.stable.v2 as nw

    from cbmframe.tables.lazy.query import Query, grouped, numbers, present

    query = Query(table, [column_term(name)], [])
    value = nw.col(query.values[0])
    codes = SENTINELS.tolist()
    frame = query.frame.filter(present(query.values[0]))
    frame = frame.with_columns(code=nw.when(value.is_in(codes)).then(value).otherwise(0.0))
    sums = {"least": value.min(), "greatest": value.max(), "rows": nw.len()}
    least, greatest, rows = numbers(table.fetch(grouped(frame, ["code"], sums)), *sums)
    values = np.concatenate([least, greatest])
    return table.rule.sentinel_note(name, values, np.concatenate([rows, 0 * rows]))
