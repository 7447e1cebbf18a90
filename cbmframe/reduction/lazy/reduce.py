"""Group rows inside an engine, and bring back one row for each cell."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from cbmframe.arrays import Floats
from cbmframe.reduction.moments import CANCELLATION, Moments
from cbmframe.tables.lazy.engines import settled
from cbmframe.tables.lazy.query import grouped, numbers, tally
from cbmframe.tables.lazy.table import LazyTable
from cbmframe.tables.table import Table

FEW_CELLS = 100_000  # for memory: more are counted before they are fetched
_SAMPLE_ROWS = 1_000  # conventional: the rows that give a first centre

# Is shown the grouped frame and its length, when that is great, and may refuse it.
SizeCheck = Callable[[Any, int], None]
# Each column to be summed, with the column of its masses if it has one.
_Values = Mapping[str, str | None]


def fetch_cells(table: LazyTable, cells: Any, check_size: SizeCheck) -> Table:
    """Fetch a grouped frame, but count it in the engine first if it proves to be long."""
    summary = table.fetch(cells.head(FEW_CELLS + 1))
    if summary.rows <= FEW_CELLS:
        return summary
    check_size(cells, tally(table.fetch(cells.select(size=nw.len())), "size"))
    return table.fetch(cells)


def reduce_in_engine(
    table: LazyTable,
    frame: Any,
    keys: Sequence[str],
    values: Sequence[str],
    counters: Mapping[str, Any],
    check_size: SizeCheck,
    masses: Mapping[str, str] | None = None,
) -> tuple[Table, Moments]:
    """The sums of `values` by `keys`, and a summary with the keys, `rows` and summed `counters`.

    `masses` names the column that says how much a row counts, for each value that has one.
    """
    masses = masses or {}
    needed = dict.fromkeys([*keys, *values, *counters, *masses.values()])
    frame = settled(frame.with_columns(**counters).select(*needed))
    weighed = {name: masses.get(name) for name in values}
    summary, cells = _reduce(table, frame, keys, weighed, counters, check_size)
    if (unit := cells.unit_for_cubes()) is None:
        return summary, cells
    # A second pass may order the cells differently, so all of its sums are used.
    unit = np.ldexp(1.0, np.frexp(unit)[1])  # a power of two loses no digit
    scaled = [nw.col(name) / each for name, each in zip(values, unit[:, 0].tolist(), strict=True)]
    summary, cells = _reduce(
        table, frame.with_columns(*scaled), keys, weighed, counters, check_size
    )
    lengths = ("centre", "shift", "spread", "least", "greatest")
    restored = {name: getattr(cells, name) * unit for name in lengths}
    return summary, replace(cells, squares=cells.squares * unit * unit, **restored)


def _reduce(
    table: LazyTable,
    frame: Any,
    keys: Sequence[str],
    values: _Values,
    counters: Mapping[str, Any],
    check_size: SizeCheck,
) -> tuple[Table, Moments]:
    """No engine's own variance is trusted. One pass about a common centre is enough unless some
    cell lies far from it; then each cell is centred on its own mean.
    """
    means = {f"centre_{name}": nw.col(name).mean() for name in values}
    sample = table.fetch(grouped(frame.head(_SAMPLE_ROWS), [], means))
    common = np.nansum(numbers(sample, *means), axis=1, keepdims=True)
    extras = {name: nw.col(name).sum() for name in counters}
    summary = fetch_cells(
        table, _sums(frame, keys, values, common[:, 0].tolist(), extras), check_size
    )
    cells, accurate = _cells(summary, values, common)
    if accurate:
        return summary, cells
    if not keys:
        centres = cells.centre + cells.shift
        summary = table.fetch(_sums(frame, keys, values, centres[:, 0].tolist(), extras))
        return summary, _cells(summary, values, centres)[0]
    own = grouped(frame, keys, means)
    if table.library == "polars":  # or it would hold the whole scan for its two readers
        own = nw.from_native(table.fetch_frame(own).native.lazy())
    frame = frame.join(settled(own), on=list(keys), how="left")
    extras |= {name: nw.col(name).max() for name in means}
    summary = table.fetch(_sums(frame, keys, values, list(map(nw.col, means)), extras))
    return summary, _cells(summary, values, numbers(summary, *means))[0]


def _sums(
    frame: Any,
    keys: Sequence[str],
    values: _Values,
    centres: Sequence[Any],
    extras: Mapping[str, Any],
) -> Any:
    deviations: dict[str, Any] = {}
    aggregates = {"rows": nw.len(), **extras}
    for (name, mass), centre in zip(values.items(), centres, strict=True):
        deviation = weighted = nw.col(name) - centre
        if mass is None:
            aggregates[f"size_{name}"] = nw.col(name).count()
        else:
            weighted = deviation * nw.col(mass)
            deviations[f"size_{name}"] = nw.when(~nw.col(name).is_null()).then(nw.col(mass))
        deviations[f"sum_{name}"] = weighted
        deviations[f"squares_{name}"] = weighted * deviation
        deviations[f"cubes_{name}"] = weighted * deviation * deviation
        aggregates[f"least_{name}"] = nw.col(name).min()
        aggregates[f"greatest_{name}"] = nw.col(name).max()
    aggregates |= {name: nw.col(name).sum() for name in deviations}
    return grouped(frame.with_columns(**deviations), keys, aggregates)


def _cells(summary: Table, values: _Values, centres: Floats) -> tuple[Moments, bool]:
    """The cells, and whether they kept their digits."""
    size, *sums, least, greatest = (
        np.nan_to_num(numbers(summary, *(f"{part}_{name}" for name in values)))
        for part in ("size", "sum", "squares", "cubes", "least", "greatest")
    )
    varies = greatest > least
    sums = [np.where(varies, each, 0.0) for each in sums]
    rows = np.broadcast_to(numbers(summary, "rows"), size.shape)
    centre = np.where(varies, np.nan_to_num(centres), least)
    cells = Moments.of_sums(rows, size, centre, sums, np.array([least, greatest]))
    return cells, not (sums[1] / CANCELLATION > cells.squares).any()
