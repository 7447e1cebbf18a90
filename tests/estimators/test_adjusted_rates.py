"""Logistic and Poisson models, against R, exact conditional laws, and Ye et al.'s formula."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from cbmframe import Anova, DataError, Model, OptionError

TESTS = Path(__file__).parent.parent
DATA = TESTS.parent / "examples" / "data"
R = pd.read_csv(TESTS / "reference" / "rates.csv").set_index(["case", "name"]).sort_index()
INSURANCE, ADMISSIONS = (pd.read_csv(DATA / f"{name}.csv") for name in ("insurance", "admissions"))
ANOREXIA = pd.read_csv(DATA / "anorexia.csv").eval("gained = Postwt > Prewt")
CLAIMS = "Claims / Holders ~ Age + Group + C(District)"
FIGURES = ["estimate", "se", "lower", "upper", "level"]


def counted(totals, events="y", trials="n"):
    """Totals as a frequency table of single trials."""
    yes, no = totals[events], totals[trials] - totals[events]
    return pd.concat([totals.assign(y=1, k=yes), totals.assign(y=0, k=no)], ignore_index=True)


def strata(events, sizes):
    """Totals, from arrays shaped (stratum, arm)."""
    events = np.array(events)
    stratum, arm = np.indices(events.shape).reshape(2, -1)
    n = np.broadcast_to(sizes, events.shape).ravel()
    labels = {"s": [f"s{each}" for each in stratum], "arm": np.array([*"ABC"])[arm]}
    return pd.DataFrame({**labels, "y": events.ravel(), "n": n})


def trial(n=400, seed=0, share=0.5):
    rng = np.random.default_rng(seed)
    x, treated = rng.normal(size=n), rng.random(n) < share
    y = rng.random(n) < special.expit(-0.5 + x + treated * (0.5 - x * x))
    arm, site = np.where(treated, "B", "A"), rng.choice([*"pqr"], n)
    return pd.DataFrame({"y": 1 * y, "arm": arm, "x": x, "site": site})


def logistic(x, y):
    from scipy.optimize import root

    return root(lambda b: x.T @ (y - special.expit(x @ b)), np.zeros(x.shape[1]), tol=1e-12).x


def assert_as_in_r(table, expected):
    assert_allclose(np.log(table["estimate"]), expected["estimate"], atol=1e-6)
    assert_allclose(table["se"] / table["estimate"], expected["se"], rtol=1e-3)


def test_rate_ratios_intervals_and_terms_agree_with_r():
    result = Model(CLAIMS, distribution="poisson", control="<25", multiplicity="none").fit(
        INSURANCE
    )
    table = result.tidy()
    expected = R.loc["insurance"].loc[table["group"].astype(str)]
    assert_as_in_r(table, expected)
    assert_allclose(np.log(table[["lower", "upper"]]), expected[["lower", "upper"]], atol=2e-3)
    terms, expected = result.terms(), R.loc["insurance terms"]
    assert_allclose(terms["statistic"], expected["estimate"])
    assert_allclose(terms["level"], expected["lower"], rtol=1e-5)
    assert result.guaranteed and "Rate ratio" in str(result) and "Geometric" not in str(result)


def test_odds_ratios_agree_with_r():
    model = Model("y ~ Gender + Dept", scale="odds", counts="k", control="Male")
    result = model.fit(counted(ADMISSIONS, "Admitted", "Applied"))
    table, expected = result.tidy(), R.loc["admissions"]
    assert_as_in_r(table, expected)
    assert_allclose(np.log(table[["lower", "upper"]]), expected[["lower", "upper"]], atol=1e-3)
    assert "odds ratio 1.11" in str(result)


@pytest.mark.parametrize(("compare", "case"), [("Gender | Dept", "simple"), ("Gender", "averaged")])
def test_effects_within_an_interaction_agree_with_emmeans(compare, case):
    model = Model(
        "Admitted / Applied ~ Gender * Dept", scale="odds", compare=compare, control="Male"
    )
    result = model.fit(ADMISSIONS)
    assert_as_in_r(result.to_pandas(), R.loc[case])
    terms = result.terms().set_index("term").loc[R.loc["admissions terms"].index]
    assert_allclose(terms["statistic"], R.loc["admissions terms"]["estimate"])


def test_slopes_of_the_log_odds_agree_with_r():
    model = Model("gained ~ Prewt + Treat", scale="odds")
    assert_as_in_r(model.fit(ANOREXIA).to_pandas(), R.loc["slope"])
    model = Model("gained ~ Treat * Prewt", scale="odds", control="CBT")
    table = model.fit(ANOREXIA).to_pandas()
    assert_as_in_r(table[table["term"] == "Treat:Prewt"], R.loc["slopes"])


def test_marginal_risks_have_the_variance_of_ye_and_others_under_a_wrong_model():
    rows = trial(4000, share=0.25)
    y, arm = rows["y"].to_numpy(), (rows["arm"] == "B").to_numpy()
    x = np.column_stack([np.ones(len(y)), rows["x"], arm])
    b = logistic(x, y)
    mu = special.expit(x[:, :2] @ b[:2] + np.array([[0], [b[2]]]))
    within = np.array([np.cov(y[arm == a], mu[:, arm == a])[0, 1:] for a in (0, 1)])
    own = [np.var((y - mu[a])[arm == a], ddof=1) / (arm == a).mean() for a in (0, 1)]
    covariance = (np.diag(own) + within + within.T - np.cov(mu)) / len(y)
    first, second = mu.mean(axis=1)
    for scale, estimate, slope in (
        ("auto", second - first, np.array([-1, 1])),
        ("ratio", second / first, np.array([-second / first, 1]) / first),
    ):
        row = Model("y ~ arm + x", scale=scale).fit(rows).tidy().iloc[0]
        assert row["estimate"] == pytest.approx(estimate, rel=1e-6)
        assert row["se"] == pytest.approx(np.sqrt(slope @ covariance @ slope), rel=0.01)
        assert row["upper"] - row["lower"] == pytest.approx(2 * 1.96 * row["se"], rel=0.03)


def test_a_slope_of_the_risk_is_the_average_marginal_effect():
    rows = trial()
    x, y = np.column_stack([np.ones(len(rows)), rows["x"]]), rows["y"].to_numpy()
    b = logistic(x, y)
    mu = special.expit(x @ b)
    row = Model("y ~ x").fit(rows).tidy().iloc[0]
    assert row["estimate"] == pytest.approx(b[1] * np.mean(mu * (1 - mu)))
    assert row["lower"] < row["estimate"] < row["upper"] and row["decision"] == "higher"


@pytest.mark.parametrize("scale", ["difference", "ratio", "odds"])
def test_rows_counts_and_totals_give_one_answer(scale, monkeypatch):
    monkeypatch.setattr("cbmframe.reduction.pipeline.FIRST_ROWS", 3)  # so that the engine groups
    totals = strata([[3, 9], [10, 19], [0, 0]], [[40, 50], [45, 41], [9, 12]])
    frequencies = counted(totals)
    rows = frequencies.loc[frequencies.index.repeat(frequencies["k"])]
    rows = rows.assign(y=np.where(rows["y"], "yes", "no"))
    expected = Model("y ~ arm + s", scale=scale).fit(rows).tidy()[FIGURES]
    for result in (
        Model("y ~ arm + s", scale=scale, counts="k").fit(frequencies),
        Model("y / n ~ arm + s", scale=scale, distribution="binomial").fit(totals),
        Model("y ~ arm + s", scale=scale, counts="k").fit(
            pl.LazyFrame(frequencies.to_dict("list"))
        ),
    ):
        assert_allclose(result.tidy()[FIGURES], expected, rtol=1e-5)
        assert str(pickle.loads(pickle.dumps(result))) == str(result)


def test_several_totals_and_labels_are_each_fitted_alone():
    table = INSURANCE.assign(Other=INSURANCE["Claims"] // 2)
    table.loc[0, ["Claims", "Other", "Holders"]] = 0
    table.loc[5, "Other"] = np.nan
    options = {"distribution": "poisson", "multiplicity": "none"}
    both = Model("Claims / Holders + Other / Holders ~ Age + Group | District", **options)
    found = both.fit(table).to_pandas().query("outcome == 'Other / Holders' and District == 1")
    alone = Model("Other / Holders ~ Age + Group", **options).fit(table.query("District == 1"))
    assert_allclose(found["estimate"], alone.to_pandas()["estimate"])


@pytest.mark.parametrize(
    ("law", "scale"), [("binomial", "difference"), ("binomial", "ratio"), ("poisson", "ratio")]
)
@pytest.mark.parametrize("events", [[2, 9], [7, 0]])
def test_two_groups_keep_their_exact_tails(law, scale, events):
    totals, options = strata([events], [30, 35]), {"distribution": law, "scale": scale}
    ours = Model("y / n ~ arm", **options).fit(totals).tidy()
    exact = Anova("y / n ~ arm", rule="worst-case", **options).fit(totals).tidy()
    assert_allclose(ours[FIGURES[2:]], exact[FIGURES[2:]], rtol=1e-6)


def conditional_mid_p(events, sizes, odds):
    """The second arm's upper mid-p tail, given each stratum's events."""
    law = np.ones(1)
    for (_, second), both, total in zip(sizes, np.sum(sizes, 1), np.sum(events, 1), strict=True):
        own = stats.nchypergeom_fisher.pmf(np.arange(total + 1), both, second, total, odds)
        law = np.convolve(law, own)
    seen = np.sum(events, axis=0)[1]
    return law[seen + 1 :].sum() + law[seen] / 2


@pytest.mark.parametrize(
    ("events", "sizes"),
    [
        ([[1, 4], [0, 3], [0, 0]], [[50, 50], [40, 45], [20, 20]]),
        ([[9, 3], [8, 2]], [[180, 20], [90, 10]]),
        ([[0, 3], [0, 2]], [[50, 50], [40, 45]]),
        ([[0, 1], [1, 2], [1, 1], [2, 3], [2, 1]] * 6, [[3, 3]] * 30),
    ],
)
def test_levels_and_intervals_are_near_the_exact_conditional_ones(events, sizes):
    table = counted(strata(events, sizes))
    row = Model("y ~ arm + s", scale="odds", counts="k").fit(table).tidy().iloc[0]
    assert row["level"] == pytest.approx(2 * conditional_mid_p(events, sizes, 1), rel=0.25)
    assert conditional_mid_p(events, sizes, row["lower"]) == pytest.approx(0.025, rel=0.25)
    if np.sum(events, axis=0)[0]:
        assert 1 - conditional_mid_p(events, sizes, row["upper"]) == pytest.approx(0.025, rel=0.25)
    else:
        assert row["upper"] == np.inf


@pytest.mark.parametrize(("mean", "share", "ratio"), [(5, 0.5, 1), (20, 0.1, 1), (12, 0.3, 3)])
def test_rate_ratios_keep_both_bounds_by_enumeration(mean, share, ratio):
    """With one split of exposure in every stratum, only the arms' totals matter."""
    first, second = np.indices((40, 14)).reshape(2, -1)
    rates = np.array([1 - share, share * ratio]) * mean / (1 - share + share * ratio)
    chance = stats.poisson.pmf(first, rates[0]) * stats.poisson.pmf(second, rates[1])
    kept = np.flatnonzero(chance > 2e-4)
    sizes = [1 - share, share]
    tables = [strata([[first[i], second[i]], [0, 0]], sizes).assign(case=i) for i in kept]
    options = {"null": ratio, "multiplicity": "none", "distribution": "poisson"}
    found = Model("y / n ~ arm + s | case", **options).fit(pd.concat(tables)).to_pandas()
    levels = found[["level_lower", "level_higher"]].to_numpy().T
    given = stats.binom((first + second)[kept], rates[1] / mean)
    mid_p = given.cdf(second[kept]) - given.pmf(second[kept]) / 2
    exact = chance[kept] @ (np.abs(mid_p - 0.5) >= 0.475)  # few events keep this far below 5%
    assert 0.9 * exact < chance[kept] @ (levels <= 0.05).any(axis=0) < 0.055
    assert ((levels <= 0.1) @ chance[kept]).max() < 0.055  # each margin's one-sided test


def test_a_group_with_no_events_has_a_bound_and_two_such_have_a_reason():
    table = counted(strata([[9, 0, 0], [6, 0, 0]], 60))
    result = Model("y ~ arm + s", scale="odds", counts="k").fit(table)
    found = result.tidy()
    assert found["decision"].tolist() == ["lower", "lower", "undecided"]
    assert (found["lower"][:2] == 0).all() and (found["upper"][:2] < 0.5).all()
    assert result.guaranteed and "cannot be computed" in " ".join(result.notes)
    risks = Model("y ~ arm + s", counts="k", min_effect=0.08).fit(table).tidy()
    assert risks["decision"].tolist() == ["lower", "lower", "equal"]
    assert_allclose(risks["estimate"], [-0.125, -0.125, 0], atol=1e-7)


@pytest.mark.parametrize("scale", ["difference", "ratio", "odds"])
def test_no_events_among_rows_at_no_risk_are_no_evidence(scale):
    table = counted(strata([[20, 0], [0, 0]], [[100, 2], [100, 500]]))
    result = Model("y ~ arm + s", scale=scale, counts="k").fit(table)
    assert result.tidy()["level"][0] > 0.3


def test_separation_by_a_slope_has_a_bound_and_leaves_the_groups_a_reason():
    rows = trial(60).assign(y=lambda t: 1 * (t["x"] > 0))
    row = Model("y ~ I(x * 100)", scale="odds").fit(rows).tidy().iloc[0]
    assert row["decision"] == "higher" and row["lower"] > 1.02 and row["upper"] == np.inf
    with pytest.raises(DataError, match="separate"):
        Model("y ~ arm + x", scale="odds").fit(rows)
    with pytest.raises(DataError, match="separate"):
        Model("y ~ x").fit(rows)
    assert Model("y ~ arm + x", min_effect=0.1).fit(rows).tidy()["decision"][0] == "undecided"


def test_many_matched_pairs_are_refused_with_a_way_that_works():
    rows = strata(np.random.default_rng(0).integers(0, 2, (80, 2)), 1)
    with pytest.raises(DataError, match=r"\(1 \| set\)"):
        Model("y ~ arm + s").fit(rows)
    assert "linear probability" in " ".join(Model("y ~ arm + (1 | s)").fit(rows).notes)


def test_overdispersion_widens_the_errors_as_quasi_poisson_does():
    result = Model("breaks ~ wool + tension", distribution="poisson").fit(DATA / "warpbreaks.csv")
    row = result.tidy().iloc[0]
    assert row["se"] / row["estimate"] == pytest.approx(0.1065, rel=0.15)  # R's quasipoisson
    assert row["df"] == pytest.approx(50) and not result.guaranteed


def test_terms_are_equal_and_groups_have_letters():
    rows = counted(strata([[300, 305, 500], [200, 196, 380]], 1000))
    for options in ({"scale": "odds", "min_effect": (0.2, 5)}, {"min_effect": 0.4}):
        terms = Model("y ~ arm + s", counts="k", **options).fit(rows).terms()
        assert terms["level_equal"][0] < 0.05
    letters = Model("y ~ arm + s", counts="k").fit(rows).letters().set_index("group")["letters"]
    assert letters["A"] == letters["B"] != letters["C"]


def test_many_rows_take_the_quick_way_to_the_same_interval(monkeypatch):
    from cbmframe.means.fitters.model import profile

    rows, model = trial(60_000), Model("y ~ arm + x", scale="odds")
    quick = model.fit(rows).tidy()
    monkeypatch.setattr(profile, "_SLIGHT", 0.0)
    assert_allclose(quick[FIGURES[:4]], model.fit(rows).tidy()[FIGURES[:4]], rtol=2e-4)


@pytest.mark.parametrize(
    ("formula", "options", "cause"),
    [
        ("y ~ arm + (1 | site)", {"distribution": "binomial"}, "linear probability"),
        ("y ~ arm + (1 | site)", {"scale": "odds"}, "random terms"),
        ("y / x ~ arm", {}, "distribution="),
        ("y ~ arm", {"distribution": "poisson", "scale": "odds"}, "yes/no"),
        ("y ~ arm", {"distribution": "binomial", "scale": "standardized"}, "no SD"),
        ("y ~ arm", {"scale": "odds_ratio"}, 'scale="odds"'),
        ("y ~ arm * site", {"scale": "ratio"}, "no risk ratio"),
        ("y ~ arm / site", {}, "nested"),
        ("x ~ arm", {"scale": "odds"}, "0 or 1"),
        ("x ~ arm", {"distribution": "poisson"}, "whole number"),
        ("y / I(2 + x * x) ~ arm", {"distribution": "binomial"}, "whole numbers"),
    ],
)
def test_refusals_name_their_cause(formula, options, cause):
    with pytest.raises((OptionError, DataError), match=cause):
        Model(formula, **options).fit(trial())


def test_anova_on_adjusted_totals_points_to_model():
    result = Anova(CLAIMS, distribution="poisson", control="<25").fit(INSURANCE)
    assert f'Model("{CLAIMS}", distribution="poisson", control="<25")' in " ".join(result.notes)
