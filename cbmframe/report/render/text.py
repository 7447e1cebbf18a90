"""A summary as plain text in 80 columns. Long labels are wrapped, never cut."""

import sys
from collections.abc import Iterator
from itertools import zip_longest

from cbmframe.notes import CALL
from cbmframe.report.characters import Panel, panels, span, visible, width, wrap
from cbmframe.report.summary import Summary, SummaryTable

WIDTH = 80
_INDENT = "  "
_ROOM = WIDTH - len(_INDENT)


def render(summary: Summary) -> str:
    """The summary. Characters that the console lacks are spelt out, so print() cannot fail."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    blocks = [
        [line for text in (summary.title, summary.verdict) for line in prose(text, encoding)],
        *(_table(table, encoding) for table in summary.tables),
        [line for text in (*summary.paragraphs, *summary.facts) for line in prose(text, encoding)],
        [line for note in summary.notes for line in _note(note, encoding)],
    ]
    return "\n\n".join("\n".join(block) for block in blocks if block)


def prose(text: str, encoding: str = "utf-8", lead: str = "") -> list[str]:
    """The lines of one paragraph, which hang under `lead`."""
    lines = wrap(visible(text, encoding), WIDTH - len(lead)) if text else []
    return [(" " * len(lead) if later else lead) + line for later, line in enumerate(lines)]


def _note(text: str, encoding: str) -> list[str]:
    """A call has a line of its own, however long, since a broken one would not run."""
    call = CALL.search(text)
    lines = prose(text[: call.start() - 1] if call else text, encoding, "Note: ")
    return [*lines, " " * len("Note: ") + visible(call[0], encoding)] if call else lines


def _table(table: SummaryTable, encoding: str) -> list[str]:
    rows = [[visible(cell, encoding) for cell in row] for row in (table.header, *table.rows)]
    widths = [max(map(width, column)) for column in zip(*rows, strict=True)]
    lines = prose(table.caption, encoding)
    for later, panel in enumerate(panels(widths, table.align, _ROOM, gap=2)):
        if later:
            lines.append("")
        lines += [line for row in rows for line in _lines(row, table.align, panel)]
    return lines


def _lines(row: list[str], align: str, panel: Panel) -> Iterator[str]:
    gap = " " * (3 if span(panel, 3) <= _ROOM else 2)
    folded = [_fold(row[column], size) for column, size in panel.items()]
    for parts in zip_longest(*folded, fillvalue=""):
        cells = (_pad(part, panel[i], align[i]) for part, i in zip(parts, panel, strict=True))
        yield (_INDENT + gap.join(cells)).rstrip()


def _fold(cell: str, size: int) -> list[str]:
    """A cell's lines. Later ones are indented, so that they do not pass for new rows."""
    if width(cell) <= size:
        return [cell]
    first, *rest = wrap(cell, size - 1)
    return [first, *(" " + line for line in rest)]


def _pad(text: str, size: int, side: str) -> str:
    padding = " " * (size - width(text))
    return text + padding if side == "l" else padding + text
