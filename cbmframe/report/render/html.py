"""A summary as an HTML fragment.

Styles are inline, since notebooks strip style sheets from untrusted output. They name no text or
background colour, so the fragment suits light and dark pages alike.
"""

from html import escape

from cbmframe.report.characters import visible
from cbmframe.report.summary import Summary, SummaryTable

# The last two classes keep MathJax 2 and 3 from reading $...$ in labels.
_OPEN = (
    '<div class="cbmframe tex2jax_ignore mathjax_ignore" '
    'style="max-width:60em;line-height:1.45;overflow-wrap:break-word">'
)
_RULE = "1px solid #888"
_TABLE = (
    f"border-collapse:collapse;border-top:{_RULE};border-bottom:{_RULE};margin:0;width:auto;"
    "table-layout:auto;color:inherit;font-size:inherit;font-variant-numeric:tabular-nums"
)
_CELL = {
    "l": "padding:0.25em 0.7em;text-align:left;white-space:pre-wrap;max-width:22em",
    "r": "padding:0.25em 0.7em;text-align:right;white-space:nowrap",
}


def render(summary: Summary) -> str:
    """The summary as one `div`."""
    parts = [
        _OPEN,
        _paragraph(summary.title, "font-weight:bold;font-size:1.1em"),
        _paragraph(summary.verdict, "font-weight:bold"),
        *(_table(table) for table in summary.tables),
        *map(_paragraph, (*summary.paragraphs, *summary.facts)),
        *(_paragraph(f"Note: {note}", "font-size:0.92em;opacity:0.85") for note in summary.notes),
        "</div>",
    ]
    return "\n".join(filter(None, parts))


def _text(text: str) -> str:
    return escape(visible(text))


def _paragraph(text: str, style: str = "") -> str:
    return text and f'<p style="margin:0.3em 0;text-align:left;{style}">{_text(text)}</p>'


def _table(table: SummaryTable) -> str:
    def row(cells: tuple[str, ...], tag: str, extra: str = "") -> str:
        return "".join(
            f'<{tag}{extra} style="{_CELL[side]}">{_text(cell)}</{tag}>'
            for cell, side in zip(cells, table.align, strict=True)
        )

    header = row(table.header, "th", ' scope="col"')
    lines = [
        '<div style="overflow-x:auto;margin:0.8em 0">',
        _paragraph(table.caption, "font-style:italic"),
        f'<table style="{_TABLE}">',
        f'<thead><tr style="border-bottom:{_RULE}">{header}</tr></thead>',
        "<tbody>",
        *(f"<tr>{row(cells, 'td')}</tr>" for cells in table.rows),
        "</tbody></table></div>",
    ]
    return "\n".join(filter(None, lines))
