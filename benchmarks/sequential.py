"""Solving an exact sequential design, and scanning a long batch."""

from collections.abc import Iterator

import numpy as np

import cbmframe as cbm
from benchmarks.harness import Figure, race
from cbmframe.means.sequential.multipliers import exact_odds

LOOKS, PATHS, ROWS = 1_000, 10_000, 1_000_000


def first_decisions(sums: np.ndarray, delta: float) -> np.ndarray:
    """The look at which each path of a unit-variance sum stops, between straight boundaries."""
    drift = np.arange(1, sums.shape[-1] + 1) * delta / 2
    size = np.abs(sums)
    return ((size > drift + np.log(40) / delta) | (size < drift - np.log(20) / delta)).argmax(-1)


def solving(delta: float, rule: str) -> Figure:
    test = cbm.DirectionalTest("y ~ 1", sigma=1, min_effect=delta, rule=rule)

    def solve() -> None:
        exact_odds.cache_clear()
        test.sequential(max_n=LOOKS)

    def simulate() -> None:
        first_decisions(np.random.default_rng(0).standard_normal((PATHS, LOOKS)).cumsum(1), delta)

    work = f"Exact multipliers for {LOOKS:,} looks, {rule} rule, min_effect {delta} SD"
    return Figure(work, f"one NumPy simulation of {PATHS:,} paths", *race(solve, simulate, 3), 5)


def scanning() -> Figure:
    y, delta = np.random.default_rng(0).standard_normal(ROWS), 1e-4
    test = cbm.DirectionalTest("y ~ 1", min_effect=delta)

    def with_numpy() -> None:
        power = np.arange(ROWS) / 2
        low, mid, high = (
            -power * np.log(((y - mean) ** 2).cumsum()) for mean in (-delta, 0, delta)
        )
        claims = np.maximum(low - np.logaddexp(mid, high), high - np.logaddexp(low, mid))
        ((claims > np.log(50)) | (mid - np.logaddexp(low, high) > np.log(25))).argmax()

    times = race(lambda: test.sequential().update({"y": y}), with_numpy, 3)
    return Figure(f"A monitor's {ROWS:,} looks, unknown SD", "the same odds in NumPy", *times)


def run() -> Iterator[Figure]:
    yield solving(0.5, "joint")
    yield solving(0.1, "joint")
    yield solving(0.1, "pairwise")
    yield scanning()
