"""Tests of overdispersion and of sparse amounts, for arrays and for a monitor's single numbers."""

from typing import Any, TypeVar

from cbmframe.arrays import Floats
from cbmframe.kernels.compiler import subroutine

Value = TypeVar("Value", float, Floats)

# Conventional: critical values of the dispersion test, at one-sided levels of 10% for all groups
# together, 1% for one group, and 2.3% for a monitor's steps, which are tested at every look.
POOLED_GATE, OWN_GATE, LOOK_GATE = 1.28, 2.33, 2.0

# Conventional: the textbook's least count for a normal approximation.
FEW_EVENTS = 10
_ROWS_PER_AMOUNT = 3  # conventional: with more rows for each, the values are mostly 0


@subroutine
def excess_score(mean_square: Value, df: Value) -> Value:
    """The normal score of a chi-square over its df (Wilson and Hilferty, 1931)."""
    return (mean_square ** (1 / 3) - 1 + 2 / (9 * df)) * (4.5 * df) ** 0.5


@subroutine
def is_sparse(total: Value, squares: Value, rows: Value) -> Any:
    """Whether Kish's effective number of amounts, (Σy)²/Σy², is few, and a small share of rows."""
    square = total * total
    is_few = (square < FEW_EVENTS * squares) & (square < rows / _ROWS_PER_AMOUNT * squares)
    return (square <= 0.0) | is_few
