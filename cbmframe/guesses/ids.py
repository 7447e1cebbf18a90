"""Notes on columns that may belong in another role: labels as slopes, and ids left unused."""

import re
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from cbmframe.arrays import Floats, Ints
from cbmframe.errors import CbmError, quoted
from cbmframe.formula.rewriting import random_intercept
from cbmframe.formula.roles import Roles
from cbmframe.formula.terms import columns_of, spelt
from cbmframe.tables.codes import combinations, lies_within
from cbmframe.tables.labels import Encoded
from cbmframe.tables.table import Table

#: Gives the top of some columns, unchecked.
Glimpse: TypeAlias = Callable[[Sequence[str], int], Table | None]

_FEW_LEVELS = 12  # conventional: a covariate with no more values may be labels
SEEN_ROWS = 5_000  # conventional: the rows that a hint rests on
# Unused columns that are looked at, and how many of one's values must repeat.
_SEEN_COLUMNS, _REPEATED = 12, 6
_UNITS = (
    "id|subj|subject|participant|patient|person|user|customer|student|animal|mouse|rat|litter"
    "|cage|school|clinic|household|cluster"
)
_ITEMS = "item|stimulus|stim|word|sentence|image|question|rater|judge|reader"
_PLOTS = "plot|subplot|block|tank|pot|pen|plate|batch|rep|replicate"
_ID_NAME, _ITEM_NAME, _PLOT_NAME = (
    re.compile(rf"(?:^|[^a-z])(?:{words})(?:[^a-z]?(?:id|no|nr|number|code))?$")
    for words in (_UNITS, _ITEMS, _PLOTS)
)
_TIME_NAME = re.compile(
    r"time|visit|wave|occasion|session|period|follow|(?:^|[^a-z])"
    r"(?:t|date|min|minute|hour|day|week|month|quarter|year)s?(?:$|[^a-z])"
)
_ARM_NAME = re.compile(r"(?:^|[^a-z])(?:arm|group|cohort|sex|gender|genotype)$")


def _is_named(pattern: re.Pattern[str], name: str) -> bool:
    return bool(pattern.search(re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).lower()))


def is_named_like_an_id(name: str) -> bool:
    """Such as "ID", "subject", "user_id" and "storeId"."""
    return _is_named(_ID_NAME, name)


def is_named_like_an_item(name: str) -> bool:
    """Such as "item" and "rater_id": things that every subject meets."""
    return _is_named(_ITEM_NAME, name)


def is_named_like_a_plot(name: str) -> bool:
    """Such as "plot" and "tank_no": the units of a designed experiment."""
    return _is_named(_PLOT_NAME, name)


def is_named_like_a_time(name: str) -> bool:
    """Such as "Time", "visit_no" and "Days"."""
    return _is_named(_TIME_NAME, name)


def is_named_like_an_arm(name: str) -> bool:
    """Such as "arm" and "sex", of which a subject has only one."""
    return _is_named(_ARM_NAME, name)


def _is_unit(name: str) -> bool:
    return is_named_like_an_id(name) or is_named_like_an_item(name)


def unused_id_note(columns: Sequence[str], glimpse: Glimpse, roles: Roles) -> dict[str, str]:
    """A column with no role that may tie together rows, or the named clusters, and a note on it.

    Its values repeat within an analysis, and it is named like an id or lies within the groups.
    """
    sampling = roles.sampling
    if roles.pair or len(roles.outcomes) > _SEEN_COLUMNS:
        return {}
    if sampling.units and roles.group is None:
        return {}
    names = _unused(columns, roles)
    named = list(filter(is_named_like_an_id, names))
    keys = columns_of(roles.keys)
    clusters = list(sampling.cluster or filter(None, [sampling.subject]))
    if not (found := _first_labels(glimpse, keys + clusters, names)):
        return {}
    fewest = 1 if roles.by else _REPEATED
    names = [name for name in names if name in found and len(found[name].labels) >= fewest]
    for name in names:
        codes = {each: found[each].codes for each in (name, *keys, *clusters)}
        if clusters:  # one row stands for each cluster that has the value
            firsts = np.unique(combinations([*codes.values()]), return_index=True)[1]
            codes = {each: values[firsts] for each, values in codes.items()}
        split = [codes[each] for each in roles.by.columns] if roles.by else []
        is_nested = _ties(codes[name], [codes[key] for key in keys], split, name in named)
        if clusters and is_nested:
            return {
                name: f"{quoted(name)} is not used, but lies within the groups and spans clusters "
                f"of {quoted(sampling.units)}. If rows that share it are related, as when it was "
                f"assigned as a whole, the bounds need cluster={name!r}."
            }
        if not clusters and is_nested is not None:
            way = _for_related(name, roles, "the bounds need", not is_nested)
            return {
                name: f"{quoted(name)} is not used, but looks like an id whose values repeat. If "
                f"rows that share it are related, {way}."
            }
    return {}


def _for_related(name: str, roles: Roles, verb: str, may_pair: bool) -> str:
    """What allows for an id. Pairing leaves a ratio of sums crude, so it is not offered for one."""
    if roles.crossing is not None and roles.crossing.fixed:
        return f"{verb} the term {random_intercept(name)}"
    may_pair &= not any(term.quotient for term in roles.outcomes)
    return f"{verb} cluster={name!r}" + f" or paired={name!r}" * may_pair


def used_columns(roles: Roles) -> list[str]:
    """The columns that have a role, other than as the id of pairs."""
    sampling = roles.sampling
    terms = [*roles.outcomes, *roles.keys, *roles.covariates, *sampling.numbers, *sampling.labels]
    return columns_of([*terms, *roles.grouping])


def _unused(columns: Sequence[str], roles: Roles) -> list[str]:
    """Some columns with no role, led by those that are named like ids."""
    used = set(used_columns(roles))
    unused = [name for name in columns[: 10 * _SEEN_COLUMNS] if name not in used]
    return sorted(unused, key=lambda x: not _is_unit(x))[:_SEEN_COLUMNS]


def crossing_ids(columns: Sequence[str], glimpse: Glimpse, roles: Roles) -> dict[str, bool]:
    """The unused columns that may be ids across the clusters, and whether each is named like one.

    Without such a name, it must be an index: no value twice in one cluster and group.
    """
    keys = columns_of([*roles.sampling.labels, *roles.keys])
    names = _unused(columns, roles)
    if not (found := _first_labels(glimpse, keys, names)):
        return {}
    cells, crossing = combinations([found[key].codes for key in keys]), {}
    for name in names:
        if name not in found:
            continue
        if _is_unit(name):
            crossing[name] = True
        elif _REPEATED <= len(found[name].labels) <= len(cells) / 2:
            both = combinations([cells, found[name].codes])
            if np.bincount(both[both >= 0], minlength=1).max() == 1:
                crossing[name] = False
    return crossing


def _ties(ids: Ints, keys: list[Ints], split: list[Ints], is_named: bool) -> bool | None:
    """Whether the ids lie within the cells of the `keys`; None where they seem to be no ids."""
    cell = combinations([0 * ids, *keys])
    known = (cell >= 0) & (ids >= 0)
    cell, units = cell[known], combinations([ids, *split])[known]
    sizes, cells = np.bincount(units), len(np.unique(cell))
    repeated, distinct = (sizes > 1).sum(), np.count_nonzero(sizes)
    is_nested = bool(repeated >= _REPEATED and lies_within(units, cell))
    if repeated < _REPEATED or (is_nested and distinct < 2 * cells):
        return None
    # Without a telling name, it takes long runs in several groups to rule out chance.
    analyses = len(np.unique(combinations(split)[known])) if split else 1
    is_telling = is_named or (is_nested and cells > analyses and len(units) >= 3 * distinct)
    return is_nested if is_telling else None


def _first_labels(glimpse: Glimpse, keys: list[str], others: list[str]) -> dict[str, Encoded]:
    """The first rows of the columns that could be labels; nothing unless all the `keys` could."""
    names = [*dict.fromkeys(keys + others)]
    try:
        table = glimpse(names, SEEN_ROWS) if others else None
        if table is None or table.rows < 2 * _REPEATED:
            return {}
        names = [name for name in names if name in table.header.names]
        found = {name: x for name in names if (x := table.distinct(table.header.position(name)))}
    except CbmError:  # a fault outside the formula's columns must not stop the analysis
        return {}
    return found if found.keys() >= set(keys) else {}


def slope_note(name: str, values: Floats, group: Ints | None, roles: Roles) -> list[str]:
    """A note if some of a covariate's values look like ids, or like a few labels."""
    crossing = roles.crossing
    is_crossed = crossing is not None and name in [x.name for x in crossing.slopes]
    if crossing is not None and any(name in columns_of(x.effects) for x in crossing.random):
        return []  # a random slope shows that a line is meant
    if "(" in name or ((values % 1).any() and not is_crossed):
        return []
    distinct, codes = np.unique(values, return_inverse=True)
    if not 2 - is_crossed < len(distinct) <= len(values) / 2:
        return []
    is_nested = group is not None and roles.sampling.units is None and lies_within(codes, group)
    if (
        is_named_like_an_id(name)
        or name in roles.sampling.cluster
        or (is_nested and len(distinct) > 5)
    ):
        return [
            f"{quoted(name)} looks like an id, but enters as a slope. If rows that share it are "
            f"related, take it out of the formula and {_for_related(name, roles, 'give', True)}."
        ]
    if len(distinct) > _FEW_LEVELS:
        return []
    if is_crossed:
        where = " in each group" * (group is not None)
        return [
            f"{quoted(name)} has only {len(distinct)} values, but enters as a straight line"
            f"{where}. To compare its levels, write C({spelt(name)})."
        ]
    return [
        f"{quoted(name)} is adjusted for as a straight line. If its values are labels, such as "
        f"block numbers, write C({spelt(name)})."
    ]
