"""Numbers, labels and tables of sums as strict JSON values, which are checked when read."""

import re
from typing import Any, TypeVar

import numpy as np

from cbmframe.arrays import CodedColumn, Floats, Ints, Labels
from cbmframe.means.sequential.design import StudyDesign
from cbmframe.tables.labels import are_combined, combined_labels, label_parts, objects

T = TypeVar("T")

_LABEL_TYPES = re.compile(r"bool|u?int(8|16|32|64)|float64|(datetime|timedelta)64\[[A-Za-z]{1,2}\]")

LARGEST_COUNT = 2**53
TALLIES = (
    "count",
    "first",
    "amount",
    "sum",
    "squares",
    "cubes",
    "fourths",
    "jumps",
    "nonbinary",
    "last",
)
_PACE = ("pace", "cancels", "borrowed_second", "borrowed_third", "borrowed_fourth")
_MOMENTS = ("steps", "mean", "m2", "m3", "m4", "changes", "latest", "noise", "measured", "origin")
_PRODUCTS = ("m11", "m21", "m12", "m31", "m22", "m13")
_SUMS = ("events", "trials", "inverses", "weight")


class DamagedError(ValueError):
    """A part of a saved monitor that cannot be right."""


def ensure(holds: Any, cause: str) -> None:
    if not holds:
        raise DamagedError(cause)


def typed(value: Any, kind: type[T]) -> T:
    ensure(type(value) is kind, "a value has the wrong type")
    return value


def decode_count(value: Any) -> int:
    ensure(typed(value, int) >= 0, "a count is negative")
    return value


def encode_floats(values: Floats) -> list[Any]:
    """A flat list in row order, with null for NaN. Python's digits restore every bit."""
    flat = values.ravel()
    missing = np.isnan(flat)
    return np.where(missing, np.array(None), flat).tolist() if missing.any() else flat.tolist()


def decode_floats(part: Any, shape: tuple[int, ...], gaps: bool = False) -> Floats:
    allowed = {int, float, type(None)} if gaps else {int, float}
    ensure(set(map(type, typed(part, list))) <= allowed, "a number is missing")
    ensure(len(part) == np.prod(shape), "a list has the wrong length")
    return np.array(part, float).reshape(shape)


def decode_integers(part: Any, size: int, below: int) -> Ints:
    ensure(set(map(type, typed(part, list))) <= {int}, "a count is not a whole number")
    ensure(len(part) == size, "a list has the wrong length")
    ensure(not part or 0 <= min(part) <= max(part) < below, "a count is out of range")
    return np.array(part, np.int64)


def encode_labels(labels: Labels) -> dict[str, Any]:
    """Labels with their type. Times are whole numbers of their unit, counted from 1970."""
    if are_combined(labels):
        parts = [
            encode_labels(np.asarray(part.labels)) | {"codes": part.codes.tolist()}
            for part in label_parts(labels)
        ]
        return {"type": "combined", "values": list(map(str, labels)), "parts": parts}
    if labels.dtype.kind not in "biufMm":
        return {"type": "text", "values": list(map(str, labels))}
    values = labels.astype(np.int64) if labels.dtype.kind in "Mm" else labels
    return {"type": labels.dtype.name, "values": values.tolist()}


def decode_labels(part: Any) -> Labels:
    values = typed(part["values"], list)
    ensure(len(set(values)) == len(values) and None not in values, "a label is repeated or null")
    if part["type"] == "combined":
        columns = []
        for each in typed(part["parts"], list):
            own = decode_labels(each)
            columns.append(CodedColumn(own, decode_integers(each["codes"], len(values), len(own))))
        labels = combined_labels(columns)
        ensure(labels.tolist() == values, "the labels do not fit their parts")
        return labels
    if part["type"] == "text":
        return objects([typed(value, str) for value in values])
    ensure(_LABEL_TYPES.fullmatch(part["type"]), "the labels have an unknown type")
    return np.array(values, part["type"])


def encode_table(table: Floats, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: encode_floats(column) for name, column in zip(names, table.T, strict=True)}


def decode_table(part: Any, names: tuple[str, ...], size: int, gaps: bool = False) -> Floats:
    return np.stack([decode_floats(part[name], (size,), gaps) for name in names], axis=1)


def sets_of_sums(design: StudyDesign) -> list[tuple[str, ...]]:
    """The names of a comparison's running sums, in their order."""
    columns = design.columns
    bottom = [_MOMENTS, _PRODUCTS] * columns.has_bottom
    pace = [pace_names(design)] * design.has_pace
    return [*[_MOMENTS] * (1 + columns.group_sets), *bottom, *pace, *[_SUMS] * columns.count_sets]


def pace_names(design: StudyDesign) -> tuple[str, ...]:
    return *_PACE, *(f"arrived_{term}" for term in range(design.columns.paced_groups))
