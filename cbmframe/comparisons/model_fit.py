"""The record of a `Model`: a fit with its table of terms, marginal means and variances."""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from cbmframe.arrays import Bools, CodedColumn, Column, Floats, Ints, Labels
from cbmframe.comparisons.model_advice import kept_options_note
from cbmframe.comparisons.ranking import letter_columns, no_letters, rankings
from cbmframe.comparisons.records import Fit, among
from cbmframe.comparisons.term_table import (
    DIFFER,
    TERM_DECISIONS,
    TERM_EQUAL,
    TERM_UNDECIDED,
    TermTable,
    term_table,
)
from cbmframe.comparisons.terms import ComparedTerm
from cbmframe.errors import listed
from cbmframe.formula.crossing import CrossedTerm
from cbmframe.means.contrasts import VERDICTS, Contrasts
from cbmframe.means.fitters.model.events import FittedEvents
from cbmframe.means.fitters.model.fit import FittedModel, SolvedAnalysis
from cbmframe.means.laws.events import EventLaw
from cbmframe.means.policy import EQUAL, UNDECIDED
from cbmframe.notes import Note
from cbmframe.tables.labels import objects

_POINTS_OF_A_LINE = 41
_AS_VERDICTS = np.array([VERDICTS.index(each) for each in TERM_DECISIONS])


class Variance(NamedTuple):
    """One effect of one source, with its correlations with that source's earlier effects."""

    analysis: int
    source: str
    effect: str
    sd: float
    correlations: dict[str, float]


class Lines(NamedTuple):
    """Each cell's fitted line over its own rows' range, shaped (cell, point).

    `points` are the rows' x and partial residuals, if the link is the identity; `cell` is each
    row's. Unless they `are_adjusted` for other terms, they are the data themselves.
    """

    x: Floats
    mean: Floats
    se: Floats
    points: Floats | None
    cell: Ints
    are_adjusted: bool


@dataclass(frozen=True, eq=False)
class ModelFit(Fit):
    """A model's comparisons, and what it says of each term as a whole."""

    fitted: FittedModel

    @classmethod
    def of(cls, fit: Fit) -> Self:
        return cls(*(getattr(fit, each.name) for each in fields(fit)))

    @cached_property
    def terms(self) -> TermTable:
        return term_table(self, self.fitted)

    def term_columns(self) -> dict[str, Column]:
        table, size = self.terms, len(self.terms.names)
        figures = ("statistic", "df_term", "df", "level", "level_equal")
        columns: dict[str, Column] = {
            "term": CodedColumn(objects(table.names), np.resize(np.arange(size), table.df.size)),
            **{name: getattr(table, name).ravel() for name in figures},
            "decision": CodedColumn(objects(TERM_DECISIONS), table.decision.ravel()),
        }
        return columns if self.layout.analyses == 1 else self.layout.by_analysis(columns, size)

    @cached_property
    def variances(self) -> tuple[Variance, ...]:
        found = []
        for at, each in self.fitted.solved():
            for source, effects, covariance in each.solution.components:
                sd = np.sqrt(np.diagonal(covariance))
                with np.errstate(all="ignore"):
                    correlations = (covariance / np.outer(sd, sd)).tolist()
                for place, effect in enumerate(effects):
                    earlier = dict(zip(effects[:place], correlations[place], strict=False))
                    found.append(Variance(at, source, effect, float(sd[place]), earlier))
        return tuple(found)

    def variance_columns(self) -> dict[str, Column]:
        rows = self.variances
        columns: dict[str, Column] = {"source": objects([each.source for each in rows])}
        if any(each.effect not in ("", "intercept") for each in rows):
            columns["effect"] = objects([each.effect for each in rows])
        sd = np.array([each.sd for each in rows], float)
        columns |= {"variance": sd**2, "sd": sd}
        for name in dict.fromkeys(name for each in rows for name in each.correlations):
            columns[f"corr_{name}"] = np.array([x.correlations.get(name, np.nan) for x in rows])
        if self.layout.analyses == 1:
            return columns
        at = np.array([each.analysis for each in rows], np.intp)
        labelled = self.layout.by_analysis(columns)
        return {
            name: CodedColumn(x.labels, x.codes[at]) if isinstance(x, CodedColumn) else x
            for name, x in labelled.items()
        }

    @cached_property
    def event_totals(self) -> tuple[EventLaw, Floats, Floats] | None:
        own = self.fitted
        return (own.law, *own.totals()) if isinstance(own, FittedEvents) else None

    def group_means(self) -> tuple[Floats, Floats]:
        """The model's means, which it may have for a cell with no rows."""
        with np.errstate(all="ignore"):
            return self.fitted.means(self.fitted.design.cells)

    def marginal_means(self, term: ComparedTerm) -> tuple[Floats, Floats]:
        """Those of a term's combinations of levels and their SEs, shaped (analysis, level)."""
        cells = self.cells_in(term)
        with np.errstate(all="ignore"):
            weights = np.full(cells.shape, 1 / cells.shape[1])
            return self.fitted.means_of(Contrasts("mean", cells, weights))

    def cells_in(self, term: ComparedTerm) -> Ints:
        """The cells that each combination of a term's levels averages over."""
        shape, own = self.fitted.design.shape, term.term
        places = (*own.within, *own.factors)
        cells = np.arange(self.fitted.design.cells).reshape(shape)
        cells = np.moveaxis(cells, places, range(len(places)))[own.at]
        return cells.reshape(np.prod([shape[place] for place in own.factors], dtype=int), -1)

    @cached_property
    def letters(self) -> dict[ComparedTerm, Labels]:
        """Those of each factor whose pairs were all compared, shaped (analysis, level)."""
        ranked = [] if no_letters(self) else rankings(self, self.group_means()[0], self._marginal)
        return {self.layout.terms[each.term]: each.letters for each in ranked}

    def letter_columns(self) -> dict[str, Column]:
        return letter_columns(self, lambda: self.group_means()[0], self._marginal)

    def _marginal(self, term: ComparedTerm) -> Floats:
        return self.marginal_means(term)[0]

    def lines(self, analysis: int, slope: int) -> Lines:
        """The means along one numeric part, with any others at their means."""
        solved, design = self.fitted.analyses[analysis], self.fitted.design
        assert isinstance(solved, SolvedAnalysis)
        x, cells = solved.slope_values[slope], np.arange(design.cells)
        spans = [x[solved.cell == cell] if cell in solved.cell else x for cell in cells]
        grid = np.array([np.linspace(own.min(), own.max(), _POINTS_OF_A_LINE) for own in spans])
        own, centre = cells.repeat(_POINTS_OF_A_LINE), solved.slope_centres[slope]
        first = (1 + slope) * design.cells
        weights = np.column_stack([np.ones(grid.size), grid.ravel()])
        with np.errstate(all="ignore"):
            found = self.fitted.means_of(
                Contrasts("mean", np.column_stack([own, own + first]), weights)
            )
        mean, se = (each[analysis].reshape(grid.shape) for each in found)
        points, are_adjusted = None, False
        if self.fitted.link == "identity" and not isinstance(self.fitted, FittedEvents):
            coefficients = self.fitted.coefficients[analysis]
            on_line = coefficients[solved.cell] + coefficients[first + solved.cell] * x
            on_line += solved.origin
            points = np.array([x + centre, on_line + solved.solution.residuals])
            are_adjusted = not np.allclose(on_line, solved.predicted, 0, 1e-6 * np.ptp(points[1]))
        return Lines(grid + centre, mean, se, points, solved.cell, are_adjusted)

    def residuals(self, outcome: int) -> Floats:
        """One outcome's fitted values, residuals, and how many rows each stands for.

        With `|`, each analysis's residuals are in its own SDs.
        """
        found, (streams, outcomes, _) = [np.empty((3, 0))], self.layout.shape
        for at, each in self.fitted.solved():
            if at % outcomes == outcome:
                own = each.solution.residuals
                copies = np.ones(len(own)) if each.copies is None else each.copies
                sd = np.sqrt(np.average(own**2, weights=copies)) if streams > 1 else 1.0
                found.append(np.array([each.predicted, own / sd, copies]))
        return np.hstack(found)

    def leading_rows(self) -> Ints:
        """All but an interaction's, which are many, unless it or one of them is decided."""
        terms, made = self.layout.terms, self.decision.reshape(self.layout.analyses, -1)
        leads = np.ones(made.shape, np.bool_)
        for term in terms:
            if term.is_interaction and (whole := self.whole(term.term)) is not None:
                is_open = (whole == TERM_UNDECIDED).all() and (
                    made[:, term.rows] == UNDECIDED
                ).all()
                leads[:, term.rows] = not is_open
        return np.flatnonzero(leads if leads.any() else ~leads)

    def whole(self, term: CrossedTerm) -> Ints | None:
        """The table's decisions on a term, in each analysis. A simple effect has none."""
        names = self.terms.names
        return self.terms.decision[:, names.index(term.name)] if term.name in names else None

    def is_judged_whole(self, term: ComparedTerm) -> bool:
        """Whether its comparisons, taken together, ask just what its row of the table asks."""
        same = self.fitted.has_linear_terms or not self.fitted.design.crossing.is_factorial
        return bool(
            self.asks_any_difference
            and same
            and term.kind == "all"
            and self.whole(term.term) is not None
        )

    def verdicts(self) -> CodedColumn:
        """The table's decisions, except where the comparisons ask a narrower question."""
        found = super().verdicts()
        codes = found.codes.reshape(self.layout.analyses, -1).copy()
        for place, term in enumerate(self.layout.terms):
            if self.is_judged_whole(term):
                codes[:, place] = _AS_VERDICTS[self.whole(term.term)]
        return CodedColumn(found.labels, codes.ravel())

    def differs(self, term: CrossedTerm) -> Bools:
        """It may also differ as a whole."""
        whole = self.whole(term)
        return super().differs(term) | (whole is not None and whole == DIFFER)

    @cached_property
    def notes(self) -> tuple[Note, ...]:
        kept = kept_options_note(self.specification, self.family.estimates.notes)
        return (*super().notes, *filter(None, [kept]), *self._in_part(), *self._at_odds())

    def _in_part(self) -> Iterator[Note]:
        widths = [each.width for each in self.fitted.design.terms]
        if (short := (self.terms.df_term < widths).any(axis=0)).any():
            names = listed(objects(self.terms.names)[short])
            yield Note(
                "caution", f"For {names}, only the part that the data can estimate is tested."
            )

    def _at_odds(self) -> Iterator[Note]:
        """Why a term's decision and those of its comparisons need not agree."""
        decisions = self.decision.reshape(self.layout.analyses, -1)
        found: dict[str, list[str]] = {}
        for term in self.layout.terms:
            # Against another null, the comparisons ask another question.
            whole = self.whole(term.term)
            if whole is None or not self.hypotheses.is_of_no_difference.all():
                continue
            claims, equal = self.claims_in(term), (decisions[:, term.rows] == EQUAL).all(axis=1)
            is_equal = whole == TERM_EQUAL
            for text, where in {
                "differs as a whole, but none of its comparisons is shown to": (
                    (whole == DIFFER) & ~claims
                ),
                "is not shown to differ as a whole, but a comparison is": (whole != DIFFER)
                & claims,
                'is "equal" as a whole, but not in every comparison': is_equal & ~equal & ~claims,
                'is "equal" in every comparison, but not as a whole': (
                    ~is_equal & (whole != DIFFER) & equal
                ),
            }.items():
                if where.any():
                    found.setdefault(among(where) + text, []).append(term.name)
        if found:
            cases = "; ".join(
                f"{'each of ' * (len(names) > 1)}{listed(names, 4)} {text}"
                for text, names in found.items()
            )
            yield Note(
                "advice",
                f"A term and its comparisons are separate tests, each with its own bound: {cases}.",
            )
