"""`Model` against R on the published tables, and the checks of its own assumptions."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import cbmframe as cbm
from cbmframe.formula.parser import parse_formula
from cbmframe.formula.rewriting import with_random
from cbmframe.means.fitters.model.diagnostics import spread_trend
from cbmframe.means.fitters.model.reml import solve_mixed
from cbmframe.means.fitters.model.solution import ModelMatrices, RandomEffects
from cbmframe.means.fitters.model.strata import ResidualStrata, Stratum

FROM_R = pd.read_csv(Path(__file__).parents[1] / "reference" / "models.csv")
CASES = dict(list(FROM_R.groupby(["table", "formula", "gaps"])))


@pytest.mark.parametrize(("name", "formula", "gaps"), CASES)
def test_whole_analyses_agree_with_r(name, formula, gaps, example_data):
    data, expected = pd.read_csv(example_data / f"{name}.csv"), CASES[name, formula, gaps]
    if gaps:
        data = data[((data.index + 1) % 7 != 0) & ((data.index + 1) % 11 != 0)]
    rows = expected[expected["kind"] == "comparison"].sort_values(["term", "value"])
    result = cbm.Model(formula, compare=list(rows["term"].unique())).fit(data)
    table = result.to_pandas()
    table["term"] = table["term"].astype(str) if "term" in table else ""
    table = table.sort_values(["term", "estimate"])
    assert_allclose(table["estimate"], rows["value"], rtol=5e-5, atol=1e-9)
    # Here nlme leaves out 17% of the last visit's variance, which the observed information adds.
    is_corrected = gaps and "us(" in formula
    assert ("observed information" in " ".join(str(result).split())) == is_corrected
    assert_allclose(table["se"], rows["spread"], rtol=0.09 if is_corrected else 5e-5)
    assert (table["se"].to_numpy() > rows["spread"].to_numpy() * (1 - 5e-5)).all()
    # For gls, emmeans finds its df by simulation.
    assert_allclose(table["df"], rows["df"], rtol=0.03 if "us(" in formula else 5e-5)
    known = rows["level"].notna().to_numpy()
    levels = table[["level_lower", "level_higher"]].min(axis=1)
    assert_allclose(levels[known], rows["level"][known], atol=0.002)

    tests = expected[expected["kind"] == "test"].set_index("term")
    found = result.terms().set_index("term").loc[tests.index]
    assert (found["df_term"] == tests["spread"]).all()
    same = np.ones(len(tests), bool)
    if "us(" in formula:  # nlme has no df, nor the corrections for correlations and dropout
        same = (tests["spread"] == 1) & (not is_corrected)
        assert_allclose(found["statistic"], tests["value"], rtol=0.25 if gaps else 0.05)
    else:
        assert_allclose(found["df"], tests["df"], rtol=5e-5)
    assert_allclose(found["statistic"][same], tests["value"][same], rtol=5e-5)


def text_of(result):
    return " ".join(result.notes)


def test_under_two_df_are_explained():
    cluster, said = np.arange(6).repeat([2, 2, 5, 5, 50, 50]), set()
    for seed in range(8):
        rng = np.random.default_rng(seed)
        y = rng.normal(0, 0.3, 6)[cluster] + rng.normal(size=len(cluster))
        result = cbm.Model("y ~ C(a) + (1 | id)").fit({"y": y, "a": cluster % 2, "id": cluster})
        said.add(is_said := "very unequal" in text_of(result))
        assert is_said == (result.tidy()["df"][0] < 2)
    assert said == {True, False}


@pytest.mark.parametrize(("p", "kind"), [(0.5, None), (0.08, "may vary"), (0.002, "varies")])
def test_a_hint_of_a_varying_effect_is_a_caution_and_proof_is_a_breach(p, kind):
    subject, arm, _ = np.indices(shape := (12, 2, 6)).reshape(3, -1)
    rng = np.random.default_rng(0)
    noise, varying = rng.normal(size=shape), rng.normal(size=(12, 1, 1)) * [[-1], [1]]
    noise -= noise.mean(axis=2, keepdims=True)
    varying -= varying.mean(axis=0)
    # The ANOVA's F test of the interaction then has this p-value.
    varying *= np.sqrt(
        stats.f.isf(p, 11, 120) * (noise**2).sum() / 120 * 11 / 6 / (varying**2).sum()
    )
    y = (noise + varying + rng.normal(size=(12, 1, 1))).ravel()
    result = cbm.Model("y ~ C(arm) + (1 | id)").fit({"y": y, "arm": arm, "id": subject})
    assert result.guaranteed == (kind != "varies")
    assert f"{kind} with 'id'" in text_of(result) if kind else "id:arm" not in text_of(result)


def call_in(result):
    """The first estimator that a note offers."""
    call = re.search(r'Use ((Model|Anova)\(".*?"(, cluster=.*?)?\))', text_of(result))[1]
    return eval(call, {"Model": cbm.Model, "Anova": cbm.Anova})


@pytest.mark.parametrize(
    ("name", "formula", "way"),
    [
        ("oats", "yield ~ variety * C(nitrogen) + (1 | block / variety)", None),
        ("oats", "yield ~ variety * C(nitrogen) + (1 | block)", "(1 | block:variety)"),
        ("oats", "yield ~ variety * C(nitrogen) + block", "(1 | block:variety)"),
        ("toothgrowth", "len ~ supp * C(dose)", None),
        ("warpbreaks", "breaks ~ wool * tension", "log(breaks)"),
        ("machines", "score ~ Machine + (1 | Worker)", "(1 | Worker:Machine)"),
        ("sleepstudy", "Reaction ~ Days + (1 | Subject)", "Days + (Days | Subject)"),
        ("sleepstudy", "Reaction ~ Days + C(Subject)", "(0 + Days | Subject)"),
        ("sleepstudy", "Reaction ~ Days", "Days + (Days | Subject)"),
        ("sleepstudy", "Reaction ~ C(Days) + (1 | Subject)", "us(Days | Subject)"),
        ("chickweight", "weight ~ C(Diet) * Time + (1 | Chick)", "(Time | Chick)"),
        ("blues", "bdi ~ treatment * visit + baseline + us(visit | patient)", None),
    ],
)
def test_published_tables_are_led_to_their_usual_model(name, formula, way, example_data):
    result = cbm.Model(formula).fit(example_data / f"{name}.csv")
    assert result.guaranteed == (way is None)
    if way is not None:
        better = call_in(result)
        assert way in better.formula
        assert "us(" in way or better.fit(example_data / f"{name}.csv").guaranteed


def schools(treated=20, seed=0):
    rng, school = np.random.default_rng(seed), np.arange(120).repeat(6)
    rows = pd.DataFrame({"school": school, "arm": np.where(school < treated, "new", "old")})
    return rng, rows.assign(y=rng.normal(size=len(rows)))


def test_a_small_noisy_group_withdraws_the_promise_and_a_balanced_pair_does_not():
    rng = np.random.default_rng(0)
    for n, is_kept in ((20, False), (200, True)):
        y = np.append(rng.normal(0, 3, n), rng.normal(size=200))
        data = {"y": y, "a": ["noisy"] * n + ["quiet"] * 200}
        result = cbm.Model("y ~ a").fit(data)
        assert result.guaranteed == is_kept
        assert is_kept or isinstance(call_in(result), cbm.Anova)


def test_a_fault_that_harms_only_a_terms_test_counts():
    rng = np.random.default_rng(0)
    x = rng.normal(size=400)
    data = {"y": x * rng.normal(size=400), "x": x, "a": np.resize(["p", "q"], 400)}
    result = cbm.Model("y ~ a + x").fit(data)
    assert not result.guaranteed
    assert "the test of 'x'" in text_of(result)


def test_spreads_are_judged_among_clusters_too():
    rng, rows = schools()
    rows["y"] += rng.normal(size=120)[rows["school"]] * np.where(rows["arm"] == "new", 3, 0.7)
    result = cbm.Model("y ~ arm + (1 | school)").fit(rows)
    assert not result.guaranteed
    assert call_in(result).cluster == "school"


@pytest.mark.parametrize(("treated", "is_kept"), [(3, False), (60, True)])
def test_skewed_clusters_matter_only_where_the_arms_are_unequal(treated, is_kept):
    rng, rows = schools(treated)
    effects = stats.lognorm.ppf((np.arange(60) + 0.5) / 60, 0.8)
    rows["y"] += 3 * np.tile(rng.permutation(effects), 2)[rows["school"]]
    result = cbm.Model("y ~ arm + (1 | school)").fit(rows)
    assert result.guaranteed == is_kept
    assert is_kept or "'school' is too skewed" in text_of(result)


def test_unequal_arms_with_unequal_covariances_break_the_mmrm():
    rng, rows = schools()
    rows["visit"] = np.resize(list("abcdef"), len(rows))
    rows["y"] += rng.normal(size=120)[rows["school"]]
    model = cbm.Model("y ~ arm * visit + us(visit | school)", compare="arm")
    assert model.fit(rows).guaranteed
    assert not model.fit(rows.assign(y=rows["y"] * (1 + (rows["arm"] == "new")))).guaranteed


def test_too_many_visits_for_the_subjects_lead_to_clusters():
    walks = np.random.default_rng(0).normal(size=(8, 12)).cumsum(axis=1)
    data = {"y": walks.ravel(), "id": np.arange(8).repeat(12), "day": np.tile(np.arange(12), 8)}
    assert call_in(cbm.Model("y ~ C(day) + (1 | id)").fit(data)).cluster == "id"


def test_an_unused_id_withdraws_the_promise_only_if_it_matters():
    rng, rows = schools(60)
    model = cbm.Model("y ~ arm")
    assert model.fit(rows).guaranteed
    rows["y"] += rng.normal(size=120)[rows["school"]]
    assert call_in(model.fit(rows)).formula == "y ~ arm + (1 | school)"
    gaps = model.fit(rows.assign(school=rows["school"].where(rows.index > 3)))
    assert gaps.n_obs == len(rows)
    assert "(1 | school)" in text_of(gaps) and not gaps.guaranteed


@pytest.mark.parametrize("first", [10**6, 10])
@pytest.mark.parametrize("law", ["normal", "binomial", "poisson"])
@pytest.mark.parametrize("spread", [0, 1])
def test_an_unused_id_counts_for_events_and_with_counts(law, spread, first, monkeypatch):
    monkeypatch.setattr("cbmframe.reduction.pipeline.FIRST_ROWS", first)
    rng, rows = schools(60)
    y = rows["y"] + spread * rng.normal(size=120)[rows["school"]]
    rows = rows[["arm", "school"]].assign(y=np.digitize(y, [-1, 0, 1] if law == "normal" else [0]))
    table = rows.value_counts().rename("n").reset_index()
    for data, counts in (rows, None), (table, "n"):
        result = cbm.Model("y ~ arm", distribution=law, counts=counts).fit(data)
        assert result.guaranteed == (spread == 0) != ("their 'school'" in text_of(result))


def test_ids_that_restart_in_each_arm_are_noticed():
    rng, rows = schools(60)
    rows["y"] += rng.normal(size=120)[rows["school"]]
    rows["school"] %= 60
    result = cbm.Model("y ~ arm + (1 | school)").fit(rows)
    assert not result.guaranteed
    assert "(1 | arm:school)" in text_of(result)
    mended = cbm.Model("y ~ arm + (1 | arm:school)").fit(rows)
    assert mended.guaranteed
    assert "restarts" not in text_of(mended)


def test_the_blocks_of_a_textbook_trial_are_not_taken_for_restarted_ids():
    # Yates's NPK trial, as R has it. Its blocks differ too little to show that they recur.
    plots = [
        "pk",
        "np",
        "0",
        "nk",
        "n",
        "npk",
        "k",
        "p",
        "p",
        "npk",
        "n",
        "k",
        "n",
        "npk",
        "k",
        "p",
        "np",
        "0",
        "nk",
        "pk",
        "nk",
        "np",
        "pk",
        "0",
    ]
    rows = {name: [name in plot for plot in plots] for name in "npk"}
    rows["y"] = [49.5, 62.8, 46.8, 57, 59.8, 58.5, 55.5, 56, 62.8, 55.8, 69.5, 55]
    rows["y"] += [62, 48.8, 45.5, 44.2, 52, 51.5, 49.8, 48.8, 57.2, 59, 53.2, 56]
    result = cbm.Model("y ~ n * p * k + (1 | block)").fit(rows | {"block": np.arange(24) // 4})
    assert result.terms()["statistic"][0] == pytest.approx(12.259, abs=1e-3)
    assert "restarts" not in text_of(result)


def test_fixed_units_within_the_groups_are_no_error_term():
    rng, rows = schools(60)
    rows = rows[rows["school"] % 10 == 0].rename(columns={"school": "tank"})
    rows["y"] += 2 * rng.normal(size=120)[rows["tank"]]
    result = cbm.Model("y ~ arm / C(tank)").fit(rows)
    assert not result.guaranteed
    assert "(1 | arm:tank)" in text_of(result)


def test_only_the_outcome_at_fault_is_named(example_data):
    rows = pd.read_csv(example_data / "sleepstudy.csv")
    rows["noise"] = np.random.default_rng(0).normal(size=len(rows))
    result = cbm.Model("Reaction + noise ~ Days + (1 | Subject)").fit(rows)
    (note,) = [each for each in result.notes if "varies with" in each]
    assert "'Reaction'" in note
    assert "'noise'" not in note


def test_counts_are_checked_as_their_rows_are():
    rng = np.random.default_rng(0)
    y = np.append(rng.normal(0, 3, 30), rng.normal(size=200)).round()
    rows = pd.DataFrame({"y": y, "a": ["noisy"] * 30 + ["quiet"] * 200})
    table = rows.value_counts().reset_index(name="n")
    assert not cbm.Model("y ~ a", counts="n").fit(table).guaranteed


def test_the_trend_in_spread_is_the_score_test():
    from statsmodels.stats.diagnostic import het_breuschpagan

    rng, x = np.random.default_rng(0), np.linspace(0, 1, 300)
    fit = smf.ols("y ~ x", pd.DataFrame({"y": rng.normal(0, 1 + 0.4 * x), "x": x})).fit()
    ones = np.ones(300)
    stratum = Stratum(None, fit.resid.to_numpy(), ones, ones, np.arange(300), lambda: ones)
    expected = het_breuschpagan(fit.resid, fit.model.exog, robust=False)[0]
    assert spread_trend(stratum, x) ** 2 == pytest.approx(expected)


def test_each_rows_influence_gives_the_coefficients():
    rng, ones = np.random.default_rng(0), np.ones(200)
    subject, item, x = rng.integers(0, 15, 200), rng.integers(0, 8, 200), rng.normal(size=200)
    fixed, effects = np.column_stack([ones, x]), rng.normal(size=(3, 15))
    y = effects[0, subject] + effects[1, subject] * x + effects[2, item] + rng.normal(size=200)
    terms = (
        RandomEffects("subject", subject, fixed, ("intercept", "x")),
        RandomEffects("item", item, fixed[:, :1], ("intercept",)),
    )
    matrices = ModelMatrices(y, fixed, terms)
    strata = ResidualStrata(matrices, solve_mixed(matrices))
    weights = strata.of_rows().influence() / np.sqrt(strata.variance)
    assert_allclose(y @ weights, strata.solution.coefficients, rtol=1e-6)


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ("y ~ a + (1 | b / c) + I(x * (z + 1)) | gene", "y ~ a + I(x * (z + 1)) + @ | gene"),
        ("y ~ (x || b) + `a | (b)` * x", "y ~ `a | (b)` * x + @"),
        ("y ~ (a + c)**2 + us(t | b)", "y ~ (a + c)**2 + @"),
    ],
)
def test_a_formula_keeps_all_but_its_random_terms(given, expected):
    term = "(0 + `the day` + C(k) | b:c)"
    random = parse_formula(f"y ~ a + {term}", as_model=True).random
    assert with_random(given, random) == expected.replace("@", term)


def test_heavy_dropout_widens_the_visits_errors_to_those_of_the_factored_likelihood():
    """Little and Rubin's variance of a second mean, which is imputed from the first."""
    rng = np.random.default_rng(3)
    first = rng.normal(size=4000)
    second, stays = first + rng.normal(size=4000), first < 0
    rows = {"y": [*first, *second[stays]], "id": [*range(4000), *np.flatnonzero(stays)]}
    rows["visit"] = ["a"] * 4000 + ["b"] * stays.sum()
    found = cbm.Model("y ~ visit + us(visit | id)").fit(rows).to_pandas()["se"].item()
    gap = (first[stays].mean() - first.mean()) ** 2 / first[stays].var()
    assert found == pytest.approx(np.sqrt((1 + gap) / stays.sum()), rel=0.05)


def test_a_call_that_is_offered_keeps_the_options(example_data):
    result = cbm.Model("breaks ~ wool * tension", alpha=0.01, min_effect=5).fit(
        example_data / "warpbreaks.csv"
    )
    assert not result.guaranteed and "Carry min_effect, alpha over" in text_of(result)
