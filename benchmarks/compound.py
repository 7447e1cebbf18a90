"""The compound test: simulation against vectorised NumPy, and growth with the classes."""

from collections.abc import Iterator

import numpy as np

import cbmframe as cbm
from benchmarks.harness import Figure, peak_megabytes, race

FORMULA = "count ~ category | class"
DRAWS = 9999


def table(classes: int, categories: int, size: int) -> dict[str, np.ndarray]:
    """Counts under a true hypothesis, each class with its own shares."""
    rng = np.random.default_rng(0)
    shares = rng.uniform(1, 3, (classes, categories))
    shares /= shares.sum(axis=1, keepdims=True)
    return {
        "class": np.repeat(np.arange(classes), categories),
        "category": np.tile(np.arange(categories), classes),
        "count": rng.multinomial(size, shares).ravel(),
        "share": shares.ravel(),
    }


def numpy_pvalue(counts: np.ndarray, shares: np.ndarray) -> float:
    """Pearson's simulated p-value, with every class and draw in one call."""
    sizes = counts.sum(axis=1)
    expected = sizes[:, None] * shares
    drawn = np.random.default_rng(0).multinomial(sizes, shares, (DRAWS, len(sizes)))
    simulated = ((drawn - expected) ** 2 / expected).sum(axis=(1, 2))
    observed = ((counts - expected) ** 2 / expected).sum()
    return float(1 + (simulated >= observed).sum()) / (1 + DRAWS)


def fit_small_classes(classes: int) -> str:
    """The whole analysis of many classes of 10 observations in 5 categories."""
    return str(cbm.CompoundTest(FORMULA, expected="share").fit(table(classes, 5, 10)))


def run() -> Iterator[Figure]:
    """Our side is always the whole fit, with the p-value of every class."""
    data = table(100, 10, 50)
    simulate = cbm.CompoundTest(FORMULA, expected="share", method="simulate", n_resamples=DRAWS)
    counts, shares = data["count"].reshape(100, 10), data["share"].reshape(100, 10)
    times = race(lambda: simulate.fit(data), lambda: numpy_pvalue(counts, shares))
    yield Figure("Simulated compound p-value, 100 classes", "vectorised NumPy", *times, 0.2, 0.05)

    times = race(lambda: fit_small_classes(100_000), lambda: fit_small_classes(10_000), rounds=3)
    yield Figure("Compound test, 100,000 small classes", "10,000 classes", *times, 12)

    code = "from benchmarks.compound import fit_small_classes; fit_small_classes(100_000)"
    peak = peak_megabytes(code)
    yield Figure("Compound test, 100,000 small classes: memory", "1 GB", peak, 1000, 1, unit="MB")
