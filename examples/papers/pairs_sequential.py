"""The pairs paper's Procedure B: Tables 6.2 to 6.4, and fixed-sample multipliers at every look."""

import functools

import numpy as np
import pandas as pd
from scipy import stats

import cbmframe as cbm
from papers.pairs_fixed import GAMMA, as_published, default_options, published_multipliers, solved
from papers.study import CLAIMS, HYPOTHESES, Effort, Table, published

FIGURES = [*HYPOTHESES, "AN"]
METHOD = (
    "Each row gives the chance of each decision, and AN, the average number of observations. "
    "Sampling starts at one observation and has no limit. Our figures come from a recursion, "
    "averaged over the half-normal effect of eq. 5.1 by quadrature, and are good to about 0.0001."
)


def half_normal_nodes(count: int = 24) -> tuple[np.ndarray, np.ndarray]:
    """Effects and their weights. They crowd near zero, where a long study's decisions change."""
    x, weight = np.polynomial.legendre.leggauss(count)
    x = (x + 1) / 2
    effect = 5 * x**3
    weight = weight * x**2 * stats.norm.pdf(effect)
    return effect, weight / weight.sum()


def figures(test: cbm.DirectionalTest, truth: str) -> dict[str, float]:
    effect, weight = ([0.0], [1.0]) if truth == "equal" else half_normal_nodes()
    sign = -1 if truth == "lower" else 1
    chances = test.sequential().operating_characteristics(sign * np.array(effect))
    averages = np.average(chances[[*HYPOTHESES, "expected_n"]], axis=0, weights=weight)
    return dict(zip(FIGURES, averages, strict=True))


@functools.cache
def with_published(truth: str, criterion: str, n: int, variance: int = 1) -> dict[str, float]:
    options = as_published(published_multipliers(criterion, n, variance))
    return figures(cbm.DirectionalTest("y ~ 1", sigma=1, **options), truth)


@functools.cache
def with_defaults(truth: str, criterion: str, family: int = 1) -> dict[str, float]:
    if truth == "lower":  # the defaults are symmetric
        higher = with_defaults("higher", criterion, family)
        return higher | {"lower": higher["higher"], "higher": higher["lower"]}
    options = default_options(criterion) or {"alpha": 0.05 / family, "beta": 0.05 / family}
    return figures(cbm.DirectionalTest("y ~ 1", sigma=1, **options), truth)


def one_hypothesis(criterion: str, number: str) -> Table:
    table = published("pairs_6_2_and_6_3")
    means = table[table.criterion == criterion].groupby(["n", "truth"])[FIGURES].mean()
    rows = [
        {"n": n, "truth": truth, "source": source} | found
        for (n, truth), row in means.iterrows()
        for source, found in {
            "published": row.to_dict(),
            "its multipliers": with_published(truth, criterion, n),
            "our defaults": with_defaults(truth, criterion),
        }.items()
    ]
    notes = [
        f"{METHOD} The published figures are the means of five experiments of 10,000 studies. We "
        "read n as the sample size that the multipliers were solved for, since the published AN is "
        "2 for both." + (" Our defaults are run with risk=0.05." if criterion == "risk" else "")
    ]
    title = f"Pairs paper, Table {number}: Procedure B with the {criterion} restricted"
    return Table(title, notes, pd.DataFrame(rows), 3)


def table_6_2(_: Effort) -> Table:
    return one_hypothesis("mdFDR", "6.2")


def table_6_3(_: Effort) -> Table:
    return one_hypothesis("risk", "6.3")


def table_6_4(_: Effort) -> Table:
    rows = []
    for row in published("pairs_6_4").to_dict("records"):
        setting = {name: row[name] for name in ("scenario", "subset", "truth")}
        rows.append(setting | {"source": "published"} | {k: row[k] for k in [*FIGURES, "mdFDR"]})
        for source, found in {
            "its multipliers": with_published(row["truth"], "mdFDR", 1, row["solved_for"]),
            "our defaults": with_defaults(row["truth"], "mdFDR", family=3),
        }.items():
            false_claims = sum(found[name] for name in CLAIMS if name != row["truth"])
            rows.append(setting | {"source": source} | found | {"mdFDR": false_claims})
    notes = [
        f"{METHOD} A dash is a cell that could not be read. Each subset stops on its own, and is "
        "standardised by its own variance, which then cancels. The paper allows each subset 0.05; "
        "our defaults share 0.05 among the three."
    ]
    return Table("Pairs paper, Table 6.4: three hypotheses at once", notes, pd.DataFrame(rows), 4)


def reused_multipliers(_: Effort) -> Table:
    tests = {
        "fixed-sample, n = 1": as_published(solved(GAMMA["mdFDR"], 1).to_dict()),
        "ours, same gamma": {"rule": "pairwise", "restrictions": GAMMA["mdFDR"]},
    }
    rows = [
        {"multipliers": name, "truth": truth}
        | figures(cbm.DirectionalTest("y ~ 1", sigma=1, **options), truth)
        for name, options in tests.items()
        for truth in ("equal", "higher")
    ]
    notes = [
        "Multipliers that meet eq. 2.7 exactly for one observation, used at every look. Each "
        f"wrong decision is allowed 0.0125, and so the Type I error 0.025. {METHOD}"
    ]
    return Table("Fixed-sample multipliers at every look", notes, pd.DataFrame(rows), 2)
