"""Open a file of any format."""

import os
from collections.abc import Mapping
from typing import Any

from cbmframe.data.files.content import content_of, format_of
from cbmframe.data.files.delimited import delimited_cells
from cbmframe.data.files.excel import workbook_cells
from cbmframe.data.files.options import checked_options
from cbmframe.data.files.parquet import ParquetTable
from cbmframe.data.files.table import FileTable
from cbmframe.data.files.text_table import TextTable


def open_file(path: str | os.PathLike[str], file_options: Mapping[str, Any]) -> FileTable:
    """Find the table in a local file, or on standard input if `path` is "-"."""
    options = checked_options(file_options)
    content = content_of(path)
    kind = format_of(content)
    if kind == "parquet":
        return ParquetTable(content, options)
    reader = workbook_cells if kind == "workbook" else delimited_cells
    return TextTable(reader(content, options), options)
