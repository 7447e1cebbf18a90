"""Variances that the groups share, or that the user knows."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from cbmframe.arrays import Bools, ByGroup, Floats
from cbmframe.means.contrasts import Contrasts
from cbmframe.means.estimates import Estimates, Question
from cbmframe.means.estimation import spreads
from cbmframe.means.estimation.base import NORMAL_ROWS, Estimation, GroupValues, at_variances
from cbmframe.notes import Note
from cbmframe.reduction.records import Sample
from cbmframe.support import EVERYWHERE, Support

# Outcomes of the same rows tend to be noisy together, so a few of those show little.
_MANY_UNRELATED, _MANY_OUTCOMES = 4, 10
_UNLIKE = (
    "The spread differs by group, so the standard errors of {which} are too small. Use "
    'variance="calibrated", or transform the outcome.'
)
GIVEN_SD = f"{NORMAL_ROWS} with the given SD"
WIDER = "The rows vary more than sigma says in {which}. Leave it out, to estimate the SD."


def pooled_variance(sample: Sample) -> tuple[Floats, Floats]:
    """Each analysis's residual variance, and its degrees of freedom."""
    if sample.adjustment is not None:
        return sample.adjustment.variance, sample.adjustment.df
    df = np.maximum(sample.compared.count - 1.0, 0.0).sum(axis=1)
    return sample.compared.squares.sum(axis=1) / df, df


def with_one_variance(
    sample: Sample, contrasts: Contrasts, variance: Floats, df: Floats, basis: str
) -> Estimates:
    """The estimates, from each analysis's variance and its degrees of freedom."""
    shared = np.broadcast_to(variance[:, None], sample.compared.count.shape)
    return replace(
        at_variances(sample, contrasts, shared, basis),
        df=np.repeat(df, len(contrasts)),
        assumes=f"{NORMAL_ROWS} with one variance",
        shared_variance=True,
    )


@dataclass(frozen=True)
class Pooled(Estimation):
    """One variance for all groups, as in the linear model."""

    support: ClassVar[Support] = EVERYWHERE
    #: Whether the method already takes the analyses' variances as independent draws.
    borrows: ClassVar[bool] = False

    def estimate(self, sample: Sample, contrasts: Contrasts) -> Estimates:
        return with_one_variance(sample, contrasts, *pooled_variance(sample), "pooled variance")

    def safeguard(self, estimates: Estimates, question: Question) -> Estimates:
        sample = question.sample
        if not sample.is_grouped:
            return estimates
        (own, df), shared = spreads.own_spreads(sample), pooled_variance(sample)[0][:, None]
        ratio = spreads.variance_ratios(question.contrasts, own, df, shared)
        understated = ratio > spreads.UNDERSTATED
        if (suspect := understated.any(axis=1)).any():
            level = spreads.FALSE_ALARMS / len(ratio)
            differ = spreads.spreads_differ(own[suspect], df[suspect], level)
            understated[suspect] &= differ[:, None]
        if _are_many(sample, unrelated=self.borrows):
            understated |= _is_understated_throughout(ratio)
        return estimates.noting(Note("breach", _UNLIKE, understated.ravel() & estimates.usable))

    def lacks_variance(self, sample: Sample) -> Bools:
        count = sample.compared.count
        return count < (1 if sample.is_grouped else 2)


def _are_many(sample: Sample, *, unrelated: bool) -> bool:
    unrelated = unrelated or len(sample.outcomes) == 1
    return len(sample.compared.count) >= (_MANY_UNRELATED if unrelated else _MANY_OUTCOMES)


def _is_understated_throughout(ratio: Floats) -> Bools:
    """Where no one analysis can show that a group is noisier, many together can."""
    known = np.isfinite(ratio)
    ratio, count = np.where(known, ratio, 0.0), known.sum(axis=0)
    mean = ratio.sum(axis=0) / count
    noise = np.sqrt((known * (ratio - mean) ** 2).sum(axis=0) / (count * (count - 3.0)))
    return (count >= _MANY_UNRELATED) & (mean - 3 * noise > spreads.UNDERSTATED)


@dataclass(frozen=True, eq=False)
class KnownSd(Estimation):
    """The SD of each group, or of the differences of pairs, is given."""

    support: ClassVar[Support] = EVERYWHERE
    sigma: ByGroup | Floats

    def for_groups(self, values: GroupValues) -> Self:
        if isinstance(self.sigma, np.ndarray):
            return self
        return type(self)(values("sigma", self.sigma))

    def _variance(self, sample: Sample) -> Floats:
        return np.broadcast_to(np.square(np.asarray(self.sigma)), sample.compared.count.shape)

    def estimate(self, sample: Sample, contrasts: Contrasts) -> Estimates:
        found = at_variances(sample, contrasts, self._variance(sample), "known SD")
        return replace(found, assumes=GIVEN_SD, shared_variance=True)

    def safeguard(self, estimates: Estimates, question: Question) -> Estimates:
        sample = question.sample
        found = question.contrasts, *spreads.own_spreads(sample), self._variance(sample)
        wider = spreads.belies_sigma(*found, spreads.FALSE_ALARMS / 2)
        if _are_many(sample, unrelated=False):
            ratio = spreads.variance_ratios(*found)
            wider |= np.tile(_is_understated_throughout(ratio), len(ratio))
        return estimates.noting(Note("breach", WIDER, wider & estimates.usable))

    def lacks_variance(self, sample: Sample) -> Bools:
        return sample.compared.count < 1

    def mean_variance(self, sample: Sample) -> tuple[Floats, Floats]:
        if sample.is_paired or sample.adjustment is not None:
            return super().mean_variance(sample)
        variance = self._variance(sample).mean(axis=1)
        return variance, np.zeros(len(variance))

    def errors_of_means(self, sample: Sample) -> Floats:
        if sample.is_paired or sample.adjustment is not None:
            return super().errors_of_means(sample)
        return np.sqrt(self._variance(sample) / sample.compared.count)
