"""An open file, as the analyses see it.

Text is converted block by block, so that small and large files share every rule.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType

import numpy as np
import polars as pl

from cbmframe.errors import FileError, counted
from cbmframe.files.body import check_subtotals
from cbmframe.files.cells import (
    LINE,
    LONG_ROWS,
    RAGGED,
    SAMPLE_ROWS,
    PlainNumbers,
    TextCells,
    UncleanError,
    has_few_values,
    keys_matching,
    narrowed,
    stacked,
)
from cbmframe.files.labels import LabelRecoding, distinct_cells, recoding
from cbmframe.files.numbers import (
    LEDGER_NEGATIVE,
    SIGN_FIRST,
    CellKind,
    ColumnChecker,
    ColumnSurvey,
    parse_numbers,
    plain_numbers,
    plain_style,
    survey,
)
from cbmframe.files.options import FileOptions, spelt
from cbmframe.files.processes import damaged
from cbmframe.files.scratch import SpooledBlocks, kept
from cbmframe.guesses.many_labels import LabelCheck
from cbmframe.kernels.threads import map_blocks, slices
from cbmframe.progress import track
from cbmframe.tables.columns import PolarsColumn, polars_kind
from cbmframe.tables.frames import Header
from cbmframe.tables.labels import DeclaredLevels
from cbmframe.tables.missing import MissingRule
from cbmframe.tables.polars_guards import MANY_LABELS, PROBED_ROWS, count_distinct
from cbmframe.tables.spelling import MISSING_LABELS, QUOTED, SPACE, TOTAL_LABEL, are_versions

_BATCH_CELLS = 500_000  # for speed: cells surveyed in one query
_MARKER = rf"^[\s{QUOTED}]*({'|'.join(map(pl.escape_regex, MISSING_LABELS))})\s*$"
_UNTIDY = "^$|^[^A-Za-z]|[^!-~]$|[^ -~]"
_VERSION = r"^[0-9]+\.[1-4]0$"
_NOT_PLAIN_NUMBERS = {CellKind.NONE, CellKind.WORD, CellKind.BOUND, CellKind.TRUTH, CellKind.CODE}


class FileTable(ABC):
    """A file's columns, converted only when an analysis asks for them."""

    name: str
    columns: tuple[str, ...]
    rule: MissingRule
    levels: Mapping[str, DeclaredLevels] = MappingProxyType({})  # that the selection's types lack
    aside: Mapping[str, str] = MappingProxyType({})  # columns that are no data, and what they are
    styles: Mapping[str, str] = MappingProxyType({})  # how the selected numbers were written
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
    def select(
        self, numbers: Sequence[str], labels: Sequence[str], check: LabelCheck | None = None
    ) -> pl.DataFrame | pl.LazyFrame:
        """Some columns: numbers as floats, and labels as whatever type they all have.

        The frame is lazy for a large file, and is then good for as long as this table is kept.
        """

    @abstractmethod
    def first_rows(self, columns: Sequence[str], rows: int) -> pl.DataFrame:
        """The top of some columns as they are stored, with no check and no note."""

    @abstractmethod
    def everything(self) -> pl.DataFrame:
        """All the columns in memory. One that cannot be converted stays text, with a note."""

    @abstractmethod
    def as_written(self) -> pl.DataFrame:
        """`everything` with no value taken for missing by a rule or an option.

        Saved monitors hold digests of this, so it must not change between releases.
        """

    @abstractmethod
    def row_name(self, position: int) -> str:
        """Where a user finds a selected row, such as "line 14"."""

    @abstractmethod
    def reopened(self, rule: MissingRule) -> "FileTable":
        """After `everything`, the table in memory with no selection made, and a further rule."""

    def _respelt(self, rule: MissingRule) -> MissingRule:
        """A rule with its columns spelt as this file spells them."""
        return rule.for_header(Header(self.columns, forgiving=True)) if rule.by_column else rule

    def explain(self, error: BaseException) -> FileError:
        """The error to raise for one that polars met while collecting a selection."""
        return error if isinstance(error, FileError) else damaged(self.name, error)


class TextTable(FileTable):
    """A table whose cells are text: a delimited file or a sheet."""

    def __init__(self, cells: TextCells, options: FileOptions) -> None:
        self.name, self.columns = cells.name, tuple(cells.keys)
        self.rule = self._respelt(options.rule)
        self.aside = dict.fromkeys(cells.aside, "beside the table")
        self._written, self._options = cells, replace(options, rule=self.rule)
        self._cells = _without_given_texts(cells, self.rule)
        self._checker = ColumnChecker(self._cells, self._options)
        self.styles = self._checker.styles
        self._plain: pl.DataFrame | None = None
        if cells.header_line:
            self.header_advice = (
                f"{cells.unit.capitalize()} {cells.header_line} was taken as the header. If the "
                f"names are elsewhere, give {spelt('header_row')}; if there are none, add them."
            )
        self._sampled: dict[str, ColumnSurvey] = {}
        self._thinned: dict[str, pl.Series] = {}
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

    def select(
        self, numbers: Sequence[str], labels: Sequence[str], check: LabelCheck | None = None
    ) -> pl.DataFrame | pl.LazyFrame:
        number_keys = {self._cells.keys[name]: name for name in numbers}
        label_keys = {
            key: name for name in labels if (key := self._cells.keys[name]) not in number_keys
        }
        names = number_keys | label_keys
        for name in names.values():
            if name in self._cells.faults:
                raise FileError(self._cells.faults[name])
        clean = self._clean_blocks(number_keys, label_keys)
        blocks = self._selected = self._stored(list(names)) if clean is None else clean
        if check is not None:
            self._check_labels(blocks, label_keys, check)
        tallies = self._tallies(blocks, list(number_keys)) if clean is None else self._sampled
        marks = {key: self._checker.decimal_mark(names[key], tallies[key]) for key in number_keys}
        recodings = {key: self._recoding(blocks, names[key], key, marks) for key in label_keys}
        converted = (_converted(block, names, marks, recodings) for block in blocks)
        if not isinstance(blocks, SpooledBlocks):
            return pl.concat(list(converted), rechunk=False)
        self._spools.append(SpooledBlocks(converted))
        return self._spools[-1].scan()

    def first_rows(self, columns: Sequence[str], rows: int) -> pl.DataFrame:
        first, keys = self._cells.first, self._cells.keys
        return pl.DataFrame({name: first.get_column(keys[name]).head(rows) for name in columns})

    def everything(self) -> pl.DataFrame:
        if self._written.blocks is not None:
            self._written = replace(
                self._written,
                first=pl.concat(track(self._written.blocks(), "Reading")),
                blocks=None,
            )
            self._cells = _without_given_texts(self._written, self.rule)
            self._checker = ColumnChecker(self._cells, self._options)
        self._checker.notes |= self._cells.faults
        block = self._regular(self._cells.first, [])
        frame = self._plain = self._converted_plainly()
        changed = [
            self._as_labels(frame.get_column(name), block.get_column(self._cells.keys[name]))
            for name in self._respelt_columns(frame)
        ]
        return without_given(frame.with_columns(changed) if changed else frame, self.rule)

    def _respelt_columns(self, frame: pl.DataFrame) -> list[str]:
        """The columns that may hold words for missing values, or versions."""
        block, keys = self._cells.first, self._cells.keys
        types = {keys[name]: dtype for name, dtype in zip(frame.columns, frame.dtypes, strict=True)}
        texts = [key for key, dtype in types.items() if dtype == pl.String]
        floats = [key for key, dtype in types.items() if dtype == pl.Float64]
        if block.height > SAMPLE_ROWS:
            floats = [key for key in floats if has_few_values(block.get_column(key))]
        found = keys_matching(block, texts, _MARKER, self._thinned)
        found |= keys_matching(block, floats, _VERSION, self._thinned)
        return [name for name, key in keys.items() if key in found]

    def _as_labels(self, plain: pl.Series, texts: pl.Series) -> pl.Series:
        distinct = texts.drop_nulls().unique(maintain_order=True)
        if plain.dtype != pl.String:
            repeats = 3 * len(distinct) <= len(texts) and len(distinct) <= 20
            return (
                texts.alias(plain.name) if repeats and are_versions(distinct.to_list()) else plain
            )
        gone, notes = self.rule.markers(plain.name, distinct.to_list())
        self._checker.notes |= {note: note for note in notes}
        return plain.clone().scatter(texts.is_in(list(gone)).arg_true(), None) if gone else plain

    def as_written(self) -> pl.DataFrame:
        if self._plain is not None and self._cells is self._written:
            return self._plain
        table = TextTable(self._written, replace(self._options, rule=MissingRule()))
        table.everything()
        return table.as_written()

    def _converted_plainly(self) -> pl.DataFrame:
        block, names = self._cells.first, {key: name for name, key in self._cells.keys.items()}
        numeric = [key for key, name in names.items() if self.is_numeric(name)]
        ready = {key: found for key in numeric if (found := self._settled(key)) is not None}
        tallies = {key: self._sampled[key] for key in ready}
        rest = [key for key in numeric if key not in ready]
        for some in slices(len(rest), max(1, _BATCH_CELLS // block.height)):
            tallies |= self._tallies([block], rest[some])
        plain = {key for key in numeric if _is_plain_numbers(tallies[key])}
        words = self._plain_words([key for key in names if key not in plain])
        marks, recodings = {}, {}
        for key, name in names.items():
            try:
                if key in plain:
                    marks[key] = self._checker.decimal_mark(name, tallies[key])
                elif key in tallies and (word := tallies[key].first(CellKind.WORD, CellKind.BOUND)):
                    raise self._checker.refusal(name, word, "which is not a number.")
                elif key not in words:
                    recodings[key] = recoding(
                        name, distinct_cells([block], key), self._checker, plainly=True
                    )
                first = self._sampled[key].first(CellKind.WORD)
                if first and LEDGER_NEGATIVE.fullmatch(first.text):  # they may be most of its cells
                    raise self._checker.refusal(name, first, f"which is not a number. {SIGN_FIRST}")
            except FileError as error:
                self._checker.notes[f"text {name}"] = f"{error} The column was kept as text."
        whole = {key for key in marks if tallies[key].filled <= {CellKind.WHOLE}}
        done = {key: ready[key] for key in ready if marks.pop(key, None)}
        return _converted(block, names, marks, recodings, whole, done)

    def _plain_words(self, keys: list[str]) -> set[str]:
        """The columns of tidy words, which need no conversion."""
        keys = [key for key in keys if CellKind.WORD in self._sampled[key].kinds]
        return set(keys) - keys_matching(self._cells.first, keys, _UNTIDY, self._thinned)

    def _settled(self, key: str) -> pl.Series | None:
        """A long column's numbers, if its first rows show how all are written."""
        text = self._cells.first.get_column(key)
        style = len(text) > LONG_ROWS and plain_style(self._sampled[key], self._options.mark)
        if not style or not _is_plain_numbers(self._sampled[key]):
            return None
        found = map_blocks(
            lambda rows: plain_numbers(text[rows], *style),
            slices(len(text), _BATCH_CELLS // 2),
            "Reading",
        )
        parts = [each for each in found if each is not None]
        return pl.concat(parts, rechunk=False) if len(parts) == len(found) else None

    def row_name(self, position: int) -> str:
        for block in self._selected or self._stream():
            if position < block.height:
                return f"{self._cells.unit} {block.item(int(position), LINE)}"
            position -= block.height
        raise IndexError("The table has no such row.")

    def reopened(self, rule: MissingRule) -> FileTable:
        rule = self.rule.joined(self._respelt(rule))
        return TextTable(self._written, replace(self._options, rule=rule))

    def _stream(self) -> Iterator[pl.DataFrame]:
        if self._cells.blocks is None:
            return iter([self._cells.first])
        return track(self._cells.blocks(), "Reading")

    def _stored(self, keys: list[str]) -> Iterable[pl.DataFrame]:
        """Some columns' blocks. A large file is split once, and only these are kept, on disk."""
        if self._cells.blocks is None:
            return [self._regular(self._cells.first, keys)]
        blocks = (narrowed(self._regular(block, keys), keys) for block in self._stream())
        return kept(blocks, self._cells.likely_rows)

    def _clean_blocks(
        self, numbers: dict[str, str], labels: dict[str, str]
    ) -> Iterable[pl.DataFrame] | None:
        """The same with the numbers converted, if the first rows settle how all are written."""
        if self._cells.clean is None or self._cells.blocks is None or not (numbers or labels):
            return None
        styles = {}
        for key, name in numbers.items():
            self.is_numeric(name)
            style = plain_style(self._sampled[key], self._options.mark)
            if style is None or "," in "".join(self.rule.texts(name)):
                return None
            styles[key] = PlainNumbers(*style, self.rule.texts(name))
        blanks = _given_blanks({name: key for key, name in labels.items()}, self.rule)
        blocks = track(self._cells.clean(styles, list(labels)), "Reading")
        try:
            blocks = (block.with_columns(blanks) if blanks else block for block in blocks)
            return kept(blocks, self._cells.likely_rows)
        except UncleanError:
            self._cells = replace(self._cells, clean=None)
            return None

    def _regular(self, block: pl.DataFrame, keys: list[str]) -> pl.DataFrame:
        """Refuse a row with too few or too many cells, unless these columns are surely whole."""
        ragged = block.get_column(RAGGED, default=None)
        if ragged is None or ragged.null_count() == block.height:
            return block
        cells, width = self._cells, block.width - 2
        last = max(map(int, keys), default=-1)
        faulty = (ragged > width) | ((ragged < 0) & (last == width - 1))
        if not self._options.hints.uneven:
            faulty |= ragged.is_between(0, last)
        at = (faulty if faulty.any() else ragged.is_not_null()).arg_true()[0]
        size, line = abs(ragged[at]), block.item(at, LINE)
        fault = (
            f"Line {line} of {cells.name} has {counted(size, 'cell')}, but the header on "
            f"line {cells.header_line} has {width:,}."
        )
        if not faulty.any():
            taken = "to lack their last cells" if size < width else "to end in one cell of text"
            self._checker.notes.setdefault("ragged", f"{fault} Such lines were taken {taken}.")
            return block
        advice = "Put quotes around any value that holds the separator"
        raise FileError(
            f"{fault} {'Complete or delete the line' if size < width else advice}, or give "
            f"{spelt('separator')} or {spelt('header_row')} if one was guessed wrongly."
        )

    def _check_labels(
        self, blocks: Iterable[pl.DataFrame], keys: dict[str, str], check: LabelCheck
    ) -> None:
        """Count labels before any work that grows with their number."""
        first = next(iter(_only(blocks, list(keys))))
        first = first.gather_every(1 + first.height // PROBED_ROWS)
        many = [
            key for key in keys if first.height > MANY_LABELS < first.get_column(key).n_unique()
        ]
        counts = {
            keys[key]: count_distinct(
                block.get_column(key).drop_nulls().hash() for block in _only(blocks, [key])
            )
            for key in many
        }
        if counts:
            check(counts, sum(map(len, _only(blocks, []))))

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


def without_given(frame: pl.DataFrame, rule: MissingRule) -> pl.DataFrame:
    """The frame with null for the values that the user says are missing."""
    changed = []
    for column in frame.get_columns() if rule.everywhere or rule.by_column else ():
        if rule.texts(column.name) and polars_kind(column.dtype) != "other":
            found = PolarsColumn(column).encode()
            given = np.append(rule.matches(column.name, found.labels), False)[found.codes]
            changed.append(
                pl.select(pl.when(~pl.Series(given)).then(column)).to_series().alias(column.name)
            )
    return frame.with_columns(changed) if changed else frame


def _without_given_texts(cells: TextCells, rule: MissingRule) -> TextCells:
    """Words that the user says are missing must go before a column is judged to be numbers."""
    if not (blanks := _given_blanks(cells.keys, rule)):
        return cells
    stream = cells.blocks
    blocks = stream and (lambda: (block.with_columns(blanks) for block in stream()))
    return replace(cells, first=cells.first.with_columns(blanks), blocks=blocks)


def _given_blanks(keys: Mapping[str, str], rule: MissingRule) -> list[pl.Expr]:
    return [
        pl.when(~pl.col(key).str.strip_chars(SPACE).is_in(texts)).then(pl.col(key))
        for name, key in (keys.items() if rule.everywhere or rule.by_column else ())
        if (texts := rule.texts(name))
    ]


def _only(blocks: Iterable[pl.DataFrame], keys: list[str]) -> Iterable[pl.DataFrame]:
    return blocks.read([LINE, *keys]) if isinstance(blocks, SpooledBlocks) else blocks


def _is_plain_numbers(tally: ColumnSurvey) -> bool:
    return bool(tally.units) and not tally.kinds.keys() & _NOT_PLAIN_NUMBERS


def _converted(
    block: pl.DataFrame,
    names: dict[str, str],
    marks: dict[str, str],
    recodings: dict[str, LabelRecoding],
    whole: Iterable[str] = (),
    done: Mapping[str, pl.Series] = MappingProxyType({}),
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
    columns |= done
    columns |= {key: block.get_column(key) for key in names if key not in columns}
    return pl.DataFrame([columns[key].alias(name) for key, name in names.items()])
