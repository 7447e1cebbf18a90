"""Covariates and clusters: time beside tea-tasting and statsmodels, and memory against a budget."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl

import cbmframe as cbm
from benchmarks.harness import Figure, peak_megabytes, race

ROWS = 10_000_000

_CLUSTERED = """
import sys
sys.path.insert(0, {root!r})
from benchmarks.designs import clustered_table, fit_clusters
fit_clusters(clustered_table(1_000_000, {clusters}))
"""


def experiment(treated: float, rows: int = ROWS) -> pl.DataFrame:
    """Two arms, with the outcome's earlier value. tea-tasting is quickest on polars."""
    rng = np.random.default_rng(0)
    before, arm = rng.normal(size=rows), (rng.random(rows) < treated).astype(np.int64)
    return pl.DataFrame({"y": before + rng.normal(size=rows), "arm": arm, "before": before})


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
    for arms, treated, required in (
        ("equal arms, pooled", 0.5, 1),
        ("arms of 9 to 1, robust", 0.1, 1),
        ("arms of 2 to 1, robust", 1 / 3, 0.8),
    ):
        table = experiment(treated)
        times = race(partial(ours, table), partial(theirs, table), rounds=5)
        work = f"10 million polars rows with one covariate, {arms}"
        yield Figure(work, "tea-tasting's `Mean`", *times, required=required, goal=0.3)
    times = race(partial(ours, table), partial(ours, experiment(treated, ROWS // 10)), rounds=5)
    yield Figure(work, "a tenth of the rows", *times, required=12)


def _all_pairs() -> Iterator[Figure]:
    def table(groups: int, crossed: bool) -> pd.DataFrame:
        """Each group has 40 rows: in 10 clusters of its own, or in 40 that all groups share."""
        rng, row = np.random.default_rng(0), np.arange(40 * groups)
        ids = row // groups if crossed else row % (10 * groups)
        y = rng.normal(size=len(row)) + rng.normal(size=len(row))[ids]
        return pd.DataFrame({"y": y, "g": row % groups, "id": ids})

    fit = cbm.Anova("y ~ g", contrasts="all", cluster="id").fit
    for kind, crossed in (("nested in them", False), ("that cross them", True)):
        times = race(*(partial(fit, table(groups, crossed)) for groups in (200, 20)), rounds=3)
        work = f"All pairs of 200 groups, with clusters {kind}"
        yield Figure(work, "20 groups", *times, required=120, goal=50)


def _clusters() -> Iterator[Figure]:
    import statsmodels.api as sm

    def theirs(terms: list[str]) -> object:
        """Arrays are its quickest input."""
        design = np.column_stack([np.ones(len(table)), *(table[term] for term in terms)])
        model = sm.OLS(table["y"].to_numpy(), design, hasconst=True)
        return model.fit(cov_type="cluster", cov_kwds={"groups": table["id"].to_numpy()}).bse

    table, work = clustered_table(1_000_000, 10_000), "A million rows in 10,000 clusters"
    for name, terms in ((work, ["arm"]), (f"{work}, with a covariate", ["arm", "x"])):
        ours = partial(fit_clusters, table, "y ~ " + " + ".join(terms))
        times = race(ours, partial(theirs, terms), rounds=5)
        yield Figure(name, "statsmodels' cluster-robust `OLS`", *times, required=1, goal=0.2)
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
    yield from _all_pairs()
