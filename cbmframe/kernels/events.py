"""Rules on events that fixed samples apply to arrays, and a monitor's looks to single numbers."""

from typing import Any, TypeVar

from cbmframe.arrays import Floats
from cbmframe.kernels.compiler import subroutine

Value = TypeVar("Value", float, Floats)

# The `excess_score` from which rows are taken to vary more than their law allows: all groups
# together, one group alone, and a monitor's steps, which are judged again at every look.
POOLED_GATE, OWN_GATE, LOOK_GATE = 1.28, 2.33, 2.0

# With fewer than this, a group of discrete values may not have shown its rare ones yet.
FEW_EVENTS = 10


@subroutine
def excess_score(variation: Value, df: Value) -> Value:
    """The normal score of a chi-square over its df (Wilson and Hilferty, 1931)."""
    return (variation ** (1 / 3) - 1 + 2 / (9 * df)) * (4.5 * df) ** 0.5


@subroutine
def is_sparse(total: Value, squares: Value, rows: Value) -> Any:
    """Whether amounts with these sums vary as much as a few equal ones among many zeros would."""
    square = total * total
    return (square <= 0.0) | ((square < FEW_EVENTS * squares) & (square < rows / 3 * squares))
