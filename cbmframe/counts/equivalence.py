"""Equivalence of every share to its expected value, by two exact one-sided binomial tests.

The cells form an intersection-union test (Berger, 1982), and classes take Hochberg's steps.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from cbmframe.arrays import Floats
from cbmframe.counts.design import CountDesign
from cbmframe.counts.laws import SMALLEST

Decision = Literal["differ", "equal", "undecided"]


@dataclass(frozen=True)
class Equivalence:
    """`level` is the least beta at which every share is within `min_effect` of its own.

    `adjusted` is that of each class, in the family of all. `weakest` is the cell that sets the
    level, and `largest_gap` the greatest distance of an observed share from its expected one.
    """

    min_effect: float
    beta: float
    level: float
    adjusted: Floats
    weakest: int
    largest_gap: float


def equivalence(design: CountDesign, counts: Floats, min_effect: float, beta: float) -> Equivalence:
    """A false "equal" needs one particular test to fail, so the cells do not share beta."""
    sizes, shares = design.spread(design.sizes).astype(float), design.shares
    too_low = _binomial_tails(counts, sizes, shares - min_effect)
    too_high = _binomial_tails(sizes - counts, sizes, 1 - shares - min_effect)
    levels = np.clip(2 * np.maximum(too_low, too_high), SMALLEST, 1.0)
    levels[design.spread(design.widths == 1)] = SMALLEST
    by_class = np.maximum.reduceat(levels, design.starts[:-1])
    # Hochberg's steps hold for independent classes, and make all equal when the whole table is.
    order, adjusted = np.argsort(-by_class, kind="stable"), np.empty_like(by_class)
    adjusted[order] = np.minimum.accumulate(by_class[order] * np.arange(1, len(order) + 1))
    gaps = np.abs(counts / sizes - shares)
    weakest = int(np.where(levels == levels.max(), gaps, -1).argmax())
    return Equivalence(min_effect, beta, float(levels.max()), adjusted, weakest, float(gaps.max()))


def _binomial_tails(counts: Floats, sizes: Floats, chances: Floats) -> Floats:
    """The chance of each count or more; 0 at a share that is below 0, and so cannot be true."""
    from scipy.special import betainc

    tails = betainc(np.maximum(counts, 1), sizes - counts + 1, np.maximum(chances, 0))
    return np.where(chances < -1e-12, 0.0, np.where(counts > 0, tails, 1.0))


def decide(differ: float, equal: float) -> Decision:
    """From each decision's level over its bound. Where both hold, the better supported wins."""
    if min(differ, equal) > 1:
        return "undecided"
    return "differ" if differ <= equal else "equal"
