"""The releases whose outputs are kept. A new one is a new entry, with a module of cases."""

from importlib import import_module
from typing import NamedTuple

from release_cases import CASES
from release_record import frozen


class Release(NamedTuple):
    commit: str
    cases: str  # the module of cases for what it added
    saved_format: int
    saved_title: str  # of the cases that load its samples


RELEASES = {
    "0.1.0": Release("b2ecbed", "cases_0_1", 1, "saved monitor"),
    "0.2.0": Release("6bc225c", "cases_0_2", 2, "saved by 0.2.0"),
}
LATEST = list(RELEASES)[-1]


def before(version):
    return list(RELEASES)[: list(RELEASES).index(version)]


def load_cases(version=LATEST):
    """Register the cases of the releases up to `version`."""
    for each in (*before(version), version):
        import_module(RELEASES[each].cases)
    return CASES


def facts_of(versions):
    """Each case's facts. A release's file holds those that are new in it, or that it corrected."""
    facts = {}
    for version in versions:
        for name, each in frozen(f"{version}/facts").items():
            facts[name] = facts.get(name, {}) | each
    return facts
