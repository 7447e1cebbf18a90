"""The keywords that override what is guessed about a file."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

from cbmframe.errors import OptionError, flag, quoted
from cbmframe.tables.missing import MissingRule, split_options

SEPARATOR_NAMES = {",": "comma", ";": "semicolon", "\t": "tab", "|": "pipe", " ": "space"}
OTHER_MARK = {".": ",", ",": "."}

# Words stand for the characters that are awkward to type in a shell.
_WORDS = {name: mark for mark, name in SEPARATOR_NAMES.items()}
_WORDS |= {"\\t": "\t", "point": ".", "apostrophe": "'", "none": "", "\xa0": " ", "’": "'"}


@dataclass(frozen=True)
class ReadingHints:
    """What an analysis knows of a file before it is read.

    `names` are columns that it needs, and `known` labels that are surely data. With `uneven`,
    columns may end early. `styles` says how earlier files wrote each column's numbers.
    """

    names: Sequence[str] = ()
    known: Sequence[object] = ()
    uneven: bool = False
    styles: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class FileOptions:
    """Checked keywords of `read`. None leaves the matter to be guessed."""

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    header_row: int | None = None
    sheet: str | int | None = None
    rule: MissingRule = field(default_factory=MissingRule)
    hints: ReadingHints = field(default_factory=ReadingHints)

    @property
    def mark(self) -> str | None:
        """The decimal mark that was given, or that the thousands separator implies."""
        return self.decimal or OTHER_MARK.get(self.thousands or "")

    def refuse(self, what: str, *names: str) -> None:
        """Refuse the options that mean nothing for this kind of file."""
        for name in names:
            if getattr(self, name) is not None:
                raise OptionError(f"{spelt(name)} does not apply to {what}. Leave it out.")

    def refuse_layout(self, what: str) -> None:
        """Refuse all that a file of typed columns says for itself."""
        self.refuse(what, "encoding", "separator", "header_row", "sheet")


def spelt(name: str, value: object = None) -> str:
    """An option as it is typed in Python and on the command line."""
    if value is None:
        return f"{name}= ({flag(name)})"
    word = {" ": "space", "'": "apostrophe", "": "none"}.get(str(value), value)
    return f"{name}={word!r} ({flag(name)} {word})"


def checked_options(given: Mapping[str, object], hints: ReadingHints) -> FileOptions:
    """Check the keywords, whether they come from Python or as text from the command line."""
    rule, for_file = split_options(given, hints.known)
    values = {name: _CHECKS[name](value) for name, value in for_file.items()}
    options = FileOptions(**values, rule=rule, hints=hints)
    if options.decimal and options.decimal == options.thousands:
        raise OptionError(f"decimal and thousands cannot both be {quoted(options.decimal)}.")
    return options


def _encoding(value: Any) -> str:
    try:
        "a".encode(value).decode(value)
    except (LookupError, TypeError, ValueError):
        raise OptionError(
            f"encoding cannot be {quoted(value)}. Give a name such as 'utf-8', 'utf-16' or "
            "'cp1252'."
        ) from None
    return str(value)


def _character(value: object) -> str | None:
    return _WORDS.get(value.lower(), value) if isinstance(value, str) else None


def _separator(value: object) -> str:
    mark = _character(value) or ""
    if len(mark) != 1 or not mark.isascii() or mark.isalnum() or mark in '"\r\n\0':
        raise OptionError(
            f"separator cannot be {quoted(value)}. Give one punctuation character, such as ';', "
            "or the word 'tab' or 'space'."
        )
    return mark


def _one_of(name: str, marks: tuple[str, ...], advice: str) -> Callable[[object], str]:
    def check(value: object) -> str:
        mark = _character(value)
        if mark is None or mark not in marks:
            raise OptionError(f"{name} cannot be {quoted(value)}. Give {advice}.")
        return mark

    return check


def _position(name: str, value: object) -> int:
    if isinstance(value, str) and value.isdecimal() and len(value) < 12:
        value = float(value)
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if not isinstance(value, Integral) or isinstance(value, bool) or not 1 <= int(value) < 2**40:
        raise OptionError(
            f"{name} cannot be {quoted(value)}. Give a whole number, counting from 1 as a "
            "spreadsheet does."
        )
    return int(value)


_CHECKS: dict[str, Callable[[Any], Any]] = {
    "encoding": _encoding,
    "separator": _separator,
    "decimal": _one_of("decimal", (".", ","), "'.' or ','"),
    "thousands": _one_of(
        "thousands", (",", ".", " ", "'", ""), "',', '.', 'space', 'apostrophe' or 'none'"
    ),
    "header_row": lambda value: _position("header_row", value),
    "sheet": lambda value: value if isinstance(value, str) else _position("sheet", value),
}
