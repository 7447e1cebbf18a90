"""Exact moments of a sum of cell terms under a multinomial law.

Independent Poisson counts, given their total, are multinomial. So the conditional moments are a
Fourier integral of a product over the cells (Bartlett, 1938; Holst, 1979), taken here as a discrete
transform. A few dozen frequencies serve a class of any size.
"""

import math

from cbmframe.arrays import Floats, Ints
from cbmframe.kernels.compiler import kernel, subroutine

ORDERS = 5
"""Powers 0 to 4 of the sum are carried."""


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
def multiply(product: Floats, cell: Floats, nodes: int) -> None:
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
def class_spectra(
    origins: Ints,
    starts: Ints,
    periods: Ints,
    frequencies: Ints,
    lows: Ints,
    strides: Ints,
    bounds: Ints,
    weights: Floats,
    terms: Floats,
    scratch: Floats,
    spectra: Floats,
) -> None:
    """Multiply the transforms of each class's cells, with its total counted from origins[i].

    Class i has cells starts[i]:starts[i + 1], and cell j has points bounds[j]:bounds[j + 1], each
    a count with its Poisson weight and its term. The classes' frequencies lie end to end in the
    2 * ORDERS rows of `spectra`. `scratch` is zeros, (3, 2 * ORDERS, most frequencies).
    """
    product, cell, phases = scratch[0], scratch[1], scratch[2]
    filled = 0
    for i in range(len(origins)):
        period, nodes = periods[i], frequencies[i]
        _fill_phases(-origins[i], period, nodes, product)
        for j in range(starts[i], starts[i + 1]):
            own = slice(bounds[j], bounds[j + 1])
            _fill_phases(lows[j], period, nodes, phases)
            _fill_phases(strides[j], period, nodes, phases[2:])
            _transform(weights[own], terms[own], nodes, phases, cell)
            multiply(product, cell, nodes)
        for row in range(2 * ORDERS):
            for node in range(nodes):
                spectra[row, filled + node] = product[row, node]
                product[row, node] = 0.0
        filled += nodes
