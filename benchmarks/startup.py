"""Whole processes, with the compiled code cached and on the first run after an install."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.harness import Figure, race

TOOTHGROWTH = Path(__file__).parent.parent / "examples" / "data" / "toothgrowth.csv"
PEER = "statsmodels `ols` and `anova_lm` script"
SCRIPT = """
import sys
import pandas as pd
from statsmodels.formula.api import ols
from statsmodels.stats.anova import anova_lm
print(anova_lm(ols("len ~ C(dose)", pd.read_csv(sys.argv[1])).fit()))
"""


def python(*arguments: str | Path, cache: str = "") -> None:
    environment = os.environ | ({"NUMBA_CACHE_DIR": cache} if cache else {})
    command = [sys.executable, *map(str, arguments)]
    subprocess.run(command, env=environment, check=True, capture_output=True)


def command(path: Path, *, first: bool) -> None:
    with tempfile.TemporaryDirectory() as empty:
        python("-m", "cbmframe", "anova", path, "len ~ dose", cache=empty if first else "")


def run() -> Iterator[Figure]:
    """ToothGrowth needs no compiled code; the larger table does."""
    with tempfile.TemporaryDirectory() as folder:
        large, rng, rows = Path(folder) / "large.csv", np.random.default_rng(0), 300_000
        pl.DataFrame({"len": rng.normal(size=rows), "dose": rng.integers(0, 6, rows)}).write_csv(
            large
        )
        for name, path, goal in (("ToothGrowth", TOOTHGROWTH, 0.5), ("300,000 rows", large, None)):
            peer = partial(python, "-c", SCRIPT, path)
            times = race(partial(command, path, first=False), peer)
            yield Figure(f"`cbmframe anova` process, {name}", PEER, *times, 1, goal)
            times = race(partial(command, path, first=True), peer, rounds=3)
            yield Figure("The same, first run after an install", PEER, *times, 4)
