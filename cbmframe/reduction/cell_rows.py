"""Rows that are seen only through sums by cell, so that they can stay where they are.

The arithmetic on a row is written once, with operators that arrays and engines' columns share.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import combinations_with_replacement, product
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from cbmframe.arrays import Floats, Ints
from cbmframe.kernels.row_sums import Recorded, loop_of, recorded
from cbmframe.kernels.threads import map_blocks, slices

_BLOCK = 2**17  # for speed: rows that stay in the processor's cache
_COMPILE_FROM = 1_000_000  # for speed: rows that repay loading numba,
_COMPILED_COLUMNS = 3  # and the most columns whose loops compile in a few seconds


class Row(NamedTuple):
    """The `values` are the outcome and then the covariates, and `constants` the row's cell's.

    `keep` marks a result that is used again. `inverse` is 1/x above a floor, and else 0.
    """

    values: Sequence[Any]
    weight: Any
    copies: Any
    constants: Sequence[Any]
    keep: Callable[[Any], Any]
    inverse: Callable[[Any, float], Any]

    def times(self, first: Any, second: Any) -> Any:
        """A product in which None stands for 1."""
        if first is None or second is None:
            return second if first is None else first
        return self.keep(first * second)

    def monomials(self, variables: Sequence[Any], degree: int) -> list[Any]:
        """Every product of at most `degree` variables, in the order that `places` gives."""
        made: dict[tuple[int, ...], Any] = {(0,) * degree: None}
        for powers in _monomials(len(variables) + 1, degree)[1:]:
            made[powers] = self.times(made[0, *powers[:-1]], variables[powers[-1] - 1])
        return list(made.values())


# The pairs of columns whose products are summed. None stands for 1.
Terms: TypeAlias = Callable[[Row], Sequence[tuple[Any, Any]]]
# From a block's columns, a cell's rows among them and its constants, to its sums.
_Summed: TypeAlias = Callable[[tuple[Floats, ...], Ints, Floats], Floats]


def _monomials(size: int, degree: int) -> list[tuple[int, ...]]:
    return list(combinations_with_replacement(range(size), degree))


def places(size: int, degree: int) -> Ints:
    """Where each element of the outer power of (1, variables) lies among the monomials."""
    at = {powers: place for place, powers in enumerate(_monomials(size, degree))}
    found = [at[tuple(sorted(each))] for each in product(range(size), repeat=degree)]
    return np.reshape(found, (size,) * degree)


class CellRows(ABC):
    """The complete rows of one outcome."""

    @property
    @abstractmethod
    def centres(self) -> Floats:
        """A point near each cell's values, shaped (value, cell)."""

    @abstractmethod
    def sums(self, constants: Floats, terms: Terms, *, ends: bool = False) -> Floats:
        """From constants shaped (constant, cell) to sums shaped (term, cell).

        With `ends`, the least and the greatest of the last term's second column follow.
        """


@dataclass(frozen=True, eq=False)
class RowsInMemory(CellRows):
    """Finite columns, of which the first may be missing. `codes` lists each cell's own."""

    columns: Sequence[Floats]
    labels: Ints
    codes: Sequence[int]

    @cached_property
    def _blocks(self) -> list[tuple[slice, list[Ints]]]:
        """Blocks of rows, and the positions of each cell's among them."""

        def split(rows: slice) -> tuple[slice, list[Ints]]:
            labels, known = self.labels[rows], ~np.isnan(self.columns[0][rows])
            members: list[Any] = []
            free = room[rows]
            for code in self.codes:
                found = np.flatnonzero((labels == code) & known)
                members.append(free[: len(found)])
                members[-1][:], free = found, free[len(found) :]
            return rows, members

        room = np.empty(len(self.labels), np.uint32)  # many small arrays are slower to allocate
        return map_blocks(split, slices(len(self.labels), _BLOCK), "Sorting rows")

    @cached_property
    def centres(self) -> Floats:
        found = np.zeros((len(self.columns), len(self.codes)))
        for cell in range(len(self.codes)):
            rows, members = max(self._blocks, key=lambda block: len(block[1][cell]))
            if len(members[cell]):
                found[:, cell] = [each[rows].take(members[cell]).mean() for each in self.columns]
        return found

    def sums(self, constants: Floats, terms: Terms, *, ends: bool = False) -> Floats:
        def of_block(block: tuple[slice, list[Ints]]) -> list[Floats]:
            columns = tuple(np.ascontiguousarray(each[block[0]]) for each in self.columns)
            for each in columns:
                each.flags.writeable = False  # so that one compiled version serves all
            return [summed(columns, *cell) for cell in zip(block[1], by_cell, strict=True)]

        by_cell = constants.T.copy()
        summed: _Summed = partial(_summed, terms, ends)
        if len(self.labels) >= _COMPILE_FROM and len(self.columns) <= _COMPILED_COLUMNS:
            summed = _compiled(terms, ends, len(self.columns), len(constants))
        parts = np.transpose(map_blocks(of_block, self._blocks, "Adjusting"))
        if not ends:
            return parts.sum(axis=2)
        return np.vstack([parts[:-2].sum(axis=2), parts[-2].min(axis=1), parts[-1].max(axis=1)])


def _summed(
    terms: Terms, ends: bool, columns: tuple[Floats, ...], rows: Ints, constants: Floats
) -> Floats:
    rows = rows.astype(np.intp)  # or `take` would, for each column
    values = [each.take(rows) for each in columns]
    with np.errstate(all="ignore"):
        pairs = terms(Row(values, None, None, constants.tolist(), lambda column: column, _inverse))
        found = [_total(first, second, len(rows)) for first, second in pairs]
    last = pairs[-1][1]
    return np.array(found + ([last.min(initial=np.inf), last.max(initial=-np.inf)] if ends else []))


def _compiled(terms: Terms, ends: bool, size: int, count: int) -> _Summed:
    """`_summed` for `size` columns and `count` constants, with no array for any step."""
    values, given = recorded(size, count)
    pairs = terms(Row(values, None, None, given, lambda column: column, Recorded.inverse))
    loop, empty = loop_of(pairs, given), np.append(np.zeros(len(pairs)), [np.inf, -np.inf] * ends)

    def summed(columns: tuple[Floats, ...], rows: Ints, constants: Floats) -> Floats:
        loop(columns, rows, constants, ends, out := empty.copy())
        return out

    return summed


def _inverse(values: Floats, floor: float) -> Floats:
    return (
        1 / values if values.min(initial=1.0) > floor else np.where(values > floor, 1 / values, 0)
    )


def _total(first: Floats | None, second: Floats | None, rows: int) -> float:
    if first is not None and second is not None:
        return float(np.einsum("i,i", first, second))  # BLAS would start threads of its own
    only = second if first is None else first
    return rows if only is None else float(only.sum())
