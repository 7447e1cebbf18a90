"""The one model of a report, from which every format is rendered.

Every string here is plain text. Renderers escape it, so text from the data stays text.
"""

import sys
from dataclasses import dataclass

from cbmframe.report.render import html, latex, markdown, text


@dataclass(frozen=True)
class Table:
    """Formatted cells. `align` has an "l" or an "r" for each column."""

    header: tuple[str, ...]
    rows: tuple[tuple[str, ...], ...]
    align: str
    caption: str = ""


@dataclass(frozen=True, repr=False)
class Summary:
    """A report: print it, show it in a notebook, or convert it for a document."""

    title: str
    facts: tuple[str, ...]
    tables: tuple[Table, ...]
    verdict: str
    paragraphs: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    def __str__(self) -> str:
        # Characters that the console lacks are spelt out, so that print() cannot fail.
        return text.render(self, getattr(sys.stdout, "encoding", None) or "utf-8")

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return self.to_html()

    def to_html(self) -> str:
        """The report as an HTML fragment that takes its colours from the page."""
        return html.render(self)

    def to_markdown(self) -> str:
        """The report as Markdown, with pipe tables."""
        return markdown.render(self)

    def to_latex(self) -> str:
        """The report as a LaTeX `table`. It needs no package, and uses booktabs if loaded."""
        return latex.render(self)
