"""Step-down and the false discovery rate, from seeded raw rows.

Run with `-s -m ""` to print the rates that the manual quotes.
"""

import numpy as np
import pytest
from scipy import stats

import cbmframe as cbm

GENES = 20_000
SIGNS = {"lower": -1, "higher": 1}


def wrong_claims(table, truth):
    """Claims of a difference where there is none, or of the wrong sign."""
    sign = table["decision"].replace_strict(SIGNS, default=0).to_numpy()
    return (sign != 0) & (sign != np.sign(truth))


def familywise(sizes, sds, means, runs, **options):
    """The share of studies with a wrong claim. Only those with one unadjusted need a fit."""
    group, means = np.arange(len(sizes)).repeat(sizes), np.array(means, float)
    y = np.random.default_rng(0).normal(means[group], np.take(sds, group), (runs, len(group)))
    exact = cbm.Anova("y ~ g", **options | {"variance": "auto", "sigma": 1})
    truth = exact.fit({"y": means[group], "g": group}).to_polars()["estimate"].to_numpy().round(12)
    bold = {"alpha": 0.051, "multiplicity": "none", "distribution": "normal", "variance": "welch"}
    together = {
        "y": y.ravel(),
        "g": np.tile(group, runs),
        "run": np.arange(runs).repeat(len(group)),
    }
    table = cbm.Anova("y ~ g | run", **bold | options).fit(together).to_polars()
    suspects = wrong_claims(table, np.tile(truth, runs)).reshape(runs, -1).any(axis=1)
    test = cbm.Anova("y ~ g", multiplicity="stepdown", **options)
    fits = (test.fit({"y": row, "g": group}).to_polars() for row in y[suspects])
    return sum(wrong_claims(table, truth).any() for table in fits) / runs


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sizes", "sds", "means", "options"),
    [
        ((12,) * 4, (1,) * 4, (0, 0, 0, 0), {"contrasts": "all", "variance": "pooled"}),
        ((20,) * 4, (1, 2, 2, 3), (0, 0, 50, 50), {"contrasts": "all"}),
        ((20,) * 4, (1,) * 4, (0, 1e-6, 50, 100), {"contrasts": "all"}),
        ((20,) * 4, (3, 1, 1, 1), (0, 0, 0, 0), {"control": 0}),
        ((20,) * 4, (1, 1, 1, 1), (0, 1e-6, -1e-6, 50), {"control": 0}),
        ((20,) * 4, (1,) * 4, (0, 0.5, 0.5, 50), {"contrasts": "successive"}),
        ((6, 8, 10, 12), (1, 3, 1, 1), (0, 0, 0, 0), {"contrasts": "monotone"}),
    ],
)
def test_step_down_keeps_alpha_with_tiny_and_huge_differences(sizes, sds, means, options):
    runs = 4000
    rate = familywise(sizes, sds, means, runs, **options)
    print(sizes, sds, means, options, rate)
    assert 0.015 < rate <= 0.05 + 3 * np.sqrt(0.05 / runs)


@pytest.mark.slow
@pytest.mark.parametrize(("subjects", "conditions"), [(8, 4), (12, 7), (20, 4)])
def test_step_down_keeps_alpha_where_few_subjects_give_the_correlations(subjects, conditions):
    runs, (earlier, later) = 10_000, np.triu_indices(conditions, 1)
    y = np.random.default_rng(0).normal(size=(runs, subjects, conditions))
    least = stats.ttest_rel(y[..., earlier], y[..., later], axis=1).pvalue.min(axis=1)
    subject, g = np.indices((subjects, conditions)).reshape(2, -1)
    # So wide a margin keeps nothing back for wrong signs, which is the hardest case.
    options = {"min_effect": 1e9, "distribution": "normal", "multiplicity": "stepdown"}
    test = cbm.Anova("y ~ g", contrasts="all", paired="subject", **options)
    is_sure = least <= 0.05 / len(earlier)
    tables = (
        test.fit({"y": each.ravel(), "g": g, "subject": subject}).to_polars()
        for each in y[~is_sure & (least < 0.12 / len(earlier))]
    )
    found = sum(
        min(each["level_lower"].min(), each["level_higher"].min()) <= 0.05 for each in tables
    )
    rate = (is_sure.sum() + found) / runs
    print(subjects, conditions, rate)
    assert 0.038 < rate < 0.055


@pytest.mark.slow
def test_step_down_keeps_beta_where_some_rows_are_plainly_equal():
    rng, test = np.random.default_rng(0), cbm.DirectionalTest(min_effect=3, multiplicity="stepdown")
    truth, se, runs = np.array([0] * 8 + [3, -3]), np.repeat([0.1, 1], [8, 2]), 1000
    fits = (test.fit_estimates(rng.normal(truth, se), se).to_polars() for _ in range(runs))
    rate = np.mean([(table["decision"][8:] == "equal").any() for table in fits])
    # Each row sits at one margin, which has half of beta. Equal shares would give 0.005.
    assert 0.012 < rate <= 0.025 + 3 * np.sqrt(0.025 / runs)


def discoveries(seed, each, correlation, variance):
    """The false shares of claims and of "equal", and the shares of the true ones that are found."""
    rng = np.random.default_rng(seed)
    truth = rng.choice([0, 1e-6, -1, 1, -3, 3], GENES, p=[0.6, 0.1, 0.1, 0.1, 0.05, 0.05])
    block = rng.normal(size=(GENES // 100, 2 * each)).repeat(100, axis=0)
    noise = np.sqrt(correlation) * block + np.sqrt(1 - correlation) * rng.normal(size=block.shape)
    arm, sd = np.repeat([0, 1], each), 0.4 * np.sqrt(5 / rng.chisquare(5, (GENES, 1)))
    data = {
        "y": (noise * sd + np.outer(truth, arm)).ravel(),
        "arm": np.tile(arm, GENES),
        "gene": np.arange(GENES).repeat(2 * each),
    }
    test = cbm.DirectionalTest(
        "y ~ arm | gene", multiplicity="fdr", min_effect=1, variance=variance
    )
    table = test.fit(data).to_polars()
    claims = table["decision"].is_in(list(SIGNS)).to_numpy()
    equal, is_real = (table["decision"] == "equal").to_numpy(), np.abs(truth) >= 1
    return (
        wrong_claims(table, truth).sum() / max(claims.sum(), 1),
        (equal & is_real).sum() / max(equal.sum(), 1),
        claims[is_real].mean(),
        equal[~is_real].mean(),
    )


@pytest.mark.parametrize(
    ("each", "correlation", "variance", "families"),
    [
        (3, 0.6, "moderated", 4),
        *[
            pytest.param(each, correlation, variance, 20, marks=pytest.mark.slow)
            for each, variance in [(3, "moderated"), (10, "auto")]
            for correlation in (0.0, 0.6)
        ],
    ],
)
def test_both_false_discovery_rates_among_twenty_thousand_genes(
    each, correlation, variance, families
):
    rates = np.mean([discoveries(seed, each, correlation, variance) for seed in range(families)], 0)
    print(each, correlation, variance, rates.round(3))
    assert 0.003 < rates[0] <= 0.05
    assert rates[1] <= 0.05
    assert rates[2] > 0.4


@pytest.mark.parametrize("correlation", [0.0, 0.6])
def test_false_equals_keep_their_rate_where_most_rows_sit_at_the_margin(correlation):
    rng, test = np.random.default_rng(0), cbm.DirectionalTest(min_effect=4, multiplicity="fdr")
    truth, shares = rng.choice([-4, 0, 4], GENES, p=[0.35, 0.3, 0.35]), []
    for _ in range(10):
        block = rng.normal(size=GENES // 100).repeat(100) * np.sqrt(correlation)
        table = test.fit_estimates(rng.normal(truth + block, np.sqrt(1 - correlation)), 1)
        shares.append((truth[table.to_polars()["decision"].to_numpy() == "equal"] != 0).mean())
    print(correlation, np.mean(shares))
    # Each margin has half of beta.
    assert np.mean(shares) == pytest.approx(0.7 * 0.025, abs=0.004)


def test_overlapping_rows_do_not_let_false_claims_in():
    # Precise, tiny effects are both claims and "equal". As claims, they would loosen the rest.
    rng, test = np.random.default_rng(0), cbm.DirectionalTest(min_effect=1, multiplicity="fdr")
    truth, se = np.repeat([0.1, 0, 5], [5000, 4900, 100]), np.repeat([0.02, 1], 5000)
    tables = [test.fit_estimates(rng.normal(truth, se), se).to_polars() for _ in range(10)]
    claims = sum(table["decision"].is_in(list(SIGNS)).sum() for table in tables)
    assert claims > 800
    assert sum(wrong_claims(table, truth).sum() for table in tables) <= 0.05 * claims
