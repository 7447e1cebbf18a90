"""Group means adjusted for blocks and covariates, by least squares.

Centring within groups removes them from the model (Frisch-Waugh). The rest is reduced to a
triangular factor a chunk at a time, so memory does not grow with rows times columns.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg.lapack import dtpqrt

from cbmframe.arrays import Bools, Floats, Ints
from cbmframe.errors import DataError, quoted
from cbmframe.formula.terms import Term
from cbmframe.limits import check_cells
from cbmframe.progress import track
from cbmframe.reduction.design_matrix import DesignMatrix, constant_term
from cbmframe.reduction.records import Adjustment, GroupRows, Sample
from cbmframe.reduction.rows import sample_of_rows
from cbmframe.tables.labels import Coded, Factor

_OWN_PART = 1e-10  # the least part of a column, by length, that other columns must leave over
_ROUNDING = 4 * float(np.finfo(float).eps)


@dataclass(frozen=True)
class _Reduced:
    """The design's columns and then the outcome, centred within groups, as their QR factor.

    `means` are the groups' means about the overall ones. Under `negligible`, a column's length
    is no more than rounding.
    """

    factor: Floats
    means: Floats
    count: Ints
    length: Floats
    negligible: Floats


def adjusted_sample(rows: GroupRows, terms: Sequence[Term]) -> Sample:
    """Fit `outcome ~ group + terms` for each outcome and `|` label.

    Means are adjusted to the analysis's own average of each coded column.
    """
    assert rows.group is not None
    is_complete = _complete_rows(rows)
    sample, complete = sample_of_rows(rows, is_complete), np.flatnonzero(is_complete)
    design, codes = DesignMatrix(rows, terms, complete), rows.group.codes[complete]
    k, width = sample.observed.count.shape[1], len(design.terms)
    offset = sample.observed.shift.copy()
    check_cells(offset.size * width, "Adjust for fewer terms or levels.")
    if len(offset) > 1:
        everyone = np.arange(len(complete))
        whole = _reduce(design, everyone, np.zeros(len(complete)), codes, k)
        _refuse_aliases(whole, design, rows.group.factor)

    variance, df = np.full((2, len(offset)), np.nan)
    leverage = np.zeros((len(offset), k, width))
    analyses = enumerate(_analyses(rows, complete))
    for i, (members, y) in track(analyses, "Adjusting", len(offset)):
        if len(members):
            reduced = _reduce(design, members, y, codes[members], k)
            if len(offset) == 1:
                _refuse_aliases(reduced, design, rows.group.factor)
            shift, variance[i], df[i], leverage[i] = _solve(reduced)
            offset[i] -= shift
    return replace(
        sample,
        compared=replace(sample.observed, shift=offset),
        notes=(*sample.notes, *design.notes),
        adjustment=Adjustment(variance, df, leverage),
    )


def _complete_rows(rows: GroupRows) -> Bools:
    complete: Bools = np.asarray(~np.isnan(rows.values).all(axis=0))
    for column in (rows.group, rows.by, *dict(rows.covariates).values()):
        if column is not None:
            complete &= column.codes >= 0 if isinstance(column, Coded) else ~np.isnan(column)
    if not complete.any():
        raise DataError("No row has a value for every term of the formula. Drop the emptiest term.")
    return complete


def _analyses(rows: GroupRows, complete: Ints) -> Iterator[tuple[Ints, Floats]]:
    """Each analysis's positions among the complete rows, and its outcome there."""
    parts = [np.arange(len(complete))]
    if rows.by is not None:
        codes = rows.by.codes[complete]
        ends = np.cumsum(np.bincount(codes, minlength=len(rows.by.factor.labels)))
        parts = np.split(np.argsort(codes, kind="stable"), ends[:-1])
    for part in parts:
        for y in rows.values[:, complete[part]]:
            known = ~np.isnan(y)
            yield part[known], y[known]


def _reduce(design: DesignMatrix, members: Ints, y: Floats, codes: Ints, k: int) -> _Reduced:
    order = np.argsort(codes, kind="stable")
    members, y, codes = members[order], y[order], codes[order]
    # Measuring from one row keeps the digits of columns that sit far from zero.
    base = np.append(next(design.chunks(members[:1]))[1][0], y[0])

    def chunks(label: str) -> Iterator[tuple[Ints, Floats]]:
        for part, columns in track(design.chunks(members), label):
            yield codes[part], np.column_stack([columns, y[part]]) - base

    count, sums = np.bincount(codes, minlength=k), np.zeros((k, len(base)))
    for groups, block in chunks("Centring"):
        present, starts = np.unique(groups, return_index=True)
        sums[present] += np.add.reduceat(block, starts)
    means, overall = sums / np.maximum(count, 1)[:, None], sums.sum(axis=0) / len(y)
    factor = np.zeros((len(base), len(base)))
    for groups, block in chunks("Adjusting"):
        factor = dtpqrt(0, min(16, len(base)), factor, block - means[groups])[0]  # appends rows
    means = np.where(count[:, None] > 0, means - overall, 0.0)
    length = np.sqrt((factor * factor).sum(axis=0) + count @ (means * means))
    rounding = _ROUNDING * np.abs(base + overall) * np.sqrt(len(y))
    return _Reduced(factor, means, count, length, np.maximum(_OWN_PART * length, rounding))


def _refuse_aliases(reduced: _Reduced, design: DesignMatrix, group: Factor) -> None:
    """Name the first term that repeats the groups or the terms before it."""
    lost = (np.abs(np.diag(reduced.factor)) <= reduced.negligible)[:-1]
    if not lost.any():
        return
    column = int(lost.argmax())
    term = design.terms[column]
    if reduced.length[column] <= reduced.negligible[column]:
        raise constant_term(term)
    others = " and the other terms" if len(set(design.terms)) > 1 else ""
    raise DataError(
        f"{quoted(term)} is aliased: all or part of it is fixed by {quoted(group.name)}{others}, "
        "so their effects cannot be told apart. Remove it, or merge its levels. A block must hold "
        "rows from more than one group."
    )


def _solve(reduced: _Reduced) -> tuple[Floats, float, float, Floats]:
    """The shift of each mean, the residual variance and df, and the leverage.

    One analysis of many may lack some levels of a block, so this allows for a deficient rank.
    """
    scale = np.maximum(reduced.negligible[:-1] / _OWN_PART, 1e-300)
    left, singular, right = np.linalg.svd(reduced.factor[:-1, :-1] / scale)
    kept = singular > _OWN_PART / 100
    gaps = (reduced.means[:, :-1] / scale) @ right.T
    projected = left.T @ reduced.factor[:-1, -1]
    leverage = np.where(kept, gaps / np.where(kept, singular, 1.0), 0.0)
    if np.abs(gaps[:, ~kept]).max(initial=0.0) * np.sqrt(reduced.count.sum()) > 1e-7:
        leverage[:] = np.nan
    df = float(reduced.count.sum() - np.count_nonzero(reduced.count) - kept.sum())
    squares = reduced.factor[-1, -1] ** 2 + (projected[~kept] ** 2).sum()
    variance = 0.0 if squares <= reduced.negligible[-1] ** 2 else squares / max(df, 1.0)
    return leverage @ projected, variance if df > 0 else np.nan, df, leverage
