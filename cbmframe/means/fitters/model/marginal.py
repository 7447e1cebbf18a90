"""Marginal rates by g-computation: each cell's prediction, averaged over every row.

Their variance is the sandwich of that average and the model together. With arms assigned at random
it is that of Ye, Bannick, Yi and Shao (2023), and holds under a wrong model. Wald's test fails with
few events, so the tails are those of the counts that would be as informative without covariates,
as in Korn and Graubard (1998).
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cbmframe.arrays import Bools, Floats, Ints
from cbmframe.kernels.events import FEW_EVENTS
from cbmframe.limits import check_cells
from cbmframe.means.contrasts import sides_of
from cbmframe.means.estimates import DiscretePivot, Ratio
from cbmframe.means.fitters.model.design import ModelDesign
from cbmframe.means.fitters.model.irls import EventLikelihood, cross_products
from cbmframe.means.laws.events import EventLaw, EventPivot, unit_variance
from cbmframe.reduction.records import AnalysisRows

_LEAST_LEFT = 1e-3  # numerical: the least 1 − leverage


class Averages(NamedTuple):
    """The cells' rates and then their slopes, with their `gradient` on the solver's coefficients.

    `each` has every pattern's own values of them, and `unit` each cell's mean variance function.
    """

    values: Floats
    gradient: Floats
    each: Floats
    unit: Floats


@dataclass(frozen=True, eq=False)
class Standardization:
    """How every pattern is moved to each cell, while it keeps its `adjusting` columns.

    The solver's coefficients go to the design's by `basis`. `grid` is
    shaped (1 + slope, cell, column), and `numbers` has each pattern's 1 and its slopes' values.
    """

    likelihood: EventLikelihood
    basis: Floats
    adjusting: Bools
    matrix: Floats
    grid: Floats
    numbers: Floats

    @classmethod
    def of(
        cls,
        likelihood: EventLikelihood,
        design: ModelDesign,
        rows: AnalysisRows,
        matrix: Floats,
        basis: Floats,
    ) -> "Standardization":
        crossing = design.crossing
        moved = {part.name for term in (*crossing.factors, *crossing.slopes) for part in term.parts}
        adjusting = np.zeros(design.width, np.bool_)
        for each, span in zip(design.terms, design.spans, strict=True):
            parts = (*each.term.outer, *each.term.inner, *each.term.numbers)
            adjusting[span] = moved.isdisjoint(part.name for part in parts)
        grid = design.grid(rows)[: -design.width].reshape(-1, design.cells, design.width)
        check_cells(len(matrix) * (design.size - design.width) // 4, "Compare fewer factors.")
        numbers = design.slope_values(design.centred(rows))
        return cls(
            likelihood,
            basis,
            adjusting,
            matrix,
            grid * ~adjusting,
            np.array([np.ones(len(matrix)), *numbers]),
        )

    def at(self, coefficients: Floats) -> Averages:
        own, whole = self.likelihood, self.basis @ coefficients
        share, base = own.sizes / own.sizes.sum(), self.matrix @ (whole * self.adjusting)
        lines = self.grid @ whole
        each, gradient = np.empty((*lines.shape, len(base))), np.empty(self.grid.shape)
        unit = np.empty(lines.shape[1])

        def summed(cell: int, weights: Floats) -> Floats:
            moved = (self.numbers @ weights) @ self.grid[:, cell]
            return np.where(self.adjusting, weights @ self.matrix, moved)

        for cell, line in enumerate(lines.T):
            rate, variance = own.rates(base + line @ self.numbers)
            each[0, cell], gradient[0, cell] = rate, summed(cell, share * variance)
            unit[cell] = share @ variance
            if len(line) > 1:
                bend = summed(cell, share * variance * (1 - 2 * rate * (own.law == "binomial")))
                each[1:, cell] = line[1:, None] * variance
                gradient[1:, cell] = unit[cell] * self.grid[1:, cell] + line[1:, None] * bend
        each = each.reshape(-1, len(base))
        return Averages(each @ share, gradient.reshape(len(each), -1) @ self.basis, each, unit)


def residual_squares(own: EventLikelihood, rate: Floats, leverage: Floats | float) -> Floats:
    """Each pattern's sum over its trials, as in HC2. Counts have the law's variance instead."""
    if own.law == "poisson":
        return own.sizes * rate
    squares = own.events * (1 - rate) ** 2 + (own.sizes - own.events) * rate**2
    return squares / np.maximum(1 - leverage / own.sizes, _LEAST_LEFT)


def robust_covariance(
    own: EventLikelihood, found: Averages, influence: Floats, rate: Floats, squares: Floats
) -> Floats:
    """That of the averages, from each pattern's `influence` on the coefficients.

    Exposures are taken as given, but trials as drawn together with their terms.
    """
    influence = influence @ found.gradient.T
    covariance = cross_products(influence, squares)
    if own.law == "binomial":
        apart = (found.each - found.values[:, None]) / own.sizes.sum()
        both = (apart * (own.events - own.sizes * rate)) @ influence
        covariance += both + both.T + (apart * own.sizes) @ apart.T
    return covariance


class CellRates(NamedTuple):
    """The cells' marginal `rates` and `covariance`; and those if the compared terms did nothing.

    The latter are known even where a cell has no events.
    """

    rates: Floats
    covariance: Floats
    null_rates: Floats
    null_covariance: Floats

    def counts(self, groups: Ints, weights: Floats, df: float, law: EventLaw) -> "EffectiveCounts":
        """The pivot of some contrasts, whose `groups` and `weights` are as `EventPivot` needs."""
        sizes = (unit_variance(self.null_rates, law) / np.diagonal(self.null_covariance))[groups]
        rates = self.rates[groups]
        unit = unit_variance(rates, law)
        settled = unit == 0
        few = (unit * sizes < FEW_EVENTS).any(axis=1)

        def variance(covariance: Floats, by: Floats) -> Floats:
            return np.einsum("ci,cij,cj->c", by, covariance[groups[..., None], groups[:, None]], by)

        def design_effect(by: Floats, by_null: Floats) -> Floats:
            """Kish's. That of few events is noisy, so it is no less than with no effects."""
            own = variance(self.covariance, by) / (by**2 * unit / sizes).sum(axis=1)
            alone = (by_null**2 * np.diagonal(self.null_covariance)[groups]).sum(axis=1)
            least = variance(self.null_covariance, by_null) / alone
            own = np.where(np.isfinite(own) & (own > 0), own, least)
            return np.where(few, np.maximum(own, least), own)

        sides = sides_of(weights)
        top, bottom = (sides * rates).sum(axis=2)
        by_ratio = sides[0] * bottom[:, None] - sides[1] * top[:, None]
        of_gap, of_ratio = (
            design_effect(weights, weights),
            design_effect(by_ratio, sides[0] - sides[1]),
        )
        difference, ratio = (
            _whole(rates, sizes / effect[:, None], weights, df, law)
            for effect in (of_gap, np.maximum(of_ratio, of_gap * few))
        )
        ratio = replace(ratio, is_ratio=True)
        found = [
            ((weights * rates).sum(axis=1), np.sqrt(variance(self.covariance, weights))),
            (top / bottom, np.sqrt(variance(self.covariance, by_ratio)) / bottom**2),
        ]
        (gap, se), (quotient, its_se) = (
            (np.where(np.isfinite(a), a, x.point()[0]), np.where(plain, b, x.point()[1]))
            for (a, b), x, plain in zip(
                found, (difference, ratio), (~settled.all(axis=1), top * bottom > 0), strict=True
            )
        )
        return EffectiveCounts(difference, gap, se, ratio, quotient, its_se, bottom == 0)


def _whole(rates: Floats, sizes: Floats, weights: Floats, df: float, law: EventLaw) -> EventPivot:
    """Exact tails need whole events, so a pair's are rounded, and its sizes keep the rates."""
    is_pair = (weights != 0).sum(axis=1, keepdims=True) == 2
    flipped = (rates > 0.5) & (law == "binomial")
    rarer = np.where(flipped, 1 - rates, rates)
    events = np.where(is_pair, (rarer * sizes).round(), rarer * sizes)
    sizes = np.where(events > 0, events / rarer, sizes)
    if law == "binomial":
        sizes = np.maximum(np.where(is_pair, sizes.round(), sizes), 1.0)
    events = np.where(flipped, sizes - events, events)
    return replace(EventPivot.of(events, sizes, law, weights), df=np.full(len(rates), df))


@dataclass(frozen=True, eq=False)
class EffectiveCounts(DiscretePivot):
    """The tails of effective counts, with the model's own estimate: as a difference, or a ratio."""

    difference: EventPivot
    estimate: Floats
    se: Floats
    ratio: EventPivot
    quotient: Floats
    quotient_se: Floats
    unbounded: Bools

    def tails(self, effect: Floats) -> tuple[Floats, Floats]:
        return self.difference.tails(effect)

    def bounds(self) -> tuple[Floats, Floats]:
        return self.difference.bounds()

    def for_ratio(self) -> Ratio:
        pivot = replace(self, difference=self.ratio)
        return Ratio(pivot, self.quotient, self.quotient_se, self.unbounded)
