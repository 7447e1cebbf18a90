"""Measure how often CompoundTest rejects a true hypothesis whose shares are fitted.

Each study is drawn from its own law and fitted. Its critical value is then tried on many tables
that have the same fit, drawn and scored by NumPy and SciPy alone. Beside it is the usual
chi-square test of the same statistic.

    python examples/fitted_size.py          a quick look
    python examples/fitted_size.py --full   the table of docs/error-rates.md
"""

import argparse
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special, stats

import cbmframe as cbm

STATISTICS = ["pearson", "likelihood-ratio"]
TABLES = 500

Alike = tuple[np.ndarray, np.ndarray, np.ndarray | int]
"""Counts shaped (table, class, cell), their expectations (0 where there is no cell), and df."""


def same_margins(counts: np.ndarray, rng: np.random.Generator) -> Alike:
    counts = counts[:, counts.any(axis=0)]
    law = stats.random_table(counts.sum(axis=1), counts.sum(axis=0))
    return law.rvs(TABLES, random_state=rng), law.mean(), np.prod(np.subtract(counts.shape, 1))


def same_alleles(counts: np.ndarray, rng: np.random.Generator) -> Alike:
    """Deal each marker's alleles into two rows, and pair the rows."""
    size, rare = counts.sum(axis=1), counts @ [0, 1, 2]
    first = rng.hypergeometric(rare, 2 * size - rare, size, (TABLES, len(size)))
    both = rng.hypergeometric(first, size - first, rare - first)
    tables = np.stack([size - rare + both, rare - 2 * both, both], axis=-1)
    shares = stats.binom.pmf([0, 1, 2], 2, (rare / (2 * size))[:, None])
    return tables, size[:, None] * shares, np.count_nonzero(rare)


def same_totals(counts: np.ndarray, rng: np.random.Generator, trials: int = 0) -> Alike:
    """Deal each class's events among its units. Poisson's last cell takes the tail."""
    size, values = counts[0].sum(), np.arange(counts.shape[1])
    totals = counts @ values
    dealt = [
        rng.multivariate_hypergeometric([trials] * size, total, TABLES)
        if trials
        else rng.multinomial(total, np.full(size, 1 / size), TABLES)
        for total in totals
    ]
    units, means = np.stack(dealt, axis=1), totals[:, None] / size
    tables = np.stack([(units == value).sum(axis=-1) for value in values], axis=-1)
    if trials:
        return tables, size * stats.binom.pmf(values, trials, means / trials), trials - 1
    last, law = units.max(axis=-1, keepdims=True), stats.poisson(means)
    shares = law.pmf(values) * (values < last) + law.sf(values - 1) * (values == last)
    return tables, size * shares, np.maximum(last - 1, 0).sum(axis=(1, 2))


@dataclass(frozen=True)
class Design:
    """`classes` of `size` observations, whose categories 0, 1, ... have these `weights`."""

    classes: int
    size: int
    weights: np.ndarray
    alike: Callable[[np.ndarray, np.random.Generator], Alike]
    options: dict


def independence(classes: int, size: int, *weights: float) -> Design:
    return Design(classes, size, np.array(weights), same_margins, {"expected": "independence"})


def markers(classes: int, size: int, rare: float) -> Design:
    weights = stats.binom.pmf([0, 1, 2], 2, rare)
    return Design(classes, size, weights, same_alleles, {"expected": "hardy-weinberg"})


def poisson(classes: int, size: int, mean: float) -> Design:
    weights = stats.poisson.pmf(range(20), mean)
    return Design(classes, size, weights, same_totals, {"expected": "poisson"})


def binomial(size: int, trials: int, chance: float) -> Design:
    weights, alike = stats.binom.pmf(range(trials + 1), trials, chance), same_totals
    options = {"expected": "binomial", "trials": trials}
    return Design(1, size, weights, partial(alike, trials=trials), options)


DESIGNS = {
    "Independence: 2 classes of 12, 3 categories": independence(2, 12, 5, 3, 2),
    "Independence: 4 classes of 400, 4 categories": independence(4, 400, 1, 2, 2, 3),
    "Independence: 30 classes of 8, 8 categories": independence(30, 8, *range(1, 9)),
    "Independence: 1,000 classes of 3, 4 categories": independence(1000, 3, 70, 20, 9, 1),
    "Hardy-Weinberg: 100 people, an allele at 30%": markers(1, 100, 0.3),
    "Hardy-Weinberg: 200 people, an allele at 3%": markers(1, 200, 0.03),
    "Hardy-Weinberg: 1,000 markers, 200 people, 2%": markers(1000, 200, 0.02),
    "Poisson: 200 values, mean 0.61": poisson(1, 200, 0.61),
    "Poisson: 50 classes of 10 values, mean 2": poisson(50, 10, 2),
    "Binomial: 60 values of 6 trials, at 20%": binomial(60, 6, 0.2),
}


def scored(tables: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Pearson's statistic and the likelihood ratio's, shaped (statistic, table)."""
    divisor = np.where(expected > 0, expected, 1)
    terms = (tables - expected) ** 2 / divisor, 2 * special.xlogy(tables, tables / divisor)
    return np.sum(terms, axis=(2, 3))


def real_sizes(design: Design, studies: int) -> np.ndarray:
    """The rejections of CompoundTest and of the chi-square test, for each of `STATISTICS`."""
    rng, rejected = np.random.default_rng(1), np.zeros((len(STATISTICS), 2))
    for study in range(studies):
        counts = rng.multinomial(design.size, design.weights / design.weights.sum(), design.classes)
        if counts.any(axis=0).sum() < 2:
            continue  # one category, so nothing to reject
        rows, columns = counts.nonzero()
        test = cbm.CompoundTest("n ~ c | k", statistic=STATISTICS, rng=study, **design.options)
        found = test.fit({"k": rows, "c": columns, "n": counts[rows, columns]}).statistics()
        tables, expected, df = design.alike(counts, rng)
        values, critical = scored(tables, expected), found["critical_value"].to_numpy()[:, None]
        ours, usual = values > critical * (1 + 1e-9), stats.chi2.sf(values, df) <= 0.05
        rejected += np.column_stack([ours.mean(axis=1), usual.mean(axis=1)])
    return rejected / studies


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--full", action="store_true", help="100 studies of each design, not 2")
    studies = 100 if parser.parse_args().full else 2
    print("| Design | Pearson: auto | chi-square | Likelihood ratio: auto | chi-square |")
    print("|---|--:|--:|--:|--:|")
    for name, design in DESIGNS.items():
        sizes = real_sizes(design, studies).ravel()
        print(f"| {name} | {' | '.join(f'{each:.3f}' for each in sizes)} |", flush=True)
