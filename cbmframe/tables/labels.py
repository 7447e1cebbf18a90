"""Labels: how they are cleaned, ordered, printed and matched with what a user types."""

import datetime as dt
import math
import re
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np

from cbmframe.arrays import CodedColumn, Floats, Index, Ints, Labels
from cbmframe.errors import OptionError, quoted, suggestion
from cbmframe.formula.terms import Combination, apart
from cbmframe.tables.spelling import NUMBER, TRUTH_WORDS, are_versions, tidy, time_in

_DURATION = re.compile(r"(?:(-?\d{1,8}) days?,? \+?)?(\d{1,8}):([0-5]\d):([0-5]\d(?:\.\d+)?)")


@dataclass(frozen=True)
class Encoded:
    """A column as positions in `labels`, with -1 where it is missing.

    The labels are distinct, but in no particular order, and some may be unused. `declared` says
    that the column's type lists them, and `ordered` that it also gives their order. With
    `arranged` they keep their sequence, although it is no order.
    """

    codes: Ints
    labels: Labels
    declared: bool = False
    ordered: bool = False
    notes: tuple[str, ...] = ()
    arranged: bool = False

    def of_rows(self, rows: Any) -> "Encoded":
        """The same labels, for some of the rows."""
        return replace(self, codes=self.codes[rows])

    def only(self, picks: Ints) -> "Encoded":
        """With only the labels at `picks`, in that order. The others become missing."""
        codes = recoded(self.codes, picks, len(self.labels))
        return replace(self, codes=codes, labels=self.labels[picks])


@dataclass(frozen=True)
class DeclaredLevels:
    """The labels that a column's type or file lists, with the meanings that `Encoded` gives."""

    values: Sequence[object]
    ordered: bool
    arranged: bool = False

    def apply(self, encoded: Encoded) -> Encoded:
        """The same rows, coded by these levels, which include all of theirs."""
        positions = {label_text(level): position for position, level in enumerate(self.values)}
        targets = np.array([*(positions[label_text(label)] for label in encoded.labels), -1])
        labels = objects(self.values)
        return Encoded(targets[encoded.codes], labels, True, self.ordered, arranged=self.arranged)


@dataclass(frozen=True)
class Factor:
    """The distinct labels of a column, in the order of the analysis.

    Labels keep their type: numbers, dates, booleans, or text in an object array. `ordered` is
    false where their order is merely sorted text.
    """

    name: str
    labels: Labels
    ordered: bool


@dataclass(frozen=True)
class Coded:
    """A label for each row, as a position in `factor.labels`; -1 where it is missing."""

    factor: Factor
    codes: Ints

    def of_rows(self, rows: Any) -> "Coded":
        """The same labels, for some of the rows."""
        return Coded(self.factor, self.codes[rows])


def columns_at(columns: Mapping[str, Floats | Coded], rows: Index) -> dict[str, Floats | Coded]:
    """Some rows of columns of numbers or labels."""
    return {n: x.of_rows(rows) if isinstance(x, Coded) else x[rows] for n, x in columns.items()}


def factor_of(coded: Coded | None) -> Factor | None:
    """The labels of a column that may be absent."""
    return None if coded is None else coded.factor


def are_combined(labels: Labels | Sequence[Any]) -> bool:
    """Whether labels come from several columns."""
    return len(labels) > 0 and isinstance(labels[0], Combination)


def combined_labels(parts: Sequence[CodedColumn]) -> Labels:
    """A label for each row of several columns."""
    columns = [[*np.asarray(part.labels)[part.codes]] for part in parts]
    return objects([Combination.of(row, label_text) for row in zip(*columns, strict=True)])


def label_parts(labels: Labels) -> list[CodedColumn]:
    """The columns that combined labels came from, each in its own type."""
    columns = []
    for values in zip(*map(apart, labels), strict=True):
        texts = objects(list(map(label_text, values)))
        _, firsts, codes = np.unique(texts, return_index=True, return_inverse=True)
        columns.append(CodedColumn(label_array([values[row] for row in firsts]), codes))
    return columns


def label_columns(name: str, labels: Labels, codes: Ints) -> list[tuple[str, CodedColumn]]:
    """For a table of results: some rows' labels by name, with a column for each of several."""
    if not are_combined(labels):
        return [(each, CodedColumn(labels, codes)) for each in apart(name)]
    parts = zip(apart(name), label_parts(labels), strict=True)
    return [(each, CodedColumn(part.labels, part.codes[codes])) for each, part in parts]


def free_name(name: str, taken: Container[str]) -> str:
    """A user's column name, changed if it is one of a table's own."""
    return free_name(f"{name}_", taken) if name in taken else name


def label_text(label: Any) -> str:
    """A label as it is printed everywhere: 1.0 as "1", and a midnight timestamp as its date."""
    if isinstance(label, str):
        return str(label)
    if isinstance(label, float | np.floating):
        return str(int(label)) if abs(float(label)) < 1e16 and label == int(label) else str(label)
    if isinstance(label, np.datetime64):
        return str(np.datetime_as_string(label, unit="auto")).replace("T", " ")
    if isinstance(label, dt.datetime):
        if _is_repeated_hour(label):
            return str(label)
        return label_text(np.datetime64(label.replace(tzinfo=None), "us"))
    if isinstance(label, np.timedelta64):
        return str(label.astype("timedelta64[us]").item())
    return str(label)


def _is_repeated_hour(time: dt.datetime) -> bool:
    """Whether clocks show this time twice, as they go back."""
    if time.tzinfo is None:
        return False
    clock = dt.datetime(*time.timetuple()[:6])
    if hasattr(time.tzinfo, "localize"):  # pytz knows no folds
        offsets = {time.tzinfo.localize(clock, is_dst=each).utcoffset() for each in (False, True)}
    else:
        offsets = {clock.replace(tzinfo=time.tzinfo, fold=each).utcoffset() for each in (0, 1)}
    return len(offsets) > 1


def rounded(number: float) -> float:
    """A number without the error that arithmetic leaves in its last digits. Ids keep theirs."""
    return float(f"{number:.14g}") if abs(number) < 1e9 else number


def match_label(factor: Factor, value: Any, option: str) -> int:
    """The position of a user's label, given as a Python value or as text."""
    (position,) = find_labels(factor.labels, [value])
    if position < 0:
        raise OptionError(
            f"{option} names {quoted(label_text(value))}, which is not a label in "
            f"{quoted(factor.name)}. {suggestion(value, map(label_text, factor.labels))}"
        )
    return position


def find_labels(labels: Labels, values: Sequence[Any]) -> list[int]:
    """The position of each of a user's labels, or -1."""
    if are_combined(labels):
        values = [Combination.of(x, label_text) if isinstance(x, tuple) else x for x in values]
    texts = [label_text(label) for label in labels]
    exact = {text: position for position, text in enumerate(texts)}
    found = [exact.get(tidy(label_text(value)), -1) for value in values]
    spelt = [value for value in values if isinstance(value, str)]
    if -1 not in found or (labels.dtype.kind == "O" and are_versions([*texts, *spelt])):
        return found
    loose: dict[object, int] = {}
    for position, text in enumerate(texts):
        meaning = _meaning(text, labels)
        loose[meaning] = -1 if meaning in loose else position
    return [
        position if position >= 0 else loose.get(_meaning(tidy(label_text(value)), labels), -1)
        for position, value in zip(found, values, strict=True)
    ]


def align_labels(known: Labels, labels: Labels, loosely: bool) -> Ints:
    """Where each label stands among the known ones, or -1.

    Text is taken for another spelling of a number or date, but two texts must agree, because
    "1.1" and "1.10" may be two versions.
    """
    if known.dtype == labels.dtype and np.array_equal(known, labels):
        return np.arange(len(labels))
    if are_combined(known) and are_combined(labels):
        pairs = list(zip(label_parts(known), label_parts(labels), strict=True))
        rows = {key: row for row, key in enumerate(zip(*(x.codes for x, _ in pairs), strict=True))}
        codes = (
            align_labels(np.asarray(ours.labels), np.asarray(theirs.labels), loosely)[theirs.codes]
            for ours, theirs in pairs
        )
        return np.array([rows.get(key, -1) for key in zip(*codes, strict=True)], np.intp)
    if known.dtype == labels.dtype and not loosely:
        places = {label: place for place, label in enumerate(known.tolist())}
        found = np.array([places.get(label, -1) for label in labels.tolist()], np.intp)
        if (found >= 0).all() or known.dtype.kind != "f":
            return found
    found = np.array(find_labels(known, list(labels)), np.intp)
    if (found < 0).any() and labels.dtype.kind in "Mb":
        for place, position in enumerate(find_labels(labels, list(known))):
            if position >= 0:
                found[position] = place
    # Labels that a batch keeps apart stay apart: only the exact spelling keeps a contested place.
    for rival in np.flatnonzero((np.bincount(found + 1)[found + 1] > 1) & (found >= 0)):
        if label_text(labels[rival]) != label_text(known[found[rival]]):
            found[rival] = -1
    return found


def _meaning(text: str, labels: Labels) -> object:
    """What different spellings of one label share."""
    if NUMBER.fullmatch(text) and len(text) < 40:
        return Decimal(text) if text.isdecimal() else Decimal(_digits(float(text)))
    if labels.dtype.kind == "b":
        return TRUTH_WORDS.get(text.lower(), text)
    if labels.dtype.kind == "M":
        try:
            return dt.datetime.fromisoformat(text).replace(tzinfo=None)
        except ValueError:
            return text
    if span := _DURATION.fullmatch(text):  # a time of day is the duration since midnight
        days, hours, minutes, seconds = (float(part or 0) for part in span.groups())
        return dt.timedelta(days, hours=hours, minutes=minutes, seconds=seconds)
    return time_in(text) or text


def _digits(number: float) -> str:
    """A number's shortest digits. Those of a widened float32 are 0.1, not 0.10000000149011612."""
    widened = not number.is_integer() and float(np.float32(number)) == number
    return str(np.float32(number)) if widened else repr(rounded(number))


def is_missing(value: Any) -> bool:
    """None, NaN, NaT or pandas' NA."""
    return value is None or type(value).__name__ == "NAType" or bool(value != value)


def label_array(values: Sequence[Any]) -> Labels:
    """Labels as numbers, times or booleans where they all are one of those, and else as text."""
    if are_combined(values):
        return objects(values)
    typed = typed_labels(list(values)) if len(values) else None
    return objects([tidy(label_text(value)) for value in values]) if typed is None else typed


def typed_labels(values: list[Any]) -> Labels | None:
    """Python objects as an array of booleans, numbers or times, where they all are one of those."""
    kinds = set(map(type, values))

    def all_are(kind: Any) -> bool:
        return all(issubclass(each, kind) for each in kinds)

    if all_are(bool | np.bool_):
        return np.array(values, dtype=bool)
    if all_are(dt.timedelta | np.timedelta64):
        return np.array(values, dtype="timedelta64[us]")
    if all_are(Real | Decimal):
        if all(abs(value) < math.inf and value == int(value) for value in values):
            if not all(-(2**63) <= value < 2**63 for value in values):
                return None
            if all_are(Integral | Decimal):
                return np.array([int(value) for value in values], dtype=np.int64)
        if kinds == {np.float32}:
            return np.array(values).astype(str).astype(float)
        return np.array(values, dtype=float)
    if all_are(dt.datetime):
        clock = np.array([value.replace(tzinfo=None) for value in values], dtype="datetime64[us]")
        if not any(value.tzinfo for value in values):
            return clock if len(np.unique(clock)) == len(clock) else None
        ranking = np.argsort([value.timestamp() for value in values])
        rising = (np.diff(clock[ranking]) > np.timedelta64(0, "us")).all()
        return clock if rising and not any(map(_is_repeated_hour, values)) else None
    if kinds == {dt.date} or kinds == {np.datetime64}:
        return np.array([np.datetime64(value) for value in values])
    return None


def objects(values: Sequence[Any]) -> Labels:
    """A one-dimensional object array, even of tuples."""
    return np.fromiter(values, dtype=object, count=len(values))


def recoded(codes: Ints, picks: Ints, size: int) -> Ints:
    """Codes for the labels at `picks`, out of `size` labels. The others become -1."""
    targets = np.full(size + 1, -1)
    targets[picks] = np.arange(len(picks))
    return targets.take(codes)
