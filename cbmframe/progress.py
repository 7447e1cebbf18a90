"""Progress on standard error, shown only to someone who is watching."""

import sys
import time
from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

T = TypeVar("T")

_QUIET_SECONDS = 1.0


def watched() -> bool:
    """Whether standard error is a terminal or a notebook."""
    stream = sys.stderr
    return stream is not None and (
        type(stream).__module__.startswith("ipykernel") or (not stream.closed and stream.isatty())
    )


def track(steps: Iterable[T], label: str, total: int | None = None) -> Iterator[T]:
    """Yield the steps, with a progress bar once the work has run for a second."""
    start, bar = time.monotonic(), None
    try:
        for done, step in enumerate(steps, 1):
            yield step
            if bar is not None:
                bar.update()
            elif time.monotonic() - start > _QUIET_SECONDS and done != total and watched():
                bar = _bar(label, done, total)
    finally:
        if bar is not None:
            bar.close()


def _bar(label: str, done: int, total: int | None) -> Any:
    from shutil import get_terminal_size

    from tqdm import tqdm

    # tqdm draws nothing on a terminal that reports a size of zero, as some containers' do.
    width, height = get_terminal_size()
    return tqdm(desc=label, total=total, initial=done, leave=False, ncols=width - 1, nrows=height)
