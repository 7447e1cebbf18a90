"""Find a formula's columns among a table's."""

import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

from cbmframe.errors import DataError, FormulaError, quoted, suggestion


class Header:
    """A table's column names as text. A name that two columns share cannot be used."""

    def __init__(self, names: Sequence[Any]) -> None:
        self.names: tuple[str, ...] = tuple(map(str, names))
        self._positions = dict(zip(self.names, range(len(names)), strict=True))
        self._repeated: set[str] = set()
        if len(self._positions) < len(names):
            self._repeated = {name for name, count in Counter(self.names).items() if count > 1}
            for name in self._repeated:
                del self._positions[name]

    def position(self, name: str) -> int:
        """Where a column stands."""
        if name in self._positions:
            return self._positions[name]
        if name in self._repeated:
            raise DataError(f"More than one column is named {quoted(name)}. Rename all but one.")
        # An accent may be part of its letter or follow it, and the two look the same.
        alike = [each for each in self._positions if _normal(each) == _normal(name)]
        if len(alike) != 1:
            raise no_such_column(name, self.names)
        return self._positions[alike[0]]

    def positions(self, names: Sequence[str]) -> list[int]:
        """Where several columns stand."""
        try:
            return list(map(self._positions.__getitem__, names))
        except KeyError:
            return list(map(self.position, names))


def _normal(name: str) -> str:
    return unicodedata.normalize("NFKC", name)


def no_such_column(name: str, columns: Iterable[str]) -> FormulaError:
    """The refusal of a name, with the nearest that exist."""
    columns = list(columns)
    hint = suggestion(name, columns) if columns else "The table has no columns."
    return FormulaError(f"There is no column {quoted(name)}. {hint}")
