"""Each class's null cumulants: exact by Poissonization (Holst, 1979), and case C's Poisson ones."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cbmframe.arrays import Floats, Ints, bounds_of
from cbmframe.counts.design import MOST_STEEPNESS, CountDesign, batches, log_poisson, quadrature
from cbmframe.counts.disparities import Disparity
from cbmframe.kernels.cumulants import ORDERS, class_spectra, multiply
from cbmframe.kernels.threads import map_blocks

RARELY_EMPTY = 1e-6
"""Conventional: a statistic that is infinite at an empty cell has moments if one is rarer."""

LISTED_ROWS = 7
"""The rows of `listed_sums`."""

_POINTS_IN_BLOCK, _USUAL_NODES = 30_000, 30
_COMPILE_FROM = 6_000


@dataclass(frozen=True)
class Cumulants:
    """Arrays with an entry for each class. Every field adds over independent classes.

    `jumps` has three rows: the sums of the squared steps that single observations make in the
    statistic, of their fourth powers, and of those again, shrunk as a lattice is in fuller cells.
    `infinite` is the chance of an infinite statistic, which the other fields leave out.
    """

    mean: Floats
    variance: Floats
    third: Floats
    fourth: Floats
    jumps: Floats
    df: Ints
    infinite: Floats

    @staticmethod
    def of_listed(sums: Floats, df: Ints) -> "Cumulants | None":
        """From `listed_sums`; None unless the statistic is finite on nearly every table."""
        mean, variance, third, fourth, infinite = sums[:5]
        found = Cumulants(
            mean, variance, third, fourth, sums[[5, 6, 6]], np.maximum(df, 1), infinite
        )
        return _finite(found) if infinite.sum() < RARELY_EMPTY else None

    @property
    def skewness(self) -> Floats:
        """Each class's skewness; NaN where it has no variance."""
        with np.errstate(all="ignore"):
            return self.third / self.variance**1.5

    def total(self) -> "Cumulants":
        """The cumulants of the sum, as one class."""
        return Cumulants(*(field.sum(axis=-1, keepdims=True) for field in vars(self).values()))

    def take(self, classes: Ints) -> "Cumulants":
        """The cumulants of some of the classes."""
        return Cumulants(*(field[..., classes] for field in vars(self).values()))


def has_moments(design: CountDesign, disparity: Disparity) -> bool:
    """Whether the statistic is finite on all but a negligible share of tables."""
    return disparity.finite_at_zero or design.chance_of_empty.sum() < RARELY_EMPTY


def multinomial_cumulants(design: CountDesign, disparity: Disparity) -> Cumulants | None:
    """The cumulants of each class's statistic; None if it has none, or they overflow."""
    if not has_moments(design, disparity):
        return None
    sums = _MomentSums(design, disparity, conditioned=True).sums()
    mean, variance, third, fourth, _, scale, *jumps = sums
    with np.errstate(all="ignore"):
        constant = np.isfinite(scale) & (variance <= 1e-13 * scale + (1e-12 * mean) ** 2)
    constant |= design.widths == 1
    # An observation that enters one cell leaves another. Among few cells, the two steps coincide.
    jumps[2] = jumps[2] * (design.widths / np.maximum(design.widths - 1, 1)) ** 3
    higher = (np.where(constant, 0.0, each) for each in (variance, third, fourth, np.array(jumps)))
    infinite = np.zeros(len(design)) if disparity.finite_at_zero else design.chance_of_empty
    return _finite(Cumulants(mean, *higher, design.widths - 1, infinite))  # type: ignore[call-arg]


def _finite(cumulants: Cumulants) -> Cumulants | None:
    with np.errstate(all="ignore"):
        return cumulants if np.isfinite(cumulants.third.sum()) else None


def listed_sums(values: Floats, masses: Floats) -> Floats:
    """What `Cumulants.of_listed` needs of laws whose outcomes lie along rows, next to like ones."""
    finite = np.isfinite(values)
    infinite = (masses * ~finite).sum(axis=1)
    masses, values = masses * finite, np.where(finite & (masses > 0), values, 0.0)
    with np.errstate(all="ignore"):
        mean = (masses * values).sum(axis=1)
        gaps = values - mean[:, None]
        gaps[np.abs(gaps) <= 1e-11 * mean[:, None]] = 0.0
        squares, steps = gaps * gaps, np.diff(values, axis=1) ** 2
        variance, third, fourth = (
            (masses * squares * each).sum(axis=1) for each in (1, gaps, squares)
        )
        between = np.minimum(masses[:, 1:], masses[:, :-1]) * steps
        jumps = between.sum(axis=1), (between * steps).sum(axis=1)
        return np.array([mean, variance, third, fourth - 3 * variance**2, infinite, *jumps])


def poisson_moments(design: CountDesign, disparity: Disparity) -> tuple[Floats, Floats]:
    """Each class's mean and variance in case C, eq. 3.14-3.16."""
    sums = _MomentSums(design, disparity, conditioned=False).sums()
    return sums[4], sums[5]


class _MomentSums:
    """Works in blocks of bounded size: several classes, or a part of one that is too wide."""

    def __init__(self, design: CountDesign, disparity: Disparity, conditioned: bool) -> None:
        self._examples, self._kind = design.kinds
        self._design, self._disparity, self._conditioned = design, disparity, conditioned
        distinct = design.take(self._examples)
        self._periods, nodes = _frequencies(distinct, disparity)
        self._nodes = nodes if conditioned else np.ones_like(nodes)
        costs, work = self._cell_costs(distinct, self._nodes)
        self._costs = distinct.total(costs)
        self._kernel = class_spectra.for_work(work, compile_from=_COMPILE_FROM)

    def _cell_costs(self, part: CountDesign, nodes: Ints) -> tuple[np.ndarray, int]:
        """Each cell's cost in points, and the kernel's work on them all."""
        points = quadrature(part, self._disparity, capped=self._conditioned).lengths
        nodes = part.spread(nodes)
        return points * np.maximum(nodes / _USUAL_NODES, 1), int((points + 5) @ nodes)

    def sums(self) -> Floats:
        """By class: four cumulants, the Poisson mean and variance, and the three sums of jumps."""
        costs = self._costs
        is_wide = costs > 10 * _POINTS_IN_BLOCK
        out, narrow = np.empty((9, len(costs))), np.flatnonzero(~is_wide)
        if len(narrow):
            blocks = [narrow[each] for each in batches(costs[narrow], _POINTS_IN_BLOCK)]
            out[:, narrow] = np.hstack(map_blocks(self._together, blocks, "Moments"))
        for wide in np.flatnonzero(is_wide):
            out[:, [wide]] = self._in_parts(slice(wide, wide + 1))
        return out[:, self._kind]

    def _together(self, classes: Ints) -> Floats:
        part, nodes = self._design.take(self._examples[classes]), self._nodes[classes]
        with np.errstate(all="ignore"):
            cells = PoissonCells(part, self._disparity, capped=self._conditioned)
            sums = cells.detrend(cells.regression())
            spectra = cells.spectra(self._kernel, part.sizes, self._periods[classes], nodes)
            return _inverted(spectra, nodes, sums)

    def _in_parts(self, one: slice) -> Floats:
        """A first pass finds the slope that the parts must share."""
        whole = self._design.take(self._examples[one])
        periods, nodes = self._periods[one], self._nodes[one]
        blocks = batches(self._cell_costs(whole, nodes)[0], _POINTS_IN_BLOCK)

        def cells_of(block: slice) -> PoissonCells:
            starts = np.array([0, block.stop - block.start])
            part = CountDesign(whole.sizes, starts, whole.shares[block])
            return PoissonCells(part, self._disparity, capped=self._conditioned)

        def regress(block: slice) -> Floats:
            with np.errstate(all="ignore"):
                return cells_of(block).regression()

        def transform(block: slice) -> tuple[Floats, Floats]:
            with np.errstate(all="ignore"):
                cells, origins = cells_of(block), whole.sizes * (block.start == 0)
                sums = cells.detrend(np.sum(regressions, axis=0))
                return sums, cells.spectra(self._kernel, origins, periods, nodes)

        regressions = np.array(map_blocks(regress, blocks, "Slopes"))
        sums, (product, *others) = zip(*map_blocks(transform, blocks, "Moments"), strict=True)
        with np.errstate(all="ignore"):
            for other in others:
                multiply(product, other, int(nodes[0]))
            return _inverted(product, nodes, np.sum(sums, axis=0))


def _inverted(spectra: Floats, nodes: Ints, sums: Floats) -> Floats:
    """Put the cumulants at the class's total in place of the first of `sums`, their offset."""
    real, firsts = spectra[::2], bounds_of(nodes)[:-1]
    # The period is odd, so every frequency but the first has a conjugate twin.
    series = 2 * np.add.reduceat(real, firsts, axis=1) - real[:, firsts]
    m1, m2, m3, m4 = series[1:] / series[0] * [[1], [2], [6], [24]]
    variance = m2 - m1 * m1
    third = m3 - m1 * (3 * m2 - 2 * m1 * m1)
    fourth = m4 - m1 * (4 * m3 - m1 * (6 * m2 - 3 * m1 * m1)) - 3 * variance * variance
    return np.array([sums[0] + m1, variance, third, fourth, *sums[1:]])


def _frequencies(design: CountDesign, disparity: Disparity) -> tuple[Ints, Ints]:
    """For each class, a period that the Poisson total cannot stray by, and the frequencies needed.

    The total's transform falls as exp(n (cos θ - 1)), so a large class needs only the lowest.
    The margins are derived to leave out no more than rounding does.
    """
    sizes, steepness = design.sizes.astype(float), min(disparity.steepness, MOST_STEEPNESS)
    stray = (10 + steepness) * np.sqrt(sizes) + 16 + 4 * steepness
    exhaustive = np.where(sizes < 64, np.maximum(design.widths - 1, 1) * sizes + 1, np.inf)
    periods = np.minimum(stray, exhaustive).astype(np.int64) | 1
    highest = 2 * np.arcsin(np.sqrt(np.minimum((32 + 4 * steepness) / sizes, 1)))
    highest[~disparity.is_smooth(sizes)] = np.pi
    needed = (highest * periods / (2 * np.pi)).astype(np.int64) + 1
    return periods, np.minimum(needed, (periods + 1) // 2)


class PoissonCells:
    """Some classes, or part of one, with counts and terms measured from their cells' means.

    Every sum is by class, and adds over the parts of a class.
    """

    def __init__(self, design: CountDesign, disparity: Disparity, *, capped: bool) -> None:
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
