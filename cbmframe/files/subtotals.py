"""Refuse subtotals inside a table, which would count every observation twice."""

from collections.abc import Iterable

import polars as pl

from cbmframe.files.cells import LINE
from cbmframe.files.footer import TOTAL
from cbmframe.files.marks import Judge
from cbmframe.files.numbers import Seen, parse_numbers

TOTAL_LABEL = rf"(?i)^\s*({TOTAL}):?\s*$| total\s*$"


def check_subtotals(
    blocks: Iterable[pl.DataFrame], column: str, key: str, marks: dict[str, str], judge: Judge
) -> None:
    """Refuse if the first row labelled as a total is the sum of the rows above it.

    `marks` gives the decimal mark of each column of numbers, by key.
    """
    sums, rows = dict.fromkeys(list(marks)[:20], 0.0), 0
    for block in blocks:
        found = block.get_column(key).str.contains(TOTAL_LABEL).arg_true()
        at = found[0] if len(found) else block.height
        rows += at
        for other in sums:
            values = parse_numbers(block.get_column(other).head(at + 1), marks[other])
            sums[other] += float(values.head(at).sum())
            if len(found) and rows > 1 and values[at] and abs(sums[other] / values[at] - 1) < 1e-6:
                seen = Seen(block.item(at, LINE), block.item(at, key), 1)
                problem = "in a row that is the sum of those above it. Delete the rows of totals."
                raise judge.refusal(column, seen, problem)
        if len(found):
            return
