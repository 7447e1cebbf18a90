"""Estimates, levels and confidence sequences at the latest look, and the boundaries for plots.

A confidence sequence inverts the normal or t mixture martingale, so it holds at every look at once.

References
----------
Robbins (1970), "Statistical methods related to the law of the iterated logarithm".
Lai (1976), "On confidence sequences".
"""

from dataclasses import dataclass

import numpy as np

from cbmframe.arrays import Bools, Floats, Ints
from cbmframe.kernels.sequential import looks
from cbmframe.kernels.sequential.columns import (
    BINOMIAL,
    NEVER,
    STEPS,
    StoppingRule,
)
from cbmframe.means.policy import EQUAL, HIGHER, LOWER, UNDECIDED
from cbmframe.means.rule import Decisions, leaning_of
from cbmframe.means.sequential.scan import path_gap
from cbmframe.means.sequential.study import RunningStudy
from cbmframe.means.sequential.walk import edges_of


@dataclass(frozen=True, eq=False)
class LatestStatistics:
    """One element for each comparison; NaN until a look has had a variance to work with.

    `skipped` marks a latest look that had none, `guarded` one that saw skew, and `unclear` a ratio
    whose reference's mean is not clearly above 0. `dispersion` is the factor on counts' variance,
    and `reach` the distance from the null to H₊ in standard errors. `early` marks where the mixture
    martingale alone makes a claim, or would with `early_claims`.
    """

    estimate: Floats
    se: Floats
    df: Floats
    n: Floats
    statistic: Floats
    n_used: Ints
    made: Decisions
    skipped: Bools
    guarded: Bools
    unclear: Bools
    dispersion: Floats
    reach: Floats
    early: Bools


def latest_statistics(study: RunningStudy) -> LatestStatistics:
    """A level is its limit times the multiplier over the posterior odds."""
    design, size = study.design, len(study.decisions)
    found = np.full((looks.N_FINDINGS, size), np.nan)
    work = size * design.cost_of_a_look
    looks.weigh.for_work(work, compile_from=2_000)(study.rules, study.looked, found)
    margins, posteriors = found[looks.MARGINS : looks.POSTERIORS], found[looks.POSTERIORS :]
    statistic, unclear = found[looks.STATISTIC], found[looks.UNCLEAR] == 1

    early = (found[looks.EARLY] > 0) & design.hypotheses.has_margin & (study.decisions != EQUAL)
    side = np.where(statistic > 0, HIGHER, LOWER)
    early &= margins[side, np.arange(size)] <= 0
    claimed = np.flatnonzero(early & (study.decisions == side))
    margins[side[claimed], claimed] = found[looks.EARLY, claimed]

    alpha, beta = design.policy.bounds()
    levels = np.exp(np.minimum(np.log([[alpha], [beta], [alpha]]) - margins, 0.0))
    leaning = np.where(study.decisions == UNDECIDED, leaning_of(-margins), study.decisions)
    leaning[np.isnan(statistic) | unclear] = -1
    overlap = (margins > 0).sum(axis=0) > 1

    steps, estimated = study.looked[:, STEPS], design.estimates_variance
    estimate, se, unit = (
        design.effects(found[looks.OFFSET]),
        found[looks.SE],
        design.hypotheses.log_unit,
    )
    if np.any(unit):
        se = np.where(unit == 0, se, se * unit * estimate)
    return LatestStatistics(
        estimate=estimate,
        se=se,
        df=np.where(steps > 0, np.where(estimated, steps - 1, np.inf), np.nan),
        n=np.nan_to_num(found[looks.SIZE])
        * design.each(1.0 if design.totals else design.step_size),
        statistic=statistic,
        n_used=design.observations(steps, np.arange(size) % len(design.contrasts)),
        made=Decisions(study.decisions, leaning, overlap, levels, posteriors),
        skipped=np.isnan(statistic) & (steps > estimated),
        guarded=found[looks.GUARDED] == 1,
        unclear=unclear,
        dispersion=found[looks.DISPERSION],
        reach=found[looks.REACH],
        early=early,
    )


def confidence_sequence(
    study: RunningStudy, latest: LatestStatistics, miss: float, rows: Ints, barred: int | None
) -> tuple[Floats, Floats]:
    """Intervals for some comparisons, which all hold at every look but for a chance of `miss`.

    Each holds the effects that the t or normal mixture martingale has not rejected (Ville's
    inequality). They are NaN until a look has had a variance to work with. A side that is
    `barred` from claims leaves one end open.
    """
    design, rules, df = study.design, study.rules[rows], latest.df[rows]
    size = latest.n[rows] / design.each(1.0 if design.totals else design.step_size)[rows]
    spread = 1 + size * rules[:, StoppingRule._fields.index("information")]
    thresholds = _mixture_threshold(spread, df, -np.log(miss * design.share[rows]))
    with np.errstate(all="ignore"):
        ends = np.empty((2, len(rows)))
        find = looks.find_intervals.for_work(len(rows) * design.cost_of_a_look, compile_from=600)
        find(rules, study.looked[rows], thresholds, ends)
    if barred is not None:
        ends[int(barred == LOWER)] = np.inf if barred == LOWER else -np.inf
    ends[:, np.isnan(latest.statistic[rows])] = np.nan
    least, greatest = (end[rows] for end in possible_effects(study))
    low, high = (design.effects(end, rows).clip(least, greatest) for end in ends)
    return low, high


def _mixture_threshold(spread: Floats, df: Floats, log_odds: Floats | float) -> Floats:
    """The statistic at which `evidence.log_mixture` reaches these odds; infinite if none does."""
    with np.errstate(all="ignore"):
        needed = np.log(spread) + 2 * log_odds
        growth = np.expm1(needed / (df + 1))
        room = np.maximum(1 - (1 + growth) / spread, 0.0)
        return np.sqrt(np.where(np.isinf(df), needed, df * growth) / room)


def _with_early_claims(rules: Floats, steps: Floats, size: Floats, edges: Floats) -> Floats:
    """The edges of the regions, with those of claims moved in where the martingale is sooner."""
    rule = StoppingRule._make(rules.T)
    df = np.where((rule.variance > 0) | (rule.law >= BINOMIAL), np.inf, size - 1)
    reach = _mixture_threshold(1 + size * rule.information, df, rule.early_odds)
    for end, sign, odds in ((0, -1, rule.lower_equal), (3, 1, rule.higher_equal)):
        early = np.fmax(reach, sign * edges[:, end - sign])  # "equal" comes first
        sooner = (steps >= rule.early_from) & (odds < NEVER) & (early < sign * edges[:, end])
        edges[:, end] = np.where(sooner, sign * early, edges[:, end])
    return edges


def possible_effects(study: RunningStudy) -> tuple[Floats, Floats]:
    """The range of each effect, where the outcome is a count or has been nothing but 0 or 1."""
    design, weights = study.design, study.design.contrasts.weights
    binary = study.binary & (design.hypotheses.log_unit == 0)
    sums = (design.each(each(weights, 0.0).sum(axis=1)) for each in (np.minimum, np.maximum))
    least, greatest = np.where(binary & ~design.is_quotient, [*sums], [[-np.inf], [np.inf]])
    positive = (binary | design.counted) & (design.is_quotient | (len(design.block) == 1))
    return np.where(positive, 0.0, least), greatest


def before_any_look(size: int) -> LatestStatistics:
    """The statistics of comparisons whose groups have not all arrived."""
    blank, never = np.full(size, np.nan), np.zeros(size, bool)
    table = np.full((3, size), np.nan)
    made = Decisions(np.full(size, UNDECIDED), np.full(size, -1), never, table, table)
    first = blank, blank, blank, np.zeros(size), blank, never.astype(int)
    return LatestStatistics(*first, made, never, never, never, blank, blank, never)


def _rules_in_force(study: RunningStudy) -> Floats:
    rules = study.rules
    rules[study.never_equal, StoppingRule._fields.index("least_spread")] = np.inf
    return rules


def thresholds_of(study: RunningStudy, latest: LatestStatistics) -> dict[str, Floats]:
    """Each region's ends on the scale of the statistic at the latest look, by (end, comparison)."""
    rules, d = _rules_in_force(study), latest.reach
    known = ~np.isnan(latest.statistic + d)
    steps, d = study.looked[known, STEPS], d[known]
    size = latest.n[known] if study.design.totals else steps

    def edges(table: Floats) -> Floats:
        found = np.full((len(rules), 4), np.nan)
        found[known] = _with_early_claims(
            table[known], steps, size, edges_of(table[known], size, d)
        )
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
    timing = study.design.timing
    made = timing.looks_by(int(study.looked[index, STEPS]))
    gap = path_gap(made, study.path.shape[1])
    t, d = study.path[index, : max(int(made) - 1, 0) // int(gap), :2].T
    return timing.steps_at(np.arange(1.0, len(t) + 1) * gap), t, d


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
    design, rules, reached = study.design, _rules_in_force(study), study.looked[index, STEPS]
    timing, rule = design.timing, StoppingRule(*rules[index])
    variance, min_effect, margin = rule.variance, rule.min_effect, latest.reach
    ahead = reached * (1.06 if study.stopped[index] else 1.3)
    soon, late = timing.steps_at(np.array([10.0, 100.0]))
    last = min(
        max(ahead, soon) if reached else timing.last_step or late, timing.last_step or np.inf
    )
    first = max(timing.first_step, 1 + design.estimates_variance[index])
    steps = np.unique(np.linspace(first, max(last, first + 1), 250).round())
    if variance:
        per_step = min_effect / np.sqrt(variance)
    elif min_effect and len(rows) > 1 and (seen := rows[margin[rows] > 0]).size:
        per_step = 1 / np.median(np.sqrt(study.looked[seen, STEPS]) / margin[seen])
    elif min_effect and margin[index] > 0:
        at, _, d = _recorded(study, index)
        at, d = np.append(at[d > 0], reached), np.append(d[d > 0], margin[index])
        per_step = 1 / np.interp(steps, at, np.sqrt(at) / d)
    elif min_effect or design.has_pilot:
        return steps, np.full((len(steps), 4), np.nan), True
    else:
        per_step = 0.0
    size = steps * (latest.n[index] / reached if design.totals and reached else 1.0)
    edges = edges_of(rules[index, None], size, per_step * np.sqrt(steps))
    edges = _with_early_claims(rules[index, None], steps, size, edges)
    same = (rules[rows] == rules[index]).all() and (variance or not min_effect or len(rows) == 1)
    return steps, edges, bool(same)
