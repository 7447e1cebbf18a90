"""The design matrix of a model's fixed terms, and its reference grid.

Factors have sum-to-zero contrasts and numbers are centred, so that a term's coefficients are its
Type III hypothesis at the covariates' means. The grid gives equal weight to the levels of the
factors that only adjust, as emmeans does.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Self

import numpy as np

from cbmframe import limits
from cbmframe.arrays import Floats, Ints, bounds_of, kronecker
from cbmframe.errors import DataError, quoted
from cbmframe.formula.crossing import Crossing, FixedTerm, RandomTerm
from cbmframe.means.contrasts import all_pairs
from cbmframe.means.fitters.model.solution import RandomEffects, Visits
from cbmframe.reduction.records import AnalysisRows
from cbmframe.tables.labels import Coded, label_text

_FEWER = "Make a factor with many levels random, as in (1 | block), or drop terms."


def _sum_contrasts(levels: int) -> Floats:
    return np.vstack([np.eye(levels - 1), -np.ones((1, levels - 1))])


def _row_products(parts: Sequence[Floats]) -> Floats:
    """The Khatri-Rao product, row by row."""
    return reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), -1), parts)


@dataclass(frozen=True, eq=False)
class TermCoding:
    """A term's columns. `levels` counts those of each factor, the outer ones first.

    A nested term has `strata`: for each combination of outer levels, the inner ones that occur.
    """

    term: FixedTerm
    levels: Mapping[str, int]
    strata: Mapping[tuple[int, ...], tuple[Ints, ...]]

    @cached_property
    def _widths(self) -> list[int]:
        return [math.prod(len(each) - 1 for each in inner) for inner in self.strata.values()]

    @property
    def width(self) -> int:
        if self.term.is_nested:
            return sum(self._widths)
        outer = len(self.term.outer)
        return math.prod(k - (at >= outer) for at, k in enumerate(self.levels.values()))

    def codings(self) -> dict[str, Floats]:
        """Each factor's columns by level, in a term that is not nested."""
        outer = {part.name for part in self.term.outer}
        return {n: np.eye(k) if n in outer else _sum_contrasts(k) for n, k in self.levels.items()}

    def columns(self, codes: Mapping[str, Ints], rows: int) -> Floats:
        """Its factors' part of the design."""
        if not self.term.is_nested:
            parts = [each.T.take(codes[name], axis=1).T for name, each in self.codings().items()]
            return _row_products(parts or [np.ones((rows, 1))])
        found, starts = np.zeros((rows, self.width)), bounds_of(np.array(self._widths))
        outer = np.transpose([codes[part.name] for part in self.term.outer])
        for (stratum, inner), start, end in zip(
            self.strata.items(), starts, starts[1:], strict=False
        ):
            own = np.flatnonzero((outer == stratum).all(axis=1))
            parts = [
                _sum_contrasts(len(present))[present.searchsorted(codes[part.name][own])]
                for part, present in zip(self.term.inner, inner, strict=True)
            ]
            found[own, start:end] = _row_products(parts)
        return found

    def against_first(self) -> Floats:
        """Its hypothesis as lmerTest writes it, since an F test's df depend a little on that."""
        if self.term.outer:
            return np.eye(self.width)
        return kronecker(each[1:] - each[0] for each in map(_sum_contrasts, self.levels.values()))

    def pairs(self) -> Floats | None:
        """All its pairs or interaction contrasts, on its own columns; None if they are too many."""
        sizes = [[len(each) for each in inner] for inner in self.strata.values()]
        if not self.term.is_nested:
            levels, outer = list(self.levels.values()), len(self.term.outer)
            sizes = [levels[outer:]] * math.prod(levels[:outer])
        counts = [math.prod(math.comb(k, 2) for k in each) for each in sizes]
        if sum(counts) * self.width > limits.MAX_CELLS // 10:
            return None
        from scipy.linalg import block_diag

        blocks: list[Floats] = []
        for each in (each for each, count in zip(sizes, counts, strict=True) if count):
            blocks.append(kronecker(all_pairs(k).matrix(k) @ _sum_contrasts(k) for k in each))
        return block_diag(np.empty((0, 0)), *blocks)


@dataclass(frozen=True, eq=False)
class ModelDesign:
    """The coding that all of a sample's analyses share. The intercept is its first column."""

    crossing: Crossing
    terms: tuple[TermCoding, ...]
    shape: tuple[int, ...]  # the levels of the crossed factors

    @classmethod
    def of(cls, crossing: Crossing, analyses: Sequence[AnalysisRows]) -> Self:
        labels = {
            n: x.factor.labels for n, x in analyses[0].columns.items() if isinstance(x, Coded)
        }
        terms = []
        for term in crossing.fixed:
            levels = {part.name: len(labels[part.name]) for part in (*term.outer, *term.inner)}
            terms.append(
                TermCoding(term, levels, _strata(term, analyses) if term.is_nested else {})
            )
        design = cls(crossing, tuple(terms), tuple(len(labels[f.name]) for f in crossing.factors))
        if design.width > limits.MAX_DESIGN_COLUMNS:
            widest = max(terms, key=lambda each: each.width).term.name
            raise DataError(
                f"The fixed terms need {design.width:,} columns, most of them for "
                f"{quoted(widest)}, and the limit is {limits.MAX_DESIGN_COLUMNS:,}. {_FEWER}"
            )
        longest = max(len(rows.outcome) for rows in analyses)
        limits.check_cells(design.width * max(longest, len(analyses) * design.size), _FEWER)
        return design

    @cached_property
    def spans(self) -> list[slice]:
        """Each term's columns."""
        bounds = (1 + bounds_of(np.array([each.width for each in self.terms]))).tolist()
        return list(map(slice, bounds, bounds[1:]))

    @property
    def width(self) -> int:
        return self.spans[-1].stop

    @property
    def cells(self) -> int:
        return math.prod(self.shape)

    @property
    def size(self) -> int:
        """The coefficients of a fit: the grid's means and slopes, and then the design's own."""
        return self.cells * (1 + len(self.crossing.slopes)) + self.width

    def centred(self, rows: AnalysisRows) -> dict[str, Floats]:
        """The numeric columns, less their means."""
        numbers = {n: x for n, x in rows.columns.items() if not isinstance(x, Coded)}
        # The first value goes first, so that a constant is exactly 0 and an offset costs no digits.
        return {n: x - x[0] - np.average(x - x[0], weights=rows.copies) for n, x in numbers.items()}

    def slope_values(self, centred: Mapping[str, Floats]) -> list[Floats]:
        """Each row's value of each crossed slope, from the `centred` columns."""
        return [np.prod([centred[p.name] for p in x.parts], axis=0) for x in self.crossing.slopes]

    def matrix(self, rows: AnalysisRows) -> Floats:
        """X, whose rank may be deficient."""
        codes = {n: x.codes for n, x in rows.columns.items() if isinstance(x, Coded)}
        found, numbers = np.empty((len(rows.outcome), self.width), order="F"), self.centred(rows)
        found[:, 0] = 1.0
        for each, span in zip(self.terms, self.spans, strict=True):
            found[:, span] = each.columns(codes, len(found))
            for part in each.term.numbers:
                found[:, span] *= numbers[part.name][:, None]
        return found

    def grid(self, rows: AnalysisRows) -> Floats:
        """From X's coefficients to all those of a fit."""
        levels = np.indices(self.shape).reshape(len(self.shape), self.cells)
        at = {factor.name: own for factor, own in zip(self.crossing.factors, levels, strict=True)}
        blocks = [(), *(slope.parts for slope in self.crossing.slopes)]
        found = np.zeros((len(blocks), self.cells, self.width))
        found[0, :, 0] = 1.0
        for each, span in zip(self.terms, self.spans, strict=True):
            if each.term.is_nested or each.term.numbers not in blocks:
                continue
            parts = [np.ones((self.cells, 1))]
            for name, coding in each.codings().items():
                if name in at:
                    parts.append(coding[at[name]])
                else:
                    present = np.bincount(rows.labels(name).codes).nonzero()[0]
                    parts.append(np.tile(coding[present].mean(axis=0), (self.cells, 1)))
            found[blocks.index(each.term.numbers), :, span] = _row_products(parts)
        return np.vstack([*found, np.eye(self.width)])

    def random_effects(self, rows: AnalysisRows) -> tuple[RandomEffects, ...]:
        found = []
        for term in self.crossing.random:
            if not term.is_unstructured:
                names, columns = zip(*_effects(term, rows), strict=True)
                whole = RandomEffects(
                    term.group_name, rows.level_in(term), np.transpose(columns), names
                )
                found += [whole] if term.is_correlated else _uncorrelated(whole)
        return tuple(found)

    def visits(self, rows: AnalysisRows) -> Visits | None:
        term = next((each for each in self.crossing.random if each.is_unstructured), None)
        if term is None:
            return None
        subject, visit = rows.level_in(term), rows.grouping[term.effects[0].name]
        pairs = np.sort(subject * len(visit.factor.labels) + visit.codes)
        if (pairs[1:] == pairs[:-1]).any():
            visits = term.effects[0].written(as_levels=False)
            raise DataError(
                f"Some {quoted(term.group_name)} has two rows at one {quoted(visit.factor.name)}, "
                f"but us() takes one. Average them, or use (1 | {term.written_group}). If ids "
                f"start again in each arm, write us({visits} | arm:{term.written_group})."
            )
        labels = tuple(map(label_text, visit.factor.labels))
        return Visits(term.group_name, subject, visit.codes, labels)


def _strata(
    term: FixedTerm, analyses: Sequence[AnalysisRows]
) -> dict[tuple[int, ...], tuple[Ints, ...]]:
    parts, outer = (*term.outer, *term.inner), len(term.outer)
    codes = np.hstack([[rows.labels(part.name).codes for part in parts] for rows in analyses])
    seen = np.unique(codes.T, axis=0)
    return {
        tuple(stratum.tolist()): tuple(
            map(np.unique, seen[(seen[:, :outer] == stratum).all(axis=1), outer:].T)
        )
        for stratum in np.unique(seen[:, :outer], axis=0)
    }


def _effects(term: RandomTerm, rows: AnalysisRows) -> Iterator[tuple[str, Floats]]:
    """As lme4 codes them: numbers as they are, and labels by treatment contrasts."""
    ones, spans_intercept = np.ones(len(rows.outcome)), term.has_intercept
    if term.has_intercept:
        yield "intercept", ones
    for effect in term.effects:
        found = [("", ones)]
        for part in effect.parts:
            column = rows.columns[part.name]
            if isinstance(column, Coded):
                present = np.unique(column.codes)[int(spans_intercept) :]
                own = [
                    (
                        f"{part.name} {label_text(column.factor.labels[at])}",
                        1.0 * (column.codes == at),
                    )
                    for at in present
                ]
                spans_intercept |= len(effect.parts) == 1
            else:
                own = [(part.name, column)]
            found = [(f"{a}:{b}".lstrip(":"), x * y) for a, x in found for b, y in own]
        yield from found


def _uncorrelated(whole: RandomEffects) -> list[RandomEffects]:
    return [
        whole._replace(columns=whole.columns[:, [at]], effects=(name,))
        for at, name in enumerate(whole.effects)
    ]
