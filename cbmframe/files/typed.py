"""Files whose columns come with their types, and perhaps with lists of their labels."""

from collections import Counter
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from cbmframe.arrays import Ints
from cbmframe.errors import EmptyFileError, FileError, quoted
from cbmframe.files.cells import LINE, SAMPLE_ROWS, TextCells
from cbmframe.files.header import distinct_names
from cbmframe.files.options import FileOptions, spelt
from cbmframe.files.processes import POLARS_ERRORS
from cbmframe.files.table import FileTable, TextTable, without_given
from cbmframe.guesses.extra_rows import extra_rows
from cbmframe.guesses.many_labels import LabelCheck
from cbmframe.tables.cleaning import of_one_type
from cbmframe.tables.columns import Column, Kind, PolarsColumn, polars_kind
from cbmframe.tables.frames import Frame
from cbmframe.tables.labels import DeclaredLevels, label_text, objects
from cbmframe.tables.missing import MissingRule, option_for
from cbmframe.tables.polars_guards import MANY_LABELS, count_labels
from cbmframe.tables.spelling import tidy
from cbmframe.tables.table import Table

LARGE_ROWS = 2_000_000  # for memory: a longer table is scanned, and not loaded
_LARGE_CELLS = 20_000_000  # and so is one of more cells
DAY_SECONDS = 86_400
CALENDAR = (
    -719_162 * DAY_SECONDS,
    2_932_897 * DAY_SECONDS,
)  # Python's years 1 to 9999, in seconds from 1970
BEYOND_CALENDAR = "has a date or time outside the years 1 to 9999. Correct it, or make it missing."


@dataclass(frozen=True)
class Declaration:
    """What a file says of a column beyond its type.

    `names` gives the label of each stored code, and `complete` says that all codes have one.
    Unless `codes_count`, they mean nothing as numbers.
    `series` replaces a column that polars cannot read as it was meant.
    `fault` ends the sentence "Column 'x' of 'file' ...", which only those who use it are told.
    """

    levels: DeclaredLevels | None = None
    names: Mapping[object, str] = field(default_factory=dict)
    complete: bool = True
    codes_count: bool = True
    series: pl.Series | None = None
    note: str = ""
    fault: str = ""


def declaration_of(name: str, column: Column) -> Declaration:
    """A column of pandas or Arrow in memory, as polars can hold it."""
    if column.kind == "number":
        return Declaration(series=pl.Series(name, column.numbers(), nan_to_null=True))
    found = of_one_type(column.encode())
    labels = found.labels.tolist() if found.labels.dtype.kind in "Ob" else found.labels
    values = pl.Series(name, labels, pl.String if found.labels.dtype.kind == "O" else None)
    series = values.gather(pl.Series(found.codes, dtype=pl.Int64).replace(-1, None))
    listed = found.declared or found.ordered
    return Declaration(
        DeclaredLevels(values.to_list(), found.ordered) if listed else None, series=series
    )


def value_labels(
    column: pl.Series,
    labels: Mapping[Any, str],
    missing: Sequence[tuple[Any, Any]],
    ordered: bool = False,
) -> Declaration:
    """Labels in the order of their codes, without those in the `missing` ranges."""
    is_text = column.dtype == pl.String
    labels = {
        code: label.strip() or label_text(code)
        for code, label in labels.items()
        # Stata's .a to .z are letters among numbers.
        if isinstance(code, str) == is_text and code == code and code not in ("", None)
        if not any(low <= code <= high for low, high in missing)
    }
    if not labels or not (is_text or column.dtype.is_numeric()):
        return Declaration(series=column)
    seen = {code for code in column.drop_nulls().unique() if code == code and code != ""}
    names = {code: labels.get(code, label_text(code)) for code in sorted(seen | labels.keys())}
    uses = Counter(names.values())
    names = {
        code: name if uses[name] == 1 else f"{name} ({label_text(code)})"
        for code, name in names.items()
    }
    levels = DeclaredLevels(list(names.values()), ordered, arranged=True)
    return Declaration(levels, names, complete=seen <= labels.keys(), series=column)


def times_of(seconds: pl.Series, dtype: pl.DataType, origin: int = 0) -> Declaration:
    """Dates, instants or durations, from seconds that start `origin` seconds after 1970."""
    seconds = seconds.cast(pl.Float64).fill_nan(None)
    beyond = ~(seconds + origin).is_between(*CALENDAR, closed="left")
    seconds = seconds.clone().scatter(beyond.arg_true(), None)
    whole = seconds.floor()  # apart from the fraction, as 53 bits do not hold both
    micro = (whole.cast(pl.Int64) + origin) * 10**6 + ((seconds - whole) * 1e6).round().cast(int)
    if dtype == pl.Date:
        micro //= DAY_SECONDS * 10**6
    return Declaration(series=micro.cast(dtype), fault=BEYOND_CALENDAR if beyond.any() else "")


def unreadable(rows: int, fault: str) -> Declaration:
    """A column whose values cannot be had. Empty lists pass for neither numbers nor labels."""
    return Declaration(series=pl.Series([[None]]).new_from_index(0, rows), fault=fault)


def undecodable(rows: int, encoding: str) -> Declaration:
    """A column of text in another encoding."""
    return unreadable(
        rows,
        f"has text that is not valid in the encoding {encoding}. Give the right "
        f"{spelt('encoding')}, such as 'cp1252'.",
    )


def assembled(
    names: Sequence[str], columns: Sequence[Declaration]
) -> tuple[pl.DataFrame, dict[str, Declaration]]:
    """The columns' series as a frame, and the rest of what is declared of each."""
    positions, repeats = distinct_names(names, range(len(names)))
    frame = pl.DataFrame({name: columns[at].series for name, at in positions.items()})
    declared = {name: replace(columns[at], series=None) for name, at in positions.items()}
    for name, again in repeats.items():
        fault = f"is there twice, as columns {positions[name] + 1} and {again + 1}. Rename one."
        declared[name] = replace(declared[name], fault=fault)
    return frame, declared


class TypedTable(FileTable):
    """Labels are taken as they are. Numbers stored as text follow the rules for text files."""

    def __init__(
        self,
        name: str,
        scan: pl.LazyFrame,
        options: FileOptions,
        declared: Mapping[str, Declaration] | None = None,
        aside: Mapping[str, str] | None = None,
    ) -> None:
        self.name, self._options, self._declared = name, options, dict(declared or {})
        self.aside = aside or {}
        self._notes: list[str] = []
        self._texts: list[TextTable] = []
        self._scan, self._skipped = scan, np.zeros(0, np.int64)
        with self.reading():
            self.types = dict(scan.collect_schema())
            self._height = scan.select(pl.len()).collect().item()
            self.columns = tuple(self.types)
            self._positions = {column: at for at, column in enumerate(self.columns)}
            if not self._height or not self.columns:
                raise EmptyFileError(f"There are no rows of data in {name}.")
            self.rule = self._with_codes(self._respelt(options.rule))
            frame = _ScannedFrame(self.columns, scan, self._height)
            rows, self._remarks = extra_rows(Table(frame, (), self.row_name, self.rule))
        self._skipped = np.array(rows, np.int64)

    def _with_codes(self, rule: MissingRule) -> MissingRule:
        """A rule that names a value label means its code too."""
        lists = dict(rule.by_column)
        for column, declared in self._declared.items():
            if declared.names and (texts := rule.texts(column)):
                codes = [
                    label_text(code)
                    for code, label in declared.names.items()
                    if {label, tidy(label.removesuffix(f" ({label_text(code)})"))} & {*texts}
                ]
                lists |= {column: tuple(dict.fromkeys([*texts, *codes]))} if codes else {}
        return replace(rule, by_column=lists)

    def _fault(self, column: str) -> str:
        """Why a column cannot be used, if it cannot."""
        fault = self.declaration(column).fault
        if not fault and (within := self._within_calendar(column)) is not None:
            fault = "" if self._scan.select(within.all()).collect().item() else BEYOND_CALENDAR
        return fault and f"Column {quoted(column)} of {self.name} {fault}"

    def _within_calendar(self, column: str) -> pl.Expr | None:
        """For a column of times, where Python can hold them."""
        times, dtype = self._column(column), self.types[column]
        if dtype not in (pl.Date, pl.Datetime, pl.Duration):
            return None
        per_second = {"ms": 1e3, "us": 1e6, "ns": 1e9}.get(
            getattr(dtype, "time_unit", ""), 1 / DAY_SECONDS
        )
        return (times.to_physical() / per_second).is_between(*CALENDAR, closed="left")

    def declaration(self, column: str) -> Declaration:
        """What the file says of a column. A format may look it up only now."""
        return self._declared.get(column) or Declaration()

    @property
    def notes(self) -> tuple[str, ...]:
        parsed = (note for table in self._texts for note in table.notes)
        return tuple(dict.fromkeys([*self._remarks, *self._notes, *parsed]))

    def is_numeric(self, column: str) -> bool:
        if self._is_text(column):
            return self._as_text([column], streamed=True).is_numeric(column)
        declared, dtype = self.declaration(column), self.types[column]
        if declared.names:  # two named codes other than 0 and 1 are an outcome by their names
            two = declared.complete and len(declared.names) == 2 and set(declared.names) != {0, 1}
            return dtype.is_numeric() and declared.codes_count and not two
        return declared.levels is None and (dtype.is_numeric() or dtype in (pl.Boolean, pl.Null))

    def is_measurement(self, column: str) -> bool:
        if self.types[column] in (pl.Categorical, pl.Enum):
            return False
        declared = self.declaration(column)
        return self.is_numeric(column) and not (declared.names and declared.complete)

    def select(
        self, numbers: Sequence[str], labels: Sequence[str], check: LabelCheck | None = None
    ) -> pl.DataFrame | pl.LazyFrame:
        names = list(dict.fromkeys([*numbers, *labels]))
        large = self._height > LARGE_ROWS or self._height * len(names) > _LARGE_CELLS
        texts = [name for name in dict.fromkeys(numbers) if self._is_text(name)]
        typed = set(numbers) - set(texts)
        self.levels = {}
        with self.reading():
            if fault := next(filter(None, map(self._fault, names)), None):
                raise FileError(fault)
            picks = [
                self._numbers(name) if name in typed else self._labels(name)
                for name in names
                if name not in texts
            ]
            frame = self._kept(self._scan.select(picks))
            if check is not None and self._height > MANY_LABELS:
                plain = [name for name in labels if name not in numbers]
                check(count_labels(self._scan, plain), self._height)
            if texts:
                self._texts.append(self._as_text(texts, streamed=large))
                parsed = self._texts[-1].select(texts, []).lazy()
                self.styles = {**self.styles, **self._texts[-1].styles}
                frame = pl.concat([parsed, frame], how="horizontal") if picks else parsed
            return frame if large else frame.collect()

    def first_rows(self, columns: Sequence[str], rows: int) -> pl.DataFrame:
        with self.reading():
            picks = (
                self._stored(name) if within is None else pl.when(within).then(self._stored(name))
                for name, within in zip(columns, map(self._within_calendar, columns), strict=True)
            )
            return self._scan.select(picks).head(rows).collect()

    def _column(self, name: str) -> pl.Expr:
        """By position where need be, since polars takes "*" and "^a$" for patterns."""
        return pl.nth(self._positions[name]) if name[:1] in "*^" else pl.col(name)

    def _stored(self, name: str) -> pl.Expr:
        """A column without any extension type, such as pandas' periods."""
        column = self._column(name)
        return column.ext.storage() if hasattr(self.types[name], "ext_storage") else column

    def _numbers(self, name: str) -> pl.Expr:
        if not self.is_numeric(name):
            raise FileError(
                f"Column {quoted(name)} of {self.name} holds {self.types[name]} values, not "
                "numbers. Check the formula."
            )
        if unit := self._options.hints.styles.get(name, "").lstrip(".,g?"):
            raise FileError(
                f"Column {quoted(name)} of {self.name} holds plain numbers, but earlier files "
                f"wrote them in {unit}. Write all of them in the same unit."
            )
        self.styles = {**self.styles, name: self._options.hints.styles.get(name, "")}
        self._notes += self._codes_note(name)
        column = self._column(name)
        return column if self.types[name] in (pl.Float32, pl.Float64) else column.cast(pl.Float64)

    def _codes_note(self, name: str) -> list[str]:
        """Name the first and the last labelled code, since those for missing lie at the ends."""
        declared = self.declaration(name)
        given = self.rule.numbers(name)
        named = [
            (label_text(code), label)
            for code, label in declared.names.items()
            if label != label_text(code) and code not in given
        ]
        if not named:
            return []
        ends = " and ".join(
            f"{code} for {quoted(label)}" for code, label in dict([named[0], named[-1]]).items()
        )
        advice = f" If that means missing, give {option_for('missing', [named[-1][0]])}."
        return [
            f"The codes of {quoted(name)} were analysed as numbers, such as {ends}."
            + advice * (len(named) == 1)
        ]

    def _labels(self, name: str) -> pl.Expr:
        declared, column = self.declaration(name), self._column(name)
        self._notes += filter(None, [declared.note])
        if declared.levels is not None:
            self.levels = {**self.levels, name: declared.levels}
        if declared.series is not None:
            return pl.lit(declared.series).alias(name)
        if not declared.names:
            return column
        given = self.rule.matches(name, objects(list(declared.names)))
        names = [
            None if gone else label
            for gone, label in zip(given, declared.names.values(), strict=True)
        ]
        if declared.levels is not None and given.any():
            self.levels = {
                **self.levels,
                name: replace(declared.levels, values=[*filter(None, names)]),
            }
        return self._stored(name).replace_strict(
            list(declared.names), names, default=None, return_dtype=pl.String
        )

    def _kept(self, frame: pl.LazyFrame) -> pl.LazyFrame:
        skipped = pl.int_range(pl.len()).is_in(self._skipped.tolist())
        return frame.filter(~skipped) if len(self._skipped) else frame

    def as_written(self) -> pl.DataFrame:
        with self.reading():
            return self._scan.collect()

    def everything(self) -> pl.DataFrame:
        with self.reading():
            self._scan = self._scan.collect().lazy()
            self._notes += filter(None, map(self._fault, self.columns))
            picks = [
                self._labels(name)
                for name in self.columns
                if self.declaration(name).levels and self.declaration(name).complete
            ]
            frame = without_given(self._kept(self._scan.with_columns(picks)).collect(), self.rule)
        return frame.with_columns(
            frame[name]
            .cast(pl.String)
            .cast(pl.Enum(map(str, levels.values)) if levels.ordered else pl.Categorical)
            for name, levels in self.levels.items()
            if all(isinstance(value, str) for value in levels.values)
        )

    def row_name(self, position: int) -> str:
        before = self._skipped - np.arange(len(self._skipped))
        return f"row {position + 1 + before.searchsorted(position, side='right')}"

    def reopened(self, rule: MissingRule) -> FileTable:
        declared = {name: self.declaration(name) for name in self.columns}
        rule = self.rule.joined(self._respelt(rule))
        return TypedTable(
            self.name, self._scan, replace(self._options, rule=rule), declared, self.aside
        )

    def _is_text(self, column: str) -> bool:
        return self.types[column] == pl.String and self.declaration(column).levels is None

    def _as_text(self, names: list[str], streamed: bool) -> TextTable:
        keys = {name: str(at) for at, name in enumerate(names)}
        picks = (self._column(name).alias(keys[name]) for name in names)
        text = self._scan.select(picks)
        height = self._height

        def block(start: int, size: int) -> pl.DataFrame:
            with self.reading():
                cells = text.slice(start, size).collect()
            cells = cells.with_columns(pl.int_range(start + 1, start + 1 + len(cells)).alias(LINE))
            return cells.filter(~pl.col(LINE).is_in((self._skipped + 1).tolist()))

        def blocks() -> Iterator[pl.DataFrame]:
            size = max(1, LARGE_ROWS // 2 // len(names))
            return (block(start, size) for start in range(0, height, size))

        first = block(0, SAMPLE_ROWS if streamed else height)
        cells = TextCells(
            self.name, "row", keys, first, blocks if streamed else None, [], one_style=False
        )
        rule = replace(self.rule, by_column={name: self.rule.texts(name) for name in names})
        return TextTable(cells, replace(self._options, rule=rule))

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Explain a reader's failure."""
        try:
            yield
        except (*POLARS_ERRORS, OverflowError) as error:
            raise self.explain(error) from None


class _ScannedFrame(Frame):
    """A scan, whose columns are read as they are asked for."""

    def column(self, position: int) -> Column:
        return PolarsColumn(self.native.select(pl.nth(position)).collect().to_series())

    @cached_property
    def _dtypes(self) -> list[pl.DataType]:
        return list(self.native.collect_schema().dtypes())

    def types(self) -> Sequence[Hashable]:
        return list(map(type, self._dtypes))

    def declared_kind(self, position: int) -> Kind:
        return polars_kind(self._dtypes[position])

    def of_rows(self, rows: Ints | slice) -> Frame:
        assert isinstance(rows, slice)
        part = range(self.rows)[rows]
        return _ScannedFrame(self.names, self.native.slice(part.start, len(part)), len(part))
