"""Find a formula's columns among a table's."""

import unicodedata
from collections import Counter
from collections.abc import Sequence
from functools import cached_property

from cbmframe.errors import DataError, FormulaError, quoted, suggestion


class Header:
    """A table's column names as text. A name that two columns share cannot be used.

    With `forgiving`, as for files, case and spacing may differ from the table's own.
    """

    def __init__(self, names: Sequence[object], *, forgiving: bool = False) -> None:
        self.names: tuple[str, ...] = tuple(map(str, names))
        self._folded = _folded if forgiving else _normal
        self._positions = dict(zip(self.names, range(len(names)), strict=True))
        if len(self._positions) < len(names):
            for name, count in Counter(self.names).items():
                if count > 1:
                    del self._positions[name]

    def position(self, name: str) -> int:
        """Where a column stands."""
        if name in self._positions:
            return self._positions[name]
        if name in self.names:
            raise DataError(f"More than one column is named {quoted(name)}. Rename all but one.")
        if (position := self._alike.get(self._folded(name))) is None:
            hint = suggestion(name, self.names) if self.names else "The table has no columns."
            raise FormulaError(f"There is no column {quoted(name)}. {hint}")
        return position

    def has(self, name: str) -> bool:
        """Whether one column answers to a name."""
        return name in self._positions or self._alike.get(self._folded(name)) is not None

    def positions(self, names: Sequence[str]) -> list[int]:
        """Where several columns stand."""
        try:
            return list(map(self._positions.__getitem__, names))
        except KeyError:
            return list(map(self.position, names))

    @cached_property
    def _alike(self) -> dict[str, int | None]:
        alike: dict[str, int | None] = {}
        for position, folded in enumerate(map(self._folded, self.names)):
            alike[folded] = None if folded in alike else position
        return alike


def _normal(name: str) -> str:
    """An accent may be part of its letter or follow it, and the two look the same."""
    return unicodedata.normalize("NFKC", name)


def _folded(name: str) -> str:
    """NumPy's savetxt starts its header with "# "."""
    return " ".join(_normal(name).casefold().removeprefix("#").replace("_", " ").split())
