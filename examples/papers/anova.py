"""The ANOVA paper: its multipliers, Tables 1 to 6, and the sample size that their errors need."""

import numpy as np
import pandas as pd

import cbmframe as cbm
from papers import anova_steps as steps
from papers.anova_steps import AS_PUBLISHED, FIXED_RUNS, MULTIPLIERS, STEPS, Step
from papers.study import Effort, Table, published

RESTRICTION = 0.05 / 6 / STEPS
SIZES = ["AN1", "AN2", "AN3"]
VARIANCES = {1: "known", 2: "known", 3: "split", 4: "split", 5: "stein", 6: "stein"}
LEGEND = (
    "Rates are summed over the three successive differences, as in eq. 17-19, so they can pass 1. "
    "TTIER counts claims where there is no difference, tmdFDR adds wrong signs, and TTIIER counts "
    'false "equal"; the paper\'s power is 1 - TTIIER. AN1 to AN3 are average numbers of '
    "observations. The paper can be read in two ways, and its multipliers are run under both: "
    '"rows" adds one row to each group at each look, and "means" adds the mean of n fresh rows, '
    "which AN counts as one. Our default monitor takes rows without limit; our fixed test takes n. "
    'Where rates are simulated, "se" is the largest of their standard errors.'
)
SHRUNKEN = (
    '"shrunken noise" is "means" with the running mean drawn afresh at look j, with SD se/j in '
    "place of se/sqrt(j). It is our reconstruction of the published runs, not a usable test. The "
    "sequential figures are exact, but for the last digit of an AN in the thousands."
)
PILOT = (
    "The variance comes from a pilot of n observations in each group, which AN leaves out. The "
    "paper prints one set of multipliers, so we use it here too. Our defaults estimate the "
    "variance as they go. The sequential figures are from {runs:,} simulated studies each, "
    "so an AN has a standard error of about {share:.0%}. That is several times larger for our "
    "defaults where there is no difference, and after a pilot of 2 or 3."
)


def multipliers(_: Effort) -> Table:
    rows = [{"source": "published", "n": "-"} | MULTIPLIERS]
    for n in (1, 6, 10, 11, 12):
        test = cbm.DirectionalTest(omega0=4, restrictions=RESTRICTION, as_published=True)
        found = test.fit_estimates(0, 1, n=n).multipliers().groupby("region", observed=True)
        rows.append({"source": "solved", "n": str(n)} | found.multiplier.first().to_dict())
    notes = [
        "Eq. 9 with omega0 = 4 and each restriction at 0.00278. The paper does not say at which n "
        "it solved them. Our figures are exact."
    ]
    return Table("ANOVA paper, section 4: Lagrange multipliers", notes, pd.DataFrame(rows), 2)


def totals(family: list[Step], found: list[np.ndarray], runs: float) -> dict[str, float]:
    lower, equal, higher, undecided, sizes = np.transpose(found)
    sign = np.sign([step.effect for step in family])
    claims, misses = lower * (sign >= 0) + higher * (sign <= 0), equal * (sign != 0)
    # Steps with the same setting share a simulation, so their standard errors are added.
    error = max(np.sqrt(np.abs(p * (1 - p)) / runs).sum() for p in (claims, misses))
    return {
        "TTIER": claims[sign == 0].sum(),
        "tmdFDR": claims.sum(),
        "TTIIER": misses.sum(),
        "undecided": undecided.sum(),
        **dict(zip(SIZES, sizes, strict=True)),
        "se": max(error, 1 / runs) if np.isfinite(runs) else np.nan,
    }


def rerun(setting: list[str], number: int, effort: Effort) -> dict[str, dict[str, float]]:
    variance, omega0 = VARIANCES[number], 13 if number == 6 else 4
    known, family = variance == "known", steps.steps_of(*setting)
    means = [step.of_means() for step in family]
    found = {
        f"its multipliers, {name}": [
            steps.procedure_a(s, variance, omega0, effort) for s in reading
        ]
        for name, reading in {"rows": family, "means": means}.items()
    }
    if known:
        found["shrunken noise"] = [steps.shrunken_noise(step, omega0) for step in means]
    found["our default monitor"] = [steps.default_monitor(step, known, effort) for step in family]
    runs = np.inf if known else effort.runs
    fixed = totals(family, steps.default_fixed(*setting, known, effort), FIXED_RUNS * effort.runs)
    sequential = {source: totals(family, chances, runs) for source, chances in found.items()}
    return sequential | {"our default fixed test": fixed}


def table(number: int, effort: Effort) -> Table:
    figures, rows = published("anova_tables"), []
    null, known = number % 2 == 1, VARIANCES[number] == "known"
    for row in figures[figures.table == number].to_dict("records"):
        setting = {name: row[name] for name in (("n", "sigma") if null else ("sigma", "mu"))}
        printed = {name: row[name] for name in ["TTIER", "tmdFDR", "TTIIER", *SIZES]}
        found = rerun([row["n"], row["sigma"], row["mu"]], number, effort)
        for source, values in ({"published": printed} | found).items():
            rows.append(setting | {"source": source} | values)
    rates = ["TTIER"] if null else ["TTIER", "tmdFDR", "TTIIER"]
    columns = [*setting, "source", *rates, "undecided", *SIZES, "se"]
    notes = [LEGEND, SHRUNKEN if known else PILOT.format(runs=effort.runs, share=effort.runs**-0.5)]
    means = "equal means" if null else "unequal means, n = 6 8 10 12"
    title = f'ANOVA paper, Table {number}: {means}, variance "{VARIANCES[number]}"'
    return Table(title, notes, pd.DataFrame(rows)[columns], 3)


def wald_bound(effect: float, sd: float, false_claim: float, miss: float) -> float:
    """The least average size of each of two groups, at `effect`, of any test with these errors."""
    needed = (1 - miss) * np.log((1 - miss) / false_claim) + miss * np.log(miss / (1 - false_claim))
    return needed / (effect**2 / (4 * sd**2))


def sample_sizes(_: Effort) -> Table:
    effect, sd, allowed = 0.7, 2.0, 3 * RESTRICTION
    options = {"formula": "y ~ g", "order": [0, 1], "sigma": sd}
    ours = {"min_effect": effect, "alpha": 2 * allowed, "beta": allowed}
    monitors = {
        "its multipliers, rows": cbm.DirectionalTest(**options, omega0=4, **AS_PUBLISHED),
        "our monitor, min_effect=0.7": cbm.DirectionalTest(**options, **ours),
    }
    rows = []
    for source, test in monitors.items():
        null, real = test.sequential().operating_characteristics([0, effect]).itertuples()
        rows.append(
            (source, null.lower + null.higher, null.higher, 1 - real.higher, real.expected_n)
        )
    frame = pd.DataFrame(rows, columns=["source", "Type I", "false higher", "miss", "AN"])
    frame.loc[len(frame)] = (
        "any test at the paper's bounds",
        2 * allowed,
        allowed,
        allowed,
        np.nan,
    )
    frame["AN, Wald's bound"] = wald_bound(effect, sd, frame["false higher"], frame["miss"])
    notes = [
        "Two groups with SD 2, as in Table 2. The miss rate and AN, the rows in each group, are at "
        "a true difference of 0.7. Wald's bound is the least AN that any test with the row's error "
        "rates can have. The paper reports about 5, with no misses. Our figures are exact."
    ]
    return Table("ANOVA paper: the sample size that its error rates need", notes, frame, 1)
