"""An open file, as the analyses see it.

Text is converted block by block, so that small and large files share every rule.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType

import polars as pl

from cbmframe.errors import FileError
from cbmframe.files.cells import LINE, TextCells, narrowed, stacked
from cbmframe.files.labels import (
    LabelRecoding,
    check_subtotals,
    distinct_cells,
    recoding,
)
from cbmframe.files.numbers import (
    SAMPLE_ROWS,
    CellKind,
    ColumnChecker,
    ColumnSurvey,
    parse_numbers,
    survey,
)
from cbmframe.files.options import FileOptions
from cbmframe.files.scratch import SpooledBlocks
from cbmframe.progress import track
from cbmframe.tables.labels import DeclaredLevels
from cbmframe.tables.missing import MissingRule
from cbmframe.tables.spelling import TOTAL_LABEL

_BATCH_CELLS = 500_000
_NOT_PLAIN_NUMBERS = {CellKind.NONE, CellKind.WORD, CellKind.BOUND, CellKind.TRUTH, CellKind.CODE}


class FileTable(ABC):
    """A file's columns, converted only when an analysis asks for them."""

    name: str
    columns: tuple[str, ...]
    rule: MissingRule
    levels: Mapping[str, DeclaredLevels] = MappingProxyType({})  # that the selection's types lack
    indexes: Collection[str] = ()  # the columns that were an index in pandas
    header_advice = ""  # what to do if a column is not found

    @property
    @abstractmethod
    def notes(self) -> tuple[str, ...]:
        """What was guessed. `select` adds to them, so read them after it."""

    @abstractmethod
    def is_numeric(self, column: str) -> bool:
        """Whether a column holds numbers or truth values, give or take a stray word."""

    def is_measurement(self, column: str) -> bool:
        """Whether a column is numbers even where it might as well be labels."""
        return self.is_numeric(column)

    @abstractmethod
    def select(self, numbers: Sequence[str], labels: Sequence[str]) -> pl.DataFrame | pl.LazyFrame:
        """Some columns: numbers as Float64, and labels as whatever type they all have.

        The frame is lazy for a large file, and is then good for as long as this table is kept.
        """

    @abstractmethod
    def everything(self) -> pl.DataFrame:
        """All the columns in memory. One that cannot be converted stays text, with a note."""

    @abstractmethod
    def row_name(self, position: int) -> str:
        """Where a user finds a selected row, such as "line 14"."""

    @abstractmethod
    def reopened(self) -> "FileTable | None":
        """The table before any selection, if it lies in memory and can be kept with a frame."""

    def explain(self, error: BaseException) -> FileError:
        """The error to raise for one that polars met while collecting a selection."""
        if isinstance(error, FileError):
            return error
        cause = str(error).strip().partition("\n")[0][:150].rstrip(".")
        return FileError(
            f"Cannot read {self.name}: it is damaged or cut short ({cause}). Get a fresh copy."
        )


class TextTable(FileTable):
    """A table whose cells are text: a delimited file or a sheet."""

    def __init__(self, cells: TextCells, options: FileOptions) -> None:
        self.name, self.columns = cells.name, tuple(cells.keys)
        self._cells, self._checker = cells, ColumnChecker(cells, options)
        self.rule = options.rule
        self._sampled: dict[str, ColumnSurvey] = {}
        self._selected: Iterable[pl.DataFrame] | None = None
        self._spools: list[SpooledBlocks] = []

    @property
    def notes(self) -> tuple[str, ...]:
        return (*self._cells.notes, *self._checker.notes.values())

    def is_numeric(self, column: str) -> bool:
        key = self._cells.keys[column]
        if key not in self._sampled:
            self._sample_from(key)
        if not self._sampled[key].filled and self._outgrows_sample():
            self._sampled |= survey(self._stream(), [key])
        return self._sampled[key].is_numeric()

    def select(self, numbers: Sequence[str], labels: Sequence[str]) -> pl.DataFrame | pl.LazyFrame:
        number_keys = {self._cells.keys[name]: name for name in numbers}
        label_keys = {
            key: name for name in labels if (key := self._cells.keys[name]) not in number_keys
        }
        names = number_keys | label_keys
        blocks = self._selected = self._stored(list(names))
        tallies = self._tallies(blocks, list(number_keys))
        marks = {key: self._checker.decimal_mark(names[key], tallies[key]) for key in number_keys}
        recodings = {key: self._recoding(blocks, names[key], key, marks) for key in label_keys}
        converted = (_converted(block, names, marks, recodings) for block in blocks)
        if self._cells.blocks is None:
            return next(converted)
        self._spools.append(SpooledBlocks(converted))
        return self._spools[-1].scan()

    def everything(self) -> pl.DataFrame:
        if self._cells.blocks is not None:
            self._cells = replace(self._cells, first=pl.concat(self._stream()), blocks=None)
            self._checker = ColumnChecker(self._cells, self._checker.options)
        block, names = self._cells.first, {key: name for name, key in self._cells.keys.items()}
        numeric = [key for key, name in names.items() if self.is_numeric(name)]
        tallies: dict[str, ColumnSurvey] = {}
        size = max(1, _BATCH_CELLS // block.height)
        for start in range(0, len(numeric), size):
            tallies |= self._tallies([block], numeric[start : start + size])
        plain = {key for key in numeric if _is_plain_numbers(tallies[key])}
        words = _plain_words(block, [key for key in names if key not in plain], self._sampled)
        marks, recodings = {}, {}
        for key, name in names.items():
            try:
                if key in plain:
                    marks[key] = self._checker.decimal_mark(name, tallies[key])
                elif key in tallies and (word := tallies[key].first(CellKind.WORD, CellKind.BOUND)):
                    raise self._checker.refusal(name, word, "which is not a number.")
                elif key not in words:
                    recodings[key] = recoding(name, distinct_cells([block], key), self._checker)
            except FileError as error:
                self._checker.notes[f"text {name}"] = f"{error} The column was kept as text."
        whole = {key for key in marks if tallies[key].filled <= {CellKind.WHOLE}}
        return _converted(block, names, marks, recodings, whole)

    def row_name(self, position: int) -> str:
        for block in self._selected or self._stream():
            if position < block.height:
                return f"{self._cells.unit} {block.item(int(position), LINE)}"
            position -= block.height
        raise IndexError("The table has no such row.")

    def reopened(self) -> FileTable | None:
        return None if self._cells.blocks else TextTable(self._cells, self._checker.options)

    def _stream(self) -> Iterator[pl.DataFrame]:
        if self._cells.blocks is None:
            return iter([self._cells.first])
        return track(self._cells.blocks(), "Reading")

    def _stored(self, keys: list[str]) -> Iterable[pl.DataFrame]:
        """Some columns' blocks. A large file is split once, and only these are kept, on disk."""
        if self._cells.blocks is None:
            return [self._cells.first]
        return SpooledBlocks(narrowed(block, keys) for block in self._stream())

    def _tallies(self, blocks: Iterable[pl.DataFrame], keys: list[str]) -> dict[str, ColumnSurvey]:
        known = {} if self._outgrows_sample() else self._sampled
        unknown = [key for key in keys if key not in known]
        found = survey(_only(blocks, unknown), unknown) if unknown else {}
        return {key: found.get(key) or known[key] for key in keys}

    def _outgrows_sample(self) -> bool:
        return self._cells.blocks is not None or self._cells.first.height > SAMPLE_ROWS

    def _sample_from(self, key: str) -> None:
        """Tally the first rows of a column, and of its neighbours in case thousands follow."""
        first = self._cells.first
        keys = [each for each in self._cells.keys.values() if each not in self._sampled]
        size = _BATCH_CELLS // min(max(first.height, 1), SAMPLE_ROWS)
        start = keys.index(key) // size * size
        keys = keys[start : start + size]
        sample = narrowed(first, keys).head(SAMPLE_ROWS) if first.height > SAMPLE_ROWS else first
        self._sampled |= survey([sample], keys)

    def _recoding(
        self, blocks: Iterable[pl.DataFrame], column: str, key: str, marks: dict[str, str]
    ) -> LabelRecoding:
        distinct = distinct_cells(_only(blocks, [key]), key)
        if marks and distinct.get_column("text").str.contains(TOTAL_LABEL).any():
            check_subtotals(blocks, column, key, marks, self._checker)
        return recoding(column, distinct, self._checker)


def _only(blocks: Iterable[pl.DataFrame], keys: list[str]) -> Iterable[pl.DataFrame]:
    return blocks.read([LINE, *keys]) if isinstance(blocks, SpooledBlocks) else blocks


def _is_plain_numbers(tally: ColumnSurvey) -> bool:
    return bool(tally.units) and not tally.kinds.keys() & _NOT_PLAIN_NUMBERS


def _plain_words(
    block: pl.DataFrame, keys: list[str], sampled: dict[str, ColumnSurvey]
) -> set[str]:
    """The columns of tidy words, which need no conversion."""
    keys = [key for key in keys if CellKind.WORD in sampled[key].kinds]
    if not keys:
        return set()
    untidy = stacked(block, keys).str.contains("^$|^[^A-Za-z]|[^!-~]$|[^ -~]").arg_true()
    return set(keys) - {keys[at] for at in (untidy // block.height).unique()}


def _converted(
    block: pl.DataFrame,
    names: dict[str, str],
    marks: dict[str, str],
    recodings: dict[str, LabelRecoding],
    whole: Iterable[str] = (),
) -> pl.DataFrame:
    """The named columns of a block, with numbers by their marks and labels by their recodings."""
    columns = {key: each.apply(block.get_column(key)) for key, each in recodings.items()}
    batches: dict[tuple[str, bool], list[str]] = {}
    for key, mark in marks.items():
        batches.setdefault((mark, key in whole), []).append(key)
    for (mark, integers), keys in batches.items():
        values = parse_numbers(stacked(block, keys), mark)
        values = values.cast(pl.Int64) if integers else values
        columns |= {key: values.slice(at * len(block), len(block)) for at, key in enumerate(keys)}
    return pl.DataFrame(
        {name: columns[key] if key in columns else block[key] for key, name in names.items()}
    )
