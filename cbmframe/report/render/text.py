"""A summary as plain text in 80 columns. Long labels are wrapped, never cut."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import zip_longest
from typing import TYPE_CHECKING

from cbmframe.report.characters import visible, width, wrap

if TYPE_CHECKING:
    from cbmframe.report.summary import Summary, Table

WIDTH = 80
_INDENT = "  "
_ROOM = WIDTH - len(_INDENT)
_TIGHT_GAP = 2
_NARROWEST_LABEL = 14


@dataclass
class _Column:
    """A header and its cells, with the width that they have been given."""

    cells: list[str]
    left: bool
    width: int


def render(summary: "Summary", encoding: str = "utf-8") -> str:
    """The summary, in characters that `encoding` can hold."""
    blocks = [
        [line for text in (summary.title, *summary.facts) for line in prose(text, encoding)],
        *(_table(table, encoding) for table in summary.tables),
        [line for text in (summary.verdict, *summary.paragraphs) for line in prose(text, encoding)],
        [line for note in summary.notes for line in prose(note, encoding, "Note: ")],
    ]
    return "\n\n".join("\n".join(block) for block in blocks if block)


def prose(text: str, encoding: str = "utf-8", lead: str = "") -> list[str]:
    """The lines of one paragraph, which hang under `lead`."""
    lines = wrap(visible(text, encoding), WIDTH - len(lead)) if text else []
    return [(" " * len(lead) if later else lead) + line for later, line in enumerate(lines)]


def _table(table: "Table", encoding: str) -> list[str]:
    columns = []
    for side, *cells in zip(table.align, table.header, *table.rows, strict=True):
        cells = [visible(cell, encoding) for cell in cells]
        columns.append(_Column(cells, side == "l", max(map(width, cells))))
    lines = prose(table.caption, encoding)
    for later, panel in enumerate(_panels(columns)):
        lines += [""] * bool(later) + list(_lines(panel))
    return lines


def _span(columns: list[_Column], gap: int = _TIGHT_GAP) -> int:
    return sum(column.width + gap for column in columns) - gap


def _narrow(columns: list[_Column], room: int, least: int) -> bool:
    """Cap the widest columns, at no less than `least`, until all fit. False if they cannot."""
    spare = room - _TIGHT_GAP * (len(columns) - 1)
    for cap in range(room, least - 1, -1):
        if sum(min(column.width, cap) for column in columns) <= spare:
            for column in columns:
                column.width = min(column.width, cap)
            return True
    return False


def _panels(columns: list[_Column]) -> list[list[_Column]]:
    """One panel if wrapping labels is enough; otherwise several, which repeat the labels."""
    if _narrow(columns, _ROOM, _NARROWEST_LABEL):
        return [columns]
    n_keys = next((i for i, column in enumerate(columns[:3]) if not column.left), 3) or 1
    keys, panels = columns[:n_keys], [columns[:n_keys]]
    _narrow(keys, _ROOM * 3 // 5, 2)
    for column in columns[n_keys:]:
        column.width = min(column.width, _ROOM - _span(keys) - _TIGHT_GAP)
        if _span([*panels[-1], column]) > _ROOM:
            panels.append(keys.copy())
        panels[-1].append(column)
    return panels


def _lines(columns: list[_Column]) -> Iterator[str]:
    gap = " " * (3 if _span(columns, 3) <= _ROOM else _TIGHT_GAP)
    for row in zip(*([_fold(cell, each) for cell in each.cells] for each in columns), strict=True):
        for parts in zip_longest(*row, fillvalue=""):
            yield (_INDENT + gap.join(map(_pad, parts, columns))).rstrip()


def _fold(cell: str, column: _Column) -> list[str]:
    """A cell's lines. Later ones are indented, so that they do not pass for new rows."""
    if width(cell) <= column.width:
        return [cell]
    first, *rest = wrap(cell, column.width - 1)
    return [first, *(" " + line for line in rest)]


def _pad(text: str, column: _Column) -> str:
    padding = " " * (column.width - width(text))
    return text + padding if column.left else padding + text
