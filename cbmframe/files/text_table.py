"""Convert columns of text, block by block, so that small and large files share every rule."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import polars as pl

from cbmframe.errors import FileError, quoted, suggestion
from cbmframe.files.cells import LINE, Cells, narrowed, stacked
from cbmframe.files.labels import Recoding, distinct_cells, recoding
from cbmframe.files.marks import SAMPLE_ROWS, Judge
from cbmframe.files.numbers import Kind, Tally, parse_numbers, survey
from cbmframe.files.options import Options
from cbmframe.files.scratch import Scratch, Spool, scan_of
from cbmframe.files.subtotals import TOTAL_LABEL, check_subtotals
from cbmframe.files.table import FileTable
from cbmframe.progress import track

_BATCH_CELLS = 500_000
_NOT_PLAIN_NUMBERS = {Kind.NONE, Kind.WORD, Kind.BOUND, Kind.TRUTH, Kind.CODE}


class TextTable(FileTable):
    """A table whose cells are text: a delimited file or a sheet."""

    def __init__(self, cells: Cells, options: Options) -> None:
        self.name, self.columns = cells.name, tuple(cells.keys)
        self._cells, self._judge = cells, Judge(cells, options)
        self._sampled: dict[str, Tally] = {}
        self._selected: Iterable[pl.DataFrame] | None = None
        self._scratches: list[Scratch] = []

    @property
    def notes(self) -> tuple[str, ...]:
        return (*self._cells.notes, *self._judge.notes.values())

    def is_numeric(self, column: str) -> bool:
        key = self._key(column)
        if key not in self._sampled:
            self._sample_from(key)
        if self._sampled[key].kinds.keys() <= {Kind.MISSING} and self._outgrows_sample():
            self._sampled |= survey(self._stream(), [key])
        return self._sampled[key].is_numeric()

    def select(self, numbers: Sequence[str], labels: Sequence[str]) -> pl.DataFrame | pl.LazyFrame:
        number_keys = {self._key(name): name for name in numbers}
        label_keys = {key: name for name in labels if (key := self._key(name)) not in number_keys}
        names = number_keys | label_keys
        blocks = self._selected = self._stored(list(names))
        tallies = self._tallies(blocks, list(number_keys))
        marks = {key: self._judge.decimal_mark(names[key], tallies[key]) for key in number_keys}
        recodings = {key: self._recoding(blocks, names[key], key, marks) for key in label_keys}
        converted = (_converted(block, names, marks, recodings) for block in blocks)
        if self._cells.blocks is None:
            return next(converted)
        self._scratches.append(Scratch())
        return scan_of(converted, self._scratches[-1])

    def everything(self) -> pl.DataFrame:
        if self._cells.blocks is not None:
            self._cells = replace(self._cells, first=pl.concat(self._stream()), blocks=None)
            self._judge = Judge(self._cells, self._judge.options)
        block, names = self._cells.first, {key: name for name, key in self._cells.keys.items()}
        numeric = [key for key, name in names.items() if self.is_numeric(name)]
        tallies: dict[str, Tally] = {}
        size = max(1, _BATCH_CELLS // block.height)
        for start in range(0, len(numeric), size):
            tallies |= self._tallies([block], numeric[start : start + size])
        plain = {key for key in numeric if _is_plain_numbers(tallies[key])}
        words = _plain_words(block, [key for key in names if key not in plain], self._sampled)
        marks, recodings = {}, {}
        for key, name in names.items():
            try:
                if key in plain:
                    marks[key] = self._judge.decimal_mark(name, tallies[key])
                elif key in tallies and (word := tallies[key].first(Kind.WORD, Kind.BOUND)):
                    raise self._judge.refusal(name, word, "which is not a number.")
                elif key not in words:
                    recodings[key] = recoding(name, distinct_cells([block], key), self._judge)
            except FileError as error:
                self._judge.notes[f"text {name}"] = f"{error} The column was kept as text."
        whole = {key for key in marks if tallies[key].kinds.keys() <= {Kind.WHOLE, Kind.MISSING}}
        return _converted(block, names, marks, recodings, whole)

    def row_name(self, position: int) -> str:
        for block in self._selected or self._stream():
            if position < block.height:
                return f"{self._cells.unit} {block.item(int(position), LINE)}"
            position -= block.height
        raise IndexError("The table has no such row.")

    def reopened(self) -> FileTable | None:
        return None if self._cells.blocks else TextTable(self._cells, self._judge.options)

    def _key(self, column: str) -> str:
        if column not in self._cells.keys:
            hint = suggestion(column, self.columns)
            raise FileError(f"There is no column {quoted(column)} in {self.name}. {hint}")
        return self._cells.keys[column]

    def _stream(self) -> Iterator[pl.DataFrame]:
        if self._cells.blocks is None:
            return iter([self._cells.first])
        return track(self._cells.blocks(), "Reading")

    def _stored(self, keys: list[str]) -> Iterable[pl.DataFrame]:
        """Some columns' blocks. A large file is split once, and only these are kept, on disk."""
        if self._cells.blocks is None:
            return [self._cells.first]
        return Spool(narrowed(block, keys) for block in self._stream())

    def _tallies(self, blocks: Iterable[pl.DataFrame], keys: list[str]) -> dict[str, Tally]:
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
    ) -> Recoding:
        distinct = distinct_cells(_only(blocks, [key]), key)
        if marks and distinct.get_column("text").str.contains(TOTAL_LABEL).any():
            check_subtotals(blocks, column, key, marks, self._judge)
        return recoding(column, distinct, self._judge)


def _only(blocks: Iterable[pl.DataFrame], keys: list[str]) -> Iterable[pl.DataFrame]:
    return blocks.read([LINE, *keys]) if isinstance(blocks, Spool) else blocks


def _is_plain_numbers(tally: Tally) -> bool:
    return bool(tally.units) and not tally.kinds.keys() & _NOT_PLAIN_NUMBERS


def _plain_words(block: pl.DataFrame, keys: list[str], sampled: dict[str, Tally]) -> set[str]:
    """The columns of tidy words, which need no conversion."""
    keys = [key for key in keys if Kind.WORD in sampled[key].kinds]
    if not keys:
        return set()
    untidy = stacked(block, keys).str.contains("^$|^[^A-Za-z]|[^!-~]$|[^ -~]").arg_true()
    return set(keys) - {keys[at] for at in (untidy // block.height).unique()}


def _converted(
    block: pl.DataFrame,
    names: dict[str, str],
    marks: dict[str, str],
    recodings: dict[str, Recoding],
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
