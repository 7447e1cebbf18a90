"""Error rates of the compound test, on tables that NumPy draws."""

import numpy as np
import pytest
from scipy.special import xlogy

import cbmframe as cbm

pytestmark = pytest.mark.slow

TERMS = {
    "pearson": lambda y, e: (y - e) ** 2 / e,
    "likelihood-ratio": lambda y, e: 2 * xlogy(y, y / e),
    "freeman-tukey": lambda y, e: 4 * (np.sqrt(y) - np.sqrt(e)) ** 2,
    "bounded": lambda y, e: 2 * (e - y * np.exp(1 - y / e)),
    3: lambda y, e: (y**3 / e**2 - y) / 3,
}


def fit(counts, shares, **options):
    k, c = np.indices(counts.shape).reshape(2, -1)
    data = {"k": k, "c": c, "n": counts.ravel(), "p": np.broadcast_to(shares, counts.shape).ravel()}
    return cbm.CompoundTest("n ~ c | k", expected="p", **options).fit(data)


def real_sizes(classes, size, weights, statistics, draws, alpha=0.05):
    """A critical value does not depend on the counts, so one fit serves every table."""
    shares = np.asarray(weights) / np.sum(weights)
    rng, rejected = np.random.default_rng(7), 0
    counts = np.random.default_rng(8).multinomial(size, shares, classes)
    critical = [
        fit(counts, shares, statistic=name, alpha=alpha).critical_value for name in statistics
    ]
    for _ in range(draws // 1000):
        tables = rng.multinomial(size, shares, (1000, classes))
        values = [TERMS[name](tables, size * shares).sum(axis=(1, 2)) for name in statistics]
        rejected += (np.transpose(values) > critical).sum(axis=0)
    return rejected / draws


@pytest.mark.parametrize("shape", [(2, 10, 1000), (3, 100, 100), (50, 10, 30), (300, 5, 4)])
def test_auto_holds_its_size_in_every_case(shape):
    classes, categories, size = shape
    for real in real_sizes(classes, size, np.linspace(1, 3, categories), list(TERMS)[:4], 30_000):
        assert 0.04 < real < 0.06


@pytest.mark.parametrize(("alpha", "draws"), [(0.05, 20_000), (0.002, 100_000)])
@pytest.mark.parametrize(
    ("classes", "size", "weights"),
    [
        (1, 8, [5, 3, 2]),
        (1, 101, [1, 1]),
        (20, 2, [1, 1]),
        (15, 1, [7, 2, 1]),
        (3, 2000, [1, 10_000, 9_999]),
        (10, 15, [1, 1, 1, 200]),
        (1, 30, 1 / np.arange(1, 41) ** 2),
    ],
)
def test_auto_errs_low_on_lumpy_and_skewed_tables(classes, size, weights, alpha, draws):
    sizes = real_sizes(classes, size, weights, TERMS, draws, alpha)
    assert max(sizes) < 1.05 * alpha + 3.5 * np.sqrt(alpha / draws)
    assert max(sizes) > 0.4 * alpha


@pytest.mark.parametrize(
    ("classes", "categories", "size", "statistic"),
    [(60, 5, 6, "pearson"), (8, 30, 15, "freeman-tukey"), (20, 4, 3000, "likelihood-ratio")],
)
def test_classes_are_wrongly_named_no_more_often_than_alpha(classes, categories, size, statistic):
    rng, alpha, runs = np.random.default_rng(11), 0.2, 1000
    shares = rng.dirichlet(np.full(categories, 2), classes)
    options = {"statistic": statistic, "alpha": alpha, "n_resamples": 499}
    results = (
        fit(rng.multinomial(size, shares), shares, rng=run, **options) for run in range(runs)
    )
    rate = np.mean([result.to_polars()["reject"].any() for result in results])
    assert 0.6 * alpha < rate < alpha + 2.5 * np.sqrt(alpha * (1 - alpha) / runs)
