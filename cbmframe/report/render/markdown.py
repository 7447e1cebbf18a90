"""A summary as Markdown for GitHub, pandoc and Jupyter."""

import re

from cbmframe.report.characters import visible, width
from cbmframe.report.summary import Summary, SummaryTable

_MARKUP = re.compile(
    r"""
    [\\`*\[\]{}|^$&@\#]
    | <(?![\s\d]) | ^> | (?<!\s)~ | ~(?!\s)   # 1 < 2 and y ~ x are plain
    | (?<![^\W_])_ | _(?![^\W_])          # an underscore inside a word is plain
    | :(?=//|[a-z_+-][\w+-]*:) | (?<=www)\.   # bare links and emoji codes
    | ['"] | (?<=-)- | (?<=\.)\.            # smart punctuation: quotes, dashes and dots
    | ^[-+=:] | (?<=\d)[.)](?=\s|$)(?P<numbered>)  # list markers
    """,
    re.VERBOSE | re.IGNORECASE,
)
# MathJax and the linking of addresses run after backslashes are gone, but never across a tag.
_REPLACEMENTS = {
    "&": "&amp;",
    "<": "&lt;",
    ">": "&gt;",
    "$": r"<span>\$</span>",
    "\\": "<span>&#92;</span>",
    "[": "&#91;",  # some dialects read \[ as the start of an equation
    "@": r"<span>\@</span>",
}


def render(summary: Summary) -> str:
    """The summary as paragraphs and pipe tables."""
    blocks = [
        _marked(summary.title, "**"),
        _marked(summary.verdict, "**"),
        *(block for table in summary.tables for block in _table(table)),
        *map(_marked, (*summary.paragraphs, *summary.facts)),
        "\n".join(f"- Note: {_escape(note)}" for note in summary.notes),
    ]
    return "\n\n".join(filter(None, blocks))


def _escape(text: str, *, inline: bool = True) -> str:
    def replace(match: re.Match[str]) -> str:
        mark = match[0]
        if match["numbered"] is not None and (inline or not text[: match.start()].isdigit()):
            return mark
        if inline and match.start() == 0 and mark in "-+=>":
            return mark
        return _REPLACEMENTS.get(mark, "\\" + mark)

    text = visible(text).strip()
    return _MARKUP.sub(replace, text)


def _marked(text: str, mark: str = "") -> str:
    return text and f"{mark}{_escape(text, inline=False)}{mark}"


def _table(table: SummaryTable) -> tuple[str, str]:
    columns = []
    for side, *cells in zip(table.align, table.header, *table.rows, strict=True):
        cells = [_escape(cell) for cell in cells]
        size = min(max(3, *map(width, cells)), 40)
        padding = [" " * (size - width(cell)) for cell in cells]
        pairs = zip(cells, padding, strict=True)
        column = [cell + pad if side == "l" else pad + cell for cell, pad in pairs]
        column.insert(1, ":".ljust(size, "-") if side == "l" else ":".rjust(size, "-"))
        columns.append(column)
    lines = (f"| {' | '.join(row)} |" for row in zip(*columns, strict=True))
    return _marked(table.caption, "*"), "\n".join(lines)
