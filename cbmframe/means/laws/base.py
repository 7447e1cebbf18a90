"""The interface of a law, and normal theory: Student's (1908) t as the pivot."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, TypeAlias

import numpy as np

from cbmframe.arrays import Bools, Floats, Ints
from cbmframe.kernels import student
from cbmframe.kernels.student import LARGEST_STATISTIC, apply
from cbmframe.means.contrasts import Contrasts
from cbmframe.means.estimates import DiscretePivot, Estimates, Pivot, Question
from cbmframe.reduction.records import Sample
from cbmframe.support import EVERYWHERE, Support

Estimate: TypeAlias = Callable[[Sample, Contrasts], Estimates]


@dataclass(frozen=True)
class Law:
    """Normal outcomes, whose tails are Student's. Other laws derive from this one."""

    support: ClassVar[Support] = Support()

    def apply(self, estimates: Estimates, question: Question, analyses: Bools) -> Estimates:
        """The estimates, with the pivots and notes that this law gives the marked analyses."""
        return estimates

    def for_shares(
        self, estimates: Estimates, question: Question, analyses: Bools, estimate: Estimate
    ) -> Estimates:
        """The estimates that shares may rest on, which are the same for rows and their totals."""
        return estimates

    def errors_of_means(self, sample: Sample, errors: Floats) -> Floats:
        """The standard errors of the groups' means, where the rows' spread gives `errors`."""
        return errors


@dataclass(frozen=True)
class OwnTails(Law):
    """The law beside a fitter that brings its own pivots, and has nothing to add to them."""

    support: ClassVar[Support] = EVERYWHERE


@dataclass(frozen=True, eq=False)
class SeveralLaws(Law):
    """A law for each of several sets of analyses."""

    parts: tuple[tuple[Law, Bools], ...]

    def apply(self, estimates: Estimates, question: Question, analyses: Bools) -> Estimates:
        for law, marked in self.parts:
            estimates = law.apply(estimates, question, analyses & marked)
        return estimates

    def for_shares(
        self, estimates: Estimates, question: Question, analyses: Bools, estimate: Estimate
    ) -> Estimates:
        for law, marked in self.parts:
            estimates = law.for_shares(estimates, question, analyses & marked, estimate)
        return estimates

    def errors_of_means(self, sample: Sample, errors: Floats) -> Floats:
        for law, marked in self.parts:
            errors = np.where(marked[:, None], law.errors_of_means(sample, errors), errors)
        return errors


@dataclass(frozen=True, eq=False)
class StudentPivot(Pivot):
    """(estimate − θ)/se follows Student's law."""

    estimate: Floats
    se: Floats
    df: Floats

    def tails(self, effect: Floats) -> tuple[Floats, Floats]:
        t = ((self.estimate - effect) / self.se).clip(-LARGEST_STATISTIC, LARGEST_STATISTIC)
        above, below = apply(student.both_tails, 2, t, self.df)
        return above, below


def every_pivot(estimates: Estimates, needed: Bools) -> list[tuple[Ints, Pivot]]:
    """The estimates' own pivots, and Student's for the other comparisons that need one."""
    plain = needed & estimates.usable & estimates.is_student
    student = StudentPivot(estimates.estimate, estimates.se, estimates.df)
    return [*estimates.pivots, (np.flatnonzero(plain), student.take(plain))]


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


@dataclass(frozen=True, eq=False)
class _WithoutDensity(DiscretePivot):
    inner: Pivot

    def tails(self, effect: Floats) -> tuple[Floats, Floats]:
        return self.inner.tails(effect)


def never_equal(estimates: Estimates, marked: Bools) -> Estimates:
    """The estimates, with the half-normal "equal" withheld from the marked comparisons."""
    return wrapped(estimates, marked, lambda _, pivot: _WithoutDensity(pivot))
