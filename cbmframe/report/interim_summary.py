"""The summary of a study with planned looks: whether to stop, and when the next look is due."""

import math
from dataclasses import replace

import numpy as np

from cbmframe.arrays import Floats, Ints
from cbmframe.means.interim.spending import CLAIMS, MARGINS
from cbmframe.means.policy import DECISIONS, UNDECIDED
from cbmframe.monitoring.interim.record import InterimLook
from cbmframe.monitoring.interim.state import InterimState
from cbmframe.report import numbers
from cbmframe.report.comparison_parts import (
    effect_columns,
    group_order,
    leading_rows,
    level_cells,
    stop_sentence,
    study_tables,
    study_verdict,
    tested_against,
)
from cbmframe.report.guarantee import promise, shown_notes
from cbmframe.report.intervals import about_intervals
from cbmframe.report.summary import Summary, rows_dropped

_BOUNDARIES = {"optimal": "optimal", "obrien-fleming": "O'Brien-Fleming", "pocock": "Pocock"}


def summarise_interim(record: InterimLook, detail: bool) -> Summary:
    title, state, plan = f"Planned looks: {record.formula}", record.state, record.plan
    design = f"{_BOUNDARIES[plan.spending.boundary]} boundaries"
    design += f" for {numbers.counted(len(plan.spending.fractions), 'look')}"
    design += ", with revised outcomes" * plan.revised
    if state is None:
        return Summary(
            title,
            (f"No look yet; {plan.total:,} units planned; {design}.",),
            (),
            f"Verdict: undecided. Continue: the first look is due at {_due(record):,} units.",
            (),
            shown_notes(record.layout, record.notes, detail),
        )
    rows = leading_rows(record, record.reported_levels(slice(None)))
    ends = record.intervals(rows)
    return Summary(
        title,
        tuple(_facts(record, state, design, detail)),
        study_tables(record, rows, _columns(record, state, rows, ends, detail)),
        study_verdict(record, record.latest.estimate, record.latest.se, ends),
        (
            _next_step(record, state),
            *_promise(record, detail),
            *about_intervals(record, rows, ends),
        ),
        shown_notes(record.layout, record.notes, detail),
    )


def _due(record: InterimLook) -> int:
    return math.ceil(record.planned[0] * record.plan.total * (1 - 1e-12))


def _facts(record: InterimLook, state: InterimState, design: str, detail: bool) -> list[str]:
    units, total = round(state.units[-1]), record.plan.total
    reached = f"Look {len(state.units)}, at {units:,} of {total:,} {state.unit}"
    about = [numbers.counted(record.n_obs, "row")] * (state.unit != "rows")
    about += [rows_dropped(record.n_dropped)] * bool(record.n_dropped or detail)
    about = [*about, state.basis, *tested_against(record)]
    text = "; ".join(filter(None, about))
    facts = [f"{reached} ({units / total:.0%}); {design}.", f"{text[:1].upper()}{text[1:]}."]
    if detail:
        facts += [group_order(factor) for factor, _ in record.layout.factors if factor.name]
    return facts


def _promise(record: InterimLook, detail: bool) -> list[str]:
    guarantee = record.guarantee
    # With no margin there is no "equal", and so nothing for beta to bound.
    guarantee = replace(guarantee, policy=replace(guarantee.policy, rule="worst-case"))
    paragraphs = promise(record, guarantee, record.notes, detail)
    terms = {each.term.name for each in record.layout.terms}
    if guarantee.holds and record.plan.specification.by_term and len(terms) > 1:
        paragraphs[0] += " Each term has these bounds to itself."
    return paragraphs


def _columns(
    record: InterimLook, state: InterimState, rows: Ints, ends: Floats, detail: bool
) -> dict[str, list[str]]:
    latest, is_lone = record.latest, record.layout.size == 1
    columns = {} if is_lone else {"Look": [str(look + 1) for look in state.last_looks[rows]]}
    columns |= effect_columns(
        record, rows, latest.estimate[rows], latest.se[rows], ends, record.interval_level
    )
    if detail:
        deviates, thresholds = (each[:, rows] for each in state.last_tests)
        nearer = np.nan_to_num(deviates[CLAIMS]).argmax(axis=0), np.arange(len(rows))
        weaker = 2 + np.nan_to_num(deviates - thresholds)[MARGINS].argmin(axis=0), nearer[1]
        shown = {"z": deviates[nearer], "Needs": thresholds[nearer]}
        if record.hypotheses.has_margin.any():
            shown |= {"Margin z": deviates[weaker], "Margin needs": thresholds[weaker]}
        for name, values in shown.items():
            columns[name] = [numbers.fixed(x if np.isfinite(x) else np.nan) for x in values]
    columns["Decision"] = [DECISIONS[each] for each in record.decision[rows]]
    columns["Level"] = level_cells(record, record.procedure.policy, rows)
    if not is_lone:
        going = state.going[rows] & (not state.is_final)
        columns["Next"] = ["continue" if each else "stop" for each in going]
    return columns


def _next_step(record: InterimLook, state: InterimState) -> str:
    size, left = record.layout.size, int((record.decision == UNDECIDED).sum())
    if state.is_final or not left:
        early = ", before its total" * (state.units[-1] < record.plan.total)
        return stop_sentence(record, f"the study has had its final look{early}, with no decision")
    lead = "Continue" if left == size else f"Continue with {left:,} of the {size:,} comparisons"
    if not record.plan.revised:
        last = ", and last," * (len(record.planned) == 1)
        return f"{lead}: the next{last} look is due at {_due(record):,} {state.unit}."
    ending = "outcomes are complete, look with final=True"
    ending += ', which alone can decide "equal"' * bool(record.hypotheses.has_margin.any())
    if state.units[-1] >= record.plan.total:
        return f"{lead}: the total is reached. Once the {ending}."
    return f"{lead}: the next look is due at {_due(record):,} {state.unit}. Once all {ending}."
