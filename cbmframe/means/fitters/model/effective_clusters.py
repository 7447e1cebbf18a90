"""Degrees of freedom for the robust standard errors of a model that was fitted elsewhere."""

from dataclasses import dataclass

import numpy as np

from cbmframe.arrays import Floats, Ints
from cbmframe.kernels.threads import slices
from cbmframe.means.fitters.model.likelihood import CHUNK
from cbmframe.means.fitters.model.newton import FLAT, principal_axes
from cbmframe.means.fitters.model.normal import OrdinarySolution
from cbmframe.sources.fitted.record import RobustErrors
from cbmframe.tables.codes import sums_by


@dataclass(frozen=True, eq=False, kw_only=True)
class _RobustSolution(OrdinarySolution):
    """A sandwich has the df of the clusters that carry a contrast, which may be few of them.

    That is the effective number of Carter, Schnepel and Steigerwald (2017), less one. `moves` has
    what independent sources of error do to the coefficients, and `clusters` each source's.
    """

    moves: Floats
    clusters: Ints

    def _df(self, shares: Floats, rank: int = 1) -> Floats:
        effective = rank * (rank + 1) / 2 / (shares**2).sum(axis=0)
        return np.maximum(np.minimum(effective - 1, self.residual_df), rank)

    def df(self, contrasts: Floats) -> Floats:
        found = []
        for some in slices(len(contrasts), CHUNK // len(self.moves) + 1):
            parts = sums_by(self.clusters, (self.moves @ contrasts[some].T) ** 2)
            found.append(self._df(parts / parts.sum(axis=0)))
        return np.concatenate(found)

    def denominator_df(self, hypothesis: Floats) -> tuple[float, float]:
        """Hotelling's T² on those df, as in Tipton and Pustejovsky (2015)."""
        rank, basis = len(hypothesis), np.linalg.qr(self.moves @ hypothesis.T)[0]
        df = float(self._df(sums_by(self.clusters, basis**2).sum(axis=1), rank))
        return df - rank + 1, df / (df - rank + 1)


def with_effective_df(
    plain: OrdinarySolution, x: Floats, clusters: Ints, how: RobustErrors
) -> _RobustSolution:
    """Half of each row's variance is taken to be its cluster's."""
    weights, sds = (np.broadcast_to(each, len(x))[:, None] for each in (how.weights, how.sds))
    x, sizes = x * np.sqrt(weights), np.bincount(clusters)
    shared = how.correlation / (1 + (sizes[:, None] - 1) * how.correlation)
    weighted = x - (shared * sums_by(clusters, x))[clusters]
    moves = np.sqrt(weights) * sds * weighted @ generalized_inverse(x.T @ weighted)
    if len(sizes) < len(x):
        moves = np.vstack([moves, sums_by(clusters, moves)])
        clusters = np.append(clusters, np.arange(len(sizes)))
    return _RobustSolution(**vars(plain), moves=moves, clusters=clusters)


def generalized_inverse(products: Floats) -> Floats:
    """Whatever the columns' units, and though some have no weight."""
    values, axes = principal_axes(products)
    return (axes[values > FLAT].T / values[values > FLAT]) @ axes[values > FLAT]
