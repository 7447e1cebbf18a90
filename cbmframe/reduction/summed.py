"""Linear models with a few numeric covariates, from sums by cell.

Least squares sees only each cell's means and covariances, so a few pseudo-observations with the
same ones can stand for all of its rows.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cbmframe.arrays import Floats
from cbmframe.formula.roles import Roles
from cbmframe.formula.terms import Term
from cbmframe.guesses.ids import SEEN_ROWS, slope_note
from cbmframe.reduction.cell_rows import CellRows, Row, RowsInMemory, places
from cbmframe.reduction.cross_products import (
    Coding,
    LinearDesign,
    ModelRows,
    Regressor,
    Regressors,
    Summed,
)
from cbmframe.reduction.pseudo_observations import MOST_COVARIATES, cholesky_columns, sigma_points
from cbmframe.reduction.records import Sample
from cbmframe.reduction.regressors import coding_of
from cbmframe.reduction.rows import reduced_in_one_pass
from cbmframe.tables.table import BaseTable, Table

_MANY_ROWS, _FEW_CELLS = 200_000, 24  # for speed: where sums by cell beat the rows themselves


def numeric_covariates(roles: Roles) -> list[Term]:
    """Those with slopes by group, and then the adjusting terms, each as one number."""

    def as_product(term: Term) -> Term:
        node = term.parts[0].node
        for part in term.parts[1:]:
            node = ("*", node, part.node)
        return Term(term.name, node)

    return [*(roles.crossing.slopes if roles.crossing else ()), *map(as_product, roles.adjusting)]


def label_covariates(table: BaseTable, roles: Roles) -> list[Term]:
    """The covariates that are not numbers, which sums by cell cannot serve."""
    return [term for term in roles.covariates if term.categorical or table.kind(term) != "number"]


def summed_regressors(sample: Sample, roles: Roles, outcomes: Sequence[CellRows]) -> Regressors:
    """The designs of a sample, from the rows of each of its outcomes."""
    coding, crossed = coding_of(sample.group, roles.sampling)
    columns = [*[None] * crossed, *(Regressor(term.name, False) for term in roles.adjusting)]

    def models() -> Iterator[LinearDesign]:
        for outcome, rows in enumerate(outcomes):
            sums = rows.sums(rows.centres, _second_moments)
            for by in range(sums.shape[1] // coding.groups):
                cells = slice(by * coding.groups, (by + 1) * coding.groups)
                if sums[0, cells].any():
                    analysis = by * len(outcomes) + outcome
                    yield _model(analysis, coding, rows, cells, sums[:, cells])

    return Regressors(columns, coding, models, roles.sampling)


def _second_moments(row: Row) -> list[tuple[Any, Any]]:
    gaps = [None, *(row.keep(a - b) for a, b in zip(row.values, row.constants, strict=True))]
    mass = row.times(row.copies, row.weight)
    pairs = [(row.copies, None)]
    for each in (mass,) if row.weight is None else (mass, row.times(mass, row.weight)):
        for at, gap in enumerate(gaps):
            weighted = row.times(each, gap)
            pairs += [(weighted, other) for other in gaps[at:]]
    return pairs


def _model(
    analysis: int, coding: Coding, rows: CellRows, cells: slice, sums: Floats
) -> LinearDesign:
    centres = rows.centres[:, cells].T
    groups, size = centres.shape
    count, at = sums[0], places(size + 1, 2)
    weight = sums[1].sum() / count.sum()
    products = sums[1 + at].transpose(2, 0, 1) / weight
    is_weighted = len(sums) > at.max() + 2
    twice = sums[2 + at.max() + at].transpose(2, 0, 1) / weight**2 if is_weighted else products

    mass = products[:, 0, 0]
    scaled = products / np.where(mass > 0, mass, 1.0)[:, None, None]
    means = scaled[:, 0, 1:]
    covariance = scaled[:, 1:, 1:] - means[:, :, None] * means[:, None, :]
    sd = np.sqrt(np.maximum(np.diagonal(covariance, axis1=1, axis2=2), 0.0))
    reach = cholesky_columns(covariance.T[::-1, ::-1])[:, ::-1]  # with the outcome last
    around = sigma_points(means.T, reach).transpose(2, 0, 1)

    # Measuring from one cell keeps the digits of columns that sit far from zero.
    apart = np.where(mass[:, None] > 0, centres - centres[mass.argmax()], 0.0)
    steps = np.maximum(sd.max(axis=0), np.abs(apart).max(axis=0))
    steps = np.where(steps > 0, steps, 1.0)
    probes = np.broadcast_to(np.diag(np.append(0.0, steps[1:])), covariance.shape)
    points = np.hstack([probes, around]) + apart[:, None]
    points = points.reshape(-1, size)
    copies = np.outer(mass, np.repeat([0.0, 0.5 / size, 0.5 / size], size)).ravel()
    group = np.arange(groups).repeat(3 * size)
    kept, units = np.delete(np.arange(size + 1), 1), np.append(1.0, steps[1:])
    summed = Summed(
        rows,
        cells,
        np.arange(len(group)).reshape(groups, -1)[:, :size],
        steps,
        count,
        weight if is_weighted else None,
        twice[:, kept][:, :, kept] / np.outer(units, units),
    )
    pseudo = ModelRows(points[:, :1], lambda some: points[some, 1:], group, copies=copies)
    return LinearDesign(np.array([analysis]), coding, pseudo, summed)


def sample_by_sums(table: Table, roles: Roles) -> Sample | None:
    """The quick way for a long table in memory, of one factor and numbers alone; or None."""
    terms = numeric_covariates(roles)
    is_plain = roles.group and len(roles.keys) == 1 and not roles.sampling.options
    if table.rows < _MANY_ROWS or not is_plain or roles.crossing or len(terms) > MOST_COVARIATES:
        return None
    if label_covariates(table, roles):
        return None
    covariates = [np.asarray(table.values([term])[0], float) for term in terms]
    with np.errstate(all="ignore"):
        sizes = [np.einsum("i,i", each, each) for each in covariates]
    missing = None
    if np.isnan(sizes).any():
        missing = np.logical_or.reduce([np.isnan(each) for each in covariates])
        sizes = [np.square(each[~missing]).sum() for each in covariates]
    if not all(1e-150 < size < 1e150 for size in sizes):
        return None  # the way by rows says what is wrong
    notes = list(table.notes)
    found = reduced_in_one_pass(table, roles, missing)
    # A group whose rows all lack a covariate would be left out here, where it should be undecided.
    groups = 0 if missing is None else len(table.label_counts(roles.keys[0])[0])
    if found is None or not groups <= len(found.codes) <= _FEW_CELLS:
        table.notes[:] = notes
        return None
    outcomes = [
        RowsInMemory([np.asarray(each, float), *covariates], found.labels, found.codes)
        for each in found.values[: len(roles.outcomes)]
    ]
    some = slice(None, None, table.rows // SEEN_ROWS + 1)
    group = np.unique(found.labels[some], return_inverse=True)[1]
    hints = [
        note
        for term in roles.covariates
        for note in slope_note(term.name, table.values([term])[0][some], group, roles)
    ]
    sample = replace(found.sample, notes=(*found.sample.notes, *hints))
    return replace(sample, regressors=summed_regressors(sample, roles, outcomes))
