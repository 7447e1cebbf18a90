"""Notes on columns that may belong in another role: labels as slopes, and ids left unused."""

import re

import numpy as np

from cbmframe.arrays import Floats, Index, Ints
from cbmframe.errors import quoted
from cbmframe.reduction.drawn import lies_within
from cbmframe.reduction.records import GroupRows
from cbmframe.reduction.roles import Roles

_FEW_LEVELS = 12
SEEN_ROWS = 5_000
_UNITS = (
    "id|subj|subject|participant|patient|person|user|customer|student|animal|mouse|rat|litter"
    "|cage|school|clinic|household|cluster"
)
_ID_NAME = re.compile(rf"(?:^|[^a-z])(?:{_UNITS})(?:[^a-z]?(?:id|no|nr|number|code))?$")


def is_named_like_an_id(name: str) -> bool:
    """Such as "ID", "subject", "user_id" and "storeId"."""
    return bool(_ID_NAME.search(re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).lower()))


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
