"""The sizes and hypothesised shares of a table: all that its null law depends on."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cbmframe.arrays import Floats, Ints
from cbmframe.kernels.sampler import scramble


def bounds_of(lengths: Ints) -> Ints:
    """Where consecutive runs of these lengths start, and then where the last one ends."""
    bounds = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, out=bounds[1:])
    return bounds


def ranges(firsts: Ints, lengths: Ints) -> Ints:
    """The ranges first, first + 1, ... of these lengths, end to end."""
    bounds = bounds_of(lengths)
    return np.repeat(firsts - bounds[:-1], lengths) + np.arange(bounds[-1])


def batches(costs: np.ndarray, budget: float) -> list[slice]:
    """Cut a sequence into consecutive batches that each cost about `budget`."""
    batch = (np.cumsum(costs) - costs) // budget
    cuts = [0, *(np.flatnonzero(np.diff(batch)) + 1).tolist(), len(costs)]
    return list(map(slice, cuts[:-1], cuts[1:]))


@dataclass(frozen=True, eq=False)
class Design:
    """Class i has sizes[i] > 0 observations, and positive shares[starts[i]:starts[i + 1]]."""

    sizes: Ints
    starts: Ints
    shares: Floats

    @classmethod
    def of_counts(cls, counts: Floats, starts: Ints, shares: Floats) -> "Design":
        """The design of an observed table."""
        return cls(np.add.reduceat(counts, starts[:-1]).astype(np.int64), starts, shares)

    def __len__(self) -> int:
        return len(self.sizes)

    @cached_property
    def widths(self) -> Ints:
        """The number of categories in each class."""
        return np.diff(self.starts)

    @cached_property
    def expected(self) -> Floats:
        """The expected count of each cell. One that is whole but for rounding is made whole."""
        expected = self.spread(self.sizes) * self.shares
        whole = expected.round()
        return np.where(np.abs(expected - whole) <= 1e-15 * expected, whole, expected)

    @property
    def df(self) -> int:
        """The number of cells that are free to vary."""
        return len(self.shares) - len(self)

    def spread(self, by_class: np.ndarray) -> np.ndarray:
        """Repeat each class's value for its cells."""
        return np.repeat(by_class, self.widths)

    def total(self, by_cell: np.ndarray) -> np.ndarray:
        """Sum over the cells of each class."""
        return np.add.reduceat(by_cell, self.starts[:-1])

    def cells(self, classes: Ints | slice) -> Ints:
        """The positions of these classes' cells."""
        return ranges(self.starts[:-1][classes], self.widths[classes])

    def take(self, classes: Ints | slice) -> "Design":
        """The design of some of the classes."""
        shares = self.shares[self.cells(classes)]
        return Design(self.sizes[classes], bounds_of(self.widths[classes]), shares)

    def arranged(self, ties: Floats | None = None) -> tuple["Design", Ints]:
        """The design in an order that owes nothing to labels, and the classes in that order.

        Random draws are dealt out by position, so this keeps a renamed table's answer the same.
        Shares rise within a class. Classes go by size and shares, and like ones by `ties`.
        """
        # Single precision hides the rounding of shares that were rescaled in another order.
        rough = self.shares.astype(np.float32).view(np.uint32).astype(np.uint64)
        keys = [self.total(scramble(rough)), self.sizes]
        classes = np.lexsort(keys if ties is None else [ties, *keys])
        owners = self.spread(np.arange(len(self), dtype=np.uint64))
        rising = np.argsort(owners << np.uint64(32) | rough, kind="stable")
        return Design(self.sizes, self.starts, self.shares[rising]).take(classes), classes

    @cached_property
    def kinds(self) -> tuple[Ints, Ints]:
        """One class of each kind, and each class's kind.

        Classes of a kind have the same size and the same shares in some order, hence one law.
        """
        digest = self.total(scramble(self.shares.view(np.uint64)))
        digest += scramble(self.sizes.astype(np.uint64))
        _, examples, kind = np.unique(digest, return_index=True, return_inverse=True)
        return examples, kind

    @cached_property
    def chance_of_empty(self) -> Floats:
        """A bound on the chance that each class has an empty cell, tight where it is small."""
        with np.errstate(divide="ignore"):
            empty = np.exp(self.spread(self.sizes) * np.log1p(-self.shares))
        return np.minimum(self.total(empty), 1.0)
