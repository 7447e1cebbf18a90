"""All that a monitor remembers, and how a batch changes it. A refusal leaves the old state whole.

The shares of alpha and beta depend on the size of the family, so labels that were not declared
may join only early. Until then the rows are kept, and a new label starts the larger family again
from them. Any decision already made must come out the same, so the larger family's bounds cover it.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from cbmframe.arrays import Bools, Floats, Ints
from cbmframe.comparisons.layout import Layout
from cbmframe.errors import DataError, listed, quoted, suggestion
from cbmframe.formula.terms import Term
from cbmframe.kernels.sequential.columns import CHANGES, M2, STEPS
from cbmframe.means.multiplicity.shares import Multiplicity
from cbmframe.means.policy import UNDECIDED
from cbmframe.means.sequential.design import Multipliers, multipliers_of
from cbmframe.means.sequential.study import RunningStudy, advance, begin
from cbmframe.monitoring import ordering, pairs
from cbmframe.monitoring.batch import Batch, Fingerprint, ReadingHabits
from cbmframe.monitoring.pairs import Pairing, Rows
from cbmframe.monitoring.roster import Roster
from cbmframe.monitoring.sampling import LARGEST_VALUE, SamplingPlan
from cbmframe.notes import Note
from cbmframe.reduction.pairs import check_two_groups, repeated_id
from cbmframe.tables.factors import batch_groups, coded
from cbmframe.tables.labels import Coded, Encoded, Factor, label_array, label_text

# Conventional: labels may join until this many values have come. Unless they are coming one to a
# batch, they must also come before any comparison is decided or has taken this many steps.
_OPEN_STEPS = 100
_OPEN_VALUES = 100_000
_MOST_NOTES = 12


@dataclass(frozen=True, eq=False)
class Arrangement:
    """The comparisons, and the place in them of each roster's codes."""

    layout: Layout
    group_slots: Ints
    stream_slots: Ints
    notes: tuple[Note, ...]


@dataclass(frozen=True, eq=False)
class MonitorState:
    """There is no `study` while something is `awaited`, and no `early` once the labels are final.

    Of the rows given, `n_dropped` lacked a value or a label and `n_ignored` came after max_n,
    though running means may have taken some of those.
    """

    outcomes: tuple[str, ...]
    groups: Roster | None
    streams: Roster | None
    early: Rows | None
    pairing: Pairing
    arrangement: Arrangement | None = None
    study: RunningStudy | None = None
    awaited: str | None = None
    has_rows: bool = False
    n_obs: int = 0
    n_dropped: int = 0
    n_ignored: int = 0
    notes: tuple[str, ...] = ()
    files: tuple[Fingerprint, ...] = ()
    habits: ReadingHabits = field(default_factory=ReadingHabits)


def first_state(plan: SamplingPlan) -> MonitorState:
    """The state before any rows. If the options declare every label, the design is solved now."""
    formula, order = plan.specification.formula, plan.specification.order
    groups = streams = None
    if formula.right:
        groups = Roster(formula.right[0].name, label_array(order or ()), order is not None)
    if formula.by is not None:
        labels = plan.streams if isinstance(plan.streams, tuple) else ()
        streams = Roster(formula.by.name, label_array(labels), bool(labels))
    outcomes = tuple(term.name for term in formula.left)
    empty = MonitorState(outcomes, groups, streams, Rows.none(0), Pairing.none())
    return _closed_if_due(plan, _restarted(plan, empty, np.empty(0, np.int64)), one_by_one=False)


def arrangement_of(plan: SamplingPlan, state: MonitorState) -> Arrangement | str:
    """The family that the labels so far make, or what it is still waiting for."""
    group, group_order = state.groups.arranged() if state.groups is not None else (None, [0])
    by, stream_order = state.streams.arranged() if state.streams is not None else (None, [0])
    if by is not None and plan.reserved:
        by = Factor(by.name, np.arange(plan.reserved), True)
        stream_order = by.labels
    if (
        group is not None
        and plan.specification.order is None
        and (awaited := plan.awaited_groups(group))
    ):
        return awaited
    if (by is not None and not len(by.labels)) or (not state.has_rows and state.outcomes == (".",)):
        return "the first rows"
    notes: list[Note] = []
    layout = plan.specification.layout(state.outcomes, group, by, notes)
    if may_grow(plan, state) and (awaited := plan.awaited_weights(layout)):
        return awaited
    return Arrangement(layout, np.argsort(group_order), np.argsort(stream_order), tuple(notes))


def may_grow(plan: SamplingPlan, state: MonitorState) -> bool:
    """Whether a new label would make the family larger, rather than be an error in any case."""
    more_groups = plan.is_anova and plan.specification.order is None and not plan.group_mappings()
    return more_groups or (state.streams is not None and plan.streams is None)


def absorb(plan: SamplingPlan, state: MonitorState, batch: Batch) -> MonitorState:
    """The state after a batch."""
    if not len(batch):
        return state
    if state.has_rows:
        batch = batch.with_outcomes(state.outcomes)
    usable = np.asarray(~np.isnan(batch.rows.values).all(axis=0))
    for column in filter(None, (batch.rows.group, batch.rows.by, batch.rows.pair)):
        usable &= column.codes >= 0
    new, rows = _labelled(plan, state, batch, usable)
    one_by_one = _one_new(rows.group, state.groups) or _one_new(rows.stream, state.streams)
    unordered = ordering.sorted_streams(_observations(plan, rows), rows.stream, rows.group)
    if paired := batch.rows.pair is not None:
        new, rows = _paired(new, batch, rows, usable)
        gaps = np.diff(rows.values)[:, ::2] * np.diff(rows.group)[::2]
        by_gap = ordering.sorted_streams(gaps, rows.stream[::2], 0 * rows.group[::2])
        unordered = np.union1d(unordered, by_gap) if len(by_gap) else unordered
    if len(unordered):
        rows = ordering.shuffled(rows, unordered, new.streams, new.groups, paired)
        new = with_notes(new, [ordering.NOTE])
    if new.groups is not None and not paired:
        clock = state.n_obs + state.n_ignored
        rows = replace(rows, arrival=ordering.arrivals(rows, clock, unordered))
    habits = state.habits.with_failures(batch.failures)
    new = replace(new, n_dropped=state.n_dropped + int((~usable).sum()), habits=habits)
    if new.early is not None:
        new = replace(new, early=new.early.then(rows))
    if not state.has_rows:  # they give the columns' own names, and show any swap of the sides
        solved = state.study.multipliers if state.study else None
        new = _restarted(plan, replace(new, early=rows), unordered, solved)
    elif new.study is None or _labels_in(plan, new) != _labels_in(plan, state):
        new = _restarted(plan, new, unordered)
        if not _final_decisions(state) <= _final_decisions(new):
            raise _too_late(state, new.groups, new.streams)
    else:
        new = _advanced(new, rows, unordered)
    return _closed_if_due(plan, new, one_by_one)


def _observations(plan: SamplingPlan, rows: Rows) -> Floats:
    """The values, or the rates of totals."""
    return np.divide(*np.split(rows.values, 2)) if plan.totals else rows.values


def _one_new(codes: Ints, known: Roster | None) -> bool:
    """Whether rows all have one label, and a new one, which suggests that more are to come."""
    return known is not None and len(codes) > 0 and len(known) <= codes.min() == codes.max()


def _final_decisions(state: MonitorState) -> set[tuple[object, ...]]:
    """The decisions that stand, with their comparisons in codes that no new label changes."""
    arrangement, study = state.arrangement, state.study
    if arrangement is None or study is None:
        return set()
    contrasts, streams = study.design.contrasts, arrangement.stream_slots.argsort()
    groups = arrangement.group_slots.argsort()[contrasts.groups]
    rows = np.flatnonzero(study.stopped & (study.decisions != UNDECIDED))
    places = zip(
        study.decisions[rows], *np.unravel_index(rows, arrangement.layout.shape), strict=True
    )
    return {
        (decision, streams[stream], outcome, *groups[contrast], *contrasts.weights[contrast])
        for decision, stream, outcome, contrast in places
    }


def _labels_in(plan: SamplingPlan, state: MonitorState) -> tuple[int, int]:
    return len(state.groups or ()), plan.reserved or len(state.streams or ())


def _labelled(
    plan: SamplingPlan, state: MonitorState, batch: Batch, usable: Bools
) -> tuple[MonitorState, Rows]:
    """Code the usable rows by the monitor's own labels, admitting new ones where that is safe."""
    found, notes = batch.rows, list(batch.rows.notes)
    groups, streams = state.groups, state.streams
    group: Ints = np.zeros(len(batch), np.int64)
    stream = group
    if groups is not None and found.group is not None:
        known = groups if state.has_rows else replace(groups, name=found.group.factor.name)
        groups, group = known.admit(
            Coded(found.group.factor, np.where(usable, found.group.codes, -1))
        )
        if len(groups) > len(known):
            groups = groups.with_levels(batch.levels)
            _check_new_groups(plan, state, groups, notes)
    if streams is not None and found.by is not None:
        known = streams if state.has_rows else replace(streams, name=found.by.factor.name)
        streams, stream = known.admit(found.by)
        if len(streams) > len(known):
            _check_new_streams(plan, state, streams, notes)
    new = replace(state, outcomes=found.outcomes, groups=groups, streams=streams, has_rows=True)
    return with_notes(new, notes), Rows(found.values, stream, group, 0 * group).take(usable)


def with_notes(state: MonitorState, notes: list[str]) -> MonitorState:
    """Keep the latest notes on reading, each once."""
    return replace(state, notes=tuple(dict.fromkeys([*state.notes, *notes]))[-_MOST_NOTES:])


def _whole(roster: Roster) -> Encoded:
    return Encoded(np.arange(len(roster)), roster.labels)


def _check_new_groups(
    plan: SamplingPlan, state: MonitorState, groups: Roster, notes: list[str]
) -> None:
    assert state.groups is not None
    marked = any(
        term.categorical
        for term in (*plan.specification.formula.left, *plan.specification.formula.right)
    )
    term = Term(groups.name, groups.name, categorical=marked)
    factor = batch_groups(term, _whole(groups), None, notes).factor  # refuses case-only twins
    if plan.paired is not None:
        check_two_groups(factor)
    if not plan.is_anova and len(groups) > 2:
        plan.specification.contrasts.among(factor, 1, [])
    if state.early is None:
        plan.awaited_groups(factor)
        raise _too_late(state, groups, state.streams)


def _check_new_streams(
    plan: SamplingPlan, state: MonitorState, streams: Roster, notes: list[str]
) -> None:
    assert state.streams is not None
    first = streams.labels[plan.reserved or len(state.streams) :][:1]
    if streams.declared:
        raise DataError(
            f"{quoted(streams.name)} has the label {listed(map(label_text, first))}, which is not "
            f"in streams=. {suggestion(first[0], map(label_text, state.streams.labels))} A label "
            "cannot join later, so remove its rows or start a new monitor."
        )
    if plan.reserved and len(first):
        raise DataError(
            f"streams={plan.reserved} kept shares of alpha and beta for {plan.reserved:,} labels "
            f"of {quoted(streams.name)}, and {listed(map(label_text, first))} would be one more. "
            "Remove its rows, or start a new monitor with a larger number."
        )
    if state.early is None and not plan.reserved:
        raise _too_late(state, state.groups, streams)
    coded(streams.name, _whole(streams), notes)  # notes case-only twins


def _too_late(state: MonitorState, groups: Roster | None, streams: Roster | None) -> DataError:
    known, joined, remedy = state.groups, groups, "every group listed in order="
    if len(known or ()) == len(joined or ()):
        known, joined, remedy = state.streams, streams, "the labels, or their number, in streams="
    assert known is not None and joined is not None
    new = listed(map(label_text, joined.labels[len(known) :]))
    return DataError(
        f"{quoted(known.name)} has the new label {new}, but alpha and beta are already shared "
        f"among {listed(map(label_text, known.labels), 5)}. Remove the new label's rows, or start "
        f"a new monitor with {remedy}."
    )


def _paired(
    state: MonitorState, batch: Batch, rows: Rows, usable: Bools
) -> tuple[MonitorState, Rows]:
    ids, groups, streams = batch.rows.pair, state.groups, state.streams
    assert ids is not None and groups is not None
    keys = pairs.keys_of(ids.factor.labels)[ids.codes[usable]]
    if streams is not None:
        keys = keys + rows.stream.astype(np.uint64) * pairs.STREAM_SPACING
    try:
        pairing, whole = pairs.match(state.pairing, rows, keys)
    except pairs.RepeatedIdError as error:
        row = int(np.flatnonzero(usable)[error.position])
        group = quoted(label_text(groups.labels[rows.group[error.position]]))
        where = f"group {group}, earlier batches included: see {batch.row_name(row)}"
        raise repeated_id(ids.factor.name, ids.factor.labels[ids.codes[row]], where) from None
    empty = np.asarray(np.isnan(whole.values).all(axis=0))  # halves that share no outcome
    state = replace(state, pairing=pairing, n_dropped=state.n_dropped + int(empty.sum()))
    return state, whole.take(~empty)


def _restarted(
    plan: SamplingPlan, state: MonitorState, unordered: Ints, multipliers: Multipliers | None = None
) -> MonitorState:
    """Make the family anew, and give it the early rows."""
    early, arrangement = state.early, arrangement_of(plan, state)
    assert early is not None
    state = replace(state, n_obs=0, n_ignored=0)
    if isinstance(arrangement, str):
        return replace(state, arrangement=None, study=None, awaited=arrangement, n_obs=len(early))
    design = plan.design(arrangement.layout)
    multipliers = multipliers or multipliers_of(design)
    fresh = replace(state, arrangement=arrangement, study=begin(design, multipliers), awaited=None)
    return _advanced(fresh, early, unordered)


def _advanced(state: MonitorState, rows: Rows, unordered: Ints) -> MonitorState:
    """Give the study new rows. Those of the `unordered` streams are not in order of arrival."""
    arrangement, study = state.arrangement, state.study
    assert arrangement is not None and study is not None
    if not len(rows):
        return state
    slots = arrangement.stream_slots[rows.stream], arrangement.group_slots[rows.group]
    each = arrangement.layout.size // arrangement.layout.shape[0]
    shuffled = (arrangement.stream_slots[unordered, None] * each + np.arange(each)).ravel()
    with np.errstate(all="ignore"):
        study, used = advance(study, rows.values, *slots, rows.arrival, shuffled)
    _check_scale(study, arrangement.layout)
    ignored = state.n_ignored + len(rows) - used
    return replace(state, study=study, n_obs=state.n_obs + used, n_ignored=ignored)


def _closed_if_due(plan: SamplingPlan, state: MonitorState, one_by_one: bool) -> MonitorState:
    """Let go of the early rows once no label may join."""
    if state.early is None or state.study is None:
        return state
    steps = state.study.looked[:, STEPS].max()
    advanced = (state.study.decisions != UNDECIDED).any() or steps > _OPEN_STEPS
    due = (advanced and not one_by_one) or (steps > 0 and state.early.values.size > _OPEN_VALUES)
    return replace(state, early=None) if due or not may_grow(plan, state) else state


def _check_scale(study: RunningStudy, layout: Layout) -> None:
    moments = study.running
    extreme = ~np.isfinite(moments).all(axis=1)
    if study.design.sigma is None:
        extreme |= (moments[:, CHANGES] > 0) & (moments[:, M2] < LARGEST_VALUE**-2)
        extreme |= (study.piloted[:, 0] > 0) & (study.piloted[:, 0] < LARGEST_VALUE**-2)
    if extreme.any():
        outcome = layout.outcome_of(extreme.argmax())
        raise DataError(
            f"The values of {quoted(outcome)} are on too extreme a scale for a monitor. Rescale "
            "them, so that they differ by something nearer 1."
        )


def least_layout(plan: SamplingPlan, state: MonitorState) -> Layout:
    """The smallest family that the options allow."""
    group = by = None
    if state.groups is not None:
        labels = [*state.groups.labels] if state.groups.declared else plan.named_groups()
        labels += [f"(group {place + 1})" for place in range(len(labels), 2)]
        group = Factor(state.groups.name, label_array(labels), True)
    if state.streams is not None:
        streams = state.streams.labels if len(state.streams) and not plan.reserved else None
        labels_by = np.arange(plan.reserved or 1) if streams is None else streams
        by = Factor(state.streams.name, labels_by, True)
    return plan.specification.layout(state.outcomes, group, by, [])


def check_design(plan: SamplingPlan, state: MonitorState) -> None:
    """Refuse options that conflict now, and not when the rows have begun to come."""
    if state.study is None and not (plan.names_outcomes and state.outcomes == (".",)):
        procedure = replace(plan.specification.procedure, multiplicity=Multiplicity())
        unweighted = replace(plan, specification=replace(plan.specification, procedure=procedure))
        unweighted.design(least_layout(unweighted, state))
