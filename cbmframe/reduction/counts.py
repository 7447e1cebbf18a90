"""Reduce any of the three forms of count data to cells, and match fixed shares with them."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from cbmframe.arrays import Floats, Ints
from cbmframe.errors import DataError, FormulaError, OptionError, listed, quoted, suggestion
from cbmframe.formula.parser import Formula
from cbmframe.formula.terms import OTHER_COLUMNS, column_term
from cbmframe.reduction import shares
from cbmframe.reduction.pipeline import read_totals
from cbmframe.reduction.shares import GivenShares, ObservedCells, cell_name, class_name
from cbmframe.sources.source import Source
from cbmframe.tables.factors import combined
from cbmframe.tables.labels import Coded, Encoded, Factor, align_labels, label_text, objects

LARGEST_CLASS = 10**15
"""Counts stay whole numbers in float64 up to this, with room for the windows around them."""

_FORMS = (
    "Write 'count ~ category | class' for counts in rows, '~ category | class' for one row for "
    "each observation, or 'a + b + c ~ class' for a column of counts for each category."
)


@dataclass(frozen=True)
class CountTable:
    """Class i has observations, and the cells starts[i]:starts[i + 1].

    `classes` is None where the formula names none. `pooled` says whether each class's first and
    last cell also hold the values beyond them.
    """

    classes: Factor | None
    categories: Factor
    starts: Ints
    category: Ints
    counts: Floats
    pooled: tuple[bool, bool] = (False, False)

    def owner(self, cell: int) -> int:
        """A cell's class."""
        return int(self.starts.searchsorted(cell, side="right")) - 1

    def class_label(self, owner: int) -> str:
        """A class as it is printed."""
        return "" if self.classes is None else label_text(self.classes.labels[owner])

    def category_label(self, cell: int) -> str:
        """A cell's category as it is printed."""
        text, owner = label_text(self.categories.labels[self.category[cell]]), self.owner(cell)
        if self.pooled[1] and cell + 1 == self.starts[owner + 1]:
            return f"{text}+"
        return f"<={text}" if self.pooled[0] and cell == self.starts[owner] else text

    def cell_name(self, cell: int) -> str:
        """Where a user finds a cell."""
        return quoted(self.category_label(cell)) + class_name(self.classes, self.owner(cell))


def is_wide(formula: Formula) -> bool:
    """Whether the left side lists one column of counts for each category."""
    return len(formula.left) > 1 or formula.left == (OTHER_COLUMNS,)


def check_formula(formula: Formula, expected: object, laws: Collection[str]) -> None:
    """Refuse a formula that is none of the three forms, or that does not suit `expected`."""
    if formula.cluster:
        raise FormulaError(
            f"CompoundTest takes observations as independent, so {quoted(formula.text)} cannot "
            "have clusters. To test each class, write 'count ~ category | class'. For rows that "
            "depend on each other, test one category's share with DirectionalTest and cluster=."
        )
    if any(term.quotient for term in formula.left):
        raise FormulaError(
            f"CompoundTest takes counts, and {quoted(formula.text)} has a ratio. Give the events "
            "and the rest a column each, as in 'yes + no ~ class', or compare the rates with "
            'Anova and distribution="binomial" or "poisson".'
        )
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
    if wide and isinstance(expected, str) and expected not in laws:
        raise OptionError(
            f"expected names one column, {quoted(expected)}, but each category has a column of "
            f"its own here. Give a mapping from those columns' names to shares, or a law. "
            f"{suggestion(expected, laws)}"
        )
    if shares.is_by_class(expected) and not (formula.right if wide else formula.by):
        raise OptionError(f"expected gives shares by class, but the formula has no class. {_FORMS}")


def with_shares(
    cells: ObservedCells, given: GivenShares, notes: list[str]
) -> tuple[CountTable, Floats]:
    """The cells whose share is above 0, and those shares, which sum to 1 in each class."""
    starts, category, counts, values = _matched(cells, given)
    table = CountTable(cells.classes_with_counts(notes), given.categories, starts, category, counts)
    sizes = np.add.reduceat(counts, starts[:-1])
    return table, shares.rescaled(values, starts, sizes, table.classes, notes)


def check_limit(classes: Factor | None, amounts: Floats | Ints, limit: int, what: str) -> None:
    """Refuse a class of too many observations or categories."""
    if amounts.max() > limit:
        raise DataError(
            f"There are {amounts.max():,.0f} {what}{class_name(classes, int(amounts.argmax()))}, "
            f"and the limit is {limit:,}. Check that these are counts of categories, and not ids "
            "or measurements."
        )


def read_cells(
    source: Source, formula: Formula, column: str | None, notes: list[str], *, amounts: bool = False
) -> ObservedCells:
    """Total the counts. `column` holds expected shares, and `amounts` will be regrouped."""
    wide = is_wide(formula)
    formula = source.expand(formula, margins=False)
    keys = [*(formula.by.parts if formula.by else ()), *formula.right]
    constants = [] if column is None else [column_term(column)]
    totals = read_totals(source, keys, formula.left, constants, amounts=amounts)
    entries, width = totals.sums.shape[1], len(formula.left) if wide else 1
    by, blanks = totals.keys[0] if wide and keys else None, totals.blanks
    if formula.by is not None:
        by = combined(formula.by.name, totals.keys[:-1])
        parts = [Coded(Factor("", each.labels, False), each.codes) for each in blanks[:-1]]
        lacking = combined(formula.by.name, parts)
        blanks = Encoded(lacking.codes, lacking.factor.labels), blanks[-1]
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
    notes += totals.notes
    if not counts.any():
        dropped = f" Rows dropped as incomplete: {totals.n_dropped:,}." if totals.n_dropped else ""
        raise DataError(f"There are no observations to test: no count is above 0.{dropped}")
    if totals.n_dropped and formula.left:
        notes.append(
            "A dropped row adds nothing to its category. If its count was not really 0, the rest "
            "of its class will seem not to fit: remove the whole class, or find the count."
        )
    given = np.vstack([totals.least, totals.greatest]) if constants else None
    entry_arrays = owner, category, counts
    blanks = (*blanks, *[Encoded(totals.blank_terms, categories.labels)] * wide)
    cells = ObservedCells(
        by.factor if by else None,
        categories,
        *entry_arrays,
        totals.n_dropped,
        row_name,
        given,
        blanks,
    )
    check_limit(cells.classes, cells.sizes, LARGEST_CLASS, "observations")
    return cells


def blank_breach(cells: ObservedCells, table: CountTable, *, by_label: bool) -> tuple[str, ...]:
    """Why no bound holds, if a count that was left blank is tested as though it were 0.

    With `by_label`, the table's categories are those of the data, and a class may lack some.
    """
    *classes, category = cells.blanks
    if not len(category.codes):
        return ()
    owner: Ints = np.zeros(len(category.codes), np.intp)
    if table.classes is not None:
        owner = _places(table.classes, classes[0])
    tested = owner >= 0
    if by_label:
        width, place = len(table.categories.labels), _places(table.categories, category)
        owners = np.repeat(np.arange(len(table.starts) - 1), np.diff(table.starts))
        tested &= (place >= 0) & np.isin(owner * width + place, owners * width + table.category)
    if not tested.any():
        return ()
    first, more = int(tested.argmax()), int(tested.sum()) > 1
    name = quoted(label_text(category.labels[category.codes[first]]))
    return (
        f"The count of {name}{class_name(table.classes, owner[first])} is blank"
        f"{', as are others' * more}. An unknown count taken as 0 makes a false departure, so no "
        "error bound is promised. Write 0 where none was seen, or else leave out that class.",
    )


def _places(factor: Factor, labels: Encoded) -> Ints:
    return align_labels(factor.labels, labels.labels, loosely=False)[labels.codes]


def _matched(cells: ObservedCells, given: GivenShares) -> tuple[Ints, Ints, Floats, Floats]:
    """Where each class with observations starts, and each cell's category, count and share."""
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
    starts = np.append(keys.searchsorted(np.flatnonzero(kept) * width), len(keys))
    return starts.astype(np.int64), keys % width, counts, values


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
