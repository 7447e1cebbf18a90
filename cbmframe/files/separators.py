"""Guess the character that separates a file's cells."""

import csv
import re
from collections import Counter
from contextlib import suppress

from cbmframe.files.cells import looks_numeric, trimmed

_CANDIDATES = "\t;,|"  # on a tie the first wins: commas also occur in numbers and in prose


def declared_separator(first_line: str) -> str | None:
    """The separator of a `sep=;` line, which tells Excel how to open the file."""
    match = re.fullmatch(r'"?sep=([\t -/:-@|~^])"?[,;\t ]*', first_line, re.IGNORECASE)
    return match[1] if match and match[1] != '"' else None


def guess_separator(lines: list[str]) -> str:
    """The separator that splits most lines alike, and leaves least that looks unsplit."""
    lines = [line for line in lines if line.strip()]
    lines = [line for line in lines if not line.startswith(("# ", "##"))] or lines
    if _is_one_column_with_commas(lines):
        return ";"
    text = "".join(lines)
    present = [mark for mark in _CANDIDATES if mark in text]
    scores = {mark: _score(lines, mark) for mark in present} if present != [","] else {}
    best = max(scores, key=scores.__getitem__, default=",")
    if '"' in text and len(present) > 1 and (exact := _exact_fits(lines, present)):
        return best if best in exact else exact[0]
    if scores.get(best, 0) > 0:
        return best
    return " " if _is_spaced(lines) else ","


def _exact_fits(lines: list[str], marks: list[str]) -> list[str]:
    """The marks that give every row the same cells with sound quoting, whatever the quotes hold."""
    fits = []
    for mark in marks:
        with suppress(csv.Error):
            sizes = {len(row) for row in csv.reader(lines, delimiter=mark, strict=True)}
            fits += [mark] * (len(sizes) == 1 and sizes != {1})
    return fits


def _is_one_column_with_commas(lines: list[str]) -> bool:
    if len(lines) < 2 or any(mark in lines[0] for mark in _CANDIDATES):
        return False
    body = [line.strip() for line in lines[1:]]
    numbers = [text for text in body if looks_numeric(text) and text.count(",") < 3]
    titled = "," in body[0] and not looks_numeric(body[0])
    return not titled and len(numbers) > len(body) / 2 and any("," in text for text in numbers)


def _score(lines: list[str], mark: str) -> float:
    try:
        rows = list(csv.reader(lines, delimiter=mark))
    except csv.Error:
        return 0.0
    sizes = Counter(len(row) for row in rows if len(row) > 1)
    if sizes.total() < min(2, len(rows)) or sizes.total() <= len(rows) / 4:
        return 0.0
    unsplit = sum(any(map(_looks_unsplit, trimmed(row[:20]))) for row in rows if len(row) > 1)
    return max(sizes.values()) * (1 - 0.5 * unsplit / sizes.total())


def _looks_unsplit(cell: str) -> bool:
    return re.search(r"[\t;|]|,(?! )", cell) is not None and not looks_numeric(cell)


def _is_spaced(lines: list[str]) -> bool:
    """Columns of numbers set apart by spaces, as R's write.table and many instruments save them."""
    if len(lines) < 2 or any("," in line for line in lines):
        return False
    try:
        header, *rows = csv.reader(map(str.strip, lines), delimiter=" ", skipinitialspace=True)
    except csv.Error:
        return False
    return (
        len(header) > 1
        and {len(row) - len(header) for row in rows} in ({0}, {1})
        and all(any(map(looks_numeric, row)) for row in rows[:3])
    )
