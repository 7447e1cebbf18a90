"""The normal linear model: by least squares, or by REML with random terms or repeated measures."""

from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from cbmframe.arrays import Bools, Floats
from cbmframe.errors import DataError, listed
from cbmframe.formula.parser import Formula
from cbmframe.formula.rewriting import anova_call
from cbmframe.means.estimates import Estimates, Question
from cbmframe.means.fitters.linear import NORMAL_ROWS
from cbmframe.means.fitters.model.design import ModelDesign
from cbmframe.means.fitters.model.diagnostics import LEVEL, Diagnostics
from cbmframe.means.fitters.model.fit import (
    MODEL_SUPPORT,
    Asked,
    FittedModel,
    ModelFitter,
    SolvedAnalysis,
)
from cbmframe.means.fitters.model.omitted import restarted_ids
from cbmframe.means.fitters.model.solution import (
    ModelMatrices,
    ModelSolution,
    OrdinarySolution,
    VarianceComponent,
)
from cbmframe.means.fitters.model.stakes import Stakes
from cbmframe.means.fitters.model.strata import ResidualStrata
from cbmframe.means.laws.skewed import CheckedNormal
from cbmframe.notes import Note, NoteKind
from cbmframe.reduction.records import AnalysisRows, Sample
from cbmframe.support import Support

_EXACT = 1e-12  # residuals this small beside the outcome's spread are rounding
_LEAST_DF = 1.99  # conventional: under 2 df, a t has no variance and its 5% point is over 4.3
_FEW_DF = (
    "With under 2 degrees of freedom, little can be decided in {which}: the error rests on very "
    "few levels of a random term, or on the largest few. More levels would help, but not more "
    "rows. If clusters are very unequal, a Model of one mean for each has more power."
)


def solve_ordinary(matrices: ModelMatrices) -> OrdinarySolution:
    x, y, weights = matrices.fixed, matrices.outcome, matrices.counts
    if (df := float(weights.sum()) - x.shape[1]) < 1:
        raise DataError(
            f"The terms use up all {weights.sum():,.0f} rows, so no variance is left to test "
            "against. Drop a term: with one row for each combination, the highest interaction."
        )
    factor = np.asarray(np.linalg.qr(np.column_stack([x, y]) * np.sqrt(weights)[:, None], "r"))
    inverse = np.linalg.inv(factor[: x.shape[1], :-1])
    coefficients = inverse @ factor[: x.shape[1], -1]
    residuals = y - x @ coefficients
    if not np.abs(residuals).max() > _EXACT * np.abs(y).max():
        raise DataError(
            "The terms fit the outcome exactly, so there is no standard error. Check its column."
        )
    variance = float(weights @ residuals**2) / df
    determinant = 2 * np.log(np.abs(np.diagonal(factor)[: x.shape[1]])).sum()
    return OrdinarySolution(
        coefficients=coefficients,
        covariance=variance * inverse @ inverse.T,
        components=(VarianceComponent("residual", ("",), np.array([[variance]])),),
        residuals=residuals,
        deviance=df * (1 + np.log(2 * np.pi * variance)) + determinant,
        residual_df=df,
    )


@dataclass(frozen=True)
class NormalModel(ModelFitter):
    """Normal errors with one variance, beside whatever the random terms add.

    Its assumptions are checked where it has the `formula`, which a plan does not give it.
    """

    formula: Formula | None = field(default=None, kw_only=True)

    support: ClassVar[Support] = MODEL_SUPPORT

    def solve(self, matrices: ModelMatrices) -> ModelSolution:
        if matrices.visits is not None:
            from cbmframe.means.fitters.model.unstructured import solve_unstructured

            return solve_unstructured(matrices)
        if matrices.random:
            from cbmframe.means.fitters.model.reml import solve_mixed

            return solve_mixed(matrices)
        return solve_ordinary(matrices)

    def checked(
        self,
        design: ModelDesign,
        rows: AnalysisRows,
        matrices: ModelMatrices,
        solved: SolvedAnalysis,
        asked: Asked,
    ) -> SolvedAnalysis:
        if self.formula is None or not solved.solution.converged:
            return solved
        residuals = ResidualStrata(matrices, solved.solution)
        stakes, level = Stakes(design, solved, asked.contrasts), LEVEL / asked.analyses
        checks = Diagnostics(self.formula, rows, residuals, stakes, level, asked.tail)
        return solved._replace(notes=tuple(checks.notes()))

    def described(self, fitted: FittedModel, sample: Sample) -> FittedModel:
        random = fitted.design.crossing.random
        if not random:
            assumes = f"{NORMAL_ROWS} with one variance, and the formula's terms"
            return replace(fitted, basis="least squares", assumes=assumes)
        methods = sorted({each.solution.method for _, each in fitted.solved()})
        assumes = (
            "the formula's terms, with roughly normal random effects and errors of one variance"
        )
        if random[0].is_unstructured:
            assumes = (
                f"independent, roughly normal values of {random[0].group_name!r} with one "
                "covariance among visits, and dropout that depends only on what was seen"
            )
        assert sample.rows is not None
        reading = tuple(restarted_ids(random, sample.rows[fitted.solved()[0][0]]))
        basis = f"REML, with {' or '.join(methods)}"
        return replace(fitted, basis=basis, assumes=assumes, reading=(*fitted.reading, *reading))

    def safeguard(self, fitted: FittedModel, estimates: Estimates, question: Question) -> Estimates:
        stalled, at_zero = np.zeros((2, len(fitted.analyses)), np.bool_)
        sources: dict[str, None] = {}
        found: dict[tuple[NoteKind, str], list[int]] = {}
        for at, each in fitted.solved():
            for note in each.notes:
                found.setdefault((note.kind, note.text), []).append(at)
            stalled[at], at_zero[at] = not each.solution.converged, bool(each.solution.singular)
            sources |= dict.fromkeys(each.solution.singular)
        size, every = len(question.contrasts), np.arange(len(stalled))
        is_mixed = bool(fitted.design.crossing.random)
        return estimates.noting(
            *(Note(*note, np.isin(every, own).repeat(size)) for note, own in found.items()),
            Note(
                "breach",
                "The fit did not converge for {outcomes}. Simplify the random terms.",
                stalled.repeat(size),
            ),
            Note(
                "advice",
                f"For {listed(sources).replace('{', '(')}, a variance is estimated at zero or a "
                "correlation at 1. That is a result, and no reason to drop the term.",
                at_zero.repeat(size),
            ),
            Note("advice", _FEW_DF, is_mixed & (estimates.df > 0) & (estimates.df < _LEAST_DF)),
        )

    def mean_variance(self, fitted: FittedModel, sample: Sample) -> tuple[Floats, Floats]:
        variance, noise = super().mean_variance(fitted, sample)
        # At worst, the rows of a random level say no more about the variance than one row does.
        rows = np.maximum(sample.observed.count - 1, 0).sum(axis=1)
        for at, each in fitted.solved() if fitted.design.crossing.random else ():
            noise[at] *= max(rows[at] / each.solution.df(each.transform[:1])[0], 1.0)
        return variance, noise


@dataclass(frozen=True)
class CheckedResiduals(CheckedNormal):
    """The check for skew in each group, where rows are independent and nothing else was found."""

    formula: str

    def apply(self, estimates: Estimates, question: Question, analyses: Bools) -> Estimates:
        crossing = question.sample.crossing
        if (crossing and crossing.random) or any(x.kind == "breach" for x in estimates.notes):
            return estimates
        text = (
            "The residuals are too skewed for normal theory in {which}, so errors may exceed "
            f"their bounds. Use {anova_call(self.formula, ())}, which allows for skew, or analyse "
            "logarithms."
        )
        return estimates.noting(Note("breach", text, self.broken(estimates, question, analyses)))
