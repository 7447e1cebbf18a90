"""How the rows were drawn: in clusters, from subjects, with weights, or as counts."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cbmframe.arrays import Bools, Floats, Ints
from cbmframe.formula.terms import Term, column_term


@dataclass(frozen=True)
class Sampling:
    """The names of the columns. A `subject` has an effect, and by default is a cluster."""

    cluster: tuple[str, ...] = ()
    subject: str | None = None
    weights: str | None = None
    counts: str | None = None

    @property
    def options(self) -> list[str]:
        """The options that were given."""
        given = (self.cluster or None, self.subject, self.weights, self.counts)
        names = ("cluster", "paired", "weights", "counts")
        return [name for name, value in zip(names, given, strict=True) if value is not None]

    @property
    def labels(self) -> list[Term]:
        return [column_term(name) for name in (*self.cluster, self.subject) if name is not None]

    @property
    def numbers(self) -> list[Term]:
        return [column_term(name) for name in (self.weights, self.counts) if name is not None]

    @property
    def units(self) -> str | None:
        """What the clusters are called."""
        return ":".join(self.cluster) or self.subject

    @property
    def needs_model(self) -> bool:
        return self.units is not None or self.weights is not None

    @property
    def allows_pooling(self) -> bool:
        """Whether the rows could be independent with one variance, given the model's effects."""
        return not self.cluster and self.weights is None

    def respelt(self, resolve: Callable[[Sequence[Term]], Sequence[Term]]) -> "Sampling":
        """With each name as a source spells it."""

        def spelling(name: str | None) -> str | None:
            return None if name is None else resolve([column_term(name)])[0].column

        cluster = tuple(str(spelling(name)) for name in self.cluster)
        return Sampling(cluster, *map(spelling, (self.subject, self.weights, self.counts)))


class RowSampling(NamedTuple):
    """Each row's cluster and subject, or -1; and its weight and its count, or NaN.

    A row that stands for several unlike ones has their `unseen` variance.
    """

    cluster: Ints | None = None
    subject: Ints | None = None
    weights: Floats | None = None
    copies: Floats | None = None
    unseen: Floats | None = None

    def is_known(self, rows: int) -> Bools:
        """The rows that have all of these, and that count for something."""
        known = np.ones(rows, np.bool_)
        for codes in (self.cluster, self.subject):
            if codes is not None:
                known &= codes >= 0
        for amounts in (self.weights, self.copies):
            if amounts is not None:
                known &= amounts > 0
        return known


PLAIN, PLAIN_ROWS = Sampling(), RowSampling()
