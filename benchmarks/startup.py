"""Whole processes, with the compiled code cached and on the first run after an install."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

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
SETUP = """
import numpy as np, cbmframe as cbm
row = np.arange(400_000)
data = {"y": np.random.default_rng(0).normal(size=len(row)), "g": row % 2, "gene": row // 20}
"""
COMPILING = {
    "20,000 genes": 'print(cbm.DirectionalTest("y ~ g | gene").fit(data))',
    "20,000 classes of counts": 'print(cbm.CompoundTest("~ g | gene").fit(data))',
    "a monitor of 400,000 rows": 'print(cbm.DirectionalTest("y ~ g").sequential().update(data))',
    "a monitor of 400,000 conversions": (
        'data["y"] = data["y"] > 1\n'
        'test = cbm.DirectionalTest("y ~ g", min_effect=0.005)\n'
        "print(test.sequential().update(data))"
    ),
    "a monitor with exact multipliers": (
        'print(cbm.DirectionalTest("y ~ 1", sigma=1, min_effect=0.5).sequential(max_n=1000))'
    ),
}


def python(*arguments: str | Path, cache: str = "") -> None:
    environment = os.environ | ({"NUMBA_CACHE_DIR": cache} if cache else {})
    command = [sys.executable, *map(str, arguments)]
    subprocess.run(command, env=environment, check=True, capture_output=True)


def first_run(*arguments: str | Path) -> None:
    with tempfile.TemporaryDirectory() as empty:
        python(*arguments, cache=empty)


def run() -> Iterator[Figure]:
    """ToothGrowth needs no compiled code, so larger analyses show what compiling costs."""
    peer = partial(python, "-c", SCRIPT, TOOTHGROWTH)
    anova = ("-m", "cbmframe", "anova", TOOTHGROWTH, "len ~ dose")
    times = race(partial(python, *anova), peer)
    yield Figure("The whole `cbmframe anova` process", PEER, *times, 1, 0.5)
    analyses = {name: ("-c", SETUP + code) for name, code in COMPILING.items()}
    for name, arguments in {"ToothGrowth": anova, **analyses}.items():
        times = race(partial(first_run, *arguments), peer, rounds=2)
        limits = (2, 1) if "monitor" in name else (4, None)
        yield Figure(f"First run after an install: {name}", "the same script", *times, *limits)
