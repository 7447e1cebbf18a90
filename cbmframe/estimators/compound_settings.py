"""Checks of the settings that only `CompoundTest` has."""

from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

import numpy as np

from cbmframe import checks
from cbmframe.counts.custom import Custom
from cbmframe.counts.disparities import NAMES, Disparity, Power, named
from cbmframe.errors import OptionError, quoted
from cbmframe.reduction.shares import ByCategory, Expected

_MAPPING = 'a mapping from categories to shares, such as {"yes": 0.8, "no": 0.2}'


def expected(value: Any) -> Expected:
    """None, a column's name, or a private copy of a mapping or of a mapping of mappings."""
    if value is None or isinstance(value, str):
        return value
    if hasattr(value, "columns"):
        raise OptionError(
            'expected cannot be a table. With classes as its index, give table.to_dict("index"); '
            "or join the shares to the data, and name their column."
        )
    entries = _entries("expected", value)
    if not any(hasattr(each, "items") for each in entries.values()):
        return _shares("expected", entries)
    return {key: _shares(f"expected[{quoted(key)}]", each) for key, each in entries.items()}


def _entries(name: str, value: Any) -> dict[object, Any]:
    if not hasattr(value, "items") or not len(value):
        column = "a column's name or " if name == "expected" else ""
        raise OptionError(
            f"{name} must be {column}{_MAPPING}, not {quoted(value)}. Shares are matched by "
            "label, never by position."
        )
    entries = dict(value.items())
    if len(entries) < len(value):
        raise OptionError(f"{name} has a label twice. Give each one once.")
    return entries


def _shares(name: str, value: Any) -> ByCategory:
    shares = {}
    for key, share in _entries(name, value).items():
        if type(share) is not float or not 0 <= share < np.inf:
            share = checks.number(f"{name}[{quoted(key)}]", share)
            if share < 0:
                raise OptionError(f"{name}[{quoted(key)}] is {share:g}, but cannot be negative.")
        shares[key] = share
    return shares


def disparities(statistic: Any, candidates: Any, gaussian_scale: float) -> tuple[Disparity, ...]:
    """The one statistic to use, or EOTEST's candidates."""
    if not is_optimal(statistic):
        if candidates is not None:
            raise OptionError('candidates are compared only with statistic="optimal". Add that.')
        return (_disparity("statistic", statistic, gaussian_scale, (*NAMES, "optimal")),)
    if candidates is None:
        every = (named(name, gaussian_scale) for name in NAMES)
        return tuple(each for each in every if each.finite_at_zero)
    if isinstance(candidates, str) or not isinstance(candidates, Iterable):
        candidates = [candidates]
    found = [_disparity("candidates", each, gaussian_scale, NAMES) for each in candidates]
    if not found:
        raise OptionError('candidates is empty. List some, such as ["pearson", "bounded", 1.5].')
    for place, each in enumerate(found, 1):
        if isinstance(each, Custom) and any(
            other.name == each.name for other in found[: place - 1]
        ):
            each.name += f" ({place})"
    return tuple(dict.fromkeys(found))


def is_optimal(statistic: Any) -> bool:
    """Whether EOTEST is asked for."""
    return isinstance(statistic, str) and statistic == "optimal"


def _disparity(option: str, value: Any, gaussian_scale: float, names: tuple[str, ...]) -> Disparity:
    if isinstance(value, Real):
        return Power(checks.number(option, value))
    if callable(value):
        return Custom(value)
    return named(checks.choice(option, value, names), gaussian_scale)


def seed(rng: Any) -> int:
    """A whole number that fixes every later fit. A generator gives one up now."""
    if isinstance(rng, Integral) and not isinstance(rng, bool) and int(rng) >= 0:
        return int(rng)
    if isinstance(rng, np.random.RandomState):
        return int(rng.randint(2**63 - 1, dtype=np.int64))
    sources = np.random.Generator | np.random.BitGenerator | np.random.SeedSequence
    if rng is None or isinstance(rng, sources):
        return int(np.random.default_rng(rng).integers(2**63))
    raise OptionError(
        f"rng must be a whole number of 0 or more, or a NumPy Generator, not {quoted(rng)}."
    )
