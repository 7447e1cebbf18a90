"""Log-sum-exp, and many roots at once by Chandrupatla's (1997) bracketing method.

scipy has both, but costs more to import and to call than a whole small analysis.
"""

from collections.abc import Callable

import numpy as np

from cbmframe.arrays import Floats
from cbmframe.kernels.student import LARGEST_STATISTIC

Curve = Callable[[Floats], Floats]


def log_add(a: Floats, b: Floats) -> Floats:
    """log(eᵃ + eᵇ). On long arrays, these SIMD steps beat `np.logaddexp` several times over."""
    if a.size < 256:
        return np.logaddexp(a, b)
    high = np.maximum(a, b)
    with np.errstate(invalid="ignore"):
        gap = np.fmax(np.minimum(a, b) - high, -700.0)
    return high + np.log(1 + np.exp(gap))


def log_complement(log_p: Floats) -> Floats:
    """log(1 − p), to full absolute accuracy, for p up to about ½."""
    return np.log(1 - np.exp(np.maximum(log_p, -700.0)))


def crossing(
    rising: Curve,
    start: Floats,
    low: Floats | float = -np.inf,
    high: Floats | float = np.inf,
) -> Floats:
    """Where each element of a rising curve passes zero, searched outwards from `start`.

    The answer is −∞ where the curve is above zero all the way down to `low`, and +∞ where it is
    below zero all the way up to `high`. The search runs on asinh t, so it spans any magnitude.
    """
    floor = np.arcsinh(np.maximum(low, -LARGEST_STATISTIC))
    ceiling = np.arcsinh(np.minimum(high, LARGEST_STATISTIC))

    def curve(s: Floats) -> Floats:
        return rising(np.sinh(s))

    with np.errstate(all="ignore"):
        near = np.clip(np.arcsinh(start), floor, ceiling)
        at_near = curve(near)
        upward = at_near < 0
        end = np.where(upward, ceiling, floor)
        far, at_far, step = near, at_near, np.where(upward, 0.25, -0.25)
        while (searching := ((at_far < 0) == upward) & (far != end)).any():
            near, at_near = np.where(searching, far, near), np.where(searching, at_far, at_near)
            far = np.where(searching, np.clip(far + step, floor, ceiling), far)
            at_far, step = curve(far), 2 * step
        missing = (at_far < 0) == upward
        root = _refine(curve, np.where(missing, far, near), at_near, far, at_far)
        return np.where(missing, np.where(upward, np.inf, -np.inf), np.sinh(root))


def _refine(curve: Curve, a: Floats, fa: Floats, b: Floats, fb: Floats) -> Floats:
    """Chandrupatla's (1997) hybrid of bisection and inverse quadratic interpolation."""
    fraction: Floats | float = 0.5
    root, done = a, a == b
    for _ in range(120):
        if done.all():
            break
        x = np.where(done, root, a + fraction * (b - a))
        fx = curve(x)
        same = (fx < 0) == (fa < 0)
        c, fc = np.where(same, a, b), np.where(same, fa, fb)
        b, fb = np.where(same, b, a), np.where(same, fb, fa)
        a, fa = x, fx
        root = np.where(done, root, np.where(np.abs(fb) < np.abs(fa), b, a))
        margin = (1e-13 * np.abs(root) + 1e-16) / np.abs(b - a)
        done = done | (margin > 0.5) | (fa == 0)
        xi, phi = (a - b) / (c - b), (fa - fb) / (fc - fb)
        quadratic = fa / (fb - fa) * fc / (fb - fc) + (c - a) / (b - a) * (
            fa / (fc - fa) * fb / (fc - fb)
        )
        trusted = (phi * phi < xi) & ((1 - phi) ** 2 < 1 - xi) & np.isfinite(quadratic)
        fraction = np.clip(np.where(trusted, quadratic, 0.5), margin, 1 - margin)
    return root


def peak(curve: Curve, start: Floats, low: Floats | float, high: Floats | float) -> Floats:
    """Where a curve with one peak is highest, between finite `low` and `high`."""

    def descent(t: Floats) -> Floats:
        step = 1e-5 * np.hypot(1.0, t)
        return curve(t - step) - curve(t + step)

    return np.clip(crossing(descent, start, low, high), low, high)
