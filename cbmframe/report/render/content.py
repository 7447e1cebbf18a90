"""What every format renders, and how a table's columns are fitted into a line of fixed width.

Every string here is plain text. Renderers escape it, so text from the data stays text.
"""

from collections.abc import Sequence
from dataclasses import dataclass

Panel = dict[int, int]
"""The columns that are shown together, each with its width."""

_NARROWEST = 13
_MOST_KEYS = 3


@dataclass(frozen=True)
class SummaryTable:
    """Formatted cells. `align` has an "l" or an "r" for each column."""

    header: tuple[str, ...]
    rows: tuple[tuple[str, ...], ...]
    align: str
    caption: str = ""


@dataclass(frozen=True, repr=False)
class Content:
    """The parts of a report. They are shown as title, verdict, tables, paragraphs, facts, notes."""

    title: str
    facts: tuple[str, ...]
    tables: tuple[SummaryTable, ...]
    verdict: str
    paragraphs: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


def panels(widths: Sequence[int], align: str, room: int, gap: float) -> list[Panel]:
    """As few panels as will hold the columns, and then as little wrapping as will do.

    Each panel repeats the labels that lead the table.
    """
    n_keys = max(1, min(len(align) - len(align.lstrip("l")), _MOST_KEYS))
    best = _pack(widths, _NARROWEST, n_keys, room, gap)
    for cap in range(_NARROWEST + 1, min(max(widths), room) + 1):
        wider = _pack(widths, cap, n_keys, room, gap)
        if len(wider) > len(best) or any(span(panel, gap) > room for panel in wider):
            break
        best = wider
    return best


def span(panel: Panel, gap: float) -> float:
    """The width of a panel with `gap` between its columns."""
    return sum(panel.values()) + gap * (len(panel) - 1)


def _pack(widths: Sequence[int], cap: int, n_keys: int, room: int, gap: float) -> list[Panel]:
    capped = [(column, min(width, cap)) for column, width in enumerate(widths)]
    packed = [dict(capped[:n_keys])]
    for column, width in capped[n_keys:]:
        if len(packed[-1]) > n_keys and span(packed[-1], gap) + gap + width > room:
            packed.append(dict(capped[:n_keys]))
        packed[-1][column] = width
    return packed
