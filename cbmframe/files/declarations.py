"""What a typed file says of a column beyond its type: labels, times, or why it is unusable."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import polars as pl

from cbmframe.files.header import distinct_names
from cbmframe.files.options import spelt
from cbmframe.tables.cleaning import of_one_type
from cbmframe.tables.columns import Column
from cbmframe.tables.labels import DeclaredLevels, label_text

DAY = 86_400
CALENDAR = (-719_162 * DAY, 2_932_897 * DAY)  # Python's years 1 to 9999, in seconds from 1970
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
        micro //= DAY * 10**6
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
