"""Making any text safe to show, and fitting it into a given width."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import zip_longest

# Scripts and emoji need these to be spelt properly, and they cannot move other text.
_JOINERS = "\u200c\u200d"
_UNSEEN = {"Cc", "Cf", "Cs", "Zl", "Zp"}


def spelt(character: str) -> str:
    r"""A character as its Python escape, such as \n or \u202e."""
    return character.encode("unicode_escape").decode("ascii")


def visible(text: str, encoding: str = "utf-8") -> str:
    """Spell out control characters, and whatever `encoding` cannot hold."""
    if not text.isprintable():
        text = "".join(
            spelt(each) if unicodedata.category(each) in _UNSEEN and each not in _JOINERS else each
            for each in text
        )
    return text if text.isascii() else text.encode(encoding, "backslashreplace").decode(encoding)


def width(text: str) -> int:
    """The columns that a terminal gives to visible text."""
    return len(text) if text.isascii() else sum(map(_columns, text))


def _columns(character: str) -> int:
    # U+FE0F widens the symbol before it into an emoji.
    if unicodedata.category(character) in ("Mn", "Me", "Cf") and character != "\ufe0f":
        return 0
    return 2 if unicodedata.east_asian_width(character) in "WF" else 1


def wrap(text: str, limit: int) -> list[str]:
    """Break visible text into lines, at spaces where it can. Nothing but those spaces is lost."""
    if width(text) <= limit:
        return [text]
    lines = [""]
    for spaces, word in re.findall(r"( *)([^ ]+)", text):
        if width(lines[-1] + spaces + word) <= limit:
            lines[-1] += spaces + word
        else:
            lines += _pieces(word, limit)
    return [line for line in lines if line] or [""]


def _pieces(word: str, limit: int) -> Iterator[str]:
    start = used = 0
    for position, columns in enumerate(map(_columns, word)):
        if used + columns > limit:
            yield word[start:position]
            start, used = position, 0
        used += columns
    yield word[start:]


def shortened(labels: Sequence[str], limit: int) -> list[str]:
    """Cut labels to about `limit` characters, keeping different labels different."""
    distinct = list(dict.fromkeys(labels))
    short = {label: _cut(label, limit, len(label)) for label in distinct}
    for clash, count in Counter(short.values()).items():
        if count > 1:
            alike = [label for label in distinct if short[label] == clash]
            parting = next(i for i, each in enumerate(zip_longest(*alike)) if len(set(each)) > 1)
            short.update({label: _cut(label, limit, parting) for label in alike})
    counts = Counter(short.values())
    for position, label in enumerate(distinct, 1):
        if counts[short[label]] > 1 and short[label] != label:
            short[label] += f" #{position}"
    return [short[label] for label in labels]


def _cut(label: str, limit: int, focus: int) -> str:
    """Keep the start of a label, and the part around position `focus`."""
    if len(label) <= limit:
        return label
    head = (limit - 3) // 2
    rest = limit - 3 - head
    start = max(head, focus - rest // 4)
    if start + rest >= len(label):
        return f"{label[:head]}...{label[-rest:]}"
    return f"{label[:head]}...{label[start : start + rest - 3]}..."
