"""A program written against any release keeps working. freeze.py says how to freeze outputs."""

import contextlib
import sys
from fnmatch import fnmatchcase
from importlib import import_module
from pathlib import Path

import pytest

# The cases are shared with freeze.py, which runs as a script.
sys.path.insert(0, str(Path(__file__).parent))

from release_data import SAVED, write_files
from release_record import frozen, record, same, surface
from releases import RELEASES, before, facts_of, load_cases

# Results that were wrong in the latest release, as case: (why, the columns or members that may
# differ). A name stands for that column in each of the case's tables; "confint/*" is all of one
# table. On a release, move these to CORRECTED_BY, and its own numbers then hold them in place.
CORRECTED: dict[str, tuple[str, list[str]]] = {
    **dict.fromkeys(
        ("live monitor: interleaved 70/30", "live monitor: interleaved 70/30, rates"),
        (
            "Rows were matched across time.",
            ["before/table/*", "confint/*", "multipliers/threshold", "to_pandas/*"],
        ),
    ),
    "command: monitor directional": ("Rows were matched across time.", ["2/*"]),
    **dict.fromkeys(
        ("saved monitor: unequal", "saved by 0.2.0: interleaved_long_waiting"),
        ("Its rows have waited across time.", ["guaranteed"]),
    ),
    "simulated: planning a monitor": (
        "A clear effect could end undecided.",
        ["frame/higher", "frame/undecided"],
    ),
}

CORRECTED_BY = {
    "0.2.0": {
        "hard data: covariate, unequal groups": (
            "Pooling unequal groups broke the bound.",
            ["se", "statistic", "df", "n", "level_*", "post_*"],
        ),
        "hard data: tiny groups": (
            "Satterthwaite's df broke the bound.",
            ["df", "level_*", "post_*"],
        ),
        "formula: transforms": ("One transformed outcome is skewed.", ["post_*"]),
        **dict.fromkeys(
            ("hard data: 0/1", "hard data: true and false"),
            (
                "Student's tails broke the bound on 0/1 data.",
                ["df", "statistic", "level_*", "post_*"],
            ),
        ),
    },
}

CASES, FACTS, WORDING = load_cases(), facts_of(RELEASES), frozen("wording")
each_release = pytest.mark.parametrize("version", RELEASES)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("release")
    write_files(path)
    return path


@pytest.fixture(scope="module", params=CASES)
def case(request, folder):
    with contextlib.chdir(folder):
        return request.param, *record(CASES[request.param]())


def matches(key, pattern):
    return fnmatchcase(key, pattern) or fnmatchcase(key, f"*/{pattern}")


def excused(name, corrections):
    _, patterns = corrections.get(name, ("", []))
    return {key for key in FACTS[name] if any(matches(key, each) for each in patterns)}


def test_facts_are_those_of_the_releases(case):
    """New keys may appear. A table's columns are themselves a fact, so new ones may not."""
    name, facts, _ = case
    free = excused(name, CORRECTED)
    assert not FACTS[name].keys() - facts.keys() - free, "no longer given"
    changed = {key for key, then in FACTS[name].items() if not same(facts.get(key), then)}
    lines = [f"{key}: {FACTS[name][key]} is now {facts[key]}" for key in changed - free]
    assert not lines, "\n".join(sorted(lines))
    assert changed or name not in CORRECTED, "listed in CORRECTED, but nothing differs"


def test_wording_is_as_last_frozen(case):
    name, _, wording = case
    assert wording == WORDING.get(name, {}), "if intended: python tests/release/freeze.py wording"


@each_release
def test_a_release_changed_only_the_facts_that_it_corrected(version):
    earlier, corrections = facts_of(before(version)), CORRECTED_BY.get(version, {})
    changed = {
        name: facts.keys() & earlier.get(name, {}).keys()
        for name, facts in frozen(f"{version}/facts").items()
    }
    assert {name for name, keys in changed.items() if keys} == corrections.keys()
    assert all(changed[name] <= excused(name, corrections) for name in corrections)


@each_release
def test_names_flags_and_signatures_are_kept(version):
    current, released = surface(), frozen(f"{version}/surface")
    assert not released.keys() - current.keys()
    for name, then in released.items():
        if then is None:
            continue
        # A parameter that was required may gain a default.
        required = {each for each, _, default in then if default == "required"}
        now = [[a, kind, "required" if a in required else b] for a, kind, b in current[name]]
        positional = [each for each in then if each[1] == "POSITIONAL_OR_KEYWORD"]
        assert now[: len(positional)] == positional, name
        # `**unknown` only served to refuse a misspelt keyword, which the cases check.
        assert all(each in now for each in then if each[0] != "unknown"), name
        added = [each for each in now if each not in then and not each[1].startswith("VAR_")]
        assert all(default != "required" for _, _, default in added), name


@each_release
def test_the_cases_exercise_every_name_parameter_choice_and_flag(version):
    released, cases = frozen(f"{version}/surface"), import_module(RELEASES[version].cases)
    offered = set(released) - cases.ONLY_REFUSED
    for name, parameters in released.items():
        offered |= {
            f"{name}({each})" for each, kind, _ in parameters or () if kind != "VAR_KEYWORD"
        }
    for name, options in cases.CHOICES.items():
        offered |= {f"{name}({key}={each})" for key in options for each in options[key].split()}
    assert sorted(offered - set(frozen(f"{version}/exercised"))) == []


def test_every_case_and_saved_monitor_is_frozen():
    assert FACTS.keys() == CASES.keys()
    titles = {f"version{each.saved_format}": each.saved_title for each in RELEASES.values()}
    for path in SAVED.glob("*.json"):
        prefix, name = path.stem.split("_", 1)
        assert FACTS[f"{titles[prefix]}: {name}"]["done"] is True


def test_each_correction_has_a_reason_and_names_real_columns():
    for corrections in (CORRECTED, *CORRECTED_BY.values()):
        for name, (reason, patterns) in corrections.items():
            assert reason and patterns, name
            assert all(any(matches(key, each) for key in FACTS[name]) for each in patterns), name
