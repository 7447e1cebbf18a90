"""A lazy table: its schema, and the running of small queries on it."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import narwhals.stable.v2 as nw
import numpy as np

from cbmframe.arrays import Ints, Labels
from cbmframe.errors import CbmError, DataError
from cbmframe.formula.terms import Term, column_term
from cbmframe.reduction.lazy import engines
from cbmframe.tables.columns import Kind, polars_kind
from cbmframe.tables.frames import Frame, PolarsFrame, row_by_position
from cbmframe.tables.header import Header
from cbmframe.tables.number_text import not_labels
from cbmframe.tables.table import Table

if TYPE_CHECKING:
    from cbmframe.files import FileTable

_SAMPLE_ROWS = 10_000


class LazyTable:
    """A user's lazy frame, or the scan of a large file."""

    def __init__(self, native: Any, file: "FileTable | None" = None) -> None:
        self.native, self._file = native, file
        self.library = engines.library_of(native)
        schema = self._guarded(nw.from_native(native).collect_schema)
        self.header = Header(schema.names())
        self.types = schema.dtypes()
        self.notes = list(file.notes) if file else []
        self.row_name: Callable[[int], str] = file.row_name if file else row_by_position
        self.single_precision = {
            name
            for name, dtype in zip(self.header.names, self.types, strict=True)
            if dtype == nw.Float32
        }

    def kind(self, term: Term) -> Kind:
        """What type a term's values have."""
        if term.column is None:
            return "number"
        return _kind(self.types[self.header.position(term.column)])

    def kinds(self) -> list[Kind]:
        """The kind of every column."""
        return list(map(_kind, self.types))

    def label_counts(self, term: Term, rows: int = _SAMPLE_ROWS) -> tuple[Labels, Ints]:
        """The labels of the first rows, and how many of those rows have each."""
        sources = {self.header.position(name): name for name in term.columns}
        plain = {position: f"c{position}" for position in sources}
        frame = engines.select_by_position(self.native, plain)
        for position, name in sources.items():
            frame = self.groupable(frame, column_term(name), plain[position])
        summary = self.fetch_frame(frame.head(rows).group_by(*plain.values()).agg(rows=nw.len()))
        encoded = renamed(summary, list(sources.values())).encode(term)
        known = encoded.codes >= 0
        counts = np.bincount(
            encoded.codes[known], summary.column(len(plain)).numbers()[known], len(encoded.labels)
        )
        return encoded.labels[counts > 0], counts[counts > 0].astype(np.int64)

    def groupable(self, frame: Any, term: Term, source: str) -> Any:
        """The frame, with a term's column, named `source` there, in a type that can be a key."""
        kind = self.kind(term)
        if kind == "other":
            raise not_labels(term.name)
        if self.types[self.header.position(term.columns[0])] == nw.Unknown:
            return frame.with_columns(nw.col(source).cast(nw.String))
        if kind == "category" and self.library != "polars":
            return engines.without_categories(frame, source)
        return frame

    def in_memory(self, need: str) -> Table:
        """Load a file's columns. A user's own lazy frame is never collected for them."""
        if self._file is None:
            raise DataError(
                f"{need} needs single rows, and so cannot run inside a lazy engine. Select the "
                f"columns and rows that you need, load them with "
                f"{engines.how_to_collect(self.native)}, and pass the result."
            )
        return Table(PolarsFrame(self._guarded(self.native.collect)), self.notes, self.row_name)

    def fetch(self, frame: Any) -> Table:
        """Run a query whose result is small."""
        return Table(self.fetch_frame(frame), row_name=lambda _: "some rows")

    def fetch_frame(self, frame: Any) -> Frame:
        """The same result, before any conversion."""
        return self._guarded(lambda: engines.fetch(frame))

    def _guarded(self, run: Callable[[], Any]) -> Any:
        try:
            return run()
        except (CbmError, MemoryError):
            raise
        except Exception as error:
            if self._file is not None:
                raise self._file.explain(error) from None
            raise engines.failure(error) from error


def _kind(dtype: Any) -> Kind:
    # Dask may keep text as objects, and narwhals does not know DuckDB's UUID.
    return "text" if dtype in (nw.Object, nw.Unknown) else polars_kind(dtype)


def renamed(fetched: Frame, names: list[str]) -> Table:
    """The first columns of a query's result, under the user's names."""
    return Table(_Renamed(fetched, names), row_name=lambda _: "some rows")


class _Renamed(Frame):
    def __init__(self, frame: Frame, names: list[str]) -> None:
        super().__init__(names, frame, frame.rows)

    def column(self, position: int) -> Any:
        return self.native.column(position)

    def block(self, positions: list[int]) -> None:
        return None
