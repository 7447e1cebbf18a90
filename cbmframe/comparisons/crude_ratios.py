"""Withdraw the promise from a ratio of sums whose adjustment leaves the crude difference in."""

from collections.abc import Iterator

import numpy as np

from cbmframe.arrays import Floats
from cbmframe.comparisons.specification import Specification
from cbmframe.errors import quoted
from cbmframe.formula.terms import spelt
from cbmframe.means.contrasts import Contrasts
from cbmframe.means.fitters.linear import LinearFit
from cbmframe.means.variances.base import fit_linear
from cbmframe.notes import Note
from cbmframe.reduction.records import Sample

# A bias, in standard errors, that matters. Conventional: it takes a test at 5% to 8%.
_MATERIAL = 0.5
# One that chance does not explain, in its own standard errors: the normal's 1% and 5% points.
_CLEAR, _CLEAR_IN_TABLES = 2.576, 1.96


def crude_ratio_notes(
    specification: Specification, fitted: LinearFit, sample: Sample, contrasts: Contrasts
) -> Iterator[Note]:
    """A breach for each outcome whose placebo differs between the groups.

    Chance imbalance, as in an experiment, is in the standard error already. But totals by block
    cannot show whether an imbalance is chance, and a formula with blocks asks for it to be removed.
    """
    assert sample.placebo is not None and sample.sums is not None
    placebo = sample.placebo.sample
    if placebo.observed.count.shape != sample.observed.count.shape:
        return
    with np.errstate(all="ignore"):
        bias, own = _estimates(fit_linear(placebo), contrasts)
        se = _estimates(fitted, contrasts)[1]
    pair = specification.paired if sample.is_paired else specification.sampling.subject
    clear = _CLEAR
    if sample.placebo.is_table:
        clear = 0.0 if pair is None else _CLEAR_IN_TABLES
    marked = np.abs(bias) > np.maximum(_MATERIAL * se, clear * own)
    marked &= ~np.isnan(sample.sums.denominator).all(axis=1, keepdims=True)
    outcome = np.arange(len(marked)) % len(sample.outcomes)
    for place in np.unique(outcome[marked.any(axis=1)])[:1]:
        name = sample.outcomes[place]
        bottom = name.rpartition("/")[2].strip()
        blocks = "" if pair is None else f" Write + C({spelt(pair)}) in place of paired."
        yield Note(
            "breach",
            f"The groups spread {quoted(bottom)} differently over what is adjusted for, and a "
            "ratio of sums keeps that mix, so {which} is still crude. To compare like with like, "
            'use Model with distribution="binomial" (events out of trials) or '
            f'distribution="poisson" (over an exposure); or else write I({name}) with '
            f"weights={bottom!r}.{blocks}",
            marked.ravel(),
        )


def _estimates(fitted: LinearFit, contrasts: Contrasts) -> tuple[Floats, Floats]:
    """The differences and their classical standard errors, shaped (analysis, contrast)."""
    found = fitted.pooled().estimates(contrasts)
    return found.estimate.reshape(-1, len(contrasts)), found.se.reshape(-1, len(contrasts))
