"""A count table's residuals, and the classes and cells that stand out."""

from functools import cached_property

import numpy as np

from cbmframe.arrays import Floats, Ints
from cbmframe.counts.analysis import Findings
from cbmframe.counts.design import Design
from cbmframe.counts.disparities import Power
from cbmframe.reduction.counts import CountTable
from cbmframe.tables.labels import label_text


class CellView:
    """Quantities by cell, for the tables, the summary and the plot."""

    def __init__(self, table: CountTable) -> None:
        design = Design.of_counts(table.counts, table.starts, table.shares)
        self.table, self.sizes, self.expected = table, design.sizes, design.expected
        self.owner = design.spread(np.arange(len(design)))

    @cached_property
    def residuals(self) -> Floats:
        """Pearson's residuals."""
        return (self.table.counts - self.expected) / np.sqrt(self.expected)

    @cached_property
    def standardized(self) -> Floats:
        """Residuals with a variance of 1; 0 in a class of one category."""
        rest = 1 - self.table.shares
        return self.residuals / np.sqrt(np.where(rest > 0, rest, np.inf))

    @cached_property
    def surprise(self) -> Floats:
        """Each count's binomial deviance, which ranks sparse and full cells on one scale."""
        counts, sizes, deviance = self.table.counts, self.sizes[self.owner], Power(1.0).terms
        rest = np.maximum(sizes - self.expected, 1e-16 * sizes)
        return deviance(counts, self.expected) + deviance(sizes - counts, rest)

    def class_label(self, owner: int) -> str:
        """A class as it is printed."""
        return "" if self.table.classes is None else label_text(self.table.classes.labels[owner])

    def category_label(self, cell: int) -> str:
        """A cell's category as it is printed."""
        return label_text(self.table.categories.labels[self.table.category[cell]])

    def strongest_classes(self, findings: Findings, most: int) -> Ints:
        """Every class in order if there is room, and otherwise those that depart most."""
        if len(self.sizes) <= most:
            return np.arange(len(self.sizes))
        df = np.maximum(np.diff(self.table.starts) - 1, 1)
        excess = (findings.contributions - df) / np.sqrt(df)
        return np.lexsort((-excess, findings.adjusted))[:most]

    def strongest_cells(self, most: int) -> Ints:
        """The cells that depart most, in that order."""
        return np.argsort(-self.surprise.round(9), kind="stable")[:most]
