"""A result's columns, and the pandas and polars frames made from them."""

from collections.abc import Callable, Mapping
from functools import lru_cache, partial
from operator import call
from typing import TYPE_CHECKING, Any

import numpy as np

from cbmframe.arrays import CodedColumn, Column, Ints, Labels
from cbmframe.kernels.threads import map_blocks
from cbmframe.tables.polars_guards import check_threads

if TYPE_CHECKING:
    import pandas as pd
    import polars as pl


_NULL = np.array([None])
_FEW_ROWS, _THREADS_FROM = 200, 200_000


def coded(column: Column) -> tuple[Labels, Ints]:
    """Any column as an array of labels and their codes."""
    if not isinstance(column, CodedColumn):
        return column, np.arange(len(column))
    labels = column.labels
    if not isinstance(labels, np.ndarray):
        is_text = all(isinstance(label, str | None) for label in labels)
        labels = np.array(labels, dtype=object if is_text else None)
    return labels, column.codes


def pandas_frame(columns: Mapping[str, Column]) -> "pd.DataFrame":
    """A frame that shares no memory with the columns."""
    import pandas as pd

    floats, places, others = [], [], {}
    for place, column in enumerate(columns.values()):
        if isinstance(column, np.ndarray) and column.dtype == np.float64:
            floats.append(column)
            places.append(place)
        else:
            others[place] = column
    if floats and len(floats[0]) >= _THREADS_FROM:
        block = np.empty((len(floats), len(floats[0])))
        jobs: list[Callable[[], Any]] = [partial(_pandas_array, each) for each in others.values()]
        jobs += [partial(np.copyto, row, each) for row, each in zip(block, floats, strict=True)]
        arrays = dict(zip(others, map_blocks(call, jobs, "Making the table"), strict=False))
    else:
        block = np.array(floats)
        arrays = {place: _pandas_array(each) for place, each in others.items()}
    create = _block_constructor()
    if create is None:
        arrays |= dict(zip(places, block, strict=True))
        return pd.DataFrame({name: arrays[i] for i, name in enumerate(columns)}, copy=False)
    blocks = [
        (each[None] if isinstance(each, np.ndarray) else each, np.array([place]))
        for place, each in arrays.items()
    ]
    if floats:
        blocks.append((block, np.array(places)))
    index = pd.RangeIndex(blocks[0][0].shape[-1])
    header = _header(tuple(columns))
    is_arrow = getattr(header.dtype, "storage", None) == "pyarrow"  # whose slices share no writes
    return create(blocks, index, header[:] if is_arrow else header.copy(deep=True))


@lru_cache(maxsize=1)
def _block_constructor() -> Any:
    """pandas 3's constructor from typed blocks, which is ten times as fast on a small table."""
    try:
        from pandas.api.internals import create_dataframe_from_blocks
    except ImportError:
        return None
    return create_dataframe_from_blocks


@lru_cache(maxsize=32)
def _header(names: tuple[str, ...]) -> "pd.Index":
    import pandas as pd

    return pd.Index(names)


def _pandas_array(column: Column) -> Any:
    import pandas as pd

    if isinstance(column, np.ndarray) and column.dtype.kind in "biuf":
        return column.copy()
    labels, codes = coded(column)
    if labels.dtype.kind in "biuf" and codes.min(initial=0) >= 0:
        return labels[codes]
    if labels.dtype.kind == "f":
        return np.append(labels, np.nan)[codes]
    if labels.dtype.kind in "biu":
        return pd.array(labels).take(codes, allow_fill=True)
    if not len(labels) or (labels.dtype.kind in "OU" and _is_text(labels)):
        return _pandas_text(labels, codes)
    typed = pd.Series(labels).array.take(codes, allow_fill=True)
    return typed.to_numpy() if isinstance(typed, pd.arrays.NumpyExtensionArray) else typed


def _is_text(labels: Labels) -> bool:
    if len(labels) <= _FEW_ROWS and set(map(type, labels.tolist())) <= {str, type(None)}:
        return True
    from pandas.api.types import infer_dtype

    return infer_dtype(labels) in ("string", "empty") or all(each is None for each in labels)


def _pandas_text(labels: Labels, codes: Ints) -> Any:
    """Strings in the type that this pandas gives them by default."""
    import pandas as pd

    dtype = _header(("text",)).dtype
    if isinstance(dtype, np.dtype) or len(codes) <= _FEW_ROWS:
        text = np.concatenate((labels, _NULL))[codes]
        return text if isinstance(dtype, np.dtype) else _few_strings(tuple(text), dtype).copy()
    if not len(labels) and dtype.storage == "pyarrow":
        import pyarrow as pa

        return pd.array(pa.nulls(len(codes), pa.large_string()), dtype=dtype)
    return _strings(labels, dtype).take(codes, allow_fill=True)


@lru_cache(maxsize=64)
def _few_strings(text: tuple[str | None, ...], dtype: Any) -> Any:
    """Making these takes longer than a small analysis, and a simulation repeats the same ones."""
    return _strings(np.array(text, object), dtype)


def _strings(text: Labels, dtype: Any) -> Any:
    import pandas as pd

    return pd.array(text, dtype=dtype)


def polars_frame(columns: Mapping[str, Column]) -> "pl.DataFrame":
    """A frame with null for every missing value. It needs neither pandas nor PyArrow."""
    import polars as pl

    check_threads()
    return pl.DataFrame([_polars_series(column).alias(name) for name, column in columns.items()])


def _polars_series(column: Column) -> "pl.Series":
    if isinstance(column, np.ndarray):
        return _polars_labels(column)
    labels, codes = coded(column)
    return _polars_labels(labels).extend_constant(None, 1).gather(codes.astype(np.int64))


def _polars_labels(labels: Labels) -> "pl.Series":
    import polars as pl

    if labels.dtype.kind in "mM" and np.datetime_data(labels.dtype)[0] not in ("ms", "us", "ns"):
        is_date = labels.dtype == "datetime64[D]"
        return pl.Series(labels if is_date else labels.astype(f"{labels.dtype.kind}8[us]"))
    if labels.dtype.kind not in "OU":
        return pl.Series(labels.copy(), nan_to_null=True)
    values = labels.tolist()
    kinds = set(map(type, values)) - {type(None)}
    if len(kinds) == 1 and (series := pl.Series(values, strict=False)).dtype != pl.Object:
        return series
    # polars has no column of mixed or arbitrary objects that it can sort or write.
    return pl.Series([None if each is None else str(each) for each in values], dtype=pl.String)
