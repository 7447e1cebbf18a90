"""Arrays and labels as strict JSON values, and the checks on reading them back."""

import re
from typing import Any, TypeVar

import numpy as np

from cbmframe.arrays import Floats, Ints, Labels
from cbmframe.tables.labels import objects

T = TypeVar("T")

_LABEL_TYPES = re.compile(r"bool|u?int(8|16|32|64)|float64|(datetime|timedelta)64\[[A-Za-z]{1,2}\]")


class DamagedError(ValueError):
    """A part of a saved monitor that cannot be right."""


def require(holds: Any, cause: str) -> None:
    if not holds:
        raise DamagedError(cause)


def typed(value: Any, kind: type[T]) -> T:
    require(type(value) is kind, "a value has the wrong type")
    return value


def count(value: Any) -> int:
    require(typed(value, int) >= 0, "a count is negative")
    return value


def encode_floats(values: Floats) -> list[Any]:
    """A flat list in row order, with null for NaN. Python's digits restore every bit."""
    flat = values.ravel()
    missing = np.isnan(flat)
    return np.where(missing, np.array(None), flat).tolist() if missing.any() else flat.tolist()


def floats(part: Any, shape: tuple[int, ...], gaps: bool = False) -> Floats:
    allowed = {int, float, type(None)} if gaps else {int, float}
    require(set(map(type, typed(part, list))) <= allowed, "a number is missing")
    require(len(part) == np.prod(shape), "a list has the wrong length")
    return np.array(part, float).reshape(shape)


def integers(part: Any, size: int, below: int) -> Ints:
    require(set(map(type, typed(part, list))) <= {int}, "a count is not a whole number")
    require(len(part) == size, "a list has the wrong length")
    require(not part or 0 <= min(part) <= max(part) < below, "a count is out of range")
    return np.array(part, np.int64)


def encode_labels(labels: Labels) -> dict[str, Any]:
    """Labels with their type. Times are whole numbers of their unit, counted from 1970."""
    if labels.dtype.kind not in "biufMm":
        return {"type": "text", "values": list(map(str, labels))}
    values = labels.astype(np.int64) if labels.dtype.kind in "Mm" else labels
    return {"type": labels.dtype.name, "values": values.tolist()}


def decode_labels(part: Any) -> Labels:
    values = typed(part["values"], list)
    require(len(set(values)) == len(values) and None not in values, "a label is repeated or null")
    if part["type"] == "text":
        return objects([typed(value, str) for value in values])
    require(_LABEL_TYPES.fullmatch(part["type"]), "the labels have an unknown type")
    return np.array(values, part["type"])
