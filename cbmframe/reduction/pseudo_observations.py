"""Pseudo-observations: a few weighted rows that match the sufficient statistics of many.

Least squares and the cluster sandwich see only the count, means and covariances of the rows that
one cluster has in one cell. The symmetric sigma points of the unscented transform have the same.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np

from cbmframe.arrays import Floats, Index, Ints
from cbmframe.formula.roles import Roles
from cbmframe.kernels.threads import map_blocks, slices
from cbmframe.reduction.moments import Moments
from cbmframe.reduction.records import GroupRows
from cbmframe.tables.codes import cell_codes, compact, representatives

MOST_COVARIATES = 4  # for speed: the sums grow as a power of their number
_MANY_ROWS, _BLOCK = 10_000, 2**16  # for speed: fewer rows are used as they are
_FLAT = 1e-13  # the part of a variance that is no more than its rounding


def from_rows(rows: GroupRows, roles: Roles, complete: Index) -> GroupRows | None:
    """Those of the complete rows, or None where they cannot serve or would save little."""
    drawn, size = rows.drawn, rows.values.shape[1]
    covariates = [each for _, each in rows.covariates if isinstance(each, np.ndarray)]
    if drawn.cluster is None or drawn.weights is not None or size < _MANY_ROWS:
        return None
    if drawn.subject is not None and drawn.subject is not drawn.cluster:
        return None
    are_lines = len(covariates) == len(rows.covariates) <= MOST_COVARIATES
    if len(rows.values) > 1 or not are_lines or any(each.parts[1:] for each in roles.adjusting):
        return None
    cells = cell_codes(rows.by, rows.group, size)[complete]
    units = drawn.cluster[complete]
    width = int(cells.max()) + 1
    codes = np.multiply(units, width, dtype=np.intp)
    codes += cells
    codes, count = compact(codes, (int(units.max()) + 1) * width)
    if 4 * count * max(2 * len(covariates), 1) > len(codes):
        return None
    one = representatives(codes)
    one = one if isinstance(complete, slice) else np.arange(size)[complete][one]
    columns = [*covariates, rows.values[0]]
    with np.errstate(all="ignore"):
        copies, means, covariance = _moments(
            [each[complete] for each in columns],
            np.array([each[one] for each in columns]),
            codes,
            None if drawn.copies is None else drawn.copies[complete],
        )
    if not np.isfinite(covariance).all():
        return None
    return _matching(rows.of_rows(one), copies, means, covariance)


def _matching(labelled: GroupRows, copies: Floats, means: Floats, covariance: Floats) -> GroupRows:
    """Rows in place of each labelled one. The variables are its covariates, then its outcome."""
    reach = cholesky_columns(covariance)  # the outcome's own part needs no rows, only its size
    points, unseen = np.hstack([*sigma_points(means, reach[:-1])]), reach[-1, -1] ** 2
    times = points.shape[1] // len(copies)
    few = labelled.of_rows(np.tile(np.arange(len(copies)), times))
    drawn = few.drawn._replace(copies=np.tile(copies / times, times), unseen=np.tile(unseen, times))
    covariates = tuple(zip(dict(few.covariates), points[:-1], strict=True))
    return replace(few, values=points[-1:], covariates=covariates, drawn=drawn)


def _moments(
    columns: Sequence[Floats], centres: Floats, codes: Ints, copies: Floats | None
) -> tuple[Floats, Floats, Floats]:
    """Each code's count, its means as (column, code), and its covariances."""
    size, count = centres.shape
    pairs = list(combinations_with_replacement(range(size), 2))

    def of_block(some: slice) -> Floats:
        code, mass = codes[some], None if copies is None else copies[some]
        gaps = [each[some] - own.take(code) for each, own in zip(columns, centres, strict=True)]
        weighted = gaps if mass is None else [each * mass for each in gaps]
        terms = [mass, *weighted, *(weighted[i] * gaps[j] for i, j in pairs)]
        return np.array([np.bincount(code, each, count) for each in terms], float)

    blocks = slices(len(codes), max(_BLOCK, 8 * count))
    total, *sums = np.sum(map_blocks(of_block, blocks, "Reading clusters"), axis=0)
    shift, covariance = np.array(sums[:size]) / total, np.empty((size, size, count))
    for (i, j), products in zip(pairs, sums[size:], strict=True):
        covariance[i, j] = covariance[j, i] = products / total - shift[i] * shift[j]
    return total, centres + shift, covariance


def cholesky_columns(covariance: Floats) -> Floats:
    """Cholesky's columns, shaped (direction, variable, cell). One that is only rounding is 0."""
    left, found = covariance.copy(), np.zeros(covariance.shape)
    for at, column in enumerate(found):
        varies = left[at, at] > _FLAT * abs(covariance[at, at])
        column[:] = left[at] / np.sqrt(np.where(varies, left[at, at], np.inf))
        left -= column * column[:, None]
    return found


def sigma_points(means: Floats, reach: Floats) -> Floats:
    """Points of equal weight that have these means, and the covariances of these directions."""
    reach = reach * np.sqrt(len(reach))
    return np.concatenate([means + reach, means - reach]) if len(reach) else means[None]


def simplex_points(counts: Floats, means: Floats, products: Floats) -> tuple[Ints, Floats, Floats]:
    """The fewest points of whole weight that have each cell's count, means and mean products.

    They lie along Helmert's contrasts. Returns each one's cell, its weight, and its coordinates.
    """
    size = len(means) + 1
    weights = counts // size + (np.arange(size)[:, None] < counts % size)
    points = np.repeat(means[:, None], size, axis=1)
    if len(means):
        unit = np.sqrt(np.einsum("iic->ic", products))
        unit = np.where(unit > 0, unit, 1.0)
        values, vectors = np.linalg.eigh(
            ((products - means * means[:, None]) / unit / unit[:, None]).T
        )
        reach = (vectors * np.sqrt(np.where(values > _FLAT, values, 0.0))[:, None]).T * unit
        for at, direction in enumerate(reach[::-1], 1):
            before, own = weights[:at].sum(axis=0), weights[at]
            step = direction * np.sqrt(counts / np.maximum(before * own * (before + own), 1.0))
            points[:, :at] -= (step * own)[:, None]
            points[:, at] += step * before
    cell, place = np.nonzero(weights.T)
    return cell, weights[place, cell], points[:, place, cell]


def from_moments(labelled: GroupRows, moments: Sequence[Moments]) -> GroupRows:
    """Those with the same count and the same sums of y, of w, of w² and of w·y.

    The `moments` are the outcome's; and with weights, its unweighted ones and the weights' own.
    """
    means = [(each.centre + each.shift)[0] for each in moments]
    spread = (moments[0].squares / np.where(moments[0].count > 0, moments[0].count, 1.0))[0]
    if len(moments) == 1:
        return _matching(labelled, moments[0].count[0], means[0][None], spread[None, None])
    weighted, plain, weight = means
    count, least = moments[2].count[0], moments[2].least[0]
    with np.errstate(all="ignore"):
        varies = weight - least > 1e-9 * weight
        gap = np.where(varies, weight - least + moments[2].squares[0] / count / (weight - least), 0)
        share = np.where(varies, (weight - least) / gap, 0.0)
        share = np.where(share < 1, share, 0.0)
        rise = np.where(share > 0, weight * (weighted - plain) / (share * (1 - share) * gap), 0.0)
        shares = np.array([1 - share, share])
        weights = weight + gap * np.array([-share, 1 - share])
        values = plain + rise * np.array([-share, 1 - share])
        shown = (shares * weights * (values - weighted) ** 2).sum(axis=0) / weight

    both = labelled.of_rows(np.tile(np.arange(len(count)), 2))
    drawn = both.drawn._replace(
        weights=weights.ravel(), copies=(shares * count).ravel(), unseen=np.tile(spread - shown, 2)
    )
    return replace(both, values=values.reshape(1, -1), drawn=drawn)
