"""The saved form of a monitor: strict JSON, with a format name, a version and a checksum.

Files of every version ever written must go on loading, so a change to what is stored needs a new
version, and code in `migrations` to read the old one. See docs/sequential-methods.md.
"""

import hashlib
import json
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any, get_args

import numpy as np

from cbmframe.arrays import Floats, Ints, ranges
from cbmframe.comparisons.specification import Specification
from cbmframe.formula.terms import apart
from cbmframe.kernels.sequential.columns import (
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
from cbmframe.monitoring import migrations
from cbmframe.monitoring.batch import Fingerprint, ReadingHabits
from cbmframe.monitoring.pairs import Pairing, Rows
from cbmframe.monitoring.roster import Roster
from cbmframe.monitoring.sampling import SamplingPlan, checked_plan
from cbmframe.monitoring.saved_values import (
    LARGEST_COUNT,
    TALLIES,
    decode_count,
    decode_floats,
    decode_integers,
    decode_labels,
    decode_table,
    encode_floats,
    encode_labels,
    encode_table,
    ensure,
    sets_of_sums,
    typed,
)
from cbmframe.monitoring.state import Arrangement, MonitorState, arrangement_of
from cbmframe.tables.labels import label_text
from cbmframe.version import __version__

FORMAT, VERSION = "cbmframe.monitor", 3

_ESTIMATORS = ("Anova", "DirectionalTest")
_COUNTS = ("n_obs", "n_dropped", "n_ignored")

# Checks a named estimator's options, as its constructor does.
Specify = Callable[[str, dict[str, Any]], Specification]

_PILOT = ("variance", "least_ratio", "most_ratio")
_PATH = ("statistic", "min_effect_over_se")
_PATH_DECIMALS = 4
_LATEST_TIME = 2**40


def encode(plan: SamplingPlan, state: MonitorState) -> bytes:
    document = {
        "estimator": plan.specification.estimator,
        "options": plain_options(dict(plan.specification.options)),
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
    return sealed(document)


def sealed(content: dict[str, Any]) -> bytes:
    """A line for each part, so that the settings can be read at the top of the file."""
    head = {"format": FORMAT, "version": VERSION, "written_by": f"cbmframe {__version__}"}
    parts = {name: _canonical(part) for name, part in (head | content).items()}
    parts["checksum"] = _canonical(_checksum(parts))
    lines = (f' "{name}": {part}' for name, part in parts.items())
    return ("{\n" + ",\n".join(lines) + "\n}\n").encode("ascii")


def plain_options(value: Any) -> Any:
    if isinstance(value, dict):
        return {label_text(key): plain_options(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [plain_options(item) for item in value]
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


def check_seal(document: dict[str, Any]) -> None:
    """Check a parsed file's version and checksum, and take the checksum out."""
    version: Any = document.get("version")
    checksum = document.pop("checksum", None)
    ensure(type(version) is int and 1 <= version <= VERSION, "its version is unknown")
    parts = {key: _canonical(part) for key, part in document.items()}
    ensure(checksum == _checksum(parts), "its checksum does not match")


def decode(document: dict[str, Any], specify: Specify) -> tuple[SamplingPlan, MonitorState]:
    """The plan and state in a file whose seal has been checked. So is its every part."""
    migrations.upgrade(document, version := document["version"])
    ensure(document["estimator"] in _ESTIMATORS, "its estimator is unknown")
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
    ensure(
        (groups is None, streams is None) == (not formula.right, not formula.by),
        "its labels do not fit",
    )
    if streams is not None and formula.by is not None:
        widths = {len(apart(label)) for label in streams.labels}
        ensure(widths <= {len(formula.by.parts)}, "its labels do not fit")
        streams = replace(streams, name=formula.by.name)

    outcomes = tuple(typed(name, str) for name in document["outcomes"])
    sizes = len(outcomes) * (1 + plan.totals), len(streams or "1"), len(groups or "1")
    state = MonitorState(
        outcomes,
        groups,
        streams,
        early=None
        if document["early_rows"] is None
        else _decode_rows(document["early_rows"], *sizes),
        pairing=_decode_pairing(document["pairs"], sizes),
        has_rows=typed(document["rows"]["any"], bool),
        n_obs=decode_count(document["rows"]["n_obs"]),
        n_dropped=decode_count(document["rows"]["n_dropped"]),
        n_ignored=decode_count(document["rows"]["n_ignored"]),
        notes=tuple(typed(note, str) for note in document["notes"]),
        files=tuple(map(_decode_fingerprint, document["files"])),
        habits=_decode_habits(document["reading"]),
    )
    ensure(plan.max_n is not None or not state.n_ignored, "its row counts do not fit")
    arrangement = arrangement_of(plan, state)
    if isinstance(arrangement, str):
        ensure(document["study"] is None and state.early is not None, "its labels are incomplete")
        return plan, replace(state, awaited=arrangement)
    ensure(document["order"] == _encode_order(arrangement), "its labels are out of order")
    design = plan.design(arrangement.layout)
    if version <= 2:
        migrations.add_pace(document["study"], design)
    study = _decode_study(document["study"], design)
    return plan, replace(state, arrangement=arrangement, study=study)


def _encode_order(arrangement: Arrangement | None) -> dict[str, Any] | None:
    """Each label's place in the study's lists, so that they do not rest on how labels sort."""
    if arrangement is None:
        return None
    return {
        "groups": arrangement.group_slots.tolist(),
        "streams": arrangement.stream_slots.tolist(),
    }


def _decode_fingerprint(part: Any) -> Fingerprint:
    texts = {name: typed(part[name], str) for name in ("name", "in_order", "in_any_order")}
    return Fingerprint(
        rows=decode_count(part["rows"]), distinct=decode_count(part["distinct"]), **texts
    )


def _decode_habits(part: Any) -> ReadingHabits:
    styles, failures = (
        {column: typed(text, str) for column, text in part[name].items()}
        for name in ("styles", "failures")
    )
    return ReadingHabits({}, styles, failures).with_options(part["options"])


def _encode_roster(roster: Roster | None) -> dict[str, Any] | None:
    if roster is None:
        return None
    levels = None if roster.levels is None else encode_labels(roster.levels)
    return {"column": roster.name, "labels": encode_labels(roster.labels), "levels": levels}


def _decode_roster(part: Any, declared: bool) -> Roster | None:
    if part is None:
        return None
    levels = None if part["levels"] is None else decode_labels(part["levels"])
    return Roster(typed(part["column"], str), decode_labels(part["labels"]), declared, levels)


def _encode_rows(rows: Rows | None) -> dict[str, Any] | None:
    if rows is None:
        return None
    codes = {name: getattr(rows, name).tolist() for name in ("stream", "group", "arrival")}
    return codes | {"values": encode_floats(rows.values)}


def _decode_rows(part: Any, outcomes: int, streams: int, groups: int) -> Rows:
    size = len(part["group"])
    return Rows(
        decode_floats(part["values"], (outcomes, size), gaps=True),
        decode_integers(part["stream"], size, below=streams),
        decode_integers(part["group"], size, below=groups),
        decode_integers(part["arrival"], size, below=_LATEST_TIME),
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
    runs = decode_integers(part["matched_runs"], len(starts), below=10**10)
    matched = np.repeat(starts, runs) + ranges(0 * runs, runs).astype(np.uint64)
    halves = _decode_rows(part["halves"], *sizes)
    ensure(len(halves) == len(keys) and (matched[1:] > matched[:-1]).all(), "its pairs are invalid")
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
            "log_odds": encode_table(distinct, study.design.policy.regions),
            "row": position.ravel().tolist(),
        },
        "decisions": [DECISIONS[each] for each in study.decisions],
        "at_latest_look": _encode_moments(study.looked, study.design),
        "running": _encode_moments(study.running, study.design),
        "pilot": encode_table(study.piloted, _PILOT) if study.design.has_pilot else None,
        "cells": encode_table(study.tallies, TALLIES[:SHORT_TALLY]),
        "held": study.held.tolist(),
        "waiting": encode_floats(study.waiting),
        "amounts": encode_floats(study.amounts),
        "path": encode_table(path.reshape(-1, 2), _PATH),
    }
    if study.design.has_pace:
        part["settled"], part["times"] = encode_table(study.settled, TALLIES), study.times.tolist()
        part["allocation"] = encode_floats(study.path[..., 2:])
    return part


def _encode_moments(moments: Floats, design: StudyDesign) -> list[dict[str, Any]]:
    sets = sets_of_sums(design)
    tables = np.split(moments, np.cumsum(list(map(len, sets)))[:-1], axis=1)
    return list(map(encode_table, tables, sets))


def _moments(part: Any, design: StudyDesign) -> Floats:
    sets = sets_of_sums(design)
    ensure(len(part) == len(sets), "a list has the wrong length")
    size = len(design.share)
    return np.hstack(
        [decode_table(each, names, size) for each, names in zip(part, sets, strict=True)]
    )


def _decode_study(part: Any, design: StudyDesign) -> RunningStudy:
    size, cells = len(design.share), design.series * len(design.block)
    held = decode_integers(part["held"], cells, below=LARGEST_COUNT)
    points = len(part["path"]["statistic"]) // size
    ensure(points >= 2 and points % 2 == 0, "its path has the wrong length")
    path = decode_table(part["path"], _PATH, size * points, gaps=True)
    piloted = np.full((size, 3), np.nan)
    tallies = decode_table(part["cells"], TALLIES[:SHORT_TALLY], cells, gaps=True)
    times: Ints = np.empty(0, np.int64)
    settled, received = np.zeros((cells, len(TALLIES))), tallies[:, COUNT]
    if design.has_pace:
        times = decode_integers(part["times"], int(held.sum()), below=_LATEST_TIME)
        settled = decode_table(part["settled"], TALLIES, cells)
        received = settled[:, COUNT] + held
        path = np.hstack(
            [path, decode_floats(part["allocation"], (len(path), design.columns.paced_groups))]
        )
    ensure(_are_counts(received), "a count is invalid")
    study = RunningStudy(
        design,
        _decode_multipliers(part["multipliers"], design),
        tallies=tallies,
        received=received.astype(np.int64).reshape(design.series, -1),
        times=times,
        settled=settled,
        held=held,
        waiting=decode_floats(part["waiting"], (int(held.sum()),)),
        amounts=decode_floats(part["amounts"], (int(held.sum()) * design.totals,)),
        piloted=decode_table(part["pilot"], _PILOT, size, gaps=True)
        if design.has_pilot
        else piloted,
        running=_moments(part["running"], design),
        looked=_moments(part["at_latest_look"], design),
        decisions=decode_integers(list(map(DECISIONS.index, part["decisions"])), size, below=4),
        path=path.reshape(size, points, -1),
    )
    _check(study)
    return study


def _decode_multipliers(part: Any, design: StudyDesign) -> Multipliers:
    ensure(
        part["kind"] in get_args(MultiplierKind)
        and part["obstacle"] in (None, *get_args(Obstacle)),
        "its multipliers are unknown",
    )
    regions = design.policy.regions
    distinct = decode_table(part["log_odds"], regions, len(part["log_odds"][regions[0]]))
    rows = decode_integers(part["row"], len(design.share), below=len(distinct))
    return Multipliers(part["kind"], distinct[rows], part["obstacle"])


def _are_counts(values: Floats) -> bool:
    return bool(((values >= 0) & (values < LARGEST_COUNT) & (values % 1 == 0)).all())


def _check(study: RunningStudy) -> None:
    running, looked, tallies = study.running, study.looked, study.tallies
    design, steps = (
        study.design,
        [STEPS, *range(study.design.columns.counts_at)[study.design.columns.arrived]],
    )
    squares = [tallies[:, SQUARES], running[:, [M2, M4]], looked[:, [M2, M4]], study.piloted]
    counts = tallies[:, COUNT], running[:, steps], looked[:, steps]
    ensure(all(map(_are_counts, counts)), "a count is invalid")
    ensure(not np.isnan(tallies[:, :CUBES]).any(), "a number is missing")
    ensure(not any((each < 0).any() for each in squares), "a variance is negative")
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
    ensure(consistent, "its counts contradict one another")
