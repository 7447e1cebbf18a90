"""`Model` with fixed terms, against statsmodels. tests/estimators/test_mixed.py has R's values."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.anova import anova_lm
from statsmodels.stats.multitest import multipletests

import cbmframe as cbm


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {n: rng.choice(list(v), 150) for n, v in {"a": "pqr", "b": "uv", "c": "klmn"}.items()}
    )
    table["x"], table["z"] = rng.normal(5, 2, (2, 150))
    table["y"] = rng.normal((table["a"] == "q") * (1 + 0.2 * table["x"]) + 0.5 * table["z"])
    return table.assign(plot=table["a"] + table["c"].where(table["a"] != "p", table["b"]))


def type_three(formula, rows):
    centred = rows.assign(x=rows["x"] - rows["x"].mean(), z=rows["z"] - rows["z"].mean())
    for name in "abc":
        formula = formula.replace(name, f"C({name}, Sum)")
    table = anova_lm(smf.ols(formula, centred).fit(), typ=3).drop(["Intercept", "Residual"])
    return table.rename(index=lambda name: name.replace("C(", "").replace(", Sum)", ""))


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ a",
        "y ~ x",
        "y ~ x + a",
        "y ~ a + c + x",
        "y ~ a * b * c",
        "y ~ a * x + z",
        "y ~ x * z * b",
        "y ~ b + a * c + c * x",
        "y ~ b + a * x",
        "y ~ a / b",
        "y ~ a / x",
        "y ~ (a + b + c)**2 - a:c",
    ],
)
def test_terms_are_type_three_tests(formula, rows):
    found = cbm.Model(formula).fit(rows).terms().set_index("term")
    expected = type_three(formula, rows)
    assert sorted(found.index) == sorted(expected.index)
    assert_allclose(
        found.loc[expected.index, ["statistic", "df_term", "level"]],
        expected[["F", "df", "PR(>F)"]],
        1e-7,
    )


def test_a_number_is_a_slope(rows):
    line = stats.linregress(rows["z"], rows["y"])
    result = cbm.Model("y ~ z").fit(rows)
    row = result.to_pandas().iloc[0]
    assert (row["term"], row["group"], row["df"], result.verdict) == (
        "z",
        "slope",
        148,
        "increasing",
    )
    assert_allclose(
        [row["estimate"], row["se"], row["level_higher"]], [line.slope, line.stderr, line.pvalue]
    )


@pytest.mark.parametrize(("formula", "compare"), [("y ~ a * x", "x | a"), ("y ~ a / x", "a:x")])
def test_each_groups_own_slope(formula, compare, rows):
    model = smf.ols("y ~ 0 + a / x", rows).fit()
    found = cbm.Model(formula, compare=compare).fit(rows).to_pandas()
    assert found["a"].tolist() == ["p", "q", "r"]
    assert_allclose(found[["estimate", "se"]], np.c_[model.params, model.bse][3:])


def test_means_weigh_an_adjusting_factors_levels_equally(rows):
    model = smf.ols("y ~ a + c + x", rows).fit()
    grid = pd.MultiIndex.from_product([list("pqr"), list("klmn")], names=["a", "c"]).to_frame()
    expected = model.predict(grid.assign(x=rows["x"].mean())).groupby("a").mean()
    assert_allclose(cbm.Model("y ~ a + c + x").fit(rows).groups()["adjusted_mean"], expected)


def test_units_that_are_nested_with_their_own_labels(rows):
    result = cbm.Model("y ~ a / plot").fit(rows)
    means = rows.groupby(["a", "plot"])["y"].mean().groupby("a").mean()
    assert_allclose(result.groups()["adjusted_mean"], means)
    expected = anova_lm(smf.ols("y ~ a", rows).fit(), smf.ols("y ~ plot", rows).fit()).iloc[1]
    assert_allclose(
        result.terms().loc[1, ["statistic", "df_term"]].astype(float), expected[["F", "df_diff"]]
    )


def test_an_empty_cell_leaves_what_can_be_estimated(rows):
    some = rows[(rows["a"] != "p") | (rows["c"] != "k")]
    result = cbm.Model("y ~ a * c").fit(some)
    table = result.terms().set_index("term")
    assert table["df_term"].tolist() == [1, 2, 5]
    groups = smf.ols("y ~ 0 + cell", some.assign(cell=some["a"] + some["c"])).fit()
    expected = anova_lm(smf.ols("y ~ a + c", some).fit(), groups).iloc[1]
    assert table.loc["a:c", "statistic"] == pytest.approx(expected["F"])
    pairs = result.to_pandas().query("term == 'a'")
    assert pairs["estimate"].isna().tolist() == [True, True, False]
    assert any("no data for a p with c k" in note for note in result.notes)


def test_step_down_starts_at_tukeys_test_in_each_term(example_data):
    rows = pd.read_csv(example_data / "toothgrowth.csv").query("supp == 'OJ'")
    found = cbm.Model("len ~ C(dose)").fit(rows).to_pandas()
    tukey = stats.tukey_hsd(*(each for _, each in rows.groupby("dose")["len"])).pvalue
    assert found["level_higher"][1] == pytest.approx(tukey[0, 2], abs=1e-6)
    assert found["level_higher"][2] < tukey[1, 2]


def test_bounds_are_by_term_unless_all_share_them(rows):
    def levels(**options):
        result = cbm.Model("y ~ a * b", **options).fit(rows)
        table = result.to_pandas()
        return table[["level_lower", "level_higher"]].min(axis=1), result.terms()["level"]

    (alone, plain), sizes = levels(multiplicity="none"), np.repeat([3, 1, 3], [3, 1, 3])
    assert_allclose(levels(multiplicity="equal")[0], np.minimum(alone * sizes, 1))
    assert_allclose(levels(multiplicity="equal", bounds="all")[0], np.minimum(alone * 7, 1))
    assert_allclose(levels()[1], plain)
    assert levels()[0][3] == pytest.approx(alone[3])
    assert_allclose(levels(bounds="all")[1], multipletests(plain, method="holm")[1])


@pytest.mark.parametrize("formula", ["y ~ c + a + x", "y ~ a + c + x"])
def test_a_term_is_equal_when_all_its_pairs_are(formula, rows):
    model, pairs = smf.ols("y ~ 0 + c + a + x", rows).fit(), np.eye(7)
    tests = model.t_test([pairs[i] - pairs[j] for i in range(4) for j in range(i)])
    worst = stats.t.sf((1.2 - np.abs(tests.effect)) / tests.sd, model.df_resid).max()
    table = cbm.Model(formula, min_effect=1.2).fit(rows).terms().set_index("term")
    assert table.loc["c", "level_equal"] == pytest.approx(worst)
    assert table.loc[["c", "a"], "decision"].tolist() == ["equal", "differ"]
    assert table.loc["x", "level_equal"] == 1  # a margin in y says nothing of a covariate's slope


def test_outcomes_and_labels_are_fitted_apart_and_one_may_fail(rows):
    table = rows.assign(z=rows["z"].where(rows["b"] == "u", 1.0))
    result = cbm.Model("y + z ~ a + x | b", multiplicity="none").fit(table)
    found = pickle.loads(pickle.dumps(result)).terms().set_index(["b", "outcome", "term"])
    for label, outcome in (("u", "y"), ("u", "z"), ("v", "y")):
        own = cbm.Model(f"{outcome} ~ a + x").fit(table[table["b"] == label]).terms()
        assert_allclose(found.sort_index().loc[(label, outcome), "statistic"], own["statistic"])
    assert any("exactly" in note for note in result.notes)


def test_counts_stand_for_rows_and_units_do_not_matter(rows):
    counted = rows.assign(k=np.arange(150) % 3 + 1)
    whole = counted.loc[counted.index.repeat(counted["k"])]
    expected = cbm.Model("y ~ a * x").fit(whole).terms()
    pd.testing.assert_frame_equal(cbm.Model("y ~ a * x", counts="k").fit(counted).terms(), expected)
    far = whole.assign(y=whole["y"] * 1e-6 + 1e3, x=whole["x"] * 1e9 + 1e12)
    pd.testing.assert_frame_equal(cbm.Model("y ~ a * x").fit(far).terms(), expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("formula", "options", "cause"),
    [
        ("y ~ a + plot", {}, r"\(1 \| plot\)"),
        ("y ~ I(x + 1) + I(2 * x)", {}, "cannot tell"),
        ("y ~ x + I(x^2)", {}, "no one slope"),
        ("y ~ a * x + I(x^2)", {}, "no one slope"),
        ("y ~ a + C(z)", {}, "use up all"),
        ("y ~ x + a:x", {}, "needs 'a' beside it"),
        ("y ~ x + a:b", {}, "to nest them"),
        ("y ~ a / b", {"compare": "a:b"}, "nested"),
        ("y ~ 1 + (1 | a)", {}, "no fixed term"),
        ("y ~ a + x^2", {}, "inside I"),
        ("cbind(x, z) ~ a", {}, "binomial"),
        ("y ~ a + poly(x, 2)", {}, r"I\(x\^2\)"),
        ("y ~ a", {"scale": "odds"}, "success="),
        ("y ~ a - 1", {}, "intercept"),
        ("y ~ a + us(b)", {}, r"us\(visit \| id\)"),
        ("y ~ a + us(b | c) + (1 | c)", {}, "no other random"),
        ("y ~ a + us(b | c)", {}, "two rows"),
        ("y ~ a", {"family": "binomial"}, "distribution="),
        ("y ~ a", {"cluster": "c"}, "random term"),
        ("y ~ a", {"omega0": 2}, "no option"),
        ("y ~ a", {"bounds": "each"}, "bounds"),
    ],
)
def test_what_cannot_be_estimated_gets_its_cause(formula, options, cause, rows):
    with pytest.raises(cbm.CbmError, match=cause):
        cbm.Model(formula, **options).fit(rows)


def test_a_model_that_is_too_large_names_the_limit():
    rows = {"y": np.arange(12_000.0) % 7, "g": ["a", "b"] * 6000, "block": np.arange(12_000) // 2}
    with pytest.raises(cbm.DataError, match=r"limit is 2,500.*\(1 \| block\)"):
        cbm.Model("y ~ g + C(block)").fit(rows)


@pytest.mark.parametrize(
    ("scale", "cause"),
    [("superiority", "Anova"), ({"y": "odds"}, "all the outcomes"), ("ranks_", "cannot be")],
)
def test_a_scale_that_a_model_lacks_is_refused(scale, cause):
    with pytest.raises(cbm.OptionError, match=cause):
        cbm.Model("y ~ a", scale=scale)


def test_comparisons_with_another_null_are_not_at_odds_with_their_term(rows):
    result = cbm.Model("x ~ a", null=5).fit(rows)
    assert result.any("lower") and not any("separate tests" in note for note in result.notes)


def test_the_call_for_an_unused_id_with_slopes_runs():
    rng, row = np.random.default_rng(0), np.arange(200)
    rows = {"subject": row // 10, "time": row % 10}
    rows["y"] = rng.normal(rng.normal(size=20)[row // 10] * (rows["time"] - 3))
    advice = " ".join(cbm.Model("y ~ time").fit(rows).notes)
    assert cbm.Model(advice.split('Model("')[1].split('"')[0]).fit(rows).guaranteed


def test_an_analysis_with_no_events_has_no_odds_ratio(rows):
    won = rows.assign(won=(rows["x"] > 5) & (rows["b"] == "u"))
    found = cbm.Model("won ~ a | b", scale="odds").fit(won).tidy()
    assert found["estimate"].isna().tolist() == (found["b"] == "v").tolist()


def test_a_curve_gives_its_bend_and_its_slope_at_a_chosen_value(rows):
    bend, slope, _ = np.polyfit(rows["x"] - 5, rows["y"], 2)
    for formula, compare, expected in (
        ("y ~ x + I(x^2)", "I(x^2)", bend),
        ("y ~ I(x - 5) + I((x - 5)^2)", None, slope),
    ):
        result = cbm.Model(formula, compare=compare).fit(rows)
        assert result.tidy()["estimate"].item() == pytest.approx(expected)
