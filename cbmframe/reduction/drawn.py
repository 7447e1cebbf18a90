"""Read each row's cluster, subject, weight and count."""

from collections.abc import Sequence

import numpy as np

from cbmframe.arrays import Floats, Ints
from cbmframe.errors import DataError, quoted
from cbmframe.formula.terms import column_term
from cbmframe.reduction.sampling import RowSampling, Sampling
from cbmframe.reduction.totals import bad_count, compact
from cbmframe.tables.labels import label_text
from cbmframe.tables.table import Table

LARGEST_COUNT = 2.0**53
WEIGHT_RANGE = 1e-30, 1e30


def sampling_of_table(table: Table, sampling: Sampling) -> RowSampling:
    """Read and check the columns."""
    encoded = [table.encode(term) for term in sampling.labels]
    for each in encoded:
        table.notes += [note for note in each.notes if note not in table.notes]
    subject = None if sampling.subject is None else encoded.pop().codes
    weights = copies = None
    if sampling.weights is not None:
        weights = table.floats(column_term(sampling.weights))
        faulty = (weights != 0) & ((weights < WEIGHT_RANGE[0]) | (weights > WEIGHT_RANGE[1]))
        if faulty.any():
            row = int(faulty.argmax())
            raise DataError(
                f"{quoted(sampling.weights)} is {label_text(weights[row])} in "
                f"{table.row_name(row)}, but a weight must be 0, or lie between "
                f"{WEIGHT_RANGE[0]:g} and {WEIGHT_RANGE[1]:g}."
            )
    if sampling.counts is not None:
        copies = table.floats(column_term(sampling.counts))
        if (faulty := (copies < 0) | (copies % 1 > 0) | (copies > LARGEST_COUNT)).any():
            row = int(faulty.argmax())
            raise bad_count(sampling.counts, copies[row], table.row_name(row))
    cluster = combinations([each.codes for each in encoded]) if encoded else subject
    return RowSampling(cluster, subject, weights, copies)


def combinations(columns: Sequence[Ints]) -> Ints:
    """A code for each combination of codes; -1 where one is missing."""
    codes = columns[0]
    for other in columns[1:]:
        known = (codes >= 0) & (other >= 0)
        both = (codes.astype(np.int64) * (int(other.max()) + 1) + other) * known
        codes = np.where(known, compact(both, int(both.max()) + 1)[0], -1)
    return codes


def lies_within(inner: Ints, outer: Ints | Floats) -> bool:
    """Whether all the rows with one `inner` code have one `outer` value."""
    first = np.empty(int(inner.max()) + 1, outer.dtype)
    first[inner] = outer
    return bool((first[inner] == outer).all())
