"""Count tables, summed inside an engine."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from cbmframe import limits
from cbmframe.formula.terms import Term
from cbmframe.reduction.lazy.reduce import fetch_cells
from cbmframe.reduction.records import Totals
from cbmframe.reduction.totals import (
    FEWER_COMBINATIONS,
    add_up,
    gaps_note,
    labelled,
    totals_of_table,
)
from cbmframe.tables.lazy.query import Query, any_of, count_of, grouped, numbers, present, tally
from cbmframe.tables.lazy.table import LazyTable


def totals_in_engine(
    table: LazyTable, keys: Sequence[Term], counts: Sequence[Term], constants: Sequence[Term]
) -> Totals:
    """`read_totals` for a lazy table."""
    query = Query(table, [*counts, *constants], keys)
    summed, fixed = query.values[: len(counts)], query.values[len(counts) :]
    query.faults += [(nw.col(name) < 0) | (nw.col(name) % 1 > 0) for name in summed]

    def check_size(cells: Any, size: int) -> None:
        limits.check_cells(size * max(len(counts), 1), FEWER_COMBINATIONS)

    summary = fetch_cells(table, _grouped(query, summed, fixed), check_size)
    if tally(summary, "faults"):
        query.refuse_fault(lambda row: totals_of_table(row, [], counts, constants))
    labels = [query.labels(summary, position) for position in range(len(keys))]
    given = "given" if counts else "rows"
    keep = labelled(labels, numbers(summary, given)[0] > 0)
    filled = numbers(summary, *([f"filled_{name}" for name in summed] or ["rows"]))
    totals = add_up(
        [(term.name, encoded) for term, encoded in zip(keys, labels, strict=True)],
        keep,
        np.nan_to_num(numbers(summary, *(summed or ["rows"]))),
        filled < numbers(summary, "given" if len(counts) > 1 else "rows"),
        numbers(summary, *(f"least_{name}" for name in fixed)),
        numbers(summary, *(f"greatest_{name}" for name in fixed)),
        tally(summary, "rows") - tally(summary, given, keep),
        table.notes + gaps_note(tally(summary, "gaps") if counts else 0),
    )
    return replace(totals, first_rows=None)


def _grouped(query: Query, summed: Sequence[str], fixed: Sequence[str]) -> Any:
    counters = {"faults": count_of(query.faulty())}
    masked = {}
    if summed:
        given = any_of([present(name) for name in summed])
        counters["given"] = count_of(given)
        counters["gaps"] = count_of(given & any_of([~present(name) for name in summed]))
        masked = {name: nw.when(given).then(nw.col(name)) for name in fixed}
    aggregates = {"rows": nw.len(), **{name: nw.col(name).sum() for name in [*counters, *summed]}}
    aggregates |= {f"filled_{name}": nw.col(name).count() for name in summed}
    for name in fixed:
        aggregates[f"least_{name}"] = nw.col(name).min()
        aggregates[f"greatest_{name}"] = nw.col(name).max()
    frame = query.frame.with_columns(**counters)
    return grouped(frame.with_columns(**masked) if masked else frame, query.keys, aggregates)
