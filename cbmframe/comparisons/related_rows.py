"""Withdraw the promise from a model whose rows share an unused id, and err together.

Normal rows in memory are put to a likelihood ratio instead, in `fitters/model/omitted.py`.
"""

from collections.abc import Iterator

import numpy as np

from cbmframe.arrays import Floats
from cbmframe.errors import quoted
from cbmframe.formula.rewriting import random_intercept
from cbmframe.guesses.dependence import MOST_CHECKED, score_variance_test
from cbmframe.means.fitted import Fitted
from cbmframe.means.fitters.model.diagnostics import LEVEL
from cbmframe.means.fitters.model.fit import FittedModel, SolvedAnalysis
from cbmframe.means.fitters.model.generalized import EventSolution
from cbmframe.notes import Note
from cbmframe.reduction.patterns import patterns_of
from cbmframe.reduction.records import AnalysisRows, Sample


def related_row_notes(fitted: Fitted, sample: Sample, size: int, *, always: bool) -> Iterator[Note]:
    """A breach for the analyses, of `size` comparisons each, whose scores go together by id."""
    if not isinstance(fitted, FittedModel) or fitted.design.crossing.random:
        return
    assert sample.rows is not None
    marked, name = np.zeros(len(fitted.analyses), np.bool_), ""
    for at, solved in fitted.solved():
        rows = sample.rows[at]
        if always or rows.copies is not None or isinstance(solved.solution, EventSolution):
            for name in rows.grouping:
                ids, each = rows.grouping[name].codes, np.arange(len(rows.outcome))
                scores = _scores(fitted, solved, rows)
                least = min(score_variance_test(x, each, ids, rows.copies) for x in scores)
                marked[at] = least * len(scores) < LEVEL / len(marked)
    if marked.any():
        yield Note(
            "breach",
            f"For {{outcomes}}, rows that share their {quoted(name)} are related, so errors may "
            f"exceed their bounds. Add {random_intercept(name)} to the formula, with no "
            f"distribution or scale; or use Anova with cluster={name!r}.",
            marked.repeat(size),
        )


def _scores(fitted: FittedModel, solved: SolvedAnalysis, rows: AnalysisRows) -> Floats:
    """Each row's residual times the design's first centred columns, shaped (column, row)."""
    residuals = solved.solution.residuals
    if isinstance(solved.solution, EventSolution):
        pattern, sizes = patterns_of(rows), 1.0 if rows.sizes is None else rows.sizes
        rate = solved.predicted if pattern is None else solved.predicted[pattern]
        residuals = rows.outcome - sizes * rate
    x = fitted.design.matrix(rows)[:, 1 : 1 + MOST_CHECKED]
    return np.asarray((x - np.average(x, axis=0, weights=rows.copies)).T * residuals)
