"""The errors that bad input raises, and the phrases their messages share."""

from collections.abc import Iterable


class CbmError(ValueError):
    """Bad input. The message names the cause and says how to mend it."""


class FormulaError(CbmError):
    """A formula that cannot be read, or that does not suit the estimator."""


class OptionError(CbmError):
    """An unknown option, a value out of range, or options that conflict."""


class DataError(CbmError):
    """Data that cannot support the analysis."""


class FileError(DataError):
    """A file that is missing, damaged or ambiguous."""


class EmptyFileError(FileError):
    """A file with a header and no rows, which for a monitor is just a quiet day."""


def quoted(value: object) -> str:
    """Show a user's name or value in a message: on one line, and never at great length."""
    if hasattr(value, "dtype") and getattr(value, "ndim", None) == 0:
        value = value.item()  # type: ignore[attr-defined]
    text = repr(value) if isinstance(value, str) else repr(str(value))[1:-1]
    return text if len(text) <= 60 else f"{text[:50]}...{text[-5:]}"


def listed(values: Iterable[object], most: int = 8) -> str:
    """Quote the first few values, and count the rest."""
    values = list(values)
    shown = ", ".join(quoted(value) for value in values[:most])
    return shown if len(values) <= most else f"{shown} and {len(values) - most:,} more"


def counted(value: int, noun: str, plural: str | None = None) -> str:
    """A count with its noun: "1 row", "1,200 rows"."""
    return f"{value:,} {noun if value == 1 else plural or noun + 's'}"


def suggestion(name: object, valid: Iterable[object]) -> str:
    """A sentence that offers the valid names nearest to a misspelt one."""
    from difflib import get_close_matches

    by_folded = {str(choice).casefold(): choice for choice in valid}
    nearest = get_close_matches(str(name).casefold()[:100], by_folded, n=3)
    if nearest:
        return f"Did you mean {' or '.join(quoted(by_folded[match]) for match in nearest)}?"
    return f"Choose from {listed(by_folded.values(), most=12)}."


def flag(name: str) -> str:
    """A keyword as it is typed on the command line."""
    return "--" + name.replace("_", "-")
