"""The papers' own parameters and treatments of the variance."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import cbmframe as cbm


def fit(t=0.0, n=20, df=None, **options):
    return cbm.DirectionalTest(**options).fit_estimates(t, 1, n=n, df=df)


def given_back(result):
    table = result.multipliers()
    return dict(zip(table.region, table.multiplier, strict=True))


def test_restrictions_restate_alpha_and_beta():
    by_rates = fit(alpha=0.05, beta=0.025).multipliers()
    pd.testing.assert_frame_equal(fit(restrictions=0.025 / 3).multipliers(), by_rates)
    assert '"equal" to 2.5%' in fit(restrictions=0.025 / 3).summary().paragraphs[0]


def test_each_restriction_applies_to_its_own_region():
    restrictions = dict.fromkeys(given_back(fit(rule="pairwise")), 0.01) | {"lower/equal": 0.001}
    table = fit(rule="pairwise", restrictions=restrictions).multipliers().set_index("region")
    assert table.threshold["lower/equal"] == pytest.approx(stats.norm.ppf(0.003))
    assert table.threshold["higher/equal"] == pytest.approx(stats.norm.isf(0.03))


@pytest.mark.parametrize("rule", ["joint", "pairwise"])
def test_the_averaged_risk_is_bounded_and_used(rule):
    priors = (0.2, 0.5, 0.3)
    rates = fit(n=400, rule=rule, risk=0.06, priors=priors).error_rates()
    table = rates[["lower", "equal", "higher"]].to_numpy()
    assert 0.03 < (table.sum(axis=1) - np.diag(table)) @ priors <= 0.06 + 1e-12


def test_losses_only_rescale():
    plain, scaled = fit(restrictions=0.01), fit(restrictions=0.02, losses=(6, 2))
    np.testing.assert_allclose(scaled.multipliers().threshold, plain.multipliers().threshold)
    np.testing.assert_allclose(scaled.multipliers().multiplier, 3 * plain.multipliers().multiplier)
    again = fit(multipliers=given_back(scaled), losses=(6, 2)).multipliers()
    np.testing.assert_allclose(again.threshold, plain.multipliers().threshold)


@pytest.mark.parametrize("rule", ["joint", "pairwise"])
@pytest.mark.parametrize(
    "setting",
    [
        {},
        {"df": 9},
        {"priors": (0.1, 0.6, 0.3), "n": 500},
        {"min_effect": 4},
        {"min_effect": 4, "df": 30},
    ],
)
def test_given_multipliers_reproduce_the_rule_they_came_from(rule, setting):
    solved = fit(rule=rule, **setting)
    given = fit(rule=rule, multipliers=given_back(solved), **setting)
    pd.testing.assert_frame_equal(given.multipliers(), solved.multipliers(), rtol=1e-7)
    if not {"df", "min_effect"} <= set(setting):  # there, solved multipliers move with the SD
        pd.testing.assert_frame_equal(given.error_rates(), solved.error_rates(), atol=1e-8)


def test_a_given_multiplier_means_its_first_crossing():
    multipliers = {"lower": 3, "equal": 3, "higher": 3}
    result = fit([1e6, -1e6], df=5, min_effect=3, multipliers=multipliers)
    assert result.to_pandas().decision.tolist() == ["higher", "lower"]
    t = result.multipliers().threshold[3]
    density = stats.t(5).pdf
    assert t < 3
    assert density(t - 3) / (density(t) + density(t + 3)) == pytest.approx(3)
    never = fit(1e6, df=5, min_effect=3, multipliers=multipliers | {"higher": 1e6})
    assert never.to_pandas().loc[0, ["decision", "leaning"]].tolist() == ["undecided", "higher"]


def test_the_summary_shows_the_rates_that_really_result():
    multipliers = {"lower": 5.625, "equal": 0.965, "higher": 2.344}
    options = {"omega0": 4, "multipliers": multipliers, "as_published": True}
    t = np.random.default_rng(0).normal(size=20_000)
    simulated = fit(t, n=11, **options).to_pandas().decision.isin(["lower", "higher"]).mean()
    result = fit(n=11, **options)
    rates = result.error_rates().set_index("truth").loc["equal"]
    assert rates.lower + rates.higher == pytest.approx(simulated, abs=0.005)
    text = " ".join(result.summary().paragraphs)
    assert f"Type I {100 * (rates.lower + rates.higher):.3g}%" in text
    assert "exceeds alpha (5%) and beta (5%)" in text
    assert "held to" not in text


@pytest.mark.parametrize(
    "options",
    [
        {"variance": "split", "multipliers": {"lower": 4, "equal": 2, "higher": 4}},
        {"min_effect": 1, "multipliers": {"lower": 10, "equal": 10, "higher": 10}},
        {"min_effect": 1},
    ],
)
def test_error_rates_allow_for_an_estimated_variance(options):
    runs, unit = 20_000, np.array([-1, 0, 1, 1, 0, -1.0])
    sample = unit if "variance" in options else unit / unit.std(ddof=1)
    rates = cbm.DirectionalTest("y ~ 1", **options).fit({"y": sample}).error_rates()
    rows = {"y": np.random.default_rng(0).normal(size=6 * runs), "run": np.arange(runs).repeat(6)}
    many = cbm.DirectionalTest("y ~ 1 | run", multiplicity="none", **options).fit(rows)
    simulated = many.to_pandas().decision.value_counts(normalize=True)
    for decision, share in simulated.items():
        assert rates[decision][1] == pytest.approx(share, abs=0.012)
    assert ("If the SDs are as estimated" in " ".join(str(many).split())) == (
        "multipliers" in options
    )


@pytest.fixture
def teeth(example_data):
    return pd.read_csv(example_data / "toothgrowth.csv")


@pytest.mark.parametrize(
    ("split", "first"), [(0.5, 15), (0.27, 8), (4, 4), ({"OJ": 6, "VC": 6}, 6)]
)
def test_split_takes_the_variance_from_the_first_rows(teeth, split, first):
    teeth = teeth.sample(frac=1, random_state=0)
    gappy = pd.concat([pd.DataFrame({"len": [np.nan], "supp": ["VC"]}), teeth])
    result = cbm.Anova("len ~ supp", variance="split", split=split).fit(gappy)
    oj, vc = (teeth.len[teeth.supp == name].to_numpy() for name in ("OJ", "VC"))
    se = np.sqrt((oj[:first].var(ddof=1) + vc[:first].var(ddof=1)) / (30 - first))
    row = result.to_pandas().iloc[0]
    expected = (vc[first:].mean() - oj[first:].mean(), se, np.inf)
    assert (row.estimate, row.se, row.df) == pytest.approx(expected)
    assert (result.n_obs, result.n_dropped) == (60, 1)
    assert "nominal" in result.notes[0]
    assert "held to" not in str(result)


def test_split_pairs(example_data):
    sleep = pd.read_csv(example_data / "sleep.csv")
    gain = sleep.extra[10:].to_numpy() - sleep.extra[:10].to_numpy()
    test = cbm.DirectionalTest("extra ~ drug", paired="patient", variance="split")
    row = test.fit(sleep).to_pandas().iloc[0]
    assert (row.estimate, row.se) == pytest.approx((gain[5:].mean(), stats.sem(gain[:5])))
    with pytest.raises(cbm.DataError, match="more than once"):
        test.fit(pd.concat([sleep, sleep[:1]]))


def test_split_needs_rows_for_both_parts():
    with pytest.raises(cbm.DataError, match="too small"):
        cbm.Anova("y ~ g", variance="split").fit({"y": [1, 2, 4, 3, 5, 9], "g": list("aaabbb")})


def test_stein_averages_over_the_variances_interval(teeth):
    options = {"variance": "stein", "stein_tail": 0.1, "rule": "pairwise"}
    result = cbm.Anova("len ~ supp", **options).fit(teeth)
    row, total = result.to_pandas().iloc[0], teeth.groupby("supp").len.var().sum()
    low, high = 29 * total / stats.chi2.ppf([0.9, 0.1], 29)
    tail = integrate.quad(lambda v: stats.norm.cdf(row.estimate / np.sqrt(v / 30)), low, high)[0]
    assert row.level_lower == pytest.approx(4 * tail / (high - low))
    assert "nominal" in result.notes[0]
    assert result.confint().upper[0] > 0
