"""Recognise the totals and remarks that people put under a table."""

import math
import re
from collections import Counter

import polars as pl

from cbmframe.files.cells import LINE, SPACE, Blocks, looks_numeric, trimmed
from cbmframe.files.numbers import parse_numbers

TOTAL = (
    r"(grand |sub-? ?)?totals?|totale|totaal|totalt|total g[ée]n[ée]ral|sum|summe|somme|suma|summa"
    r"|gesamt(ergebnis|summe)?|insgesamt|razem|итого|всего|合计|总计|合計|総計|합계"
)
_SUMMARY = re.compile(
    rf"({TOTAL}|all|overall|mean|average|median|sd|std\.? ?dev\.?|sem?|count|mittelwert|moyenne)"
    r" ?[:.]?",
    re.IGNORECASE,
)
_REMARK = re.compile(
    r"# |```|\*|©|\(\d+ rows?|(sources?|notes?|quelle)\s*:|(exported|generated|end of)\b",
    re.IGNORECASE,
)
_MOST_ROWS = 12


def footer_start(block: pl.DataFrame, keys: list[str], whole: Blocks) -> tuple[int, str] | None:
    """The line where a footer starts, and its first words.

    `block` holds the table's last rows, and `whole` streams all of them, for checking a sum.
    """
    start = None
    lines = block.get_column(LINE)
    for at in range(block.height - 1, max(0, block.height - 1 - _MOST_ROWS), -1):
        row = block.row(at, named=True)
        cells = dict(zip(keys, trimmed([row[key] for key in keys]), strict=True))
        filled = {key: cell for key, cell in cells.items() if cell}
        words = {key: cell for key, cell in filled.items() if not looks_numeric(cell)}
        first = next(iter(words or filled), None)
        if first is None:
            break
        if words and _SUMMARY.fullmatch(words[first]):
            found = _occurs_once(block, first, words[first]) and _is_summary(
                block, at, cells, first, whole
            )
        elif words and first == keys[0] and (len(filled) == 1 or _REMARK.match(words[first])):
            apart = lines[at] - lines[at - 1] > 1 and len(keys) > 1
            plain = _REMARK.match(words[first]) and len(words) == len(filled)
            lone = len(filled) == 1 < len(keys) or words[first].startswith(("# ", "```"))
            found = (apart or bool(plain)) and lone and _occurs_once(block, first, words[first])
        elif not words and at > 2 and _lacks_label(block, at, cells):
            found = all(_is_sum(whole, key, cell, lines[at]) for key, cell in filled.items())
        else:
            break
        if found:
            start = (lines[at], filled[first])
        elif not words:
            break
    return start


def _column(block: pl.DataFrame, key: str) -> pl.Series:
    return block.get_column(key).str.strip_chars(SPACE)


def _occurs_once(block: pl.DataFrame, key: str, word: str) -> bool:
    return (_column(block, key).str.to_lowercase() == word.lower()).sum() <= 1


def _holds_numbers(block: pl.DataFrame, at: int, key: str) -> bool | None:
    """Whether the cells above a row are mostly numbers; None where many are empty."""
    above = trimmed(block.get_column(key)[max(0, at - 40) : at].to_list())
    kinds = Counter(looks_numeric(cell) if cell else None for cell in above)
    return None if kinds[None] > len(above) / 4 else kinds[True] > kinds[False]


def _lacks_label(block: pl.DataFrame, at: int, cells: dict[str, str]) -> bool:
    """Whether a row leaves empty a column that the rows above it fill."""
    empty = [key for key, cell in cells.items() if not cell][:20]
    return any(_holds_numbers(block, at, key) is not None for key in empty)


def _is_summary(
    block: pl.DataFrame, at: int, cells: dict[str, str], key: str, whole: Blocks
) -> bool:
    """A category may really be called "total" or "all", so the word alone is not enough."""
    if _holds_numbers(block, at, key):
        return True
    numbers = [(other, cell) for other, cell in cells.items() if looks_numeric(cell)][:20]
    if any(_is_sum(whole, other, cell, block.get_column(LINE)[at]) for other, cell in numbers):
        return True
    if len(cells[key]) <= 3 and cells[key].lower() != "sum":  # SD and SE are also places
        return False
    others_repeat = bool(numbers) and at >= 5 * _column(block, key).head(at).n_unique()
    return others_repeat or _lacks_label(block, at, cells)


def _is_sum(whole: Blocks, key: str, cell: str, line: int) -> bool:
    """Whether a cell is the sum of those above it, under either decimal mark."""
    sums, rows = {".": 0.0, ",": 0.0}, 0
    for block in whole():
        above = block.get_column(key).filter(block.get_column(LINE) < line)
        rows += len(above)
        for mark in sums:
            sums[mark] += float(parse_numbers(above, mark).sum())
    return rows > 1 and any(
        total != 0
        and math.isclose(total, parse_numbers(pl.Series([cell]), mark).sum(), rel_tol=1e-4)
        for mark, total in sums.items()
    )
