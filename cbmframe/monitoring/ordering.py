"""Batches that were sorted by outcome or by group, and so do not give the order of arrival.

Independent rows are as likely in one order as in another, so a shuffle undoes a sort by outcome.
It is seeded by the rows, so it is repeatable, and the same for either direction of sort.
"""

import hashlib
import math

import numpy as np

from cbmframe.arrays import Bools, Floats, Ints, stable_order
from cbmframe.monitoring.pairs import Rows
from cbmframe.monitoring.roster import Roster
from cbmframe.tables.labels import label_text

NOTE = (
    "A batch was sorted by its outcome, so its order was not used: it was shuffled and looked at "
    "as a whole. Give rows in order of arrival, and the study can stop within a batch."
)

_LOG_FALSE_ALARMS = math.log(1e-5)  # conventional: how often a random order may pass for sorted
_FEWEST_ROWS = 9  # derived: the fewest whose sorted orders are so unlikely, as 2/9! is


def sorted_streams(values: Floats, stream: Ints, group: Ints) -> Ints:
    """The streams in which some outcome is sorted within a group. `values` is (outcome, row)."""
    if len(stream) < _FEWEST_ROWS:
        return np.empty(0, np.int64)
    streams, groups = int(stream.max()) + 1, int(group.max()) + 1
    cells, found = stream.astype(np.int64) * groups + group, np.zeros(streams, np.bool_)
    order, limit = stable_order(cells, streams * groups), _LOG_FALSE_ALARMS - math.log(len(values))
    cells = cells[order]
    for outcome in values:
        turns, chance = (
            each.reshape(streams, groups)
            for each in _turns(outcome[order], cells, streams * groups)
        )
        found |= chance.min(axis=1) < limit - math.log(chance.size)
        # Small cells tell only together.
        found |= ~turns.any(axis=1) & (chance.sum(axis=1) < limit - math.log(streams))
        found |= (not turns.any() and chance.sum() < limit) & chance.any(axis=1)
    return np.flatnonzero(found)


def _turns(values: Floats, cells: Ints, size: int) -> tuple[Floats, Floats]:
    """How often each cell's values turn back, and the log chance of so few in a random order.

    The chance is exact for a sorted cell. For one that is sorted in stretches it is a Poisson
    bound, from the turns that values on either side of the mean would make alone.
    """
    if (missing := np.isnan(values)).any():
        values, cells = values[~missing], cells[~missing]
    bounds = np.searchsorted(cells, np.arange(size + 1))
    n = np.diff(bounds)
    starts = bounds[:-1][n > 0]

    def totals(each: Floats | Bools) -> Floats:
        found = np.zeros(size)
        found[n > 0] = np.add.reduceat(each, starts, dtype=float) if len(starts) else 0.0
        return found

    change = np.diff(values, prepend=0.0)
    change[starts] = np.nan
    turns = np.minimum(totals(change > 0), totals(change < 0))
    with np.errstate(all="ignore"):
        above = totals(values > (totals(values) / n).repeat(n))
        due = above * (n - above) / n
        chance = np.where(2 * turns < due, turns - due + turns * np.log(due / turns), 0.0)
    if not turns.all():
        # A sorted cell has as many orders as its ties allow, in either direction.
        places = np.arange(1, len(values) + 1)
        ties = places - np.maximum.accumulate(np.where(change == 0, 0, places)) + 1
        orders = totals(np.log(ties / (places - bounds[cells]))) + math.log(2)
        chance = np.where(turns == 0, np.minimum(orders, 0.0), chance)
    return turns, chance


def arrivals(rows: Rows, clock: int, unordered: Ints) -> Ints:
    """Each row's time, from `clock` on. A stream's rows share one if they were sorted."""
    times = clock + np.arange(len(rows))
    if len(rows) >= _FEWEST_ROWS:
        tied = _sorted_by_group(rows.stream, rows.group)
        tied[unordered] = True
        times[tied[rows.stream]] = clock
    return times


def _sorted_by_group(stream: Ints, group: Ints) -> Bools:
    """For each stream, whether it has one run of each group, as chance would hardly give."""
    streams, groups = int(stream.max()) + 1, int(group.max()) + 1
    cells = stream.astype(np.int64) * groups + group
    cells = cells[stable_order(stream, streams)] if streams > 1 else cells
    sizes = np.bincount(cells, minlength=streams * groups).reshape(streams, groups)
    runs = np.bincount(cells[np.diff(cells, prepend=-1) != 0] // groups, minlength=streams)
    found = (runs > 1) & (runs == np.count_nonzero(sizes, axis=1))
    log_factorial = np.vectorize(lambda n: math.lgamma(n + 1), otypes=[float])
    orders = log_factorial(sizes[found].sum(axis=1)) - log_factorial(sizes[found]).sum(axis=1)
    found[found] = log_factorial(runs[found]) - orders < _LOG_FALSE_ALARMS
    return found


def shuffled(
    rows: Rows, unordered: Ints, streams: Roster | None, groups: Roster | None, paired: bool
) -> Rows:
    """The rows, with the `unordered` streams' shuffled within each group, or pair by pair."""
    together = 1 + paired
    units = rows.values.reshape(len(rows.values), -1, together)
    stream, group = rows.stream[::together], rows.group[::together] * (not paired)
    places = np.flatnonzero(np.isin(stream, unordered))
    places = places[np.lexsort((group[places], stream[places]))]
    starts = np.flatnonzero(np.diff(stream[places]) | np.diff(group[places])) + 1
    order = np.arange(len(stream))
    for cell in np.split(places, starts) if len(places) else ():
        keys = np.sort(units[:, cell], axis=2).transpose(0, 2, 1).reshape(-1, len(cell))
        ranks = np.lexsort(keys)
        digest = hashlib.sha256(np.nan_to_num(keys[:, ranks] + 0.0).astype("<f8").tobytes())
        for roster, codes in ((streams, stream), (None if paired else groups, group)):
            if roster is not None:
                digest.update(ascii(label_text(roster.labels[codes[cell[0]]])).encode())
        # A bit generator's raw stream is the same in every release of NumPy.
        draws = np.random.PCG64(int.from_bytes(digest.digest(), "big")).random_raw(len(cell))
        order[cell] = cell[ranks[draws.argsort()]]
    return rows.take((order[:, None] * together + np.arange(together)).ravel())
