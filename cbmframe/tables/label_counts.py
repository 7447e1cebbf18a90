"""Count the labels of polars columns without holding them, so that ids can be refused early."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

#: Is shown the number of labels in each column that has very many, and of rows. It may refuse them.
LabelCheck = Callable[[Mapping[str, int], int], None]

PROBED_ROWS, MANY_LABELS = 20_000, 2_000


def count_distinct(hashes: Iterable[Any]) -> int:
    """The number of distinct values, from series of their hashes, at 8 bytes each."""
    parts = [
        part.unique().to_numpy() if len(part) <= 1 << 20 else part.to_numpy() for part in hashes
    ]
    ranked = np.concatenate(parts)
    ranked.sort()
    return int(np.count_nonzero(ranked[1:] != ranked[:-1])) + bool(len(ranked))


def count_labels(scan: Any, names: Sequence[str]) -> dict[str, int]:
    """The number of distinct values in those columns of a scan whose first rows hold very many."""
    import polars as pl

    def count(frame: pl.LazyFrame, column: pl.Expr) -> int:
        hashes = frame.select(column.drop_nulls().hash()).collect(engine="streaming").to_series()
        return count_distinct([hashes])

    places = scan.collect_schema().names()
    columns = {name: pl.nth(places.index(name)) for name in names}
    head = scan.head(PROBED_ROWS)
    many = {name: each for name, each in columns.items() if count(head, each) > MANY_LABELS}
    return {name: count(scan, column) for name, column in many.items()}
