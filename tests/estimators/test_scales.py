"""Ratios, standardized effects, ranges, and options by outcome, against outside formulas."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.weightstats import ttost_ind, ttost_paired

import cbmframe as cbm
from cbmframe.cli import main, output


def arms(n=(14, 17), mean=(10, 12), sd=(2, 3), seed=0):
    rng, arm = np.random.default_rng(seed), np.repeat([0, 1], n)
    x = rng.normal(size=len(arm))
    y = np.take(mean, arm) + np.take(sd, arm) * (0.6 * x + 0.8 * rng.normal(size=len(arm)))
    return pd.DataFrame({"arm": np.take(["a", "b"], arm), "y": y, "x": x})


def sides(data):
    return (data.y[data.arm == arm].to_numpy() for arm in "ab")


def pairs(n=16):
    rng = np.random.default_rng(3)
    y = rng.normal(20, 3, n) + rng.normal([[0], [1]], 1, (2, n))
    return pd.DataFrame({"arm": np.repeat(["a", "b"], n), "id": [*range(n)] * 2, "y": y.ravel()})


def ends(result, level):
    return result.confint(level)[["lower", "upper"]].to_numpy()[0]


def fieller(bottom, top, covariance, df, level):
    t2 = stats.t.ppf((1 + level) / 2, df) ** 2
    terms = np.outer([bottom, top], [bottom, top]) - t2 * np.asarray(covariance)
    return np.sort(np.roots([terms[0, 0], -2 * terms[0, 1], terms[1, 1]]))


@pytest.mark.parametrize("variance", ["pooled", "welch"])
def test_a_ratio_has_fiellers_interval(variance):
    a, b = sides(data := arms())
    result = cbm.DirectionalTest("y ~ arm", scale="ratio", variance=variance).fit(data)
    df = stats.ttest_ind(b, a, equal_var=variance == "pooled").df
    variances = np.array([a.var(ddof=1), b.var(ddof=1)])
    if variance == "pooled":
        variances[:] = variances @ [len(a) - 1, len(b) - 1] / df
    expected = fieller(a.mean(), b.mean(), np.diag(variances / [len(a), len(b)]), df, 0.9)
    assert_allclose(ends(result, 0.9), expected, rtol=1e-9)
    assert result.to_pandas().estimate[0] == pytest.approx(b.mean() / a.mean())


def test_a_paired_ratio_allows_for_the_correlation():
    a, b = sides(data := pairs())
    result = cbm.DirectionalTest("y ~ arm", scale="ratio", paired="id").fit(data)
    expected = fieller(a.mean(), b.mean(), np.cov(a, b) / len(a), len(a) - 1, 0.95)
    assert_allclose(ends(result, 0.95), expected, rtol=1e-9)


def test_an_adjusted_ratio_is_that_of_the_linear_models_means():
    data = arms()
    model = smf.ols("y ~ 0 + arm + center(x)", data).fit()
    covariance = model.cov_params().iloc[:2, :2]
    expected = fieller(*model.params.iloc[:2], covariance, model.df_resid, 0.95)
    result = cbm.DirectionalTest("y ~ arm + x", scale="ratio", variance="pooled").fit(data)
    assert_allclose(ends(result, 0.95), expected, rtol=1e-9)


@pytest.mark.parametrize("log", ["log", "log2", "log10"])
@pytest.mark.parametrize("paired", [None, "id"])
def test_bioequivalence_is_two_one_sided_tests(log, paired):
    a, b = map(np.log, sides(data := pairs()))
    options = {"scale": "ratio", "min_effect": (0.8, 1.25), "beta": 0.1, "variance": "pooled"}
    result = cbm.DirectionalTest(f"{log}(y) ~ arm", paired=paired, **options).fit(data)
    pvalue = (ttost_paired if paired else ttost_ind)(b, a, np.log(0.8), np.log(1.25))[0]
    assert result.to_pandas().level_equal[0] == pytest.approx(2 * pvalue, rel=1e-7)
    interval = (stats.ttest_rel if paired else stats.ttest_ind)(b, a).confidence_interval(0.9)
    assert_allclose(ends(result, 0.9), np.exp(interval), rtol=1e-9)


def test_a_lopsided_range_is_two_one_sided_tests():
    a, b = sides(data := arms())
    test = cbm.DirectionalTest("y ~ arm", min_effect=(-1, 6), variance="welch")
    pvalue = ttost_ind(b, a, -1, 6, usevar="unequal")[0]
    assert test.fit(data).to_pandas().level_equal[0] == pytest.approx(2 * pvalue)
    # A much wider margin would be reported as "higher", which is better supported there.
    test = cbm.DirectionalTest("y ~ arm", min_effect=(-2, 3), variance="welch")
    rates = test.fit(data).error_rates().set_index("truth")
    assert rates.equal[["lower", "higher"]].between(0.02, 0.0251).all()


# From tea-tasting 1.14: Mean("y", covariate).analyze(data, "a", "b", "arm").rel_effect_size_ci_*
@pytest.mark.parametrize(
    ("formula", "lift"),
    [("y ~ arm", [0.01422891, 0.02432807]), ("y ~ arm + x", [0.01595224, 0.02408013])],
)
def test_large_samples_give_tea_tastings_lift(formula, lift):
    data = arms(n=(20_000, 20_000), mean=(10, 10.2))
    result = cbm.DirectionalTest(formula, scale="ratio").fit(data)
    assert_allclose(ends(result, 0.95) - 1, lift, atol=5e-5)


def test_a_standardized_effect_has_bonetts_error():
    a, b = sides(data := arms(n=(400, 300)))
    variances, df = np.array([a.var(ddof=1), b.var(ddof=1)]), np.array([399, 299])
    s2 = variances.mean()
    d = (b.mean() - a.mean()) / np.sqrt(s2)
    se = np.sqrt(d**2 * (variances**2 / df).sum() / (8 * s2**2) + (variances / df).sum() / s2)
    row = cbm.DirectionalTest("y ~ arm", scale="standardized").fit(data).to_pandas().iloc[0]
    assert row.estimate == pytest.approx(d)
    assert row.se == pytest.approx(se, rel=0.003)


@pytest.mark.parametrize("formula", ["y ~ 1", "y ~ arm"])
def test_a_pooled_standardized_interval_inverts_the_noncentral_t(formula):
    a, b = sides(data := arms(n=(7, 7), mean=(1, 5)))
    if formula == "y ~ 1":
        test, root_n = stats.ttest_1samp(data.y, 0), np.sqrt(14)
    else:
        test, root_n = stats.ttest_ind(b, a), np.sqrt(3.5)
    result = cbm.DirectionalTest(formula, scale="standardized", variance="pooled").fit(data)
    tails = stats.nct.sf(test.statistic, test.df, ends(result, 0.95) * root_n)
    assert_allclose(tails, [0.025, 0.975], atol=1e-7 if formula == "y ~ 1" else 0.002)


def test_a_ratio_to_a_mean_near_zero_is_undecided():
    result = cbm.DirectionalTest("y ~ arm", min_effect="10%").fit(arms(mean=(0.2, 9)))
    assert result.verdict == "undecided"
    assert any("not clearly above 0" in note for note in result.notes)
    assert np.isinf(ends(result, None)).all()
    assert "nan" not in str(result)


@given(
    st.integers(0, 1000),
    st.sampled_from([None, "15%", (0.9, 1.4)]),
    st.sampled_from(["y", "log(y)"]),
    st.floats(0.001, 1000),
)
def test_ratios_do_not_depend_on_the_unit_or_the_engine(seed, min_effect, outcome, unit):
    data = arms(mean=(20, 22), seed=seed)
    test = cbm.DirectionalTest(f"{outcome} ~ arm", scale="ratio", min_effect=min_effect)
    lazy = pl.LazyFrame({"arm": data.arm.tolist(), "y": data.y.to_numpy() * unit})
    pd.testing.assert_frame_equal(test.fit(data).to_pandas(), test.fit(lazy).to_pandas(), rtol=1e-6)


@pytest.mark.parametrize("distribution", ["auto", "poisson"])
@pytest.mark.parametrize("paired", [None, "id"])
def test_the_scale_does_not_change_the_level_of_a_claim_about_counts(distribution, paired):
    events = np.r_[np.arange(12) < 2, np.arange(12) < 7] * 1
    data = {"id": np.tile(np.arange(12), 2), "g": np.repeat(["a", "b"], 12), "y": events}
    levels = [
        cbm.DirectionalTest("y ~ g", scale=scale, distribution=distribution, paired=paired)
        .fit(data)
        .to_pandas()["level_higher"][0]
        for scale in ("difference", "ratio", "standardized")
    ]
    assert_allclose(levels, levels[0], rtol=1e-6)


def test_constant_groups_are_not_certain_in_sds():
    data = {"g": list("aaabbbccccc"), "y": [0, 0, 0, 1, 1, 1, 1, 1, 0, 0, 0]}
    table = cbm.Anova("y ~ g", scale="standardized").fit(data).to_pandas()
    assert table["level_higher"][0] > 0.1  # Fisher's p for 0 of 3 against 3 of 3 is 0.1


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("b ~ g", {"weights": "w"}),
        ("b ~ g", {"cluster": "c"}),
        ("b ~ g + w", {}),
        ("y ~ g", {}),
        ("y / w ~ g", {}),
    ],
)
@pytest.mark.parametrize(("null", "least", "most"), [(0.1, 0, 0.06), (1, 0.3, 1)])
def test_a_group_of_mostly_zeros_does_not_fix_a_ratio(formula, options, null, least, most):
    """The true ratio is 0.1. Fieller's tails alone reject it in up to 35% of such studies."""
    rng, rows = np.random.default_rng(1), np.arange(200 * 60)
    group = rows // 30 % 2
    bought = rng.random(len(rows)) < np.where(group, 0.05, 0.5)
    data = {"g": group, "b": bought, "y": bought * rng.lognormal(0, 0.5, len(rows))}
    data |= {"w": rng.uniform(1, 2, len(rows)), "c": rows // 2, "study": rows // 60}
    test = cbm.DirectionalTest(
        f"{formula} | study", scale="ratio", null=null, multiplicity="none", **options
    )
    assert least <= test.fit(data).to_pandas().decision.isin(["lower", "higher"]).mean() <= most


@pytest.mark.parametrize("other", [[1, 2, 3, 5], [0.7, -0.1, -0.6, 0]])
@pytest.mark.parametrize("options", [{}, {"paired": "id"}, {"weights": "w"}, {"sigma": 1}])
def test_a_reference_that_cancels_has_one_answer_in_any_order(other, options):
    data = pd.DataFrame({"y": [0.1, 0.2, -0.3, 0, *other], "g": np.repeat([0, 1], 4), "w": 1.0})
    data["id"], test = np.tile(np.arange(4), 2), cbm.Anova("y ~ g", scale="ratio", **options)
    first, *rest = (test.fit(data.sample(frac=1, random_state=seed)) for seed in range(8))
    assert first.verdict == "undecided"
    assert any("leaves no ratio" in note for note in first.notes)
    for result in rest:
        assert str(result) == str(first)
        pd.testing.assert_frame_equal(result.to_pandas(), first.to_pandas())


def test_a_reference_of_zeros_has_no_ratio():
    data = {"g": np.repeat(["a", "b", "c"], 20), "z": [0] * 20 + [0, 1] * 20}
    data["w"] = np.random.default_rng(0).uniform(0.2, 3, 60)
    options = {"weights": "w", "scale": "ratio", "order": ["a", "b", "c"]}
    assert cbm.Anova("z ~ g", contrasts="monotone", **options).fit(data).verdict == "undecided"
    result = cbm.Anova("z ~ g", control="a", **options).fit(data)
    assert result.verdict == "undecided" and "leaves no ratio" in " ".join(result.notes)


@pytest.mark.parametrize(
    ("options", "verdict", "words"),
    [
        ({"null": 15}, "lower", "lower than the null of 15"),
        ({"null": 25, "contrasts": "trend"}, "lower", "is lower than the null of 25"),
        ({"null": 15.5, "min_effect": 7, "contrasts": "trend"}, "equal", "to the null of 15.5"),
        ({"null": 5}, "differ", "against a null of 5, 1 vs 0.5 is higher"),
    ],
)
def test_a_moved_null_gives_no_verdict_on_a_rise(example_data, options, verdict, words):
    result = cbm.Anova("len ~ dose", **options).fit(example_data / "toothgrowth.csv")
    assert result.verdict == verdict
    assert words in result.summary().verdict


def test_one_geometric_mean_is_no_lift(example_data):
    test = cbm.DirectionalTest("log(len) ~ 1", scale="ratio", null=15)
    assert ": 16.9 (95% interval" in test.fit(example_data / "toothgrowth.csv").summary().verdict


def test_options_by_outcome_give_each_outcomes_own_result():
    data = arms(n=(300, 300), mean=(10, 10.1)).assign(z=lambda d: d.y - 9, w=lambda d: d.x)
    own = {
        "y": {"min_effect": "10%"},
        "z": {"min_effect": (-0.5, 2), "null": 0.3},
        "w": {"scale": "standardized"},
        "x": {},
    }
    names = {name for options in own.values() for name in options}
    options = {n: {y: each[n] for y, each in own.items() if n in each} for n in names}
    together = cbm.DirectionalTest("y + z + w + x ~ arm", multiplicity="none", **options).fit(data)
    alone = [cbm.DirectionalTest(f"{y} ~ arm", **each).fit(data) for y, each in own.items()]
    for method in ("to_pandas", "confint"):
        expected = pd.concat([getattr(each, method)() for each in alone], ignore_index=True)
        pd.testing.assert_frame_equal(getattr(together, method)(), expected, rtol=1e-6)


def test_sigma_by_outcome_comes_after_sigma_by_group():
    data = arms(n=(8, 8)).assign(a=lambda d: d.y, b=lambda d: d.x)
    by_outcome = cbm.DirectionalTest("y + x ~ arm", sigma={"x": 2, "y": 4}).fit(data)
    assert_allclose(by_outcome.to_pandas().se, [2, 1])
    by_group = cbm.DirectionalTest("a + b ~ arm", sigma={"a": 2, "b": 2}).fit(data)
    assert_allclose(by_group.to_pandas().se, [1, 1])


@pytest.mark.parametrize("paired", [None, "id"])
def test_control_names_the_reference(paired):
    data = pairs().assign(y=lambda d: d.y**4)
    named = cbm.DirectionalTest("y ~ arm", control="b", paired=paired).fit(data)
    ordered = cbm.DirectionalTest("y ~ arm", order=["b", "a"], paired=paired).fit(data)
    pd.testing.assert_frame_equal(named.to_pandas(), ordered.to_pandas())


def test_a_level_gives_bonferronis_intervals(example_data):
    data = pd.read_csv(example_data / "toothgrowth.csv")
    result = cbm.Anova("len ~ dose", null=2, variance="welch").fit(data)
    test = stats.ttest_ind(data.len[data.dose == 1], data.len[data.dose == 0.5], equal_var=False)
    assert_allclose(ends(result, 0.9), test.confidence_interval(0.95))
    assert (result.confint(0.9).attrs["level"], result.confint().attrs["level"]) == (0.9, 0.95)
    assert result.to_pandas().statistic[0] == pytest.approx((9.13 - 2) * test.statistic / 9.13)


@pytest.mark.parametrize(
    ("formula", "options", "advice"),
    [
        ("y ~ arm", {"min_effect": (0.8, 1.25)}, 'add scale="ratio"'),
        ("y ~ arm", {"min_effect": 1.25, "scale": "ratio"}, "0.8, 1.25"),
        ("y ~ arm", {"min_effect": "150%"}, "between 0% and 100%"),
        ("y ~ arm", {"min_effect": "5%", "scale": "standardized"}, "in SDs"),
        ("y ~ arm", {"min_effect": {"why": 1}}, "not an outcome"),
        ("y ~ arm", {"min_effect": (-1, 2), "variance": "stein"}, "one number"),
        ("y ~ 1", {"min_effect": "5%"}, "reference group"),
        ("y + x ~ arm", {"sigma": {"y": 1}}, "every outcome"),
    ],
)
def test_what_cannot_work_is_refused(formula, options, advice):
    with pytest.raises(cbm.OptionError, match=advice):
        cbm.DirectionalTest(formula, **options).fit(arms())


def test_flags_take_ranges_percentages_and_outcomes(tmp_path, capsys):
    arms().to_csv(path := tmp_path / "arms.csv", index=False)
    flags = ["--min-effect", "y=10%; x=-1,2", "--control", "b", "--detail"]
    assert main(["directional", str(path), "y + x ~ arm", *flags]) == 0
    test = cbm.DirectionalTest("y + x ~ arm", min_effect={"y": "10%", "x": (-1, 2)}, control="b")
    assert capsys.readouterr().out.strip() == str(output.respelt(test.fit(path).summary(True)))


def test_equal_without_a_margin_says_what_remains_possible():
    result = cbm.DirectionalTest("y ~ arm").fit_estimates(0.0, 1.0, n=100)
    assert result.verdict == "equal"
    assert "-2.0 to 2.0 remains possible" in " ".join(result.summary().paragraphs)
