"""Open JSON Lines files, which have an object for each row."""

import glob
import json
import math
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import polars as pl

from cbmframe.errors import FileError
from cbmframe.files.content import FileBytes, joined, not_a_table
from cbmframe.files.formats.encoding import text_chunks
from cbmframe.files.options import FileOptions
from cbmframe.files.processes import POLARS_ERRORS, damaged
from cbmframe.files.table import FileTable
from cbmframe.files.typed import TypedTable

COMMENT = rb"(?://|#|```)[^\n]*"
OTHER_JSON = "JSON, but not JSON Lines with an object on each line"
_CHUNK_CHARACTERS = 1 << 22  # for memory
_WORDS = {b"NaN": b"null", b"Infinity": b'"inf"', b"-Infinity": b'"-inf"'}
_TYPES: dict[frozenset[type], Any] = {
    frozenset(): pl.Null,
    frozenset({bool}): pl.Boolean,
    frozenset({int}): pl.Int64,
    frozenset({float}): pl.Float64,
    frozenset({int, float}): pl.Float64,
}


def open_json_lines(content: FileBytes, options: FileOptions) -> FileTable:
    """A key that holds values of several types becomes text. One that a row lacks is missing."""
    options.refuse("a JSON Lines file", "separator", "header_row", "sheet")
    scan = None
    if not isinstance(content.data, bytes) and not options.encoding and _starts_with_row(content):
        with suppress(*POLARS_ERRORS):  # a large file is copied only if it needs mending
            scan = _scan(content)
    if scan is None:
        chunks = text_chunks(content, options.encoding or "utf-8", _CHUNK_CHARACTERS)
        content = joined(content.name, (_as_json(chunk.encode()) for chunk in chunks))
        if not _starts_with_row(content):
            raise not_a_table(content, OTHER_JSON)
        try:
            scan = _scan(content)
        except POLARS_ERRORS:
            scan = _retyped(content)
    return TypedTable(content.name, scan, options)


def _starts_with_row(content: FileBytes) -> bool:
    with content.opened() as stream:
        line = next((line for line in stream if line.strip()), b"")
    row = _row(line)
    return bool(row) and not all(isinstance(value, list | dict) for value in (row or {}).values())


def _scan(content: FileBytes, schema: pl.Schema | None = None) -> pl.LazyFrame:
    """A scan that has been seen to reach the end, since polars may infer types that do not fit."""

    def source() -> Any:  # a stream is good once, and this reader takes any path for a pattern
        return glob.escape(str(content.data)) if isinstance(content.data, Path) else content.source

    schema = schema or pl.scan_ndjson(source(), infer_schema_length=None).collect_schema()
    scan = pl.scan_ndjson(source(), schema=schema)
    if isinstance(content.data, bytes):
        return scan.collect().lazy()
    scan.null_count().collect(engine="streaming")
    return scan


def _as_json(data: bytes) -> bytes:
    """Without comments, and without Python's words for the numbers that JSON lacks."""
    data = re.sub(rb"(?m)^" + COMMENT, b"", data)
    if b"NaN" not in data and b"Infinity" not in data:
        return data
    pattern = rb'"(?:[^"\\\n]|\\.)*"|NaN|-?Infinity'  # strings are passed over
    return re.sub(pattern, lambda match: _WORDS.get(match[0], match[0]), data)


def _retyped(content: FileBytes) -> pl.LazyFrame:
    """The slow way, for keys of mixed types and numbers that overflow."""
    kinds: dict[str, set[type]] = defaultdict(set)

    def lines() -> Iterator[bytes]:
        with content.opened() as stream:
            for number, line in enumerate(stream, 1):
                if (row := _row(line if line.strip() else b"{}")) is None:
                    raise FileError(
                        f"Line {number} of {content.name} is no whole JSON object. Mend or "
                        "delete it."
                    )
                for key, value in row.items():
                    kinds[key].add(type(value))
                if line.strip():
                    yield json.dumps(row).encode() + b"\n"

    copy = joined(content.name, lines())
    types = {
        key: _TYPES.get(frozenset(each - {type(None)}), pl.String) for key, each in kinds.items()
    }
    try:
        return _scan(copy, pl.Schema(types))
    except POLARS_ERRORS as error:
        raise damaged(content.name, error) from None


def _row(line: bytes) -> dict[str, object] | None:
    """A line's object, with text for the numbers that 64 bits cannot hold."""
    with suppress(ValueError, RecursionError):
        row = json.loads(
            line,
            parse_int=lambda text: int(text) if len(text) < 21 and abs(int(text)) < 2**63 else text,
            parse_float=lambda text: float(text) if math.isfinite(float(text)) else text,
        )
        if isinstance(row, dict):
            return row
    return None
