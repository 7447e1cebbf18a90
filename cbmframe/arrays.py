"""Array aliases, runs of positions, and the columns of a result, shared by every layer."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.integer[Any]]
Bools: TypeAlias = NDArray[np.bool_]
Labels: TypeAlias = NDArray[Any]
ByGroup: TypeAlias = float | Mapping[Any, float]  # an option for all groups, or for each by label
Index: TypeAlias = slice | Ints | Bools


@dataclass(frozen=True, eq=False)
class CodedColumn:
    """Repeated labels, as a position in `labels` for each row; -1 is null."""

    labels: Labels | Sequence[Any]
    codes: Ints


Column: TypeAlias = Labels | CodedColumn


@dataclass(frozen=True, eq=False)
class Rowwise:
    """A record whose arrays, and whose fields of this kind, all run over the same rows."""

    def take(self, rows: Index | int) -> Self:
        """Some of the rows. Any other field is the same for all."""
        values = (getattr(self, field.name) for field in fields(self))
        return type(self)(*(_taken(each, rows) for each in values))


def _taken(value: Any, rows: Index | int) -> Any:
    if isinstance(value, np.ndarray):
        return value[rows]
    return value.take(rows) if isinstance(value, Rowwise) else value


def bounds_of(lengths: Ints) -> Ints:
    """Where consecutive runs of these lengths start, and then where the last one ends."""
    bounds = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, out=bounds[1:])
    return bounds


def ranges(firsts: Ints, lengths: Ints) -> Ints:
    """The ranges first, first + 1, ... of these lengths, end to end."""
    bounds = bounds_of(lengths)
    return np.repeat(firsts - bounds[:-1], lengths) + np.arange(bounds[-1])


def stable_order(codes: Ints, size: int) -> Ints:
    """The order that brings each code's rows together, and keeps theirs."""
    if size <= 2**16:  # NumPy sorts these by radix
        codes = codes.astype(np.uint8 if size <= 2**8 else np.uint16)
    return codes.argsort(kind="stable")


def quadratic_forms(rows: Floats, matrix: Floats) -> Floats:
    """r'Vr for each row r, with any leading axes of V."""
    return ((rows @ matrix) * rows).sum(axis=-1)


def kronecker(parts: Iterable[Floats]) -> Floats:
    """The Kronecker product of some matrices; of none, [[1]]."""
    found: Floats = np.ones((1, 1))
    for part in parts:
        found = np.asarray(np.kron(found, part), np.float64)
    return found
