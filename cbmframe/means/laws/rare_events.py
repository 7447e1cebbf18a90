"""Rare events in linear models and in ratios: a t-test that an exact test of counts must confirm.

A group with few events, or few amounts other than 0, understates its variance. So each tail is the
larger of the model's and that of the unadjusted counts. Amounts become a scaled Poisson count with
their mean and variance, as in Fay and Feuer (1997), "Confidence intervals for directly standardized
rates". Requiring both tests is this package's own rule.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cbmframe.arrays import Bools, Floats, Ints
from cbmframe.kernels.events import is_sparse
from cbmframe.means.contrasts import Contrasts
from cbmframe.means.estimates import Estimates, Pivot
from cbmframe.means.laws.base import wrapped
from cbmframe.means.laws.events import EventPivot, reference_first
from cbmframe.reduction.records import Sample

_FEW_EVENTS = 50  # conventional: from this many in every group, the normal approximation serves


@dataclass(frozen=True, eq=False)
class CheckedByCounts(Pivot):
    """Tails no smaller than the `plain` counts have at the like effect.

    That lies `stretch` times as far from `plain_origin` as the tested effect does from `origin`.
    """

    inner: Pivot
    origin: Floats
    plain: EventPivot
    plain_origin: Floats
    stretch: Floats

    @property
    def continuous(self) -> bool:
        return self.inner.continuous

    def tails(self, effect: Floats) -> tuple[Floats, Floats]:
        like = self.plain_origin + (effect - self.origin) * self.stretch
        above, below = np.maximum(self.inner.tails(effect), self.plain.tails(like))
        return above, below


def checked_by_counts(estimates: Estimates, marked: Bools, plain: EventPivot) -> Estimates:
    """The estimates, where any marked one with few events must also pass as `plain` counts."""
    rarer = plain.events
    if plain.law == "binomial":
        rarer = np.minimum(rarer, plain.sizes - rarer)
    few = ((rarer < _FEW_EVENTS) & (plain.weights != 0)).any(axis=1) & (plain.sizes > 0).all(axis=1)

    def checked(rows: Ints, pivot: Pivot) -> Pivot:
        own = plain.take(rows)
        estimate, se = own.point()
        stretch = se / estimates.se[rows]
        return CheckedByCounts(pivot, estimates.estimate[rows], own, estimate, stretch)

    return wrapped(estimates, marked & few & estimates.usable, checked)


class SparseRatios(NamedTuple):
    """The comparisons that are `marked` as sparse, and every comparison as a ratio of `events`."""

    marked: Bools
    events: EventPivot

    def checked(self, rows: Ints, pivot: Pivot, estimate: Floats) -> Pivot:
        """The pivot of some marked comparisons, with tails no smaller than their events have."""
        events = self.events.take(rows)
        top, bottom = events.side_rates(events.events)
        shift = top / bottom / estimate  # rounding or adjustment has moved the events' ratio
        stretch, zeros = np.where((shift > 0) & (shift < np.inf), shift, 1.0), np.zeros(len(rows))
        return CheckedByCounts(pivot, zeros, events, zeros, stretch)


def sparse_ratios(sample: Sample, contrasts: Contrasts, se: Floats) -> SparseRatios | None:
    """None if no group is sparse. `se` is that of each difference."""
    cells = sample.observed
    total, squares, least, sizes = _amounts(sample)
    sparse = (least == 0) & is_sparse(total, squares, cells.count)
    if not sparse.any():
        return None
    groups, weights = reference_first(contrasts, paired=sample.is_paired)
    errors, sizes, total, squares, least, sparse = (
        each[:, groups].reshape(len(se), -1)
        for each in (cells.variance / cells.count, sizes, total, squares, least, sparse)
    )
    weights = np.tile(weights, (len(cells.count), 1))
    # Clusters and weights make the difference vary more, as larger and fewer amounts would.
    design_effect = np.fmax(se * se / (weights**2 * errors).sum(axis=1), 1.0)
    amount = design_effect * squares.sum(axis=1) / total.sum(axis=1)
    events = (total / amount[:, None]).round()
    marked = (sparse & (weights != 0)).any(axis=1) & (least >= 0).all(axis=1) & (amount > 0)
    pivot = replace(EventPivot.of(events, sizes, "poisson", weights), is_ratio=True)
    return SparseRatios(marked & (sizes > 0).all(axis=1), pivot)


def _amounts(sample: Sample) -> Floats:
    """Each cell's sum, sum of squares and least value, and what its mean divides the sum by."""
    cells, sums = sample.observed, sample.sums
    total = cells.count * cells.mean
    plain = np.array([total, cells.squares + total * cells.mean, cells.least, cells.count])
    if sums is None:
        return plain
    parts = [sums.numerator, sums.numerator_squares, sums.least_numerator, sums.denominator]
    return np.where(np.isnan(sums.denominator), plain, parts)
