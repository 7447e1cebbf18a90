"""The decision engine: a small analysis, a million estimates, multipliers and covariates."""

from collections.abc import Iterator
from functools import partial
from itertools import permutations
from pathlib import Path

import numpy as np
import pandas as pd
import pingouin
from scipy import special, stats

import cbmframe as cbm
from benchmarks.harness import Figure, peak_megabytes, race

TOOTHGROWTH = Path(__file__).parent.parent / "examples" / "data" / "toothgrowth.csv"

BLOCKS = """
import numpy as np, pandas as pd
rng, rows = np.random.default_rng(0), 1_000_000
data = pd.DataFrame({"y": rng.normal(size=rows), "x": rng.lognormal(size=rows)})
data["dose"], data["block"] = rng.integers(0, 4, rows), rng.integers(0, 100, rows)
"""


def small_analysis() -> Figure:
    frame, anova = pd.read_csv(TOOTHGROWTH), cbm.Anova("len ~ dose")
    times = race(
        lambda: anova.fit(frame).to_pandas(),
        lambda: pingouin.welch_anova(frame, dv="len", between="dose"),
        rounds=30,
        calls=20,
    )
    return Figure("ToothGrowth, `fit` to `to_pandas`", "`pingouin.welch_anova`", *times, 1, 0.2)


def million_estimates() -> Figure:
    rng, size = np.random.default_rng(0), 1_000_000
    df, se = rng.uniform(3, 200, size), rng.uniform(0.5, 2, size)
    t = rng.standard_t(df) + np.where(rng.random(size) < 0.1, rng.normal(0, 4, size), 0)
    estimate, n, test = t * se, df + 1, cbm.DirectionalTest()
    times = race(
        lambda: test.fit_estimates(estimate, se, n=n, df=df).to_pandas(), lambda: stats.t.sf(t, df)
    )
    work = "A million estimates, each with its own df, to the full table"
    return Figure(work, "`scipy.stats.t.sf` alone", *times, 1.8, 1)


def step_down() -> Figure:
    y = np.random.default_rng(0).normal(np.arange(8)[:, None] / 5, 1, (8, 20))
    frame = pd.DataFrame({"y": y.ravel(), "g": np.repeat([*"abcdefgh"], 20)})
    anova = cbm.Anova("y ~ g", multiplicity="stepdown")
    times = race(lambda: anova.fit(frame).to_pandas(), lambda: stats.tukey_hsd(*y).pvalue)
    return Figure("Step-down, all pairs of 8 groups", "`scipy.stats.tukey_hsd`", *times, 1, 0.2)


def multipliers_by_bisection(n: float, alpha: float, beta: float, reuse: bool) -> list[float]:
    """The papers' way: each trial multiplier's error is a Monte Carlo integral on 10,000 draws.

    With `reuse`, the draws' density ratios are computed once instead of for each trial.
    """
    rng, tau, found = np.random.default_rng(0), np.sqrt(n), []

    def odds(u: np.ndarray, accepted: int, rival: int) -> np.ndarray:
        favour, against = (
            2 * special.ndtr(sign * u) / np.sqrt(1 + n) if sign else np.exp(-u * u / 2)
            for sign in (accepted, rival)
        )
        return favour / against

    for accepted, rival in permutations((-1, 0, 1), 2):
        t = rng.normal(size=10_000) + rival * tau * np.abs(rng.normal(size=10_000))
        u, low, high = t * tau / np.sqrt(1 + n), 0.0, 1000.0
        ratios = odds(u, accepted, rival)
        while high - low > 1e-8:
            middle = (low + high) / 2
            error = np.mean((ratios if reuse else odds(u, accepted, rival)) > middle)
            too_often = error > (alpha / 4 if accepted else beta / 2)
            low, high = (middle, high) if too_often else (low, middle)
        found.append(high)
    return found


def six_multipliers() -> Iterator[Figure]:
    test = cbm.DirectionalTest(rule="pairwise", beta=0.025)
    for reuse, peer, targets in (
        (False, "bisection on 10,000 NumPy draws", (0.05, 0.01)),
        (True, "the same, computing the draws' ratios once", (None, None)),
    ):
        times = race(
            lambda: test.fit_estimates(0, 1, n=5).multipliers(),
            partial(multipliers_by_bisection, 5, 0.05, 0.025, reuse),
            calls=20,
        )
        yield Figure("Six pairwise multipliers to 1e-8, from fit to frame", peer, *times, *targets)


def covariate_memory() -> Figure:
    formula = "y ~ C(dose) + C(block) + np.log(x)"
    ours = peak_megabytes(f"{BLOCKS}import cbmframe; cbmframe.Anova({formula!r}).fit(data)")
    theirs = peak_megabytes(
        f"{BLOCKS}import statsmodels.formula.api as sm; sm.ols({formula!r}, data).fit()"
    )
    work = "Peak memory: a million rows, adjusted for 100 blocks"
    return Figure(work, "statsmodels `ols`", ours, theirs, unit="MB")


def run() -> Iterator[Figure]:
    """Each figure in turn."""
    yield small_analysis()
    yield million_estimates()
    yield step_down()
    yield from six_multipliers()
    yield covariate_memory()
