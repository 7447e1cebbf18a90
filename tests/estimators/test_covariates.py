import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import cbmframe as cbm
from cbmframe.reduction import cross_products, regressors


@pytest.fixture
def unbalanced():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {
            "dose": rng.choice([0, 1, 2, 4], 150, p=[0.1, 0.2, 0.3, 0.4]),
            "block": rng.choice(list("abcde"), 150),
            "gene": rng.choice(["g1", "g2"], 150),
        }
    )
    data["baseline"] = rng.lognormal(0.2 * data.dose, 0.5)
    data["y"] = data.dose + np.log(data.baseline) + (data.block == "c") + rng.normal(size=150)
    return data


def assert_equals_statsmodels(table, data, outcome, group, others):
    for row in table.itertuples():
        factor = f"C({group}, Treatment({row.reference!r}))"
        fitted = smf.ols(f"Q('{outcome}') ~ {factor} + {others}", data).fit()
        name = f"{factor}[T.{row.group}]"
        expected = (fitted.params[name], fitted.bse[name], fitted.df_resid)
        assert (row.estimate, row.se, row.df) == pytest.approx(expected, rel=1e-10)
        assert row.n == pytest.approx(2 * fitted.scale / row.se**2)


@pytest.mark.parametrize("others", ["block + variety", "block * variety", "block:variety"])
def test_oats(example_data, others):
    table = cbm.Anova(f"yield ~ nitrogen + {others}").fit(example_data / "oats.csv").to_pandas()
    assert len(table) == 3
    oats = pd.read_csv(example_data / "oats.csv")
    assert_equals_statsmodels(table, oats, "yield", "nitrogen", others)


@pytest.mark.parametrize(
    "others", ["baseline", "block + np.log(baseline)", "block:baseline + I(baseline**2)"]
)
def test_unbalanced_data_with_missing_values(unbalanced, others):
    unbalanced.loc[[3, 40], "baseline"] = np.nan
    unbalanced.loc[7, "y"] = np.nan
    result = cbm.Anova(f"y ~ dose + {others}", contrasts="all", variance="pooled").fit(unbalanced)
    assert (result.n_obs, result.n_dropped) == (147, 3)
    assert_equals_statsmodels(result.to_pandas(), unbalanced, "y", "dose", others)
    fitted = smf.ols(f"y ~ C(dose) + {others}", unbalanced).fit()
    predicted = [fitted.predict(unbalanced.dropna().assign(dose=d)).mean() for d in (0, 1, 2, 4)]
    np.testing.assert_allclose(result.groups().adjusted_mean, predicted)
    f_test = sm.stats.anova_lm(fitted, typ=2).loc["C(dose)", ["F", "PR(>F)"]]
    np.testing.assert_allclose(result.classical().loc[0, ["statistic", "pvalue"]].tolist(), f_test)


def test_a_trend_comes_from_the_linear_model(unbalanced):
    test = cbm.Anova("y ~ dose + baseline", contrasts="trend", variance="pooled")
    row = test.fit(unbalanced).to_pandas().iloc[0]
    fitted = smf.ols("y ~ 0 + C(dose) + baseline", unbalanced).fit()
    expected = fitted.t_test([-0.9, -0.3, 0.3, 0.9, 0])
    assert (row.estimate, row.se) == pytest.approx((expected.effect.item(), expected.sd.item()))


def test_chunks_and_offsets_change_nothing(unbalanced, monkeypatch):
    estimator = cbm.Anova("y ~ dose + block + baseline")
    expected = estimator.fit(unbalanced).to_pandas().statistic
    monkeypatch.setattr(cross_products, "_CHUNK_CELLS", 60)
    monkeypatch.setattr(cross_products, "_KEPT_CELLS", 0)
    monkeypatch.setattr(regressors, "_KEPT_CELLS", 0)
    np.testing.assert_allclose(estimator.fit(unbalanced).to_pandas().statistic, expected, 1e-12)
    far = unbalanced.assign(y=unbalanced.y + 1e9, baseline=unbalanced.baseline + 1e9)
    np.testing.assert_allclose(estimator.fit(far).to_pandas().statistic, expected, 1e-6)


def test_each_gene_has_its_own_model_even_without_some_blocks(unbalanced):
    data = unbalanced[(unbalanced.gene == "g1") | (unbalanced.block != "a")]
    confounded = data[data.gene == "g1"].assign(gene="g3", baseline=lambda rows: rows.dose * 1.0)
    test = cbm.Anova("y ~ dose + block + baseline | gene", variance="pooled")
    result = test.fit(pd.concat([data, confounded]))
    table = result.to_pandas()
    for gene, rows in data.groupby("gene"):
        assert_equals_statsmodels(table[table.gene == gene], rows, "y", "dose", "block + baseline")
    assert table.statistic[table.gene == "g3"].isna().all()
    assert "cannot be told apart" in " ".join(result.notes)


def test_a_known_sigma(unbalanced):
    row = cbm.Anova("y ~ dose + baseline", sigma=2).fit(unbalanced).to_pandas().iloc[0]
    x = np.asarray(patsy.dmatrix("C(dose) + baseline", unbalanced))
    assert (row.se, row.df) == pytest.approx((2 * np.linalg.inv(x.T @ x)[1, 1] ** 0.5, np.inf))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ dose + nested", "'nested' is aliased.*cluster='nested'"),
        ("y ~ dose + I(dose / 3)", "is aliased with the groups"),
        ("y ~ dose + baseline + I(0.1 * baseline + dose)", "is aliased with the groups"),
        ("y ~ dose + I(3 * y)", "exactly|both sides|outcome"),
    ],
)
def test_terms_that_cannot_adjust(unbalanced, formula, message):
    nested = unbalanced.dose.astype(str) + unbalanced.gene
    with pytest.raises(cbm.CbmError, match=message):
        cbm.Anova(formula).fit(unbalanced.assign(nested=nested))


@pytest.mark.parametrize("idle", ["site", "one", "I(2 * baseline)"])
def test_a_term_that_adds_nothing_gets_a_note(unbalanced, idle):
    result = cbm.Anova(f"y ~ dose + baseline + {idle}").fit(unbalanced.assign(site="a", one=0.1))
    expected = cbm.Anova("y ~ dose + baseline").fit(unbalanced).to_pandas()
    pd.testing.assert_frame_equal(result.to_pandas(), expected)
    assert f"{idle!r} changes nothing" in " ".join(result.notes)


def test_block_numbers_get_a_note(unbalanced):
    data = unbalanced.assign(plot=np.arange(150) % 5)
    assert "C(plot)" in cbm.Anova("y ~ dose + plot").fit(data).notes[0]
    assert "C(plot)" not in " ".join(cbm.Anova("y ~ dose + C(plot)").fit(data).notes)


def test_too_many_levels_are_refused():
    data = {"y": np.arange(6000.0) ** 0.5, "g": np.arange(6000) % 2, "id": np.arange(6000) // 2}
    with pytest.raises(cbm.DataError, match=r"3,000 columns.*paired="):
        cbm.Anova("y ~ g + C(id)", weights="w").fit(data | {"w": 1 + data["y"]})
