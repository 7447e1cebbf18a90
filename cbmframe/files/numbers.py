"""Recognise and convert numbers in every common style."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import IntEnum, auto
from typing import NamedTuple

import polars as pl

from cbmframe.files.cells import LINE, SPACE, stacked


class Kind(IntEnum):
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


NUMBER_KINDS = frozenset(kind for kind in Kind if kind >= Kind.WHOLE)
MISSING_MARKERS = ("", "na", "n/a", "#n/a", "#na", "n.a.", "<na>", "nan", "nat", "null", ".", "\\n")

_TEXT = pl.col("text")
_UNITS = "%$€£¥"
_WIDE = "０１２３４５６７８９．，＋－−–\xa0\u2009\u202f’"
_PLAIN = "0123456789.,+---   '"
_CASTABLE = {
    Kind.EITHER_POINT: r"^[+-]?[1-9][0-9]{0,2}\.[0-9]{3}$",
    Kind.POINT: r"\.",
    Kind.CODE: r"^[+-]?(0[0-9]+|[0-9]{16,}|[0-9]+[eE][0-9]+)$",
    Kind.WHOLE: r"^[+-]?[0-9]+$",
    Kind.MISSING: r"[nN]$",
}
_UNCASTABLE = {
    Kind.EITHER_COMMA: r"^[+-]?[1-9][0-9]{0,2},[0-9]{3}$",
    Kind.COMMA: r"^[+-]?([0-9]+,[0-9]*|,[0-9]+)([eE][+-]?[0-9]+)?$",
    Kind.GROUPED_POINT: (  # also in the Indian style, 12,34,567
        r"^[+-]?[1-9]([0-9]{0,2}(,[0-9]{3})+|[0-9]?(,[0-9]{2})+,[0-9]{3})(\.[0-9]*)?$"
    ),
    Kind.GROUPED_COMMA: r"^[+-]?[1-9][0-9]{0,2}(\.[0-9]{3})+(,[0-9]*)?$",
    Kind.BOUND: r"^[<>≤≥]=? ?-?[0-9]*[.,]?[0-9]+$",
}
_SPELT = dict.fromkeys(MISSING_MARKERS, Kind.MISSING)
_SPELT |= {"none": Kind.NONE, "true": Kind.TRUTH, "false": Kind.TRUTH}


class Seen(NamedTuple):
    """The first cell of a kind, and how many cells are of that kind."""

    line: int
    text: str
    cells: int


@dataclass
class Tally:
    """The kinds of cell in one column, and the units ("" for none) that its numbers carry."""

    kinds: dict[Kind, Seen] = field(default_factory=dict)
    units: dict[str, Seen] = field(default_factory=dict)

    def add(self, kind: Kind, unit: str, seen: Seen) -> None:
        """Count some more cells."""
        self.kinds[kind] = _joined(self.kinds.get(kind), seen)
        if kind in NUMBER_KINDS:
            self.units[unit] = _joined(self.units.get(unit), seen)

    def count(self, *kinds: Kind) -> int:
        """How many cells are of these kinds."""
        return sum(self.kinds[kind].cells for kind in kinds if kind in self.kinds)

    def first(self, *kinds: Kind) -> Seen | None:
        """The earliest cell of these kinds."""
        return min((self.kinds[kind] for kind in kinds if kind in self.kinds), default=None)

    def is_numeric(self) -> bool:
        """Whether numbers outweigh words, or there are no words."""
        numbers = self.count(*NUMBER_KINDS)
        if not numbers:
            return not self.count(Kind.WORD, Kind.BOUND)
        return numbers + self.count(Kind.BOUND) >= self.count(Kind.WORD, Kind.TRUTH)


def _joined(old: Seen | None, new: Seen) -> Seen:
    if old is None:
        return new
    first = old if old.line <= new.line else new
    return Seen(first.line, first.text, old.cells + new.cells)


def survey(blocks: Iterable[pl.DataFrame], keys: list[str]) -> dict[str, Tally]:
    """Tally the cells of some columns. A column "cells", if present, weights each row."""
    tallies = {key: Tally() for key in keys}
    for block in blocks:
        lines, height = block.get_column(LINE), max(block.height, 1)
        weights = block.get_column("cells", default=None)
        cells = stacked(block, keys).to_frame().with_row_index("at")
        for part in _classified(cells):
            size = pl.len() if weights is None else pl.lit(weights).gather(pl.col("at") % height)
            groups = (
                part.with_columns(
                    column=pl.col("at") // height, size=1 if weights is None else size
                )
                .group_by("column", "kind", "unit")
                .agg(pl.col("at").min(), pl.col("size").sum())
            )
            firsts = groups.get_column("at")
            seen = zip(
                lines.gather(firsts % height).to_list(),
                cells.get_column("text").gather(firsts).to_list(),
                groups.get_column("size").to_list(),
                strict=True,
            )
            for (column, kind, unit, *_), (line, text, count) in zip(
                groups.rows(), seen, strict=True
            ):
                tallies[keys[column]].add(Kind(kind), unit, Seen(line, text.strip(SPACE), count))
    return tallies


def _classified(cells: pl.DataFrame) -> Iterable[pl.DataFrame]:
    """The cells with their kind and unit. Most are plain, and skip the costly patterns."""
    castable = _TEXT.cast(pl.Float64, strict=False).is_not_null()
    plain = cells.select(castable).to_series()
    if plain.any():
        kind = _first_match(_CASTABLE, Kind.EXPONENT)
        yield cells.filter(plain).select("at", kind=kind, unit=pl.lit(""))
    odd = cells.filter(~plain & cells.get_column("text").is_not_null())
    commas = odd.get_column("text").str.contains("^-?[0-9]+,[0-9]+$")
    if commas.any():
        kind = _first_match({Kind.EITHER_COMMA: _UNCASTABLE[Kind.EITHER_COMMA]}, Kind.COMMA)
        yield odd.filter(commas).select("at", kind=kind, unit=pl.lit(""))
        odd = odd.filter(~commas)
    if odd.height:
        spelt = _TEXT.str.to_lowercase().replace_strict(
            list(_SPELT), list(map(int, _SPELT.values())), default=None, return_dtype=pl.Int32
        )
        kind = (
            pl.when(castable)
            .then(_first_match(_CASTABLE, Kind.EXPONENT))
            .otherwise(pl.coalesce(spelt, _first_match(_UNCASTABLE, Kind.WORD)))
        )
        text, unit = _tidied(odd.get_column("text"))
        yield odd.with_columns(text=text, unit=unit).select("at", kind=kind, unit="unit")


def _first_match(patterns: dict[Kind, str], otherwise: Kind) -> pl.Expr:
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


def parse_numbers(text: pl.Series, mark: str) -> pl.Series:
    """Float64 values under a decimal mark, and null for anything else. A survey comes first."""
    values = text.cast(pl.Float64, strict=False)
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
                {"true": 1.0, "false": 0.0}, default=None, return_dtype=pl.Float64
            )
            numbers = numbers.zip_with(numbers.is_not_null(), truths)
        values = values.scatter(odd.arg_true(), numbers)
    return values.fill_nan(None)
