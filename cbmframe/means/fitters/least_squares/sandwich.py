"""The bias-reduced sandwich covariance CR2, and its Satterthwaite df (Bell and McCaffrey, 2002).

Rows fall into independent *units*: clusters, or single rows, for which CR2 is HC2. In the model's
whitened coordinates z, the residuals of independent rows of one variance have the covariance
I − F·S·F', where F is z, or (z, w·z) with weights. Each unit's residuals are multiplied by the
inverse root of its own block of that (Pustejovsky and Tipton, 2018).

A variance estimate is then a quadratic form, whose matrix over the units is diag(d) − t·S·t'. Its
degrees of freedom are its squared trace over its sum of squares. Units also fall into *parts*: sets
of groups that share no cluster, each of which may have a variance of its own.

Blocks that the model has absorbed are not among z. Within clusters they change nothing. Single rows
have 1/n of their block as further leverage, and as a further product with each other row of it.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from typing import NamedTuple, Self

import numpy as np

from cbmframe.arrays import Bools, Floats, Index, Ints, stable_order
from cbmframe.kernels.threads import slices
from cbmframe.means.fitters.least_squares.projection import (
    Projection,
    by_cross_products,
    projected,
    row_dots,
)
from cbmframe.means.fitters.least_squares.solution import Solution
from cbmframe.progress import track
from cbmframe.tables.codes import sums_by

# Sizes of blocks of work and of caches, which change no result.
_BLOCK_CELLS = 2**17
_KEPT_CELLS = 20_000_000
_CONTRASTS_AT_ONCE = 32
_NARROW, _WIDE = 9, 16
_FLAT = 1e-14  # an eigenvalue of correlations that is no more than their rounding
# Beyond this many operations, a lower bound stands in for the df. It is exact for plain groups.
MOST_WORK = 3e9
NO_RESIDUAL = 1e-10  # a residual's variance that is no more than rounding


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


class _Units(NamedTuple):
    """Some units of one part, shaped (unit, row, ...). A long cluster is rotated into few rows.

    `features` is F, and `influence` is w·z. `adjusted` is the influence under the inverse root,
    and `seen` its projection on what residuals can show. `scores` is shaped (unit, outcome, z).
    Single rows have their positions as `members`, and the variance that is `left` in a residual.
    """

    part: int
    copies: Floats
    ones: Floats
    features: Floats
    influence: Floats
    adjusted: Floats
    seen: Floats
    scores: Floats
    members: Ints | None = None
    left: Floats | None = None


@dataclass(frozen=True, eq=False)
class Sandwich:
    """The sandwich of a model whose rows are at hand."""

    solution: Solution

    @cached_property
    def parts(self) -> Ints:
        """Each group's part."""
        part = np.arange(self.solution.model.coding.groups)
        if self.solution.model.rows.cluster is None:
            return part
        cluster, group, _ = self.solution.cluster_cells
        while True:
            lowest = np.full(cluster.max() + 1, len(part))
            np.minimum.at(lowest, cluster, part[group])
            if (lowest[cluster] == part[group]).all():
                return np.unique(part, return_inverse=True)[1]
            np.minimum.at(part, group, lowest[cluster])

    def covariance(self, *, hc3: bool = False) -> Floats:
        """That of the cell means and slopes, for each outcome. HC3 is for single rows."""
        loadings = self.solution.loadings
        total = np.zeros((len(self.solution.model.analyses), len(loadings), len(loadings)))
        for units in self._units():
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
        for units in self._units():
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
        units = len(self._cluster_rows) if clustered else len(model.rows)
        width = len(self._residual_factor) + (model.products.strata - 1) * model.rows.has_blocks
        exact = units * size * width**2 <= MOST_WORK
        expected = _quadratic(self._meat, loadings)
        between = None
        if clustered:
            # Chance imbalance within clusters must not pass for a contrast between them.
            between = _quadratic(self._between[0], loadings) > expected * (0.5 + 1e-9)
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
    ) -> Iterator[tuple[_Units, Index, Projection]]:
        """Each batch of units, with each set of contrasts in which it has some weight."""
        reached, quantities = self._reached(loadings), self.solution.loadings
        shared = None if few else by_cross_products(contrasts, quantities)
        units = track(self._units(), "Degrees of freedom")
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
            workings, reached = [_Independent(chunk, self._residual_factor)], self._reached(chunk)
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
    def _meat(self) -> Floats:
        """Σ w²·z·z': the covariance of the coefficients, if rows are independent and alike."""
        solution, rows = self.solution, self.solution.model.rows
        total = np.eye(solution.dimension)
        if rows.weights is not None and rows.mass is not None:
            total[:] = 0.0
            for some in solution.model.chunks("Weighting"):
                z = solution.whitened(some)
                total += z.T @ (z * (rows.weights[some] * rows.mass[some])[:, None])
        return total

    @cached_property
    def _residual_factor(self) -> Floats:
        """S, in the residuals' covariance I − F·S·F'."""
        rows = self.solution.model.rows
        if rows.has_blocks and rows.cluster is None:
            return np.diag(np.append(0.0, np.ones(len(self._meat) - 1)))  # they hold the intercept
        return self._meat if rows.weights is None else weighted_factor(self._meat)

    @cached_property
    def _cluster_rows(self) -> Ints:
        assert self.solution.model.rows.cluster is not None
        return np.bincount(self.solution.model.rows.cluster)

    @property
    def cluster_sizes(self) -> Floats | None:
        rows = self.solution.model.rows
        return (
            None if rows.cluster is None else np.bincount(rows.cluster, rows.copies).astype(float)
        )

    @property
    def effective_units(self) -> float:
        """Kish's number of equal units that would weigh as evenly."""
        rows = self.solution.model.rows
        if rows.cluster is not None:
            totals = np.bincount(rows.cluster, rows.mass).astype(float)
            return float(totals.sum() ** 2 / (totals @ totals))
        total = self.solution.model.products.totals.sum()
        if rows.weights is None or rows.mass is None:
            return float(total)
        return float(total**2 / (rows.weights @ rows.mass))

    def _units(self) -> Iterable[_Units]:
        return self._made() if self._kept is None else self._kept

    @cached_property
    def _kept(self) -> list[_Units] | None:
        model, width = self.solution.model, len(self._residual_factor)
        rows = len(model.rows)
        if model.rows.cluster is not None:
            rows = int(np.minimum(2 * self._cluster_rows, width + 1).sum())
        return (
            list(self._made()) if rows * width * (4 + len(model.analyses)) < _KEPT_CELLS else None
        )

    def _made(self) -> Iterator[_Units]:
        model = self.solution.model
        rows, budget = (
            model.rows,
            _BLOCK_CELLS // (len(self._residual_factor) * len(model.analyses)),
        )
        if rows.cluster is None:
            order = np.argsort(rows.group, kind="stable")
            for part, members in enumerate(np.split(order, np.bincount(rows.group).cumsum()[:-1])):
                for some in slices(len(members), max(budget, 16)):
                    yield self._of_rows(part, members[some, None], None)
            return
        sizes, width = self._cluster_rows, len(self._residual_factor) + 1 + len(model.analyses)
        if rows.subject is None and width <= _NARROW and len(rows) > 2 * width * len(sizes):
            yield from self._of_products()
            return
        order = stable_order(rows.cluster, len(sizes))
        starts = sizes.cumsum() - sizes
        # Clusters of like size are padded to one length, so that they are solved together.
        kinds = self.parts[rows.group[order[starts]]] * 64 + np.frexp(sizes - 1)[1]
        for kind in np.unique(kinds).tolist():
            alike = np.flatnonzero(kinds == kind)
            places = np.arange(sizes[alike].max())
            # Each batch costs every contrast a width², so a wide model's are larger.
            at_once = max(budget, min(width * len(places), _WIDE * budget)) // len(places)
            for some in slices(len(alike), max(at_once, 1)):
                filled = places < sizes[alike[some], None]
                members = order[starts[alike[some], None] + places * filled]
                yield self._of_rows(kind // 64, members, filled)

    def _of_products(self) -> Iterator[_Units]:
        """Long clusters of few columns, rotated by way of their cross-products, with no sorting."""
        solution, rows, width = (
            self.solution,
            self.solution.model.rows,
            len(self._residual_factor) + 1,
        )
        assert rows.cluster is not None
        products = np.zeros((width, width + len(solution.model.analyses), len(self._cluster_rows)))
        for some in slices(len(rows), _BLOCK_CELLS // 4):
            cluster, z = rows.cluster[some], [*np.ascontiguousarray(solution.whitened(some).T)]
            weighted = [] if rows.weights is None else [each * rows.weights[some] for each in z]
            columns = [*z, *weighted, np.ones(len(cluster)), *solution.residuals[some].T]
            for i in range(width):
                first = columns[i] if rows.copies is None else columns[i] * rows.copies[some]
                for j in range(i, len(columns)):
                    np.add.at(products[i, j], cluster, first * columns[j])
        cluster, group, _ = solution.cluster_cells
        parts = np.empty(products.shape[2], np.intp)
        parts[cluster] = self.parts[group]
        for part in np.unique(parts).tolist():
            members = np.flatnonzero(parts == part)
            for some in slices(len(members), _BLOCK_CELLS // width**2):
                both, residuals = _rotated(products[..., members[some]].transpose(2, 0, 1))
                features, ones = both[..., :-1], both[..., -1:]
                influence = features[..., -solution.dimension :]
                adjusted, seen = _adjusted(features, self._residual_factor, influence)
                scores, copies = residuals.swapaxes(1, 2) @ adjusted, np.ones(len(both))
                yield _Units(part, copies, ones, features, influence, adjusted, seen, scores)

    def _of_rows(self, part: int, members: Ints, filled: Bools | None) -> _Units:
        """`members` is shaped (unit, row), and `filled` marks its real rows in clusters."""
        solution, rows = self.solution, self.solution.model.rows
        copies = np.ones(members.shape) if rows.copies is None else rows.copies[members]
        z = solution.whitened(members.ravel()).reshape(*members.shape, -1)
        residuals, ones = solution.residuals[members], np.ones((*members.shape, 1))
        if filled is not None:
            ones = np.sqrt(copies * filled)[..., None]
            z, residuals, copies = z * ones, residuals * ones, np.ones((len(z), 1))
        features = z
        if rows.weights is not None:
            features = np.concatenate([z, z * rows.weights[members, None]], axis=2)
        level = None
        if rows.subject is not None:
            effects = solution.levels[rows.subject[members]] * ones
            share = (features[..., -z.shape[2]] * z[..., 0]).sum(axis=1, keepdims=True)
            level = (features[..., -z.shape[2], None] * effects).sum(axis=1) / np.sqrt(1 - share)
        if members.shape[1] > features.shape[2] + 1:
            rotation, both = np.linalg.qr(np.concatenate([features, ones], axis=2))
            features, ones = both[..., :-1], both[..., -1:]
            residuals = rotation.swapaxes(1, 2) @ residuals
        influence = features[..., -z.shape[2] :]
        single = left = None
        if filled is None:
            single, model = members[:, 0], solution.model
            left = 1 - ((features[:, 0] @ self._residual_factor) * features[:, 0]).sum(axis=1)
            if rows.has_blocks:
                left -= 1 / model.sizes[model.stratum[single]]
            adjusted, seen = _divided(influence, left)
        else:
            adjusted, seen = _adjusted(features, self._residual_factor, influence)
        scores = residuals.swapaxes(1, 2) @ adjusted
        if level is not None:
            # Subjects' effects cancel from every contrast, but not from the means themselves.
            scores[..., 0] = np.nan_to_num(level, posinf=0.0, neginf=0.0)
        return _Units(
            part, copies[:, 0], ones, features, influence, adjusted, seen, scores, single, left
        )

    @cached_property
    def _between(self) -> tuple[Floats, Floats]:
        """The part of `_meat` that lies between the clusters' means; and the covariance of the
        coefficients if each cluster's rows move as one.
        """
        totals = np.vstack([(each.ones * each.influence).sum(axis=1) for each in self._units()])
        sizes = np.vstack([(each.ones**2).sum(axis=1) for each in self._units()])
        return totals.T @ (totals / sizes), totals.T @ totals

    def _cluster_effects(self, loadings: Floats, between: Bools) -> "_ClusterEffects":
        working = _ClusterEffects(loadings, self._between[1], between)
        if between.all():
            return working
        totals = (_products(working.effects(each), each.influence) for each in self._units())
        return replace(working, meat=np.asarray(sum(t.swapaxes(1, 2) @ t for t in totals)))

    def _quadratic_form(
        self, working: "_Independent", reached: list[Index | None]
    ) -> QuadraticForm:
        model, size = self.solution.model, working.loadings.shape[1]
        trace, squares = np.zeros((2, len(reached), size))
        has_blocks = model.rows.has_blocks and model.rows.cluster is None
        products, apart = np.zeros((size, working.width, working.width)), np.zeros(size)
        all_blocks = np.zeros((1, 1, 1))
        for part, batch in groupby(self._units(), lambda each: each.part):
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

    def _block_sums(self, units: _Units, d: Floats, block: Ints) -> Floats:
        """Shaped (block, contrast, z). Their squares add up to the blocks' part of Σ dᵢ·dⱼ·hᵢⱼ²."""
        sizes = self.solution.model.sizes
        features = units.features[:, 0] * np.sqrt(2 / sizes[block, None])
        features[:, 0] = 1 / sizes[block]
        terms = (d * units.copies).T[:, :, None] * features[:, None]
        return sums_by(block, terms.reshape(len(block), -1), len(sizes)).reshape(
            -1, *terms.shape[1:]
        )


def _quadratic(matrix: Floats, loadings: Floats) -> Floats:
    return np.einsum("zc,zc->c", matrix @ loadings, loadings)


def _bounding_sums(units: _Units, along: Projection, between: Bools | None) -> Floats:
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


def weighted_factor(meat: Floats) -> Floats:
    """The S for features (z, u) of residuals ε − z·Σ u·ε, where Σ u·u' is `meat`."""
    identity = np.broadcast_to(np.eye(meat.shape[-1]), meat.shape)
    return np.block([[-meat, identity], [identity, 0 * identity]])


def _rotated(products: Floats) -> tuple[Floats, Floats]:
    """Few rows of features and of residuals, from the upper triangle of their cross-products."""
    width = products.shape[1]
    lengths = np.sqrt(np.diagonal(products, axis1=1, axis2=2))[..., None]
    scaled = products / np.where(lengths > 0, lengths, np.inf)
    correlations = scaled[..., :width] / np.where(lengths > 0, lengths, np.inf).swapaxes(1, 2)
    values, vectors = np.linalg.eigh(correlations, UPLO="U")
    rank = int((values > _FLAT * width).sum(axis=1).max())
    roots = np.sqrt(values * (values > _FLAT * width))[:, -rank:, None]
    turn = vectors.swapaxes(1, 2)[:, -rank:]
    residuals = turn @ scaled[..., width:] / np.where(roots > 0, roots, np.inf)
    return roots * turn * lengths.swapaxes(1, 2), residuals


def _divided(influence: Floats, left: Floats) -> tuple[Floats, Floats]:
    seen = influence * (left > NO_RESIDUAL)[:, None, None]
    return seen / np.sqrt(np.maximum(left, NO_RESIDUAL))[:, None, None], seen


def _adjusted(features: Floats, factor: Floats, influence: Floats) -> tuple[Floats, Floats]:
    if features.shape[1] == 1:
        return _divided(influence, 1 - ((features[:, 0] @ factor) * features[:, 0]).sum(axis=1))
    block = np.eye(features.shape[1]) - features @ factor @ features.swapaxes(1, 2)
    values, vectors = np.linalg.eigh(block)
    seen = (vectors.swapaxes(1, 2) @ influence) * (values > NO_RESIDUAL)[..., None]
    return vectors @ (seen / np.sqrt(np.maximum(values, NO_RESIDUAL))[..., None]), vectors @ seen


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

    def terms(self, units: _Units) -> tuple[Floats, Floats]:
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

    def effects(self, units: _Units) -> Floats:
        """The pattern in which each cluster's rows move, with a mean square of 1."""
        if self.between.all():
            return np.broadcast_to(units.ones, (*units.ones.shape[:2], len(self.between)))
        slope = projected(units.features[..., : len(self.loadings)], self.loadings)
        squares, size = row_dots(slope, slope).T, (units.ones**2).sum(axis=1)
        slope *= np.sqrt(size / np.maximum(squares, 1e-300))[:, None]
        slope[..., self.between] = units.ones
        return slope

    def terms(self, units: _Units) -> tuple[Floats, Floats]:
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
