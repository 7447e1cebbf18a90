"""Calibrated degrees of freedom, against scipy's integrals and simulated variances."""

import numpy as np
import pytest
from scipy import special, stats

from cbmframe.means.variances.calibration import satterthwaite_weight


def trust(sizes, tail):
    df = np.array(sizes) - 1.0
    return satterthwaite_weight(df.min()[None], df.sum()[None], np.array([tail]))[0]


def worst_size(sizes, tail, kappa):
    """Over the ratio of variances: an integral over the beta law of one group's squares."""
    a, b = np.array(sizes) - 1.0
    scores = np.linspace(-8, 8, 241)
    mine = special.betaincinv(a / 2, b / 2, special.ndtr(scores))
    other = special.betaincinv(b / 2, a / 2, special.ndtr(-scores))
    odds = np.exp(np.arange(-4, 30, 0.4))[:, None]
    parts = odds / (1 + odds) * mine / a, 1 / (1 + odds) * other / b
    square = sum(parts)
    inverse = kappa * (parts[0] ** 2 / a + parts[1] ** 2 / b) / square**2 + (1 - kappa) / a
    grid = np.linspace(1 / (a + b), 1 / a, 300)
    threshold = np.exp(np.interp(inverse, grid, np.log(stats.t.isf(tail / 2, 1 / grid))))
    chance = 2 * special.stdtr(a + b, -threshold * np.sqrt((a + b) * square))
    return np.average(chance, 1, np.exp(-(scores**2) / 2)).max() / tail


@pytest.mark.parametrize("tail", [0.1, 0.05, 0.0033, 2.5e-6])
@pytest.mark.parametrize(
    "sizes",
    [(2, 2), (2, 40), (3, 3), (3, 5), (6, 200), (10, 12), (15, 2000), (32, 900), (120, 4000)],
)
def test_trust_is_the_most_that_keeps_the_size(sizes, tail):
    kappa = trust(sizes, tail)
    if worst_size(sizes, tail, 1.0) <= 1.05:
        assert kappa == 1
    else:
        assert worst_size(sizes, tail, kappa) < 1.025
        assert worst_size(sizes, tail, kappa + 0.01) > 1.018


@pytest.mark.parametrize("sizes", [(2, 2, 2), (3, 3, 3, 3), (3, 4, 30), (5, 5, 5, 40, 40)])
def test_several_groups_do_no_worse_than_two(sizes):
    rng, df, tail = np.random.default_rng(0), np.array(sizes) - 1.0, 0.02
    kappa, errors = trust(sizes, tail), rng.chisquare(df, (40_000, len(df))) / df
    grid = np.linspace(1 / df.sum(), 1 / df.min(), 300)
    thresholds, found = stats.t.isf(tail / 2, 1 / grid), []
    for shares in rng.dirichlet(np.full(len(df), 0.4), 40):
        parts = errors * shares
        square = parts.sum(axis=1)
        inverse = kappa * (parts**2 @ (1 / df)) / square**2 + (1 - kappa) / df.min()
        found.append(special.ndtr(-np.interp(inverse, grid, thresholds) * square**0.5).mean())
    assert 0.7 < 2 * max(found) / tail < 1.08


def test_a_family_of_many_sizes_is_rounded_to_the_safe_side():
    rng = np.random.default_rng(1)
    df, tail = rng.integers(1, 80, (2, 3000)).astype(float), 10 ** rng.uniform(-3.5, -3, 3000)
    rounded = satterthwaite_weight(df.min(axis=0), df.sum(axis=0), tail)[:60]
    exact = np.array([trust(df[:, i] + 1, tail[i]) for i in range(60)])
    assert (rounded <= exact + 0.002).all()
    assert (exact - rounded).mean() < 0.08
