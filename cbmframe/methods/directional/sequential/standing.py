"""Where each comparison stands at its latest look."""

from dataclasses import dataclass

import numpy as np

from cbmframe.arrays import Bools, Floats, Ints
from cbmframe.kernels.sequential.evidence import CHANGES, MEAN, STEPS, Rule, weigh
from cbmframe.kernels.sequential.scan import path_gap
from cbmframe.methods.directional.policy import EQUAL, HIGHER, LOWER, UNDECIDED
from cbmframe.methods.directional.rule import Decisions
from cbmframe.methods.directional.sequential.study import Study
from cbmframe.methods.directional.sequential.walk import edges_of


@dataclass(frozen=True, eq=False)
class Standing:
    """One element for each comparison; NaN until a look has had a variance to work with.

    `constant` marks differences that have shown no variance, and `tied` those with some ties.
    """

    estimate: Floats
    se: Floats
    df: Floats
    n: Floats
    statistic: Floats
    n_used: Ints
    made: Decisions
    constant: Bools
    tied: Bools


def standing_of(study: Study) -> Standing:
    """A level is its limit times the multiplier over the posterior odds."""
    design, size = study.design, len(study.decisions)
    se, (margins, posteriors) = np.full(size, np.nan), np.full((2, 3, size), np.nan)
    work = size * (20 if design.assumptions.variance == "stein" else 1)
    weigh.for_work(work, compile_from=300)(study.rules, study.looked, se, margins, posteriors)

    alpha, beta = design.policy.bounds()
    levels = np.exp(np.minimum(np.log([[alpha], [beta], [alpha]]) - margins, 0.0))
    lower, equal, higher = margins
    leaning = np.where(lower > higher, LOWER, HIGHER)
    leaning[(equal >= np.maximum(lower, higher)) | (lower == higher)] = EQUAL
    leaning = np.where(study.decisions == UNDECIDED, leaning, study.decisions)
    leaning[np.isnan(se)] = -1
    overlap = (margins > 0).sum(axis=0) > 1

    steps, mean = study.looked[:, STEPS], study.looked[:, MEAN]
    contrast = np.arange(size) % len(design.contrasts)
    estimated = design.sigma is None and not design.has_pilot
    return Standing(
        estimate=np.where(steps > 0, mean + design.assumptions.null, np.nan),
        se=se,
        df=np.where(steps > 0, steps - 1 if estimated else np.inf, np.nan),
        n=steps * design.step_size[contrast],
        statistic=mean / se,
        n_used=design.observations(steps, contrast),
        made=Decisions(study.decisions, leaning, overlap, levels, posteriors),
        constant=np.isnan(se) & (steps > 1),
        tied=estimated & ~np.isnan(se) & (study.looked[:, CHANGES] < steps - 1),
    )


def before_any_look(size: int) -> Standing:
    """The standing of comparisons whose groups have not all arrived."""
    blank, never = np.full(size, np.nan), np.zeros(size, bool)
    table = np.full((3, size), np.nan)
    made = Decisions(np.full(size, UNDECIDED), np.full(size, -1), never, table, table)
    return Standing(
        blank, blank, blank, np.zeros(size), blank, never.astype(int), made, never, never
    )


def thresholds_of(study: Study, standing: Standing) -> dict[str, Floats]:
    """Each region's ends on the scale of the statistic at the latest look, by (end, comparison)."""
    rules, se = study.rules, standing.se
    known = ~np.isnan(se)
    steps, d = study.looked[known, STEPS], (study.design.assumptions.min_effect or 0) / se[known]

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
        table[:, Rule._fields.index(other.replace("/", "_"))] = -np.inf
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


def recorded_path(study: Study, standing: Standing, index: int) -> tuple[Floats, Floats, Floats]:
    """One comparison's steps, statistic and min_effect/se at the recorded looks and the latest."""
    stride, steps = study.design.timing.stride, study.looked[index, STEPS]
    looks = int(-(-steps // stride))
    if looks == 0:
        return np.empty(0), np.empty(0), np.empty(0)
    gap = path_gap(looks, study.path.shape[1])
    t, d = study.path[index, : (looks - 1) // gap].T
    latest = (study.design.assumptions.min_effect or 0) / standing.se[index]
    return (
        np.append(np.arange(1, len(t) + 1) * gap * stride, steps),
        np.append(t, standing.statistic[index]),
        np.append(d, latest),
    )
