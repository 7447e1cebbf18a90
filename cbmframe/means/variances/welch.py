"""Welch's (1947) t test, with a variance for each group, and four choices of its df.

The statistic's true law lies between Student's on the smallest group's df and on all the groups'
(Mickey and Brown, 1966). Satterthwaite's (1946) df estimate where, and Hsu's (1938) are the least.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from cbmframe.arrays import Bools, Floats
from cbmframe.means.estimates import Estimates, Question
from cbmframe.means.fitters.linear import LinearFit
from cbmframe.means.variances.base import OWN_VARIANCE, LinearFitter, satterthwaite
from cbmframe.means.variances.calibration import calibrated_df, satterthwaite_weight
from cbmframe.notes import Note
from cbmframe.reduction.records import Sample
from cbmframe.support import EVERYWHERE, Support

# Below this share of a bound, or in groups this tiny and unbalanced, "auto" takes the least df.
# Both are fitted to where Satterthwaite's df broke the bound in simulations of normal groups.
_FAR_TAIL = 0.005 * (1 - 1e-9)
_TINY_GROUP = 6

_CALIBRATED = "Degrees of freedom are lowered for {which}, to keep the bounds in groups this small."


@dataclass(frozen=True, eq=False)
class DfRange:
    """Each comparison's least and most df, and where there is a choice between them."""

    least: Floats
    most: Floats
    open: Bools

    def kappa(self, tail: Floats, rows: Bools) -> Floats:
        """The weight of Satterthwaite's df for the marked comparisons, and 1 for the rest."""
        kappa = np.ones(len(rows))
        kappa[rows] = satterthwaite_weight(self.least[rows], self.most[rows], tail[rows])
        return kappa


@dataclass(frozen=True)
class Welch(LinearFitter):
    """Satterthwaite's df throughout."""

    support: ClassVar[Support] = EVERYWHERE

    def with_covariance(self, model: LinearFit, sample: Sample) -> LinearFit:
        count, variance = sample.compared.count, model.group_variances
        if not sample.is_grouped:
            return model.with_variances(variance, model.group_df[:, 0], "estimated SD")
        df = partial(satterthwaite, variance / count, count)
        return model.with_variances(variance, df, "Welch variances")

    def safeguard(self, fitted: LinearFit, estimates: Estimates, question: Question) -> Estimates:
        if not question.sample.is_grouped:
            return estimates
        constant = question.contrasts.terms(question.sample.compared.variance) == 0
        note = Note(
            "caution",
            "One group has no variation at all in {which}. The standard error rests on the other "
            "values alone, and may be too small.",
            constant.any(axis=0).ravel() & estimates.usable,
        )
        count = question.contrasts.terms(question.sample.compared.count)
        least = (count.min(axis=0) - 1).ravel()
        most = ((count - 1) * (question.contrasts.term_weights != 0)).sum(axis=0).ravel()
        df = DfRange(least, most, estimates.usable & (least < most))
        return self._choose_df(estimates, question, df).noting(note)

    def _choose_df(self, estimates: Estimates, question: Question, df: DfRange) -> Estimates:
        text = (
            "Satterthwaite's degrees of freedom are unreliable for {which}: in groups this small, "
            'errors can exceed their bounds. variance="calibrated" keeps them.'
        )
        return estimates.noting(Note("breach", text, df.kappa(question.tail, df.open) < 1))


@dataclass(frozen=True)
class CalibratedWelch(Welch):
    """The most df that keep the bounds, whatever the variances."""

    support: ClassVar[Support] = Support(
        plan=True,
        monitor=f'A monitor cannot use variance="calibrated". Leave variance out: {OWN_VARIANCE}.',
        engine=True,
    )

    def _choose_df(self, estimates: Estimates, question: Question, df: DfRange) -> Estimates:
        return _calibrated(estimates, df, self._kappa(question, df))

    def _kappa(self, question: Question, df: DfRange) -> Floats:
        return df.kappa(question.tail, df.open)


@dataclass(frozen=True)
class GuardedWelch(Welch):
    """The least df far out in the tail and in tiny unbalanced groups; elsewhere calibrated ones."""

    def _choose_df(self, estimates: Estimates, question: Question, df: DfRange) -> Estimates:
        uneven = _is_tiny_and_uneven(question)
        fragile = ((question.tail < _FAR_TAIL) | uneven) & df.open
        # A factorial's contrasts span many cells, and one cell's df would waste nearly all of them.
        if question.contrasts.breadth is not None or not np.count_nonzero(fragile):
            return _calibrated(estimates, df, df.kappa(question.tail, df.open))
        estimates = _calibrated(estimates, df, df.kappa(question.tail, df.open & ~fragile))
        cause = "each comparison's share of the error rates is very small"
        if uneven[fragile].all():
            cause = "the groups are tiny and unbalanced"
        text = (
            f"Conservative degrees of freedom are used for {{which}}, because {cause}. "
            'variance="calibrated" has more power, and so has variance="pooled" if the groups '
            "share one variance."
        )
        return _with_least_df(estimates, df, fragile).noting(Note("background", text, fragile))


@dataclass(frozen=True)
class ConservativeWelch(Welch):
    """The least df throughout."""

    def _choose_df(self, estimates: Estimates, question: Question, df: DfRange) -> Estimates:
        named = replace(estimates, basis=f"{estimates.basis}, conservative df")
        return _with_least_df(named, df, estimates.usable)


def _is_tiny_and_uneven(question: Question) -> Bools:
    count = question.contrasts.terms(question.sample.compared.count)
    if not np.count_nonzero(count < _TINY_GROUP):
        return np.zeros(count[0].size, np.bool_)
    smallest = count.min(axis=0)
    # One group set against the average of several faces what acts as a large one.
    squares = question.contrasts.weights**2
    one_dominates = 2 * squares.max(axis=1) > squares.sum(axis=1) * (1 + 1e-9)
    return ((smallest < _TINY_GROUP) & ((smallest != count.max(axis=0)) | one_dominates)).ravel()


def _calibrated(estimates: Estimates, df: DfRange, kappa: Floats) -> Estimates:
    if not (lowered := kappa < 1).any():
        return estimates
    # Satterthwaite's df fail only in the tails, so they still serve near zero.
    used, plain = calibrated_df(estimates.df, df.least, kappa), estimates.df
    estimates = replace(estimates, df=used, equal_df=plain, variance_df=plain)
    return estimates.noting(Note("correction", _CALIBRATED, lowered))


def _with_least_df(estimates: Estimates, df: DfRange, rows: Bools) -> Estimates:
    if not rows.any():
        return estimates
    used = np.where(rows, df.least, estimates.df)
    plain = estimates.df if estimates.variance_df is None else estimates.variance_df
    # Too few df are safe in the tails, but understate the mass near zero.
    equal_df = np.where(rows & (used < plain), df.most, plain)
    return replace(estimates, df=used, equal_df=equal_df, variance_df=plain)
