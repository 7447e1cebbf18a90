"""An open file, as the analyses see it."""

import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import polars as pl

from cbmframe.errors import FileError


class FileTable(ABC):
    """A file's columns, converted only when an analysis asks for them."""

    name: str
    columns: tuple[str, ...]

    @property
    @abstractmethod
    def notes(self) -> tuple[str, ...]:
        """What was guessed. `select` adds to them, so read them after it."""

    @abstractmethod
    def is_numeric(self, column: str) -> bool:
        """Whether a column holds numbers or truth values, give or take a stray word."""

    @abstractmethod
    def select(self, numbers: Sequence[str], labels: Sequence[str]) -> pl.DataFrame | pl.LazyFrame:
        """Some columns: numbers as Float64, and labels as whatever type they all have.

        The frame is lazy for a large file, and is then good for as long as this table is kept.
        """

    @abstractmethod
    def everything(self) -> pl.DataFrame:
        """All the columns in memory. One that cannot be converted stays text, with a note."""

    @abstractmethod
    def row_name(self, position: int) -> str:
        """Where a user finds a selected row, such as "line 14"."""

    @abstractmethod
    def reopened(self) -> "FileTable | None":
        """The table before any selection, if it lies in memory and can be kept with a frame."""

    def resolve(self, name: str) -> str:
        """The header's spelling of a name, or the name itself if no one column matches."""
        if name in self._exact:
            return name
        matches = self._by_folded.get(_folded(name), [])
        return matches[0] if len(matches) == 1 else name

    def explain(self, error: BaseException) -> FileError:
        """The error to raise for one that polars met while collecting a selection."""
        if isinstance(error, FileError):
            return error
        cause = str(error).strip().partition("\n")[0][:150].rstrip(".")
        return FileError(
            f"Cannot read {self.name}: it is damaged or cut short ({cause}). Get a fresh copy."
        )

    @cached_property
    def _exact(self) -> frozenset[str]:
        return frozenset(self.columns)

    @cached_property
    def _by_folded(self) -> dict[str, list[str]]:
        names: dict[str, list[str]] = {}
        for column in self.columns:
            names.setdefault(_folded(column), []).append(column)
        return names


def _folded(name: str) -> str:
    """NumPy's savetxt starts its header with "# "."""
    words = unicodedata.normalize("NFKC", name).casefold().removeprefix("# ").replace("_", " ")
    return " ".join(words.split())
