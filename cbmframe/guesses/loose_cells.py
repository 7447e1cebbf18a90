"""A table's cells before they have types or roles, for finding the rows that are not data."""

import math
import re
from functools import cached_property

import numpy as np

from cbmframe.arrays import Floats, Labels
from cbmframe.guesses.summary_statistics import (
    CAUSE,
    LEADING,
    NO_IDS,
    statistic_named,
)
from cbmframe.tables.columns import NUMERIC
from cbmframe.tables.labels import Encoded
from cbmframe.tables.spelling import MISSING_WORDS, looks_numeric, tidy
from cbmframe.tables.table import Table

COLUMNS, FOOT_ROWS = 12, 12  # conventional: how far to look
_DECIMALS = re.compile(r"[.,](?!0\b)(\d{1,10})")


class LooseCells:
    """A table's first columns of text as labels, and its first columns of any type as numbers."""

    def __init__(self, table: Table, positions: list[int]) -> None:
        self.table, self._positions, self.size = table, positions, table.rows

    @cached_property
    def labels(self) -> dict[int, Encoded]:
        return {at: found for at in self._positions if (found := self.table.distinct(at))}

    @cached_property
    def text(self) -> str:
        """The labels that hold words, one on each line."""
        return "\n".join(
            label
            for encoded in self.labels.values()
            for label in encoded.labels.tolist()
            if isinstance(label, str) and (not label[:1].isdecimal() or " " in label)
        )

    @cached_property
    def gives_cause(self) -> bool:
        return CAUSE.search(self.text) is not None

    def rare_statistics(self) -> list[tuple[int, str]]:
        """A label that many of these rows have is a group's, and no reason to search further."""
        return [
            (at, text)
            for at, encoded in (self.labels.items() if self.gives_cause else ())
            for code, label in enumerate(encoded.labels[:1000])
            if statistic_named(text := tidy(str(label))) in (*LEADING, *NO_IDS)
            if 0 < np.count_nonzero(encoded.codes == code) <= self.size / 6
            if not self.table.rule.is_data(text)
        ]

    @property
    def ends_finer(self) -> bool:
        """Whether a column's last rows have more decimals than its first, as means would."""
        if len(self.table.header.names) > 4 * COLUMNS:
            return False
        first = min(40, max(3, self.size - FOOT_ROWS))
        head, foot = slice(first), slice(max(first, self.size - FOOT_ROWS), None)
        for at, kind in enumerate(self.table.first_kinds(COLUMNS)):
            if at in self.labels:
                labels, codes = self.labels[at].labels, self.labels[at].codes
                if len(labels) <= FOOT_ROWS and not _most_decimals(labels):
                    continue
                # A missing cell takes the first label, since the last may be the mean itself.
                early, late = labels[codes[head].clip(0)], labels[codes[foot].clip(0)]
            elif kind == "number":
                values = self.table.column_at(at).numbers()
                early, late = values[head], values[foot]
            else:
                continue
            most = 0 if late.dtype.kind in "iu" else _most_decimals(late)
            if most and _most_decimals(early[:3]) < most > _most_decimals(early):
                return True
        return False

    def words(self, row: int) -> dict[int, str]:
        """A row's cells of text, without those that are missing."""
        codes = {at: encoded.codes[row] for at, encoded in self.labels.items()}
        texts = {
            at: tidy(str(self.labels[at].labels[code])) for at, code in codes.items() if code >= 0
        }
        return {at: text for at, text in texts.items() if text.lower() not in MISSING_WORDS}

    @cached_property
    def numbers(self) -> dict[int, Floats]:
        """The columns that hold mostly numbers."""
        found = {}
        for at, kind in enumerate(self.table.first_kinds(4 * COLUMNS)):
            if at in self.labels:
                texts = [tidy(str(label)) for label in self.labels[at].labels]
                values = np.append(_lenient_numbers(texts), np.nan)[self.labels[at].codes]
                words = np.array([text.lower() not in MISSING_WORDS for text in texts] + [False])
                if 2 * np.isfinite(values).sum() > words[self.labels[at].codes].sum():
                    found[at] = values
            elif kind in NUMERIC:
                values = self.table.column_at(at).numbers()
                found[at] = (values.astype(str) if values.dtype == np.float32 else values).astype(
                    float
                )
        return found

    def has_typed_number(self, row: int) -> bool:
        """`has_numbers` for one early column that is stored as numbers, which takes no parsing."""
        kinds = self.table.first_kinds(3)
        return "number" in kinds and math.isfinite(
            self.table.column_at(kinds.index("number")).numbers()[row]
        )

    def has_numbers(self, row: int) -> bool:
        return any(np.isfinite(values[row]) for values in self.numbers.values())


def _most_decimals(cells: Labels) -> int:
    text = " ".join(map(str, cells if cells.dtype == np.float32 else set(cells.tolist())))
    return max(map(len, _DECIMALS.findall(text)), default=0)


def _lenient_numbers(texts: list[str]) -> Floats:
    """Numbers in any style. A wrong guess at the marks can only fail to recognise a summary."""
    texts = [
        re.sub(r"[^-0-9.,eE]", "", text.replace("−", "-")) if looks_numeric(text) else "nan"
        for text in texts
    ]
    comma = any(re.search(r",(\d\d?|\d{4,})$|\.\d{3},|^-?0,", text) for text in texts)
    numbers = np.full(len(texts), np.nan)
    for at, text in enumerate(texts):
        try:
            numbers[at] = float(
                text.replace(".", "").replace(",", ".") if comma else text.replace(",", "")
            )
        except ValueError:
            continue
    return numbers
