"""How far an SD errs in data that are not normal, which matters to standardized effects."""

from dataclasses import replace

import numpy as np

from cbmframe.arrays import Bools, Floats
from cbmframe.means.estimates import Estimates, Question
from cbmframe.means.laws.skewness import Shapes, distances_to_ends, normal_quantile
from cbmframe.notes import Note
from cbmframe.reduction.moments import Moments

_FALSE_ALARMS = 0.01
_MOST_GROWTH = 5.0  # an exponential law's is 4
_WIDENED = "The SD is less certain than in normal data in {which}, and that was allowed for."
_WILD = (
    "Tails this long leave the SD too uncertain for a margin in SDs in {which}. Give it in the "
    'units of the outcome with scale="difference", or analyse logarithms.'
)


def with_sd_errors(
    estimates: Estimates, question: Question, analyses: Bools, *, always: bool = False
) -> Estimates:
    """Fill `sd_errors` in the marked analyses that show skew or far outliers."""
    if not np.count_nonzero(question.standardized):
        return estimates
    sample, contrasts = question.sample, question.contrasts
    cells = sample.observed
    if estimates.residuals is not None and np.array_equal(estimates.residuals.count, cells.count):
        cells = estimates.residuals
    shapes, ends = Shapes.of_cells(cells), _extreme_scores(cells)
    alarms = _FALSE_ALARMS / (question.together or len(analyses))
    deviate = shapes.deviate.sum(axis=1) / np.sqrt(
        np.maximum((shapes.precision > 0).sum(axis=1), 1)
    )
    seen = np.abs(deviate) > normal_quantile(alarms / 2)
    rows = float(cells.count.sum(axis=1).max())
    seen |= np.fmax.reduce(ends, axis=(0, 2)) > normal_quantile(alarms / 2 / rows)
    seen = (seen | always) & analyses & shapes.precision.any(axis=1)
    if not seen.any():
        return estimates

    # No fourth moment is kept. Take a gamma law's, or that of the extremes with a normal rest.
    skewness = np.sinh(shapes.skew)
    rest = np.maximum(1 - (ends**2).sum(axis=0) / cells.count, 0.0)
    by_ends = (ends**4).sum(axis=0) / cells.count + 3 * rest**2
    kurtosis = np.fmax(3 + 1.5 * skewness**2, 3 + 2 * (by_ends - 3))
    # An SD that is too small comes with too little of either, so doubt them by a standard error.
    doubted = np.sinh(np.abs(shapes.skew) + np.sqrt(1 / np.maximum(shapes.precision, 1.0)))
    kurtosis = np.fmax(kurtosis, 3 + 1.5 * doubted**2)
    normal = np.nan_to_num(2 * cells.variance**2 / cells.count)
    noise = (normal * (kurtosis - 1) / 2).sum(axis=1, keepdims=True)
    growth = noise / normal.sum(axis=1, keepdims=True)
    correlation = np.zeros((len(analyses), len(contrasts)))
    if not sample.is_paired:
        # A mean's covariance with its own variance is the third moment over n.
        weights, terms = contrasts.term_weights, contrasts.terms
        third = (weights * terms(skewness * cells.variance**1.5 / cells.count)).sum(axis=0)
        square = (weights**2 * terms(cells.variance / cells.count)).sum(axis=0)
        correlation = np.nan_to_num(third / np.sqrt(square * noise))
    marked = seen.repeat(len(contrasts)) & question.standardized
    found = np.array([growth.repeat(len(contrasts)), correlation.ravel()])
    others = [[1.0], [0.0]] if estimates.sd_errors is None else estimates.sd_errors
    widened = replace(estimates, sd_errors=np.where(marked, found, others))
    hypotheses, total = question.hypotheses, np.nansum(cells.variance, axis=1, keepdims=True)
    farthest = np.fmax(np.abs(hypotheses.null), np.fmax(-hypotheses.low, hypotheses.high))
    from_sd = farthest**2 * (noise / (4 * total**2)).repeat(len(contrasts))
    wild = marked & (found[0] > _MOST_GROWTH) & (from_sd > estimates.se**2 / 2)
    return widened.noting(Note("correction", _WIDENED, marked & ~wild), Note("breach", _WILD, wild))


def _extreme_scores(cells: Moments) -> Floats:
    return np.array(distances_to_ends(cells)) / np.sqrt(cells.variance)
