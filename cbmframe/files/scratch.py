"""Temporary storage for what is too large to hold in memory.

The files have no names, so the system reclaims them however the process ends.
"""

import io
import tempfile
import weakref
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain
from typing import IO, Any

import polars as pl

from cbmframe.errors import FileError

HELD_CELLS = 32_000_000  # about 400 MB
_MOST_OPEN = 48  # beyond this many files of blocks, they are joined into one


class ScratchFile:
    """A temporary file."""

    def __init__(self) -> None:
        with needing_space():
            self._stream: IO[bytes] = tempfile.TemporaryFile(buffering=0, prefix="cbmframe-")  # noqa: SIM115
        weakref.finalize(self, self._stream.close)

    @contextmanager
    def appending(self) -> Iterator[IO[bytes]]:
        """A stream that writes at the end."""
        self._stream.seek(0, io.SEEK_END)
        with needing_space(), open(self._stream.fileno(), "wb", closefd=False) as writer:
            yield writer

    def append(self, data: bytes) -> None:
        """Write some bytes at the end."""
        with self.appending() as writer:
            writer.write(data)

    @property
    def stream(self) -> IO[bytes]:
        """The file at its start, which is where polars expects it."""
        self._stream.seek(0)
        return self._stream

    def reader(self) -> IO[bytes]:
        """A stream with a position of its own."""
        return io.BufferedReader(_Cursor(self._stream), 1 << 20)


class _Cursor(io.RawIOBase):
    def __init__(self, stream: IO[bytes]) -> None:
        self._stream, self._position = stream, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._stream.seek(self._position)
        try:
            self._position = self._stream.seek(offset, whence)
        finally:
            self._stream.seek(0)
        return self._position

    def readinto(self, buffer: Any) -> int:
        self._stream.seek(self._position)
        data = self._stream.read(len(buffer))
        self._stream.seek(0)
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)


@contextmanager
def needing_space() -> Iterator[None]:
    """Explain a failure to write temporary files."""
    try:
        yield
    except (OSError, pl.exceptions.ComputeError) as error:
        raise FileError(
            f"Reading a large file needs temporary space, and writing there failed ({error}). "
            "Set TMPDIR to a folder with room."
        ) from None


class SpooledBlocks:
    """Blocks of rows on disk, to be read again for as long as this object is kept."""

    def __init__(self, blocks: Iterable[pl.DataFrame]) -> None:
        self._files: list[tuple[ScratchFile, list[int]]] = []  # each with its blocks' heights
        joined = 0
        for block in blocks:
            self._files.append((ScratchFile(), [block.height]))
            with self._files[-1][0].appending() as stream:
                block.write_parquet(stream, compression="lz4", statistics=False)
            if len(recent := self._files[joined:]) == _MOST_OPEN:
                whole = ScratchFile()
                with whole.appending() as stream:
                    _scan(recent).sink_parquet(stream, compression="lz4", statistics=False)
                self._files[joined:] = [(whole, [heights[0] for _, heights in recent])]
                joined += 1

    def __iter__(self) -> Iterator[pl.DataFrame]:
        return self.read(None)

    def read(self, columns: list[str] | None) -> Iterator[pl.DataFrame]:
        """The blocks, with some columns or all."""
        for file, heights in self._files:
            scan, start = _scan([(file, heights)]), 0
            for height in heights:
                yield (scan.select(columns) if columns else scan).slice(start, height).collect()
                start += height

    def scan(self) -> pl.LazyFrame:
        """The blocks as one lazy frame."""
        return _scan(self._files)


def kept(blocks: Iterable[pl.DataFrame], rows: int) -> "list[pl.DataFrame] | SpooledBlocks":
    """Blocks that can be read again: in memory while they are few, and otherwise on disk.

    `rows` is a guess at their total, which spares holding the first of too many.
    """
    held: list[pl.DataFrame] = []
    cells = 0
    for block in (rest := iter(blocks)):
        held.append(block)
        cells += block.height * block.width
        if max(cells, 0.9 * rows * block.width) > HELD_CELLS:
            return SpooledBlocks(chain((held.pop(0) for _ in range(len(held))), rest))
    return held


def _scan(files: list[tuple[ScratchFile, list[int]]]) -> pl.LazyFrame:
    return pl.scan_parquet([file.stream for file, _ in files])
