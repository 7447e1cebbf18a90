"""Weights, counts, clusters and numeric covariates, reduced inside an engine."""

import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, partialmethod
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from cbmframe.arrays import Bools, Floats, Ints
from cbmframe.errors import DataError
from cbmframe.formula.roles import Roles, no_usable_rows
from cbmframe.guesses.ids import SEEN_ROWS, slope_note
from cbmframe.reduction.cell_rows import CellRows, Row, Terms
from cbmframe.reduction.cross_products import LinearDesign, Regressors
from cbmframe.reduction.lazy.groups import check_size, labels_of, probe_groups
from cbmframe.reduction.lazy.reduce import reduce_in_engine
from cbmframe.reduction.moments import Moments, Rounding, check_table, pool
from cbmframe.reduction.pseudo_observations import MOST_COVARIATES, from_moments
from cbmframe.reduction.quotients import Lines, parts_of
from cbmframe.reduction.records import GroupRows, RowSampling, Sample
from cbmframe.reduction.regressors import check_covariate, regressors_of
from cbmframe.reduction.rows import LARGEST_COUNT, WEIGHT_RANGE, sampling_of_table
from cbmframe.reduction.summed import label_covariates, numeric_covariates, summed_regressors
from cbmframe.reduction.unit_checks import with_units_checked
from cbmframe.tables.codes import cell_codes, combinations
from cbmframe.tables.labels import Coded, Encoded, factor_of
from cbmframe.tables.lazy import engines
from cbmframe.tables.lazy.query import Query, any_of, count_of, grouped, numbers, present, tally
from cbmframe.tables.lazy.table import LazyTable
from cbmframe.tables.table import Table

_FEW_OUTCOMES = 20  # conventional: each costs several queries


def needs_rows(table: LazyTable, roles: Roles) -> str | None:
    """What in a linear model cannot be done inside an engine, if anything."""
    if table.library not in ("polars", "duckdb", "dask", "pyspark"):
        return "A linear model in this engine"
    if label_covariates(table, roles):
        return "Adjusting for blocks, or for any other labels,"
    if roles.covariates and roles.sampling.units is not None:
        return "Adjusting for covariates as well as clusters"
    if len(numeric_covariates(roles)) > MOST_COVARIATES:
        return f"Adjusting for more than {MOST_COVARIATES} covariates"
    if len(roles.outcomes) > _FEW_OUTCOMES:
        return f"A linear model for each of more than {_FEW_OUTCOMES} outcomes"
    return None


class _Design:
    """A frame whose outcomes are null in every row that is not complete."""

    def __init__(self, table: LazyTable, roles: Roles, rounding: Rounding) -> None:
        sampling, covariates = roles.sampling, numeric_covariates(roles)
        bottoms = [parts_of(term)[1] for term in roles.outcomes if term.quotient]
        terms = [*rounding.terms, *covariates, *sampling.numbers, *bottoms]
        self.query = query = Query(table, terms, [*roles.keys, *sampling.labels])
        start, end = len(rounding.terms), len(terms) - len(bottoms)
        self.outcomes, rest = query.values[:start], query.values[start:end]
        self.bottoms = query.values[end:]
        self.covariates, amounts = rest[: len(covariates)], rest[len(covariates) :]
        self.weight = None if sampling.weights is None else amounts[0]
        self.copies = None if sampling.counts is None else amounts[-1]
        size = nw.lit(1.0)
        if self.weight is not None:
            weight, (least, most) = nw.col(self.weight), WEIGHT_RANGE
            query.faults.append(((weight < least) | (weight > most)) & (weight.abs() > 0))
        if self.copies is not None:
            size = nw.col(self.copies)
            query.faults.append((size < 0) | (size % 1 > 0) | (size > LARGEST_COUNT))
        drawn = [each for name in amounts for each in (present(name), nw.col(name) > 0)]
        # As in memory, a group whose rows all lack a covariate is kept, and left undecided.
        used = nw.all_horizontal(any_of([*map(present, self.outcomes)]), *drawn, ignore_nulls=True)
        frame = query.frame.with_columns(
            faults=count_of(query.faulty()), used=count_of(used), size=size
        )
        if needs := [*map(present, self.covariates), *drawn]:
            complete = nw.all_horizontal(*needs, ignore_nulls=True)
            frame = frame.with_columns(
                **{name: nw.when(complete).then(nw.col(name)) for name in self.outcomes}
            )
        self.keys = list(dict.fromkeys(query.keys))
        frame = frame.with_columns(given=nw.col("size").fill_null(1.0))
        if bottoms or (roles.needs_model and sampling.units is None):
            texts = [engines.as_text(frame, key) for key in query.keys[: len(roles.keys)]]
            text = nw.concat_str(texts, separator="\x1f") if texts[1:] else [*texts, nw.lit("")][0]
            frame, self.keys = frame.with_columns(side=text), [*self.keys, "side"]
        self.frame = engines.settled(frame)

    def linearise(self, lines: Lines, sides: list[str], cells: Ints) -> None:
        """Replace each quotient's numerator with its linearised value, in the rows of a cell."""
        given: dict[str, list[float]] = {}
        values = {}
        for bottom, (place, line) in zip(self.bottoms, lines.items(), strict=True):
            name = self.outcomes[place]
            names = f"ratio_{name}", f"per_{name}"
            given |= dict(
                zip(names, np.nan_to_num([line[0], 1 / line[1]])[:, cells].tolist(), strict=True)
            )
            ratio, per = map(nw.col, names)
            values[name] = nw.when(per > 0).then(
                (nw.col(name) - ratio * nw.col(bottom)) * per + ratio
            )
        frame = engines.joined(self.frame, sides, given).with_columns(**values)
        used = count_of(any_of([*map(present, self.outcomes)]))
        self.frame = engines.settled(frame.with_columns(used=used))

    def reduced(self, roles: Roles) -> tuple[Table, list[Moments]]:
        """The moments of the outcomes, weighted and not; of their weights; and of covariates."""
        frame, names = self.frame, [self.outcomes, [], [], self.covariates]
        masses = dict.fromkeys(self.outcomes, self.copies)
        if self.weight is not None:
            columns = {"mass": nw.col(self.weight) * nw.col("size")}
            for name in self.outcomes:
                columns[f"plain_{name}"] = nw.col(name)
                columns[f"weight_{name}"] = nw.when(present(name)).then(nw.col(self.weight))
            names[1:3] = [*columns][1::2], [*columns][2::2]
            masses = dict.fromkeys([*columns][1:], self.copies) | dict.fromkeys(masses, "mass")
            frame = frame.with_columns(**columns)
        used = any_of([present(name) for name in self.outcomes])
        counters = {name: nw.col(name) for name in ("faults", "used", "given", "size")}
        counters["observed"] = nw.when(used).then(nw.col("size")).otherwise(0.0)
        summary, cells = reduce_in_engine(
            self.query.table,
            frame,
            self.keys,
            [name for some in names for name in some],
            counters,
            partial(check_size, self.query, roles),
            {name: mass for name, mass in masses.items() if mass is not None},
        )
        if tally(summary, "faults"):
            amounts = replace(roles.sampling, cluster=(), subject=None)
            self.query.refuse_fault(lambda row: sampling_of_table(row, amounts))
        ends = np.cumsum([0, *map(len, names)]).tolist()
        found = [cells.pick(outcomes=slice(ends[at], ends[at + 1])) for at in range(4)]
        return summary, found if self.weight else [found[0], found[0], *found[2:]]

    def labels(
        self, roles: Roles, summary: Table
    ) -> tuple[Coded | None, Coded | None, list[Encoded], Bools]:
        """The `by`, group and ids of each row of a summary, and whether it has all its ids."""
        query = self.query
        ids = [query.labels(summary, at) for at in range(len(roles.keys), len(query.keys))]
        query.table.notes += [note for each in ids for note in each.notes]
        known = np.logical_and.reduce([np.ones(summary.rows, bool), *(e.codes >= 0 for e in ids)])
        return *labels_of(query, roles, summary, known=known, sizes="size"), ids, known

    def slope_notes(self, roles: Roles) -> list[str]:
        """Notes on the covariates whose first values look like labels."""
        terms = zip(numeric_covariates(roles), self.covariates, strict=True)
        if not (names := {name: term.name for term, name in terms if term.column is not None}):
            return []
        used = self.frame.filter(any_of([present(name) for name in self.outcomes]))
        first = self.query.table.fetch(used.select("side", *names).head(SEEN_ROWS))
        group = first.column("side").encode().codes if roles.group else None
        return [
            note
            for name, values in zip(names.values(), numbers(first, *names), strict=True)
            for note in slope_note(name, values, group, roles)
        ]


def _sides(summary: Table, codes: Ints) -> tuple[list[str], Ints]:
    """Each text that stands for a cell, and that cell."""
    sides = summary.column("side").encode()
    pairs = np.unique([sides.codes[codes >= 0], codes[codes >= 0]], axis=1)
    if not np.diff(pairs[0]).all():
        raise DataError("Two of the groups' labels look alike as text. Give them plain labels.")
    return sides.labels[pairs[0]].tolist(), pairs[1]


def sample_of_design(table: LazyTable, roles: Roles, lines: Lines | None = None) -> Sample:
    """The sample of a lazy table, with whatever a linear model needs of it."""
    tops = [parts_of(term)[0] if term.quotient else term for term in roles.outcomes]
    rounding = Rounding(table, tops, paired=False)
    design, sampling = _Design(table, roles, rounding), roles.sampling
    probe_groups(design.query, roles)
    summary, moments = design.reduced(roles)
    n_rows = tally(summary, "given")
    if lines:
        earlier = list(table.notes)
        by, group = design.labels(roles, summary)[:2]
        design.linearise(lines, *_sides(summary, cell_codes(by, group, summary.rows)))
        summary, moments = design.reduced(roles)
        table.notes[:] = earlier
    weighted, plain, _, covariates = moments
    by, group, ids, known = design.labels(roles, summary)
    size = check_table(len(roles.outcomes), factor_of(group), factor_of(by))
    codes = np.where(known, cell_codes(by, group, summary.rows), -1)
    if not (n_obs := tally(summary, "observed", codes >= 0)):
        raise no_usable_rows(roles, tally(summary, "rows"))
    cells, count = pool(weighted, codes, size), pool(plain, codes, size).count
    squares = cells.squares / np.where(count > 0, cells.count, 1.0) * count
    cells = replace(cells, rows=np.maximum(cells.rows, count), count=count, squares=squares)
    cells, noise = rounding.split(cells)
    sample = Sample.of_cells(
        cells,
        roles.names,
        factor_of(group),
        factor_of(by),
        n_obs=n_obs,
        n_rows=n_rows,
        notes=table.notes,
        noise=noise,
    )
    if ids:
        named = {term.name: each.codes for term, each in zip(sampling.labels, ids, strict=True)}
        subject = None if sampling.subject is None else ids.pop().codes
        cluster = combinations([each.codes for each in ids]) if ids else subject
        labelled = GroupRows(
            ("",), plain.count, group, by, None, (), (), RowSampling(cluster, subject)
        )
        sample = with_units_checked(sample, _means(labelled, roles, moments), roles, named, {})
        moments = moments[: 3 if design.weight else 1]
        return replace(sample, regressors=_of_clusters(labelled, roles, codes >= 0, moments))
    if not roles.needs_model:
        return sample
    centres = pool(covariates, codes, size)
    for term, *ends in zip(numeric_covariates(roles), centres.least, centres.greatest, strict=True):
        check_covariate(term.name, np.nan_to_num(ends))
    texts, cell = _sides(summary, codes)
    outcomes = [
        _RowsInEngine(design, name, texts, cell, np.vstack([own, centres.centre + centres.shift]))
        for name, own in zip(design.outcomes, cells.centre + cells.shift, strict=False)
    ]
    notes = (*sample.notes, *design.slope_notes(roles))
    return replace(sample, notes=notes, regressors=summed_regressors(sample, roles, outcomes))


def _means(labelled: GroupRows, roles: Roles, moments: Sequence[Moments]) -> GroupRows:
    """Each cell of each cluster as one row, which counts for all of its own."""
    plain, weights, outcomes = moments[1], None, slice(len(roles.outcomes))
    if roles.sampling.weights is not None:
        weights = (moments[2].centre + moments[2].shift)[0]
    means = np.where(plain.count > 0, plain.centre + plain.shift, np.nan)[outcomes]
    drawn = labelled.drawn._replace(copies=plain.count[outcomes].max(axis=0), weights=weights)
    return replace(labelled, values=means, drawn=drawn)


def _of_clusters(
    labelled: GroupRows, roles: Roles, known: Any, moments: Sequence[Moments]
) -> Regressors:
    """The rows of one cell in one cluster have one design, so a row or two can stand for them."""
    parts = []
    for outcome in range(len(roles.outcomes)):
        rows = from_moments(
            labelled, [each.pick(outcomes=slice(outcome, outcome + 1)) for each in moments]
        )
        complete = np.resize(known, rows.values.shape[1]) & rows.drawn.is_known(
            rows.values.shape[1]
        )
        if complete.any():
            parts.append((outcome, regressors_of(rows, roles, np.flatnonzero(complete))))

    def models() -> Iterator[LinearDesign]:
        for outcome, regressors in parts:
            for model in regressors.models():
                model.analyses = model.analyses * len(roles.outcomes) + outcome
                yield model

    return replace(parts[0][1], models=models)


@dataclass(frozen=True, eq=False)
class _RowsInEngine(CellRows):
    """Each of the `sides` is the text of some labels, and belongs to one of the `cells`."""

    design: _Design
    outcome: str
    sides: list[str]
    cells: Ints
    means: Floats

    @property
    def centres(self) -> Floats:
        return self.means

    def sums(self, constants: Floats, terms: Terms, *, ends: bool = False) -> Floats:
        design, values = self.design, [self.outcome, *self.design.covariates]
        amounts = [name for name in (design.weight, design.copies) if name is not None]
        given = {f"k{at}": each[self.cells].tolist() for at, each in enumerate(constants)}
        frame = design.frame.filter(present(self.outcome)).select("side", *values, *amounts)
        frame = engines.joined(frame, self.sides, given | {"cell": (1.0 * self.cells).tolist()})
        stages, read = _Stages(), lambda name: name and _Column(nw.col(name), 0)
        weight, copies = read(design.weight), read(design.copies)
        pairs = terms(
            Row([*map(read, values)], weight, copies, [*map(read, given)], stages.keep, _inverse)
        )
        products = {"last": pairs[-1][1].value} if ends else {}
        for at, pair in enumerate(pairs):
            factors = [each.value for each in pair if each is not None] or [nw.lit(1.0)]
            products[f"t{at}"] = factors[0] * factors[1] if len(factors) > 1 else factors[0]
        for layer in stages.layers.values():
            frame = engines.settled(frame.with_columns(**layer))
        frame = engines.settled(frame.select("cell", **products))
        sums = {name: nw.col(name).sum() for name in products if name != "last"}
        if ends:
            sums |= {"least": nw.col("last").min(), "greatest": nw.col("last").max()}
        cell, *found = numbers(
            design.query.table.fetch(grouped(frame, ["cell"], sums)), "cell", *sums
        )
        whole = np.zeros((len(found), constants.shape[1]))
        whole[:, cell.astype(np.intp)] = found
        return whole


@dataclass(frozen=True, eq=False)
class _Column:
    """An engine's expression, which can be computed once `depth` layers have been."""

    value: Any
    depth: int

    def _with(self, other: "_Column | float", apply: Callable[[Any, Any], Any]) -> "_Column":
        if isinstance(other, _Column):
            return _Column(apply(self.value, other.value), max(self.depth, other.depth))
        return _Column(apply(self.value, other), self.depth)

    __add__ = partialmethod(_with, apply=operator.add)
    __sub__ = partialmethod(_with, apply=operator.sub)
    __mul__ = partialmethod(_with, apply=operator.mul)
    __pow__ = partialmethod(_with, apply=operator.pow)


class _Stages:
    """Makes results columns, in few layers, so that using one again does not lengthen the query."""

    def __init__(self) -> None:
        self.layers: dict[int, dict[str, Any]] = {}

    def keep(self, column: _Column) -> _Column:
        layer = self.layers.setdefault(column.depth, {})
        layer[name := f"e{column.depth}_{len(layer)}"] = column.value
        return _Column(nw.col(name), column.depth + 1)


def _inverse(column: _Column, floor: float) -> _Column:
    inverse = column.value.clip(floor, None) ** -1.0
    return _Column(nw.when(column.value > floor).then(inverse).otherwise(0.0), column.depth)
