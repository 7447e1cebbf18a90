"""Simulated sums of cell terms under multinomial laws.

A cell's count is binomial, given the observations that earlier cells left. All draws pass through
one cell before the next, so that its alias tables (Walker, 1977) are built once and stay in cache.
Random bits come from SplitMix64 (Steele, Lea and Flood, 2014), one stream for each class.
"""

from typing import TypeVar

import numpy as np

from cbmframe.arrays import Floats, Ints
from cbmframe.kernels.compiler import kernel, subroutine

WIDEST = 4095
"""The most counts in a cell's window: an entry packs a 52-bit threshold and a 12-bit alias."""

_ALIAS_BITS = np.uint64(12)
_ALIAS_MASK = np.uint64(WIDEST)
_FRACTION_BITS = np.uint64(52)
_ONE = 2.0**52 - 1
STEP = np.uint64(0x9E3779B97F4A7C15)

_Bits = TypeVar("_Bits", Ints, np.uint64)


@subroutine
def scramble(bits: _Bits) -> _Bits:
    """SplitMix64's output function."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@subroutine
def _fill_binomial(trials: int, chance: float, low: int, width: int, masses: Floats) -> None:
    """Binomial masses of the counts from `low` on, scaled to average 1."""
    mode = int((trials + 1) * chance)
    mode = (mode if mode < trials else trials) - low
    mode = 0 if mode < 0 else mode if mode < width else width - 1
    odds = chance / (1 - chance)
    mass = total = masses[mode] = 1.0
    for column in range(mode + 1, width):
        left = trials - low - column + 1
        mass = mass * (odds * left / (low + column)) if left > 0 and mass > 1e-30 else 0.0
        masses[column] = mass
        total += mass
    mass = 1.0
    for column in range(mode, 0, -1):
        mass = (
            mass * ((low + column) / (odds * (trials - low - column + 1))) if mass > 1e-30 else 0.0
        )
        masses[column - 1] = mass
        total += mass
    scale = width / total
    for column in range(width):
        masses[column] *= scale


@subroutine
def _fill_aliases(masses: Floats, width: int, stack: Ints, entries: Ints, base: int) -> None:
    """Vose's construction. Light columns stack up from the bottom, and heavy ones from the top."""
    light, heavy = 0, width
    for column in range(width):
        entries[base + column] = column
        if masses[column] < 1:
            stack[light] = column
            light += 1
        else:
            heavy -= 1
            stack[heavy] = column
    while light > 0 and heavy < width:
        taker, giver = stack[light - 1], stack[heavy]
        entries[base + taker] = np.uint64(
            np.int64(masses[taker] * _ONE)
        ) << _ALIAS_BITS | np.uint64(giver)
        masses[giver] = (masses[giver] + masses[taker]) - 1
        if masses[giver] < 1:
            stack[light - 1] = giver
            heavy += 1
        else:
            light -= 1


@subroutine
def _draw_cell(
    counter: np.uint64, low: int, width: int, least: int, entries: Ints, left: Ints, columns: Ints
) -> None:
    """Draw each count's place in its window from the table for what is left, and take it off."""
    for draw in range(len(left)):
        columns[draw] = (scramble(counter + np.uint64(draw) * STEP) >> _ALIAS_BITS) * np.uint64(
            width
        )
    for draw in range(len(left)):
        spot = np.uint64(columns[draw])
        own = spot >> _FRACTION_BITS
        entry = entries[np.uint64((left[draw] - least) * width) + own]
        # Arithmetic in place of a branch, which would be mispredicted.
        moved = np.uint64((spot << _ALIAS_BITS | _ALIAS_MASK) >= entry)
        column = np.int64(own ^ ((own ^ entry) & (moved * _ALIAS_MASK)))
        columns[draw] = column
        left[draw] -= low + column


@kernel
def simulate_classes(
    sizes: Ints,
    starts: Ints,
    seeds: Ints,
    shares: Floats,
    lows: Ints,
    bounds: Ints,
    terms: Floats,
    marks: Floats,
    entries: Ints,
    masses: Floats,
    stack: Ints,
    state: Ints,
    sums: Floats,
    totals: Floats,
    hits: Ints,
) -> None:
    """Add each class's simulated sums to `totals`, shaped (statistic, draw).

    Cell j's terms for the counts from lows[j] on are terms[:, bounds[j]:bounds[j + 1]]. hits[i]
    counts the draws in which class i's first statistic reaches marks[i]. `shares` is overwritten
    with each cell's share of what is left. The rest is scratch space: `entries` for (size + 1)
    tables of any cell, `masses` and `stack` for one, `state` shaped (2, draws), `sums` as `totals`.
    """
    statistics, draws = totals.shape
    left, columns = state[0], state[1]
    for i in range(len(sizes)):
        counter = seeds[i]
        rest = 0.0
        for j in range(starts[i + 1] - 1, starts[i] - 1, -1):
            rest += shares[j]
            shares[j] = shares[j] / rest if rest > 0 else 0.0
        for draw in range(draws):
            left[draw] = sizes[i]
        for which in range(statistics):
            for draw in range(draws):
                sums[which, draw] = 0.0
        for j in range(starts[i], starts[i + 1]):
            low, width = lows[j], bounds[j + 1] - bounds[j]
            if j + 1 == starts[i + 1]:
                for draw in range(draws):
                    column = left[draw] - low
                    columns[draw] = 0 if column < 0 else column if column < width else width - 1
            else:
                least, most = left[0], left[0]
                for draw in range(draws):
                    least = left[draw] if left[draw] < least else least
                    most = left[draw] if left[draw] > most else most
                for trials in range(least, most + 1):
                    _fill_binomial(trials, shares[j], low, width, masses)
                    _fill_aliases(masses, width, stack, entries, (trials - least) * width)
                _draw_cell(counter, low, width, least, entries, left, columns)
                counter += np.uint64(draws) * STEP
            for which in range(statistics):
                row = terms[which, bounds[j] : bounds[j + 1]]
                for draw in range(draws):
                    sums[which, draw] += row[np.uint64(columns[draw])]
        reached = 0
        for draw in range(draws):
            reached += sums[0, draw] >= marks[i]
        hits[i] = reached
        for which in range(statistics):
            for draw in range(draws):
                totals[which, draw] += sums[which, draw]


@kernel
def simulate_listed(
    masses: Floats,
    values: Floats,
    kinds: Ints,
    marks: Floats,
    counter: np.uint64,
    totals: Floats,
    hits: Ints,
) -> None:
    """`simulate_classes` for classes whose outcomes are listed, in at most `WIDEST` columns.

    Class i has the chances masses[kinds[i]], and the statistics values[:, kinds[i]].
    """
    width, draws = masses.shape[1], totals.shape[1]
    scaled, stack, entries = np.empty(width), np.empty(width, np.int64), np.empty(width, np.uint64)
    left, columns = np.empty(draws, np.int64), np.empty(draws, np.int64)
    for i in range(len(kinds)):
        if i == 0 or kinds[i] != kinds[i - 1]:
            for column in range(width):
                scaled[column] = masses[kinds[i], column] * width
            _fill_aliases(scaled, width, stack, entries, 0)
        left[:] = 0
        _draw_cell(counter, 0, width, 0, entries, left, columns)
        counter += np.uint64(draws) * STEP
        for which in range(len(totals)):
            row, reached = values[which, kinds[i]], 0
            for draw in range(draws):
                value = row[np.uint64(columns[draw])]
                totals[which, draw] += value
                reached += value >= marks[i]
            if which == 0:
                hits[i] = reached
