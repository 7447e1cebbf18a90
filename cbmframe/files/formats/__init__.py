"""One reader for each format. A file's first bytes choose it, since suffixes often lie."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence

from cbmframe.files.content import FileBytes, bytes_of, not_a_table
from cbmframe.files.formats.delimited import open_delimited
from cbmframe.files.formats.parquet import ParquetTable
from cbmframe.files.formats.workbook import open_workbook
from cbmframe.files.options import FileOptions, checked_options
from cbmframe.files.table import FileTable

_READERS: dict[bytes, Callable[[FileBytes, FileOptions], FileTable]] = {
    rb"PAR1[\0\x15]": ParquetTable,
    rb"PK\x03\x04|\xd0\xcf\x11\xe0": open_workbook,
}
_FOREIGN = {
    rb"%PDF-": "a PDF document",
    rb"\x89PNG|\xff\xd8\xff": "a picture",
    rb"ARROW1\0": "an Arrow or Feather file",
    rb"SQLite format 3\0": "an SQLite database",
    rb"\$FL[23]@": "an SPSS file",
    rb"<stata_dta>": "a Stata file",
    rb"(RDX[23]\n)?X\n\0\0\0": "an R data file",
    rb"\x28\xb5\x2f\xfd": "a Zstandard archive",
    rb"version https://git-lfs": "a Git LFS pointer",
    rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table)": "HTML or XML",
    rb'(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"[^"]*"\s*:': "JSON",
}


def open_file(
    path: str | os.PathLike[str],
    file_options: Mapping[str, object],
    names: Sequence[str] = (),
    known: Iterable[object] = (),
) -> FileTable:
    """Find the table in a local file, or on standard input if `path` is "-"."""
    options, content = checked_options(file_options), bytes_of(path)
    if foreign := content.match(_FOREIGN):
        raise not_a_table(content, foreign)
    return (content.match(_READERS) or open_delimited)(content, options)
