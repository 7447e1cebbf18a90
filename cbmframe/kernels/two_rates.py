"""An approximate unconditional test that one rate is `slope` × another + `shift`.

The counts are independent binomials, or two cells of one multinomial, as discordant pairs are.
Tables are ordered by the signed root of the likelihood ratio, and the tail is summed exactly. With
the nuisance rate at its restricted estimate (Storer and Kim, 1990; Lloyd, 2008) a test can pass its
level by a quarter. So this package takes the largest tail there and one standard error either side.
"""

import math
from typing import NamedTuple

from cbmframe.arrays import Floats
from cbmframe.kernels.binomial import cell_deviance, half_deviance, log_mass, log_tail, mass_ratio
from cbmframe.kernels.compiler import kernel, subroutine
from cbmframe.kernels.special import log_normal_sf

#: Conventional: where both counts have this variance, the skew-corrected root replaces the sum.
MANY_EVENTS = 100.0
# Fewer are enough for a root that no level could turn on: a tail over 0.2, or under 1e-18.
_SOME_EVENTS, _NEAR_ROOT, _FAR_ROOT = 10.0, 0.8, 9.0
# Derived: beyond this root, the sum would underflow.
_FARTHEST_ROOT = 30.0
_TIE = 1e-7
_LOG_NEGLIGIBLE = math.log(1e-6)


class _Hypothesis(NamedTuple):
    """The design, and the line that the rates lie on. Paired counts share one set of trials."""

    first_trials: float
    second_trials: float
    slope: float
    shift: float
    paired: bool


@subroutine
def _rate_range(h: _Hypothesis) -> tuple[float, float]:
    """The values that the second rate can take."""
    top = (1 - h.shift) / (1 + h.slope) if h.paired else min(1.0, (1 - h.shift) / h.slope)
    return max(0.0, -h.shift / h.slope), top


@subroutine
def _larger_root(total: float, product: float) -> float:
    """The larger of two numbers with this sum and product, free of cancellation."""
    spread = math.sqrt(max(total * total - 4 * product, 0.0))
    return (total + spread) / 2 if total >= 0 else 2 * product / (total - spread)


@subroutine
def _rate_at_difference(x: float, m: float, y: float, n: float, shift: float) -> float:
    """The middle root of Miettinen and Nurminen's (1985) cubic.

    Its closed form loses tiny rates, so that gives the largest root, which is then divided out.
    """
    size = m + n
    b = ((m + 2 * n) * shift - x - y) / size - 1
    c = ((n * shift - size - 2 * y) * shift + x + y) / size
    d = y * shift * (1 - shift) / size
    radius = math.sqrt(max(b * b / 9 - c / 3, 1e-100))
    cosine = (b * c / 6 - b * b * b / 27 - d / 2) / (radius * radius * radius)
    largest = 2 * radius * math.cos(math.acos(min(max(cosine, -1.0), 1.0)) / 3) - b / 3
    if largest <= 0:
        return 0.0
    product = -d / largest
    return _larger_root((c - product) / largest, product)


@subroutine
def _fitted_rates(x: float, y: float, h: _Hypothesis) -> tuple[float, float]:
    """Both rates' maximum-likelihood estimates under the hypothesis."""
    m, n, slope, shift = h.first_trials, h.second_trials, h.slope, h.shift
    if h.paired:  # Tango's (1998) quadratic, for any slope
        linear = ((x + y) * slope * (1 - shift) - (n - x) * (1 + slope) * shift) / n
        scale = slope * (1 + slope)
        rate = _larger_root(linear / scale, -y / n * shift * (1 - shift) / scale)
    elif shift == 0:
        first, second = slope * (m + y), n + x
        spread = math.sqrt((first - second) ** 2 + 4 * slope * (m - x) * (n - y))
        rate = 2 * (x + y) / (first + second + spread)
    elif 2 * (x + y) <= m + n:
        rate = _rate_at_difference(x, m, y, n, shift)
    else:
        rate = 1 - _rate_at_difference(m - x, m, n - y, n, -shift)
    low, high = _rate_range(h)
    rate = min(max(rate, low), high)
    return min(max(slope * rate + shift, 0.0), 1.0), rate


@subroutine
def _signed_root(x: float, y: float, h: _Hypothesis) -> float:
    m, n = h.first_trials, h.second_trials
    p, q = _fitted_rates(x, y, h)
    if h.paired:
        first, second = x - n * p, y - n * q
        half = cell_deviance(x, n * p, first) + cell_deviance(y, n * q, second)
        half += cell_deviance(n - x - y, n * max(1 - p - q, 0.0), -first - second)
    else:
        half = half_deviance(x, m, p) + half_deviance(y, n, q)
    return math.copysign(math.sqrt(2 * max(half, 0.0)), x / m - h.slope * y / n - h.shift)


@subroutine
def _corrected_root(x: float, y: float, h: _Hypothesis) -> tuple[float, float]:
    """A normal score, corrected for skewness, and half a step of its lattice."""
    m, n, slope, shift = h.first_trials, h.second_trials, h.slope, h.shift
    p, q = _fitted_rates(x, y, h)
    if h.paired:
        up, down, rest = 1 - shift, -slope - shift, 1 - p - q
        variance = (p * up**2 + q * down**2 + rest * shift**2) / n
        third = (p * up**3 + q * down**3 - rest * shift**3) / (n * n)
        step = (1 + slope) / n
    else:
        first, second = p * (1 - p) / m, slope * slope * q * (1 - q) / n
        variance = first + second
        third = first * (1 - 2 * p) / m - second * slope * (1 - 2 * q) / n
        step = max(1 / m, slope / n)
    if variance <= 0:
        return _signed_root(x, y, h), 0.0
    se = math.sqrt(variance)
    return _signed_root(x, y, h) + third / variance / (6 * se), step / (2 * se)


@subroutine
def _first_extreme(guess: float, y: float, h: _Hypothesis, side: float, root: float) -> float:
    """The first count at which a table with `y` becomes as extreme as `root`, going to `side`.

    It lies one step outside the possible counts where no table does.
    """
    most = h.first_trials - y if h.paired else h.first_trials
    inside, outside = (most + 1, -1.0) if side > 0 else (-1.0, most + 1)
    x, step = min(max(guess, 0.0), most), 1.0
    while abs(inside - outside) > 1:
        if side * _signed_root(x, y, h) >= root:
            inside, x = x, x - side * step
        else:
            outside, x = x, x + side * step
        step *= 2
        if not min(inside, outside) < x < max(inside, outside):
            x = (inside + outside) // 2
    return inside


@subroutine
def _last_likely(trials: float, rate: float, side: float, log_floor: float) -> float:
    """The count on one side of the mean beyond which masses are under the floor."""
    count = min((trials * rate + 0.5) // 1, trials)
    if 0 < rate < 1:
        odds, mass = rate / (1 - rate), math.exp(log_mass(count, trials, rate) - log_floor)
        while (mass := mass * mass_ratio(count, trials, odds, side)) > 1:
            count += side
    return count


@subroutine
def _mass_beyond(
    edges: list[float], start: float, rate: float, h: _Hypothesis, side: float
) -> float:
    """The chance of reaching `edges`, one for each second count from `start` towards −side.

    In that order the first count's tail only grows, so it is kept up by adding masses.
    """
    m, n = h.first_trials, h.second_trials
    p = min(max(h.slope * rate + h.shift, 0.0), 1.0)
    if h.paired:
        p = min(p / (1 - rate), 1.0) if rate < 1 else 0.0
    total, weight, tail, mass, x, y = 0.0, 0.0, 0.0, 0.0, 0.0, start
    for edge in edges:
        if weight > 1e-250 and 0 < rate < 1:
            weight *= mass_ratio(y + side, n, rate / (1 - rate), -side)
        else:
            weight = math.exp(log_mass(y, n, rate))
        if h.paired:
            tail = math.exp(log_tail(edge, n - y, p, side))
        elif mass > 1e-250 and 0 < p < 1 and 0 <= side * (x - edge) <= 64:
            while x != edge:
                mass *= mass_ratio(x, m, p / (1 - p), -side)
                tail += mass
                x -= side
        else:
            x, tail, mass = (
                edge,
                math.exp(log_tail(edge, m, p, side)),
                math.exp(log_mass(edge, m, p)),
            )
        total += weight * tail
        y -= side
    return total


@subroutine
def _summed_tails(x: float, y: float, h: _Hypothesis, root: float) -> tuple[float, float]:
    """The upper and lower log tails. The work grows with the second count's spread."""
    m, n = h.first_trials, h.second_trials
    side = 1.0 if root >= 0 else -1.0
    p, q = _fitted_rates(x, y, h)
    if h.paired:
        seen = log_mass(y, n, q) + log_mass(x, n - y, min(p / (1 - q), 1.0) if q < 1 else 0.0)
    else:
        seen = log_mass(y, n, q) + log_mass(x, m, p)
    # On the arcsine scale, the rate's standard error is the same all along its range.
    low, high = _rate_range(h)
    below, above = q, q
    if low < high:
        angle = math.asin(math.sqrt((q - low) / (high - low)))
        se = 0.5 / math.sqrt((m * h.slope + n) * (high - low))
        below = low + (high - low) * math.sin(max(angle - se, 0.0)) ** 2
        above = low + (high - low) * math.sin(min(angle + se, math.pi / 2)) ** 2
    floor = _LOG_NEGLIGIBLE + log_normal_sf(abs(root))
    least = min(_last_likely(n, below, -1.0, floor), y)
    most = max(_last_likely(n, above, 1.0, floor), y)
    start = most if side > 0 else least
    edges = [_first_extreme(x, start, h, side, abs(root) - _TIE)]
    stride = 0.0
    for i in range(1, int(most - least) + 1):
        edges.append(
            _first_extreme(edges[-1] + stride, start - side * i, h, side, abs(root) - _TIE)
        )
        stride = edges[-1] - edges[-2]
    fitted = _mass_beyond(edges, start, q, h, side)
    largest = max(
        fitted,
        _mass_beyond(edges, start, below, h, side),
        _mass_beyond(edges, start, above, h, side),
    )
    near = math.log(min(max(largest, 1e-300), 1.0))
    far = math.log(min(max(1 - fitted + math.exp(seen), 0.5), 1.0))
    return (near, far) if side > 0 else (far, near)


@subroutine
def _table_tails(x: float, y: float, h: _Hypothesis) -> tuple[float, float]:
    """The log chances of a table at least as high as this one, and at least as low."""
    m, n = h.first_trials, h.second_trials
    p, q = _fitted_rates(x, y, h)
    first, second = (m * p, n * q) if h.paired else (m * p * (1 - p), n * q * (1 - q))
    root = _signed_root(x, y, h)
    if abs(root) > _FARTHEST_ROOT:  # Chernoff's bound
        return (-root * root / 2, 0.0) if root > 0 else (0.0, -root * root / 2)
    matters = _NEAR_ROOT < abs(root) < _FAR_ROOT
    if min(first, second) >= (MANY_EVENTS if matters else _SOME_EVENTS):
        score, half_step = _corrected_root(x, y, h)
        return log_normal_sf(score - half_step), log_normal_sf(-score - half_step)
    if second <= first:
        return _summed_tails(x, y, h, root)
    swapped = _Hypothesis(n, m, 1 / h.slope, -h.shift / h.slope, h.paired)
    lower, upper = _summed_tails(y, x, swapped, _signed_root(y, x, swapped))
    return upper, lower


@kernel
def tails(
    x: Floats,
    m: Floats,
    y: Floats,
    n: Floats,
    slope: Floats,
    shift: Floats,
    paired: Floats,
    out: Floats,
) -> None:
    """Both log tails of x events in m trials, against y in n."""
    for i in range(len(x)):
        h = _Hypothesis(m[i], n[i], slope[i], shift[i], paired[i] > 0)
        out[0, i], out[1, i] = _table_tails(x[i], y[i], h)
