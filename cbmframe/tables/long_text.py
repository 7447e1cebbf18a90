"""Encode millions of rows of text without comparing their characters.

Rows are told apart by 64-bit keys. Even among the most labels allowed, two share a key with a
chance under 1e-12.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from cbmframe.arrays import Ints, Labels
from cbmframe.kernels import hashing
from cbmframe.kernels.threads import map_blocks, slices
from cbmframe.tables.labels import Encoded, is_missing, objects

FROM_ROWS = 1_000_000  # fewer do not repay loading the compiler
_BLOCK = 2**18  # for speed: rows that a thread takes at once
_NULL_KEY = 1


def of_polars(series: Any) -> Encoded | None:
    """A polars series of text; None where it has many labels."""
    return _encoded(
        len(series),
        lambda rows: series[rows].hash().to_numpy(),
        lambda rows: series.gather(rows).to_list(),
    )


def of_objects(values: Labels) -> Encoded | None:
    """Python strings, whose addresses serve as keys where readers have shared the equal ones."""
    return _encoded(
        len(values),
        lambda rows: np.frombuffer(values[rows].tobytes(), np.uintp).astype(np.uint64, copy=False),
        lambda rows: values[rows].tolist(),
    )


def of_arrow(chunks: Any) -> Encoded | None:
    """A chunked array of PyArrow's large strings."""

    def keys(rows: slice) -> Any:
        part = chunks[rows]
        part = part.chunk(0) if part.num_chunks == 1 else part.combine_chunks()
        _, offsets, data = part.buffers()
        offsets = np.frombuffer(offsets, np.int64, len(part) + 1, 8 * part.offset)
        offsets.flags.writeable = False
        text = np.frombuffer(data or b"", np.uint8)[offsets[0] : offsets[-1]]
        words, found = np.empty(len(text) // 8 + 2, np.uint64), np.empty(len(part), np.uint64)
        words.view(np.uint8)[: len(text)] = text
        hashing.hash_texts(offsets, words, found)
        if part.null_count:
            found[part.is_null().to_numpy(zero_copy_only=False)] = _NULL_KEY
        return found

    return _encoded(len(chunks), keys, lambda rows: [chunks[row].as_py() for row in rows.tolist()])


def _encoded(
    size: int, keys: Callable[[slice], Any], values: Callable[[Ints], list[Any]]
) -> Encoded | None:
    codes, blocks = np.empty(size, np.int16), slices(size, _BLOCK)

    def number(rows: slice) -> Ints | None:
        firsts, found = np.empty(hashing.MOST_KEYS, np.int64), keys(rows).view()
        found.flags.writeable = False  # so that one compiled version serves all
        count = hashing.number_keys(found, codes[rows], firsts)
        return None if count < 0 else firsts[:count] + rows.start

    if number(slice(0, min(size, 4 * hashing.MOST_KEYS))) is None:
        return None
    positions: dict[str, int] = {}
    targets = {}
    for rows, firsts in zip(blocks, map_blocks(number, blocks, "Reading labels"), strict=True):
        if firsts is None or len(positions) > hashing.MOST_KEYS:
            return None
        texts = values(firsts)
        if not all(
            type(text) is str or (np.ndim(text) == 0 and is_missing(text)) for text in texts
        ):
            return None
        places = [positions.setdefault(x, len(positions)) if type(x) is str else -1 for x in texts]
        targets[rows.start] = np.array(places, np.int16)

    def renumber(rows: slice) -> None:
        hashing.renumber(codes[rows], targets[rows.start])

    map_blocks(renumber, blocks, "Reading labels")
    return Encoded(codes, objects(list(positions)))
