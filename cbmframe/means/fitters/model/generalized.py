"""Logistic and Poisson models, solved from the sums of each pattern of the terms.

The fit's grid holds marginal rates on every scale. Odds ratios and rate ratios are contrasts on the
link instead, which each solution keeps in its own `grid`.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cbmframe.arrays import Bools, Floats
from cbmframe.errors import DataError
from cbmframe.kernels.events import OWN_GATE, POOLED_GATE
from cbmframe.means.fitters.model.design import ModelDesign
from cbmframe.means.fitters.model.fit import SolvedAnalysis, estimable_directions
from cbmframe.means.fitters.model.irls import (
    MANY_ROWS,
    THINNED,
    EventLikelihood,
    cross_products,
    solved,
)
from cbmframe.means.fitters.model.marginal import (
    CellRates,
    Standardization,
    residual_squares,
    robust_covariance,
)
from cbmframe.means.fitters.model.profile import EventFit
from cbmframe.means.fitters.model.solution import OrdinarySolution
from cbmframe.means.laws.discrete import EventCounts, dispersion_of
from cbmframe.means.laws.events import EventLaw, unit_variance
from cbmframe.reduction.records import AnalysisRows

_NO_EVENTS = 1e-3  # numerical: fewer fitted events in all are what is left of a limit of 0
#: Conventional: with a variance of so many events in each cell, Wald's statistic is near normal.
PLENTY = 30
# A table with no replicate rows is doubted only at 1% under so many df. There, widening one study
# in ten would cost over 0.03 of the power, and would still miss most moderate overdispersion.
_FEW_DF = 15
_COMPARED = 2  # the coefficients of two groups, which no stratum adds


class Widening(NamedTuple):
    """The coefficients' covariance under the law, and with what the rows add to it."""

    plain: Floats
    wide: Floats

    def of(self, rows: Floats) -> float:
        """The mean factor on the variances of independent rows (Rao and Scott, 1981)."""
        plain, wide = (rows @ each @ rows.T for each in self)
        return max(float(solved(plain, wide).trace()) / len(rows), 1.0)


@dataclass(frozen=True, eq=False, kw_only=True)
class EventSolution(OrdinarySolution):
    """Its coefficients are the marginal rates and slopes, and then those of `fit`.

    `grid` takes the latter to the fit's coefficients on the link, and `unit` is each cell's rate
    per unit there. `counts` has each cell's totals, and `factor` multiplies its variance.
    The `residual_df` are those of the factors, or infinite where the law is not in doubt.
    `overdispersion` allows for those factors, and `misfit` for a wrong model too.
    """

    fit: EventFit
    grid: Floats
    unit: Floats
    cells: CellRates
    counts: EventCounts
    factor: Floats
    overdispersion: Widening
    misfit: Widening


def solve_events(
    design: ModelDesign, rows: AnalysisRows, law: EventLaw, *, marginal: bool
) -> SolvedAnalysis:
    """One analysis, from its collapsed rows. Comparisons of `marginal` rates need more of it."""
    from scipy.linalg import block_diag

    assert rows.sums is not None
    matrix, grid = design.matrix(rows), design.grid(rows)
    kept, lost = estimable_directions(matrix[:: THINNED if len(matrix) > MANY_ROWS else 1])
    if lost.size and len(matrix) > MANY_ROWS:
        kept, lost = estimable_directions(matrix)
    basis = kept if lost.size else np.diag(np.einsum("ij,ij->j", matrix, matrix) ** -0.5)
    basis = basis * np.sqrt(len(matrix))
    own = EventLikelihood((basis.T @ matrix.T).T, rows.sums.events, rows.sums.sizes, law)
    fit = EventFit.of(own)
    _check_strata(fit)
    limit, inverse = fit.limit, solved(fit.limit.information, np.eye(basis.shape[1]))
    rate, variance = own.rates(own.x @ limit.coefficients)
    weights = own.sizes * variance
    influence = (inverse.T @ own.x.T).T
    leverage = weights * np.einsum("ij,ij->i", influence, own.x)
    counts = _counts(rows, design.cells, law, (rate, variance, leverage), ~limit.settled)
    is_small_table = rows.sums.rows.max() == 1 and counts.df.sum() < _FEW_DF
    gate = OWN_GATE if is_small_table else POOLED_GATE
    factor, df = (each[0] for each in dispersion_of(counts, gate))
    row_factor = factor[rows.cell]
    squares = residual_squares(own, rate, leverage) * row_factor

    def widened(by: Floats) -> Widening:
        return Widening(inverse, cross_products(influence, by))

    standard = Standardization.of(own, design, rows, matrix, basis)
    found, cells = standard.at(limit.coefficients), slice(design.cells)
    covariance = robust_covariance(own, found, influence, rate, squares)
    rates, sizes = found.values[cells], own.sizes.sum()
    settled = np.flatnonzero(unit_variance(rates, law) * sizes < _NO_EVENTS)
    if limit.settled.any():
        rates[settled] = (rates[settled] > 0.5) * (law == "binomial")
        covariance[settled] = covariance[:, settled] = 0.0
    null_rates, null_covariance = rates, covariance[cells, cells]
    if marginal and (np.min(counts.variance) < PLENTY or limit.settled.any()):
        null_rates, null_covariance = _without_effects(standard, matrix, row_factor)
    wide = widened(weights * row_factor) if np.isfinite(df[0]) else Widening(inverse, inverse)
    solution = EventSolution(
        coefficients=np.append(found.values, limit.coefficients),
        covariance=block_diag(covariance, wide.wide),
        components=(),
        residuals=np.where(limit.settled, 0.0, (own.events - own.sizes * rate) / np.sqrt(weights)),
        deviance=-2 * limit.value,
        converged=limit.converged and fit.peak.converged,
        fit=fit,
        grid=grid @ basis,
        unit=found.unit,
        cells=CellRates(rates, covariance[cells, cells], null_rates, null_covariance),
        counts=counts,
        factor=factor,
        residual_df=float(df[0]),
        overdispersion=wide,
        misfit=widened(residual_squares(own, rate, 0.0) * row_factor) if marginal else wide,
    )
    return SolvedAnalysis(
        solution=solution,
        transform=block_diag(np.eye(len(found.values)), basis),
        aliased=grid @ lost,
        origin=0.0,
        predicted=rate,
        cell=rows.cell,
        row_variance=float(weights.sum() / own.sizes.sum()),
        slope_sds=np.sqrt(standard.numbers[1:] ** 2 @ own.sizes / own.sizes.sum()),
        slope_values=tuple(standard.numbers[1:]),
        slope_centres=tuple(
            float(np.average(np.asarray(rows.columns[x.name]), weights=own.sizes))
            if len(x.parts) == 1
            else 0.0
            for x in design.crossing.slopes
        ),
    )


def _check_strata(fit: EventFit) -> None:
    """r* allows for q strata of m trials only while q is under m³ (Sartori, 2003).

    A Poisson likelihood is that of the conditional one already.
    """
    trials, extra = fit.live.sizes.sum(), fit.live.x.shape[1] - _COMPARED
    if fit.live.law == "binomial" and extra > 0 and extra > (trials / extra) ** 3:
        raise DataError(
            f"The terms need {extra + _COMPARED:,} coefficients for {trials:,.0f} informative "
            "trials, which biases a logistic model. Merge small strata, or drop terms. For matched "
            "sets, write (1 | set) in place of their factor, with no distribution or scale; for "
            "pairs, DirectionalTest with paired= is exact."
        )


def _counts(
    rows: AnalysisRows, cells: int, law: EventLaw, fitted: tuple[Floats, ...], live: Bools
) -> EventCounts:
    """Each cell's totals, and its Pearson residuals' index of dispersion.

    Farrington's (1996) correction keeps the index steady where rows have few events.
    """
    assert rows.sums is not None
    (rate, variance, leverage), sums, is_binomial = fitted, rows.sums, law == "binomial"
    pearson = sums.squares - 2 * rate * sums.events + rate**2 * sums.sizes
    pearson -= (1 - 2 * rate * is_binomial) * (sums.rates - rate * sums.rows)
    free = sums.rows - leverage * (1 - is_binomial * sums.rows / sums.sizes)
    if is_binomial:
        live = live & (sums.sizes > sums.rows)  # single trials cannot vary more than the law says
    parts = [np.where(live, each, 0.0) for each in (pearson / variance, free)]
    events, sizes, spread, squares, df = (
        np.bincount(rows.cell, each, cells)[None].astype(float)
        for each in (sums.events, sums.sizes, sums.sizes * variance, *parts)
    )
    # With no row to spare, what is left of the df is the allowance for single trials.
    known = (df > 0) & (sums.rows[live].sum() - leverage[live].sum() > 0.5)
    return EventCounts(events, sizes, spread, *np.where(known, [(squares / df).clip(0), df], 0.0))


def _without_effects(
    standard: Standardization, matrix: Floats, factor: Floats
) -> tuple[Floats, Floats]:
    """The cells' rates if only the adjusting terms mattered, and the covariance that gives."""
    own, used = standard.likelihood, standard.adjusting.copy()
    used[0] = True
    free = np.linalg.lstsq(own.x, matrix[:, used], rcond=None)[0]
    left, singular, _ = np.linalg.svd(free / np.linalg.norm(free, axis=0).clip(1e-300), False)
    null = own.maximum(free=left[:, singular > 1e-7])
    found, cells = standard.at(null.coefficients), slice(standard.grid.shape[1])
    influence = own.x @ solved(null.information, found.gradient[cells].T)
    weights = own.sizes * own.rates(own.x @ null.coefficients)[1] * factor
    return found.values[cells], cross_products(influence, weights)
