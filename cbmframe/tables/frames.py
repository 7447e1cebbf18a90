"""Reach the columns of each library's table in memory, by position and by name, with no copy."""

import json
import unicodedata
from collections import Counter
from collections.abc import Collection, Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from cbmframe.arrays import Ints, Labels
from cbmframe.errors import DataError, FormulaError, listed, quoted, suggestion
from cbmframe.tables.columns import Column, Kind, PickedColumn, column_of, not_a_column
from cbmframe.tables.labels import objects

_FEW_COLUMNS = 20  # for speed: beyond these, all types are asked for at once


class Frame:
    """Columns of equal length, by position. Those in `indexes` were an index in pandas."""

    def __init__(
        self, names: Sequence[Any], native: Any, rows: int, indexes: Collection[str] = ()
    ) -> None:
        self.names, self.native, self.rows, self.indexes = names, native, rows, indexes

    def column(self, position: int) -> Column:
        """One column."""
        return column_of(str(self.names[position]), self.native[position])

    def types(self) -> Sequence[Hashable]:
        """Each column's own type, or None where only its values can tell."""
        return [getattr(column, "dtype", getattr(column, "type", None)) for column in self.native]

    def declared_kind(self, position: int) -> Kind | None:
        """A column's kind, where it would be costly to fetch the column for that."""
        return None

    def block(self, positions: list[int]) -> Labels | None:
        """Numeric columns at once, shaped (column, row); None where that is no quicker."""
        columns = [self.native[position] for position in positions]
        if all(type(each) is np.ndarray and each.dtype.kind in "fiub" for each in columns):
            return np.array(columns) if {each.ndim for each in columns} == {1} else None
        return None

    def row_name(self, position: int) -> str:
        """Where a user finds a row."""
        return row_by_position(position)

    def of_rows(self, rows: Ints | slice) -> "Frame":
        """Some of the rows."""
        columns = [_picked(column, rows) for column in self.native]
        return Frame(self.names, columns, len(columns[0]), self.indexes)

    def row_labels(self) -> list[Column]:
        """Columns without a name that label the rows."""
        return []


class WrappedFrame(Frame):
    """Columns that are already wrapped."""

    def column(self, position: int) -> Column:
        return self.native[position]

    def types(self) -> Sequence[Hashable]:
        return [getattr(getattr(each, "values", None), "dtype", None) for each in self.native]

    def of_rows(self, rows: Ints | slice) -> Frame:
        columns = [PickedColumn(each, rows) for each in self.native]
        return WrappedFrame(self.names, columns, len(np.arange(self.rows)[rows]))


def _picked(column: Any, rows: Ints | slice) -> Any:
    if type(column).__module__.startswith("pyarrow") and not isinstance(rows, slice):
        return column.take(rows)
    if not hasattr(column, "dtype") and not hasattr(column, "type"):
        column = (
            objects(column)
            if not isinstance(rows, slice) or not isinstance(column, list | tuple)
            else column
        )
    return getattr(column, "iloc", column)[rows]


def row_by_position(position: int) -> str:
    """The name of a row in a frame."""
    return f"row {position} (counting from 0)"


class PandasFrame(Frame):
    """A pandas DataFrame. The named levels of its index count as further columns."""

    def __init__(self, native: Any) -> None:
        names = native.columns.tolist()
        self._width = len(names)
        names += [name for name in native.index.names if name is not None and name not in names]
        super().__init__(names, native, len(native))

    def column(self, position: int) -> Column:
        name = self.names[position]
        if position >= self._width:
            return column_of(str(name), self.native.index.get_level_values(name))
        values = self._stored(position)
        if isinstance(values, np.ndarray) and values.dtype.kind == "O":
            values = self.native.iloc[:, position]  # so that pandas hashes the objects
        return column_of(str(name), values)

    def _stored(self, position: int) -> Any:
        """Making a Series takes pandas longer than a small analysis takes to use it."""
        quick = getattr(self.native, "_get_column_array", None)  # private, so it may go
        return self.native.iloc[:, position] if quick is None else quick(position)

    def types(self) -> Sequence[Hashable]:
        return self._types

    @cached_property
    def _types(self) -> list[Hashable]:
        if self._width > _FEW_COLUMNS:
            return self.native.dtypes.tolist()
        return [self._stored(position).dtype for position in range(self._width)]

    def block(self, positions: list[int]) -> Labels | None:
        if max(positions) >= self._width:
            return None
        values = self.native.iloc[:, np.array(positions)].to_numpy()
        return values.T if values.dtype.kind in "fiub" else None

    def row_name(self, position: int) -> str:
        label = self.native.index[position]
        if isinstance(label, int | np.integer) and label == position:
            return row_by_position(position)
        return f"row {position} (counting from 0; its index is {quoted(label)})"

    def of_rows(self, rows: Ints | slice) -> Frame:
        return PandasFrame(self.native.iloc[rows])

    def row_labels(self) -> list[Column]:
        index = self.native.index
        if index.dtype.kind != "O":
            return []
        return [column_of("index", index.get_level_values(at)) for at in range(index.nlevels)]


class PolarsFrame(Frame):
    """A polars DataFrame."""

    def __init__(self, native: Any) -> None:
        super().__init__(native.columns, native, native.height)

    def column(self, position: int) -> Column:
        return column_of(self.names[position], self.native.to_series(position))

    def types(self) -> Sequence[Hashable]:
        return list(map(type, self.native.dtypes))  # classes are far quicker to hash

    def block(self, positions: list[int]) -> Labels | None:
        part = self.native[[self.names[position] for position in positions]]
        types: set[Any] = set(map(type, part.dtypes))
        plain = all(
            dtype.is_float() or (dtype.is_integer() and "128" not in str(dtype)) for dtype in types
        )
        return part.to_numpy().T if plain else None

    def of_rows(self, rows: Ints | slice) -> Frame:
        return PolarsFrame(self.native[rows])


def frame_of_arrow(table: Any) -> Frame:
    """A PyArrow table or batch."""
    indexes = index_columns((table.schema.metadata or {}).get(b"pandas"))
    return Frame(table.schema.names, table.columns, table.num_rows, indexes)


def index_columns(metadata: str | bytes | None) -> list[str]:
    """The columns that were an index, according to what pandas saves along with a table."""
    try:
        return [
            name for name in json.loads(metadata or "")["index_columns"] if isinstance(name, str)
        ]
    except (ValueError, LookupError, TypeError):
        return []


def frame_of_mapping(columns: Mapping[Any, Any], *, padded: bool = False) -> Frame:
    """A dict of columns. Rows are matched by position, and those of pandas Series by their index.

    With `padded`, columns may end early.
    """
    for name, column in columns.items():
        sized = hasattr(column, "__len__") and getattr(column, "ndim", 1) > 0
        if not sized or isinstance(column, str | bytes | Mapping):
            raise not_a_column(name)
    columns = _aligned(columns, padded)
    if padded and len(sizes := set(map(len, columns.values()))) > 1:
        columns = {name: _padded(column, max(sizes)) for name, column in columns.items()}
    names, values = list(columns), list(columns.values())
    for name, column in columns.items():
        if len(column) != len(values[0]):
            raise DataError(
                f"Columns must be equally long, but {quoted(names[0])} has {len(values[0]):,} "
                f"values and {quoted(name)} has {len(column):,}. Give one row for each "
                "observation, with its group in a column of its own, or compare columns with "
                "wide=True."
            )
    return Frame(names, values, len(values[0]) if values else 0)


def _aligned(columns: Mapping[Any, Any], padded: bool) -> Mapping[Any, Any]:
    series = {name: column for name, column in columns.items() if hasattr(column, "iloc")}
    indexes = [column.index for column in series.values()]
    if all(index is indexes[0] or index.equals(indexes[0]) for index in indexes):
        return columns
    import pandas as pd

    try:
        frame = pd.DataFrame(dict(enumerate(series.values())))
    except (ValueError, TypeError):
        if padded:
            return columns
        raise DataError(
            f"The Series {listed(series)} have different indexes with repeated labels, so their "
            "rows cannot be matched. To match them by position, pass their .to_numpy()."
        ) from None
    return {**columns, **{name: frame[at] for at, name in enumerate(series)}}


def _padded(column: Any, size: int) -> Any:
    values = column_of("", column)
    if values.kind == "number":
        return np.append(values.numbers(), np.full(size - len(column), np.nan, np.float32))
    found = values.encode()
    return [*objects([*found.labels, None])[found.codes], *[None] * (size - len(column))]


class Header:
    """A table's column names as text. A name that two columns share cannot be used.

    With `forgiving`, as for files, case and spacing may differ from the table's own.
    """

    def __init__(self, names: Sequence[object], *, forgiving: bool = False) -> None:
        self.names: tuple[str, ...] = tuple(map(str, names))
        self._folded = _folded if forgiving else _normal
        self._positions = dict(zip(self.names, range(len(names)), strict=True))
        if len(self._positions) < len(names):
            for name, count in Counter(self.names).items():
                if count > 1:
                    del self._positions[name]

    def position(self, name: str) -> int:
        """Where a column stands."""
        if name in self._positions:
            return self._positions[name]
        if name in self.names:
            raise DataError(f"More than one column is named {quoted(name)}. Rename all but one.")
        if (position := self._alike.get(self._folded(name))) is None:
            hint = suggestion(name, self.names) if self.names else "The table has no columns."
            raise FormulaError(f"There is no column {quoted(name)}. {hint}")
        return position

    def has(self, name: str) -> bool:
        """Whether one column answers to a name."""
        return name in self._positions or self._alike.get(self._folded(name)) is not None

    def positions(self, names: Sequence[str]) -> list[int]:
        """Where several columns stand."""
        try:
            return list(map(self._positions.__getitem__, names))
        except KeyError:
            return list(map(self.position, names))

    @cached_property
    def _alike(self) -> dict[str, int | None]:
        alike: dict[str, int | None] = {}
        for position, folded in enumerate(map(self._folded, self.names)):
            alike[folded] = None if folded in alike else position
        return alike


def _normal(name: str) -> str:
    """An accent may be part of its letter or follow it, and the two look the same."""
    return unicodedata.normalize("NFKC", name)


def _folded(name: str) -> str:
    """NumPy's savetxt starts its header with "# "."""
    return " ".join(_normal(name).casefold().removeprefix("#").replace("_", " ").split())
