"""A model that is solved for each analysis, as one `Fitted` on its reference grid."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from cbmframe.arrays import Bools, Floats, Ints
from cbmframe.errors import DataError, listed, quoted
from cbmframe.formula.terms import Term
from cbmframe.means.contrasts import Contrasts
from cbmframe.means.covariance import ALL, LowRankCovariance, square_root
from cbmframe.means.fitted import UNMOVED, Fitted
from cbmframe.means.fitters.base import Fitter
from cbmframe.means.fitters.model.design import ModelDesign
from cbmframe.means.fitters.model.solution import ModelMatrices, ModelSolution
from cbmframe.notes import Note
from cbmframe.progress import track
from cbmframe.reduction.moments import Moments, reduce_counted
from cbmframe.reduction.records import AnalysisRows, Request, Sample
from cbmframe.support import Support

MODEL_SUPPORT = Support(
    monitor="A Model has no monitor. Use Anova or DirectionalTest, whose sequential() does.",
    engine=True,
)
_COLLINEAR = 1e-7  # the tolerance of R's lm, on columns of unit length


class SolvedAnalysis(NamedTuple):
    """`transform` takes the solution's coefficients to the fit's, which move along `aliased`.

    The solver saw the outcome less its `origin`. `predicted` is each row's fitted value.
    """

    solution: ModelSolution
    transform: Floats
    aliased: Floats
    origin: float
    predicted: Floats
    cell: Ints
    row_variance: float
    slope_sds: Floats
    slope_values: tuple[Floats, ...] = ()  # each row's numeric parts, less `slope_centres`
    slope_centres: tuple[float, ...] = ()
    copies: Floats | None = None
    notes: tuple[Note, ...] = ()  # what the checks of its assumptions found

    def on_solution(self, contrasts: Contrasts, some: slice = ALL) -> Floats:
        """Some contrasts, as rows of weights on the solution's own coefficients."""
        terms = zip(contrasts.groups[some].T, contrasts.weights[some].T, strict=True)
        return np.asarray(sum(self.transform[g] * w[:, None] for g, w in terms))


class Asked(NamedTuple):
    """The contrasts of each of so many `analyses`, whose thresholds lie about `tail` out."""

    contrasts: Contrasts
    tail: float
    analyses: int


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedModel(Fitted):
    """`analyses` has each one's solution, or else why it has none.

    If it `is_relative`, as Cox's model is, its means have no origin and only contrasts count.
    """

    design: ModelDesign
    analyses: tuple[SolvedAnalysis | str, ...]
    is_relative: bool = False

    def solved(self) -> list[tuple[int, SolvedAnalysis]]:
        return [(at, each) for at, each in enumerate(self.analyses) if not isinstance(each, str)]

    def term_columns(self, term: int) -> Floats:
        """From one fixed term's own columns to the fit's coefficients."""
        span, before = self.design.spans[term], self.design.size - self.design.width
        return np.eye(span.stop - span.start, self.design.size, before + span.start)

    @property
    def has_linear_terms(self) -> bool:
        """Whether the comparisons are on the scale of the terms' own columns."""
        return True

    def term_test(self, matrix: Floats, wanted: Bools) -> Floats:
        """F, its p-value and both its df, for independent rows of a term's hypothesis."""
        statistic, level, df = self.wald_test(matrix, wanted, as_given=True)
        return np.array([statistic, level, 0 * statistic + len(matrix), df + 0 * statistic])

    def denominator_df(self, matrix: Floats) -> tuple[Floats, Floats]:
        df, inflation = np.zeros(len(self.analyses)), np.ones(len(self.analyses))
        for at, each in self.solved():
            if np.abs(matrix @ each.aliased[: matrix.shape[1]]).max(initial=0.0) <= UNMOVED:
                hypothesis = matrix @ each.transform[: matrix.shape[1]]
                df[at], inflation[at] = each.solution.denominator_df(hypothesis)
        return df, inflation

    def aliased_terms(self) -> list[str]:
        """The fixed terms that some analysis cannot tell from others, or lacks the rows for."""
        assert self.aliased is not None
        own = np.abs(self.aliased[:, -self.design.width :]).max(axis=(0, 2), initial=0.0)
        spans = zip(self.design.terms, self.design.spans, strict=True)
        return [each.term.name for each, span in spans if (own[span] > UNMOVED).any()]

    def why_aliased(self) -> str:
        names, crossed = self.aliased_terms(), {term.name for term in self.design.crossing.terms}
        others = [each for each in self.design.terms if each.term.name in set(names) - crossed]
        if len(names) == 1:
            return f"{quoted(names[0])} does not vary enough to be estimated. Check its column."
        cause = f"The data cannot tell {listed(names)} apart"
        if not others:
            return (
                f"{cause}, since some combination of their levels has no rows. Drop an interaction."
            )
        name = others[0].term.name
        if others[0].term.numbers:
            return f"{cause}. Remove {quoted(name)}."
        return (
            f"{cause}. If the levels of {quoted(name)} are units that each lie within one group, "
            f"such as plots or subjects, write {others[0].term.as_random} in its place."
        )

    def why_no_df(self, analysis: int) -> str:
        cause = self.analyses[analysis]
        return (
            cause
            if isinstance(cause, str)
            else "The data leave this comparison no degrees of freedom."
        )


@dataclass(frozen=True)
class GridFitter(Fitter[FittedModel]):
    """A fitter of single rows, which solves each analysis by itself."""

    def extend(self, request: Request) -> Request:
        return replace(request, needs="rows")

    @abstractmethod
    def analysis(self, design: ModelDesign, rows: AnalysisRows, asked: Asked) -> SolvedAnalysis:
        """One analysis, or a DataError that says why it cannot be fitted."""

    @abstractmethod
    def described(self, fitted: FittedModel, sample: Sample) -> FittedModel:
        """The fit with its method's name, what it assumes, and any notes."""

    def fit(self, sample: Sample, contrasts: Contrasts, tail: float = 1.0) -> FittedModel:
        assert sample.rows is not None and sample.crossing is not None
        design = ModelDesign.of(sample.crossing, list(sample.rows.values()))
        analyses: list[SolvedAnalysis | str] = ["It has no rows."] * len(sample.observed.count)
        for at, rows in track(sample.rows.items(), "Fitting", len(sample.rows)):
            try:
                analyses[at] = self.analysis(design, rows, Asked(contrasts, tail, len(sample.rows)))
            except DataError as error:
                analyses[at] = str(error)
        if all(isinstance(each, str) for each in analyses):
            raise DataError(analyses[min(sample.rows)])
        return self.described(_on_the_grid(design, analyses, sample), sample)


@dataclass(frozen=True)
class ModelFitter(GridFitter):
    """A model that is linear in the outcome. Only `solve` and `described` are its own."""

    @abstractmethod
    def solve(self, matrices: ModelMatrices) -> ModelSolution:
        """One analysis, or a DataError that says why it cannot be fitted."""

    def checked(
        self,
        design: ModelDesign,
        rows: AnalysisRows,
        matrices: ModelMatrices,
        solved: SolvedAnalysis,
        asked: Asked,
    ) -> SolvedAnalysis:
        """The analysis with notes on any assumption that its rows break."""
        return solved

    def analysis(self, design: ModelDesign, rows: AnalysisRows, asked: Asked) -> SolvedAnalysis:
        if design.crossing.random:
            rows = rows.one_by_one()
        matrix, origin = design.matrix(rows), float(rows.outcome[0])
        kept, lost = estimable_directions(matrix)
        fixed, grid = matrix @ kept if lost.size else matrix, design.grid(rows)
        outcome, random = rows.outcome - origin, design.random_effects(rows)
        matrices = ModelMatrices(outcome, fixed, random, design.visits(rows), rows.copies)
        solution = self.solve(matrices)
        numbers = design.centred(rows)
        products = tuple(design.slope_values(numbers))
        solved = SolvedAnalysis(
            solution,
            grid @ kept if lost.size else grid,
            grid @ lost,
            origin,
            rows.outcome - solution.residuals,
            rows.cell,
            float(np.average((outcome - fixed @ solution.coefficients) ** 2, weights=rows.copies)),
            np.sqrt([np.average(each**2, weights=rows.copies) for each in products]),
            products,
            tuple(_centre(x.parts, rows, numbers) for x in design.crossing.slopes),
            rows.copies,
        )
        return self.checked(design, rows, matrices, solved, asked)


def _centre(parts: Sequence[Term], rows: AnalysisRows, centred: dict[str, Floats]) -> float:
    """What was taken from a numeric column. A product is one of centred columns."""
    column = rows.columns[parts[0].name]
    assert isinstance(column, np.ndarray)
    return float(column[0] - centred[parts[0].name][0]) if len(parts) == 1 else 0.0


def estimable_directions(matrix: Floats) -> tuple[Floats, Floats]:
    """Bases of the directions of X's coefficients that the rows fix, and of those they do not."""
    lengths = np.linalg.norm(matrix, axis=0)
    lengths[lengths == 0] = 1.0
    _, singular, right = np.linalg.svd(np.linalg.qr(matrix / lengths, mode="r"))
    rank, directions = np.count_nonzero(singular > _COLLINEAR), right.T / lengths[:, None]
    lost = directions[:, rank:] * (np.abs(right.T[:, rank:]) > _COLLINEAR)
    return directions[:, :rank], lost / np.abs(lost).max(axis=0, initial=0.0)


def _on_the_grid(
    design: ModelDesign, analyses: Sequence[SolvedAnalysis | str], sample: Sample
) -> FittedModel:
    solved = {at: each for at, each in enumerate(analyses) if not isinstance(each, str)}
    shape = len(analyses), design.size
    coefficients, row_variance = np.full((2, *shape), np.nan)
    origin, residuals = np.zeros((len(analyses), 1)), Moments.unfilled(sample.observed.count.shape)
    loadings = np.zeros((*shape, max(each.transform.shape[1] for each in solved.values())))
    aliased = np.zeros((*shape, max(each.aliased.shape[1] for each in solved.values())))
    for at, each in solved.items():
        found = each.solution
        coefficients[at], origin[at] = each.transform @ found.coefficients, each.origin
        loadings[at, :, : each.transform.shape[1]] = each.transform @ square_root(found.covariance)
        aliased[at, :, : each.aliased.shape[1]] = each.aliased
        units = np.append(1.0, each.slope_sds**-2.0).repeat(design.cells)
        row_variance[at, : len(units)] = each.row_variance * units
        assert sample.rows is not None
        if sample.rows[at].sums is None:  # the shape of events is their law's
            copies = None if design.crossing.random else sample.rows[at].copies
            own = reduce_counted(found.residuals[None], each.cell, design.cells, copies)
            residuals.put(slice(at, at + 1), own)
    return FittedModel(
        coefficients=coefficients,
        origin=origin,
        covariance=LowRankCovariance(0 * coefficients, loadings),
        df=partial(_df, tuple(analyses)),
        row_variance=row_variance,
        aliased=aliased,
        shared_variance=True,
        residuals=residuals,
        adjusts=design.width != design.cells or bool(design.crossing.random),
        design=design,
        analyses=tuple(analyses),
    )


def _df(analyses: Sequence[SolvedAnalysis | str], contrasts: Contrasts) -> Floats:
    df = np.zeros((len(analyses), len(contrasts)))
    for at, each in enumerate(analyses):
        if not isinstance(each, str):
            df[at] = each.solution.df(each.on_solution(contrasts))
    return df.ravel()
