"""Inference on the coefficients of a REML fit, with Satterthwaite's degrees of freedom."""

from dataclasses import dataclass

import numpy as np

from cbmframe.arrays import Floats
from cbmframe.means.fitters.model.likelihood import Standardized
from cbmframe.means.fitters.model.newton import Optimum
from cbmframe.means.fitters.model.solution import ModelSolution, VarianceComponent


@dataclass(frozen=True, eq=False, kw_only=True)
class RemlSolution(ModelSolution):
    """`root` turns contrasts into those among uncorrelated coefficients with variance 1.

    For such a contrast c, the estimate of its variance has the variance Σ(cᵀDc)², over the
    matrices D of `wobble`.
    """

    root: Floats
    wobble: Floats

    def df(self, contrasts: Floats) -> Floats:
        turned = np.atleast_2d(contrasts) @ self.root
        lengths = np.linalg.norm(turned, axis=1, keepdims=True)
        turned = turned / np.where(lengths > 0, lengths, np.nan)
        return 2 / sum(np.einsum("ij,ij->i", turned @ each, turned) ** 2 for each in self.wobble)

    def denominator_df(self, hypothesis: Floats) -> tuple[float, float]:
        """Fai and Cornelius (1996), as in lmerTest: match the mean of a sum of squared t's."""
        hypothesis = np.atleast_2d(hypothesis)
        axes = np.linalg.svd(hypothesis @ self.root, full_matrices=False)[0]
        df = self.df(axes.T @ hypothesis)
        if df.min() <= 2:
            return float(df.min()), 1.0
        return float(2 + 1 / np.mean(1 / (df - 2))), 1.0


def solution_at(
    optimum: Optimum,
    data: Standardized,
    components: tuple[VarianceComponent, ...],
    residuals: Floats,
    singular: tuple[str, ...] = (),
) -> RemlSolution:
    """The solution in the data's units."""
    fit, sums = optimum.fit, optimum.fit.sums
    fixed = slice(fit.q, -1)
    root = np.linalg.cholesky(fit.inverse[fixed, fixed])
    whitener = np.linalg.inv(root)
    slopes = whitener @ fit.covariance_slopes() @ whitener.T
    directions = optimum.around.directions()
    identity = np.eye(len(root))
    if sums.within is not None:  # the scale moves with the parameters, and has its own error
        slopes -= fit.slopes.squares[:, None, None] / sums.df * identity
    wobble = (directions @ slopes.reshape(len(slopes), -1)).reshape(-1, *root.shape)
    if sums.within is not None:
        wobble = np.concatenate([wobble, [np.sqrt(2 / sums.df) * identity]])
    back = np.linalg.inv(data.triangle)
    root = data.unit * np.sqrt(fit.scale) * back @ root
    units = sums.df * np.log(data.unit) + np.log(np.abs(data.triangle.diagonal())).sum()
    return RemlSolution(
        coefficients=back @ (data.least_squares - data.unit * fit.weights[fixed]),
        covariance=root @ root.T,
        components=components,
        residuals=data.unit * residuals,
        deviance=float(fit.deviance + 2 * units),
        method="Satterthwaite's df",
        converged=optimum.converged,
        singular=singular,
        root=root,
        wobble=wobble,
    )
