"""Find the rows that continue a header: units, and a survey's questions."""

import re

from cbmframe.guesses.loose_cells import LooseCells
from cbmframe.tables.spelling import looks_numeric, tidy

_SURVEY_HEADINGS = ("Response", "Open-Ended Response", "ResponseID")  # SurveyMonkey, Qualtrics
_UNIT = re.compile(
    r"\(.*\)|\[.*\]|[°º].|deg ?[CF]|%|‰|[$€£]|\w{1,6} ?/ ?\w[\w^/²³]{0,8}|"
    r"[kMGcdmµμunp]?(g|m|[lL]|s|mol|M|Pa|bar|Hz|V|A|W|J|N|K|Gy|I?U)(\^?[23²³])?|"
    r"(?i:units?|min(utes)?|h|hr|hours|sec(onds)?|d|days|weeks|months|y|yrs?|years|lbs?|oz|in|ft|"
    r"ppm|ppb|bpm|rpm|mmHg|kcal|points|score|a\.?u\.?|usd|eur)"
)
#: For an engine to look for: a cell that may continue the header.
SUBHEADING_SIGN = rf"ImportId|\?$| .* .*[.:]$|Response|^-$|^({_UNIT.pattern})$"


def subheadings(rows: LooseCells) -> int:
    """How many of the first rows continue the header."""
    if not rows.labels:
        return 0
    for row in range(min(3, rows.size - 1)) if "ImportId" in rows.text else ():
        if any(word.startswith('{"ImportId"') for word in rows.words(row).values()):  # Qualtrics
            return row + 1
    count = 0
    while count < min(3, rows.size - 2) and _is_subheading(rows, count):
        count += 1
    return count


def _is_subheading(rows: LooseCells, row: int) -> bool:
    if rows.has_typed_number(row):
        return False
    words = rows.words(row)
    columns = {at: rows.labels[at].codes for at in words}
    if not words or any(
        rows.table.rule.is_data(word) or looks_numeric(word) for word in words.values()
    ):
        return False
    if any(
        (codes[row + 1 :] == codes[row]).any() for at, codes in columns.items() if words[at] != "-"
    ):
        return False
    if rows.has_numbers(row):
        return False
    over_numbers = [word for at, word in words.items() if at in rows.numbers]
    phrases = [word for word in over_numbers if word[:1].isalpha() and len(word.split()) > 2]
    if phrases or any(map(_UNIT.fullmatch, over_numbers)):
        return True
    if over_numbers and set(words.values()) == {"-"}:  # no units
        return True
    if len({word for word in over_numbers if word[:1].isalpha()}) > 2:
        return True
    names = rows.table.header.names
    for at, word in words.items():
        others = [str(label) for label in rows.labels[at].labels[:50]]
        repeats = 2 * len(others) <= rows.size
        asks = word.endswith("?") and " " in word and sum("?" in each for each in others) == 1
        longest = max((len(each) for each in others if tidy(each) != word), default=0)
        asks |= word[-1] in ".:" and len(word.split()) > 3 and len(word) > 2 * longest
        asks |= word in _SURVEY_HEADINGS and len(words) < len(rows.labels) + len(rows.numbers)
        echoes = len(words) > 1 and at < len(names) and _letters(word) == _letters(names[at]) != ""
        if (asks and repeats) or (echoes and len(word) > 1):
            return True
    return False


def _letters(text: str) -> str:
    return re.sub(r"[\W_]", "", text).casefold()
