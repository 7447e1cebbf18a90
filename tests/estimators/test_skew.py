"""The skew guard keeps the bounds on skewed rows, and leaves normal ones alone."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cbmframe as cbm

LOGNORMAL_MEAN = np.exp(0.5)
CLAIMS = ["lower", "higher"]


def studies(*groups):
    """A long table, from an array shaped (study, row) for each group."""
    y = np.hstack(groups)
    g = np.arange(len(groups)).repeat([each.shape[1] for each in groups])
    run = np.arange(len(y)).repeat(y.shape[1])
    return {"y": y.ravel(), "g": np.tile(g, len(y)), "run": run}


def decisions(*groups, **options):
    formula = f"y ~ {'g' if len(groups) > 1 else 1} | run"
    test = cbm.DirectionalTest(formula, **{"multiplicity": "none", **options})
    return test.fit(studies(*groups)).to_pandas()["decision"]


def revenue(rng, size, buy=0.1):
    return (rng.random(size) < buy) * rng.lognormal(-0.5, 1, size) / buy


def ratings(rng, size):
    return rng.choice([1.0, 2, 3, 4, 5], size, p=[0.02, 0.03, 0.05, 0.2, 0.7])


def one_sample(y, **options):
    return cbm.DirectionalTest("y ~ 1", **options).fit({"y": y})


@pytest.fixture
def rng():
    return np.random.default_rng(12)


@pytest.fixture
def skewed():
    return stats.lognorm(1).ppf((np.arange(40) + 0.5) / 40)


BREACHES = {
    "lognormal": (lambda r, k: [r.lognormal(size=(k, 30))], LOGNORMAL_MEAN),
    "revenue": (lambda r, k: [revenue(r, (k, 100))], 1.0),
    "ratings": (lambda r, k: [ratings(r, (k, 100)), ratings(r, (k, 10))], 0.0),
    "counts": (lambda r, k: [r.poisson(0.3, (k, 200)), r.poisson(0.3, (k, 10))], 0.0),
    "rare amounts": (lambda r, k: [revenue(r, (k, 200), 0.02), revenue(r, (k, 200))], 0.0),
}


@pytest.mark.parametrize("name", BREACHES)
def test_false_claims_are_held_where_students_are_not(name, rng):
    draw, null = BREACHES[name]
    groups = draw(rng, 3000)
    assert decisions(*groups, null=null, distribution="normal").isin(CLAIMS).mean() > 0.08
    assert decisions(*groups, null=null).isin(CLAIMS).mean() < 0.065


def test_power_is_near_that_of_a_t_recalibrated_to_the_true_law(rng):
    y = rng.lognormal(size=(4000, 30))
    threshold = np.quantile(stats.ttest_1samp(y, LOGNORMAL_MEAN, axis=1).statistic, 0.025)
    best = np.mean(stats.ttest_1samp(y, 2.8, axis=1).statistic < threshold)
    assert (decisions(y, null=2.8) == "lower").mean() > 0.75 * best


def test_false_equals_are_held_at_a_margin(rng):
    y = rng.exponential(size=(4000, 40))
    options = {"null": 0.55, "min_effect": 0.45}
    assert (decisions(y, distribution="normal", **options) == "equal").mean() > 0.04
    assert 0.005 < (decisions(y, **options) == "equal").mean() < 0.035


@pytest.mark.parametrize("sizes", [(10,), (30,), (10, 40)])
def test_normal_data_lose_next_to_nothing(sizes, rng):
    groups = [rng.normal(size=(2000, n)) for n in sizes]
    null = -2.5 * np.sqrt(sum(1 / n for n in sizes))
    plain = decisions(*groups, null=null, distribution="normal")
    assert (decisions(*groups, null=null) != plain).mean() < 0.015


def test_normal_studies_keep_their_promise(rng):
    assert sum(not one_sample(y).guaranteed for y in rng.normal(size=(300, 10))) <= 6


def test_skewed_holds_where_there_are_too_few_values_to_see_skew(rng):
    y = rng.lognormal(size=(2000, 10))
    assert (
        0.01 < decisions(y, null=LOGNORMAL_MEAN, distribution="skewed").isin(CLAIMS).mean() < 0.05
    )


def test_a_family_lends_its_skew_to_members_that_hide_theirs(rng):
    families = rng.lognormal(size=(25, 100, 30))
    found = [decisions(y, null=LOGNORMAL_MEAN, multiplicity="equal") for y in families]
    assert sum(each.isin(CLAIMS).any() for each in found) <= 3


def test_a_standardized_effect_allows_for_the_error_of_a_skewed_sd(rng):
    y = rng.exponential(size=(2000, 50)) - 1.5
    options = {"scale": "standardized", "null": -0.5}
    assert decisions(y, distribution="normal", **options).isin(CLAIMS).mean() > 0.12
    assert 0.02 < decisions(y, **options).isin(CLAIMS).mean() < 0.07


def test_unshared_analyses_are_judged_as_if_alone(rng):
    y = np.vstack([rng.lognormal(size=(3, 30)), rng.normal(1, size=(3, 30))])
    test = cbm.DirectionalTest("y ~ 1 | run", null=2.5, multiplicity="none")
    alone = [one_sample(each, null=2.5).to_pandas()["level_lower"][0] for each in y]
    assert test.fit(studies(y)).to_pandas()["level_lower"].tolist() == pytest.approx(alone)


@pytest.mark.parametrize("seed", range(5))
def test_the_guard_is_cautious_and_ignores_units_and_sign(seed):
    y = np.random.default_rng(seed).lognormal(size=35)
    level = one_sample(y, null=3).to_pandas()["level_lower"][0]
    assert level >= stats.ttest_1samp(y, 3).pvalue * (1 - 1e-9)
    mirrored = one_sample(7 - 1e3 * y, null=7 - 3e3).to_pandas()["level_higher"][0]
    assert mirrored == pytest.approx(level)


def test_the_interval_reaches_further_into_the_long_tail(skewed):
    low, high = one_sample(skewed).confint(0.95).select_dtypes("number").to_numpy()[0, -2:]
    usual = stats.t.interval(0.95, 39, skewed.mean(), stats.sem(skewed))
    assert low == pytest.approx(usual[0]) and high > usual[1] + 0.1
    edge = one_sample(skewed).confint()["upper"][0]
    assert one_sample(skewed, null=edge).to_pandas()["level_lower"][0] == pytest.approx(0.05, 1e-4)


def test_a_correction_is_noted_and_an_ignored_skew_withdraws_the_promise(skewed):
    guarded, plain = one_sample(skewed, null=2.5), one_sample(skewed, distribution="normal")
    assert guarded.guaranteed and "Skew was allowed for" in str(guarded.summary())
    assert not plain.guaranteed and 'distribution="auto"' in str(plain.summary())
    assert "held to" not in str(plain.summary())


def test_one_wild_value_withdraws_the_promise(rng):
    result = one_sample(np.append(rng.normal(size=60), 9999))
    assert not result.guaranteed and "One or two values" in str(result.summary())


def test_like_groups_of_equal_size_keep_welchs_numbers(skewed):
    table = pd.DataFrame({"y": np.append(skewed, skewed + 1), "g": np.repeat([0, 1], 40)})
    found = cbm.DirectionalTest("y ~ g").fit(table).confint(0.95)[["lower", "upper"]]
    welch = stats.ttest_ind(skewed + 1, skewed, equal_var=False).confidence_interval()
    assert found.to_numpy()[0] == pytest.approx(welch)


def test_skew_is_judged_after_a_covariate_is_removed(rng):
    x, g = rng.lognormal(size=120), np.repeat([0, 1], [100, 20])
    noise = np.concatenate([stats.norm.ppf((np.arange(n) + 0.5) / n) for n in (100, 20)])
    result = cbm.DirectionalTest("y ~ g + x").fit({"y": 5 * x + noise, "x": x, "g": g})
    assert "Skew was" not in str(result.summary())


def test_skewed_needs_the_rows():
    with pytest.raises(cbm.CbmError, match="measures skew in the rows"):
        summary = {"group": ["a", "b"], "n": [30, 9], "mean": [1.5, 2.5], "sd": [2, 3]}
        cbm.DirectionalTest(distribution="skewed").fit_summary(summary)


def test_a_wider_group_is_not_mistaken_for_its_like(rng):
    wide, narrow = (sd * (rng.lognormal(size=(4000, 30)) - LOGNORMAL_MEAN) for sd in (3, 1))
    assert decisions(wide, narrow, distribution="normal").isin(CLAIMS).mean() > 0.08
    assert 0.03 < decisions(wide, narrow).isin(CLAIMS).mean() < 0.07


@pytest.mark.parametrize(("zeros", "guaranteed"), [(30, False), (3000, True)])
def test_a_group_of_zeros_is_lower_for_sure_only_if_it_is_large(zeros, guaranteed, skewed):
    y = np.concatenate([np.zeros(zeros + 10), skewed])
    result = cbm.DirectionalTest("y ~ g").fit({"y": y, "g": np.repeat([0, 1], [zeros, 50])})
    assert result.verdict == "higher" and result.guaranteed is guaranteed
    assert ("Hardly any values vary" in " ".join(str(result.summary()).split())) is not guaranteed


def test_each_outcome_may_have_its_own_options(skewed):
    table = {"a": skewed, "b": skewed, "c": skewed, "won": 1.0 * (skewed > 1)}
    options = {
        "null": {"a": 2.5, "b": 2.4, "c": 2.3, "won": 0.3},
        "min_effect": {"a": 1, "won": (0.2, 0.35)},
        "distribution": {"b": "normal", "c": "skewed"},
    }
    both = {"multiplicity": "none"}
    found = cbm.DirectionalTest(". ~ 1", **both, **options).fit(table).to_pandas()
    for row, name in enumerate(table):
        own = {option: each[name] for option, each in options.items() if name in each}
        alone = cbm.DirectionalTest(f"{name} ~ 1", **own).fit(table).to_pandas()
        levels = ["level_lower", "level_equal", "level_higher"]
        assert found[levels].iloc[row].tolist() == pytest.approx(alone[levels].iloc[0].tolist())


def test_one_side_alone_keeps_its_bound(rng):
    found = decisions(rng.lognormal(size=(5000, 100)), null=LOGNORMAL_MEAN, alternative="lower")
    assert 0.035 < (found == "lower").mean() < 0.06


def test_mild_skew_in_a_textbook_table_keeps_the_promise_and_sane_intervals(example_data):
    table = example_data / "sleepstudy.csv"
    result = cbm.Anova("Reaction ~ Days", paired="Subject", control=0).fit(table)
    rows = result.to_pandas()
    reach = (result.confint()["upper"] - rows["estimate"]) / rows["se"]
    assert result.guaranteed and 4 < reach.max() < 10


def test_unequal_clusters_are_not_taken_for_skew(rng):
    cluster = np.arange(20).repeat(np.geomspace(5, 50, 20).astype(int))
    arm, test = rng.integers(2, size=len(cluster)), cbm.DirectionalTest("y ~ g", cluster="id")
    draws = rng.normal(size=(100, 20))[:, cluster] + rng.normal(size=(100, len(cluster)))
    for g in (cluster % 2, arm):
        assert sum(not test.fit({"y": y, "g": g, "id": cluster}).guaranteed for y in draws) <= 1
