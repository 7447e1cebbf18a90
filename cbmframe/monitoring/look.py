"""The record of a monitor at its latest look, with notes on what is holding it up."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cbmframe.arrays import Bools, CodedColumn
from cbmframe.comparisons.layout import Layout
from cbmframe.comparisons.records import DECISION_LABELS, Decided
from cbmframe.errors import CbmError, counted, quoted
from cbmframe.kernels.sequential.evidence import MEASURED, STEPS
from cbmframe.means.contrasts import single_mean
from cbmframe.means.estimation.base import NORMAL_ROWS
from cbmframe.means.guarantee import Guarantee, Scope, typical_differences
from cbmframe.means.policy import HIGHER, LOWER, UNDECIDED
from cbmframe.means.sequential.characteristics import error_rates
from cbmframe.means.sequential.standing import Standing, before_any_look, standing_of
from cbmframe.means.sequential.study import Study, snapshot, steps_on_hand
from cbmframe.means.sequential.walk import MOST_EXACT_LOOKS
from cbmframe.monitoring.plan import Plan
from cbmframe.monitoring.state import State
from cbmframe.notes import Note, notes_of
from cbmframe.tables.labels import label_text, objects

_OBSTACLES = {
    "together": 'stop="all" lets one comparison keep another running',
    "looks": f"there are more than {MOST_EXACT_LOOKS:,} looks (a larger every= makes fewer)",
    "designs": "too many comparisons differ in their weight or SD",
    "restrictions": "the error rates are too small to compute exactly",
}
_SLOW_FROM = 5  # times min_effect


@dataclass(frozen=True)
class Intake:
    """What became of the rows so far. `awaited` names what must come before any look."""

    n_ignored: int
    n_unmatched: int
    max_n: int | None
    awaited: str | None
    unseen_streams: int
    notes: tuple[Note, ...]


@dataclass(frozen=True, eq=False)
class Look(Decided):
    """There is no `study` until the labels allow a design."""

    intake: Intake
    study: Study | None
    standing: Standing
    scope: Scope

    @property
    def stopped(self) -> Bools:
        return np.zeros(self.layout.size, bool) if self.study is None else self.study.stopped

    @property
    def incomplete(self) -> bool:
        """Whether some of the family is still to come."""
        return self.study is None or self.intake.unseen_streams > 0

    @property
    def done(self) -> bool:
        return not self.incomplete and bool(self.stopped.all())

    def verdicts(self) -> CodedColumn:
        if self.study is None:
            return CodedColumn(DECISION_LABELS, self.decision)
        return super().verdicts()

    def begun(self, need: str) -> Study:
        if self.study is None:
            raise CbmError(
                f"{need} must wait for {self.intake.awaited}. Declaring the labels, with order= "
                "and streams=, fixes the design from the start."
            )
        return self.study

    @cached_property
    def guarantee(self) -> Guarantee:
        study = self.begun("The guarantee")
        design, policy = study.design, study.design.policy
        return Guarantee(
            policy,
            self.hypotheses,
            self.scope,
            design.share,
            NORMAL_ROWS + " with the given SD" * (design.sigma is not None),
            policy.multipliers is None and not design.has_pilot,
            typical_differences(self.standing.se, self.standing.n, self.hypotheses),
            None if policy.in_alpha_and_beta else error_rates(study),
            sequential=True,
        )

    @cached_property
    def notes(self) -> tuple[Note, ...]:
        texts = list(_about_rows(self))
        if self.study is not None:
            for make in (_about_design, _about_variance, _about_delays):
                texts += make(self, self.study)
        return (*self.intake.notes, *notes_of("advice", texts))


def look_at(plan: Plan, state: State) -> Look:
    """Where a monitor stands."""
    by, slots = state.streams.arranged() if state.streams is not None else (None, np.zeros(1, int))
    family, study, outcomes = state.family, state.study, objects(state.outcomes)
    intake = Intake(
        n_ignored=state.n_ignored,
        n_unmatched=len(state.pairing.halves),
        max_n=plan.max_n,
        awaited=state.awaited or (None if len(slots) else "the first rows"),
        unseen_streams=plan.reserved - len(slots) if plan.reserved else 0,
        notes=(*notes_of("reading", state.notes), *(family.notes if family else ()), *plan.idle),
    )
    if family is None or study is None or not len(slots):
        layout, shown = Layout(by, outcomes, None, single_mean()), None
    else:
        # Reserved streams take their places as they arrive, and are shown in their natural order.
        slots = slots if plan.reserved else np.arange(len(slots))
        shown = snapshot(study, (slots[:, None] * len(outcomes) + np.arange(len(outcomes))).ravel())
        layout = Layout(by, outcomes, family.layout.group, family.layout.contrasts)
    standing = before_any_look(layout.size) if shown is None else standing_of(shown)
    specification = plan.specification
    return Look(
        specification.formula.text,
        specification.contrasts.is_anova,
        layout,
        specification.procedure.hypotheses,
        standing.made,
        state.n_obs,
        state.n_dropped,
        intake,
        shown,
        standing,
        specification.procedure.multiplicity.scope,
    )


def _about_rows(look: Look) -> Iterator[str]:
    intake = look.intake
    if intake.n_ignored:
        rows = counted(intake.n_ignored, "row")
        yield f"Ignored, for coming after max_n ({intake.max_n:,}) was reached: {rows}."
    if intake.n_unmatched:
        rows = counted(intake.n_unmatched, "row")
        yield f"Waiting for the other half of a pair: {rows}."
    if intake.unseen_streams and look.layout.by is not None:
        labels = counted(intake.unseen_streams, "more label")
        yield f"Shares of alpha and beta are kept for {labels} of {look.layout.by.name}."


def _about_design(look: Look, study: Study) -> Iterator[str]:
    design = study.design
    if study.calibration.obstacle is not None:
        yield (
            "Anytime multipliers are used in place of exact ones, because "
            f"{_OBSTACLES[study.calibration.obstacle]}. The bounds hold, with a little more data."
        )
    if design.has_pilot:
        use = "averaged over its confidence interval"
        use = "treated as known" if design.stein is None else use
        yield (
            f"The bounds are nominal: the variance comes from the first {_pilot(study)} "
            f"{'pairs' if design.paired else 'observations of each group'} and is then {use}. "
            "After a small pilot, the real error rates are higher."
        )
    if (overlap := look.standing.made.overlap).any():
        yield (
            f"Two regions overlap in {look.layout.which(overlap)}. A decision needs the statistic "
            "to be in one region alone."
        )
    if (study.stopped & np.isin(look.decision, (LOWER, HIGHER))).any():
        yield "A study that stops on a clear result tends to overstate the size of the effect."


def _pilot(study: Study) -> str:
    least, most = study.design.pilot.min(), study.design.pilot.max()
    return f"{least:,}" if least == most else f"{least:,} to {most:,}"


def _about_variance(look: Look, study: Study) -> Iterator[str]:
    standing, hypotheses = look.standing, study.design.hypotheses
    if study.failed.any():
        yield (
            f"The pilot had no variation in {look.layout.which(study.failed)}, so no test can "
            'follow. Start again with a larger split, or with variance="auto".'
        )
    binary = (study.looked[:, MEASURED] == 0) & (study.looked[:, STEPS] > 0)
    if study.design.sigma is not None and (binary & (standing.skipped | (standing.n >= 10))).any():
        waiting = ", and looks begin once about 10 events are due" if standing.skipped.any() else ""
        yield (
            "The values are all 0 or 1, whose SD moves with their rate. With a fixed sigma the "
            f"bounds are approximate{waiting}. Leave sigma out to allow for that."
        )
    if standing.skewed.any() and standing.skewed.mean() > 0.1:
        yield (
            f"The differences are strongly skewed in {look.layout.which(standing.skewed)}, which "
            "can raise the error rates well above their bounds. Monitor a transformed outcome, "
            "such as its log, or look less often with a larger every=."
        )
    if study.design.sigma is None and standing.skipped.any():
        yield (
            f"The differences have not varied so far in {look.layout.which(standing.skipped)}, so "
            "looks are skipped until they do. If the SD is known, give sigma."
        )
    going = (look.decision == UNDECIDED) & np.isfinite(standing.df)
    if hypotheses.min_effect is not None:
        size = np.abs(standing.estimate - hypotheses.null)
        slow = going & (size > _SLOW_FROM * hypotheses.min_effect) & (abs(standing.statistic) > 5)
        if slow.any():
            yield (
                f"The estimate is far above min_effect in {look.layout.which(slow)}. With an "
                "unknown variance the test is slow on such effects, but it will get there. In "
                "another study, a larger min_effect or a known sigma would stop sooner."
            )


def _about_delays(look: Look, study: Study) -> Iterator[str]:
    design, going, group = study.design, ~study.stopped, look.layout.group
    on_hand = steps_on_hand(study)
    if design.together and going.any() and on_hand.max() >= on_hand.min() + design.timing.stride:
        yield (
            'Under stop="all" each look waits for every comparison, and the next needs more rows '
            f"for {look.layout.which(on_hand == on_hand.min())}."
        )
    if group is None or not going.any():
        return
    # A group that runs far ahead of another suggests an allocation that `every` should describe.
    supply = (np.maximum(study.counts - design.pilot, 0) / design.block)[:, design.contrasts.groups]
    ahead = supply.max(axis=2).ravel()
    if (lagging := going & (ahead > 1.25 * on_hand + 30)).any():
        row = int(lagging.argmax())
        contrast = row % len(design.contrasts)
        slowest = design.contrasts.groups[contrast, supply.reshape(len(going), -1)[row].argmin()]
        yield (
            f"Rows are waiting for partners from {group.name} "
            f"{quoted(label_text(group.labels[slowest]))}, in {look.layout.which(lagging)}. If "
            "the groups are meant to be unequal, start a monitor with every= given by group."
        )
