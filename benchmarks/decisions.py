"""The decision engine: a small analysis, a million estimates, multipliers and covariates."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import pingouin
from scipy import stats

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
        rounds=300,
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
    return Figure(work, "`scipy.stats.t.sf` alone", *times, 3, 1)


def multipliers_by_bisection(n: float, alpha: float, beta: float) -> list[float]:
    """The papers' way. Each multiplier gets 10,000 draws, whose density ratios are reused."""
    rng, tau, found = np.random.default_rng(0), np.sqrt(n), []
    for accepted in (-1, 0, 1):
        for rival in {-1, 0, 1} - {accepted}:
            t = rng.normal(size=10_000) + rival * tau * np.abs(rng.normal(size=10_000))
            u = t * tau / np.sqrt(1 + n)
            density = [
                2 * stats.norm.cdf(sign * u) / np.sqrt(1 + n) if sign else np.exp(-u * u / 2)
                for sign in (accepted, rival)
            ]
            odds, low, high = density[0] / density[1], 0.0, 1000.0
            while high - low > 1e-8:
                middle = (low + high) / 2
                too_often = np.mean(odds > middle) > (alpha / 4 if accepted else beta / 2)
                low, high = (middle, high) if too_often else (low, middle)
            found.append(high)
    return found


def six_multipliers() -> Figure:
    test, rounds = cbm.DirectionalTest(rule="pairwise", beta=0.025), 200
    # A result remembers its thresholds, so each round needs one that has not yet solved them.
    fresh = [test.fit_estimates(0, 1, n=5) for _ in range(10 * (rounds + 1))]

    def ten_solutions() -> None:
        for _ in range(10):
            fresh.pop().multipliers()

    ours, theirs = race(ten_solutions, lambda: multipliers_by_bisection(5, 0.05, 0.025), rounds)
    work = "Six pairwise multipliers, to 1e-8, as a pandas frame"
    return Figure(work, "bisection on 10,000 NumPy draws", ours / 10, theirs, 0.05, 0.01)


def covariate_memory() -> Figure:
    formula = "y ~ C(dose) + C(block) + np.log(x)"
    ours = peak_megabytes(f"{BLOCKS}import cbmframe; cbmframe.Anova({formula!r}).fit(data)")
    theirs = peak_megabytes(
        f"{BLOCKS}import statsmodels.formula.api as sm; sm.ols({formula!r}, data).fit()"
    )
    work = "Peak memory: a million rows, adjusted for 100 blocks"
    return Figure(work, "statsmodels `ols`", ours, theirs, 0.25, unit="MB")


def run() -> Iterator[Figure]:
    """Each figure in turn."""
    for measure in (small_analysis, million_estimates, six_multipliers, covariate_memory):
        yield measure()
