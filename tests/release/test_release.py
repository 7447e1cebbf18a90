"""A program written against release 0.1.0 keeps working. freeze.py says how to freeze outputs."""

import contextlib
import math
import sys
from fnmatch import fnmatchcase
from pathlib import Path

import pytest

# The cases are shared with freeze.py, which runs as a script.
sys.path.insert(0, str(Path(__file__).parent))

from release_cases import CASES
from release_data import SAVED, write_files
from release_record import frozen, record, surface

# Results that were wrong in 0.1.0, as case: (why, the columns or members that may differ). A name
# stands for that column in each of the case's tables; "confint/*" is all of one table. For example:
#     "hard data: tiny groups": ("Satterthwaite's df broke the bound.", ["df", "level_*"]),
CORRECTED: dict[str, tuple[str, list[str]]] = {
    "hard data: covariate, unequal groups": (
        "Pooling unequal groups broke the bound.",
        ["se", "statistic", "df", "n", "level_*", "post_*"],
    ),
    "hard data: tiny groups": ("Satterthwaite's df broke the bound.", ["df", "level_*", "post_*"]),
    "formula: transforms": ("One transformed outcome is skewed.", ["post_*"]),
    **dict.fromkeys(
        ("hard data: 0/1", "hard data: true and false"),
        ("Student's tails broke the bound on 0/1 data.", ["df", "statistic", "level_*", "post_*"]),
    ),
}

FACTS, WORDING, SURFACE = frozen("facts"), frozen("wording"), frozen("surface")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("release")
    write_files(path)
    return path


@pytest.fixture(scope="module", params=CASES)
def case(request, folder):
    with contextlib.chdir(folder):
        return request.param, *record(CASES[request.param]())


def same(now, then):
    if type(now) is not type(then):
        return False
    if isinstance(then, list):
        return len(now) == len(then) and all(map(same, now, then))
    if isinstance(then, float):
        return math.isclose(now, then, rel_tol=1e-7, abs_tol=1e-12)
    return now == then


def matches(key, pattern):
    return fnmatchcase(key, pattern) or fnmatchcase(key, f"*/{pattern}")


def test_facts_are_those_of_the_release(case):
    """New keys may appear. A table's columns are themselves a fact, so new ones may not."""
    name, facts, _ = case
    assert not FACTS[name].keys() - facts.keys() - excused(name), "no longer given"
    changed = {key for key, then in FACTS[name].items() if not same(facts.get(key), then)}
    lines = [f"{key}: {FACTS[name][key]} is now {facts[key]}" for key in changed - excused(name)]
    assert not lines, "\n".join(sorted(lines))
    assert changed or name not in CORRECTED, "listed in CORRECTED, but nothing differs"


def excused(name):
    _, patterns = CORRECTED.get(name, ("", []))
    return {key for key in FACTS[name] if any(matches(key, each) for each in patterns)}


def test_wording_is_as_last_frozen(case):
    name, _, wording = case
    assert wording == WORDING.get(name, {}), "if intended: python tests/release/freeze.py wording"


def test_names_flags_and_signatures_are_kept():
    current = surface()
    assert not SURFACE.keys() - current.keys()
    for name, then in SURFACE.items():
        if then is None:
            continue
        now = current[name]
        positional = [each for each in then if each[1] == "POSITIONAL_OR_KEYWORD"]
        assert now[: len(positional)] == positional, name
        # `**unknown` only served to refuse a misspelt keyword, which the cases check.
        assert all(each in now for each in then if each[0] != "unknown"), name
        added = [each for each in now if each not in then and not each[1].startswith("VAR_")]
        assert all(default != "required" for _, _, default in added), name


def test_the_cases_exercise_every_name_parameter_and_flag():
    offered = set(SURFACE) - {"monitor result.confint"}  # 0.1.0 only refused it
    for name, parameters in SURFACE.items():
        offered |= {
            f"{name}({each})" for each, kind, _ in parameters or () if kind != "VAR_KEYWORD"
        }
    assert sorted(offered - set(frozen("exercised"))) == []


def test_every_case_and_saved_monitor_is_frozen():
    assert FACTS.keys() == CASES.keys()
    for path in SAVED.glob("*.json"):
        assert FACTS[f"saved monitor: {path.stem.removeprefix('version1_')}"]["done"] is True


def test_each_correction_has_a_reason_and_names_real_columns():
    for name, (reason, patterns) in CORRECTED.items():
        assert reason and patterns, name
        assert all(any(matches(key, each) for key in FACTS[name]) for each in patterns), name
