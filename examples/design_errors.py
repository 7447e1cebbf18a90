"""Measure both error rates, and the power, in designs with clusters and repeated rows.

Each simulated study is an outcome column, so one fit decides thousands of them. Each comparison
gets the share of alpha and beta that it has in a study of its own.

    python examples/design_errors.py                 a quick look
    python examples/design_errors.py --full --lmer   the table of docs/error-rates.md (needs R)
"""

import argparse
import io
import subprocess
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

import cbmframe as cbm

POWER_RUNS = 200
LMER = """
suppressMessages(library(lmerTest)); options(contrasts = c("contr.sdif", "contr.poly"))
contr.sdif <- MASS::contr.sdif; given <- commandArgs(TRUE); d <- read.csv(file("stdin"))
d$a <- factor(d$a + 1)
for (name in grep("^y", names(d), value = TRUE)) {
  d$y <- d[[name]]
  fit <- suppressMessages(lmer(as.formula(given[1]), d, control = lmerControl(calc.derivs = FALSE)))
  cat(coef(summary(fit))[given[2], 1:3], "\\n")
}
"""


@dataclass
class Design:
    """`rows` has the cluster `id`, a factor `a`, perhaps `b`, and each row's `sd`.

    Power is for the comparison in row `target`, which the `mixed` model calls `coefficient`.
    """

    name: str
    rows: pd.DataFrame
    correlation: float
    terms: str = "a"
    mixed: str = "a + (1 | id)"
    options: dict[str, str] = field(default_factory=lambda: {"cluster": "id"})
    random_slope: tuple[str, float] = ("a", 0.0)
    target: int = 0
    coefficient: str = "a2-1"

    def noise(self, runs: int) -> np.ndarray:
        """Shaped (run, row). The first runs are the same however many there are."""
        rows, (column, sd) = self.rows, self.random_slope
        clusters = rows["id"].max() + 1
        draws = np.random.default_rng(1).normal(size=(runs, 2 * clusters + len(rows)))
        level, slope = draws[:, rows["id"]], draws[:, clusters + rows["id"]]
        found = self.correlation**0.5 * level + sd * slope * self.centred(column)
        found += (1 - self.correlation) ** 0.5 * draws[:, 2 * clusters :]
        return found * np.asarray(rows.get("sd", 1.0))

    def centred(self, column: str) -> np.ndarray:
        values = self.rows[column].to_numpy()
        is_level = column == "a" or f"C({column})" in self.terms
        return values - (np.unique(values) if is_level else values).mean()

    def steps(self, target_only: bool) -> np.ndarray:
        """Means at which every comparison is 1, or else those of the target's term."""
        a = self.centred("a")
        if "*" not in self.terms:
            return a
        b = self.centred("b")
        return (a * b if self.target else a) if target_only else a + b + a * b

    def fit(self, y: np.ndarray, **options: Any) -> Any:
        outcomes = pd.DataFrame(y.T).add_prefix("y")
        test = cbm.Anova(f"{' + '.join(outcomes)} ~ {self.terms}", **self.options, **options)
        return test.fit(pd.concat([self.rows, outcomes], axis=1))

    def column(self, name: str, y: np.ndarray, **options: Any) -> np.ndarray:
        """A column of each study's table, shaped (run, comparison)."""
        share = 0.05 / len(self.fit(y[:1]).to_pandas())
        result = self.fit(y, alpha=share, beta=share, multiplicity="none", **options)
        return result.to_pandas()[name].to_numpy().reshape(len(y), -1)


def trial(name: str, sizes: Any, correlation: float, arms: Any = None, sd: float = 1) -> Design:
    """Whole clusters go to two arms, by turns unless `arms` says. `sd` is the first arm's."""
    cluster = np.arange(len(sizes)).repeat(sizes)
    a = cluster % 2 if arms is None else np.take(arms, cluster)
    return Design(
        name, pd.DataFrame({"id": cluster, "a": a, "sd": np.where(a, 1, sd)}), correlation
    )


def between(least: int, most: int, clusters: int) -> np.ndarray:
    return np.geomspace(least, most, clusters).round().astype(int)


def grid(missing: float, **levels: int) -> pd.DataFrame:
    rows = pd.MultiIndex.from_product(map(range, levels.values()), names=list(levels)).to_frame()
    return rows[np.random.default_rng(2).random(len(rows)) >= missing].reset_index(drop=True)


def growth(subjects: int) -> Design:
    rows = grid(0.15, id=subjects, b=6).eval("a = id % 2")
    name = f"Growth curves: {subjects} subjects, random slopes, 15% missing"
    slopes = {"random_slope": ("b", 0.3), "target": 1, "coefficient": "a2-1:b"}
    return Design(name, rows, 0.5, "a * b", "a * b + (b | id)", **slopes)


def sites(count: int, option: str) -> Design:
    cluster = np.arange(count).repeat(2 * between(4, 16, count))
    rows = pd.DataFrame({"id": cluster, "a": np.arange(len(cluster)) % 2})
    name = f"Both arms in {count} sites of 8 to 32, effects varying, `{option}=`"
    return Design(name, rows, 0.3, "a", "a + (a | id)", {option: "id"}, ("a", 0.5))


def mixed_clusters(count: int, correlation: float) -> Design:
    cluster = np.arange(count).repeat(between(5, 30, count))
    a = np.random.default_rng(2).integers(2, size=len(cluster))
    name = f"A coin toss for each row in {count} clusters of 5 to 30"
    return Design(name, pd.DataFrame({"id": cluster, "a": a}), correlation)


def split_plot(blocks: int, whole: int, parts: int, missing: float, correlation: float) -> Design:
    rows = grid(missing, block=blocks, a=whole, b=parts).eval(f"id = block * {whole} + a")
    name = f"Split plot: {whole} by {parts} in {blocks} blocks, {missing:.0%} missing"
    mixed = "a * factor(b) + factor(block) + (1 | id)"
    return Design(name, rows, correlation, "a * C(b) + C(block)", mixed)


def crossover(subjects: int) -> Design:
    rows = grid(0.1, id=subjects, b=3).eval("a = (id + b) % 3")
    name = f"Crossover: {subjects} subjects, 3 periods, 10% missing"
    return Design(name, rows, 0.8, "a + C(b)", "a + factor(b) + (1 | id)", {"paired": "id"})


DESIGNS = [
    trial("6 clusters of 20", [20] * 6, 0.3),
    trial("6 clusters of 12 to 20", between(12, 20, 6), 0.05),
    trial("6 clusters of 5, 10 and 50", [5, 5, 10, 10, 50, 50], 0.3),
    *[trial("10 clusters of 10 to 30", between(10, 30, 10), each) for each in (0, 0.8)],
    *[trial("20 clusters of 5 to 50", between(5, 50, 20), each) for each in (0, 0.3, 0.8)],
    trial("18 clusters of 5, and 2 of 100", [5] * 18 + [100] * 2, 0.3),
    trial("4 clusters against 16, with 3 times the SD", [10] * 20, 0.3, [0] * 4 + [1] * 16, 3),
    *[trial("100 clusters of 2 to 20", between(2, 20, 100), each) for each in (0.1, 0.8)],
    growth(12),
    growth(40),
    sites(8, "cluster"),
    sites(8, "paired"),
    mixed_clusters(12, 0.8),
    split_plot(6, 3, 4, 0, 0.4),
    split_plot(4, 2, 3, 0.1, 0.8),
    crossover(12),
]


def error_rates(design: Design, runs: int) -> tuple[float, float]:
    """Any false claim; and any false "equal" at the worst margin, summed over both directions."""
    noise = design.noise(runs)
    claims = np.isin(design.column("decision", noise), ("lower", "higher")).any(axis=1).mean()
    # Narrow margins leave no room for "equal", and at wide ones a claim is better supported.
    margins = np.median(design.column("se", noise[:100])) * np.array([4, 6, 9])
    steps = design.steps(False)
    found = (design.column("decision", noise + each * steps, min_effect=each) for each in margins)
    return claims, 2 * max((each == "equal").any(axis=1).mean() for each in found)


def promised(design: Design, runs: int) -> float:
    """The share of studies that are `guaranteed`."""
    return sum(design.fit(y[None]).guaranteed for y in design.noise(runs)) / runs


def power(design: Design, runs: int) -> tuple[float, float, int]:
    """The power for an effect of 3.5 true standard errors; that effect; and the family's size."""
    noise = design.noise(10 * runs)
    estimates = design.column("estimate", noise)
    effect = 3.5 * estimates[:, design.target].std()
    found = design.column("decision", noise[:runs] + effect * design.steps(True))
    return (found[:, design.target] == "higher").mean(), effect, found.shape[1]


def lmer_fits(design: Design, runs: int) -> np.ndarray:
    """lmerTest's estimate, standard error and df in each study."""
    table = pd.concat([design.rows, pd.DataFrame(design.noise(runs).T).add_prefix("y")], axis=1)
    command = ["Rscript", "-e", LMER, f"y ~ {design.mixed}", design.coefficient]
    run = subprocess.run(command, input=table.to_csv(), capture_output=True, text=True, check=True)
    return np.loadtxt(io.StringIO(run.stdout)).T


def lmer_power(design: Design, runs: int, effect: float, comparisons: int) -> float:
    """On the same studies, at the same share of alpha. An effect moves only the estimate."""
    from scipy import stats

    estimate, se, df = lmer_fits(design, runs)
    return ((estimate + effect) / se > stats.t.isf(0.025 / comparisons, df)).mean()


def main(full: bool, lmer: bool) -> None:
    names = ["Design", "Correlation", "`guaranteed`", "False claims", 'False "equal"', "Power"]
    names += ["lmerTest's"] * lmer
    print("| " + " | ".join(names) + " |\n|---" + "|--:" * (len(names) - 1) + "|")
    runs, power_runs = (10_000, POWER_RUNS) if full else (300, 50)
    for design in DESIGNS if full else DESIGNS[::6]:
        ours, effect, comparisons = power(design, power_runs)
        cells = [design.name, f"{design.correlation:g}"]
        cells.append(f"{promised(design, 100 if full else 10):.0%}")
        cells += [*(f"{rate:.1%}" for rate in error_rates(design, runs)), f"{ours:.2f}"]
        if lmer:
            cells.append(f"{lmer_power(design, power_runs, effect, comparisons):.2f}")
        print("| " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--full", action="store_true", help="every design, with 10,000 studies")
    parser.add_argument("--lmer", action="store_true", help="add the power of R's lmerTest")
    main(**vars(parser.parse_args()))
