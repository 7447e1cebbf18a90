"""A sequential study's state, and how new rows advance it. No state is ever changed in place."""

from dataclasses import dataclass, replace

import numpy as np

from cbmframe.arrays import Bools, Floats, Ints, ranges
from cbmframe.kernels.sequential.columns import BINOMIAL, MEASURED, SKEWED_IF_SEEN, STEPS
from cbmframe.means.policy import UNDECIDED
from cbmframe.means.sequential.design import VARIANCE, Multipliers, StudyDesign
from cbmframe.means.sequential.scan import Progress, scan
from cbmframe.means.sequential.sums import ROUNDING, Feed, centred

# Columns of a cell's tally: sums of powers of its values less the FIRST. Rows of totals count as
# their rates, weighted by their trials or exposures, whose sum is the AMOUNT.
COUNT, FIRST, AMOUNT, SUM, SQUARES, CUBES = range(6)
N_TALLIES = 6

_PATH_POINTS = 2**16  # for the whole family
_FEWEST_POINTS, _MOST_POINTS = 8, 128


@dataclass(frozen=True, eq=False)
class RunningStudy:
    """What has been seen, reduced to what later looks need.

    Cells are numbered by series and then by group. Each has a row of `tallies`, and its last `held`
    observations, which some comparison has yet to take, are in `waiting`. For totals, `amounts`
    holds their trials or exposures.

    Each comparison has its `running` sums, the moments at its latest look, and a `path` of the
    statistic and min_effect/se at evenly spaced looks. `piloted` holds a pilot's variance of one
    step with Stein's interval over it, and is NaN until that pilot is complete.
    """

    design: StudyDesign
    multipliers: Multipliers
    tallies: Floats
    held: Ints
    waiting: Floats
    amounts: Floats
    piloted: Floats
    running: Floats
    looked: Floats
    decisions: Ints
    path: Floats

    @property
    def counts(self) -> Ints:
        """The observations received, shaped (series, group)."""
        return self.tallies[:, COUNT].astype(np.int64).reshape(self.design.series, -1)

    def cell_moments(self) -> tuple[Floats, Floats, Floats]:
        """Each cell's mean, and its sums of squares and cubes about that."""
        _, first, amount, total, squares, cubes = self.tallies.T
        shift = total / np.where(amount > 0, amount, np.nan)
        cubes = cubes - shift * (3 * squares - 2 * shift * total)
        return first + shift, np.maximum(squares - shift * total, 0.0), cubes

    def group_statistics(self) -> tuple[Ints, Floats, Floats]:
        """Each cell's size, mean and SD; NaN where it has too few rows."""
        (mean, squares, _), n = self.cell_moments(), self.counts.ravel()
        return n, mean, np.sqrt(squares / np.where(n > 1, n - 1, np.nan))

    @property
    def moments(self) -> Floats:
        """Those of all the steps taken, whether or not a look has followed."""
        return centred(self.running, self.design.columns)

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
        tallies=np.zeros((cells, N_TALLIES)),
        held=np.zeros(cells, np.int64),
        waiting=np.empty(0),
        amounts=np.empty(0),
        piloted=np.full((size, 3), np.nan),
        running=np.zeros((size, design.columns.width)),
        looked=np.zeros((size, design.columns.width)),
        decisions=np.full(size, UNDECIDED, np.int64),
        path=np.zeros((size, points, 2)),
    )


def advance(
    study: RunningStudy, values: Floats, stream: Ints, group: Ints, unordered: Ints
) -> tuple[RunningStudy, int]:
    """Take rows, and count those that were usable.

    `values` has a row for each outcome, and for totals then one for each outcome's amounts. The
    rows of the `unordered` comparisons were shuffled, so only their last look decides.
    """
    study, used = _enqueue(study, values, stream, group)
    if study.design.has_pilot:
        study = replace(study, piloted=_piloted(study))
    return _release(_scan(study, unordered)), used


def _base(study: RunningStudy) -> Ints:
    """Where in `waiting` each cell's first observation would be, had all been kept."""
    return np.cumsum(study.held) - study.counts.ravel()


def by_cell(cells: Ints, size: int) -> Ints:
    """The order that brings each cell's rows together, and keeps theirs."""
    if size <= 2**16:  # NumPy sorts these by radix
        return cells.astype(np.uint16).argsort(kind="stable")
    return cells.argsort(kind="stable")


def _enqueue(
    study: RunningStudy, values: Floats, stream: Ints, group: Ints
) -> tuple[RunningStudy, int]:
    """File the rows under their cells, up to each group's limit."""
    design, counts = study.design, study.counts
    groups, outcomes = len(design.block), len(values) // (1 + design.totals)
    cells = stream.astype(np.int64) * (outcomes * groups) + group
    cells = (cells + groups * np.arange(outcomes)[:, None]).ravel()
    places = np.flatnonzero(~np.isnan(values[:outcomes]))
    cells = cells if len(places) == len(cells) else cells[places]
    offered = np.bincount(cells, minlength=counts.size)
    taken = np.minimum(offered, (design.limits - counts).ravel())
    if counts.size > 1:
        places = places[by_cell(cells, counts.size)]
    if (taken < offered).any():
        places = places[ranges(offered.cumsum() - offered, taken)]
    new = values.reshape(1 + design.totals, -1).take(places, axis=1)
    used = len(places) if outcomes == 1 else np.count_nonzero(np.bincount(places % len(group)))
    ends = study.held.cumsum().repeat(taken)
    waiting = np.insert(study.waiting, ends, new[0]) if len(study.waiting) else new[0]
    amounts = np.insert(study.amounts, ends, new[1]) if design.totals else study.amounts
    tallies, held = _tallied(study.tallies, taken, new), study.held + taken
    return replace(study, tallies=tallies, held=held, waiting=waiting, amounts=amounts), int(used)


def _tallied(tallies: Floats, taken: Ints, new: Floats) -> Floats:
    """The tallies after `taken` more rows of each cell, added one by one whatever the batches."""
    tallies, cells = tallies.copy(), np.arange(len(taken)).repeat(taken)
    values, power = (new[0] / new[1], new[1].copy()) if len(new) > 1 else (new[0], None)
    fresh = (tallies[:, COUNT] == 0) & (taken > 0)
    tallies[fresh, FIRST] = values[(taken.cumsum() - taken)[fresh]]
    tallies[:, COUNT] += taken
    values = values - tallies[:, FIRST].repeat(taken)
    if power is None:
        tallies[:, AMOUNT], power = tallies[:, COUNT], np.ones(len(values))
    else:
        np.add.at(tallies[:, AMOUNT], cells, power)
    for column in (SUM, SQUARES, CUBES):
        power *= values
        np.add.at(tallies[:, column], cells, power)
    return tallies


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
    steps = np.maximum(study.counts - design.pilot, 0) // design.block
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
    scan(feed, study.rules, available, _quiet_until(study, available, unordered), progress)
    return replace(study, **progress._asdict())


def still_needed(study: RunningStudy) -> Ints:
    """How many of each cell's latest observations a comparison has yet to take."""
    design, counts = study.design, study.counts
    series, contrast = np.divmod(
        np.flatnonzero(~(study.stopped | study.failed)), len(design.contrasts)
    )
    comparison = series * len(design.contrasts) + contrast
    groups = design.contrasts.groups[contrast]
    steps = study.running[comparison, STEPS, None].astype(np.int64)
    taken = design.pilot[groups] + steps * design.block[groups]
    taken[np.isnan(study.piloted[comparison, 0])] *= not design.has_pilot
    first = counts.copy()
    np.minimum.at(first, (series[:, None], groups), taken)
    return (counts - first).ravel()


def _release(study: RunningStudy) -> RunningStudy:
    held = still_needed(study)
    kept = ranges(study.held.cumsum() - held, held)
    amounts = study.amounts[kept] if study.design.totals else study.amounts
    return replace(study, held=held, waiting=study.waiting[kept], amounts=amounts)


def snapshot(study: RunningStudy, series: Ints) -> RunningStudy:
    """Some series of a study, for a result to keep. It holds no observations."""

    def of(values: np.ndarray) -> np.ndarray:
        return values.reshape(study.design.series, -1, *values.shape[1:])[series].reshape(
            -1, *values.shape[1:]
        )

    if np.array_equal(series, np.arange(study.design.series)):
        return replace(study, waiting=np.empty(0), amounts=np.empty(0))
    names = ("tallies", "held", "piloted", "running", "looked", "decisions", "path")
    return RunningStudy(
        study.design.of_series(series),
        replace(study.multipliers, odds=of(study.multipliers.odds)),
        waiting=np.empty(0),
        amounts=np.empty(0),
        **{name: of(getattr(study, name)) for name in names},
    )
