"""Cells as independent Poisson counts: the sums from which every moment is made."""

from collections.abc import Callable

import numpy as np

from cbmframe.arrays import Floats, Ints
from cbmframe.counts.design import Design
from cbmframe.counts.disparities import Disparity
from cbmframe.counts.windows import log_poisson, quadrature
from cbmframe.kernels.cumulants import ORDERS


class PoissonCells:
    """Some classes, or part of one, with counts and terms measured from their cells' means.

    Every sum is by class, and adds over the parts of a class.
    """

    def __init__(self, design: Design, disparity: Disparity, *, capped: bool) -> None:
        self._design = design
        self._grid = grid = quadrature(design, disparity, capped=capped)
        self._bounds = grid.bounds()
        counts, means = grid.counts(), grid.spread(design.expected)
        self._weights = np.exp(log_poisson(counts, means)) * grid.spread(grid.strides)
        self._terms, self._excess = disparity.terms(counts, means), counts - means
        if not disparity.finite_at_zero:
            self._weights[counts == 0] = self._terms[counts == 0] = 0.0
        mass = self._by_cell(1.0)
        self._levels = self._by_cell(self._terms) / mass
        self._drifts = self._by_cell(self._excess) / mass
        self._terms -= grid.spread(self._levels)
        self._excess -= grid.spread(self._drifts)

    def _by_cell(self, values: Floats | float) -> Floats:
        return np.add.reduceat(self._weights * values, self._bounds[:-1])

    def regression(self) -> Floats:
        """Two rows: the terms' covariance with the counts, and the counts' variance."""
        products = (self._excess * self._terms, self._excess * self._excess)
        return np.array([self._design.total(self._by_cell(each)) for each in products])

    def detrend(self, regression: Floats) -> Floats:
        """Take from the terms their class's slope on the counts, and return six sums.

        The counts have a fixed total, so this moves the statistic by a constant. What is left is
        small, and its powers lose no digits. The sums are that constant, the Poisson mean and
        variance, and the three rows of `Cumulants.jumps`.
        """
        design, grid = self._design, self._grid
        slopes = design.spread(regression[0] / np.where(regression[1] > 0, regression[1], np.inf))
        self._terms -= grid.spread(slopes) * self._excess
        steps = np.diff(self._terms, append=0.0) ** 2
        steps[self._bounds[1:] - 1] = 0.0
        rate = design.expected / grid.strides**2
        fourth = self._by_cell(steps * steps) * rate / grid.strides**2
        sums = (
            self._levels - slopes * self._drifts,
            self._levels,
            self._by_cell(self._terms * self._terms),
            self._by_cell(steps) * rate,
            fourth,
            fourth / (1 + 3 * design.expected),
        )
        return np.array([design.total(each) for each in sums])

    def spectra(self, kernel: Callable, origins: Ints, periods: Ints, nodes: Ints) -> Floats:
        """The transforms that `class_spectra` gives, in its compiled or its plain form."""
        grid = self._grid
        scratch, out = np.zeros((3, 2 * ORDERS, nodes.max())), np.empty((2 * ORDERS, nodes.sum()))
        cells = grid.lows, grid.strides, self._bounds, self._weights, self._terms
        kernel(origins, self._design.starts, periods, nodes, *cells, scratch, out)
        return out
