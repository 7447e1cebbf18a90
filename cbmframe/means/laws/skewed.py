"""The skew guard: Student's tails, made heavier on the side where skew makes errors likely."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from cbmframe.arrays import Bools, Floats, Ints
from cbmframe.errors import OptionError
from cbmframe.kernels.skew import skewed_tails
from cbmframe.kernels.student import LARGEST_STATISTIC, apply
from cbmframe.means.estimates import Estimates, Pivot, Question
from cbmframe.means.laws.base import Law, StudentPivot
from cbmframe.means.laws.spread import with_sd_errors
from cbmframe.means.laws.survey import ONE_VALUE, Survey, surveys
from cbmframe.notes import Note

# An estimate more skewed than this rests on one or two values, and no law can be fitted to them.
MOST_SKEW = 1.25
# A very skewed gamma law piles its values on a floor, which gives t a vast tail. Other laws do not,
# so skew beyond the first figure is believed only up to this multiple of what the piling shows.
_MOST_UNPILED, _OVER_GAMMA = 0.7, 2.0
# No promise is made beyond this skewness to allow for.
_WILD_SKEW = 2.0
# In a family, fewer such comparisons than this share matter only if they could be decided.
_STRAY = 0.2
# How much skew must raise the logarithm of a tail to be corrected, and to withdraw a promise.
_MATTERS, _BREAKS = 0.2, 0.5

CORRECTED = "Skew was allowed for in {which}, which takes more evidence on one side."
_CONSTANT = "A group without variation was also judged by the others' variance in {which}."
EXTREME = (
    "One or two values carry most of the variation in {which}, which is more skew than can be "
    "corrected. Check them, analyse logarithms or capped values, or collect more rows."
)
_UNSEEN = (
    "Hardly any values vary in one group in {which}, and the data are skewed, so rare values that "
    "it missed could undo the decision. Collect more rows, or compare how often such values occur."
)
_IGNORED = (
    "The data are too skewed for normal theory in {which}, so errors may exceed their bounds. "
    'The default distribution="auto" allows for skew, without sigma or the papers\' variants.'
)
_FEW_VALUES = (
    "So few values can hide skew, which would raise the error rates. If outcomes of this kind "
    'are skewed, use distribution="skewed".'
)
_NO_ROWS = "A summary cannot show skew, which would raise the error rates here. fit() checks it."


@dataclass(frozen=True, eq=False)
class SkewedPivot(Pivot):
    """Student's pivot, with the skewness that threatens its upper tail, and its lower.

    On the sides marked `recheck`, the tail is also at least that of the `shared` variance.
    """

    plain: StudentPivot
    upward: Floats
    downward: Floats
    fixed_sd: Floats
    shared: StudentPivot
    recheck_up: Bools
    recheck_down: Bools

    def tails(self, effect: Floats) -> tuple[Floats, Floats]:
        t = ((self.plain.estimate - effect) / self.plain.se).clip(
            -LARGEST_STATISTIC, LARGEST_STATISTIC
        )
        above, below = apply(
            skewed_tails, 2, t, self.plain.df, self.upward, self.downward, self.fixed_sd
        )
        if self.recheck_up.any() or self.recheck_down.any():
            high, low = self.shared.tails(effect)
            np.maximum(above, high, out=above, where=self.recheck_up & (t > 0))
            np.maximum(below, low, out=below, where=self.recheck_down & (t < 0))
        return above, below

    def grown(self, factor: Floats) -> Self:
        root = np.sqrt(factor)
        plain, shared = (
            StudentPivot(each.estimate, each.se / root, each.df * factor)
            for each in (self.plain, self.shared)
        )
        upward, downward = self.upward / root, self.downward / root
        return replace(self, plain=plain, shared=shared, upward=upward, downward=downward)


@dataclass(frozen=True)
class CheckedNormal(Law):
    """Student's tails whatever the data, with no promise where skew visibly breaks them."""

    def apply(self, estimates: Estimates, question: Question, analyses: Bools) -> Estimates:
        broken = np.zeros(len(estimates.se), np.bool_)
        # One chance finding among many separate analyses must not withdraw all their promises.
        for survey in surveys(estimates, replace(question, together=None), analyses):
            if (threat := survey.threat(always=False)) is not None:
                worst = np.maximum(threat.own, threat.shared).max(axis=0)
                broken[survey.rows] = worst * survey.harm > _BREAKS
        return estimates.noting(Note("breach", _IGNORED, broken & estimates.usable))


@dataclass(frozen=True)
class GuardedNormal(Law):
    """Student's tails, with the guard where skew is seen and matters."""

    always: ClassVar[bool] = False

    def apply(self, estimates: Estimates, question: Question, analyses: Bools) -> Estimates:
        estimates = with_sd_errors(estimates, question, analyses, always=self.always)
        marks = np.zeros((3, len(estimates.se)), np.bool_)
        pivots, blind, unseen = [], None, np.zeros(len(estimates.se))
        for survey in surveys(estimates, question, analyses):
            if (found := self._guard(survey, estimates)) is not None:
                pivot, marks[:, survey.rows] = found
                kept = np.flatnonzero(found[1].any(axis=0))
                pivots.append((survey.rows[kept], pivot.take(kept)))
                unseen[survey.rows] = survey.unseen_reach()
            elif not self.always:
                blind = _blind_spot(survey)
        if not pivots:
            return estimates if blind is None else estimates.noting(blind)
        skewed, constant, extreme = marks
        if question.together != 1 and 0 < extreme.mean() < _STRAY:
            extreme &= _could_be_decided(question, pivots)
        fragile = skewed & ~extreme & (unseen > 0)
        if fragile.any():
            fragile &= _could_be_undone(question, pivots, unseen)
        assumes = estimates.assumes.replace("roughly normal", "roughly normal or visibly skewed")
        return replace(estimates, pivots=(*estimates.pivots, *pivots), assumes=assumes).noting(
            Note("correction", CORRECTED, skewed & ~extreme & ~fragile),
            Note("correction", _CONSTANT, constant & ~skewed),
            Note("breach", EXTREME, extreme),
            Note("breach", _UNSEEN, fragile),
        )

    def _guard(self, survey: Survey, estimates: Estimates) -> tuple[SkewedPivot, Bools] | None:
        """The pivot, and where it acts on skew, on a constant group, and on too much skew."""
        threat, constant = survey.threat(always=self.always), survey.has_constant_group()
        if threat is None and not constant.any():
            return None
        own, alike = np.zeros((2, 2, len(constant))) if threat is None else threat
        skews = np.where(own * survey.harm > _MATTERS, own, 0.0)
        recheck = alike * survey.harm > _MATTERS
        plain = StudentPivot(estimates.estimate, estimates.se, estimates.df).take(survey.rows)
        shared, usable = survey.with_shared_variance(plain), estimates.usable[survey.rows]
        skewed = (skews.any(axis=0) | recheck.any(axis=0)) & usable
        constant &= (shared.se > plain.se * (1 + 1e-9)) & usable
        if not (skewed | constant).any():
            return None
        seen = survey.threat(always=False) if self.always else threat
        extreme = np.abs(survey.sample_skewness()) > ONE_VALUE
        extreme = skewed & (extreme | (seen is not None and seen.own.max(axis=0) > _WILD_SKEW))
        most = (_OVER_GAMMA * survey.piling()).clip(_MOST_UNPILED, MOST_SKEW)
        upward, downward = np.fmin(skews, most)
        recheck_up, recheck_down = (recheck | constant) & survey.has_own_variances
        fixed_sd = np.full(len(skewed), float(survey.fixed_sd))
        pivot = SkewedPivot(plain, upward, downward, fixed_sd, shared, recheck_up, recheck_down)
        return pivot, np.array([skewed, constant, extreme])


@dataclass(frozen=True)
class Skewed(GuardedNormal):
    """The guard against whatever skew the data cannot rule out."""

    always: ClassVar[bool] = True

    def apply(self, estimates: Estimates, question: Question, analyses: Bools) -> Estimates:
        if analyses.any() and np.isnan(question.sample.observed.skewness).all():
            raise rows_needed()
        return super().apply(estimates, question, analyses)


def _tested(question: Question, rows: Ints, pivot: SkewedPivot) -> Iterator[Floats]:
    """The null and the two margins. The estimate stands in for a margin that is not set."""
    hypotheses = question.hypotheses.take(rows)
    for effect in (hypotheses.null, hypotheses.low, hypotheses.high):
        yield np.where(np.isnan(effect), pivot.plain.estimate, effect)


def _could_be_decided(question: Question, pivots: list[tuple[Ints, SkewedPivot]]) -> Bools:
    """Where the null or a margin would be rejected on a side that skew threatens."""
    found = np.zeros(len(question.tail), np.bool_)
    for rows, pivot in pivots:
        for effect in _tested(question, rows, pivot):
            above, below = pivot.tails(effect)
            tail = np.minimum(above * (pivot.upward > 0), below * (pivot.downward > 0))
            found[rows] |= tail < np.log(question.tail[rows])
    return found


def _could_be_undone(
    question: Question, pivots: list[tuple[Ints, SkewedPivot]], reach: Floats
) -> Bools:
    """Where a rejection would not survive some unseen values, each with this `reach`.

    If k of them are due, none is seen with a chance of exp(−k).
    """
    found = np.zeros(len(question.tail), np.bool_)
    for rows, pivot in pivots:
        limit = np.log(question.tail[rows] / 2)
        most = -limit * reach[rows]
        for effect in _tested(question, rows, pivot):
            closer = effect + (pivot.plain.estimate - effect).clip(-most, most)
            now, then = (np.minimum(*pivot.tails(each)) < limit for each in (effect, closer))
            found[rows] |= now & ~then
    return found


def _blind_spot(survey: Survey) -> Note | None:
    """A note if skew would matter to some comparison, but these data could hardly show it."""
    if not survey.could_hide(_BREAKS):
        return None
    text = _FEW_VALUES if survey.saw_rows else _NO_ROWS
    return Note("advice" if survey.looks_bounded() else "background", text)


def rows_needed() -> OptionError:
    """The refusal of `distribution="skewed"` where skew cannot be measured."""
    return OptionError(
        'distribution="skewed" measures skew in the rows, which a summary, an estimate or a plan '
        'does not have. Use fit() on the rows, or distribution="auto".'
    )
