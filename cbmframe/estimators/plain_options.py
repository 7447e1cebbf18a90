"""Options that take several forms, each checked alone and put in its plain one."""

import math
from collections.abc import Callable, Collection, Mapping
from typing import Any

from cbmframe import checks
from cbmframe.errors import OptionError, listed, quoted, suggestion
from cbmframe.means.policy import REGIONS
from cbmframe.tables.labels import label_text

_COLUMN_ROLES = {
    "paired": ("identifies pairs or subjects", "patient"),
    "cluster": ("identifies clusters", "school"),
    "weights": ("holds the weights", "w"),
    "counts": ("holds the counts", "Freq"),
}


def priors(value: Any) -> tuple[float, ...]:
    if hasattr(value, "items") and set(dict(value.items())) == set(REGIONS["joint"]):
        value = [value[hypothesis] for hypothesis in REGIONS["joint"]]
    priors = checks.several(checks.probability, "priors", value, "(lower, equal, higher)", 3)
    total = math.fsum(priors)
    if abs(total - 1) > 1e-5:
        raise OptionError(
            f"priors must sum to 1, but {listed(priors)} sum to {total:.6g}. "
            "They are the probabilities of lower, equal and higher."
        )
    return priors if abs(total - 1) < 1e-15 else tuple(prior / total for prior in priors)


def label(name: str, value: Any) -> object:
    if isinstance(value, list | tuple | set):
        raise OptionError(
            f"{name} must be one label, or a mapping by outcome, not {quoted(value)}."
        )
    return value


def sigma(name: str, value: Any) -> float | dict[Any, float]:
    sd = checks.scale
    return checks.mapping(sd, name, value) if hasattr(value, "items") else sd(name, value)


def split(value: Any) -> float | dict[Any, int]:
    if hasattr(value, "items"):
        return checks.mapping(lambda name, size: checks.whole(name, size, 2), "split", value)
    if 0 < checks.number("split", value) < 1:
        return float(value)
    if value >= 2 and value == int(value):
        return int(value)
    raise OptionError(
        f"split must be a fraction between 0 and 1, or a count of at least 2, not {quoted(value)}."
    )


def stein_tail(value: Any) -> float:
    if not 1e-12 <= checks.number("stein_tail", value) < 0.5:
        raise OptionError(f"stein_tail must lie between 0 and 0.5, not {quoted(value)}.")
    return float(value)


def multiplicity(value: Any, names: Collection[str]) -> str | tuple[float, ...] | dict[Any, float]:
    if isinstance(value, str):
        return checks.choice("multiplicity", value, names)
    if hasattr(value, "items") and type(getattr(value, "index", None)).__name__ != "RangeIndex":
        return checks.mapping(checks.positive, "multiplicity", value)
    meaning = f"{listed(names)}, or a weight for each comparison"
    return checks.several(checks.positive, "multiplicity", value, meaning)


def column(name: str, value: Any) -> Any:
    if isinstance(value, bool) or not isinstance(value, str | int):
        role, example = _COLUMN_ROLES[name]
        shown = quoted(value) if isinstance(value, int | float) else f"a {type(value).__name__}"
        raise OptionError(
            f'{name} must name the column that {role}, as in {name}="{example}", not {shown}.'
        )
    return value


def columns(name: str, value: Any) -> str | tuple[str, ...]:
    if not isinstance(value, list | tuple) or not value:
        return str(column(name, value))
    return tuple(dict.fromkeys(str(column(name, each)) for each in value))


def compare(name: str, value: Any) -> str | tuple[str, ...]:
    if isinstance(value, str):
        return value
    return checks.several(lambda _, term: str(term), name, value, "a term, or a list of terms")


def orders(name: str, value: Any) -> tuple[Any, ...] | dict[Any, Any]:
    # A pandas Series has items too, but is a list of groups.
    is_by_column = isinstance(value, Mapping)
    return checks.mapping(_order, name, value) if is_by_column else _order(name, value)


def _order(name: str, value: Any) -> tuple[Any, ...]:
    order = checks.several(lambda _, label: label, name, value, "a list of the groups in order")
    seen: set[str] = set()
    for text in map(label_text, order):
        if text in seen:
            raise OptionError(f"order names {quoted(text)} twice. List each group once.")
        seen.add(text)
    if len(order) < 2:
        raise OptionError("order must list every group, so at least two.")
    return order


def restrictions(value: Any, rule: str) -> dict[str, float] | None:
    if value is not None and not hasattr(value, "items"):
        value = dict.fromkeys(REGIONS[rule], checks.probability("restrictions", value))
    return _by_region(checks.probability, "restrictions", value, rule)


def multipliers(value: Any, rule: str) -> str | dict[str, float] | None:
    if isinstance(value, str):
        return checks.choice("multipliers", value, ["least-divergent"])
    return _by_region(checks.positive, "multipliers", value, rule)


def _by_region(
    check: Callable[[str, Any], float], name: str, value: Any, rule: str
) -> dict[str, float] | None:
    if value is None:
        return None
    regions = REGIONS[rule]
    if not hasattr(value, "items"):
        raise OptionError(f"{name} must map each region to a number: {listed(regions)}.")
    given = checks.mapping(check, name, value)
    for region in given:
        if region not in regions:
            other = [each for each, names in REGIONS.items() if region in names]
            advice = f'It needs rule="{other[0]}".' if other else suggestion(region, regions)
            raise OptionError(
                f"{name} names {quoted(region)}, which is no region of the {rule} rule. {advice}"
            )
    if missing := [region for region in regions if region not in given]:
        raise OptionError(f"{name} needs a value for every region. Add {listed(missing)}.")
    return {region: given[region] for region in regions}
