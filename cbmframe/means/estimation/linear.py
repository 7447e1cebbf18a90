"""Group means adjusted for blocks and covariates, by least squares."""

from dataclasses import replace

import numpy as np

from cbmframe.arrays import Floats
from cbmframe.progress import track
from cbmframe.reduction.records import OWN_PART, Adjustment, CrossProducts, Sample


def adjusted(sample: Sample) -> Sample:
    """Adjust each analysis's means to its own average of each regressor, if there are any."""
    if sample.regressors is None:
        return sample
    offset = sample.observed.shift.copy()
    variance, df = np.full((2, len(offset)), np.nan)
    leverage = np.zeros((*offset.shape, len(sample.regressors.terms)))
    for i, products in track(enumerate(sample.regressors.products()), "Adjusting", len(offset)):
        if products is not None:
            shift, variance[i], df[i], leverage[i] = _solve(products)
            offset[i] -= shift
    return replace(
        sample,
        compared=replace(sample.observed, shift=offset),
        regressors=None,
        adjustment=Adjustment(variance, df, leverage),
    )


def _solve(reduced: CrossProducts) -> tuple[Floats, float, float, Floats]:
    """The shift of each mean, the residual variance and df, and the leverage.

    One analysis of many may lack some levels of a block, so this allows for a deficient rank.
    """
    scale = np.maximum(reduced.negligible[:-1] / OWN_PART, 1e-300)
    left, singular, right = np.linalg.svd(reduced.factor[:-1, :-1] / scale)
    kept = singular > OWN_PART / 100
    gaps = (reduced.means[:, :-1] / scale) @ right.T
    projected = left.T @ reduced.factor[:-1, -1]
    leverage = np.where(kept, gaps / np.where(kept, singular, 1.0), 0.0)
    if np.abs(gaps[:, ~kept]).max(initial=0.0) * np.sqrt(reduced.count.sum()) > 1e-7:
        leverage[:] = np.nan
    df = float(reduced.count.sum() - np.count_nonzero(reduced.count) - kept.sum())
    squares = reduced.factor[-1, -1] ** 2 + (projected[~kept] ** 2).sum()
    variance = 0.0 if squares <= reduced.negligible[-1] ** 2 else squares / max(df, 1.0)
    return leverage @ projected, variance if df > 0 else np.nan, df, leverage
