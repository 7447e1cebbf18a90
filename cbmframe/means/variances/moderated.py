"""Variances that borrow from each other: Smyth's (2004) empirical Bayes, as in limma's eBayes."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from cbmframe.arrays import Bools, Floats
from cbmframe.errors import DataError
from cbmframe.means.fitters.linear import NORMAL_ROWS, LinearFit
from cbmframe.means.variances.base import OWN_VARIANCE
from cbmframe.means.variances.pooled import Pooled
from cbmframe.notes import Note
from cbmframe.reduction.records import Sample
from cbmframe.support import Support


@dataclass(frozen=True)
class VariancePrior:
    """Each analysis's true variance is `variance`·`df` over a chi-square on `df`."""

    variance: float
    df: float


def variance_prior(variance: Floats, df: Floats) -> VariancePrior:
    """The law that matches the mean and variance of the log variances (Smyth, section 6.2)."""
    from scipy.special import digamma, polygamma

    if len(variance) < 2:
        raise DataError(
            "variance=\"moderated\" borrows from other outcomes or '|' labels, but fewer than two "
            'have a variance. Use variance="pooled".'
        )
    if (middle := np.median(variance)) == 0:
        raise DataError(
            "Over half of the analyses have zero variance, so the others have nothing to borrow. "
            'Drop those that never vary, or use variance="pooled".'
        )
    variance = np.maximum(variance, 1e-5 * middle)  # limma's floor
    halves, position = np.unique(df / 2, return_inverse=True)
    logs = np.log(variance) + (np.log(halves) - digamma(halves))[position]
    excess = logs.var(ddof=1) - polygamma(1, halves)[position].mean()
    if excess < 1e-12:
        return VariancePrior(float(variance.mean()), math.inf)
    half = 0.5 + 1 / excess
    for _ in range(50):  # Newton's method on 1/trigamma, which is nearly straight (his appendix)
        trigamma = polygamma(1, half)
        half += (step := trigamma * (1 - trigamma / excess) / polygamma(2, half))
        if abs(step) < 1e-10 * half:
            break
    return VariancePrior(math.exp(logs.mean() + digamma(half) - math.log(half)), float(2 * half))


def _moderated(model: LinearFit) -> tuple[Floats, Floats, VariancePrior]:
    """Each analysis's posterior variance, and its df."""
    variance, df = model.variance, model.residual_df
    known = (df > 0) & np.isfinite(variance)
    prior = variance_prior(variance[known], df[known])
    variance, df = np.where(known, variance, 0.0), np.where(known, df, 0.0)
    own = df / (df + prior.df)
    return own * variance + (1 - own) * prior.variance, np.minimum(df + prior.df, df.sum()), prior


@dataclass(frozen=True)
class Moderated(Pooled):
    """One variance in each analysis, pulled towards those of the others."""

    support: ClassVar[Support] = Support(
        plan='A plan cannot foresee what variance="moderated" will borrow. Plan with '
        'variance="pooled" for the least that it gains, and with sigma= for the most.',
        monitor=f'A monitor cannot use variance="moderated". Leave variance out: {OWN_VARIANCE}.',
        engine=True,
    )
    borrows: ClassVar[bool] = True

    def with_covariance(self, model: LinearFit, sample: Sample) -> LinearFit:
        variance, df, prior = _moderated(model)
        worth = f"{prior.df:.3g} degrees of freedom" if prior.df < math.inf else "all the weight"
        text = f"Each SD is pulled towards {prior.variance**0.5:.3g}, which has {worth}."
        return replace(
            model.pooled(variance, df),
            basis="moderated variances",
            assumes=f"{NORMAL_ROWS}, with one variance in each analysis and those on a like scale",
            notes=(Note("background", text),),
        )

    def lacks_variance(self, fitted: LinearFit, sample: Sample) -> Bools:
        return sample.compared.count < 1

    def mean_variance(self, fitted: LinearFit, sample: Sample) -> tuple[Floats, Floats]:
        if not sample.has_plain_groups:
            return super().mean_variance(fitted, sample)
        variance, df, _ = _moderated(fitted)
        return variance, 2 * variance**2 / df
