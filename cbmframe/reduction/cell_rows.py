"""Rows that are seen only through sums by cell, so that they can stay where they are.

The arithmetic on a row is written once, with operators that arrays and engines' columns share.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement, product
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from cbmframe.arrays import Floats, Ints
from cbmframe.kernels.threads import map_blocks, slices

_BLOCK = 2**17  # for speed: rows that stay in the processor's cache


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
    def _blocks(self) -> list[list[list[Floats]]]:
        """The columns by block and by cell, each piece small enough to stay in the cache."""

        def split(rows: slice) -> list[list[Floats]]:
            labels, columns = self.labels[rows], [each[rows] for each in self.columns]
            known = None if np.isfinite(columns[0].sum()) else ~np.isnan(columns[0])
            marks = (labels == code for code in self.codes)
            members = (np.flatnonzero(each if known is None else each & known) for each in marks)
            return [[each.take(some) for each in columns] for some in members]

        return map_blocks(split, slices(len(self.labels), _BLOCK), "Sorting rows")

    @cached_property
    def centres(self) -> Floats:
        found = np.zeros((len(self.columns), len(self.codes)))
        for cell in range(len(self.codes)):
            fullest = max((block[cell] for block in self._blocks), key=lambda each: len(each[0]))
            found[:, cell] = [each.mean() if len(each) else 0.0 for each in fullest]
        return found

    def sums(self, constants: Floats, terms: Terms, *, ends: bool = False) -> Floats:
        def of_cell(columns: list[Floats], own: list[float]) -> list[float]:
            pairs = terms(Row(columns, None, None, own, lambda column: column, _inverse))
            found = [_total(first, second, len(columns[0])) for first, second in pairs]
            last = pairs[-1][1]
            return found + ([last.min(initial=np.inf), last.max(initial=-np.inf)] if ends else [])

        def of_block(block: list[list[Floats]]) -> list[list[float]]:
            with np.errstate(all="ignore"):
                return list(map(of_cell, block, by_cell))

        by_cell = constants.T.tolist()
        parts = np.transpose(map_blocks(of_block, self._blocks, "Adjusting"))
        if not ends:
            return parts.sum(axis=2)
        return np.vstack([parts[:-2].sum(axis=2), parts[-2].min(axis=1), parts[-1].max(axis=1)])


def _inverse(values: Floats, floor: float) -> Floats:
    return (
        1 / values if values.min(initial=1.0) > floor else np.where(values > floor, 1 / values, 0)
    )


def _total(first: Floats | None, second: Floats | None, rows: int) -> float:
    if first is not None and second is not None:
        return float(np.einsum("i,i", first, second))  # BLAS would start threads of its own
    only = second if first is None else first
    return rows if only is None else float(only.sum())
