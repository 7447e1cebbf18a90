"""Open a file of any format."""

import os
from collections.abc import Mapping
from typing import Any

from cbmframe.files.content import content_of, format_of
from cbmframe.files.delimited import delimited_cells
from cbmframe.files.excel import workbook_cells
from cbmframe.files.options import checked_options
from cbmframe.files.parquet import ParquetTable
from cbmframe.files.table import FileTable
from cbmframe.files.text_table import TextTable


def open_file(path: str | os.PathLike[str], file_options: Mapping[str, Any]) -> FileTable:
    """Find the table in a local file, or on standard input if `path` is "-"."""
    options = checked_options(file_options)
    content = content_of(path)
    kind = format_of(content)
    if kind == "parquet":
        return ParquetTable(content, options)
    reader = workbook_cells if kind == "workbook" else delimited_cells
    return TextTable(reader(content, options), options)
