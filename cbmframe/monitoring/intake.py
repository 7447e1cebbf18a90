"""From a user's table or file to the state that follows it."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from cbmframe.errors import EmptyFileError
from cbmframe.monitoring.batch import fingerprint_of, read_batch, refuse_repeat, row_hashes
from cbmframe.monitoring.sampling import SamplingPlan
from cbmframe.monitoring.state import MonitorState, absorb, with_notes
from cbmframe.sources.opening import names_in, open_source
from cbmframe.sources.source import FileSource
from cbmframe.sources.wide import WideSource
from cbmframe.tables.missing import MissingRule


def taken(
    plan: SamplingPlan,
    state: MonitorState,
    rows: object,
    allow_repeat: bool,
    file_options: Mapping[str, Any],
) -> MonitorState:
    """The state after some new rows."""
    state = replace(state, habits=state.habits.with_options(file_options))
    options, known = {**file_options, **state.habits.options}, _known_labels(plan, state)
    formula = plan.specification.formula
    if not isinstance(rows, str | os.PathLike):
        return absorb(plan, state, read_batch(plan, open_source(rows, options, formula, known)))
    from cbmframe.files import ReadingHints, open_file

    hints = ReadingHints(names_in(formula), known, bool(formula.stacked), state.habits.styles)
    try:
        whole = open_file(rows, options, hints)
        whole.everything()
    except EmptyFileError as error:
        return with_notes(state, [str(error)])  # a quiet day is no fault
    file = whole.reopened(MissingRule())
    source = WideSource(FileSource(file), formula) if formula.stacked else FileSource(file)
    batch, hashes = read_batch(plan, source), row_hashes(whole.as_written())
    name = "standard input" if rows == "-" else os.path.basename(os.fsdecode(rows))
    fingerprint = fingerprint_of(name, hashes)
    if not allow_repeat:
        refuse_repeat(fingerprint, hashes, state.files)
    habits = replace(state.habits, styles={**state.habits.styles, **file.styles})
    return absorb(plan, replace(state, habits=habits, files=(*state.files, fingerprint)), batch)


def _known_labels(plan: SamplingPlan, state: MonitorState) -> list[object]:
    """The text labels that options or earlier batches have shown to be data."""
    rosters = (each.labels for each in (state.groups, state.streams) if each is not None)
    texts = (label for labels in rosters if labels.dtype.kind in "OU" for label in labels[:1000])
    return [*plan.specification.formula.known, *plan.named_groups(), *texts]
