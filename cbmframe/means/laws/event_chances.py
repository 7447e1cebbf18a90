"""Operating characteristics of the tests of counts, by enumeration of the sample space.

Bisection finds the critical counts at each count of the reference, and binomial tails then give the
exact chance of each decision.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from cbmframe.arrays import Bools, Floats, Ints, Rowwise
from cbmframe.kernels import binomial
from cbmframe.kernels.student import LARGEST_STATISTIC, apply
from cbmframe.means.estimates import Estimates, Hypotheses
from cbmframe.means.family import Family
from cbmframe.means.laws.events import EventPivot
from cbmframe.means.partition import Partition, decision_rates
from cbmframe.means.policy import DECISIONS, EQUAL, UNDECIDED, Policy

# Conventional: these trade the accuracy of reported error rates for speed, and change no test.
_MOST_NODES, _REACH_SDS, _REACH_MARGIN = 81, 5, 4  # the reference's counts that are summed over
_MOST_SUMMED = 100  # comparisons whose error rates are summed over tables
_STEPS = np.arange(0.025, 14.0, 0.05)  # the midpoint rule for half-normal effects, on asinh's scale
_SEED_SDS = (-np.inf, -5, -2, 2, 5, np.inf)  # where bisection starts


class _Runs(NamedTuple):
    """Stretches of counts with one decision, in order along each line of tables."""

    line: Ints
    last: Floats
    decision: Ints


@dataclass(frozen=True, eq=False)
class Tables(Rowwise):
    """Each row of `pivot` is a line of tables, along which only the last group's count moves."""

    pivot: EventPivot
    hypotheses: Hypotheses
    policy: Policy
    share: Floats

    @classmethod
    def of(cls, family: Family, rows: Ints, pivot: EventPivot) -> Self:
        return cls(pivot, family.hypotheses.take(rows), family.policy, family.share[rows])

    def _at(self, lines: Ints, counts: Floats) -> EventPivot:
        pivot = self.pivot.take(lines)
        pivot.events[:, -1] = counts
        return pivot

    def _decide(self, lines: Ints, counts: Floats) -> Ints:
        pivot = self._at(lines, counts)
        own = ((np.arange(len(lines)), pivot),)
        estimates = Estimates(*pivot.point(), pivot.df, pivot.effective_size(), pivots=own)
        family = Family(estimates, self.hypotheses.take(lines), self.policy, self.share[lines])
        return family.decide().decision

    def _seeds(self) -> Floats:
        """Counts shaped (line, seed): both ends, and some around the null and mid-margin."""
        pivot, hypotheses = self.pivot, self.hypotheses
        lines = np.arange(len(self.share))
        size = pivot.sizes[:, -1]
        start = self._at(lines, 0 * size).point()[0]
        slope = (self._at(lines, size / 2).point()[0] - start) / (size / 2)
        middle = np.where(
            hypotheses.has_margin, (hypotheses.low + hypotheses.high) / 2, hypotheses.null
        )
        centres = np.array([(each - start) / slope for each in (hypotheses.null, middle)]).T
        sd = np.sqrt(np.abs(centres[:, :1]) + 1) * np.sqrt(size / pivot.sizes.min(axis=1))[:, None]
        both = np.nan_to_num(pivot.both)
        most = np.where(np.isnan(pivot.both), size, size - pivot.events[:, 0] + both)
        if pivot.law == "poisson":
            most = 1e4 * (np.abs(centres).max(axis=1) + sd[:, 0] ** 2)
        seeds = np.hstack([centres, centres[:, :1] + sd * _SEED_SDS])
        return np.sort(seeds.clip(both[:, None], most[:, None]).round(), axis=1)

    def _runs(self) -> _Runs:
        """Halve every gap between two counts that are decided differently."""
        seeds = self._seeds()
        line, count = np.arange(len(seeds)).repeat(seeds.shape[1]), seeds.ravel()
        decision = self._decide(line, count)
        while True:
            ends = line[1:] != line[:-1]
            changes = decision[1:] != decision[:-1]
            middle = (count[1:] + count[:-1]) // 2
            gaps = np.flatnonzero(changes & ~ends & (count[:-1] < middle) & (middle < count[1:]))
            if not len(gaps):
                last = np.append(ends | changes, True)
                return _Runs(
                    line[last], np.where(np.append(ends, True), np.inf, count)[last], decision[last]
                )
            decision = np.insert(decision, gaps + 1, self._decide(line[gaps], middle[gaps]))
            line, count = (
                np.insert(line, gaps + 1, line[gaps]),
                np.insert(count, gaps + 1, middle[gaps]),
            )

    def zones(self) -> Partition:
        """The decision at every estimate, with cuts halfway between counts."""
        runs = self._runs()
        lengths = np.bincount(runs.line)
        places = (
            lengths.cumsum() - lengths + np.minimum(np.arange(lengths.max())[:, None], lengths - 1)
        )
        cuts, inner = np.full(len(runs.line), np.inf), runs.last < np.inf
        cuts[inner] = self._at(runs.line[inner], runs.last[inner] + 0.5).point()[0]
        return Partition(cuts[places[:-1]], runs.decision[places])

    def chances(self, reference: float, rates: Floats) -> tuple[Floats, float]:
        """P(decision) shaped (rate, decision) for one line's design, and its numerical error.

        `rates` are the last group's. For pairs, they and `reference` are shares of discordant
        pairs. Every reference count is summed over, or else evenly spaced ones.
        """
        pivot = self.pivot
        unit = 1.0 if pivot.law == "binomial" else 1e12 * max(reference, rates.max(), 1e-200)
        trials = (pivot.sizes[0] * unit).round()
        counts, weights = np.zeros(1), np.ones((2, 1))
        if len(trials) > 1:
            counts, weights = _likely_counts(trials[0], reference / unit)
        lines = self.take(np.zeros(len(counts), np.intp))
        lines.pivot.events[:, 0] = counts
        is_paired = not np.isnan(pivot.both[0])
        if is_paired:
            lines.pivot.both[:] = 0.0
            rates = rates / max(1 - reference, 1e-300)
        runs = lines._runs()
        left = trials[-1] - is_paired * counts[runs.line]
        columns = np.broadcast_arrays(np.minimum(runs.last, left), left, rates[:, None] / unit)
        below = np.exp(apply(binomial.tails, 2, *(each.flatten() for each in columns))[1])
        below = below.reshape(len(rates), -1)
        mass = below - np.where(np.diff(runs.line, prepend=-1) > 0, 0.0, np.roll(below, 1, axis=1))
        chosen = runs.decision[:, None] == np.arange(len(DECISIONS))
        fine, coarse = (np.maximum(mass, 0.0) * weights[:, None, runs.line]) @ chosen
        return fine, float(np.abs(fine - coarse).max())

    def error_rates(self) -> Floats:
        """P(decision | hypothesis) for one line, if the reference's rate is as observed."""
        pivot, hypotheses = self.pivot, self.hypotheses
        null = hypotheses.first_null
        effects = np.hstack([hypotheses.low, hypotheses.null, hypotheses.high])
        weights = np.eye(3)
        if self.policy.is_worst_case:
            effects = np.nan_to_num(effects, nan=null)
        elif not hypotheses.has_margin.all():
            tau = np.sqrt(pivot.effective_size()[0] / hypotheses.omega0)
            gaps = np.sinh(_STEPS) * min(tau, 1.0)
            density = np.cosh(_STEPS) * np.exp(-((gaps / tau) ** 2) / 2)
            effects = null + pivot.point()[1] * np.concatenate([-gaps, [0.0], gaps])
            weights = np.zeros((3, len(effects)))
            weights[0, : len(gaps)] = weights[2, -len(gaps) :] = density
            weights[1, len(gaps)] = 1.0
        reference, most = 0.0, 1.0 if pivot.law == "binomial" else np.inf
        if pivot.events.shape[1] > 1:
            reference = (pivot.events[0, 0] - np.nan_to_num(pivot.both[0])) / pivot.sizes[0, 0]
            most -= reference * (not np.isnan(pivot.both[0]))
        rates = effects * reference if pivot.is_ratio else effects + reference
        weights *= (rates >= 0) & (rates <= most)
        with np.errstate(invalid="ignore"):  # a hypothesis that no rate can meet has no chances
            weights /= weights.sum(axis=1, keepdims=True)
        return weights @ self.chances(reference, rates.clip(0.0, most))[0]


def _likely_counts(trials: float, rate: float) -> tuple[Floats, Floats]:
    """Counts, with their chances and those of a rule half as fine."""
    mean, reach = trials * rate, _REACH_SDS * np.sqrt(trials * rate * (1 - rate)) + _REACH_MARGIN
    least, most = max(np.floor(mean - reach), 0.0), min(np.ceil(mean + reach), trials)
    step = np.ceil((most - least + 1) / _MOST_NODES)
    counts = np.arange(least, most + 1, step)
    weights = np.tile(
        np.exp([binomial.log_mass(each, trials, rate) for each in counts.tolist()]), (2, 1)
    )
    if step > 1:
        weights[1, 1::2] = 0.0
    return counts, weights / weights.sum(axis=1, keepdims=True)


def _summed_tables(family: Family, among: Ints) -> list[tuple[Ints, Tables]]:
    """The lines of those comparisons that one count moves, with their places in `among`."""
    found: list[tuple[Ints, Tables]] = []
    for rows, pivot in family.estimates.pivots:
        if isinstance(pivot, EventPivot):
            simple = pivot.is_plain & np.isinf(pivot.df)
            if pivot.is_ratio:
                simple &= np.isnan(pivot.both) & (pivot.events[:, 0] > 0)
            shared, theirs, ours = np.intersect1d(rows[simple], among, return_indices=True)
            if len(shared):
                found.append((ours, Tables.of(family, shared, pivot.take(simple).take(theirs))))
    return found


def has_zones(family: Family, rows: Ints) -> Bools:
    """The comparisons whose decision is known at every estimate that they might have had."""
    known = family.estimates.is_student[rows]
    for places, _ in _summed_tables(family, rows):
        known[places] = True
    return known


def with_event_zones(family: Family, rows: Ints, zones: Partition) -> Partition:
    """Some comparisons' `zones`, with those of counts found from their own tables."""
    for places, tables in _summed_tables(family, rows):
        own = tables.zones()
        length = max(len(zones.cuts), len(own.cuts))
        zones, own = _padded(zones, length), _padded(own, length)
        zones.cuts[:, places] = np.minimum(own.cuts, LARGEST_STATISTIC)
        zones.decisions[:, places] = own.decisions
    return zones


def _padded(zones: Partition, length: int) -> Partition:
    extra = ((0, length - len(zones.cuts)), (0, 0))
    cuts = np.pad(zones.cuts, extra, constant_values=LARGEST_STATISTIC)
    return Partition(cuts, np.pad(zones.decisions, extra, "edge"))


def family_rates(family: Family) -> Floats:
    """`decision_rates` of the computable comparisons, summed over tables where they are counts.

    Large families, general contrasts and overdispersed counts keep the normal approximation.
    """
    rates = decision_rates(family.rule, family.variance_df())
    never = family.never_equal[family.computable]
    rates[:, UNDECIDED, never] += rates[:, EQUAL, never]
    rates[:, EQUAL, never] = 0.0
    for places, tables in _summed_tables(family, np.flatnonzero(family.computable)):
        for line in range(len(places)) if len(places) <= _MOST_SUMMED else ():
            rates[:, :, places[line]] = tables.take(np.array([line])).error_rates()
    return rates
