"""A rule's operating characteristics: the line of t cut by decision, and each piece's chance."""

from dataclasses import dataclass, replace

import numpy as np

from cbmframe.arrays import Floats, Ints
from cbmframe.kernels.student import LARGEST_STATISTIC
from cbmframe.kernels.threads import map_blocks, slices
from cbmframe.means.effects import EffectModel
from cbmframe.means.numerics import crossing
from cbmframe.means.policy import DECISIONS, EQUAL, HIGHER, LOWER
from cbmframe.means.rule import Rule

_FAR = LARGEST_STATISTIC
_SCORES = np.linspace(-5.5, 5.5, 221)  # normal scores, at which a standard error's law is summed


@dataclass(frozen=True, eq=False)
class Partition:
    """`cuts` is shaped (cut, comparison), and `decisions` has one more row: one for each piece."""

    cuts: Floats
    decisions: Ints

    def probabilities(self, below: Floats) -> Floats:
        """Each decision's probability, from the statistic's distribution function at the cuts."""
        mass = np.maximum(np.diff(below, axis=0, prepend=0.0, append=1.0), 0.0)
        return np.array([(mass * (self.decisions == d)).sum(axis=0) for d in range(len(DECISIONS))])


def partition(rule: Rule) -> Partition:
    """Cut at each region's ends, and where overlapping regions hand over to each other."""
    spans = [np.clip(rule.accepted_span(h), -_FAR, _FAR) for h in (LOWER, EQUAL, HIGHER)]
    cuts = [spans[LOWER][1], *spans[EQUAL], spans[HIGHER][0]]
    if not rule.policy.as_published:
        for left, right in ((LOWER, EQUAL), (EQUAL, HIGHER), (LOWER, HIGHER)):
            low = np.maximum(spans[left][0], spans[right][0])
            high = np.minimum(spans[left][1], spans[right][1])
            cuts.append(_handover(rule, left, right, low, high))
    ordered = np.sort(cuts, axis=0)
    ends = np.arcsinh(ordered)
    inner = np.sinh([ends[0] - 1, *((ends[1:] + ends[:-1]) / 2), ends[-1] + 1])
    return Partition(ordered, np.array([rule.choose(rule.attained(t)[1])[0] for t in inner]))


def _handover(rule: Rule, left: int, right: int, low: Floats, high: Floats) -> Floats:
    """Where `right` overtakes `left` within their overlap; `low` where they have none."""
    cut, rows = low.copy(), low < high
    if rows.any():
        part, low, high = rule.take(rows), low[rows], high[rows]

        def lead(t: Floats) -> Floats:
            ratios = part.attained(t)[1]
            return ratios[left] - ratios[right]

        start = np.sinh((np.arcsinh(low) + np.arcsinh(high)) / 2)
        cut[rows] = np.clip(crossing(lead, start, low, high), low, high)
    return cut


def decision_rates(rule: Rule, variance_df: Floats | None = None) -> Floats:
    """P(decision | hypothesis), shaped (hypothesis, decision, comparison).

    With `variance_df`, they are averaged over the chi-square law of the estimated variance.
    """

    def exact(part: Rule, _: slice) -> Floats:
        return _rates(partition(part), part.model, 1.0)

    if variance_df is None:
        return np.concatenate(rule.in_blocks(exact, "Error rates"), axis=2)

    from scipy.special import chdtri, ndtr

    def averaged(rows: slice) -> Floats:
        df = np.minimum(variance_df[rows, None], 1e12)
        factor = np.sqrt(chdtri(df, ndtr(_SCORES)) / df).ravel().clip(min=1e-30)
        nodes = rule.take(np.arange(rows.start, rows.stop).repeat(len(_SCORES)))
        model, truth = nodes.model.misjudged(factor)
        rates = _rates(partition(replace(nodes, model=model)), truth, factor)
        return np.average(rates.reshape(3, 4, len(df), -1), 3, np.exp(-(_SCORES**2) / 2))

    return np.concatenate(map_blocks(averaged, slices(len(variance_df), 32), "Error rates"), axis=2)


def _rates(pieces: Partition, truth: EffectModel, scale: Floats | float) -> Floats:
    below = []
    for t in np.clip(pieces.cuts * scale, -_FAR, _FAR):
        tails = truth.evidence(t)
        mass = np.exp([tails.under_far(1), tails.under_null(-1), tails.under_far(-1)])
        below.append([1 - mass[LOWER], mass[EQUAL], mass[HIGHER]])
    return np.array([pieces.probabilities(each) for each in np.swapaxes(below, 0, 1)])
