"""Run fixed blocks of work on every core.

Callers choose blocks from the size of the work alone, so results do not depend on the thread
count. The pool lives for one call: a forked child inherits no threads that it would wait for.
"""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from typing import TypeVar

from cbmframe.progress import track

T = TypeVar("T")
R = TypeVar("R")


def thread_count() -> int:
    """The cores this process may use, or NUMBA_NUM_THREADS where that is set."""
    chosen = os.environ.get("NUMBA_NUM_THREADS", "")
    if chosen.isdecimal() and int(chosen) > 0:
        return int(chosen)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def slices(size: int, block: int) -> list[slice]:
    """Cut range(size) into consecutive blocks."""
    return [slice(start, min(start + block, size)) for start in range(0, size, block)]


def map_blocks(function: Callable[[T], R], blocks: Sequence[T], label: str) -> list[R]:
    """Apply `function` to each block, and return the results in order.

    Ctrl-C takes effect between blocks, so each should last well under a second.
    """
    if len(blocks) == 1:
        return [function(blocks[0])]
    workers = min(thread_count(), len(blocks))
    if workers <= 1:
        return list(track(map(function, blocks), label, len(blocks)))

    from concurrent.futures import ThreadPoolExecutor

    pool = ThreadPoolExecutor(workers)
    try:
        return list(track(pool.map(function, blocks), label, len(blocks)))
    finally:
        pool.shutdown(cancel_futures=True)


def map_ahead(function: Callable[[T], R], blocks: Iterable[T]) -> Iterator[R]:
    """`map` for a stream of large blocks, of which at most two more are under way."""
    from concurrent.futures import ThreadPoolExecutor

    rest = iter(blocks)
    with ThreadPoolExecutor(min(2, thread_count())) as pool:
        waiting = deque(pool.submit(function, block) for block in islice(rest, 2))
        while waiting:
            waiting.extend(pool.submit(function, block) for block in islice(rest, 1))
            yield waiting.popleft().result()
