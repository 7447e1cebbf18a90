"""The bytes of a file, a pipe or standard input."""

import io
import os
import re
import stat
import sys
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import IO, TypeVar

from cbmframe.errors import FileError, OptionError, quoted
from cbmframe.files.scratch import ScratchFolder, needing_space

LARGE_BYTES = 32 << 20  # anything larger stays on disk

_Value = TypeVar("_Value")
_COMPRESSIONS = {rb"\x1f\x8b": "gzip", rb"BZh[1-9]1AY&SY": "bz2", rb"\xfd7zXZ\0": "lzma"}


@dataclass(frozen=True)
class FileBytes:
    """Bytes in memory, or the path of a large file. `name` is how messages refer to them."""

    name: str
    data: bytes | Path
    scratch: ScratchFolder | None = None

    @contextmanager
    def opened(self) -> Iterator[IO[bytes]]:
        """A fresh stream of the bytes."""
        data = self.data
        try:
            with io.BytesIO(data) if isinstance(data, bytes) else data.open("rb") as stream:
                yield stream
        except OSError as error:
            raise _unreadable(self.name, error) from None

    def start(self, size: int = 4096) -> bytes:
        """The first bytes."""
        with self.opened() as stream:
            return stream.read(size)

    def match(self, signatures: Mapping[bytes, _Value]) -> _Value | None:
        """What belongs to the first pattern that the bytes start with."""
        start = self.start()
        return next((each for regex, each in signatures.items() if re.match(regex, start)), None)


def bytes_of(path: str | os.PathLike[str]) -> FileBytes:
    """Fetch the bytes, and decompress them if need be."""
    content = _fetched(path)
    module = content.match(_COMPRESSIONS)
    if module:
        with content.opened() as stream:
            content = _decompressed(content.name, stream, module)
    if not content.start():
        raise FileError(f"There is no table in {content.name}: it is empty.")
    return content


def not_a_table(content: FileBytes, what: str) -> FileError:
    """The refusal of a format that is not read."""
    return FileError(
        f"Cannot read {content.name}: it looks like {what}. Save the table as CSV, TSV, Parquet "
        "or an Excel workbook."
    )


def _fetched(path: str | os.PathLike[str]) -> FileBytes:
    if not isinstance(path, str | os.PathLike):
        raise OptionError(f"path must be the name of a file, not a {type(path).__name__}.")
    text = os.fsdecode(path)
    if isinstance(path, str) and text == "-":
        return _standard_input()
    try:
        text = text if os.path.exists(text) else os.path.expanduser(text)
        if os.path.isdir(text):
            raise FileError(f"{_shown(text)} is a folder. Name one file inside it.")
        with open(text, "rb") as stream:
            name, status = quoted(os.path.basename(text)), os.fstat(stream.fileno())
            if stat.S_ISREG(status.st_mode) and status.st_size > LARGE_BYTES:
                return FileBytes(name, Path(text).absolute())
            return _drained(name, stream)
    except FileError:
        raise
    except (FileNotFoundError, NotADirectoryError, ValueError):
        raise FileError(f"There is no file {_shown(text)}. {_advice(text)}") from None
    except OSError as error:
        raise _unreadable(_shown(text), error) from None


def _standard_input() -> FileBytes:
    stream = sys.stdin
    if stream is None or stream.closed or stream.isatty():
        raise FileError("Nothing is piped to standard input. Pipe a table in, or name a file.")
    try:
        binary = getattr(stream, "buffer", None) or io.BytesIO(stream.read().encode())
        return _drained("standard input", binary)
    except OSError as error:
        raise _unreadable("standard input", error) from None


def _drained(name: str, stream: IO[bytes]) -> FileBytes:
    """All that a stream gives, which may be readable only once."""
    piece = stream.read(LARGE_BYTES + 1)
    if len(piece) <= LARGE_BYTES:
        return FileBytes(name, piece)
    scratch = ScratchFolder()
    copy = scratch.folder / "content"
    while piece:
        with needing_space(), copy.open("ab") as file:
            file.write(piece)
        piece = stream.read(LARGE_BYTES)
    return FileBytes(name, copy, scratch)


def _decompressed(name: str, stream: IO[bytes], module: str) -> FileBytes:
    library = import_module(module)
    try:
        with library.open(stream) as plain:
            return _drained(name, plain)
    except (OSError, EOFError, getattr(library, "LZMAError", zlib.error)) as error:
        raise FileError(
            f"Cannot decompress {name}: it is damaged or cut short ({error}). Get a fresh copy."
        ) from None


def _shown(path: str) -> str:
    return repr(path) if len(path) <= 200 else quoted(path)


def _unreadable(name: str, error: OSError) -> FileError:
    return FileError(f"Cannot read {name}: {error.strerror or error}.")


def _advice(path: str) -> str:
    from difflib import get_close_matches

    if re.match(r"[a-z][a-z0-9+]+://", path):
        return "Only local files are read, so download it first."
    if "*" in path:
        return "Patterns are not expanded, so name one file."
    folder, name = os.path.split(path)
    try:
        nearest = get_close_matches(name[:100], os.listdir(folder or ".")[:5000], n=1, cutoff=0.75)
    except (OSError, ValueError):
        nearest = []
    return f"Did you mean {quoted(nearest[0])}?" if nearest else "Check its name and folder."
