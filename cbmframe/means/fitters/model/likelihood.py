"""The restricted likelihood and its exact derivatives, from sums that do not grow with the rows.

The outcome's covariance is a multiple of V = V₁ + Z₂Γ₂Z₂ᵀ. V₁ is block diagonal, and is
eliminated block by block. Any other random effects, Z₂, join X in one dense system, which is the
penalised least squares of Bates, Mächler, Bolker and Walker (2015). V is linear in its
parameters, the lower triangles of the covariance matrices, so with P the REML projection the
derivatives are those of Harville (1977):

    gradient     tr(PVₐ) − yᵀPVₐPy
    expected     tr(PVₐPVᵦ)
    observed     2yᵀPVₐPVᵦPy − tr(PVₐPVᵦ)
"""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from cbmframe.arrays import Floats, Ints
from cbmframe.errors import DataError

Matrix = Any  # a NumPy array, or a scipy sparse array where that would be large
CHUNK = 2**21  # numbers in a temporary array
# Conventional: residuals this small beside the outcome are its rounding errors.
ROUNDING = 1e-13
INVERTIBLE = 1e-4  # conventional: a relative variance whose inverse costs few digits


def dense(matrix: Matrix) -> Floats:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


@cache
def symmetric_basis(sizes: tuple[int, ...]) -> Floats:
    """For each parameter of a block-diagonal symmetric matrix, the matrix's derivative."""
    starts = np.cumsum([0, *sizes])
    rows, columns = np.hstack(
        [np.add(np.tril_indices(size), start) for size, start in zip(sizes, starts, strict=False)]
    )
    basis = np.zeros((len(rows), starts[-1], starts[-1]))
    each = np.arange(len(rows))
    basis[each, rows, columns] = basis[each, columns, rows] = 1
    return basis


class Standardized(NamedTuple):
    """`columns` are an orthonormal basis of X, and then the least-squares residual with SD 1.

    The fit sees only these, so units and offsets cannot affect it.
    """

    columns: Floats
    triangle: Floats
    least_squares: Floats
    unit: float

    @classmethod
    def of(cls, outcome: Floats, fixed: Floats) -> "Standardized":
        from scipy.linalg import qr

        basis, triangle = qr(fixed, mode="economic", check_finite=False)
        centre = outcome.mean()
        effects = (outcome - centre) @ basis
        residuals = outcome - centre - basis @ effects
        largest = np.abs(residuals).max()
        if len(outcome) <= len(effects) or largest <= ROUNDING * np.abs(outcome).max():
            raise DataError(
                "The fixed terms fit the outcome exactly, so no variation is left to judge them "
                "by. Remove a term, or check that the outcome was not computed from them."
            )
        unit = largest * (residuals / largest).std()
        effects += centre * basis.sum(axis=0)
        return cls(np.column_stack([basis, residuals / unit]), triangle, effects, float(unit))


class Remainder(NamedTuple):
    """Where the parameters lie in Γ₂: entry (`rows`, `columns`) is the parameter `owner`."""

    size: int
    rows: Ints
    columns: Ints
    owner: Ints


@dataclass(frozen=True, eq=False, kw_only=True)
class BlockSums:
    """The data U = [Z₂, X, y], reduced to blocks of k rows.

    A block's covariance is `base` + RΓ₁Rᵀ, with R its `loadings`, and it counts `copies` times
    in the determinant. `within` is UᵀU of the rows outside every block, whose variance is the
    residual's; without it there is no residual variance. `sizes` are those of the covariance
    matrices, of which the first `leading` make up Γ₁. `df` is the rows less X's columns.
    """

    rows: Matrix
    loadings: Floats
    base: Floats
    copies: Floats
    sizes: tuple[int, ...]
    leading: int
    df: int
    within: Floats | None = None
    remainder: Remainder | None = None

    def mixed_by(self, blocks: Floats) -> Matrix:
        """The rows, with each block multiplied by its own matrix."""
        count, k, _ = blocks.shape
        if isinstance(self.rows, np.ndarray):
            return (blocks @ self.rows.reshape(count, k, -1)).reshape(count * k, -1)
        from scipy.sparse import bsr_array

        return bsr_array((blocks, np.arange(count), np.arange(count + 1))).tocsr() @ self.rows


class Slopes(NamedTuple):
    """The deviance's derivatives. `traces` are tr(PVₐ), and `squares` yᵀPVₐPy over the scale."""

    traces: Floats
    squares: Floats
    expected: Floats
    observed: Floats


class RestrictedFit:
    """The fit at given covariances, each passed as a factor L of LLᵀ.

    Raises LinAlgError where V is singular. Below, F = UᵀV₁⁻¹U, T = Z₁ᵀV₁⁻¹U, M = Z₁ᵀV₁⁻¹Z₁,
    and S is such that P = V₁⁻¹ − V₁⁻¹USUᵀV₁⁻¹.
    """

    def __init__(self, sums: BlockSums, factors: list[Floats]) -> None:
        from scipy.linalg.lapack import dpotrf, dpotrs

        self.sums, self.factors = sums, factors
        self.basis = symmetric_basis(sums.sizes[: sums.leading])
        self.parameters = _triangles([factor @ factor.T for factor in factors])
        k = self.basis.shape[1]
        self.leading = (self.parameters[: len(self.basis)] @ self.basis.reshape(-1, k * k)).reshape(
            k, k
        )
        blocks = sums.base + sums.loadings @ self.leading @ sums.loadings.swapaxes(1, 2)
        roots = np.sqrt(blocks) if k == 1 else np.linalg.cholesky(blocks)
        self.whitener = 1 / roots if k == 1 else np.linalg.inv(roots)
        whitened = sums.mixed_by(self.whitener)
        self.products = dense(whitened.T @ whitened)
        if sums.within is not None:
            self.products += sums.within

        self.q = q = sums.remainder.size if sums.remainder else 0
        self.factor: Matrix = (
            self._repeated(factors[sums.leading :], len(self.products)) if q else None
        )
        system = self._between(self.products, transposed=True)
        np.einsum("ii->i", system)[:q] += 1
        self.root, failed = dpotrf(system[:-1, :-1], lower=True)
        if failed:
            raise np.linalg.LinAlgError
        solved = dpotrs(self.root, system[:-1, -1], lower=True)[0]
        squares = system[-1, -1] - solved @ system[:-1, -1]
        if not squares > 0:
            raise np.linalg.LinAlgError
        # The combination of U's columns that V₁⁻¹ turns into Py.
        self.weights = np.append(-solved, 1)
        if q:
            self.weights = self.factor @ self.weights
        self.scale = 1.0 if sums.within is None else squares / sums.df
        self.deviance = float(
            2 * (sums.copies @ np.log(roots.diagonal(0, 1, 2))).sum()
            + 2 * np.log(self.root.diagonal()).sum()
            + sums.df * np.log(2 * np.pi * self.scale)
            + squares / self.scale
        )

    def _repeated(self, matrices: list[Floats], size: int) -> Matrix:
        """Each matrix at every level of its term, as in Γ₂, and then the identity up to `size`."""
        assert self.sums.remainder is not None
        q, rows, columns, owner = self.sums.remainder
        lower, upper = _triangles(matrices), _triangles([each.T for each in matrices])
        values = np.where(rows >= columns, lower[owner], upper[owner])
        if isinstance(self.sums.rows, np.ndarray):
            repeated = np.eye(size)
            repeated[rows, columns] = values
            return repeated
        from scipy.sparse import csr_array

        rest = np.arange(q, size)
        places = np.append(rows, rest), np.append(columns, rest)
        return csr_array((np.append(values, np.ones(size - q)), places))

    def _between(self, symmetric: Floats, transposed: bool = False) -> Floats:
        if not self.q:
            return symmetric.copy()
        factor = self.factor.T if transposed else self.factor
        return factor @ (factor @ symmetric).T

    @cached_property
    def inverse(self) -> Floats:
        """S, with zeros for y. Its block for X is the coefficients' covariance, over the scale."""
        from scipy.linalg.lapack import dpotri

        lower = dpotri(self.root, lower=True)[0]
        inverse = np.zeros_like(self.products)
        inverse[:-1, :-1] = lower + lower.T
        np.einsum("ii->i", inverse)[:] /= 2
        return self._between(inverse)

    @cached_property
    def _leading_parts(self) -> tuple[Matrix, Floats]:
        """T, and the blocks of M."""
        loadings = self.whitener @ self.sums.loadings
        turned = loadings.swapaxes(1, 2)
        return self.sums.mixed_by(turned @ self.whitener), turned @ loadings

    @cached_property
    def _remainder_parts(self) -> tuple[Floats, Floats]:
        """H with PZ₂ = V₁⁻¹UH, and K = Z₂ᵀPZ₂."""
        covariances = [factor @ factor.T for factor in self.factors[self.sums.leading :]]
        if all(np.linalg.eigvalsh(each)[0] > INVERTIBLE for each in covariances):
            # H = SΓ₂⁻¹ and K = Γ₂⁻¹(I − H) are quicker, and keep their digits at a large variance.
            inverses = [np.asarray(np.linalg.inv(each), float) for each in covariances]
            precision = self._repeated(inverses, self.q)
            weights = (precision @ self.inverse[: self.q]).T
            return weights, precision @ (np.eye(self.q) - weights[: self.q])
        weights = self.inverse @ self.products[:, : self.q]
        np.negative(weights, out=weights)
        np.einsum("ii->i", weights[: self.q])[:] += 1
        return weights, self.products[: self.q] @ weights

    def scores(self, weights: Floats) -> tuple[Floats, Floats]:
        """ZᵀV₁⁻¹U times columns of weights: for Z₁ by block, and for Z₂."""
        t, m = self._leading_parts
        return (t @ weights).reshape(*m.shape[:2], -1), self.products[: self.q] @ weights

    def _projected(self, first: Floats, second: Floats) -> Floats:
        """(Zw)ᵀP(Zw), for columns w that are laid out as `scores` gives them."""
        t, m = self._leading_parts
        flat = first.reshape(-1, first.shape[2])
        summed = t.T @ flat
        result = flat.T @ (m @ first).reshape(flat.shape) - summed.T @ self.inverse @ summed
        if self.q:
            h, k = self._remainder_parts
            cross = summed.T @ h @ second
            result += cross + cross.T + second.T @ k @ second
        return result

    def _explained(self) -> Floats:
        """The diagonal blocks of TSTᵀ."""
        t, m = self._leading_parts
        k, width = m.shape[1], t.shape[1]
        step = k * max(CHUNK // (k * width), 1)
        parts = (t[start : start + step] for start in range(0, t.shape[0], step))
        return np.concatenate(
            [
                (part @ self.inverse).reshape(-1, k, width)
                @ dense(part).reshape(-1, k, width).swapaxes(1, 2)
                for part in parts
            ]
        )

    @cached_property
    def _sandwiches(self) -> Floats:
        """UᵀV₁⁻¹VₐV₁⁻¹U for each parameter of Γ₁."""
        t, m = self._leading_parts
        k, width = m.shape[1], t.shape[1]
        wide = t.reshape((len(m), k * width))
        pairs = dense(wide.T @ wide).reshape(k, width, k, width).swapaxes(1, 2)
        return (self.basis.reshape(-1, k * k) @ pairs.reshape(k * k, -1)).reshape(-1, width, width)

    @cached_property
    def slopes(self) -> Slopes:
        sums, m = self.sums, self._leading_parts[1]
        a, k, _ = self.basis.shape
        count = len(self.parameters)
        basis, flat = self.basis.reshape(a, -1), m.reshape(len(m), -1)
        counted = sums.copies[:, None] * flat
        explained = self._explained().reshape(flat.shape)
        traces, expected = np.empty(count), np.empty((count, count))
        traces[:a] = basis @ (counted - explained).sum(axis=0)
        kronecker = (flat.T @ (counted - 2 * explained)).reshape(k, k, k, k).swapaxes(1, 2)
        solved = self.inverse @ self._sandwiches
        expected[:a, :a] = basis @ kronecker.reshape(k * k, -1) @ basis.T
        expected[:a, :a] += solved.reshape(a, -1) @ solved.swapaxes(1, 2).reshape(a, -1).T
        del solved

        first, second = self.scores(self.weights[:, None])
        moved = np.zeros((len(m), k, count)), np.zeros((self.q, count))
        moved[0][:, :, :a] = (first[:, :, 0] @ self.basis).transpose(1, 2, 0)
        if sums.remainder:
            _, rows, columns, owner = sums.remainder
            h, inner = self._remainder_parts
            owned = np.eye(count - a)[owner]
            traces[a:] = inner[rows, columns] @ owned
            picked = inner[columns][:, rows]
            expected[a:, a:] = owned.T @ (picked * picked.T) @ owned
            for index, sandwich in enumerate(self._sandwiches):
                cross = np.einsum("ij,ij->j", h[:, rows], (sandwich @ h)[:, columns])
                expected[index, a:] = expected[a:, index] = cross @ owned
            moved[1][rows, a + owner] = second[columns, 0]
        squares = first.ravel() @ moved[0].reshape(-1, count) + second[:, 0] @ moved[1]
        observed = 2 * self._projected(*moved) / self.scale - expected
        return Slopes(traces, squares / self.scale, expected, observed)

    def covariance_slopes(self) -> Floats:
        """The derivative of the coefficients' covariance by each parameter, over the scale."""
        weights = self.inverse[:, self.q : -1]
        slopes = weights.T @ self._sandwiches @ weights
        if self.sums.remainder is None:
            return slopes
        _, rows, columns, owner = self.sums.remainder
        second = self.products[: self.q] @ weights
        owned = (owner == index for index in range(owner.max() + 1))
        return np.concatenate([slopes, [second[rows[o]].T @ second[columns[o]] for o in owned]])

    def coefficient_slopes(self) -> Floats:
        """The derivative of the coefficients by each parameter of Γ₁, up to its sign."""
        return self._sandwiches @ self.weights @ self.inverse[:, self.q : -1]

    def added_covariance(self, directions: Floats) -> Floats:
        """What estimating the parameters adds to the coefficients' covariance, over the scale.

        The parameters' covariance is the sum of the squares of the rows of `directions`. This is
        Λ of Kenward and Roger (1997), after Kackar and Harville (1984).
        """
        first, second = self.scores(self.inverse[:, self.q : -1])
        a = len(self.basis)
        total = np.zeros((first.shape[2],) * 2)
        for direction in directions:
            moved = np.zeros_like(second)
            if self.sums.remainder:
                _, rows, columns, owner = self.sums.remainder
                np.add.at(moved, rows, direction[a + owner, None] * second[columns])
            total += self._projected((self.basis.T @ direction[:a]) @ first, moved)
        return total


@cache
def lower_triangle(size: int) -> tuple[Ints, ...]:
    return np.tril_indices(size)


def _triangles(matrices: list[Floats]) -> Floats:
    return np.concatenate([matrix[lower_triangle(len(matrix))] for matrix in matrices])
