"""Open JSON Lines files, which have an object for each row."""

import json
import re
from contextlib import suppress

import polars as pl

from cbmframe.errors import FileError
from cbmframe.files.content import FileBytes, not_a_table
from cbmframe.files.options import FileOptions
from cbmframe.files.processes import damaged
from cbmframe.files.table import FileTable
from cbmframe.files.typed import TypedTable

COMMENT = rb"(?://|#|```)[^\n]*"
OTHER_JSON = "JSON, but not JSON Lines with an object on each line"


def open_json_lines(content: FileBytes, options: FileOptions) -> FileTable:
    """A key that holds both numbers and text becomes text, and one that a row lacks is missing."""
    options.refuse_layout("a JSON Lines file")
    if isinstance(content.data, bytes):
        content = FileBytes(content.name, _as_json(content.data))
    with content.opened() as stream:
        row = _row(next((line for line in stream if line.strip()), b""))
    if row is None or all(isinstance(value, list | dict) for value in row.values()):
        raise not_a_table(content, OTHER_JSON)
    source = content.source
    try:
        schema = pl.scan_ndjson(source, infer_schema_length=None).collect_schema()
        scan = pl.scan_ndjson(source, schema=schema)
        scan = scan.collect().lazy() if isinstance(source, bytes) else scan
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        raise _first_fault(content) or damaged(content.name, error) from None
    return TypedTable(content.name, scan, options)


def _as_json(data: bytes) -> bytes:
    """Without comments, and without Python's words for the numbers that JSON lacks."""
    data = data.removeprefix(b"\xef\xbb\xbf").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    data = re.sub(rb"(?m)^" + COMMENT, b"", data)
    if b"NaN" not in data and b"Infinity" not in data:
        return data
    words = {b"NaN": b"null", b"Infinity": b'"inf"', b"-Infinity": b'"-inf"'}
    pattern = rb'"(?:[^"\\]|\\.)*"|NaN|-?Infinity'  # strings are passed over
    return re.sub(pattern, lambda match: words.get(match[0], match[0]), data)


def _row(line: bytes) -> dict[str, object] | None:
    with suppress(ValueError, RecursionError):
        if isinstance(row := json.loads(line), dict):
            return row
    return None


def _first_fault(content: FileBytes) -> FileError | None:
    with content.opened() as stream:
        for number, line in enumerate(stream, 1):
            if line.strip() and _row(line) is None:
                return FileError(
                    f"Line {number} of {content.name} is no whole JSON object. Mend or delete it."
                )
    return None
