"""Degrees of freedom calibrated to the exact size of Welch's test. The rule is this package's own.

They have 1/ν = κ/ν_Satterthwaite + (1 − κ)/ν_Hsu. The weight κ is the largest that keeps the test's
size, found by numerical integration, near its nominal one whatever the true variances are. So it
depends on the groups' sizes and on the tail alone.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from cbmframe.arrays import Floats
from cbmframe.means.effects import student_quantile
from cbmframe.means.max_t import SMALLEST_TAIL, length_law

# Real size over nominal: what is left alone, and what the rest is brought down to. Conventional.
TOLERATED, _AIM = 1.05, 1.02

# A family with more distinct designs than this has them rounded, each to the side of a smaller κ.
_MOST_DESIGNS = 32
_LEAST_STEPS = np.concatenate([[0, 1, 1.5, 2, 2.5], np.unique(np.round(3 * 1.2 ** np.arange(30)))])
_RATIO_STEPS = np.array([1.0, 2.0, 1000.0])


def calibrated_df(satterthwaite: Floats, least: Floats, kappa: Floats | float) -> Floats:
    """The df that lie between the two, by the weight of Satterthwaite's."""
    return np.where(kappa == 1, satterthwaite, 1 / (kappa / satterthwaite + (1 - kappa) / least))


def satterthwaite_weight(least: Floats, most: Floats, tail: Floats) -> Floats:
    """κ for each comparison, from its smallest group's df, all its groups', and both its tails.

    It falls as the other group grows, so the worst that several can do is to act as one.
    """
    if len(least) <= _MOST_DESIGNS:
        return np.array(list(map(_kappa, least.tolist(), most.tolist(), tail.tolist())))
    kappa, rows = np.ones(len(least)), ~_is_ample(least, np.log(tail)) & (least < most)
    least, most, tail = least[rows], most[rows], tail[rows]
    designs, position = _distinct(least, most, tail)
    if len(designs) > _MOST_DESIGNS:
        ratio = _RATIO_STEPS[np.searchsorted(_RATIO_STEPS[:-1], most / least - 1)]
        least = _LEAST_STEPS[np.searchsorted(_LEAST_STEPS, least, "right") - 1]
        if np.ptp(tail):
            tail = 2 ** np.floor(np.log2(tail))
        designs, position = _distinct(least, least * (1 + ratio), tail)
    kappa[rows] = np.array([_kappa(*design) for design in designs])[position]
    return kappa


def _distinct(*columns: Floats) -> tuple[list[list[float]], np.ndarray]:
    """The distinct rows, and where each row is among them. np.unique is slow along an axis."""
    code = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        if len(column) and np.ptp(column):
            values, position = np.unique(column, return_inverse=True)
            code = code * len(values) + position
    _, first, position = np.unique(code, return_index=True, return_inverse=True)
    return np.transpose([column[first] for column in columns]).tolist(), position


def _is_ample(least: Floats | float, log_tail: Floats | float) -> np.ndarray:
    """Where the excess size, which tends to z⁶/(25 least²) at worst, is surely tolerated."""
    return least * least >= 0.8 * np.maximum(-2 * log_tail, 4.0) ** 3


@functools.lru_cache(maxsize=4096)
def _kappa(least: float, most: float, tail: float) -> float:
    if not least < most or _is_ample(least, math.log(tail)):
        return 1.0
    if least < 1 or tail < 100 * SMALLEST_TAIL:
        return 0.0
    excess = _worst_size(least, most - least, min(tail, 0.5))
    return 1.0 if excess(1.0) <= TOLERATED else largest_weight(lambda kappa: excess(kappa) <= _AIM)


def largest_weight(is_safe: Callable[[float], bool]) -> float:
    """The largest safe κ under 1, by bisection."""
    kappa = 0.0
    for halving in range(1, 10):
        kappa += 0.5**halving * is_safe(kappa + 0.5**halving)
    return kappa


def log_thresholds(least: float, most: float, tail: float) -> tuple[Floats, Floats]:
    """A grid of 1/ν, and at each the log of the t that leaves `tail` on each side."""
    from numpy.polynomial import chebyshev

    nodes, fine = chebyshev.chebpts1(10), np.linspace(-1, 1, 200)
    middle, half = (1 / least + 1 / most) / 2, (1 / least - 1 / most) / 2
    exact = student_quantile(np.full(len(nodes), math.log(tail)), 1 / (middle + half * nodes))
    curve = chebyshev.chebfit(nodes, np.log(exact), len(nodes) - 1)
    return middle + half * fine, np.asarray(chebyshev.chebval(fine, curve), float)


def _worst_size(a: float, b: float, tail: float) -> Callable[[float], float]:
    """For two groups on a ≤ b df: from κ to the worst real size, over the nominal one.

    The two variances' errors split into their pooled error, which makes Student's law on a + b df,
    and the log x of their ratio, which is independent of it and is summed over.
    """
    inverse_df, log_threshold = log_thresholds(a, a + b, tail / 2)
    depth, sd = 9 - math.log(tail), math.sqrt(2 / a + 2 / b)
    reach = sd * math.sqrt(2 * depth)
    x = np.arange(-2 * depth / a - reach, 2 * depth / b + reach, min(sd / 3, 0.4))
    pooled = np.log1p(a * np.expm1(x) / (a + b))
    log_density = (a * x - (a + b) * pooled) / 2
    x, pooled, log_density = (each[log_density > -depth] for each in (x, pooled, log_density))
    weight = np.exp(log_density) / np.exp(log_density).sum()
    # The smaller group's squared error over the other's: as it is, and as it is estimated.
    true = np.exp((6 + 2 * log_threshold[-1]) * np.linspace(0, 1, 40)[:, None] ** 1.5 - 1)
    seen = true * np.exp(x)
    satterthwaite = (seen * seen / a + 1 / b) / (1 + seen) ** 2
    log_error = (np.log((1 + seen) / (1 + true)) - pooled) / 2
    student = length_law(1, a + b)

    def worst(kappa: float) -> float:
        threshold = np.interp(kappa * satterthwaite + (1 - kappa) / a, inverse_df, log_threshold)
        return float((student.beyond(threshold + log_error) * weight).sum(axis=1).max() / tail)

    return worst
