"""Batched matrix products for the CR2 sandwich's Satterthwaite df, over many contrasts at once.

Vectors are shaped (unit, row, z), with units and whitened coordinates z as in `units.py`.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cbmframe.arrays import Floats

_MANY_CONTRASTS = 4  # for speed: so many for each quantity repay the cross-products


def projected(vectors: Floats, loadings: Floats) -> Floats:
    """From (unit, row, z) to (unit, row, contrast)."""
    flat = vectors.reshape(-1, vectors.shape[2]) @ loadings
    return flat.reshape(*vectors.shape[:2], -1)


def row_dots(first: Floats, second: Floats) -> Floats:
    """From two of (unit, row, contrast) to their inner products, shaped (contrast, unit)."""
    return np.einsum("urc,urc->uc", first, second).T


@dataclass(frozen=True, eq=False)
class Projection:
    """On `loadings`, shaped (z, contrast)."""

    loadings: Floats

    def rows(self, vectors: Floats) -> Floats:
        """In the form that `dots` takes."""
        return projected(vectors, self.loadings)

    def values(self, vectors: Floats) -> Floats:
        """Shaped (unit, row, contrast)."""
        return self.rows(vectors)

    def dots(self, first: Floats, second: Floats) -> Floats:
        """Each unit's inner products, shaped (contrast, unit)."""
        return row_dots(first, second)


@dataclass(frozen=True, eq=False)
class _CrossProducts(Projection):
    """`loadings` are the quantities'. Sparse matrices hold the weights and their outer products."""

    weights: Any
    outer: Any

    def values(self, vectors: Floats) -> Floats:
        flat = self.rows(vectors).reshape(-1, self.loadings.shape[1])
        return (flat @ self.weights.T).reshape(*vectors.shape[:2], -1)

    def dots(self, first: Floats, second: Floats) -> Floats:
        return np.array(
            [self.outer @ (a.T @ b).ravel() for a, b in zip(first, second, strict=True)]
        ).T


def by_cross_products(contrasts: Floats, loadings: Floats) -> Projection | None:
    """The quicker way for many contrasts of few quantities each, such as all pairs; or None.

    `loadings` is shaped (quantity, z).
    """
    size = len(loadings)
    if len(contrasts) < _MANY_CONTRASTS * size:
        return None
    from scipy import sparse

    weights = sparse.csr_array(contrasts)
    if np.diff(weights.indptr).max() ** 2 > size:
        return None
    # Every two terms of one contrast.
    terms = weights.tocoo()
    owner = sparse.csr_array((np.ones(terms.nnz), (np.arange(terms.nnz), terms.row)))
    i, j = (owner @ owner.T).nonzero()
    places = terms.row[i], terms.col[i] * size + terms.col[j]
    outer = sparse.csr_array((terms.data[i] * terms.data[j], places), (len(contrasts), size**2))
    return _CrossProducts(loadings.T, weights, outer)
