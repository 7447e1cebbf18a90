"""Our fixed-sample power beside Hayter's test, on the same samples and at one one-sided level."""

import numpy as np
import pandas as pd

import cbmframe as cbm
from papers.study import Effort, Table, normal_studies, published

LEVEL = 0.05
RESAMPLES = 399
COMPARISONS = {"successive": 3, "all": 6, "trend": 1}


def rises_found(n: str, sigma: str, mu: str, effort: Effort) -> dict[str, float]:
    data = normal_studies(n, sigma, mu, effort.runs, effort.rng(n, sigma, mu))
    found = {}
    for contrasts, count in COMPARISONS.items():
        # Each run is a study of its own. alpha covers both directions, so it is twice the level.
        shares = {"alpha": 2 * LEVEL / count, "beta": 0.05 / count, "multiplicity": "none"}
        result = cbm.Anova("y ~ g | run", contrasts=contrasts, **shares).fit(data)
        higher = (result.to_pandas().decision == "higher").to_numpy()
        found[contrasts] = higher.reshape(-1, count).any(axis=1).mean()
    tests = result.classical(n_resamples=RESAMPLES, rng=effort.seed_for(n, sigma, mu))
    return {"Hayter": (tests.pvalue[tests.test == "Hayter"] <= LEVEL).mean()} | found


def hayter(effort: Effort) -> Table:
    rows = [
        {"n": n, "sigma": sigma, "mu": mu, "Hayter, published": rate}
        | rises_found(n, sigma, mu, effort)
        for n, sigma, mu, rate in published("anova_hayter").itertuples(index=False)
    ]
    notes = [
        "How often each test finds a rise, at a one-sided 5%: the size where the means are equal, "
        "and otherwise the power. Ours have alpha=0.1, and find a rise when any comparison is "
        f'"higher". The bootstrap has {RESAMPLES} draws. Each row is from {effort.runs:,} '
        f"studies, so standard errors are {np.sqrt(LEVEL * (1 - LEVEL) / effort.runs):.4f} for a "
        f"size and at most {0.5 / np.sqrt(effort.runs):.4f} for a power."
    ]
    return Table("Power beside Hayter's test", notes, pd.DataFrame(rows), 3)
