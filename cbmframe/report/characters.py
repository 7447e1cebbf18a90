"""Making any text safe to show, and fitting text and tables into a given width."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from itertools import zip_longest

# Scripts and emoji need these to be spelt properly, and they cannot move other text.
_JOINERS = "\u200c\u200d"
_UNSEEN = {"Cc", "Cf", "Cs", "Zl", "Zp"}

Panel = dict[int, int]
"""The columns that are shown together, each with its width."""

_NARROWEST = 13
_MOST_KEYS = 3


def escape_of(character: str) -> str:
    r"""A character as its Python escape, such as \n or \u202e."""
    return character.encode("unicode_escape").decode("ascii")


def visible(text: str, encoding: str = "utf-8") -> str:
    """Spell out control characters, and whatever `encoding` cannot hold."""
    if not text.isprintable():
        text = "".join(
            escape_of(each)
            if unicodedata.category(each) in _UNSEEN and each not in _JOINERS
            else each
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
    short = _cut_where_they_part(distinct, limit)
    clashes = defaultdict(list)
    for label, cut in short.items():
        clashes[cut].append(label)
    for alike in clashes.values():
        if len(alike) > 1:
            short |= _cut_where_they_part(alike, limit)
    counts = Counter(short.values())
    for position, label in enumerate(distinct, 1):
        if counts[short[label]] > 1 and short[label] != label:
            short[label] += f" #{position}"
    return [short[label] for label in labels]


def _cut_where_they_part(labels: list[str], limit: int) -> dict[str, str]:
    long = [label for label in labels if len(label) > limit]
    parting = next((i for i, each in enumerate(zip_longest(*long)) if len(set(each)) > 1), 0)
    return {label: _cut(label, limit, parting) for label in labels}


def _cut(label: str, limit: int, focus: int) -> str:
    """Keep a label's start, and its part from `focus` on, in whole words where they are short."""
    if len(label) <= limit:
        return label
    if focus < limit // 2:
        return _opening(label, limit - 3) + "..."
    head = _opening(label, (limit - 3) // 3)
    room = limit - 3 - len(head)
    start = min(max(label.rfind(" ", 0, focus) + 1, focus - room // 3), len(label) - room)
    tail = label[start:]
    return f"{head}...{tail if len(tail) <= room else _opening(tail, room - 3) + '...'}"


def _opening(text: str, limit: int) -> str:
    space = text.rfind(" ", 0, limit + 1)
    return text[: space if space > limit // 2 else limit]


def panels(widths: Sequence[int], align: str, room: int, gap: float) -> list[Panel]:
    """As few panels as will hold the columns, and then as little wrapping as will do.

    Each panel repeats the labels that lead the table.
    """
    n_keys = max(1, min(len(align) - len(align.lstrip("l")), _MOST_KEYS))
    best = _pack(widths, _NARROWEST, n_keys, room, gap)
    for cap in range(_NARROWEST + 1, min(max(widths), room) + 1):
        wider = _pack(widths, cap, n_keys, room, gap)
        if len(wider) > len(best) or any(span(panel, gap) > room for panel in wider):
            break
        best = wider
    return best


def span(panel: Panel, gap: float) -> float:
    """The width of a panel with `gap` between its columns."""
    return sum(panel.values()) + gap * (len(panel) - 1)


def _pack(widths: Sequence[int], cap: int, n_keys: int, room: int, gap: float) -> list[Panel]:
    capped = [(column, min(width, cap)) for column, width in enumerate(widths)]
    packed = [dict(capped[:n_keys])]
    for column, width in capped[n_keys:]:
        if len(packed[-1]) > n_keys and span(packed[-1], gap) + gap + width > room:
            packed.append(dict(capped[:n_keys]))
        packed[-1][column] = width
    return packed
