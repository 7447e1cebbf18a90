"""Least-squares means (Searle, Speed and Milliken, 1980): the analysis of covariance.

Groups are adjusted for blocks, covariates, subjects and weights, at each analysis's own average of
each regressor.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from cbmframe.arrays import Floats
from cbmframe.errors import listed, quoted
from cbmframe.formula.roles import Sampling
from cbmframe.means.covariance import LowRankCovariance
from cbmframe.means.fitted import UNMOVED, Fitted
from cbmframe.means.fitters.least_squares.solution import Solution
from cbmframe.means.fitters.least_squares.summed import solutions_of
from cbmframe.means.fitters.linear import NORMAL_ROWS, LinearFit
from cbmframe.progress import track
from cbmframe.reduction.cross_products import Regressor, Regressors
from cbmframe.reduction.moments import Moments
from cbmframe.reduction.records import Sample


@dataclass(frozen=True, eq=False, kw_only=True)
class LeastSquares(LinearFit):
    """`confounded` is a term that some groups cannot be told from."""

    residuals: Moments
    sampling: Sampling
    confounded: Regressor | None = None

    def means(self, cells: int) -> tuple[Floats, Floats]:
        return Fitted.means(self.pooled(), cells)

    def why_aliased(self) -> str:
        if (term := self.confounded) is None:
            return super().why_aliased()
        lead = f"{quoted(term.term)} is aliased with the groups"
        if not term.is_labels:
            return f"{lead}, which cannot be told apart from it. Remove it."
        return (
            f"{lead}: its levels lie within them, so the two cannot be told apart. If rows that "
            f"share it are related, take it out of the formula and give cluster={term.term!r}."
        )


# Is shown each solution while its rows are at hand, once its analyses have been filled in.
Inspection: TypeAlias = Callable[[Solution, LeastSquares], None]


def fit_least_squares(sample: Sample, inspect: Inspection | None = None) -> LeastSquares:
    """Fit each analysis. The designs of some may be of deficient rank."""
    regressors, observed = sample.regressors, sample.observed
    assert regressors is not None
    found = _unfilled(regressors, observed)
    aliases, confounded, idle = [], None, None
    for solution in track(solutions_of(regressors.models()), "Adjusting"):
        _fill(found, solution, observed)
        if inspect is not None:
            inspect(solution, found)
        if len(solution.lost):
            # No more directions can matter than there are coefficients.
            aliases.append((solution.model.analyses, np.linalg.qr(solution.aliased.T)[1].T))
            confounded = confounded or _confounded(solution, regressors)
        idle = _idle(solution, regressors, idle)
    aliased = np.zeros((*found.unit.shape, max((each.shape[1] for _, each in aliases), default=0)))
    for analyses, each in aliases:
        aliased[analyses, :, : each.shape[1]] = each
    reading = () if confounded or not idle else (_idle_note(idle, regressors.sampling.subject),)
    return replace(found, aliased=aliased, confounded=confounded, reading=reading)


def _idle_note(terms: list[str], subject: str | None) -> str:
    why = "it is constant"
    if subject is not None:
        why = f"it is constant within each {quoted(subject)}, whose own effect absorbs it"
    return (
        f"Adjusting for {listed(terms)} changes nothing: {why}, or the other terms already hold it."
    )


def _unfilled(regressors: Regressors, observed: Moments) -> LeastSquares:
    shape, zeros = (len(observed.count), regressors.coding.quantities), 0.0 * observed.count
    coefficients, diagonal, unit = np.full((3, *shape), np.nan)
    variance, df = np.full((2, len(zeros)), np.nan)
    width = len(regressors.columns) + (regressors.coding.basis is not None)
    unscaled = LowRankCovariance(diagonal, np.zeros((*shape, width)))
    return LeastSquares(
        coefficients=coefficients,
        origin=observed.origin,
        covariance=unscaled.times(variance[:, None]),
        df=df,
        assumes=NORMAL_ROWS,
        cluster=regressors.sampling.units,
        residuals=Moments.unfilled(zeros.shape),
        adjusts=bool(regressors.columns),
        unscaled=unscaled,
        unit=unit,
        variance=variance,
        residual_df=df,
        group_variances=zeros + np.nan,
        group_df=zeros.copy(),
        sampling=regressors.sampling,
    )


def _fill(found: LeastSquares, solution: Solution, observed: Moments) -> None:
    at, products, groups = solution.model.analyses, solution.model.products, observed.count.shape[1]
    totals, offset = products.totals, observed.offset[at]
    estimate = (products.gaps @ solution.coefficients).T
    if solution.is_free:
        estimate[:, :groups] += offset
    else:
        estimate[:, :groups] += (np.nan_to_num(offset) @ totals / totals.sum())[:, None]
    diagonal, loadings, shared = (
        found.unscaled.diagonal,
        found.unscaled.loadings,
        solution.shared_loadings,
    )
    assert loadings is not None
    found.coefficients[at], diagonal[at] = estimate, 0.0
    if solution.is_free:
        diagonal[at, :groups] = solution.intercepts**2
    loadings[at, :, : shared.shape[1]] = shared
    found.unit[at] = np.append(1.0, products.slope_units).repeat(groups)

    squares, free, units = solution.residuals_by_group
    # What rounding leaves in a group that is fitted exactly has a shape, set by the rows' order.
    noise = products.exact[:, None] ** 2
    squares = np.where(squares <= noise, 0.0, squares)
    if (is_noise := (units.squares <= noise) & (units.count > 0)).any():
        flat = Moments.combined(lambda field: np.where(is_noise, 0.0, field), units)
        units = replace(flat, rows=units.rows, count=units.count)
    df = observed.count[at[0]].sum() - products.strata - solution.whitening.shape[1]
    found.residual_df[at] = df
    found.variance[at] = squares.sum(axis=1) / df if df > 0 else np.nan
    found.group_variances[at] = squares / np.where(free > 1e-9, free, np.nan)
    found.group_df[at] = free
    found.residuals.put(at, units)


def _confounded(solution: Solution, regressors: Regressors) -> Regressor | None:
    """The term that is most to blame, if some groups cannot be told from the terms."""
    present = solution.model.products.totals > 0
    moves = solution.aliased[: len(present)][present]
    moves = moves - moves.mean(axis=0)
    if np.abs(moves).max() <= UNMOVED:
        return None
    blame: dict[Regressor, float] = {}
    for column, part in zip(regressors.columns, (moves @ solution.lost).T, strict=True):
        if column is not None:
            blame[column] = blame.get(column, 0.0) + part @ part
    if regressors.absorbed is not None:
        # What the other terms' columns do not account for is the blocks'.
        blame.setdefault(regressors.absorbed, UNMOVED**2)
    return max(blame, key=blame.__getitem__, default=None)


def _idle(solution: Solution, regressors: Regressors, so_far: list[str] | None) -> list[str]:
    """The terms that have added nothing in any analysis."""
    if not len(solution.lost):
        return []
    products, columns = solution.model.products, regressors.columns
    adds = np.abs(np.diag(products.factor)) > products.negligible
    adding = {column.term for column, new in zip(columns, adds, strict=True) if column and new}
    terms = dict.fromkeys(each.term for each in columns if each) if so_far is None else so_far
    return [term for term in terms if term not in adding]
