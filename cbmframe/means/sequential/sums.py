"""Running moments by the shifted-data algorithm, added in an order that no batching can change.

They are kept as sums of powers about the first value, which accumulate in one pass. That value is
among the data, so it is never far enough from the mean to cost more digits than the count has.
Tables here are shaped (column, comparison, step), with the columns of `kernels.sequential.columns`.

References
----------
Chan, Golub and LeVeque (1983), "Algorithms for computing the sample variance: analysis and
recommendations".
"""

from typing import NamedTuple

import numpy as np

from cbmframe.arrays import Bools, Floats, Ints
from cbmframe.kernels.sequential.columns import (
    BINOMIAL,
    CHANGES,
    LATEST,
    M2,
    M3,
    M4,
    M11,
    M12,
    M13,
    M21,
    M22,
    M31,
    MEAN,
    MEASURED,
    N_MOMENTS,
    N_SUMS,
    NOISE,
    ORIGIN,
    STEPS,
    WEIGHT,
    StoppingRule,
)
from cbmframe.means.sequential.design import StudyDesign, SumColumns
from cbmframe.means.sequential.tallies import higher_sums

# Conventional: two steps are tied within this much of each other, relative to their values.
ROUNDING = 8 * 2.0**-52

POWERS = {M11: (1, 1), M21: (2, 1), M12: (1, 2), M31: (3, 1), M22: (2, 2), M13: (1, 3)}
_NULL, _IS_RATIO, _LAW = map(StoppingRule._fields.index, ("null", "is_ratio", "law"))


class Feed(NamedTuple):
    """The observations on hand. Observation i of a cell is values[base[cell] + i]."""

    design: StudyDesign
    values: Floats
    amounts: Floats  # the trials or exposure behind each value; empty unless they are totals
    base: Ints


class _Term(NamedTuple):
    """One group's part in some steps: `values` is shaped (comparison, step, place in the block).

    Blocks shorter than the longest repeat their last value, which is not `real`.
    """

    weight: Floats
    values: Floats
    real: Bools
    size: Floats  # a block's observations, trials or exposure

    def total(self, values: Floats) -> Floats:
        return _block_sums(values, self.real)


def _block_sums(values: Floats, real: Bools) -> Floats:
    return values[..., 0] if values.shape[2] == 1 else (values * real).cumsum(axis=2)[..., -1]


def _terms(feed: Feed, rows: Ints, taken: Floats, length: int) -> list[_Term]:
    design, terms = feed.design, []
    series, contrast = np.divmod(rows, len(design.contrasts))
    steps = taken.astype(np.int64)[:, None] + np.arange(length)
    groups, weights = design.contrasts.groups[contrast].T, design.contrasts.weights[contrast].T
    for group, weight in zip(groups, weights, strict=True):
        block = design.block[group, None]
        first = feed.base[series * len(design.block) + group] + design.pilot[group]
        places, within = (first[:, None] + steps * block)[..., None], np.arange(block.max())
        if len(within) > 1:
            places = places + np.minimum(within, block - 1)[:, None]
        # Steps beyond a comparison's own supply read other values, and are never used.
        real, size = (within < block)[:, None], block.astype(float)
        if design.totals:
            size = _block_sums(feed.amounts.take(places, mode="clip"), real)
        terms.append(_Term(weight[:, None], feed.values.take(places, mode="clip"), real, size))
    return terms


def sums_after(feed: Feed, rules: Floats, rows: Ints, start: Floats, length: int) -> Floats:
    """The sums of some comparisons, at `start` and after each of their next `length` steps."""
    columns, terms = feed.design.columns, _terms(feed, rows, start[:, STEPS], length)
    table = np.empty((columns.width, len(rows), length + 1))
    table[..., 0] = start.T
    null, counted = rules[:, _NULL, None], rules[:, _LAW, None] >= BINOMIAL
    is_ratio = rules[:, _IS_RATIO, None] > 0
    scale = np.where(is_ratio, sum(np.maximum(term.weight, 0.0) for term in terms), 1.0)
    # The first value is taken out first, so that a large offset costs no digits.
    origin = 0.0 if feed.design.totals else terms[0].values[..., :1]
    y, magnitude, measured = np.zeros(1), np.zeros(1), np.zeros(1, np.bool_)
    for place, term in enumerate(terms):
        y = y + term.weight / scale / term.size * term.total(term.values - origin)
        magnitude = magnitude + np.abs(term.weight / scale) * np.abs(term.values).max(axis=2)
        measured = measured | ((term.values != 0) & (term.values != 1)).any(axis=2)
        if columns.group_sets:
            _add_group(table[(place + 1) * N_MOMENTS :], term)
        if columns.count_sets:
            _add_counts(table[columns.counts_at + place * N_SUMS :], term, scale)
    # The weights of a contrast sum to zero, so the origin comes back only for a single mean.
    shift = -null if len(terms) > 1 or feed.design.totals else terms[0].values[..., 0] - null
    if columns.has_bottom:
        bottom = sum(
            np.maximum(-term.weight, 0.0) / scale / term.size * term.total(term.values)
            for term in terms
        )
        shift = np.where(is_ratio & ~counted, (1 - null) * bottom, shift)
    size = np.abs(np.where(is_ratio, shift, null))
    deviations = _add(table, y + shift, ROUNDING * (magnitude + size))
    table[MEASURED, :, 1:] = measured
    np.maximum.accumulate(table[MEASURED], axis=1, out=table[MEASURED])
    if columns.has_bottom:
        _add_bottom(table[columns.bottom_at :], deviations, np.asarray(bottom))
    return table


def _add(table: Floats, y: Floats, rounding: Floats, real: Bools | None = None) -> Floats:
    """Accumulate one set of moments from its first step's, and give the values less the origin."""
    fresh, new = table[STEPS, :, 0] == 0, table[..., 1:]
    new[ORIGIN] = origin = np.where(fresh, y[:, 0], table[ORIGIN, :, 0])[:, None]
    deviations = y - origin if real is None else (y - origin) * real
    new[STEPS], new[MEAN], new[MEASURED] = 1.0 if real is None else real, deviations, 0.0
    np.multiply(deviations, deviations, out=new[M2])
    np.multiply(new[M2], deviations, out=new[M3])
    np.multiply(new[M2], new[M2], out=new[M4])
    new[LATEST], new[NOISE] = y, rounding
    new[CHANGES] = np.abs(y - table[LATEST, :, :-1]) > np.maximum(rounding, table[NOISE, :, :-1])
    new[CHANGES, fresh, 0] = 0.0
    np.cumsum(table[: CHANGES + 1], axis=2, out=table[: CHANGES + 1])
    return deviations


def _add_group(table: Floats, term: _Term) -> None:
    """The moments of one group's own observations."""
    rows, length, block = term.values.shape
    each = np.empty((N_MOMENTS, rows, length * block + 1))
    each[..., 0] = table[:N_MOMENTS, :, 0]
    real = np.tile(term.real[:, 0] & (term.weight != 0), length)
    values = np.where(term.weight[..., None] != 0, term.values, 0.0).reshape(rows, -1)
    _add(each, values, ROUNDING * np.abs(values), real)
    table[:N_MOMENTS] = each[..., ::block]


def _add_counts(table: Floats, term: _Term, scale: Floats) -> None:
    new = table[:N_SUMS, :, 1:]
    new[0], new[1], new[2] = term.total(term.values), term.size, 1 / term.size
    new[WEIGHT] = term.weight / scale
    np.cumsum(table[:WEIGHT], axis=2, out=table[:WEIGHT])


def _add_bottom(table: Floats, y: Floats, bottom: Floats) -> None:
    z = _add(table, bottom, ROUNDING * np.abs(bottom))
    ys, zs = ([x, x, x * x, x * x * x] for x in (y, z))
    for column, (i, j) in POWERS.items():
        table[column, :, 1:] = ys[i] * zs[j]
    np.cumsum(table[M11 : M13 + 1], axis=2, out=table[M11 : M13 + 1])


def mean_and_squares(sums: Floats) -> tuple[Floats, Floats, Floats]:
    """The mean, its distance from the origin, and the squares about it, of the first set."""
    shift = sums[MEAN] / np.maximum(sums[STEPS], 1.0)
    return sums[ORIGIN] + shift, shift, np.maximum(sums[M2] - shift * sums[MEAN], 0.0)


def centred(sums: Floats, columns: SumColumns) -> Floats:
    """Rows of running sums, with means and central moments in place of the sums of powers."""
    moments = sums.copy()
    for first in range(0, columns.bottom_at + columns.has_bottom, N_MOMENTS):
        s, m = sums.T[first:], moments.T[first:]
        m[MEAN], u, m[M2] = mean_and_squares(s)
        m[M3], m[M4] = higher_sums(u, s[MEAN], s[M2], s[M3], s[M4])
    if columns.has_bottom:
        y, z, m = sums.T, sums.T[columns.bottom_at :], moments.T[columns.bottom_at :]
        u, v, n = mean_and_squares(y)[1], mean_and_squares(z)[1], y[STEPS]
        m[M11] = z[M11] - n * u * v
        for own, a, b, twice, thrice in ((y, u, v, M21, M31), (z, v, u, M12, M13)):
            m[twice] = z[twice] - 2 * a * z[M11] - b * own[M2] + 2 * n * a * a * b
            m[thrice] = z[thrice] - 3 * a * (z[twice] - a * z[M11] - b * own[M2]) - b * own[M3]
            m[thrice] -= 3 * n * a * a * a * b
        m[M22] = z[M22] - 2 * (u * z[M12] + v * z[M21]) + u * u * z[M2] + v * v * y[M2]
        m[M22] += u * v * (4 * z[M11] - 3 * n * u * v)
    return moments
