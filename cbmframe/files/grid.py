"""Reduce the rows under a header to the table itself, whether they came from text or a sheet."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import polars as pl

from cbmframe.errors import EmptyFileError, FileError, quoted
from cbmframe.files.cells import LINE, SPACE, Blocks, add_note, looks_numeric
from cbmframe.files.footer import footer_start
from cbmframe.files.layout import Layout, column_keys
from cbmframe.files.options import spelt

# The number of cells in a row that has too many or too few, and otherwise null.
RAGGED = "ragged"


@dataclass(frozen=True)
class Grid:
    """Blocks of raw rows, with a column RAGGED, and the header that they lie under."""

    layout: Layout
    raw: Blocks
    notes: list[str] = field(default_factory=list)

    def blocks(self) -> Iterator[pl.DataFrame]:
        """The data, without blank rows or a footer. A ragged row is an error."""
        held = None
        for block in self._rows():
            if held is not None:
                yield self._regular(held)
            held = block
        if held is None:
            raise EmptyFileError(
                f"There are no rows of data in {self.layout.name}, only a header on "
                f"{self.layout.unit} {self.layout.line}."
            )
        yield self._regular(self._without_footer(held))

    def keys(self, first: pl.DataFrame) -> dict[str, str]:
        """Each column's name and key, given the first block."""
        unnamed = (at for at, name in enumerate(self.layout.header) if not name)
        in_use = {at for at in unnamed if len(_rows_like(first, {at: ""})) < first.height}
        return column_keys(self.layout.header, in_use)

    def _rows(self) -> Iterator[pl.DataFrame]:
        header = self.layout.header
        repeats = sum(map(bool, header)) > 1 and not all(map(looks_numeric, header))
        for block in self.raw():
            starts = block.get_column("0").str.strip_chars(SPACE).fill_null("")
            if (starts == "").any():
                block = _without(block, _rows_like(block, dict.fromkeys(range(len(header)), "")))
            if repeats and (starts == header[0]).any():
                block = self._without_headers(block)
            if block.height:
                yield block

    def _without_headers(self, block: pl.DataFrame) -> pl.DataFrame:
        """Files that were joined end to end repeat their header."""
        again = _rows_like(block, dict(enumerate(self.layout.header)))
        if again:
            place = f" {self.layout.unit} {block[LINE][again[0]]}. Its repeats were skipped."
            add_note(self.notes, "The header appears again on", place)
        return _without(block, again)

    def _without_footer(self, block: pl.DataFrame) -> pl.DataFrame:
        keys = [str(at) for at in range(len(self.layout.header))]
        footer = footer_start(block, keys, self._rows)
        if footer is None:
            return block
        line, words = footer
        add_note(
            self.notes,
            "The table was taken to end before",
            f" {self.layout.unit} {line} ({quoted(words)}), which looks like a total or a remark.",
        )
        return block.filter(block.get_column(LINE) < line)

    def _regular(self, block: pl.DataFrame) -> pl.DataFrame:
        ragged = block.get_column(RAGGED)
        if ragged.null_count() == block.height:
            return block
        at = ragged.is_not_null().arg_true()[0]
        cells, layout = ragged[at], self.layout
        advice = "Put quotes around any value that holds the separator"
        if cells < len(layout.header):
            advice = "Complete or delete the line"
        raise FileError(
            f"Line {block[LINE][at]} of {layout.name} has {cells:,} cell{'s' * (cells != 1)}, but "
            f"the header on line {layout.line} has {len(layout.header):,}. {advice}, or give "
            f"{spelt('separator')} or {spelt('header_row')} if one was guessed wrongly."
        )


def _rows_like(block: pl.DataFrame, cells: dict[int, str]) -> Sequence[int]:
    """The positions of the rows with these cells. One column usually rules all of them out."""
    rows = None
    for at, wanted in cells.items():
        column = block.get_column(str(at))
        column = column if rows is None else column.gather(rows)
        matches = column.str.strip_chars(SPACE).fill_null("") == wanted
        rows = matches.arg_true() if rows is None else rows.filter(matches)
        if rows.is_empty():
            break
    return [] if rows is None else rows.to_list()


def _without(block: pl.DataFrame, rows: Sequence[int]) -> pl.DataFrame:
    if not rows:
        return block
    return block.filter(pl.repeat(True, block.height, eager=True).scatter(rows, False))
