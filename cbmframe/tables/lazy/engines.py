"""The few steps that differ between engines. Everything else goes through narwhals."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from cbmframe.errors import DataError
from cbmframe.tables.columns import arrow_levels, levels_of_parts
from cbmframe.tables.frames import Frame, PandasFrame, PolarsFrame, frame_of_mapping
from cbmframe.tables.labels import DeclaredLevels

_COLLECTORS = {"polars": ".collect()", "duckdb": ".pl()", "dask": ".compute()"}


def wrap(data: Any) -> Any:
    """A narwhals frame, or the data as they are where narwhals does not know them."""
    try:
        return nw.from_native(data, pass_through=True)
    except Exception as error:
        raise failure(error) from error


def failure(error: Exception) -> DataError:
    """The error to raise when a user's own query fails."""
    reason = (str(error).strip() or type(error).__name__).splitlines()[0][:300]
    return DataError(f"The lazy table could not be computed: {reason}")


def library_of(native: Any) -> str:
    """The name of the package that a table comes from."""
    module = type(native).__module__
    known = ("polars", "duckdb", "dask", "pyspark")
    return next((name for name in known if name in module.partition(".")[0]), module)


def how_to_collect(native: Any) -> str:
    """The call that loads this table into memory."""
    library = library_of(native)
    return ".toPandas()" if library == "pyspark" else _COLLECTORS.get(library, "its own method")


def select_by_position(native: Any, names: Mapping[int, str]) -> Any:
    """Some columns under new names, because engines give meaning to dots and stars in a name."""
    library = library_of(native)
    if library == "duckdb":
        return nw.from_native(
            native.project(", ".join(f"#{at + 1} AS {name}" for at, name in names.items()))
        )
    if library == "pyspark":
        renamed = native.toDF(*(names.get(at, f"_{at}") for at in range(len(native.columns))))
        return nw.from_native(renamed.select(*names.values()))
    if library == "dask":
        renames = {native.columns[at]: name for at, name in names.items()}
        return nw.from_native(native[list(renames)].rename(columns=renames))
    return nw.from_native(native).select(nw.nth(at).alias(name) for at, name in names.items())


def settled(frame: Any) -> Any:
    """The same lazy frame, as one step: Dask's planner takes exponential time over many."""
    native = frame.to_native()
    if library_of(native) != "dask":
        return frame
    import dask.dataframe as dd

    empty = dd.utils.make_meta(native)
    return nw.from_native(dd.from_delayed(native.to_delayed(), empty, verify_meta=False))


def as_floats(frame: Any, names: Sequence[str]) -> Any:
    """Cast numeric columns to doubles, with null for NaN."""
    native = frame.to_native()
    if (library := library_of(native)) == "dask":  # plain floats, whose NaN is their null
        return nw.from_native(native.astype(dict.fromkeys(names, "float64")))
    doubles = {name: nw.col(name).cast(nw.Float64) for name in names}

    def is_number(x: Any) -> Any:
        # DuckDB drops a test for NaN where a Parquet file's statistics leave NaN out.
        return x.is_finite() | (x.abs() == math.inf) if library == "duckdb" else ~x.is_nan()

    return frame.with_columns(
        **{name: nw.when(is_number(x)).then(x) for name, x in doubles.items()}
    )


def as_text(frame: Any, name: str) -> Any:
    """A text for each label in a column, which can be handed back to any engine."""
    column, dtype = nw.col(name), frame.collect_schema()[name]
    library = library_of(frame.to_native())
    if library == "polars" and dtype in (nw.Duration, nw.Time):
        column = column.cast(nw.Int64)
    elif library == "pyspark" and dtype == nw.Datetime and dtype.time_zone:
        column = column.cast(nw.Float64)  # its own text is the same for both of a repeated hour
    return column.cast(nw.String)


def declared_levels(native: Any, position: int, dtype: Any) -> DeclaredLevels | None:
    """A categorical column's levels, where its type lists them."""
    library = library_of(native)
    if library == "dask":
        return _dask_levels(native[native.columns[position]])
    if dtype != nw.Enum:
        return None
    # DuckDB makes an ENUM of any pandas categorical, so an alphabetical order may mean nothing.
    levels = list(dtype.categories)
    return DeclaredLevels(levels, library == "polars" or levels != sorted(levels))


def _dask_levels(column: Any) -> DeclaredLevels | None:
    import dask

    arrow = getattr(column.dtype, "pyarrow_dtype", None)
    ordered = bool((column.dtype if arrow is None else arrow).ordered)
    if arrow is None and column.cat.known:
        return DeclaredLevels(column.dtype.categories.tolist(), ordered)
    if not ordered:
        return None
    parts = dask.compute(*[part.iloc[:1] for part in column.to_delayed()])
    if arrow is None:
        return levels_of_parts((part.cat.categories.tolist() for part in parts), True)
    return arrow_levels([chunk for part in parts for chunk in part.array.__arrow_array__().chunks])


def without_categories(frame: Any, name: str) -> Any:
    """Replace a categorical column with its labels, which every engine can group and join on."""
    native = frame.to_native()
    if library_of(native) != "dask":
        return frame.with_columns(nw.col(name).cast(nw.String))
    import pandas as pd

    dtype = native.dtypes[name]
    if "categor" not in dtype.name and "dictionary" not in dtype.name:  # its levels lie elsewhere
        return frame
    if isinstance(dtype, pd.ArrowDtype):
        return nw.from_native(native.astype({name: pd.ArrowDtype(dtype.pyarrow_dtype.value_type)}))
    plain = {"i": "Int64", "u": "UInt64", "f": "float64"}.get(dtype.categories.dtype.kind)
    if plain in ("Int64", "UInt64"):  # astype goes by way of floats, which merge large ones
        column = native[name].map_partitions(_whole_labels, plain, meta=(name, plain))
        return nw.from_native(native.assign(**{name: column}))
    return nw.from_native(native.astype({name: plain or object}))


def _whole_labels(column: Any, dtype: str) -> Any:
    import pandas as pd

    labels = column.cat.categories.astype(dtype).array
    return pd.Series(
        labels.take(column.cat.codes.to_numpy(), allow_fill=True), column.index, name=column.name
    )


def joined(frame: Any, sides: list[str], columns: Mapping[str, list[float]]) -> Any:
    """The rows whose `side` is one of these, each with that side's number in every column."""
    native, small = frame.to_native(), {"side": sides, **columns}
    library = library_of(native)
    if library == "dask":
        import dask.dataframe as dd
        import pandas as pd

        known = dd.from_pandas(pd.DataFrame(small), npartitions=1)
        known = known.astype({"side": native.dtypes["side"]})
        return settled(nw.from_native(native.merge(known, on="side")))
    if library == "duckdb":
        from duckdb import ConstantExpression, FunctionExpression

        # Only a relation on the user's own connection can be joined with theirs.
        lists = (ConstantExpression(values) for values in small.values())
        unnested = (FunctionExpression("unnest", each) for each in lists)
        named = (each.alias(name) for each, name in zip(unnested, small, strict=True))
        other = native.limit(0).aggregate("count(*)").select(*named)
    elif library == "pyspark":
        rows = list(zip(*small.values(), strict=True))
        other = native.sparkSession.createDataFrame(rows, list(small)).hint("broadcast")
    else:
        import polars as pl

        other = pl.LazyFrame(small)
    return frame.join(nw.from_native(other), on="side")


def fetch(frame: Any) -> Frame:
    """Run a query whose result is small. No engine needs PyArrow for this."""
    native = frame.to_native()
    library = library_of(native)
    if library == "polars":
        return PolarsFrame(native.collect(engine="streaming"))
    if library == "duckdb":
        return PandasFrame(native.df())
    if library == "dask":
        return PandasFrame(native.compute())
    if library == "pyspark":
        return _from_spark(native)
    return PandasFrame(frame.collect().to_pandas())


def _from_spark(native: Any) -> Frame:
    """Instants travel as numbers, since Spark would hand over the driver's clock with no zone."""
    instants = [name for name, dtype in native.dtypes if dtype == "timestamp"]
    picks = (f"unix_micros(`{x}`)" if x in instants else f"`{x}`" for x in native.columns)
    rows = (native.selectExpr(*picks) if instants else native).collect()
    columns = {name: [row[at] for row in rows] for at, name in enumerate(native.columns)}
    for name in instants:
        import pandas as pd

        times = pd.Series(np.array(columns[name], "datetime64[us]")).dt.tz_localize("UTC")
        with suppress(LookupError, ValueError):  # a name that only Java knows
            times = times.dt.tz_convert(native.sparkSession.conf.get("spark.sql.session.timeZone"))
        columns[name] = times
    return frame_of_mapping(columns)
