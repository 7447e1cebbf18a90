"""Data that come already reduced: each group's n, mean and sd, or estimates with their errors."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from cbmframe.arrays import Bools, Floats, Labels
from cbmframe.errors import DataError, FormulaError, OptionError, listed, quoted
from cbmframe.formula.crossing import Crossing, crossing_of
from cbmframe.formula.parser import Formula
from cbmframe.formula.roles import Roles
from cbmframe.formula.terms import column_term
from cbmframe.limits import check_comparisons
from cbmframe.reduction.cells import coded_groups
from cbmframe.reduction.moments import Moments, check_table
from cbmframe.reduction.records import Request, Sample
from cbmframe.sources.opening import open_source
from cbmframe.sources.source import Source
from cbmframe.tables.codes import cell_codes
from cbmframe.tables.factors import coded_split
from cbmframe.tables.labels import factor_of, label_text
from cbmframe.tables.table import Table

_ROUNDED = 1e-3  # conventional: correlations may have been printed to three decimals


def read_summary(data: object, request: Request, file_options: Mapping[str, Any]) -> Sample:
    """A row for each cell. The left side of the formula only names the outcome."""
    formula = request.formula
    if formula.stacked:
        raise OptionError("A summary table has a row for each group, so leave wide out.")
    source = open_source(data, file_options, replace(formula, left=()))
    if len(formula.left) != 1:
        raise FormulaError(
            "A summary table holds one outcome. Use a formula such as 'y ~ group' or "
            "'y ~ group | gene'."
        )
    if formula.left[0].quotient or request.success is not None:
        raise FormulaError(
            "A summary table holds n, mean and sd. For totals such as 'events / trials', or for "
            "labels with success=, use fit instead of fit_summary."
        )
    n_name, sd_name = (
        other if source.has(other) and not source.has(name) else name
        for name, other in (("n", "count"), ("sd", "std"))  # as pandas and polars name them
    )
    names = [n_name, "mean", *[sd_name] * (request.law is None or source.has(sd_name))]
    try:
        terms = source.resolve([column_term(name) for name in names])
        for term in terms:
            source.is_numeric(term)
    except FormulaError as error:
        raise DataError(f"A summary table needs the columns n, mean and sd. {error}") from None
    right, split = (
        source.resolve(formula.right),
        source.resolve(formula.by.parts if formula.by else []),
    )
    crossing = _crossing(source, formula) if len(right) > 1 else None
    right = right if crossing is None else crossing.factors
    table = source.load(terms, [*split, *right]).in_memory("A summary table")
    n, mean, *given = table.finite_values(terms)
    sd = given[0] if given else _sd_of_law(n, mean, request.law)
    _check_rows(table, n, mean, sd)
    by = formula.by and coded_split(formula.by, [*map(table.encode, split)], table.notes)
    group = None
    if right:
        roles = Roles(terms, right[0], None, None, (), crossing=crossing)
        roles = replace(roles, summed=True, order=request.order)
        group = coded_groups(roles, [*map(table.encode, right)], n > 0, table.notes, None)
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


def _sd_of_law(n: Floats, mean: Floats, law: str | None) -> Floats:
    variance = mean * (1 - mean) * n / np.maximum(n - 1, 1) if law == "binomial" else mean
    return np.sqrt(np.maximum(variance, 0.0))


def _crossing(source: Source, formula: Formula) -> Crossing:
    """The factors of a table of cells, which can hold no slope."""
    right, compared = (tuple(source.resolve(each)) for each in (formula.right, formula.compared))
    crossing = crossing_of(replace(formula, right=right, compared=compared), lambda _: False)
    if crossing.adjusting or not crossing.is_saturated:
        raise OptionError(
            "Adjusting for covariates needs the rows themselves. Use fit instead of fit_summary, "
            "or cross every factor of the table, as in 'y ~ a * b'."
        )
    return crossing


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


def _refuse_first(table: Table, faulty: Bools, fault: str) -> None:
    if faulty.any():
        raise DataError(f"In the summary table, {table.row_name(int(faulty.argmax()))} {fault}")


def read_estimates(
    estimate: object, se: object, *, n: object, df: object, labels: object
) -> tuple[Labels, dict[str, Floats]]:
    """The labels, and a new array for each column that was given. NaN means missing."""
    given: dict[str, Any] = {"estimate": estimate, "se": se}
    given |= {name: value for name, value in (("n", n), ("df", df)) if value is not None}
    index = _index(estimate)
    columns = {name: _numbers(name, _aligned(name, each, index)) for name, each in given.items()}
    size = len(columns["estimate"])
    if size == 0:
        raise DataError("estimate is empty, so there is nothing to decide.")
    check_comparisons(size, "Test fewer estimates at once.")
    for name, values in columns.items():
        if len(values) != size and np.ndim(given[name]) > 0:
            raise DataError(
                f"{name} has {len(values):,} values, but estimate has {size:,}. Give one number, "
                "or one for each estimate."
            )
        _check_range(name, values)
        columns[name] = values if len(values) == size else values.repeat(size)
    return _labels(index if labels is None else labels, size), columns


def read_covariance(estimate: object, cov: Any) -> Floats:
    """A covariance matrix, in the order of the estimates if both have labels."""
    index, size = _index(estimate), len(_numbers("estimate", estimate))
    if index is not None and hasattr(cov, "loc") and not cov.index.equals(index):
        if not (index.is_unique and index.isin(cov.index).all() and index.isin(cov.columns).all()):
            raise DataError(
                "cov lacks some labels of estimate. Give it a row and a column for each."
            )
        cov = cov.loc[index, index]
    elif index is not None and hasattr(cov, "loc") and set(cov.columns) == set(index):
        cov = cov[index]
    if np.shape(cov) != (size, size):
        raise DataError(f"cov must have {size:,} rows and columns, one for each estimate.")
    matrix = _numbers("cov", np.asarray(cov).ravel()).reshape(size, size)
    known = ~np.isnan(np.diagonal(matrix))
    part = matrix[np.ix_(known, known)]
    with np.errstate(all="ignore"):
        sd = np.sqrt(np.diagonal(part))
        correlations = part / np.outer(*[np.where(sd == 0, 1.0, sd)] * 2)
    if (
        not np.isfinite(correlations).all()
        or not np.allclose(correlations, correlations.T, atol=_ROUNDED)
        or np.linalg.eigvalsh(correlations).min(initial=0.0) < -_ROUNDED * len(part)
    ):
        raise DataError(
            "cov is not a covariance matrix: it must be symmetric and positive semi-definite."
        )
    return (matrix + matrix.T) / 2


def _index(column: Any) -> Any:
    return column.index if hasattr(column, "reindex") else None


def _aligned(name: str, column: Any, index: Any) -> Any:
    """Two pandas Series are matched by label, as pandas itself would match them."""
    own = _index(column)
    if own is None or index is None or own.equals(index):
        return column
    if not (own.is_unique and len(own) == len(index) and own.isin(index).all()):
        raise DataError(
            f"{name} and estimate have different labels ({listed(own, 3)} against "
            f"{listed(index, 3)}). Align them, or pass plain arrays to match them by position."
        )
    return column.reindex(index)


def _numbers(name: str, column: Any) -> Floats:
    try:
        if _index(column) is not None:
            column = column.to_numpy(dtype=np.float64, na_value=np.nan)
        elif np.ma.isMaskedArray(column):
            column = np.ma.filled(column.astype(np.float64), np.nan)
        values = np.array(column, dtype=np.float64, ndmin=1)
    except (TypeError, ValueError) as error:
        raise DataError(f"{name} must hold numbers: {error}.") from None
    if values.ndim > 1:
        raise DataError(f"{name} must be one column of numbers, not of shape {values.shape}.")
    return values


def _check_range(name: str, values: Floats) -> None:
    if name == "estimate":
        wrong, rule = np.isinf(values), "finite"
    elif name == "df":
        wrong, rule = values < 0.1, "at least 0.1"
    else:
        wrong = np.isinf(values) | (values < 0 if name == "se" else values <= 0)
        rule = "positive and finite"
    if wrong.any():
        at = int(wrong.argmax())
        raise DataError(f"{name} must be {rule}, but is {quoted(values[at])} at position {at}.")


def _labels(labels: Any, size: int) -> Labels:
    if labels is None:
        return np.arange(size)
    names = np.array([labels] if isinstance(labels, str) else labels, ndmin=1)
    if names.ndim > 1 or len(names) != size:
        raise DataError(f"labels must hold one name for each of the {size:,} estimates.")
    return names.astype(object) if names.dtype.kind == "U" else names
