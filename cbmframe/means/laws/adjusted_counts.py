"""Counts of events in a linear model, which judges them as measurements."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from cbmframe.arrays import Bools, Floats, Ints
from cbmframe.means.estimates import Estimates, Pivot
from cbmframe.means.laws.base import every_pivot
from cbmframe.means.laws.events import EventPivot

_FEW_EVENTS = 50


@dataclass(frozen=True, eq=False)
class _WithoutDensity(Pivot):
    inner: Pivot

    @property
    def continuous(self) -> bool:
        return False

    def tails(self, effect: Floats) -> tuple[Floats, Floats]:
        return self.inner.tails(effect)


@dataclass(frozen=True, eq=False)
class CheckedByCounts(Pivot):
    """Tails no smaller than the `plain` counts have at the like effect.

    A group that happens to have few events looks steady. The counts' own law knows how much it
    would vary at the effect that is tested. The like effect lies `stretch` times as far from
    `plain_origin` as that one does from `origin`.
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


def never_equal(estimates: Estimates, marked: Bools) -> Estimates:
    """The estimates, with the half-normal "equal" withheld from the marked comparisons."""
    return wrapped(estimates, marked, lambda _, pivot: _WithoutDensity(pivot))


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


def wrapped(estimates: Estimates, marked: Bools, wrap: Callable[[Ints, Pivot], Pivot]) -> Estimates:
    """The estimates, with the marked comparisons' pivots passed through `wrap`."""
    if not marked.any():
        return estimates
    pivots: list[tuple[Ints, Pivot]] = []
    for rows, pivot in every_pivot(estimates, marked):
        if not (own := marked[rows]).all():
            pivots.append((rows[~own], pivot.take(~own)))
        if own.any():
            pivots.append((rows[own], wrap(rows[own], pivot.take(own))))
    return replace(estimates, pivots=tuple(pivots))
