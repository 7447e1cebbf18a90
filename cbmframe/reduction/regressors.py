"""From rows to the linear model's designs: one for each `|` label and pattern of missing outcomes.

Terms with labels are coded by patsy, which sees only clean arrays under safe names, looked up
rather than evaluated.
"""

import math
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeGuard

import numpy as np

from cbmframe.arrays import Bools, Floats, Index, Ints
from cbmframe.errors import DataError, quoted
from cbmframe.formula.roles import Roles, Sampling
from cbmframe.formula.terms import Term
from cbmframe.guesses.ids import SEEN_ROWS, slope_note
from cbmframe.kernels.threads import slices
from cbmframe.limits import MAX_DESIGN_COLUMNS, check_cells
from cbmframe.reduction.cells import cells_of, levels_of
from cbmframe.reduction.cross_products import Coding, LinearDesign, ModelRows, Regressor, Regressors
from cbmframe.reduction.pseudo_observations import from_rows
from cbmframe.reduction.records import AnalysisRows, GroupRows, Sample
from cbmframe.reduction.rows import sample_of_rows
from cbmframe.tables.codes import cell_codes, combinations, compact, lies_within, representatives
from cbmframe.tables.labels import Coded, Factor, columns_at, factor_of

_OUTCOME_CELLS = 2_000_000  # for memory: outcomes that share a design, times its rows
_KEPT_CELLS = 8_000_000  # for memory: a larger design is coded a chunk at a time
_MANY_LEVELS = 100  # about where columns of labels begin to cost more than the rest of a fit


def sample_with_regressors(rows: GroupRows, roles: Roles) -> Sample:
    """The moments of the complete rows, and what the linear model needs beyond them."""
    sample, complete = _of_complete_rows(rows, roles)
    if (few := from_rows(rows, roles, complete)) is not None:
        rows, complete = few, slice(None)
    return replace(sample, regressors=regressors_of(rows, roles, complete))


def sample_with_rows(rows: GroupRows, roles: Roles) -> Sample:
    """The same moments, and each analysis's own rows."""
    sample, complete = _of_complete_rows(rows, roles)
    columns = {name: _present(name, each, complete) for name, each in rows.covariates}
    cells, found = cell_codes(None, rows.group, rows.values.shape[1]), {}
    if rows.group is not None:
        levels = levels_of(Coded(rows.group.factor, np.maximum(cells, 0)))
        columns |= {term.name: each for term, each in zip(roles.factors, levels, strict=True)}
    for analyses, members, outcomes in _alike(rows, complete):
        own = columns_at(columns, members)
        ids = {x.factor.name: _in_use(x.of_rows(members)) for x in rows.grouping}
        copies = None if rows.drawn.copies is None else rows.drawn.copies[members]
        for analysis, outcome in zip(analyses.tolist(), outcomes.T, strict=True):
            found[analysis] = AnalysisRows(outcome, cells[members], own, ids, copies)
    return replace(sample, rows=dict(sorted(found.items())), crossing=roles.crossing)


def _present(name: str, column: Floats | Coded, complete: Index) -> Floats | Coded:
    """A covariate, with only the labels of the complete rows."""
    if not _has_labels(column):
        return _cleaned(name, column, complete)
    used, codes = _in_use(column.of_rows(complete)), np.zeros(len(column.codes), np.intp)
    codes[complete] = used.codes
    return Coded(used.factor, codes)


def _in_use(column: Coded) -> Coded:
    codes = compact(column.codes, len(column.factor.labels))[0].astype(np.intp)
    used = column.codes[representatives(codes)]
    return Coded(replace(column.factor, labels=column.factor.labels[used]), codes)


def _of_complete_rows(rows: GroupRows, roles: Roles) -> tuple[Sample, Index]:
    if not (is_complete := complete_rows(rows)).any():
        raise DataError("No row has a value for every term of the formula. Drop the emptiest term.")
    sample = sample_of_rows(rows, is_complete)
    complete = slice(None) if is_complete.all() else np.flatnonzero(is_complete)
    notes = (*sample.notes, *_covariate_notes(rows, roles, complete))
    return replace(sample, notes=notes), complete


def complete_rows(rows: GroupRows) -> Bools:
    """Those that have some outcome, and every other term."""
    complete = ~np.isnan(rows.values).all(axis=0) & rows.drawn.is_known(rows.values.shape[1])
    for column in (rows.group, rows.by, *dict(rows.covariates).values(), *rows.grouping):
        if column is not None:
            complete &= column.codes >= 0 if isinstance(column, Coded) else ~np.isnan(column)
    return complete


def coding_of(
    group: Factor | None, sampling: Sampling, *, in_blocks: bool = False
) -> tuple[Coding, int]:
    """How the groups enter the model, and how many columns that takes."""
    cells, groups = cells_of(group), 1 if group is None else len(group.labels)
    basis, slopes = (None, ()) if cells is None else (cells.basis, cells.slopes)
    if (in_blocks or sampling.subject is not None) and basis is None:
        basis = np.eye(groups)
    bases = tuple(np.eye(groups) if each is None else each for _, each in slopes)
    crossed = sum(each.shape[1] for each in (basis, *bases) if each is not None)
    return Coding(groups, basis, bases), crossed


def regressors_of(rows: GroupRows, roles: Roles, complete: Index) -> Regressors:
    """The designs of the `complete` rows."""
    if rows.drawn.subject is not None:
        _check_subjects(rows, roles, complete)
    absorbed, block = _blocks(rows, roles, complete)
    coding, crossed = coding_of(factor_of(rows.group), roles.sampling, in_blocks=block is not None)
    varying = roles.crossing.slopes if roles.crossing else ()
    terms = [term for term in roles.adjusting if not absorbed or term.name != absorbed.term]
    covariates = _Covariates(rows, varying, terms, complete)
    columns = [*[None] * crossed, *covariates.columns]
    analyses = len(rows.outcomes) * (1 if rows.by is None else len(rows.by.factor.labels))
    check_cells(analyses * coding.quantities * len(columns), "Adjust for fewer terms or levels.")
    models = partial(_models, rows, complete, coding, covariates, block)
    return Regressors(columns, coding, models, roles.sampling, absorbed)


def _blocks(rows: GroupRows, roles: Roles, complete: Index) -> tuple[Regressor | None, Ints | None]:
    """The term of labels that is quicker to centre on than to code, if any, and its codes."""
    drawn, columns = rows.drawn, dict(rows.covariates)
    if rows.group is None or drawn.subject is not None or drawn.weights is not None:
        return None, None
    found: tuple[Regressor | None, Ints | None] = None, None
    most = max(_MANY_LEVELS, len(rows.group.factor.labels))
    uses = Counter(part.name for term in roles.adjusting for part in term.parts)
    for term in roles.adjusting:
        column = columns.get(term.name)
        if not isinstance(column, Coded) or uses[term.name] > 1:
            continue
        codes, levels = compact(column.codes[complete], len(column.factor.labels))
        if levels > most and (drawn.cluster is None or lies_within(codes, drawn.cluster[complete])):
            most, found = levels, (Regressor(term.name, True), column.codes)
    return found


def _check_subjects(rows: GroupRows, roles: Roles, complete: Index) -> None:
    """Refuse a compared factor that the subjects' own effects would swallow."""
    assert rows.drawn.subject is not None and rows.group is not None
    subject, name = rows.drawn.subject[complete], roles.sampling.subject
    if rows.by is not None:
        subject = combinations([subject, rows.by.codes[complete]])
    for each in levels_of(rows.group.of_rows(complete)):
        if lies_within(subject, each.codes):
            raise DataError(
                f"{quoted(each.factor.name)} is constant within each {quoted(name)}, so paired, "
                "which gives each its own effect, leaves nothing of it. Use "
                f"cluster={name!r} instead."
            )
    assert rows.drawn.cluster is not None
    if not lies_within(subject, rows.drawn.cluster[complete]):
        raise DataError(
            f"Some {quoted(name)} has rows in two clusters of {quoted(roles.sampling.units)}. "
            "Give each subject an id of its own, or leave cluster out."
        )


def _models(
    rows: GroupRows, complete: Index, coding: Coding, covariates: "_Covariates", blocks: Ints | None
) -> Iterator[LinearDesign]:
    size, drawn = rows.values.shape[1], rows.drawn
    group = np.zeros(size, np.intp) if rows.group is None else rows.group.codes
    for analyses, members, outcomes in _alike(rows, complete):
        copies = None if drawn.copies is None else drawn.copies[members]
        weights = None if drawn.weights is None else drawn.weights[members]
        if weights is not None:
            weights = weights / np.average(weights, weights=copies)
        cluster, subject, block = (
            None if codes is None else compact(codes[members], int(codes.max()) + 1)[0]
            for codes in (drawn.cluster, drawn.subject, blocks)
        )
        read = partial(covariates.of_members, members)
        unseen = None if drawn.unseen is None else drawn.unseen[members]
        found = ModelRows(
            outcomes, read, group[members], weights, copies, cluster, subject, unseen, block
        )
        yield LinearDesign(analyses, coding, found)


def _alike(rows: GroupRows, complete: Index) -> Iterator[tuple[Ints, Index, Floats]]:
    """Analyses that have the same rows, those rows, and their outcomes as (row, outcome)."""
    parts = [complete]
    if rows.by is not None:
        codes, positions = rows.by.codes[complete], np.arange(len(rows.by.codes))[complete]
        ends = np.cumsum(np.bincount(codes, minlength=len(rows.by.factor.labels)))
        parts = [*np.split(positions[np.argsort(codes, kind="stable")], ends[:-1])]
    for place, part in enumerate(parts):
        values, first = rows.values[:, part], place * len(rows.outcomes)
        if not values.size:
            continue
        gapped = np.isnan(values).any(axis=1)
        whole = np.flatnonzero(~gapped)
        for some in slices(len(whole), max(_OUTCOME_CELLS // values.shape[1], 1)):
            yield first + whole[some], part, (values if len(values) == 1 else values[whole[some]]).T
        for outcome in np.flatnonzero(gapped):
            if (known := ~np.isnan(values[outcome])).any():
                members = np.flatnonzero(known) if isinstance(part, slice) else part[known]
                yield np.array([first + outcome]), members, values[outcome, known, None]


class _Covariates:
    """Those with slopes by group, and then the coded `columns` of the adjusting terms."""

    def __init__(
        self, rows: GroupRows, slopes: Sequence[Term], terms: Sequence[Term], complete: Index
    ) -> None:
        used = {part.name for term in (*slopes, *terms) for part in term.parts}
        data = {name: _cleaned(name, c, complete) for name, c in rows.covariates if name in used}
        levels = {name: len(each.factor.labels) for name, each in data.items() if _has_labels(each)}
        _check_width({t.name: math.prod(levels.get(p.name, 1) for p in t.parts) for t in terms})
        self._data, self._numeric = data, [*slopes, *([] if levels else terms)]
        self.columns = [Regressor(term.name, False) for term in terms]
        self._info: Any = None
        self._whole: Floats | None = None
        self._none = np.empty((rows.values.shape[1], 0))
        if levels:
            self._code_labels(terms, levels.keys())

    def _code_labels(self, terms: Sequence[Term], labelled: Collection[str]) -> None:
        import patsy

        self._keys = {name: f"x{place}" for place, name in enumerate(self._data)}
        named = {
            patsy.Term([patsy.LookupFactor(self._keys[part.name]) for part in term.parts]): term
            for term in terms
        }
        # Categoricals declare their levels, so one row is enough for patsy to choose its coding.
        self._info = patsy.incr_dbuilder(
            patsy.ModelDesc([], [patsy.INTERCEPT, *named]),
            lambda: iter([self._for_patsy(slice(1))]),
            eval_env=patsy.EvalEnvironment([]),
        )
        self.columns = [
            Regressor(named[term].name, named[term].name in labelled)
            for term, span in list(self._info.term_slices.items())[1:]
            for _ in range(span.start, span.stop)
        ]
        if len(self._none) * len(self.columns) <= _KEPT_CELLS:
            self._whole = self._coded(slice(None))

    def _for_patsy(self, rows: Index) -> dict[str, object]:
        import pandas as pd

        # patsy codes a Categorical at once, but anything else a row at a time.
        return {
            self._keys[name]: pd.Categorical.from_codes(each.codes[rows], each.factor.labels)
            if isinstance(each, Coded)
            else each[rows]
            for name, each in self._data.items()
        }

    def _coded(self, rows: Index) -> Floats:
        import patsy

        if self._whole is not None:
            return self._whole[rows]
        keep_all = patsy.NAAction(NA_types=[])
        built = patsy.build_design_matrices([self._info], self._for_patsy(rows), keep_all)
        return np.asarray(built[0])[:, 1:]

    def of_members(self, members: Index, some: Index) -> Floats:
        """The covariates of some of the members, shaped (row, covariate)."""
        rows = some if isinstance(members, slice) else members[some]
        parts = [
            math.prod(np.asarray(self._data[part.name])[rows] for part in term.parts)
            for term in self._numeric
        ]
        if self._info is not None:
            parts.append(self._coded(rows))
        return np.column_stack(parts) if parts else self._none[rows]


def _has_labels(column: Floats | Coded) -> TypeGuard[Coded]:
    return isinstance(column, Coded)


def _cleaned(name: str, column: Floats | Coded, complete: Index) -> Floats | Coded:
    """Numbers that can be squared, or labels that are numbered among the complete rows."""
    if isinstance(column, Coded):
        codes = np.zeros(len(column.codes), np.intp)
        codes[complete], size = compact(column.codes[complete], len(column.factor.labels))
        return (
            Coded(Factor(name, np.arange(size), False), codes) if size > 1 else np.ones(len(codes))
        )
    check_covariate(name, column[complete])
    return column


def check_covariate(name: str, values: Floats) -> None:
    """Refuse a covariate whose products would overflow or vanish."""
    if (size := max(values.max(), -values.min())) and not 1e-100 < size < 1e100:
        raise DataError(f"{quoted(name)} is too large or too small to square. Rescale it.")


def _check_width(widths: dict[str, int]) -> None:
    if sum(widths.values()) > MAX_DESIGN_COLUMNS:
        raise DataError(
            f"The adjusting terms need {sum(widths.values()):,} columns, most of them for "
            f"{quoted(max(widths, key=widths.__getitem__))}, and the limit is "
            f"{MAX_DESIGN_COLUMNS:,}. Merge its levels, or, for subjects, use paired=."
        )


def _covariate_notes(rows: GroupRows, roles: Roles, complete: Index) -> list[str]:
    """Notes on the numeric covariates that look like labels."""
    notes = []
    for name, column in rows.covariates:
        if isinstance(column, np.ndarray):
            values = column[complete]
            some = slice(None, None, len(values) // SEEN_ROWS + 1)
            group = None if rows.group is None else rows.group.codes[complete][some]
            notes += slope_note(name, values[some], group, roles)
    return notes
