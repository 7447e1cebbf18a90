"""Split delimited text into cells, keeping track of line numbers.

polars splits the stretches that are regular. It pads a short row in silence and cannot say where
a fault lies, so the csv module takes the rest.
"""

import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import zip_longest

import numpy as np
import polars as pl

from cbmframe.errors import FileError
from cbmframe.files.cells import LINE, RAGGED, add_note, trimmed
from cbmframe.files.header import NumberedRow
from cbmframe.kernels.threads import map_ahead
from cbmframe.tables.spelling import MISSING_LABELS, QUOTED, SPACE, looks_numeric

_QUOTED_WORDS = [f'"{word}"' for word in sorted(MISSING_LABELS)]
_COUNTED = 1 << 18  # bytes that stay in the processor's cache


class OpenQuoteError(FileError):
    """The text ends inside quotes, which the next chunk may close."""

    line = 0


@dataclass(frozen=True)
class RowWidths:
    """The numbers of cells that a row may have.

    `usual` is what most rows have. With `spare`, empty cells past the header's do no harm.
    `numeric` says of each column whether its first cells are numbers, or is None if they are empty.
    """

    width: int
    named: int
    usual: int
    spare: bool
    numeric: tuple[bool | None, ...] = ()

    def overflows(self, cells: list[str]) -> bool:
        """Whether the spare cells of a long row can only be more words of its last column."""
        found = [looks_numeric(cell) if cell else None for cell in trimmed(cells)]
        pairs = zip(self.numeric, found, strict=False)
        return (
            self.width == self.named == self.usual > 2
            and not self.numeric[-1]
            and set(found[self.width - 1 :]) == {False}
            and all(None in pair or pair[0] == pair[1] for pair in pairs)
        )

    def fits(self, cells: list[str]) -> bool:
        """Whether each cell surely lies under its own name."""
        if len(cells) <= self.width:
            return len(cells) >= self.named
        if len(cells) == self.usual:
            return not "".join(cells[self.width :]).strip(SPACE)
        return self.spare and not "".join(cells[self.named :]).strip(SPACE)


def byte_counts(text: bytes, marks: bytes) -> list[int]:
    """Several times quicker than `bytes.count`."""
    values, counts = np.frombuffer(text, np.uint8), [0] * len(marks)
    for start in range(0, len(values), _COUNTED):
        for at, mark in enumerate(marks):
            counts[at] += int(np.count_nonzero(values[start : start + _COUNTED] == mark))
    return counts


def without_quoted(text: str, mark: str) -> str | None:
    """Whole lines without the separators in quotes; None unless all quotes enclose whole cells."""
    if '"' not in text:
        return text
    code, cell = f"\\x{ord(mark):02x}", pl.Series([text])
    for inside in (code, ""):
        orderly = rf'^(?:(?:"(?:[^"\n{inside}]|"")*"|[^"\n{code}]*)[\n{code}])*$'
        if cell.str.contains(orderly)[0]:
            return text if inside else cell.str.replace_all('"[^"]*"', "")[0]
    return None


@dataclass(frozen=True)
class RowSplitter:
    """Splits one file's text. `notes` gets the first instance of each oddity."""

    name: str
    separator: str
    notes: list[str] = field(default_factory=list)

    def rows(self, lines: list[str], first_line: int) -> Iterator[NumberedRow]:
        """Each row, with the line that it starts on."""
        if self.separator == " ":
            lines = [line.strip(" ") for line in lines]
        skip = self.separator == " " or any(f'{self.separator} "' in line for line in lines)
        done = 0
        while done < len(lines):
            start, rest = done, (lines[at] + "\n" for at in range(done, len(lines)))
            reader = csv.reader(rest, delimiter=self.separator, skipinitialspace=skip, strict=True)
            try:
                for cells in reader:
                    yield first_line + done, cells
                    done = start + reader.line_num
            except csv.Error as error:
                yield first_line + done, self._lenient(lines[done], first_line + done, error)
                done += 1

    def _lenient(self, text: str, line: int, error: csv.Error) -> list[str]:
        """Accept text after a closing quote, but never a quote that is left open."""
        if text.count('"') % 2 == 0 or text.startswith("#"):
            try:
                cells = next(csv.reader([text + "\n"], delimiter=self.separator))
            except csv.Error:
                raise FileError(
                    f"Line {line} of {self.name} has a cell of over {csv.field_size_limit():,} "
                    "characters. Shorten it, or save the table as Parquet."
                ) from None
            if "\n" not in cells[-1]:
                return cells
        kind = OpenQuoteError if "end of data" in str(error) else FileError
        failure = kind(
            f'Line {line} of {self.name} opens a quote (") that is not closed where its cell '
            "ends. Close or remove it."
        )
        if isinstance(failure, OpenQuoteError):
            failure.line = line
        raise failure

    def blocks(
        self, chunks: Iterable[str], line: int, shape: RowWidths, *, ahead: bool = False
    ) -> Iterator[pl.DataFrame]:
        """A block for each chunk of whole lines. The first chunk starts at `line`.

        With `ahead`, other threads split the next chunks meanwhile.
        """

        def tried(chunk: str) -> tuple[str, str, list[pl.Series] | None]:
            text = self.with_quotes_marked(chunk)
            return chunk, text, self._regular_columns(text, shape)

        carried, unclosed = "", None
        for found in map_ahead(tried, chunks) if ahead else map(tried, chunks):
            _, text, columns = tried(carried + found[0]) if carried else found
            carried, unclosed = "", None
            if columns is not None:
                count = len(columns[0])
                numbers = pl.int_range(line, line + count, eager=True).alias(LINE)
                ragged = pl.repeat(None, count, dtype=pl.Int64, eager=True).alias(RAGGED)
                block = pl.DataFrame([numbers, ragged, *columns])
            else:
                lines = text.split("\n")[:-1]
                count = len(lines)
                rows: list[NumberedRow] = []
                try:
                    rows.extend(self.rows(lines, line))
                except OpenQuoteError as error:
                    count, unclosed = error.line - line, error
                    carried = "\n".join(lines[count:]) + "\n"
                block = self._irregular_block(rows, shape)
            yield block
            line += count
        if unclosed:
            raise FileError(str(unclosed))

    def with_quotes_marked(self, text: str) -> str:
        """R quotes the label "NA", and not the missing value."""
        if '"' not in text:
            return text
        edge = f"[^\\n\\x{ord(self.separator):02x}]"
        for word in (
            pl.Series([text]).str.extract_many(_QUOTED_WORDS).explode().unique().drop_nulls()
        ):
            pattern = f"{re.escape(word)}(?!{edge})(?<!{edge}.{{{len(word)}}})"
            text = re.sub(pattern, f'"{QUOTED}' + word[1:].replace("\\", "\\\\"), text)
        return text

    def _regular_columns(self, text: str, shape: RowWidths) -> list[pl.Series] | None:
        """The cells, if each row is one line with the usual number of cells and orderly quotes."""
        mark, size = self.separator, shape.usual
        if mark == " " or size < shape.width or not text or text.startswith(("\n", "\ufeff")):
            return None
        if (bare := without_quoted(text, mark)) is None:
            return None
        data = b"\n" + text.encode()
        count = byte_counts(data, b"\n")[0] - 1
        marks = (
            byte_counts(data, mark.encode())[0]
            if bare is text and mark.isascii()
            else bare.count(mark)
        )
        if not count or marks != count * (size - 1):
            return None
        if "#" in text and ("\n# " in text or text.startswith("# ")):  # one mark is quick to find
            return None
        schema = dict.fromkeys(map(str, range(size)), pl.String)
        try:  # With the right total, a short row implies a long one, which polars refuses.
            block = pl.read_csv(data, has_header=False, skip_lines=1, separator=mark, schema=schema)
        except pl.exceptions.PolarsError:
            return None
        spare = (block.get_column(str(at)) for at in range(shape.width, size))
        if block.height != count or any(column.null_count() < count for column in spare):
            return None
        return block.get_columns()[: shape.width]

    def _irregular_block(self, rows: list[NumberedRow], shape: RowWidths) -> pl.DataFrame:
        kept, lines, ragged = [], [], []
        for line, cells in rows:
            fits = len(cells) == shape.width or shape.fits(cells)
            if not fits and not self._is_content(line, cells):
                continue
            if not fits and not "".join(cells[: shape.width]).strip(SPACE):
                cells = ["?", *cells[1:]]  # not to be taken for a blank row
            size = len(cells)
            if not fits and size > shape.width and shape.overflows(cells):
                size, last = -size, shape.width - 1
                cells = [*cells[:last], self.separator.join(cells[last:])]
            kept.append(cells)
            lines.append(line)
            ragged.append(None if fits else size)
        self._note_swallowed_lines(rows, shape)
        columns = list(zip_longest(*kept, [None] * shape.width))[: shape.width]
        return pl.DataFrame(
            [
                pl.Series(LINE, lines, dtype=pl.Int64),
                pl.Series(RAGGED, ragged, dtype=pl.Int64),
                *(pl.Series(str(at), cells[:-1], pl.String) for at, cells in enumerate(columns)),
            ]
        )

    def _is_content(self, line: int, cells: list[str]) -> bool:
        if cells and re.match("#[ #]|#$" if len(cells) > 1 else "#(?![0-9]|N/A)", cells[0]):
            add_note(self.notes, "Comment lines", f", such as line {line}, were skipped.")
            return False
        return bool("".join(cells).strip(SPACE))

    def _note_swallowed_lines(self, rows: list[NumberedRow], shape: RowWidths) -> None:
        """Two stray quotes join the rows between them into one that is still valid CSV."""
        for line, cells in rows:
            parts = self.separator.join(cells).split("\n")
            if len(parts) > 1 and {part.count(self.separator) + 1 for part in parts} == {
                shape.usual
            }:
                add_note(
                    self.notes,
                    "Quotes join lines",
                    f" {line} to {line + len(parts) - 1} into one row, although each looks like a "
                    "row of its own. If it is, remove the quotes.",
                )
                return
