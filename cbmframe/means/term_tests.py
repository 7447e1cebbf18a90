"""The classical F test of each term of a factorial, with equal weights on the cells (Type III)."""

from collections.abc import Sequence

import numpy as np

from cbmframe.arrays import Bools, Floats, Ints
from cbmframe.formula.crossing import CrossedTerm
from cbmframe.limits import check_cells
from cbmframe.means.classical import with_pvalue
from cbmframe.means.estimation.linear import wald_test
from cbmframe.means.estimation.pooled import pooled_variance
from cbmframe.reduction.cells import Cells
from cbmframe.reduction.records import Sample


def term_tests(sample: Sample, cells: Cells, terms: Sequence[CrossedTerm]) -> Floats:
    """The statistics and the p-values, shaped (2, analysis, term); NaN where there is no test."""
    count, size = sample.observed.count, len(cells.labels)
    check_cells(size * size, "The F tests need fewer combinations of levels.")
    found = np.full((2, len(count), len(terms)), np.nan)
    designs, design_of = np.unique(
        count if sample.adjustment is None else count > 0, axis=0, return_inverse=True
    )
    for place, term in enumerate(terms):
        effects = cells.effects(term.factors, zip(term.within, term.at, strict=True)).T
        basis = cells.basis if term.slope is None else cells.slopes[term.slope][1]
        for design, sizes in enumerate(designs):
            # Where the formula leaves out some interaction, the other cells fill an empty one.
            matrix = effects if basis is not None else _avoiding(effects, sizes == 0)
            if not len(matrix):
                continue
            analyses = np.flatnonzero(design_of.ravel() == design)
            if sample.adjustment is None:
                found[:, analyses, place] = _among_means(sample, analyses, matrix)
            else:
                before = 0 if term.slope is None else (1 + term.slope) * size
                tests = wald_test(sample, np.pad(matrix, ((0, 0), (before, 0))))
                found[:, analyses, place] = np.array(tests)[:, analyses]
    return found


def _avoiding(matrix: Floats, empty: Bools) -> Floats:
    """The combinations of a matrix's rows that need none of the empty cells."""
    if not empty.any():
        return matrix
    left, singular, _ = np.linalg.svd(matrix[:, empty])
    return left[:, (singular > 1e-9).sum() :].T @ matrix * ~empty


def _among_means(sample: Sample, analyses: Ints, matrix: Floats) -> tuple[Floats, Floats]:
    """For analyses whose cells have the same sizes."""
    covariance = matrix / np.maximum(sample.observed.count[analyses[0]], 1) @ matrix.T
    effects = matrix @ np.nan_to_num(sample.observed.offset[analyses]).T
    squares = (effects * np.linalg.solve(covariance, effects)).sum(axis=0)
    with np.errstate(all="ignore"):
        variance, df = pooled_variance(Sample.unlabelled(sample.observed.pick(outcomes=analyses)))
        return with_pvalue(squares / len(matrix) / variance, len(matrix), df)
