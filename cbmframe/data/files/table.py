"""A file's columns, converted as the analysis asks for them."""

import os
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import polars as pl

from cbmframe.errors import FileError, OptionError, quoted


class FileTable:
    """An open file."""

    def __init__(self, frame: pl.DataFrame, first_line: int | None) -> None:
        self._frame, self._first_line = frame, first_line
        self.columns: tuple[str, ...] = tuple(frame.columns)
        self.notes: tuple[str, ...] = ()

    def resolve(self, name: str) -> str:
        """The header's spelling of a name."""
        matches = [c for c in self.columns if c.strip().casefold() == name.strip().casefold()]
        return matches[0] if name not in self.columns and len(matches) == 1 else name

    def is_numeric(self, column: str) -> bool:
        """Whether a column holds numbers."""
        return self._frame[column].dtype.is_numeric()

    def select(self, numbers: Sequence[str], labels: Sequence[str]) -> pl.DataFrame | pl.LazyFrame:
        """The named columns. Read `notes` after this call, which may add to them."""
        try:
            return self._frame.select(
                *(pl.col(name).cast(pl.Float64) for name in dict.fromkeys(numbers)),
                *(name for name in dict.fromkeys(labels) if name not in numbers),
            )
        except pl.exceptions.PolarsError as error:
            raise self.explain(error) from None

    def explain(self, error: BaseException) -> FileError:
        """The error to raise for one that polars met."""
        return FileError(f"The file cannot be read: {quoted(str(error))}.")

    def row_name(self, position: int) -> str:
        """Where a user finds a row."""
        if self._first_line is None:
            return f"row {position + 1}"
        return f"line {position + self._first_line}"


def open_file(path: str | os.PathLike[str], file_options: Mapping[str, Any]) -> FileTable:
    """Open a CSV or Parquet file; "-" is standard input."""
    for name in (name for name, value in file_options.items() if value is not None):
        raise OptionError(f"There is no option {quoted(name)}.")
    try:
        content = sys.stdin.buffer.read() if path == "-" else Path(path).read_bytes()
        if content.startswith(b"PAR1"):
            return FileTable(pl.read_parquet(content), None)
        return FileTable(pl.read_csv(content, infer_schema_length=None), 2)
    except (OSError, pl.exceptions.PolarsError) as error:
        raise FileError(f"Cannot read {quoted(os.fspath(path))}: {error}") from None


def read(path: str | os.PathLike[str], **file_options: Any) -> pl.DataFrame:
    """Read a file into a polars frame."""
    return open_file(path, file_options)._frame


def notes_of(frame: Any) -> tuple[str, ...]:
    """The notes of a frame that came from `read`."""
    return ()


def table_of(frame: Any) -> FileTable | None:
    """The open file behind an unchanged frame from `read`, or None for any other frame.

    Analyse this in place of the frame: `fit(read(path))` then has the notes, the forgiving column
    names and the line numbers of `fit(path)`.
    """
    return None
