"""Numbers, lists and mappings as they are typed. Their ranges are the estimators' to check."""

import contextlib
import csv
import json
import re
from argparse import ArgumentTypeError
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from cbmframe.errors import quoted


def number(text: str) -> int | float:
    """A whole number, a decimal or a fraction such as 1/3."""
    try:
        return _number(text)
    except ValueError:
        raise _expected("a number, such as 0.05 or 1/3", text) from None


def numbers(text: str) -> Any:
    """0.2,0.6,0.2"""
    return _json(text) if _is_json(text) else [number(item) for item in _items(text)]


def labels(text: str) -> Any:
    """a,b,c. A label that holds a comma goes in double quotes, as in a CSV file."""
    try:
        return _json(text) if _is_json(text) else _items(text)
    except ArgumentTypeError:  # labels such as [control] are not JSON
        return _items(text)


def streams(text: str) -> object:
    """40, or a,b,c"""
    return int(text) if text.isdecimal() else as_in_a_file(labels(text))


def as_in_a_file(labels: Sequence[str] | None) -> Sequence[object] | None:
    """Labels as numbers where they all are. A monitor keeps the type that they are declared in."""
    with contextlib.suppress(ValueError, TypeError):  # JSON has typed its own
        numbers = [json.loads(label, parse_constant=str) for label in labels or ()]
        if (
            numbers
            and set(map(type, numbers)) <= {int, float}
            and len(set(numbers)) == len(numbers)
        ):
            return numbers
    return labels


class ByColumn(dict[str, Any]):
    """Values by column, unless the names prove to be no columns: then the text means `plain`."""

    plain: Any = None


def by_column(read: Callable[[str], Any], mark: str) -> Callable[[str], Any]:
    """A reader that also takes "a: x,y; b: z,w" or "a=x; b=z", as `mark` says."""

    def one_or_each(text: str) -> Any:
        if text.lstrip().startswith("{") and isinstance(found := labels(text), dict):
            return found
        is_list = mark == "=" and ";" not in text and text.count("=") > 1
        parts = _items(text) if is_list else [part for part in text.split(";") if part.strip()]
        pairs = [part.partition(mark) for part in parts]
        names = [name.strip() for name, seen, _ in pairs if seen and name.strip()]
        if not pairs or len(set(names)) < len(pairs) or _is_json(text):
            return read(text)
        found = ByColumn((name.strip(), read(value.strip())) for name, _, value in pairs)
        found.plain = read(text)
        return found

    return one_or_each


def mapping(text: str) -> Any:
    """a=1,b=2"""
    if _is_json(text):
        return _json(text)
    pairs = [item.rpartition("=") for item in _items(text)]
    if not pairs or not all(name for name, _, _ in pairs):
        raise _expected("name=number pairs, such as a=1,b=2", text)
    return _unique((name.strip(), number(value)) for name, _, value in pairs)


def number_or_mapping(text: str) -> Any:
    """2, or a=1,b=2"""
    if "," in text and "=" not in text and not _is_json(text):
        raise _expected("one number, or name=number pairs such as a=1,b=2", text)
    return mapping(text) if "=" in text or _is_json(text) else number(text)


def margin(text: str) -> Any:
    """2, or 0.8,1.25, or 10%"""
    if text.rstrip().endswith("%"):
        return text
    return numbers(text.strip("()")) if "," in text else number(text)


def by_outcome(read: Callable[[str], Any]) -> Callable[[str], Any]:
    """A reader that also takes a=1,b=2, or "a=1,2; b=3" where values hold commas."""

    def one_or_each(text: str) -> Any:
        if _is_json(text):
            return _json(text)
        if "=" not in text:
            return read(text)
        items = text.split(";") if ";" in text or text.count("=") == 1 else _items(text)
        pairs = [item.rpartition("=") for item in items if item.strip()]
        if not all(name for name, _, _ in pairs):
            raise _expected('a value for each outcome, such as "a=1; b=2"', text)
        return _unique((name.strip(), read(value.strip())) for name, _, value in pairs)

    return one_or_each


def word_or_number(text: str) -> Any:
    """pearson, or 2/3"""
    try:
        return _number(text)
    except ValueError:
        return text


def words_or_numbers(text: str) -> Any:
    """pearson,bounded,2/3"""
    return _json(text) if _is_json(text) else [word_or_number(item) for item in _items(text)]


def one_or_several(text: str) -> Any:
    """pearson, or pearson,bounded,2/3"""
    return words_or_numbers(text) if "," in text or _is_json(text) else word_or_number(text)


def word_or_mapping(text: str) -> Any:
    """least-divergent, or a=1,b=2"""
    return text if text[:1].isalpha() and "=" not in text else number_or_mapping(text)


def weights(text: str) -> Any:
    """equal, or 2,1,1, or a=2,b=1"""
    if "=" in text:
        return mapping(text)
    return text if text[:1].isalpha() and "," not in text else numbers(text)


def contrasts(text: str) -> Any:
    """trend, or dose=trend, or "drugs: a=0.5,b=0.5,placebo=-1; ab: a=-1,b=1" """
    if _is_json(text):
        return _json(text)
    if re.fullmatch(r"(?:[^=:;,]+=\s*[a-z]+\s*[;,]?)+", text):
        return by_outcome(str)(text)
    return _named_mappings(text, "drugs: a=0.5,b=0.5,placebo=-1") if "=" in text else text


def shares(text: str) -> Any:
    """A column or a law, or a=0.8,b=0.2, or "x: a=0.8,b=0.2; y: a=0.5,b=0.5" """
    if _is_json(text):
        return _json(text)
    if (law := _frozen_law(text)) is not None:
        return law
    if "=" not in text:
        if "," in text and not any(isinstance(each, str) for each in words_or_numbers(text)):
            raise _expected("each share with its category, such as a=0.8,b=0.2", text)
        return text
    by_class = ";" in text or ": " in text.partition("=")[0]
    return _named_mappings(text, "x: a=0.8,b=0.2; y: a=0.5,b=0.5") if by_class else mapping(text)


def _frozen_law(text: str) -> Any:
    """A discrete law of scipy.stats, as in binom(10, p=0.3); None for any other text."""
    if not (call := re.fullmatch(r"(\w+)\((.*)\)", text.strip())):
        return None
    from scipy import stats

    if not isinstance(family := getattr(stats, call[1], None), stats.rv_discrete):
        return None
    parts = [item.rpartition("=") for item in _items(call[2] or " ")]
    try:
        named = _unique((name.strip(), _number(value)) for name, _, value in parts if name)
        return family(*(_number(value) for name, _, value in parts if not name), **named)
    except (TypeError, ValueError):
        raise _expected(f"numbers in {call[1]}({family.shapes})", text) from None


def _number(text: str) -> int | float:
    top, slash, bottom = text.replace("\u2212", "-").partition("/")
    if slash and float(bottom) == 0:
        raise ValueError(text)
    value = float(top) / float(bottom) if slash else float(top)
    is_whole = not slash and top.strip().lstrip("+-").isdecimal() and abs(value) < 1e300
    return int(top) if is_whole else value


def _named_mappings(text: str, example: str) -> dict[str, Any]:
    parts = [part for part in text.split(";") if part.strip()]
    pairs = [part.partition(": " if ": " in part.partition("=")[0] else ":") for part in parts]
    if not all(name.strip() and colon for name, colon, _ in pairs):
        raise _expected(f'a name before each set of numbers, as in "{example}"', text)
    return _unique((name.strip(), mapping(rest)) for name, _, rest in pairs)


def _items(text: str) -> list[str]:
    try:
        return [item.strip() for item in next(csv.reader([text], skipinitialspace=True))]
    except csv.Error:
        raise _expected("a list on one line, such as a,b,c", text) from None


def _is_json(text: str) -> bool:
    return text.lstrip().startswith(("[", "{"))


def _json(text: str) -> Any:
    try:
        return json.loads(text, object_pairs_hook=_unique)
    except (ValueError, RecursionError):
        raise _expected("valid JSON, with names in double quotes", text) from None


def _unique(pairs: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for name, value in pairs:
        if name in found:
            raise ArgumentTypeError(f"names {quoted(name)} twice")
        found[name] = value
    return found


def _expected(what: str, text: str) -> ArgumentTypeError:
    return ArgumentTypeError(f"needs {what}, not {quoted(text)}")
