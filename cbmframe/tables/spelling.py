"""What a piece of text may stand for, whether it lies in a file, a frame or a lazy engine.

The patterns suit Python's `re` and the engines alike.
"""

import datetime as dt
import re
import unicodedata
from collections.abc import Sequence
from decimal import Decimal
from typing import Any, Literal

import numpy as np

from cbmframe.arrays import Floats, Ints, Labels

NUMBER = re.compile(r"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
# A number whose spelling may be what matters: 007, 1E3, or more digits than a float holds.
CODE = r"[+-]?(0[0-9]+|[0-9]{16,}|[0-9]+[eE][0-9]+)"
# Only dates that start with the year, since no other order can be relied on.
DAY = r"[0-9]{4}[-/][0-9]{1,2}[-/][0-9]{1,2}"
CLOCK = r"[T ][0-9]{2}:[0-9]{2}"

# A reader puts this invisible character before a word such as "NA" that the file quotes.
QUOTED = "\u2060"
# Space of every kind, and the invisible characters that pasted text and padded exports leave.
SPACE = " \t\n\r\f\v\0\x1c\x1d\x1e\x1f\x85\xa0\u200b\u2028\u2029\u202f\u205f\u3000\ufeff" + QUOTED
SPACE += "".join(map(chr, [0x1680, *range(0x2000, 0x200B)]))
NO_BREAK = "\xa0\u202f"  # within a label, these are plain spaces

_MARKERS = ("na", "n/a", "#n/a", "#na", "n.a.", "<na>", "nan", "null", ".", "\\n")
# Among numbers, in any case.
MISSING_WORDS = ("", *_MARKERS, "nat", "none")
# Among labels, where "None" may be a dose, "Na" an element and "Nan" a person.
MISSING_LABELS = frozenset(
    {*_MARKERS, *map(str.upper, _MARKERS), "NaN", "NaT", "Null", "N/a"}
    | {"#NULL!", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#SPILL!", "#CALC!"}
    | {"(blank)", "(null)", "#N/A N/A", "-nan", "-NaN", "1.#IND", "-1.#IND", "1.#QNAN", "-1.#QNAN"}
)
TRUTH_WORDS = {"true": 1.0, "false": 0.0}
YES_NO = dict.fromkeys(["yes", "y", "true", "t", "success", "ja", "oui", "sí"], 1.0)
YES_NO |= dict.fromkeys(["no", "n", "false", "f", "failure", "nein", "non"], 0.0)
TOTAL = (
    r"(grand |sub-? ?)?totals?|totale|totaal|totalt|total g[ée]n[ée]ral|sum|summe|somme|suma|summa"
    r"|gesamt(ergebnis|summe)?|insgesamt|razem|итого|всего|合计|总计|合計|総計|합계"
)
TOTAL_LABEL = rf"(?i)^\s*({TOTAL}):?\s*$| total\s*$"

_VERSION = re.compile(r"(0|[1-9][0-9]{0,2})(\.(0|[1-9][0-9]{0,2})){0,3}")
_TIME = re.compile(rf"({DAY})({CLOCK}.*)?")
# Meant as a number, though it may not read as one: 1,5 or <0.5 or $12 or 40%.
_NUMBER_LIKE = re.compile(r"[<>≤≥=~$€£+\-−\s]*[0-9][0-9.,'\s]*[%$€£]?")
_ANY_STYLE = re.compile(r"[-+−]?[$€£¥]?[.,]?\d[\d.,'’ \xa0\u202f]*([eE][-+]?\d+)?[%$€£¥]?")


def tidy(text: str) -> str:
    """A label without its padding, and with accents and spaces in one form."""
    text = text.strip(SPACE)
    if text.isascii():
        return text
    for space in NO_BREAK:
        text = text.replace(space, " ")
    return unicodedata.normalize("NFC", text)


def time_in(text: str) -> dt.datetime | None:
    """The time that a text spells, if any."""
    if not (match := _TIME.fullmatch(text)):
        return None
    day = "-".join(part.zfill(2) for part in re.split("[-/]", match[1]))
    try:
        return dt.datetime.fromisoformat(day + (match[2] or ""))
    except ValueError:
        return None


def meanings(texts: Sequence[str]) -> list[Any] | None:
    """What labels are sorted by, where all are versions, numbers, truth values or times."""
    if not texts:
        return None
    if are_versions(texts):
        return [_version(text) for text in texts]
    if all(map(NUMBER.fullmatch, texts)):
        return [Decimal(text) if text.lstrip("+-").isdecimal() else float(text) for text in texts]
    if all(text.lower() in TRUTH_WORDS for text in texts):
        return [TRUTH_WORDS[text.lower()] for text in texts]
    times = list(map(time_in, texts)) if _TIME.fullmatch(texts[0]) else [None]
    known = [time for time in times if time is not None]
    if len(known) < len(times):
        return None
    # Only the hour that a clock repeats need have its offset. The others lie before or after it.
    zoned = [time for time in known if time.tzinfo]
    if not zoned:
        return known
    first, last = min(zoned), max(zoned)
    return [
        time.replace(tzinfo=(first if time < first.replace(tzinfo=None) else last).tzinfo)
        if time.tzinfo is None
        else time
        for time in known
    ]


def are_versions(texts: Sequence[str]) -> bool:
    """Whether 3.10 stands beside 3.9 or 3.1. Whoever writes the number 3.10 also writes 3.90."""
    if len(texts) > 10_000 or not all(map(_VERSION.fullmatch, texts)):
        return False
    parts = {_version(text) for text in texts}
    if any(len(each) > 2 for each in parts):
        return any(0 in each[:3] or each[0] > 31 for each in parts if len(each) > 2)  # no dates
    pairs = {each for each in parts if len(each) == 2}
    return any(
        (major, short) in pairs
        for major, minor in pairs
        if minor in (10, 20, 30, 40)
        for short in (range(1, 10) if major else (minor // 10, 9))  # 0.10 and 0.5 may be doses
    )


def _version(text: str) -> tuple[int, ...]:
    return tuple(map(int, re.sub(r"(\.0)+$", "", text).split(".")))


def looks_numeric(text: str) -> bool:
    """Whether a cell is a number in any style. Enough to tell a header from data."""
    return _ANY_STYLE.fullmatch(text) is not None


def number_in(label: Any) -> float | None:
    """The number that a label spells: NaN for a word that means missing, and None for any other."""
    text = str(label).strip(SPACE).lower().replace("−", "-")
    if NUMBER.fullmatch(text):
        return float(text)
    return np.nan if text in MISSING_WORDS else TRUTH_WORDS.get(text)


def means_missing(label: Any) -> bool:
    """Whether a label is a word for missing, where numbers or answers are expected."""
    return str(label).strip(SPACE).lower() in MISSING_WORDS


def read_numbers(labels: Labels) -> tuple[Floats, Ints]:
    """The number for each label, and the positions of the labels that are none."""
    numbers = [number_in(label) for label in labels]
    words = np.array([at for at, number in enumerate(numbers) if number is None], dtype=np.intp)
    return np.array(numbers, dtype=float), words


def content_of(
    labels: Labels, rows: Ints
) -> Literal["numbers", "mostly numbers", "truths", "words"]:
    """What a column holds, from its distinct labels and the rows that have each."""
    numbers = near = truths = words = 0
    for label, count in zip(labels.tolist(), rows.tolist(), strict=True):
        text = str(label).strip(SPACE).lower()
        if NUMBER.fullmatch(text):
            numbers += count
        elif _NUMBER_LIKE.fullmatch(text):
            near += count
        elif text in TRUTH_WORDS:
            truths += count
        elif text not in MISSING_WORDS:
            words += count
    if near + words == 0 and bool(numbers) != bool(truths):
        return "numbers" if numbers else "truths"
    return "mostly numbers" if numbers + near > words + truths else "words"
