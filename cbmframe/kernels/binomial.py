"""Binomial masses (Loader, 2000) and tails: summed, or by the saddlepoint (Daniels, 1987).

Nothing here loses digits when the rate is tiny and the trials are many, so Poisson's law is the
case of very many trials.
"""

import math

from cbmframe.arrays import Floats
from cbmframe.kernels.compiler import kernel, subroutine
from cbmframe.kernels.special import log_normal_sf

_LOG_2PI = math.log(2 * math.pi)
# Derived: from this variance on, the saddlepoint tail is good to six digits.
_SMOOTH_VARIANCE = 1e4


@subroutine
def cell_deviance(count: float, mean: float, gap: float) -> float:
    """count·log(count/mean) − gap, where gap = count − mean is given to full precision."""
    if count <= 0.0:
        return mean
    if abs(gap) < 1e-3 * mean:
        u = gap / mean
        return gap * u * (1 / 2 - u * (1 / 6 - u * (1 / 12 - u * (1 / 20 - u / 30))))
    return count * math.log(count / max(mean, 1e-250)) - gap


@subroutine
def half_deviance(events: float, trials: float, rate: float) -> float:
    """The log likelihood ratio of the observed rate to `rate`."""
    gap = events - trials * rate
    failures = cell_deviance(trials - events, trials * (1 - rate), -gap)
    return cell_deviance(events, trials * rate, gap) + failures


@subroutine
def _stirling_error(n: float) -> float:
    if n < 16.0:
        return math.lgamma(n + 1) - (n + 0.5) * math.log(n) + n - _LOG_2PI / 2
    w = 1 / (n * n)
    return (1 / 12 - w * (1 / 360 - w * (1 / 1260 - w / 1680))) / n


@subroutine
def log_mass(events: float, trials: float, rate: float) -> float:
    """log P(X = events), in Loader's (2000) form."""
    failures = trials - events
    if events < 0 or failures < 0 or (rate <= 0 and events > 0) or (rate >= 1 and failures > 0):
        return -math.inf
    peak = 0.0
    if events > 0 and failures > 0:
        peak = _stirling_error(trials) - _stirling_error(events) - _stirling_error(failures)
        peak -= (_LOG_2PI + math.log(events * (failures / trials))) / 2
    return peak - half_deviance(events, trials, rate)


@subroutine
def mass_ratio(events: float, trials: float, odds: float, side: float) -> float:
    """P(X = events + side)/P(X = events), for a side of ±1."""
    if side > 0:
        return (trials - events) * odds / (events + 1)
    return events / ((trials - events + 1) * odds)


@subroutine
def _log_outer_tail(events: float, trials: float, rate: float, side: float) -> float:
    """The tail from `events` outwards, on a side that leads away from the mean."""
    variance = trials * rate * (1 - rate)
    if variance >= _SMOOTH_VARIANCE and min(events, trials - events) >= _SMOOTH_VARIANCE / 2:
        # Barndorff-Nielsen's r*, with Daniels's (1987) second continuity correction.
        edge = events - side / 2
        gap = edge - trials * rate
        root = math.copysign(math.sqrt(2 * half_deviance(edge, trials, rate)), gap)
        if abs(root) < 1e-3:
            return log_normal_sf(side * (root + (1 - 2 * rate) / (6 * math.sqrt(variance))))
        tilt = math.log1p(gap / (trials * rate)) - math.log1p(-gap / (trials * (1 - rate)))
        wald = 2 * math.sinh(tilt / 2) * math.sqrt(edge * (1 - edge / trials))
        return log_normal_sf(side * (root + math.log(wald / root) / root))
    odds, count, term, total = rate / (1 - rate), events, 1.0, 1.0
    while term > 1e-13 * total:
        term *= mass_ratio(count, trials, odds, side)
        total += term
        count += side
    return log_mass(events, trials, rate) + math.log(total)


@subroutine
def log_tail(events: float, trials: float, rate: float, side: float) -> float:
    """log P(X ≥ events) for a side of 1, and log P(X ≤ events) for −1."""
    least, most = (trials if rate >= 1 else 0.0), (0.0 if rate <= 0 else trials)
    if events <= least if side > 0 else events >= most:
        return 0.0
    if events > most if side > 0 else events < least:
        return -math.inf
    if side * (events - trials * rate) > 0:
        return _log_outer_tail(events, trials, rate, side)
    return math.log1p(-math.exp(_log_outer_tail(events - side, trials, rate, -side)))


@kernel
def tails(events: Floats, trials: Floats, rate: Floats, out: Floats) -> None:
    """log P(X ≥ events) and log P(X ≤ events)."""
    for i in range(len(events)):
        out[0, i] = log_tail(events[i], trials[i], rate[i], 1.0)
        out[1, i] = log_tail(events[i], trials[i], rate[i], -1.0)


@kernel
def half_deviances(events: Floats, trials: Floats, rate: Floats, out: Floats) -> None:
    """`half_deviance` of each count."""
    for i in range(len(events)):
        out[0, i] = half_deviance(events[i], trials[i], rate[i])
