"""Files as people save them, read into polars frames.

Bytes (`content`) become a grid of text (`delimited`, `excel`), and lose whatever surrounds the
table (`layout`, `footer`). A column is converted (`numbers`, `labels`) only when it is used.
"""

from cbmframe.files.frame import notes_of, read, table_of
from cbmframe.files.opening import open_file
from cbmframe.files.table import FileTable

__all__ = ["FileTable", "notes_of", "open_file", "read", "table_of"]
