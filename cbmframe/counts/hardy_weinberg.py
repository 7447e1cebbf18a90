"""The exact conditional test of Hardy-Weinberg proportions (Levene, 1949; Haldane, 1954)."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import numpy as np

from cbmframe.arrays import Bools, Floats, Ints, bounds_of, ranges
from cbmframe.counts import exact
from cbmframe.counts.conditional import TILT_STEPS, ConditionalModel, log_factorials, stream
from cbmframe.counts.cumulants import LISTED_ROWS, listed_sums
from cbmframe.counts.design import FULL_REACH, OUTSIDE, USUAL_REACH, CountDesign, batches, kinds_of
from cbmframe.counts.disparities import Disparity
from cbmframe.counts.simulation import Sampler
from cbmframe.kernels.conditional import draw_genotypes
from cbmframe.kernels.sampler import WIDEST, scramble, simulate_listed
from cbmframe.kernels.threads import map_blocks

_MOST_LISTED, _POINTS_IN_BLOCK = 50_000, 100_000
_PAIR, _LISTED = 12.0, 1.0  # the costs of a draw


def genotypes(bounds: Ints) -> tuple[Ints, Ints]:
    """The positions of each genotype's two alleles, where class i has bounds[i]:bounds[i + 1]."""
    firsts = np.repeat(bounds[:-1], np.diff(bounds))
    partners = np.arange(bounds[-1]) - firsts + 1
    return ranges(firsts, partners), np.repeat(np.arange(bounds[-1]), partners)


@dataclass(frozen=True, eq=False)
class HardyWeinberg(ConditionalModel):
    """Class i's allele counts, all above 0, are alleles[bounds[i]:bounds[i + 1]].

    With two alleles the number of heterozygotes fixes the table, so the outcomes are listed.
    """

    alleles: Ints
    bounds: Ints

    held = "allele counts"

    @classmethod
    def fit(cls, alleles: Ints, bounds: Ints) -> Self:
        """The model whose cells are the `genotypes` of these alleles."""
        widths, sizes = np.diff(bounds), np.add.reduceat(alleles, bounds[:-1]) // 2
        frequencies, (one, other) = alleles / np.repeat(2 * sizes, widths), genotypes(bounds)
        shares = frequencies[one] * frequencies[other] * np.where(one == other, 1, 2)
        design = CountDesign(sizes, bounds_of(widths * (widths + 1) // 2), shares)
        return cls(design, alleles, bounds)

    @cached_property
    def _widths(self) -> Ints:
        return np.diff(self.bounds)

    @property
    def frequencies(self) -> Floats:
        """Each allele's share of its class."""
        return self.alleles / np.repeat(2 * self.design.sizes, self._widths)

    @property
    def class_df(self) -> Ints:
        return self.design.widths - self._widths

    @cached_property
    def _digests(self) -> Ints:
        return np.add.reduceat(scramble(self.alleles.astype(np.uint64)), self.bounds[:-1])

    @cached_property
    def kinds(self) -> tuple[Ints, Ints]:
        return kinds_of(self._digests)

    def variance_ratios(self) -> Floats:
        one, other = genotypes(self.bounds)
        p, q = self.frequencies[one], self.frequencies[other]
        return (1 - p) * (1 - q) + np.where(one == other, 0, p * q)

    def arranged(self, ties: Floats | None = None) -> tuple[Self, Ints]:
        """Common alleles lead. Classes go by the length of their lists, which batches them well."""
        owners = np.repeat(np.arange(len(self.design)), self._widths)
        model = self.fit(self.alleles[np.lexsort([-self.alleles, owners])], self.bounds)
        keys = [self._digests, model._lengths, self._widths]
        classes = np.lexsort(keys if ties is None else [ties, *keys])
        return model.take(classes), classes

    def take(self, classes: Ints) -> Self:
        widths = self._widths[classes]
        return self.fit(self.alleles[ranges(self.bounds[classes], widths)], bounds_of(widths))

    def draw(self, draws: int, rng: np.random.Generator) -> Ints:
        counts = np.zeros((draws, len(self.design.shares)), np.int64)
        fit = self.design.sizes, self.bounds, self.alleles
        draw_genotypes(*fit, log_factorials(), stream(rng), counts)
        return counts

    def class_law(self, enumerator: exact.Enumerator, example: int, later: int = 0) -> exact.Atoms:
        one = self.take(np.array([example]))
        steps = _steps(len(one.alleles), one.design.expected)
        return enumerator.conditional_law(one.alleles, steps, len(one.design.shares) + later)

    # Two alleles

    def _windows(self, classes: Ints, reach: tuple[float, int]) -> tuple[Ints, Ints]:
        """The fewest homozygotes of the second allele that are plausible, and how many values."""
        first, second = self.alleles[self.bounds[classes]], self.alleles[self.bounds[classes] + 1]
        sizes = self.design.sizes[classes]
        q = second / (2 * sizes)
        span = reach[0] * np.sqrt(sizes) * q * (1 - q) + reach[1]
        lows = np.maximum(
            (sizes * q * q - span).astype(np.int64), np.maximum(second - first, 0) // 2
        )
        return lows, np.minimum((sizes * q * q + span).astype(np.int64), second // 2) - lows + 1

    @cached_property
    def _lengths(self) -> Ints:
        """How many outcomes each class would list. Without two alleles, that is too many."""
        lengths, pairs = (
            np.full(len(self.design), _MOST_LISTED + 1),
            np.flatnonzero(self._widths == 2),
        )
        lengths[pairs] = self._windows(pairs, USUAL_REACH)[1]
        return lengths

    def _listing(
        self,
        disparities: Sequence[Disparity],
        classes: Ints,
        reach: tuple[float, int] = USUAL_REACH,
    ) -> tuple[Floats, Floats, Ints]:
        """Statistics shaped (statistic, kind, outcome), their chances, and the classes' kinds."""
        firsts, kind = kinds_of(self._digests[classes])
        examples = classes[firsts]
        lows, lengths = (each[:, None] for each in self._windows(examples, reach))
        places = np.arange(lengths.max())
        second = (lows + np.minimum(places, lengths - 1)).astype(float)
        mixed = self.alleles[self.bounds[examples] + 1, None] - 2 * second
        first = self.design.sizes[examples, None] - mixed - second
        with np.errstate(divide="ignore"):
            ratios = np.log(np.abs(mixed * (mixed - 1)) / (4 * (first + 1) * (second + 1)))
        logs = np.zeros(ratios.shape)
        np.cumsum(ratios[:, :-1], axis=1, out=logs[:, 1:])
        logs[places >= lengths] = -np.inf
        masses = np.exp(logs - logs.max(axis=1, keepdims=True))
        expected = self.design.expected[self.design.cells(examples)].reshape(-1, 3).T[..., None]
        counts = np.array([first, mixed, second])
        values = np.array([each.terms(counts, expected).sum(axis=0) for each in disparities])
        return values, masses / masses.sum(axis=1, keepdims=True), kind

    def _by_batch(self, work: Callable[[Ints], Floats], classes: Ints, lengths: Ints) -> Floats:
        """`work` for batches of classes whose lists are of like length, joined on the last axis."""
        order = np.argsort(lengths, kind="stable")
        blocks = [classes[order[each]] for each in batches(lengths[order] + 20, _POINTS_IN_BLOCK)]
        with np.errstate(over="ignore"):
            found = np.concatenate(map_blocks(work, blocks, "Listing outcomes"), axis=-1)
        return found[..., np.argsort(order)]

    def kind_sums(self, disparity: Disparity, examples: Ints) -> Floats | None:
        def sums_of(classes: Ints) -> Floats:
            values, masses, kind = self._listing([disparity], classes)
            return listed_sums(values[0], masses)[:, kind]

        listed = self._lengths[examples] <= _MOST_LISTED
        sums = np.empty((LISTED_ROWS, len(examples)))
        if not listed.all():
            if (others := super().kind_sums(disparity, examples[~listed])) is None:
                return None
            sums[:, ~listed] = others
        if len(pairs := examples[listed]):
            sums[:, listed] = self._by_batch(sums_of, pairs, self._lengths[pairs])
        return sums

    def class_tails(
        self, disparity: Disparity, marks: Floats, level: float, *, curves: bool
    ) -> Floats:
        """Exact. The few that lie far out are summed again over longer lists."""

        def tails_of(reach: tuple[float, int], classes: Ints) -> Floats:
            values, masses, kind = self._listing([disparity], classes, reach)
            return (masses[kind] * (values[0, kind] >= marks[classes, None])).sum(axis=1)

        tails, wanted = np.full(len(marks), np.nan), self._lengths <= _MOST_LISTED
        for reach in (USUAL_REACH, FULL_REACH):
            if len(classes := np.flatnonzero(wanted)):
                lengths = self._windows(classes, reach)[1]
                tails[classes] = self._by_batch(partial(tails_of, reach), classes, lengths)
            wanted = tails < 1e8 * OUTSIDE
        return np.minimum(tails, 1.0)

    @property
    def _is_aliased(self) -> Bools:
        return self._lengths <= WIDEST

    def draw_costs(self) -> Floats:
        return np.where(self._is_aliased, _LISTED, _PAIR * self._widths**2)

    def cost(self, draws: int, *, tilted: bool = False) -> float:
        listed = self._is_aliased.sum() * (4 * _PAIR - _LISTED) * TILT_STEPS * draws
        return super().cost(draws, tilted=tilted) + float(listed) * tilted

    def parts(self, costs: Floats, budget: float) -> list[Ints]:
        aliased = self._is_aliased
        costs = costs + 300 * self._lengths * aliased  # which bounds the memory of a list
        groups = (np.flatnonzero(aliased), np.flatnonzero(~aliased))
        return [own[each] for own in groups if len(own) for each in batches(costs[own], budget)]

    def sampler(
        self, disparities: Sequence[Disparity], draws: int, tilts: Floats | None
    ) -> Sampler:
        if tilts is not None or not self._is_aliased.all():
            return super().sampler(disparities, draws, tilts)
        values, masses, kind = self._listing(disparities, np.arange(len(self.design)))

        def sample(rng: np.random.Generator, marks: Floats, totals: Floats, hits: Ints) -> None:
            simulate_listed(masses, values, kind, marks, stream(rng), totals, hits)

        return sample


def _steps(width: int, expected: Floats) -> Iterator[exact.CellStep]:
    """Use up allele after allele, from the last. A state is what is left of each."""
    others, ones = genotypes(np.array([0, width]))
    for other, one, mean in zip(others[::-1], ones[::-1], expected[::-1], strict=True):
        uses = np.bincount([one, other], minlength=width)
        yield exact.CellStep(mean, uses, partial(_limits, one, other))


def _limits(one: int, other: int, states: Ints) -> tuple[Ints, Ints]:
    unpaired = states[:, one] - states[:, :other].sum(axis=1)
    if one == other:
        return (unpaired + 1) // 2, states[:, one] // 2
    return unpaired, np.minimum(states[:, one], states[:, other])
