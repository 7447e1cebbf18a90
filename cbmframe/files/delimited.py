"""Open CSV, TSV and the like."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import polars as pl

from cbmframe.errors import FileError
from cbmframe.files.cells import SPACE, Cells, LonePoint, looks_numeric
from cbmframe.files.content import Content
from cbmframe.files.encoding import guess_encoding, text_chunks
from cbmframe.files.grid import Grid
from cbmframe.files.layout import HEAD_ROWS, Layout, Row, find_layout
from cbmframe.files.options import SEPARATOR_NAMES, Options
from cbmframe.files.separators import declared_separator, guess_separator
from cbmframe.files.splitting import Shape, Splitter

CHUNK_CHARACTERS = 8 << 20
_HEAD_CHARACTERS = 1 << 20
_LOOKALIKES = {"cp1252": "cp1250 for Central Europe", "cp949": "gbk for Chinese"}
# Spreadsheets write semicolons where the decimal mark is a comma, and tabs anywhere.
_LONE_POINT: dict[str, LonePoint] = {",": "decimal", ";": "ambiguous"}


def delimited_cells(content: Content, options: Options) -> Cells:
    """The table in a text file. A large one is streamed."""
    options.refuse("a text file", "sheet")
    encoding = options.encoding or guess_encoding(content)
    start = options.header_row or 1
    head = _head(content, encoding, start)
    first_line = head[0] if head and start == 1 else next(iter(_head(content, encoding, 1)), "")
    declared = declared_separator(first_line)
    if declared and start == 1:
        head[0] = ""
    separator = options.separator or declared or guess_separator(head)
    notes = _notes(options, encoding, separator, head)
    splitter = Splitter(content.name, separator, notes)
    rows = _head_rows(splitter, head, start)
    layout = find_layout(rows, content.name, "line", options.header_row)
    notes += layout.notes
    body = [row for row in rows if row[0] > layout.line]
    header_lines = "".join(dict(rows)[layout.line]).count("\n") + 1
    layout, shape = _shaped(layout, body, separator, notes)

    def raw() -> Iterator[pl.DataFrame]:
        line = layout.line + header_lines
        blocks = splitter.blocks(_chunks(content, encoding, line, CHUNK_CHARACTERS), line, shape)
        return iter([pl.concat(list(blocks))]) if isinstance(content.data, bytes) else blocks

    grid = Grid(layout, raw, notes)
    first = next(grid.blocks())
    stream = None if isinstance(content.data, bytes) else grid.blocks
    lone_point = _LONE_POINT.get(separator, "likely decimal")
    return Cells(content.name, "line", grid.keys(first), first, stream, notes, lone_point)


def _chunks(content: Content, encoding: str, line: int, size: int) -> Iterator[str]:
    """The text from a given line on. There is always one chunk, if only an empty one."""
    skip = line - 1
    for chunk in text_chunks(content, encoding, size):
        if skip:
            *skipped, chunk = chunk.split("\n", skip)
            skip -= len(skipped)
        yield chunk


def _head(content: Content, encoding: str, line: int) -> list[str]:
    """Enough lines to find the header, and fewer of them where they are very long."""
    lines: list[str] = []
    size = 0
    for chunk in _chunks(content, encoding, line, 1 << 15):
        lines += chunk.split("\n")[:-1]
        size += len(chunk)
        if len(lines) >= HEAD_ROWS or (size > _HEAD_CHARACTERS and len(lines) >= 8):
            break
    return lines[:HEAD_ROWS]


def _head_rows(splitter: Splitter, head: list[str], line: int) -> list[Row]:
    rows: list[Row] = []
    try:
        rows.extend(splitter.rows(head, line))
    except FileError:
        # The head may end inside quotes. A real fault in the body is met again when it is read.
        if (sum(len(cells) > 1 for _, cells in rows) == 0 and len(head) < HEAD_ROWS) or not rows:
            raise
    return rows


def _shaped(
    layout: Layout, body: list[Row], separator: str, notes: list[str]
) -> tuple[Layout, Shape]:
    header = layout.header
    rows = [cells for _, cells in body if "".join(cells).strip(SPACE)]
    usual = Counter(map(len, rows)).most_common(1)[0][0] if rows else len(header)
    if separator != "," and header[0] and _has_row_names(rows, len(header)):
        header = ["", *header]
        notes.append("Rows have one more cell than the header, so the first is taken as a name.")
    named = max((at for at, name in enumerate(header, 1) if name), default=1)
    # If the last column is always filled, a cell that was split in two would show in a spare one.
    spare = all(cells[named - 1].strip() for cells in rows if len(cells) >= named)
    return replace(layout, header=header), Shape(len(header), named, usual, spare)


def _has_row_names(rows: list[list[str]], width: int) -> bool:
    """R's write.table gives no name to the column of row names."""
    return (
        len(rows) > 1 < width
        and all(len(cells) == width + 1 and cells[-1].strip() for cells in rows)
        and len({cells[0] for cells in rows}) == len(rows)
        and not any(looks_numeric(cells[0]) and not cells[0].isdecimal() for cells in rows)
    )


def _notes(options: Options, encoding: str, separator: str, head: list[str]) -> list[str]:
    notes = []
    if options.encoding is None and encoding.startswith("utf-") and encoding != "utf-8":
        notes.append(f"The file's encoding was read as {encoding.upper()}.")
    elif options.encoding is None and encoding != "utf-8":
        rival = f", such as {_LOOKALIKES[encoding]}" if encoding in _LOOKALIKES else ""
        notes.append(
            f"The file is not UTF-8, and its encoding was guessed to be {encoding}. If labels "
            f"look wrong, give encoding= (--encoding){rival}."
        )
    if options.separator is None and separator != "," and any(separator in line for line in head):
        name = SEPARATOR_NAMES.get(separator, repr(separator))
        notes.append(f"The file's separator was read as {name}.")
    return notes
