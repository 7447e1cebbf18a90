"""polars waits for ever in a forked child, if its threads were started in the parent."""

import os
import sys
import threading
from functools import cache

from cbmframe.errors import FileError

_PROBE_SECONDS = 5  # conventional: the query takes a millisecond
_IMPORTED_IN = os.getpid()
_owner: int | None = None  # the process in which polars was seen to work


def check_threads() -> None:
    """Call this before any work for which polars needs its threads."""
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
