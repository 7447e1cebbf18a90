"""The saved form of a study with planned looks. It holds statistics by look, and no rows."""

from collections.abc import Callable
from dataclasses import fields
from typing import Any, get_args

import numpy as np

from cbmframe.arrays import Floats
from cbmframe.comparisons.layout import Layout
from cbmframe.comparisons.records import LookGroups
from cbmframe.formula.crossing import CrossedTerm, Crossing
from cbmframe.formula.terms import column_term
from cbmframe.means.estimates import Hypotheses, ScaleName
from cbmframe.means.interim.evidence import RepeatedIntervals
from cbmframe.monitoring.interim.plan import InterimPlan
from cbmframe.monitoring.interim.state import InterimState, LookEstimates, LookHistory
from cbmframe.monitoring.saved_format import plain_options, sealed
from cbmframe.monitoring.saved_values import (
    decode_count,
    decode_floats,
    decode_labels,
    encode_floats,
    encode_labels,
    ensure,
    typed,
)
from cbmframe.notes import Note, NoteKind
from cbmframe.reduction.cells import cells_for, cells_of
from cbmframe.tables.labels import Factor, objects

KIND = "interim"
_HUGE = np.finfo(float).max  # stands for infinity, which strict JSON lacks


def encode_interim(plan: InterimPlan, state: InterimState | None) -> bytes:
    spending = plan.spending
    document = {
        "kind": KIND,
        "estimator": plan.specification.estimator,
        "options": plain_options(dict(plan.options)),
        "interim": {
            "total": plan.total,
            "looks": list(spending.fractions),
            "boundary": spending.boundary,
            "revised": spending.revised,
        },
        "study": state and _encode_state(state),
    }
    return sealed(document)


def decode_interim(
    document: dict[str, Any], make_plan: Callable[..., InterimPlan]
) -> tuple[InterimPlan, InterimState | None]:
    """The plan and state in a file whose checksum has been checked."""
    plan = make_plan(**document["interim"])
    return plan, None if document["study"] is None else _decode_state(document["study"], plan)


def _floats(values: Any) -> list[Any]:
    return encode_floats(np.clip(values, -_HUGE, _HUGE))


def _array(part: Any, *shape: int) -> Floats:
    values = decode_floats(part, shape, gaps=True)
    return np.where(np.abs(values) == _HUGE, np.copysign(np.inf, values), values)


def _encode_state(state: InterimState) -> dict[str, Any]:
    tables = {
        "history": state.history._asdict(),
        "latest": state.latest._asdict(),
        "groups": state.groups._asdict(),
    }
    return {
        "unit": state.unit,
        "units": list(state.units),
        "final": state.is_final,
        "n_obs": state.n_obs,
        "n_dropped": state.n_dropped,
        "basis": state.basis,
        "assumes": state.assumes,
        "notes": [[note.kind, note.text] for note in state.notes],
        "labels": _encode_layout(state.layout),
        "hypotheses": {
            x.name: _encode_value(getattr(state.hypotheses, x.name)) for x in fields(Hypotheses)
        },
        "share": _floats(state.share),
        "drift": _floats(state.drift),
        "intervals": _floats(state.intervals.ends),
    } | {
        name: {key: _floats(values) for key, values in table.items()}
        for name, table in tables.items()
    }


def _decode_state(part: Any, plan: InterimPlan) -> InterimState:
    layout, looks = _decode_layout(part["labels"], plan), len(part["units"])
    size, history = layout.size, part["history"]
    cells = layout.analyses, 1 if layout.group is None else len(layout.group.labels)
    ensure(all(kind in get_args(NoteKind) for kind, _ in part["notes"]), "a note is unknown")
    state = InterimState(
        layout,
        Hypotheses(**{name: _decode_value(x, size) for name, x in part["hypotheses"].items()}),
        decode_floats(part["share"], (size,)),
        _array(part["drift"], 2, size),
        typed(part["unit"], str),
        tuple(decode_floats(part["units"], (looks,)).tolist()),
        LookHistory(
            decode_floats(history["information"], (looks, size)),
            decode_floats(history["spent"], (looks, 4, size)),
            *(_array(history[name], looks, 4, size) for name in ("thresholds", "deviates")),
        ),
        LookEstimates(*(_array(part["latest"][name], size) for name in LookEstimates._fields)),
        RepeatedIntervals(_array(part["intervals"], 2, size)),
        LookGroups(*(_array(part["groups"][name], *cells) for name in LookGroups._fields)),
        typed(part["final"], bool),
        decode_count(part["n_obs"]),
        decode_count(part["n_dropped"]),
        typed(part["basis"], str),
        typed(part["assumes"], str),
        tuple(Note(kind, typed(text, str)) for kind, text in part["notes"]),
    )
    _check(state, plan)
    return state


def _check(state: InterimState, plan: InterimPlan) -> None:
    history, share = state.history, state.share
    scales = set(np.ravel(state.hypotheses.scale).tolist())
    ensure(scales <= set(get_args(ScaleName)), "its scale is unknown")
    ensure(state.units and min(state.units) > 0, "a count is invalid")
    ensure((history.information >= 0).all() and (state.last_looks >= 0).all(), "a count is invalid")
    errors = plan.spending.errors(share, state.hypotheses.has_margin)
    rises = (np.diff(history.spent, axis=0, prepend=0.0) >= 0).all()
    within = (history.spent <= errors * (1 + 1e-9)).all() and ((share > 0) & (share <= 1)).all()
    ensure(rises and within, "it has spent more error than it had")


def _encode_value(value: Any) -> Any:
    """One of the hypotheses' fields: a word or a number, or a list with each comparison's."""
    values = np.ravel(value)
    found = _floats(values) if values.dtype.kind in "fi" else list(map(str, values))
    return found if isinstance(value, np.ndarray) else found[0]


def _decode_value(part: Any, size: int) -> Any:
    if not isinstance(part, list):
        return part if isinstance(part, str) else float(_array([part], 1)[0])
    ensure(len(part) == size, "a list has the wrong length")
    return objects(part) if isinstance(part[0], str) else _array(part, size)


def _encode_factor(factor: Factor) -> dict[str, Any]:
    labels = encode_labels(factor.labels)
    return {"column": factor.name, "labels": labels, "ordered": bool(factor.ordered)}


def _decode_factor(part: Any) -> Factor:
    labels = decode_labels(part["labels"])
    return Factor(typed(part["column"], str), labels, typed(part["ordered"], bool))


def _encode_layout(layout: Layout) -> dict[str, Any]:
    """The labels, and the terms as the data showed them to be factors or slopes."""
    cells = cells_of(layout.group)
    factors = cells.factors if cells else [*filter(None, [layout.group])]
    return {
        "outcomes": list(map(str, layout.outcomes)),
        "by": layout.by and _encode_factor(layout.by),
        "factors": list(map(_encode_factor, factors)),
        "crossing": cells
        and {
            "slopes": [term.name for term in cells.crossing.slopes],
            "terms": [term._asdict() for term in cells.crossing.terms],
            "compared": [term._asdict() for term in cells.crossing.compared],
        },
    }


def _decode_layout(part: Any, plan: InterimPlan) -> Layout:
    factors, specification = tuple(map(_decode_factor, part["factors"])), plan.specification
    group, by = next(iter(factors), None), part["by"] and _decode_factor(part["by"])
    if by is not None and (term := specification.formula.by) is not None and term.interaction_of:
        by = Factor(term.name, by.labels, by.ordered)  # a name that knows its several columns
    if (saved := part["crossing"]) is not None:
        crossing = Crossing(
            tuple(column_term(factor.name) for factor in factors),
            tuple(column_term(typed(name, str)) for name in saved["slopes"]),
            tuple(map(_decode_term, saved["terms"])),
            tuple(map(_decode_term, saved["compared"])),
            (),
            {},
        )
        group = cells_for(factors, crossing)
    return specification.layout([typed(name, str) for name in part["outcomes"]], group, by, [])


def _decode_term(part: Any) -> CrossedTerm:
    places = {name: tuple(map(decode_count, part[name])) for name in ("factors", "within", "at")}
    slope = None if part["slope"] is None else decode_count(part["slope"])
    return CrossedTerm(typed(part["name"], str), slope=slope, **places)
