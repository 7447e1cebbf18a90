"""The kurtosis-adjusted variance of s, for standardized effects in data that are not normal.

Var(s²) ≈ σ⁴(κ − 1)/n and Cov(mean, s²) = μ₃/n (Cramér, 1946, "Mathematical Methods of Statistics").
No fourth moment is kept, so the estimate of κ, and the tests that call for it, are this package's.
"""

from dataclasses import replace

import numpy as np

from cbmframe.arrays import Bools
from cbmframe.means.effects import normal_quantile
from cbmframe.means.estimates import Estimates, Question
from cbmframe.means.laws.skewness import (
    GAMMA_KURTOSIS,
    SampleSkewness,
    distances_to_ends,
)
from cbmframe.notes import Note

_LEVEL = 0.01  # conventional: the familywise level of the tests for skewness and outliers
# Fitted to the standardized cases in examples/skewed_outcomes.py.
_EXTREMES_FACTOR = 2  # the excess kurtosis, over that which the two extremes alone give
_MOST_INFLATION = 5.0  # of Var(s²), for a promise; an exponential law's is 4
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
    shapes, ends = (
        SampleSkewness.of_cells(cells),
        distances_to_ends(cells) / np.sqrt(cells.variance),
    )
    level = _LEVEL / (question.together or len(analyses))
    z = shapes.z.sum(axis=1) / np.sqrt(np.maximum((shapes.precision > 0).sum(axis=1), 1))
    seen = np.abs(z) > normal_quantile(level / 2)
    rows = float(cells.count.sum(axis=1).max())
    seen |= np.fmax.reduce(ends, axis=(0, 2)) > normal_quantile(level / 2 / rows)
    seen = (seen | always) & analyses & shapes.precision.any(axis=1)
    if not seen.any():
        return estimates

    # Take a gamma law's kurtosis, or that of the extremes with a normal rest.
    skewness = np.sinh(shapes.asinh)
    rest = np.maximum(1 - (ends**2).sum(axis=0) / cells.count, 0.0)
    by_ends = (ends**4).sum(axis=0) / cells.count + 3 * rest**2
    kurtosis = np.fmax(3 + GAMMA_KURTOSIS * skewness**2, 3 + _EXTREMES_FACTOR * (by_ends - 3))
    # An SD that is too small comes with too little of either, so doubt them by a standard error.
    doubted = np.sinh(np.abs(shapes.asinh) + np.sqrt(1 / np.maximum(shapes.precision, 1.0)))
    kurtosis = np.fmax(kurtosis, 3 + GAMMA_KURTOSIS * doubted**2)
    normal = np.nan_to_num(2 * cells.variance**2 / cells.count)
    variance = (normal * (kurtosis - 1) / 2).sum(axis=1, keepdims=True)
    inflation = variance / normal.sum(axis=1, keepdims=True)
    correlation = np.zeros((len(analyses), len(contrasts)))
    if not sample.is_paired:
        # A mean's covariance with its own variance is the third moment over n.
        weights, terms = contrasts.term_weights, contrasts.terms
        third = (weights * terms(skewness * cells.variance**1.5 / cells.count)).sum(axis=0)
        square = (weights**2 * terms(cells.variance / cells.count)).sum(axis=0)
        correlation = np.nan_to_num(third / np.sqrt(square * variance))
    marked = seen.repeat(len(contrasts)) & question.standardized
    found = np.array([inflation.repeat(len(contrasts)), correlation.ravel()])
    others = [[1.0], [0.0]] if estimates.sd_errors is None else estimates.sd_errors
    widened = replace(estimates, sd_errors=np.where(marked, found, others))
    hypotheses, total = question.hypotheses, np.nansum(cells.variance, axis=1, keepdims=True)
    farthest = np.fmax(np.abs(hypotheses.null), np.fmax(-hypotheses.low, hypotheses.high))
    from_sd = farthest**2 * (variance / (4 * total**2)).repeat(len(contrasts))
    wild = marked & (found[0] > _MOST_INFLATION) & (from_sd > estimates.se**2 / 2)
    return widened.noting(Note("correction", _WIDENED, marked & ~wild), Note("breach", _WILD, wild))
