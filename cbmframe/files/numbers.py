"""Recognise numbers in every common style, and convert them or say exactly why not."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import IntEnum, auto
from functools import cached_property
from typing import NamedTuple

import polars as pl

from cbmframe.errors import FileError, quoted
from cbmframe.files.cells import LINE, SAMPLE_ROWS, TextCells, stacked, thin
from cbmframe.files.options import OTHER_MARK, FileOptions, spelt
from cbmframe.tables.missing import option_for
from cbmframe.tables.spelling import CODE, MISSING_WORDS, SPACE, TRUTH_WORDS


class CellKind(IntEnum):
    """What a cell's text says about its column."""

    MISSING = auto()
    NONE = auto()  # missing among measurements, but a real dose or treatment
    WORD = auto()
    BOUND = auto()  # <0.5
    TRUTH = auto()
    WHOLE = auto()
    CODE = auto()  # 007, 1E3 or twenty digits: a number, but its spelling may be what matters
    EXPONENT = auto()  # 1e-05 or inf
    POINT = auto()  # 4.2
    COMMA = auto()  # 4,2
    EITHER_POINT = auto()  # 1.234
    EITHER_COMMA = auto()  # 1,234
    GROUPED_POINT = auto()  # 1,234.5 or 1,234,567: the decimal mark is a point
    GROUPED_COMMA = auto()  # 1.234,5 or 1.234.567


_KINDS = tuple(CellKind)
NUMBER_KINDS = frozenset(kind for kind in CellKind if kind >= CellKind.WHOLE)

_TEXT = pl.col("text")
_UNITS = "%$€£¥"
LEDGER_NEGATIVE = re.compile(r"[$€£ ]*(\([\d.,$€£ ]+\)|[\d.,]+-)")
SIGN_FIRST = "If it is negative, write all such numbers with a minus sign in front."
_WIDE = "０１２３４５６７８９．，＋－−–\xa0\u2009\u202f’"
_PLAIN = "0123456789.,+---   '"
_LONE_POINT = {CellKind.EITHER_POINT: r"^[+-]?[1-9][0-9]{0,2}\.[0-9]{3}$"}
_LONE_COMMA = {CellKind.EITHER_COMMA: r"^[+-]?[1-9][0-9]{0,2},[0-9]{3}$"}
_POINTLESS = {
    CellKind.CODE: f"^{CODE}$",
    CellKind.WHOLE: r"^[+-]?[0-9]+$",
    CellKind.MISSING: r"[nN]$",
}
_CASTABLE = {**_LONE_POINT, CellKind.POINT: r"\.", **_POINTLESS}
_UNCASTABLE = {
    **_LONE_COMMA,
    CellKind.COMMA: r"^[+-]?([0-9]+,[0-9]*|,[0-9]+)([eE][+-]?[0-9]+)?$",
    CellKind.GROUPED_POINT: (  # also in the Indian style, 12,34,567
        r"^[+-]?[1-9]([0-9]{0,2}(,[0-9]{3})+|[0-9]?(,[0-9]{2})+,[0-9]{3})(\.[0-9]*)?$"
    ),
    CellKind.GROUPED_COMMA: r"^[+-]?[1-9][0-9]{0,2}(\.[0-9]{3})+(,[0-9]*)?$",
    CellKind.BOUND: r"^[<>≤≥]=? ?-?[0-9]*[.,]?[0-9]+$",
}
_SPELT = dict.fromkeys(MISSING_WORDS, CellKind.MISSING)
_SPELT |= {"none": CellKind.NONE, **dict.fromkeys(TRUTH_WORDS, CellKind.TRUTH)}

# By decimal mark: the cells that prove it, with and without thousands, and those that may have it.
_FRACTION = {".": CellKind.POINT, ",": CellKind.COMMA}
_GROUPED = {".": CellKind.GROUPED_POINT, ",": CellKind.GROUPED_COMMA}
_EITHER = {".": CellKind.EITHER_POINT, ",": CellKind.EITHER_COMMA}
_POINTED = {CellKind.WHOLE, CellKind.EXPONENT, CellKind.POINT, CellKind.EITHER_POINT}


class SeenCell(NamedTuple):
    """The first cell of a kind, and how many cells are of that kind."""

    line: int
    text: str
    cells: int


@dataclass
class ColumnSurvey:
    """The kinds of cell in one column, and the units ("" for none) that its numbers carry."""

    kinds: dict[CellKind, SeenCell] = field(default_factory=dict)
    units: dict[str, SeenCell] = field(default_factory=dict)

    def add(self, kind: CellKind, unit: str, seen: SeenCell) -> None:
        """Count some more cells."""
        self.kinds[kind] = _joined(self.kinds.get(kind), seen)
        if kind in NUMBER_KINDS:
            self.units[unit] = _joined(self.units.get(unit), seen)

    @property
    def filled(self) -> set[CellKind]:
        """The kinds of the cells that are not missing."""
        return self.kinds.keys() - {CellKind.MISSING}

    def count(self, *kinds: CellKind) -> int:
        """How many cells are of these kinds."""
        return sum([seen.cells for kind, seen in self.kinds.items() if kind in kinds])

    def first(self, *kinds: CellKind) -> SeenCell | None:
        """The earliest cell of these kinds."""
        return min([seen for kind, seen in self.kinds.items() if kind in kinds], default=None)

    def is_numeric(self) -> bool:
        """Whether numbers outweigh words, or there are no words."""
        if self.kinds.keys() <= NUMBER_KINDS:
            return True
        numbers = self.count(*NUMBER_KINDS)
        if not numbers:
            return not self.count(CellKind.WORD, CellKind.BOUND)
        return numbers + self.count(CellKind.BOUND) >= self.count(CellKind.WORD, CellKind.TRUTH)


def _joined(old: SeenCell | None, new: SeenCell) -> SeenCell:
    if old is None:
        return new
    first = old if old.line <= new.line else new
    return SeenCell(first.line, first.text, old.cells + new.cells)


def survey(blocks: Iterable[pl.DataFrame], keys: list[str]) -> dict[str, ColumnSurvey]:
    """Tally the cells of some columns. A column "cells", if present, weights each row."""
    tallies = {key: ColumnSurvey() for key in keys}
    for block in blocks:
        lines, height = block.get_column(LINE), max(block.height, 1)
        weights = block.get_column("cells", default=None)
        cells = stacked(block, keys).to_frame().with_row_index("at")
        for part in _classified(cells):
            size = pl.len() if weights is None else pl.lit(weights).gather(pl.col("at") % height)
            # One whole number is a much quicker key than two and a text.
            code = (pl.col("at") // height).cast(pl.Int64) * len(_KINDS) + pl.col("kind") - 1
            groups = (
                part.with_columns(kind=code, size=1 if weights is None else size)
                .group_by(part.columns[1:])
                .agg(pl.col("at").min(), pl.col("size").sum())
            )
            firsts, units = groups.get_column("at"), groups.get_column("unit", default=None)
            for found, unit, line, text, count in zip(
                groups.get_column("kind").to_list(),
                [""] * len(firsts) if units is None else units.to_list(),
                lines.gather(firsts % height).to_list(),
                cells.get_column("text").gather(firsts).str.strip_chars(SPACE).to_list(),
                groups.get_column("size").to_list(),
                strict=True,
            ):
                column, kind = divmod(found, len(_KINDS))
                tallies[keys[column]].add(_KINDS[kind], unit, SeenCell(line, text, count))
    return tallies


def _classified(cells: pl.DataFrame) -> Iterable[pl.DataFrame]:
    """The cells with their kind and any unit. Most are plain, and skip the costly patterns."""
    castable = _TEXT.cast(pl.Float64, strict=False).is_not_null()
    plain = cells.select(castable).to_series()
    pointed = plain & cells.get_column("text").str.contains(".", literal=True)
    odd = cells.filter(~plain & cells.get_column("text").is_not_null())
    commas = odd.get_column("text").str.contains("^-?[0-9]+,[0-9]+$")
    for part, patterns, otherwise in (
        (cells.filter(pointed), _LONE_POINT, CellKind.POINT),
        (cells.filter(plain & ~pointed), _POINTLESS, CellKind.EXPONENT),
        (odd.filter(commas), _LONE_COMMA, CellKind.COMMA),
    ):
        if part.height:
            yield part.select("at", kind=_first_match(patterns, otherwise))
    odd = odd.filter(~commas)
    if odd.height:
        spelt = _TEXT.str.to_lowercase().replace_strict(
            list(_SPELT), list(map(int, _SPELT.values())), default=None, return_dtype=pl.Int32
        )
        kind = (
            pl.when(castable)
            .then(_first_match(_CASTABLE, CellKind.EXPONENT))
            .otherwise(pl.coalesce(spelt, _first_match(_UNCASTABLE, CellKind.WORD)))
        )
        text, unit = _tidied(odd.get_column("text"))
        yield odd.with_columns(text=text, unit=unit).select("at", kind=kind, unit="unit")


def _first_match(patterns: dict[CellKind, str], otherwise: CellKind) -> pl.Expr:
    kind = pl.lit(int(otherwise), pl.Int32)
    for each, pattern in reversed(patterns.items()):
        kind = pl.when(_TEXT.str.contains(pattern)).then(int(each)).otherwise(kind)
    return kind


def _tidied(text: pl.Series) -> tuple[pl.Series, pl.Series]:
    """Cells in plain digits and signs, without spaces between thousands; and each one's unit."""
    unit = pl.repeat("", len(text), eager=True)
    if not text.str.contains(r"[^-+.,0-9A-Za-z]").any():
        return text, unit
    text = text.str.strip_chars(SPACE).str.replace_many(list(_WIDE), list(_PLAIN))
    carries = text.str.contains(
        rf"^[+-]?[{_UNITS}] ?-?[0-9][0-9.,' ]*$|^[+-]?[0-9.,' ]*[0-9] ?[{_UNITS}]$"
    )
    if carries.any():
        unit = text.str.extract(f"([{_UNITS}])").zip_with(carries, unit)
        text = text.str.replace(f" ?[{_UNITS}] ?", "").zip_with(carries, text)
    spaced = text.str.contains(r"^[+-]?[1-9][0-9]{0,2}([ '][0-9]{3})+([.,][0-9]*)?$")
    if spaced.any():
        text = text.str.replace_all("[ ']", "").zip_with(spaced, text)
    return text, unit


def plain_style(tally: ColumnSurvey, given: str | None) -> tuple[str, bool] | None:
    """The decimal mark, and whether all are whole, if more such numbers can change neither."""
    kinds = tally.filled - {CellKind.NONE, CellKind.CODE}
    if list(tally.units) != [""]:
        return None
    if kinds == {CellKind.WHOLE}:
        return ".", True
    for mark in given or ".,":
        plain = {CellKind.WHOLE, CellKind.EXPONENT, _FRACTION[mark], _EITHER[mark]}
        if _FRACTION[mark] in kinds and kinds <= plain:
            return mark, False
    return None


def plain_numbers(text: pl.Series, mark: str, whole: bool) -> pl.Series | None:
    """The numbers, with no survey, if every cell is missing or in this `plain_style`."""
    if mark == "," and text.str.contains(".", literal=True).any():
        return None
    pointed = text.str.replace(",", ".", literal=True) if mark == "," else text
    values = pointed.cast(pl.Int64 if whole else pl.Float64, strict=False)
    if values.null_count() > text.null_count():
        odd = text.filter(values.is_null()).unique().to_frame("text").with_row_index(LINE)
        if survey([odd], ["text"])["text"].filled:
            return None
    integers = text if whole else text.filter(values == values.floor())
    if thin(integers).str.contains(_POINTLESS[CellKind.CODE]).any():
        return None
    return values if whole or not values.is_nan().any() else values.fill_nan(None)


def parse_numbers(text: pl.Series, mark: str) -> pl.Series:
    """Float64 values under a decimal mark, and null for anything else. A survey comes first."""
    if text.dtype == pl.Float64:  # from a clean file
        return text
    pointed = text.str.replace(",", ".", literal=True) if mark == "," else text
    values = pointed.cast(pl.Float64, strict=False)
    odd = values.is_null() & text.is_not_null()
    if mark == ",":
        odd |= text.str.contains(".", literal=True).fill_null(False)
    if odd.any():
        rest = _tidied(text.filter(odd))[0]
        if mark == ",":
            rest = rest.str.replace_all(".", "", literal=True).str.replace(",", ".", literal=True)
        else:
            rest = rest.str.replace_all(",", "", literal=True)
        numbers = rest.cast(pl.Float64, strict=False)
        if numbers.has_nulls():
            truths = rest.str.to_lowercase().replace_strict(
                TRUTH_WORDS, default=None, return_dtype=pl.Float64
            )
            numbers = numbers.zip_with(numbers.is_not_null(), truths)
        values = values.scatter(odd.arg_true(), numbers)
    return values.fill_nan(None)


@dataclass
class ColumnChecker:
    """Rules on one file's columns. `notes` keeps the first note on each topic.

    `styles` has each column's decimal mark where that mattered, then "g" if thousands were marked
    or "?" if the mark was assumed, and then the unit.
    """

    cells: TextCells
    options: FileOptions
    notes: dict[str, str] = field(default_factory=dict)
    styles: dict[str, str] = field(default_factory=dict)

    def where(self, seen: SeenCell) -> str:
        """A cell's text and place."""
        return f"{quoted(seen.text)} on {self.cells.unit} {seen.line}"

    def refusal(self, column: str, seen: SeenCell, problem: str) -> FileError:
        """An error about one cell."""
        return FileError(
            f"Column {quoted(column)} of {self.cells.name} has {self.where(seen)}, {problem}"
        )

    def decimal_mark(self, column: str, tally: ColumnSurvey) -> str:
        """The mark under which every cell of a column is a number or missing."""
        mark = self._decimal_mark(column, tally)
        if tally.units:
            self.styles[column] = self._style(column, tally, mark)
        return mark

    def _style(self, column: str, tally: ColumnSurvey, mark: str) -> str:
        """Files that a monitor takes in turn must agree, as the parts of one file would."""
        earlier = self.options.hints.styles.get(column)
        ((unit, seen),) = tally.units.items()
        if earlier is not None and unit != (old := earlier.lstrip(".,g?")):
            problem = (
                f"but earlier files wrote its numbers {f'in {old}' if old else 'without a unit'}."
            )
            raise self.refusal(column, seen, f"{problem} Write all of them in the same unit.")
        grouped = tally.first(_GROUPED[mark], _EITHER[OTHER_MARK[mark]])
        if (
            grouped
            and earlier
            and earlier.startswith(f"{OTHER_MARK[mark]}?")
            and not self.options.mark
        ):
            raise self.refusal(
                column,
                grouped,
                f"so {quoted(OTHER_MARK[mark])} marks thousands, but it was taken for the decimal "
                f"mark in earlier files. If they were misread, start again; if not, give "
                f"{spelt('decimal', mark)}.",
            )
        if grouped:
            return f"{mark}g{unit}"
        if earlier and earlier.startswith(f"{mark}g"):
            return earlier
        if _FRACTION[mark] in tally.kinds or (self.options.mark and tally.count(_EITHER[mark])):
            return mark + unit
        if earlier and earlier[0] in ".,":
            return earlier
        return f"{mark}?{unit}" if tally.count(_EITHER[mark]) else unit

    def _decimal_mark(self, column: str, tally: ColumnSurvey) -> str:
        plain = tally.filled <= _POINTED and not any(tally.units)
        if plain and CellKind.POINT in tally.kinds and self.options.mark != ",":
            return "."
        self._check_words(column, tally)
        self._check_units(column, tally)
        if self.options.mark:
            return self._given_mark(column, tally, self.options.mark)
        mark = self._own_mark(column, tally) or self._mark_from_context(column, tally)
        self._check_thousands(column, tally, mark)
        fraction = tally.first(CellKind.COMMA, CellKind.EITHER_COMMA, CellKind.GROUPED_COMMA)
        if mark == "," and fraction and "," in fraction.text:
            self._note("comma", "Numbers were read with a decimal comma", column, fraction)
        if grouped := tally.first(_GROUPED[mark], _EITHER[OTHER_MARK[mark]]):
            start = f"{quoted(OTHER_MARK[mark])} was read as a thousands separator"
            self._note(f"thousands{mark}", start, column, grouped)
        return mark

    def _note(self, topic: str, start: str, column: str, seen: SeenCell) -> None:
        self.notes.setdefault(topic, f"{start}, as in {quoted(seen.text)} in {quoted(column)}.")

    def _check_words(self, column: str, tally: ColumnSurvey) -> None:
        kinds = [CellKind.WORD, CellKind.BOUND] + [CellKind.TRUTH] * bool(
            tally.count(*NUMBER_KINDS)
        )
        stray = tally.first(*kinds)
        if stray is None:
            return
        count = tally.count(*kinds)
        others = f" ({count:,} cells are not)" if count > 1 else ""
        advice = (
            f"Correct it, or if it means missing, give {option_for('missing', [stray.text[:40]])}."
        )
        if stray == tally.first(CellKind.BOUND):
            advice = "Replace the limit with the number to use, or leave the cell empty."
        elif LEDGER_NEGATIVE.fullmatch(stray.text):
            advice = SIGN_FIRST
        elif not tally.count(*NUMBER_KINDS):
            advice = "The column holds no plain numbers: check the formula, or remove the text."
        elif stray.line == self.cells.first.item(0, "line"):
            advice += " If the row holds units or more headings, delete it."
        raise self.refusal(column, stray, f"which is not a number{others}. {advice}")

    def _check_units(self, column: str, tally: ColumnSurvey) -> None:
        if len(tally.units) > 1:
            rare, *_, common = sorted(
                tally.units.values(), key=lambda seen: (seen.cells, -seen.line)
            )
            problem = f"but {self.where(common)}. Write all its numbers in the same unit."
            raise self.refusal(column, rare, problem)
        for unit, seen in tally.units.items():
            if unit:
                start = f"The sign {unit} was dropped and the numbers kept as written"
                self._note(unit, start, column, seen)

    def _given_mark(self, column: str, tally: ColumnSurvey, mark: str) -> str:
        other = OTHER_MARK[mark]
        against = [_FRACTION[other], _GROUPED[other]]
        option = "decimal" if self.options.decimal else "thousands"
        wrong = tally.first(*against)
        if not wrong and self.options.thousands not in (None, other):
            wrong, option = tally.first(_GROUPED[mark], _EITHER[other]), "thousands"
        if wrong:
            given = spelt(option, getattr(self.options, option))
            raise self.refusal(column, wrong, f"which is no number under {given}. Correct either.")
        return mark

    def _own_mark(self, column: str, tally: ColumnSurvey) -> str | None:
        """The mark that the column's own cells prove."""
        proofs = {mark: (_FRACTION[mark], _GROUPED[mark]) for mark in ".,"}
        rarer, commoner = sorted(",.", key=lambda mark: tally.count(*proofs[mark]))
        rare, common = tally.first(*proofs[rarer]), tally.first(*proofs[commoner])
        if rare and common:
            problem = f"but {self.where(common)}. Use one decimal mark throughout."
            raise self.refusal(column, rare, problem)
        return commoner if common else None

    def _mark_from_context(self, column: str, tally: ColumnSurvey) -> str:
        """The mark for a column whose only evidence is like 1,234."""
        unclear = tally.first(*_EITHER.values())
        if unclear is None:
            return "."
        written = "," if "," in unclear.text else "."
        if self.options.thousands is not None:
            return written
        earlier = self.options.hints.styles.get(column, "")
        if earlier[:1] in (".", ",") and "?" not in earlier:
            if earlier[0] == written or "g" in earlier:
                return earlier[0]
            raise self._ambiguity(column, unclear, written)
        elsewhere = self._marks_elsewhere
        if written == "," or self.cells.lone_point == "ambiguous":
            if len(elsewhere) == 1:
                return next(iter(elsewhere))
        elif "." in elsewhere or (not elsewhere and self.cells.lone_point == "decimal"):
            return "."
        elif not elsewhere and tally.count(CellKind.WHOLE) < 2:  # 987 suggests thousands
            self._note("point", "Numbers were read with a decimal point", column, unclear)
            return "."
        raise self._ambiguity(column, unclear, written)

    def _check_thousands(self, column: str, tally: ColumnSurvey, mark: str) -> None:
        """Among values like 4,25, a lone 1.234 is as likely a slip as a thousand."""
        other = OTHER_MARK[mark]
        unclear = tally.first(_EITHER[other])
        if self.options.thousands is not None:
            self._given_mark(column, tally, mark)
        elif (
            unclear
            and not tally.count(_GROUPED[mark])
            and tally.count(_FRACTION[mark], _EITHER[mark])
        ):
            raise self.refusal(
                column,
                unclear,
                f"although its other numbers have the decimal mark {quoted(mark)}. Correct it, or "
                f"give {spelt('thousands', other)} if it means {unclear.text.replace(other, '')}.",
            )

    def _ambiguity(self, column: str, seen: SeenCell, written: str) -> FileError:
        return self.refusal(
            column,
            seen,
            f"which is ambiguous. Give {spelt('decimal', written)} if {quoted(written)} is the "
            f"decimal mark, or {spelt('thousands', written)} if it means "
            f"{seen.text.replace(written, '')}.",
        )

    @cached_property
    def _marks_elsewhere(self) -> set[str]:
        """The marks that columns of numbers prove in the first rows."""
        sample = self.cells.first.head(SAMPLE_ROWS)
        keys = [key for key in self.cells.keys.values() if sample[key].dtype == pl.String]
        tallies = survey([sample], keys).values() if self.cells.one_style else []
        return {
            mark
            for tally in tallies
            for mark in ".,"
            if tally.count(_FRACTION[mark]) and not tally.count(CellKind.WORD)
        }
