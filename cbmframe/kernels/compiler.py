"""Compile kernels when they are first needed, and cache the machine code.

Kernel modules are plain Python and never import numba. Loading it takes longer than a whole small
analysis, so small work may run a kernel's own source instead (`Kernel.for_work`).
"""

import functools
import re
import sys
import threading
import types
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, Generic, ParamSpec, TypeVar

from cbmframe.progress import watched
from cbmframe.version import __version__

P = ParamSpec("P")
R = TypeVar("R")

_IMPORT = re.compile(r"from cbmframe\.kernels\.?([\w.]*) import (\([^)]*\)|.*)")
_lock = threading.Lock()
_unregistered: list[Callable[..., Any]] = []


def subroutine(function: Callable[P, R]) -> Callable[P, R]:
    """Mark a plain function as one that kernels may call."""
    _unregistered.append(function)
    return function


class Kernel(Generic[P, R]):
    """A loop that runs as serial machine code and releases the GIL."""

    def __init__(self, source: Callable[P, R], **options: Any) -> None:
        self.source = source
        self._options = options
        self._compiled: Any = None
        self._uncached: Any = None

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> R:
        if self._compiled is None:
            with _lock:
                self._compiled = self._compiled or _dispatcher(self.source, self._options)
        compiled = self._compiled
        try:
            return compiled(*args, **kwargs)
        except Exception as error:
            if compiled is self._uncached or isinstance(error, MemoryError):
                raise
        # The cache is damaged or cannot be written, which shows before the loop starts.
        with _lock:
            if self._uncached is None:
                with suppress(Exception):
                    _dispatcher(self.source, self._options).recompile()  # empties the cache's index
                self._uncached = _dispatcher(self.source, self._options, cache=False)
            self._compiled = self._uncached
        return self._compiled(*args, **kwargs)

    @property
    def is_loaded(self) -> bool:
        """Whether the machine code has been called, so that using it costs no wait."""
        return self._compiled is not None

    def for_work(self, size: int, *, compile_from: int) -> Callable[P, R]:
        """The interpreted source for small work, and otherwise the machine code.

        The choice rests on the size alone, so no result depends on an earlier call.
        """
        return self.source if size < compile_from else self


def kernel(source: Callable[P, R]) -> Kernel[P, R]:
    """Mark an entry point. It may call subroutines, but not other kernels."""
    return Kernel(source)


def vector_kernel(source: Callable[P, R]) -> Kernel[P, R]:
    """Mark an entry point whose sums may be reordered, so that they use SIMD."""
    return Kernel(source, fastmath={"reassoc", "contract"})


def _dispatcher(source: Callable[..., Any], options: dict[str, Any], cache: bool = True) -> Any:
    import numba
    from numba.extending import register_jitable

    _announce_compilation()
    while _unregistered:
        register_jitable(error_model="numpy")(_unregistered.pop())
    # numba's cache sees only the size and time of one file, so a digest goes in its name.
    named = types.FunctionType(
        source.__code__, source.__globals__, source.__name__, source.__defaults__
    )
    named.__qualname__ = f"{source.__qualname__}_{_digest(source.__module__):08x}"
    options = {"nogil": True, "error_model": "numpy", **options}
    try:
        return numba.njit(cache=cache, **options)(named)
    except RuntimeError:  # no cache folder is writable
        return numba.njit(**options)(named)


@functools.cache
def _digest(module: str) -> int:
    """Of the release, and of all the kernel modules whose functions or constants a module sees."""
    package = Path(__file__).parent
    paths, sources = [Path(sys.modules[module].__file__ or "")], [__version__.encode()]
    for path in paths:
        with suppress(OSError):
            sources.append(path.read_bytes())
            for inner, names in _IMPORT.findall(sources[-1].decode()):
                folder = package.joinpath(*inner.split("."))
                found = [folder, *(folder / name for name in re.findall(r"\w+", names))]
                paths += [x for each in found if (x := each.with_suffix(".py")) not in paths]
    return zlib.crc32(b"".join(sources))


@functools.cache
def _announce_compilation() -> None:
    from numba.core import event

    class Notice(event.Listener):
        given = False

        def on_start(self, started: Any) -> None:
            ours = str(started.data["dispatcher"].py_func.__module__).startswith("cbmframe.")
            if ours and not self.given and watched():
                self.given = True
                print("cbmframe: compiling for this analysis (first use only)...", file=sys.stderr)

        def on_end(self, ended: Any) -> None:
            """Nothing to say: the result follows."""

    event.register("numba:compile", Notice())
