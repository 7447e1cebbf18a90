"""Each class's null cumulants: exact multinomial ones, and the Poisson ones of case C."""

from dataclasses import dataclass

import numpy as np

from cbmframe.arrays import Floats, Ints
from cbmframe.kernels.cumulants import ORDERS, OUTPUTS, class_cumulants
from cbmframe.kernels.threads import map_blocks
from cbmframe.methods.compound.design import Design, batches
from cbmframe.methods.compound.disparities import Disparity
from cbmframe.methods.compound.windows import is_smooth, log_poisson, quadrature

RARELY_EMPTY = 1e-6
"""A statistic that is infinite at an empty cell has moments if one is less likely than this."""

_POINTS_IN_BLOCK = 100_000
_COMPILE_FROM = 6_000


@dataclass(frozen=True)
class Cumulants:
    """Arrays with an entry for each class. Every field adds over independent classes.

    `jumps` has three rows: the sums of the squared steps that single observations make in the
    statistic, of their fourth powers, and of those again, shrunk as a lattice is in fuller cells.
    `infinite` is the chance of an infinite statistic, which the other fields leave out.
    """

    mean: Floats
    variance: Floats
    third: Floats
    fourth: Floats
    jumps: Floats
    df: Ints
    infinite: Floats

    def total(self) -> "Cumulants":
        """The cumulants of the sum, as one class."""
        return Cumulants(*(field.sum(axis=-1, keepdims=True) for field in vars(self).values()))

    def take(self, classes: Ints) -> "Cumulants":
        """The cumulants of some of the classes."""
        return Cumulants(*(field[..., classes] for field in vars(self).values()))


def has_moments(design: Design, disparity: Disparity) -> bool:
    """Whether the statistic is finite on all but a negligible share of tables."""
    return disparity.finite_at_zero or design.chance_of_empty.sum() < RARELY_EMPTY


def multinomial_cumulants(design: Design, disparity: Disparity) -> Cumulants:
    """The first four cumulants of each class's statistic. They are not finite if they overflow."""
    mean, variance, third, fourth, _, scale, *jumps = _sums(design, disparity, conditioned=True)
    with np.errstate(all="ignore"):
        constant = np.isfinite(scale) & (variance <= 1e-13 * scale + (1e-12 * mean) ** 2)
    constant |= design.widths == 1
    # An observation that enters one cell leaves another. Among few cells, the two steps coincide.
    jumps[2] = jumps[2] * (design.widths / np.maximum(design.widths - 1, 1)) ** 3
    higher = (np.where(constant, 0.0, each) for each in (variance, third, fourth, np.array(jumps)))
    infinite = np.zeros(len(design)) if disparity.finite_at_zero else design.chance_of_empty
    return Cumulants(mean, *higher, design.widths - 1, infinite)  # type: ignore[call-arg]


def poisson_moments(design: Design, disparity: Disparity) -> tuple[Floats, Floats]:
    """Each class's mean and variance in case C, eq. 3.14-3.16."""
    sums = _sums(design, disparity, conditioned=False)
    return sums[4], sums[5]


def _sums(design: Design, disparity: Disparity, *, conditioned: bool) -> Floats:
    examples, kind = design.kinds
    distinct = design.take(examples)
    points = distinct.total(quadrature(distinct, disparity, capped=conditioned).lengths)
    periods, nodes = _frequencies(distinct, disparity)
    if not conditioned:
        nodes = np.ones_like(nodes)
    work = int(((points + 5 * distinct.widths) * nodes).sum())
    compute = class_cumulants.for_work(work, compile_from=_COMPILE_FROM)

    def run(block: slice) -> Floats:
        part = distinct.take(block)
        grid = quadrature(part, disparity, capped=conditioned)
        counts, means = grid.counts(), grid.spread(part.expected)
        weights = np.exp(log_poisson(counts, means)) * grid.spread(grid.strides)
        terms = disparity.terms(counts, means)
        if not disparity.finite_at_zero:
            weights[counts == 0] = terms[counts == 0] = 0.0
        scratch = np.empty((3, 2 * ORDERS, nodes[block].max()))
        out = np.zeros((len(part), OUTPUTS))
        classes = part.sizes, part.starts, periods[block], nodes[block]
        cells = part.expected, grid.lows, grid.strides, grid.bounds()
        with np.errstate(all="ignore"):
            compute(*classes, *cells, counts, weights, terms, scratch, out)
        return out

    blocks = batches(points * np.maximum(nodes, 30), 30 * _POINTS_IN_BLOCK)
    return np.concatenate(map_blocks(run, blocks, "Moments"))[kind].T


def _frequencies(design: Design, disparity: Disparity) -> tuple[Ints, Ints]:
    """For each class, a period that the Poisson total cannot stray by, and the frequencies needed.

    The total's transform falls as exp(n (cos θ - 1)), so a large class needs only the lowest.
    """
    sizes, steepness = design.sizes.astype(float), min(disparity.steepness, 50)
    stray = (10 + steepness) * np.sqrt(sizes) + 16 + 4 * steepness
    exhaustive = np.where(sizes < 64, np.maximum(design.widths - 1, 1) * sizes + 1, np.inf)
    periods = np.minimum(stray, exhaustive).astype(np.int64) | 1
    highest = 2 * np.arcsin(np.sqrt(np.minimum((32 + 4 * steepness) / sizes, 1)))
    highest[~is_smooth(sizes, disparity)] = np.pi
    needed = (highest * periods / (2 * np.pi)).astype(np.int64) + 1
    return periods, np.minimum(needed, (periods + 1) // 2)
