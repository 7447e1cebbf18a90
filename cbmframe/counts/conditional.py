"""Exact conditional tests (Fisher, 1935), for the models with fitted shares.

Each conditions on what was fitted, so its null law has no unknown in it, whatever the disparity.
A table's chance is then that of independent Poisson cells, among the tables with the same fit.
"""

import functools
from abc import abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from cbmframe.arrays import Floats, Ints, ranges
from cbmframe.counts import exact, laws, simulation
from cbmframe.counts.cumulants import Cumulants, listed_sums, multinomial_cumulants
from cbmframe.counts.design import CountDesign, batches, plausible_counts
from cbmframe.counts.disparities import Disparity
from cbmframe.counts.models import NullModel
from cbmframe.counts.simulation import Sampler, Seed, SimulatedTotals
from cbmframe.kernels.threads import slices

TILT_STEPS = 8
"""Conventional: Metropolis steps for each class, of which about half are accepted."""

_CELLS_AT_ONCE, _MOST_LOOKUP = 60_000, 20_000_000


def log_factorials(largest: int = 0) -> Floats:
    """The samplers' table. It reaches `largest`, if that is no more than a million."""
    return _log_factorials(2**20 if 2**14 <= largest < 2**20 else 2**14)


@functools.cache
def _log_factorials(size: int) -> Floats:
    from scipy.special import gammaln

    return gammaln(np.arange(1.0, size + 1))


def stream(rng: np.random.Generator) -> np.uint64:
    """The start of a kernel's random stream."""
    return np.uint64(rng.integers(2**64, dtype=np.uint64))


class ConditionalModel(NullModel):
    """Classes that are each conditioned on their own fit, unless a subclass couples them."""

    fixed = False

    @abstractmethod
    def draw(self, draws: int, rng: np.random.Generator) -> Ints:
        """Null tables over the cells of `support`, shaped (draw, cell)."""

    @abstractmethod
    def draw_costs(self) -> Floats:
        """The work of drawing and scoring each class once."""

    def cost(self, draws: int, *, tilted: bool = False) -> float:
        return float(self.draw_costs().sum()) * draws * (1 + TILT_STEPS * tilted)

    def tilted(self, draws: int, rng: np.random.Generator, tilts: Floats) -> Ints:
        """Tables with the same fit, where the true shares are the fitted ones times exp(tilts)."""
        support, counts = self.support, self.draw(draws, rng)
        for _ in range(TILT_STEPS):
            proposed = self.draw(draws, rng)
            gains = support.total((proposed - counts) * tilts)
            taken = rng.standard_exponential(gains.shape) >= -gains
            counts = np.where(taken[:, support.owners], proposed, counts)
        return counts

    def class_sums(self, disparity: Disparity, counts: Ints, terms: Floats) -> Floats:
        """Drawn tables' statistics, shaped (draw, class), from their cells' terms."""
        return self.support.total(terms)

    def sampler(
        self, disparities: Sequence[Disparity], draws: int, tilts: Floats | None
    ) -> Sampler:
        """Draws tables and scores them. What it sets up is worth it for `draws` in all."""
        scorers = [_scorer(self.support, each, draws) for each in disparities]
        at_once = max(_CELLS_AT_ONCE // len(self.support.shares), 2)

        def sample(rng: np.random.Generator, marks: Floats, totals: Floats, hits: Ints) -> None:
            for span in slices(totals.shape[1], at_once):
                size = span.stop - span.start
                counts = self.draw(size, rng) if tilts is None else self.tilted(size, rng, tilts)
                for place, (disparity, terms) in enumerate(zip(disparities, scorers, strict=True)):
                    sums = self.class_sums(disparity, counts, terms(counts))
                    totals[place, span] = sums.sum(axis=1)
                    if place == 0:
                        hits += (sums >= marks).sum(axis=0)

        return sample

    def parts(self, costs: Floats, budget: float) -> list[Ints]:
        """The classes that are simulated together."""
        return [np.arange(each.start, each.stop) for each in batches(costs, budget)]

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
        support, costs = self.support, self.draw_costs() * (1 + TILT_STEPS * (truth is not None))
        budget = simulation.block_budget(costs.sum() * draws)
        chunk = min(draws, simulation.MOST_DRAWS_IN_BLOCK)
        parts = self.parts(costs * chunk, budget)
        dearest = max(costs[classes].sum() for classes in parts)
        spans = slices(draws, int(min(max(2 * budget / dearest, 2), chunk)))
        tilts = None if truth is None else np.log(np.maximum(truth / support.shares, 1e-9))
        whole = self.sampler(disparities, draws, tilts) if len(parts) == 1 else None

        def sampler(part: int, size: int) -> Sampler:
            own = None if tilts is None else tilts[support.cells(parts[part])]
            return whole or self.take(parts[part]).sampler(disparities, size, own)

        return simulation.in_blocks(sampler, parts, spans, len(disparities), seed, marks, keep)

    def cumulants(self, disparity: Disparity) -> Cumulants | None:
        """From the classes' exact laws, where listing those costs far less than simulation."""
        examples, kind = self.kinds
        if (sums := self.kind_sums(disparity, examples)) is None:
            return None
        return Cumulants.of_listed(sums[:, kind], self.class_df)

    def kind_sums(self, disparity: Disparity, examples: Ints) -> Floats | None:
        """The `listed_sums` of these classes, or None if they have too many outcomes."""
        budget = int(np.clip(self.cost(10_000) / 100, exact.QUICK, exact.MOST))
        enumerator = exact.Enumerator(disparity, budget)
        try:
            found = [self.class_law(enumerator, example) for example in examples.tolist()]
        except exact.TooLarge:
            return None
        return np.hstack([listed_sums(each.values[None], each.masses[None]) for each in found])

    def chi_square_error(self, disparity: Disparity, levels: Sequence[float]) -> Floats:
        """Judged by the multinomial law at the fitted shares, which strays at least as far."""
        if (cumulants := multinomial_cumulants(self.design, disparity)) is None:
            return np.full(len(levels), np.inf)
        total, df = cumulants.total(), np.array([self.df])
        return np.array([laws.chi_square_error(total, df, level)[0] for level in levels])


def _scorer(cells: CountDesign, disparity: Disparity, draws: int) -> Callable[[Ints], Floats]:
    """Gives drawn tables' terms: from a table of each cell's plausible counts, if that is less."""
    means, place = np.unique(cells.expected, return_inverse=True)
    lows, highs = plausible_counts(means)
    lengths = np.minimum(highs, cells.sizes.max()) - lows + 1
    if lengths.sum() > min(draws * len(place), _MOST_LOOKUP):
        return lambda counts: disparity.terms(counts.astype(float), cells.expected)
    table = disparity.terms(ranges(lows, lengths).astype(float), np.repeat(means, lengths))
    origins = (np.cumsum(lengths) - lengths - lows)[place]
    return lambda counts: table.take(counts + origins, mode="clip")
