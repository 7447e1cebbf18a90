"""compare="a | b": the effect of one factor at each level of another."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import cbmframe as cbm


@pytest.fixture(scope="module")
def warpbreaks(example_data):
    return pd.read_csv(example_data / "warpbreaks.csv")


def test_they_have_the_whole_models_error(warpbreaks):
    """As emmeans gives for pairs(emmeans(fit, ~ wool | tension))."""
    test = cbm.Anova("breaks ~ wool * tension", compare="wool | tension", variance="pooled")
    table = test.fit(warpbreaks).to_pandas().set_index("tension")
    assert set(table["term"]) == {"wool | tension"}
    assert_allclose(table.loc[["L", "M", "H"], "estimate"], [-16.3333, 4.7778, -5.7778], 1e-4)
    assert_allclose(table[["se", "df"]], [[5.1573, 48]] * 3, 1e-4)


def test_they_and_their_f_tests_are_those_of_the_nested_model(warpbreaks):
    rows = warpbreaks.assign(x=np.random.default_rng(0).normal(size=54)).drop([0, 1, 30])
    model = smf.ols("breaks ~ 0 + wool / tension + x", rows).fit()
    test = cbm.Anova(
        "breaks ~ wool * tension + x", compare="tension | wool", variance="pooled", control="H"
    )
    result = test.fit(rows)
    table = result.to_pandas()
    names = [
        f"wool[{w}]:tension[T.{t}]" for w, t in zip(table["wool"], table["group"], strict=True)
    ]
    assert_allclose(table[["estimate", "se"]], np.c_[model.params[names], model.bse[names]])
    slices = [model.f_test(np.eye(7)[model.params.index.isin(names[at : at + 2])]) for at in (0, 2)]
    found = result.classical()
    assert list(found["wool"]) == ["A", "B"]
    assert_allclose(found["pvalue"], [each.pvalue for each in slices])


def test_each_level_has_its_own_verdict_and_letters(warpbreaks):
    result = cbm.Anova(
        "breaks ~ wool * tension", compare=["tension | wool", "wool"], variance="pooled"
    ).fit(warpbreaks)
    verdicts = result.verdicts()
    assert verdicts["verdict"].tolist() == ["differ", "undecided", "undecided"]
    assert verdicts["wool"].isna().tolist() == [False, False, True]
    letters = result.letters().dropna(subset="wool").set_index(["wool", "group"])
    means = warpbreaks.groupby(["wool", "tension"])["breaks"].mean()
    assert_allclose(letters["mean"], means[letters.index])
    assert letters.loc["A", "letters"].to_dict() == {"L": "a", "M": "b", "H": "b"}
    assert "at wool A" in result.summary().verdict and "tension at each wool" in str(result)


def test_other_factors_are_averaged_and_numbers_are_levels():
    rng = np.random.default_rng(1)
    rows = pd.DataFrame({name: rng.integers(k, size=400) for name, k in zip("abc", (2, 3, 2))})  # noqa: B905
    rows["y"] = rng.normal(rows["a"] * rows["b"])
    cells = rows.groupby(["b", "c", "a"])["y"].mean().unstack().diff(axis=1)[1]
    for compare, expected in (("a | b", cells.groupby("b").mean()), ("a | b + c", cells)):
        table = cbm.Anova("y ~ a * b * C(c)", compare=compare.replace("c", "C(c)")).fit(rows)
        assert_allclose(table.to_pandas()["estimate"], expected)


@pytest.mark.parametrize(
    ("compare", "cause"),
    [("wool | wool", "both sides"), ("wool | loom", "not a term"), ("wool |", "not a term")],
)
def test_what_cannot_be_meant_is_refused(compare, cause):
    with pytest.raises(cbm.OptionError, match=cause):
        cbm.Anova("breaks ~ wool * tension", compare=compare)
