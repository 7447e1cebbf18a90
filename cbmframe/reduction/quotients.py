"""Outcomes written `a / b`: each group's sum of a over its sum of b.

Such a ratio R varies as the mean of R + (a − R·b)/b̄ does (the delta method), so its moments are
those of that linearised value. They come from two reductions of ordinary terms, on any engine.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

import numpy as np

from cbmframe.arrays import Floats, Ints
from cbmframe.errors import DataError, OptionError, quoted
from cbmframe.formula.roles import Roles, Sampling
from cbmframe.formula.terms import Node, Term
from cbmframe.guesses.sentinels import sentinel_notes
from cbmframe.reduction.moments import EPSILON, Moments
from cbmframe.reduction.records import GroupRows, Placebo, RatioSums, Sample
from cbmframe.reduction.regressors import complete_rows, sample_with_rows
from cbmframe.reduction.rows import rows_of_table
from cbmframe.tables.codes import cell_codes, centred, means_by, renumbered
from cbmframe.tables.labels import Coded
from cbmframe.tables.table import Table

if TYPE_CHECKING:
    from cbmframe.tables.lazy.table import LazyTable


class Reduce(Protocol):
    """Reduces these outcomes, with every other role as it is."""

    def __call__(self, outcomes: Sequence[Term], sampling: Sampling = ...) -> Sample: ...


# By a quotient's place among the outcomes: its ratio in each cell, and its mean denominator.
Lines: TypeAlias = Mapping[int, tuple[Floats, Floats]]


def parts_of(term: Term) -> tuple[Term, Term]:
    """A quotient's numerator and denominator, each missing wherever the other is."""
    assert term.quotient is not None
    top, bottom = term.quotient
    return _weighted(term, top, bottom, 0.0), _weighted(term, bottom, top, 0.0)


def _weighted(term: Term, first: Node, second: Node, weight: float) -> Term:
    # A sum would have its rounding measured too, which these terms have no use for.
    if weight == 0:
        return Term(term.name, ("*", first, ("**", ("abs", second), 0.0)))
    return Term(term.name, ("-", first, ("*", weight, second)))


def check_exposures(table: "Table | LazyTable", roles: Roles, totals: Sequence[Term]) -> None:
    """Refuse a row with events but no trials or exposure, which no sum would show."""
    parts = [part for term in totals for part in parts_of(term)]
    terms = [*parts, *roles.sampling.numbers]

    def impossible(columns: Sequence[Any]) -> list[Any]:
        """For each outcome, from arrays or from an engine's expressions."""
        found = [(columns[at] > 0) & (columns[at + 1] == 0) for at in range(0, len(parts), 2)]
        for amount in columns[len(parts) :]:  # a row of weight 0 is no row
            found = [each & (amount > 0) for each in found]
        return found

    def check(rows: Table) -> None:
        values = rows.finite_values(terms)
        for at, (term, wrong) in enumerate(zip(totals, impossible([*values]), strict=True)):
            if wrong.any():
                row = int(wrong.argmax())
                raise DataError(
                    f"{quoted(term.name)} is {values[2 * at, row]:g} / 0 in {rows.row_name(row)}, "
                    "but there can be no events without trials or exposure. Mend that row, or "
                    "leave its denominator missing to drop it."
                )

    if isinstance(table, Table):
        check(table)
    else:
        from cbmframe.tables.lazy.query import Query

        Query(table, terms, roles.keys).refuse_any(impossible, check)


def _outcomes(cells: Moments, width: int) -> Callable[[Sequence[int]], Moments]:
    """Picks outcomes, as moments shaped (by, outcome, group)."""
    shaped = Moments.combined(lambda field: field.reshape(-1, width, field.shape[1]), cells)
    return lambda places: Moments.combined(lambda field: field[:, list(places)], shaped)


class _FirstPass:
    """The moments of the numerators and denominators, beside those of the other outcomes."""

    def __init__(self, outcomes: Sequence[Term], reduce: Reduce) -> None:
        self.outcomes = outcomes
        self.places = [at for at, term in enumerate(outcomes) if term.quotient]
        self.quotients = [outcomes[at] for at in self.places]
        parts = [parts_of(term) for term in self.quotients]
        terms = [parts_of(term)[0] if term.quotient else term for term in outcomes]
        terms += [bottom for _, bottom in parts]
        terms += [
            _weighted(t, b.node, a.node, 1.0)
            for t, (a, b) in zip(self.quotients, parts, strict=True)
        ]
        self.sample = reduce(terms)
        pick, count, extra = _outcomes(self.sample.observed, len(terms)), len(outcomes), len(parts)
        self.every, self.top = pick(range(count)), pick(self.places)
        self.bottom, self.rest = (
            pick(range(count + i * extra, count + (i + 1) * extra)) for i in (0, 1)
        )
        self.size = self.bottom.centre + self.bottom.shift
        if (negative := (self.size < 0).any(axis=(0, 2))).any() or not (
            positive := (self.size > 0).any(axis=(0, 2))
        ).all():
            name = self.quotients[int((negative if negative.any() else ~positive).argmax())].name
            raise DataError(
                f"The denominator of {quoted(name)} must add up to more than 0 in each group."
            )
        with np.errstate(all="ignore"):
            self.ratio = np.where(
                self.size > 0, (self.top.centre + self.top.shift) / self.size, 0.0
            )

    def among_all(self, values: Floats, others: Floats | float) -> Floats:
        """The quotients' values in their places among the outcomes, as (analysis, group)."""
        whole = np.array(np.broadcast_to(others, self.every.count.shape))
        whole[:, self.places] = values
        return whole.reshape(-1, whole.shape[2])

    def lines(self) -> Lines:
        sizes = np.where(self.size > 0, self.size, np.nan)
        return {
            place: (self.ratio[:, at].ravel(), sizes[:, at].ravel())
            for at, place in enumerate(self.places)
        }

    def with_sums(self, sample: Sample) -> Sample:
        """A later pass's sample, which lacks any group that has nothing to divide by."""
        every, left = self.sample.group, sample.group
        kept = [0]
        if every is not None and left is not None:
            places = {label: at for at, label in enumerate(every.labels.tolist())}
            kept = [places[label] for label in left.labels.tolist()]
        count, bottom = self.top.count, self.bottom
        columns = (
            count * (self.top.centre + self.top.shift),
            count * self.size,
            self.top.squares + count * (self.top.centre + self.top.shift) ** 2,
            bottom.squares + count * self.size**2,
            self.top.least,
            bottom.least,
            self.rest.least,
        )
        sums = RatioSums(*(self.among_all(each, np.nan)[:, kept] for each in columns))
        return replace(sample, sums=sums)


def sample_of_quotients(outcomes: Sequence[Term], reduce: Reduce) -> Sample:
    """The sample of independent groups, from moments alone.

    The sums of squares and of cubes of a − s·b are polynomials in s whose leading terms are b's.
    So three values of s, which span the groups' ratios, give them at each group's own.
    """
    first = _FirstPass(outcomes, reduce)
    ratios = first.ratio.transpose(1, 0, 2).reshape(len(first.places), -1)
    farthest = ratios[np.arange(len(ratios)), np.abs(ratios).argmax(axis=1)]
    step = np.where(farthest == 0, 1.0, farthest) / 2
    terms = [
        _weighted(term, parts_of(term)[0].node, parts_of(term)[1].node, multiple * each)
        for multiple in (1, 2)
        for term, each in zip(first.quotients, step.tolist(), strict=True)
    ]
    pick, extra = _outcomes(reduce(terms).observed, len(terms)), len(step)
    nodes = first.top, pick(range(extra)), pick(range(extra, 2 * extra))
    u = first.ratio / step[:, None]
    lagrange = (u - 1) * (u - 2) / 2, u * (2 - u), u * (u - 1) / 2
    pieces = np.array([weight * node.squares for weight, node in zip(lagrange, nodes, strict=True)])
    squares = pieces.sum(axis=0)
    squares[squares <= 1e3 * EPSILON * (np.abs(pieces).sum(axis=0) + first.top.squares)] = 0.0
    with np.errstate(all="ignore"):
        # In units of the linearised value's own cubed spread, so that nothing overflows.
        def cubes(cells: Moments, scale: Floats | float = 1.0) -> Floats:
            return cells.skewness * np.sign(scale) * (cells.squares * scale**2 / squares) ** 1.5

        skewness = sum(weight * cubes(node) for weight, node in zip(lagrange, nodes, strict=True))
        skewness -= u * (u - 1) * (u - 2) * cubes(first.bottom, step[:, None])
        count = np.where(first.size > 0, first.top.count, 0.0)
        squares = np.where(count > 0, squares / first.size**2, 0.0)
    unseen = np.full(count.shape, np.nan)
    linearised = Moments(
        first.top.rows,
        count,
        first.ratio,
        0 * count,
        squares,
        np.sqrt(squares / np.maximum(count, 1)),
        np.where(squares > 0, skewness, 0.0),
        unseen,
        unseen,
    )
    cells = Moments.combined(first.among_all, linearised, first.every)
    names = tuple(term.name for term in outcomes)
    return first.with_sums(replace(first.sample, outcomes=names, observed=cells, compared=cells))


def sample_with_totals(table: Table, roles: Roles) -> Sample:
    """The same, with each analysis's rows: their events, and their trials or exposures."""
    places = [at for at, term in enumerate(roles.outcomes) if term.quotient]
    check_exposures(table, roles, [roles.outcomes[at] for at in places])
    notes = [*table.notes, *sentinel_notes(table, roles.outcomes, roles.covariates)]

    def reduce(outcomes: Sequence[Term], sampling: Sampling = roles.sampling) -> Sample:
        table.notes[:] = notes
        own = replace(roles, outcomes=outcomes)
        return sample_with_rows(rows_of_table(table, own), own)

    sample, count, found = sample_of_quotients(roles.outcomes, reduce), len(roles.outcomes), {}
    assert sample.rows is not None  # those of the first pass, where the denominators come next
    for at, rows in sample.rows.items():
        by, place = divmod(at, count + 2 * len(places))
        if place in places:
            sizes = sample.rows[at - place + count + places.index(place)].outcome
            rows = rows._replace(sizes=sizes).of_rows(sizes != 0)
        if place < count and len(rows.outcome):
            found[by * count + place] = rows
    return replace(sample, rows=found)


def sample_of_linearised_rows(table: Table, roles: Roles, reduce: Reduce) -> Sample:
    """The sample where single rows matter, as they do to pairs, covariates and clusters."""
    first = _FirstPass(roles.outcomes, reduce)
    parts = [part for term in first.quotients for part in parts_of(term)]
    rows = rows_of_table(table, replace(roles, outcomes=parts), terms=parts)
    cells = np.maximum(cell_codes(rows.by, rows.group, table.rows), 0)
    terms, placebos = list(roles.outcomes), list(roles.outcomes)
    adjusts = roles.group is not None and (roles.covariates or roles.pair or roles.sampling.subject)
    if adjusts and roles.pair is not None:
        rows = replace(rows, drawn=rows.drawn._replace(subject=table.encode(roles.pair).codes))
    for at, (place, (ratio, size)) in enumerate(first.lines().items()):
        name, (top, bottom) = terms[place].name, rows.values[2 * at : 2 * at + 2]
        values = ratio[cells] + (top - ratio[cells] * bottom) / size[cells]
        terms[place] = table.with_values(name, values)
        if adjusts:
            own, overall = placebo_ratios(rows, roles, top, bottom, cells)
            values = overall + (own - overall) * bottom / size[cells]
            placebos[place] = table.with_values(f"{name} (placebo)", values)
    sample = first.with_sums(reduce(terms))
    return replace(sample, placebo=Placebo(reduce(placebos), is_table(rows))) if adjusts else sample


def sample_of_linearised_design(
    outcomes: Sequence[Term], reduce: Reduce, linearised: Callable[[Lines], Sample]
) -> Sample:
    """The same, where an engine makes the linearised rows."""
    first = _FirstPass(outcomes, reduce)
    return first.with_sums(linearised(first.lines()))


def sample_of_weighted_rates(table: Table, roles: Roles, reduce: Reduce) -> Sample:
    """Totals of events in a linear model: each row's rate, weighted by its trials or exposure.

    Linearised rows would balance the covariates over rows, and leave them unbalanced over trials.
    """
    term = roles.outcomes[0]
    size = term.quotient[1] if term.quotient and len(roles.outcomes) == 1 else None
    if not isinstance(size, str) or roles.sampling.weights is not None:
        raise OptionError(
            "Totals of events are adjusted for other terms by weighting each row by its "
            "denominator. So fit one such outcome at a time, over a plain column, without weights."
        )
    first = _FirstPass(roles.outcomes, reduce)
    events, sizes = table.finite_values(parts_of(term))
    rates = table.with_values(term.name, events / np.where(sizes > 0, sizes, np.nan))
    return first.with_sums(reduce([rates], replace(roles.sampling, weights=size)))


def placebo_ratios(
    rows: GroupRows, roles: Roles, top: Floats, bottom: Floats, cells: Ints
) -> tuple[Floats, Floats]:
    """Each row's ratio as the terms alone predict it, and its cell's ratio of sums of those.

    Linearised rows are balanced over the terms row by row, but a ratio of sums weighs each row by
    its denominator. Where the groups spread their denominators differently, the crude difference
    survives the adjustment. This placebo outcome, with no effect of the groups, measures how much.
    The prediction is that of least squares beside the groups, weighted by the denominators.
    """
    from scipy import sparse
    from scipy.sparse.linalg import lsqr

    drawn, fitted = rows.drawn, np.zeros(len(top))
    if not (used := complete_rows(rows) & (bottom > 0)).any():
        return fitted, fitted
    amounts = [each[used] for each in (bottom, drawn.weights, drawn.copies) if each is not None]
    mass = np.prod([each / each.mean() for each in amounts], axis=0)
    data, ones = dict(rows.covariates), np.ones(len(mass))
    by = np.zeros(len(mass), np.intp) if rows.by is None else rows.by.codes[used]
    columns = [(cells[used], ones)]
    for term in (*roles.adjusting, *(roles.crossing.slopes if roles.crossing else ())):
        parts = [data[part.name] for part in term.parts]
        codes = renumbered(by, *(x.codes[used] for x in parts if isinstance(x, Coded)))
        numbers = [x[used] for x in parts if not isinstance(x, Coded)]
        values = math.prod(numbers, start=ones)
        columns.append((codes, centred(values, by) if len(parts) == len(numbers) else values))
    if drawn.subject is not None:
        columns.append((renumbered(by, drawn.subject[used]), ones))
    blocks, root = [], np.sqrt(mass)
    for codes, values in columns:
        length = np.sqrt(np.bincount(codes, mass * values**2))[codes]
        scaled = root * values / np.where(length > 0, length, 1.0)
        blocks.append(sparse.csr_matrix((scaled, (np.arange(len(mass)), codes))))
    design = sparse.hstack(blocks, format="csr")
    coefficients = lsqr(design, root * centred(top[used] / bottom[used], by, mass))[0]
    coefficients[: blocks[0].shape[1]] = 0.0  # the groups' own
    fitted[used] = design @ coefficients / root
    return fitted, means_by(cells[used], fitted[used], mass).take(cells, mode="clip")


def is_table(rows: GroupRows) -> bool:
    """Whether the terms make blocks, in which no group has a second row."""
    used = complete_rows(rows)
    columns = [
        each.codes[used] if isinstance(each, Coded) else np.unique(each[used], False, True)[1]
        for _, each in rows.covariates
    ]
    columns += [] if rows.drawn.subject is None else [rows.drawn.subject[used]]
    blocks = renumbered(*columns)
    cells = renumbered(blocks, cell_codes(rows.by, rows.group, len(used))[used])
    is_shared = np.bincount(blocks)[blocks] > 1
    return bool(cells.max() + 1 == len(cells) and is_shared.mean() > 0.5)
