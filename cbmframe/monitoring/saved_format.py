"""The saved form of a monitor: strict JSON, with a format name, a version and a checksum.

Files of every version ever written must go on loading, so a change to what is stored needs a new
version, and code here to read the old one. The format is described in docs/monitor-methods.md.
"""

import hashlib
import json
import re
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any, TypeVar, get_args

import numpy as np

from cbmframe.arrays import Floats, Ints, Labels, ranges
from cbmframe.comparisons.specification import Specification
from cbmframe.kernels.sequential.columns import (
    ARRIVED,
    CHANGES,
    EVENTS,
    M2,
    M4,
    N_SUMS,
    POISSON,
    STEPS,
    TRIALS,
)
from cbmframe.means.policy import DECISIONS
from cbmframe.means.sequential.design import MultiplierKind, Multipliers, Obstacle, StudyDesign
from cbmframe.means.sequential.study import RunningStudy, steps_on_hand, still_needed
from cbmframe.means.sequential.tallies import AMOUNT, COUNT, CUBES, SHORT_TALLY, SQUARES
from cbmframe.monitoring.batch import Fingerprint
from cbmframe.monitoring.habits import ReadingHabits
from cbmframe.monitoring.pairs import Pairing, Rows
from cbmframe.monitoring.roster import Roster
from cbmframe.monitoring.sampling import SamplingPlan, checked_plan
from cbmframe.monitoring.state import Arrangement, MonitorState, arrangement_of
from cbmframe.tables.labels import label_text, objects
from cbmframe.version import __version__

FORMAT, VERSION = "cbmframe.monitor", 3

_ESTIMATORS = ("Anova", "DirectionalTest")
_COUNTS = ("n_obs", "n_dropped", "n_ignored")

# Checks a named estimator's options, as its constructor does.
Specify = Callable[[str, dict[str, Any]], Specification]

_TALLIES = (
    "count",
    "first",
    "amount",
    "sum",
    "squares",
    "cubes",
    "fourths",
    "jumps",
    "nonbinary",
    "last",
)
_PACE = ("pace", "cancels", "borrowed_second", "borrowed_third", "borrowed_fourth")
_MOMENTS = ("steps", "mean", "m2", "m3", "m4", "changes", "latest", "noise", "measured", "origin")
_PRODUCTS = ("m11", "m21", "m12", "m31", "m22", "m13")
_SUMS = ("events", "trials", "inverses", "weight")
_PILOT = ("variance", "least_ratio", "most_ratio")
_PATH = ("statistic", "min_effect_over_se")
_PATH_DECIMALS = 4
_LARGEST_COUNT, _LATEST_TIME = 2**53, 2**40
T = TypeVar("T")

_LABEL_TYPES = re.compile(r"bool|u?int(8|16|32|64)|float64|(datetime|timedelta)64\[[A-Za-z]{1,2}\]")


class DamagedError(ValueError):
    """A part of a saved monitor that cannot be right."""


def encode(plan: SamplingPlan, state: MonitorState) -> bytes:
    """A line for each part, so that the settings can be read at the top of the file."""
    document = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": f"cbmframe {__version__}",
        "estimator": plan.specification.estimator,
        "options": _plain(dict(plan.specification.options)),
        "sampling": _encode_sampling(plan),
        "outcomes": list(state.outcomes),
        "groups": _encode_roster(state.groups),
        "streams": _encode_roster(state.streams),
        "rows": {"any": state.has_rows, **{name: getattr(state, name) for name in _COUNTS}},
        "notes": list(state.notes),
        "files": [asdict(entry) for entry in state.files],
        "reading": asdict(state.habits),
        "early_rows": _encode_rows(state.early),
        "pairs": _encode_pairing(state.pairing),
        "order": _encode_order(state.arrangement),
        "study": state.study and _encode_study(state.study),
    }
    parts = {name: _canonical(part) for name, part in document.items()}
    parts["checksum"] = _canonical(_checksum(parts))
    lines = (f' "{name}": {part}' for name, part in parts.items())
    return ("{\n" + ",\n".join(lines) + "\n}\n").encode("ascii")


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {label_text(key): _plain(item) for key, item in value.items()}
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    return value if value is None or type(value) in (str, bool, int, float) else label_text(value)


def _canonical(part: Any) -> str:
    return json.dumps(part, separators=(",", ":"), allow_nan=False)


def _checksum(parts: dict[str, str]) -> str:
    text = "".join(f"{name}={parts[name]}\n" for name in sorted(parts))
    return f"sha256:{hashlib.sha256(text.encode()).hexdigest()}"


def _encode_sampling(plan: SamplingPlan) -> dict[str, Any]:
    every, streams = plan.every, plan.streams
    return {
        "min_n": plan.min_n,
        "max_n": plan.max_n,
        "every": {label_text(k): v for k, v in every.items()} if isinstance(every, dict) else every,
        "stop": plan.stop,
        "early_claims": plan.early_claims,
        "always_matched": plan.always_matched,
        "streams": "declared" if isinstance(streams, tuple) else streams,
    }


def decode(document: dict[str, Any], specify: Specify) -> tuple[SamplingPlan, MonitorState]:
    """The plan and state in a parsed file, whose every part is checked."""
    version: Any = document.get("version")
    checksum = document.pop("checksum", None)
    _require(type(version) is int and 1 <= version <= VERSION, "its version is unknown")
    parts = {key: _canonical(part) for key, part in document.items()}
    _require(checksum == _checksum(parts), "its checksum does not match")
    if version == 1:
        _upgrade_to_2(document)
    if version <= 2:
        _upgrade_to_3(document)
    _require(document["estimator"] in _ESTIMATORS, "its estimator is unknown")
    options, sampling = dict(document["options"]), dict(document["sampling"])
    groups = _decode_roster(document["groups"], options["order"] is not None)
    streams = _decode_roster(document["streams"], sampling["streams"] == "declared")
    # The rosters keep the labels' types, which the options lose.
    if groups is not None and groups.declared:
        options["order"] = list(groups.labels)
    if streams is not None and streams.declared:
        sampling["streams"] = list(streams.labels)
    plan = checked_plan(specify(document["estimator"], options), **sampling)
    formula = plan.specification.formula
    if groups is not None:  # a wide formula declares its groups too
        groups = replace(groups, declared=plan.specification.order is not None)
    _require(
        (groups is None, streams is None) == (not formula.right, not formula.by),
        "its labels do not fit",
    )

    outcomes = tuple(_typed(name, str) for name in document["outcomes"])
    sizes = len(outcomes) * (1 + plan.totals), len(streams or "1"), len(groups or "1")
    state = MonitorState(
        outcomes,
        groups,
        streams,
        early=None
        if document["early_rows"] is None
        else _decode_rows(document["early_rows"], *sizes),
        pairing=_decode_pairing(document["pairs"], sizes),
        has_rows=_typed(document["rows"]["any"], bool),
        n_obs=_count(document["rows"]["n_obs"]),
        n_dropped=_count(document["rows"]["n_dropped"]),
        n_ignored=_count(document["rows"]["n_ignored"]),
        notes=tuple(_typed(note, str) for note in document["notes"]),
        files=tuple(map(_decode_fingerprint, document["files"])),
        habits=_decode_habits(document["reading"]),
    )
    _require(plan.max_n is not None or not state.n_ignored, "its row counts do not fit")
    arrangement = arrangement_of(plan, state)
    if isinstance(arrangement, str):
        _require(document["study"] is None and state.early is not None, "its labels are incomplete")
        return plan, replace(state, awaited=arrangement)
    _require(document["order"] == _encode_order(arrangement), "its labels are out of order")
    design = plan.design(arrangement.layout)
    if version <= 2:
        _add_pace(document["study"], design)
    study = _decode_study(document["study"], design)
    return plan, replace(state, arrangement=arrangement, study=study)


def _upgrade_to_2(document: dict[str, Any]) -> None:
    """Give a document of version 1 what version 2 added. Its rule had no guard on skew."""
    document["options"]["distribution"] = "normal"
    document["sampling"]["min_n"] = None
    document["reading"] = asdict(ReadingHabits())
    if (study := document["study"]) is not None:
        # Central sums are sums about the mean, which therefore becomes the origin.
        old, zeros = study["cells"], [0.0] * len(study["cells"]["count"])
        means = [a + b for a, b in zip(old["origin"], old["offset"], strict=True)]
        study["cells"] = old | {"first": means, "amount": old["count"], "sum": zeros}
        study["cells"]["cubes"] = [None] * len(zeros)
        for moments in (*study["running"], *study["at_latest_look"]):
            moments["origin"] = moments["mean"]
        for moments in study["running"]:
            moments["mean"] = [0.0] * len(moments["mean"])
        study["amounts"] = []


def _upgrade_to_3(document: dict[str, Any]) -> None:
    """Version 2 kept no order of arrival across groups, and always matched their rows by rank."""
    document["sampling"] |= {"early_claims": False, "always_matched": True}
    for rows in filter(None, (document["early_rows"], document["pairs"]["halves"])):
        rows["arrival"] = [0] * len(rows["group"])


def _add_pace(part: Any, design: StudyDesign) -> None:
    """The rest of that upgrade. All the rows so far count as one batch that came in no order."""
    if not design.has_pace:
        return
    columns, size = design.columns, len(design.share)
    counts = _floats(part["cells"]["count"], (design.series, len(design.block)))
    arrived = counts[:, design.contrasts.groups].reshape(size, -1)
    for sets in (part["running"], part["at_latest_look"]):
        begun = _floats(sets[0]["steps"], (size, 1)) > 0
        pace = np.hstack([np.zeros((size, ARRIVED)), arrived * begun])
        sets.insert(len(sets) - columns.count_sets, _by_column(pace, _pace_names(design)))
    # That rule never takes running means, so the settled rows need only their number.
    held = _integers(part["held"], counts.size, below=_LARGEST_COUNT)
    part["settled"] = {name: [0] * counts.size for name in _TALLIES}
    part["settled"]["count"] = _encode_floats(counts.ravel() - held)
    part["times"] = [0] * len(part["waiting"])
    part["allocation"] = [0] * len(part["path"]["statistic"]) * columns.paced_groups


def _encode_order(arrangement: Arrangement | None) -> dict[str, Any] | None:
    """Each label's place in the study's lists, so that they do not rest on how labels sort."""
    if arrangement is None:
        return None
    return {
        "groups": arrangement.group_slots.tolist(),
        "streams": arrangement.stream_slots.tolist(),
    }


def _decode_fingerprint(part: Any) -> Fingerprint:
    texts = {name: _typed(part[name], str) for name in ("name", "in_order", "in_any_order")}
    return Fingerprint(rows=_count(part["rows"]), distinct=_count(part["distinct"]), **texts)


def _decode_habits(part: Any) -> ReadingHabits:
    styles, failures = (
        {column: _typed(text, str) for column, text in part[name].items()}
        for name in ("styles", "failures")
    )
    return ReadingHabits({}, styles, failures).with_options(part["options"])


def _encode_roster(roster: Roster | None) -> dict[str, Any] | None:
    if roster is None:
        return None
    levels = None if roster.levels is None else _encode_labels(roster.levels)
    return {"column": roster.name, "labels": _encode_labels(roster.labels), "levels": levels}


def _decode_roster(part: Any, declared: bool) -> Roster | None:
    if part is None:
        return None
    levels = None if part["levels"] is None else _decode_labels(part["levels"])
    return Roster(_typed(part["column"], str), _decode_labels(part["labels"]), declared, levels)


def _encode_rows(rows: Rows | None) -> dict[str, Any] | None:
    if rows is None:
        return None
    codes = {name: getattr(rows, name).tolist() for name in ("stream", "group", "arrival")}
    return codes | {"values": _encode_floats(rows.values)}


def _decode_rows(part: Any, outcomes: int, streams: int, groups: int) -> Rows:
    size = len(part["group"])
    return Rows(
        _floats(part["values"], (outcomes, size), gaps=True),
        _integers(part["stream"], size, below=streams),
        _integers(part["group"], size, below=groups),
        _integers(part["arrival"], size, below=_LATEST_TIME),
    )


def _encode_pairing(pairing: Pairing) -> dict[str, Any]:
    """Keys are written in hexadecimal, because many JSON readers round 64-bit numbers."""
    matched = pairing.matched
    starts = np.flatnonzero(np.append(len(matched) > 0, np.diff(matched) != 1))
    return {
        "halves": _encode_rows(pairing.halves),
        "keys": [f"{key:x}" for key in pairing.keys.tolist()],
        "matched_from": [f"{key:x}" for key in matched[starts].tolist()],
        "matched_runs": np.diff(starts, append=len(matched)).tolist(),
    }


def _decode_pairing(part: Any, sizes: tuple[int, int, int]) -> Pairing:
    keys, starts = (
        np.array([int(key, 16) for key in part[name]], np.uint64)
        for name in ("keys", "matched_from")
    )
    runs = _integers(part["matched_runs"], len(starts), below=10**10)
    matched = np.repeat(starts, runs) + ranges(0 * runs, runs).astype(np.uint64)
    halves = _decode_rows(part["halves"], *sizes)
    _require(
        len(halves) == len(keys) and (matched[1:] > matched[:-1]).all(), "its pairs are invalid"
    )
    return Pairing(halves, keys, matched)


# The study. Kernels index by it, so it is checked through.


def _encode_study(study: RunningStudy) -> dict[str, Any]:
    multipliers = study.multipliers
    distinct, position = np.unique(multipliers.odds, axis=0, return_inverse=True)
    path = np.clip(study.path[..., :2], -1e9, 1e9).round(_PATH_DECIMALS) + 0.0  # only for plots
    part = {
        "multipliers": {
            "kind": multipliers.kind,
            "obstacle": multipliers.obstacle,
            "log_odds": _by_column(distinct, study.design.policy.regions),
            "row": position.ravel().tolist(),
        },
        "decisions": [DECISIONS[each] for each in study.decisions],
        "at_latest_look": _encode_moments(study.looked, study.design),
        "running": _encode_moments(study.running, study.design),
        "pilot": _by_column(study.piloted, _PILOT) if study.design.has_pilot else None,
        "cells": _by_column(study.tallies, _TALLIES[:SHORT_TALLY]),
        "held": study.held.tolist(),
        "waiting": _encode_floats(study.waiting),
        "amounts": _encode_floats(study.amounts),
        "path": _by_column(path.reshape(-1, 2), _PATH),
    }
    if study.design.has_pace:
        part["settled"], part["times"] = _by_column(study.settled, _TALLIES), study.times.tolist()
        part["allocation"] = _encode_floats(study.path[..., 2:])
    return part


def _by_column(table: Floats, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: _encode_floats(column) for name, column in zip(names, table.T, strict=True)}


def _table(part: Any, names: tuple[str, ...], size: int, gaps: bool = False) -> Floats:
    return np.stack([_floats(part[name], (size,), gaps) for name in names], axis=1)


def _sets_of_sums(design: StudyDesign) -> list[tuple[str, ...]]:
    """The names of a comparison's running sums, in their order."""
    columns = design.columns
    bottom = [_MOMENTS, _PRODUCTS] * columns.has_bottom
    pace = [_pace_names(design)] * design.has_pace
    return [*[_MOMENTS] * (1 + columns.group_sets), *bottom, *pace, *[_SUMS] * columns.count_sets]


def _pace_names(design: StudyDesign) -> tuple[str, ...]:
    return *_PACE, *(f"arrived_{term}" for term in range(design.columns.paced_groups))


def _encode_moments(moments: Floats, design: StudyDesign) -> list[dict[str, Any]]:
    sets = _sets_of_sums(design)
    tables = np.split(moments, np.cumsum(list(map(len, sets)))[:-1], axis=1)
    return list(map(_by_column, tables, sets))


def _moments(part: Any, design: StudyDesign) -> Floats:
    sets = _sets_of_sums(design)
    _require(len(part) == len(sets), "a list has the wrong length")
    size = len(design.share)
    return np.hstack([_table(each, names, size) for each, names in zip(part, sets, strict=True)])


def _decode_study(part: Any, design: StudyDesign) -> RunningStudy:
    size, cells = len(design.share), design.series * len(design.block)
    held = _integers(part["held"], cells, below=_LARGEST_COUNT)
    points = len(part["path"]["statistic"]) // size
    _require(points >= 2 and points % 2 == 0, "its path has the wrong length")
    path = _table(part["path"], _PATH, size * points, gaps=True)
    piloted = np.full((size, 3), np.nan)
    tallies = _table(part["cells"], _TALLIES[:SHORT_TALLY], cells, gaps=True)
    times: Ints = np.empty(0, np.int64)
    settled, received = np.zeros((cells, len(_TALLIES))), tallies[:, COUNT]
    if design.has_pace:
        times = _integers(part["times"], int(held.sum()), below=_LATEST_TIME)
        settled = _table(part["settled"], _TALLIES, cells)
        received = settled[:, COUNT] + held
        path = np.hstack(
            [path, _floats(part["allocation"], (len(path), design.columns.paced_groups))]
        )
    _require(_are_counts(received), "a count is invalid")
    study = RunningStudy(
        design,
        _decode_multipliers(part["multipliers"], design),
        tallies=tallies,
        received=received.astype(np.int64).reshape(design.series, -1),
        times=times,
        settled=settled,
        held=held,
        waiting=_floats(part["waiting"], (int(held.sum()),)),
        amounts=_floats(part["amounts"], (int(held.sum()) * design.totals,)),
        piloted=_table(part["pilot"], _PILOT, size, gaps=True) if design.has_pilot else piloted,
        running=_moments(part["running"], design),
        looked=_moments(part["at_latest_look"], design),
        decisions=_integers(list(map(DECISIONS.index, part["decisions"])), size, below=4),
        path=path.reshape(size, points, -1),
    )
    _check(study)
    return study


def _decode_multipliers(part: Any, design: StudyDesign) -> Multipliers:
    _require(
        part["kind"] in get_args(MultiplierKind)
        and part["obstacle"] in (None, *get_args(Obstacle)),
        "its multipliers are unknown",
    )
    regions = design.policy.regions
    distinct = _table(part["log_odds"], regions, len(part["log_odds"][regions[0]]))
    rows = _integers(part["row"], len(design.share), below=len(distinct))
    return Multipliers(part["kind"], distinct[rows], part["obstacle"])


def _are_counts(values: Floats) -> bool:
    return bool(((values >= 0) & (values < _LARGEST_COUNT) & (values % 1 == 0)).all())


def _check(study: RunningStudy) -> None:
    running, looked, tallies = study.running, study.looked, study.tallies
    design, steps = (
        study.design,
        [STEPS, *range(study.design.columns.counts_at)[study.design.columns.arrived]],
    )
    squares = [tallies[:, SQUARES], running[:, [M2, M4]], looked[:, [M2, M4]], study.piloted]
    counts = tallies[:, COUNT], running[:, steps], looked[:, steps]
    _require(all(map(_are_counts, counts)), "a count is invalid")
    _require(not np.isnan(tallies[:, :CUBES]).any(), "a number is missing")
    _require(not any((each < 0).any() for each in squares), "a variance is negative")
    consistent = (
        (np.minimum(study.received, design.limits) <= study.counts).all()
        and (study.counts <= study.received).all()
        and (design.has_pace or (study.counts <= design.limits).all())
        and (study.held <= study.received.ravel()).all()
        and (study.path[..., 2:] >= 0).all()
        and (looked[:, STEPS] <= running[:, STEPS]).all()
        and (running[:, STEPS] <= steps_on_hand(study)).all()
        and all(
            (each[:, CHANGES] < np.maximum(each[:, STEPS], 1)).all() for each in (running, looked)
        )
        and np.array_equal(study.held, still_needed(study))
    )
    consistent = consistent and (study.amounts > 0).all() and (tallies[:, AMOUNT] >= 0).all()
    for each in (running, looked) if design.columns.count_sets else ():
        rows = design.counted & (each[:, STEPS] > 0)
        begun, unbounded = each[rows, design.columns.counts_at :], design.law[rows] == POISSON
        events, trials = begun[:, EVENTS::N_SUMS], begun[:, TRIALS::N_SUMS]
        consistent = consistent and (events >= 0).all() and (trials > 0).all()
        consistent = consistent and (unbounded[:, None] | (events <= trials)).all()
    _require(consistent, "its counts contradict one another")


# Arrays and labels as strict JSON values.


def _require(holds: Any, cause: str) -> None:
    if not holds:
        raise DamagedError(cause)


def _typed(value: Any, kind: type[T]) -> T:
    _require(type(value) is kind, "a value has the wrong type")
    return value


def _count(value: Any) -> int:
    _require(_typed(value, int) >= 0, "a count is negative")
    return value


def _encode_floats(values: Floats) -> list[Any]:
    """A flat list in row order, with null for NaN. Python's digits restore every bit."""
    flat = values.ravel()
    missing = np.isnan(flat)
    return np.where(missing, np.array(None), flat).tolist() if missing.any() else flat.tolist()


def _floats(part: Any, shape: tuple[int, ...], gaps: bool = False) -> Floats:
    allowed = {int, float, type(None)} if gaps else {int, float}
    _require(set(map(type, _typed(part, list))) <= allowed, "a number is missing")
    _require(len(part) == np.prod(shape), "a list has the wrong length")
    return np.array(part, float).reshape(shape)


def _integers(part: Any, size: int, below: int) -> Ints:
    _require(set(map(type, _typed(part, list))) <= {int}, "a count is not a whole number")
    _require(len(part) == size, "a list has the wrong length")
    _require(not part or 0 <= min(part) <= max(part) < below, "a count is out of range")
    return np.array(part, np.int64)


def _encode_labels(labels: Labels) -> dict[str, Any]:
    """Labels with their type. Times are whole numbers of their unit, counted from 1970."""
    if labels.dtype.kind not in "biufMm":
        return {"type": "text", "values": list(map(str, labels))}
    values = labels.astype(np.int64) if labels.dtype.kind in "Mm" else labels
    return {"type": labels.dtype.name, "values": values.tolist()}


def _decode_labels(part: Any) -> Labels:
    values = _typed(part["values"], list)
    _require(len(set(values)) == len(values) and None not in values, "a label is repeated or null")
    if part["type"] == "text":
        return objects([_typed(value, str) for value in values])
    _require(_LABEL_TYPES.fullmatch(part["type"]), "the labels have an unknown type")
    return np.array(values, part["type"])
