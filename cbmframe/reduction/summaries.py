"""Moments from a table that already holds each group's n, mean and sd."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cbmframe.arrays import Floats
from cbmframe.errors import DataError, FormulaError, quoted
from cbmframe.formula.terms import column_term
from cbmframe.reduction.moments import Moments, check_table
from cbmframe.reduction.records import Request, Sample
from cbmframe.reduction.rows import cell_codes
from cbmframe.reduction.source import open_source
from cbmframe.tables.factors import coded, compared_factor, rows_by_label
from cbmframe.tables.labels import Coded, factor_of, label_text, recoded
from cbmframe.tables.table import Table

_COLUMNS = ("n", "mean", "sd")


def read_summary(data: object, request: Request, file_options: Mapping[str, Any]) -> Sample:
    """A row for each cell. The left side of the formula only names the outcome."""
    source, formula, order = open_source(data, file_options), request.formula, request.order
    if len(formula.left) != 1 or len(formula.right) > 1:
        raise FormulaError(
            "A summary table holds one outcome and nothing to adjust for. Use a formula such as "
            "'y ~ group' or 'y ~ group | gene'."
        )
    try:
        terms = source.resolve([column_term(name) for name in _COLUMNS])
        for term in terms:
            source.is_numeric(term)
    except FormulaError as error:
        raise DataError(f"A summary table needs the columns n, mean and sd. {error}") from None
    right, split = source.resolve(formula.right), source.resolve([formula.by] if formula.by else [])
    table = source.load(terms, [*split, *right]).in_memory("A summary table")
    n, mean, sd = table.finite_values(terms)
    _check_rows(table, n, mean, sd)
    by = coded(split[0].name, table.encode(split[0]), table.notes) if split else None
    group = None
    if right:
        encoded = table.encode(right[0])
        rows, usable = rows_by_label(encoded), rows_by_label(encoded, n > 0) > 0
        rows = rows * len(n)  # one row for each group is no sign of a measurement
        factor, picks = compared_factor(right[0], encoded, rows, usable, order, table.notes)
        group = Coded(factor, recoded(encoded.codes, picks, len(encoded.labels)))
    factors = (factor_of(group), factor_of(by))
    size = check_table(1, *factors)
    codes = cell_codes(by, group, len(n))
    _refuse_first(table, (codes < 0) & (n > 0), "has no label. Give it one, or remove it.")
    kept = (n > 0).nonzero()[0]
    rows_of_cells = np.full(size, -1)
    rows_of_cells[codes[kept]] = kept
    repeats = (n > 0) & (rows_of_cells[np.maximum(codes, 0)] != np.arange(len(n)))
    _refuse_first(table, repeats, "has the same labels as a later row. Give each group once.")
    cells = Moments.of(*(np.append(each, 0.0)[rows_of_cells][None] for each in (n, mean, sd)))
    total = int(n.sum())
    return Sample.of_cells(
        cells, (formula.left[0].name,), *factors, n_obs=total, n_rows=total, notes=table.notes
    )


def _check_rows(table: Table, n: Floats, mean: Floats, sd: Floats) -> None:
    faults = (
        ("n", n, ~((n >= 0) & (n == np.floor(n)) & (n < 2**53)), "a whole number of 0 or more"),
        ("mean", mean, np.isnan(mean) & (n > 0), "a number"),
        ("sd", sd, (sd < 0) | (np.isnan(sd) & (n > 1)), "a number of 0 or more"),
    )
    for name, values, faulty, wanted in faults:
        if faulty.any():
            value = values[faulty.argmax()]
            shown = "missing" if np.isnan(value) else label_text(value)
            _refuse_first(table, faulty, f"needs {wanted} for {quoted(name)}, which is {shown}.")
    if not n.any():
        raise DataError("The summary table has no observations.")


def _refuse_first(table: Table, faulty: Any, fault: str) -> None:
    if faulty.any():
        raise DataError(f"In the summary table, {table.row_name(int(faulty.argmax()))} {fault}")
