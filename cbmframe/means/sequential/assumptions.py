"""Diagnostics of a monitor's model, and the notes that withdraw its promise.

They are the sample skewness of each estimate, overdispersion of counts, and a chi-square test of a
known variance.
"""

from collections.abc import Iterator

import numpy as np

from cbmframe.arrays import Bools, Floats, Ints
from cbmframe.kernels.events import LOOK_GATE, excess_score
from cbmframe.kernels.sequential.columns import (
    CANCELS,
    CHANGES,
    M2,
    M3,
    MEASURED,
    NORMAL,
    POISSON,
    RUNNING,
    SKEWED,
    SKEWED_IF_SEEN,
    STEPS,
)
from cbmframe.kernels.sequential.looks import STEPS_TO_SEE_SKEW
from cbmframe.means.contrasts import single_mean
from cbmframe.means.fitters.linear import NORMAL_ROWS
from cbmframe.means.laws.discrete import INDEPENDENT, NEVER_EQUAL, WIDE_MARGIN, dispersion_notes
from cbmframe.means.laws.skewed import CORRECTED, EXTREME, MOST_SKEW
from cbmframe.means.laws.skewness import SampleSkewness, SkewnessBounds, WeightSums
from cbmframe.means.policy import EQUAL, UNDECIDED
from cbmframe.means.scales import UNCLEAR
from cbmframe.means.sequential.design import LAW_CODES
from cbmframe.means.sequential.latest import LatestStatistics, possible_effects
from cbmframe.means.sequential.study import RunningStudy
from cbmframe.means.variances.homogeneity import exceeds_known_variance
from cbmframe.means.variances.pooled import GIVEN_SD, WIDER
from cbmframe.notes import Note

# Fitted to simulated studies: the skewness of an estimate from which looks exceed their bounds,
# without a guard, and with one that can see skew from the first look.
_BREAKS, _BREAKS_GUARDED = 0.3, 0.5
# Fitted with those: the first looks have too few df to decide much, and count as this many steps.
_FIRST_TELLING = 8
_MOST_DISPERSION = 1.5  # conventional: counts that vary more than this lose the promise
_SD_ALARMS = 0.0005  # conventional: the variance test's level at one look, since there are many

_WAY_OUT = 'Start a monitor with distribution="skewed", and give it the same rows.'
_UNGUARDED = "The data are too skewed in {which} for looks that did not allow for it. "
_TOO_EARLY = (
    "The study stopped too early to check for skew in {which}, which would raise the error rates. "
    'If outcomes of this kind are skewed, use distribution="skewed".'
)
_WAITING = (
    f"Looks begin once {STEPS_TO_SEE_SKEW} differences have varied, so that skew can be measured."
)


def assumption_of(study: RunningStudy) -> str:
    """What the bounds rest on, to follow "This assumes"."""
    steady = ", assigned at random in a steady split" * bool((study.pace == RUNNING).any())
    return _law_assumed(study) + steady


def _law_assumed(study: RunningStudy) -> str:
    design = study.design
    if design.sigma is not None:
        return GIVEN_SD
    if study.binary.all():
        return "independent pairs" if design.paired else INDEPENDENT["binomial"]
    if np.isin(design.laws, (NORMAL, SKEWED_IF_SEEN)).any():
        return NORMAL_ROWS
    return INDEPENDENT["poisson" if (design.laws == POISSON).all() else None]


def notes_on_laws(study: RunningStudy, latest: LatestStatistics) -> Iterator[Note]:
    yield from _about_skew(study, latest)
    yield from _about_rates(study, latest)
    yield Note("advice", UNCLEAR, latest.unclear)
    if study.design.sigma is not None:
        yield Note("breach", WIDER, _variance_test_rejects(study, study.design.sigma))


def _variance_test_rejects(study: RunningStudy, sigma: Floats) -> Bools:
    design, contrasts = study.design, study.design.contrasts
    count = study.counts.astype(float)
    squares = study.cell_moments()[1].reshape(count.shape)
    if design.paired:
        count, squares = study.moments[:, [STEPS]], study.moments[:, [M2]]
        contrasts, sigma = single_mean(), sigma[:, :1]
    with np.errstate(all="ignore"):
        return exceeds_known_variance(
            contrasts, squares / (count - 1), count - 1, sigma**2, _SD_ALARMS
        )


def _about_rates(study: RunningStudy, latest: LatestStatistics) -> Iterator[Note]:
    design, (least, greatest) = study.design, possible_effects(study)
    yield Note("caution", NEVER_EQUAL, study.never_equal & (study.decisions == UNDECIDED))
    wide = (design.hypotheses.low <= least) & (design.hypotheses.high >= greatest)
    yield Note("caution", WIDE_MARGIN, wide)
    for law, code in LAW_CODES.items():
        if (rows := (design.law == code) & (latest.dispersion > 1)).any():
            with np.errstate(all="ignore"):
                is_clear = excess_score(latest.dispersion, study.looked[:, STEPS] - 1) > LOOK_GATE
            refuted = (latest.dispersion > _MOST_DISPERSION) & is_clear
            yield from dispersion_notes(law, latest.dispersion[rows].max(), rows, refuted)


def _about_skew(study: RunningStudy, latest: LatestStatistics) -> Iterator[Note]:
    design, steps, law = study.design, study.looked[:, STEPS], study.design.law
    # The rule on ties already gives 0/1 data the variance that each hypothesis implies.
    measured = ~design.counted & (study.looked[:, MEASURED] > 0)
    skew, cancels = _skew_of_steps(study, measured, design.block), design.each(design.balanced)
    if (running := study.pace == RUNNING).any():
        rounds = (study.counts / design.block)[:, design.contrasts.groups].min(axis=2).ravel()
        of_means = _skew_of_steps(study, measured, np.maximum(study.counts, 1))
        skew = np.where(running, of_means * np.sqrt(rounds), skew)
        cancels = np.where(running, study.looked[:, design.columns.pace_at + CANCELS] > 0, cancels)
    seen = skew > 0
    first = np.full(len(steps), max(design.timing.first_step, _FIRST_TELLING), float)
    # Like groups leave no skew to cause a false claim, so there only the latest look is in doubt.
    unguarded = np.where(cancels, np.where(latest.guarded, np.inf, np.maximum(steps, first)), first)
    limit = np.where((law == NORMAL) | (first < STEPS_TO_SEE_SKEW), _BREAKS, _BREAKS_GUARDED)
    broken = (law != SKEWED) & (skew > limit * np.sqrt(unguarded))
    fixed = design.sigma is not None or design.has_pilot or design.policy.as_published
    without = " Leave out sigma and the papers' variants." * fixed
    yield Note("breach", _UNGUARDED + _WAY_OUT + without, broken)
    decided = study.decisions != UNDECIDED
    extreme = seen & decided & ~broken & ~cancels & (skew > MOST_SKEW * np.sqrt(steps))
    yield Note("breach", EXTREME, extreme)
    guarded = np.where(law == SKEWED, ~np.isnan(latest.statistic), latest.guarded)
    yield Note("correction", CORRECTED, seen & guarded & ~broken & ~extreme)
    # Groups that differ by a margin are not alike, unless it is a ratio.
    exposed = ~cancels | ((study.decisions == EQUAL) & (design.hypotheses.scale != "ratio"))
    early = decided & (study.looked[:, CHANGES] + 1 < STEPS_TO_SEE_SKEW) & exposed
    yield Note("caution", _TOO_EARLY, (law == SKEWED_IF_SEEN) & measured & early & ~broken)
    yield Note("advice", _WAITING, (law == SKEWED) & (steps > 0) & np.isnan(latest.statistic))


def _skew_of_steps(study: RunningStudy, measured: Bools, block: Ints) -> Floats:
    """The size of the skewness of a contrast of blocks, by the fixed samples' rule.

    It is 0 where none is seen, and is judged from every row received, even after a decision.
    """
    design, series = study.design, study.design.series
    if not measured.any():
        return np.zeros(len(measured))
    _, squares, cubes = (each.reshape(series, -1) for each in study.cell_moments())
    count, contrasts = study.counts.astype(float), design.contrasts
    # Files of version 1 kept no group's cubes.
    if design.paired or np.isnan(cubes[count > 0]).any():
        count, squares, cubes = (study.moments[:, [column]] for column in (STEPS, M2, M3))
        contrasts, block = single_mean(), np.ones(1, np.int64)
    else:
        count *= measured.reshape(series, -1).any(axis=1, keepdims=True)
    with np.errstate(all="ignore"):
        unseen, skewness = np.full(count.shape, np.nan), cubes / squares * np.sqrt(count / squares)
        cells = SampleSkewness(count, squares / (count - 1), skewness, unseen, unseen)
        sums = WeightSums.of_means(contrasts.groups, contrasts.weights, block + 0 * count)
        found = SkewnessBounds(cells, sums, 0.0).at(sums.terms(cells.variance))
    return measured * (0.0 if found is None else np.nan_to_num(found.separate.max(axis=0)).ravel())
