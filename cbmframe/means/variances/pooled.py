"""The pooled variance of Student's t test and Fisher's ANOVA, and the known one of the z test."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from cbmframe.arrays import Bools, ByGroup, Floats
from cbmframe.means.estimates import Estimates, Question
from cbmframe.means.fitters.base import GroupValues
from cbmframe.means.fitters.linear import NORMAL_ROWS, LinearFit
from cbmframe.means.variances import homogeneity
from cbmframe.means.variances.base import LinearFitter
from cbmframe.notes import Note
from cbmframe.reduction.records import Sample
from cbmframe.support import EVERYWHERE, Support

# Fitted by simulation, in tests/estimators/test_assumed_spreads.py: the analyses from which a
# family is checked as a whole. Outcomes of the same rows tend to be noisy together.
_MANY_UNRELATED, _MANY_OUTCOMES = 4, 10
_CLEAR = 3  # standard errors. Conventional.
_UNLIKE = (
    "The spread differs by group, so the standard errors of {which} are too small. Use "
    'variance="calibrated", or transform the outcome.'
)
GIVEN_SD = f"{NORMAL_ROWS} with the given SD"
WIDER = "The rows vary more than sigma says in {which}. Leave it out, to estimate the SD."


@dataclass(frozen=True)
class Pooled(LinearFitter):
    """One variance for all groups, as in the linear model."""

    support: ClassVar[Support] = EVERYWHERE
    #: Whether the method already takes the analyses' variances as independent draws.
    borrows: ClassVar[bool] = False

    def with_covariance(self, model: LinearFit, sample: Sample) -> LinearFit:
        return model.pooled()

    def safeguard(self, fitted: LinearFit, estimates: Estimates, question: Question) -> Estimates:
        sample = question.sample
        if not sample.is_grouped:
            return estimates
        own, df, shared = fitted.group_variances, fitted.group_df, fitted.variance[:, None]
        ratio = homogeneity.variance_ratios(question.contrasts, own, df, shared)
        understated = ratio > homogeneity.UNDERSTATED
        if (suspect := understated.any(axis=1)).any():
            level = homogeneity.FALSE_ALARMS / len(ratio)
            differ = homogeneity.bartlett_rejects(own[suspect], df[suspect], level)
            understated[suspect] &= differ[:, None]
        if _are_many(sample, unrelated=self.borrows):
            understated |= _is_understated_throughout(ratio)
        return estimates.noting(Note("breach", _UNLIKE, understated.ravel() & estimates.usable))

    def lacks_variance(self, fitted: LinearFit, sample: Sample) -> Bools:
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
    return (count >= _MANY_UNRELATED) & (mean - _CLEAR * noise > homogeneity.UNDERSTATED)


@dataclass(frozen=True, eq=False)
class KnownSd(LinearFitter):
    """The SD of each group, or of the differences of pairs, is given."""

    support: ClassVar[Support] = EVERYWHERE
    sigma: ByGroup | Floats

    def for_groups(self, values: GroupValues) -> Self:
        if isinstance(self.sigma, np.ndarray):
            return self
        return type(self)(values("sigma", self.sigma))

    def _variance(self, sample: Sample) -> Floats:
        return np.broadcast_to(np.square(np.asarray(self.sigma)), sample.compared.count.shape)

    def with_covariance(self, model: LinearFit, sample: Sample) -> LinearFit:
        found = model.with_variances(self._variance(sample), None, "known SD")
        return replace(found, assumes=GIVEN_SD, shared_variance=True)

    def safeguard(self, fitted: LinearFit, estimates: Estimates, question: Question) -> Estimates:
        sample = question.sample
        found = question.contrasts, fitted.group_variances, fitted.group_df, self._variance(sample)
        wider = homogeneity.exceeds_known_variance(*found, homogeneity.FALSE_ALARMS / 2)
        if _are_many(sample, unrelated=False):
            ratio = homogeneity.variance_ratios(*found)
            wider |= np.tile(_is_understated_throughout(ratio), len(ratio))
        return estimates.noting(Note("breach", WIDER, wider & estimates.usable))

    def lacks_variance(self, fitted: LinearFit, sample: Sample) -> Bools:
        return sample.compared.count < 1

    def mean_variance(self, fitted: LinearFit, sample: Sample) -> tuple[Floats, Floats]:
        if not sample.has_plain_groups:
            return super().mean_variance(fitted, sample)
        variance = self._variance(sample).mean(axis=1)
        return variance, np.zeros(len(variance))

    def means(self, fitted: LinearFit, sample: Sample) -> tuple[Floats, Floats]:
        means, errors = super().means(fitted, sample)
        if sample.has_plain_groups:
            errors = np.sqrt(self._variance(sample) / sample.compared.count)
        return means, errors
