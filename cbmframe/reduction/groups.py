"""From a user's data and a formula to group moments, or to coded rows."""

from collections.abc import Mapping, Sequence
from typing import Any

from cbmframe.errors import FormulaError, quoted
from cbmframe.formula.parser import Formula
from cbmframe.reduction.records import GroupMoments, GroupRows
from cbmframe.reduction.roles import assign_roles
from cbmframe.reduction.rows import moments_of_rows, moments_of_table, rows_of_table
from cbmframe.reduction.source import open_source
from cbmframe.reduction.summaries import moments_of_summary
from cbmframe.tables.labels import label_text, match_label
from cbmframe.tables.table import Table

__all__ = [
    "label_text",
    "match_label",
    "moments_of_rows",
    "read_moments",
    "read_rows",
    "read_summary",
]


def read_moments(
    data: Any,
    formula: Formula,
    *,
    order: Sequence[Any] | None = None,
    paired: object = None,
    file_options: Mapping[str, Any],
) -> GroupMoments:
    """The count, mean and variance of every cell, computed where the data are.

    A formula with groups yields at least two, each with some value; `paired` yields exactly two.
    """
    if len(formula.right) > 1:
        raise FormulaError(
            f"This analysis cannot adjust for {quoted(formula.right[1].name)}. Keep only the "
            "groups on the right of '~'."
        )
    roles, table = assign_roles(open_source(data, file_options), formula, paired)
    if isinstance(table, Table):
        return moments_of_table(table, roles, order)
    from cbmframe.reduction.lazy.groups import moments_in_engine

    return moments_in_engine(table, roles, order)


def read_rows(
    data: Any,
    formula: Formula,
    *,
    order: Sequence[Any] | None = None,
    paired: object = None,
    file_options: Mapping[str, Any],
    batch: bool = False,
) -> GroupRows:
    """Every row's outcomes and labels. The arrays may be views of the user's: never write to them.

    A monitor's `batch` may be empty, and may lack some of the groups in `order`, which its factor
    lists all the same.
    """
    roles, table = assign_roles(open_source(data, file_options), formula, paired)
    need = "A monitor" if batch else "Adjusting for covariates, or splitting the groups,"
    return rows_of_table(table.in_memory(need), roles, order, batch=batch)


def read_summary(
    data: Any,
    formula: Formula,
    *,
    order: Sequence[Any] | None = None,
    file_options: Mapping[str, Any],
) -> GroupMoments:
    """The moments in a table with the columns n, mean and sd, and one row for each cell."""
    return moments_of_summary(open_source(data, file_options), formula, order)
