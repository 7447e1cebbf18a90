"""Least squares and the HC2 and HC3 sandwiches (MacKinnon and White, 1985), from sums by cell.

Within a cell, a row's coordinates z, its fitted value and its leverage are polynomials in u: 1 and
its covariates. So all that `sandwich.py` sums over rows follows from weighted moments of u.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np

from cbmframe.arrays import Floats, Ints
from cbmframe.kernels.threads import slices
from cbmframe.means.fitters.least_squares.sandwich import (
    MOST_WORK,
    Leverages,
    QuadraticForm,
    SatterthwaiteComponents,
    trace_of_square,
)
from cbmframe.means.fitters.least_squares.solution import Residuals, Solution
from cbmframe.means.fitters.least_squares.units import NO_RESIDUAL, weighted_factor
from cbmframe.reduction.cell_rows import Row, Terms, places
from cbmframe.reduction.cross_products import LinearDesign, Summed
from cbmframe.reduction.moments import Moments

_BLOCK_CELLS = 2**21


def solutions_of(models: Iterable[LinearDesign]) -> Iterator[Solution]:
    """Solve each model. Those whose rows are summed together share each pass over them."""
    for rows, alike in groupby(models, lambda each: each.summed and each.summed.rows):
        if rows is None:
            yield from map(Solution, alike)
            continue
        passes = _Passes()
        passes.solutions += [SummedSolution(model, passes) for model in alike]
        yield from passes.solutions


class SummedSolution(Solution):
    """Solved on pseudo-observations that match the sufficient statistics.

    `basis` is shaped (group, u, z), and gives a real row's z.
    """

    def __init__(self, model: LinearDesign, passes: "_Passes") -> None:
        super().__init__(model)
        assert model.summed is not None
        self.summed: Summed = model.summed
        self.passes, probes = passes, self.summed.probes
        self.basis = self.whitened(probes.ravel()).reshape(*probes.shape, -1)
        self.basis[:, 1:] -= self.basis[:, :1]
        # Σ w²·z·z', which is the identity without weights.
        self.meat = (self.basis.swapaxes(1, 2) @ self.summed.squared @ self.basis).sum(axis=0)

    def constants(self) -> Floats:
        """Those that `_scaled` and `_sandwich_terms` read, shaped (constant, group)."""
        summed, basis = self.summed, self.basis
        line = self.residuals[summed.probes, 0] / summed.steps[0]
        line[:, 1:] -= line[:, :1]
        at = places(basis.shape[1], 2).ravel()
        gather = np.eye(at.max() + 1)[at]
        forms = basis @ basis.swapaxes(1, 2), basis @ self.meat @ basis.swapaxes(1, 2)
        units = np.append(1 / summed.steps, 1 / (summed.weight or 1.0))
        polynomials = [form.reshape(len(basis), -1) @ gather for form in forms]
        return np.hstack([np.tile(units, (len(basis), 1)), line, *polynomials]).T

    @cached_property
    def residuals_by_group(self) -> Residuals:
        summed, totals = self.summed, self.model.products.totals
        squares, *sums, least, greatest = self.passes.residuals[:, None, summed.cells]
        leverage = (self.basis @ self.basis.swapaxes(1, 2) * summed.squared).sum(axis=(1, 2))
        unit = summed.steps[0] * summed.sizes / np.where(totals > 0, totals, 1.0)
        count, ends = (
            summed.sizes[None],
            np.nan_to_num([least, greatest], posinf=0, neginf=0) * unit,
        )
        sums = [each * unit**power for power, each in enumerate(sums, 1)]
        moments = Moments.of_sums(count, count, 0 * count, sums, ends)
        return Residuals(squares * summed.steps[0] ** 2, totals - leverage, moments)


class _Passes:
    """The further sums of one outcome, each found for all of its analyses when one needs it."""

    def __init__(self) -> None:
        self.solutions: list[SummedSolution] = []

    def _sums(self, terms: Terms, *, ends: bool = False) -> Floats:
        rows, own = self.solutions[0].summed.rows, [each.constants() for each in self.solutions]
        constants = np.zeros((len(own[0]), rows.centres.shape[1]))
        for solution, each in zip(self.solutions, own, strict=True):
            constants[:, solution.summed.cells] = each
        return rows.sums(np.vstack([rows.centres, constants]), terms, ends=ends)

    @cached_property
    def residuals(self) -> Floats:
        return self._sums(_residual_terms, ends=True)

    @cached_property
    def sandwich(self) -> Floats:
        return self._sums(_sandwich_terms)


def _scaled(row: Row) -> tuple[list[Any], Any, Any]:
    """u, less its 1; the residual, in steps of the outcome; and the weight, if there is one."""
    size, given = len(row.values), row.constants
    y, *u = (row.keep((row.values[at] - given[at]) * given[size + at]) for at in range(size))
    line = given[2 * size + 1 : 3 * size + 1]
    weight = None if row.weight is None else row.keep(row.weight * given[2 * size])
    return u, row.keep(y + _polynomial(line, [None, *u])), weight


def _polynomial(coefficients: Any, monomials: list[Any]) -> Any:
    total = coefficients[0]
    for at in range(1, len(monomials)):
        total = monomials[at] * coefficients[at] + total
    return total


def _residual_terms(row: Row) -> list[tuple[Any, Any]]:
    _, residual, weight = _scaled(row)
    term = row.times(weight, residual)
    counted = row.times(row.copies, term)
    return [(counted, residual), (counted, None), (counted, term), (counted * term, term)]


def _sandwich_terms(row: Row) -> list[tuple[Any, Any]]:
    u, residual, weight = _scaled(row)
    second, fourth = row.monomials(u, 2), row.monomials(u, 4)
    forms = row.constants[3 * len(row.values) + 1 :]
    fitted, squared = _polynomial(forms, second), row.times(weight, weight)
    if weight is not None:
        fitted = fitted * weight * 2.0 - _polynomial(forms[len(second) :], second)
    left = row.keep(residual * 0.0 + 1.0 - fitted)
    inverse = row.keep(row.inverse(left, NO_RESIDUAL))
    inflation = row.times(squared, inverse)
    counted = row.times(row.copies, inflation)
    term = row.keep(counted * residual * residual)
    kept, leverage = row.times(row.copies, inverse), row.keep(left * -1.0 + 1.0)
    seen, noise = row.keep(kept * left), row.keep(kept * residual * residual)
    pairs = [(seen, None), (seen, leverage), (seen * leverage, leverage)]
    pairs += [(noise, None), (noise, leverage)]
    squares = term, row.keep(term * inverse), row.keep(counted * left)
    pairs += [(each, one) for each in squares for one in second]
    factors = [row.keep(counted * inflation * (left * 2.0 - 1.0)), counted]
    if weight is not None:
        factors += [row.keep(counted * weight), row.keep(counted * squared)]
    pairs += [(each, one) for each in factors for one in fourth]
    cubed = row.keep(term * residual * inflation**0.5)
    return pairs + [(cubed, one) for one in row.monomials(u, 3)]


@dataclass(frozen=True, eq=False)
class SummedSandwich:
    """What `Sandwich` gives, for rows that are their own clusters."""

    solution: SummedSolution
    cluster_sizes: Floats | None = None

    @property
    def parts(self) -> Ints:
        return np.arange(len(self.solution.basis))

    @property
    def effective_units(self) -> float:
        summed = self.solution.summed
        return float(summed.sizes.sum() ** 2 / summed.squared[:, 0, 0].sum())

    @cached_property
    def _moments(self) -> list[Floats]:
        """Those of `_sandwich_terms`, each as an outer power of u in every group."""
        summed, size = self.solution.summed, self.solution.basis.shape[1]
        sums, found = self.solution.passes.sandwich[len(Leverages._fields) :, summed.cells].T, []
        for degree in (2, 2, 2, *[4] * (2 if summed.weight is None else 4), 3):
            at = places(size, degree)
            found.append(sums[:, at])
            sums = sums[:, at.max() + 1 :]
        return found

    def leverages(self) -> Leverages:
        sums = self.solution.passes.sandwich[: len(Leverages._fields), self.solution.summed.cells]
        return Leverages(*sums[:3], *sums[3:, None])

    def covariance(self, *, hc3: bool = False) -> Floats:
        loadings = self.solution.basis @ self.solution.loadings.T
        total = np.tensordot(loadings, self._moments[hc3] @ loadings, ([0, 1], [0, 1]))
        return total[None] * self.solution.summed.steps[0] ** 2

    def satterthwaite(self, contrasts: Floats) -> SatterthwaiteComponents:
        solution, step = self.solution, self.solution.summed.steps[0]
        loadings = (contrasts @ solution.loadings).T
        groups, size, dimension = solution.basis.shape
        exact = loadings.shape[1] * groups * size * dimension**2 <= 10 * MOST_WORK
        chunks = slices(loadings.shape[1], _BLOCK_CELLS // (groups * size * dimension) + 1)
        parts = [self._of_some(loadings[:, some], exact) for some in chunks]
        variances, cubes, *traces = (np.concatenate(each, -1) for each in zip(*parts, strict=True))
        expected, found = (
            ((solution.meat @ loadings) * loadings).sum(axis=0),
            QuadraticForm(*traces),
        )
        return SatterthwaiteComponents(
            variances[:, None] * step**2, cubes[None] * step**3, found, found, expected
        )

    def _of_some(self, loadings: Floats, exact: bool) -> tuple[Floats, ...]:
        basis, factor = self.solution.basis, np.eye(len(loadings))
        squared, _, seen, own, *within, cubed = self._moments
        k = (basis @ loadings).transpose(2, 0, 1)

        def along(moments: Floats) -> Floats:
            return np.einsum("g...ab,cgab->cg...", moments, k[..., None] * k[:, :, None])

        products = along(within[0])
        if len(within) > 1:
            once, twice = map(along, within[1:])
            products = np.block([[products, once], [once, twice]])
            factor = weighted_factor(self.solution.meat)
            basis = np.block([[basis, 0 * basis], [0 * basis, basis]])
        apart = np.einsum("cgab,cga,cgb->cg", along(own), k, k)
        squares = apart + trace_of_square(basis @ factor @ basis.swapaxes(1, 2) @ products)
        total = squares.sum(axis=1)
        if exact:
            flat = basis.reshape(-1, len(factor))
            whole = flat.T @ (products @ basis).reshape(len(k), *flat.shape)
            total = apart.sum(axis=1) + trace_of_square(factor @ whole)
        cubes = (along(cubed) * k).sum(axis=(1, 2))
        return along(squared).T, cubes, along(seen).T, squares.T, total
