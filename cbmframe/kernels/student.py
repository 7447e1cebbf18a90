"""Student's distribution over arrays, and the way to apply any such elementwise kernel."""

from typing import Any

import numpy as np

from cbmframe.arrays import Floats
from cbmframe.kernels.compiler import Kernel, kernel
from cbmframe.kernels.special import log_t_pdf, log_t_sf

# Below this, interpreting takes a few milliseconds at most, and loading numba takes hundreds.
_COMPILE_FROM = 256

# The distribution functions multiply squares of their arguments.
LARGEST_STATISTIC = 1e100


def apply(kernel: Kernel[..., Any], outputs: int, *columns: Floats) -> Floats:
    """Run `kernel(*columns, out)`, and return `out`, shaped (outputs, length)."""
    size = len(columns[0])
    out = np.empty((outputs, size))
    if size < _COMPILE_FROM:
        kernel.source(*[column.tolist() for column in columns], out)
    else:
        # One array type, so one compiled signature.
        kernel(*[np.require(column, np.float64, ["C", "W"]) for column in columns], out)
    return out


@kernel
def log_densities(t: Floats, df: Floats, out: Floats) -> None:
    """Student's log density at each t."""
    for i in range(len(t)):
        out[0, i] = log_t_pdf(t[i], df[i])


@kernel
def shifted_tails(size: Floats, shift: Floats, df: Floats, out: Floats) -> None:
    """log S(|t|), log S(|t| + d) and log S(d − |t|)."""
    for i in range(len(size)):
        out[0, i] = log_t_sf(size[i], df[i])
        out[1, i] = log_t_sf(size[i] + shift[i], df[i])
        out[2, i] = log_t_sf(shift[i] - size[i], df[i])


@kernel
def both_tails(t: Floats, df: Floats, out: Floats) -> None:
    """log S(t) and log S(−t)."""
    for i in range(len(t)):
        out[0, i] = log_t_sf(t[i], df[i])
        out[1, i] = log_t_sf(-t[i], df[i])
