import math

import mpmath
import numpy as np
import pytest
from scipy.special import xlogy

from cbmframe import OptionError
from cbmframe.counts.disparities import Bounded, CustomDisparity, Gaussian, Power

COUNTS = np.array([0.0, 1, 2, 7, 40, 1e9 + 3, 1e14 + 1e7, 1])
EXPECTED = np.array([3.0, 1e-6, 2, 5.5, 3, 1e9, 1e14, 1e12])


def in_high_precision(phi, curvature):
    with mpmath.workdps(80):
        ratios = [
            mpmath.mpf(y) / e + mpmath.mpf(10) ** -3000
            for y, e in zip(COUNTS, EXPECTED, strict=True)
        ]
        return [float(2 * e * phi(t) / curvature) for t, e in zip(ratios, EXPECTED, strict=True)]


@pytest.mark.parametrize("power", [3, 2, 5 / 3, 1 + 1e-12, 1 - 1e-9, 0.5, 0.01, -1e-12, -1, -2])
def test_powers_keep_their_digits_at_any_count(power):
    a = mpmath.mpf(power)
    wanted = in_high_precision(lambda t: (t**a - a * t + a - 1) / (a * (a - 1)), 1)
    if power < 0:
        wanted[0] = math.inf
    assert Power(power).terms(COUNTS, EXPECTED) == pytest.approx(wanted, rel=1e-12, abs=1e-60)


def test_bounded_and_gaussian_follow_their_definitions():
    bounded = in_high_precision(lambda t: 1 - t * mpmath.exp(1 - t), 1)
    gaussian = in_high_precision(lambda t: 1 - mpmath.exp(-3 * (t - 1) ** 2), 6)
    assert Bounded().terms(COUNTS, EXPECTED) == pytest.approx(bounded, rel=1e-12, abs=1e-60)
    assert Gaussian(3).terms(COUNTS, EXPECTED) == pytest.approx(gaussian, rel=1e-12, abs=1e-60)


@pytest.mark.parametrize(
    ("function", "same", "curvature"),
    [
        (lambda t: (t - 1) ** 2, Power(2), 2),
        (lambda t: t * t - 1, Power(2), 2),
        (lambda t: 1e-9 * (t - 1) ** 2, Power(2), 2e-9),
        (lambda t: t * np.log(t), Power(1), 1),
        (lambda t: t * math.log(t) - t + 1, Power(1), 1),
        (lambda t: xlogy(t, t), Power(1), 1),
        (lambda t: -math.log(t), Power(0), 1),
        (lambda t: (t - 1) ** 2 / t, Power(-1), 2),
        (lambda t: (math.sqrt(t) - 1) ** 2, Power(0.5), 0.5),
        (lambda t: (1 - t * np.exp(1 - t)) / np.e, Bounded(), 1 / math.e),
        (lambda t: 1 - np.exp(-50 * (t - 1) ** 2), Gaussian(50), 100),
    ],
)
def test_a_function_matches_the_disparity_that_it_spells(function, same, curvature):
    custom = CustomDisparity(function)
    assert custom.curvature == pytest.approx(curvature, rel=1e-8)
    assert custom.finite_at_zero == same.finite_at_zero
    assert custom.terms(COUNTS, EXPECTED) == pytest.approx(
        same.terms(COUNTS, EXPECTED), rel=1e-7, abs=1e-9
    )


def test_a_function_may_have_corners_away_from_one():
    huber = CustomDisparity(lambda t: (t - 1) ** 2 if abs(t - 1) < 0.5 else abs(t - 1) - 0.25)
    assert huber.terms(np.array([0.0, 5, 12]), np.full(3, 4.0)) == pytest.approx([3, 0.25, 7])


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda t: t * t, "must be 0 at t = 1"),
        (lambda t: abs(t - 1), "smooth"),
        (lambda t: abs(t - 1) ** 1.5, "smooth"),
        (lambda t: (t - 1) ** 4, "smooth"),
        (lambda t: t - 1, "smooth"),
        (lambda t: -((t - 1) ** 2), "smooth"),
        (lambda t: (t - 1) ** 2 * (1 + (t > 1)), "smooth"),
        (lambda t: np.sin(t - 1) ** 2, "never fall"),
        (lambda t: (t - 1) ** 2 * np.sqrt(3 - t), "nan"),
        (lambda observed, expected: observed, "TypeError"),
        (lambda t: "near", "return a number"),
    ],
)
def test_a_function_outside_the_conditions_is_refused(function, message):
    with pytest.raises(OptionError, match=message):
        CustomDisparity(function)
