"""A sequential study's state, and how new rows advance it. No state is ever changed in place."""

from dataclasses import dataclass, replace

import numpy as np

from cbmframe.arrays import Bools, Floats, Ints
from cbmframe.kernels.sequential import scan as kernels
from cbmframe.kernels.sequential.evidence import N_MOMENTS, STEPS
from cbmframe.means.policy import UNDECIDED
from cbmframe.means.sequential.design import VARIANCE, Multipliers, StudyDesign
from cbmframe.progress import track

_COMPILE_FROM, _STEPS_IN_A_ROUND = 500, 2_000_000
_PATH_POINTS = 2**16  # for the whole family
_FEWEST_POINTS, _MOST_POINTS = 8, 128


@dataclass(frozen=True, eq=False)
class RunningStudy:
    """What has been seen, reduced to what later looks need.

    Cells are numbered by series and then by group. Each has a row of `tallies`, and its last `held`
    observations, which some comparison has yet to take, are in `waiting`.

    Each comparison has its `running` moments, those at its latest look, and a `path` of the
    statistic and min_effect/se at evenly spaced looks. `piloted` holds a pilot's variance of one
    step with Stein's interval over it, and is NaN until that pilot is complete.
    """

    design: StudyDesign
    multipliers: Multipliers
    tallies: Floats
    held: Ints
    waiting: Floats
    piloted: Floats
    running: Floats
    looked: Floats
    decisions: Ints
    path: Floats

    @property
    def counts(self) -> Ints:
        """The observations received, shaped (series, group)."""
        return self.tallies[:, kernels.COUNT].astype(np.int64).reshape(self.design.series, -1)

    def group_statistics(self) -> tuple[Ints, Floats, Floats]:
        """Each cell's size, mean and SD; NaN where it has too few rows."""
        tallies, n = self.tallies, self.counts.ravel()
        mean = np.where(n > 0, tallies[:, kernels.ORIGIN] + tallies[:, kernels.OFFSET], np.nan)
        return n, mean, np.sqrt(tallies[:, kernels.SQUARES] / np.where(n > 1, n - 1, np.nan))

    @property
    def rules(self) -> Floats:
        rules = self.design.rules(self.multipliers.odds)
        if self.design.has_pilot:
            rules[:, VARIANCE] = np.nan_to_num(self.piloted)
        return rules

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
        tallies=np.zeros((cells, 4)),
        held=np.zeros(cells, np.int64),
        waiting=np.empty(0),
        piloted=np.full((size, 3), np.nan),
        running=np.zeros((size, N_MOMENTS * design.moment_sets)),
        looked=np.zeros((size, N_MOMENTS * design.moment_sets)),
        decisions=np.full(size, UNDECIDED, np.int64),
        path=np.zeros((size, points, 2)),
    )


def advance(
    study: RunningStudy, values: Floats, stream: Ints, group: Ints
) -> tuple[RunningStudy, int]:
    """Take rows, whose `values` are shaped (outcome, row). Also count the rows that were usable."""
    study, used = _enqueue(study, values, stream, group)
    if study.design.has_pilot:
        study = replace(study, piloted=_piloted(study))
    return _release(_scan(study)), used


def _base(study: RunningStudy) -> Ints:
    """Where in `waiting` each cell's first observation would be, had all been kept."""
    return np.cumsum(study.held) - study.counts.ravel()


def _ranges(starts: Ints, lengths: Ints) -> Ints:
    return np.repeat(starts - np.cumsum(lengths) + lengths, lengths) + np.arange(lengths.sum())


def _enqueue(
    study: RunningStudy, values: Floats, stream: Ints, group: Ints
) -> tuple[RunningStudy, int]:
    design, counts = study.design, study.counts
    groups = len(design.block)
    cells = stream.astype(np.int64) * (len(values) * groups) + group
    offered = (cells + groups * np.arange(len(values))[:, None])[~np.isnan(values)]
    offered = np.bincount(offered, minlength=counts.size).reshape(counts.shape)
    held = study.held + np.minimum(offered, design.limits - counts).ravel()
    starts, waiting = np.cumsum(held) - held, np.empty(held.sum())
    waiting[_ranges(starts, study.held)] = study.waiting
    base, tallies = starts + study.held - counts.ravel(), study.tallies.copy()
    enqueue = kernels.enqueue.for_work(values.size, compile_from=4 * _COMPILE_FROM)
    used = enqueue(np.ascontiguousarray(values), cells, design.limits, base, waiting, tallies)
    return replace(study, tallies=tallies, held=held, waiting=waiting), int(used)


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
        varies = np.ptp(sample, axis=1) > 2 * kernels.ROUNDING * magnitude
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


def _scan(study: RunningStudy) -> RunningStudy:
    design, available = study.design, steps_on_hand(study)
    active = ~(study.stopped | study.failed)
    if design.together and active.any():
        available[:] = available[active].min()
    available[~active] = 0
    ahead = np.maximum(available - study.running[:, STEPS].astype(np.int64), 0)
    if not ahead.any():
        return study
    feed = kernels.Feed(
        study.waiting,
        _base(study),
        np.ascontiguousarray(design.contrasts.groups, np.int64),
        np.ascontiguousarray(design.contrasts.weights),
        design.block,
        design.pilot,
        design.hypotheses.first_null,
    )
    names = ("running", "looked", "decisions", "path")
    arrays = {name: getattr(study, name).copy() for name in names}
    study, rules = replace(study, **arrays), study.rules
    timing = (design.timing.stride, design.timing.last_step or 0, design.together)
    cost = int(design.block.max()) * design.cost_of_a_look
    scan = kernels.scan.for_work(ahead.sum() * cost + len(ahead) // 4, compile_from=_COMPILE_FROM)
    # Rounds short enough for Ctrl-C to take effect between them.
    stride = max(_STEPS_IN_A_ROUND // (cost * int(np.count_nonzero(ahead))), 1)
    rounds = range(0, ahead.max(), stride)
    for _ in track(rounds, "Looking", len(rounds)):
        reach = np.minimum(available, study.running[:, STEPS].astype(np.int64) + stride)
        scan(feed, rules, reach, *timing, *arrays.values())
        available[study.stopped] = 0
        if not available.any():
            break
    return study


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
    return replace(
        study, held=held, waiting=study.waiting[_ranges(study.held.cumsum() - held, held)]
    )


def snapshot(study: RunningStudy, series: Ints) -> RunningStudy:
    """Some series of a study, for a result to keep. It holds no observations."""

    def of(values: np.ndarray) -> np.ndarray:
        return values.reshape(study.design.series, -1, *values.shape[1:])[series].reshape(
            -1, *values.shape[1:]
        )

    if np.array_equal(series, np.arange(study.design.series)):
        return replace(study, waiting=np.empty(0))
    names = ("tallies", "held", "piloted", "running", "looked", "decisions", "path")
    return RunningStudy(
        replace(study.design, share=of(study.design.share)),
        replace(study.multipliers, odds=of(study.multipliers.odds)),
        waiting=np.empty(0),
        **{name: of(getattr(study, name)) for name in names},
    )
