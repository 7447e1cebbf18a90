"""Match the options that name groups or comparisons with the labels in the data."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cbmframe.arrays import Floats, Ints, Labels
from cbmframe.comparisons.layout import Layout
from cbmframe.errors import OptionError, listed, quoted, suggestion
from cbmframe.tables.labels import Factor, find_labels, label_text, match_label


def by_group(name: str, value: float | Mapping[Any, float], group: Factor | None) -> Floats:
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


def shares(multiplicity: Any, layout: Layout) -> Floats | None:
    """Each comparison's share of alpha and beta; None where it depends on the divergences."""
    if isinstance(multiplicity, str):
        if multiplicity == "divergence":
            return None
        return np.full(layout.size, 1.0 if multiplicity == "none" else 1 / layout.size)
    if isinstance(multiplicity, Mapping):
        weights = _named_weights(multiplicity, layout)
    elif len(multiplicity) == layout.size:
        weights = np.array(multiplicity)
    else:
        raise OptionError(
            f"multiplicity has {len(multiplicity):,} weights, but there are {layout.size:,} "
            "comparisons. Give one for each row of the result, or a mapping by label."
        )
    weights = weights / weights.max()
    return np.maximum(weights / weights.sum(), 1e-290)


def _named_weights(weights: Mapping[Any, float], layout: Layout) -> Floats:
    """Weights by `|` label, by outcome or by contrast: whichever the keys name."""
    contrasts = layout.contrasts
    axes: list[tuple[int, Labels]] = [(1, layout.outcomes)]
    if layout.by is not None:
        axes.append((0, layout.by.labels))
    if layout.group is not None:
        axes.append((2, np.array([layout.contrast_name(c) for c in range(len(contrasts))], object)))
        if contrasts.kind in ("successive", "control"):
            axes.append((2, layout.group.labels[contrasts.groups[:, 1]]))
    matches: list[Ints] = [np.array(find_labels(labels, list(weights))) for _, labels in axes]
    best = max(range(len(axes)), key=lambda i: ((matches[i] >= 0).sum(), len(axes[i][1])))
    (axis, labels), found = axes[best], matches[best]
    if (found < 0).any():
        unknown = list(weights)[found.argmin()]
        raise OptionError(
            f"multiplicity names {quoted(unknown)}, which is not in the family. "
            f"{suggestion(unknown, map(label_text, labels))}"
        )
    values = np.full(len(labels), np.nan)
    values[found] = list(weights.values())
    if np.isnan(values).any():
        missing = listed(map(label_text, labels[np.isnan(values)]))
        raise OptionError(f"multiplicity needs a weight for every label. Add {missing}.")
    others = tuple(each for each in range(3) if each != axis)
    return np.broadcast_to(np.expand_dims(values, others), layout.shape).ravel()
