"""Random intercepts and slopes, nested or crossed, by restricted maximum likelihood."""

from typing import NamedTuple

import numpy as np

from cbmframe.arrays import Floats, Ints
from cbmframe.errors import DataError
from cbmframe.means.fitters.model.likelihood import (
    BlockSums,
    Matrix,
    Remainder,
    RestrictedFit,
    Standardized,
    dense,
)
from cbmframe.means.fitters.model.newton import BOUNDARY, FLAT, minimise, unidentified
from cbmframe.means.fitters.model.satterthwaite import solution_at
from cbmframe.means.fitters.model.solution import (
    ModelMatrices,
    ModelSolution,
    RandomEffects,
    VarianceComponent,
)

# Conventional. The dense system takes time as the cube of its size, and memory as the square.
MAX_DENSE_EFFECTS = 5000
MAX_DENSE_CELLS = 2**16  # beyond this many numbers, a matrix of indicators is kept sparse
# Conventional: below this share of the variance, rounding errors swamp the residual's.
LEAST_RESIDUAL = 1e-11


class _Term(NamedTuple):
    """A term with orthonormal `columns`. `back` turns their effects into those it was given."""

    given: RandomEffects
    levels: int
    columns: Floats
    back: Floats

    @property
    def size(self) -> int:
        return self.columns.shape[1]


def solve_mixed(matrices: ModelMatrices) -> ModelSolution:
    terms = [_standardized(term) for term in matrices.random]
    # The grouping with the most effects is the one to eliminate block by block.
    largest = max(terms, key=lambda term: term.levels * term.size).given.level
    shared = [np.array_equal(term.given.level, largest) for term in terms]
    order = sorted(range(len(terms)), key=lambda index: not shared[index])
    terms = [terms[index] for index in order]
    leading, others = terms[: sum(shared)], terms[sum(shared) :]
    _check_size(leading, others, matrices.fixed.shape[1])
    data = Standardized.of(matrices.outcome, matrices.fixed)
    _check_not_fixed(terms, data)

    columns = np.hstack([term.columns for term in leading])
    rest = _indicators(others)
    sums = _block_sums(leading, columns, others, rest, data)
    start = RestrictedFit(sums, [np.eye(term.size) for term in terms])
    if lost := unidentified(start):
        raise DataError(
            f"These data cannot tell the variances of {_names([terms[i] for i in lost])} from "
            "each other, or from the residual's. Remove a random term that repeats another, or "
            "a slope that does not vary within its levels."
        )

    def check(fit: RestrictedFit) -> None:
        if fit.scale < LEAST_RESIDUAL:
            raise DataError(
                f"With {_names(terms)}, the model fits the outcome exactly, so no residual "
                "variation is left. If rows repeat one measurement, keep one row of each, and "
                "remove its random term."
            )

    optimum = minimise(start, check)
    fit = optimum.fit
    effects = fit.scores(fit.weights[:, None])[0][:, :, 0] @ fit.leading
    residuals = data.columns @ fit.weights[fit.q :]
    residuals -= np.einsum("ij,ij->i", columns, effects[largest])
    if others:
        residuals += rest @ fit.weights[: fit.q]

    variance = fit.scale * data.unit**2
    components, singular = [], []
    for index in np.argsort(order):
        term, (axes, sds) = terms[index], optimum.around.principal[index]
        factor = term.back @ (axes * np.where(sds < BOUNDARY, 0, sds))
        name = term.given.name
        components.append(VarianceComponent(name, term.given.effects, variance * factor @ factor.T))
        if sds[-1] < BOUNDARY:
            singular.append(name)
    components.append(VarianceComponent("residual", ("",), np.array([[variance]])))
    return solution_at(optimum, data, tuple(components), residuals, tuple(singular))


def _names(terms: list[_Term]) -> str:
    return " and ".join(dict.fromkeys(term.given.name for term in terms))


def _standardized(term: RandomEffects) -> _Term:
    (rows, size), levels = term.columns.shape, int(term.level.max()) + 1
    if levels == 1:
        raise DataError(
            f"The random term {term.name} has only one level, and a variance needs several. "
            "Remove the term."
        )
    if levels == rows:
        raise DataError(
            f"The random term {term.name} has a level for every row, so it is the same as the "
            "residual. Remove the term."
        )
    if levels * size >= rows:
        raise DataError(
            f"The random term {term.name} has {levels * size:,} random effects for {rows:,} rows, "
            "so it cannot be told from the residual. Remove a slope, or for repeated measures "
            "use us(visit | subject)."
        )
    triangle = np.asarray(np.linalg.qr(term.columns, mode="r"))
    if (np.abs(triangle.diagonal()) <= FLAT**1.5 * np.linalg.norm(triangle, axis=0)).any():
        raise DataError(
            f"A slope of the random term {term.name} is constant, or repeats its other effects. "
            "Remove that slope."
        )
    back = np.linalg.inv(triangle) * np.sqrt(rows)
    return _Term(term, levels, term.columns @ back, back)


def _check_size(leading: list[_Term], others: list[_Term], fixed: int) -> None:
    effects = fixed + sum(term.levels * term.size for term in others)
    limit = MAX_DENSE_EFFECTS // max(sum(term.size for term in leading), 2)
    if effects > limit:
        raise DataError(
            f"The model is too large. Beside {_names(leading)}, it has {effects:,} fixed and "
            f"random effects, and the limit is {limit:,}. Remove a term or a slope."
        )


def _check_not_fixed(terms: list[_Term], data: Standardized) -> None:
    """Refuse a term with an effect that X spans at every level."""
    for term in terms:
        spanned = _spread(term.given.level, term.levels, term.columns).T @ data.columns[:, :-1]
        spanned = spanned.reshape(term.levels, term.size, -1)
        shares = np.einsum("lip,ljp->ij", spanned, spanned) / len(term.columns)
        if np.linalg.eigvalsh(shares)[-1] > 1 - FLAT:
            raise DataError(
                f"The fixed terms already hold the differences that the random term "
                f"{term.given.name} stands for, so its variance cannot be estimated. Make its "
                "grouping either fixed or random; if each treatment has one level, more are needed."
            )


def _spread(level: Ints, levels: int, columns: Floats) -> Matrix:
    """Z: each row's columns, in the place of its level."""
    rows, size = columns.shape
    if rows * levels * size <= MAX_DENSE_CELLS:
        spread = np.zeros((rows, levels, size))
        spread[np.arange(rows), level] = columns
        return spread.reshape(rows, -1)
    from scipy.sparse import csr_array

    places = (size * level[:, None] + np.arange(size)).ravel()
    return csr_array((columns.ravel(), places, size * np.arange(rows + 1)), (rows, levels * size))


def _side_by_side(parts: list[Matrix]) -> Matrix:
    if all(isinstance(part, np.ndarray) for part in parts):
        return np.hstack(parts)
    from scipy.sparse import csr_array, hstack

    return csr_array(hstack([csr_array(part) for part in parts]))


def _indicators(terms: list[_Term]) -> Matrix:
    parts = [_spread(term.given.level, term.levels, term.columns) for term in terms]
    return _side_by_side(parts) if parts else None


def _remainder(terms: list[_Term]) -> Remainder:
    entries, start, parameter = [], 0, 0
    for term in terms:
        firsts = start + term.size * np.arange(term.levels)
        for i, j in np.ndindex(term.size, term.size):
            owner = parameter + max(i, j) * (max(i, j) + 1) // 2 + min(i, j)
            entries.append([firsts + i, firsts + j, np.full(term.levels, owner)])
        start += term.size * term.levels
        parameter += term.size * (term.size + 1) // 2
    return Remainder(start, *np.hstack(entries))


def _block_sums(
    leading: list[_Term], columns: Floats, others: list[_Term], rest: Matrix, data: Standardized
) -> BlockSums:
    """Rotate each level's rows, so that its random effects reach only the first few."""
    level, levels, k = leading[0].given.level, leading[0].levels, columns.shape[1]
    values, vectors = np.linalg.eigh(
        (_spread(level, levels, columns).T @ columns).reshape(levels, k, k)
    )
    kept = values > FLAT**1.5 * values[:, -1:]
    lengths = np.sqrt(np.where(kept, values, 1))
    unit_axes = vectors * (kept / lengths)[:, None, :]
    rotation = _spread(level, levels, np.einsum("ri,rij->rj", columns, unit_axes[level]))
    rows = rotation.T @ data.columns
    inside = data.columns - rotation @ rows
    within = inside.T @ inside
    if others:
        rotated, cross = rotation.T @ rest, rest.T @ inside
        square = dense(rest.T @ rest) - dense(rotated.T @ rotated)
        within = np.block([[square, cross], [cross.T, within]])
        small = levels * k * len(within) <= MAX_DENSE_CELLS
        rows = _side_by_side([dense(rotated) if small else rotated, rows])
    return BlockSums(
        rows=rows,
        loadings=(vectors * (kept * lengths)[:, None, :]).swapaxes(1, 2),
        base=np.eye(k),
        copies=np.ones(levels),
        sizes=tuple(term.size for term in leading + others),
        leading=len(leading),
        df=len(level) - len(data.triangle),
        within=within,
        remainder=_remainder(others) if others else None,
    )
