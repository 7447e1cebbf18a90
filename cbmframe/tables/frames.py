"""Reach the columns of each library's table in memory, without copying the table."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from cbmframe.arrays import Labels
from cbmframe.errors import DataError, quoted
from cbmframe.tables.columns import Column, column_of


class Frame:
    """Columns of equal length, by position."""

    def __init__(self, names: Sequence[Any], native: Any, rows: int) -> None:
        self.names, self.native, self.rows = names, native, rows

    def column(self, position: int) -> Column:
        """One column."""
        return column_of(str(self.names[position]), self.native[position])

    def types(self) -> Sequence[Hashable]:
        """Each column's own type, or None where only its values can tell."""
        return [getattr(column, "dtype", getattr(column, "type", None)) for column in self.native]

    def block(self, positions: list[int]) -> Labels | None:
        """Numeric columns at once, shaped (column, row); None where that is no quicker."""
        columns = [self.native[position] for position in positions]
        if all(type(each) is np.ndarray and each.dtype.kind in "fiub" for each in columns):
            return np.array(columns) if {each.ndim for each in columns} == {1} else None
        return None

    def row_name(self, position: int) -> str:
        """Where a user finds a row."""
        return row_by_position(position)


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
        series = self.native[name] if type(name) is str else self.native.iloc[:, position]
        return column_of(str(name), series)

    def types(self) -> Sequence[Hashable]:
        return self.native.dtypes.tolist()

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


def frame_of_mapping(columns: Mapping[Any, Any]) -> Frame:
    """A dict of columns. Rows are matched by position."""
    names, values = list(columns), list(columns.values())
    for name, column in columns.items():
        sized = hasattr(column, "__len__") and getattr(column, "ndim", 1) > 0
        if not sized or isinstance(column, str | bytes | Mapping):
            raise DataError(
                f"The column {quoted(name)} must be a list or array with one value a row."
            )
        if len(column) != len(values[0]):
            raise DataError(
                f"Columns must be equally long, but {quoted(names[0])} has {len(values[0]):,} "
                f"values and {quoted(name)} has {len(column):,}. Give one row for each "
                "observation, with its group in a column of its own."
            )
    return Frame(names, values, len(values[0]) if values else 0)
