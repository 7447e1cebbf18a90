"""Make a column's distinct values into labels, merging those that agree and no others."""

import math
import re
from collections.abc import Hashable, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from cbmframe.errors import quoted
from cbmframe.tables.labels import Encoded, label_text, objects, rounded, typed_labels
from cbmframe.tables.missing import MissingRule
from cbmframe.tables.spelling import (
    CODE,
    MISSING_LABELS,
    QUOTED,
    SPACE,
    TOTAL_LABEL,
    are_versions,
    meanings,
    tidy,
)

_FEW = 10_000  # more labels than this are ids, whose spellings are not compared


def cleaned(name: str, encoded: Encoded, rule: MissingRule, category: bool = False) -> Encoded:
    """Give the labels one type and one spelling, without those that mean missing.

    `category` says that the column has a type for labels, so that "NA" is one of them.
    """
    encoded = of_one_type(encoded)
    if rule.texts(name):
        encoded = encoded.only((~rule.matches(name, encoded.labels)).nonzero()[0])
    if encoded.labels.dtype.kind == "f":
        encoded = _without_rounding_twins(encoded)
    elif encoded.labels.dtype.kind == "O":
        encoded = _respelt(name, encoded, rule, category or encoded.declared)
    if len(encoded.labels) > 2 * _FEW or category or encoded.declared:
        return encoded
    doubts = rule.doubtful_note(name, encoded)
    return replace(encoded, notes=(*encoded.notes, *doubts)) if doubts else encoded


def of_one_type(encoded: Encoded) -> Encoded:
    """The labels as numbers, times or booleans where they all are, and otherwise as text."""
    labels = encoded.labels
    if labels.dtype.kind == "f" and labels.dtype.itemsize < 8:
        return replace(encoded, labels=labels.astype(str).astype(float))  # 0.1, not 0.100000001
    if labels.dtype.kind != "O" or set(map(type, values := labels.tolist())) <= {str}:
        return encoded
    if (typed := typed_labels(values)) is not None:
        return replace(encoded, labels=typed)
    encoded = _in_own_order(encoded)
    texts = list(map(label_text, encoded.labels))
    if all(getattr(label, "tzinfo", None) for label in values):  # offsets tell equal clocks apart
        clocks = [label.replace(tzinfo=None) for label in encoded.labels]
        if len(set(texts)) < len(texts) or (
            clocks != sorted(clocks) and not any(label.fold for label in values)
        ):
            texts = list(map(str, encoded.labels))
    return _merged(encoded, texts, texts)


def _in_own_order(encoded: Encoded) -> Encoded:
    """Intervals, periods and times of day become text, but keep the order that they had."""
    labels = encoded.labels
    if encoded.ordered or any(isinstance(label, str | bytes | tuple) for label in labels):
        return encoded
    try:
        zoned = all(getattr(label, "tzinfo", None) and hasattr(label, "year") for label in labels)
        picks = np.argsort([label.timestamp() for label in labels] if zoned else labels)
    except TypeError:
        return encoded
    return replace(encoded.only(picks), ordered=True)


def _without_rounding_twins(encoded: Encoded) -> Encoded:
    """0.3 and 0.1 + 0.2 are one label."""
    if len(encoded.labels) > _FEW:
        return encoded
    values = encoded.labels.tolist()
    ranked = sorted(filter(math.isfinite, values))
    largest = max(map(abs, ranked), default=0.0)
    if all(later - earlier > 1e-13 * largest for earlier, later in pairwise(ranked)):
        return encoded
    noise = 1e-15 * largest  # what 0.1 + 0.2 - 0.3 leaves, in many digits
    keys = [0.0 if abs(x) < noise and x != rounded(x) else rounded(x) for x in values]
    shortest = dict(sorted(zip(keys, values, strict=True), key=lambda pair: -len(repr(pair[1]))))
    merged = _merged(encoded, keys, [shortest[key] for key in keys])
    return replace(merged, labels=merged.labels.astype(float))


def _respelt(name: str, encoded: Encoded, rule: MissingRule, declared: bool) -> Encoded:
    written = texts = encoded.labels.tolist()
    joined, notes = "".join(written), []
    may_be_padded = any(map(joined.__contains__, SPACE))
    if not joined.isascii() or (may_be_padded and [x.strip(SPACE) for x in written] != written):
        texts = list(map(tidy, written))
        padded = (text for text in written if text.strip(SPACE) not in ("", text.strip(QUOTED)))
        if text := next(padded, None):
            notes.append(
                f"Spaces around labels in {quoted(name)} were ignored, as in {quoted(text)}."
            )
    if not MISSING_LABELS.isdisjoint(texts):
        gone, remarks = rule.markers(name, written, declared)
        texts = [
            "" if text in gone else tidied for text, tidied in zip(written, texts, strict=True)
        ]
        notes += remarks
    if texts != written or "" in texts:
        encoded = _merged(encoded, [text or None for text in texts], texts)
    if len(texts) <= _FEW:
        encoded = encoded if declared else _by_meaning(name, encoded, notes)
        totals = filter(re.compile(TOTAL_LABEL).search, texts)
        if total := next((text for text in totals if not rule.is_data(text)), None):
            notes.append(
                f"{quoted(total)} in {quoted(name)} was read as a label. If such rows hold sums "
                "of other rows, delete them."
            )
    return replace(encoded, notes=tuple(notes)) if notes else encoded


def _by_meaning(name: str, encoded: Encoded, notes: list[str]) -> Encoded:
    """1 and 1.0 are one label, but 7 and 007 are two, as are 1.1 and 1.10."""
    texts = encoded.labels.tolist()
    keys = meanings(texts)
    if keys is None or any(re.fullmatch(CODE, text) for text in texts):
        return encoded
    if are_versions(texts):
        notes.append(
            f"The labels of {quoted(name)} were read as versions, so that 1.10 would follow 1.9 "
            "and differ from 1.1. If they are numbers, give all of them the same decimals."
        )
    keys = [rounded(key) if isinstance(key, float) else key for key in keys]
    spellings: dict[Hashable, str] = {}
    for text, key in sorted(
        zip(texts, keys, strict=True), key=lambda pair: (len(pair[0]), pair[0])
    ):
        if spellings.setdefault(key, text) != text:
            pair = f"{quoted(spellings[key])} and {quoted(text)}"
    if len(spellings) == len(texts):
        return encoded
    notes.append(f"{quoted(name)} has both {pair}, which were read as one label.")
    return _merged(encoded, keys, [spellings[key] for key in keys])


def _merged(encoded: Encoded, keys: Sequence[Hashable], labels: Sequence[object]) -> Encoded:
    """One label for each distinct key. A key of None is missing."""
    positions: dict[Hashable, int] = {}
    targets = [-1 if key is None else positions.setdefault(key, len(positions)) for key in keys]
    chosen = dict(zip(keys, labels, strict=True))
    codes = np.array([*targets, -1])[encoded.codes]
    return replace(encoded, codes=codes, labels=objects([chosen[key] for key in positions]))
