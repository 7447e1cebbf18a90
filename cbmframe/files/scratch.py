"""Temporary storage for what is too large to hold in memory."""

import shutil
import tempfile
import weakref
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from os import getpid
from pathlib import Path

import polars as pl

from cbmframe.errors import FileError


class ScratchFolder:
    """A private folder that is removed along with this object."""

    def __init__(self) -> None:
        with needing_space():
            self.folder = Path(tempfile.mkdtemp(prefix="cbmframe-"))
        weakref.finalize(self, _remove, self.folder, getpid())


def _remove(folder: Path, owner: int) -> None:
    if getpid() == owner:  # a forked child leaves its parent's files alone
        shutil.rmtree(folder, ignore_errors=True)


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
    """Blocks of rows on disk, to be read again any number of times."""

    def __init__(self, blocks: Iterable[pl.DataFrame]) -> None:
        self._scratch = ScratchFolder()
        self._paths: list[Path] = []
        for block in blocks:
            self._paths.append(self._scratch.folder / f"{len(self._paths)}.arrow")
            with needing_space():
                block.write_ipc(self._paths[-1], compression="lz4")

    def __iter__(self) -> Iterator[pl.DataFrame]:
        return self.read(None)

    def read(self, columns: list[str] | None) -> Iterator[pl.DataFrame]:
        """The blocks, with some columns or all."""
        return (pl.read_ipc(path.read_bytes(), columns=columns) for path in self._paths)

    def scan(self) -> pl.LazyFrame:
        """The blocks as one lazy frame, which is good for as long as this object is kept."""
        return pl.scan_ipc(self._paths, glob=False, hive_partitioning=False)
