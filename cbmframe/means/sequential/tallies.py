"""Each cell's shifted power sums, added one observation at a time whatever the batching."""

from collections.abc import Iterator

import numpy as np

from cbmframe.arrays import Bools, Floats, Ints, bounds_of

# Sums of powers of a cell's values less the FIRST. Rows of totals count as their rates, weighted by
# their trials or exposures, whose sum is the AMOUNT. A short tally ends with the CUBES. A full one
# also counts the values that differ from the LAST before them, and those that are neither 0 nor 1.
COUNT, FIRST, AMOUNT, SUM, SQUARES, CUBES, FOURTHS, JUMPS, NONBINARY, LAST = range(10)
SHORT_TALLY, FULL_TALLY = CUBES + 1, LAST + 1

_SHORT_RUN = 64  # conventional, for speed: runs up to this long are accumulated side by side


def tallied(tallies: Floats, taken: Ints, values: Floats, amounts: Floats) -> Floats:
    """The tallies after `taken` more rows of each cell. `amounts` is empty except for totals."""
    tallies, cells = tallies.copy(), np.arange(len(taken)).repeat(taken)
    starts = bounds_of(taken)[given := np.flatnonzero(taken)]
    for column, increments in _increments(tallies, taken, values, amounts):
        if increments.dtype == bool:  # a count, which is the same in any order
            tallies[given, column] += np.add.reduceat(increments, starts, dtype=np.intp)
        else:
            np.add.at(tallies[:, column], cells, increments)
    tallies[:, COUNT] += taken
    return tallies


def after_each_row(tallies: Floats, taken: Ints, values: Floats, amounts: Floats) -> Floats:
    """What `tallied` gives before a cell's first row and after each, shaped (column, place)."""
    tallies, starts = tallies.copy(), bounds_of(taken + 1)[:-1]
    table = np.zeros((LAST, len(values) + len(taken)))
    is_row = np.ones(table.shape[1], np.bool_)
    is_row[starts] = False
    for column, increments in _increments(tallies, taken, values, amounts):
        table[column][is_row] = increments
    table[COUNT] = 1.0
    table[:, starts] = tallies.T[:LAST]
    for cell in np.flatnonzero(taken > _SHORT_RUN):
        run = table[:, starts[cell] : starts[cell] + taken[cell] + 1]
        np.cumsum(run, axis=1, out=run)
    lengths = np.where(taken > _SHORT_RUN, 0, taken)
    for row in range(lengths.max()):
        before = starts[lengths > row] + row
        table[:, before + 1] += table[:, before]
    return table


def _increments(
    tallies: Floats, taken: Ints, values: Floats, amounts: Floats
) -> Iterator[tuple[int, Floats | Bools]]:
    """What each row adds to each sum. It sets the FIRST and the LAST in place."""
    power = amounts.copy() if len(amounts) else np.ones(len(values))
    values = values / amounts if len(amounts) else values
    given, is_full = np.flatnonzero(taken), tallies.shape[1] == FULL_TALLY
    starts, fresh = (taken.cumsum() - taken)[given], tallies[given, COUNT] == 0
    tallies[given[fresh], FIRST] = values[starts[fresh]]
    deviations = values - tallies[:, FIRST].repeat(taken)
    yield AMOUNT, power if len(amounts) else np.ones(len(values), np.bool_)
    for column in range(SUM, FOURTHS + is_full):
        power *= deviations
        yield column, power
    if is_full:
        before = np.roll(values, 1)
        before[starts] = np.where(fresh, values[starts], tallies[given, LAST])
        tallies[given, LAST] = values[starts + taken[given] - 1]
        yield JUMPS, values != before
        yield NONBINARY, (values != 0) & (values != 1)


def central_sums(tallies: Floats) -> list[Floats]:
    """From tallies along the first axis: the mean less the FIRST, and the sums of powers about it.

    They are NaN for an empty cell.
    """
    total, squares = tallies[SUM], tallies[SQUARES]
    shift = total / np.where(tallies[AMOUNT] > 0, tallies[AMOUNT], np.nan)
    higher = higher_sums(shift, total, squares, *tallies[CUBES : FOURTHS + 1])
    return [shift, np.maximum(squares - shift * total, 0.0), *higher]


def higher_sums(
    shift: Floats, total: Floats, squares: Floats, cubes: Floats, fourths: Floats | None = None
) -> list[Floats]:
    """From sums of powers about a point that is `shift` below the mean, to those about it."""
    sums = [cubes - shift * (3 * squares - 2 * shift * total)]
    if fourths is not None:
        lower = 4 * cubes - shift * (6 * squares - 3 * shift * total)
        sums.append(np.maximum(fourths - shift * lower, 0.0))
    return sums
