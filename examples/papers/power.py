"""Our fixed-sample power beside Hayter's test, on the same samples and at one one-sided level."""

from typing import Any

import numpy as np
import pandas as pd

import cbmframe as cbm
from papers.study import Effort, Table, normal_studies, published

LEVEL = 0.05
RESAMPLES = 399
COMPARISONS = {"successive": 3, "all": 6, "trend": 1}


def each_run(
    data: dict[str, np.ndarray], contrasts: str, alpha: float, **options: Any
) -> cbm.AnovaResult:
    """Every study in one fit, each comparison with this alpha."""
    options |= {"alpha": alpha, "multiplicity": "none", "alternative": "higher"}
    return cbm.Anova("y ~ g | run", contrasts=contrasts, **options).fit(data)


def any_higher(result: cbm.AnovaResult, runs: int) -> np.ndarray:
    return (result.to_pandas().decision == "higher").to_numpy().reshape(runs, -1).any(axis=1)


def rises_stepping_down(n: str, sigma: str, mu: str, effort: Effort) -> float:
    """Only studies between Bonferroni's threshold and the unadjusted one need their own fit."""
    data = normal_studies(n, sigma, mu, effort.runs, effort.rng(n, sigma, mu))
    found = any_higher(each_run(data, "monotone", LEVEL / 6, variance="calibrated"), effort.runs)
    boldest = each_run(data, "monotone", LEVEL, variance="welch", distribution="normal")
    test = cbm.Anova("y ~ g", contrasts="monotone", multiplicity="stepdown", alternative="higher")
    rows = data["y"].reshape(effort.runs, -1)
    for run in np.flatnonzero(any_higher(boldest, effort.runs) & ~found):
        found[run] = bool(test.fit({"y": rows[run], "g": data["g"][: rows.shape[1]]}).any("higher"))
    return found.mean()


def rises_found(n: str, sigma: str, mu: str, effort: Effort) -> dict[str, float]:
    data = normal_studies(n, sigma, mu, effort.runs, effort.rng(n, sigma, mu))
    found = {}
    for contrasts, count in COMPARISONS.items():
        result = each_run(data, contrasts, LEVEL / count, beta=0.05 / count)
        found[contrasts] = any_higher(result, effort.runs).mean()
    tests = result.classical(n_resamples=RESAMPLES, rng=effort.seed_for(n, sigma, mu))
    return {"Hayter": (tests.pvalue[tests.test == "Hayter"] <= LEVEL).mean()} | found


def monotone(effort: Effort) -> Table:
    n, rows = "6 8 10 12", []
    for sigma in ("2 2 2 2", "1 2 2 3", "3 2 2 1"):
        for mu in ("0 0 0 0", "0 0 0 2", "0 0 0.7 1.3", "0 1 2 3", "-2 0 0 0"):
            ours = {"monotone": rises_stepping_down(n, sigma, mu, effort)}
            rows.append({"sigma": sigma, "mu": mu} | ours | rises_found(n, sigma, mu, effort))
    notes = [
        f"How often each test finds a rise in groups of {n}, at a one-sided 5%, in "
        f'{effort.runs:,} studies. The monotone contrasts have multiplicity="stepdown".'
    ]
    return Table("Monotone contrasts beside Hayter's test", notes, pd.DataFrame(rows), 2)


def hayter(effort: Effort) -> Table:
    rows = [
        {"n": n, "sigma": sigma, "mu": mu, "Hayter, published": rate}
        | rises_found(n, sigma, mu, effort)
        for n, sigma, mu, rate in published("anova_hayter").itertuples(index=False)
    ]
    notes = [
        "How often each test finds a rise, at a one-sided 5%: the size where the means are equal, "
        "and otherwise the power. Ours find a rise when any comparison is "
        f'"higher". The bootstrap has {RESAMPLES} draws. Each row is from {effort.runs:,} '
        f"studies, so standard errors are {np.sqrt(LEVEL * (1 - LEVEL) / effort.runs):.4f} for a "
        f"size and at most {0.5 / np.sqrt(effort.runs):.4f} for a power."
    ]
    return Table("Power beside Hayter's test", notes, pd.DataFrame(rows), 3)
