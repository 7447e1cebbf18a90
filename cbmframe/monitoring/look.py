"""The record of a monitor at its latest look, with notes on what is holding it up."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cbmframe.arrays import Bools, Floats, Ints
from cbmframe.comparisons.layout import Layout
from cbmframe.comparisons.records import (
    OVERSTATED,
    Boundaries,
    LookGroups,
    Running,
)
from cbmframe.errors import CbmError, counted, quoted
from cbmframe.kernels.sequential.columns import NEVER, RUNNING, SKEWED
from cbmframe.means.contrasts import single_mean
from cbmframe.means.guarantee import Guarantee, typical_differences
from cbmframe.means.policy import HIGHER, UNDECIDED, Policy
from cbmframe.means.sequential.allocation import notes_on_allocation
from cbmframe.means.sequential.assumptions import assumption_of, notes_on_laws
from cbmframe.means.sequential.characteristics import error_rates
from cbmframe.means.sequential.design import Obstacle
from cbmframe.means.sequential.latest import (
    LatestStatistics,
    before_any_look,
    confidence_sequence,
    latest_statistics,
    thresholds_of,
)
from cbmframe.means.sequential.study import RunningStudy, snapshot, steps_on_hand
from cbmframe.means.sequential.walk import MOST_EXACT_LOOKS
from cbmframe.monitoring.sampling import SamplingPlan
from cbmframe.monitoring.state import MonitorState
from cbmframe.notes import Note, notes_of
from cbmframe.tables.labels import label_text, objects

_OBSTACLES: dict[Obstacle, str] = {
    "together": 'stop="all" lets one comparison keep another running',
    "looks": f"there are more than {MOST_EXACT_LOOKS:,} looks (a larger every= makes fewer)",
    "designs": "too many comparisons differ in their weight or SD",
    "restrictions": "the error rates are too small to compute exactly",
}
# Conventional, and for advice alone: the standard errors at which an effect is clear, and how far
# one group's steps may run ahead of another's, as a factor and then as a number.
_CLEAR = 5
_LEAD_FACTOR, _LEAD_STEPS = 1.25, 30


@dataclass(frozen=True)
class Intake:
    """What became of the rows so far. `awaited` names what must come before any look."""

    n_ignored: int
    n_unmatched: int
    min_n: int | None
    max_n: int | None
    awaited: str | None
    unseen_streams: int
    notes: tuple[Note, ...]


@dataclass(frozen=True, eq=False)
class Look(Running):
    """There is no `study` until the labels allow a design."""

    intake: Intake
    study: RunningStudy | None
    latest: LatestStatistics

    @property
    def stopped(self) -> Bools:
        return np.zeros(self.layout.size, bool) if self.study is None else self.study.stopped

    @property
    def policy(self) -> Policy:
        return self.procedure.policy

    @property
    def incomplete(self) -> bool:
        return self.study is None or self.intake.unseen_streams > 0

    @property
    def done(self) -> bool:
        return not self.incomplete and bool(self.stopped.all())

    @property
    def n_used(self) -> Ints:
        return self.latest.n_used

    def groups(self, need: str) -> LookGroups:
        study = self.begun(need)
        n, mean, sd = np.reshape(study.group_statistics(), (3, *study.counts.shape))
        return LookGroups(n, mean, sd, mean)

    def begun(self, need: str) -> RunningStudy:
        if self.study is None:
            raise CbmError(
                f"{need} must wait for {self.intake.awaited}. Declaring the labels, with order= "
                "and streams=, fixes the design from the start."
            )
        return self.study

    def intervals(self, rows: Ints | None = None, level: float | None = None) -> Floats:
        """Lower and upper ends that hold at every look, at 1 − alpha or the family's `level`."""
        rows = np.arange(self.layout.size) if rows is None else rows
        if self.study is None:
            return np.full((2, len(rows)), np.nan)
        miss = 1 - level if level else min(self.policy.bounds()[0], 1.0)
        barred = None if level else self.policy.barred
        return np.array(confidence_sequence(self.study, self.latest, miss, rows, barred))

    def boundaries(self) -> Boundaries:
        """The constant multipliers, and their thresholds at the latest look."""
        study = self.begun("The multipliers")
        ends = thresholds_of(study, self.latest)
        region = np.repeat(np.arange(len(ends)), [len(each) for each in ends.values()])
        odds = study.multipliers.odds.T[region]
        return Boundaries(
            [self.policy.regions[each] for each in region],
            np.concatenate(list(ends.values())),
            self.policy.loss_ratio * np.exp(np.where(odds < NEVER, odds, np.nan)),
        )

    @cached_property
    def guarantee(self) -> Guarantee:
        study = self.begun("The guarantee")
        design, policy = study.design, study.design.policy
        return Guarantee(
            policy,
            self.hypotheses,
            self.procedure.multiplicity.scope,
            design.share,
            assumption_of(study),
            self.guaranteed,
            typical_differences(self.latest.se, self.latest.n, self.hypotheses),
            None if policy.in_alpha_and_beta else error_rates(study),
            sequential=True,
        )

    @cached_property
    def notes(self) -> tuple[Note, ...]:
        notes = list(notes_of("reading", _about_rows(self)))
        if self.study is not None:
            for make in (_about_design, _about_variance, _about_delays):
                notes += make(self, self.study)
            notes += notes_on_laws(self.study, self.latest)
            notes += notes_on_allocation(self.study)
        return (
            *self.intake.notes,
            *(note for note in notes if note.applies),
        )


def look_at(plan: SamplingPlan, state: MonitorState) -> Look:
    """Where a monitor stands."""
    by, slots = state.streams.arranged() if state.streams is not None else (None, np.zeros(1, int))
    arrangement, study, outcomes = state.arrangement, state.study, objects(state.outcomes)
    extra = 0 if study is None else min(_beyond_max_n(study, len(outcomes)), state.n_ignored)
    intake = Intake(
        n_ignored=state.n_ignored - extra,
        n_unmatched=len(state.pairing.halves),
        min_n=plan.min_n,
        max_n=plan.max_n,
        awaited=state.awaited or (None if len(slots) else "the first rows"),
        unseen_streams=plan.reserved - len(slots) if plan.reserved else 0,
        notes=(
            *notes_of("reading", state.notes),
            *(arrangement.notes if arrangement else ()),
            *plan.idle,
        ),
    )
    if arrangement is None or study is None or not len(slots):
        layout, shown = Layout(by, outcomes, None, single_mean()), None
    else:
        # Reserved streams take their places as they arrive, and are shown in their natural order.
        slots = slots if plan.reserved else np.arange(len(slots))
        shown = snapshot(study, (slots[:, None] * len(outcomes) + np.arange(len(outcomes))).ravel())
        layout = Layout(by, outcomes, arrangement.layout.group, arrangement.layout.contrasts)
    latest = before_any_look(layout.size) if shown is None else latest_statistics(shown)
    specification = plan.specification
    return Look(
        specification.formula.text,
        specification.contrasts.is_anova,
        layout,
        specification.procedure.hypotheses if shown is None else shown.design.hypotheses,
        latest.made,
        state.n_obs + extra,
        state.n_dropped,
        specification.procedure,
        intake,
        shown,
        latest,
    )


def _beyond_max_n(study: RunningStudy, outcomes: int) -> int:
    """The rows that running means took from groups that had reached max_n before the others."""
    beyond = np.maximum(study.counts - study.design.limits, 0)
    return int(beyond.reshape(-1, outcomes, beyond.shape[1]).max(axis=1).sum())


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


def _about_design(look: Look, study: RunningStudy) -> Iterator[Note]:
    design = study.design
    if study.multipliers.obstacle is not None:
        yield Note(
            "correction",
            "Anytime multipliers are used in place of exact ones, because "
            f"{_OBSTACLES[study.multipliers.obstacle]}. The bounds hold, with a little more data.",
        )
    if design.has_pilot:
        least, most = design.pilot.min(), design.pilot.max()
        pilot = f"{least:,}" if least == most else f"{least:,} to {most:,}"
        use = "averaged over its confidence interval" if design.stein else "treated as known"
        yield Note(
            "breach",
            f"The bounds are nominal: the variance comes from the first {pilot} "
            f"{'pairs' if design.paired else 'observations of each group'} and is then {use}. "
            "After a small pilot, the real error rates are higher.",
        )
    yield Note(
        "advice",
        "Two regions overlap in {which}. A decision needs the statistic to be in one region alone.",
        look.decisions.overlap,
    )
    if (study.stopped & look.decisions.claims).any():
        yield OVERSTATED


def _about_variance(look: Look, study: RunningStudy) -> Iterator[Note]:
    latest = look.latest
    yield Note(
        "advice",
        "The pilot had no variation in {which}, so no test can follow. Start again with a larger "
        'split, or with variance="auto".',
        study.failed,
    )
    if study.design.sigma is not None:
        waiting = ", and looks begin once about 10 events are due" if latest.skipped.any() else ""
        yield Note(
            "caution",
            "The values are all 0 or 1, whose SD moves with their rate. With a fixed sigma the "
            f"bounds are approximate{waiting}. Leave sigma out to allow for that.",
            study.binary & (latest.skipped | (latest.n >= 10)),
        )
    if study.design.sigma is None:
        yield Note(
            "advice",
            "The differences have not varied so far in {which}, so looks are skipped until they "
            "do. If the SD is known, give sigma.",
            latest.skipped & (study.design.law != SKEWED),
        )
    if (barred := look.policy.barred) is not None:
        yield Note(
            "advice",
            "The data point clearly to the side that is never claimed in {which}, so no decision "
            "is likely. Stopping now does no harm to the bounds.",
            ~study.stopped & (latest.statistic * (1 if barred == HIGHER else -1) > _CLEAR),
        )
    if study.design.policy.in_alpha_and_beta and not study.design.early_claims:
        yield Note(
            "advice",
            "The effect is already clear in {which}, but a test with min_effect is slow on effects "
            "far above it. A monitor that is started with early_claims=True stops on them at once.",
            latest.early & (look.decision == UNDECIDED),
        )


def _about_delays(look: Look, study: RunningStudy) -> Iterator[Note]:
    design, going, group = study.design, ~study.stopped, look.layout.group
    on_hand = steps_on_hand(study)
    if design.together and going.any() and on_hand.max() >= on_hand.min() + design.timing.stride:
        yield Note(
            "advice",
            'Under stop="all" each look waits for every comparison, and the next needs more rows '
            "for {which}.",
            on_hand == on_hand.min(),
        )
    going &= study.pace != RUNNING
    if group is None or not going.any():
        return
    supply = (np.maximum(study.counts - design.pilot, 0) / design.block)[:, design.contrasts.groups]
    ahead = supply.max(axis=2).ravel()
    if (lagging := going & (ahead > _LEAD_FACTOR * on_hand + _LEAD_STEPS)).any():
        row = int(lagging.argmax())
        contrast = row % len(design.contrasts)
        slowest = design.contrasts.groups[contrast, supply.reshape(len(going), -1)[row].argmin()]
        yield Note(
            "advice",
            f"Rows are waiting for partners from {group.name} "
            f"{quoted(label_text(group.labels[slowest]))}, in {{which}}. "
            "Unequal groups are used in full when their rows come in order of arrival.",
            lagging,
        )
