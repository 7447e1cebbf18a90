"""Find the header among the first rows, below any title, and name the columns."""

import unicodedata
from collections import Counter
from collections.abc import Container, Sequence
from dataclasses import dataclass

from cbmframe.errors import FileError, quoted
from cbmframe.files.cells import trimmed
from cbmframe.files.options import FileOptions, spelt
from cbmframe.tables.frames import Header
from cbmframe.tables.spelling import looks_numeric

HEAD_ROWS = 300  # the header is sought among this many
_HEAD_COLUMNS = 200  # and judged by this many; both conventional

NumberedRow = tuple[int, list[str]]  # a line number, and the cells that start on that line


@dataclass(frozen=True)
class HeaderRow:
    """Where a table starts. `names` has "" for a column without a name."""

    name: str
    unit: str
    line: int
    names: list[str]
    notes: tuple[str, ...]


def find_header(rows: list[NumberedRow], name: str, unit: str, options: FileOptions) -> HeaderRow:
    """The header among a file's first rows, which start at `header_row` if that is given."""
    header_row = options.header_row
    heads = [(line, trimmed(cells[:_HEAD_COLUMNS])) for line, cells in rows]
    heads = [row for row in heads if any(row[1])]
    if header_row is not None and (not heads or heads[0][0] != header_row):
        raise FileError(
            f"{spelt('header_row', header_row)} names an empty {unit} of {name}, or one past its "
            f"end. Count {unit}s from 1, blank ones included."
        )
    if not heads:
        raise FileError(f"There is no table in {name}: it is empty.")
    at = 0 if header_row is not None else _header_position(heads)
    if header_row is None and not has_names(dict(rows)[heads[at][0]], options.hints.names):
        at = _position_by_names(heads, options.hints.names, at)
    line = heads[at][0]
    header = [" ".join(cell.split()) for cell in trimmed(dict(rows)[line])]
    header = [unicodedata.normalize("NFC", cell) for cell in header]
    notes = () if header_row is not None else _notes(heads, at, unit)
    return HeaderRow(name, unit, line, header, notes)


def has_names(cells: Sequence[str], names: Sequence[str]) -> bool:
    """Whether a row has a cell for each of a formula's names."""
    header = Header([*dict.fromkeys(trimmed(list(cells)))], forgiving=True)
    return all(map(header.has, names))


def _position_by_names(rows: list[NumberedRow], names: Sequence[str], guess: int) -> int:
    """The first row that has the names, unless they are just labels in a row of data."""
    for at, (_, cells) in enumerate(rows):
        if has_names(cells, names):
            places = [
                column
                for column, cell in enumerate(cells)
                if any(has_names([cell], [name]) for name in names)
            ]
            others = [row for _, row in rows if row != cells]
            recurs = any(
                row[column : column + 1] == [cells[column]] for row in others for column in places
            )
            numbered = any(map(looks_numeric, cells[: max(places) + 2])) and not any(
                map(looks_numeric, names)
            )
            if not recurs and (at < guess or not numbered):
                return at
    return guess


def column_keys(
    header: HeaderRow, unnamed_in_use: set[int]
) -> tuple[dict[str, str], dict[str, str]]:
    """Each column's name and key, and why a name that is used twice cannot be analysed."""
    positions, repeats = distinct_names(header.names, unnamed_in_use)
    faults = {
        name: f"The header on {header.unit} {header.line} of {header.name} has {quoted(name)} "
        f"twice, in columns {positions[name] + 1} and {again + 1}. Rename one, or "
        f"give {spelt('header_row')} if the header is elsewhere."
        for name, again in repeats.items()
    }
    return {name: str(position) for name, position in positions.items()}, faults


def distinct_names(
    names: Sequence[str], unnamed_in_use: Container[int]
) -> tuple[dict[str, int], dict[str, int]]:
    """Each column's position under a name of its own, and where a name is used again.

    A column without a name is kept only if it holds something.
    """
    positions: dict[str, int] = {}
    repeats, taken = {}, set(names)
    for position, written in enumerate(names):
        name = written
        if written in positions or (not written and position in unnamed_in_use):
            name = f"{written or 'column'}_{position + 1}"
            while name in taken:
                name += "_"
        if written in positions:
            repeats[written] = position
        if name:
            positions[name] = position
    return positions, repeats


def _header_position(rows: list[NumberedRow]) -> int:
    filled = [sum(map(bool, cells)) for _, cells in rows]
    numeric = _numeric_columns(rows)
    plain = [at for at, (_, cells) in enumerate(rows) if not _is_comment(cells)] or [0]
    unmarked = [at for at in plain if not rows[at][1][0].startswith("#")]
    if unmarked and _names_numbers(rows[unmarked[0]][1], numeric):  # else "#id" is a name
        plain = [at for at in plain if at >= unmarked[0]]
    sizes = Counter(filled[at] for at in plain)
    width = max([size for size, count in sizes.items() if count > 1] or sizes)
    at = next(at for at in plain if filled[at] >= width or _lacks_only_corner(rows[at][1], width))
    if at and _may_be_data(rows, at, numeric):  # under a header with gaps, or too few names
        worded = [each for each in range(at) if not _has_numbers(rows[each][1], numeric)]
        above = max(reversed(worded or range(at)), key=filled.__getitem__)
        gap = "" in rows[at][1][filled[above] : filled[above] + 1]  # before a table at the side
        if filled[above] >= max(2, 0 if gap else width / 2):
            at = above
    return _below_preamble(rows, at, numeric)


def _may_be_data(rows: list[NumberedRow], at: int, numeric: set[int]) -> bool:
    (line, cells), (previous, above) = rows[at], rows[at - 1]
    if numeric:
        return _has_numbers(cells, numeric)
    return line - previous == 1 and not _is_comment(above)


def _has_numbers(cells: list[str], numeric: set[int]) -> bool:
    return any(looks_numeric(cell) for column, cell in enumerate(cells) if column in numeric)


def _below_preamble(rows: list[NumberedRow], at: int, numeric: set[int]) -> int:
    """Pass details such as "Source:,lab" that happen to be as wide as the table."""
    for later in range(at + 1, len(rows) - 1):
        (line, cells), (previous, above) = rows[later], rows[later - 1]
        set_apart = line - previous > 1 or above[0].endswith(":") or not above[0]
        full = sum(map(bool, cells)) >= sum(map(bool, rows[at][1]))
        full = full and cells[0][-1:] not in ("", ":")
        if set_apart and full and _names_numbers(cells, numeric) and cells != rows[at][1]:
            return later
        if later - at > 10 or _is_data(cells, numeric):
            break
    return at


def _numeric_columns(rows: list[NumberedRow]) -> set[int]:
    """The columns that hold mostly numbers in the lower half of the rows."""
    balance: Counter[int] = Counter()
    for _, cells in rows[max(1, len(rows) // 2) :][:40]:
        for position, cell in enumerate(cells):
            if cell:
                balance[position] += 1 if looks_numeric(cell) else -1
    return {position for position, lead in balance.items() if lead > 0}


def _names_numbers(cells: list[str], numeric: set[int]) -> bool:
    """Whether a row has a word over every column of numbers, bar an unnamed first one."""
    over = [cells[at] if at < len(cells) else "" for at in numeric if at or cells[0]]
    return bool(over) and all(
        cell[:1].isalpha() and cell.upper() not in ("NA", "N/A", "NAN", "NULL") for cell in over
    )


def _is_data(cells: list[str], numeric: set[int]) -> bool:
    named = cells[0].endswith(":")
    return not named and all(at < len(cells) and looks_numeric(cells[at]) for at in numeric)


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith(("# ", "##", "```"))


def _lacks_only_corner(cells: list[str], width: int) -> bool:
    """pandas and R leave the column of row names without a name."""
    return len(cells) >= width > 1 and not cells[0] and all(cells[1:width])


def _notes(rows: list[NumberedRow], at: int, unit: str) -> tuple[str, ...]:
    line, cells = rows[at]
    numeric = _numeric_columns(rows)
    if numeric and _is_data(cells, numeric) and not cells[0][:1].isalpha():
        return (
            f"{unit.capitalize()} {line} was read as the header, although it looks like data. If "
            "it is, add a row of column names above it.",
        )
    if at:
        return (f"The header was found on {unit} {line}, and the text above it was skipped.",)
    return ()
