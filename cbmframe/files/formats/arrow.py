"""Open Feather files and Arrow streams, and recover what polars drops from them and from Parquet.

That is the order of categories, and periods.
"""

import json
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from itertools import chain
from typing import Any

import polars as pl

from cbmframe.errors import quoted
from cbmframe.files.content import FileBytes
from cbmframe.files.options import FileOptions
from cbmframe.files.processes import explaining_damage, is_installed
from cbmframe.files.table import FileTable
from cbmframe.files.typed import Declaration, TypedTable, assembled, declaration_of, unreadable
from cbmframe.tables.columns import arrow_levels, column_of
from cbmframe.tables.frames import index_columns
from cbmframe.tables.labels import DeclaredLevels, label_text

#: Reads one column with PyArrow, a part at a time.
ColumnParts = Callable[[str], Iterator[Any]]
#: A time zone that polars lacks.
ODD_OFFSET = re.compile(rb"[+-]\d\d:(?!00)\d\d")


def polars_frame(table: Any) -> tuple[pl.DataFrame, dict[str, Declaration]]:
    """A PyArrow table, and the faults of those columns that polars cannot hold."""
    columns = []
    for at, (field, column) in enumerate(zip(table.schema, table.columns, strict=True)):
        try:
            if any(key.startswith(b"_PL_ENUM") for key in field.metadata or ()):
                series = pl.DataFrame(table.select([at])).to_series()  # the field holds its order
            else:
                series = pl.Series(_plain(column))
            columns.append(Declaration(series=series))
        except (Exception, pl.exceptions.PanicException):
            fault = f"is of the type {field.type}, which is not read. Save it as numbers or text."
            columns.append(unreadable(len(column), fault))
    frame, declared = assembled(table.column_names, columns)
    return frame, {name: each for name, each in declared.items() if each.fault}


def has_odd_types(schema: Any) -> bool:
    """Whether `polars_frame` would convert a column that polars refuses."""
    types = " ".join(map(str, schema.types))
    return "decimal256" in types or ODD_OFFSET.search(types.encode()) is not None


def _plain(column: Any) -> Any:
    """A column without what polars refuses.

    That is the code -1 under a missing category, wide decimals, a time zone such as +05:30 and,
    in older releases, pandas' own types.
    """
    import pyarrow as pa
    import pyarrow.compute as pc

    kind = column.type
    if isinstance(kind, pa.BaseExtensionType):
        return pa.chunked_array([chunk.storage for chunk in column.chunks], kind.storage_type)
    if pa.types.is_dictionary(kind) and "view" not in str(kind):
        column = _plain(column.cast(kind.value_type))
        return column.dictionary_encode() if "string" in str(column.type) else column
    if pa.types.is_decimal256(kind):
        return column.cast(pa.string()).cast(pa.float64())
    if pa.types.is_timestamp(kind) and (zone := ODD_OFFSET.fullmatch((kind.tz or "").encode())):
        offset = datetime.strptime(zone[0].decode(), "%z").utcoffset()
        shift = pa.scalar(offset, pa.duration(kind.unit))
        return pc.add(column.cast(pa.timestamp(kind.unit)), shift)  # its clocks repeat no hour
    return column


class ArrowTable(TypedTable):
    """`metadata` is what pandas saved along with the table, if it wrote the file."""

    def __init__(
        self,
        name: str,
        scan: pl.LazyFrame,
        options: FileOptions,
        parts: ColumnParts,
        metadata: str | bytes | None,
        declared: Mapping[str, Declaration],
    ) -> None:
        self._readers = parts
        self._pandas: dict[str, dict[str, Any]] = {}
        with suppress(ValueError, LookupError, TypeError):
            self._pandas = {
                each["field_name"]: dict(each) for each in json.loads(metadata or "")["columns"]
            }
        aside = dict.fromkeys(index_columns(metadata), "the row index")
        super().__init__(name, scan, options, declared, aside)

    def declaration(self, column: str) -> Declaration:
        if column not in self._declared:
            with explaining_damage(self.name):
                self._declared[column] = self._looked_up(column)
        return self._declared[column]

    def _looked_up(self, column: str) -> Declaration:
        saved, dtype = self._pandas.get(column, {}), self.types[column]
        ordered = bool((saved.get("metadata") or {}).get("ordered"))
        if str(saved.get("numpy_type")).startswith("period["):
            return self._periods(column, saved["numpy_type"])
        if dtype == pl.Enum and not saved:
            return Declaration()
        if dtype not in (pl.Categorical, pl.Enum) and saved.get("pandas_type") != "categorical":
            return Declaration()
        if not is_installed("pyarrow"):
            return self._without_pyarrow(column, ordered)
        import pyarrow as pa

        parts = self._readers(column)
        first = next(parts)
        if not pa.types.is_dictionary(first.type):
            return self._numbered(column, ordered)
        if dtype not in (pl.Categorical, pl.Enum):
            return declaration_of(
                column,
                column_of(
                    column,
                    pa.chunked_array(
                        [chunk for part in chain([first], parts) for chunk in part.chunks]
                    ),
                ),
            )
        if not (saved or first.type.ordered):  # polars' own categories list nothing
            return Declaration()
        chunks = [
            chunk.take([0]) for part in chain([first], parts) for chunk in part.chunks if len(chunk)
        ]
        return Declaration(arrow_levels(chunks))

    def _distinct(self, column: str) -> list[Any]:
        values = self._scan.select(self._stored(column).drop_nulls().unique().sort())
        return values.collect(engine="streaming").to_series().to_list()

    def _periods(self, column: str, dtype: str) -> Declaration:
        import pandas as pd

        codes = [code for code in self._distinct(column) if code != pd.NaT.value]
        periods = pd.PeriodIndex.from_ordinals(codes, freq=dtype.removeprefix("period[")[:-1])
        names = dict(zip(codes, map(str, periods), strict=True))
        return Declaration(DeclaredLevels(list(names.values()), True), names, codes_count=False)

    def _numbered(self, column: str, ordered: bool) -> Declaration:
        """Parquet stores categories of numbers or dates as plain values."""
        values = self._distinct(column)
        declaration = Declaration(DeclaredLevels(values, False))
        if not ordered or len(values) < 2:
            return declaration
        note = (
            f"The file does not keep the order of the categories of {quoted(column)}, so they "
            f"run from {label_text(values[0])} up to {label_text(values[-1])}. For another, give "
            "order=."
        )
        return replace(declaration, note=note)

    def _without_pyarrow(self, column: str, ordered: bool) -> Declaration:
        if self.types[column] not in (pl.Categorical, pl.Enum):
            return self._numbered(column, ordered)
        if not ordered and self._pandas:
            return Declaration()
        return Declaration(
            note=f"Any order that {self.name} gives the categories of {quoted(column)} was not "
            "read. Install pyarrow for that, or give order=."
        )


def open_feather(content: FileBytes, options: FileOptions) -> FileTable:
    """Open a Feather file of version 2."""
    options.refuse_layout("a Feather file")
    is_stream = not content.start().startswith(b"ARROW1")

    def batches() -> Iterator[Any]:
        import pyarrow as pa

        with content.opened() as stream:
            reader = (pa.ipc.open_stream if is_stream else pa.ipc.open_file)(stream)
            found = reader if is_stream else map(reader.get_batch, range(reader.num_record_batches))
            for batch in found:
                batch.validate(full=True)
                yield pa.Table.from_batches([batch])

    declared: dict[str, Declaration] = {}
    with explaining_damage(content.name):
        first = next(batches(), None) if is_installed("pyarrow") else None
        if first is not None and (isinstance(content.data, bytes) or _needs_pyarrow(first)):
            frames, faults = zip(*map(polars_frame, batches()), strict=True)
            scan, declared = pl.concat(frames).lazy(), faults[0]
        elif is_stream:
            scan = pl.read_ipc_stream(content.source).lazy()
        else:
            scan = pl.scan_ipc(content.source, glob=False)
    metadata = None if first is None else (first.schema.metadata or {}).get(b"pandas")

    def column_parts(name: str) -> Iterator[Any]:
        return (each[name] for each in batches())

    return ArrowTable(content.name, scan, options, column_parts, metadata, declared)


def _needs_pyarrow(table: Any) -> bool:
    """Whether there are categories, or columns that polars would refuse the file for."""
    if any(hasattr(each, "ordered") for each in table.schema.types):
        return True
    return has_odd_types(table.schema) or bool(polars_frame(table.slice(0, 1))[1])
