"""Notes on columns that may belong in another role: labels as slopes, and ids left unused."""

import re

import numpy as np

from cbmframe.arrays import Floats, Index, Ints
from cbmframe.errors import CbmError, quoted
from cbmframe.reduction.drawn import combinations, lies_within
from cbmframe.reduction.records import GroupRows
from cbmframe.reduction.roles import Roles
from cbmframe.reduction.source import Source
from cbmframe.tables.labels import Encoded

_FEW_LEVELS = 12
SEEN_ROWS = 5_000
# Unused columns that are looked at, and how many of one's values must repeat.
_SEEN_COLUMNS, _REPEATED = 12, 6
_UNITS = (
    "id|subj|subject|participant|patient|person|user|customer|student|animal|mouse|rat|litter"
    "|cage|school|clinic|household|cluster"
)
_ID_NAME = re.compile(rf"(?:^|[^a-z])(?:{_UNITS})(?:[^a-z]?(?:id|no|nr|number|code))?$")


def is_named_like_an_id(name: str) -> bool:
    """Such as "ID", "subject", "user_id" and "storeId"."""
    return bool(_ID_NAME.search(re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).lower()))


def unused_id_note(source: Source, roles: Roles) -> list[str]:
    """A note on a column with no role that may tie rows together, or the clusters that are named.

    Its values repeat within an analysis, and it is named like an id or lies within the groups.
    """
    sampling = roles.sampling
    if roles.pair or sampling.counts or len(roles.outcomes) > _SEEN_COLUMNS:
        return []
    if sampling.units and roles.group is None:
        return []
    terms = [*roles.outcomes, *roles.keys, *roles.covariates, *sampling.numbers, *sampling.labels]
    used = {name for term in terms for name in term.columns}
    unused = [name for name in source.columns[: 10 * _SEEN_COLUMNS] if name not in used]
    named = list(filter(is_named_like_an_id, unused))
    names = list(dict.fromkeys(named + unused))[:_SEEN_COLUMNS]
    keys = [name for term in roles.keys for name in term.columns]
    clusters = list(sampling.cluster or filter(None, [sampling.subject]))
    try:
        found = _first_labels(source, [*dict.fromkeys(keys + clusters + names)]) if names else {}
    except CbmError:  # a fault outside the formula's columns must not stop the analysis
        return []
    if not found.keys() >= {*keys, *clusters}:
        return []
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
            return [
                f"{quoted(name)} is not used, but lies within the groups and spans clusters of "
                f"{quoted(sampling.units)}. If rows that share it are related, as when it was "
                f"assigned as a whole, the bounds need cluster={name!r}."
            ]
        if not clusters and is_nested is not None:
            paired = "" if is_nested else f" or paired={name!r}"
            return [
                f"{quoted(name)} is not used, but looks like an id whose values repeat. If rows "
                f"that share it are related, the bounds need cluster={name!r}{paired}."
            ]
    return []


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


def _first_labels(source: Source, names: list[str]) -> dict[str, Encoded]:
    """The first rows of those of the columns that could be labels."""
    if (table := source.glimpse(names, SEEN_ROWS)) is None or table.rows < 2 * _REPEATED:
        return {}
    names = [name for name in names if name in table.header.names]
    found = {name: table.distinct(table.header.position(name)) for name in names}
    return {name: each for name, each in found.items() if each is not None}


def covariate_notes(rows: GroupRows, roles: Roles, complete: Index) -> list[str]:
    """Notes on the numeric covariates that look like labels."""
    notes = []
    for name, column in rows.covariates:
        if isinstance(column, np.ndarray):
            values = column[complete]
            some = slice(None, None, len(values) // SEEN_ROWS + 1)
            group = None if rows.group is None else rows.group.codes[complete][some]
            notes += slope_note(name, values[some], group, roles)
    return notes


def slope_note(name: str, values: Floats, group: Ints | None, roles: Roles) -> list[str]:
    """A note if some of a covariate's values look like ids, or like a few labels."""
    is_crossed = roles.crossing is not None and name in [x.name for x in roles.crossing.slopes]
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
            f"related, take it out of the formula and give cluster={name!r} or paired={name!r}."
        ]
    if len(distinct) > _FEW_LEVELS:
        return []
    if is_crossed:
        return [
            f"{quoted(name)} has only {len(distinct)} values, but enters as a straight line in "
            f"each group. To compare its levels, write C({name})."
        ]
    return [
        f"{quoted(name)} is adjusted for as a straight line. If its values are labels, such as "
        f"block numbers, write C({name})."
    ]
