"""Which asymptotic regime a table is in, and which statistics suit it.

These are the report's unwritten subprograms E and F, so the rules are this package's own.
"""

import math
from dataclasses import dataclass

import numpy as np

from cbmframe.arrays import Floats
from cbmframe.counts.design import CountDesign
from cbmframe.counts.disparities import NAMES

WELL_FILLED = 5
"""Conventional: the expected count from which a cell is not sparse (Cochran, 1954)."""

# Conventional. They choose words and advice, and no p-value.
_SEVERAL, _MANY, _MOST_CELLS_PER_COUNT = 10, 30, 10
_EMPTY_DIVISOR, _SWAYING_SDS, _SATURATED_BELOW = 10, 3, 0.5


@dataclass(frozen=True)
class TableCase:
    """The nearest of the report's four cases, and whether the table is really in it."""

    letter: str
    clear: bool


def name_case(design: CountDesign) -> TableCase:
    """Compare the number of classes k with the median class's categories r and size n."""
    k, r, n = len(design), float(np.median(design.widths)), float(np.median(design.sizes))
    filled = design.sizes >= WELL_FILLED * design.widths
    sparse = n < WELL_FILLED * r
    if k >= _SEVERAL and k > (r if sparse else max(r, n)):
        letter, clear = "D", k >= _MANY and k > max(r, n)
    elif sparse and r >= _SEVERAL:
        letter, clear = "C", r >= _MANY and n >= r / _MOST_CELLS_PER_COUNT
    elif r >= _MANY and r > k:
        letter, clear = "B", bool(filled.all())
    else:
        letter, clear = "A", bool(design.expected.min() >= WELL_FILLED)
    return TableCase(letter, clear)


@dataclass(frozen=True)
class Suitability:
    """The named statistics that suit a table, and those that do not, by their fault.

    - `infinite`: a cell is empty, or too easily could be.
    - `swayed`: one observation in a rare category outweighs the rest of the table.
    - `saturated`: most cells expect so little that a large excess counts as a small one.
    """

    suited: tuple[str, ...]
    infinite: tuple[str, ...]
    swayed: tuple[str, ...]
    saturated: tuple[str, ...]


def suitability(design: CountDesign, counts: Floats, alpha: float) -> Suitability:
    """Judge the named statistics. Every fault but an empty cell costs power, not size."""
    expected = design.expected
    empties = (counts == 0).any() or design.chance_of_empty.sum() > alpha / _EMPTY_DIVISOR
    # Pearson's term for one observation is near 1 / expected, less its class's usual r / n.
    df = (design.widths - 1).sum()
    outweighs = _SWAYING_SDS * math.sqrt(2 * df) + design.spread(design.widths / design.sizes)
    swayed = (expected * outweighs < 1).any()
    saturated = expected[expected < _SATURATED_BELOW].sum() > expected.sum() / 2
    faults = (
        ("reverse-likelihood", "neyman") if empties else (),
        ("pearson", "cressie-read") if swayed else (),
        ("bounded", "gaussian") if saturated else (),
    )
    return Suitability(tuple(name for name in NAMES if name not in sum(faults, ())), *faults)
