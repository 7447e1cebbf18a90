"""The columns of a linear model, reduced to cross-products.

Centring within *strata* removes their effects from the model (Frisch-Waugh). The strata are the
groups where each has a mean of its own, the subjects of repeated measures, many blocks, or else all
rows. The rest is reduced to a triangular factor a chunk at a time, so memory does not grow with
rows times columns.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cbmframe.arrays import Floats, Index, Ints
from cbmframe.formula.roles import Sampling
from cbmframe.kernels.threads import slices
from cbmframe.progress import track
from cbmframe.reduction.cell_rows import CellRows
from cbmframe.reduction.moments import EPSILON
from cbmframe.tables.codes import sums_by

OWN_PART = 1e-10  # the least part of a column, by length, that other columns must leave over
_CHUNK_CELLS = 500_000  # for memory
_KEPT_CELLS = 8_000_000  # for memory: a larger design is built afresh for each chunk


class Regressor(NamedTuple):
    """The term that a column is coded from, and whether that term holds labels."""

    term: str
    is_labels: bool


@dataclass(frozen=True, eq=False)
class Coding:
    """How a row's group and covariates become columns.

    `basis` spans the groups' means, unless the groups are the strata. The first covariates have
    slopes that vary among the groups, as `slope_bases` allow; the others are columns as they are.
    """

    groups: int
    basis: Floats | None
    slope_bases: tuple[Floats, ...]

    @property
    def quantities(self) -> int:
        """How many are estimated: the groups' means, and then their slopes."""
        return self.groups * (1 + len(self.slope_bases))

    def columns(self, group: Ints, covariates: Floats) -> Floats:
        parts = [] if self.basis is None else [self.basis[group]]
        parts += [each[group] * covariates[:, at, None] for at, each in enumerate(self.slope_bases)]
        others = covariates[:, len(self.slope_bases) :]
        return np.hstack([*parts, others]) if parts else others

    def gaps(self, means: Floats, overall: Floats) -> Floats:
        """What each quantity adds to its stratum's mean outcome, as weights on the coefficients.

        `means` are the columns' means in each stratum. Groups are compared at the `overall` ones.
        """
        groups, slopes = np.arange(self.groups), len(self.slope_bases)
        own = self.columns(groups, np.zeros((self.groups, slopes))).shape[1]
        covariates = np.tile(np.append(np.zeros(slopes), overall[own:]), (self.groups, 1))
        points = self.columns(groups, covariates)
        steps = np.eye(slopes, covariates.shape[1])
        rises = [self.columns(groups, covariates + step) - points for step in steps]
        return np.vstack([points - (means if self.basis is None else overall), *rises])


@dataclass(frozen=True, eq=False)
class CrossProducts:
    """The centred columns as a `factor` R, with R'R their cross-products, and `cross` with each
    centred outcome.

    `gaps` is shaped (quantity, column). `totals` sums each group's weights, and `strata` counts
    the effects that centring removed. Under `negligible`, a column's length is no more than
    rounding, and under `exact` a residual's. `slope_units` are one over the variances of the
    covariates whose slopes vary.
    """

    factor: Floats
    cross: Floats
    gaps: Floats
    totals: Floats
    strata: int
    negligible: Floats
    exact: Floats
    slope_units: Floats


@dataclass(frozen=True, eq=False)
class Regressors:
    """What the linear model needs of a sample. A column is None where it codes the groups.

    The `absorbed` term has no columns: its levels are the rows' blocks.
    """

    columns: Sequence[Regressor | None]
    coding: Coding
    models: Callable[[], Iterator["LinearDesign"]]
    sampling: Sampling
    absorbed: Regressor | None = None


@dataclass(frozen=True, eq=False)
class ModelRows:
    """Complete rows. Each stands for `copies` alike, and weights average 1 over all of those.

    `outcomes` is shaped (row, outcome), and `covariates` gives some rows' as (row, covariate).
    """

    outcomes: Floats
    covariates: Callable[[Index], Floats]
    group: Ints
    weights: Floats | None = None
    copies: Floats | None = None
    cluster: Ints | None = None
    subject: Ints | None = None
    unseen: Floats | None = None
    block: Ints | None = None

    def __len__(self) -> int:
        return len(self.group)

    @property
    def has_blocks(self) -> bool:
        return self.block is not None

    @cached_property
    def mass(self) -> Floats | None:
        """Each row's whole weight in the fit."""
        if self.weights is None or self.copies is None:
            return self.copies if self.weights is None else self.weights
        return self.weights * self.copies


class Summed(NamedTuple):
    """The real `rows` behind a model's pseudo-observations, and the `cells` that are its groups.

    A group's first probe is a row of no weight at its centre, and each later one is a step away in
    one covariate. `steps` has the outcome's too. `weight` is the mean of any weights, and `squared`
    is Σ w²·u·u' in each group, where u is 1 and the covariates in steps from the centre.
    """

    rows: CellRows
    cells: slice
    probes: Ints
    steps: Floats
    sizes: Floats
    weight: float | None
    squared: Floats


class LinearDesign:
    """The `analyses` that have the same rows, and so one design."""

    def __init__(
        self, analyses: Ints, coding: Coding, rows: ModelRows, summed: Summed | None = None
    ) -> None:
        self.analyses, self.coding, self.rows, self.summed = analyses, coding, rows, summed
        stratum = rows.subject if rows.block is None else rows.block
        stratum = rows.group if coding.basis is None else stratum
        self.stratum = np.zeros(len(rows), np.intp) if stratum is None else stratum
        # Measuring from one row keeps the digits of columns that sit far from zero.
        self._base = rows.covariates(slice(1))[0].copy()
        self.width = coding.columns(rows.group[:1], self._base[None]).shape[1]
        self._step = max(_CHUNK_CELLS // (self.width + rows.outcomes.shape[1]), 2 * self.width, 1)
        self._slope_units = self._centre_slopes()
        self._kept: Floats | None = None
        if len(rows) * self.width <= _KEPT_CELLS:
            self._kept = self._columns(slice(None))
        strata = coding.groups if coding.basis is None else int(self.stratum.max()) + 1
        self.sizes = np.bincount(self.stratum, rows.mass, strata).astype(float)
        sums = np.zeros((strata, self.width + rows.outcomes.shape[1]))
        for part in self.chunks("Centring"):
            block = np.hstack([self._columns(part), rows.outcomes[part] - rows.outcomes[0]])
            sums += sums_by(self.stratum[part], self._weighted(block, part), strata)
        self._overall = sums.sum(axis=0) / self.sizes.sum()
        self._means = sums / np.where(self.sizes > 0, self.sizes, 1.0)[:, None]

    def chunks(self, label: str) -> Iterator[slice]:
        parts = slices(len(self.rows), self._step)
        return track(parts, label, len(parts))

    def _centre_slopes(self) -> Floats:
        slopes = len(self.coding.slope_bases)
        if not slopes:
            return np.empty(0)
        base = self._base[:slopes]
        parts = [self.rows.covariates(part)[:, :slopes] - base for part in self.chunks("Centring")]
        values, mass = np.vstack(parts), self.rows.mass
        mean = np.average(values, axis=0, weights=mass)
        base += mean
        with np.errstate(divide="ignore"):
            return 1 / np.average((values - mean) ** 2, axis=0, weights=mass)

    def _weighted(self, block: Floats, rows: Index) -> Floats:
        return block if self.rows.mass is None else block * self.rows.mass[rows, None]

    def _columns(self, rows: Index) -> Floats:
        if self._kept is not None:
            return self._kept[rows]
        return self.coding.columns(self.rows.group[rows], self.rows.covariates(rows) - self._base)

    def columns(self, rows: Index) -> Floats:
        """Some rows' columns, centred within strata."""
        return self._columns(rows) - self._means[:, : self.width].take(self.stratum[rows], axis=0)

    def outcomes(self, rows: Index) -> Floats:
        """Some rows' outcomes, centred within strata."""
        outcomes = self.rows.outcomes
        means = self._means[:, self.width :].take(self.stratum[rows], axis=0)
        return (outcomes[rows] - outcomes[0]) - means

    def levels(self, coefficients: Floats) -> Floats:
        """Each stratum's effect on each outcome, about the overall mean."""
        apart = self._means - self._overall
        return apart[:, self.width :] - apart[:, : self.width] @ coefficients

    @cached_property
    def products(self) -> CrossProducts:
        from scipy.linalg.lapack import dtpqrt

        rows, width = self.rows, self.width
        factor, cross = np.zeros((width, width)), np.zeros((width, rows.outcomes.shape[1]))
        squares = np.zeros(rows.outcomes.shape[1])
        for part in self.chunks("Adjusting"):
            columns, outcomes = self.columns(part), self.outcomes(part)
            weighted = self._weighted(outcomes, part)
            cross += columns.T @ weighted
            squares += np.einsum("ij,ij->j", outcomes, weighted)
            if rows.mass is not None:
                columns = columns * np.sqrt(rows.mass[part, None])
            if width:
                factor = dtpqrt(0, min(16, width), factor, columns)[0]  # appends rows
        between = self.sizes @ (self._means - self._overall) ** 2
        length = np.sqrt(np.append((factor * factor).sum(axis=0), squares) + between)
        every = np.arange(self.coding.groups)
        level = np.abs(self.coding.columns(every, np.tile(self._base, (len(every), 1)))).max(axis=0)
        level = np.append(level, np.abs(rows.outcomes[0])) + np.abs(self._overall)
        negligible = np.maximum(OWN_PART * length, 4 * EPSILON * level * np.sqrt(self.sizes.sum()))
        return CrossProducts(
            factor,
            cross,
            self.coding.gaps(self._means[:, :width], self._overall[:width]),
            np.bincount(rows.group, rows.mass, self.coding.groups).astype(float),
            int(np.count_nonzero(self.sizes)),
            negligible[:width],
            negligible[width:],
            self._slope_units,
        )
