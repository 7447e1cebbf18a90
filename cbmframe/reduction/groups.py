"""From a user's data and a request to a sample of moments."""

from collections.abc import Mapping
from typing import Any

from cbmframe.errors import FormulaError
from cbmframe.reduction.records import Request, Sample
from cbmframe.reduction.roles import assign_roles
from cbmframe.reduction.rows import rows_of_table, sample_of_table, split_sample
from cbmframe.reduction.source import open_source
from cbmframe.tables.table import Table

_NEEDS_ROWS = "Adjusting for covariates, or splitting the groups,"


def read_sample(data: object, request: Request, file_options: Mapping[str, Any]) -> Sample:
    """The moments of every cell, computed where the data are.

    A formula with groups yields at least two, each with some value; `paired` yields exactly two.
    """
    roles, table = assign_roles(open_source(data, file_options), request.formula, request.paired)
    if request.split is not None:
        return split_sample(table.in_memory(_NEEDS_ROWS), roles, request)
    if roles.needs_model:
        from cbmframe.reduction.regressors import sample_with_regressors

        if roles.crossing and not roles.crossing.is_saturated:
            raise FormulaError("Slopes by group and additive compared terms cannot be fitted.")
        rows = rows_of_table(table.in_memory(_NEEDS_ROWS), roles, request.order)
        return sample_with_regressors(rows, roles.adjusting)
    if isinstance(table, Table):
        return sample_of_table(table, roles, request.order)
    from cbmframe.reduction.lazy.groups import sample_in_engine

    return sample_in_engine(table, roles, request.order)
