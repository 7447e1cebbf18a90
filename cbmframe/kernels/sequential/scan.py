"""Take new observations one step at a time, in an order that no batching can change."""

import math
from typing import NamedTuple

from cbmframe.arrays import Floats, Ints
from cbmframe.kernels.compiler import kernel, subroutine
from cbmframe.kernels.sequential.evidence import (
    CHANGES,
    LATEST,
    M2,
    M3,
    M4,
    MEAN,
    MEASURED,
    N_MOMENTS,
    NO_DECISION,
    NOISE,
    STEPS,
    StoppingRule,
    could_stop,
    margins_at_look,
    rule_at,
    sole_region,
    standard_error,
)

# Two steps are tied when they differ by no more than this, relative to the values behind them.
ROUNDING = 8 * 2.0**-52

# Columns of a group's tally. Its mean is ORIGIN + OFFSET.
COUNT, ORIGIN, OFFSET, SQUARES = range(4)


class Feed(NamedTuple):
    """The observations on hand. Observation i of a cell is values[base[cell] + i].

    Cells and comparisons are numbered by series (one outcome of one stream), and then by group or
    by contrast.
    """

    values: Floats
    base: Ints
    groups: Ints  # this and `weights` have a row for each contrast
    weights: Floats
    block: Ints  # observations in a step, by group
    pilot: Ints  # observations set aside, by group
    null: float


@kernel
def enqueue(
    rows: Floats, cells: Ints, limits: Ints, base: Ints, values: Floats, tallies: Floats
) -> int:
    """File rows under their cells, up to each group's limit, and count those that were used.

    `rows` has a row for each outcome, and `cells` holds each row's cell for the first outcome.
    """
    used = 0
    for i in range(len(cells)):
        gave = False
        for outcome in range(len(rows)):
            cell, value = cells[i] + outcome * len(limits), rows[outcome, i]
            count = int(tallies[cell, COUNT])
            if math.isnan(value) or count >= limits[cell % len(limits)]:
                continue
            values[base[cell] + count], gave = value, True
            if count == 0:
                tallies[cell, ORIGIN] = value
            value -= tallies[cell, ORIGIN]
            change = value - tallies[cell, OFFSET]  # Welford's method
            tallies[cell, COUNT] = count + 1
            tallies[cell, OFFSET] += change / (count + 1)
            tallies[cell, SQUARES] += change * (value - tallies[cell, OFFSET])
        used += gave
    return used


@subroutine
def _take_step(feed: Feed, series: int, contrast: int, moments: Floats) -> None:
    values, base, groups, weights, block, pilot, null = feed
    step = int(moments[STEPS])
    origin, y, magnitude = 0.0, 0.0, abs(null)
    for term in range(groups.shape[1]):
        group, weight = groups[contrast, term], weights[contrast, term]
        first = base[series * len(block) + group] + pilot[group] + step * block[group]
        if term == 0:
            origin = values[first]  # taken out first, so that a large offset costs no digits
        total, largest = 0.0, 0.0
        for i in range(first, first + block[group]):
            total += values[i] - origin
            largest = max(largest, abs(values[i]))
            if values[i] != 0.0 and values[i] != 1.0:
                moments[MEASURED] = 1.0
            if len(moments) > N_MOMENTS and weight != 0.0:
                _add(moments[(term + 1) * N_MOMENTS :], values[i], ROUNDING * abs(values[i]))
        y += weight * total / block[group]
        magnitude += abs(weight) * largest
    # The weights of a contrast sum to zero, so the origin comes back only for a single mean.
    _add(moments, y + (origin - null) if len(block) == 1 else y - null, ROUNDING * magnitude)


@subroutine
def _add(moments: Floats, y: float, rounding: float) -> None:
    """Update the central moments (Pébay, 2008, eq. 1.2 to 1.6)."""
    n = moments[STEPS] + 1.0
    if n > 1.0 and abs(y - moments[LATEST]) > max(rounding, moments[NOISE]):
        moments[CHANGES] += 1.0
    shift = (y - moments[MEAN]) / n
    square = shift * shift
    gain = square * n * (n - 1.0)
    moments[M4] += (
        gain * square * (n * n - 3.0 * n + 3.0)
        + 6.0 * square * moments[M2]
        - 4.0 * shift * moments[M3]
    )
    moments[M3] += gain * shift * (n - 2.0) - 3.0 * shift * moments[M2]
    moments[M2] += gain
    moments[MEAN] += shift
    moments[STEPS], moments[LATEST], moments[NOISE] = n, y, rounding


@subroutine
def path_gap(look: int, capacity: int) -> int:
    """The looks between recorded points: the least power of two at which they all fit."""
    gap = 1
    while look > capacity * gap:
        gap *= 2
    return gap


@subroutine
def _record(path: Floats, index: int, look: int, t: float, d: float) -> None:
    capacity = path.shape[1]
    gap = path_gap(look, capacity)
    if gap > 1 and look == capacity * gap // 2 + 1:
        for slot in range(capacity // 2):
            path[index, slot, 0] = path[index, 2 * slot + 1, 0]
            path[index, slot, 1] = path[index, 2 * slot + 1, 1]
    if look & (gap - 1) == 0:
        path[index, look // gap - 1, 0], path[index, look // gap - 1, 1] = t, d


@subroutine
def _decide(rule: StoppingRule, moments: Floats, se: float) -> int:
    if se == 0.0 or not could_stop(rule, moments[STEPS], moments[MEAN] / se):
        return NO_DECISION
    return sole_region(margins_at_look(rule, moments, se))


@kernel
def scan(
    feed: Feed,
    rules: Floats,
    available: Ints,
    stride: int,
    last_step: int,
    together: bool,
    running: Floats,
    looked: Floats,
    decisions: Ints,
    path: Floats,
) -> None:
    """Advance each comparison to `available` steps, or to the look that stops it.

    `looked` keeps the running moments as they were at the latest look. Comparisons that stop
    `together` must have the same steps available. They advance a look at a time, and their
    decisions are provisional until one look decides them all.
    """
    while True:
        moved, all_decided = False, True
        for index in range(len(rules)):
            moments = running[index]
            if moments[STEPS] >= available[index]:
                continue
            rule, moved = rule_at(rules, index), True
            series, contrast = divmod(index, len(feed.groups))
            for step in range(int(moments[STEPS]) + 1, available[index] + 1):
                _take_step(feed, series, contrast, moments)
                if step % stride != 0 and step != last_step:
                    continue
                for column in range(len(moments)):
                    looked[index, column] = moments[column]
                se = standard_error(rule, moments)
                t, d = (moments[MEAN] / se, rule.min_effect / se) if se > 0.0 else (math.nan, 0.0)
                _record(path, index, (step + stride - 1) // stride, t, d)
                decisions[index] = _decide(rule, moments, se)
                if together or decisions[index] != NO_DECISION:
                    break
            all_decided = all_decided and decisions[index] != NO_DECISION
        if not together or not moved or all_decided:
            return
