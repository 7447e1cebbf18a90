"""Open CSV, TSV and the like, and guess the character between their cells."""

import csv
import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial

import polars as pl

from cbmframe.errors import FileError
from cbmframe.files.body import TableBody
from cbmframe.files.cells import LINE, LonePoint, TextCells, trimmed
from cbmframe.files.content import FileBytes
from cbmframe.files.formats.clean_text import CleanReader
from cbmframe.files.formats.encoding import guess_encoding, text_chunks
from cbmframe.files.formats.splitting import RowSplitter, RowWidths
from cbmframe.files.header import HEAD_ROWS, HeaderRow, NumberedRow, find_header, has_names
from cbmframe.files.options import SEPARATOR_NAMES, FileOptions
from cbmframe.files.table import FileTable, TextTable
from cbmframe.guesses.extra_rows import END_ROWS
from cbmframe.tables.spelling import SPACE, looks_numeric

CHUNK_CHARACTERS = 8 << 20  # for memory
CLEAN_FROM_BYTES = 2 << 20  # a smaller file is read as quickly with every care
_HEAD_CHARACTERS = 1 << 20  # conventional: how far the header is sought
_FIRST_ROWS = 10_000  # for speed: about so many are in each of the first blocks
_JOINED_BLOCKS = 8  # for speed: so many of those fit the cache, and repay a call to polars
_CANDIDATES = "\t;,|"  # on a tie the first wins: commas also occur in numbers and in prose
_LOOKALIKES = {"cp1252": "cp1250 for Central Europe", "cp949": "gbk for Chinese"}
# Spreadsheets write semicolons where the decimal mark is a comma, and tabs anywhere.
_LONE_POINT: dict[str, LonePoint] = {",": "decimal", ";": "ambiguous"}


def open_delimited(content: FileBytes, options: FileOptions) -> FileTable:
    """The table in a text file. A large one is streamed."""
    options.refuse("a text file", "sheet")
    encoding = options.encoding or guess_encoding(content)
    head = _head(content, encoding, 1)
    declared = _declared_separator(head[0] if head else "")
    start = options.header_row or _first_line_to_search(
        content, encoding, head, options.hints.names
    )
    if start > 1:
        head = _head(content, encoding, start)
    elif declared:
        head[0] = ""
    separator = options.separator or declared
    separator = separator or _separator_by_names(
        head, options.hints.names, _guess_separator(head, content.name)
    )
    notes = _notes(options, encoding, separator, head)
    splitter = RowSplitter(content.name, separator, notes)
    rows = _head_rows(splitter, head, start)
    header = find_header(rows, content.name, "line", options)
    notes += header.notes
    body = [row for row in rows if row[0] > header.line]
    header_lines = "".join(dict(rows)[header.line]).count("\n") + 1
    # R's row names are quoted, or count the rows.
    firsts = [head[line - start].partition(",")[0] for line, cells in body if any(cells)]
    counted = [first.strip() for first in firsts] == [str(at + 1) for at in range(len(firsts))]
    named = all(first[:1] == '"' for first in firsts)
    header, shape = _shaped(header, body, separator, named or (counted and len(firsts) > 4), notes)

    def raw(streamed: bool) -> Iterator[pl.DataFrame]:
        line = header.line + header_lines
        small = _FIRST_ROWS * (1 + max(map(len, head)))  # a clean file needs no more split as text
        size = CHUNK_CHARACTERS if streamed else min(small * _JOINED_BLOCKS, CHUNK_CHARACTERS)
        chunks = _chunks(content, encoding, line, size, small if streamed else 0)
        is_long = isinstance(content.data, bytes) and len(content.data) > CLEAN_FROM_BYTES
        blocks = splitter.blocks(chunks, line, shape, ahead=is_long and not streamed)
        return blocks if streamed else iter([pl.concat(list(blocks))])

    stream, whole = (TableBody(header, partial(raw, x), options.rule, notes) for x in (True, False))
    held, cells, noted = isinstance(content.data, bytes), None, len(notes)
    if not isinstance(content.data, bytes) or (
        options.hints.names and len(content.data) > CLEAN_FROM_BYTES
    ):
        cells = replace(stream.cells(streamed=True), likely_rows=_likely_rows(content))
        lines = cells.first.get_column(LINE)
        if len(lines) and lines[-1] - lines[0] + 1 == len(lines):
            clean = CleanReader(content, encoding, lines[0], splitter, shape, stream)
            cells = replace(cells, clean=clean)
    if held and cells and cells.clean and len(notes) == noted and not _is_doubtful(stream, cells):
        rows_once = cache(lambda: next(whole.blocks()))
        cells = replace(cells, blocks=lambda: iter([rows_once()]))
    elif held or not cells:
        del notes[noted:]
        cells = whole.cells(streamed=False)
    return TextTable(
        replace(cells, lone_point=_LONE_POINT.get(separator, "likely decimal")), options
    )


def _likely_rows(content: FileBytes) -> int:
    """From the lines in the middle, since ids are shorter at the top."""
    with content.opened() as stream:
        stream.seek((size := stream.seek(0, os.SEEK_END)) // 2)
        middle = stream.read(1 << 16)
    return size * middle.count(b"\n") // max(len(middle), 1)


def _is_doubtful(body: TableBody, first: TextCells) -> bool:
    """Whether the first block alone may misjudge the columns, or rows that sum up the others."""
    return "" in body.header.names[1:] or bool(body.suspects(first.first.head(END_ROWS)))


def _first_line_to_search(
    content: FileBytes, encoding: str, head: list[str], names: Sequence[str]
) -> int:
    """1, unless the table starts below all the lines of the head."""
    words = [word for name in names for word in re.findall(r"[^\W_]+", name.casefold())]

    def may_be_header(line: str) -> bool:
        return bool(line.strip(SPACE + _CANDIDATES)) and all(
            word in line.casefold() for word in words
        )

    if len(head) < HEAD_ROWS or any(map(may_be_header, head[:-10])):
        return 1
    lines = next(_chunks(content, encoding, 1, _HEAD_CHARACTERS)).split("\n")
    found = next((number for number, line in enumerate(lines, 1) if may_be_header(line)), 1)
    return max(1, found - 3)


def _separator_by_names(head: list[str], names: Sequence[str], guess: str) -> str:
    """The guess, unless only another separator parts the formula's names."""
    for mark in (guess, *_CANDIDATES, " ") if names else ():
        with suppress(csv.Error):
            rows = csv.reader(map(str.strip, head), delimiter=mark, skipinitialspace=True)
            if any(has_names(row, names) for row in rows):
                return mark
    return guess


def _chunks(
    content: FileBytes, encoding: str, line: int, size: int, small: int = 0
) -> Iterator[str]:
    """The text from a given line on. There is always one chunk, if only an empty one."""
    skip = line - 1
    for chunk in text_chunks(content, encoding, size, small):
        if skip:
            *skipped, chunk = chunk.split("\n", skip)
            skip -= len(skipped)
        yield chunk


def _head(content: FileBytes, encoding: str, line: int) -> list[str]:
    """Enough lines to find the header, and fewer of them where they are very long."""
    lines: list[str] = []
    size = 0
    for chunk in _chunks(content, encoding, line, 1 << 15):
        lines += chunk.split("\n")[:-1]
        size += len(chunk)
        if len(lines) >= HEAD_ROWS or (size > _HEAD_CHARACTERS and len(lines) >= 8):
            break
    return lines[:HEAD_ROWS]


def _head_rows(splitter: RowSplitter, head: list[str], line: int) -> list[NumberedRow]:
    rows: list[NumberedRow] = []
    try:
        rows.extend(splitter.rows(head, line))
    except FileError:
        # The head may end inside quotes. A real fault in the body is met again when it is read.
        if (sum(len(cells) > 1 for _, cells in rows) == 0 and len(head) < HEAD_ROWS) or not rows:
            raise
    return rows


def _shaped(
    header: HeaderRow, body: list[NumberedRow], separator: str, row_names: bool, notes: list[str]
) -> tuple[HeaderRow, RowWidths]:
    names = header.names
    rows = [cells for _, cells in body if "".join(cells).strip(SPACE)]
    usual = Counter(map(len, rows)).most_common(1)[0][0] if rows else len(names)
    # Between commas, a decimal comma also gives every row one more cell.
    if (separator != "," or row_names) and names[0] and _has_row_names(rows, len(names)):
        names = ["", *names]
        notes.append("Rows have one more cell than the header, so the first is taken as a name.")
    named = max((at for at, name in enumerate(names, 1) if name), default=1)
    # If the last column is always filled, a cell that was split in two would show in a spare one.
    spare = all(cells[named - 1].strip() for cells in rows if len(cells) >= named)
    whole = [trimmed(cells[:200]) for cells in rows[:20] if len(cells) == len(names)]
    kinds = [
        [looks_numeric(cell) for cell in column if cell] for column in zip(*whole, strict=True)
    ]
    numeric = tuple(2 * sum(each) > len(each) if each else None for each in kinds)
    numeric += (None,) * (len(names) - len(numeric))
    return replace(header, names=names), RowWidths(len(names), named, usual, spare, numeric)


def _has_row_names(rows: list[list[str]], width: int) -> bool:
    """R's write.table gives no name to the column of row names."""
    return (
        len(rows) > 1 < width
        and all(len(cells) == width + 1 and cells[-1].strip() for cells in rows)
        and len({cells[0] for cells in rows}) == len(rows)
        and not any(looks_numeric(cells[0]) and not cells[0].isdecimal() for cells in rows)
    )


def _notes(options: FileOptions, encoding: str, separator: str, head: list[str]) -> list[str]:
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


def _declared_separator(first_line: str) -> str | None:
    """The separator of a `sep=;` line, which tells Excel how to open the file."""
    match = re.fullmatch(r'"?sep=([\t -/:-@|~^])"?[,;\t ]*', first_line, re.IGNORECASE)
    return match[1] if match and match[1] != '"' else None


def _guess_separator(lines: list[str], name: str) -> str:
    """The separator that splits most lines alike, and leaves least that looks unsplit."""
    lines = [line for line in lines if line.strip()]
    lines = [line for line in lines if not line.startswith(("# ", "##"))] or lines
    if _is_one_column_with_commas(lines):
        return ";"
    text = "".join(lines)
    present = [mark for mark in _CANDIDATES if mark in text]
    scores = {mark: _score(lines, mark) for mark in present} if present != [","] else {}
    best = max(scores, key=scores.__getitem__, default=",")
    if '"' in text and len(present) > 1 and (exact := _exact_fits(lines, present)):
        return best if best in exact else exact[0]
    if scores.get(best, 0) > 0:
        return best
    return " " if _is_spaced(lines, words=".csv" not in name.lower()) else ","


def _exact_fits(lines: list[str], marks: list[str]) -> list[str]:
    """The marks that give every row the same cells with sound quoting, whatever the quotes hold."""
    fits = []
    for mark in marks:
        with suppress(csv.Error):
            sizes = {len(row) for row in csv.reader(lines, delimiter=mark, strict=True)}
            fits += [mark] * (len(sizes) == 1 and sizes != {1})
    return fits


def _is_one_column_with_commas(lines: list[str]) -> bool:
    if len(lines) < 2 or any(mark in lines[0] for mark in _CANDIDATES):
        return False
    body = [line.strip() for line in lines[1:]]
    numbers = [text for text in body if looks_numeric(text) and text.count(",") < 3]
    titled = "," in body[0] and not looks_numeric(body[0])
    return not titled and len(numbers) > len(body) / 2 and any("," in text for text in numbers)


def _score(lines: list[str], mark: str) -> float:
    try:
        rows = list(csv.reader(lines, delimiter=mark))
    except csv.Error:
        return 0.0
    sizes = Counter(len(row) for row in rows if len(row) > 1)
    if sizes.total() < min(2, len(rows)) or sizes.total() <= len(rows) / 4:
        return 0.0
    unsplit = sum(any(map(_looks_unsplit, trimmed(row[:20]))) for row in rows if len(row) > 1)
    return max(sizes.values()) * (1 - 0.5 * unsplit / sizes.total())


def _looks_unsplit(cell: str) -> bool:
    return re.search(r"[\t;|]|,(?! )", cell) is not None and not looks_numeric(cell)


def _is_spaced(lines: list[str], words: bool) -> bool:
    """Columns of numbers set apart by spaces, as R's write.table and many instruments save them."""
    if len(lines) < 2 or any("," in line for line in lines):
        return False
    try:
        header, *rows = csv.reader(map(str.strip, lines), delimiter=" ", skipinitialspace=True)
    except csv.Error:
        return False
    return (
        len(header) > 1
        and {len(row) - len(header) for row in rows} in ({0}, {1})
        and (
            all(any(map(looks_numeric, row)) for row in rows[:3]) or (words and _are_crossed(rows))
        )
    )


def _are_crossed(rows: list[list[str]]) -> bool:
    """Whether the rows' words recur in other company, as those of names and phrases do not."""
    distinct = len({tuple(row[-2:]) for row in rows})
    return all(1 < len({row[at] for row in rows}) < distinct for at in (-2, -1)) and len(rows) > 3
