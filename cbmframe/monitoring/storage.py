"""The saved form of a monitor: strict JSON, with a format name, a version and a checksum.

Files of every version ever written must go on loading, so a change to what is stored needs a new
version, and code here to read the old one. The format is described in docs/monitoring.md.
"""

import hashlib
import json
from collections.abc import Callable
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from cbmframe.comparisons.specification import Specification
from cbmframe.errors import FileError, quoted
from cbmframe.monitoring import fields
from cbmframe.monitoring.fields import require, typed
from cbmframe.monitoring.ledger import Entry
from cbmframe.monitoring.pairs import Pairing, Rows
from cbmframe.monitoring.plan import Plan, checked_plan
from cbmframe.monitoring.roster import Roster
from cbmframe.monitoring.state import Family, State, family_of
from cbmframe.monitoring.stored_study import decode_study, encode_study
from cbmframe.tables.labels import label_text
from cbmframe.version import __version__

FORMAT, VERSION = "cbmframe.monitor", 1

_ESTIMATORS = ("Anova", "DirectionalTest")
_COUNTS = ("n_obs", "n_dropped", "n_ignored")

# Checks a named estimator's options, as its constructor does.
Specify = Callable[[str, dict[str, Any]], Specification]

_FAULTS_OF_CONTENT = (
    ValueError,
    TypeError,
    LookupError,
    AttributeError,
    ArithmeticError,
    MemoryError,
)


def encode(plan: Plan, state: State) -> bytes:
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
        "early_rows": _encode_rows(state.early),
        "pairs": _encode_pairing(state.pairing),
        "order": _encode_order(state.family),
        "study": state.study and encode_study(state.study),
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


def read(path: Path, specify: Specify) -> tuple[Plan, State]:
    """The plan and state in a file, or a FileError that says what is wrong with it."""
    name = quoted(str(path) if len(str(path)) < 50 else path.name)
    document = _document(path, name)
    version = document.get("version")
    if type(version) is int and version > VERSION:
        raise FileError(
            f"{name} was saved by a newer cbmframe, in version {version} of the format, and this "
            f"one reads up to version {VERSION}. Upgrade cbmframe to load it."
        )
    try:
        require(type(version) is int and version == VERSION, "its version is unknown")
        checksum = document.pop("checksum", None)
        parts = {key: _canonical(part) for key, part in document.items()}
        require(checksum == _checksum(parts), "its checksum does not match")
        return _decode(document, specify)
    except _FAULTS_OF_CONTENT as error:
        # Only a file whose checksum was made to fit can fail on more than the checksum.
        cause = str(error) if isinstance(error, fields.DamagedError) else "its content is invalid"
        raise _damaged(name, cause) from error


def _document(path: Path, name: str) -> dict[str, Any]:
    try:
        if path.exists() and not path.is_file():
            raise FileError(f"Cannot load {name}: it is a folder or a device.")
        content = path.read_bytes()
    except OSError as error:
        raise FileError(f"Cannot load {name}: {error.strerror}.") from None
    try:
        document = json.loads(content)
    except (ValueError, RecursionError):
        if FORMAT.encode() in content[:200] or not content.strip(b"\0{ \n"):
            raise _damaged(name, "it is cut short, or is not valid JSON") from None
        document = None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise FileError(
            f"{name} is not a saved monitor, or is damaged. Give a file that Monitor.save or "
            "`cbmframe monitor create` wrote."
        )
    return document


def _damaged(name: str, cause: str) -> FileError:
    return FileError(
        f"The monitor in {name} is damaged or was edited: {cause}. Restore a copy, or start a new "
        "monitor with the same settings and give it all the rows again."
    )


def _encode_sampling(plan: Plan) -> dict[str, Any]:
    every, streams = plan.every, plan.streams
    return {
        "max_n": plan.max_n,
        "every": {label_text(k): v for k, v in every.items()} if isinstance(every, dict) else every,
        "stop": plan.stop,
        "streams": "declared" if isinstance(streams, tuple) else streams,
    }


def _decode(document: dict[str, Any], specify: Specify) -> tuple[Plan, State]:
    require(document["estimator"] in _ESTIMATORS, "its estimator is unknown")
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
    require(
        (groups is None, streams is None) == (not formula.right, not formula.by),
        "its labels do not fit",
    )

    outcomes = tuple(typed(name, str) for name in document["outcomes"])
    sizes = len(outcomes), len(streams or "1"), len(groups or "1")
    state = State(
        outcomes,
        groups,
        streams,
        early=None
        if document["early_rows"] is None
        else _decode_rows(document["early_rows"], *sizes),
        pairing=_decode_pairing(document["pairs"], sizes),
        has_rows=typed(document["rows"]["any"], bool),
        n_obs=fields.count(document["rows"]["n_obs"]),
        n_dropped=fields.count(document["rows"]["n_dropped"]),
        n_ignored=fields.count(document["rows"]["n_ignored"]),
        notes=tuple(typed(note, str) for note in document["notes"]),
        files=tuple(map(_decode_entry, document["files"])),
    )
    require(plan.max_n is not None or not state.n_ignored, "its row counts do not fit")
    family = family_of(plan, state)
    if isinstance(family, str):
        require(document["study"] is None and state.early is not None, "its labels are incomplete")
        return plan, replace(state, awaited=family)
    require(document["order"] == _encode_order(family), "its labels are out of order")
    study = decode_study(document["study"], plan.design(family.layout))
    return plan, replace(state, family=family, study=study)


def _encode_order(family: Family | None) -> dict[str, Any] | None:
    """Each label's place in the study's lists, so that they do not rest on how labels sort."""
    if family is None:
        return None
    return {"groups": family.group_slots.tolist(), "streams": family.stream_slots.tolist()}


def _decode_entry(part: Any) -> Entry:
    texts = {name: typed(part[name], str) for name in ("name", "in_order", "in_any_order")}
    return Entry(rows=fields.count(part["rows"]), distinct=fields.count(part["distinct"]), **texts)


def _encode_roster(roster: Roster | None) -> dict[str, Any] | None:
    if roster is None:
        return None
    levels = None if roster.levels is None else fields.encode_labels(roster.levels)
    return {"column": roster.name, "labels": fields.encode_labels(roster.labels), "levels": levels}


def _decode_roster(part: Any, declared: bool) -> Roster | None:
    if part is None:
        return None
    levels = None if part["levels"] is None else fields.decode_labels(part["levels"])
    return Roster(
        typed(part["column"], str), fields.decode_labels(part["labels"]), declared, levels
    )


def _encode_rows(rows: Rows | None) -> dict[str, Any] | None:
    if rows is None:
        return None
    values = fields.encode_floats(rows.values)
    return {"stream": rows.stream.tolist(), "group": rows.group.tolist(), "values": values}


def _decode_rows(part: Any, outcomes: int, streams: int, groups: int) -> Rows:
    size = len(part["group"])
    return Rows(
        fields.floats(part["values"], (outcomes, size), gaps=True),
        fields.integers(part["stream"], size, below=streams),
        fields.integers(part["group"], size, below=groups),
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
    runs = fields.integers(part["matched_runs"], len(starts), below=10**10)
    offsets = np.arange(runs.sum()) - np.repeat(runs.cumsum() - runs, runs)
    matched = np.repeat(starts, runs) + offsets.astype(np.uint64)
    halves = _decode_rows(part["halves"], *sizes)
    require(
        len(halves) == len(keys) and (matched[1:] > matched[:-1]).all(), "its pairs are invalid"
    )
    return Pairing(halves, keys, matched)
