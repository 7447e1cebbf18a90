"""Inference on the coefficients of a REML fit, with Satterthwaite's degrees of freedom.

It is lmerTest's, but for three cases in which that errs too often: a covariance on its boundary,
an F test whose correlations are estimated from few subjects, and visits with much dropout.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cbmframe.arrays import Floats, quadratic_forms
from cbmframe.means.fitters.model.likelihood import RestrictedFit, Standardized
from cbmframe.means.fitters.model.newton import (
    FLAT,
    Optimum,
    expected_information,
    principal_axes,
)
from cbmframe.means.fitters.model.solution import ModelSolution, VarianceComponent
from cbmframe.means.variances.homogeneity import UNDERSTATED

# Conventional. An F test is corrected if, at the first level, it would err at the second rate.
USUAL_LEVEL, TOLERATED_RATE = 0.05, 0.0525
LEAST_KEPT = 0.01  # conventional: keeps F defined with more contrasts than df, and undecided
FAR = 100.0  # conventional: an SD, relative to the residual's, beside which that hardly counts


class Wobble(NamedTuple):
    """The sampling error of the coefficients' estimated covariance.

    `root` turns contrasts into those among uncorrelated coefficients with variance 1. For such
    a contrast c, the estimate of its variance has the variance Σ(cᵀDc)², over the `matrices` D.
    """

    root: Floats
    matrices: Floats

    def inverse_df(self, contrasts: Floats) -> Floats:
        turned = contrasts @ self.root
        lengths = np.linalg.norm(turned, axis=1, keepdims=True)
        turned = turned / np.where(lengths > 0, lengths, np.nan)
        squares = (quadratic_forms(turned, each) ** 2 for each in self.matrices)
        return sum(squares, np.zeros(len(turned))) / 2

    def scaled_f(self, hypothesis: Floats) -> tuple[float, float]:
        """The df and divisor of F, from the sums A₁ and A₂ of Kenward and Roger (1997).

        Like theirs, they are exact for an ANOVA and for Hotelling's T². Theirs match two moments
        of F, which few df do not have, so these match a χ² times a Wishart matrix to A₁ and A₂.
        """
        q = len(hypothesis)
        span = np.linalg.qr((hypothesis @ self.root).T)[0]
        matrices = span.T @ self.matrices @ span
        a1, a2 = (matrices.trace(axis1=1, axis2=2) ** 2).sum(), (matrices**2).sum()
        wishart = (a2 - a1 / q) / ((q + 2) * (q - 1))  # the inverse of its df
        kept = max(1 - (q - 1) * wishart, LEAST_KEPT)
        return float(1 / (a1 / (2 * q * q) - wishart / q + wishart / kept)), float(1 / kept)


class BoundaryDf(NamedTuple):
    """Limits on the df that a contrast gains when a variance is taken as known to be zero.

    `free` counts that variance as estimated, and `far` does so where it is large, which gives
    the df of the contrast's stratum. They agree in a balanced design, where pooling is harmless
    unless it lowers the contrast's variance. `rise` is the covariance that pooling took away.
    """

    free: Wobble
    far: Wobble
    rise: Floats

    def limited(self, contrasts: Floats, pooled: Floats) -> Floats:
        """From the inverse of the pooled df, to the inverse of those to use."""
        stratum = self.far.inverse_df(contrasts)
        imbalance = np.abs(self.free.inverse_df(contrasts) - stratum)
        turned = contrasts @ self.free.root
        lowered = ((turned @ self.rise - FLAT * turned) * turned).sum(axis=1) > 0
        return np.maximum(
            pooled, np.where(lowered, stratum, np.minimum(stratum, pooled + imbalance))
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class RemlSolution(ModelSolution):
    wobble: Wobble
    boundary: BoundaryDf | None = None

    def df(self, contrasts: Floats) -> Floats:
        contrasts = np.atleast_2d(contrasts)
        inverse = self.wobble.inverse_df(contrasts)
        return 1 / (self.boundary.limited(contrasts, inverse) if self.boundary else inverse)

    def denominator_df(self, hypothesis: Floats) -> tuple[float, float]:
        from scipy.special import fdtrc, fdtri

        hypothesis = np.atleast_2d(hypothesis)
        q = len(hypothesis)
        # Fai and Cornelius (1996) match the mean of a sum of squared t's, which needs 2 df.
        axes = np.linalg.svd(hypothesis @ self.wobble.root, full_matrices=False)[0]
        each = self.df(axes.T @ hypothesis)
        df = float(2 + 1 / np.mean(1 / (each - 2)) if each.min() > 2 else min(each.max(), 2))
        if q > 1:
            scaled_df, divisor = self.wobble.scaled_f(hypothesis)
            if fdtrc(q, scaled_df, fdtri(q, df, 1 - USUAL_LEVEL) / divisor) > TOLERATED_RATE:
                return scaled_df, divisor
        return df, 1.0


class _Sensitivity:
    """How the coefficients' covariance moves with the parameters. `back` gives the data's units."""

    def __init__(self, fit: RestrictedFit, back: Floats) -> None:
        self.fit = fit
        root = np.linalg.cholesky(fit.inverse[fit.q : -1, fit.q : -1])
        whitener = np.linalg.inv(root)
        self.root = back @ root
        self.slopes = whitener @ fit.covariance_slopes() @ whitener.T

    def wobble(self, directions: Floats, with_scale: Floats) -> Wobble:
        """`with_scale` is the information that each parameter shares with the residual variance."""
        sums, identity = self.fit.sums, np.eye(len(self.root))
        matrices = np.tensordot(directions, self.slopes, 1)
        if sums.within is not None:
            matrices -= (directions @ with_scale)[:, None, None] / sums.df * identity
            matrices = np.concatenate([matrices, [np.sqrt(2 / sums.df) * identity]])
        return Wobble(self.root, matrices)


def _free_directions(fit: RestrictedFit) -> Floats:
    """Rows whose squares sum to the parameters' covariance, from the expected information."""
    values, axes = principal_axes(expected_information(fit))
    return np.sqrt(2 / values[values > FLAT, None]) * axes[values > FLAT]


def _at_boundary(optimum: Optimum, here: _Sensitivity, back: Floats) -> tuple[Floats, BoundaryDf]:
    """What to add to the coefficients' covariance, and the limits on their df."""
    fit, (traces, squares, _, _) = optimum.fit, optimum.fit.slopes
    directions = _free_directions(fit)
    free = here.wobble(directions, traces)
    # A step of scoring across the boundary. In a balanced design it gives the ANOVA's variances.
    rise = np.tensordot(directions @ (squares - traces) / 2, free.matrices[:-1], 1)
    values, vectors = np.linalg.eigh(rise)
    raised = here.root @ vectors * np.sqrt(np.maximum(values, 0))
    added = raised @ raised.T + 2 * back @ fit.added_covariance(directions) @ back.T

    pairs = zip(fit.factors, optimum.around.on_boundary(), strict=True)
    far = RestrictedFit(fit.sums, [FAR * np.eye(len(each)) if on else each for each, on in pairs])
    stratum = _Sensitivity(far, back).wobble(_free_directions(far), far.slopes.traces)
    return added, BoundaryDf(free, stratum, rise)


def _for_dropout(optimum: Optimum, here: _Sensitivity, back: Floats) -> Floats | None:
    """What the observed information adds to the coefficients' covariance, if any contrast needs it.

    Where earlier values explain dropout, the coefficients are not orthogonal to the visits'
    covariance, and the expected information is too large (Kenward and Molenberghs, 1998).
    Otherwise the errors stay the usual ones, which other software reports.
    """
    moves = back @ (optimum.around.directions() @ optimum.fit.coefficient_slopes()).T
    largest = np.linalg.norm(np.linalg.solve(here.root, moves), 2) ** 2
    return moves @ moves.T if 1 + largest > UNDERSTATED else None


def solution_at(
    optimum: Optimum,
    data: Standardized,
    components: tuple[VarianceComponent, ...],
    residuals: Floats,
    singular: tuple[str, ...] = (),
) -> RemlSolution:
    """The solution in the data's units."""
    fit = optimum.fit
    inverse = np.linalg.inv(data.triangle)
    back = data.unit * np.sqrt(fit.scale) * inverse
    here = _Sensitivity(fit, back)
    added, boundary = _at_boundary(optimum, here, back) if singular else (0, None)
    method = "Satterthwaite's df" + (" and Kenward and Roger's errors" if singular else "")
    if fit.sums.within is None and (more := _for_dropout(optimum, here, back)) is not None:
        added, method = more, f"{method} and the observed information"
    units = fit.sums.df * np.log(data.unit) + np.log(np.abs(data.triangle.diagonal())).sum()
    return RemlSolution(
        coefficients=inverse @ (data.least_squares - data.unit * fit.weights[fit.q : -1]),
        covariance=here.root @ here.root.T + added,
        components=components,
        residuals=data.unit * residuals,
        deviance=float(fit.deviance + 2 * units),
        method=method,
        converged=optimum.converged,
        singular=singular,
        wobble=here.wobble(optimum.around.directions(), fit.slopes.squares),
        boundary=boundary,
    )
