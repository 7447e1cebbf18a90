"""The correlations among an analysis's comparisons, by any estimation method.

A contrast's variance is a quadratic form, so those of a few sums of contrasts fix every covariance.
"""

import numpy as np

from cbmframe.arrays import Floats
from cbmframe.means.contrasts import Contrasts, weighted
from cbmframe.means.estimation.base import Estimation
from cbmframe.reduction.records import Sample

# All pairs of 30 groups. Beyond these, the sums over directions would take seconds.
_MOST_COMPARISONS, _MOST_RANK, _MOST_ANALYSES = 435, 40, 24


def loadings_of(
    estimation: Estimation, sample: Sample, contrasts: Contrasts, se: Floats
) -> Floats | None:
    """Unit vectors, shaped (analysis, contrast, rank), whose products are the correlations.

    They are NaN where they cannot be found, and None where there are none or too many.
    """
    analyses = len(se) // len(contrasts)
    if len(contrasts) < 2 or len(se) > _MOST_COMPARISONS or analyses > _MOST_ANALYSES:
        return None
    matrix = contrasts.matrix()
    basis = _independent_rows(matrix)
    if (rank := len(basis)) > _MOST_RANK:
        return None
    one, other = np.triu_indices(rank)
    sums = estimation.estimate(sample, weighted("custom", (), basis[one] + basis[other]))
    squares = np.empty((analyses, rank, rank))
    squares[:, one, other] = squares[:, other, one] = (sums.se**2).reshape(analyses, -1)
    variance = np.diagonal(squares, axis1=1, axis2=2) / 4
    covariance = (squares - variance[:, :, None] - variance[:, None, :]) / 2
    values, vectors = np.linalg.eigh(np.where(np.isfinite(covariance), covariance, 0.0))
    # The symmetric root, since eigenvectors turn at random where the groups are alike.
    root = np.einsum("aij,aj,akj->aik", vectors, np.sqrt(np.maximum(values, 0.0)), vectors)
    loadings = np.einsum("cg,gi,aik->ack", matrix, np.linalg.pinv(basis), root)
    length = np.sqrt((loadings * loadings).sum(axis=2))
    agrees = np.abs(length / se.reshape(length.shape) - 1) < 1e-6
    agrees &= np.isfinite(covariance.sum(axis=(1, 2)))[:, None]
    return loadings / np.where(agrees, length, np.nan)[:, :, None]


def _independent_rows(matrix: Floats) -> Floats:
    """The first rows that span the rest, at unit length."""
    rows = matrix / np.sqrt((matrix * matrix).sum(axis=1, keepdims=True))
    left, kept = rows.copy(), []
    for place, row in enumerate(left):
        if (length := np.sqrt((row * row).sum())) > 1e-8:
            kept.append(place)
            unit = row / length
            left -= np.outer((left * unit).sum(axis=1), unit)
    return rows[kept]
