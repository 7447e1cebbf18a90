"""Saved monitors of older formats, brought up to the present one."""

from dataclasses import asdict
from typing import Any

import numpy as np

from cbmframe.kernels.sequential.columns import ARRIVED
from cbmframe.means.sequential.design import StudyDesign
from cbmframe.monitoring.batch import ReadingHabits
from cbmframe.monitoring.saved_values import (
    LARGEST_COUNT,
    TALLIES,
    decode_floats,
    decode_integers,
    encode_floats,
    encode_table,
    pace_names,
)


def upgrade(document: dict[str, Any], version: int) -> None:
    """Change a parsed file in place. Before version 3, its study then needs `add_pace`."""
    if version == 1:
        _upgrade_to_2(document)
    if version <= 2:
        _upgrade_to_3(document)


def _upgrade_to_2(document: dict[str, Any]) -> None:
    """Give a document of version 1 what version 2 added. Its rule had no guard on skew."""
    document["options"]["distribution"] = "normal"
    document["sampling"]["min_n"] = None
    document["reading"] = asdict(ReadingHabits())
    if (study := document["study"]) is not None:
        # Central sums are sums about the mean, which therefore becomes the origin.
        old, zeros = study["cells"], [0.0] * len(study["cells"]["count"])
        means = [a + b for a, b in zip(old["origin"], old["offset"], strict=True)]
        study["cells"] = old | {"first": means, "amount": old["count"], "sum": zeros}
        study["cells"]["cubes"] = [None] * len(zeros)
        for moments in (*study["running"], *study["at_latest_look"]):
            moments["origin"] = moments["mean"]
        for moments in study["running"]:
            moments["mean"] = [0.0] * len(moments["mean"])
        study["amounts"] = []


def _upgrade_to_3(document: dict[str, Any]) -> None:
    """Version 2 kept no order of arrival across groups, and always matched their rows by rank."""
    document["sampling"] |= {"early_claims": False, "always_matched": True}
    for rows in filter(None, (document["early_rows"], document["pairs"]["halves"])):
        rows["arrival"] = [0] * len(rows["group"])


def add_pace(part: Any, design: StudyDesign) -> None:
    """The rest of that upgrade. All the rows so far count as one batch that came in no order."""
    if not design.has_pace:
        return
    columns, size = design.columns, len(design.share)
    counts = decode_floats(part["cells"]["count"], (design.series, len(design.block)))
    arrived = counts[:, design.contrasts.groups].reshape(size, -1)
    for sets in (part["running"], part["at_latest_look"]):
        begun = decode_floats(sets[0]["steps"], (size, 1)) > 0
        pace = np.hstack([np.zeros((size, ARRIVED)), arrived * begun])
        sets.insert(len(sets) - columns.count_sets, encode_table(pace, pace_names(design)))
    # That rule never takes running means, so the settled rows need only their number.
    held = decode_integers(part["held"], counts.size, below=LARGEST_COUNT)
    part["settled"] = {name: [0] * counts.size for name in TALLIES}
    part["settled"]["count"] = encode_floats(counts.ravel() - held)
    part["times"] = [0] * len(part["waiting"])
    part["allocation"] = [0] * len(part["path"]["statistic"]) * columns.paced_groups
