"""The groups of a table: the labels of one factor, or every combination of several."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from cbmframe.arrays import Bools, Floats, Ints, kronecker
from cbmframe.errors import DataError, quoted
from cbmframe.formula.crossing import Crossing
from cbmframe.formula.roles import Roles, no_usable_rows
from cbmframe.tables.factors import coded_split, compared_factor, labels_present, rows_by_label
from cbmframe.tables.labels import Coded, Encoded, Factor, label_text, objects, recoded

MOST_CELLS = 10_000  # a conventional limit


@dataclass(frozen=True)
class Cells(Factor):
    """Every combination of the levels of `factors`, the last running fastest. Some may be empty."""

    factors: tuple[Factor, ...]
    crossing: Crossing

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(factor.labels) for factor in self.factors)

    @cached_property
    def basis(self) -> Floats | None:
        """Columns that span the means that the formula allows. None where each cell has its own."""
        return self._basis(None)

    @cached_property
    def slopes(self) -> tuple[tuple[str, Floats | None], ...]:
        """Each numeric part's name, with the same for the cells' slopes on it."""
        return tuple((term.name, self._basis(at)) for at, term in enumerate(self.crossing.slopes))

    def _basis(self, slope: int | None) -> Floats | None:
        terms = dict.fromkeys([(), *(x.factors for x in self.crossing.terms if x.slope == slope)])
        if len(terms) == 2 ** len(self.factors):
            return None
        return np.hstack([self.effects(factors) for factors in terms])

    def effects(self, factors: Sequence[int], at: Iterable[tuple[int, int]] = ()) -> Floats:
        """Independent contrasts, shaped (cell, df), for the interaction of some of the factors.

        They are taken `at` one level of any others that are given, as pairs of positions.
        """
        parts: list[Any] = [
            np.eye(k)[:, 1:] - 1 / k if place in factors else np.ones((k, 1))
            for place, k in enumerate(self.shape)
        ]
        for place, level in at:
            parts[place] = np.eye(self.shape[place])[:, [level]]
        return kronecker(parts)


def cells_of(group: Factor | None) -> Cells | None:
    """The groups, if they are those of a factorial."""
    return group if isinstance(group, Cells) else None


def coded_keys(
    roles: Roles,
    keys: Sequence[Encoded],
    usable: Bools,
    notes: list[str],
    n_rows: int,
    sizes: Floats | None,
) -> tuple[Coded | None, Coded | None]:
    """Each entry's `by` and group, from its labels in `roles.keys`. It changes `usable`."""
    for key in keys:
        usable &= key.codes >= 0
    if not usable.any():
        raise no_usable_rows(roles, n_rows)
    by = roles.by and coded_split(roles.by, keys, notes)
    return by, roles.group and coded_groups(roles, keys[len(roles.splits) :], usable, notes, sizes)


def coded_groups(
    roles: Roles, columns: Sequence[Encoded], usable: Bools, notes: list[str], sizes: Floats | None
) -> Coded:
    """Each entry's group. `sizes` says how many rows an entry stands for, where that is not one."""
    factors = []
    for place, (term, encoded) in enumerate(zip(roles.factors, columns, strict=True)):
        size, rows = len(encoded.labels), rows_by_label(encoded, sizes)
        filled = rows > 0 if usable.all() else labels_present(encoded.of_rows(usable))
        listed, summed = roles.order_of(place), roles.summed
        factor, picks = compared_factor(term, encoded, rows, filled, listed, notes, summed=summed)
        factors.append(Coded(factor, recoded(encoded.codes, picks, size)))
    if roles.crossing is None:
        return factors[0]
    cells = cells_for(tuple(each.factor for each in factors), roles.crossing)
    return Coded(cells, _cell_codes(factors))


def levels_of(group: Coded) -> list[Coded]:
    """Each factor's level in rows that all have a group."""
    if (cells := cells_of(group.factor)) is None:
        return [group]
    return list(map(Coded, cells.factors, np.unravel_index(group.codes, cells.shape)))


def cells_for(factors: tuple[Factor, ...], crossing: Crossing) -> Cells:
    """The grid of a crossing. That of a plain slope is one cell, with no label."""
    if len(factors) == 1:
        return Cells(factors[0].name, factors[0].labels, factors[0].ordered, factors, crossing)
    if (size := math.prod(len(factor.labels) for factor in factors)) > MOST_CELLS:
        widest = max(factors, key=lambda factor: len(factor.labels))
        raise DataError(
            f"The factors have {size:,} combinations, and the limit is {MOST_CELLS:,}. "
            f"{quoted(widest.name)} has {len(widest.labels):,} levels. Compare fewer factors at "
            "once, or put one after '|' for a separate analysis at each of its levels."
        )
    texts = product(*(map(label_text, factor.labels) for factor in factors))
    name = ":".join(factor.name for factor in factors)
    return Cells(name, objects(list(map(", ".join, texts))), False, factors, crossing)


def _cell_codes(factors: Sequence[Coded]) -> Ints:
    codes = factors[0].codes
    for each in factors[1:]:
        # A missing label before this one leaves the code negative.
        codes = np.where(each.codes < 0, -1, codes * len(each.factor.labels) + each.codes)
    return np.maximum(codes, -1)
