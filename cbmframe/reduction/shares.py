"""The hypothesis: an expected share for every cell, matched to the data by label."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias, TypeGuard

import numpy as np

from cbmframe import limits
from cbmframe.arrays import Floats, Ints
from cbmframe.errors import DataError, listed, quoted, suggestion
from cbmframe.reduction.totals import FEWER_COMBINATIONS
from cbmframe.tables.labels import Encoded, Factor, find_labels, label_text, objects

ByCategory: TypeAlias = dict[object, float]
Expected: TypeAlias = str | ByCategory | dict[object, ByCategory] | None

_FEWER_CELLS = (
    f"{FEWER_COMBINATIONS} If classes have different categories, give their shares in a column, "
    "with expected=."
)
_EXACT, _LOOSEST = 1e-6, 0.03  # conventional: the least and the most that rounding may explain


def class_name(classes: Factor | None, owner: int) -> str:
    """A phrase that places something in its class, or nothing where there are no classes."""
    if classes is None:
        return ""
    return f" for {quoted(classes.name)} = {quoted(label_text(classes.labels[owner]))}"


def cell_name(classes: Factor | None, owner: int, categories: Factor, category: int) -> str:
    """A cell by its labels."""
    return quoted(label_text(categories.labels[category])) + class_name(classes, owner)


@dataclass(frozen=True)
class ObservedCells:
    """One entry for each class and category that has a row.

    `row_name` says where an entry's first row is, and is None where the engine has no rows.
    `share_range` has two rows: the least and the greatest of a column of shares, if one was read.
    `blanks` has the class, if there are classes, and the category of each count left blank.
    """

    classes: Factor | None
    categories: Factor
    owner: Ints
    category: Ints
    counts: Floats
    n_dropped: int
    row_name: Callable[[int], str] | None = None
    share_range: Floats | None = None
    blanks: tuple[Encoded, ...] = ()

    @cached_property
    def sizes(self) -> Floats:
        """The number of observations in each class."""
        classes = 1 if self.classes is None else len(self.classes.labels)
        return np.bincount(self.owner, self.counts, classes).astype(float)

    def classes_with_counts(self, notes: list[str]) -> Factor | None:
        """The classes that have any observations."""
        kept = self.sizes > 0
        if self.classes is None or kept.all():
            return self.classes
        empty = listed(map(label_text, self.classes.labels[~kept]))
        notes.append(f"Classes with no observations were left out: {empty}.")
        return replace(self.classes, labels=self.classes.labels[kept])

    def occupied(self, notes: list[str]) -> "ObservedCells":
        """Only the entries and the classes that have observations."""
        own, owner = self.counts > 0, ((self.sizes > 0).cumsum() - 1)[self.owner]
        entries = owner[own], self.category[own], self.counts[own]
        return ObservedCells(
            self.classes_with_counts(notes), self.categories, *entries, self.n_dropped
        )

    def regrouped(self, categories: Factor, targets: Ints) -> "ObservedCells":
        """Add each category's counts to its target among new ones, or drop them for -1."""
        own, width = targets[self.category] >= 0, len(categories.labels)
        keys, entry = np.unique(
            (self.owner * width + targets[self.category])[own], return_inverse=True
        )
        entries = keys // width, keys % width, np.bincount(entry, self.counts[own]).astype(float)
        return ObservedCells(self.classes, categories, *entries, self.n_dropped)

    def name(self, entry: int) -> str:
        """An entry by its labels, and by its row where that is known."""
        name = cell_name(self.classes, self.owner[entry], self.categories, self.category[entry])
        return name if self.row_name is None else f"{name} ({self.row_name(entry)})"


@dataclass(frozen=True)
class GivenShares:
    """The cells that a hypothesis names, with their shares as the user gave them.

    `categories` starts with those of the data, and goes on to any that only the hypothesis has.
    """

    categories: Factor
    owner: Ints
    category: Ints
    values: Floats


def is_by_class(expected: object) -> TypeGuard[dict[object, ByCategory]]:
    """Whether `expected` is a mapping of mappings."""
    return isinstance(expected, dict) and isinstance(next(iter(expected.values())), dict)


def equal(cells: ObservedCells, notes: list[str]) -> GivenShares:
    """Equal shares of every category that any class has, or that the column's type declares."""
    width = len(cells.categories.labels)
    shares = in_every_class(cells, cells.categories, np.arange(width), np.full(width, 1 / width))
    rows = np.bincount(cells.category, minlength=width)
    if not rows.all():
        names = listed(map(label_text, cells.categories.labels[rows == 0]), most=5)
        notes.append(
            f"Declared categories with no rows count as 0: {names}. If they cannot occur, remove "
            "them from the column's categories."
        )
    partial = (rows > 0) & (rows < np.count_nonzero(np.bincount(cells.owner)))
    if partial.any():
        names = listed(map(label_text, cells.categories.labels[partial]), most=5)
        notes.append(
            f"Categories seen in only some classes count as 0 in the rest: {names}. If classes "
            "have different categories, give their shares with expected=."
        )
    return shares


def from_column(cells: ObservedCells, name: str) -> GivenShares:
    """Shares from a column, whose rows must agree within a cell."""
    assert cells.share_range is not None
    least, greatest = cells.share_range
    if (unequal := greatest - least > 1e-9 * np.abs(greatest)).any():
        entry = int(unequal.argmax())
        raise DataError(
            f"{quoted(name)} gives {cells.name(entry)} more than one share, from "
            f"{least[entry]:g} to {greatest[entry]:g}. Give each of its rows the same share."
        )
    if (negative := least < 0).any():
        entry = int(negative.argmax())
        raise DataError(
            f"{quoted(name)} is {least[entry]:g} at {cells.name(entry)}, but a share cannot be "
            "negative."
        )
    given = ~np.isnan(least)
    return GivenShares(cells.categories, cells.owner[given], cells.category[given], least[given])


def from_mapping(cells: ObservedCells, mapping: ByCategory, notes: list[str]) -> GivenShares:
    """The same shares in every class."""
    categories, positions = _extended(cells.categories, list(mapping), notes)
    return in_every_class(cells, categories, positions, np.array(list(mapping.values())))


def from_mappings(
    cells: ObservedCells, mappings: dict[object, ByCategory], notes: list[str]
) -> GivenShares:
    """Shares class by class."""
    classes = cells.classes
    assert classes is not None
    owners = np.array(find_labels(classes.labels, list(mappings)))
    absent = [label_text(key) for key, owner in zip(mappings, owners, strict=True) if owner < 0]
    named = np.bincount(owners[owners >= 0], minlength=len(classes.labels))
    if (faulty := (named > 1) | ((named == 0) & (cells.sizes > 0))).any():
        owner = int(faulty.argmax())
        hint = suggestion(label_text(classes.labels[owner]), absent) if absent else ""
        fault = "no shares" if named[owner] == 0 else "more than one set of shares"
        raise DataError(f"expected has {fault}{class_name(classes, owner)}. {hint}".strip())
    if absent:
        notes.append(f"Classes in expected that have no rows were left out: {listed(absent)}.")
    used = [each for each, owner in zip(mappings.values(), owners, strict=True) if owner >= 0]
    keys = [label_text(key) for each in used for key in each]
    distinct = list(dict.fromkeys(keys))
    categories, positions = _extended(cells.categories, distinct, notes)
    position_of = dict(zip(distinct, positions.tolist(), strict=True))
    return GivenShares(
        categories,
        np.repeat(owners[owners >= 0], [len(each) for each in used]),
        np.array([position_of[key] for key in keys], dtype=np.int64),
        np.array([share for each in used for share in each.values()]),
    )


def in_every_class(
    cells: ObservedCells, categories: Factor, positions: Ints, values: Floats
) -> GivenShares:
    """The categories at `positions` have these shares, whatever the class."""
    classes = len(cells.sizes)
    limits.check_cells(classes * len(values), _FEWER_CELLS)
    owner = np.repeat(np.arange(classes), len(values))
    return GivenShares(categories, owner, np.tile(positions, classes), np.tile(values, classes))


def _extended(seen: Factor, keys: Sequence[object], notes: list[str]) -> tuple[Factor, Ints]:
    """The categories with those that only `keys` has, and the position of each key."""
    positions = np.array(find_labels(seen.labels, keys), dtype=np.int64)
    unseen = [key for key, position in zip(keys, positions, strict=True) if position < 0]
    if not unseen:
        return seen, positions
    positions[positions < 0] = len(seen.labels) + np.arange(len(unseen))
    texts = list(map(label_text, unseen))
    notes.append(f"Categories in expected that are not in the data count as 0: {listed(texts)}.")
    labels = objects([*map(label_text, seen.labels), *texts])
    if seen.labels.dtype.kind in "iuf":
        with contextlib.suppress(ValueError):
            extra = np.array(texts, dtype=float if seen.labels.dtype.kind == "f" else np.int64)
            labels = np.concatenate([seen.labels, extra])
    return Factor(seen.name, labels, seen.ordered), positions


def rescaled(
    values: Floats, starts: Ints, sizes: Floats, classes: Factor | None, notes: list[str]
) -> Floats:
    """Shares that sum to 1 in each class, from rounded shares, percentages or expected counts.

    A sum may miss by what rounding explains. Any more could be a category left out.
    """
    firsts, widths = starts[:-1], np.diff(starts)
    sums = np.add.reduceat(values, firsts)
    if (np.abs(sums - 1) > _EXACT).any():
        slack = np.minimum.reduceat(_half_unit(values), firsts) * widths
        targets = np.array([np.ones_like(sums), sizes, np.full_like(sums, 100)])
        misses = np.abs(sums - targets)
        fits = misses <= np.clip(slack, _EXACT * targets, _LOOSEST * targets) * (1 + 1e-9)
        if not (valid := fits.any(axis=0)).all():
            owner = int(valid.argmin())
            raise DataError(
                f"The expected shares{class_name(classes, owner)} sum to {sums[owner]:.7g}. They "
                f"must sum to 1, to 100 as percentages, or to the {sizes[owner]:,.0f} observations "
                "as expected counts. Check that every category has a share, even one that was "
                "never observed, and divide ratios such as 9:3:3:1 by their sum."
            )
        reading = np.where(fits, misses / targets, np.inf).argmin(axis=0)
        for kind, words in enumerate(("rounded shares", "expected counts", "percentages")):
            if (alike := (reading == kind) & (np.abs(sums - 1) > _EXACT)).any():
                owner = int(alike.argmax())
                notes.append(
                    f"The expected values were read as {words}, and rescaled to sum to 1. Their "
                    f"sum{class_name(classes, owner)} was {sums[owner]:.7g}."
                )
    return values / np.repeat(sums, widths)


def _half_unit(values: Floats) -> Floats:
    """Half a unit in the last decimal place that each value is written to."""
    half = np.zeros(len(values))
    for decimals in range(6, -1, -1):
        with np.errstate(over="ignore", invalid="ignore"):
            whole = np.abs(values - values.round(decimals)) <= 2e-7 * values
        half[whole] = 0.5 * 10.0**-decimals
    return half
