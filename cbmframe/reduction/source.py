"""Open whatever a user passes as data: a frame, a dict, a lazy frame or a path."""

import os
import sys
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from cbmframe.errors import DataError, FormulaError, OptionError, quoted, suggestion
from cbmframe.formula.parser import Formula
from cbmframe.formula.terms import OTHER_COLUMNS, Node, Term, column_term, column_terms, columns_in
from cbmframe.reduction.records import Totals
from cbmframe.reduction.totals import totals_of_table
from cbmframe.tables.columns import NUMERIC
from cbmframe.tables.frames import Frame, PandasFrame, PolarsFrame, frame_of_mapping
from cbmframe.tables.header import Header
from cbmframe.tables.number_text import content_of
from cbmframe.tables.table import Table

if TYPE_CHECKING:
    from cbmframe.files import FileTable
    from cbmframe.reduction.lazy.table import LazyTable

_FILE_OPTIONS = ("encoding", "separator", "decimal", "thousands", "header_row", "sheet")


class Source:
    """A table in memory or in a lazy engine."""

    def __init__(self, table: "Table | LazyTable") -> None:
        self._table = table
        self.columns: tuple[str, ...] = table.header.names

    def resolve(self, terms: Sequence[Term]) -> Sequence[Term]:
        """The terms, with their columns spelt as the table spells them."""
        return terms

    def load(
        self, numbers: Sequence[Term], labels: Sequence[Term], unsure: Sequence[Term] = ()
    ) -> "Table | LazyTable":
        """A table that holds resolved terms. Those in `unsure` are numbers if they look so."""
        return self._table

    def is_numeric(self, term: Term) -> bool:
        """Whether a resolved term is stored as numbers."""
        return self._table.kind(term) == "number"

    def row_name(self, position: int) -> str:
        """Where a user finds a row."""
        return self._table.row_name(position)

    def expand(self, formula: Formula, reserved: Sequence[Term] = ()) -> Formula:
        """Replace the dot of `. ~ group` with every numeric column that has no other role."""
        if formula.left != (OTHER_COLUMNS,):
            return formula
        roles = self.resolve([*formula.right, *filter(None, [formula.by]), *reserved])
        names = self._numeric_columns({name for term in roles for name in term.columns})
        if not names:
            raise FormulaError("A '.' stands for every other numeric column, but there is none.")
        return replace(formula, left=tuple(column_terms(names)))

    def _numeric_columns(self, taken: set[str]) -> list[str]:
        """A column that a stray word has made text counts, so that it is refused and not lost."""

        def holds_numbers(name: str) -> bool:
            return content_of(*self._table.label_counts(column_term(name))) != "words"

        return [
            name
            for name, kind in zip(self.columns, self._table.kinds(), strict=False)
            if name not in taken and (kind in NUMERIC or (kind == "text" and holds_numbers(name)))
        ]

    def totals(
        self, keys: Sequence[Term], counts: Sequence[Term] = (), constants: Sequence[Term] = ()
    ) -> Totals:
        """Sum `counts`, or count rows, for each combination of the labels in `keys`.

        A row is dropped where a key is missing, or every count is.
        """
        keys, counts, constants = map(self.resolve, (keys, counts, constants))
        table = self.load([*counts, *constants], keys)
        if isinstance(table, Table):
            return totals_of_table(table, keys, counts, constants)
        from cbmframe.reduction.lazy.totals import totals_in_engine

        return totals_in_engine(table, keys, counts, constants)


class FileSource(Source):
    """A file, of which only the columns in use are converted."""

    def __init__(self, file: "FileTable") -> None:
        self._file = file
        self.columns = file.columns
        self._header, self._known = Header(file.columns, forgiving=True), set(file.columns)

    def resolve(self, terms: Sequence[Term]) -> Sequence[Term]:
        return [term if term.node in self._known else self._respelt(term) for term in terms]

    def _respelt(self, term: Term) -> Term:
        parts = tuple(self.resolve(term.interaction_of))
        return term._replace(node=self._respelt_node(term.node), interaction_of=parts)

    def _respelt_node(self, node: Node) -> Node:
        if isinstance(node, tuple):
            return (node[0], *map(self._respelt_node, node[1:]))
        return self.columns[self._header.position(node)] if isinstance(node, str) else node

    def is_numeric(self, term: Term) -> bool:
        return term.column is None or self._file.is_numeric(term.column)

    def row_name(self, position: int) -> str:
        return self._file.row_name(position)

    def _numeric_columns(self, taken: set[str]) -> list[str]:
        return [name for name in self.columns if name not in taken and self._file.is_numeric(name)]

    def load(
        self, numbers: Sequence[Term], labels: Sequence[Term], unsure: Sequence[Term] = ()
    ) -> "Table | LazyTable":
        computed = [term for term in labels if term.column is None]
        wanted = _names([*numbers, *computed, *unsure])
        numeric = dict.fromkeys(filter(self._file.is_numeric, wanted))
        others = [name for name in _names([*numbers, *labels, *unsure]) if name not in numeric]
        frame: Any = self._file.select(list(numeric), others)
        if hasattr(frame, "height"):
            return Table(PolarsFrame(frame), self._file.notes, self._file.row_name)
        from cbmframe.reduction.lazy.table import LazyTable

        return LazyTable(frame, self._file)


def _names(terms: Sequence[Term]) -> list[str]:
    return list(dict.fromkeys(name for term in terms for name in columns_in(term.node)))


def open_source(data: Any, file_options: Mapping[str, Any]) -> Source:
    """Open a user's data. `file_options` are the keywords of `read`, and need a path."""
    if isinstance(data, str | os.PathLike):
        from cbmframe.files import open_file

        return FileSource(open_file(data, file_options))
    for name, value in file_options.items():
        if name not in _FILE_OPTIONS:
            raise OptionError(
                f"There is no option {quoted(name)} for reading data. "
                f"{suggestion(name, _FILE_OPTIONS)} Options of the analysis go to the estimator."
            )
        if value is not None:
            raise OptionError(f"{name} says how to read a file, but the data are not a path.")
    if not _is(data, "cbmframe.files", "FileFrame"):
        return Source(_table_of(data))
    file = data.open_file()
    return FileSource(file) if file else Source(Table(PolarsFrame(data), data.notes))


def _is(data: Any, library: str, *path: str) -> bool:
    """An `isinstance` that imports nothing: no table can come from a library not yet loaded."""
    kind: Any = sys.modules.get(library)
    for name in path:
        kind = getattr(kind, name, None)
    return kind is not None and isinstance(data, kind)


def _table_of(data: Any) -> "Table | LazyTable":
    if _is(data, "pandas", "DataFrame"):
        return Table(PandasFrame(data))
    if _is(data, "polars", "DataFrame"):
        return Table(PolarsFrame(data))
    if _is(data, "pyarrow", "Table") or _is(data, "pyarrow", "RecordBatch"):
        return Table(Frame(data.schema.names, data.columns, data.num_rows))
    if isinstance(data, Mapping):
        return Table(frame_of_mapping(data))
    if _is(data, "numpy", "ndarray") and data.dtype.names:
        return Table(frame_of_mapping({name: data[name] for name in data.dtype.names}))
    return _table_through_narwhals(data)


def _table_through_narwhals(data: Any) -> "Table | LazyTable":
    import narwhals.stable.v2 as nw

    from cbmframe.reduction.lazy.engines import wrap
    from cbmframe.reduction.lazy.table import LazyTable

    frame = wrap(data)
    if nw.dependencies.is_narwhals_lazyframe(frame):
        return LazyTable(frame.to_native())
    if nw.dependencies.is_narwhals_dataframe(frame):
        native = frame.to_native() if data is frame else frame.to_pandas()
        return _table_of(native)
    raise DataError(
        "The data must be a pandas, polars or PyArrow table, a dict of columns, a lazy frame or "
        f"a file's path, not a {type(data).__name__}."
    )
