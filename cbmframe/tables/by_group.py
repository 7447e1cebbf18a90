"""Options that name groups, matched with the labels in the data."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cbmframe.arrays import ByGroup, Floats
from cbmframe.errors import OptionError, listed
from cbmframe.tables.labels import Factor, find_labels, label_text, match_label


def by_group(name: str, value: ByGroup, group: Factor | None) -> Floats:
    """A number for each group, from one number or a mapping that covers them all."""
    if not isinstance(value, Mapping) or group is None:
        return np.full(1 if group is None else len(group.labels), value, np.float64)
    values = np.full(len(group.labels), np.nan)
    values[positions(name, value, group)] = list(value.values())
    if np.isnan(values).any():
        missing = map(label_text, group.labels[np.isnan(values)])
        raise OptionError(f"{name} needs a value for every group. Add {listed(missing)}.")
    return values


def positions(name: str, labels: Mapping[Any, Any], group: Factor) -> list[int]:
    """The group that each key of an option names."""
    found = find_labels(group.labels, list(labels))
    for position, label in zip(found, labels, strict=True):
        if position < 0:
            match_label(group, label, name)
    if len(set(found)) < len(found):
        raise OptionError(f"{name} names one group twice, in {listed(labels)}. Keep one of them.")
    return found
