"""Mixed-model residuals by error stratum: within-group least-squares residuals, standardized
BLUPs of the random effects, and Cholesky residuals for an MMRM.

A fault in one stratum harms only the estimates that rest on it, so each also says how far its
units move the coefficients.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cbmframe.arrays import Floats, Ints
from cbmframe.means.fitters.model.solution import ModelMatrices, ModelSolution, RandomEffects
from cbmframe.tables.codes import lies_within, representatives, sums_by

ROUNDING = 1e-9  # a sum of squares this small, beside the one it came from, is 0


class Stratum(NamedTuple):
    """Residuals with mean 0 and variance `df`, which is 1 less their leverage.

    Each stands for `copies` units, and lies at one of the `rows`. `influence` gives the change in
    each coefficient when a unit's error is one SD. `term` is None for the rows themselves.
    """

    term: RandomEffects | None
    residuals: Floats
    df: Floats
    copies: Floats
    rows: Ints
    influence: Callable[[], Floats]

    def holds(self, column: Floats | Ints) -> bool:
        """Whether each unit has one value of a column."""
        return self.term is None or lies_within(self.term.level, column)


def level_bases(level: Ints, columns: Floats) -> Floats:
    """The columns made orthonormal within each level, or 0 where they add nothing there."""
    found = np.array(columns.T, np.float64)
    for at, each in enumerate(found):
        before = np.bincount(level, each * each)
        for other in found[:at]:
            each -= other * np.bincount(level, other * each)[level]
        after = np.bincount(level, each * each)
        each /= np.sqrt(np.where(after > ROUNDING * before, after, np.inf))[level]
    return found.T


@dataclass(frozen=True, eq=False)
class ResidualStrata:
    matrices: ModelMatrices
    solution: ModelSolution

    @cached_property
    def variance(self) -> float:
        """The residual's."""
        return float(self.solution.components[-1].covariance[0, 0])

    def of_rows(self) -> Stratum:
        """What neither the fixed terms nor the finest random term could explain."""
        x, residuals, copies = self.matrices.fixed, self.solution.residuals, self.matrices.counts
        if self.matrices.visits is not None:
            both = self._innovations()
        else:
            both = np.column_stack([x, residuals]) / np.sqrt(self.variance)
        lengths, leverage, whitened = np.sqrt(copies @ both[:, :-1] ** 2), np.zeros(len(x)), both
        if random := self.matrices.random:
            level = max(random, key=lambda each: each.level.max()).level
            own = [each.columns for each in random if np.array_equal(each.level, level)]
            for basis in level_bases(level, np.hstack(own)).T:
                both = both - basis[:, None] * sums_by(level, basis[:, None] * both)[level]
                leverage += basis**2
        x, residuals = both[:, :-1] / lengths, both[:, -1]
        values, vectors = np.linalg.eigh(x.T @ (x * copies[:, None]))
        x = x @ (vectors[:, values > ROUNDING] / np.sqrt(values[values > ROUNDING]))
        residuals = residuals - x @ ((copies * residuals) @ x)
        df = 1 - leverage - np.einsum("ij,ij->i", x, x)

        def influence() -> Floats:
            if random:
                return self._weights * np.sqrt(self.variance)
            return whitened[:, :-1] @ self.solution.covariance

        return Stratum(None, residuals, df.clip(0), copies, np.arange(len(x)), influence)

    def of_levels(self) -> Iterator[Stratum]:
        """Each random effect's predictions, over their SDs. Slopes are taken about their means."""
        for term, component in zip(self.matrices.random, self.solution.components, strict=False):
            level, triangle = term.level, np.asarray(np.linalg.qr(term.columns, mode="r"))
            triangle *= np.sign(triangle.diagonal())[:, None]
            columns, size = term.columns @ np.linalg.inv(triangle), len(triangle)
            pairs = (columns[:, :, None] * columns[:, None]).reshape(len(level), -1)
            products = sums_by(level, pairs).reshape(-1, size, size)
            spread = np.tile(triangle @ component.covariance @ triangle.T, (len(products), 1, 1))
            spread[:, 0, 0] += self._of_finer_terms(term) * len(level)
            # The scores Z'V⁻¹r have the covariance Z'V⁻¹Z.
            precision = np.linalg.solve(products @ spread + self.variance * np.eye(size), products)
            sds = np.sqrt(np.diagonal(precision, 0, 1, 2).clip(0))
            known = sds > ROUNDING * sds.max(axis=0)
            for column, sd, df in zip(
                columns.T, np.where(known, sds, np.inf).T, known.T, strict=True
            ):
                scores = np.bincount(level, column * self.solution.residuals) / self.variance

                def influence(level: Ints = level, z: Floats = column / sd[level]) -> Floats:
                    return sums_by(level, z[:, None] * self._weights)

                ones = np.ones(len(sd))
                yield Stratum(term, scores / sd, df * ones, ones, representatives(level), influence)

    def _of_finer_terms(self, term: RandomEffects) -> Floats | float:
        """The variance that the random intercepts nested in a term add to each level's mean."""
        found: Floats | float = 0.0
        for other, component in zip(self.matrices.random, self.solution.components, strict=False):
            is_finer = other.level.max() > term.level.max() and lies_within(other.level, term.level)
            if is_finer and other.effects[0] == term.effects[0] == "intercept":
                squares = np.bincount(term.level, np.bincount(other.level)[other.level])
                found = found + component.covariance[0, 0] * squares / np.bincount(term.level) ** 2
        return found

    @cached_property
    def _weights(self) -> Floats:
        """Each row's weight in each coefficient, V⁻¹XC, by Henderson's equations."""
        from scipy import sparse
        from scipy.sparse.linalg import splu

        x, parts = self.matrices.fixed, []
        for term, component in zip(self.matrices.random, self.solution.components, strict=False):
            values, vectors = np.linalg.eigh(component.covariance / self.variance)
            parts += [
                sparse.csc_matrix((column, (np.arange(len(x)), term.level)))
                for column in (term.columns @ vectors * np.sqrt(values.clip(0))).T
            ]
        z = sparse.hstack(parts)
        system = sparse.csc_matrix(z.T @ z + sparse.identity(z.shape[1]))
        effects = splu(system, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).solve(z.T @ x)
        return np.asarray((x - z @ effects) @ self.solution.covariance / self.variance)

    def _innovations(self) -> Floats:
        """X and the residuals, each visit given its subject's earlier ones, and with variance 1."""
        visits = self.matrices.visits
        assert visits is not None
        at, count = (visits.subject, visits.visit), len(visits.labels)
        seen = np.zeros((visits.subject.max() + 1, count), np.bool_)
        both = np.zeros((*seen.shape, self.matrices.fixed.shape[1] + 1))
        seen[at], both[at] = True, np.column_stack([self.matrices.fixed, self.solution.residuals])
        pairs = seen[:, :, None] & seen[:, None]
        covariances = np.where(pairs, self.solution.components[0].covariance, np.eye(count))
        return np.asarray(np.linalg.solve(np.linalg.cholesky(covariances), both)[at])
