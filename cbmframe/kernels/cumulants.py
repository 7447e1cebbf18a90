"""Exact cumulants of a sum of cell terms under a multinomial law.

Independent Poisson counts, given their total, are multinomial. The cells' moments are convolved
over the running total as a product of Fourier transforms, and the inverse transform is taken at
the one total that matters. A few dozen frequencies do that for a class of any size.
"""

import math

from cbmframe.arrays import Floats, Ints
from cbmframe.kernels.compiler import kernel, subroutine

ORDERS = 5
"""Powers 0 to 4 of the sum are carried."""

OUTPUTS = 9
"""Four cumulants, the Poisson mean and variance, and three sums that measure lumpiness."""


@subroutine
def _detrend(
    size: int, bounds: Ints, counts: Floats, weights: Floats, terms: Floats, out: Floats
) -> float:
    """Take from the terms their means and their common slope on the counts, in place.

    The counts have a fixed total, so this moves the sum by a constant, which is returned. What is
    left is small, and its powers lose no digits.
    """
    covariance = spread = level = 0.0
    shortfall = float(size)
    for cell in range(len(bounds) - 1):
        origin = counts[bounds[cell]]
        mass = mean_count = mean_term = 0.0
        for point in range(bounds[cell], bounds[cell + 1]):
            mass += weights[point]
            mean_count += weights[point] * (counts[point] - origin)
            mean_term += weights[point] * terms[point]
        mean_count /= mass
        mean_term /= mass
        for point in range(bounds[cell], bounds[cell + 1]):
            counts[point] = counts[point] - origin - mean_count
            terms[point] -= mean_term
            covariance += weights[point] * counts[point] * terms[point]
            spread += weights[point] * counts[point] * counts[point]
        level += mean_term
        shortfall = shortfall - origin - mean_count
    slope = covariance / spread if spread > 0 else 0.0
    variance = 0.0
    for point in range(bounds[0], bounds[-1]):
        terms[point] -= slope * counts[point]
        variance += weights[point] * terms[point] * terms[point]
    out[4] = level
    out[5] = variance
    return level + slope * shortfall


@subroutine
def _add_jumps(expected: float, stride: int, weights: Floats, terms: Floats, out: Floats) -> None:
    """Sum the second and fourth powers of the step that one more observation makes in a cell."""
    second = fourth = 0.0
    for point in range(len(terms) - 1):
        step = (terms[point + 1] - terms[point]) / stride
        second += weights[point] * step * step
        fourth += weights[point] * step * step * step * step
    out[6] += expected * second
    out[7] += expected * fourth
    out[8] += fourth * expected / (1 + 3 * expected)


@subroutine
def _fill_phases(position: int, period: int, nodes: int, phases: Floats) -> None:
    angle = 2 * math.pi * (position % period) / period
    cos, sin = math.cos(angle), math.sin(angle)
    real, imag = 1.0, 0.0
    for node in range(nodes):
        phases[0, node] = real
        phases[1, node] = imag
        real, imag = real * cos - imag * sin, real * sin + imag * cos


@subroutine
def _transform(weights: Floats, terms: Floats, nodes: int, phases: Floats, cell: Floats) -> None:
    """Fourier transforms of weight * term^m / m!, with real and imaginary rows in turn."""
    for row in range(2 * ORDERS):
        for node in range(nodes):
            cell[row, node] = 0.0
    for point in range(len(terms)):
        scale = weights[point]
        for order in range(ORDERS):
            for node in range(nodes):
                cell[2 * order, node] += scale * phases[0, node]
                cell[2 * order + 1, node] += scale * phases[1, node]
            scale *= terms[point] / (order + 1)
        for node in range(nodes):
            real, imag = phases[0, node], phases[1, node]
            phases[0, node] = real * phases[2, node] - imag * phases[3, node]
            phases[1, node] = real * phases[3, node] + imag * phases[2, node]


@subroutine
def _multiply(product: Floats, cell: Floats, nodes: int) -> None:
    """Multiply two truncated power series at each frequency, highest order first."""
    for node in range(nodes):
        for order in range(2 * ORDERS - 2, -1, -2):
            real = imag = 0.0
            for part in range(0, order + 1, 2):
                a, b = product[part, node], product[part + 1, node]
                c, d = cell[order - part, node], cell[order - part + 1, node]
                real += a * c - b * d
                imag += a * d + b * c
            product[order, node] = real
            product[order + 1, node] = imag


@kernel
def class_cumulants(
    sizes: Ints,
    starts: Ints,
    periods: Ints,
    frequencies: Ints,
    expected: Floats,
    lows: Ints,
    strides: Ints,
    bounds: Ints,
    counts: Floats,
    weights: Floats,
    terms: Floats,
    scratch: Floats,
    out: Floats,
) -> None:
    """Fill a zeroed row of `out` for each class. `counts` and `terms` are overwritten.

    Class i has cells starts[i]:starts[i + 1], and cell j has points bounds[j]:bounds[j + 1], each
    a count with its Poisson weight and its term. `scratch` is (3, 2 * ORDERS, most frequencies).
    """
    product, cell, phases = scratch[0], scratch[1], scratch[2]
    for i in range(len(sizes)):
        row, period, nodes = out[i], periods[i], frequencies[i]
        edges = bounds[starts[i] : starts[i + 1] + 1]
        level = _detrend(sizes[i], edges, counts, weights, terms, row)
        for order in range(2 * ORDERS):
            for node in range(nodes):
                product[order, node] = 0.0
        _fill_phases(-sizes[i], period, nodes, product)
        for j in range(starts[i], starts[i + 1]):
            own_weights = weights[bounds[j] : bounds[j + 1]]
            own_terms = terms[bounds[j] : bounds[j + 1]]
            _add_jumps(expected[j], strides[j], own_weights, own_terms, row)
            _fill_phases(lows[j], period, nodes, phases)
            _fill_phases(strides[j], period, nodes, phases[2:])
            _transform(own_weights, own_terms, nodes, phases, cell)
            _multiply(product, cell, nodes)
        for order in range(0, 2 * ORDERS, 2):
            for node in range(1, nodes):  # The period is odd, so each has a conjugate twin.
                product[order, 0] += 2 * product[order, node]
        mass = product[0, 0]
        m1, m2 = product[2, 0] / mass, 2 * product[4, 0] / mass
        m3, m4 = 6 * product[6, 0] / mass, 24 * product[8, 0] / mass
        variance = m2 - m1 * m1
        row[0] = level + m1
        row[1] = variance
        row[2] = m3 - m1 * (3 * m2 - 2 * m1 * m1)
        row[3] = m4 - m1 * (4 * m3 - m1 * (6 * m2 - 3 * m1 * m1)) - 3 * variance * variance
