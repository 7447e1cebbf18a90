"""How much of an outcome's spread the rounding of its inputs could explain.

A difference of nearly equal numbers carries the rounding error of the numbers themselves. So the
size of those is averaged too, as a further outcome.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from cbmframe.arrays import Floats
from cbmframe.formula.terms import LOGARITHMS, Node, Term, rounding_scale
from cbmframe.reduction.moments import EPSILON, Moments

if TYPE_CHECKING:
    from cbmframe.reduction.lazy.table import LazyTable
    from cbmframe.tables.table import Table

_DOUBLE = 2 * EPSILON  # room for a few operations before the data reached us
_SINGLE = float(np.finfo(np.float32).eps) / 2


class Rounding:
    """`terms` are the outcomes, followed by the rounding scales of those that need one."""

    def __init__(self, table: "Table | LazyTable", outcomes: Sequence[Term], paired: bool) -> None:
        risky = ("+", "-", *LOGARITHMS) if paired else ("+", "-")
        self._table, self._outcomes, self._paired = table, outcomes, paired
        self._scaled = [
            position
            for position, term in enumerate(outcomes)
            if type(term.node) is tuple and _uses(term.node, risky)
        ]
        scales = [Term(outcomes[at].name, rounding_scale(outcomes[at].node)) for at in self._scaled]
        self.terms = [*outcomes, *scales]

    def split(self, cells: Moments) -> tuple[Moments, Floats | None]:
        """The outcomes' own cells, and the standard deviation that rounding alone could give."""
        if not self._scaled and not self._paired:
            return cells, None
        count = len(self._outcomes)
        magnitude = cells.magnitude()
        scale = magnitude[:count] if self._paired else np.zeros_like(magnitude[:count])
        scale[self._scaled] = magnitude[count:]
        precision = np.full((count, 1), _DOUBLE)
        if single := self._table.single_precision:
            precision[[not single.isdisjoint(term.columns) for term in self._outcomes]] = _SINGLE
        return cells.pick(outcomes=slice(count)), scale * precision


def _uses(node: Node, operations: tuple[str, ...]) -> bool:
    return isinstance(node, tuple) and (
        node[0] in operations or any(_uses(operand, operations) for operand in node[1:])
    )
