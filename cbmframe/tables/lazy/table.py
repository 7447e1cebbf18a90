"""A lazy table: its schema, and the running of small queries on it."""

from collections.abc import Callable, Mapping, Sequence
from decimal import Decimal
from functools import cached_property, partial
from itertools import product
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from cbmframe.arrays import Floats, Ints, Labels
from cbmframe.errors import CbmError, DataError
from cbmframe.formula.terms import Term, column_term
from cbmframe.tables.columns import ArrayColumn, Kind, LevelledColumn, polars_kind
from cbmframe.tables.frames import Frame, Header, PolarsFrame, WrappedFrame, row_by_position
from cbmframe.tables.labels import DeclaredLevels, objects
from cbmframe.tables.lazy import engines
from cbmframe.tables.missing import MissingRule
from cbmframe.tables.polars_guards import check_threads, count_labels
from cbmframe.tables.table import HEAD_ROWS, BaseTable, Table, not_labels

HEAD_COLUMNS = 50  # conventional: those fetched for a look at the first rows


class LazyTable(BaseTable):
    """A user's lazy frame, or the scan of a large file, which can `explain` its failures."""

    def __init__(
        self,
        native: Any,
        notes: Sequence[str] = (),
        row_name: Callable[[int], str] = row_by_position,
        rule: MissingRule | None = None,
        levels: Mapping[str, DeclaredLevels] | None = None,
        explain: Callable[[Exception], Exception] | None = None,
    ) -> None:
        self.native, self.notes, self.row_name = native, list(notes), row_name
        self.rule, self.levels, self._explain = rule or MissingRule(), levels or {}, explain
        self.library = engines.library_of(native)
        if self.library == "polars":
            check_threads()
        schema = self._guarded(nw.from_native(native).collect_schema)
        self.header, self.types = Header(schema.names()), schema.dtypes()
        self.answers = {}
        self._head: Table | None = None

    @cached_property
    def single_precision(self) -> set[str]:
        types = zip(self.header.names, self.types, strict=True)
        return {name for name, dtype in types if dtype == nw.Float32}

    def kind(self, term: Term) -> Kind:
        if term.column is None:
            return "number"
        kind = _kind(self.types[self.header.position(term.column)])
        return "category" if term.column in self.levels else kind

    @property
    def kinds(self) -> list[Kind]:
        return list(map(_kind, self.types))

    def label_counts(self, term: Term, *, whole: bool = False) -> tuple[Labels, Ints]:
        sources = {self.header.position(name): name for name in term.columns}
        plain = {position: f"c{position}" for position in sources}
        frame = engines.select_by_position(self.native, plain)
        for position, name in sources.items():
            frame = self.groupable(frame, column_term(name), plain[position])
        frame = frame if whole else frame.head(HEAD_ROWS)
        summary = self.fetch_frame(frame.group_by(*plain.values()).agg(rows=nw.len()))
        encoded = self.renamed(summary, list(sources.values())).encode(term)
        known = encoded.codes >= 0
        counts = np.bincount(
            encoded.codes[known], summary.column(len(plain)).numbers()[known], len(encoded.labels)
        )
        return encoded.labels[counts > 0], counts[counts > 0].astype(np.int64)

    def is_ordered(self, term: Term) -> bool:
        (name,) = term.columns
        frame = engines.select_by_position(self.native, {self.header.position(name): "c"})
        first = self.fetch_frame(self.groupable(frame, term, "c").head(1))
        return self.renamed(first, [name]).is_ordered(term)

    def groupable(self, frame: Any, term: Term, source: str) -> Any:
        """The frame, with a term's column, named `source` there, in a type that can be a key."""
        kind, dtype = self.kind(term), self.types[self.header.position(term.columns[0])]
        if kind == "other":
            raise not_labels(term.name)
        if dtype == nw.Unknown or (term.column and self._loses_digits(dtype)):
            return frame.with_columns(nw.col(source).cast(nw.String))
        if kind == "category" and self.library != "polars":
            return engines.without_categories(frame, source)
        return frame

    def _loses_digits(self, dtype: Any) -> bool:
        """DuckDB hands these over as floats, so as labels they travel as text."""
        return self.library == "duckdb" and dtype in (nw.Decimal, nw.Int128, nw.UInt128)

    def renamed(self, fetched: Frame, names: list[str], first: int = 0) -> Table:
        """Some columns of a query's result, as the table's own columns of these names."""
        columns = []
        for at, name in enumerate(names, first):
            column, position = fetched.column(at), self.header.position(name)
            if self._loses_digits(self.types[position]) and column.kind == "text":
                found = column.encode()
                column = ArrayColumn(objects([*map(Decimal, found.labels), None])[found.codes])
            elif _kind(self.types[position]) == "category" and name not in self.levels:
                levels = self._guarded(
                    partial(engines.declared_levels, self.native, position, self.types[position])
                )
                column = LevelledColumn(column, levels) if levels else column
            columns.append(column)
        frame = WrappedFrame(names, columns, fetched.rows)
        return Table(frame, (), lambda _: "some rows", self.rule, self.levels)

    def count_in_head(self, patterns: Sequence[str]) -> Floats:
        """How many of the first cells of text match each pattern, shaped (pattern, column)."""
        kinds = self.kinds[:HEAD_COLUMNS]
        names = {at: f"c{at}" for at, kind in enumerate(kinds) if kind in ("text", "category")}
        if not names:
            return np.zeros((len(patterns), 0))
        frame = engines.select_by_position(self.native, names).head(HEAD_ROWS)
        marks = {}
        for (at, pattern), name in product(enumerate(patterns), names.values()):
            matches = nw.col(name).cast(nw.String).str.contains(pattern)
            # Older narwhals cannot fill nulls in Dask.
            marks[f"{name}_{at}"] = (~nw.col(name).is_null() & matches).cast(nw.Int64)
        sums = self.fetch(frame.with_columns(**marks).select(nw.col(*marks).sum()))
        return np.asarray(sums.values([*map(column_term, marks)]), float).reshape(len(patterns), -1)

    def head(self) -> Table:
        """The first rows of the first columns. If they are fewer than HEAD_ROWS, they are all."""
        if self._head is None:
            self._head = self._first(range(min(len(self.types), HEAD_COLUMNS)), HEAD_ROWS)
        return self._head

    def first(self, names: Sequence[str], rows: int) -> Table:
        """The first rows of those of the columns that the table has."""
        return self._first(
            sorted({*map(self.header.position, filter(self.header.has, names))}), rows
        )

    def _first(self, positions: Sequence[int], rows: int) -> Table:
        names = {at: f"c{at}" for at in positions}
        frame = engines.select_by_position(self.native, names)
        for at, source in names.items():
            if self._loses_digits(self.types[at]):
                frame = frame.with_columns(nw.col(source).cast(nw.String))
        fetched = self.fetch_frame(frame.head(rows))
        table = self.renamed(fetched, [self.header.names[at] for at in positions])
        table.row_name, table.answers = self.row_name, self.answers
        return table

    def count_labels(self, name: str, frame: Any = None) -> tuple[int, int]:
        """A polars column's distinct values and rows; 0 and 0 unless its first rows have many.

        `frame` is a query that has the column, if the table itself is not meant.
        """
        if frame is None:
            frame = engines.select_by_position(self.native, {self.header.position(name): "c"})
            name = "c"
        if not (counts := self._guarded(lambda: count_labels(frame.to_native(), [name]))):
            return 0, 0
        return counts[name], int(self.fetch(frame.select(n=nw.len())).column("n").numbers()[0])

    def rearranged(self, native: Any, levels: Mapping[str, DeclaredLevels]) -> "LazyTable":
        """Another arrangement of the same cells, in which some columns have these levels."""
        table = LazyTable(
            native, (), lambda _: "some row", self.rule, {**self.levels, **levels}, self._explain
        )
        table.notes = self.notes
        return table

    def in_memory(self, need: str) -> Table:
        """Load a file's columns. A user's own lazy frame is never collected for them."""
        if self._explain is None:
            raise DataError(
                f"{need} needs single rows, and so cannot run inside a lazy engine. Select the "
                f"columns and rows that you need, load them with "
                f"{engines.how_to_collect(self.native)}, and pass the result."
            )
        frame = PolarsFrame(self._guarded(self.native.collect))
        table = Table(frame, self.notes, self.row_name, self.rule, self.levels)
        table.answers = self.answers
        return table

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
            if self._explain is not None:
                raise self._explain(error) from None
            raise engines.failure(error) from error


def _kind(dtype: Any) -> Kind:
    # Dask may keep text as objects, and narwhals does not know DuckDB's UUID.
    return "text" if dtype in (nw.Object, nw.Unknown) else polars_kind(dtype)
