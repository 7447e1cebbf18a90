"""The statistic's laws under the half-normal effect: skew-normal, or skew-t.

Under H±, T = (Z ± τ|W|)/s, with Z and W standard normal and s² a mean square on df degrees of
freedom. Throughout, x = t/√(1 + τ²).
"""

import math

from cbmframe.arrays import Floats
from cbmframe.kernels.compiler import kernel, subroutine
from cbmframe.kernels.special import (
    LOG_2,
    is_central,
    log_add,
    log_complement,
    log_decay,
    log_t_pdf,
    log_t_sf,
    log_t_within,
    t_peak,
)

_STEP = 0.18
_FIRST_NODE = -3.24
_SHRINK = math.exp(-_STEP)


@subroutine
def _wedge_series(t: float, tau: float, df: float) -> float:
    """The wedge's mass as a power series in t. It alternates, so it suits small t only."""
    sine = 1 / math.sqrt(1 + tau * tau)
    cosine, inverse = tau * sine, 1 / df
    square = t * t / (1 + t * t * inverse)
    even, odd = 1.0, math.sqrt(square) * math.pi * t_peak(df)
    # ∫ cosᵏ over the wedge's angle, for the latest even and odd k.
    even_moment, odd_moment = math.atan2(1.0, tau), sine
    edge, total, k = cosine * sine, even_moment - odd * odd_moment, 0.0
    while even > 1e-14:
        first, second, third = 1 / (k + 1), 1 / (k + 2), 1 / (k + 3)
        even *= square * (1 + k * inverse) * first
        odd *= square * (1 + (k + 1) * inverse) * second
        even_moment = (edge + (k + 1) * even_moment) * second
        odd_moment = (edge * cosine + (k + 2) * odd_moment) * third
        total += even * even_moment - odd * odd_moment
        edge *= cosine * cosine
        k += 2.0
    return total


@subroutine
def _wedge_quadrature(t: float, tau: float, df: float) -> float:
    """The wedge's mass by a double-exponential rule, scaled to where its integrand falls."""
    sine = 1 / math.sqrt(1 + tau * tau)
    cosine = tau * sine
    square = t * t / (1 + t * t / df)
    half_way = 1 / (1 + square / 2)
    scale = half_way / (cosine + math.sqrt(cosine * cosine + half_way))
    total, pull = 0.0, math.exp(-_FIRST_NODE)
    for _ in range(200):
        v = scale * math.exp(-pull) / pull
        q = v * (2 * cosine + v)
        term = math.exp(log_decay(square * q, df, 0.0)) / (1 + q) * v * (1 + pull)
        total += term
        if term < 1e-12 * total:
            break
        pull *= _SHRINK
    return total * _STEP * sine


@subroutine
def log_far_tail(t: float, tau: float, df: float) -> float:
    """log P(T > t | H₋) for t ≥ 0: twice the mass of (Z, W) in a wedge with its apex at t."""
    mass = _wedge_series(t, tau, df) if is_central(t, df) else _wedge_quadrature(t, tau, df)
    return math.log(mass / math.pi) + log_decay(t * t, df, 0.0)


@subroutine
def log_ratios(t: float, tau: float, df: float) -> tuple[float, float]:
    """The logarithms of f₋(t)/f₀(t) and f₊(t)/f₀(t)."""
    spread = 1 + tau * tau
    z = abs(t) * tau * math.sqrt((1 + 1 / df) / (spread + t * t / df))
    both = LOG_2 - math.log(spread) / 2 - log_decay(z * z, df + 1, 0.0)
    against = log_t_sf(z, df + 1)
    weak, strong = both + against, both + log_complement(against)
    return (weak, strong) if t > 0.0 else (strong, weak) if t < 0.0 else (weak, weak)


@kernel
def tails(size: Floats, tau: Floats, df: Floats, out: Floats) -> None:
    """The rows of `Tails` at each |t|."""
    for i in range(len(size)):
        far = log_far_tail(size[i], tau[i], df[i])
        within = log_t_within(size[i] / math.sqrt(1 + tau[i] * tau[i]), df[i])
        out[0, i] = log_t_sf(size[i], df[i])
        out[1, i] = far
        out[2, i] = log_add(within, far)
        out[3, i] = within


@kernel
def density_ratios(t: Floats, tau: Floats, df: Floats, out: Floats) -> None:
    """`log_ratios` at each t."""
    for i in range(len(t)):
        out[0, i], out[1, i] = log_ratios(t[i], tau[i], df[i])


@subroutine
def _log_far_density(t: float, tau: float, df: float) -> float:
    return log_t_pdf(t, df) + log_ratios(t, tau, df)[0]


@kernel
def far_quantiles(log_p: Floats, tau: Floats, df: Floats, out: Floats) -> None:
    """The t with P(T > t | H₋) = p < 1. At τ = 0 that is Student's own quantile.

    Newton's method on asinh t, where the log tail is concave or nearly so, inside a bracket.
    """
    for i in range(len(log_p)):
        spread = math.sqrt(1 + tau[i] * tau[i])
        low, high = -345.0, 345.0
        s = math.asinh(math.sqrt(max(-2 * (log_p[i] + math.log(spread)) - 3.5, 0.0)))
        for _ in range(200):
            t = math.sinh(s)
            if tau[i] == 0.0:
                tail, density = log_t_sf(t, df[i]), log_t_pdf(t, df[i])
            else:
                tail = log_far_tail(abs(t), tau[i], df[i])
                density = _log_far_density(t, tau[i], df[i])
                if t < 0.0:
                    tail = log_add(tail, log_t_within(-t / spread, df[i]))
            low, high = (s, high) if tail > log_p[i] else (low, s)
            step = (tail - log_p[i]) * math.exp(min(tail - density, 600.0)) / math.cosh(s)
            s += max(-3.0, min(step, 3.0))
            if abs(step) < 1e-5:  # convergence is quadratic, so the error is now near 1e-10
                break
            if not low < s < high:
                s = (low + high) / 2
        out[0, i] = math.sinh(s)
