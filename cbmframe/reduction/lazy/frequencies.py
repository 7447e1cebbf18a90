"""A lazy table as a frequency table, which is short enough for a model of rows to be fitted to it.

Rows are grouped by their labels, and by every number that has few values. Other numbers are binned,
and each bin comes back as pseudo-observations with its count, means and covariances. Least squares
sees no more than those, and the checks of a model still see the shape of its residuals.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations_with_replacement
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from cbmframe import limits
from cbmframe.arrays import Floats, Ints, Labels
from cbmframe.formula.roles import Roles, Sampling
from cbmframe.formula.terms import Node, Term
from cbmframe.reduction.lazy.groups import probe_groups
from cbmframe.reduction.lazy.reduce import FEW_CELLS, fetch_cells
from cbmframe.reduction.pseudo_observations import simplex_points
from cbmframe.reduction.rows import sampling_of_table
from cbmframe.reduction.summed import label_covariates
from cbmframe.tables.lazy.engines import settled
from cbmframe.tables.lazy.query import Query, count_of, grouped, numbers, tally
from cbmframe.tables.lazy.table import LazyTable
from cbmframe.tables.table import Table

_FEW_VALUES, _MOST_BINS = 200, 1_000  # conventional: of one number
_MOST_BINNED = 8  # for speed: their sums grow as the square
_LOG_BINS = 64  # for each factor of e in exposure, which moves Pearson's statistic by under 1e-8
_COUNTS = "\0rows"  # a name that no column has


class _Frequencies(Table):
    """Its labels are columns, and its numbers are `known` by what the formula computes."""

    def __init__(self, labels: Table, known: Mapping[Node, Floats], whole: LazyTable) -> None:
        super().__init__(labels.frame, whole.notes, labels.row_name, whole.rule, whole.levels)
        self._known, self.kind = known, whole.kind  # type: ignore[method-assign]

    def label_counts(self, term: Term, *, whole: bool = False) -> tuple[Labels, Ints]:
        encoded = self.encode(term)
        rows = np.bincount(encoded.codes + 1, self._known[_COUNTS], len(encoded.labels) + 1)[1:]
        return encoded.labels[rows > 0], rows[rows > 0].astype(np.int64)

    def values(self, terms: Sequence[Term]) -> Labels:
        return np.array([self._numbers(term) for term in terms])

    def _numbers(self, term: Term) -> Labels:
        def named(node: Node) -> Node:
            if node in self._known:
                return self.with_values(str(node), self._known[node]).node
            return (node[0], *map(named, node[1:])) if isinstance(node, tuple) else node

        return super()._numbers(Term(term.name, named(term.node)))


def frequency_table(
    table: LazyTable, first: Table, roles: Roles, law: str | None
) -> tuple[Table, Roles]:
    """A table in memory, and the roles with its counts. `law` names any law of events.

    The table's `first` rows show which numbers have few values.
    """
    labels = [*roles.keys, *label_covariates(table, roles)]
    columns = list(dict.fromkeys(term for term in labels if term.column is not None))
    outcomes = [Term(x.name, node) for x in roles.outcomes for node in x.quotient or [x.node]]
    covariates = [term for term in roles.covariates if term not in labels]
    exact = [*(term for term in labels if term.column is None), *roles.sampling.numbers]
    terms = list({term.node: term for term in [*outcomes, *covariates, *exact]}.values())
    query = Query(table, terms, columns)
    if roles.keys:  # a plain slope has none, and DuckDB cannot select no column
        probe_groups(Query(table, [], roles.keys), roles)

    names = dict(zip((term.node for term in terms), query.values, strict=True))
    distinct = {
        node: len(np.unique(each[~np.isnan(each)]))
        for node, each in zip(names, first.finite_values(terms), strict=True)
    }
    exposures = [x.quotient[1] for x in roles.outcomes if x.quotient and law == "poisson"]
    binned = [x.node for x in covariates if x.node not in {each.node for each in exact}]
    binned += [term.node for term in outcomes] if law is None else exposures
    binned = [node for node in dict.fromkeys(binned) if distinct[node] > _FEW_VALUES]
    has_events = law is not None or any(distinct[term.node] <= 2 for term in outcomes)
    if need := _needs_rows(roles, binned, has_events=has_events):
        return table.in_memory(need), roles

    measured = [names[node] for node in binned]
    frame = query.frame.with_columns(faults=count_of(query.faulty()))
    keys = list(dict.fromkeys(query.keys))
    plain = [*keys, *(name for name in query.values if name not in measured)]
    if measured:
        frame = _binned(table, frame, plain, measured, [names[node] for node in exposures])
    summary = _summed(table, frame, [*plain, *measured], measured)
    if tally(summary, "faults"):
        query.refuse_fault()
    known = dict(zip(names, numbers(summary, *query.values), strict=True))
    sources = list(dict.fromkeys(term.columns[0] for term in columns))
    counts = numbers(summary, "rows")[0]
    if roles.sampling.counts is not None:
        short = _Frequencies(table.renamed(summary.frame, sources), known, table)
        copies = sampling_of_table(short, roles.sampling).copies
        assert copies is not None
        for term in outcomes:  # a row with no count is one dropped row
            known[term.node] = np.where(np.isnan(copies), np.nan, known[term.node])
        counts = counts * np.nan_to_num(copies, nan=1.0)
    origin, counts, gaps = simplex_points(counts, *_moments(summary, measured))
    known = {node: values[origin] for node, values in known.items()}
    known |= {node: known[node] + gap for node, gap in zip(binned, gaps, strict=True)}
    fetched = table.renamed(summary.frame.of_rows(origin), sources)
    found = _Frequencies(fetched, {**known, _COUNTS: counts}, table)
    return found, replace(roles, sampling=Sampling(counts=_COUNTS))


def _needs_rows(roles: Roles, binned: Sequence[Node], *, has_events: bool) -> str | None:
    """What would need more of a bin than its means and covariances, if anything."""
    if len(binned) > _MOST_BINNED:
        return f"A model of more than {_MOST_BINNED} measured columns"
    if has_events and any(term.node in binned for term in roles.covariates):
        return "A model of events with a measured covariate"
    products = (term.numbers for term in roles.crossing.fixed) if roles.crossing else ()
    if any(sum(part.node in binned for part in parts) > 1 for parts in products):
        return "A product of two measured covariates"
    return None


def _binned(
    table: LazyTable, frame: Any, plain: Sequence[str], names: Sequence[str], logged: Sequence[str]
) -> Any:
    """With each named column at the middle of its bin, and a column for its gap from there."""
    ends = {f"{end}_{name}": (name, end) for name in names for end in ("min", "max")}
    cells = grouped(frame, plain, {at: getattr(nw.col(x), end)() for at, (x, end) in ends.items()})
    whole = {at: getattr(nw.col(at), end)() for at, (_, end) in ends.items()}
    size, *limit = numbers(table.fetch(cells.select(size=nw.len(), **whole)), "size", *ends)[:, 0]
    bins = int(np.clip((FEW_CELLS / size) ** (1 / len(names)), 1, _MOST_BINS))
    middles = {}
    for name, least, greatest in zip(names, limit[::2], limit[1::2], strict=True):
        value, step = nw.col(name), float(greatest - least) / bins
        middle = ((value - float(least)) / step).round() * step + float(least)
        if name in logged:  # so that none of the points is negative
            logs = nw.when(value > 0).then(value).log()
            middle = nw.coalesce(((logs * _LOG_BINS).round() / _LOG_BINS).exp(), value)
        middles[f"middle_{name}"] = middle
    frame = settled(frame.with_columns(**middles))
    frame = frame.with_columns(**{f"gap_{x}": nw.col(x) - nw.col(f"middle_{x}") for x in names})
    return settled(frame.with_columns(**{name: nw.col(f"middle_{name}") for name in names}))


def _products(names: Sequence[str]) -> dict[str, tuple[int, int]]:
    pairs = combinations_with_replacement(range(len(names)), 2)
    return {f"by_{i}_{j}": (i, j) for i, j in pairs}


def _summed(table: LazyTable, frame: Any, keys: Sequence[str], names: Sequence[str]) -> Table:
    gaps = [f"gap_{name}" for name in names]
    products = {at: nw.col(gaps[i]) * nw.col(gaps[j]) for at, (i, j) in _products(names).items()}
    sums = {"rows": nw.len(), **{at: nw.col(at).sum() for at in ("faults", *gaps, *products)}}
    cells = grouped(frame.with_columns(**products) if products else frame, keys, sums)

    def check_size(_: Any, size: int) -> None:
        limits.check_cells(size * (len(keys) + len(sums)), "Use terms with fewer levels.")

    return fetch_cells(table, cells.select(*keys, *sums), check_size)


def _moments(summary: Table, names: Sequence[str]) -> tuple[Floats, Floats]:
    """The means of each bin's gaps and of their products, with the bins last."""
    rows, products = numbers(summary, "rows")[0], np.empty((len(names), len(names), summary.rows))
    for at, (i, j) in _products(names).items():
        products[i, j] = products[j, i] = np.nan_to_num(numbers(summary, at)[0]) / rows
    gaps = [np.nan_to_num(numbers(summary, f"gap_{name}")[0]) / rows for name in names]
    return np.reshape(gaps, products.shape[1:]), products
