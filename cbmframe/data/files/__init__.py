"""Files as people save them, read into polars frames."""

from cbmframe.data.files.table import FileTable, notes_of, open_file, read

__all__ = ["FileTable", "notes_of", "open_file", "read"]
