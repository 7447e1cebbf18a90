"""The numerical part of a saved monitor. Kernels index by it, so it is checked through."""

from typing import Any

import numpy as np

from cbmframe.arrays import Floats
from cbmframe.kernels.sequential.evidence import CHANGES, M2, M4, STEPS
from cbmframe.kernels.sequential.scan import COUNT, SQUARES
from cbmframe.means.policy import DECISIONS
from cbmframe.means.sequential.design import KINDS, OBSTACLES, Calibration, Design
from cbmframe.means.sequential.study import Study, steps_on_hand, still_needed
from cbmframe.monitoring import fields
from cbmframe.monitoring.fields import encode_floats, require

_TALLIES = ("count", "origin", "offset", "squares")
_MOMENTS = ("steps", "mean", "m2", "m3", "m4", "changes", "latest", "noise", "measured")
_PILOT = ("variance", "least_ratio", "most_ratio")
_PATH = ("statistic", "min_effect_over_se")
_PATH_DECIMALS = 4
_LARGEST_COUNT = 2**53


def encode_study(study: Study) -> dict[str, Any]:
    calibration = study.calibration
    distinct, position = np.unique(calibration.odds, axis=0, return_inverse=True)
    path = np.clip(study.path, -1e9, 1e9).round(_PATH_DECIMALS) + 0.0  # it is only for plots
    return {
        "multipliers": {
            "kind": calibration.kind,
            "obstacle": calibration.obstacle,
            "log_odds": _by_column(distinct, study.design.policy.regions),
            "row": position.ravel().tolist(),
        },
        "decisions": [DECISIONS[each] for each in study.decisions],
        "at_latest_look": _encode_moments(study.looked),
        "running": _encode_moments(study.running),
        "pilot": _by_column(study.piloted, _PILOT) if study.design.has_pilot else None,
        "cells": _by_column(study.tallies, _TALLIES),
        "held": study.held.tolist(),
        "waiting": encode_floats(study.waiting),
        "path": _by_column(path.reshape(-1, 2), _PATH),
    }


def _by_column(table: Floats, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: encode_floats(column) for name, column in zip(names, table.T, strict=True)}


def _table(part: Any, names: tuple[str, ...], size: int, gaps: bool = False) -> Floats:
    return np.stack([fields.floats(part[name], (size,), gaps) for name in names], axis=1)


def _encode_moments(moments: Floats) -> list[dict[str, Any]]:
    sets = np.split(moments, moments.shape[1] // len(_MOMENTS), axis=1)
    return [_by_column(each, _MOMENTS) for each in sets]


def _moments(part: Any, design: Design) -> Floats:
    require(len(part) == design.moment_sets, "a list has the wrong length")
    return np.hstack([_table(each, _MOMENTS, len(design.share)) for each in part])


def decode_study(part: Any, design: Design) -> Study:
    size, cells = len(design.share), design.series * len(design.block)
    held = fields.integers(part["held"], cells, below=_LARGEST_COUNT)
    points = len(part["path"]["statistic"]) // size
    require(points >= 2 and points % 2 == 0, "its path has the wrong length")
    path = _table(part["path"], _PATH, size * points, gaps=True)
    piloted = np.full((size, 3), np.nan)
    study = Study(
        design,
        _calibration(part["multipliers"], design),
        tallies=_table(part["cells"], _TALLIES, cells),
        held=held,
        waiting=fields.floats(part["waiting"], (int(held.sum()),)),
        piloted=_table(part["pilot"], _PILOT, size, gaps=True) if design.has_pilot else piloted,
        running=_moments(part["running"], design),
        looked=_moments(part["at_latest_look"], design),
        decisions=fields.integers(list(map(DECISIONS.index, part["decisions"])), size, below=4),
        path=path.reshape(size, points, 2),
    )
    _check(study)
    return study


def _calibration(part: Any, design: Design) -> Calibration:
    require(
        part["kind"] in KINDS and part["obstacle"] in (None, *OBSTACLES),
        "its multipliers are unknown",
    )
    regions = design.policy.regions
    distinct = _table(part["log_odds"], regions, len(part["log_odds"][regions[0]]))
    rows = fields.integers(part["row"], len(design.share), below=len(distinct))
    return Calibration(part["kind"], distinct[rows], part["obstacle"])


def _check(study: Study) -> None:
    running, looked, tallies = study.running, study.looked, study.tallies
    counts = np.concatenate([tallies[:, COUNT], running[:, STEPS], looked[:, STEPS]])
    squares = [tallies[:, SQUARES], running[:, [M2, M4]], looked[:, [M2, M4]], study.piloted]
    require(
        ((counts >= 0) & (counts < _LARGEST_COUNT) & (counts % 1 == 0)).all(), "a count is invalid"
    )
    require(not any((each < 0).any() for each in squares), "a variance is negative")
    consistent = (
        (study.counts <= study.design.limits).all()
        and (looked[:, STEPS] <= running[:, STEPS]).all()
        and (running[:, STEPS] <= steps_on_hand(study)).all()
        and all(
            (each[:, CHANGES] < np.maximum(each[:, STEPS], 1)).all() for each in (running, looked)
        )
        and np.array_equal(study.held, still_needed(study))
    )
    require(consistent, "its counts contradict one another")
