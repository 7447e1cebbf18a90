"""The cells that the data give, before any hypothesis adds those that they leave out."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cbmframe.arrays import Floats, Ints
from cbmframe.errors import quoted
from cbmframe.tables.labels import Factor, label_text


def class_name(classes: Factor | None, owner: int) -> str:
    """A phrase that places something in its class, or nothing where there are no classes."""
    if classes is None:
        return ""
    return f" for {quoted(classes.name)} = {quoted(label_text(classes.labels[owner]))}"


def cell_name(classes: Factor | None, owner: int, categories: Factor, category: int) -> str:
    """A cell by its labels."""
    return quoted(label_text(categories.labels[category])) + class_name(classes, owner)


@dataclass(frozen=True)
class Cells:
    """One entry for each class and category that has a row.

    `row_name` says where an entry's first row is, and is None where the engine has no rows.
    """

    classes: Factor | None
    categories: Factor
    owner: Ints
    category: Ints
    counts: Floats
    row_name: Callable[[int], str] | None

    @property
    def sizes(self) -> Floats:
        """The number of observations in each class."""
        return np.bincount(self.owner, self.counts).astype(float)

    def name(self, entry: int) -> str:
        """An entry by its labels, and by its row where that is known."""
        name = cell_name(self.classes, self.owner[entry], self.categories, self.category[entry])
        return name if self.row_name is None else f"{name} ({self.row_name(entry)})"
