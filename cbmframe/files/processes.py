"""Keep native readers from ending the user's process."""

import os
import pickle
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import ParamSpec, TypeVar

import polars as pl

from cbmframe.errors import CbmError, FileError

P = ParamSpec("P")
R = TypeVar("R")

_SERVE = (
    "import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer);"
    "from cbmframe.files.processes import serve; serve()"
)
POLARS_ERRORS = (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError)
_STARTED = b"\0cbmframe\0"  # what a child prints before this is its start-up's
_UNSUPPORTED = re.compile(
    r"unsupported|not (yet )?(supported|implemented)|2[45]\d is not a valid RObjectType",
    re.IGNORECASE,
)


def require(module: str, extra: str, what: str) -> None:
    """Refuse a file whose reader is not installed."""
    if not is_installed(module):
        raise FileError(
            f"Reading {what} needs {module}. Install it with pip install 'cbmframe[{extra}]', or "
            "save the table as CSV."
        )


def is_installed(module: str) -> bool:
    """Whether an optional library can be imported."""
    return sys.modules[module] is not None if module in sys.modules else bool(find_spec(module))


def damaged(name: str, cause: object) -> FileError:
    """The refusal of a file that its reader failed on."""
    reason = str(cause).strip().partition("\n")[0][:150].rstrip(".") or type(cause).__name__
    if isinstance(cause, MemoryError):
        return FileError(f"There is not enough memory to read {name}.")
    if isinstance(cause, NotImplementedError | RecursionError) or _UNSUPPORTED.search(reason):
        return FileError(
            f"Cannot read {name}: its reader does not know all that it holds ({reason}). Save "
            "the table alone, with only the columns that you need."
        )
    return FileError(
        f"Cannot read {name}: it is damaged or cut short ({reason}). Get a fresh copy."
    )


@contextmanager
def explaining_damage(name: str) -> Iterator[None]:
    """Refuse a file on any failure of its reader, since each library has errors of its own."""
    try:
        yield
    except CbmError:
        raise
    except (Exception, pl.exceptions.PanicException) as error:
        raise damaged(name, error) from None


def isolated(name: str, reader: Callable[P, R], *args: P.args, **kwargs: P.kwargs) -> R:
    """Read the file `name` in a process of its own, since damaged bytes can abort this reader."""
    import subprocess

    request = pickle.dumps(sys.path) + pickle.dumps((name, reader, args, kwargs))
    try:
        done = subprocess.run(
            [sys.executable, "-P", "-c", _SERVE], input=request, capture_output=True, check=False
        )
    except (OSError, TypeError):  # an embedded interpreter cannot start another
        return reader(*args, **kwargs)
    _, started, answer = done.stdout.partition(_STARTED)
    if not started:  # which is no fault of the file
        return reader(*args, **kwargs)
    if done.returncode or not answer:
        raise damaged(name, "its reader crashed, or ran out of memory")
    outcome = pickle.loads(answer)
    if isinstance(outcome, CbmError):
        raise outcome
    return outcome


def serve() -> None:
    """The other side of `isolated`."""
    answer = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # native readers print their warnings
    answer.write(_STARTED)
    answer.flush()
    name, reader, args, kwargs = pickle.load(sys.stdin.buffer)
    try:
        outcome = reader(*args, **kwargs)
    except CbmError as error:
        outcome = error
    except Exception as error:
        outcome = damaged(name, error)
    with answer:
        pickle.dump(outcome, answer)
