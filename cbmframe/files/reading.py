"""`read`, and the frame that it returns."""

import os
from typing import Literal

import polars as pl

from cbmframe.files.formats import open_file
from cbmframe.files.table import FileTable
from cbmframe.tables.missing import MissingRule


class FileFrame(pl.DataFrame):
    """A polars frame that remembers its file. Frames derived from it do not.

    Attributes
    ----------
    notes : tuple of str
        What was guessed about the file, and which columns had to stay text.
    """

    notes: tuple[str, ...] = ()
    _origin: tuple[FileTable, pl.DataFrame] | None = None

    def remember(self, notes: tuple[str, ...], file: FileTable | None) -> None:
        """Record where the data came from."""
        self.notes, self._origin = notes, (file, pl.DataFrame(self)) if file else None

    def open_file(self, rule: MissingRule | None = None) -> FileTable | None:
        """The file, with a further rule for missing values, unless the frame has been changed.

        Analyse this in place of the frame: `fit(read(path))` then has the notes, the forgiving
        column names and the line numbers of `fit(path)`.
        """
        if self._origin is None:
            return None
        file, original = self._origin
        unchanged = self.schema == original.schema and self.equals(original)
        return file.reopened(rule or MissingRule()) if unchanged else None

    def __reduce__(self) -> tuple[object, ...]:
        return _file_frame, (pl.DataFrame(self), self.notes, self.open_file())


def _file_frame(data: pl.DataFrame, notes: tuple[str, ...], file: FileTable | None) -> FileFrame:
    frame = FileFrame(data)
    frame.remember(notes, file)
    return frame


def read(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: Literal[".", ","] | None = None,
    thousands: str | None = None,
    header_row: int | None = None,
    sheet: str | int | None = None,
    missing: object = None,
    keep: object = None,
    **unknown: object,
) -> FileFrame:
    """Read a file of text, Excel, Parquet, Feather, JSON Lines, SPSS, Stata, SAS or R into memory.

    Whatever is not given is guessed from the file's content, and the guesses are listed in the
    frame's `notes`. `fit` takes a path and the same keywords, and does not load a large file.

    Parameters
    ----------
    path : str or path
        A local file, which may be compressed or zipped; a folder of Parquet parts; or "-" for
        standard input.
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
    missing : list, or mapping of columns to lists, optional
        Further values that mean missing, such as `[-999, "ND"]`.
    keep : list, optional
        Labels that are data although they look like something else, such as "NA" or "Total".
    **unknown
        Any other keyword is refused, with the nearest valid one.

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

    Examples
    --------
    >>> read("examples/data/toothgrowth.csv").shape
    (60, 3)
    """
    given = {"encoding": encoding, "separator": separator, "header_row": header_row}
    given |= {"decimal": decimal, "thousands": thousands, "sheet": sheet}
    return frame_of(open_file(path, {**given, "missing": missing, "keep": keep, **unknown}))


def frame_of(file: FileTable) -> FileFrame:
    """All of an open file."""
    data = file.everything()
    return _file_frame(data, file.notes, file.reopened(MissingRule()))
