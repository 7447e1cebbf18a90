"""Classical tests of equal means: Fisher's F, Type III F tests of terms, Welch's (1951) test,
a parametric bootstrap (Krishnamoorthy, Lu and Mathew, 2007) and Hayter's (1990) one-sided range.

Empty groups are ignored.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy import special

from cbmframe.arrays import Bools, Floats, Ints
from cbmframe.formula.crossing import CrossedTerm
from cbmframe.kernels.threads import map_blocks, slices
from cbmframe.limits import check_cells
from cbmframe.means.fitted import Fitted
from cbmframe.means.fitters.cell_means import fit_cell_means
from cbmframe.reduction.cells import Cells
from cbmframe.reduction.moments import Moments
from cbmframe.reduction.records import Sample

Test = tuple[Floats, Floats]  # each analysis's statistic and p-value; NaN where there is none
# From means and their squared standard errors, both shaped (draw, group).
Statistic = Callable[[Floats, Floats], Floats]

_BLOCK_CELLS = 50_000


def classical_tests(
    fitted: Fitted, sample: Sample, ordered: bool, draws: int, seed: int
) -> dict[str, Test]:
    """The tests that suit a sample, by name."""
    if sample.modelled:
        return {"F": equal_means_test(fitted, sample.observed.count > 0)}
    simulated = {"bootstrap": between_groups}
    if ordered:
        simulated["Hayter"] = largest_rise
    found = bootstrap_tests(sample.observed, list(simulated.values()), draws, seed)
    tests = {"F": f_test(sample.observed), "Welch": welch_test(sample.observed)}
    return tests | dict(zip(simulated, found, strict=True))


def weighted_spread(means: Floats, weights: Floats) -> Floats:
    """Σ w·(mean − weighted mean)², along the last axis."""
    centre = (weights * means).sum(axis=-1, keepdims=True) / weights.sum(axis=-1, keepdims=True)
    return (weights * (means - centre) ** 2).sum(axis=-1)


def f_test(cells: Moments) -> Test:
    """The one-way analysis of variance."""
    with np.errstate(all="ignore"):
        model = fit_cell_means(cells, cells)
        between = weighted_spread(np.nan_to_num(cells.offset), cells.count)
        groups = (cells.count > 0).sum(axis=1) - 1
        return with_pvalue(between / groups / model.variance, groups, model.residual_df)


def equal_means_test(fitted: Fitted, present: Bools) -> Test:
    """The test of the groups after every other term."""
    steps = np.diff(np.eye(present.shape[1]), axis=0)
    statistic, pvalue = _where_present(fitted, present, lambda has: _avoiding(steps, ~has))
    return statistic, pvalue


def term_tests(
    fitted: Fitted, present: Bools, cells: Cells, terms: Sequence[CrossedTerm]
) -> Floats:
    """Type III tests, with equal weights on the cells, shaped (2, analysis, term)."""
    size = len(cells.labels)
    check_cells(size * size, "The F tests need fewer combinations of levels.")

    def hypothesis(term: CrossedTerm, has: Bools) -> Floats:
        matrix = cells.effects(term.factors, zip(term.within, term.at, strict=True)).T
        # Where the formula leaves out some interaction, the other cells fill an empty one.
        if (cells.basis if term.slope is None else cells.slopes[term.slope][1]) is None:
            matrix = _avoiding(matrix, ~has)
        return np.pad(matrix, ((0, 0), (0 if term.slope is None else (1 + term.slope) * size, 0)))

    tests = [_where_present(fitted, present, partial(hypothesis, term)) for term in terms]
    return np.stack(tests, axis=2)


def _where_present(fitted: Fitted, present: Bools, hypothesis: Callable[[Bools], Floats]) -> Floats:
    """Wald's tests of a matrix that depends on which cells each analysis has."""
    found = np.full((2, len(present)), np.nan)
    with np.errstate(all="ignore"):
        for pattern in np.unique(present, axis=0):
            if len(matrix := hypothesis(pattern)):
                at = (present == pattern).all(axis=1)
                found[:, at] = fitted.classical().wald_test(matrix, at)[:2, at]
    return found


def _avoiding(matrix: Floats, empty: Bools) -> Floats:
    """The combinations of a matrix's rows that need none of the empty cells."""
    if not empty.any():
        return matrix
    left, singular, _ = np.linalg.svd(matrix[:, empty])
    return left[:, (singular > 1e-9).sum() :].T @ matrix * ~empty


def welch_test(cells: Moments) -> Test:
    """Welch's (1951) test, for unequal variances."""
    present = cells.count > 0
    k = present.sum(axis=1)
    with np.errstate(all="ignore"):
        weights = np.where(present, cells.count / cells.variance, 0.0)
        lost = (1 - weights / weights.sum(axis=1, keepdims=True)) ** 2 / (cells.count - 1)
        noise = np.where(present, lost, 0.0).sum(axis=1) / (k * k - 1)
        spread = weighted_spread(np.nan_to_num(cells.offset), weights)
        return with_pvalue(spread / (k - 1) / (1 + 2 * (k - 2) * noise), k - 1, 1 / (3 * noise))


def with_pvalue(statistic: Floats, between_df: Ints | int, within_df: Floats) -> Test:
    """An F statistic, or NaN where it is not finite, and its p-value."""
    statistic = np.where(np.isfinite(statistic), statistic, np.nan)
    return statistic, special.fdtrc(between_df, within_df, statistic)


def between_groups(means: Floats, squares: Floats) -> Floats:
    """The precision-weighted sum of squares of Krishnamoorthy, Lu and Mathew (2007)."""
    return weighted_spread(means, 1 / squares)


def largest_rise(means: Floats, squares: Floats) -> Floats:
    """Hayter's (1990) one-sided range: the largest Welch t of a later group over an earlier one."""
    largest = np.full(len(means), -np.inf)
    for gap in range(1, means.shape[1]):
        t = (means[:, gap:] - means[:, :-gap]) / np.sqrt(squares[:, gap:] + squares[:, :-gap])
        largest = np.maximum(largest, t.max(axis=1))
    return largest


def bootstrap_tests(
    cells: Moments, statistics: Sequence[Statistic], draws: int, seed: int
) -> list[Test]:
    """Each statistic with its p-value, (1 + hits)/(1 + draws)."""
    present = cells.count > 0
    usable = ((cells.variance > 0) | ~present).all(axis=1) & (present.sum(axis=1) > 1)
    observed = np.full((len(usable), len(statistics)), np.nan)

    def groups_of(i: int) -> tuple[Floats, Floats]:
        count = cells.count[i, present[i]]
        return cells.variance[i, present[i]] / count, count - 1.0

    for i in np.flatnonzero(usable).tolist():
        means, squares = cells.offset[i, present[i]], groups_of(i)[0]
        observed[i] = [statistic(means[None], squares[None])[0] for statistic in statistics]

    def count_hits(block: tuple[int, slice]) -> list[int]:
        (i, part), (squares, df) = block, groups_of(block[0])
        rng, shape = np.random.default_rng([seed, i, part.start]), (part.stop - part.start, len(df))
        means = rng.standard_normal(shape) * np.sqrt(squares)
        drawn = squares * rng.chisquare(df, shape) / df
        pairs = zip(statistics, observed[i], strict=True)
        return [int((statistic(means, drawn) >= value).sum()) for statistic, value in pairs]

    parts = slices(draws, max(_BLOCK_CELLS // present.shape[1], 1))
    blocks = [(int(i), part) for i in np.flatnonzero(usable) for part in parts]
    hits = np.array(map_blocks(count_hits, blocks, "Bootstrap"))
    pvalues = np.full(observed.shape, np.nan)
    pvalues[usable] = (1 + hits.reshape(-1, len(parts), len(statistics)).sum(axis=1)) / (1 + draws)
    return list(zip(observed.T, pvalues.T, strict=True))
