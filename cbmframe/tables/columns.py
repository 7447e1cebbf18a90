"""One column of any library in memory, seen as numbers or as labels."""

import datetime as dt
import sys
from collections.abc import Iterable, Mapping, Sequence, Set
from decimal import Decimal
from graphlib import CycleError, TopologicalSorter
from itertools import islice, pairwise
from numbers import Real
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np

from cbmframe.arrays import Ints, Labels
from cbmframe.errors import DataError, listed, quoted
from cbmframe.tables import long_text
from cbmframe.tables.labels import DeclaredLevels, Encoded, is_missing, objects
from cbmframe.tables.polars_guards import check_threads

Kind: TypeAlias = Literal["number", "boolean", "text", "category", "time", "other"]
NUMERIC = ("number", "boolean")

_KINDS: dict[str, Kind] = {"b": "boolean", "M": "time", "m": "time", "c": "other", "V": "other"}
_KINDS |= dict.fromkeys("fiu", "number")
_FEW_ROWS = 1000  # Python encodes fewer than these before a library has got going
_HASH_FROM_ROWS = 1_000_000  # sorting this many takes about as long as importing pandas


class Column(Protocol):
    """What the analyses need from a column."""

    kind: Kind

    def __len__(self) -> int: ...

    def numbers(self) -> Labels:
        """A numeric column's values, NaN where missing, and without a copy where possible."""

    def encode(self) -> Encoded:
        """Its distinct values, and each row's position among them."""


def column_of(name: str, values: Any) -> Column:
    """Wrap a series, an array or a list."""
    library = type(values).__module__.partition(".")[0]
    if library == "pandas":
        return _from_pandas(name, values)
    if library == "polars" and hasattr(values, "to_physical"):
        return PolarsColumn(values)
    if library == "pyarrow":
        return _from_arrow(name, values)
    if isinstance(values, np.ma.MaskedArray):
        values = values.tolist()
    if hasattr(values, "__array__"):
        values = np.asarray(values)
    elif hasattr(values, "__len__") and not isinstance(values, str | bytes | Mapping | Set):
        values = objects(values)
    if not isinstance(values, np.ndarray) or values.ndim != 1:
        raise not_a_column(name)
    return ArrayColumn(values)


def not_a_column(name: object) -> DataError:
    """The refusal of a single value, or of a table, in the place of a column."""
    return DataError(f"The column {quoted(name)} must be a list or array with one value a row.")


class ArrayColumn:
    """A NumPy array, perhaps of Python objects."""

    def __init__(self, values: Labels) -> None:
        self.values = values
        self.kind: Kind = _KINDS.get(values.dtype.kind, "text")
        if values.dtype.kind == "O":
            self.kind = _kind_of_objects(values)

    def __len__(self) -> int:
        return len(self.values)

    def numbers(self) -> Labels:
        if self.values.dtype.kind != "O":
            return self.values
        try:
            return self.values.astype(float)
        except (TypeError, OverflowError):
            return np.array([_float(value) for value in self.values])

    def encode(self) -> Encoded:
        values = self.values
        if values.dtype.kind not in "biufMm":
            return _encode_objects(values.astype(str) if values.dtype.kind == "S" else values)
        if values.dtype.kind in "iu" and len(values) > _FEW_ROWS:
            least, greatest = int(values.min()), int(values.max())
            if greatest - least < len(values) and greatest < 2**63 - 1:
                if least or values.dtype != np.int64:  # or they are their own codes
                    values = np.subtract(values, least, dtype=np.int64, casting="unsafe")
                return Encoded(values, np.arange(least, greatest + 1))
        hashing = len(values) >= (_FEW_ROWS if "pandas" in sys.modules else _HASH_FROM_ROWS)
        if hashing and values.dtype.isnative and values.dtype != np.float16:
            import pandas as pd

            return Encoded(*pd.factorize(values))
        labels = np.unique(values)
        codes = labels.searchsorted(values)
        if len(labels) and labels[-1] != labels[-1]:  # NaN and NaT sort last
            codes[codes == len(labels) - 1] = -1
            labels = labels[:-1]
        return Encoded(codes, labels)


def _float(value: Any) -> float:
    return np.nan if is_missing(value) else float(Decimal(value) if type(value) is int else value)


def _kind_of_objects(values: Labels) -> Kind:
    if len(values) and isinstance(values[0], str):
        return "text"
    kinds = {
        kind
        for kind in set(map(type, values))
        if kind.__name__ not in ("NoneType", "NAType", "NaTType")
    }
    if any(issubclass(kind, list | dict | set | np.ndarray | complex) for kind in kinds):
        return "other"
    if kinds and all(issubclass(kind, bool | np.bool_) for kind in kinds):
        return "boolean"
    if np.timedelta64 in kinds:
        return "time"
    numeric = all(issubclass(kind, Real | Decimal | np.bool_) for kind in kinds)
    return "number" if numeric else "text"


def _has_zones(labels: Iterable[object]) -> bool:
    return any(isinstance(label, dt.datetime) and label.tzinfo for label in islice(labels, 3))


def _encode_objects(values: Any) -> Encoded:
    items = values.tolist() if isinstance(values, np.ndarray) else values
    positions = {value: position for position, value in enumerate(dict.fromkeys(items))}
    if _has_zones(positions):  # Python takes the two 01:00 hours of one zone to be equal
        found = _encode_objects(
            [value.timestamp() if _has_zones([value]) else value for value in items]
        )
        firsts = np.unique(found.codes, return_index=True)[1][-len(found.labels) :]
        return Encoded(found.codes, objects([items[at] for at in firsts]))
    codes = np.fromiter(map(positions.__getitem__, items), dtype=np.intp, count=len(items))
    found = Encoded(codes, objects(list(positions)))
    known = [at for value, at in positions.items() if type(value) is str or not is_missing(value)]
    return found if len(known) == len(positions) else found.only(np.array(known, np.intp))


def _from_pandas(name: str, values: Any) -> Column:
    if getattr(values, "ndim", 0) != 1:
        raise not_a_column(name)
    if isinstance(values.dtype, np.dtype) and values.dtype.kind != "O":
        return ArrayColumn(values.to_numpy())
    if str(values.dtype).startswith("dictionary<"):
        return _from_arrow(name, getattr(values, "array", values).__arrow_array__())
    return PandasColumn(getattr(values, "array", values))


class PandasColumn:
    """A pandas extension array, or one of Python objects."""

    def __init__(self, values: Any) -> None:
        self.values = values
        self.kind: Kind = _KINDS.get(values.dtype.kind, "text")
        if values.dtype.name == "category":
            self.kind = "category"
        elif values.dtype.name == "object" or values.dtype.type in (Decimal, list, dict):
            self.kind = _kind_of_objects(np.asarray(values, dtype=object))

    def __len__(self) -> int:
        return len(self.values)

    def numbers(self) -> Labels:
        dtype = self.values.dtype
        if dtype.kind == "O":
            return ArrayColumn(np.asarray(self.values, dtype=object)).numbers()
        single = dtype.name in ("Float32", "float[pyarrow]")
        return self.values.to_numpy(dtype=np.float32 if single else float, na_value=np.nan)

    def encode(self) -> Encoded:
        values = self.values
        if self.kind == "category":
            return Encoded(values.codes, _pandas_labels(values.categories), True, values.ordered)
        if values.dtype.kind == "f":  # these may hold NaN as well as NA
            return ArrayColumn(self.numbers()).encode()
        if len(values) >= long_text.FROM_ROWS and (quick := self._encode_long_text()):
            return quick
        if values.dtype.name == "object":
            import pandas as pd

            codes, labels = pd.factorize(np.asarray(values))
            return (
                _encode_objects(np.asarray(values))
                if _has_zones(labels)
                else Encoded(codes, labels)
            )
        if values.dtype.type is str and getattr(values.dtype, "storage", "") == "pyarrow":
            chunks = values.__arrow_array__()
            if len(chunks) < _FEW_ROWS:
                return _encode_objects(chunks.to_numpy())
            if len(chunks) < 100 * chunks.num_chunks:  # as melt leaves them, and slow to hash
                found = chunks.combine_chunks().dictionary_encode()
                labels = found.dictionary.to_numpy(zero_copy_only=False)
                return Encoded(found.indices.fill_null(-1).to_numpy(), labels)
        codes, labels = values.factorize()
        return Encoded(codes, _pandas_labels(labels))

    def _encode_long_text(self) -> Encoded | None:
        dtype = self.values.dtype
        if dtype.type is str and getattr(dtype, "storage", "").startswith("pyarrow"):
            return long_text.of_arrow(self.values.__arrow_array__().cast("large_string"))
        if dtype.type is str or (dtype.name == "object" and self.kind == "text"):
            return long_text.of_objects(np.asarray(self.values))
        return None


def _pandas_labels(labels: Any) -> Labels:
    plain = isinstance(labels.dtype, np.dtype) or labels.dtype.kind in "biuf"
    return np.asarray(labels) if plain else np.asarray(labels, dtype=object)


def _from_arrow(name: str, values: Any) -> Column:
    import polars as pl

    inner = getattr(values.type, "value_type", values.type)
    if getattr(inner, "extension_name", "").startswith("pandas."):  # periods and intervals
        return _from_pandas(name, pandas_series(values))
    if not hasattr(values.type, "ordered"):
        return PolarsColumn(pl.Series(values))
    column = PolarsColumn(pl.Series(values.cast(inner) if "string" not in str(inner) else values))
    return LevelledColumn(column, arrow_levels(getattr(values, "chunks", [values])))


def pandas_series(values: Any) -> Any:
    """An Arrow column of one of pandas' own types, or a dictionary of such, as pandas holds it."""
    import pandas as pd
    import pyarrow as pa

    chunks = pa.chunked_array([values]) if isinstance(values, pa.Array) else values
    if not hasattr(values.type, "ordered"):
        return pd.Series(values.type.to_pandas_dtype().__from_arrow__(chunks))
    whole = chunks.combine_chunks()
    levels, codes = pandas_series(whole.dictionary), whole.indices.fill_null(-1).to_numpy()
    return pd.Series(pd.Categorical.from_codes(codes, pd.Index(levels), values.type.ordered))


def arrow_levels(chunks: Sequence[Any]) -> DeclaredLevels:
    """The levels of an Arrow dictionary."""
    lists = (chunk.dictionary.to_pylist() for chunk in chunks)
    return levels_of_parts(lists, all(chunk.type.ordered for chunk in chunks))


def levels_of_parts(parts: Iterable[Sequence[object]], ordered: bool) -> DeclaredLevels:
    """The levels of a column whose parts may each list only some."""
    lists = list(dict.fromkeys(map(tuple, parts)))
    levels = list(dict.fromkeys(level for each in lists for level in each if level is not None))
    if ordered and len(lists) > 1:
        order: TopologicalSorter[object] = TopologicalSorter(dict.fromkeys(levels, ()))
        for each in lists:
            for earlier, later in pairwise(level for level in each if level is not None):
                order.add(later, earlier)
        try:
            levels = list(order.static_order())
        except CycleError:
            raise DataError(
                f"Parts of the table put the labels {listed(levels)} in different orders. Give "
                "all parts the same categories."
            ) from None
    return DeclaredLevels(levels, ordered)


def polars_kind(dtype: Any) -> Kind:
    """The kind of a polars or narwhals type, which share their names and tests."""
    if dtype.is_numeric():
        return "number"
    if dtype.is_temporal():
        return "time"
    kinds: dict[str, Kind] = {"Boolean": "boolean", "String": "text", "Null": "number"}
    kinds |= {"Categorical": "category", "Enum": "category"}
    return kinds.get(dtype.base_type().__name__, "other")


class PolarsColumn:
    """A polars series."""

    def __init__(self, series: Any) -> None:
        self.series = series
        self.kind = polars_kind(series.dtype)

    def __len__(self) -> int:
        return len(self.series)

    def numbers(self) -> Labels:
        series = self.series
        if series.dtype.is_float() and 1 < series.n_chunks() < len(series) / 10_000:
            # NumPy asks for huge pages, which fill several times quicker.
            return np.concatenate([chunk.to_numpy() for chunk in series.get_chunks()])
        if series.dtype.is_float() or (self._fits_numpy() and not series.has_nulls()):
            return series.to_numpy()
        return series.cast(float).to_numpy()

    def _fits_numpy(self) -> bool:
        return self.series.dtype.is_integer() and "128" not in str(self.series.dtype)

    def encode(self) -> Encoded:
        import polars as pl

        series = self.series
        if series.dtype == pl.Enum:
            return _encode_enum(series, declared=True)
        if series.dtype.is_float() or (self._fits_numpy() and not series.has_nulls()):
            return ArrayColumn(series.to_numpy()).encode()
        if len(series) < _FEW_ROWS:
            return _encode_objects(series.to_list())
        check_threads()
        is_long = self.kind in ("text", "category") and len(series) >= long_text.FROM_ROWS
        if is_long and (quick := long_text.of_polars(series)):
            return quick
        labels = series.unique().drop_nulls()
        if self.kind in ("text", "category"):
            return _encode_enum(series.cast(pl.Enum(labels.cast(str))), declared=False)
        codes = series.rank("dense").cast(pl.Int64).fill_null(0).to_numpy() - 1
        labels = labels.sort()
        return Encoded(
            codes, labels.to_numpy() if self._fits_numpy() else objects(labels.to_list())
        )


def _encode_enum(series: Any, declared: bool) -> Encoded:
    import polars as pl

    labels = objects(series.dtype.categories.to_list())
    codes = series.to_physical().cast(pl.Int8 if len(labels) < 128 else pl.Int32).fill_null(-1)
    return Encoded(codes.to_numpy(), labels, declared, declared)


class LevelledColumn:
    """A column whose levels are listed elsewhere, as in an Arrow dictionary or a file."""

    kind: Kind = "category"

    def __init__(self, column: Column, levels: DeclaredLevels) -> None:
        self._column, self._levels = column, levels

    def __len__(self) -> int:
        return len(self._column)

    def numbers(self) -> Labels:
        return self._column.numbers()

    def encode(self) -> Encoded:
        return self._levels.apply(self._column.encode())


class EncodedColumn:
    """Labels that are already encoded."""

    kind: Kind = "category"

    def __init__(self, encoded: Encoded) -> None:
        self._encoded = encoded

    def __len__(self) -> int:
        return len(self._encoded.codes)

    def numbers(self) -> Labels:
        raise TypeError("Labels are no numbers.")

    def encode(self) -> Encoded:
        return self._encoded


class PickedColumn:
    """Some rows of a column."""

    def __init__(self, column: Column, rows: Ints | slice) -> None:
        self._column, self._rows, self.kind = column, rows, column.kind

    def __len__(self) -> int:
        return len(np.arange(len(self._column))[self._rows])

    def numbers(self) -> Labels:
        return self._column.numbers()[self._rows]

    def encode(self) -> Encoded:
        found = self._column.encode().of_rows(self._rows)
        return found if found.declared else found.only(np.unique(found.codes[found.codes >= 0]))
