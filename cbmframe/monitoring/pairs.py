"""Rows in order of arrival, and the matching of pairs whose halves may come in any batch."""

import hashlib
import re
from dataclasses import dataclass

import numpy as np

from cbmframe.arrays import Bools, Floats, Ints, Labels
from cbmframe.reduction import pairs
from cbmframe.reduction.pairs import RepeatedIdError
from cbmframe.tables.labels import label_text

# An odd multiplier that keeps the keys of different streams far apart.
STREAM_SPACING = np.uint64(0x9E3779B97F4A7C15)
_WHOLE = re.compile(r"([+-]?[0-9]{1,18})(?:\.0*)?")


@dataclass(frozen=True, eq=False)
class Rows:
    """`values` is shaped (outcome, row). Streams and groups are codes in their rosters.

    `arrival` ranks the rows of independent groups in time, and is 0 for other rows.
    """

    values: Floats
    stream: Ints
    group: Ints
    arrival: Ints

    @classmethod
    def none(cls, outcomes: int) -> "Rows":
        return cls(np.empty((outcomes, 0)), *np.empty((3, 0), np.int64))

    def __len__(self) -> int:
        return len(self.group)

    def take(self, picks: Ints | Bools) -> "Rows":
        """A copy, so that no array of the user's is kept."""
        if picks.dtype == bool and picks.all():
            return Rows(self.values.copy(), self.stream, self.group, self.arrival)
        return Rows(
            self.values[:, picks], self.stream[picks], self.group[picks], self.arrival[picks]
        )

    def then(self, later: "Rows") -> "Rows":
        if not len(self):
            return later
        return Rows(
            np.concatenate([self.values, later.values], axis=1),
            np.concatenate([self.stream, later.stream]),
            np.concatenate([self.group, later.group]),
            np.concatenate([self.arrival, later.arrival]),
        )


@dataclass(frozen=True, eq=False)
class Pairing:
    """The halves that wait for a partner, with their keys; and the sorted keys of whole pairs."""

    halves: Rows
    keys: Ints
    matched: Ints

    @classmethod
    def none(cls) -> "Pairing":
        return cls(Rows.none(0), np.empty(0, np.uint64), np.empty(0, np.uint64))


def keys_of(labels: Labels) -> Ints:
    """A 64-bit key for each label, whatever type a batch gave it.

    Whole numbers are their own keys, so that consecutive ids are saved as one range.
    """
    if labels.dtype.kind in "iu":
        return labels.astype(np.uint64)
    return np.array([_key(label_text(label)) for label in labels], np.uint64)


def _key(text: str) -> int:
    if whole := _WHOLE.fullmatch(text):
        return int(whole[1]) % 2**64
    digest = hashlib.sha256(text.encode("utf-8", "surrogatepass")).digest()
    return int.from_bytes(digest[:8], "big")


def match(pairing: Pairing, rows: Rows, keys: Ints) -> tuple[Pairing, Rows]:
    """The pairs that new rows complete, in the order of their later halves, as two rows each."""
    earlier = len(pairing.halves)
    rows, keys = pairing.halves.then(rows), np.concatenate([pairing.keys, keys])
    done = len(keys)
    if len(pairing.matched):
        spent = pairing.matched.take(pairing.matched.searchsorted(keys), mode="clip") == keys
        done = int(spent.argmax()) if spent.any() else done
    try:
        found = pairs.match(keys[:done], rows.group[:done], 2**64)
        if done < len(keys):
            raise RepeatedIdError(-1, done)
    except RepeatedIdError as error:
        raise RepeatedIdError(error.earlier - earlier, error.position - earlier) from None

    new = keys[found.firsts]
    matched = np.insert(pairing.matched, pairing.matched.searchsorted(new), new)
    both = np.stack(found.as_completed()[:2], axis=1)
    alone = np.ones(len(keys), bool)
    alone[both] = False
    whole = rows.take(both.ravel())
    whole.values[np.isnan(rows.values[:, both]).any(axis=2).repeat(2, axis=1)] = np.nan
    return Pairing(rows.take(alone), keys[alone], matched), whole
