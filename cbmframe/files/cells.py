"""A table of text, before any column is given a type."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import polars as pl

from cbmframe.tables.spelling import SPACE

# A block is a frame of text columns, named "0", "1" and so on, and each row's line number.
LINE = "line"
# A further column has the number of cells in a row that has too few or too many, and else null.
# It is negative where the spare cells are words that were joined to the last.
RAGGED = "ragged"
SAMPLE_ROWS = 1000  # conventional: the rows that suggest a column's type
LONG_ROWS = 20_000  # for speed: a column that repays queries of its own

LonePoint = Literal["decimal", "likely decimal", "ambiguous"]
Blocks = Callable[[], Iterator[pl.DataFrame]]


class PlainNumbers(NamedTuple):
    """How a column's first numbers are written, and the further words that mean missing."""

    mark: str
    whole: bool
    missing: Sequence[str]


class UncleanError(Exception):
    """A file needs the careful reader after all."""


#: Streams some columns as floats and others as text, unless it raises UncleanError.
CleanBlocks = Callable[[Mapping[str, PlainNumbers], Sequence[str]], Iterator[pl.DataFrame]]


@dataclass(frozen=True)
class TextCells:
    """The rows under a header.

    `keys` gives each column's name in a block. `first` is the whole table, unless `blocks` is
    there to stream it. `lone_point` says how sure it is that 1.234 is no thousand, and `one_style`
    whether one column's decimal mark is evidence about another's. Streaming may add to
    `notes`. `faults` says why some columns cannot be used, and those `aside` lie beside the table.
    """

    name: str
    unit: str
    keys: dict[str, str]
    first: pl.DataFrame
    blocks: Blocks | None
    notes: list[str]
    lone_point: LonePoint = "decimal"
    one_style: bool = True
    header_line: int = 0
    faults: Mapping[str, str] = field(default_factory=dict)
    aside: Collection[str] = ()
    clean: CleanBlocks | None = None
    likely_rows: int = 0


def trimmed(row: tuple[str | None, ...] | list[str]) -> list[str]:
    """A row's cells without their padding."""
    return [(cell or "").strip(SPACE) for cell in row]


def narrowed(block: pl.DataFrame, keys: list[str]) -> pl.DataFrame:
    """Some columns and the line numbers. Much quicker than `select` on a wide block."""
    return pl.DataFrame([block.get_column(key) for key in (LINE, *keys)])


def stacked(block: pl.DataFrame, keys: list[str]) -> pl.Series:
    """Columns end to end, so that thousands of them cost one query and not thousands."""
    if len(keys) > max(block.height, 100):  # an object for each would cost more than its cells
        return block[keys].unpivot(value_name="text").get_column("text").rechunk()
    return pl.concat([block.get_column(key) for key in keys], rechunk=True).alias("text")


def keys_matching(
    block: pl.DataFrame, keys: list[str], pattern: str, thinned: dict[str, pl.Series]
) -> set[str]:
    """The columns in which some cell has a pattern. `thinned` serves the block's next search."""
    if block.height > LONG_ROWS or not keys:
        thinned |= {key: thin(block.get_column(key)) for key in keys if key not in thinned}
        return {key for key in keys if thinned[key].str.contains(pattern).any()}
    found = stacked(block, keys).str.contains(pattern).arg_true() // block.height
    return {keys[at] for at in found.unique()}


def thin(column: pl.Series) -> pl.Series:
    """Cells to search, among which a label that repeats comes once.

    Hashes tell labels apart, as in `long_text`.
    """
    return column.gather(column.hash().arg_unique()) if has_few_values(column) else column


def has_few_values(column: pl.Series) -> bool:
    """Whether a column's first cells repeat as labels do."""
    return column.head(SAMPLE_ROWS).n_unique() <= SAMPLE_ROWS // 10


def add_note(notes: list[str], start: str, details: str) -> None:
    """Add a note, unless one that starts alike has been made."""
    if not any(note.startswith(start) for note in notes):
        notes.append(start + details)
