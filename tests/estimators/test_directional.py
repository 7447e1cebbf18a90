import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import cbmframe as cbm


@pytest.fixture
def sleep(example_data):
    return pd.read_csv(example_data / "sleep.csv")


def test_one_sample_against_a_null(sleep):
    result = cbm.DirectionalTest("extra ~ 1", null=3).fit(sleep)
    row, expected = result.to_pandas().iloc[0], stats.ttest_1samp(sleep.extra, 3)
    assert (row.statistic, row.df, row.n) == pytest.approx((expected.statistic, 19, 20))
    assert row.estimate == pytest.approx(sleep.extra.mean())
    assert "lower than 3: 1.54" in result.summary().verdict


def test_pairs_and_groups_equal_scipys(sleep):
    second, first = sleep.extra[sleep.drug == 2], sleep.extra[sleep.drug == 1]
    for options, expected in (
        ({"paired": "patient"}, stats.ttest_rel(second, first)),
        ({"variance": "pooled"}, stats.ttest_ind(second, first)),
        ({}, stats.ttest_ind(second, first, equal_var=False)),
        ({"paired": "patient", "null": 1}, stats.ttest_rel(second - 1, first)),
    ):
        row = cbm.DirectionalTest("extra ~ drug", **options).fit(sleep).to_pandas().iloc[0]
        assert (row.statistic, row.df) == pytest.approx((expected.statistic, expected.df))
        assert (row.group, row.reference) == (2, 1)


def test_with_pairs_sigma_is_the_sd_of_the_differences(sleep):
    result = cbm.DirectionalTest("extra ~ drug", paired="patient", sigma=2).fit(sleep)
    assert result.to_pandas().se[0] == pytest.approx(2 / 10**0.5)
    assert result.groups()["mean"].tolist() == pytest.approx([0.75, 2.33])


def test_pairs_are_matched_by_id():
    data = {"y": [1, 5, 9, 12, 2, 7, 4], "when": [0, 0, 0, 1, 1, 1, 1], "id": list("abccabd")}
    result = cbm.DirectionalTest("y ~ when", paired="id").fit(data)
    assert result.to_pandas().loc[0, ["statistic", "df"]].tolist() == pytest.approx([3.464102, 2])
    assert (result.n_obs, result.n_dropped) == (6, 1)
    assert "1 row dropped" in str(result)


def test_several_outcomes_share_one_family(sleep):
    sleep["worse"] = -sleep.extra
    alone = cbm.DirectionalTest("extra ~ drug", paired="patient").fit(sleep).to_pandas()
    both = cbm.DirectionalTest("extra + worse ~ drug", paired="patient").fit(sleep)
    assert both.verdicts().values.tolist() == [["extra", "higher"], ["worse", "lower"]]
    assert both.to_pandas().level_higher[0] == pytest.approx(2 * alone.level_higher[0])


def test_thousands_of_genes_keep_their_labels():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(3000, 2, 10))
    y[:5, 1] += 9
    gene, group, _ = np.indices(y.shape).reshape(3, -1)
    data = pd.DataFrame({"y": y.ravel(), "group": group, "gene": [f"g{i:04}" for i in gene]})
    result = cbm.DirectionalTest("y ~ group | gene").fit(data.sample(frac=1, random_state=0))
    table = result.to_pandas()
    np.testing.assert_allclose(table.statistic, stats.ttest_ind(y[:, 1], y[:, 0], axis=1).statistic)
    assert table.gene[table.decision == "higher"].tolist() == [f"g000{i}" for i in range(5)]
    counts, strongest = result.summary().tables[:2]
    assert counts.rows[0][2] == "5"
    assert {row[0] for row in strongest.rows[:5]} == {f"g000{i}" for i in range(5)}


def test_three_groups_are_sent_to_anova(example_data):
    with pytest.raises(cbm.DataError, match=r"'dose' has 3.*Anova"):
        cbm.DirectionalTest("len ~ dose").fit(example_data / "toothgrowth.csv")


def test_regression_coefficients(example_data):
    model = smf.ols("len ~ dose + supp", pd.read_csv(example_data / "toothgrowth.csv")).fit()
    test = cbm.DirectionalTest(min_effect=1, rule="pairwise")
    table = test.fit_estimates(model.params, model.bse[::-1], df=model.df_resid).to_pandas()
    assert table.outcome.tolist() == model.params.index.tolist()
    claimed = np.minimum(table.level_lower, table.level_higher)
    np.testing.assert_allclose(claimed, 2 * 3 * model.pvalues)


def test_missing_estimates_are_undecided():
    estimates = np.array([9.0, np.nan, 9.0])
    result = cbm.DirectionalTest().fit_estimates(estimates, [1, 1, 0], n=10, labels=list("abc"))
    estimates[0] = 0
    assert result.to_pandas().estimate[0] == 9
    assert result.verdicts().verdict.tolist() == ["higher", "undecided", "undecided"]
    assert "'b'" in result.notes[0]
    with pytest.raises(cbm.CbmError, match="no groups"):
        result.groups()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"n": None}, "min_effect"),
        ({"estimate": []}, "empty"),
        ({"estimate": ["a", "b"]}, "estimate must hold numbers"),
        ({"estimate": [[1, 2]]}, "one column"),
        ({"estimate": [1, np.inf]}, "position 1"),
        ({"se": [1, -1]}, "se must be positive"),
        ({"se": [1, 1, 1]}, "se has 3 values"),
        ({"n": 0}, "n must be positive"),
        ({"df": [5, 0]}, "df must be"),
        ({"labels": ["a"]}, "labels"),
        (
            {"estimate": pd.Series([1, 2]), "se": pd.Series([1, 1], index=[1, 2])},
            "different labels",
        ),
    ],
)
def test_bad_estimates(arguments, message):
    with pytest.raises(cbm.CbmError, match=message):
        cbm.DirectionalTest().fit_estimates(**{"estimate": [1, 2], "se": 1, "n": 5} | arguments)
