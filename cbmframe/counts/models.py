"""Null models: what a hypothesis expects of a table, and the tables that it could have given."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cbmframe.arrays import Floats, Ints
from cbmframe.counts import exact, simulation
from cbmframe.counts.cumulants import Cumulants, has_moments, multinomial_cumulants
from cbmframe.counts.design import CountDesign
from cbmframe.counts.disparities import Disparity
from cbmframe.counts.simulation import Seed, SimulatedTotals


@dataclass(frozen=True, eq=False)
class NullModel(ABC):
    """A hypothesis fitted to a table. It keeps only what its null law is conditioned on."""

    design: CountDesign

    @property
    @abstractmethod
    def df(self) -> int:
        """The number of cells that are free to vary."""

    @abstractmethod
    def variance_ratios(self) -> Floats:
        """Each cell's variance over its expected count."""

    @abstractmethod
    def arranged(self, ties: Floats | None = None) -> tuple["NullModel", Ints]:
        """The model in an order that owes nothing to labels, and the classes in that order."""

    @abstractmethod
    def exact_law(self, disparity: Disparity, budget: int) -> exact.ExactLaw | None:
        """The exact law of G, or None if it would cost more than the budget."""

    @abstractmethod
    def cumulants(self, disparity: Disparity) -> Cumulants | None:
        """The classes' cumulants, or None where they cannot be computed."""

    @abstractmethod
    def cost(self, draws: int) -> float:
        """The work of `simulate`, in units of a few nanoseconds."""

    @abstractmethod
    def simulate(
        self, disparities: Sequence[Disparity], draws: int, seed: Seed, marks: Floats | None = None
    ) -> SimulatedTotals:
        """Draw tables, and count how often each class's first statistic reaches its mark."""


class FixedShares(NullModel):
    """Independent multinomial classes, whose shares owe nothing to the counts."""

    @classmethod
    def fit(cls, counts: Floats, starts: Ints, shares: Floats) -> "FixedShares":
        """Only the classes' sizes are taken from the counts."""
        sizes = np.add.reduceat(counts, starts[:-1]).astype(np.int64)
        return cls(CountDesign(sizes, starts, shares))

    @property
    def df(self) -> int:
        return len(self.design.shares) - len(self.design)

    def variance_ratios(self) -> Floats:
        return 1 - self.design.shares

    def arranged(self, ties: Floats | None = None) -> tuple[NullModel, Ints]:
        design, classes = self.design.arranged(ties)
        return FixedShares(design), classes

    def exact_law(self, disparity: Disparity, budget: int) -> exact.ExactLaw | None:
        try:
            return exact.Enumerator(disparity, budget).table_law(self.design)
        except exact.TooLarge:
            return None

    def cumulants(self, disparity: Disparity) -> Cumulants | None:
        if not has_moments(self.design, disparity):
            return None
        cumulants = multinomial_cumulants(self.design, disparity)
        with np.errstate(all="ignore"):
            return cumulants if np.isfinite(cumulants.third.sum()) else None

    def cost(self, draws: int) -> float:
        return simulation.cost(self.design, draws)

    def simulate(
        self, disparities: Sequence[Disparity], draws: int, seed: Seed, marks: Floats | None = None
    ) -> SimulatedTotals:
        return simulation.simulate(self.design, disparities, draws, seed, marks=marks)
