"""Remark on codes such as -999 among the numbers that are analysed."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from cbmframe.formula.terms import Term, column_term
from cbmframe.reduction.moments import Moments
from cbmframe.tables.missing import SENTINELS, are_sentinels
from cbmframe.tables.table import Table

if TYPE_CHECKING:
    from cbmframe.reduction.lazy.table import LazyTable

_MOST_COLUMNS, _MOST_NOTES = 50, 3


def sentinel_notes(
    table: "Table | LazyTable",
    outcomes: Sequence[Term],
    covariates: Sequence[Term] = (),
    observed: Moments | None = None,
) -> list[str]:
    """The outcomes' `observed` ranges usually rule such codes out, and spare a pass over them."""
    suspect = np.ones(len(outcomes), bool)
    if observed is not None and len(observed.count) % len(outcomes) == 0:
        ends = np.array([observed.least, observed.greatest], float)
        unseen = np.isnan(ends[0]) & (observed.count > 0)
        ends = ends.reshape(2, -1, len(outcomes), ends.shape[2])
        extremes = np.array([np.fmin.reduce(ends[0], (0, 2)), np.fmax.reduce(ends[1], (0, 2))])
        suspect = are_sentinels(extremes).any(axis=0) | unseen.any()
    terms = [outcomes[at] for at in suspect.nonzero()[0][:_MOST_COLUMNS]]
    terms += [term for term in outcomes[:_MOST_COLUMNS] if term.column is None]
    terms += [x for x in covariates if not x.categorical and table.kind(x) == "number"]
    notes: list[str] = []
    for name in dict.fromkeys(name for term in terms for name in term.columns):
        if isinstance(table, Table):
            notes += table.rule.sentinel_note(name, table.values([column_term(name)])[0])
        else:
            notes += _in_engine(table, name)
    return notes[:_MOST_NOTES]


def _in_engine(table: "LazyTable", name: str) -> list[str]:
    """Each code's rows, and the range of the other values, are all that the rule needs."""
    import narwhals.stable.v2 as nw

    from cbmframe.reduction.lazy.query import Query, present
    from cbmframe.reduction.lazy.reduce import grouped, numbers

    query = Query(table, [column_term(name)], [])
    value = nw.col(query.values[0])
    codes = SENTINELS.tolist()
    frame = query.frame.filter(present(query.values[0]))
    frame = frame.with_columns(code=nw.when(value.is_in(codes)).then(value).otherwise(0.0))
    sums = {"least": value.min(), "greatest": value.max(), "rows": nw.len()}
    least, greatest, rows = numbers(table.fetch(grouped(frame, ["code"], sums)), *sums)
    values = np.concatenate([least, greatest])
    return table.rule.sentinel_note(name, values, np.concatenate([rows, 0 * rows]))
