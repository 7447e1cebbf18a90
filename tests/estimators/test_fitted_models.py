"""Models that statsmodels and lifelines have fitted, against their own contrasts and ours."""

import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

import cbmframe as cbm

DATA = Path(__file__).parents[2] / "examples" / "data"
FIGURES = ["estimate", "se", "df", "lower", "upper", "level"]


def quietly(fit, *args, **options):
    with warnings.catch_warnings(action="ignore"):
        return fit(*args, **options)


def text(result):
    return " ".join(str(result.summary(detail=True)).split())


@pytest.fixture(scope="module")
def trial():
    rng, n = np.random.default_rng(0), 600
    table = pd.DataFrame({"g": rng.choice([*"abc"], n, p=[0.5, 0.3, 0.2])})
    table = table.assign(h=rng.choice([10, 20], n), x=rng.uniform(1, 5, n), id=np.arange(n) // 6)
    mean = 0.7 * (table.g == "b") + 0.2 * table.x - 0.8
    return table.assign(
        y=mean + rng.normal(size=n) + rng.normal(size=100)[table.id],
        count=rng.poisson(np.exp(mean)),
        burst=rng.poisson(3 * np.exp(mean) * rng.gamma(2, 0.5, n)),
        won=1 * (mean + rng.logistic(size=n) > 0),
        grade=pd.cut(mean + rng.logistic(size=n), [-99, -1, 1, 99], labels=["lo", "mid", "hi"]),
        time=rng.exponential(np.exp(-mean)),
        seen=rng.binomial(1, 0.8, n),
    )


@pytest.fixture(scope="module")
def cox():
    lifelines = quietly(pytest.importorskip, "lifelines")
    return lambda *args, **options: quietly(lifelines.CoxPHFitter().fit, *args, **options)


@pytest.mark.parametrize(
    ("theirs", "ours", "options"),
    [
        ("y ~ g * C(h) + x", "y ~ g * C(h) + x", {}),
        ("y ~ C(g, Helmert) * C(h, Sum) + I(x - 3)", "y ~ g * C(h) + x", {"compare": "g | h"}),
        ("y ~ 0 + C(g, Treatment('c')) + Q('x')", "y ~ g + x", {"control": "b"}),
        ("y ~ x * C(g, Poly)", "y ~ x * g", {"min_effect": 0.3}),
        ("np.log(time) ~ g + np.sqrt(x)", "log(time) ~ g + sqrt(x)", {"scale": "ratio"}),
        ("y ~ g / C(h) + x", "y ~ g / C(h) + x", {}),
        ("y ~ grade + x", "y ~ grade + x", {"contrasts": "successive"}),
    ],
)
def test_a_linear_model_is_decided_as_our_own_fit_is(trial, theirs, ours, options):
    table = trial.assign(x=trial.x.where(trial.index % 50 > 0)).set_axis(trial.id)
    found = cbm.Model(**options).fit(smf.ols(theirs, table).fit())
    own = cbm.Model(ours, **options).fit(table)
    assert_allclose(found.tidy()[FIGURES], own.tidy()[FIGURES], rtol=1e-6, atol=1e-12)
    for name in ("statistic", "df_term", "df", "level_equal"):
        assert_allclose(found.terms()[name], own.terms()[name], rtol=1e-6)
    assert_allclose(found.groups().adjusted_mean, own.groups().adjusted_mean, atol=1e-9)
    assert (found.n_obs, found.n_dropped, found.guaranteed) == (588, 12, True)


@pytest.mark.parametrize(
    ("formula", "family", "options"),
    [
        ("won ~ g * C(h) + x", sm.families.Binomial, {"scale": "odds"}),
        ("count ~ g * x", sm.families.Poisson, {"distribution": "poisson"}),
    ],
)
def test_a_glm_has_our_estimates_and_errors(trial, formula, family, options):
    found = cbm.Model().fit(smf.glm(formula, trial, family=family()).fit(tol=1e-12)).tidy()
    own = cbm.Model(formula, **options).fit(trial).tidy()
    assert_allclose(found[["estimate", "se"]], own[["estimate", "se"]], rtol=1e-5)


def test_a_mixed_model_has_our_estimates_and_variances(trial):
    found = cbm.Model().fit(quietly(smf.mixedlm("y ~ g + x", trial, groups="id").fit))
    own = cbm.Model("y ~ g + x + (1 | id)").fit(trial)
    assert_allclose(found.tidy()[["estimate", "se"]], own.tidy()[["estimate", "se"]], rtol=5e-3)
    assert_allclose(found.variances().sd, own.variances().sd, rtol=1e-3)
    assert found.guaranteed


FITS = {
    "rate ratio": lambda d: smf.poisson("count ~ g + x", d, exposure=d.h).fit(cov_type="HC0"),
    "Rate ratio": lambda d: smf.negativebinomial("burst ~ g + x", d).fit(),
    "odds ratio": lambda d: smf.logit("won ~ g + x", d).fit(),
    "Odds ratio": lambda d: smf.gee("won ~ g + x", "id", d, family=sm.families.Binomial()).fit(),
    "mean ratio": lambda d: smf.glm(
        "I(1 / time**0.2) ~ g + x", d, family=sm.families.Gamma(sm.families.links.Log())
    ).fit(),
    "hazard ratio": lambda d: smf.phreg("time ~ g + x", d).fit(groups=d.id),
    "higher category": lambda d: OrderedModel.from_formula("grade ~ g + x", d, distr="logit").fit(
        method="newton"
    ),
    "probits": lambda d: smf.probit("won ~ g + x", d).fit(),
    "cluster errors": lambda d: smf.ols("y ~ g + x", d).fit("pinv", "cluster", {"groups": d.id}),
}


@pytest.mark.parametrize("name", FITS)
def test_each_kind_has_its_own_contrasts_under_its_own_name(trial, name):
    theirs = quietly(FITS[name], trial)
    result = cbm.Model(compare=["g", "x"]).fit(theirs)
    first = list(theirs.model.exog_names).index("g[T.b]")
    rows = np.zeros((4, len(theirs.params)))
    rows[:, first : first + 3] = [[1, 0, 0], [0, 1, 0], [-1, 1, 0], [0, 0, 1]]
    estimate = rows @ np.asarray(theirs.params)
    covariance = rows @ np.asarray(theirs.cov_params()) @ rows.T
    se, wald = np.sqrt(covariance.diagonal()), np.linalg.solve(covariance[:2, :2], estimate[:2])
    term, is_f = result.terms().iloc[0], "  F  " in str(result)
    is_robust = name in ("rate ratio", "Odds ratio", "hazard ratio", "cluster errors")
    hotelling = term.df / (term.df + 1) if is_robust else 1
    assert term.statistic == pytest.approx(wald @ estimate[:2] / (2 if is_f else 1) * hotelling)
    assert is_f == np.isfinite(term.df) != ("Chi-square" in str(result))
    if name not in ("probits", "cluster errors"):
        estimate, se = np.exp(estimate), se * np.exp(estimate)
    found = result.tidy()
    assert_allclose([found.estimate, found.se], [estimate, se])
    assert found.decision[0] == "higher" and result.guaranteed
    said = text(pickle.loads(pickle.dumps(result))).lower()
    assert name.lower() in said and "geometric" not in said
    plt = pytest.importorskip("matplotlib.pyplot")
    assert cbm.Model().fit(theirs).plot().has_data()
    plt.close("all")


def test_means_on_a_link_are_predictions_at_the_covariates_means(trial):
    theirs = quietly(smf.logit("won ~ g + x", trial).fit)
    grid = pd.DataFrame({"g": [*"abc"], "x": trial.x.mean()})
    assert_allclose(cbm.Model().fit(theirs).groups().adjusted_mean, theirs.predict(grid))


def test_a_spline_adjusts_as_one_term_and_has_no_slope(trial):
    theirs = smf.ols("y ~ bs(x, df=4) + g", trial).fit()
    result, table = cbm.Model(compare="g").fit(theirs), sm.stats.anova_lm(theirs, typ=2)
    terms = result.terms().set_index("term")
    assert_allclose(terms.statistic, table.F[list(terms.index)])
    assert result.tidy().estimate[0] == pytest.approx(theirs.params["g[T.b]"])
    for curved in theirs, smf.ols("y ~ x + I(x**2)", trial).fit():
        with pytest.raises(cbm.OptionError, match="no one slope"):
            cbm.Model().fit(curved)


def check_remission(fit):
    result = cbm.Model(min_effect=(0.8, 1.25)).fit(fit)
    found = result.tidy().iloc[0]
    assert_allclose(found[["estimate", "lower", "upper"]].tolist(), [4.817, 2.147, 10.81], 3e-4)
    assert (found.decision, result.n_obs, result.guaranteed) == ("higher", 42, True)
    assert "hazard is higher" in text(result) and "Mean" not in text(result)
    for call in result.groups, lambda: result.plot(kind="means"):
        with pytest.raises(cbm.CbmError, match="no means"):
            call()


def test_remission_has_coxs_hazard_ratio():
    table = pd.read_csv(DATA / "remission.csv")
    check_remission(smf.phreg("time ~ treat", table, status="cens", ties="efron").fit())


def test_remission_in_lifelines(cox):
    check_remission(cox(pd.read_csv(DATA / "remission.csv"), "time", "cens", formula="treat"))


@pytest.mark.parametrize(
    ("formula", "compare"),
    [
        ("g * C(h) + x", None),
        ("g * x", None),
        ("C(h) * C(g, Sum) + bs(x, df=4)", "g | h"),
        ("np.log(x) + g", None),
    ],
)
def test_lifelines_agrees_with_statsmodels(cox, trial, formula, compare):
    model = cbm.Model(compare=compare)
    found = model.fit(cox(trial, "time", "seen", formula=formula.replace("Sum", "contr.sum")))
    expected = model.fit(smf.phreg(f"time ~ {formula}", trial, status="seen").fit())
    assert_allclose(found.tidy()[FIGURES[:2]], expected.tidy()[FIGURES[:2]], rtol=1e-3)
    assert_allclose(sorted(found.terms().statistic), sorted(expected.terms().statistic), atol=0.01)


def test_lifelines_robust_errors_serve_single_coefficients_only(cox, trial):
    theirs = cox(trial[["time", "seen", "x", "h", "id"]], "time", "seen", cluster_col="id")
    found = cbm.Model(compare="x").fit(theirs).tidy()
    assert_allclose(found.se / found.estimate, theirs.standard_errors_["x"])
    with pytest.raises(cbm.OptionError, match="is a slope"):
        cbm.Model(compare="h", control=10).fit(theirs)
    with pytest.raises(cbm.DataError, match="correlations"):
        cbm.Model().fit(cox(trial[:90], "time", "seen", formula="g", robust=True))


def poisson(formula, table):
    return smf.glm(formula, table, family=sm.families.Poisson()).fit()


@pytest.mark.parametrize(
    ("cause", "fit"),
    [
        ("not converge", lambda d: smf.logit("won ~ g + x", d).fit(maxiter=1)),
        ("no end", lambda d: poisson("I(count * (g != 'c')) ~ g", d)),
        ("it has 10", lambda d: smf.gee("y ~ g", "id", d[:60]).fit()),
        ("4 at one level", lambda d: smf.gee("y ~ I(id < 4)", "id", d).fit()),
        ("for each coefficient", lambda d: smf.logit("won ~ g + x", d[:40]).fit()),
        ("times as much", lambda d: poisson("burst ~ g + x", d)),
        (
            "need 160 independent rows",
            lambda d: smf.ols("y ~ g * h + x + won", d[:150]).fit("pinv", "HC0"),
        ),
        ("independent rows", lambda d: smf.negativebinomial("burst ~ x", d[:30]).fit()),
        ("serial", lambda d: smf.ols("y ~ x", d).fit(cov_type="HAC", cov_kwds={"maxlags": 5})),
        ("too skewed", lambda d: smf.phreg("time ~ I(id < 1)", d).fit()),
        (
            "times as much",
            lambda d: smf.glm("burst ~ x", d, family=sm.families.NegativeBinomial(alpha=0.1)).fit(),
        ),
        ("times as much", lambda d: smf.poisson("burst ~ g + x", d).fit()),
    ],
)
def test_the_promise_is_withdrawn_from_a_doubtful_fit(trial, cause, fit):
    result = cbm.Model().fit(quietly(fit, trial))
    assert not result.guaranteed and cause in text(result)


def test_a_small_group_is_too_skewed_for_a_margin_before_it_is_for_a_claim():
    table = pd.DataFrame({"g": [*"ab"], "events": [400, 9], "years": [5000, 100]})
    fit = quietly(
        smf.glm("events ~ g", table, exposure=table.years, family=sm.families.Poisson()).fit
    )
    assert cbm.Model().fit(fit).guaranteed
    assert not cbm.Model(min_effect=(0.5, 2)).fit(fit).guaranteed


def test_an_estimated_scale_has_t_although_statsmodels_has_z(trial):
    expected = smf.ols("y ~ x", trial[:12]).fit().pvalues["x"]
    assert cbm.Model().fit(smf.glm("y ~ x", trial[:12]).fit()).tidy().level[0] == pytest.approx(
        expected
    )


@pytest.mark.parametrize("unit", [1, 1e9])
def test_a_sandwich_has_the_df_of_the_rows_that_carry_it(trial, unit):
    """A small group against a large one has Welch's df, about."""
    table = trial.assign(few=trial.index % 100 == 0, x=trial.x * unit)
    result = cbm.Model(compare="few").fit(smf.ols("y ~ few + x", table).fit(cov_type="HC2"))
    welch = stats.ttest_ind(table.y[table.few], table.y[~table.few], equal_var=False)
    assert result.guaranteed and result.tidy().df[0] == pytest.approx(welch.df, abs=0.3)


def test_fixed_effects_of_the_clusters_keep_the_promise(trial):
    fit = smf.ols("y ~ g + C(id)", trial).fit(cov_type="cluster", cov_kwds={"groups": trial.id})
    assert cbm.Model(compare="g").fit(fit).guaranteed


def test_one_large_cluster_leaves_few_df_unless_gee_weighs_it_down(trial):
    table = trial.assign(id=trial.id.clip(lower=30), arm=trial.id.clip(lower=30) % 2)
    table["y"] += np.random.default_rng(0).normal(0, 2, 100)[table.id]
    plain = smf.ols("y ~ arm", table).fit(cov_type="cluster", cov_kwds={"groups": table.id})
    gee = smf.gee("y ~ arm", "id", table, cov_struct=sm.cov_struct.Exchangeable()).fit()
    assert cbm.Model().fit(gee).tidy().df[0] > 60
    result = cbm.Model().fit(plain)
    assert not result.guaranteed and "One or two clusters" in text(result)


def changed(table):
    fit = smf.ols("y ~ g", table := table.copy()).fit()
    table["g"] = table.g.to_numpy()[::-1]
    return fit


@pytest.mark.parametrize(
    ("cause", "fit", "options"),
    [
        ("no formula", lambda d: sm.OLS(d.y, d[["x"]]).fit(), {}),
        ("no fitted result", lambda d: smf.ols("y ~ g", d), {}),
        ("no result of statsmodels", lambda d: object(), {}),
        ("MNLogit", lambda d: smf.mnlogit("won ~ g", d).fit(), {}),
        ("InversePower", lambda d: smf.glm("time ~ g", d, family=sm.families.Gamma()).fit(), {}),
        ("penalized", lambda d: smf.ols("y ~ g", d).fit_regularized(alpha=0.1), {}),
        ("penalized", lambda d: smf.logit("won ~ g", d).fit_regularized(alpha=1), {}),
        ("constrained", lambda d: smf.glm("y ~ g + x", d).fit_constrained("x = 1"), {}),
        ("holds a curve", lambda d: smf.ols("y ~ g * bs(x, df=3)", d).fit(), {}),
        ("an intercept", lambda d: smf.ols("y ~ 0 + x", d).fit(), {}),
        ("must not have changed", changed, {}),
        ("odds ratios", lambda d: smf.logit("won ~ g", d).fit(), {"scale": "ratio"}),
        ("leave formula out", lambda d: smf.ols("y ~ g", d).fit(), {"formula": "y ~ g"}),
    ],
)
def test_what_is_not_understood_is_refused(trial, cause, fit, options):
    with pytest.raises(cbm.CbmError, match=cause):
        cbm.Model(**options).fit(quietly(fit, trial))


def test_non_inferiority_of_a_transformed_slope(trial):
    theirs = smf.phreg("time ~ g + np.log(x)", trial).fit()
    model = cbm.Model(compare="np.log(x)", null=3, alternative="lower")
    deviate = (theirs.params[-1] - np.log(3)) / theirs.bse[-1]
    assert model.fit(theirs).tidy().level[0] == pytest.approx(stats.norm.cdf(deviate), rel=1e-6)


def test_a_plan_needs_a_formula():
    with pytest.raises(cbm.FormulaError, match="needs a formula"):
        cbm.Model().interim(100)


def test_a_status_coded_as_in_r_is_refused(trial):
    theirs = quietly(smf.phreg("time ~ g", trial, status=trial.seen.to_numpy() + 1).fit)
    with pytest.raises(cbm.DataError, match="status"):
        cbm.Model().fit(theirs)
