from math import inf, nan

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cbmframe.report import numbers


@pytest.mark.parametrize(
    ("function", "arguments", "text"),
    [
        (numbers.count, (20000,), "20,000"),
        (numbers.counted, (1, "row"), "1 row"),
        (numbers.counted, (1200, "class", "classes"), "1,200 classes"),
        (numbers.number, (0.5,), "0.5"),
        (numbers.number, (-0.0,), "0"),
        (numbers.number, (999.7,), "1,000"),
        (numbers.number, (2.5e-7,), "2.5e-07"),
        (numbers.fixed, (-0.001,), "0.00"),
        (numbers.fixed, (1e170,), "1e+170"),
        (numbers.measured, (9.13, 1.4094), "9.13"),
        (numbers.measured, (1e9 + 0.25, 0.5), "1000000000.250"),
        (numbers.measured, (9.1342e-170, 1.4e-170), "9.13e-170"),
        (numbers.measured, (12.345, nan), "12.3"),
        (numbers.column, ([9.13, -16.365], [1.41, 0.99]), ["9.130", "-16.365"]),
        (numbers.column, ([1234.5, 0.01234], [200, 0.001]), ["1235", "0.01234"]),
        (numbers.column, ([6.365 - 1e-14, -6.365 + 1e-14], [1.3, 1.3]), ["6.37", "-6.37"]),
        (numbers.degrees, (9.0,), "9"),
        (numbers.degrees, (37.101,), "37.1"),
        (numbers.degrees, (inf,), "inf"),
        (numbers.level, (2.61e-7,), "2.6e-07"),
        (numbers.level, (0.0,), "<1e-300"),
        (numbers.level, (0.05004, 0.05), "0.05004"),
        (numbers.probability, (1.0,), ">0.999"),
        (numbers.probability, (0.0,), "<0.001"),
        (numbers.percent, (0.025,), "2.5%"),
        (numbers.percent, (0.99999,), "99.999%"),
        (numbers.percent, (1.0,), "100%"),
    ],
)
def test_format(function, arguments, text):
    assert function(*arguments) == text


@pytest.mark.parametrize(
    "name", ["count", "number", "fixed", "degrees", "level", "probability", "percent"]
)
def test_nan_is_a_dash(name):
    assert getattr(numbers, name)(nan) == "-"


@given(st.floats(-1e3, 1e3), st.floats(0.1, 10), st.integers(-170, 170))
def test_rounding_is_small_beside_the_standard_error(value, error, power):
    value, error = value * 10.0**power, error * 10.0**power
    text = numbers.measured(value, error)
    assert abs(float(text) - value) <= error / 100
    assert len(text) <= 16
