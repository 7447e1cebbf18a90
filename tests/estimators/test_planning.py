import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cbmframe as cbm

DECISIONS = ["lower", "equal", "higher", "undecided"]
RUNS = 10_000


def test_a_known_variance_is_exact():
    test = cbm.DirectionalTest("y ~ 1", sigma=2, min_effect=1, rule="pairwise", null=10)
    table = test.operating_characteristics([10, 10.5, 11], n=60, comparisons=2)
    shift, margin = np.array([0, 0.5, 1]) * 60**0.5 / 2, 60**0.5 / 2
    edge = margin - stats.norm.isf(0.05 / 4)
    assert table.columns.tolist() == ["effect", *DECISIONS, "expected_n"]
    np.testing.assert_allclose(table.higher, stats.norm.sf(stats.norm.isf(0.05 / 8) - shift))
    np.testing.assert_allclose(
        table.equal, stats.norm.cdf(edge - shift) - stats.norm.cdf(-edge - shift)
    )
    assert (table.attrs["error"], table.expected_n[0]) == (0, 60)


def test_an_unknown_variance_gives_the_noncentral_t():
    test = cbm.DirectionalTest("y ~ g", variance="pooled", rule="pairwise")
    table = test.operating_characteristics([0.5, 2], n=7, sd=1.5)
    expected = stats.nct.sf(stats.t.isf(0.0125, 12), 12, table.effect / 1.5 * 3.5**0.5)
    np.testing.assert_allclose(table.higher, expected, atol=1e-7)
    assert table.attrs["error"] < 1e-5
    assert "integrated" in repr(table)


@pytest.mark.parametrize(
    ("estimator", "options", "sizes", "sds", "means"),
    [
        (cbm.DirectionalTest, {"min_effect": 1}, [14, 14], [1, 1], [0, 0.4]),
        (cbm.DirectionalTest, {"min_effect": 3}, [4, 20], [2, 1], [0, 1.5]),
        (cbm.DirectionalTest, {"priors": (0.2, 0.5, 0.3)}, [30, 30], [1, 1], [0, -0.3]),
        (cbm.DirectionalTest, {"variance": "split", "min_effect": 1}, [20, 20], [1, 1], [0, 0.4]),
        (cbm.DirectionalTest, {"sigma": 1, "min_effect": 2}, [20, 20], [2, 2], [0, 1]),
        (cbm.Anova, {"contrasts": "trend", "order": [0, 1, 2, 3]}, [6] * 4, [2] * 4, [0, 1, 2, 3]),
    ],
)
def test_probabilities_match_simulated_studies(estimator, options, sizes, sds, means):
    rng = np.random.default_rng(0)
    y = rng.normal(np.repeat(means, sizes), np.repeat(sds, sizes), (RUNS, sum(sizes)))
    group = np.tile(np.repeat(range(len(sizes)), sizes), RUNS)
    data = {"y": y.ravel(), "g": group, "run": np.arange(RUNS).repeat(sum(sizes))}
    decisions = estimator("y ~ g | run", multiplicity="none", **options).fit(data).to_pandas()
    simulated = decisions.decision.value_counts(normalize=True).reindex(DECISIONS, fill_value=0)
    planned = estimator("y ~ g", **options).operating_characteristics(means[-1], n=sizes, sd=sds)
    np.testing.assert_allclose(planned[DECISIONS].iloc[0], simulated, atol=0.016)
    assert planned.attrs["error"] < 2e-3


@pytest.mark.parametrize(
    ("formula", "options", "effect", "right"),
    [
        ("y ~ 1", {"min_effect": 0.5}, 0, "equal"),
        ("y ~ g", {"min_effect": 0.5, "paired": "id"}, 0.1, "equal"),
        ("y ~ g", {"min_effect": 0.5}, -0.5, "lower"),
        ("y ~ g", {"sigma": 1}, 0, "equal"),
        ("y ~ g", {"sigma": 1, "null": 2}, 1.7, "lower"),
    ],
)
def test_sample_size_is_the_smallest_that_suffices(formula, options, effect, right):
    test = cbm.DirectionalTest(formula, **options)
    n = test.sample_size(effect, sd=1, probability=0.85, comparisons=3)
    short, enough = (
        test.operating_characteristics(effect, n=size, sd=1, comparisons=3)[right][0]
        for size in (n - 1, n)
    )
    assert short < 0.85 <= enough


def test_a_narrow_peak_is_not_missed():
    test = cbm.DirectionalTest("y ~ g", sigma=5, min_effect=1, as_published=True)
    chances = [test.operating_characteristics(0.25, n=n).equal[0] for n in range(695, 710)]
    assert test.sample_size(0.25) == 695 + np.argmax(np.array(chances) >= 0.8) > 695
    with pytest.raises(cbm.OptionError, match=r"the best is about 0\.83"):
        test.sample_size(0.25, probability=0.9)


def test_a_pooled_plan_allows_a_group_of_one():
    test = cbm.DirectionalTest("y ~ g", variance="pooled", rule="pairwise")
    assert test.operating_characteristics(0, n=[1, 5], sd=1).higher[0] == pytest.approx(0.0125)


def test_the_textbook_size_for_a_known_variance():
    test = cbm.DirectionalTest("y ~ 1", sigma=1, min_effect=0.5)
    expected = np.ceil((2 * stats.norm.isf(0.025) / 0.5) ** 2)
    assert test.sample_size(0.5, probability=0.975) == expected == 62


@pytest.mark.parametrize(
    ("options", "arguments", "message"),
    [
        ({"min_effect": 1}, {"effect": 0.8}, "real but under min_effect"),
        ({}, {"effect": 1e-9}, "too small next to sd"),
        ({}, {"effect": 1, "probability": 1}, "probability"),
        ({}, {"effect": 1, "sd": -1}, "sd"),
        ({}, {"effect": 1, "comparisons": 0}, "comparisons"),
        ({"contrasts": "trend"}, {"effect": 1}, "order="),
        ({"multiplicity": "divergence"}, {"effect": 1}, "equally"),
    ],
)
def test_a_target_that_cannot_be_reached_says_why(options, arguments, message):
    with pytest.raises(cbm.OptionError, match=message):
        cbm.Anova("y ~ g", sigma=1, **options).sample_size(**arguments)


def test_plans_that_cannot_be_made():
    with pytest.raises(cbm.OptionError, match="needs sd"):
        cbm.Anova("y ~ g").sample_size(1)
    with pytest.raises(cbm.OptionError, match="residual SD"):
        cbm.Anova("y ~ g + x").sample_size(1, sd=1)
    with pytest.raises(cbm.OptionError, match="too small"):
        cbm.Anova("y ~ g").operating_characteristics(1, n=1, sd=1)


@pytest.mark.parametrize(
    ("estimator", "advice"),
    [
        (cbm.DirectionalTest("y ~ g", cluster="school"), "number of clusters"),
        (cbm.Anova("y ~ g + (1 | school)"), "number of clusters"),
        (cbm.Anova("y ~ g", paired="id"), "Plan one difference"),
        (cbm.Anova("y ~ g", weights="w"), "design effect"),
    ],
)
def test_a_plan_does_not_treat_dependent_rows_as_independent(estimator, advice):
    with pytest.raises(cbm.OptionError, match=advice):
        estimator.sample_size(1, sd=1)


def test_an_undecided_row_says_how_much_more_data_would_settle_it():
    def fit(n):
        summary = pd.DataFrame({"g": [1, 2], "n": n, "mean": [0, 0.4], "sd": 1.0})
        return cbm.Anova("y ~ g").fit_summary(summary)

    summary = fit(20).summary(detail=True)
    _, need, decision = summary.tables[-1].rows[0]
    factor = float(need.split()[1])
    assert decision == "higher"
    assert (fit(round(20 * factor * 0.85)).verdict, fit(round(20 * factor * 1.05)).verdict) == (
        "undecided",
        "increasing",
    )
    assert "voids the bounds" in summary.paragraphs[-1]
    assert ".sequential()" in summary.paragraphs[-1]


def test_a_ratio_may_be_planned_as_a_change_in_percent():
    lift = cbm.DirectionalTest("y ~ g", min_effect="25%")
    assert lift.sample_size("25%", base=10, sd=3) == lift.sample_size(1.25, base=10, sd=3)
    for plan, size in ((lift, {"n": 20}), (lift.sequential(max_n=20), {})):
        table = plan.operating_characteristics(["-80%", "+25%"], base=10, sd=3, **size)
        assert table.effect.tolist() == [0.2, 1.25]
    with pytest.raises(cbm.OptionError, match=r'fall of 75%.*"-75%".*"25%"'):
        lift.sample_size(0.25, base=10, sd=3)
    with pytest.raises(cbm.OptionError, match="is a ratio"):
        cbm.DirectionalTest("y ~ g").sample_size("25%", sd=3)


ARMS = {"order": ["placebo", "low", "high"], "control": "placebo"}


def test_a_plan_for_one_of_several_comparisons_warns():
    test = cbm.Anova("y ~ arm", **ARMS)
    with pytest.warns(UserWarning, match="comparisons=2") as caught:
        assert test.sample_size(5, sd=10.8) == cbm.DirectionalTest("y ~ arm").sample_size(
            5, sd=10.8
        )
    assert [each.filename for each in caught] == [__file__]
    with pytest.warns(UserWarning, match="comparisons=2"):
        test.operating_characteristics(5, n=76, sd=10.8)


@pytest.mark.parametrize(
    ("formula", "options", "way"),
    [
        ("a + b + c ~ arm", ARMS, "comparisons=6"),
        ("a + b + c ~ 1", {"wide": True}, "comparisons="),
        ("y ~ arm | site", ARMS, "comparisons=2 times .*site"),
        ("y ~ arm", {**ARMS, "multiplicity": "stepdown"}, 'comparisons=2.*"equal"'),
    ],
)
def test_the_warning_counts_the_whole_family(formula, options, way):
    with pytest.warns(UserWarning, match=way):
        cbm.Anova(formula, **options).operating_characteristics(0.1, n=50, base=0.3)


@pytest.mark.filterwarnings("error")
def test_a_plan_that_has_its_right_share_is_silent():
    shared = cbm.Anova("y ~ arm", **ARMS).sample_size(5, sd=10.8, comparisons=2)
    assert cbm.Anova("y ~ arm", multiplicity="none", **ARMS).sample_size(5, sd=10.8) < shared
