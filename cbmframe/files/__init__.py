"""Files as people save them, read into polars frames.

Bytes (`content`) go to a reader (`formats`). Cells of text lose whatever surrounds the
table (`header`, `body`). A column is converted (`numbers`, `labels`) only when it is used.
"""

from cbmframe.files.formats import open_file
from cbmframe.files.options import ReadingHints
from cbmframe.files.reading import FileFrame, frame_of, read
from cbmframe.files.table import FileTable

__all__ = ["FileFrame", "FileTable", "ReadingHints", "frame_of", "open_file", "read"]
