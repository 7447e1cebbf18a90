"""One column of any library in memory, seen as numbers or as labels."""

import sys
from collections.abc import Mapping, Set
from decimal import Decimal
from numbers import Real
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np

from cbmframe.arrays import Labels
from cbmframe.errors import DataError, quoted
from cbmframe.tables.labels import Encoded, is_missing, label_text, objects, recoded

Kind: TypeAlias = Literal["number", "boolean", "text", "category", "time", "other"]
NUMERIC = ("number", "boolean")

_KINDS: dict[str, Kind] = {"b": "boolean", "M": "time", "m": "time", "c": "other", "V": "other"}
_KINDS |= dict.fromkeys("fiu", "number")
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
        return _from_arrow(values)
    if isinstance(values, np.ma.MaskedArray):
        values = values.tolist()
    if hasattr(values, "__array__"):
        values = np.asarray(values)
    elif hasattr(values, "__len__") and not isinstance(values, str | bytes | Mapping | Set):
        values = objects(values)
    if not isinstance(values, np.ndarray) or values.ndim != 1:
        raise DataError(f"The column {quoted(name)} must be a list or array with one value a row.")
    return ArrayColumn(values)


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
        if values.dtype.kind in "iu" and len(values) > 1000:
            least, greatest = int(values.min()), int(values.max())
            if greatest - least < len(values) and greatest < 2**63 - 1:
                codes = np.subtract(values, least, dtype=np.int64, casting="unsafe")
                return Encoded(codes, np.arange(least, greatest + 1))
        hashing = len(values) >= (1000 if "pandas" in sys.modules else _HASH_FROM_ROWS)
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


def _encode_objects(values: Any) -> Encoded:
    items = values.tolist() if isinstance(values, np.ndarray) else values
    positions = {value: position for position, value in enumerate(dict.fromkeys(items))}
    codes = np.fromiter(map(positions.__getitem__, items), dtype=np.intp, count=len(items))
    labels = objects(list(positions))
    known = [at for value, at in positions.items() if type(value) is str or not is_missing(value)]
    if len(known) == len(labels):
        return Encoded(codes, labels)
    picks = np.array(known, dtype=np.intp)
    return Encoded(recoded(codes, picks, len(labels)), labels[picks])


def _from_pandas(name: str, values: Any) -> Column:
    if getattr(values, "ndim", 0) != 1:
        raise DataError(f"The column {quoted(name)} must hold one value a row.")
    if isinstance(values.dtype, np.dtype) and values.dtype.kind != "O":
        return ArrayColumn(values.to_numpy())
    if str(values.dtype).startswith("dictionary<"):
        return _from_arrow(getattr(values, "array", values).__arrow_array__())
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
        if values.dtype.name == "object":
            import pandas as pd

            return Encoded(*pd.factorize(np.asarray(values)))
        if values.dtype.type is str and getattr(values.dtype, "storage", "") == "pyarrow":
            chunks = values.__arrow_array__()
            if len(chunks) < 100 * chunks.num_chunks:  # as melt leaves them, and slow to hash
                found = chunks.combine_chunks().dictionary_encode()
                labels = found.dictionary.to_numpy(zero_copy_only=False)
                return Encoded(found.indices.fill_null(-1).to_numpy(), labels)
        codes, labels = values.factorize()
        return Encoded(codes, _pandas_labels(labels))


def _pandas_labels(labels: Any) -> Labels:
    plain = isinstance(labels.dtype, np.dtype) or labels.dtype.kind in "biuf"
    return np.asarray(labels) if plain else np.asarray(labels, dtype=object)


def _from_arrow(values: Any) -> Column:
    import polars as pl

    series = pl.Series(values)
    if hasattr(values.type, "ordered"):
        chunks = getattr(values, "chunks", [values])
        levels = dict.fromkeys(level for chunk in chunks for level in chunk.dictionary.to_pylist())
        if values.type.ordered:
            return _OrderedColumn(series, [level for level in levels if level is not None])
    return PolarsColumn(series)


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
        if len(series) < 1000:
            return _encode_objects(series.to_list())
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


class _OrderedColumn(PolarsColumn):
    """An ordered Arrow dictionary, whose order polars does not keep."""

    def __init__(self, series: Any, levels: list[Any]) -> None:
        self.series, self.levels, self.kind = series, levels, "category"

    def encode(self) -> Encoded:
        return with_levels(PolarsColumn(self.series).encode(), self.levels, ordered=True)


def with_levels(encoded: Encoded, levels: list[Any], *, ordered: bool) -> Encoded:
    """The same rows, coded by a declared list of levels that includes all of theirs."""
    positions = {label_text(level): position for position, level in enumerate(levels)}
    targets = np.array([*(positions[label_text(label)] for label in encoded.labels), -1])
    return Encoded(targets[encoded.codes], objects(levels), True, ordered)
