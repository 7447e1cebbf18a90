"""Group means adjusted for blocks, covariates, subjects and weights, and tests among them."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from cbmframe.arrays import Bools, Floats, Index
from cbmframe.kernels.threads import slices
from cbmframe.means.contrasts import Contrasts
from cbmframe.means.estimation.least_squares import Solution
from cbmframe.means.estimation.summed import solutions_of
from cbmframe.progress import track
from cbmframe.reduction.model import Regressor, Regressors
from cbmframe.reduction.moments import Moments
from cbmframe.reduction.records import Adjustment, Sample

_UNMOVED = 1e-7

# Is shown each solution while its rows are at hand, once its analyses have been filled in.
Inspection: TypeAlias = Callable[[Solution, Adjustment], None]


def adjusted(sample: Sample, inspect: Inspection | None = None) -> Sample:
    """Fit each analysis, with its means taken at its own average of each regressor."""
    regressors, observed = sample.regressors, sample.observed
    assert regressors is not None
    found = _unfilled(regressors, *observed.count.shape)
    aliases, confounded, idle = [], None, None
    for solution in track(solutions_of(regressors.models()), "Adjusting"):
        _fill(found, solution, observed)
        if inspect is not None:
            inspect(solution, found)
        if len(solution.lost):
            # No more directions can matter than there are quantities.
            aliases.append((solution.model.analyses, np.linalg.qr(solution.aliased.T)[1].T))
            confounded = confounded or _confounded(solution, regressors)
        idle = _idle(solution, regressors, idle)
    aliased = np.zeros((*found.own.shape, max((each.shape[1] for _, each in aliases), default=0)))
    for analyses, each in aliases:
        aliased[analyses, :, : each.shape[1]] = each
    means = found.estimate[:, : observed.count.shape[1]]
    shift = np.where(observed.count > 0, observed.shift + (means - observed.offset), 0.0)
    shift[np.abs(aliased[:, : means.shape[1]]).sum(axis=2) > _UNMOVED] = np.nan
    return replace(
        sample,
        compared=replace(observed, shift=shift),
        regressors=None,
        adjustment=replace(found, aliased=aliased, confounded=confounded, idle=tuple(idle or ())),
    )


def _unfilled(regressors: Regressors, analyses: int, groups: int) -> Adjustment:
    shape = analyses, regressors.coding.quantities
    estimate, own, unit = np.full((3, *shape), np.nan)
    variance, df = np.full((2, analyses), np.nan)
    zeros = np.zeros((analyses, groups))
    width = len(regressors.columns) + (regressors.coding.basis is not None)
    return Adjustment(
        estimate=estimate,
        variance=variance,
        df=df,
        own=own,
        leverage=np.zeros((*shape, width)),
        aliased=np.zeros((*shape, 0)),
        unit=unit,
        spreads=zeros + np.nan,
        spread_df=zeros.copy(),
        residuals=Moments.combined(np.copy, Moments.of(zeros, zeros, zeros)),
        sampling=regressors.sampling,
        adjusts=bool(regressors.columns),
    )


def _fill(found: Adjustment, solution: Solution, observed: Moments) -> None:
    at, products, groups = solution.model.analyses, solution.model.products, observed.count.shape[1]
    totals, offset = products.totals, observed.offset[at]
    estimate = (products.gaps @ solution.coefficients).T
    if solution.is_free:
        estimate[:, :groups] += offset
    else:
        estimate[:, :groups] += (np.nan_to_num(offset) @ totals / totals.sum())[:, None]
    found.estimate[at], found.own[at] = estimate, 0.0
    if solution.is_free:
        found.own[at, :groups] = solution.intercepts**2
    found.leverage[at, :, : solution.leverage.shape[1]] = solution.leverage
    found.unit[at] = np.append(1.0, products.slope_units).repeat(groups)

    squares, free, units = solution.residuals_by_group
    # What rounding leaves in a group that is fitted exactly has a shape, set by the rows' order.
    noise = products.exact[:, None] ** 2
    squares = np.where(squares <= noise, 0.0, squares)
    if (is_noise := (units.squares <= noise) & (units.count > 0)).any():
        flat = Moments.combined(lambda field: np.where(is_noise, 0.0, field), units)
        units = replace(flat, rows=units.rows, count=units.count)
    df = observed.count[at[0]].sum() - products.strata - solution.whitening.shape[1]
    found.df[at] = df
    found.variance[at] = squares.sum(axis=1) / df if df > 0 else np.nan
    found.spreads[at] = squares / np.where(free > 1e-9, free, np.nan)
    found.spread_df[at] = free
    found.residuals.put(at, units)


def _confounded(solution: Solution, regressors: Regressors) -> Regressor | None:
    """The term that is most to blame, if some groups cannot be told from the terms."""
    present = solution.model.products.totals > 0
    moves = solution.aliased[: len(present)][present]
    moves = moves - moves.mean(axis=0)
    if np.abs(moves).max() <= _UNMOVED:
        return None
    blame: dict[Regressor, float] = {}
    for column, part in zip(regressors.columns, (moves @ solution.lost).T, strict=True):
        if column is not None:
            blame[column] = blame.get(column, 0.0) + part @ part
    if regressors.absorbed is not None:
        # What the other terms' columns do not account for is the blocks'.
        blame.setdefault(regressors.absorbed, _UNMOVED**2)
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


def squared_lengths(loadings: Floats, contrasts: Contrasts) -> Floats:
    """|Σ c·loadings|² for each analysis and contrast, from (analysis, quantity, direction)."""
    parts = []
    for rows in slices(len(contrasts), 4096):
        used = loadings[:, contrasts.groups[rows]] * contrasts.weights[rows, :, None]
        parts.append((used.sum(axis=2) ** 2).sum(axis=2))
    return np.concatenate(parts, axis=1)


def is_aliased(adjustment: Adjustment, contrasts: Contrasts) -> Bools:
    """Which contrasts of each analysis cannot be estimated."""
    size = (contrasts.weights**2).sum(axis=1)
    return squared_lengths(adjustment.aliased, contrasts) > _UNMOVED**2 * size


def pooled_spread(adjustment: Adjustment, contrasts: Contrasts, at: Index = slice(None)) -> Floats:
    """Each contrast's variance in the analyses `at`, if every row's were 1."""
    own = (contrasts.term_weights**2 * contrasts.terms(adjustment.own[at])).sum(axis=0)
    return own + squared_lengths(adjustment.leverage[at], contrasts)


def contrast_variances(covariance: Floats, contrasts: Contrasts) -> Floats:
    """Each contrast's variance, from covariances shaped (analysis, quantity, quantity)."""
    total = np.zeros((len(covariance), len(contrasts)))
    for places, weights in zip(contrasts.groups.T, contrasts.weights.T, strict=True):
        others = covariance[:, places[:, None], contrasts.groups] * contrasts.weights
        total += weights * others.sum(axis=2)
    return np.maximum(total, 0.0)


def covariance_of(adjustment: Adjustment, analysis: int, matrix: Floats) -> Floats:
    """The covariance of `matrix` @ quantities with one variance, in units of that variance."""
    loadings = matrix @ adjustment.leverage[analysis]
    return (matrix * adjustment.own[analysis]) @ matrix.T + loadings @ loadings.T


def contrast_estimates(sample: Sample, contrasts: Contrasts) -> Floats:
    """Shaped (analysis, contrast), and NaN where a contrast cannot be estimated."""
    assert sample.adjustment is not None
    found = (contrasts.term_weights * contrasts.terms(sample.adjustment.estimate)).sum(axis=0)
    if contrasts.kind == "mean":
        found += sample.observed.origin
    return np.where(is_aliased(sample.adjustment, contrasts), np.nan, found)


def wald_test(sample: Sample, matrix: Floats) -> tuple[Floats, Floats]:
    """F and its p-value in each analysis, that `matrix` @ quantities is 0. Its rows are contrasts.

    It is the classical test with one variance, unless clusters or weights rule that out. Then it
    is Hotelling's, on the least df among the fitted comparisons that it covers.
    """
    from scipy.special import fdtrc

    found = sample.adjustment
    assert found is not None
    matrix = np.pad(matrix, ((0, 0), (0, found.own.shape[1] - matrix.shape[1])))
    matrix, rank = np.linalg.qr(matrix.T)[0].T, len(matrix)
    used = np.abs(matrix).max(axis=0) > 1e-12
    statistic, df = np.full(len(found.df), np.nan), found.df.copy()
    sandwich = None if found.sampling.allows_pooling else found.sandwich
    if sandwich is not None:
        fitted = sandwich.contrasts
        inside = np.isclose(((fitted @ matrix.T) ** 2).sum(axis=1), (fitted**2).sum(axis=1))
        df = sandwich.independent[:, inside if inside.any() else slice(None)].min(axis=1) - rank + 1
    for at in np.flatnonzero(df > 0).tolist():
        estimate = matrix[:, used] @ found.estimate[at, used]
        if np.isnan(estimate).any() or np.abs(matrix @ found.aliased[at]).sum() > _UNMOVED:
            continue
        if sandwich is None:
            covariance = found.variance[at] * covariance_of(found, at, matrix)
        else:
            covariance = matrix @ sandwich.covariance[at] @ matrix.T * (1 + (rank - 1) / df[at])
        if np.linalg.matrix_rank(covariance, hermitian=True) == rank:
            statistic[at] = estimate @ np.linalg.solve(covariance, estimate) / rank
    return statistic, fdtrc(rank, df, statistic)


def equal_means_test(sample: Sample) -> tuple[Floats, Floats]:
    """The same test, that the groups which each analysis holds have one mean."""
    present = sample.observed.count > 0
    found = np.full((2, len(present)), np.nan)
    for pattern in np.unique(present[present.sum(axis=1) > 1], axis=0):
        steps = np.diff(np.eye(len(pattern))[pattern], axis=0)
        found = np.where((present == pattern).all(axis=1), wald_test(sample, steps), found)
    return found[0], found[1]
