"""Student's distribution over arrays, and the laws under the minimum effect, which shift it."""

from cbmframe.arrays import Floats
from cbmframe.kernels.compiler import kernel
from cbmframe.kernels.special import log_t_pdf, log_t_sf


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
