"""Welch's statistic on all the rows so far, for groups that do not arrive in step.

The k-th rows of two groups are from different times once one runs ahead, so their difference takes
in any drift of the outcome. Under random assignment the running means share that drift. A look
still follows each step, but its row holds pseudo-observations: the mean and cumulants that give
Welch's statistic, on Hsu's conservative degrees of freedom. So every rule applies unchanged.

References
----------
Welch (1947), "The generalization of 'Student's' problem when several different population variances
are involved".
Hsu (1938), "Contribution to the theory of 'Student's' t-test as applied to the problem of two
samples".
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cbmframe.arrays import Bools, Floats, Ints
from cbmframe.kernels.events import FEW_EVENTS
from cbmframe.kernels.sequential.columns import (
    ARRIVED,
    BINOMIAL,
    BORROWED,
    CANCELS,
    CHANGES,
    EVENTS,
    IN_STEP,
    INTERLEAVED,
    INVERSES,
    M2,
    M3,
    M4,
    MEASURED,
    N_SUMS,
    ORIGIN,
    PACE,
    RUNNING,
    STEPS,
    TRIALS,
    WAITED,
    WEIGHT,
    StoppingRule,
)
from cbmframe.means.sequential.design import StudyDesign
from cbmframe.means.sequential.sums import POWERS, Feed, sums_after
from cbmframe.means.sequential.tallies import (
    AMOUNT,
    COUNT,
    FIRST,
    JUMPS,
    NONBINARY,
    SUM,
    after_each_row,
    central_sums,
)

# Conventional: the rows that can wait in permuted blocks of eight, once a step is complete.
MOST_WAITING = 3
# Conventional: group sizes within this many standard errors of their plan are taken to follow it.
_BY_CHANCE = 3.0


@dataclass(frozen=True, eq=False)
class Arrivals:
    """When each of a feed's observations came. Rows that came in no order share one time.

    Each cell has its last `held` observations in the feed, and the earlier ones in `settled`.
    """

    feed: Feed
    times: Ints
    held: Ints
    settled: Floats

    @cached_property
    def _keys(self) -> tuple[Ints, int]:
        span = int(self.times.max(initial=0)) + 2
        return np.arange(len(self.held)).repeat(self.held) * span + self.times, span

    def time_of(self, cells: Ints, observations: Ints) -> Ints:
        """−1 for an observation that is no longer held."""
        times = np.append(self.times, -1) if not len(self.times) else self.times
        found = times.take(self.feed.base[cells] + observations, mode="clip")
        return np.where(observations < self.settled[cells, COUNT], -1, found)

    def count_at(self, cells: Ints, times: Ints) -> Ints:
        keys, span = self._keys
        return keys.searchsorted(cells * span + times, "right") - self.feed.base[cells]

    @cached_property
    def _tallies(self) -> Floats:
        return after_each_row(self.settled, self.held, self.feed.values, self.feed.amounts)

    def tallies_at(self, cells: Ints, counts: Ints) -> Floats:
        """Those of each cell's first `counts` observations, along a new first axis."""
        return self._tallies.take(self.feed.base[cells] + cells + counts, axis=1, mode="clip")


def ahead(counts: Floats | Ints, block: Ints) -> Bools:
    """Which groups, along the first axis, have more rows waiting than a round can leave."""
    rounds = counts / block
    return (rounds - rounds.min(axis=0)) * block.max(axis=0) > MOST_WAITING + 1e-9


def sums_as_arrived(
    arrivals: Arrivals, rules: Floats, rows: Ints, start: Floats, length: int
) -> Floats:
    """`sums_after`, but with running means from the look at which rows are first left waiting."""
    feed, design = arrivals.feed, arrivals.feed.design
    at, matched = design.columns.pace_at, start[:, design.columns.pace_at + PACE] != RUNNING
    if matched.all():
        table = sums_after(feed, rules, rows, start, length)
    else:
        table = np.empty((design.columns.width, len(rows), length + 1))
        table[..., 0] = start.T
        if matched.any():
            table[:, matched] = sums_after(
                feed, rules[matched], rows[matched], start[matched], length
            )
    series, contrast = np.divmod(rows, len(design.contrasts))
    groups = design.contrasts.groups[contrast].T[..., None]
    cells, block = series[:, None] * len(design.block) + groups, design.block[groups]
    steps = start[:, STEPS, None].astype(np.int64) + np.arange(length + 1)

    def counts_once(each_has: Ints) -> Ints:
        times = arrivals.time_of(cells, design.pilot[groups] + each_has - 1).max(axis=0)
        return arrivals.count_at(cells, times)

    earlier = start[:, design.columns.arrived].T[..., None].astype(np.int64)
    counts = np.maximum(counts_once(steps * block), earlier)
    counts[..., :1] = earlier
    # A group that was ahead and still gains rows is mixed in with the others. In a stretch that is
    # sorted by group it gains none.
    waits = ahead(counts, block)
    mixes = np.zeros(steps.shape, np.bool_)
    mixes[:, 1:] = (waits[..., :-1] & (np.diff(counts) > 0)).any(axis=0)
    if block.max() > 1:
        begun = np.maximum(counts_once((steps - 1) * block + 1), earlier)
        mixes |= (waits & (counts > begun)).any(axis=0)
    pace = _paces(design, start[:, at + PACE], steps, mixes, np.asarray(waits.any(axis=0)))
    table[at : at + ARRIVED] = 0.0
    if len(own := np.flatnonzero(pace[:, -1] == RUNNING)):
        tallies = arrivals.tallies_at(cells[:, own], counts[:, own])
        pseudo = _pseudo_steps(design, rules[own], contrast[own], steps[own], tallies)
        if (pace[own, 0] != RUNNING).any():
            pseudo = np.where(pace[own] == RUNNING, pseudo, table[:, own])
        table[:, own] = pseudo
    table[at + PACE], table[design.columns.arrived] = pace, counts
    return table


def _paces(design: StudyDesign, first: Floats, steps: Ints, mixes: Bools, waits: Bools) -> Ints:
    """Rows may mix between looks. Once they have and a look finds them waiting, that is final."""
    places = np.arange(1, steps.shape[1] + 1)
    mixes[:, 0] = first == INTERLEAVED
    last_mixed, last_level = (np.maximum.accumulate(x * places, axis=1) for x in (mixes, ~waits))
    mixed = last_mixed > last_level
    apart = mixed & (design.timing.latest_look(steps) == steps)
    apart[:, 0] = first >= RUNNING
    final = WAITED if design.always_matched else RUNNING
    return np.where(
        np.logical_or.accumulate(apart, axis=1), final, np.where(mixed, INTERLEAVED, IN_STEP)
    )


def loadings_of(
    design: StudyDesign, rules: Floats, contrast: Ints
) -> tuple[Floats, Floats, Floats]:
    """Each group's weight in a step and in a ratio's bottom, by (term, comparison); and the
    constant that a step lacks."""
    rule, weights = StoppingRule._make(rules.T), design.contrasts.weights[contrast].T
    weights = weights / np.where(rule.is_ratio, weights.clip(0).sum(axis=0), 1.0)
    bottom, fieller = (-weights).clip(0), (rule.is_ratio > 0) & (rule.law < BINOMIAL)
    return weights + fieller * (1 - rule.null) * bottom, bottom, np.where(fieller, 0.0, rule.null)


def _pseudo_steps(
    design: StudyDesign, rules: Floats, contrast: Ints, steps: Ints, tallies: Floats
) -> Floats:
    """Rows of sums whose mean has the cumulants of the contrast of running means.

    `tallies` is shaped (column, term, comparison, step). Each sum is about the mean, as its ORIGIN.
    """
    columns, k = design.columns, steps.astype(float)
    y, z, null = (each[..., None] for each in loadings_of(design, rules, contrast))
    block = design.block[design.contrasts.groups[contrast].T][..., None]
    real = design.contrasts.weights[contrast].T[..., None] != 0
    n, amount = np.maximum(tallies[COUNT], 1.0), tallies[AMOUNT]
    shift, *sums = map(np.nan_to_num, central_sums(tallies))
    share, df = k / np.where(amount > 0, amount, 1.0), np.maximum(n - 1, 1.0)
    spread, law = sums[0] / df, StoppingRule._make(rules.T[..., None]).law
    if columns.count_sets:  # Pearson's dispersion, pooled over the groups
        rate = tallies[FIRST] + shift
        due = real * rate * np.where(law == BINOMIAL, 1 - rate, 1.0)
        pearson = np.where(due > 0, sums[0] / due, 0.0).sum(axis=0)
        pearson /= np.maximum(((due > 0) * (n - 1)).sum(axis=0), 1.0)
        spread = np.where(law >= BINOMIAL, pearson * due.clip(0), spread)
    # The r-th cumulant of k times a mean of n rows, over k, is κᵣ (k/n)^(r−1).
    variance = spread * share * (k - 1) / np.maximum(k, 1.0)
    third = sums[1] / n * share * share
    fourth = (sums[2] / n - 3 * (sums[0] / n) ** 2) * share * share * share

    def moment(*factors: Floats) -> Floats:
        def joint(cumulant: Floats, *each: Floats) -> Floats:
            return (math.prod(each) * cumulant).sum(axis=0)

        found = joint((variance, third, fourth)[len(factors) - 2], *factors)
        if len(factors) == 4:
            a, b, c, d = factors
            for one, other in (((a, b), (c, d)), ((a, c), (b, d)), ((a, d), (b, c))):
                found = found + joint(variance, *one) * joint(variance, *other)
        return k * found

    def fill(table: Floats, weights: Floats, less: Floats | float) -> None:
        table[STEPS], table[M2] = k, moment(weights, weights)
        table[M3], table[M4] = moment(*[weights] * 3), np.maximum(moment(*[weights] * 4), 0.0)
        first = (weights * tallies[FIRST]).sum(axis=0) - less
        table[ORIGIN] = first + (weights * shift).sum(axis=0)

    table = np.zeros((columns.width, *steps.shape))
    fill(table, y, null)
    table[MEASURED] = (tallies[NONBINARY] > 0).any(axis=0)
    # A step repeats the one before only if each of its observations does.
    repeats = ((1 - tallies[JUMPS] / df) ** (block * real)).prod(axis=0)
    changes = np.minimum(np.ceil((k - 1) * (1 - repeats) - 1e-9), k - 1 - (repeats > 0))
    table[CHANGES] = np.maximum(changes, 0.0) * (table[M2] > 0)
    if columns.has_bottom:
        fill(table[columns.bottom_at :], z, 0.0)
        for column, (i, j) in POWERS.items():
            table[columns.bottom_at + column] = moment(*[y] * i, *[z] * j)

    weights = np.where(z > 0, -z, y)  # the contrast's own, without a ratio's null
    starved = (real & (tallies[JUMPS] < np.minimum(n - 1, FEW_EVENTS))).any(axis=0)
    if starved.any():
        second, *higher = ((each * real).sum(axis=0) / (n * real).sum(axis=0) for each in sums)
        pooled = second, higher[0], higher[1] - 3 * second**2
        for power, cumulant in enumerate(pooled, 2):
            gain = (weights**power * share ** (power - 1)).sum(axis=0)
            table[columns.pace_at + BORROWED + power - 2] = np.where(starved, cumulant * gain, 0.0)
    rounds = n / block
    as_planned = np.ptp(rounds, axis=0) <= _BY_CHANCE * np.sqrt(2 * (rounds / block).mean(axis=0))
    table[columns.pace_at + CANCELS] = design.balanced[contrast, None] & as_planned

    for term in range(columns.count_sets):
        counts, total = table[columns.counts_at + term * N_SUMS :], tallies[:, term]
        counts[EVENTS] = np.round(total[SUM] + total[FIRST] * total[AMOUNT]) + 0.0
        counts[TRIALS], counts[INVERSES] = total[AMOUNT], k * share[term]
        counts[WEIGHT] = weights[term]
    return table
