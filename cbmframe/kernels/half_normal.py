"""The statistic's laws under the half-normal effect: skew-t (Azzalini and Capitanio, 2003).

Under H±, T = (Z ± τ|W|)/s, with Z and W standard normal and s² a mean square on df degrees of
freedom. Throughout, x = t/√(1 + τ²).
"""

import math

import numpy as np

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
    within_series,
)

# Takahasi and Mori's (1974) double-exponential rule. These set its accuracy, and nothing else.
_STEP = 0.18
_FIRST_NODE = -3.24
_PULLS = np.exp(-_FIRST_NODE - _STEP * np.arange(200))
_NODES = np.exp(-_PULLS) / _PULLS
_WEIGHTS = _NODES * (1 + _PULLS)


@subroutine
def _wedge_series(t: float, tau: float, df: float, peak: float) -> tuple[float, float]:
    """The wedge's mass as a power series in t. It alternates, so it suits small t only.

    It comes with `within_series`, which costs next to nothing in the same loop.
    """
    sine = 1 / math.sqrt(1 + tau * tau)
    cosine, inverse = tau * sine, 1 / df
    square = t * t / (1 + t * t * inverse)
    even, odd = 1.0, math.sqrt(square) * math.pi * peak
    # ∫ cosᵏ over the wedge's angle, for the latest even and odd k.
    even_moment, odd_moment = math.atan(1 / tau) if tau > 0.0 else math.pi / 2, sine
    edge, total, k = cosine * sine, even_moment - odd * odd_moment, 0.0
    term, within = 1.0, 1.0
    while even > 1e-15:
        first, second, third = 1 / (k + 1), 1 / (k + 2), 1 / (k + 3)
        even *= square * (1 + k * inverse) * first
        growth = square * (1 + (k + 1) * inverse)
        odd *= growth * second
        term *= growth * third
        within += term
        even_moment = (edge + (k + 1) * even_moment) * second
        odd_moment = (edge * cosine + (k + 2) * odd_moment) * third
        total += even * even_moment - odd * odd_moment
        edge *= cosine * cosine
        k += 2.0
    return total, 2 * t * within


@subroutine
def _wedge_quadrature(t: float, tau: float, df: float) -> float:
    """The wedge's mass by a double-exponential rule, scaled to where its integrand falls."""
    sine = 1 / math.sqrt(1 + tau * tau)
    cosine = tau * sine
    square = t * t / (1 + t * t / df)
    half_way = 1 / (1 + square / 2)
    scale = half_way / (cosine + math.sqrt(cosine * cosine + half_way))
    total = 0.0
    for node in range(len(_NODES)):
        v = scale * float(_NODES[node])
        q = v * (2 * cosine + v)
        term = math.exp(log_decay(square * q, df, 0.0)) / (1 + q) * float(_WEIGHTS[node])
        total += term
        if term < 1e-12 * total:
            break
    return total * scale * _STEP * sine


@subroutine
def log_far_tail(t: float, tau: float, df: float) -> float:
    """log P(T > t | H₋) for t ≥ 0: twice the mass of (Z, W) in a wedge with its apex at t."""
    if is_central(t, df):
        mass = _wedge_series(t, tau, df, t_peak(df))[0]
    else:
        mass = _wedge_quadrature(t, tau, df)
    return math.log(mass / math.pi) + log_decay(t * t, df, 0.0)


@subroutine
def log_ratios(t: float, tau: float, df: float) -> tuple[float, float]:
    """The logarithms of f₋(t)/f₀(t) and f₊(t)/f₀(t)."""
    spread = 1 + tau * tau
    z = abs(t) * tau * math.sqrt((1 + 1 / df) / (spread + t * t / df))
    decay = log_decay(z * z, df + 1, 0.0)
    both = -math.log(spread) / 2 - decay
    if is_central(z, df + 1):
        density = t_peak(df + 1) * math.exp(decay) / math.sqrt(1 + z * z / (df + 1))
        within = within_series(z, df + 1) * density
        weak, strong = both + math.log(1 - within), both + math.log(1 + within)
    else:
        against = log_t_sf(z, df + 1)
        weak, strong = both + LOG_2 + against, both + LOG_2 + log_complement(against)
    return (weak, strong) if t > 0.0 else (strong, weak) if t < 0.0 else (weak, weak)


@subroutine
def _central_tails(t: float, tau: float, df: float) -> tuple[float, float, float, float]:
    """The four tails where all come from series, which share most of their work."""
    peak, x = t_peak(df), t / math.sqrt(1 + tau * tau)
    wedge, series = _wedge_series(t, tau, df, peak)
    decay = math.exp(log_decay(t * t, df, 0.0))
    null = (1 - series * peak * decay / math.sqrt(1 + t * t / df)) / 2
    far = wedge / math.pi * decay
    within = within_series(x, df) * peak * math.exp(log_decay(x * x, df, 1.0))
    log_within = math.log(within) if within > 0.0 else -math.inf
    return math.log(null), math.log(far), math.log(within + far), log_within


@kernel
def tails(size: Floats, tau: Floats, df: Floats, out: Floats) -> None:
    """The rows of `Tails` at each |t|."""
    for i in range(len(size)):
        if is_central(size[i], df[i]):
            out[0, i], out[1, i], out[2, i], out[3, i] = _central_tails(size[i], tau[i], df[i])
            continue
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
