"""Tests of a constant allocation ratio, without which a time trend can pass for an effect.

A likelihood ratio scan statistic looks for a change point in the groups' shares, and Hausman's
specification test compares the matched rows' estimate with that of all the rows.

References
----------
Hausman (1978), "Specification tests in econometrics".
Wedderburn (1974), "Quasi-likelihood functions, generalized linear models, and the Gauss-Newton
method".
"""

from collections.abc import Iterator

import numpy as np

from cbmframe.arrays import Bools, Floats, Ints
from cbmframe.kernels.events import POOLED_GATE, excess_score
from cbmframe.kernels.sequential.columns import (
    EVENTS,
    M2,
    MEAN,
    N_SUMS,
    POISSON,
    RUNNING,
    STEPS,
    WAITED,
)
from cbmframe.means.policy import UNDECIDED
from cbmframe.means.sequential.running_means import ahead, loadings_of
from cbmframe.means.sequential.scan import allocation_of
from cbmframe.means.sequential.study import RunningStudy
from cbmframe.means.sequential.tallies import COUNT, FIRST, central_sums
from cbmframe.means.variances.homogeneity import FALSE_ALARMS
from cbmframe.notes import Note

_FEWEST_DF = 3  # conventional: from fewer, no dispersion is estimated
_POINTS_AT_ONCE = 2**18  # conventional, for memory

_CHANGED = (
    "The split between the groups changed during the study in {which}, so a drift over time could "
    "pass for an effect. Start a monitor for the rows since the split has been steady, and give "
    "each batch with all its groups."
)
_WAITED = (
    "This monitor was begun by an earlier release, which matches the groups' rows by their rank. "
    "Some have waited for partners in {which}, so a drift over time could pass for an effect. "
    "Start a new monitor, and give it the same rows in order of arrival."
)
_DISAGREE = (
    "Unequal groups came sorted by group, so their rows were matched by rank, and the later rows "
    "disagree with those that decided {which}. Start a new monitor, and give it the same rows in "
    "order of arrival."
)


def notes_on_allocation(study: RunningStudy) -> Iterator[Note]:
    design = study.design
    if not design.has_pace:
        return
    series, contrast = np.divmod(np.arange(len(study.looked)), len(design.contrasts))
    groups = design.contrasts.groups[contrast].T
    # Rows that waited at the look only for the rest of a sorted round have since been matched.
    then, now = study.looked.T[design.columns.arrived], study.received[series, groups]
    uneven = (ahead(then, design.block[groups]) & ahead(now, design.block[groups])).any(axis=0)
    running, changed = study.pace == RUNNING, np.zeros(len(series), np.bool_)
    rows = np.flatnonzero((running | design.totals) & (study.looked[:, STEPS] > 1))
    for part in np.array_split(rows, len(rows) * study.path.shape[1] // _POINTS_AT_ONCE + 1):
        if len(part):
            changed[part] = _change_point_pvalue(study, part) < FALSE_ALARMS * design.share[part]
    yield Note("breach", _CHANGED, changed)
    if design.always_matched:
        yield Note("breach", _WAITED, uneven | (study.pace == WAITED))
    elif (doubted := uneven & ~running & (study.decisions != UNDECIDED)).any():
        yield Note("breach", _DISAGREE, doubted & _hausman_rejects(study, groups))


def _change_point_pvalue(study: RunningStudy, rows: Ints) -> Floats:
    """The p-value of a scan for a change in the groups' shares, up to the latest look.

    Each stretch from the start, and each dyadic window, has a likelihood ratio test against the
    other rows, with Bonferroni's correction. Rows of totals may differ in size for good reason, so
    their test is a quasi-likelihood one where the stretches are overdispersed.
    """
    from scipy.special import chdtrc, fdtrc

    design, looked = study.design, study.looked[rows]
    real = design.contrasts.weights[rows % len(design.contrasts)] != 0
    whole = allocation_of(design, looked.T).T
    # A path's unused points are zeros, which become its end.
    path = np.maximum.accumulate(study.path[rows, :, 2:], axis=1)
    path = np.concatenate([0 * whole[:, None], path, whole[:, None]], axis=1) * real[:, None]
    if design.totals:  # an exposure's unit is arbitrary, so it is measured in events
        events = (looked[:, design.columns.counts_at + EVENTS :: N_SUMS] * real).sum(axis=1)
        unit = np.where(design.law[rows] == POISSON, events / path[:, -1].sum(axis=1), 1.0)
        path *= unit[:, None, None]
    last, whole = path.shape[1] - 1, path[:, -1:]
    windows = [(0, end) for end in range(1, last)]
    for width in 2 ** np.arange(last.bit_length() - 1):
        windows += [(first, first + width) for first in range(width, last - width, width)]
    first, end = np.transpose(windows)
    inside = path[:, end] - path[:, first]
    tests = np.maximum((inside.any(axis=2) & (inside < whole).any(axis=2)).sum(axis=1), 1)
    statistic = (_deviance(inside, whole) + _deviance(whole - inside, whole)).max(axis=1).clip(0)
    df = real.sum(axis=1) - 1.0
    level = chdtrc(df, statistic)
    if design.totals:
        stretches = np.diff(path, axis=1)
        left = df * (stretches.any(axis=2).sum(axis=1) - 2)
        with np.errstate(all="ignore"):
            dispersion = (_deviance(stretches, whole).sum(axis=1) - statistic).clip(0) / left
            varied = (left >= _FEWEST_DF) & (excess_score(dispersion, left) > POOLED_GATE)
            level = np.where(varied, fdtrc(df, left, statistic / df / dispersion), level)
    return level * tests


def _deviance(part: Floats, whole: Floats) -> Floats:
    """The multinomial deviance of counts along the last axis, from the shares of the whole."""
    with np.errstate(all="ignore"):
        due = whole * (part.sum(axis=-1) / whole.sum(axis=-1))[..., None]
        return 2 * np.where(part > 0, part * np.log(part / due), 0.0).sum(axis=-1)


def _hausman_rejects(study: RunningStudy, groups: Ints) -> Bools:
    """Where the matched rows' estimate is at odds with that of all the rows."""
    from scipy.special import fdtrc

    design = study.design
    if design.totals:  # their trials weigh the rows unequally, and are checked above
        return np.zeros(len(study.looked), np.bool_)
    series, contrast = np.divmod(np.arange(len(study.looked)), len(design.contrasts))
    tallies = study.settled.T[:, series * len(design.block) + groups]
    weights, _, null = loadings_of(design, study.rules, contrast)
    (shift, squares, *_), n = central_sums(tallies), tallies[COUNT]
    gap = (weights * (tallies[FIRST] + shift)).sum(axis=0) - null - study.looked[:, MEAN]
    with np.errstate(all="ignore"):
        steps = study.looked[:, STEPS]
        parts = weights**2 * squares / (n - 1) / design.block[groups]
        unused = 1 - (parts * steps * design.block[groups] / n).sum(axis=0) / parts.sum(axis=0)
        # A drift swells the groups' variances, so they only apportion that of the matched rows.
        variance = study.looked[:, M2] / (steps - 1) / steps * unused
        return fdtrc(1, steps - 1, gap**2 / variance) < FALSE_ALARMS * design.share
