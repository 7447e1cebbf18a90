"""The stopping time: take comparisons through their new looks, to the first that decides.

Whole runs of looks are screened in NumPy, and only those that may decide are judged in full. So a
long batch of measurements needs no compiled code.
"""

from typing import NamedTuple

import numpy as np

from cbmframe.arrays import Bools, Floats, Ints
from cbmframe.kernels.sequential.columns import (
    BINOMIAL,
    CHANGES,
    M11,
    MEAN,
    MEASURED,
    N_SUMS,
    PACE,
    RUNNING,
    SKEWED,
    SKEWED_IF_SEEN,
    STEPS,
    TRIALS,
    StoppingRule,
)
from cbmframe.kernels.sequential.looks import STEPS_TO_SEE_SKEW, decide
from cbmframe.kernels.special import LOG_2
from cbmframe.means.policy import UNDECIDED
from cbmframe.means.sequential.design import StudyDesign
from cbmframe.means.sequential.running_means import Arrivals, sums_as_arrived
from cbmframe.means.sequential.sums import centred, mean_and_squares, sums_after
from cbmframe.progress import track

# Conventional, for speed. None of these changes a decision.
_VALUES_AT_ONCE = 2**15  # so that their table stays in the cache
_SHORTEST_RUN = 24
_FIRST_JUDGED = 8
# The interpreter judges about this many looks in the time that numba takes to load.
_COMPILE_FROM, _LOOKS_EACH = 20_000, 10
_SLACK = 1e-7  # the screen's allowance for rounding, in log odds


class Progress(NamedTuple):
    """The parts of a study that a scan changes, each with a row for each comparison."""

    running: Floats
    looked: Floats
    decisions: Ints
    path: Floats


def scan(
    arrivals: Arrivals, rules: Floats, available: Ints, quiet: Ints, progress: Progress
) -> None:
    """Advance each comparison to `available` steps, or to the look that stops it.

    No look before a comparison's `quiet` step decides. Comparisons that stop together must have
    the same steps available, and their decisions are provisional until one look decides them all.
    """
    design, taken = arrivals.feed.design, progress.running[:, STEPS]
    budget = _VALUES_AT_ONCE // int(design.block.max()) + 1
    for _ in track(iter(lambda: bool((taken < available).any()), False), "Looking"):
        rows = np.flatnonzero(taken < available)
        # Runs grow with the study, so that little is computed beyond the look that stops it.
        length = max(budget // len(rows), 1)
        if not design.together:
            length = min(max(length, _SHORTEST_RUN, int(taken[rows].min()) // 2), budget)
        length = min(length, int((available - taken)[rows].max()))
        size = len(rows) if design.together else budget // length
        for first in range(0, len(rows), size):
            part = rows[first : first + size]
            ahead = np.minimum(available[part] - taken[part], length).astype(np.int64)
            run = rules[part], part, progress.running[part], length
            table = (
                sums_as_arrived(arrivals, *run)
                if design.has_pace
                else sums_after(arrivals.feed, *run)
            )
            _look(design, rules, part, table, ahead, quiet[part], progress, len(rows))
        decided = progress.decisions[rows] != UNDECIDED
        available[rows[decided.all() & decided if design.together else decided]] = 0


def _look(
    design: StudyDesign,
    rules: Floats,
    rows: Ints,
    table: Floats,
    ahead: Ints,
    quiet: Ints,
    progress: Progress,
    family: int,
) -> None:
    """Make the looks in a table of sums, each row of which has `ahead` real steps."""
    timing, each, before = design.timing, np.arange(len(rows)), table[STEPS, :, 0].astype(np.int64)
    steps = before[:, None] + np.arange(table.shape[2])
    is_look = (steps >= np.maximum(before + 1, timing.first_step)[:, None]) & (
        steps <= (before + ahead)[:, None]
    )
    if timing.stride > 1:
        is_look &= timing.latest_look(steps) == steps
    t, d, wanted = _screen(design, rules[rows], table)
    allowed = is_look & (steps >= quiet[:, None])
    if design.has_pace and not design.together:
        allowed &= ~_superseded(design, rows, table)
    wanted &= allowed
    latest = (timing.latest_look(before + ahead) - before).clip(0)
    if design.together:
        wanted[:] = wanted.all(axis=0)
        wanted[each, latest] = allowed[each, latest]
    if design.columns.count_sets:  # their statistic is needed for the path
        wanted |= is_look & design.counted[rows, None]

    found = _judge(design, rules, rows, table, wanted, allowed, t, d, family)
    stops = (found != UNDECIDED).all(axis=0) & is_look if design.together else found != UNDECIDED
    stopped = stops.any(axis=1)
    latest = np.where(stopped, stops.argmax(axis=1), latest)
    progress.running[rows] = table[:, each, np.where(stopped, latest, ahead)].T
    moved = np.flatnonzero(is_look[each, latest])
    rows, latest = rows[moved], latest[moved]
    made = timing.looks_by(progress.looked[rows, STEPS].astype(np.int64))
    progress.looked[rows] = centred(table[:, moved, latest].T, design.columns)
    progress.decisions[rows] = found[moved, latest]

    # The path keeps evenly spaced looks: those that it had, and then new ones.
    capacity, now = progress.path.shape[1], timing.looks_by(before[moved] + latest)
    looks = path_gap(now, capacity)[:, None] * np.arange(1, capacity + 1)
    slots = np.minimum(looks // path_gap(made, capacity)[:, None], capacity) - 1
    places = (timing.steps_at(looks) - before[moved, None]).astype(np.int64).clip(0, t.shape[1] - 1)
    traced = t, d, *allocation_of(design, table)
    new = np.stack([each[moved[:, None], places] for each in traced], axis=2)
    path = np.where((looks <= made[:, None])[..., None], progress.path[rows[:, None], slots], new)
    path[looks > now[:, None]] = 0.0
    progress.path[rows] = path


def _superseded(design: StudyDesign, rows: Ints, table: Floats) -> Bools:
    """Where running means already hold the rows of a later look, which alone may then decide."""
    running = table[design.columns.pace_at + PACE] == RUNNING
    if not running.any():
        return running
    groups = design.contrasts.groups[rows % len(design.contrasts)].T[..., None]
    counts = np.minimum(table[design.columns.arrived].astype(np.int64), design.limits[groups])
    on_hand = ((counts - design.pilot[groups]) // design.block[groups]).min(axis=0)
    return running & (design.timing.latest_look(on_hand) > table[STEPS])


def allocation_of(design: StudyDesign, sums: Floats) -> Floats:
    """From sums along the first axis, each group's rows so far, or its trials for totals."""
    if design.has_pace and design.totals:
        return sums[design.columns.counts_at + TRIALS :: N_SUMS]
    return sums[design.columns.arrived]


def path_gap(looks: Ints, capacity: int) -> Ints:
    """The looks between recorded points: the least power of two at which they all fit."""
    return 1 << np.frexp(np.maximum(looks - 1, 0) // capacity)[1].astype(np.int64)


def _judge(
    design: StudyDesign,
    rules: Floats,
    rows: Ints,
    table: Floats,
    wanted: Bools,
    allowed: Bools,
    t: Floats,
    d: Floats,
    family: int,
) -> Ints:
    """The decisions at the wanted looks, up to each row's first. Their t and d are filled in."""
    found = np.full(wanted.shape, UNDECIDED, np.int64)
    row, place = np.nonzero(wanted)
    rank = np.arange(len(row)) - np.searchsorted(row, row)
    most = wanted.shape[1] if _LOOKS_EACH * family >= _COMPILE_FROM else _FIRST_JUDGED
    while len(row):
        now = rank < most
        at = row[now], place[now]
        work = (len(at[0]) + _LOOKS_EACH * family) * design.cost_of_a_look
        decisions, statistics = np.full(len(at[0]), UNDECIDED, np.int64), np.zeros((2, len(at[0])))
        moments = centred(table[:, at[0], at[1]].T, design.columns)
        judge = decide if decide.is_loaded else decide.for_work(work, compile_from=_COMPILE_FROM)
        judge(rules, rows[at[0]], moments, allowed[at], design.together, decisions, statistics)
        found[at], (t[at], d[at]) = decisions, statistics
        decided = found != UNDECIDED
        over = decided.all(axis=0).any() if design.together else decided.any(axis=1)[row]
        if design.together:  # a look's rows are judged together, whatever their ranks
            over = over and not design.columns.count_sets
        left = ~now & ~np.asarray(over)
        row, place, rank, most = row[left], place[left], rank[left], 8 * most
    return found


def _screen(design: StudyDesign, rules: Floats, sums: Floats) -> tuple[Floats, Floats, Bools]:
    """`looks.statistic_of` for measurements, and False where no region can hold it."""
    rule, n = StoppingRule._make(rules.T[..., None]), sums[STEPS]
    mean, shift, squares = mean_and_squares(sums)
    known, df = np.asarray(rule.variance > 0), n - 1
    se = np.sqrt(np.where(known, rule.variance, squares / df) / n)
    skipped = sums[CHANGES] < np.where(rule.law == SKEWED, STEPS_TO_SEE_SKEW - 1, 1)
    if known.any():
        skipped = np.where(known, (sums[MEASURED] == 0) & (n < rule.least_binary_steps), skipped)
    skipped |= se == 0
    se[skipped] = np.nan
    t, d = mean / se, rule.min_effect / se
    below, above = t + d * rule.reach_below, t - d
    if design.columns.has_bottom:
        bottom = sums[design.columns.bottom_at :]
        unit, _, own = mean_and_squares(bottom)
        products = bottom[M11] - shift * bottom[MEAN]

        def fieller(u: Floats | float) -> Floats:
            spread = np.maximum(squares - u * (2 * products - u * own), 1e-12 * squares)
            return (mean - u * unit) / np.sqrt(spread / df / n)

        below = np.where(rule.is_ratio, fieller(-rule.min_effect * rule.reach_below), below)
        above = np.where(rule.is_ratio, fieller(rule.min_effect), above)
        d = np.where(rule.is_ratio, d * unit, d)
    d[skipped] = 0.0

    def decay(square: Floats, extra: float) -> Floats:
        if known.all():
            return -square / 2
        return np.where(known, -square / 2, -(df + extra) / 2 * np.log1p(square / df))

    claims = rule.lower_equal - rule.prior_lower, rule.higher_equal - rule.prior_higher
    levels = rule.equal_lower + rule.prior_lower, rule.equal_higher + rule.prior_higher
    could = np.zeros(t.shape, np.bool_) | (rule.law >= BINOMIAL) | (design.stein is not None)
    if np.any(has_margin := rule.min_effect > 0):
        equal = decay(t * t, 0.0) + rule.prior_equal
        lower, higher = decay(below * below, 0.0) - equal, decay(above * above, 0.0) - equal
        claim = (lower > claims[0] - _SLACK) | (higher > claims[1] - _SLACK)
        level = (lower < _SLACK - levels[0]) & (higher < _SLACK - levels[1])
        could |= has_margin & (claim | level)
    early = n >= rule.early_from
    if early.any() or not np.all(has_margin):  # as in `evidence.could_stop`
        spread = 1 + n * rule.information
        both = decay(t * t / spread, 1.0) - decay(t * t, 1.0) - np.log(spread) / 2
        could |= early & (both > rule.early_odds - _SLACK)
        both += LOG_2 - rule.prior_equal
        level = LOG_2 * rule.pairwise - both > np.minimum(*levels) - _SLACK
        level &= (rule.law != SKEWED_IF_SEEN) | (sums[MEASURED] > 0)
        claim = both > np.minimum(*claims) - _SLACK
        could |= ~np.asarray(has_margin) & (claim | (level & (spread >= rule.least_spread)))
    return t, d, could
