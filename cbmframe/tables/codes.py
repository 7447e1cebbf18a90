"""Integer codes for labels and their combinations. A negative code is a missing label."""

from collections.abc import Sequence

import numpy as np

from cbmframe.arrays import Floats, Ints
from cbmframe.tables.labels import Coded


def compact(codes: Ints, size: int) -> tuple[Ints, int]:
    """Renumber the codes that occur, out of `size`, from 0 and in the same order."""
    if size > 8 * len(codes):
        distinct, codes = np.unique(codes, return_inverse=True)
        return codes, len(distinct)
    present = np.zeros(size, dtype=bool)
    present[codes] = True
    if present.all():
        return codes, size
    return (present.cumsum() - 1)[codes], int(present.sum())


def combinations(columns: Sequence[Ints]) -> Ints:
    """A code for each combination of codes; -1 where one is missing."""
    codes = columns[0]
    for other in columns[1:]:
        known = (codes >= 0) & (other >= 0)
        both = (codes.astype(np.int64) * (int(other.max()) + 1) + other) * known
        codes = np.where(known, compact(both, int(both.max()) + 1)[0], -1)
    return codes


def representatives(codes: Ints) -> Ints:
    """The last row with each code, where the codes have no gaps."""
    rows = np.empty(int(codes.max()) + 1, np.intp)
    rows[codes] = np.arange(len(codes))
    return rows


def lies_within(inner: Ints, outer: Ints | Floats) -> bool:
    """Whether all the rows with one `inner` code have one `outer` value."""
    first = np.empty(int(inner.max()) + 1, outer.dtype)
    first[inner] = outer
    return bool((first[inner] == outer).all())


def renumbered(*columns: Ints) -> Ints:
    """A code for each combination that occurs, with no gaps."""
    codes = combinations(columns)
    return compact(codes, int(codes.max()) + 1)[0]


def sums_by(codes: Ints, values: Floats, size: int | None = None) -> Floats:
    """The sums of the rows of `values` that have each code."""
    width, size = values.shape[1], int(codes.max()) + 1 if size is None else size
    if width <= 4:
        return np.transpose([np.bincount(codes, each, size) for each in values.T]).astype(float)
    flat = np.multiply(codes, width, dtype=np.intp)[:, None] + np.arange(width)
    return (
        np.bincount(flat.ravel(), values.ravel(), size * width).astype(float).reshape(size, width)
    )


def means_by(codes: Ints, values: Floats, mass: Floats | None = None) -> Floats:
    """Each code's mean; 0 where it has no rows."""
    total = np.bincount(codes, mass)
    sums = np.bincount(codes, values if mass is None else values * mass)
    return sums / np.where(total > 0, total, 1)


def centred(values: Floats, codes: Ints, mass: Floats | None = None) -> Floats:
    """The values less their code's mean, and 0 where they are missing or that is only rounding."""
    known = ~np.isnan(values)
    values = np.where(known, values, 0.0)
    apart = values - means_by(codes, values, 1.0 * known if mass is None else known * mass)[codes]
    return np.where(known & (np.abs(apart) > 1e-13 * np.abs(values)), apart, 0.0)


def cell_codes(by: Coded | None, group: Coded | None, rows: int) -> Ints:
    """Each row's cell, running through the groups within each `by`; negative where it has none."""
    if by is None or group is None:
        only = by or group
        return np.zeros(rows, dtype=np.int64) if only is None else only.codes
    codes = np.multiply(by.codes, len(group.factor.labels), dtype=np.int64)
    codes += group.codes
    if group.codes.min(initial=0) < 0:
        codes[group.codes < 0] = -1
    return codes
