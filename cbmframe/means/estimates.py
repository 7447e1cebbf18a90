"""From group moments to each comparison's estimate, standard error and degrees of freedom."""

from dataclasses import dataclass, replace

import numpy as np

from cbmframe.arrays import Bools, Floats, Ints
from cbmframe.means.contrasts import Contrasts


@dataclass(frozen=True, eq=False)
class Adjustment:
    """What a linear model adds to its adjusted means, for each analysis.

    A contrast c has variance `variance`·(Σ c²/count + |Σ c·leverage|²), where `leverage` is shaped
    (analysis, group, coefficient).
    """

    variance: Floats
    df: Floats
    leverage: Floats


@dataclass(frozen=True, eq=False)
class Cells:
    """Moments shaped (analysis, group). A mean is `origin` + `offset`."""

    count: Ints
    origin: Floats
    offset: Floats
    variance: Floats
    adjustment: Adjustment | None = None
    variance_count: Ints | None = None  # where the variance comes from other rows than the mean


@dataclass(frozen=True, eq=False)
class Estimates:
    """One element for each comparison. `n` is the effective size, ϑ²/se².

    With separate variances, `df` is Satterthwaite's. The statistic's true law then lies between
    Student's on `least_df` and on `most_df` (Mickey and Brown, 1966), and `uneven` marks tiny
    groups in a lopsided design. `interval` holds the ends of Stein's interval, over the variance.
    """

    estimate: Floats
    se: Floats
    df: Floats
    n: Floats
    least_df: Floats | None = None
    most_df: Floats | None = None
    uneven: Bools | None = None
    interval: tuple[Floats, Floats] | None = None
    true_df: Floats | None = None  # of a variance that is estimated, but treated as known


_TINY_GROUP = 6


def _used(values: Floats | Ints, contrasts: Contrasts) -> Floats:
    """Values shaped (term, analysis, contrast), so that sums over terms are whole-array steps."""
    return np.asarray(values, np.float64)[:, contrasts.groups.T].transpose(1, 0, 2)


def _weights(contrasts: Contrasts) -> Floats:
    return contrasts.weights.T[:, None, :]


def _estimate(cells: Cells, contrasts: Contrasts) -> Floats:
    estimate = (_weights(contrasts) * _used(cells.offset, contrasts)).sum(axis=0)
    return (estimate + cells.origin if contrasts.kind == "mean" else estimate).ravel()


def _leverage(cells: Cells, contrasts: Contrasts) -> Floats | float:
    if cells.adjustment is None:
        return 0.0
    leverage = cells.adjustment.leverage
    parts = []
    for rows in np.array_split(np.arange(len(contrasts)), len(contrasts) // 4096 + 1):
        used = leverage[:, contrasts.groups[rows]] * contrasts.weights[rows, :, None]
        parts.append((used.sum(axis=2) ** 2).sum(axis=2))
    return np.concatenate(parts, axis=1)


def _satterthwaite(parts: Floats, count: Floats) -> Floats:
    """The df of a sum of variances' `parts`, each estimated from `count` values."""
    return 1 / ((parts / parts.sum(axis=0)) ** 2 / (count - 1)).sum(axis=0)


def first_part(split: Floats, size: Ints) -> Floats:
    """How many of a group's rows estimate its variance. `split` is a fraction, or that number."""
    return np.where(split < 1, np.floor(split * size + 1e-9), split)


def with_known_variances(cells: Cells, contrasts: Contrasts, variance: Floats) -> Estimates:
    """Treat `variance`, shaped like the cells, as exact."""
    terms = _weights(contrasts) ** 2 * _used(variance, contrasts)
    square = (terms / _used(cells.count, contrasts)).sum(axis=0)
    if cells.adjustment is not None:
        square = square + variance[:, :1] * _leverage(cells, contrasts)
    n = (terms.sum(axis=0) / square).ravel()
    return Estimates(_estimate(cells, contrasts), np.sqrt(square).ravel(), n * 0 + np.inf, n)


def with_separate_variances(cells: Cells, contrasts: Contrasts) -> Estimates:
    """Welch's standard error."""
    count = _used(cells.count, contrasts)
    terms = _weights(contrasts) ** 2 * _used(cells.variance, contrasts)
    parts = terms / count
    square = parts.sum(axis=0)
    smallest = count.min(axis=0)
    df = smallest - 1 if contrasts.kind == "mean" else _satterthwaite(parts, count)
    return Estimates(
        _estimate(cells, contrasts),
        np.sqrt(square).ravel(),
        df.ravel(),
        (terms.sum(axis=0) / square).ravel(),
        least_df=(smallest - 1).ravel(),
        most_df=((count - 1) * (_weights(contrasts) != 0)).sum(axis=0).ravel(),
        uneven=((smallest < _TINY_GROUP) & _is_lopsided(count, contrasts)).ravel(),
    )


def _is_lopsided(count: Floats, contrasts: Contrasts) -> Bools:
    """Unequal sizes, or one group set against the average of several, which acts as a large one."""
    squares = contrasts.weights**2
    one_dominates = 2 * squares.max(axis=1) > squares.sum(axis=1) * (1 + 1e-9)
    return (count.min(axis=0) != count.max(axis=0)) | one_dominates


def with_split_variances(cells: Cells, contrasts: Contrasts) -> Estimates:
    """Treat variances from other rows as exact."""
    known = with_known_variances(cells, contrasts, cells.variance)
    if cells.variance_count is None:
        return known
    parts = _weights(contrasts) ** 2 * _used(cells.variance / cells.count, contrasts)
    df = _satterthwaite(parts, _used(cells.variance_count, contrasts))
    return replace(known, true_df=df.ravel())


def pooled_variance(cells: Cells) -> tuple[Floats, Floats]:
    """Each analysis's residual variance, and its degrees of freedom."""
    if cells.adjustment is not None:
        return cells.adjustment.variance, cells.adjustment.df
    free = np.maximum(cells.count - 1.0, 0.0)
    df = free.sum(axis=1)
    return np.where(free > 0, free * cells.variance, 0.0).sum(axis=1) / df, df


def with_pooled_variance(cells: Cells, contrasts: Contrasts) -> Estimates:
    """One variance for all groups, as in the linear model."""
    variance, df = pooled_variance(cells)
    known = with_known_variances(
        cells, contrasts, np.broadcast_to(variance[:, None], cells.count.shape)
    )
    return replace(known, df=np.repeat(df, len(contrasts)))


def with_variance_interval(cells: Cells, contrasts: Contrasts, tail: float) -> Estimates:
    """The sample variances, with the ANOVA paper's interval for them (eq. 22-23)."""
    from scipy.special import chdtri

    known = with_known_variances(cells, contrasts, cells.variance)
    terms = _weights(contrasts) ** 2 * _used(cells.variance, contrasts)
    sizes, position = np.unique(cells.count, return_inverse=True)

    def end(upper_tail: float) -> Floats:
        stretch = ((sizes - 1) / chdtri(sizes - 1, upper_tail))[position].reshape(cells.count.shape)
        return ((terms * _used(stretch, contrasts)).sum(axis=0) / terms.sum(axis=0)).ravel()

    return replace(known, interval=(end(tail), end(1 - tail)))
