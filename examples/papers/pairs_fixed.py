"""The pairs paper at a fixed sample size: Tables 6.1 and A1, eq. 6.3 and Theorem 4.1."""

import numpy as np
import pandas as pd
from scipy import integrate, stats

import cbmframe as cbm
from papers.study import CLAIMS, HYPOTHESES, Effort, Table, published

PRIOR = 1 / 3
GAMMA = {"mdFDR": 0.05 / 12, "risk": 0.05 / 6}  # the paper's Example 6.1
PAPER_DRAWS = 10_000
EXACT = "Our figures are exact."


def published_multipliers(criterion: str, n: int = 1, variance: int = 1) -> dict[str, float]:
    table = published("pairs_6_1").set_index(["criterion", "n", "variance"]).sort_index()
    return table.loc[criterion, n, variance].to_dict()


def as_published(multipliers: dict[str, float]) -> dict[str, object]:
    return {"rule": "pairwise", "multipliers": multipliers, "as_published": True}


def default_options(criterion: str) -> dict[str, float]:
    return {"risk": 0.05} if criterion == "risk" else {}


def solved(restriction: float, n: int) -> pd.Series:
    """The six multipliers that meet eq. 2.7 with this γ."""
    test = cbm.DirectionalTest(rule="pairwise", restrictions=restriction)
    return test.fit_estimates(0, 1, n=n).multipliers().set_index("region").multiplier


def chance_under_rival(region: str, threshold: float, n: int) -> float:
    """P(region | its rival), from eq. 5.1, under which the statistic is skew-normal."""
    accepted, rival = (HYPOTHESES.index(name) - 1 for name in region.split("/"))
    law = stats.skewnorm(rival * np.sqrt(n), scale=np.sqrt(1 + n * rival**2))
    return law.sf(threshold) if accepted > rival else law.cdf(threshold)


def table_6_1(_: Effort) -> Table:
    rows = []
    for criterion, n, variance in published("pairs_6_1").iloc[:, :3].itertuples(index=False):
        given, gamma = published_multipliers(criterion, n, variance), GAMMA[criterion]
        result = cbm.DirectionalTest(**as_published(given)).fit_estimates(0, variance**0.5, n=n)
        noise = np.sqrt(gamma * (1 - gamma) / PAPER_DRAWS)
        less, middle, more = (solved(PRIOR * (gamma + k * noise), n) for k in (-1, 0, 1))
        printed = solved(gamma, n)
        for region, threshold in result.multipliers()[["region", "threshold"]].to_numpy():
            rows.append(
                {
                    "criterion": criterion,
                    "n": n,
                    "variance": variance,
                    "region": region,
                    "published": given[region],
                    "threshold": threshold,
                    "P(E|rival)": chance_under_rival(region, threshold, n),
                    "no prior": middle[region],
                    "noise": abs(less[region] - more[region]) / 2,
                    "ours": printed[region],
                }
            )
    notes = [
        '"threshold" and "P(E|rival)" are what the published multiplier gives: the boundary on the '
        "statistic, and the chance that eq. 2.7 restricts. The paper's gamma is 0.0042 for mdFDR "
        'and 0.0083 for risk. "ours" solves eq. 2.7 as printed, p(rival) P(E|rival) = gamma. "no '
        'prior" solves P(E|rival) = gamma, and "noise" is the standard error that the paper\'s '
        f"{PAPER_DRAWS:,} draws would give it. The variance cancels from eq. 5.2. {EXACT}"
    ]
    return Table("Pairs paper, Table 6.1: Lagrange multipliers", notes, pd.DataFrame(rows), 4)


def error_rates(n: int, variance: float = 1.0, **options: object) -> dict[str, float]:
    """The chances of the wrong decisions, with their totals of eq. 3.4 and 3.3."""
    result = cbm.DirectionalTest(**options).fit_estimates(0, np.sqrt(variance / n), n=n)
    given = result.error_rates().set_index("truth")
    claims, misses = given.loc["equal", CLAIMS], given.loc[CLAIMS, "equal"]
    wrong_sign = given.loc["lower", "higher"] + given.loc["higher", "lower"]
    return {
        **{f"{name}|equal": claims[name] for name in CLAIMS},
        **{f"equal|{name}": misses[name] for name in CLAIMS},
        "wrong sign": wrong_sign,
        "mdFDR": claims.sum() + wrong_sign,
        "risk": PRIOR * (claims.sum() + misses.sum() + wrong_sign),
    }


def table_a1(_: Effort) -> Table:
    rows = []
    for row in published("pairs_a1").to_dict("records"):
        criterion, n, variance = row.pop("criterion"), row.pop("n"), row.pop("variance")
        total, given = row.pop("total"), as_published(published_multipliers(criterion))
        sources = {
            "published": row | {"wrong sign": 0.0, criterion: total},
            "its multipliers": error_rates(n, variance, **given),
            "our defaults": error_rates(n, variance, **default_options(criterion)),
        }
        setting = {"criterion": criterion, "n": n, "variance": f"{variance:g}"}
        rows += [setting | {"source": source} | rates for source, rates in sources.items()]
    notes = [
        '"lower|equal" is the chance of accepting lower when equal is true. The multipliers are '
        "those published for n = 1 and a variance of 1. For the risk criterion our defaults are "
        f"run with risk=0.05. {EXACT} A published rate of 0.01 has a standard error of 0.001."
    ]
    return Table("Pairs paper, Table A1: error rates at a fixed n", notes, pd.DataFrame(rows), 4)


def shared_multipliers(_: Effort) -> Table:
    shared = as_published(solved(GAMMA["mdFDR"], 1).to_dict())
    rows = [
        {"n": n, "source": source} | error_rates(n, **options)
        for n in (1, 2, 3, 5, 10, 20, 100)
        for source, options in {
            "solved at n = 1": shared,
            "solved at this n": {"rule": "pairwise", "beta": 0.025},
        }.items()
    ]
    notes = [
        "The theorem solves the multipliers where the divergence is least, and uses them "
        "everywhere. Here they meet eq. 2.7 exactly at n = 1, with the paper's gamma: each of the "
        f"first four columns is allowed 0.0125, and mdFDR 0.05. {EXACT}"
    ]
    return Table("Pairs paper, Theorem 4.1: one set of multipliers", notes, pd.DataFrame(rows), 2)


def ordinary_divergence(n: int) -> float:
    """E log(f₀/f₊) under H₀. With equal priors, that ratio is the ratio of the posteriors."""
    t, weight = np.polynomial.hermite_e.hermegauss(40)
    table = cbm.DirectionalTest().fit_estimates(t, 1, n=n).to_pandas()
    return float(np.average(np.log(table.post_equal / table.post_higher), weights=weight))


def equation_6_2(n: int) -> float:
    """With the densities of eq. 5.2 to the letter, which are those of the mean, written in u."""

    def term(u: float) -> float:
        log_ratio = -u * u / 2 - np.log(2 * stats.norm.cdf(u) / np.sqrt(n + 1))
        return log_ratio * np.sqrt(n) * stats.norm.pdf(u * np.sqrt(1 + 1 / n))

    return 0.5 + integrate.quad(term, 0, 12)[0]


def divergence(_: Effort) -> Table:
    rows = published("pairs_divergence").rename(columns={"divergence": "published"})
    rows["eq. 6.2"] = rows.n.map(equation_6_2)
    rows["ours"] = rows.n.map(ordinary_divergence)
    notes = [f"Ours is the ordinary Kullback-Leibler divergence, eq. 6.1. {EXACT}"]
    return Table("Pairs paper, eq. 6.3: the divergence of equal from higher", notes, rows, 1)
