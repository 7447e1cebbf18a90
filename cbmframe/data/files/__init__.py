"""Files as people save them, read into polars frames."""

from cbmframe.data.files.table import FileTable, notes_of, open_file, read, table_of

__all__ = ["FileTable", "notes_of", "open_file", "read", "table_of"]
