"""Open whatever a user passes as data: a frame, a dict, a lazy frame or a path."""

import os
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from cbmframe.errors import DataError, OptionError
from cbmframe.formula.parser import Formula
from cbmframe.formula.terms import columns_of
from cbmframe.guesses.extra_rows import SIGNS, extra_rows, without_extra_rows
from cbmframe.sources.source import FileSource, Source
from cbmframe.sources.wide import WideSource
from cbmframe.tables.frames import Frame, PandasFrame, PolarsFrame, frame_of_arrow, frame_of_mapping
from cbmframe.tables.missing import MissingRule, split_options
from cbmframe.tables.table import HEAD_ROWS, Table


def open_source(
    data: Any,
    file_options: Mapping[str, Any],
    formula: Formula | None = None,
    known: Iterable[object] = (),
) -> Source:
    """Open a user's data, without the rows that are not data.

    `file_options` are the keywords of `read`. The formula's names help to find a file's header,
    and the `known` labels are data whatever they look like.
    """
    known = [*known, *(formula.known if formula else ())]
    wide = formula is not None and bool(formula.stacked)
    if isinstance(data, str | os.PathLike):
        from cbmframe.files import ReadingHints, open_file

        hints = ReadingHints(names_in(formula), known, wide)
        source: Source = FileSource(open_file(data, file_options, hints))
    else:
        source = _open_table(data, file_options, known, wide)
    if formula is None:
        return source
    if wide:
        return WideSource(source, formula)
    source.expect(formula)
    return source


def _open_table(
    data: Any, file_options: Mapping[str, Any], known: Sequence[object], wide: bool
) -> Source:
    rule, for_file = split_options(file_options, known)
    for name in for_file:
        raise OptionError(f"{name} says how to read a file, but the data are not a path.")
    notes: Sequence[str] = ()
    if _is(data, "cbmframe.files", "FileFrame"):
        if file := data.open_file(rule):
            return FileSource(file)
        notes = data.notes
    frame = (
        frame_of_mapping(data, padded=True)
        if wide and isinstance(data, Mapping)
        else _frame_of(data)
    )
    if not isinstance(frame, Frame):
        return _open_lazy(frame, rule)
    table = Table(frame, notes)
    table.rule = rule.for_header(table.header)
    return Source(without_extra_rows(table))


def names_in(formula: Formula | None) -> list[str]:
    """The first few columns that a formula names."""
    if formula is None:
        return []
    left, right = (formula.stacked, ()) if formula.stacked else (formula.left, formula.right)
    return columns_of([*left[:20], *right[:20], *filter(None, [formula.by])])


def _is(data: Any, library: str, *path: str) -> bool:
    """An `isinstance` that imports nothing: no table can come from a library not yet loaded."""
    kind: Any = sys.modules.get(library)
    for name in path:
        kind = getattr(kind, name, None)
    return kind is not None and isinstance(data, kind)


def _frame_of(data: Any) -> object:
    """A Frame, or else an engine's own lazy frame."""
    if _is(data, "pandas", "DataFrame"):
        return PandasFrame(data)
    if _is(data, "polars", "DataFrame"):
        return PolarsFrame(data)
    if _is(data, "pyarrow", "Table") or _is(data, "pyarrow", "RecordBatch"):
        return frame_of_arrow(data)
    if isinstance(data, Mapping):
        return frame_of_mapping(data)
    if _is(data, "numpy", "ndarray") and data.dtype.names:
        return frame_of_mapping({name: data[name] for name in data.dtype.names})
    import narwhals.stable.v2 as nw

    from cbmframe.tables.lazy.engines import wrap

    frame = wrap(data)
    if isinstance(frame, nw.LazyFrame):
        return frame.to_native()
    if isinstance(frame, nw.DataFrame):
        return _frame_of(frame.to_native() if data is frame else frame.to_pandas())
    raise DataError(
        "The data must be a pandas, polars or PyArrow table, a dict of columns, a lazy frame or "
        f"a file's path, not a {type(data).__name__}."
    )


def _open_lazy(native: object, rule: MissingRule) -> Source:
    """No engine can skip a row by its place, so a short table with such rows is taken whole."""
    from cbmframe.tables.lazy.table import HEAD_COLUMNS, LazyTable

    table = LazyTable(native)
    table.rule = rule.for_header(table.header)
    summaries, headings = table.count_in_head(SIGNS)
    if not ((summaries > 0).any() or ((headings > 0) & (headings <= 3)).any()):
        return Source(table)
    head = table.head()
    if head.rows < HEAD_ROWS and len(table.types) <= HEAD_COLUMNS:
        tidied = without_extra_rows(head)
        return Source(table if tidied is head else tidied)
    rows, notes = extra_rows(head)
    table.notes += notes
    if rows:
        raise DataError(
            f"In the lazy table, {head.row_name(rows[0])} seems to hold units, questions or a "
            "summary of other rows. Filter such rows out, or list their labels in keep=."
        )
    return Source(table)
