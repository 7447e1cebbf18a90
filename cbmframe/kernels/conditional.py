"""Samplers for exact conditional tests, given both margins, the alleles, or a total.

They are Patefield's (1981), Guo and Thompson's (1992) random pairing, and this package's own.
Every kernel adds to `counts`, which starts as zeros shaped (draw, cell). `logs` holds the
logarithms of at least 1,024 factorials. `counter` is the state of a SplitMix64 stream.
"""

import math

import numpy as np

from cbmframe.arrays import Bools, Floats, Ints
from cbmframe.kernels.compiler import kernel, subroutine
from cbmframe.kernels.sampler import STEP, scramble

_SPARE_BITS = np.uint64(11)
# Set for speed. They choose among exact samplers, so they change the draws but not their law.
_LANES, _WIDEST_TOGETHER = 64, 1500
_MOST_SEARCHED_MEAN, _MOST_SEARCHED_VARIANCE = 20, 150
# Derived: the width of Stadlober's (1990) hat is 2√(2/e)·√(variance + ½) + 3 − 2√(3/e).
_HAT_SLOPE, _HAT_BASE = 1.7155277699214135, 0.8989161620588988


@subroutine
def _uniform(counter: np.uint64) -> tuple[float, np.uint64]:
    """A number in [0, 1), and the next state."""
    return np.int64(scramble(counter) >> _SPARE_BITS) * 2.0**-53, counter + STEP


@subroutine
def _log_factorial_ratio(top: int, bottom: int, logs: Floats) -> float:
    """log(top! / bottom!). Beyond the table, Stirling's series is arranged to cancel no digits."""
    if top < len(logs) and bottom < len(logs):
        return logs[top] - logs[bottom]
    if top < 100 or bottom < 100:
        return math.lgamma(top + 1.0) - math.lgamma(bottom + 1.0)
    gap = float(top - bottom)
    rest = (1 / top - 1 / bottom) / 12
    return (bottom + 0.5) * math.log1p(gap / bottom) + gap * (math.log(top) - 1) + rest


@subroutine
def _by_ratio(
    trials: int, chance: float, good: int, bad: int, logs: Floats, counter: np.uint64
) -> tuple[int, np.uint64]:
    """Stadlober's ratio of uniforms: a binomial count, or with `good` above 0 a hypergeometric."""
    variance, mode = trials * chance * (1 - chance), int((trials + 1) * chance)
    low, high = 0, trials
    if good > 0:
        variance *= (good + bad - trials) / (good + bad - 1)
        mode = int((trials + 1.0) * (good + 1.0) / (good + bad + 2.0))
        low, high = max(trials - bad, 0), min(trials, good)
    mode = min(max(mode, low), high)
    centre = trials * chance + 0.5 - mode
    width = _HAT_SLOPE * math.sqrt(variance + 0.5) + _HAT_BASE
    while True:
        u, counter = _uniform(counter)
        v, counter = _uniform(counter)
        offset = centre + width * (v - 0.5) / (1 - u)
        if not low - mode <= offset < high - mode + 1:
            continue
        count = mode + math.floor(offset)
        log = _log_factorial_ratio(mode, count, logs)
        log += _log_factorial_ratio(trials - mode, trials - count, logs)
        if good > 0:
            log += _log_factorial_ratio(good - mode, good - count, logs)
            log += _log_factorial_ratio(bad - trials + mode, bad - trials + count, logs)
        else:
            log += (count - mode) * math.log(chance / (1 - chance))
        if 2 * math.log(1 - u) <= log:
            return count, counter


@subroutine
def _binomial(
    trials: int, chance: float, logs: Floats, counter: np.uint64
) -> tuple[int, np.uint64]:
    rarer = min(chance, 1 - chance)
    if trials * rarer > _MOST_SEARCHED_MEAN:
        none = trials - trials  # A literal 0 would have numba compile `_by_ratio` a second time.
        return _by_ratio(trials, chance, none, none, logs, counter)
    u, counter = _uniform(counter)
    count, mass, odds = 0, math.exp(trials * math.log1p(-rarer)), rarer / (1 - rarer)
    while u >= mass and count < min(trials, 200):
        u -= mass
        mass *= odds * (trials - count) / (count + 1)
        count += 1
    return (count if rarer == chance else trials - count), counter


@subroutine
def _start(good: int, total: int, taken: int, logs: Floats) -> tuple[int, float]:
    """A hypergeometric's mean, rounded, and the logarithm of its chance."""
    start, bad = int(taken * good / max(total, 1) + 0.5), total - good
    log = 0.0
    for count in (good, bad, taken, total - taken):
        log += logs[np.uint64(count)]
    for count in (total, start, good - start, taken - start, bad - taken + start):
        log -= logs[np.uint64(count)]
    return start, log


@subroutine
def _hypergeometric(
    good: int, total: int, taken: int, logs: Floats, counter: np.uint64
) -> tuple[int, np.uint64]:
    """The good items among those taken. A narrow law is searched outwards from its mode."""
    bad = total - good
    low, high = max(taken - bad, 0), min(taken, good)
    if low == high:
        return low, counter
    chance = good / total
    spread = taken * chance * (1 - chance) * (total - taken)
    if total >= len(logs) or spread > _MOST_SEARCHED_VARIANCE * total:
        return _by_ratio(taken, chance, good, bad, logs, counter)
    start, log = _start(good, total, taken, logs)
    spare = bad - taken
    u, counter = _uniform(counter)
    above = below = math.exp(log)
    up = down = start
    u -= above
    while u >= 0 and above + below > 1e-30:
        above *= (good - up) * (taken - up) / ((up + 1.0) * (spare + up + 1.0))
        below *= down * (spare + down) / ((good - down + 1.0) * (taken - down + 1.0))
        up, down = up + 1, down - 1
        u -= above + below
    if u >= 0:  # what rounding left of the total mass
        return start, counter
    return (up if u + below < 0 else down), counter


@subroutine
def _take(
    urn: Ints, width: int, total: int, taken: int, row: Ints, logs: Floats, counter: np.uint64
) -> np.uint64:
    """Move `taken` of the urn's `total` items, at random, into `row`."""
    for j in range(width):
        count, counter = _hypergeometric(urn[j], total, taken, logs, counter)
        total, taken = total - urn[j], taken - count
        urn[j] -= count
        row[j] = count
    return counter


@subroutine
def _search_together(
    goods: Ints,
    totals: Ints,
    takens: Ints,
    logs: Floats,
    counter: np.uint64,
    work: Floats,
    out: Ints,
) -> None:
    """`_hypergeometric`'s search for many draws in step. With no branches, it runs as SIMD."""
    a, b, c, d, above, below, rest, passed = (
        work[0], work[1], work[2], work[3], work[4], work[5], work[6], work[7]
    )  # fmt: skip
    for k in range(len(out)):
        out[k], above[k] = _start(goods[k], totals[k], takens[k], logs)
        a[k], b[k], c[k] = goods[k] - out[k], takens[k] - out[k], out[k]
        d[k] = totals[k] - goods[k] - takens[k] + out[k]
    for k in range(len(out)):
        below[k] = above[k] = math.exp(above[k])
        rest[k], passed[k] = _uniform(counter + np.uint64(k) * STEP)[0] - above[k], 0.0
    s, searching = 0.0, 1
    while searching:
        searching = 0
        for k in range(len(out)):
            rising, falling = (c[k] + s + 1) * (d[k] + s + 1), (a[k] + s + 1) * (b[k] + s + 1)
            both = 1 / (rising * falling)
            up = above[k] * ((a[k] - s) * (b[k] - s) * falling * both)
            down = below[k] * ((c[k] - s) * (d[k] - s) * rising * both)
            passed[k] += (1.0 if rest[k] >= 0 else 0.0) + (1.0 if rest[k] >= up else 0.0)
            above[k], below[k], rest[k] = up, down, rest[k] - up - down
            searching += (rest[k] >= 0) & (up + down > 1e-30)
        s += 1
    for k in range(len(out)):
        moves = int(passed[k]) * (rest[k] < 0)
        out[k] += (moves + 1) // 2 * (2 * (moves & 1) - 1)


@kernel
def draw_tables(
    sizes: Ints, totals: Ints, coupled: bool, logs: Floats, counter: np.uint64, counts: Ints
) -> None:
    """Patefield's (1981) sampler. Unless `coupled`, each row is put back before the next."""
    width, everything = len(totals), totals.sum()
    for first in range(0, len(counts), _LANES):
        lanes = min(_LANES, len(counts) - first)
        urns, work = np.empty((width, lanes), np.int64), np.empty((8, lanes))
        pools, takens, drawn = (
            np.empty(lanes, np.int64),
            np.empty(lanes, np.int64),
            np.empty(lanes, np.int64),
        )
        left = 0
        for i in range(len(sizes)):
            if i == 0 or not coupled:
                left = everything
                for j in range(width):
                    urns[j] = totals[j]
            pools[:], takens[:] = left, sizes[i]
            for j in range(width):
                if j + 1 == width:
                    for k in range(lanes):
                        drawn[k] = takens[k]
                elif left < len(logs) and sizes[i] * (totals[j] / everything) < _WIDEST_TOGETHER:
                    _search_together(urns[j], pools, takens, logs, counter, work, drawn)
                    counter += np.uint64(lanes) * STEP
                else:
                    for k in range(lanes):
                        drawn[k], counter = _hypergeometric(
                            urns[j, k], pools[k], takens[k], logs, counter
                        )
                for k in range(lanes):
                    pools[k], takens[k] = pools[k] - urns[j, k], takens[k] - drawn[k]
                    urns[j, k] -= drawn[k]
                    counts[first + k, i * width + j] = drawn[k]
            left -= sizes[i]


@kernel
def shuffle_tables(
    sizes: Ints, labels: Ints, coupled: bool, counter: np.uint64, counts: Ints
) -> None:
    """The same tables from each observation's category, which is quicker where cells are sparse."""
    width = counts.shape[1] // len(sizes)
    for draw in range(len(counts)):
        table, left = counts[draw], len(labels)
        for i in range(len(sizes)):
            if not coupled:
                left = len(labels)
            for _ in range(sizes[i]):
                u, counter = _uniform(counter)
                pick = np.uint64(np.int64(u * left))
                left -= 1
                label, labels[pick] = labels[pick], labels[np.uint64(left)]
                labels[np.uint64(left)] = label
                table[np.uint64(i * width + label)] += 1


@kernel
def tilt_tables(
    sizes: Ints, tilts: Floats, steps: int, logs: Floats, counter: np.uint64, counts: Ints
) -> None:
    """Move null tables towards the law that is theirs times exp(counts @ tilts).

    Each Metropolis step deals two rows' observations out afresh, which keeps both margins.
    """
    rows = len(sizes)
    width = len(tilts) // rows
    urn, row = np.empty(width, np.int64), np.empty(width, np.int64)
    for draw in range(len(counts)):
        for step in range(steps * rows):
            u, counter = _uniform(counter)
            one = step % rows
            other = (one + 1 + int(u * (rows - 1))) % rows
            first, second = one * width, other * width
            for j in range(width):
                urn[j] = counts[draw, first + j] + counts[draw, second + j]
            counter = _take(urn, width, sizes[one] + sizes[other], sizes[one], row, logs, counter)
            gain = 0.0
            for j in range(width):
                gain += (row[j] - counts[draw, first + j]) * (tilts[first + j] - tilts[second + j])
            u, counter = _uniform(counter)
            if math.log(1 - u) <= gain:
                for j in range(width):
                    counts[draw, first + j], counts[draw, second + j] = row[j], urn[j]


@kernel
def draw_genotypes(
    sizes: Ints, bounds: Ints, alleles: Ints, logs: Floats, counter: np.uint64, counts: Ints
) -> None:
    """Pair alleles at random: split them into two halves, and match the halves as a table.

    Class i's allele counts are alleles[bounds[i]:bounds[i + 1]], and its genotype (a, b), with
    a >= b, is its cell a (a + 1) / 2 + b.
    """
    most = np.max(bounds[1:] - bounds[:-1])
    urn, half, row = np.empty(most, np.int64), np.empty(most, np.int64), np.empty(most, np.int64)
    for draw in range(len(counts)):
        first = 0
        for i in range(len(sizes)):
            width, left = bounds[i + 1] - bounds[i], sizes[i]
            for a in range(width):
                urn[a] = alleles[bounds[i] + a]
            counter = _take(urn, width, 2 * left, left, half, logs, counter)
            for a in range(width):
                counter = _take(urn, width, left, half[a], row, logs, counter)
                left -= half[a]
                for b in range(width):
                    larger = max(a, b)
                    counts[draw, first + larger * (larger + 1) // 2 + min(a, b)] += row[b]
            first += width * (width + 1) // 2


@subroutine
def _deal(
    size: int, total: int, trials: int, low: int, cells: Ints, logs: Floats, counter: np.uint64
) -> np.uint64:
    """Give each unit in turn its part of what is left of the total."""
    for left in range(size, 0, -1):
        if trials:
            value, counter = _hypergeometric(total, left * trials, trials, logs, counter)
        else:
            value, counter = _binomial(total, 1 / left, logs, counter)
        total -= value
        cells[min(max(value - low, 0), len(cells) - 1)] += 1
    return counter


@subroutine
def _mend(
    size: int, drawn: int, total: int, trials: int, low: int, cells: Ints, counter: np.uint64
) -> np.uint64:
    """Add or remove events at random until their number is `total`.

    Given their number, the events are spread evenly at random, and each step keeps them so.
    """
    step = 1 if drawn < total else -1
    while drawn != total:
        # A unit of value v offers base + slope * v places: its events, or its room for more.
        base, slope = (0, 1) if step < 0 else (trials, -1) if trials else (1, 0)
        u, counter = _uniform(counter)
        spot, j = u * (base * size + slope * drawn), -1
        while spot >= 0 and j + 1 < len(cells):
            j += 1
            spot -= cells[j] * (base + slope * (low + j))
        if spot < 0 and 0 <= j + step < len(cells):
            cells[j] -= 1
            cells[j + step] += 1
            drawn += step
    return counter


@kernel
def draw_frequencies(
    sizes: Ints,
    totals: Ints,
    trials: int,
    starts: Ints,
    lows: Ints,
    shares: Floats,
    by_unit: Bools,
    logs: Floats,
    counter: np.uint64,
    counts: Ints,
) -> None:
    """How many of a class's units take each value from lows[i] on, given the values' total.

    The values are binomial, or Poisson where `trials` is 0. Many units are drawn from the fitted
    `shares`, and their total is then mended, which takes about its square root in steps.
    """
    chances = np.empty_like(shares)
    for i in range(len(sizes)):
        first, last, rest = starts[i], starts[i + 1], 0.0
        for j in range(last - 1, first - 1, -1):
            rest += shares[j]
            chances[j] = shares[j] / rest
        for draw in range(len(counts)):
            cells = counts[draw, first:last]
            if by_unit[i]:
                counter = _deal(sizes[i], totals[i], trials, lows[i], cells, logs, counter)
                continue
            left, drawn = sizes[i], 0
            for j in range(last - first):
                if left:
                    cells[j], counter = _binomial(left, chances[first + j], logs, counter)
                    left, drawn = left - cells[j], drawn + cells[j] * (lows[i] + j)
            counter = _mend(sizes[i], drawn, totals[i], trials, lows[i], cells, counter)
