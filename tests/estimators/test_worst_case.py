"""The worst-case rule, against the t-test, two one-sided tests, limma and seeded simulation."""

import numpy as np
import pytest
from scipy import stats
from statsmodels.stats.multitest import multipletests
from statsmodels.stats.weightstats import ttost_ind

import cbmframe as cbm
from cbmframe.cli import main

RULE = {"rule": "worst-case"}
CLAIMS = ["lower", "higher"]


def claim_levels(table):
    return table[["level_lower", "level_higher"]].min(axis=1).to_numpy()


def two_groups(a, b):
    return {"y": np.concatenate([a, b]), "g": np.repeat([0, 1], [len(a), len(b)])}


@pytest.fixture(scope="module")
def samples():
    rng = np.random.default_rng(1)
    return rng.normal(10, 1, 12), rng.normal(10.6, 1.3, 15)


@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
@pytest.mark.parametrize("variance", ["pooled", "welch"])
@pytest.mark.parametrize("min_effect", [None, 0.2])
def test_a_claim_is_the_t_test(samples, alternative, variance, min_effect):
    options = {"alternative": alternative, "variance": variance, "min_effect": min_effect}
    result = cbm.DirectionalTest("y ~ g", **RULE, **options).fit(two_groups(*samples))
    theirs = stats.ttest_ind(
        *samples[::-1], equal_var=variance == "pooled", alternative=alternative
    )
    table = result.to_pandas()
    assert claim_levels(table)[0] == pytest.approx(theirs.pvalue, rel=1e-9)
    assert table.filter(like="post_").isna().all(axis=None)
    np.testing.assert_allclose(
        result.confint()[["lower", "upper"]].iloc[0], theirs.confidence_interval(), rtol=1e-8
    )
    assert (table.level_equal[0] == 1) or min_effect


@pytest.mark.parametrize("margins", [(-1.5, 1.5), (-0.3, 1.8), (-2.0, 0.9)])
def test_equal_is_two_one_sided_tests(samples, margins):
    test = cbm.Anova("y ~ g", min_effect=margins, variance="pooled", **RULE)
    theirs = ttost_ind(*samples[::-1], *margins)[0]
    table = test.fit(two_groups(*samples)).to_pandas()
    assert table.level_equal[0] == pytest.approx(theirs, rel=1e-9)


def test_the_leaning_decides_where_both_hold():
    test = cbm.DirectionalTest(min_effect=6, multiplicity="none", **RULE)
    table = test.fit_estimates([1.0, 2.2, 4.0, 6.0], [1.0] * 4).to_pandas()
    assert list(table.decision) == ["equal", "equal", "higher", "higher"]
    assert (table[["level_equal", "level_higher"]][1:3] < 0.05).all(axis=None)


@pytest.mark.parametrize("multiplicity", ["equal", "stepdown", "fdr", "divergence", "none"])
@pytest.mark.parametrize(
    ("alternative", "leanings"),
    [("two-sided", ["lower", "higher", "higher"]), ("higher", ["equal", "higher", "higher"])],
)
def test_without_a_margin_nothing_is_equal(multiplicity, alternative, leanings):
    test = cbm.DirectionalTest(beta=0.9, multiplicity=multiplicity, alternative=alternative, **RULE)
    result = test.fit_estimates([-0.5, 0.01, 5.0], [1.0] * 3)
    table = result.to_pandas()
    assert list(table.decision) == ["undecided", "undecided", "higher"]
    assert list(table.leaning) == leanings
    assert (table.level_equal == 1).all()
    assert any("min_effect" in note for note in result.notes)


@pytest.mark.parametrize("alternative", ["two-sided", "higher"])
@pytest.mark.parametrize(
    ("ours", "theirs"), [("equal", "bonferroni"), ("stepdown", "holm"), ("fdr", "fdr_bh")]
)
def test_families_adjust_the_p_values(ours, theirs, alternative):
    t = np.random.default_rng(2).normal(0.5, 2, 30)
    p = stats.t.sf(t, 9) if alternative == "higher" else 2 * stats.t.sf(np.abs(t), 9)
    test = cbm.DirectionalTest(multiplicity=ours, alternative=alternative, **RULE)
    table = test.fit_estimates(t, np.ones(30), df=9).to_pandas()
    np.testing.assert_allclose(claim_levels(table), multipletests(p, method=theirs)[1], rtol=1e-9)


def test_step_down_for_equal_is_holms_on_two_one_sided_tests():
    t = np.random.default_rng(3).normal(0, 1, 12)
    test = cbm.DirectionalTest(multiplicity="stepdown", min_effect=3.5, **RULE)
    table = test.fit_estimates(t, np.ones(12), df=20).to_pandas()
    holm = multipletests(stats.t.sf(3.5 - np.abs(t), 20), method="holm")[1]
    np.testing.assert_allclose(table.level_equal, holm, rtol=1e-9)


def test_thresholds_are_students_quantiles_and_have_no_multipliers():
    result = cbm.DirectionalTest(min_effect=4, **RULE).fit_estimates([1.0], [1.0], df=10)
    claim, equal = stats.t.isf(0.025, 10), 4 - stats.t.isf(0.05, 10)
    table = result.multipliers()
    np.testing.assert_allclose(table.threshold, [-claim, -equal, equal, claim])
    assert table.multiplier.isna().all()


def test_error_rates_without_a_margin_are_those_of_a_vanishing_effect(samples):
    rates = cbm.Anova("y ~ g", **RULE).fit(two_groups(*samples)).error_rates()
    np.testing.assert_allclose(rates[[*CLAIMS, "equal"]], [[0.025, 0.025, 0]] * 3, atol=1e-9)


def test_summaries_of_groups_give_the_t_test():
    summary = {"group": ["a", "b"], "n": [5, 6], "mean": [1.0, 2.9], "sd": [1.1, 1.3]}
    table = cbm.Anova(variance="pooled", **RULE).fit_summary(summary).to_pandas()
    theirs = stats.ttest_ind_from_stats(1.0, 1.1, 5, 2.9, 1.3, 6).pvalue
    assert claim_levels(table)[0] == pytest.approx(theirs)


@pytest.mark.parametrize("multiplicity", ["equal", "stepdown", "fdr", "divergence"])
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ g", {"distribution": "skewed"}),
        ("y ~ g", {"scale": "standardized", "min_effect": 0.8}),
        ("y ~ g", {"min_effect": (0.8, 1.25), "scale": "ratio"}),
        ("log(y) ~ g + x", {"scale": "ratio"}),
        ("hit ~ g", {}),
        ("hit ~ g + x", {"min_effect": 0.3}),
        ("events ~ g", {"distribution": "poisson", "scale": "ratio"}),
        ("y + x ~ g", {"min_effect": {"y": 2}}),
        ("y + hit ~ g", {"min_effect": {"y": 2}}),
    ],
)
def test_every_law_and_scale_decides_as_its_intervals_say(formula, options, multiplicity):
    rng, g = np.random.default_rng(4), np.arange(3).repeat(60)
    data = {"g": g, "y": rng.normal(10 + 3 * (g == 2)), "x": rng.normal(size=180)}
    data |= {"hit": rng.binomial(1, 0.3 + 0.5 * (g == 2)), "events": rng.poisson(2 + 2 * (g == 2))}
    result = cbm.Anova(formula, multiplicity=multiplicity, **RULE, **options).fit(data)
    table, ends = result.to_pandas(), result.confint()
    assert list(table.decision[:2]) == [
        "equal" if "min_effect" in options else "undecided",
        "higher",
    ]
    assert list(ends.lower[:2] > (options.get("scale") == "ratio")) == [False, True]
    text = " ".join(str(result.summary(detail=True)).split())
    assert result.guaranteed
    assert "worst-case rule" in text
    assert ("for every" in text) == ("min_effect" in options)
    assert "averaged over" not in text
    assert "Posterior" not in text
    if multiplicity == "equal":
        assert result.multipliers().threshold.notna().any()
        assert (result.error_rates().query("truth != 'equal'").equal < 0.06).all()


def test_a_rate_is_judged_by_the_exact_binomial_tail():
    test = cbm.DirectionalTest("y ~ 1", null=0.3, **RULE)
    result = test.fit({"y": np.repeat([1, 0], [11, 9])})
    assert result.to_pandas().level_higher[0] == pytest.approx(2 * stats.binom.sf(10, 20, 0.3))
    rates = result.error_rates()
    assert 0.02 < rates[CLAIMS].sum(axis=1).max() < 0.06
    assert (rates.equal == 0).all()


def test_equivalence_within_5_at_an_sd_of_8_needs_45_an_arm():
    test = cbm.DirectionalTest("y ~ arm", min_effect=5, variance="pooled", **RULE)
    assert test.sample_size(0, sd=8) == 45  # as SAS's PROC POWER has it


def test_plans_have_the_power_of_the_t_test():
    test = cbm.DirectionalTest("y ~ arm", variance="pooled", **RULE)
    power = stats.nct.sf(stats.t.isf(0.025, 10), 10, 1.5 * np.sqrt(3))
    chances = test.operating_characteristics([0, 1.5], n=6, sd=1)
    np.testing.assert_allclose(chances.higher, [0.025, power], atol=1e-5)
    assert (chances.equal == 0).all()
    assert test.sample_size(0.5, sd=1) == 64  # Cohen's (1988) table for a medium effect
    with pytest.raises(cbm.OptionError, match="min_effect"):
        test.sample_size(0, sd=1)


def test_plans_for_rates_spend_all_of_beta_at_each_margin():
    test = cbm.DirectionalTest("y ~ arm", min_effect=0.1, **RULE)
    chances = test.operating_characteristics([-0.1, 0.1], n=400, base=0.3)
    np.testing.assert_allclose(chances.equal, 0.05, atol=0.005)
    normal = 2 * 0.21 * (stats.norm.isf(0.05) + stats.norm.isf(0.1)) ** 2 / 0.1**2
    assert test.sample_size(0, base=0.3) == pytest.approx(normal, rel=0.03)


@pytest.mark.parametrize(
    ("effect", "n", "wrong"), [(0.0, 4, CLAIMS), (1.0, 40, ["equal"]), (-1.0, 40, ["equal"])]
)
def test_both_bounds_hold_and_are_reached(effect, n, wrong):
    trials = 10_000
    g = np.tile(np.repeat([0, 1], n), trials)
    y = np.random.default_rng(5).normal(effect * g)
    options = {"min_effect": 1, "variance": "pooled", "multiplicity": "none", **RULE}
    result = cbm.DirectionalTest("y ~ g | trial", **options).fit(
        {"y": y, "g": g, "trial": np.arange(trials).repeat(2 * n)}
    )
    table = result.to_pandas()
    assert table.decision.isin(wrong).mean() < 0.056
    accepted = table[[f"level_{each}" for each in wrong]].min(axis=1) <= 0.05
    assert accepted.mean() == pytest.approx(0.05, abs=0.006)


@pytest.mark.parametrize(
    "option",
    [
        {"priors": (0.2, 0.6, 0.2)},
        {"omega0": 2},
        {"as_published": True},
        {"restrictions": 0.01},
        {"risk": 0.05},
        {"losses": (2, 1)},
        {"multipliers": "least-divergent"},
        {"variance": "stein"},
        {"variance": "split"},
    ],
)
def test_the_papers_options_are_refused(option):
    with pytest.raises(cbm.OptionError, match=f"{next(iter(option))}.*worst-case"):
        cbm.Anova("y ~ g", **RULE, **option)


def test_the_command_line_takes_it(example_data, capsys):
    file = example_data / "chickwts.csv"
    assert main(["anova", str(file), "weight ~ feed", "--rule", "worst-case", "--detail"]) == 0
    assert "worst-case rule" in " ".join(capsys.readouterr().out.split())


def test_monitors_refuse_it():
    with pytest.raises(cbm.OptionError, match="worst-case"):
        cbm.Anova("y ~ g", **RULE).sequential()
