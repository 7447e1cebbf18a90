"""Replacing a file so that a crash leaves the old one or the new, and taking turns at it."""

import contextlib
import os
import secrets
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path

from cbmframe.errors import FileError, OptionError, quoted


def path_of(path: object) -> Path:
    """The real file behind a user's path, so that a link to it is kept and not replaced."""
    if not isinstance(path, str | os.PathLike) or "\0" in str(path) or not str(path):
        raise OptionError(f"path must be the name of a file, not {quoted(path)}.")
    return Path(os.path.realpath(os.path.expanduser(path)))


def replace_file(path: Path, content: bytes) -> None:
    """Write beside the file, flush to the disk, and rename over it."""
    if path.exists() and not path.is_file():
        raise FileError(f"Cannot save to {quoted(str(path))}: it is a folder or a device.")
    draft = path.with_name(f".{path.name[:50]}.{secrets.token_hex(4)}.tmp")
    try:
        with open(draft, "xb") as file:
            with contextlib.suppress(OSError):
                shutil.copymode(path, draft)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    except OSError as error:
        raise FileError(f"Cannot save to {quoted(str(path))}: {error.strerror}.") from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
    with contextlib.suppress(OSError):  # not every system can flush a folder
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


@contextlib.contextmanager
def turn_at(path: Path) -> Iterator[None]:
    """Wait until no other process is changing the file. A process that dies gives up its turn.

    The lock is a hidden file beside it, which stays: removing it would let two holders in.
    """
    with contextlib.ExitStack() as stack:
        try:
            lock = os.open(path.with_name(f".{path.name}.lock"), os.O_RDWR | os.O_CREAT, 0o666)
            stack.callback(os.close, lock)
            _acquire(lock)
        except OSError as error:
            raise FileError(f"Cannot lock {quoted(str(path))}: {error.strerror}.") from None
        yield


def _acquire(lock: int) -> None:
    if sys.platform == "win32":
        import errno
        import msvcrt

        while True:
            try:
                return msvcrt.locking(lock, msvcrt.LK_LOCK, 1)
            except OSError as error:
                if error.errno != errno.EDEADLOCK:  # which only says that ten seconds have passed
                    raise
    else:
        import fcntl

        fcntl.flock(lock, fcntl.LOCK_EX)
