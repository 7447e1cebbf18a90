"""What the data layer hands on: labels, rows and sufficient statistics."""

from dataclasses import dataclass

from cbmframe.arrays import Floats, Ints
from cbmframe.tables.labels import Coded, Factor


@dataclass(frozen=True)
class GroupRows:
    """Rows in their original order, for analyses that need more than moments.

    Nothing is dropped yet: a missing number is NaN, and a missing label has code -1. `values` has
    one row for each outcome. `covariates` pairs each further term's name with its column.
    """

    outcomes: tuple[str, ...]
    values: Floats
    group: Coded | None
    by: Coded | None
    pair: Coded | None
    covariates: tuple[tuple[str, Floats | Coded], ...]
    notes: tuple[str, ...]


@dataclass(frozen=True)
class GroupMoments:
    """The count, mean and variance of every cell, in arrays shaped (by, outcome, group).

    An absent `by` or `group` is an axis of length 1. A cell's mean is `origin + offset`, where
    `origin` is shaped (by, outcome, 1); contrasts use `offset`, which keeps its digits when the
    data sit far from zero. `offset` is NaN in an empty cell. `variance` is NaN under two rows,
    and exactly 0 where the values differ by no more than rounding.

    With pairs, the cells cover complete pairs only, and `differences` holds the second group
    minus the first as a single group. `n_obs` counts the rows that gave some outcome, and
    `n_dropped` the rest.
    """

    outcomes: tuple[str, ...]
    group: Factor | None
    by: Factor | None
    count: Ints
    origin: Floats
    offset: Floats
    variance: Floats
    n_obs: int
    n_dropped: int
    notes: tuple[str, ...]
    differences: "GroupMoments | None" = None


@dataclass(frozen=True)
class Totals:
    """One entry for each combination of labels, with the sums of its rows.

    `sums` has a row for each summed term, or the number of rows when no term is summed. `least`
    and `greatest` have a row for each term that should be constant within a combination, and
    are NaN where it is missing throughout. `first_rows` holds the position of each entry's first
    row, for `Source.row_name`, or is None from a lazy engine.
    """

    keys: tuple[Coded, ...]
    sums: Floats
    least: Floats
    greatest: Floats
    n_dropped: int
    notes: tuple[str, ...]
    first_rows: Ints | None = None
