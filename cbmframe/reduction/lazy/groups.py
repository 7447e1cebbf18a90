"""Group moments and paired differences, computed inside an engine."""

from dataclasses import replace
from functools import partial
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from cbmframe import limits
from cbmframe.arrays import Bools
from cbmframe.errors import quoted
from cbmframe.formula.roles import Roles
from cbmframe.formula.terms import Term
from cbmframe.reduction.cells import coded_keys
from cbmframe.reduction.lazy.reduce import fetch_cells, reduce_in_engine
from cbmframe.reduction.moments import Moments, Rounding, check_table, pool
from cbmframe.reduction.pairs import check_two_groups, paired_sample, repeated_id
from cbmframe.reduction.records import Sample
from cbmframe.tables.codes import cell_codes
from cbmframe.tables.factors import check_not_distinct, coded_split
from cbmframe.tables.labels import Coded, factor_of, label_text
from cbmframe.tables.lazy.engines import as_text, settled
from cbmframe.tables.lazy.query import (
    Query,
    any_of,
    count_of,
    grouped,
    numbers,
    present,
    tally,
    with_clean_ids,
)
from cbmframe.tables.lazy.table import LazyTable
from cbmframe.tables.table import Table


def sample_in_engine(table: LazyTable, roles: Roles) -> Sample:
    """The moments of a lazy table."""
    rounding = Rounding(table, roles.outcomes, paired=roles.pair is not None)
    query = Query(table, rounding.terms, [*roles.keys, *filter(None, [roles.pair])])
    probe_groups(query, roles)
    counters = {
        "faults": count_of(query.faulty()),
        "used": count_of(any_of([present(name) for name in query.values])),
    }
    if roles.pair is not None:
        return _Pairs(query, roles, counters).moments(rounding)
    summary, cells = reduce_in_engine(
        table,
        query.frame,
        query.keys,
        query.values,
        counters,
        partial(check_size, query, roles),
    )
    by, group = labels_of(query, roles, summary)
    cells, noise = rounding.split(_arranged(cells, by, group, len(roles.outcomes)))
    return Sample.of_cells(
        cells,
        roles.names,
        factor_of(group),
        factor_of(by),
        n_obs=tally(summary, "used", cell_codes(by, group, summary.rows) >= 0),
        n_rows=tally(summary, "rows"),
        notes=table.notes,
        noise=noise,
    )


def _unlisted(query: Query, roles: Roles) -> list[tuple[str, str]]:
    """The name and key of each factor that may prove to be a measurement."""
    keys = query.keys[len(roles.splits) :]
    return [
        (term.name, keys[place])
        for place, term in enumerate(roles.factors)
        if not (term.categorical or roles.summed)
        if roles.order_of(place) is None
    ]


def probe_groups(query: Query, roles: Roles) -> None:
    """polars groups in this process's memory, so look at some rows before grouping by an id."""
    for name, key in _unlisted(query, roles) if query.table.library == "polars" else ():
        check_not_distinct(name, *query.table.count_labels(key, query.frame))


def check_size(query: Query, roles: Roles, cells: Any, size: int) -> None:
    """Refuse a grouped frame that is too long to fetch."""
    names = " and ".join(quoted(term.name) for term in [*roles.keys, *roles.sampling.labels])
    for name, key in _unlisted(query, roles) if roles.pair is None else ():
        groups = grouped(cells, [key], {"rows": nw.col("rows").sum()})
        found = query.table.fetch(groups.select(labels=nw.len(), rows=nw.col("rows").sum()))
        check_not_distinct(name, tally(found, "labels"), tally(found, "rows"))
    limits.check_cells(
        size * len(roles.outcomes), f"Use fewer outcomes, or fewer labels in {names}."
    )


def labels_of(
    query: Query,
    roles: Roles,
    summary: Table,
    skip: int = 0,
    *,
    known: Bools | bool = True,
    sizes: str = "rows",
) -> tuple[Coded | None, Coded | None]:
    """The `by` and group of each row of a summary, which lacks the first `skip` keys.

    Only the `known` rows can be used, and `sizes` names the column that counts observations.
    """
    if tally(summary, "faults"):
        query.refuse_fault()
    keys = [query.labels(summary, skip + at) for at in range(len(roles.keys))]
    rows, used = np.nan_to_num(numbers(summary, sizes, "used"))
    return coded_keys(
        roles, keys, (used > 0) & known, query.table.notes, tally(summary, "rows"), rows
    )


def _arranged(cells: Moments, by: Coded | None, group: Coded | None, outcomes: int) -> Moments:
    size = check_table(outcomes, factor_of(group), factor_of(by))
    return pool(cells, cell_codes(by, group, cells.count.shape[1]), size)


class _Pairs:
    """One pass finds the two groups. Then each id's rows become one row, and those are reduced."""

    def __init__(self, query: Query, roles: Roles, counters: dict[str, Any]) -> None:
        self.query, self.roles, self.table = query, roles, query.table
        self.check_size = partial(check_size, query, roles)
        *self.by, key, self.id = query.keys
        self.frame = query.frame.with_columns(side=as_text(query.frame, key), **counters)
        sums = {"rows": nw.len(), **{name: nw.col(name).sum() for name in counters}}
        census = fetch_cells(self.table, grouped(self.frame, [key, "side"], sums), self.check_size)
        self.n_rows = tally(census, "rows")
        _, group = labels_of(query, replace(roles, by=None), census, len(self.by))
        assert group is not None
        self.group = group
        check_two_groups(self.group.factor)
        sides = census.column("side").encode()
        self.sides = [
            sides.labels[sides.codes[self.group.codes == code]].tolist() for code in (0, 1)
        ]

    def moments(self, rounding: Rounding) -> Sample:
        values, count = self.query.values, len(self.roles.outcomes)
        wide = self._one_row_each()
        columns: dict[str, Any] = {}
        for name in values:
            first, second = nw.col(f"first_{name}"), nw.col(f"second_{name}")
            columns[f"a{name}"] = nw.when(~second.is_null()).then(first)
            columns[f"b{name}"] = nw.when(~first.is_null()).then(second)
            columns[f"d{name}"] = second - first
            if self.roles.signs:
                sign = count_of(second > first) - count_of(second < first)
                columns[f"d{name}"] = nw.when(~(second - first).is_null()).then(sign * 1.0)
        firsts, seconds = nw.col("first"), nw.col("second")
        counters = {
            "repeats": count_of((firsts > 1) | (seconds > 1)),
            "unmatched": count_of((firsts == 0) | (seconds == 0)),
            "pairs": count_of(any_of([present(f"d{name}") for name in values])),
        }
        names = [part + name for part in "ab" for name in values] + [
            f"d{name}" for name in values[:count]
        ]
        summary, cells = reduce_in_engine(
            self.table, wide.with_columns(**columns), self.by, names, counters, self.check_size
        )
        if tally(summary, "repeats"):
            self._refuse_repeat(wide)
        keys = [self.query.labels(summary, at) for at in range(len(self.by))]
        by = self.roles.by and coded_split(self.roles.by, keys, self.table.notes)
        cells, step = _arranged(cells, by, None, 2 * count), len(values)
        parts = [cells.pick(outcomes=slice(at * step, (at + 1) * step)) for at in range(3)]
        counts = (tally(summary, "pairs"), tally(summary, "unmatched"), self.n_rows)
        return paired_sample(
            self.roles,
            rounding,
            parts,
            self.group.factor,
            factor_of(by),
            counts,
            self.table.notes,
        )

    def _one_row_each(self) -> Any:
        keys = [*self.by, self.id]
        terms = filter(None, [*self.roles.splits, self.roles.pair])
        frame = self.frame.filter(nw.col("side").is_in([*self.sides[0], *self.sides[1]]))
        for key, term in zip(keys, terms, strict=True):
            frame = self._with_clean_label(frame, key, term)
        columns, aggregates = {}, {}
        for member, labels in zip(("first", "second"), self.sides, strict=True):
            belongs = nw.col("side").is_in(labels)
            columns[member], aggregates[member] = count_of(belongs), nw.col(member).sum()
            for name in self.query.values:
                columns[f"{member}_{name}"] = nw.when(belongs).then(nw.col(name))
                aggregates[f"{member}_{name}"] = nw.col(f"{member}_{name}").max()
        return settled(grouped(frame.with_columns(**columns), keys, aggregates))

    def _with_clean_label(self, frame: Any, key: str, term: Term) -> Any:
        """Drop the rows that lack this label, and strip it as rows in memory are."""
        if self.table.kind(term) == "category" and term in self.roles.splits:
            return frame.filter(present(key))  # its labels must still match its declared levels
        return with_clean_ids(self.table, frame, key, term)

    def _refuse_repeat(self, wide: Any) -> None:
        assert self.roles.pair is not None
        repeated = wide.filter((nw.col("first") > 1) | (nw.col("second") > 1))
        found = self.table.fetch(repeated.select(self.id, "first").head(1))
        ids = found.encode(Term(self.roles.pair.name, self.id))
        group = label_text(self.group.factor.labels[0 if tally(found, "first") > 1 else 1])
        raise repeated_id(self.roles.pair.name, ids.labels[ids.codes[0]], f"group {quoted(group)}")
