"""The one model of a report, from which every format is rendered.

Every string here is plain text. Renderers escape it, so text from the data stays text.
"""

from dataclasses import dataclass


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
