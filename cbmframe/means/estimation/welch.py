"""A variance for each group: Welch's standard error, and three choices of its df.

The statistic's true law lies between Student's on the smallest group's df and on all the groups'
(Mickey and Brown, 1966). Satterthwaite's df estimate where.
"""

from dataclasses import dataclass, replace

import numpy as np

from cbmframe.arrays import Bools, Floats
from cbmframe.means.contrasts import Contrasts
from cbmframe.means.estimates import Estimates, Question
from cbmframe.means.estimation.base import Estimation, at_variances, satterthwaite
from cbmframe.notes import Note
from cbmframe.reduction.records import Sample

# Below this share of a bound, the threshold is too far out for Satterthwaite's approximation.
_FAR_TAIL = 0.005 * (1 - 1e-9)
_TINY_GROUP = 6
_SMALL_DF = 14  # from 15 in a group, Satterthwaite's df exceed the bound by under a tenth of it


@dataclass(frozen=True, eq=False)
class _Range:
    """The least and most df. Where `fragile`, Satterthwaite's cannot be trusted, for `cause`."""

    least: Floats
    most: Floats
    fragile: Bools
    cause: str


@dataclass(frozen=True)
class Welch(Estimation):
    """Satterthwaite's df throughout."""

    def estimate(self, sample: Sample, contrasts: Contrasts) -> Estimates:
        count, variance = sample.compared.count, sample.compared.variance
        if not sample.is_grouped:
            found = at_variances(sample, contrasts, variance, "estimated SD")
            return replace(found, df=count.ravel() - 1)
        found = at_variances(sample, contrasts, variance, "Welch variances")
        return replace(found, df=satterthwaite(contrasts, variance / count, count))

    def safeguard(self, estimates: Estimates, question: Question) -> Estimates:
        if not question.sample.is_grouped:
            return estimates
        constant = question.contrasts.terms(question.sample.compared.variance) == 0
        note = Note(
            "caution",
            "One group has no variation at all in {which}. The standard error rests on the other "
            "values alone, and may be too small.",
            constant.any(axis=0).ravel() & estimates.usable,
        )
        return self._choose_df(estimates, _range(estimates, question)).noting(note)

    def _choose_df(self, estimates: Estimates, df: _Range) -> Estimates:
        if not df.fragile.any():
            return _with_least_df(estimates, df, df.fragile)
        text = (
            f"Satterthwaite's degrees of freedom are unreliable for {{which}}, because {df.cause}. "
            'Errors may well exceed their bounds. variance="auto" keeps the bound.'
        )
        return estimates.noting(Note("breach", text, df.fragile))


@dataclass(frozen=True)
class GuardedWelch(Welch):
    """The least df wherever Satterthwaite's cannot be trusted."""

    def _choose_df(self, estimates: Estimates, df: _Range) -> Estimates:
        text = (
            f"Conservative degrees of freedom are used for {{which}}, because {df.cause}. If the "
            'groups share one variance, variance="pooled" has more power.'
        )
        return _with_least_df(estimates, df, df.fragile).noting(
            Note("correction", text, df.fragile)
        )


@dataclass(frozen=True)
class ConservativeWelch(Welch):
    """The least df throughout."""

    def _choose_df(self, estimates: Estimates, df: _Range) -> Estimates:
        named = replace(estimates, basis=f"{estimates.basis}, conservative df")
        return _with_least_df(named, df, estimates.usable)


def _range(estimates: Estimates, question: Question) -> _Range:
    contrasts = question.contrasts
    count = contrasts.terms(question.sample.compared.count)
    smallest = count.min(axis=0)
    least = (smallest - 1).ravel()
    most = ((count - 1) * (contrasts.term_weights != 0)).sum(axis=0).ravel()
    # One group set against the average of several faces what acts as a large one.
    squares = contrasts.weights**2
    one_dominates = 2 * squares.max(axis=1) > squares.sum(axis=1) * (1 + 1e-9)
    uneven = ((smallest < _TINY_GROUP) & ((smallest != count.max(axis=0)) | one_dominates)).ravel()
    fragile = ((question.tail < _FAR_TAIL) | uneven) & estimates.usable & (least < most)
    cause = "each comparison's share of the error rates is very small"
    if uneven[fragile].all():
        cause = "the groups are tiny and unbalanced"
    return _Range(least, most, fragile, cause)


def _with_least_df(estimates: Estimates, df: _Range, rows: Bools) -> Estimates:
    if rows.any():
        used = np.where(rows, df.least, estimates.df)
        # Too few df are safe in the tails, but understate the mass near zero.
        equal_df = np.where(used < estimates.df, df.most, used)
        estimates = replace(estimates, df=used, equal_df=equal_df, variance_df=estimates.df)
    if not ((estimates.df > df.least) & (df.least < _SMALL_DF)).any():
        return estimates
    return replace(
        estimates,
        assumes=f"{estimates.assumes}. In groups this small Welch's method is approximate: at "
        'worst, false claims reach about twice their bound. variance="conservative" always '
        "keeps it",
    )
