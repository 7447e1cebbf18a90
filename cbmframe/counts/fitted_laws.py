"""Goodness of fit to Poisson and binomial laws, conditional on each class's total (Fisher, 1950).

Poisson's cells run from 0 to the largest value seen, which takes the whole tail. The data thus
choose the cells, so every table of the null law chooses its own in the same way.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import numpy as np

from cbmframe.arrays import Bools, Floats, Ints, bounds_of, ranges
from cbmframe.counts import exact
from cbmframe.counts.conditional import ConditionalModel, log_factorials, stream
from cbmframe.counts.design import CountDesign, kinds_of, log_poisson, plausible_counts
from cbmframe.counts.disparities import Disparity
from cbmframe.kernels.conditional import draw_frequencies
from cbmframe.kernels.sampler import scramble

_LEAST_SHARE = 1e-250  # Any count in such a cell gives a huge statistic, but a finite one.
_NEVER = 1e-15  # No table is drawn with a value that is expected less often than this.
_REACH = 12, 40  # conventional: SDs and a margin, generous enough to hold every other value
_VALUE, _SCORE = 12.0, 3.0  # the costs of a draw


@dataclass(frozen=True, eq=False)
class FittedLaw(ConditionalModel):
    """Class i's cells are the values from lows[i] on. `trials` is 0 for Poisson's law."""

    totals: Ints
    trials: int
    lows: Ints

    held = "sizes and totals"

    @classmethod
    def fit(cls, sizes: Ints, totals: Ints, largest: Ints, trials: int) -> Self:
        """The model of classes with these sizes, totals of values, and largest values."""
        lows = np.where(totals == sizes * trials, trials, 0)
        highs = np.where(totals > 0, trials, 0) if trials else largest
        widths = highs - lows + 1
        values, means = ranges(lows, widths), totals / sizes
        shares = _masses(values, np.repeat(means, widths), trials)
        starts = bounds_of(widths)
        if not trials:
            shares[starts[1:] - 1] = _tails(highs, means)
        return cls(CountDesign(sizes, starts, shares), totals, trials, lows)

    @property
    def means(self) -> Floats:
        """Each class's mean value."""
        return self.totals / self.design.sizes

    @property
    def values(self) -> Ints:
        """The value that each cell counts."""
        return ranges(self.lows, self.design.widths)

    @property
    def class_df(self) -> Ints:
        return np.maximum(self.design.widths - 2, 0)

    @cached_property
    def kinds(self) -> tuple[Ints, Ints]:
        sizes, totals = self.design.sizes.astype(np.uint64), self.totals.astype(np.uint64)
        return kinds_of(scramble(scramble(sizes) + totals))

    @property
    def _variances(self) -> Floats:
        return self.means * (1 - self.means / self.trials if self.trials else 1)

    def variance_ratios(self) -> Floats:
        design, values, lasts = self.design, self.values.astype(float), self.design.starts[1:] - 1
        if not self.trials:  # The last cell stands at the mean of its tail.
            below = np.maximum(design.widths - 2, 0)
            tail_means = self.means * _tails(below, self.means) / design.shares[lasts]
            values[lasts] = np.maximum(tail_means, values[lasts])
        variances = design.spread(np.where(self._variances > 0, self._variances, np.inf))
        ratios = 1 - design.shares * (1 + (values - design.spread(self.means)) ** 2 / variances)
        return np.where(ratios > 1e-14, ratios, 0.0)

    def arranged(self, ties: Floats | None = None) -> tuple[Self, Ints]:
        keys = [self.totals, self.design.sizes]
        classes = np.lexsort(keys if ties is None else [ties, *keys])
        return self.take(classes), classes

    def take(self, classes: Ints) -> Self:
        design = self.design.take(classes)
        return type(self)(design, self.totals[classes], self.trials, self.lows[classes])

    @cached_property
    def _plausible(self) -> tuple[CountDesign, Ints]:
        """The cells of the values that could be drawn, and each class's first."""
        sizes, means = self.design.sizes, self.means
        lows, highs = plausible_counts(means, _REACH)
        widths = (np.minimum(highs, self.trials) if self.trials else highs) - lows + 1
        values, firsts = ranges(lows, widths), bounds_of(widths)[:-1]
        shares = _masses(values, np.repeat(means, widths), self.trials)
        kept = shares * np.repeat(sizes, widths) > _NEVER
        starts = bounds_of(np.add.reduceat(kept.astype(np.int64), firsts))
        return CountDesign(sizes, starts, shares[kept]), values[kept][starts[:-1]]

    @property
    def support(self) -> CountDesign:
        return self._plausible[0]

    @cached_property
    def _route_costs(self) -> Floats:
        """Of drawing each unit's value, and of drawing the cells and then mending their total."""
        sizes, widths = self.design.sizes, self.support.widths
        mending = np.sqrt(sizes * self._variances) * (2 + widths / 8)
        return np.array([_VALUE * sizes, _VALUE * widths / 2 + mending])

    def draw_costs(self) -> Floats:
        return self._route_costs.min(axis=0) + _SCORE * self.support.widths + 2 * _VALUE

    def draw(self, draws: int, rng: np.random.Generator) -> Ints:
        cells, lows = self._plausible
        by_unit: Bools = self._route_costs[0] <= self._route_costs[1]
        counts = np.zeros((draws, len(cells.shares)), np.int64)
        fit = cells.sizes, self.totals, self.trials, cells.starts, lows, cells.shares, by_unit
        draw_frequencies(*fit, log_factorials(), stream(rng), counts)
        return counts

    @cached_property
    def _expected_beyond(self) -> Floats:
        """What each cell of `support` expects if it is the last."""
        cells, lows = self._plausible
        return cells.spread(cells.sizes) * _tails(
            ranges(lows, cells.widths), cells.spread(self.means)
        )

    def class_sums(self, disparity: Disparity, counts: Ints, terms: Floats) -> Floats:
        cells = self.support
        if self.trials:
            return cells.total(terms)
        places = np.arange(counts.shape[1])
        lasts = np.maximum.reduceat(places * (counts > 0), cells.starts[:-1], axis=1)
        terms[places >= lasts[:, cells.owners]] = 0.0
        in_last = np.take_along_axis(counts, lasts, axis=1).astype(float)
        return cells.total(terms) + disparity.terms(in_last, self._expected_beyond[lasts])

    def class_law(self, enumerator: exact.Enumerator, example: int, later: int = 0) -> exact.Atoms:
        size, total = int(self.design.sizes[example]), int(self.totals[example])
        if self.design.widths[example] == 1:
            return exact.CERTAIN
        top = self.trials or total
        return enumerator.conditional_law(
            np.array([size, total]), self._steps(size, total, top), top + 1 + later
        )

    def _steps(self, size: int, total: int, top: int) -> Iterator[exact.CellStep]:
        """From the largest value down. A state is the units that are left, and their total."""
        values, means = np.arange(top + 1), np.full(top + 1, total / size)
        expected, beyond = size * _masses(values, means, self.trials), size * _tails(values, means)
        for value in range(top, -1, -1):
            step = exact.CellStep(expected[value], np.array([1, value]), partial(_limits, value))
            yield (
                step
                if self.trials
                else step._replace(scored=partial(_as_poisson, size, step.expected, beyond[value]))
            )

    def chi_square_error(self, disparity: Disparity, levels: Sequence[float]) -> Floats:
        """Poisson's last cell is always sparse."""
        return (
            super().chi_square_error(disparity, levels)
            if self.trials
            else np.full(len(levels), np.inf)
        )


def _masses(values: Ints, means: Floats, trials: int) -> Floats:
    """A binomial mass is that of two Poisson counts, given their sum."""
    events = values.astype(float)
    logs = log_poisson(events, np.maximum(means, 1e-300))
    if trials:
        every = np.array([float(trials)])
        logs += log_poisson(trials - events, np.maximum(trials - means, 1e-300)) - log_poisson(
            every, every
        )
    return np.clip(np.exp(logs), _LEAST_SHARE, 1.0)


def _tails(values: Ints, means: Floats) -> Floats:
    """Poisson's chance of each value or more."""
    from scipy.special import gammainc

    return np.where(
        values > 0, np.maximum(gammainc(np.maximum(values, 1), means), _LEAST_SHARE), 1.0
    )


def _limits(value: int, states: Ints) -> tuple[Ints, Ints]:
    units, total = states.T
    if value == 0:
        return units, units
    return total - (value - 1) * units, np.minimum(units, total // value)


def _as_poisson(size: int, expected: float, beyond: float, states: Ints, counts: Ints) -> Floats:
    """The first value that any unit takes has the tail, and those before it are no cells."""
    return np.where(states[:, 0] < size, expected, np.where(counts > 0, beyond, 0.0))
