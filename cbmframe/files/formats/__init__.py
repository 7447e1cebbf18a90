"""One reader for each format. A file's first bytes choose it, since suffixes often lie."""

import os
from collections.abc import Callable, Mapping
from functools import partial

from cbmframe.files.content import FileBytes, bytes_of, folder_of, not_a_table
from cbmframe.files.formats.arrow import open_feather
from cbmframe.files.formats.delimited import open_delimited
from cbmframe.files.formats.json_lines import COMMENT, OTHER_JSON, open_json_lines
from cbmframe.files.formats.parquet import open_folder, open_parquet
from cbmframe.files.formats.r_data import open_r_data
from cbmframe.files.formats.readstat import open_readstat
from cbmframe.files.formats.workbook import open_workbook
from cbmframe.files.options import FileOptions, ReadingHints, checked_options
from cbmframe.files.table import FileTable
from cbmframe.tables.polars_guards import check_threads

_READERS: dict[bytes, Callable[[FileBytes, FileOptions], FileTable]] = {
    rb"PAR1[\0\x15]": open_parquet,
    rb"ARROW1\0|\xff\xff\xff\xff...\0": open_feather,
    rb"PK\x03\x04|\xd0\xcf\x11\xe0": open_workbook,
    rb'(\xef\xbb\xbf)?\s*(%s\n\s*)*\{\s*"[^"]*"\s*:' % COMMENT: open_json_lines,
    rb"\$FL[23]@": partial(open_readstat, "sav"),
    rb".{40}ASCII SPSS PORT FILE": partial(open_readstat, "por"),
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01": partial(open_readstat, "dta"),
    rb"\0{12}\xc2\xea\x81\x60": partial(open_readstat, "sas7bdat"),
    rb"HEADER RECORD\*{7}LIB": partial(open_readstat, "xport"),
    rb"(RD[XA][23]\n)?(X\n\0\0\0|A\n[23]\n\d{6}\n)": open_r_data,
}
_FOREIGN = {
    rb"%PDF-": "a PDF document",
    rb"\x89PNG|\xff\xd8\xff": "a picture",
    rb"FEA1[^\n]*\0": "a Feather file of version 1",
    rb"SQLite format 3\0": "an SQLite database",
    rb".{8}DUCK.\0": "a DuckDB database",
    rb"\0\x01\0\0Standard (Jet|ACE)": "an Access database",
    rb"[\x02-\x05\x30-\x32\x83\x8b\xf5].[\x01-\x0c][\x01-\x1f].{8}\0\0": "a dBase file",
    rb"\x89HDF\r\n": "an HDF5 file",
    rb"MATLAB \d\.\d MAT-file": "a MATLAB file",
    rb"\x93NUMPY": "a NumPy array",
    rb"\x80[\x04\x05]\x95": "a Python pickle",
    rb"ORC[\0-\x1f]|Obj\x01": "an ORC or Avro file",
    rb"\*\*COMPRESSED\*\* ": "a SAS CPORT file",
    rb"7z\xbc\xaf|Rar!\x1a|\x04\x22\x4d\x18": "a 7z, RAR or LZ4 archive",
    rb"version https://git-lfs": "a Git LFS pointer",
    rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table)": "HTML or XML",
    rb'(\xef\xbb\xbf)?\s*\[\s*\{\s*"[^"]*"\s*:': OTHER_JSON,
}


def open_file(
    path: str | os.PathLike[str],
    file_options: Mapping[str, object],
    hints: ReadingHints | None = None,
) -> FileTable:
    """Find the table in a local file or folder, or on standard input if `path` is "-"."""
    options = checked_options(file_options, hints or ReadingHints())
    check_threads()
    if folder := folder_of(path):
        return open_folder(folder, options)
    content = bytes_of(path)
    reader = content.match(_READERS)
    if reader is None and (foreign := content.match(_FOREIGN)):
        raise not_a_table(content, foreign)
    return (reader or open_delimited)(content, options)
