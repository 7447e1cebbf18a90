"""Blocks and covariates, coded by patsy and reduced to cross-products.

Centring within groups removes them from the model (Frisch-Waugh). The rest is reduced to a
triangular factor a chunk at a time, so memory does not grow with rows times columns. patsy sees
only clean arrays under safe names, looked up rather than evaluated.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy.linalg.lapack import dtpqrt

from cbmframe.arrays import Bools, Floats, Ints
from cbmframe.errors import DataError, quoted
from cbmframe.formula.terms import Term
from cbmframe.limits import MAX_DESIGN_COLUMNS, check_cells
from cbmframe.progress import track
from cbmframe.reduction.moments import EPSILON
from cbmframe.reduction.records import OWN_PART, CrossProducts, GroupRows, Regressors, Sample
from cbmframe.reduction.rows import sample_of_rows
from cbmframe.tables.labels import Coded, Factor

_CHUNK_CELLS = 1_000_000
_KEPT_CELLS = 8_000_000
_FEW_LEVELS = 12
_ROUNDING = 4 * EPSILON


class _Columns:
    """The coded columns at the `complete` rows, without an intercept. `terms` names each column."""

    def __init__(self, rows: GroupRows, terms: Sequence[Term], complete: Ints) -> None:
        self.notes: list[str] = []
        keys = {name: f"x{i}" for i, (name, _) in enumerate(rows.covariates)}
        self._data = {
            keys[name]: self._clean(name, each, complete) for name, each in rows.covariates
        }
        parts = {
            term.name: [keys[part.name] for part in term.interaction_of or (term,)]
            for term in terms
        }
        levels = {key: len(getattr(each, "categories", [0])) for key, each in self._data.items()}
        _check_width({term: math.prod(levels[key] for key in used) for term, used in parts.items()})
        names = {patsy.Term(map(patsy.LookupFactor, used)): term for term, used in parts.items()}
        # Categoricals declare their levels, so one row is enough for patsy to choose its coding.
        sample = {key: values[:1] for key, values in self._data.items()}
        self._info = patsy.incr_dbuilder(
            patsy.ModelDesc([], [patsy.INTERCEPT, *names]),
            lambda: iter([sample]),
            eval_env=patsy.EvalEnvironment([]),
        )
        spans = list(self._info.term_slices.items())[1:]
        self.terms = [names[term] for term, span in spans for _ in range(span.start, span.stop)]
        is_small = len(complete) * len(self.terms) <= _KEPT_CELLS
        self._whole = self._build(np.arange(len(complete))) if is_small else None

    def _clean(self, name: str, column: Floats | Coded, rows: Ints) -> Any:
        """A term's values in these rows: numbers, or a Categorical."""
        if isinstance(column, Coded):
            used, codes = np.unique(column.codes[rows], return_inverse=True)
            if len(used) == 1:
                raise _constant_term(name)
            # patsy codes a Categorical at once, but anything else a row at a time.
            return pd.Categorical.from_codes(codes, range(len(used)))
        values = np.asarray(column[rows], np.float64)
        if not 1e-100 < np.abs(values).max() < 1e100 and values.any():
            raise DataError(f"{quoted(name)} is too large or too small to square. Rescale it.")
        distinct = np.unique(values[:: len(values) // 5000 + 1])
        repeats = 2 < len(distinct) <= min(_FEW_LEVELS, len(values) / 2)
        if repeats and "(" not in name and (distinct == np.round(distinct)).all():
            self.notes.append(
                f"{quoted(name)} is adjusted for as a straight line. If its values are labels, "
                f"such as block numbers, write C({name})."
            )
        return values

    def _build(self, members: Ints) -> Floats:
        data = {key: values[members] for key, values in self._data.items()}
        keep_all = patsy.NAAction(NA_types=[])
        return np.asarray(patsy.build_design_matrices([self._info], data, keep_all)[0])[:, 1:]

    def chunks(self, members: Ints) -> Iterator[tuple[slice, Floats]]:
        """The rows at these positions among the complete ones, a few at a time."""
        step = max(_CHUNK_CELLS // len(self.terms), 2 * len(self.terms))
        for start in range(0, len(members), step):
            part = slice(start, start + step)
            rows = members[part]
            yield part, self._build(rows) if self._whole is None else self._whole[rows]


def _constant_term(name: str) -> DataError:
    """The refusal of a term that never varies."""
    return DataError(
        f"{quoted(name)} is aliased with the intercept: all or part of it is constant in the "
        "complete rows, so it cannot adjust for anything. Remove it, or merge its levels."
    )


def _check_width(widths: dict[str, int]) -> None:
    if sum(widths.values()) > MAX_DESIGN_COLUMNS:
        raise DataError(
            f"The adjusting terms need {sum(widths.values()):,} columns, most of them for "
            f"{quoted(max(widths, key=widths.__getitem__))}, and the limit is "
            f"{MAX_DESIGN_COLUMNS:,}. Merge its levels, or, for two matched groups, use paired=."
        )


def sample_with_regressors(rows: GroupRows, terms: Sequence[Term]) -> Sample:
    """The moments of the complete rows, and the further terms of `outcome ~ group + terms`."""
    is_complete = _complete_rows(rows)
    sample, complete = sample_of_rows(rows, is_complete), np.flatnonzero(is_complete)
    design = _Columns(rows, terms, complete)
    check_cells(sample.observed.count.size * len(design.terms), "Adjust for fewer terms or levels.")
    regressors = _RowRegressors(rows, complete, design)
    return replace(sample, notes=(*sample.notes, *design.notes), regressors=regressors)


@dataclass(frozen=True, eq=False)
class _RowRegressors(Regressors):
    rows: GroupRows
    complete: Ints
    design: _Columns

    @property
    def terms(self) -> Sequence[str]:
        return self.design.terms

    def products(self) -> Iterator[CrossProducts | None]:
        rows, design = self.rows, self.design
        assert rows.group is not None
        group, codes = rows.group.factor, rows.group.codes[self.complete]
        k = len(group.labels)
        alone = len(rows.outcomes) == 1 and (rows.by is None or len(rows.by.factor.labels) == 1)
        if not alone:
            whole = _reduce(design, np.arange(len(codes)), np.zeros(len(codes)), codes, k)
            _refuse_aliases(whole, design, group)
        for members, y in _analyses(rows, self.complete):
            found = _reduce(design, members, y, codes[members], k) if len(members) else None
            if alone and found:
                _refuse_aliases(found, design, group)
            yield found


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


def _reduce(design: _Columns, members: Ints, y: Floats, codes: Ints, k: int) -> CrossProducts:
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
    return CrossProducts(factor, means, count, length, np.maximum(OWN_PART * length, rounding))


def _refuse_aliases(reduced: CrossProducts, design: _Columns, group: Factor) -> None:
    """Name the first term that repeats the groups or the terms before it."""
    lost = (np.abs(np.diag(reduced.factor)) <= reduced.negligible)[:-1]
    if not lost.any():
        return
    column = int(lost.argmax())
    term = design.terms[column]
    if reduced.length[column] <= reduced.negligible[column]:
        raise _constant_term(term)
    others = " and the other terms" if len(set(design.terms)) > 1 else ""
    raise DataError(
        f"{quoted(term)} is aliased: all or part of it is fixed by {quoted(group.name)}{others}, "
        "so their effects cannot be told apart. Remove it, or merge its levels. A block must hold "
        "rows from more than one group."
    )
