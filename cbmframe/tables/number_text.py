"""Numbers that arrive as text."""

import re
from typing import Any, Literal

import numpy as np

from cbmframe.arrays import Floats, Ints, Labels
from cbmframe.errors import DataError, quoted
from cbmframe.tables.spelling import MISSING_WORDS, NUMBER, SPACE, TRUTH_WORDS

# Meant as a number, though it may not read as one: 1,5 or <0.5 or $12 or 40%.
_NUMBER_LIKE = re.compile(r"[<>≤≥=~$€£+\-−\s]*[0-9][0-9.,'\s]*[%$€£]?")
_ANY_STYLE = re.compile(r"[-+−]?[$€£¥]?[.,]?\d[\d.,'’ \xa0\u202f]*([eE][-+]?\d+)?[%$€£¥]?")


def looks_numeric(text: str) -> bool:
    """Whether a cell is a number in any style. Enough to tell a header from data."""
    return _ANY_STYLE.fullmatch(text) is not None


def number_in(label: Any) -> float | None:
    """The number that a label spells: NaN for a word that means missing, and None for any other."""
    text = str(label).strip(SPACE).lower().replace("−", "-")
    if NUMBER.fullmatch(text):
        return float(text)
    return np.nan if text in MISSING_WORDS else TRUTH_WORDS.get(text)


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


def stray_word(column: str, word: Any, where: str) -> DataError:
    """The refusal of a word where a number should be."""
    return DataError(
        f"{quoted(column)} must hold numbers, but has {quoted(word)} in {where}. Correct that "
        "value or list it in missing=, and code yes and no as 1 and 0. A column of labels belongs "
        "on the right of '~', inside C()."
    )


def not_numbers(column: str, kind: str) -> DataError:
    """The refusal of a column whose type has no numeric meaning."""
    held = "dates or durations" if kind == "time" else "nested or unusual values"
    return DataError(f"{quoted(column)} must hold numbers, but holds {held}. Convert it first.")


def not_labels(column: str) -> DataError:
    """The refusal of a column whose values cannot name groups."""
    return DataError(
        f"{quoted(column)} holds nested or unusual values, which cannot be labels. "
        "Convert it to text or numbers first."
    )


def not_finite(name: str, inputs: dict[str, Any], where: str) -> DataError:
    """The refusal of an infinite value, or of a term that is undefined for a row's `inputs`."""
    if list(inputs) == [name]:
        return DataError(
            f"{quoted(name)} is infinite in {where}. Correct that value or make it missing."
        )
    values = " and ".join(
        f"{quoted(column)} is {value:g}" for column, value in list(inputs.items())[:4]
    )
    return DataError(
        f"{quoted(name)} is infinite or undefined in {where}, where {values}. Correct or remove "
        "such rows, or choose another transform."
    )
