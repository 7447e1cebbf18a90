"""How far a gamma fitted to three cumulants may be from the true law, in the tail."""

from statistics import NormalDist

import numpy as np

from cbmframe.arrays import Floats
from cbmframe.counts.cumulants import Cumulants

TOLERANCE = 0.05
"""The relative error in a test's size that is accepted. 9,999 draws leave as much at 5%."""

MOST_SKEW = 3.0
"""A little more than the skewness of a chi-square on one degree of freedom."""


def skewness(cumulants: Cumulants) -> Floats:
    """Each class's skewness; NaN where it has no variance."""
    with np.errstate(all="ignore"):
        return cumulants.third / cumulants.variance**1.5


def fit_error(cumulants: Cumulants, level: float) -> Floats:
    """A cautious estimate of each fitted tail's relative error, where that tail equals `level`.

    With h the curve's hazard in SD units, a tail that falls as exp(-h x) is changed by a factor
    h⁴ κ / 24 by an unmatched fourth cumulant κ, and by h d / 2 where values lie d apart.
    The gap d is only estimated, so it is given a margin.
    """
    normal = NormalDist()
    z = -normal.inv_cdf(level)
    skew, variance, (second, fourth, sparse) = (
        skewness(cumulants),
        cumulants.variance,
        cumulants.jumps,
    )
    with np.errstate(all="ignore"):
        stretch = 1 - skew**2 / 36 + z * skew / 6  # Wilson and Hilferty's cube root
        hazard = normal.pdf(z) / level / stretch**2
        unmatched = np.abs(cumulants.fourth / variance**2 - 1.5 * skew**2)
        # Steps in several well-filled cells interleave, as lattice points do in a ball.
        df = np.clip(variance / 2, 1, cumulants.df)
        interleaving = (sparse / fourth) ** ((df - 1) / (df + 1))
        gap = np.sqrt(fourth / second * interleaving / variance)
        error = hazard**4 * unmatched / 24 + 0.7 * hazard * gap + cumulants.infinite / level
    return np.where((stretch > 0.5) & (skew <= MOST_SKEW) & (error >= 0), error, np.inf)


def is_trusted(cumulants: Cumulants, alpha: float) -> bool:
    """Whether the fit to the classes' sum holds at alpha, and roughly at a fifth of it."""
    total = cumulants.total()
    level = min(alpha, 0.05)
    near, far = fit_error(total, level)[0], fit_error(total, max(level / 5, 1e-300))[0]
    return bool(near <= TOLERANCE and far <= 2 * TOLERANCE)
