"""Covariates and clusters: time beside tea-tasting and statsmodels, and memory against a budget."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import cbmframe as cbm
from benchmarks.harness import Figure, peak_megabytes, race

ROWS = 10_000_000

_CLUSTERED = """
import sys
sys.path.insert(0, {root!r})
from benchmarks.designs import clustered_table, fit_clusters
fit_clusters(clustered_table(1_000_000, {clusters}))
"""


def experiment(treated: float) -> pd.DataFrame:
    """Two arms, with the outcome's value before the experiment."""
    rng = np.random.default_rng(0)
    before, arm = rng.normal(size=ROWS), (rng.random(ROWS) < treated).astype(np.int64)
    return pd.DataFrame({"y": before + rng.normal(size=ROWS), "arm": arm, "before": before})


def clustered_table(rows: int, clusters: int) -> pd.DataFrame:
    """Shuffled rows in clusters that each lie in one arm."""
    rng = np.random.default_rng(0)
    ids = rng.integers(clusters, size=rows)
    x, noise = rng.normal(size=(2, rows))
    y = x + noise + rng.normal(size=clusters)[ids]
    return pd.DataFrame({"y": y, "arm": ids % 2, "x": x, "id": ids})


def fit_clusters(table: pd.DataFrame, formula: str = "y ~ arm + x") -> object:
    """The analysis that is timed."""
    return cbm.DirectionalTest(formula, cluster="id").fit(table)


def _covariate() -> Iterator[Figure]:
    import tea_tasting as tt

    ours = cbm.DirectionalTest("y ~ arm + before").fit
    theirs = tt.Experiment(y=tt.Mean("y", "before"), variant="arm").analyze
    for arms, treated in (("equal arms, pooled", 0.5), ("arms of 9 to 1, robust", 0.1)):
        table = experiment(treated)
        times = race(partial(ours, table), partial(theirs, table), rounds=5)
        work = f"10 million rows with one covariate, {arms}"
        yield Figure(work, "tea-tasting's `Mean`", *times, required=1, goal=0.3)


def _clusters() -> Iterator[Figure]:
    import statsmodels.formula.api as smf

    def theirs(formula: str) -> object:
        return smf.ols(formula, table).fit(cov_type="cluster", cov_kwds={"groups": table["id"]}).bse

    table, work = clustered_table(1_000_000, 10_000), "A million rows in 10,000 clusters"
    for name, formula in ((work, "y ~ arm"), (f"{work}, with a covariate", "y ~ arm + x")):
        times = race(partial(fit_clusters, table, formula), partial(theirs, formula), rounds=5)
        yield Figure(name, "statsmodels' cluster-robust `ols`", *times, required=1, goal=0.2)
    for clusters, name in ((10_000, work), (10, "A million rows in clusters of 100,000")):
        peak = peak_megabytes(
            _CLUSTERED.format(root=str(Path(__file__).parents[1]), clusters=clusters)
        )
        yield Figure(f"{name}: peak memory", "1 GB", peak, 1000, required=1, unit="MB")
        tables = (clustered_table(rows, clusters) for rows in (1_000_000, 250_000))
        times = race(*(partial(fit_clusters, each) for each in tables), rounds=3)
        yield Figure(name, "a quarter of the rows", *times, required=5)


def run() -> Iterator[Figure]:
    """Every figure for designs."""
    yield from _covariate()
    yield from _clusters()
