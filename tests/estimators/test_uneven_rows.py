"""Which errors a linear model takes where its rows weigh unevenly, and models that are wide."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import cbmframe as cbm
from cbmframe.means.fitters.least_squares import sandwich
from cbmframe.reduction import regressors

NUMBERS = ["estimate", "se", "df"]


def textbook(design, y, at=-1):
    """A coefficient's pooled, HC2 and HC3 errors."""
    inverse = np.linalg.pinv(design)
    left, residuals = 1 - np.diag(design @ inverse), y - design @ inverse @ y
    variances = residuals @ residuals / left.sum(), residuals**2 / left, (residuals / left) ** 2
    return [np.sqrt((inverse[at] ** 2 * each).sum()) for each in variances]


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(("power", "kind"), [(0, 1), (1, 2)])
def test_slopes_take_hc2_and_hc3_where_noise_grows(lazy, power, kind):
    rng, g = np.random.default_rng(4), np.repeat([0, 1], 200)
    x = rng.lognormal(size=400)
    y = x**power * rng.normal(size=400)
    data = pl.DataFrame({"y": y, "g": g, "x": x})
    result = cbm.Anova("y ~ g * x").fit(data.lazy() if lazy else data)
    expected = textbook(np.column_stack([g * 0 + 1, g, x, g * x]), y)[kind]
    assert_allclose(result.to_pandas().se.iloc[-1], expected)
    assert "weigh more" in " ".join(result.notes)
    assert ("HC3" in " ".join(result.notes)) == bool(power)
    asked = cbm.Anova("y ~ g * x", variance="welch").fit(data)
    assert ("are too small" in " ".join(asked.notes)) == bool(power)


@pytest.mark.parametrize(("first", "kind"), [(50, 0), (52, 0), (90, 1)])
def test_equal_arms_pool_only_if_sites_split_them_alike(first, kind):
    site, g = np.repeat([0, 1], 100), np.repeat([0, 1, 0, 1], [first, *[100 - first] * 2, first])
    y = np.random.default_rng(0).normal(size=200)
    found = cbm.Anova("y ~ g + C(site)").fit({"y": y, "g": g, "site": site}).to_pandas()
    assert_allclose(found.se, textbook(np.column_stack([g * 0 + 1, site, g]), y)[kind])


def test_chance_imbalance_seldom_ends_pooling():
    rng, g, pooled = np.random.default_rng(0), np.repeat([0, 1], 15), 0
    for _ in range(40):
        data = dict(zip("yxz", rng.normal(size=(3, 30)), strict=True), g=g)
        pooled += cbm.Anova("y ~ g + x + z").fit(data).to_pandas().df[0] == 26
    assert pooled >= 37


@pytest.mark.parametrize(("shift", "pools"), [(0, True), (3, False)])
def test_an_additive_factorial_is_judged_by_its_covariates_alone(shift, pools):
    a, b = np.indices((3, 4, 5))[:2].reshape(2, -1)
    y, x = np.random.default_rng(0).normal(size=(2, 60))
    test = cbm.Anova("y ~ a + C(b) + x", compare=["a", "C(b)"])
    found = test.fit({"y": y, "a": a.astype(str), "b": b, "x": x + shift * a}).to_pandas()
    assert (found.df == 53).all() == pools


def test_slopes_that_must_be_pooled_are_not_guaranteed():
    y, x = np.random.default_rng(0).normal(size=(2, 62))
    result = cbm.Anova("y ~ g * x").fit({"y": y, "x": x, "g": np.repeat([*"abc"], [30, 30, 2])})
    assert not result.guaranteed
    assert "too few rows to show its own" in " ".join(result.notes)


@pytest.mark.parametrize("work", [0, sandwich.MOST_WORK])
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ g + C(block)", {"variance": "pooled"}),
        ("y ~ g + C(block)", {"variance": "welch", "contrasts": "all", "counts": "k"}),
        ("y + z ~ g + x + C(block) + C(k) | half", {"variance": "welch"}),
        ("y ~ g * x + C(block)", {}),
        ("y ~ g * half + C(block)", {"variance": "welch"}),
        ("y ~ g + x + C(block)", {"cluster": "site"}),
        ("y ~ g + C(block)", {"cluster": "block", "scale": "ratio"}),
        ("y ~ g + C(nested)", {}),
    ],
)
def test_centring_on_many_blocks_equals_coding_them(monkeypatch, formula, options, work):
    rng = np.random.default_rng(0)
    block, g, k, half = (rng.integers(0, top, 240) for top in (30, 3, 3, 2))
    x, y, z = rng.normal(size=(3, 240))
    data = {"block": block, "site": block // 3, "g": g.astype(str), "k": k + 1, "x": x}
    data |= {"y": 20 + block % 4 + y * (1 + x * x), "z": np.where(z > 1.5, np.nan, z)}
    data |= {"half": half.astype(str), "nested": block * 3 + g}
    monkeypatch.setattr(sandwich, "MOST_WORK", work)

    def fit():
        try:
            result = cbm.Anova(formula, **options).fit(data)
        except cbm.DataError as error:
            return pd.DataFrame(), pd.DataFrame(), str(error)
        return result.to_pandas(), result.groups(), result.notes

    expected = fit()
    monkeypatch.setattr(regressors, "_MANY_LEVELS", 0)
    found = fit()
    for at in (0, 1):
        pd.testing.assert_frame_equal(found[at], expected[at], rtol=1e-7)
    assert found[2] == expected[2]
    assert len(found[0]) or "'nested' is aliased" in found[2].replace("C(nested)", "nested")


def test_thousands_of_blocks_give_the_paired_t_test():
    y = np.random.default_rng(0).normal(size=(5000, 2))
    data = {"y": y.ravel(), "g": np.tile([0, 1], 5000), "block": np.arange(10_000) // 2}
    found = cbm.Anova("y ~ g + C(block)").fit(data).to_pandas()
    assert_allclose(found.statistic, stats.ttest_rel(y[:, 1], y[:, 0]).statistic)
    assert found.df[0] == 4999


def test_all_pairs_of_many_clustered_groups_are_welch_s_on_the_clusters_means():
    y, rows = np.random.default_rng(0).normal(size=(70, 6, 3)), np.arange(1260)
    data = {"y": y.ravel(), "g": np.char.zfill((rows // 18).astype(str), 2), "id": rows // 3}
    found = cbm.Anova("y ~ C(g)", cluster="id", contrasts="all").fit(data).to_pandas()
    first, second = y.mean(axis=2)[np.array(np.triu_indices(70, 1))]
    assert_allclose(found.statistic, stats.ttest_ind(second, first, axis=1).statistic)
    assert found.df.between(5 - 1e-9, 10 + 1e-9).all()


def test_a_factorial_too_wide_to_hold_is_refused_with_a_way_out():
    a, b = np.indices((50, 50, 4))[:2].reshape(2, -1).astype(str)
    a, b = np.char.add("a", a), np.char.add("b", b)
    data = {"y": np.random.default_rng(0).normal(size=10_000), "a": a, "b": b}
    with pytest.raises(cbm.DataError, match=r"limit is 50,000,000.*control="):
        cbm.Anova("y ~ a * b").fit(data)
    result = cbm.Anova("y ~ a * b", control={"a": "a0", "b": "b0"}).fit(data)
    assert len(result.to_polars()) == 49 + 49 + 49**2


@pytest.mark.parametrize("more", [{}, {"min_effect": (0.8, 1.25)}])
@pytest.mark.parametrize("formula", ["e / t ~ g + x", "e ~ g + x"])
def test_an_adjusted_ratio_of_rates_has_no_end_below_zero(formula, more):
    rng, g, ends = np.random.default_rng(0), np.repeat([0, 1], 8), []
    test = cbm.Anova(formula, distribution="poisson", scale="ratio", **more)
    for rates in [(3, 0.2), (0.3, 0.3), (2, 0.5)] * 3:
        data = {"e": rng.poisson(np.take(rates, g)), "t": rng.uniform(1, 2, 16), "g": g}
        interval = test.fit(data | {"x": rng.normal(size=16) + g}).confint()
        ends.append(interval[["lower", "upper"]].to_numpy()[0])
    low, high = np.transpose(ends)
    assert low.min() == 0 and (high > low).all()


def test_a_clearly_negative_adjusted_rate_withdraws_the_promise():
    x, g = np.append(np.arange(20.0), np.arange(20.0) + 30), np.repeat([0, 1], 20)
    data = {"e": np.random.default_rng(0).poisson(10 * (x - 30 * g) + 1), "g": g, "x": x}
    result = cbm.Anova("e ~ g + x", distribution="poisson", scale="ratio").fit(data)
    assert not result.guaranteed and "clearly below 0" in " ".join(result.notes)
    assert (result.confint()[["lower", "upper"]] >= 0).all(axis=None)
