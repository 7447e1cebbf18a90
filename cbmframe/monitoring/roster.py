"""The labels that a monitor knows, across batches that may type or spell them differently."""

from dataclasses import dataclass, replace

import numpy as np

from cbmframe.arrays import Bools, Ints, Labels
from cbmframe.errors import DataError, quoted
from cbmframe.tables.factors import natural_factor
from cbmframe.tables.labels import (
    Coded,
    Encoded,
    Factor,
    align_labels,
    label_array,
    label_text,
)


@dataclass(frozen=True, eq=False)
class Roster:
    """Labels as they were declared, or else in order of arrival, so that no code ever changes.

    `levels` is the order that the column's own type gives, as an ordered categorical's does.
    """

    name: str
    labels: Labels
    declared: bool = False
    levels: Labels | None = None

    def __len__(self) -> int:
        return len(self.labels)

    def arranged(self) -> tuple[Factor, Ints]:
        """The labels in the order of the analysis, and where each stands in `labels`."""
        if self.declared:
            return Factor(self.name, self.labels, True), np.arange(len(self))
        if self.levels is None:
            encoded = Encoded(np.arange(len(self)), self.labels)
            return natural_factor(self.name, encoded, np.ones(len(self), bool), [])
        ranks = align_labels(self.levels, self.labels, loosely=True)
        if (ranks < 0).any():
            stray = quoted(label_text(self.labels[ranks.argmin()]))
            raise DataError(
                f"Earlier rows gave {quoted(self.name)} an order that has no place for {stray}. "
                "Start the monitor with the groups listed in order=."
            )
        return Factor(self.name, self.labels[ranks.argsort()], True), ranks.argsort()

    def with_levels(self, levels: Labels | None) -> "Roster":
        """Adopt a batch's order, unless an earlier one already covers every label."""
        if levels is None or self.declared:
            return self
        if self.levels is not None and (align_labels(self.levels, self.labels, True) >= 0).all():
            return self
        return replace(self, levels=levels)

    def admit(self, column: Coded) -> tuple["Roster", Ints]:
        """The roster with a batch's new labels at its end, and each row's code in it."""
        labels = column.factor.labels
        places = align_labels(self.labels, labels, self.declared)
        new = _in_order_of_arrival(column, places < 0)
        places[new] = len(self) + np.arange(len(new))
        codes = np.append(places, -1)[column.codes]
        if not len(new):
            return self, codes
        joined = label_array([*self.labels, *labels[new]]) if len(self) else labels[new]
        return replace(self, labels=joined), codes


def _in_order_of_arrival(column: Coded, wanted: Bools) -> Ints:
    """The wanted labels that some row has, by their first rows."""
    rows = len(column.codes)
    first_row = np.full(len(wanted) + 1, rows)  # the last is for missing labels
    if wanted.any():
        np.minimum.at(first_row, column.codes, np.arange(rows))
    present = np.flatnonzero(wanted & (first_row[:-1] < rows))
    return present[first_row[present].argsort()]
