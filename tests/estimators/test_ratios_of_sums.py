"""Outcomes written `a / b`, against tea-tasting and the delta method done by hand."""

import runpy

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import cbmframe as cbm
from cbmframe.formula.parser import parse_formula
from cbmframe.reduction.pipeline import read_sample
from cbmframe.reduction.records import Request

D = cbm.DirectionalTest


@pytest.fixture(scope="module")
def visitors(reference):
    return runpy.run_path(str(reference / "ratio_metrics.py"))["visitors"]()


@pytest.fixture(scope="module")
def few(visitors):
    data = visitors.groupby("arm").head(150).copy()
    return data.assign(id=data.groupby("arm").cumcount(), x=np.arange(300) % 11)


def linearised(data):
    by_arm = data.groupby("arm")
    ratio = by_arm.revenue.transform("sum") / by_arm.sessions.transform("sum")
    return ratio + (data.revenue - ratio * data.sessions) / by_arm.sessions.transform("mean")


@pytest.mark.parametrize(("scale", "column", "null"), [("difference", "", 0), ("ratio", "rel_", 1)])
def test_lifts_and_ratio_metrics_are_tea_tastings(visitors, reference, scale, column, null):
    expected = pd.read_csv(reference / "ratio_metrics.csv")
    formula = f"{' + '.join(expected.metric)} ~ arm"
    result = D(formula, scale=scale, multiplicity="none").fit(visitors)
    theirs = expected[[f"{column}effect_size{end}" for end in ("", "_ci_lower", "_ci_upper")]]
    ours = result.confint(0.95)[["estimate", "lower", "upper"]].to_numpy() - null
    width = ours[:, 2:] - ours[:, 1:2]
    assert_allclose(ours[:, 0], theirs.iloc[:, 0], 1e-8)
    assert_allclose(ours / width, theirs / width, atol=0.003)
    if scale == "difference":
        assert_allclose(result.to_pandas().statistic[1:], expected.statistic[1:], 1e-8)


@pytest.mark.parametrize(
    ("right", "options"), [("arm", {}), ("arm", {"paired": "id"}), ("arm + x", {})]
)
def test_a_ratio_is_tested_as_its_linearised_rows(few, right, options):
    ours, expected = (
        D(f"{left} ~ {right}", **options).fit(few.assign(z=linearised(few))).to_pandas()
        for left in ("revenue / sessions", "z")
    )
    columns = ["estimate", "se", "df", "level_higher"]
    assert_allclose(ours[columns], expected[columns], 1e-7)


def test_skewness_is_that_of_the_linearised_rows(few):
    sample = read_sample(few, Request(parse_formula("revenue / sessions ~ arm")), {})
    assert_allclose(sample.observed.skewness[0], linearised(few).groupby(few.arm).agg(stats.skew))


def test_inside_i_it_is_a_mean_of_ratios(few):
    sums, means = (
        D(f"{y} ~ arm").fit(few).groups() for y in ("orders/sessions", "I(orders/sessions)")
    )
    assert_allclose(sums["mean"], few.groupby("arm").orders.sum() / sums.denominator)
    assert_allclose(sums.denominator, few.groupby("arm").sessions.sum())
    assert_allclose(means["mean"], (few.orders / few.sessions).groupby(few.arm).mean())


def test_a_row_needs_both_parts(few):
    holes = few.assign(revenue=few.revenue.mask(few.x == 0), sessions=few.sessions.mask(few.x == 1))
    test = D("revenue/sessions ~ arm", scale={"revenue/sessions": "ratio"})
    assert test.fit(holes).n_dropped == (few.x < 2).sum()
    assert_allclose(*(test.fit(data).to_pandas().se for data in (holes, few[few.x >= 2])))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("revenue / 100 ~ arm", {}, "inside I"),
        ("revenue / I(-sessions) ~ arm", {}, "more than 0"),
        ("revenue / sessions ~ arm", {"scale": "standardized"}, "no SD of its own"),
        ("orders / sessions ~ arm", {"success": 1}, "no label for success"),
    ],
)
def test_refusals(few, formula, options, message):
    with pytest.raises(cbm.CbmError, match=message):
        D(formula, **options).fit(few)


@pytest.mark.parametrize(
    "options", [{"cluster": "id"}, {"cluster": "id", "distribution": "binomial"}]
)
def test_a_group_with_nothing_to_divide_by_leaves_the_others_as_they_are(options):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.arange(120) % 3, "id": np.arange(120) % 30})
    data["n"] = rng.integers(5, 20, 120) * (data.g > 0)
    data["k"] = rng.binomial(data.n, 0.2 * data.g)
    test = cbm.Anova("k / n ~ g", **options)
    whole, rest = test.fit(data), test.fit(data[data.g > 0])
    pd.testing.assert_frame_equal(whole.to_pandas(), rest.to_pandas())
    pd.testing.assert_frame_equal(whole.groups(), rest.groups())
