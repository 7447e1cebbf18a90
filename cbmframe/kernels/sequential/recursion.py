"""Recursive numerical integration of a stopped random walk's density, on a uniform grid.

The running sum, less its drift, is a Gaussian random walk. Its density after each step is smooth,
even across a boundary, so the mass between two boundaries is the integral of a high-order
interpolant through the grid. Away from the boundaries that is the trapezoid rule, which is exact
to rounding for such densities.

References
----------
Armitage, McPherson and Rowe (1969), "Repeated significance tests on accumulating data".
"""

import functools
import math

import numpy as np

from cbmframe.arrays import Floats
from cbmframe.kernels.compiler import subroutine, vector_kernel
from cbmframe.kernels.sequential.evidence import NO_DECISION, sole_region

# Conventional, for accuracy.
_STENCIL = 6  # grid points on each side that the interpolant uses
_REACH = 8.0  # standard deviations of one step that are carried
_NEGLIGIBLE = 1e-22


@functools.cache
def share_polynomials() -> Floats:
    """The integral of the interpolant's cardinal function: a polynomial for each grid cell."""
    nodes = np.arange(1 - _STENCIL, _STENCIL + 1)
    table, so_far = [], 0.0
    for cell in range(-_STENCIL, _STENCIL):
        others = nodes[nodes != -cell]
        basis = np.polynomial.Polynomial.fromroots(others) / np.prod(-cell - others)
        integral = basis.integ(k=[so_far])
        table.append(integral.coef[::-1])
        so_far = integral(1.0)
    return np.array(table)


@subroutine
def _share_below(distance: float, polynomials: Floats) -> float:
    """The part of a grid point's mass that lies below a boundary `distance` cells above it."""
    if abs(distance) >= _STENCIL:
        return 1.0 if distance > 0.0 else 0.0
    cell = math.floor(distance)
    share = 0.0
    for power in range(polynomials.shape[1]):
        share = share * (distance - cell) + polynomials[cell + _STENCIL, power]
    return share


@subroutine
def _filled(size: int, value: float) -> Floats:
    """NumPy's zeros, ones and full take far longer to compile."""
    values = np.empty(size)
    for i in range(size):
        values[i] = value
    return values


@subroutine
def _bell(sd: float, spacing: float) -> Floats:
    half = math.ceil(_REACH * sd / spacing)
    bell = np.empty(2 * half + 1)
    for i in range(len(bell)):
        z = (i - half) * spacing / sd
        bell[i] = math.exp(-z * z / 2) * spacing / (sd * math.sqrt(2 * math.pi))
    return bell


@subroutine
def _spread(mass: Floats, bell: Floats, refinement: int) -> Floats:
    """Convolve, onto a grid that is `refinement` times as fine."""
    spread = _filled((len(mass) - 1) * refinement + len(bell), 0.0)
    for tap in range(len(bell)):
        target, weight = spread[tap:], bell[tap]
        if refinement == 1:  # written apart, so that it uses SIMD
            for i in range(len(mass)):
                target[i] += weight * mass[i]
        else:
            for i in range(len(mass)):
                target[i * refinement] += weight * mass[i]
    return spread


@subroutine
def _coarsen(mass: Floats, factor: int) -> Floats:
    coarse = np.empty((len(mass) + factor - 1) // factor)
    for i in range(len(coarse)):
        coarse[i] = factor * mass[i * factor]
    return coarse


@subroutine
def _next_edge(edges: Floats, after: float) -> float:
    nearest = math.inf
    for edge in edges:
        if after < edge < nearest:
            nearest = edge
    return nearest


@subroutine
def _region_above(edges: Floats, start: float) -> int:
    """The decision on the stretch that begins at `start` and runs to the next edge."""
    lower = 1.0 if start < edges[0] else 0.0
    equal = 1.0 if edges[1] <= start < edges[2] else 0.0
    return sole_region((lower, equal, 1.0 if start >= edges[3] else 0.0))


@subroutine
def _rivals(
    below: float, above: float, information: float, steps: float, total: float
) -> tuple[float, float]:
    """The likelihood ratios of lower and higher against equal, at a sum of unit-variance steps.

    With a known variance they have closed forms, which spare compiling the general densities.
    """
    if above > 0.0:
        lower, higher = -below * (total + steps * below / 2), above * (total - steps * above / 2)
        return math.exp(lower), math.exp(higher)
    spread = 1.0 + steps * information
    z = total * math.sqrt(information / spread / 2)
    both = math.exp(z * z) / math.sqrt(spread)
    return both * math.erfc(z), both * math.erfc(-z)


@vector_kernel
def carry(
    below: float,
    above: float,
    information: float,
    steps: Floats,
    spacings: Floats,
    edges: Floats,
    polynomials: Floats,
    with_rivals: bool,
    least_mass: float,
    exits: Floats,
    going: Floats,
) -> None:
    """Carry the walk's density through the looks, until less than `least_mass` is left.

    Spacings, in powers of two of one another, and edges are in standard deviations of one step.
    Row 1 of `exits` gets the chance of each decision, and `going` the chance of passing each look.
    For a walk under "equal", `with_rivals` adds the chances of *wrong* decisions in rows 0 and 2.
    """
    mass, start, spacing = _filled(1, 1.0), 0.0, spacings[0]
    bell, bell_sd, bell_spacing = mass, 0.0, 0.0
    for look in range(len(steps)):
        sd = math.sqrt(steps[look] - (steps[look - 1] if look else 0.0))
        fine = min(spacing, spacings[look])
        if sd != bell_sd or fine != bell_spacing:
            bell, bell_sd, bell_spacing = _bell(sd, fine), sd, fine
        mass = _spread(mass, bell, round(spacing / fine))
        start, spacing = start - len(bell) // 2 * fine, spacings[look]
        if spacing > fine:
            mass = _coarsen(mass, round(spacing / fine))

        kept, left, bottom = _filled(len(mass), 0.0), 0.0, -math.inf
        while bottom < math.inf:
            top, decision = _next_edge(edges[look], bottom), _region_above(edges[look], bottom)
            low, high = (bottom - start) / spacing, (top - start) / spacing
            first = int(min(max(low - _STENCIL, 0.0), len(mass)))
            for i in range(first, int(min(max(high + _STENCIL + 1, 0.0), len(mass)))):
                p = mass[i]
                if i < low + _STENCIL or i > high - _STENCIL:
                    p *= _share_below(high - i, polynomials) - _share_below(low - i, polynomials)
                if decision == NO_DECISION:
                    kept[i] += p
                    left += p
                elif p != 0.0:
                    exits[1, decision] += p
                    if with_rivals:
                        ratios = _rivals(
                            below, above, information, steps[look], start + i * spacing
                        )
                        exits[0, decision] += p * ratios[0]
                        exits[2, decision] += p * ratios[1]
            bottom = top

        going[look] = max(left, 0.0)
        if left < least_mass:
            return
        first, last = 0, len(kept) - 1
        while first < last and abs(kept[first]) < _NEGLIGIBLE:
            first += 1
        while first < last and abs(kept[last]) < _NEGLIGIBLE:
            last -= 1
        mass, start = kept[first : last + 1], start + first * spacing
