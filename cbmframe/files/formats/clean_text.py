"""Let polars convert the numbers of a large text file, for as long as the file proves clean.

Clean means that the careful reader would skip no row and remark on no number. At the first doubt,
however far down, this one gives up and that one starts from the top.
"""

import codecs
import io
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from cbmframe.files.body import TableBody
from cbmframe.files.cells import LINE, PlainNumbers, UncleanError
from cbmframe.files.content import FileBytes
from cbmframe.files.formats.encoding import text_chunks
from cbmframe.files.formats.splitting import RowSplitter, RowWidths, byte_counts, without_quoted
from cbmframe.guesses.extra_rows import END_ROWS
from cbmframe.kernels.threads import map_ahead
from cbmframe.tables.spelling import MISSING_WORDS, SPACE

CHUNK_BYTES = 12 << 20  # for memory
TAIL_ROWS = 2_000  # that the careful reader searches for a footer


@dataclass(frozen=True)
class CleanReader:
    """The rows from `line` on, which is the first line of data."""

    content: FileBytes
    encoding: str
    line: int
    splitter: RowSplitter
    shape: RowWidths
    body: TableBody

    def __call__(
        self, numbers: Mapping[str, PlainNumbers], labels: Sequence[str]
    ) -> Iterator[pl.DataFrame]:
        """Blocks with these columns as floats and those as text. May raise UncleanError."""
        types: dict[str, type] = {
            key: pl.Int64 if each.whole else pl.Float64 for key, each in numbers.items()
        }
        commas = {each.mark == "," for each in numbers.values() if not each.whole}
        if (
            len(commas) > 1
            or self.splitter.separator == " "
            or self.shape.usual != self.shape.width
        ):
            raise UncleanError
        comma, line, latest = True in commas, self.line, [b""]

        def checked(chunk: bytes) -> tuple[bytes, list[pl.Series]]:
            nonlocal types
            if b"\0" in chunk or b"\x1a" in chunk or not _is_utf8(chunk):
                raise UncleanError
            if comma and b"." in chunk:  # polars would take it for the decimal mark too
                raise UncleanError
            try:
                block = self._parsed(chunk, types, labels, comma)
            except pl.exceptions.PolarsError:
                types = dict.fromkeys(types, pl.String)  # perhaps for words that mean missing
                block = self._as_text(chunk, types, labels)
            block = block.with_columns(_floats(block[key], each) for key, each in numbers.items())
            self._check_rows(chunk, block, [*numbers, *labels])
            return chunk, [*map(block.get_column, [*numbers, *labels])]

        for chunk, columns in map_ahead(checked, self._chunks()):
            end = line + len(columns[0])
            if end >= 2**32:
                raise UncleanError
            lines = pl.Series(LINE, np.arange(line, end, dtype=np.uint32))
            yield pl.DataFrame([lines, *columns])
            line, latest = end, [latest[-1], chunk]
        self._check_end(latest, line)

    def _chunks(self) -> Iterator[bytes]:
        """Whole lines of UTF-8, each after its newline, so that polars sees no file signature."""
        skip = self.line - 2
        for chunk in self._raw_chunks():
            if b"\r" in chunk:
                chunk = chunk.replace(b"\r\n", b"\n").removesuffix(b"\r")
                if b"\r" in chunk:
                    raise UncleanError
            start = chunk.find(b"\n")
            while skip and start >= 0:
                skip, start = skip - 1, chunk.find(b"\n", start + 1)
            if start >= 0:
                yield chunk[start:]

    def _raw_chunks(self) -> Iterator[bytes]:
        if codecs.lookup(self.encoding).name != "utf-8":
            for at, text in enumerate(text_chunks(self.content, self.encoding, CHUNK_BYTES)):
                yield b"\n" * bool(at) + text[:-1].encode(errors="surrogatepass")
            return
        with self.content.opened() as stream:
            stream.seek(max(stream.seek(0, io.SEEK_END) - 100, 0))
            blanks = len(last := stream.read()) - len(last.rstrip(b"\r\n"))
            start, size = 0, stream.tell() - blanks
            while start < size:
                stream.seek(start + CHUNK_BYTES)
                stream.readline()
                end = min(stream.tell() - 1, size)
                stream.seek(start)
                yield stream.read(end - start)
                start = end

    def _parsed(
        self, chunk: bytes, types: Mapping[str, type], labels: Sequence[str], comma: bool = False
    ) -> pl.DataFrame:
        """The columns in use, and the last."""
        width = self.shape.width
        places = sorted({*map(int, [*types, *labels]), width - 1})
        return pl.read_csv(
            chunk,
            has_header=False,
            skip_lines=1,
            separator=self.splitter.separator,
            quote_char='"' if b'"' in chunk else None,
            decimal_comma=comma,
            schema={str(at): types.get(str(at), pl.String) for at in range(width)},  # type: ignore[misc]
            columns=places if len(places) < width else None,
        )

    def _as_text(
        self, chunk: bytes, types: Mapping[str, type], labels: Sequence[str]
    ) -> pl.DataFrame:
        try:
            return self._parsed(chunk, types, labels)
        except pl.exceptions.PolarsError:
            raise UncleanError from None

    def _check_rows(self, chunk: bytes, block: pl.DataFrame, keys: list[str]) -> None:
        """Each line must be one row, with all its cells, and neither blank nor a header."""
        mark, width = self.splitter.separator, self.shape.width
        bare = chunk
        if b'"' in chunk:
            text = chunk[1:].decode() + "\n"
            unquoted = without_quoted(text, mark)
            if unquoted is None or self.splitter.with_quotes_marked(text) != text:
                raise UncleanError
            bare = unquoted.encode()
        if byte_counts(bare, b"\n" + mark.encode()) != [block.height, block.height * (width - 1)]:
            raise UncleanError
        # With the right total, a long row implies a short one, whose last cell would be null.
        if block.get_column(str(width - 1)).has_nulls():
            others = bytes(set(range(256)) - {ord("\n"), ord(mark)})
            if (mark * width).encode() in bare.translate(None, others):
                raise UncleanError
        used = [block.get_column(key) for key in keys]
        numbers = [column for column in used if column.dtype != pl.String]
        if not all(column.has_nulls() for column in numbers):
            return
        rest = pl.DataFrame(used)
        rest = rest.filter(*(column.is_null() for column in numbers)) if numbers else rest
        for key in keys:
            if rest.get_column(key).dtype == pl.String:
                suspects = ["", self.body.header.names[int(key)]]
                rest = rest.filter(pl.col(key).str.strip_chars(SPACE).fill_null("").is_in(suspects))
        if rest.height and self._has_blank_or_header(chunk):
            raise UncleanError

    def _has_blank_or_header(self, chunk: bytes) -> bool:
        padding = "".join(f"\\x{{{ord(each):x}}}" for each in SPACE.replace("\n", "") + '"')
        mark = f"\\x{ord(self.splitter.separator):02x}"
        first = pl.escape_regex(self.body.header.names[0])
        start = f"|\\n[{padding}]*{first}[{padding}]*{mark}" if first else ""
        pattern = f"\\n[{padding}{mark}]*(\\n|$){start}"
        return pl.Series([chunk.decode()]).str.contains(pattern)[0]

    def _check_end(self, chunks: list[bytes], end: int) -> None:
        """Show the last rows to the rules for totals and remarks."""
        lines: list[bytes] = []
        for chunk in reversed(chunks):
            start = len(chunk)
            while len(lines) < TAIL_ROWS and start > 0 and len(chunk) - start < CHUNK_BYTES:
                stop, start = start, chunk.rfind(b"\n", 0, start)
                lines.append(chunk[start + 1 : stop])
        text = b"\n".join(reversed(lines)).decode() + "\n"
        if not lines or re.fullmatch(r"\s*", text):
            raise UncleanError
        tail = next(self.splitter.blocks([text], end - len(lines), self.shape))
        data = replace(self.body, notes=[]).without_end(tail, top=False)
        if data.height != len(lines) or self.body.suspects(tail.tail(END_ROWS)):
            raise UncleanError


def _is_utf8(text: bytes) -> bool:
    try:
        return text.isascii() or bool(text.decode())
    except UnicodeError:
        return False


def _floats(column: pl.Series, style: PlainNumbers) -> pl.Series:
    values = column
    if column.dtype == pl.String:
        if style.mark == ",":
            values = values.str.replace(",", ".", literal=True)
        values = values.cast(pl.Int64 if style.whole else pl.Float64, strict=False)
        words = column.filter(values.is_null()).drop_nulls().unique().str.strip_chars(SPACE)
        if not (words.str.to_lowercase().is_in(MISSING_WORDS) | words.is_in(style.missing)).all():
            raise UncleanError
    values = values.cast(pl.Float64)
    return values.fill_nan(None) if values.is_nan().any() else values
