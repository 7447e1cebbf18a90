"""The bytes of a file, a pipe or standard input."""

import io
import os
import re
import stat
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import IO, TypeVar

from cbmframe.errors import FileError, OptionError, listed, quoted
from cbmframe.files.processes import explaining_damage
from cbmframe.files.scratch import ScratchFile

LARGE_BYTES = 32 << 20  # anything larger stays on disk

_Value = TypeVar("_Value")
_ZSTD = "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd"
_COMPRESSIONS = {
    rb"\x1f\x8b": "gzip",
    rb"BZh[1-9]1AY&SY": "bz2",
    rb"\xfd7zXZ\0": "lzma",
    rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18": _ZSTD,
}
_WORKBOOK_PARTS = {"[Content_Types].xml", "content.xml", "xl/workbook.xml", "xl/workbook.bin"}
_PACKING = re.compile(
    r"(^|/)(\.[^/.]|__MACOSX/|(read.?me|licen[cs]e)[^/]*$|Thumbs\.db$)", re.IGNORECASE
)
_MOST_LAYERS = 4  # conventional: archives within archives
_PIECE = 1 << 22  # for speed: bytes read at once


@dataclass(frozen=True)
class FileBytes:
    """Bytes in memory, or a large file. `name` is how messages refer to them."""

    name: str
    data: bytes | Path | ScratchFile

    @property
    def source(self) -> bytes | Path | IO[bytes]:
        """The bytes as polars takes them."""
        return self.data.stream if isinstance(self.data, ScratchFile) else self.data

    @contextmanager
    def opened(self) -> Iterator[IO[bytes]]:
        """A fresh stream of the bytes."""
        data = self.data
        try:
            if isinstance(data, bytes):
                yield io.BytesIO(data)
            else:
                with data.open("rb") if isinstance(data, Path) else data.reader() as stream:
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
        return next(
            (each for regex, each in signatures.items() if re.match(regex, start, re.DOTALL)), None
        )


def folder_of(path: object) -> Path | None:
    """The folder that a path names, if it names one."""
    if not isinstance(path, str | os.PathLike) or path == "-":
        return None
    text = os.fsdecode(path)
    text = text if os.path.exists(text) else os.path.expanduser(text)
    return Path(text).absolute() if os.path.isdir(text) else None


def bytes_of(path: str | os.PathLike[str]) -> FileBytes:
    """Fetch the bytes, and unpack them if need be."""
    content = _fetched(path)
    for _ in range(_MOST_LAYERS):
        if (inner := _unpacked(content)) is None:
            break
        content = inner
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
        with open(text, "rb") as stream:
            name, status = quoted(os.path.basename(text)), os.fstat(stream.fileno())
            if stat.S_ISREG(status.st_mode) and status.st_size > LARGE_BYTES:
                return FileBytes(name, Path(text).absolute())
            if stat.S_ISREG(status.st_mode):
                return FileBytes(name, stream.read())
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
    return joined(name, iter(lambda: stream.read(_PIECE), b""))


def joined(name: str, pieces: Iterator[bytes]) -> FileBytes:
    """Some pieces as one file, which is temporary if they are large."""
    held, copy = io.BytesIO(), None
    for piece in pieces:
        held.write(piece)
        if held.tell() > LARGE_BYTES:
            copy = copy or ScratchFile()
            copy.append(held.getvalue())
            held = io.BytesIO()
    if copy is None:
        return FileBytes(name, held.getvalue())
    copy.append(held.getvalue())
    return FileBytes(name, copy)


def _unpacked(content: FileBytes) -> FileBytes | None:
    """What a compressed file or an archive of one table holds; None for any other file."""
    start, module = content.start(), content.match(_COMPRESSIONS)
    with content.opened() as stream, explaining_damage(content.name):
        if module:
            with import_module(module).open(stream) as plain:
                return _drained(content.name, plain)
        if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            return _unzipped(content.name, stream)
        if start[257:263] in (b"ustar\0", b"ustar "):
            return _untarred(content.name, stream)
    return None


def _unzipped(name: str, stream: IO[bytes]) -> FileBytes | None:
    import zipfile

    with zipfile.ZipFile(stream) as archive:
        if not _WORKBOOK_PARTS.isdisjoint(archive.namelist()):
            return None
        member = _only_member(
            name, "zip", [each for each in archive.namelist() if each[-1:] != "/"]
        )
        if archive.getinfo(member).flag_bits & 1:
            raise FileError(f"The zip archive {name} has a password. Unpack it first.")
        with archive.open(member) as plain:
            return _drained(name, plain)


def _untarred(name: str, stream: IO[bytes]) -> FileBytes:
    import tarfile

    with tarfile.open(fileobj=stream, mode="r:") as archive:
        member = _only_member(name, "tar", [each.name for each in archive if each.isfile()])
        return _drained(name, archive.extractfile(member) or io.BytesIO())


def _only_member(name: str, kind: str, members: list[str]) -> str:
    tables = [member for member in members if not _PACKING.search(member)]
    if len(tables) != 1:
        held = f"{len(tables):,} files ({listed(tables, 4)})" if tables else "no table"
        raise FileError(
            f"The {kind} archive {name} holds {held}, and only an archive of one table is read. "
            "Unpack it, and name one file or the folder of its Parquet parts."
        )
    return tables[0]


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
