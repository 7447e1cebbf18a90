"""The exact test of independence, given both margins (Fisher; Freeman and Halton, 1951)."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import numpy as np

from cbmframe.arrays import Floats, Ints
from cbmframe.counts import exact, laws
from cbmframe.counts.bound import tail_bounds
from cbmframe.counts.conditional import TILT_STEPS, ConditionalModel, log_factorials, stream
from cbmframe.counts.cumulants import multinomial_cumulants
from cbmframe.counts.design import CountDesign, kinds_of, log_poisson
from cbmframe.counts.disparities import Disparity
from cbmframe.kernels.conditional import draw_tables, shuffle_tables, tilt_tables

_CELL, _OBSERVATION, _SCORE = 7, 1, 2  # the costs of a draw
_MOST_SHUFFLED = 1_000_000


@dataclass(frozen=True, eq=False)
class Independence(ConditionalModel):
    """`totals` are the categories' counts over all classes.

    A class by itself is a sample from those totals. Some classes of a table are not `coupled`:
    each is such a sample, which is all that its own test needs.
    """

    totals: Ints
    coupled: bool = True

    held = "margins"

    @classmethod
    def fit(cls, sizes: Ints, totals: Ints, *, coupled: bool = True) -> Self:
        """The model of a table with these margins, none of them 0."""
        starts = np.arange(len(sizes) + 1) * len(totals)
        shares = np.tile(totals / totals.sum(), len(sizes))
        return cls(CountDesign(sizes, starts, shares), totals, coupled)

    @property
    def df(self) -> int:
        return (len(self.design) - 1) * (len(self.totals) - 1)

    @property
    def is_constant(self) -> bool:
        """Ids as classes or as categories: every table is another with its labels changed."""
        return bool(self.design.sizes.max() == 1 or self.totals.max() == 1)

    @property
    def is_one_test(self) -> bool:
        return len(self.design) == 2

    @cached_property
    def kinds(self) -> tuple[Ints, Ints]:
        return kinds_of(self.design.sizes)

    @property
    def _others(self) -> Floats:
        """The part of all observations that lies outside each class."""
        return (self.totals.sum() - self.design.sizes) / self.totals.sum()

    def variance_ratios(self) -> Floats:
        return (1 - self.design.shares) * self.design.spread(self._others)

    def arranged(self, ties: Floats | None = None) -> tuple[Self, Ints]:
        sizes = self.design.sizes
        classes = np.lexsort([sizes] if ties is None else [ties, sizes])
        return self.fit(sizes[classes], np.sort(self.totals)), classes

    def take(self, classes: Ints) -> Self:
        return self.fit(self.design.sizes[classes], self.totals, coupled=False)

    def parts(self, costs: Floats, budget: float) -> list[Ints]:
        return [np.arange(len(costs))] if self.coupled else super().parts(costs, budget)

    @cached_property
    def _labels(self) -> Ints | None:
        """Each observation's category, where shuffling those is the quicker way to a table."""
        cells, drawn = len(self.design.shares), self.design.sizes.sum()
        if drawn * _OBSERVATION > cells * _CELL or self.totals.sum() > max(drawn, _MOST_SHUFFLED):
            return None
        return np.repeat(np.arange(len(self.totals), dtype=np.int32), self.totals)

    def draw_costs(self) -> Floats:
        sizes, width = self.design.sizes, len(self.totals)
        drawing = width * _CELL if self._labels is None else sizes * _OBSERVATION
        return np.full(len(sizes), float(width * _SCORE)) + drawing

    def draw(self, draws: int, rng: np.random.Generator) -> Ints:
        sizes, counts = self.design.sizes, np.zeros((draws, len(self.design.shares)), np.int64)
        if self._labels is None:
            logs = log_factorials(self.totals.sum())
            draw_tables(sizes, self.totals, self.coupled, logs, stream(rng), counts)
        else:
            shuffle_tables(sizes, self._labels.copy(), self.coupled, stream(rng), counts)
        return counts

    def tilted(self, draws: int, rng: np.random.Generator, tilts: Floats) -> Ints:
        counts = self.draw(draws, rng)
        tilt_tables(self.design.sizes, tilts, TILT_STEPS, log_factorials(), stream(rng), counts)
        return counts

    def table_law(self, enumerator: exact.Enumerator) -> exact.ExactLaw:
        # The statistic treats both margins alike, and the shorter makes the fewer states.
        short, long = sorted((self.design.sizes, self.totals), key=len)
        steps = _steps(long, short, len(short))
        return exact.ExactLaw(enumerator.conditional_law(short, steps, len(short) * len(long)))

    def class_law(self, enumerator: exact.Enumerator, example: int, later: int = 0) -> exact.Atoms:
        size = self.design.sizes[example]
        sides = np.array([size, self.totals.sum() - size])
        return enumerator.conditional_law(
            sides, _steps(self.totals, sides, 1), 2 * len(self.totals)
        )

    def cumulants(self, disparity: Disparity) -> None:
        """The classes' statistics are not independent, so their cumulants do not add."""

    def class_tails(
        self, disparity: Disparity, marks: Floats, level: float, *, curves: bool
    ) -> Floats:
        """A well-filled class's statistic is a chi-square, shrunk by its own part in the fit."""
        design, others = self.design, self._others
        if not curves:
            return np.full(len(design), np.nan)
        worth = np.maximum(design.sizes * others, 1).astype(np.int64)
        cumulants = multinomial_cumulants(
            CountDesign(worth, design.starts, design.shares), disparity
        )
        if cumulants is None:
            return np.full(len(design), np.nan)
        error = laws.chi_square_error(cumulants, cumulants.df, level)
        tails = laws.chi_square_tail(np.maximum(marks, 0) / others, cumulants.df)
        return np.where(
            error <= laws.TOLERANCE, np.minimum(tails * (1 + error.clip(max=1)), 1), np.nan
        )

    def tail_bounds(self, disparity: Disparity, marks: Floats) -> Floats:
        """A class's chance is its multinomial one, times that of the rest, over that of the totals.

        The chance of the rest is at most that of Poisson cells at their modes, given their sum.
        """
        totals, everything = self.totals.astype(float), np.array([float(self.totals.sum())])
        rest = everything - self.design.sizes
        means = self.design.spread(rest) * self.design.shares
        log = self.design.total(log_poisson(np.floor(means), means)) - log_poisson(rest, rest)
        log -= math.fsum(log_poisson(totals, totals)) - log_poisson(everything, everything)
        bounds = tail_bounds(self.design, disparity, marks)
        return np.exp(np.minimum(np.log(bounds) + log, 0.0))


def _steps(rows: Ints, columns: Ints, scored: int) -> Iterator[exact.CellStep]:
    """Fill row after row. A state is what is left of each column; the first `scored` count in G."""
    everything = later = int(rows.sum())
    for size in np.sort(rows).tolist():
        later -= size
        for place, total in enumerate(columns.tolist()):
            uses = (np.arange(len(columns)) == place).astype(np.int64)
            expected = size * (total / everything)
            yield exact.CellStep(expected, uses, partial(_limits, place, later), place < scored)


def _limits(column: int, later: int, states: Ints) -> tuple[Ints, Ints]:
    left = states.sum(axis=1) - later
    return left - states[:, column + 1 :].sum(axis=1), np.minimum(left, states[:, column])
