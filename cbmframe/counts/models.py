"""Null models: what a hypothesis expects of a table, and the tables that it could have given."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from cbmframe.arrays import Floats, Ints
from cbmframe.counts import exact, simulation
from cbmframe.counts.bound import tail_bounds
from cbmframe.counts.cumulants import Cumulants, multinomial_cumulants
from cbmframe.counts.design import CountDesign
from cbmframe.counts.disparities import Disparity
from cbmframe.counts.simulation import Seed, SimulatedTotals

_MOST_OUTCOMES = 20_000


@dataclass(frozen=True, eq=False)
class NullModel(ABC):
    """A hypothesis fitted to a table. Its null law rests only on what it is conditioned on."""

    design: CountDesign

    fixed: ClassVar[bool]
    """Whether the shares owe nothing to the counts."""

    held: ClassVar[str]
    """What the null law is conditioned on, in a word or two."""

    @property
    def class_df(self) -> Ints:
        """The cells of each class that are free to vary."""
        return self.design.widths - 1

    @property
    def df(self) -> int:
        """The cells of the table that are free to vary."""
        return int(self.class_df.sum())

    @property
    def support(self) -> CountDesign:
        """The cells that a null table may fill."""
        return self.design

    @property
    def is_constant(self) -> bool:
        """Whether every table plainly has the same statistic."""
        return False

    @property
    def is_one_test(self) -> bool:
        """Whether a class fails exactly when the whole table does."""
        return len(self.design) == 1

    @property
    @abstractmethod
    def kinds(self) -> tuple[Ints, Ints]:
        """One class of each kind, and each class's kind. Classes of a kind have one law."""

    @abstractmethod
    def variance_ratios(self) -> Floats:
        """The variance of each cell's departure from its expected count, over that count."""

    @abstractmethod
    def arranged(self, ties: Floats | None = None) -> tuple[Self, Ints]:
        """The model in an order that owes nothing to labels, and the classes in that order."""

    @abstractmethod
    def take(self, classes: Ints) -> Self:
        """Some of the classes, each with the law that it has here."""

    @abstractmethod
    def class_law(self, enumerator: exact.Enumerator, example: int, later: int = 0) -> exact.Atoms:
        """One class's exact law. The enumerator's budget must also serve `later` cells."""

    def table_law(self, enumerator: exact.Enumerator) -> exact.ExactLaw:
        """The exact law of G."""
        examples, kind = self.kinds
        return enumerator.sum_law(
            self.design.widths[examples],
            np.bincount(kind),
            lambda place, later: self.class_law(enumerator, int(examples[place]), later),
        )

    def exact_law(self, disparity: Disparity, budget: int) -> exact.ExactLaw | None:
        """The exact law of G, or None if it would cost more than the budget."""
        try:
            return self.table_law(exact.Enumerator(disparity, budget))
        except exact.TooLarge:
            return None

    def is_small(self, example: int) -> bool:
        """Whether a class's exact law is worth a try."""
        return True

    @abstractmethod
    def cumulants(self, disparity: Disparity) -> Cumulants | None:
        """The cumulants of independent classes, or None where they cannot be computed."""

    def chi_square_error(self, disparity: Disparity, levels: Sequence[float]) -> Floats:
        """A cautious estimate of the chi-square's relative error at each level, where needed."""
        return np.full(len(levels), np.inf)

    def class_tails(
        self, disparity: Disparity, marks: Floats, level: float, *, curves: bool
    ) -> Floats:
        """Each class's chance of reaching its mark, where there is a short cut; NaN elsewhere.

        With `curves`, one that is accurate near `level` will do.
        """
        return np.full(len(marks), np.nan)

    def tail_bounds(self, disparity: Disparity, marks: Floats) -> Floats | None:
        """Upper bounds on those chances, where the model has any."""
        return None

    @abstractmethod
    def cost(self, draws: int, *, tilted: bool = False) -> float:
        """The work of `simulate`, in units of a few nanoseconds; `tilted` is with a `truth`."""

    @abstractmethod
    def simulate(
        self,
        disparities: Sequence[Disparity],
        draws: int,
        seed: Seed,
        *,
        marks: Floats | None = None,
        truth: Floats | None = None,
        keep: bool = True,
    ) -> SimulatedTotals:
        """Draw tables, and count how often each class's first statistic reaches its mark.

        `truth` gives other shares to the cells of `support`, within an SD or so of their own.
        Unless `keep`, only the hits are kept.
        """


class FixedShares(NullModel):
    """Independent multinomial classes."""

    fixed, held = True, "sizes and shares"

    @classmethod
    def fit(cls, counts: Floats, starts: Ints, shares: Floats) -> Self:
        """Only the classes' sizes are taken from the counts."""
        sizes = np.add.reduceat(counts, starts[:-1]).astype(np.int64)
        return cls(CountDesign(sizes, starts, shares))

    @property
    def is_constant(self) -> bool:
        """Equal shares and one observation give the same terms whatever is observed."""
        design = self.design
        smallest = np.minimum.reduceat(design.shares, design.starts[:-1])
        even = (design.sizes == 1) & (smallest * design.widths > 1 - 1e-12)
        return bool((even | (design.widths == 1)).all())

    @property
    def kinds(self) -> tuple[Ints, Ints]:
        return self.design.kinds

    def variance_ratios(self) -> Floats:
        return 1 - self.design.shares

    def arranged(self, ties: Floats | None = None) -> tuple[Self, Ints]:
        design, classes = self.design.arranged(ties)
        return type(self)(design), classes

    def take(self, classes: Ints) -> Self:
        return type(self)(self.design.take(classes))

    def class_law(self, enumerator: exact.Enumerator, example: int, later: int = 0) -> exact.Atoms:
        return enumerator.multinomial_law(self.design.take(slice(example, example + 1)), later)

    def is_small(self, example: int) -> bool:
        one = self.design.take(slice(example, example + 1))
        size, width = int(one.sizes[0]), len(one.shares)
        if size <= 40 and width <= 100 and np.ptp(one.shares) == 0:
            return True
        return min(size, width - 1) < 10 and math.comb(size + width - 1, size) <= _MOST_OUTCOMES

    def cumulants(self, disparity: Disparity) -> Cumulants | None:
        return multinomial_cumulants(self.design, disparity)

    def tail_bounds(self, disparity: Disparity, marks: Floats) -> Floats:
        return tail_bounds(self.design, disparity, marks)

    def cost(self, draws: int, *, tilted: bool = False) -> float:
        return simulation.cost(self.design, draws)

    def simulate(
        self,
        disparities: Sequence[Disparity],
        draws: int,
        seed: Seed,
        *,
        marks: Floats | None = None,
        truth: Floats | None = None,
        keep: bool = True,
    ) -> SimulatedTotals:
        how = disparities, draws, seed
        return simulation.simulate(self.design, *how, marks=marks, truth=truth, keep=keep)
