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


def scipy_pvalue(counts: np.ndarray) -> float:
    """The same for independence, from tables with these margins."""
    from scipy import stats  # here, so that the memory rows do not count the peer

    rows, columns = counts.sum(axis=1), counts.sum(axis=0)
    expected = np.outer(rows, columns) / counts.sum()
    drawn = stats.random_table(rows, columns).rvs(DRAWS, random_state=np.random.default_rng(0))
    simulated = ((drawn - expected) ** 2 / expected).sum(axis=(1, 2))
    observed = ((counts - expected) ** 2 / expected).sum()
    return float(1 + (simulated >= observed).sum()) / (1 + DRAWS)


def long_form(counts: np.ndarray) -> dict[str, np.ndarray]:
    classes, categories = np.indices(counts.shape).reshape(2, -1)
    return {"class": classes, "category": categories, "count": counts.ravel()}


def fit_markers(markers: int) -> str:
    """Hardy-Weinberg in about 1,000 people, with a few calls missing and many rare alleles."""
    rng = np.random.default_rng(0)
    q = np.exp(rng.uniform(np.log(0.001), np.log(0.5), markers))
    shares = np.column_stack([(1 - q) ** 2, 2 * q * (1 - q), q * q])
    counts = rng.multinomial(rng.binomial(1000, 0.98, markers), shares)
    return str(cbm.CompoundTest(FORMULA, expected="hardy-weinberg").fit(long_form(counts)))


def independence(size: int) -> Figure:
    counts = np.random.default_rng(0).multinomial(size, np.linspace(1, 3, 8) / 16, 30)
    test = cbm.CompoundTest(FORMULA, expected="independence", method="simulate", n_resamples=DRAWS)
    data = long_form(counts)
    times = race(lambda: test.fit(data), lambda: scipy_pvalue(counts))
    name = f"Simulated independence p-value, 30 by 8, classes of {size:,}"
    return Figure(name, "`random_table` and NumPy", *times, 0.7, 0.25)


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

    yield from map(independence, (40, 400))

    times = race(lambda: fit_markers(100_000), lambda: fit_markers(10_000), rounds=3)
    yield Figure("Hardy-Weinberg, 100,000 markers", "10,000 markers", *times, 12)

    peak = peak_megabytes("from benchmarks.compound import fit_markers; fit_markers(100_000)")
    yield Figure("Hardy-Weinberg, 100,000 markers: memory", "1 GB", peak, 1000, 1, unit="MB")
