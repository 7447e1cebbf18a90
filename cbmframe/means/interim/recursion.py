"""The thresholds of one-sided tests that spend given errors, by numerical integration.

References
----------
Armitage, McPherson and Rowe (1969), "Repeated significance tests on accumulating data".
"""

from functools import lru_cache

import numpy as np
from scipy.special import ndtr, ndtri

from cbmframe.arrays import Floats

# Numerical. Looks closer than this part of their information are taken to be so far apart, which
# by Slepian's inequality can only lower the errors.
_LEAST_GAIN = 0.002
# Numerical: the deviates that are followed, and the error below which Bonferroni's bound serves.
_LOWEST, _HIGHEST, _LEAST_ERROR = -4.5, 9.0, 1e-14
_NODES_PER_SD, _CELLS_AT_ONCE, _NEWTON_STEPS = 1.6, 2**21, 40


def thresholds_for(information: Floats, spent: Floats) -> Floats:
    """The normal deviate at each look, for tests in columns. It is infinite where nothing is due.

    `spent` is each test's cumulative error. Only the ratios of its `information` matter.
    """
    ratios = np.zeros(spent.shape)
    np.divide(information[:-1], information[1:], out=ratios[1:], where=information[1:] > 0)
    ratios = np.minimum(ratios, 1 - _LEAST_GAIN)
    tests, place = np.unique(np.vstack([ratios, spent]), axis=1, return_inverse=True)
    ratios, spent = np.split(tests, 2)
    found = -ndtri(np.diff(spent, axis=0, prepend=0.0))
    # Nodes must resolve the narrowest increment, over the range that lies under the thresholds.
    span = np.minimum(found[:-1], _HIGHEST).max(axis=0, initial=0.0) - _LOWEST
    nodes = 8 * np.ceil(1 + _NODES_PER_SD * span / np.sqrt(1 - ratios.max(axis=0)) / 8).astype(int)
    matters = (spent[:-1] > 0).any(axis=0)
    for count in np.unique(nodes[matters]).tolist():
        alike = np.flatnonzero(matters & (nodes == count))
        for some in np.array_split(
            alike, min(len(alike) * count**2 // _CELLS_AT_ONCE + 1, len(alike))
        ):
            found[:, some] = _recursion(np.sqrt(ratios[:, some]), spent[:, some], count)
    return found[:, place.ravel()]


@lru_cache(maxsize=32)
def _gauss_legendre(count: int) -> tuple[Floats, Floats]:
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def _density(z: Floats) -> Floats:
    return np.exp(-np.minimum(z * z, 1200.0) / 2) / np.sqrt(2 * np.pi)


def _recursion(correlations: Floats, spent: Floats, count: int) -> Floats:
    due, (nodes, weights) = np.diff(spent, axis=0, prepend=0.0), _gauss_legendre(count)
    found = -ndtri(due)
    mass, centres, sd = np.ones((due.shape[1], 1)), np.zeros((due.shape[1], 1)), np.ones((1, 1))
    for look in range(1, len(spent)):
        span = found[look - 1, :, None].clip(_LOWEST + 1, _HIGHEST) - _LOWEST
        z = _LOWEST + span * nodes
        kernel = _density((z / sd)[:, :, None] - (centres / sd)[:, None, :])
        mass = np.einsum("ijk,ik->ij", kernel, mass) * span * weights / sd
        rho = correlations[look, :, None]
        centres, sd = rho * z, np.sqrt(1 - rho * rho)
        if (rows := due[look] > _LEAST_ERROR).any():
            exact = _spending(mass[rows], centres[rows], sd[rows], due[look, rows])
            found[look, rows] = exact.clip(-ndtri(spent[look, rows]), found[look, rows])
    return found


def _spending(mass: Floats, centres: Floats, sd: Floats, due: Floats) -> Floats:
    """Newton's method on the log chance of a first crossing, which is concave."""
    farthest = centres[:, -1] + 9 * sd[:, 0]
    threshold = np.minimum(-ndtri(due), farthest)
    for _ in range(_NEWTON_STEPS):
        z = (centres - threshold[:, None]) / sd
        chance, slope = (mass * ndtr(z)).sum(axis=1), (mass * _density(z) / sd).sum(axis=1)
        step = np.log(chance / due) * chance / slope
        threshold = np.clip(threshold + step, _LOWEST, farthest)
        if np.abs(step).max() < 1e-9:
            break
    return threshold
