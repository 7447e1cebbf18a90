"""Guards on polars, which can hang a forked child, or abort the process when it groups by ids."""

import os
import sys
import threading
from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any

import numpy as np

from cbmframe.errors import FileError

_PROBE_SECONDS = 5  # conventional: the query takes a millisecond
_IMPORTED_IN = os.getpid()
_owner: int | None = None  # the process in which polars was seen to work
PROBED_ROWS, MANY_LABELS = 20_000, 2_000  # conventional: more labels in so many rows may be ids


def check_threads() -> None:
    """Call this before any work for which polars needs its threads.

    It waits for ever in a forked child, if they were started in the parent.
    """
    global _owner
    if _owner is None and _threads_answer(os.getpid()):
        _owner = os.getpid()
    if _owner != os.getpid():
        raise FileError(
            "Files and polars frames cannot be used in a forked worker once its parent has used "
            "polars, whose threads do not survive a fork. Use spawn, as in "
            'multiprocessing.get_context("spawn").Pool(), or keep to pandas frames in the workers.'
        )


@cache
def _threads_answer(process: int) -> bool:
    workers = sys.modules.get("multiprocessing")
    is_child = process != _IMPORTED_IN or (workers and workers.parent_process())
    if not is_child or "polars" not in sys.modules:
        return True
    import polars as pl

    query = pl.LazyFrame({"a": [1, 2], "b": [1, 2]}).group_by("a").sum()
    probe = threading.Thread(target=query.collect, daemon=True)
    probe.start()
    probe.join(_PROBE_SECONDS)
    return not probe.is_alive()


def count_distinct(hashes: Iterable[Any]) -> int:
    """The number of distinct values, from series of their hashes, at 8 bytes each."""
    parts = [
        part.unique().to_numpy() if len(part) <= 1 << 20 else part.to_numpy() for part in hashes
    ]
    ranked = np.concatenate(parts)
    ranked.sort()
    return int(np.count_nonzero(ranked[1:] != ranked[:-1])) + bool(len(ranked))


def count_labels(scan: Any, names: Sequence[str]) -> dict[str, int]:
    """The number of distinct values in those columns of a scan whose first rows hold very many."""
    import polars as pl

    def count(frame: pl.LazyFrame, column: pl.Expr) -> int:
        hashes = frame.select(column.drop_nulls().hash()).collect(engine="streaming").to_series()
        return count_distinct([hashes])

    places = scan.collect_schema().names()
    columns = {name: pl.nth(places.index(name)) for name in names}
    head = scan.head(PROBED_ROWS)
    many = {name: each for name, each in columns.items() if count(head, each) > MANY_LABELS}
    return {name: count(scan, column) for name, column in many.items()}
