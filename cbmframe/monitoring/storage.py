"""A saved monitor on the disk: reading it, replacing it safely, and taking turns at it."""

import contextlib
import json
import os
import re
import secrets
import shutil
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

from cbmframe.errors import FileError, OptionError, quoted
from cbmframe.monitoring.saved_format import FORMAT, VERSION, check_seal
from cbmframe.monitoring.saved_values import DamagedError

if sys.platform != "win32":
    import fcntl

T = TypeVar("T")

_PAUSES = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0, 1.0)  # seconds
_LONGEST_SAVE = 3600  # seconds, by convention: a draft untouched for longer is abandoned
_ACCESS_LIST = "system.posix_acl_access"

_FAULTS_OF_CONTENT = (
    ValueError,
    TypeError,
    LookupError,
    AttributeError,
    ArithmeticError,
    MemoryError,
)


def path_of(path: object) -> Path:
    """The real file behind a user's path, so that a link to it is kept and not replaced."""
    if not isinstance(path, str | os.PathLike) or "\0" in str(path) or not str(path):
        raise OptionError(f"path must be the name of a file, not {quoted(path)}.")
    return Path(os.path.realpath(os.path.expanduser(path)))


def read_monitor(path: Path, decode: Callable[[dict[str, Any]], T]) -> T:
    """What `decode` makes of a file, or a FileError that says what is wrong with it."""
    name = quoted(str(path) if len(str(path)) < 50 else path.name)
    document = _document(path, name)
    version = document.get("version")
    if type(version) is int and version > VERSION:
        raise FileError(
            f"{name} was saved by a newer cbmframe, in version {version} of the format, and this "
            f"one reads up to version {VERSION}. Upgrade cbmframe to load it."
        )
    try:
        check_seal(document)
        return decode(document)
    except _FAULTS_OF_CONTENT as error:
        # Only a file whose checksum was made to fit can fail on more than the checksum.
        cause = str(error) if isinstance(error, DamagedError) else "its content is invalid"
        raise _damaged(name, cause) from error


def _document(path: Path, name: str) -> dict[str, Any]:
    try:
        if path.exists() and not path.is_file():
            raise FileError(f"Cannot load {name}: it is a folder or a device.")
        content = _patiently(path.read_bytes)
    except OSError as error:
        raise FileError(f"Cannot load {name}: {error.strerror}.") from None
    try:
        document = json.loads(content)
    except (ValueError, RecursionError):
        if FORMAT.encode() in content[:200] or not content.strip(b"\0{ \n"):
            raise _damaged(name, "it is cut short, or is not valid JSON") from None
        document = None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise FileError(
            f"{name} is not a saved monitor, or is damaged. Give a file that Monitor.save or "
            "`cbmframe monitor create` wrote."
        )
    return document


def _damaged(name: str, cause: str) -> FileError:
    return FileError(
        f"The monitor in {name} is damaged or was edited: {cause}. Restore a copy, or start a new "
        "monitor with the same settings and give it all the rows again."
    )


def replace_file(path: Path, content: bytes) -> None:
    """Write beside the file, flush to the disk, and rename over it."""
    if path.exists() and not path.is_file():
        raise FileError(f"Cannot save to {str(path)!r}: it is a folder or a device.")
    prefix = f".{path.name[:50]}."
    _clear_drafts(path.parent, prefix)
    try:
        with contextlib.ExitStack() as stack:
            draft, file = _new_draft(path.parent, prefix, stack)
            with file:
                _copy_access(path, draft)
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            _patiently(partial(os.replace, draft, path))
    except OSError as error:
        raise FileError(f"Cannot save to {str(path)!r}: {error.strerror}.") from None
    with contextlib.suppress(OSError):  # not every system can flush a folder
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def _new_draft(folder: Path, prefix: str, stack: contextlib.ExitStack) -> tuple[Path, BinaryIO]:
    """An empty file, which stays locked until `stack` closes or the process dies."""
    while True:
        draft = folder / f"{prefix}{secrets.token_hex(4)}.tmp"
        file = draft.open("xb")
        stack.callback(_remove, draft)
        stack.enter_context(file)
        if sys.platform != "win32":
            held = os.dup(file.fileno())  # keeps the lock once the file is closed
            stack.callback(os.close, held)
            with contextlib.suppress(OSError):  # not every disk has locks
                fcntl.flock(held, fcntl.LOCK_EX)
        if draft.exists():  # or else another save cleared it before it was locked
            return draft, file


def _clear_drafts(folder: Path, prefix: str) -> None:
    """Remove the drafts of saves that were killed."""
    pattern = re.compile(re.escape(prefix) + r"[0-9a-f]{8}\.tmp")
    with contextlib.suppress(OSError):
        for name in filter(pattern.fullmatch, os.listdir(folder)):
            with contextlib.suppress(OSError):
                _clear_if_abandoned(folder / name)


def _clear_if_abandoned(draft: Path) -> None:
    if time.time() - draft.stat().st_mtime > _LONGEST_SAVE:  # serves where no lock can be tried
        draft.unlink()
    elif sys.platform != "win32" and draft.is_file():
        with draft.open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)  # raises while its save is under way
            draft.unlink()


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()


def _copy_access(path: Path, draft: Path) -> None:
    """Keep the file's group, owner, mode and access list, as far as this user may set them."""
    if sys.platform != "win32":
        with contextlib.suppress(OSError):
            old = path.stat()
            os.chown(draft, -1, old.st_gid)
            os.chown(draft, old.st_uid, -1)  # only root may give a file away
    with contextlib.suppress(OSError):
        shutil.copymode(path, draft)
    if sys.platform == "linux":
        with contextlib.suppress(OSError):
            os.setxattr(draft, _ACCESS_LIST, os.getxattr(path, _ACCESS_LIST))


def _patiently(action: Callable[[], T]) -> T:
    """Windows denies access to a file while another process reads or replaces it."""
    for pause in _PAUSES:
        with contextlib.suppress(PermissionError):
            return action()
        time.sleep(pause)
    return action()


@contextlib.contextmanager
def turn_at(path: Path) -> Iterator[None]:
    """Wait until no other process is changing the file. A process that dies gives up its turn."""
    with contextlib.ExitStack() as stack:
        try:
            _lock(path.with_name(f".{path.name}.lock"), stack)
        except OSError as error:
            raise FileError(f"Cannot lock {quoted(str(path))}: {error.strerror}.") from None
        yield


def _lock(lock: Path, stack: contextlib.ExitStack) -> None:
    from filelock import FileLock

    try:
        stack.enter_context(FileLock(lock))
    except PermissionError:
        if sys.platform == "win32" or not lock.is_file():
            raise
        # Another user made the file. The same lock can be had on it without the right to write.
        fcntl.flock(stack.enter_context(lock.open("rb")), fcntl.LOCK_EX)
    else:
        with contextlib.suppress(OSError):  # it is empty, and its folder decides who gets here
            lock.chmod(0o666)
