"""Tails of t for an estimate with skewness g ≥ 0, by the modified signed likelihood root r*.

The estimate is modelled as the mean of a gamma sample with that skewness. With u = gt/2, t becomes
r = √(8(log(1 + u) − u/(1 + u)))/g, less g/6: the leading term of r* (Barndorff-Nielsen, 1986).
Referring that to Student's law is this package's own choice.
"""

import math

from cbmframe.arrays import Floats
from cbmframe.kernels.compiler import kernel, subroutine
from cbmframe.kernels.special import log_t_sf

_SERIES_BELOW = 1e-3  # derived: the roots' differences lose their digits there


@subroutine
def gamma_root(t: float, g: float) -> float:
    """The root where the SD is the sample's own, and so shrinks as the long tail goes unseen."""
    u = t * g / 2
    if u < _SERIES_BELOW:
        return t * math.sqrt(1 - u * (4 / 3 - 1.5 * u))
    return math.sqrt(8 * (math.log1p(u) - u / (1 + u))) / g


@subroutine
def _root_at_fixed_sd(t: float, g: float) -> float:
    u = t * g / 2
    if u < _SERIES_BELOW:
        return t * math.sqrt(1 - u * (2 / 3 - 0.5 * u))
    return math.sqrt(8 * (u - math.log1p(u))) / g


@subroutine
def log_skewed_sf(t: float, df: float, g: float, fixed_sd: bool) -> float:
    """log P(T > t), never below Student's."""
    plain = log_t_sf(t, df)
    if t <= 0.0 or g <= 0.0:
        return plain
    if fixed_sd:
        return max(plain, log_t_sf(_root_at_fixed_sd(t, g) + g / 6, df))
    root = gamma_root(t, g)
    # The root depends less on the estimated SD than t does, which is worth degrees of freedom.
    return max(plain, log_t_sf(max(root - g / 6, 0.0), df * math.sqrt(t / root)))


@kernel
def skewed_tails(
    t: Floats, df: Floats, upward: Floats, downward: Floats, fixed_sd: Floats, out: Floats
) -> None:
    """The upper and lower log tails at t, each with the skewness that lengthens it."""
    for i in range(len(t)):
        out[0, i] = log_skewed_sf(t[i], df[i], upward[i], fixed_sd[i] > 0)
        out[1, i] = log_skewed_sf(-t[i], df[i], downward[i], fixed_sd[i] > 0)
