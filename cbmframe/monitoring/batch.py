"""One batch of a user's rows, read and checked."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cbmframe.arrays import Labels
from cbmframe.errors import DataError, listed, quoted
from cbmframe.monitoring.plan import LARGEST_VALUE, Plan
from cbmframe.reduction.records import GroupRows
from cbmframe.reduction.roles import assign_roles
from cbmframe.reduction.rows import rows_of_table
from cbmframe.reduction.source import open_source


@dataclass(frozen=True, eq=False)
class Batch:
    """`levels` is the order that the type of the group column gives, with rows or without."""

    rows: GroupRows
    levels: Labels | None
    row_name: Callable[[int], str]

    def __len__(self) -> int:
        return self.rows.values.shape[1]

    def with_outcomes(self, outcomes: tuple[str, ...]) -> "Batch":
        """The batch with its outcomes in the order of earlier batches."""
        names = self.rows.outcomes
        if names == outcomes:
            return self
        places = {name.strip().casefold(): place for place, name in enumerate(names)}
        places |= {name: place for place, name in enumerate(names)}
        picks = [places.get(name, places.get(name.strip().casefold(), -1)) for name in outcomes]
        if sorted(picks) != list(range(len(names))):
            raise DataError(
                f"The monitor follows the outcomes {listed(outcomes)}, but these rows give "
                f"{listed(names)}. Every batch needs the same outcome columns."
            )
        rows = replace(self.rows, outcomes=outcomes, values=self.rows.values[picks])
        return replace(self, rows=rows)


def read_batch(plan: Plan, data: Any, file_options: Mapping[str, Any]) -> Batch:
    source = open_source(data, file_options)
    if not source.columns:  # as a frame made from no records is
        return Batch(GroupRows((), np.empty((0, 0)), None, None, None, (), ()), None, str)
    roles, loaded = assign_roles(source, plan.specification.formula, plan.paired)
    table = loaded.in_memory("A monitor")
    rows = rows_of_table(table, roles, plan.specification.order, batch=True)
    if (huge := np.abs(rows.values) > LARGEST_VALUE).any():
        outcome, row = np.argwhere(huge)[0]
        raise DataError(
            f"{quoted(rows.outcomes[outcome])} is {rows.values[outcome, row]:.3g} in "
            f"{table.row_name(int(row))}, too large for a monitor. Mend that value, or rescale "
            "the column."
        )
    encoded = roles.group and table.encode(roles.group)
    levels = encoded.labels if encoded and encoded.ordered else None
    return Batch(rows, levels, table.row_name)
