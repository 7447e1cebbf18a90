"""Plans from a layout, against the noncentral t of the classical strata and against simulation."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import cbmframe as cbm


def crossed(**levels):
    grid = pd.MultiIndex.from_product([range(k) for k in levels.values()], names=list(levels))
    return grid.to_frame(index=False).astype(str)


def power(effect, se, df, alpha=0.05):
    return stats.nct.sf(stats.t.isf(alpha / 2, df), df, effect / se)


SPLIT_PLOT = crossed(block=4, variety=3, nitrogen=4)
SD = {"block": 14, "block:variety": 10, "residual": 13}


@pytest.mark.parametrize(
    ("compare", "variance", "df"),
    [("variety", 2 * (10**2 / 4 + 13**2 / 16), 6), ("nitrogen", 2 * 13**2 / 12, 27)],
)
def test_a_split_plot_has_the_errors_of_its_strata(compare, variance, df):
    model = cbm.Model(
        "y ~ variety * nitrogen + (1 | block / variety)", compare=compare, multiplicity="none"
    )
    found = model.operating_characteristics([5, 20], layout=SPLIT_PLOT, sd=SD)
    assert_allclose(found["higher"], power(np.array([5, 20]), variance**0.5, df), atol=1e-4)
    assert found["expected_n"].tolist() == [48, 48]


def test_step_down_is_planned_for_its_first_step_which_is_tukeys():
    found = cbm.Model("y ~ g").operating_characteristics(3, layout=crossed(g=4, unit=3), sd=1)
    threshold = stats.studentized_range.isf(0.05, 4, 8) / 2**0.5
    assert found["higher"][0] == pytest.approx(
        stats.nct.sf(threshold, 8, 3 / (2 / 3) ** 0.5), abs=0.003
    )


@pytest.mark.parametrize("form", [lambda rows: rows.to_dict("list"), pl.DataFrame, pd.DataFrame])
def test_a_cluster_trial_is_the_t_test_of_its_means(form):
    layout = crossed(arm=2, school=6, pupil=200).eval("school = arm + school", engine="python")
    model = cbm.Model("y ~ arm + (1 | school)", min_effect=0.6)
    found = model.operating_characteristics(
        [0, 0.6],
        layout=form(layout.to_dict("list")) if form is pl.DataFrame else form(layout),
        sd={"school": 0.3, "residual": 1},
    )
    means = cbm.DirectionalTest("y ~ arm", min_effect=0.6, rule="worst-case", variance="pooled")
    expected = means.operating_characteristics([0, 0.6], n=6, sd=(0.3**2 + 1 / 200) ** 0.5)
    assert_allclose(
        found[["lower", "equal", "higher"]], expected[["lower", "equal", "higher"]], atol=1e-3
    )


def test_a_random_slope_is_the_t_test_of_each_subjects_own():
    layout = crossed(id=12, day=5).astype({"day": int})
    found = cbm.Model("y ~ day + (day | id)").operating_characteristics(
        1, layout=layout, sd={"id": [3, 0.8], "residual": 2}
    )
    assert found["higher"][0] == pytest.approx(
        power(1, ((0.8**2 + 4 / 10) / 12) ** 0.5, 11), abs=1e-4
    )


@pytest.mark.parametrize("sd", [{"id": 3, "residual": 4}, {"id": 9 + 16 * np.eye(3)}])
def test_complete_visits_are_t_tests_at_each(sd):
    layout = crossed(arm=2, id=10, visit=3).eval("id = arm + id", engine="python")
    model = cbm.Model(
        "y ~ arm * visit + us(visit | id)", compare="arm | visit", multiplicity="none"
    )
    found = model.operating_characteristics(5, layout=layout, sd=sd, comparison=2)
    assert found["higher"][0] == pytest.approx(power(5, 5 * 0.2**0.5, 18), abs=1e-4)


def test_a_crossover_is_planned_as_a_ratio():
    model = cbm.Model("log(auc) ~ drug + (1 | id)", scale="ratio", min_effect=(0.8, 1.25))
    found = model.operating_characteristics(
        "-5%", layout=crossed(id=24, drug=2), sd={"id": 0.4, "residual": 0.2}
    )
    pairs = cbm.DirectionalTest("y ~ 1", min_effect=np.log(1.25), rule="worst-case")
    expected = pairs.operating_characteristics(np.log(0.95), n=24, sd=0.2 * 2**0.5)
    assert found["equal"][0] == pytest.approx(expected["equal"][0], abs=1e-4)


@pytest.mark.slow
def test_unequal_clusters_have_the_power_that_is_planned():
    rng, school = (
        np.random.default_rng(0),
        np.arange(14).repeat(np.tile([4, 9, 30, 6, 15, 50, 8], 2)),
    )
    layout = pd.DataFrame({"school": school, "arm": np.where(school < 7, "a", "b")})
    model = cbm.Model(". ~ arm + (1 | school)", multiplicity="none")
    y = 0.7 * (school >= 7)[:, None] + 0.4 * rng.normal(size=(14, 800))[school]
    outcomes = pd.DataFrame(y + rng.normal(size=y.shape)).add_prefix("y")
    found = (model.fit(layout.join(outcomes)).to_pandas()["decision"] == "higher").mean()
    planned = cbm.Model("y ~ arm + (1 | school)").operating_characteristics(
        0.7, layout=layout, sd={"school": 0.4, "residual": 1}
    )
    assert planned["higher"][0] == pytest.approx(found, abs=0.04)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"sd": 13}, "each of 'block', 'block:variety'"),
        ({"sd": None}, "Give sd"),
        ({"sd": SD | {"block": -1}}, "negative"),
        ({"sd": SD | {"block": [1, 2]}}, "one number"),
        ({"sd": SD | {"residual": 0}}, "above 0"),
        ({"sd": SD, "base": 3}, "base has no part"),
        ({"sd": SD, "layout": SPLIT_PLOT.drop(columns="block")}, "block"),
        ({"sd": SD, "layout": SPLIT_PLOT[SPLIT_PLOT["block"] == "0"]}, "no degrees of freedom"),
        ({"sd": SD, "layout": 48}, "table"),
    ],
)
def test_what_a_plan_cannot_use_is_named(given, cause):
    model = cbm.Model("y ~ variety * nitrogen + (1 | block / variety)")
    with pytest.raises(cbm.CbmError, match=cause):
        model.operating_characteristics(5, **{"layout": SPLIT_PLOT} | given)


SITES = pd.DataFrame({"site": list("AABBCC"), "arm": list("ababab"), "n": [90, 60, 90, 90, 50, 70]})


@pytest.mark.parametrize(
    ("options", "effect", "rates"),
    [
        ({"distribution": "binomial", "scale": "odds"}, 2, (0.2, 1 / 3)),
        ({"distribution": "binomial", "min_effect": 0.12}, 0.01, (0.2, 0.21)),
        ({"distribution": "binomial", "scale": "ratio"}, "+80%", (0.1, 0.18)),
        ({"distribution": "poisson"}, 0.5, (0.14, 0.07)),
    ],
)
@pytest.mark.slow
def test_plans_for_events_match_simulated_studies(options, effect, rates):
    planned = cbm.Model("k / n ~ arm + site", **options).operating_characteristics(
        effect, layout=SITES, base=rates[0]
    )
    rng, studies = np.random.default_rng(0), 800
    table = pd.concat([SITES.assign(study=each) for each in range(studies)])
    rate = np.where(table["arm"] == "a", *rates)
    is_poisson = options["distribution"] == "poisson"
    table["k"] = rng.poisson(table["n"] * rate) if is_poisson else rng.binomial(table["n"], rate)
    model = cbm.Model("k / n ~ arm + site | study", multiplicity="none", **options)
    seen = model.fit(table).to_pandas()["decision"]
    for decision in ("lower", "equal", "higher"):
        assert planned[decision].item() == pytest.approx((seen == decision).mean(), abs=0.045)


def test_a_logistic_slope_has_the_power_of_hsiehs_formula():
    x = stats.norm.ppf((np.arange(400) + 0.5) / 400)
    found = cbm.Model("y ~ x", scale="odds").operating_characteristics(
        1.3, layout={"x": x}, base=0.4
    )
    expected = stats.norm.cdf(np.log(1.3) * np.sqrt(400 * 0.4 * 0.6) - 1.96)
    assert found["higher"].item() == pytest.approx(expected, abs=0.02)


def test_a_base_alone_plans_rows_of_yes_and_no_as_their_totals():
    rows = SITES.loc[SITES.index.repeat(SITES["n"])]
    ours = cbm.Model("y ~ arm + site").operating_characteristics([0, 0.1], layout=rows, base=0.2)
    totals = cbm.Model("k / n ~ arm + site", distribution="binomial")
    expected = totals.operating_characteristics([0, 0.1], layout=SITES, base=0.2)
    assert_allclose(ours["higher"], expected["higher"], atol=0.005)
    assert ours["higher"][0] == pytest.approx(0.025, abs=0.005)
    with pytest.raises(cbm.OptionError, match="between 0 and 1"):
        totals.operating_characteristics(0.9, layout=SITES, base=0.2)
    with pytest.raises(cbm.OptionError, match="give base"):
        totals.operating_characteristics(0.1, layout=SITES, sd=1)
