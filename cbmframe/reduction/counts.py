"""Reduce any of the three forms of count data to a table of cells with their expected shares."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from cbmframe.arrays import Bools, Floats, Ints
from cbmframe.errors import DataError, FormulaError, OptionError, listed, quoted
from cbmframe.formula.parser import OTHER_COLUMNS, Formula, column_term
from cbmframe.limits import MAX_CATEGORIES
from cbmframe.reduction import shares
from cbmframe.reduction.records import Totals
from cbmframe.reduction.shares import GivenShares, ObservedCells, cell_name, class_name
from cbmframe.reduction.source import Source, open_source
from cbmframe.tables.labels import Factor, label_text, objects

LARGEST_CLASS = 10**15
"""Counts stay whole numbers in float64 up to this, with room for the windows around them."""

_FORMS = (
    "Write 'count ~ category | class' for counts in rows, '~ category | class' for one row for "
    "each observation, or 'a + b + c ~ class' for a column of counts for each category."
)


@dataclass(frozen=True)
class CountTable:
    """Class i's cells are starts[i]:starts[i + 1], in the order of their categories.

    Every class has observations, and positive shares that sum to 1. `classes` is None where the
    formula names none. `hypothesis` says in a few words where the shares came from.
    """

    classes: Factor | None
    categories: Factor
    starts: Ints
    category: Ints
    counts: Floats
    shares: Floats
    hypothesis: str
    n_dropped: int
    notes: tuple[str, ...]

    def owner(self, cell: int) -> int:
        """A cell's class."""
        return int(self.starts.searchsorted(cell, side="right")) - 1

    def class_label(self, owner: int) -> str:
        """A class as it is printed."""
        return "" if self.classes is None else label_text(self.classes.labels[owner])

    def cell_name(self, cell: int) -> str:
        """Where a user finds a cell."""
        return cell_name(self.classes, self.owner(cell), self.categories, int(self.category[cell]))


def is_wide(formula: Formula) -> bool:
    """Whether the left side lists one column of counts for each category."""
    return len(formula.left) > 1 or formula.left == (OTHER_COLUMNS,)


def check_formula(formula: Formula, expected: shares.Expected) -> None:
    """Refuse a formula that is none of the three forms, or that does not suit `expected`."""
    wide = is_wide(formula)
    if len(formula.right) > 1:
        fault = "has more than one term after the '~'"
    elif wide and formula.by is not None:
        fault = "has both several count columns and a '|'"
    elif not wide and not formula.right:
        fault = "names no categories"
    else:
        fault = ""
    if fault:
        raise FormulaError(f"The formula {quoted(formula.text)} {fault}. {_FORMS}")
    if wide and isinstance(expected, str):
        raise OptionError(
            f"expected names one column, {quoted(expected)}, but each category has a column of "
            f"its own here. Give a mapping from those columns' names to shares."
        )
    if shares.is_by_class(expected) and not (formula.right if wide else formula.by):
        raise OptionError(f"expected gives shares by class, but the formula has no class. {_FORMS}")


def read_counts(
    data: object, formula: Formula, expected: shares.Expected, file_options: Mapping[str, object]
) -> CountTable:
    """Total the counts, and give every cell its share."""
    named = list(expected) if isinstance(expected, Mapping) else []
    source = open_source(data, file_options, formula, named)
    cells, totals = _read_cells(source, formula, expected)
    notes = list(totals.notes)
    if not cells.counts.any():
        dropped = f" {totals.n_dropped:,} rows had a missing value." if totals.n_dropped else ""
        raise DataError(f"There are no observations to test: no count is above 0.{dropped}")
    if totals.n_dropped and formula.left:
        notes.append(
            "A dropped row adds nothing to its category. If its count was not really 0, the rest "
            "of its class will seem not to fit: remove the whole class, or find the count."
        )
    hypothesis, given = _hypothesis(cells, totals, expected, notes)
    kept, starts, category, counts, values = _matched(cells, given, notes)
    classes = cells.classes and replace(cells.classes, labels=cells.classes.labels[kept])
    sizes = np.add.reduceat(counts, starts[:-1])
    _check_limits(classes, sizes, np.diff(starts))
    values = shares.rescaled(values, starts, sizes, classes, notes)
    if len(values) == len(sizes):
        raise DataError(
            f"No class has a second category of {quoted(given.categories.name)}, so there is "
            "nothing to test. If some categories were never observed, name them in expected=."
        )
    cell_arrays = starts, category, counts, values
    about = hypothesis, totals.n_dropped, tuple(notes)
    return CountTable(classes, given.categories, *cell_arrays, *about)


def _check_limits(classes: Factor | None, sizes: Floats, widths: Ints) -> None:
    for amounts, limit, what, advice in (
        (sizes, LARGEST_CLASS, "observations", "Check that the values are counts."),
        (widths, MAX_CATEGORIES, "categories", "Check that they are not ids or measurements."),
    ):
        if amounts.max() > limit:
            where = class_name(classes, int(amounts.argmax()))
            raise DataError(
                f"There are {amounts.max():,.0f} {what}{where}, and the limit is {limit:,}. "
                f"{advice}"
            )


def _read_cells(
    source: Source, formula: Formula, expected: shares.Expected
) -> tuple[ObservedCells, Totals]:
    wide = is_wide(formula)
    formula = source.expand(formula, margins=False)
    keys = [*filter(None, [formula.by]), *formula.right]
    constants = [column_term(expected)] if isinstance(expected, str) else []
    totals = source.totals(keys, formula.left, constants)
    entries, width = totals.sums.shape[1], len(formula.left) if wide else 1
    by = totals.keys[0] if len(keys) == (1 if wide else 2) else None
    owner = np.repeat(by.codes if by else np.zeros(entries, int), width).astype(np.int64)
    if wide:
        categories = Factor("category", objects([term.name for term in formula.left]), True)
        category: Ints = np.tile(np.arange(width), entries)
    else:
        categories, category = totals.keys[-1].factor, totals.keys[-1].codes
    rows = totals.first_rows
    # In the wide form, an entry's first row need not be the one that holds a given count.
    row_name = None if rows is None or wide else lambda entry: source.row_name(int(rows[entry]))
    counts = totals.sums.T.ravel()
    classes = by.factor if by else None
    return ObservedCells(classes, categories, owner, category, counts, row_name), totals


def _hypothesis(
    cells: ObservedCells, totals: Totals, expected: shares.Expected, notes: list[str]
) -> tuple[str, GivenShares]:
    if expected is None:
        return "equal shares", shares.equal(cells, notes)
    if isinstance(expected, str):
        given = shares.from_column(cells, expected, totals.least[0], totals.greatest[0])
        return f"the shares of column {quoted(expected)}", given
    if shares.is_by_class(expected):
        return "the given shares", shares.from_mappings(cells, expected, notes)
    return "the given shares", shares.from_mapping(cells, cast(shares.ByCategory, expected), notes)


def _matched(
    cells: ObservedCells, given: GivenShares, notes: list[str]
) -> tuple[Bools, Ints, Ints, Floats, Floats]:
    """The classes with observations and where they start; each cell's category, count and share."""
    width, kept = len(given.categories.labels), cells.sizes > 0
    keys = given.owner * width + given.category
    order = np.argsort(keys, kind="stable")
    keys, values = keys[order], given.values[order]
    if (twice := np.flatnonzero(np.diff(keys) == 0)).size:
        owner, category = divmod(int(keys[twice[0]]), width)
        name = cell_name(cells.classes, owner, given.categories, category)
        raise DataError(f"expected names {name} twice, in different spellings. Keep one.")
    possible = (values > 0) & kept[keys // width]
    observed = np.flatnonzero(cells.counts)
    wanted = (cells.owner * width + cells.category)[observed]
    if not (found := np.isin(wanted, keys[possible])).all():
        first = int(found.argmin())
        raise _no_share(cells, given, int(observed[first]), wanted[first] in keys)
    keys, values = keys[possible], values[possible]
    counts = np.zeros(len(keys))
    counts[keys.searchsorted(wanted)] = cells.counts[observed]
    if cells.classes is not None and not kept.all():
        empty = listed(map(label_text, cells.classes.labels[~kept]))
        notes.append(f"Classes with no observations were left out: {empty}.")
    starts = np.append(keys.searchsorted(np.flatnonzero(kept) * width), len(keys))
    return kept, starts.astype(np.int64), keys % width, counts, values


def _no_share(cells: ObservedCells, given: GivenShares, entry: int, is_zero: bool) -> DataError:
    seen = f"{cells.name(entry)} has a count of {cells.counts[entry]:,.0f}"
    if is_zero:
        return DataError(
            f"{seen} but an expected share of 0, so the hypothesis cannot be true as it stands. "
            "Give the category a share above 0, or remove its rows if they are mistakes."
        )
    unseen = list(map(label_text, given.categories.labels[len(cells.categories.labels) :]))
    hint = f" These are in expected but not in the data: {listed(unseen)}." if unseen else ""
    return DataError(f"{seen} but no expected share. Give it one, or remove its rows.{hint}")
