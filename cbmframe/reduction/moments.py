"""The moments that every engine reduces rows to, and how they are summed and merged."""

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Self

import numpy as np

from cbmframe import limits
from cbmframe.arrays import Floats, Index, Ints, Labels
from cbmframe.errors import quoted
from cbmframe.formula.terms import LOGARITHMS, Node, Term, computed, rounding_scale
from cbmframe.kernels import moments as slot
from cbmframe.kernels.threads import map_blocks, slices
from cbmframe.tables.labels import Factor
from cbmframe.tables.table import LARGEST, SMALLEST, BaseTable, scale_error

EPSILON = float(np.finfo(float).eps)
# The most that squared deviations from a centre may exceed those from the mean: three digits.
CANCELLATION = 1e3
# Beyond this, or below its inverse, sums of cubes overflow or underflow.
_LARGEST_CUBED = 1e90

_COMPILE_FROM = 200_000  # for speed: values that repay a compiled loop,
_LOAD_COMPILER_FROM = 1_000_000  # and that repay loading numba
_BLOCK = 2**19  # for speed: values that a thread takes at once
_DOUBLE = 2 * EPSILON  # room for a few operations before the data reached us
_SINGLE = float(np.finfo(np.float32).eps) / 2


@dataclass(frozen=True, eq=False)
class Moments:
    """Sums that can be merged, with a cell in each column.

    They are shaped (outcome, cell) while rows are reduced, and (analysis, group) in a `Sample`. A
    mean is `centre + shift`, kept apart to keep its digits. `squares` sums the squared deviations
    from the mean. `spread` is of the order of a deviation, even where its square underflows.
    `rows` includes those with a missing value, and `count` does not. `skewness` is m₃/m₂^1.5, or 0
    in a constant cell. It is NaN where the rows were not seen, and so are `least` and `greatest`.
    """

    rows: Floats
    count: Floats
    centre: Floats
    shift: Floats
    squares: Floats
    spread: Floats
    skewness: Floats
    least: Floats
    greatest: Floats

    @classmethod
    def of(cls, count: Floats, mean: Floats, sd: Floats) -> Self:
        """The moments of cells that are known by their summaries."""
        sd = np.where(count > 1, sd, 0.0)
        with np.errstate(over="ignore"):
            squares = sd * sd * np.maximum(count - 1, 0)
        unseen = np.full((3, *count.shape), np.nan)
        return cls(count, count, mean, np.zeros(count.shape), squares, sd, *unseen)

    @classmethod
    def unfilled(cls, shape: tuple[int, ...]) -> Self:
        """Empty cells, for `put` to fill."""
        zeros = np.zeros(shape)
        return cls.combined(np.copy, cls.of(zeros, zeros, zeros))

    @classmethod
    def of_sums(
        cls, rows: Floats, count: Floats, centre: Floats, sums: Sequence[Floats], ends: Floats
    ) -> Self:
        """From the sums of deviations from `centre`, of their squares and of their cubes."""
        total, raw_squares, raw_cubes = sums
        filled = count > 0
        size = np.where(filled, count, 1.0)
        least, greatest = np.where(filled, ends, np.nan)
        with np.errstate(all="ignore"):
            shift = total / size
            squares = np.maximum(raw_squares - total * shift, 0.0)
            cubes = raw_cubes - shift * (3 * squares + total * shift)
            skewness = np.where(squares > 0, cubes / squares / np.sqrt(squares / size), 0.0)
            spread = np.where(filled, greatest - least, 0.0) / 2
        return cls(rows, count, centre, shift, squares, spread, skewness, least, greatest)

    @classmethod
    def combined(cls, join: Callable[..., Floats], *parts: Self) -> Self:
        """Apply one function to each field of the parts."""
        return cls(*(join(*[getattr(part, name) for part in parts]) for name in _FIELDS))

    def pick(self, outcomes: Index = slice(None), cells: Index = slice(None)) -> Self:
        """Some of the outcomes and some of the cells."""
        if isinstance(outcomes, slice):
            return type(self)(*[getattr(self, name)[outcomes, cells] for name in _FIELDS])
        return self.combined(lambda field: field[outcomes][:, cells], self)

    def put(self, rows: Index, parts: Self) -> None:
        """Fill in some rows of moments that are still being assembled."""
        for name in _FIELDS:
            getattr(self, name)[rows] = getattr(parts, name)

    def negated(self) -> Self:
        """The moments of the values' negatives."""
        return replace(
            self,
            centre=-self.centre,
            shift=-self.shift,
            skewness=-self.skewness,
            least=-self.greatest,
            greatest=-self.least,
        )

    def unit_for_cubes(self) -> Floats | None:
        """A column to divide the outcomes by, if some outcome's cubes were out of range."""
        spread = self.spread.max(axis=1, keepdims=True, initial=0.0)
        is_extreme = (spread > _LARGEST_CUBED) | (spread < 1 / _LARGEST_CUBED)
        is_extreme &= (spread >= SMALLEST) & (spread <= LARGEST)
        return np.where(is_extreme, spread, 1.0) if is_extreme.any() else None

    def magnitude(self) -> Floats:
        """The root mean square of the values."""
        return np.hypot(self.centre + self.shift, np.sqrt(self.squares / np.maximum(self.count, 1)))

    @cached_property
    def variance(self) -> Floats:
        """NaN under two values."""
        return self.squares / np.where(self.count > 1, self.count - 1, np.nan)

    @cached_property
    def origin(self) -> Floats:
        """A column of the points nearest 0 in each analysis's range of means."""
        by_group = np.ascontiguousarray(self._known_centre.T)  # a short last axis is slow to reduce
        least = np.fmin.reduce(by_group, initial=np.nan)
        greatest = np.fmax.reduce(by_group, initial=np.nan)
        return np.fmin(np.fmax(least, 0.0), greatest)[:, None]

    @cached_property
    def offset(self) -> Floats:
        """Means less `origin`, whose contrasts keep their digits far from 0. NaN where empty."""
        return (self._known_centre - self.origin) + self.shift

    @property
    def mean(self) -> Floats:
        return self.origin + self.offset

    @cached_property
    def _known_centre(self) -> Floats:
        return np.where(self.count > 0, self.centre, np.nan)


_FIELDS = [field.name for field in fields(Moments)]


def check_table(outcomes: int, group: Factor | None, by: Factor | None) -> int:
    """The number of cells for each outcome, once the whole table is known to be within limits."""
    factors = [factor for factor in (by, group) if factor is not None]
    cells = 1
    for factor in factors:
        cells *= len(factor.labels)
    if outcomes * cells > limits.MAX_CELLS:
        sizes = " and ".join(f"{quoted(each.name)} has {len(each.labels):,}" for each in factors)
        limits.check_cells(outcomes * cells, f"Use fewer outcomes or labels: {sizes} labels.")
    return cells


def reduce_rows(values: Labels, codes: Ints, cells: int, base: int = 0) -> Moments:
    """Sum `values`, shaped (outcome, row), by `codes - base`. An extra last cell takes the rest."""
    outcomes, rows = values.shape
    # The two agree to the last bit, so the choice may depend on what is already loaded.
    compile_from = _COMPILE_FROM if "numba" in sys.modules else _LOAD_COMPILER_FROM
    add = slot.add_rows if values.size >= compile_from else slot.add_few_rows
    length = max(_BLOCK, 32 * cells)
    row_blocks = slices(rows, length) or [slice(0, 0)]
    outcome_blocks = slices(outcomes, max(_BLOCK // max(rows, 1), 1))

    def reduce_block(block: tuple[slice, slice]) -> Moments:
        found = _reduce_block(add, values[block], codes[block[1]], base, cells + 1)
        if (unit := found.unit_for_cubes()) is None:
            return found
        scaled = _reduce_block(add, values[block] / unit, codes[block[1]], base, cells + 1)
        return replace(found, skewness=scaled.skewness)

    blocks = [(some, part) for some in outcome_blocks for part in row_blocks]
    parts = map_blocks(reduce_block, blocks, "Reading rows")
    if len(row_blocks) > 1:
        targets = np.tile(np.arange(cells + 1), len(row_blocks))
        parts = [
            pool(_joined(parts[some], axis=1), targets, cells + 1)
            for some in slices(len(parts), len(row_blocks))
        ]
    return parts[0] if len(parts) == 1 else _joined(parts, axis=0)


def reduce_counted(
    values: Floats, codes: Ints, cells: int, copies: Floats | None, weights: Floats | None = None
) -> Moments:
    """The same for rows that each stand for several `copies`, without a cell for the rest.

    `weights` act within each cell, and leave its count as it is.
    """
    if copies is None and weights is None:
        return reduce_rows(values, codes, cells).pick(cells=slice(cells))
    copies = np.ones(len(codes)) if copies is None else copies
    mass = copies if weights is None else copies * weights
    kept = (codes >= 0) & (mass > 0)
    rows = np.bincount(codes[kept], copies[kept], cells).astype(float)
    parts = []
    for outcome in values:
        known = kept & ~np.isnan(outcome)
        y, cell, each = outcome[known], codes[known], mass[known]
        count = np.bincount(cell, copies[known], cells).astype(float)
        ends = np.array([np.full(cells, np.inf), np.full(cells, -np.inf)])
        np.minimum.at(ends[0], cell, y)
        np.maximum.at(ends[1], cell, y)
        with np.errstate(all="ignore"):
            each = each * (count / np.bincount(cell, each, cells))[cell]
            centre = np.where(count > 0, ends[0], 0.0)
            centre += np.bincount(cell, each * (y - centre[cell]), cells) / np.maximum(count, 1)
            # In units of the range, so that no cube overflows.
            unit = np.ldexp(1.0, np.frexp(np.where(count > 0, ends[1] - ends[0], 1.0))[1])
            gap = (y - centre[cell]) / unit[cell]
            sums = [np.bincount(cell, each := each * gap, cells).astype(float) for _ in range(3)]
            found = Moments.of_sums(rows, count, centre, sums, ends)
            shift, squares = found.shift * unit, found.squares * unit * unit
        parts.append(replace(found, shift=shift, squares=squares))
    return Moments.combined(lambda *each: np.stack(each), *parts)


def _joined(parts: Sequence[Moments], axis: int) -> Moments:
    return Moments.combined(lambda *each: np.concatenate(each, axis=axis), *parts)


def _reduce_block(
    add: Callable[[Floats, Ints, int, Floats], None],
    values: Labels,
    codes: Ints,
    base: int,
    cells: int,
) -> Moments:
    # Read-only views throughout, so that one compiled version serves every library's arrays.
    values, codes = np.ascontiguousarray(values, float).view(), np.ascontiguousarray(codes).view()
    values.flags.writeable = codes.flags.writeable = False
    centres: float | Floats = np.nan
    with np.errstate(all="ignore"):
        for _ in range(2):
            sums = slot.empty_sums(len(values), cells)
            sums[..., slot.CENTRE] = centres
            add(values, codes, base, sums)
            # NumPy is quick along a long axis that is contiguous, and later steps keep this order.
            if len(values) > cells:
                table = sums.T.copy().transpose(0, 2, 1)
            else:
                table = sums.transpose(2, 0, 1).copy()
            centre, size, *powers = table[: slot.LEAST]
            found = Moments.of_sums(
                size + table[slot.MISSING],
                size,
                np.where(size > 0, centre, 0.0),
                powers,
                table[slot.LEAST : slot.MISSING],
            )
            if not (table[slot.SQUARES] > CANCELLATION * found.squares).any():
                break
            centres = centre + found.shift  # some first value was an outlier
    return found


def pool(parts: Moments, targets: Ints, cells: int) -> Moments:
    """Merge each cell into the one that `targets` names; -1 leaves it out (Chan et al. 1979)."""
    parts, targets = parts.pick(cells=targets >= 0), targets[targets >= 0]
    outcomes = len(parts.count)
    flat = targets + cells * np.arange(outcomes)[:, None]

    def total(values: Floats) -> Floats:
        return np.bincount(flat.ravel(), values.ravel(), outcomes * cells).astype(float)

    filled = parts.count > 0
    size, centre = total(parts.count), np.zeros(outcomes * cells)
    divisor = np.where(size > 0, size, 1.0)
    centre[flat[filled][::-1]] = parts.centre[filled][::-1]
    with np.errstate(all="ignore"):
        means = np.where(filled, (parts.centre - centre[flat]) + parts.shift, 0.0)
        shift = total(parts.count * means) / divisor
        gaps = np.where(filled, means - shift[flat], 0.0)
        squares = total(parts.squares + parts.count * gaps**2)
        spread = total(parts.count * (parts.spread + np.abs(gaps))) / divisor
        # In units of the merged SD, so that no cube overflows (Pébay 2008).
        sd = np.sqrt(squares / size)[flat]
        own, apart = np.sqrt(parts.squares / parts.count) / sd, gaps / sd
        cubes = parts.skewness * own * own * own + apart * (3 * own * own + apart * apart)
        skewness = total(np.where(filled & (sd > 0), parts.count * cubes, 0)) / divisor
        least, greatest = np.full(len(size), np.inf), np.full(len(size), -np.inf)
        np.minimum.at(least, flat[filled], parts.least[filled])
        np.maximum.at(greatest, flat[filled], parts.greatest[filled])
    ends = np.where(size > 0, [least, greatest], np.nan)
    merged = (total(parts.rows), size, centre, shift, squares, spread, skewness, *ends)
    return Moments(*(field.reshape(outcomes, cells) for field in merged))


def check_scale(outcomes: Sequence[str], cells: Moments) -> None:
    """Refuse data on a scale that would silently spoil the variances."""
    sound = np.abs(cells.centre) + cells.spread <= LARGEST
    sound &= cells.squares < np.inf
    if not sound.all():
        raise scale_error(outcomes[int(sound.all(axis=1).argmin())], large=True)
    faint = (cells.spread > 0) & (cells.spread < SMALLEST)
    if faint.any():
        raise scale_error(outcomes[int(faint.any(axis=1).argmax())], large=False)


def by_analysis(
    cells: Moments, outcomes: Sequence[str], groups: int, noise: Floats | None = None
) -> Moments:
    """Reshape cells that run through the groups within each `by` label as (analysis, group).

    A standard deviation up to `noise`, or that of rounding the values themselves, becomes 0.
    """
    check_scale(outcomes, cells)
    floor = 2 * EPSILON * np.abs(cells.centre)
    if noise is not None:
        floor = np.fmax(floor, noise)
    is_rounding = cells.squares / np.maximum(cells.count - 1, 1) <= floor * floor
    if np.count_nonzero(is_rounding):
        cells = replace(cells, squares=np.where(is_rounding, 0.0, cells.squares))
    if cells.count.shape[1] == groups:
        return cells
    shape = len(outcomes), -1, groups
    return Moments.combined(
        lambda field: (
            np.ascontiguousarray(field.reshape(shape).transpose(2, 1, 0)).reshape(groups, -1).T
        ),
        cells,
    )


class Rounding:
    """How much of an outcome's spread the rounding of its inputs could explain.

    A difference of nearly equal numbers carries the rounding error of the numbers themselves. So
    `terms` are the outcomes, followed by the sizes of those numbers, which are averaged too.
    """

    def __init__(self, table: BaseTable, outcomes: Sequence[Term], paired: bool) -> None:
        risky = ("+", "-", *LOGARITHMS) if paired else ("+", "-")
        self._table, self._outcomes, self._paired = table, outcomes, paired
        self._scaled = [
            position
            for position, term in enumerate(outcomes if computed(outcomes) else ())
            if _uses(term.node, risky)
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
