"""Where each comparison stands at its latest look."""

from dataclasses import dataclass

import numpy as np

from cbmframe.arrays import Bools, Floats, Ints
from cbmframe.kernels.sequential.evidence import CHANGES, M2, M3, MEAN, STEPS, StoppingRule, weigh
from cbmframe.kernels.sequential.scan import path_gap
from cbmframe.means.policy import UNDECIDED
from cbmframe.means.rule import Decisions, leaning_of
from cbmframe.means.sequential.study import RunningStudy
from cbmframe.means.sequential.walk import edges_of


@dataclass(frozen=True, eq=False)
class LatestStatistics:
    """One element for each comparison; NaN until a look has had a variance to work with.

    `skipped` marks a latest look that had none, and `skewed` differences far from normal.
    """

    estimate: Floats
    se: Floats
    df: Floats
    n: Floats
    statistic: Floats
    n_used: Ints
    made: Decisions
    skipped: Bools
    skewed: Bools


def latest_statistics(study: RunningStudy) -> LatestStatistics:
    """A level is its limit times the multiplier over the posterior odds."""
    design, size = study.design, len(study.decisions)
    se, (margins, posteriors) = np.full(size, np.nan), np.full((2, 3, size), np.nan)
    work = size * design.cost_of_a_look
    weigh.for_work(work, compile_from=300)(study.rules, study.looked, se, margins, posteriors)

    alpha, beta = design.policy.bounds()
    levels = np.exp(np.minimum(np.log([[alpha], [beta], [alpha]]) - margins, 0.0))
    leaning = np.where(study.decisions == UNDECIDED, leaning_of(-margins), study.decisions)
    leaning[np.isnan(se)] = -1
    overlap = (margins > 0).sum(axis=0) > 1

    steps, mean = study.looked[:, STEPS], study.looked[:, MEAN]
    contrast = np.arange(size) % len(design.contrasts)
    estimated = design.sigma is None and not design.has_pilot
    return LatestStatistics(
        estimate=np.where(steps > 0, mean + design.hypotheses.null, np.nan),
        se=se,
        df=np.where(steps > 0, steps - 1 if estimated else np.inf, np.nan),
        n=steps * design.step_size[contrast],
        statistic=mean / se,
        n_used=design.observations(steps, contrast),
        made=Decisions(study.decisions, leaning, overlap, levels, posteriors),
        skipped=np.isnan(se) & (steps > estimated),
        skewed=_skewed(study.looked),
    )


def _skewed(moments: Floats) -> Bools:
    """Skewness above 1 that is not chance, in differences that are seldom tied."""
    steps = moments[:, STEPS]
    varied = moments[:, CHANGES] > np.maximum(steps / 2, 10)
    m2 = np.where(varied, moments[:, M2], np.inf)
    square = steps * (moments[:, M3] / m2) ** 2 / m2
    return (square > 1) & (square * steps > 6 * 16)


def before_any_look(size: int) -> LatestStatistics:
    """The statistics of comparisons whose groups have not all arrived."""
    blank, never = np.full(size, np.nan), np.zeros(size, bool)
    table = np.full((3, size), np.nan)
    made = Decisions(np.full(size, UNDECIDED), np.full(size, -1), never, table, table)
    return LatestStatistics(
        blank, blank, blank, np.zeros(size), blank, never.astype(int), made, never, never
    )


def thresholds_of(study: RunningStudy, latest: LatestStatistics) -> dict[str, Floats]:
    """Each region's ends on the scale of the statistic at the latest look, by (end, comparison)."""
    rules, se = study.rules, latest.se
    known = ~np.isnan(se)
    steps, d = study.looked[known, STEPS], (study.design.hypotheses.min_effect or 0) / se[known]

    def edges(table: Floats) -> Floats:
        found = np.full((len(rules), 4), np.nan)
        found[known] = edges_of(table[known], steps, d)
        return np.where(np.isfinite(found), found, np.nan).T

    if study.design.policy.rule == "joint":
        ends = edges(rules)
        return {"lower": ends[:1], "equal": ends[1:3], "higher": ends[3:]}
    found = {}
    for alone, (end, other) in _PAIRS.items():
        table = rules.copy()
        table[:, StoppingRule._fields.index(other.replace("/", "_"))] = -np.inf
        found[alone] = edges(table)[end, None]
    return {name: found[name] for name in study.design.policy.regions}


# A pairwise region's end is its hypothesis's, once the other region of that hypothesis is lifted.
_PAIRS = {
    "lower/equal": (0, "lower/higher"),
    "lower/higher": (0, "lower/equal"),
    "equal/lower": (1, "equal/higher"),
    "equal/higher": (2, "equal/lower"),
    "higher/lower": (3, "higher/equal"),
    "higher/equal": (3, "higher/lower"),
}


def _recorded(study: RunningStudy, index: int) -> tuple[Floats, Floats, Floats]:
    """The steps, statistic and min_effect/se at the recorded looks before the latest."""
    stride = study.design.timing.stride
    looks = int(-(-study.looked[index, STEPS] // stride))
    gap = path_gap(looks, study.path.shape[1])
    t, d = study.path[index, : max(looks - 1, 0) // gap].T
    return np.arange(1.0, len(t) + 1) * gap * stride, t, d


def recorded_path(
    study: RunningStudy, latest: LatestStatistics, index: int
) -> tuple[Floats, Floats]:
    """One comparison's steps and statistic, at evenly spaced looks and at the latest."""
    steps, t, _ = _recorded(study, index)
    return np.append(steps, study.looked[index, STEPS]), np.append(t, latest.statistic[index])


def boundaries_of(
    study: RunningStudy, latest: LatestStatistics, rows: Ints, index: int
) -> tuple[Floats, Floats, bool]:
    """One comparison's edges, to a little past its latest look; and whether `rows` share them.

    With a minimum effect and an unknown variance they move with the estimated SD: the nearest
    one recorded, or the median of several comparisons.
    """
    design, rules, reached = study.design, study.rules, study.looked[index, STEPS]
    stride, min_effect = design.timing.stride, design.hypotheses.min_effect or 0.0
    ahead = reached * (1.06 if study.stopped[index] else 1.3)
    last = max(ahead, 10 * stride) if reached else design.timing.last_step or 100 * stride
    last = min(last, design.timing.last_step or np.inf)
    variance = StoppingRule(*rules[index]).variance
    first = stride if variance else max(stride, 2)
    steps = np.unique(np.linspace(first, max(last, first + 1), 250).round())
    if variance:
        sd = np.sqrt(variance)
    elif min_effect and len(rows) > 1 and not np.isnan(latest.se[rows]).all():
        sd = np.nanmedian(latest.se[rows] * np.sqrt(study.looked[rows, STEPS]))
    elif min_effect and not np.isnan(latest.se[index]):
        at, _, d = _recorded(study, index)
        at, se = np.append(at[d > 0], reached), np.append(min_effect / d[d > 0], latest.se[index])
        sd = np.interp(steps, at, se * np.sqrt(at))
    elif min_effect or design.has_pilot:
        return steps, np.full((len(steps), 4), np.nan), True
    else:
        sd = 1.0
    edges = edges_of(rules[index, None], steps, min_effect * np.sqrt(steps) / sd)
    same = (rules[rows] == rules[index]).all() and (variance or not min_effect or len(rows) == 1)
    return steps, edges, bool(same)
