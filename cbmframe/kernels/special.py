"""The normal and Student distributions, as logarithms that never underflow.

Degrees of freedom may be any positive number, or infinite. Arguments must not be NaN, and must be
small enough to square.
"""

import math

from cbmframe.kernels.compiler import subroutine

LOG_2 = math.log(2.0)
_SQRT_PI = math.sqrt(math.pi)
_NORMAL_PEAK = 1 / math.sqrt(2 * math.pi)

# Both series below are asymptotic in df/2. From here on they are good to about 1e-15.
_LARGE_SHAPE = 8.0

# Coefficients of s², s⁴, ... in √((s/2)/sinh(s/2)).
_SINH_SERIES = (
    -0.020833333333333332,
    0.000390625,
    -7.879670965608466e-06,
    1.6967665791721782e-07,
    -3.805064191721906e-09,
    8.748377596315407e-11,
    -2.044523359411974e-12,
    4.833351797967704e-14,
    -1.152434101767386e-15,
    2.76605204359937e-17,
    -6.67428195089166e-19,
    1.61745507718158e-20,
    -3.93397792009138e-22,
    9.597634062586047e-24,
)

# Coefficients of T⁻², T⁻⁴, ... in log(Γ(a + ½)/(Γ(a)√T)), where T = a − ¼.
_GAMMA_SERIES = (
    0.015625,
    -0.00244140625,
    0.0012410481770833333,
    -0.0013208389282226562,
    0.002409029006958008,
    -0.006712389489014943,
    0.026524197443255355,
    -0.14109182044194313,
)


@subroutine
def log_add(a: float, b: float) -> float:
    """log(eᵃ + eᵇ)."""
    high, low = (a, b) if a > b else (b, a)
    return high if low == -math.inf else high + math.log1p(math.exp(low - high))


@subroutine
def log_complement(log_p: float) -> float:
    """log(1 − p), for p up to about ½."""
    return math.log1p(-math.exp(log_p))


@subroutine
def _scaled_erfc(x: float) -> float:
    """exp(x²)·erfc(x), for x ≥ 0."""
    if x < 25.0:
        return math.exp(x * x) * math.erfc(x)
    w = 0.5 / (x * x)  # Abramowitz and Stegun, 7.1.23
    series = 1 - w * (1 - 3 * w * (1 - 5 * w * (1 - 7 * w * (1 - 9 * w * (1 - 11 * w)))))
    return series / (x * _SQRT_PI)


@subroutine
def log_normal_sf(z: float) -> float:
    """log P(Z > z)."""
    x = z * math.sqrt(0.5)
    if x < 0.0:
        return math.log1p(-0.5 * math.erfc(-x))
    if x < 25.0:
        return math.log(0.5 * math.erfc(x))
    return -math.inf if x == math.inf else math.log(0.5 * _scaled_erfc(x)) - x * x


@subroutine
def _gamma_ratio(a: float) -> float:
    """Γ(a + ½)/Γ(a). A difference of log-gammas would lose digits for large a."""
    above, below = 1.0, 1.0
    while a < _LARGE_SHAPE:
        above *= a
        below *= a + 0.5
        a += 1.0
    w = 1 / ((a - 0.25) * (a - 0.25))
    total, power = 0.0, 1.0
    for coefficient in _GAMMA_SERIES:
        power *= w
        total += coefficient * power
    growth = 1 + total * (1 + total * (1 / 2 + total * (1 / 6 + total / 24)))
    return above / below * math.sqrt(a - 0.25) * growth


@subroutine
def t_peak(df: float) -> float:
    """Student's density at zero."""
    return _NORMAL_PEAK if df == math.inf else _gamma_ratio(df / 2) / math.sqrt(df * math.pi)


@subroutine
def log_decay(square: float, df: float, extra: float) -> float:
    """log (1 + square/df)^(−(df + extra)/2), which tends to −square/2."""
    if df == math.inf:
        return -square / 2
    x = square / df
    rounded = 1 + x  # with its rounding put back, this is log1p in half the C library's time
    return -(df + extra) / 2 * (math.log(rounded) + (x - (rounded - 1)) / rounded)


@subroutine
def log_t_pdf(t: float, df: float) -> float:
    """The logarithm of Student's density."""
    return math.log(t_peak(df)) + log_decay(t * t, df, 1.0)


@subroutine
def _log_t_tail(t: float, df: float) -> float:
    """log P(T > t) for t ≥ 0, which is ½·I_x(a, ½) with a = df/2 and x = df/(df + t²).

    DLMF 8.17.20 steps a upwards. For small x the steps sum to the answer. Otherwise they reach the
    expansion in incomplete gamma functions of DiDonato and Morris (1992, eq. 9).
    """
    a, square = df / 2, t * t
    u = math.log1p(square / df)
    x = df / (df + square)
    ratio = _gamma_ratio(a)
    total, scale = 0.0, 1.0  # in units of xᵃ·Γ(a + ½)/(Γ(a)√π)
    shape = a
    if u > 1.0 or shape < _LARGE_SHAPE:
        while scale > 1e-16 if u > 1.0 else shape < _LARGE_SHAPE:
            step = scale / shape
            total += step
            scale = step * x * (shape + 0.5)
            shape += 1.0
        total *= math.sqrt(square / (df + square))
    if u <= 1.0:
        inverse = 1 / (shape - 0.25)
        root = math.sqrt(u / inverse)
        gamma = _SQRT_PI * _scaled_erfc(root)  # eᶻ·Γ(order, z)/T^(order − ½), with z = root²
        series, power, order = gamma, root * inverse, 0.5
        for coefficient in _SINH_SERIES:
            gamma = (order * inverse * gamma + power) * (order + 1) * inverse + power * u
            term = coefficient * gamma
            series += term
            if abs(term) < 1e-15 * series:
                break
            power *= u * u
            order += 2.0
        total += scale * series * math.sqrt(inverse / math.sqrt(x))
    return math.log(total * ratio * (0.5 / _SQRT_PI)) - a * u


@subroutine
def is_central(t: float, df: float) -> bool:
    """Whether series in powers of t converge quickly, and lose under three digits."""
    return t * t < 6.25 and t * t < 0.75 * df


@subroutine
def within_series(t: float, df: float) -> float:
    """P(|T| < t) over the density there, for a central t ≥ 0: the series of DLMF 8.17.8."""
    inverse = 1 / df
    square = t * t / (1 + t * t * inverse)
    term, total, k = 1.0, 1.0, 1.0
    while term > 1e-16:
        term *= square * (1 + k * inverse) / (k + 2)
        total += term
        k += 2.0
    return 2 * t * total


@subroutine
def _t_within(t: float, df: float) -> float:
    return within_series(t, df) * t_peak(df) * math.exp(log_decay(t * t, df, 1.0))


@subroutine
def log_t_sf(t: float, df: float) -> float:
    """log P(T > t)."""
    if df == math.inf or abs(t) == math.inf:
        return log_normal_sf(t)
    if is_central(t, df):
        return math.log((1 - math.copysign(_t_within(abs(t), df), t)) / 2)
    tail = _log_t_tail(abs(t), df)
    return tail if t >= 0.0 else log_complement(tail)


@subroutine
def log_t_within(t: float, df: float) -> float:
    """log P(|T| < t), for t ≥ 0."""
    if not is_central(t, df):
        return log_complement(LOG_2 + log_t_sf(t, df))
    mass = _t_within(t, df)
    return math.log(mass) if mass > 0.0 else -math.inf
