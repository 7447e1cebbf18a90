"""The covariance of a fit's coefficients, in forms that keep many contrasts cheap."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from cbmframe.arrays import Floats, Index
from cbmframe.kernels.threads import slices
from cbmframe.means.contrasts import Contrasts

_CONTRASTS_AT_ONCE = 4096
ALL = slice(None)


class Covariance(ABC):
    """A matrix V for each analysis. Methods give their results for the analyses `at`."""

    @abstractmethod
    def variances(self, contrasts: Contrasts, at: Index = ALL) -> Floats:
        """c'Vc, shaped (analysis, contrast)."""

    @abstractmethod
    def among(self, matrix: Floats, at: Index = ALL) -> Floats:
        """LVL' for the rows of L, whatever V holds in columns that L leaves out."""


@dataclass(frozen=True, eq=False)
class LowRankCovariance(Covariance):
    """V = scale·(diag(`diagonal`) + `loadings`·`loadings`'), with the analysis as first axis."""

    diagonal: Floats
    loadings: Floats | None = None
    scale: Floats | None = None

    def times(self, variance: Floats) -> Self:
        """With a column of variances; or, if V is diagonal, with one for each coefficient."""
        if variance.shape[1] > 1 and self.loadings is None:
            return replace(self, diagonal=self.diagonal * variance)
        return replace(self, scale=variance[:, :1])

    def variances(self, contrasts: Contrasts, at: Index = ALL) -> Floats:
        found = (contrasts.term_weights**2 * contrasts.terms(self.diagonal[at])).sum(axis=0)
        if self.loadings is not None:
            found += squared_lengths(self.loadings[at], contrasts)
        return found if self.scale is None else found * self.scale[at]

    def among(self, matrix: Floats, at: Index = ALL) -> Floats:
        used = np.flatnonzero(matrix.any(axis=0))
        matrix, diagonal = matrix[:, used], self.diagonal[at][:, used]
        diagonal = diagonal[:1] if (diagonal == diagonal[:1]).all() else diagonal
        found = (matrix * diagonal[:, None]) @ matrix.T
        if self.loadings is not None:
            loadings = matrix @ self.loadings[at][:, used]
            found = found + loadings @ loadings.swapaxes(1, 2)
        return found if self.scale is None else found * self.scale[at, :, None]


@dataclass(frozen=True, eq=False)
class DenseCovariance(Covariance):
    """V in full, shaped (analysis, coefficient, coefficient)."""

    matrix: Floats

    def variances(self, contrasts: Contrasts, at: Index = ALL) -> Floats:
        whole = self.matrix[at]
        total = np.zeros((len(whole), len(contrasts)))
        for places, weights in zip(contrasts.groups.T, contrasts.weights.T, strict=True):
            others = whole[:, places[:, None], contrasts.groups] * contrasts.weights
            total += weights * others.sum(axis=2)
        return np.maximum(total, 0.0)

    def among(self, matrix: Floats, at: Index = ALL) -> Floats:
        used = np.flatnonzero(matrix.any(axis=0))
        return matrix[:, used] @ self.matrix[at][:, used[:, None], used] @ matrix[:, used].T


def squared_lengths(loadings: Floats, contrasts: Contrasts) -> Floats:
    """|Σ c·loadings|² for each analysis and contrast, from (analysis, coefficient, direction)."""
    parts = []
    for rows in slices(len(contrasts), _CONTRASTS_AT_ONCE):
        used = loadings[:, contrasts.groups[rows]] * contrasts.weights[rows, :, None]
        parts.append((used.sum(axis=2) ** 2).sum(axis=2))
    return np.concatenate(parts, axis=1)


def square_root(covariance: Floats, flat: float = -np.inf) -> Floats:
    """L of LL', by way of the correlations, since the coefficients' units may differ.

    It has no column for an eigenvalue of at most `flat` times the largest.
    """
    sd = np.sqrt(np.diagonal(covariance))
    unit = np.where(sd > 0, sd, 1.0)
    values, vectors = np.linalg.eigh(covariance / np.outer(unit, unit))
    kept = values > flat * max(values[-1], 1.0)
    return sd[:, None] * vectors[:, kept] * np.sqrt(values[kept].clip(0))
