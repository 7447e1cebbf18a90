"""What a law does, and the normal one."""

from dataclasses import dataclass

from cbmframe.arrays import Bools, Floats
from cbmframe.kernels import student
from cbmframe.kernels.student import LARGEST_STATISTIC, apply
from cbmframe.means.estimates import Estimates, Pivot, Question


@dataclass(frozen=True)
class Law:
    """Normal outcomes, whose tails are Student's. Other laws derive from this one."""

    def apply(self, estimates: Estimates, question: Question, analyses: Bools) -> Estimates:
        """The estimates, with the pivots and notes that this law gives the marked analyses."""
        return estimates


@dataclass(frozen=True, eq=False)
class SeveralLaws(Law):
    """A law for each of several sets of analyses."""

    parts: tuple[tuple[Law, Bools], ...]

    def apply(self, estimates: Estimates, question: Question, analyses: Bools) -> Estimates:
        for law, marked in self.parts:
            estimates = law.apply(estimates, question, analyses & marked)
        return estimates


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
