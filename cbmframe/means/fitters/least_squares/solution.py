"""One design solved by least squares, through the singular values of its Cholesky factor."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from cbmframe.arrays import Bools, Floats, Index, Ints
from cbmframe.reduction.cross_products import OWN_PART, LinearDesign
from cbmframe.reduction.moments import Moments, reduce_counted
from cbmframe.tables.codes import compact, sums_by


class Residuals(NamedTuple):
    """Weighted sums of `squares`, shaped (outcome, group), and the part of each group's weight
    that the fit leaves `free`. `moments` are those of the independent units.
    """

    squares: Floats
    free: Floats
    moments: Moments


class Solution:
    """The coefficients, and whitened coordinates z: the intercepts, and then the other columns.

    The rank may be deficient, as where one analysis of many lacks some levels of a block. `lost`
    holds the directions in which the coefficients are then unknown, and `aliased` how far each
    cell mean or slope moves along them.
    """

    def __init__(self, model: LinearDesign) -> None:
        self.model, products = model, model.products
        scale = np.maximum(products.negligible / OWN_PART, 1e-300)
        scale = np.where(products.negligible > 0, scale, 1.0)
        _, singular, right = np.linalg.svd(products.factor / scale)
        kept = singular > OWN_PART / 100
        self.whitening = right[kept].T / singular[kept] / scale[:, None]
        self.coefficients = self.whitening @ (self.whitening.T @ products.cross)
        self.lost = right[~kept]
        self.aliased = (products.gaps / scale) @ self.lost.T
        # Means and slopes are judged each against the size of their own gaps.
        groups, totals = model.coding.groups, products.totals
        reach = np.append(1 / totals.sum(), products.slope_units / totals.sum())
        self.aliased /= np.sqrt(np.where(np.isfinite(reach), reach, 1.0)).repeat(groups)[:, None]
        self.is_free = model.coding.basis is None
        sizes = totals if self.is_free else totals.sum(keepdims=True)
        self.intercepts = 1 / np.sqrt(np.where(sizes > 0, sizes, np.inf))
        self.dimension = len(sizes) + int(kept.sum())

    @cached_property
    def shared_loadings(self) -> Floats:
        """The cell means' and slopes' loadings on all of z but the groups' own intercepts."""
        shared = self.model.products.gaps @ self.whitening
        if self.is_free:
            return shared
        is_mean = np.arange(len(shared)) < self.model.coding.groups
        return np.column_stack([is_mean * self.intercepts, shared])

    @cached_property
    def loadings(self) -> Floats:
        """The cell means' and slopes' loadings on z."""
        if not self.is_free:
            return self.shared_loadings
        own = np.eye(len(self.shared_loadings), len(self.intercepts)) * self.intercepts
        return np.hstack([own, self.shared_loadings])

    def whitened(self, rows: Index) -> Floats:
        """Some rows' z."""
        others = self.model.columns(rows) @ self.whitening
        own = self.model.rows.group[rows] if self.is_free else np.zeros(len(others), np.intp)
        z = (np.eye(len(self.intercepts), self.dimension) * self.intercepts[:, None]).take(own, 0)
        z[:, len(self.intercepts) :] = others
        return z

    @cached_property
    def residuals(self) -> Floats:
        """Shaped (row, outcome)."""
        model, found = self.model, np.empty(self.model.rows.outcomes.shape)
        for some in model.chunks("Residuals"):
            found[some] = model.outcomes(some) - model.columns(some) @ self.coefficients
        return found

    @cached_property
    def levels(self) -> Floats:
        return self.model.levels(self.coefficients)

    @cached_property
    def cluster_cells(self) -> tuple[Ints, Ints, Ints]:
        """The cluster and group of each combination that occurs, and each row's combination."""
        rows, groups = self.model.rows, self.model.coding.groups
        assert rows.cluster is not None
        pairs = np.multiply(rows.cluster, groups, dtype=np.int64) + rows.group
        codes, size = compact(pairs, int(pairs.max()) + 1)
        distinct = np.empty(size, np.int64)
        distinct[codes] = pairs
        return distinct // groups, distinct % groups, codes

    @cached_property
    def is_exact(self) -> Bools:
        """The outcomes whose residuals are no more than rounding."""
        return self.residuals_by_group.squares.sum(axis=1) <= self.model.products.exact**2

    @cached_property
    def residuals_by_group(self) -> Residuals:
        model, rows, groups = self.model, self.model.rows, self.model.coding.groups
        sums = np.zeros((groups, 1 + len(model.analyses)))
        for some in model.chunks("Residuals"):
            others = model.columns(some) @ self.whitening
            fitted = np.einsum("ij,ij->i", others, others) + 1 / model.sizes[model.stratum[some]]
            if rows.weights is not None:
                fitted *= rows.weights[some]
            block = np.column_stack([1 - fitted, self.residuals[some] ** 2])
            if rows.unseen is not None:
                block[:, 1:] += rows.unseen[some, None]
            if rows.mass is not None:
                block *= rows.mass[some, None]
            sums += sums_by(rows.group[some], block, groups)
        return Residuals(sums[:, 1:].T, sums[:, 0], self._moments_of_units())

    def _moments_of_units(self) -> Moments:
        """Each unit's total residual in each group, scaled so that their mean is the group's."""
        rows, groups = self.model.rows, self.model.coding.groups
        values, group, copies = self.residuals, rows.group, rows.copies
        if rows.cluster is not None:
            _, group, codes = self.cluster_cells
            values = values if rows.mass is None else values * rows.mass[:, None]
            values, copies = sums_by(codes, values, len(group)), None
        elif rows.weights is not None:
            values = values * rows.weights[:, None]
        if values is not self.residuals:
            units = np.bincount(group, copies, groups)
            values = values * (units[group] / self.model.products.totals[group])[:, None]
        return reduce_counted(values.T, group, groups, copies)
