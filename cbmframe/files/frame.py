"""`read`, and the frame that it returns."""

import os
from typing import Any

import polars as pl

from cbmframe.files.opening import open_file
from cbmframe.files.table import FileTable


class FileFrame(pl.DataFrame):
    """A polars frame that remembers its file. Frames derived from it do not.

    Attributes
    ----------
    notes : tuple of str
        What was guessed about the file, and which columns had to stay text.
    """

    notes: tuple[str, ...] = ()
    _origin: tuple[FileTable, pl.DataFrame] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return _file_frame, (pl.DataFrame(self), self.notes, table_of(self))


def _file_frame(data: pl.DataFrame, notes: tuple[str, ...], table: FileTable | None) -> FileFrame:
    frame = FileFrame(data)
    frame.notes, frame._origin = notes, (table, data) if table else None
    return frame


def read(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    header_row: int | None = None,
    sheet: str | int | None = None,
    **unknown: Any,
) -> FileFrame:
    """Read a CSV, TSV, Parquet or Excel file into memory.

    Whatever is not given is guessed from the file's content, and the guesses are listed in the
    frame's `notes`. `fit` takes a path and the same keywords, and does not load a large file.

    Parameters
    ----------
    path : str or path
        A local file, which may be compressed with gzip, bzip2 or xz; or "-" for standard input.
    encoding : str, optional
        The text encoding, such as "utf-8" or "cp1252".
    separator : str, optional
        The character between cells, or "tab" or "space".
    decimal : {".", ","}, optional
        The decimal mark.
    thousands : {",", ".", "space", "apostrophe", "none"}, optional
        The mark between thousands.
    header_row : int, optional
        The line or spreadsheet row that holds the column names, counting from 1.
    sheet : str or int, optional
        A workbook's sheet, by name or counting from 1.

    Returns
    -------
    polars.DataFrame
        With an attribute `notes`. A column of numbers that is ambiguous or holds a stray word
        stays text, with a note, and is an error when an analysis uses it.

    Raises
    ------
    FileError
        If the file is missing, damaged or not a table.
    OptionError
        If a keyword is unknown or invalid, or does not apply to this kind of file.
    """
    given = {"encoding": encoding, "separator": separator, "header_row": header_row}
    table = open_file(
        path, {**given, "decimal": decimal, "thousands": thousands, "sheet": sheet, **unknown}
    )
    data = table.everything()
    return _file_frame(data, table.notes, table.reopened())


def notes_of(frame: Any) -> tuple[str, ...]:
    """The notes of a frame that came from `read`."""
    return frame.notes if isinstance(frame, FileFrame) else ()


def table_of(frame: Any) -> FileTable | None:
    """The open file behind an unchanged frame from `read`, or None for any other frame.

    Analyse this in place of the frame: `fit(read(path))` then has the notes, the forgiving column
    names and the line numbers of `fit(path)`.
    """
    if not isinstance(frame, FileFrame) or frame._origin is None:
        return None
    table, original = frame._origin
    unchanged = frame.schema == original.schema and frame.equals(original)
    return table.reopened() if unchanged else None
