"""One pass over raw rows, for the count, mean, variance, skewness and range of every cell."""

import numpy as np

from cbmframe.arrays import Floats, Ints
from cbmframe.kernels.compiler import kernel

CENTRE, COUNT, SUM, SQUARES, CUBES, LEAST, GREATEST, MISSING = range(8)
SLOTS = 8


def empty_sums(outcomes: int, cells: int) -> Floats:
    """The sums of no rows."""
    sums = np.zeros((outcomes, cells, SLOTS))
    sums[..., CENTRE], sums[..., LEAST], sums[..., GREATEST] = np.nan, np.inf, -np.inf
    return sums


@kernel
def add_rows(values: Floats, codes: Ints, base: int, sums: Floats) -> None:
    """Add each row's deviation from its cell's centre to `sums`, shaped (outcome, cell, slot).

    A row's cell is `code - base`, or the last cell where that is out of range. A NaN centre is
    replaced with the cell's first value, so a constant cell sums to exactly 0.
    """
    last = np.uint64(sums.shape[1] - 1)
    for outcome in range(values.shape[0]):
        own, table = values[outcome], sums[outcome].reshape(-1, SLOTS)
        for row in range(len(own)):
            value = own[row]
            cell = min(np.uint64(np.int64(codes[row]) - base), last)  # negatives wrap round
            # One test passes over all that is rare: a missing value, a first one and an extreme.
            if not table[cell, LEAST] <= value <= table[cell, GREATEST]:
                if value != value:
                    table[cell, MISSING] += 1.0
                    continue
                if np.isnan(table[cell, CENTRE]):
                    table[cell, CENTRE] = value
                table[cell, LEAST] = min(table[cell, LEAST], value)
                table[cell, GREATEST] = max(table[cell, GREATEST], value)
            deviation = value - table[cell, CENTRE]
            table[cell, COUNT] += 1.0
            table[cell, SUM] += deviation
            table[cell, SQUARES] += deviation * deviation
            table[cell, CUBES] += deviation * deviation * deviation


def add_few_rows(values: Floats, codes: Ints, base: int, sums: Floats) -> None:
    """The same sums, in the same order, for work too small to repay loading the compiler."""
    outcomes, cells, _ = sums.shape
    flat = sums.reshape(-1, SLOTS)
    cell = np.minimum((codes.astype(np.int64) - base).view(np.uint64), cells - 1).view(np.int64)
    if outcomes > 1:
        cell = (cell + cells * np.arange(outcomes)[:, None]).ravel()
    values = values.ravel()
    missing = np.isnan(values)
    if missing.any():
        flat[:, MISSING] = np.bincount(cell[missing], minlength=len(flat))
        cell, values = cell[~missing], values[~missing]
    centres = flat[:, CENTRE]
    unset = np.isnan(centres)[cell]
    centres[cell[unset][::-1]] = values[unset][::-1]  # the last assignment to a cell stands
    deviation = values - centres[cell]
    flat[:, COUNT] = np.bincount(cell, minlength=len(flat))
    flat[:, SUM] = np.bincount(cell, deviation, len(flat))
    flat[:, SQUARES] = np.bincount(cell, square := deviation * deviation, len(flat))
    flat[:, CUBES] = np.bincount(cell, square * deviation, len(flat))
    np.minimum.at(flat[:, LEAST], cell, values)
    np.maximum.at(flat[:, GREATEST], cell, values)
