"""Measure how often each method of CompoundTest rejects a true hypothesis.

A critical value depends on the sizes and shares alone. So each test is fitted once, and its
critical value is applied to tables that NumPy draws, scored by the textbook formulas below.

    python examples/compound_size.py          a quick look
    python examples/compound_size.py --full   the tables of docs/error-rates.md
"""

import argparse
from typing import Any

import numpy as np
from scipy.special import xlogy

import cbmframe as cbm

TERMS = {
    "pearson": lambda y, e: (y - e) ** 2 / e,
    "likelihood-ratio": lambda y, e: 2 * xlogy(y, y / e),
    "freeman-tukey": lambda y, e: 4 * (np.sqrt(y) - np.sqrt(e)) ** 2,
    "bounded": lambda y, e: 2 * (e - y * np.exp(1 - y / e)),
}
METHODS = ("A", "B", "C", "D", "moments", "auto")

# Classes, categories and observations in each class. Shares rise evenly from 1 to 3.
TYPICAL = ((2, 10, 1000), (3, 100, 100), (50, 10, 30), (300, 5, 4))

# A description, the classes, the observations in each, and the shares up to a factor.
AWKWARD = (
    ("8 observations in 3 categories", 1, 8, [5, 3, 2]),
    ("40 pairs of coin tosses", 40, 2, [1, 1]),
    ("200 classes of 1 observation", 200, 1, [7, 2, 1]),
    ("a share of 0.00005 among 2,000", 3, 2000, [1, 10_000, 9_999]),
    ("50 observations, 200 shares as 1/rank", 1, 50, 1 / np.arange(1, 201)),
    ("5 classes of a billion", 5, 10**9, [1, 2, 3]),
)


def null_statistics(classes: int, size: int, shares: np.ndarray, draws: int) -> dict:
    """Each statistic on `draws` tables for which the hypothesis is true."""
    rng, batch = np.random.default_rng(1), 1000
    found = {name: [] for name in TERMS}
    for _ in range(draws // batch):
        tables = rng.multinomial(size, shares, (batch, classes))
        for name, terms in TERMS.items():
            found[name].append(terms(tables, size * shares).sum(axis=(1, 2)))
    return {name: np.concatenate(parts) for name, parts in found.items()}


def fit(classes: int, size: int, shares: np.ndarray, **options: Any) -> Any:
    """The test of one such table."""
    data = {
        "class": np.repeat(np.arange(classes), len(shares)),
        "category": np.tile(np.arange(len(shares)), classes),
        "count": np.random.default_rng(2).multinomial(size, shares, classes).ravel(),
        "share": np.tile(shares, classes),
    }
    return cbm.CompoundTest("count ~ category | class", expected="share", **options).fit(data)


def print_header(*names: str) -> None:
    print("| " + " | ".join(names) + " |\n" + "|---" * len(names) + "|")


def typical_tables(draws: int) -> None:
    print_header("Classes, categories, n", "Statistic", *METHODS, "auto chose")
    for classes, categories, size in TYPICAL:
        shares = np.linspace(1, 3, categories) / (2 * categories)
        for name, values in null_statistics(classes, size, shares, draws).items():
            results = [fit(classes, size, shares, statistic=name, method=each) for each in METHODS]
            sizes = " | ".join(f"{np.mean(values > each.critical_value):.3f}" for each in results)
            print(f"| {classes}, {categories}, {size} | {name} | {sizes} | {results[-1].method} |")


def awkward_tables(draws: int, alphas: tuple[float, ...]) -> None:
    print_header("Table", "alpha", *TERMS)
    for description, classes, size, weights in AWKWARD:
        shares = np.array(weights) / np.sum(weights)
        statistics = null_statistics(classes, size, shares, draws)
        for alpha in alphas:
            cells = []
            for name, values in statistics.items():
                result = fit(classes, size, shares, statistic=name, alpha=alpha)
                cells.append(f"{np.mean(values > result.critical_value):.4f} {result.method}")
            print(f"| {description} | {alpha} | {' | '.join(cells)} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--full", action="store_true", help="more tables, and a small alpha too")
    full = parser.parse_args().full
    typical_tables(100_000 if full else 2000)
    print()
    awkward_tables(*((500_000, (0.05, 0.001)) if full else (2000, (0.05,))))
