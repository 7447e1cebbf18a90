"""Open Parquet files, whose columns come with their types."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import polars as pl

from cbmframe.errors import EmptyFileError, FileError, quoted
from cbmframe.files.cells import LINE, TextCells
from cbmframe.files.content import FileBytes
from cbmframe.files.numbers import SAMPLE_ROWS
from cbmframe.files.options import FileOptions
from cbmframe.files.table import FileTable, TextTable

LARGE_ROWS = 2_000_000
_LARGE_CELLS = 20_000_000


class ParquetTable(FileTable):
    """Labels are taken as they are. Numbers stored as text follow the rules for text files."""

    def __init__(self, content: FileBytes, options: FileOptions) -> None:
        options.refuse("a Parquet file", "encoding", "separator", "header_row", "sheet")
        self.name, self._content, self._options = content.name, content, options
        self.rule = options.rule
        self._texts: list[TextTable] = []
        with self._reading():
            self._scan = pl.scan_parquet(content.data, glob=False, hive_partitioning=False)
            self._types = dict(self._scan.collect_schema())
            self._height = self._scan.select(pl.len()).collect().item()
        self.columns = tuple(self._types)
        self._positions = {name: at for at, name in enumerate(self.columns)}
        if not self._height or not self.columns:
            raise EmptyFileError(f"There are no rows of data in {self.name}.")

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(note for table in self._texts for note in table.notes))

    def is_numeric(self, column: str) -> bool:
        if self._is_text(column):
            return self._as_text([column], streamed=True).is_numeric(column)
        return self._types[column].is_numeric() or self._types[column] in (pl.Boolean, pl.Null)

    def select(self, numbers: Sequence[str], labels: Sequence[str]) -> pl.DataFrame | pl.LazyFrame:
        names = list(dict.fromkeys([*numbers, *labels]))
        large = self._height > LARGE_ROWS or self._height * len(names) > _LARGE_CELLS
        texts = [name for name in dict.fromkeys(numbers) if self._is_text(name)]
        typed = {name for name in numbers if not self._is_text(name)}
        for name in typed:
            if not self.is_numeric(name):
                raise FileError(
                    f"Column {quoted(name)} of {self.name} holds {self._types[name]} values, not "
                    "numbers. Check the formula."
                )
        frame = self._pick([name for name in names if name not in texts], as_float=typed)
        with self._reading():
            if texts:
                self._texts.append(self._as_text(texts, streamed=large))
                parsed = self._texts[-1].select(texts, []).lazy()
                frame = (
                    pl.concat([parsed, frame], how="horizontal")
                    if frame.collect_schema()
                    else parsed
                )
            return frame if large else frame.collect()

    def everything(self) -> pl.DataFrame:
        with self._reading():
            return self._scan.collect()

    def row_name(self, position: int) -> str:
        return f"row {position + 1}"

    def reopened(self) -> FileTable | None:
        in_memory = isinstance(self._content.data, bytes) and self._height <= LARGE_ROWS
        return ParquetTable(self._content, self._options) if in_memory else None

    def __reduce__(self) -> tuple[type, tuple[FileBytes, FileOptions]]:
        return ParquetTable, (self._content, self._options)

    def _is_text(self, column: str) -> bool:
        return self._types[column] == pl.String

    def _pick(self, names: list[str], as_float: set[str]) -> pl.LazyFrame:
        """By position where need be, since polars takes "*" and "^a$" for patterns."""
        picks = {
            name: pl.nth(self._positions[name]) if name[:1] in "*^" else pl.col(name)
            for name in names
        }
        return self._scan.select(
            pick.cast(pl.Float64) if name in as_float and self._types[name] != pl.Float64 else pick
            for name, pick in picks.items()
        )

    def _as_text(self, names: list[str], streamed: bool) -> TextTable:
        keys = {name: str(at) for at, name in enumerate(names)}
        text = self._scan.select(pl.nth(self._positions[name]).alias(keys[name]) for name in names)

        def block(start: int, size: int) -> pl.DataFrame:
            with self._reading():
                cells = text.slice(start, size).collect()
            return cells.with_columns(pl.int_range(start + 1, start + 1 + len(cells)).alias(LINE))

        def blocks() -> Iterator[pl.DataFrame]:
            size = max(1, LARGE_ROWS // 2 // len(names))
            return (block(start, size) for start in range(0, self._height, size))

        first = block(0, SAMPLE_ROWS if streamed else self._height)
        cells = TextCells(
            self.name, "row", keys, first, blocks if streamed else None, [], one_style=False
        )
        return TextTable(cells, self._options)

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
            raise self.explain(error) from None
