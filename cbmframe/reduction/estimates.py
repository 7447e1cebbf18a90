"""Ready-made estimates and standard errors, as checked arrays."""

from typing import Any

import numpy as np

from cbmframe.arrays import Floats, Labels
from cbmframe.errors import DataError, listed, quoted
from cbmframe.limits import check_comparisons


def read_estimates(
    estimate: Any, se: Any, *, n: Any, df: Any, labels: Any
) -> tuple[Labels, dict[str, Floats]]:
    """The labels, and a new array for each column that was given. NaN means missing."""
    given = {"estimate": estimate, "se": se}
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
