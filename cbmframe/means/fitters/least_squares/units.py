"""Each independent unit's residuals, adjusted as CR2 needs (Pustejovsky and Tipton, 2018).

Rows fall into *units*: clusters, or single rows, for which CR2 is HC2. In the model's whitened
coordinates z, the residuals of independent rows of one variance have the covariance I − F·S·F',
where F is z, or (z, w·z) with weights. Each unit's residuals are multiplied by the inverse root of
its own block of that. Units also fall into *parts*: sets of groups that share no cluster, each of
which may have a variance of its own.

Blocks that the model has absorbed are not among z. Within clusters they change nothing. Single rows
have 1/n of their block as further leverage, and as a further product with each other row of it.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cbmframe.arrays import Bools, Floats, Ints, quadratic_forms, stable_order
from cbmframe.kernels.threads import slices
from cbmframe.means.fitters.least_squares.solution import Solution

# Sizes of blocks of work and of caches, which change no result.
_BLOCK_CELLS = 2**17
_KEPT_CELLS = 20_000_000
_NARROW, _WIDE = 9, 16
_FLAT = 1e-14  # an eigenvalue of correlations that is no more than their rounding
NO_RESIDUAL = 1e-10  # a residual's variance that is no more than rounding


class UnitBatch(NamedTuple):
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
class AdjustedUnits:
    """Those of a model whose rows are at hand, in batches."""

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

    @cached_property
    def meat(self) -> Floats:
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
    def residual_factor(self) -> Floats:
        """S, in the residuals' covariance I − F·S·F'."""
        rows = self.solution.model.rows
        if rows.has_blocks and rows.cluster is None:
            return np.diag(np.append(0.0, np.ones(len(self.meat) - 1)))  # they hold the intercept
        return self.meat if rows.weights is None else weighted_factor(self.meat)

    @cached_property
    def cluster_rows(self) -> Ints:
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

    def batches(self) -> Iterable[UnitBatch]:
        return self._made() if self._kept is None else self._kept

    @cached_property
    def _kept(self) -> list[UnitBatch] | None:
        model, width = self.solution.model, len(self.residual_factor)
        rows = len(model.rows)
        if model.rows.cluster is not None:
            rows = int(np.minimum(2 * self.cluster_rows, width + 1).sum())
        return (
            list(self._made()) if rows * width * (4 + len(model.analyses)) < _KEPT_CELLS else None
        )

    def _made(self) -> Iterator[UnitBatch]:
        model = self.solution.model
        rows, budget = (
            model.rows,
            _BLOCK_CELLS // (len(self.residual_factor) * len(model.analyses)),
        )
        if rows.cluster is None:
            order = stable_order(rows.group, model.coding.groups)
            for part, members in enumerate(np.split(order, np.bincount(rows.group).cumsum()[:-1])):
                for some in slices(len(members), max(budget, 16)):
                    yield self._of_rows(part, members[some, None], None)
            return
        sizes, width = self.cluster_rows, len(self.residual_factor) + 1 + len(model.analyses)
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

    def _of_products(self) -> Iterator[UnitBatch]:
        """Long clusters of few columns, rotated by way of their cross-products, with no sorting."""
        solution, rows, width = (
            self.solution,
            self.solution.model.rows,
            len(self.residual_factor) + 1,
        )
        assert rows.cluster is not None
        products = np.zeros((width, width + len(solution.model.analyses), len(self.cluster_rows)))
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
                adjusted, seen = _adjusted(features, self.residual_factor, influence)
                scores, copies = residuals.swapaxes(1, 2) @ adjusted, np.ones(len(both))
                yield UnitBatch(part, copies, ones, features, influence, adjusted, seen, scores)

    def _of_rows(self, part: int, members: Ints, filled: Bools | None) -> UnitBatch:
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
            left = 1 - quadratic_forms(features[:, 0], self.residual_factor)
            if rows.has_blocks:
                left -= 1 / model.sizes[model.stratum[single]]
            adjusted, seen = _divided(influence, left)
        else:
            adjusted, seen = _adjusted(features, self.residual_factor, influence)
        scores = residuals.swapaxes(1, 2) @ adjusted
        if level is not None:
            # Subjects' effects cancel from every contrast, but not from the means themselves.
            scores[..., 0] = np.nan_to_num(level, posinf=0.0, neginf=0.0)
        return UnitBatch(
            part, copies[:, 0], ones, features, influence, adjusted, seen, scores, single, left
        )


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
        return _divided(influence, 1 - quadratic_forms(features[:, 0], factor))
    block = np.eye(features.shape[1]) - features @ factor @ features.swapaxes(1, 2)
    values, vectors = np.linalg.eigh(block)
    seen = (vectors.swapaxes(1, 2) @ influence) * (values > NO_RESIDUAL)[..., None]
    return vectors @ (seen / np.sqrt(np.maximum(values, NO_RESIDUAL))[..., None]), vectors @ seen
