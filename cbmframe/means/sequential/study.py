"""The sufficient statistics of a running sequential test, and how new rows advance them.

A pilot's variance is the first stage of Stein's two-stage procedure. No state is changed in place.

References
----------
Stein (1945), "A two-sample test for a linear hypothesis whose power is independent of the
variance".
"""

from dataclasses import dataclass, replace

import numpy as np

from cbmframe.arrays import Bools, Floats, Ints, ranges, stable_order
from cbmframe.kernels.sequential.columns import (
    BINOMIAL,
    IN_STEP,
    MEASURED,
    PACE,
    RUNNING,
    SKEWED_IF_SEEN,
    STEPS,
)
from cbmframe.means.policy import UNDECIDED
from cbmframe.means.sequential.design import VARIANCE, Multipliers, StudyDesign
from cbmframe.means.sequential.running_means import Arrivals
from cbmframe.means.sequential.scan import Progress, scan
from cbmframe.means.sequential.sums import ROUNDING, Feed, centred
from cbmframe.means.sequential.tallies import (
    COUNT,
    FIRST,
    FULL_TALLY,
    SHORT_TALLY,
    central_sums,
    tallied,
)

_QUEUES = ("waiting", "amounts", "times")
_PATH_POINTS = 2**16  # conventional, for the size of a saved file: in the whole family
_FEWEST_POINTS, _MOST_POINTS = 8, 128


@dataclass(frozen=True, eq=False)
class RunningStudy:
    """What has been seen, reduced to what later looks need.

    Cells are numbered by series and then by group. Each has a row of `tallies`, for the
    observations that count. Of those `received`, the last `held` are in `waiting`, since some
    comparison has yet to take them. For totals, `amounts` holds their trials or exposures.
    Independent groups also keep their `times` of arrival, and a tally of the `settled` ones before.

    Each comparison has its `running` sums, the moments at its latest look, and a `path` of the
    statistic, min_effect/se and the groups' sizes at evenly spaced looks. `piloted` holds a pilot's
    variance of one step with Stein's interval over it, and is NaN until that pilot is complete.
    """

    design: StudyDesign
    multipliers: Multipliers
    tallies: Floats
    received: Ints
    held: Ints
    waiting: Floats
    amounts: Floats
    times: Ints
    settled: Floats
    piloted: Floats
    running: Floats
    looked: Floats
    decisions: Ints
    path: Floats

    @property
    def counts(self) -> Ints:
        """The observations that count, shaped (series, group)."""
        return self.tallies[:, COUNT].astype(np.int64).reshape(self.design.series, -1)

    def cell_moments(self) -> tuple[Floats, Floats, Floats]:
        """Each cell's mean, and its sums of squares and cubes about that."""
        shift, squares, cubes = central_sums(self.tallies.T)
        return self.tallies[:, FIRST] + shift, squares, cubes

    def group_statistics(self) -> tuple[Ints, Floats, Floats]:
        """Each cell's size, mean and SD; NaN where it has too few rows."""
        (mean, squares, _), n = self.cell_moments(), self.counts.ravel()
        return n, mean, np.sqrt(squares / np.where(n > 1, n - 1, np.nan))

    @property
    def moments(self) -> Floats:
        """Those of all the steps taken, whether or not a look has followed."""
        return centred(self.running, self.design.columns)

    @property
    def pace(self) -> Floats:
        """How each comparison's rows had come by its latest look."""
        if not self.design.has_pace:
            return np.full(len(self.looked), float(IN_STEP))
        return self.looked[:, self.design.columns.pace_at + PACE]

    @property
    def rules(self) -> Floats:
        rules = self.design.rules(self.multipliers.odds)
        if self.design.has_pilot:
            rules[:, VARIANCE] = np.nan_to_num(self.piloted)
        return rules

    @property
    def binary(self) -> Bools:
        """Where every value up to the latest look was 0 or 1."""
        unseen = (self.looked[:, MEASURED] == 0) & (self.looked[:, STEPS] > 0)
        return np.where(self.design.counted, self.design.law == BINOMIAL, unseen)

    @property
    def never_equal(self) -> Bools:
        """The rates that have no minimum effect."""
        design = self.design
        rates = design.counted | (self.binary & (design.law == SKEWED_IF_SEEN))
        return rates & ~design.hypotheses.has_margin

    @property
    def failed(self) -> Bools:
        """Where the pilot had no variance, so that no test can follow."""
        return self.piloted[:, 0] == 0

    @property
    def stopped(self) -> Bools:
        """Where sampling is over."""
        stopped = (self.decisions != UNDECIDED) | self.failed
        if self.design.together:
            stopped[:] = stopped.all()
        return stopped | (self.looked[:, STEPS] == self.design.timing.last_step)


def begin(design: StudyDesign, multipliers: Multipliers) -> RunningStudy:
    """A study with no observations."""
    size, cells = len(design.share), design.series * len(design.block)
    points = min(max(_PATH_POINTS // size // 2 * 2, _FEWEST_POINTS), _MOST_POINTS)
    return RunningStudy(
        design,
        multipliers,
        tallies=np.zeros((cells, SHORT_TALLY)),
        received=np.zeros((design.series, len(design.block)), np.int64),
        held=np.zeros(cells, np.int64),
        waiting=np.empty(0),
        amounts=np.empty(0),
        times=np.empty(0, np.int64),
        settled=np.zeros((cells, FULL_TALLY)),
        piloted=np.full((size, 3), np.nan),
        running=np.zeros((size, design.columns.width)),
        looked=np.zeros((size, design.columns.width)),
        decisions=np.full(size, UNDECIDED, np.int64),
        path=np.zeros((size, points, 2 + design.columns.paced_groups)),
    )


def advance(
    study: RunningStudy, values: Floats, stream: Ints, group: Ints, arrival: Ints, unordered: Ints
) -> tuple[RunningStudy, int]:
    """Take rows, and count those that came within their group's limit.

    `values` has a row for each outcome, and for totals then one for each outcome's amounts. The
    rows of the `unordered` comparisons were shuffled, so only their last look decides.
    """
    study, used = _enqueue(study, values, stream, group, arrival)
    if study.design.has_pilot:
        study = replace(study, piloted=_piloted(study))
    return _release(_scan(study, unordered)), used


def _base(study: RunningStudy) -> Ints:
    """Where in `waiting` each cell's first observation would be, had all been kept."""
    return np.cumsum(study.held) - study.received.ravel()


def _enqueue(
    study: RunningStudy, values: Floats, stream: Ints, group: Ints, arrival: Ints
) -> tuple[RunningStudy, int]:
    """File the rows under their cells, and tally them up to each group's limit.

    Later rows are held as well, where running means may come to need them.
    """
    design = study.design
    groups, outcomes = len(design.block), len(values) // (1 + design.totals)
    cells = stream.astype(np.int64) * (outcomes * groups) + group
    cells = (cells + groups * np.arange(outcomes)[:, None]).ravel()
    places = np.flatnonzero(~np.isnan(values[:outcomes]))
    cells = cells if len(places) == len(cells) else cells[places]
    offered = np.bincount(cells, minlength=len(study.held))
    within = np.clip((design.limits - study.received).ravel(), 0, offered)
    if len(offered) > 1:
        places = places[stable_order(cells, len(offered))]
    inside = (
        places[ranges(offered.cumsum() - offered, within)] if (within < offered).any() else places
    )
    used = len(inside) if outcomes == 1 else np.count_nonzero(np.bincount(inside % len(group)))
    taken, places = (offered, places) if design.has_pace else (within, inside)
    new, ends = values.reshape(1 + design.totals, -1).take(places, axis=1), study.held.cumsum()

    def joined(old: np.ndarray, later: np.ndarray) -> np.ndarray:
        return np.insert(old, ends.repeat(taken), later) if len(old) else later

    study = replace(
        study,
        received=study.received + taken.reshape(-1, groups),
        held=study.held + taken,
        waiting=joined(study.waiting, new[0]),
        amounts=joined(study.amounts, new[1]) if design.totals else study.amounts,
        times=joined(study.times, arrival.take(places, mode="wrap"))
        if design.has_pace
        else study.times,
    )
    return _tallied_up_to(study, np.minimum(study.received, design.limits)), int(used)


def _held_rows(study: RunningStudy, first: Ints, taken: Ints) -> tuple[Ints, Floats, Floats]:
    """Each cell's `taken` observations from its `first`, as `tallied` takes them."""
    rows = slice(None) if taken.sum() == len(study.waiting) else ranges(_base(study) + first, taken)
    return taken, study.waiting[rows], study.amounts[rows] if study.design.totals else study.amounts


def _tallied_up_to(study: RunningStudy, counts: Ints) -> RunningStudy:
    if not (more := np.maximum(counts - study.counts, 0).ravel()).any():
        return study
    rows = _held_rows(study, study.counts.ravel(), more)
    return replace(study, tallies=tallied(study.tallies, *rows))


def _in_running_means(study: RunningStudy) -> Ints:
    """Each cell's observations that running means have taken, or are sure to take."""
    design, counts = study.design, np.zeros_like(study.received)
    rows = np.flatnonzero(study.running[:, design.columns.pace_at + PACE] == RUNNING)
    cells = _cells_of(design, rows)
    sure = ~study.stopped[rows, None] & (not design.together)
    arrived = study.running[rows, design.columns.arrived].astype(np.int64)
    np.maximum.at(counts, cells, np.where(sure, study.received[cells], arrived))
    return counts


def _cells_of(design: StudyDesign, rows: Ints) -> tuple[Ints, Ints]:
    """Some comparisons' places in a table of series by group."""
    series, contrast = np.divmod(rows, len(design.contrasts))
    return series[:, None], design.contrasts.groups[contrast]


def _piloted(study: RunningStudy) -> Floats:
    """Estimate the variance of each comparison whose groups have just completed their pilots."""
    design = study.design
    complete = (study.counts >= design.pilot)[:, design.contrasts.groups].all(axis=2)
    fresh = complete & np.isnan(study.piloted[:, 0]).reshape(complete.shape)
    if not fresh.any():
        return study.piloted
    base, variance = _base(study).reshape(study.counts.shape), np.zeros(study.counts.shape)
    for group, size in enumerate(design.pilot[:1] if design.paired else design.pilot):
        rows = (fresh & (design.contrasts.groups == group).any(axis=1)).any(axis=1)
        sample = study.waiting[base[rows, group, None] + np.arange(size)]
        magnitude = np.abs(sample).max(axis=1)
        if design.paired:
            sample = study.waiting[base[rows, 1, None] + np.arange(size)] - sample
        varies = np.ptp(sample, axis=1) > 2 * ROUNDING * magnitude
        variance[rows, group] = np.where(varies, np.var(sample - sample[:, :1], axis=1, ddof=1), 0)
    return np.where(fresh.reshape(-1, 1), pilot_estimates(design, variance), study.piloted)


def pilot_estimates(design: StudyDesign, variance: Floats) -> Floats:
    """Rows for `RunningStudy.piloted`, from the groups' pilot variances, shaped (series, group)."""
    step_variance = design.step_variance(variance).ravel()
    estimates = np.ones((len(step_variance), 3))
    estimates[:, 0] = step_variance
    if design.stein is not None:
        count = np.broadcast_to(design.pilot.astype(float), variance.shape)
        with np.errstate(invalid="ignore"):
            interval = design.stein.interval(count, variance, design.contrasts)
        estimates[:, 1:] = np.nan_to_num(np.array(interval).T, nan=1.0)
    return estimates


def steps_on_hand(study: RunningStudy) -> Ints:
    """The steps that each comparison's own groups can supply."""
    design = study.design
    steps = np.maximum(np.minimum(study.counts, design.limits) - design.pilot, 0) // design.block
    return steps[:, design.contrasts.groups].min(axis=2).ravel()


def _quiet_until(study: RunningStudy, available: Ints, unordered: Ints) -> Ints:
    """The step before which no look decides. Exact multipliers count on every look being made."""
    quiet = np.zeros(len(available), np.int64)
    if len(unordered) and study.multipliers.kind != "exact":
        rows = slice(None) if study.design.together else unordered
        quiet[rows] = study.design.timing.latest_look(available)[rows]
    return quiet


def _scan(study: RunningStudy, unordered: Ints) -> RunningStudy:
    design, available = study.design, steps_on_hand(study)
    active = ~(study.stopped | study.failed)
    if design.together and active.any():
        available[:] = available[active].min()
    available[~active] = 0
    if not (available > study.running[:, STEPS]).any():
        return study
    progress = Progress(*(getattr(study, name).copy() for name in Progress._fields))
    feed = Feed(design, study.waiting, study.amounts, _base(study))
    arrivals = Arrivals(feed, study.times, study.held, study.settled)
    scan(arrivals, study.rules, available, _quiet_until(study, available, unordered), progress)
    return replace(study, **progress._asdict())


def still_needed(study: RunningStudy) -> Ints:
    """How many of each cell's latest observations a comparison has yet to take."""
    design, rows = study.design, np.flatnonzero(~(study.stopped | study.failed))
    series, groups = _cells_of(design, rows)
    steps = study.running[rows, STEPS, None].astype(np.int64)
    taken = design.pilot[groups] + steps * design.block[groups]
    taken[np.isnan(study.piloted[rows, 0])] *= not design.has_pilot
    if design.has_pace:
        running = study.running[rows, design.columns.pace_at + PACE] == RUNNING
        taken[running] = study.running[rows[running], design.columns.arrived]
    first = study.received.copy()
    np.minimum.at(first, (series, groups), taken)
    return (study.received - first).ravel()


def _release(study: RunningStudy) -> RunningStudy:
    held, design = still_needed(study), study.design
    if design.has_pace:
        if design.timing.last_step is not None:
            study = _tallied_up_to(study, _in_running_means(study))
        done = _held_rows(study, study.received.ravel() - study.held, study.held - held)
        study = replace(study, settled=tallied(study.settled, *done))
    kept = ranges(study.held.cumsum() - held, held)
    queues = {name: queue[kept] for name in _QUEUES if len(queue := getattr(study, name))}
    return replace(study, held=held, **queues)


def snapshot(study: RunningStudy, series: Ints) -> RunningStudy:
    """Some series of a study, for a result to keep. It holds no observations."""

    def of(values: np.ndarray) -> np.ndarray:
        return values.reshape(study.design.series, -1, *values.shape[1:])[series].reshape(
            -1, *values.shape[1:]
        )

    queues = {name: getattr(study, name)[:0].copy() for name in _QUEUES}
    if np.array_equal(series, np.arange(study.design.series)):
        return replace(study, **queues)
    names = (
        "tallies",
        "received",
        "held",
        "settled",
        "piloted",
        "running",
        "looked",
        "decisions",
        "path",
    )
    return RunningStudy(
        study.design.of_series(series),
        replace(study.multipliers, odds=of(study.multipliers.odds)),
        **queues,
        **{name: of(getattr(study, name)) for name in names},
    )
