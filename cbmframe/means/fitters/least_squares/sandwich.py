"""The bias-reduced sandwich covariance CR2, and its Satterthwaite df (Bell and McCaffrey, 2002).

In the terms of `units.py`, a variance estimate is a quadratic form, whose matrix over the units is
diag(d) − t·S·t'. Its degrees of freedom are its squared trace over its sum of squares.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from typing import NamedTuple, Self

import numpy as np

from cbmframe.arrays import Bools, Floats, Index, Ints, quadratic_forms
from cbmframe.kernels.threads import slices
from cbmframe.means.fitters.least_squares.projection import (
    Projection,
    by_cross_products,
    projected,
    row_dots,
)
from cbmframe.means.fitters.least_squares.units import NO_RESIDUAL, AdjustedUnits, UnitBatch
from cbmframe.progress import track
from cbmframe.tables.codes import sums_by

_CONTRASTS_AT_ONCE = 32  # a block of work, which changes no result
# Beyond this many operations, a lower bound stands in for the df. It is exact for plain groups.
MOST_WORK = 3e9


class QuadraticForm(NamedTuple):
    """The traces of each contrast's variance estimate, by part, under one working model.

    `trace` and `squares` are shaped (part, contrast), and `all_squares` includes the products
    between parts.
    """

    trace: Floats
    squares: Floats
    all_squares: Floats

    @property
    def df(self) -> Floats:
        return self.trace.sum(axis=0) ** 2 / self.all_squares

    @property
    def df_by_part(self) -> Floats:
        return self.trace**2 / self.squares


class SatterthwaiteComponents(NamedTuple):
    """What each contrast's Satterthwaite df are made from.

    `variances` is shaped (part, outcome, contrast), and `cubes` sums the same terms cubed over all
    parts. `independent` is Bell and McCaffrey's working model, and `dependent` the one in which
    each cluster moves as a whole. `expected` is the true variance under the first, which the trace
    falls short of where a unit is fitted exactly.
    """

    variances: Floats
    cubes: Floats
    independent: QuadraticForm
    dependent: QuadraticForm
    expected: Floats


class Leverages(NamedTuple):
    """Sums over each group's rows: of 1, of their leverage h, and of h². With u = e²/(1 − h),
    `noise` sums u and `products` u·h, shaped (outcome, group).
    """

    rows: Floats
    total: Floats
    squares: Floats
    noise: Floats
    products: Floats


@dataclass(frozen=True, eq=False)
class Sandwich(AdjustedUnits):
    """The sandwich of a model whose rows are at hand."""

    def covariance(self, *, hc3: bool = False) -> Floats:
        """That of the cell means and slopes, for each outcome. HC3 is for single rows."""
        loadings = self.solution.loadings
        total = np.zeros((len(self.solution.model.analyses), len(loadings), len(loadings)))
        for units in self.batches():
            weights = units.copies
            if hc3 and units.left is not None:
                weights = weights / np.maximum(units.left, NO_RESIDUAL)
            scores = (units.scores * np.sqrt(weights)[:, None, None]).swapaxes(0, 1)
            scores = scores @ loadings.T
            total += scores.swapaxes(1, 2) @ scores
        return total

    def leverages(self) -> Leverages:
        """For single rows. Those that are fitted exactly are left out."""
        solution, groups = self.solution, len(self.parts)
        design, noise = np.zeros((3, groups)), np.zeros((2, len(solution.model.analyses), groups))
        for units in self.batches():
            assert units.members is not None and units.left is not None
            powers = units.copies * (units.left > NO_RESIDUAL) * (1 - units.left) ** [[0], [1], [2]]
            design[:, units.part] += powers.sum(axis=1)
            powers = powers[:2] / np.maximum(units.left, NO_RESIDUAL)
            noise[..., units.part] += powers @ solution.residuals[units.members] ** 2
        return Leverages(*design, *noise)

    def satterthwaite(self, contrasts: Floats) -> SatterthwaiteComponents:
        """For contrasts shaped (contrast, cell mean or slope)."""
        model, size = self.solution.model, len(contrasts)
        loadings = self.solution.loadings.T @ contrasts.T
        clustered = model.rows.cluster is not None
        units = len(self.cluster_rows) if clustered else len(model.rows)
        width = len(self.residual_factor) + (model.products.strata - 1) * model.rows.has_blocks
        exact = units * size * width**2 <= MOST_WORK
        expected = quadratic_forms(loadings.T, self.meat)
        between = None
        if clustered:
            # Chance imbalance within clusters must not pass for a contrast between them.
            between = quadratic_forms(loadings.T, self._between[0]) > expected * (0.5 + 1e-9)
        variances = np.zeros((self.parts.max() + 1, len(model.analyses), size))
        cubes = np.zeros(variances.shape[1:])
        bounds = np.zeros((1 + clustered, 2, len(variances), 0 if exact else size))
        for each, at, along in self._projections(contrasts, loadings, exact):
            terms = along.values(each.scores)
            squares = terms * terms
            variances[each.part][:, at] += np.tensordot(each.copies, squares, 1)
            cubes[:, at] += np.tensordot(each.copies, squares * terms, 1)
            if not exact:
                sums = _bounding_sums(each, along, None if between is None else between[at])
                bounds[:, :, each.part][..., at] += sums
        if exact:
            forms = self._exact_forms(loadings, between)
        else:
            forms = [QuadraticForm(trace, each, each.sum(axis=0)) for trace, each in bounds]
        return SatterthwaiteComponents(variances, cubes, forms[0], forms[-1], expected)

    def _projections(
        self, contrasts: Floats, loadings: Floats, few: bool
    ) -> Iterator[tuple[UnitBatch, Index, Projection]]:
        """Each batch of units, with each set of contrasts in which it has some weight."""
        reached, quantities = self._reached(loadings), self.solution.loadings
        shared = None if few else by_cross_products(contrasts, quantities)
        units = track(self.batches(), "Degrees of freedom")
        for part, batch in groupby(units, lambda each: each.part):
            if (at := reached[part]) is None:
                continue
            sets: list[tuple[Index, Projection]]
            if isinstance(at, slice) and shared is not None:
                sets = [(at, shared)]
            else:
                every = np.arange(len(contrasts))[at]
                chunks = (every[some] for some in slices(len(every), 8 * _CONTRASTS_AT_ONCE))
                sets = [(some, Projection(loadings[:, some])) for some in chunks]
            for each in batch:
                yield from ((each, *chosen) for chosen in sets)

    def _exact_forms(self, loadings: Floats, between: Bools | None) -> list[QuadraticForm]:
        """Under each working model."""
        found, chunks = [], slices(loadings.shape[1], _CONTRASTS_AT_ONCE)
        for some in track(chunks, "Degrees of freedom", len(chunks)):
            chunk = loadings[:, some]
            workings, reached = [_Independent(chunk, self.residual_factor)], self._reached(chunk)
            if between is not None:
                workings.append(self._cluster_effects(chunk, between[some]))
            found.append([self._quadratic_form(each, reached) for each in workings])
        return [
            QuadraticForm(*(np.concatenate(field, axis=-1) for field in zip(*forms, strict=True)))
            for forms in zip(*found, strict=True)
        ]

    def _reached(self, loadings: Floats) -> list[Index | None]:
        """For each part, the contrasts in which it has some weight, or None if there are none."""
        solution, parts = self.solution, self.parts.max() + 1
        if not solution.is_free or solution.dimension > len(self.parts):
            return [slice(None)] * parts
        # Plain groups are their own coordinates.
        weighs = sums_by(self.parts, np.abs(loadings), parts) > 0
        return [slice(None) if r.all() else np.flatnonzero(r) if r.any() else None for r in weighs]

    @cached_property
    def _between(self) -> tuple[Floats, Floats]:
        """The part of `meat` that lies between the clusters' means; and the covariance of the
        coefficients if each cluster's rows move as one.
        """
        totals = np.vstack([(each.ones * each.influence).sum(axis=1) for each in self.batches()])
        sizes = np.vstack([(each.ones**2).sum(axis=1) for each in self.batches()])
        return totals.T @ (totals / sizes), totals.T @ totals

    def _cluster_effects(self, loadings: Floats, between: Bools) -> "_ClusterEffects":
        working = _ClusterEffects(loadings, self._between[1], between)
        if between.all():
            return working
        totals = (_products(working.effects(each), each.influence) for each in self.batches())
        return replace(working, meat=np.asarray(sum(t.swapaxes(1, 2) @ t for t in totals)))

    def _quadratic_form(
        self, working: "_Independent", reached: list[Index | None]
    ) -> QuadraticForm:
        model, size = self.solution.model, working.loadings.shape[1]
        trace, squares = np.zeros((2, len(reached), size))
        has_blocks = model.rows.has_blocks and model.rows.cluster is None
        products, apart = np.zeros((size, working.width, working.width)), np.zeros(size)
        all_blocks = np.zeros((1, 1, 1))
        for part, batch in groupby(self.batches(), lambda each: each.part):
            if (at := reached[part]) is None:
                continue
            own, within, blocks = working.take(at), np.zeros((1, 1, 1)), np.zeros((1, 1, 1))
            for each in batch:
                d, t = own.terms(each)
                turned = own.turned(t)
                fitted = np.einsum("cuf,cuf->cu", turned, t)
                if has_blocks:
                    block = model.stratum[each.members]
                    fitted += d / model.sizes[block]
                    blocks = blocks + self._block_sums(each, d, block)
                trace[part, at] += (d - fitted) @ each.copies
                squares[part, at] += (d * (d - 2 * fitted)) @ each.copies
                within = within + turned.swapaxes(1, 2) @ (t * each.copies[:, None])
            apart += squares[part]
            squares[part, at] += trace_of_square(within) + (blocks**2).sum(axis=(0, 2))
            products[at] += within
            all_blocks = all_blocks + blocks
        return QuadraticForm(
            trace, squares, apart + trace_of_square(products) + (all_blocks**2).sum(axis=(0, 2))
        )

    def _block_sums(self, units: UnitBatch, d: Floats, block: Ints) -> Floats:
        """Shaped (block, contrast, z). Their squares add up to the blocks' part of Σ dᵢ·dⱼ·hᵢⱼ²."""
        sizes = self.solution.model.sizes
        features = units.features[:, 0] * np.sqrt(2 / sizes[block, None])
        features[:, 0] = 1 / sizes[block]
        terms = (d * units.copies).T[:, :, None] * features[:, None]
        return sums_by(block, terms.reshape(len(block), -1), len(sizes)).reshape(
            -1, *terms.shape[1:]
        )


def _bounding_sums(units: UnitBatch, along: Projection, between: Bools | None) -> Floats:
    """A trace, and squares that give a lower bound on the df, shaped (working model, 2, contrast).

    They need only d and the form's diagonal. `between` is given for clusters.
    """
    a, seen = along.rows(units.adjusted), along.rows(units.seen)
    found = [(along.dots(a, a), along.dots(seen, seen))]
    if between is not None:
        ones = units.ones.swapaxes(1, 2)
        d, diagonal = (along.values(ones @ x)[:, 0].T ** 2 for x in (units.adjusted, units.seen))
        if not between.all():
            slope = along.rows(units.features[..., : units.seen.shape[2]])
            size, squares = (ones**2).sum(axis=(1, 2)), np.maximum(along.dots(slope, slope), 1e-300)
            for total, rows, most in zip((d, diagonal), (a, seen), found[0], strict=True):
                # Cauchy and Schwarz's bound holds back rounding, in a cluster that has no slope.
                within = np.minimum(along.dots(rows, slope) ** 2 / squares, most) * size
                np.copyto(total, within, where=~between[:, None])
        found.append((d, diagonal))
    return np.array([[each @ units.copies, (d * each) @ units.copies] for d, each in found])


@dataclass(frozen=True, eq=False)
class _Independent:
    """The working model of independent rows with one variance."""

    loadings: Floats
    meat: Floats

    @property
    def width(self) -> int:
        return len(self.meat)

    def turned(self, t: Floats) -> Floats:
        """t·S."""
        return t @ self.meat

    def take(self, contrasts: Index) -> Self:
        if isinstance(contrasts, slice):
            return self
        return replace(self, loadings=self.loadings[:, contrasts])

    def terms(self, units: UnitBatch) -> tuple[Floats, Floats]:
        """d, shaped (contrast, unit), and t, shaped (contrast, unit, feature)."""
        a = projected(units.adjusted, self.loadings)
        return row_dots(a, a), _products(a, units.features)


@dataclass(frozen=True, eq=False)
class _ClusterEffects(_Independent):
    """The working model in which each cluster has its own effect on a contrast, and no other noise.

    For a contrast `between` clusters that is a correlation of 1. Within them it is a random slope,
    and the coefficients' `meat` has an axis for the contrasts.
    """

    between: Bools

    @property
    def width(self) -> int:
        return 2 * len(self.loadings)

    def turned(self, t: Floats) -> Floats:
        """S is the `weighted_factor` of the meat, and too large to form for each contrast."""
        z, u = np.split(t, 2, axis=2)
        return np.concatenate([u - z @ self.meat, z], axis=2)

    def take(self, contrasts: Index) -> Self:
        if isinstance(contrasts, slice):
            return self
        meat = self.meat if self.meat.ndim == 2 else self.meat[contrasts]
        return type(self)(self.loadings[:, contrasts], meat, self.between[contrasts])

    def effects(self, units: UnitBatch) -> Floats:
        """The pattern in which each cluster's rows move, with a mean square of 1."""
        if self.between.all():
            return np.broadcast_to(units.ones, (*units.ones.shape[:2], len(self.between)))
        slope = projected(units.features[..., : len(self.loadings)], self.loadings)
        squares, size = row_dots(slope, slope).T, (units.ones**2).sum(axis=1)
        slope *= np.sqrt(size / np.maximum(squares, 1e-300))[:, None]
        slope[..., self.between] = units.ones
        return slope

    def terms(self, units: UnitBatch) -> tuple[Floats, Floats]:
        a, effects = projected(units.adjusted, self.loadings), self.effects(units)
        own, totals = row_dots(a, effects), _products(effects, units.influence)
        fitted = _products(a, units.features[..., : len(self.loadings)])
        return own * own, np.concatenate([fitted, own[..., None] * totals], 2)


def _products(by_contrast: Floats, by_feature: Floats) -> Floats:
    """Each unit's inner products, shaped (contrast, unit, feature)."""
    if by_contrast.shape[1] == 1:
        return by_contrast.T.swapaxes(1, 2) * by_feature[:, 0]
    return (by_contrast.swapaxes(1, 2) @ by_feature).swapaxes(0, 1)


def trace_of_square(matrices: Floats) -> Floats:
    return np.einsum("...ij,...ji->...", matrices, matrices)
