"""The search for the covariances that minimise the restricted deviance.

Fisher scoring comes near in a step or two, and solves a balanced design in one. Newton's method
then works on factors of the covariances, in which a variance of zero is an ordinary minimum.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from cbmframe.arrays import Floats
from cbmframe.means.fitters.model.likelihood import (
    BlockSums,
    RestrictedFit,
    lower_triangle,
    symmetric_basis,
)

# All conventional. Gains are in deviance, where 1 is a move of one standard error.
MAX_STEPS = 100
HALVINGS = 20
SCORING_GAIN = 0.5  # scoring goes on while it gains this much
SETTLED_GAIN = 1e-10
STALLED_GAIN = 1e-4  # a search that rounding errors stop this near has converged
FLAT = 1e-9  # an eigenvalue of a curvature with a unit diagonal that counts as zero
LEAST_SHRINKAGE = 0.01  # of the residual variance, in one step of scoring
BOUNDARY = 1e-4  # lme4's tolerance for a relative SD of zero


def principal_axes(matrix: Floats) -> tuple[Floats, Floats]:
    """Eigenvalues and axes, as rows, of a symmetric matrix whose units are taken out."""
    units = np.sqrt(np.abs(matrix.diagonal()))
    units[units == 0] = 1
    values, vectors = np.linalg.eigh(matrix / units / units[:, None])
    return values, vectors.T / units


def expected_information(fit: RestrictedFit) -> Floats:
    """Twice Fisher's information on the parameters, allowing for the unknown scale."""
    traces, _, expected, _ = fit.slopes
    return (
        expected if fit.sums.within is None else expected - np.outer(traces, traces) / fit.sums.df
    )


def unidentified(fit: RestrictedFit) -> list[int]:
    """The covariance matrices that the design cannot tell from each other or from the residual."""
    units = np.sqrt(np.abs(fit.slopes.expected.diagonal()))
    units[units == 0] = 1
    values, vectors = np.linalg.eigh(expected_information(fit) / units / units[:, None])
    lost = (vectors[:, values < FLAT] ** 2).sum(axis=1) > np.sqrt(FLAT)
    return [index for index, part in enumerate(_parts(fit.sums)) if lost[part].any()]


def _parts(sums: BlockSums) -> Iterator[slice]:
    start = 0
    for size in sums.sizes:
        yield slice(start, start := start + size * (size + 1) // 2)


def _principal_factor(covariance: Floats) -> tuple[Floats, Floats]:
    """Axes and SDs, largest first, of the nearest matrix that is a covariance."""
    if len(covariance) == 1:
        return np.ones((1, 1)), np.sqrt(np.maximum(covariance[0], 0))
    values, vectors = np.linalg.eigh(covariance)
    return vectors[:, ::-1], np.sqrt(np.maximum(values[::-1], 0))


def _scored(fit: RestrictedFit) -> list[Floats]:
    traces, squares, _, _ = fit.slopes
    step = np.linalg.solve(expected_information(fit), squares - traces)
    if fit.sums.within is not None:
        step /= max(1 - float(traces @ step) / fit.sums.df, LEAST_SHRINKAGE)
    parameters = fit.parameters + step
    return [
        np.multiply(*_principal_factor(symmetric_basis((size,)).T @ parameters[part]))
        for size, part in zip(fit.sums.sizes, _parts(fit.sums), strict=True)
    ]


class Neighbourhood:
    """The deviance to second order, as each factor QD moves to Q(D + Δ), with Δ lower triangular.

    Q holds the covariance's principal axes, largest first. With that pivoting, a singular
    covariance is a minimum in Δ only if it is one among all covariances.
    """

    def __init__(self, fit: RestrictedFit) -> None:
        traces, squares, _, observed = fit.slopes
        gradient = traces - squares
        if fit.sums.within is not None:
            observed = observed - np.outer(squares, squares) / fit.sums.df
        self.parts = list(_parts(fit.sums))
        self.principal = [_principal_factor(factor @ factor.T) for factor in fit.factors]
        self.jacobian, bending = np.zeros((2, *observed.shape))
        for (axes, sds), part in zip(self.principal, self.parts, strict=True):
            if len(sds) == 1:
                self.jacobian[part, part], bending[part, part] = 2 * sds, 2 * gradient[part]
                continue
            i, j = lower_triangle(len(sds))
            first, second = axes[i], axes[j]
            self.jacobian[part, part] = sds[j] * (
                first[:, i] * second[:, j] + first[:, j] * second[:, i]
            )
            slope = symmetric_basis((len(sds),)).T @ (gradient[part] * (1 + (i == j)))
            bending[part, part] = (axes.T @ slope @ axes)[i][:, i] * (j == j[:, None])
        self.bends, self.axes = principal_axes(self.jacobian.T @ observed @ self.jacobian + bending)
        self.gradient = self.axes @ (gradient @ self.jacobian)

    def step(self) -> tuple[Floats, float]:
        """Newton's step and its expected gain. Where the deviance bends down, it goes downhill."""
        bends = np.maximum(np.abs(self.bends), FLAT)
        lengths = np.abs(self.gradient) / bends
        lengths = np.where(self.bends < -FLAT, np.maximum(lengths, 1), lengths)
        gain = lengths @ np.abs(self.gradient) - self.bends @ lengths**2 / 2
        return -np.copysign(lengths, self.gradient) @ self.axes, float(gain)

    def moved(self, step: Floats) -> list[Floats]:
        factors = []
        for (axes, sds), part in zip(self.principal, self.parts, strict=True):
            triangle = np.diag(sds)
            triangle[lower_triangle(len(sds))] += step[part]
            factors.append(axes @ triangle)
        return factors

    def directions(self) -> Floats:
        """Rows whose squares sum to the parameters' covariance, from the observed information."""
        kept = self.bends > FLAT
        return np.sqrt(2 / self.bends[kept, None]) * self.axes[kept] @ self.jacobian.T

    def on_boundary(self) -> list[bool]:
        return [bool(sds[-1] < BOUNDARY) for _, sds in self.principal]


class Optimum(NamedTuple):
    fit: RestrictedFit
    around: Neighbourhood
    converged: bool


def minimise(fit: RestrictedFit, check: Callable[[RestrictedFit], None]) -> Optimum:
    """Search from `fit`. `check` sees each step, and raises if the likelihood has no maximum."""
    scoring = True
    for _ in range(MAX_STEPS):
        check(fit)
        around = Neighbourhood(fit)
        step, gain = around.step()
        if gain < SETTLED_GAIN:
            return Optimum(fit, around, True)
        better = None
        if scoring and gain > SCORING_GAIN / 100:
            with suppress(np.linalg.LinAlgError):
                better = _if_better(fit, _scored(fit))
            scoring = better is not None and fit.deviance - better.deviance > SCORING_GAIN
        for halving in range(HALVINGS):
            if better or (halving and gain < STALLED_GAIN**2):
                break
            better = _if_better(fit, around.moved(step / 2**halving))
        if better is None:
            return Optimum(fit, around, gain < STALLED_GAIN)
        fit = better
    return Optimum(fit, Neighbourhood(fit), False)


def _if_better(fit: RestrictedFit, factors: list[Floats]) -> RestrictedFit | None:
    try:
        trial = RestrictedFit(fit.sums, factors)
    except np.linalg.LinAlgError:
        return None
    return trial if trial.deviance < fit.deviance else None
