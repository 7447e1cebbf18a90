"""Intervals, ratios, ranges and counts in a monitor, against plain NumPy and SciPy."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import cbmframe as cbm

SHY = {"alpha": 1e-9, "beta": 1e-9}  # so that a monitor takes every row


def two(a, b):
    return {"arm": ["a"] * len(a) + ["b"] * len(b), "y": np.concatenate([a, b])}


def first(result):
    return result.to_pandas().iloc[0]


def said(result):
    return " ".join(str(result).split())


def mixture_odds(steps):
    """The t density under a unit normal prior on the standardised mean, over that under none."""
    n, t = len(steps), stats.ttest_1samp(steps, 0).statistic
    return stats.t.pdf(t, n - 1, scale=np.sqrt(1 + n)) / stats.t.pdf(t, n - 1)


@pytest.mark.parametrize("scale", ["difference", "ratio"])
def test_an_interval_ends_where_the_mixture_rejects(scale):
    a, b = np.random.default_rng(0).normal([[10], [11]], 2, (2, 60))
    test = cbm.DirectionalTest("y ~ arm", scale=scale, distribution="normal", **SHY)
    table = test.sequential().update(two(a, b)).confint(0.9)
    assert table.attrs["level"] == 0.9
    for end in table.loc[0, ["lower", "upper"]]:
        assert mixture_odds(b - end * a if scale == "ratio" else b - a - end) == pytest.approx(10)
    expected = b.mean() / a.mean() if scale == "ratio" else b.mean() - a.mean()
    assert table["estimate"][0] == pytest.approx(expected)


def test_a_known_sd_gives_the_normal_mixture_and_a_family_shares_the_level():
    y = np.random.default_rng(1).normal(size=(4, 50))
    test = cbm.DirectionalTest("y ~ 1 | s", sigma=1, **SHY)
    table = test.sequential().update({"y": y.ravel(), "s": np.arange(4).repeat(50)}).confint(0.95)
    reach = np.sqrt(51 * np.log(51 / (0.05 / 4) ** 2)) / 50  # Robbins (1970)
    assert table["upper"].to_numpy() == pytest.approx(y.mean(axis=1) + reach)


def test_a_ratio_of_logarithms_is_that_of_geometric_means():
    a, b = np.random.default_rng(2).lognormal([[0], [0.1]], 0.3, (2, 200))
    options = {"min_effect": (0.8, 1.25), "scale": "ratio"}
    ratio = cbm.DirectionalTest("log2(y) ~ arm", **options).sequential().update(two(a, b))
    plain = cbm.DirectionalTest("log(y) ~ arm", min_effect=np.log(1.25)).sequential()
    plain = plain.update(two(a, b))
    assert first(ratio)["n_used"] == first(plain)["n_used"] < 200
    ends = ["estimate", "lower", "upper"]
    assert ratio.confint()[ends].to_numpy() == pytest.approx(np.exp(plain.confint()[ends]))


@pytest.mark.parametrize(
    ("options", "ends"),
    [({"min_effect": (-1, 2)}, (-1, 2)), ({"min_effect": "10%"}, (0.9, 1.1))],
)
def test_margins_are_weighed_by_their_own_t(options, ends):
    a, b = np.random.default_rng(3).normal([[10], [10.4]], 2, (2, 40))
    test = cbm.DirectionalTest("y ~ arm", distribution="normal", **options, **SHY)
    row = first(test.sequential().update(two(a, b)))
    steps = [b - a - x for x in (-1, 0, 2)] if ends[0] < 0 else [b - x * a for x in (0.9, 1, 1.1)]
    weights = (1 + stats.ttest_1samp(steps, 0, axis=1).statistic ** 2 / 39) ** (-39 / 2)
    found = row[["post_lower", "post_equal", "post_higher"]].to_numpy(float)
    assert found == pytest.approx(weights / weights.sum())


def test_a_reference_near_zero_leaves_a_ratio_undecided():
    a, b = np.random.default_rng(4).normal([[0], [3]], 1, (2, 50))
    result = cbm.DirectionalTest("y ~ arm", scale="ratio").sequential().update(two(a, b))
    assert result.verdict == "undecided" and "not clearly above 0" in said(result)
    assert np.isinf(result.confint()[["lower", "upper"]]).all(axis=None)


@pytest.mark.parametrize(("side", "closed"), [("higher", "lower"), ("lower", "upper")])
def test_a_one_sided_interval_is_open_at_one_end(side, closed):
    y = np.random.default_rng(5).normal(size=30)
    result = cbm.DirectionalTest("y ~ 1", alternative=side).sequential().update({"y": y})
    finite = np.isfinite(result.confint().loc[0, ["lower", "upper"]].astype(float))
    assert finite[finite].index.tolist() == [closed]
    both = cbm.DirectionalTest("y ~ 1").sequential().update({"y": y})
    pd.testing.assert_frame_equal(result.confint(0.9), both.confint(0.9))
    barred = result.multipliers().set_index("region")["multiplier"].isna()
    assert barred[barred].index.tolist() == [closed.replace("upper", "higher")]


def test_letters_follow_the_decisions_so_far():
    y = np.random.default_rng(5).normal([0, 3, 0], 1, (40, 3))
    monitor = cbm.Anova("y ~ g").sequential()
    with pytest.raises(cbm.CbmError, match="must wait"):
        monitor.result.letters()
    table = monitor.update({"g": list("pqr") * 40, "y": y.ravel()}).letters().set_index("group")
    assert table["letters"].to_dict() == {"p": "b", "q": "a", "r": "b"}
    assert table["mean"].tolist() == pytest.approx(sorted(y.mean(axis=0)))


@pytest.mark.parametrize("law", ["binomial", "poisson"])
@pytest.mark.parametrize(("scale", "null"), [("difference", 0.02), ("ratio", 1.3)])
def test_totals_are_judged_by_their_profile_likelihood(law, scale, null):
    rows = {"arm": ["a", "b"], "x": [31, 64], "n": [400, 500]}
    test = cbm.DirectionalTest("x / n ~ arm", distribution=law, scale=scale, null=null, **SHY)
    x, n = np.array(rows["x"]), np.array(rows["n"])

    def log_likelihood(rates):
        is_binomial = law == "binomial"
        return sum(
            stats.binom.logpmf(x, n, rates) if is_binomial else stats.poisson.logpmf(x, n * rates)
        )

    best = optimize.minimize_scalar(
        lambda p: -log_likelihood(np.array([p, p * null if scale == "ratio" else p + null])),
        bounds=(0.01, 0.5),
        options={"xatol": 1e-10},
    )
    deviance = 2 * (log_likelihood(x / n) + best.fun)
    assert first(test.sequential().update(rows))["statistic"] ** 2 == pytest.approx(deviance)


def test_totals_agree_with_their_rows():
    y = np.random.default_rng(6).random((2, 6, 50)) < 0.3
    options = {"distribution": "binomial", "min_effect": 0.02, **SHY}
    rows = cbm.DirectionalTest("y ~ arm", **options).sequential().update(two(*y.reshape(2, -1)))
    totals = cbm.DirectionalTest("y / n ~ arm", **options).sequential()
    totals = totals.update(two(*y.sum(axis=2)) | {"n": [50] * 12})
    for name in ("estimate", "statistic", "post_equal", "n"):
        assert first(totals)[name] == pytest.approx(first(rows)[name])


@pytest.mark.parametrize(
    ("formula", "law", "rows"),
    [
        ("y ~ arm", "binomial", {"y": [0, 2]}),
        ("y ~ arm", "poisson", {"y": [0.5, 2]}),
        ("y / n ~ arm", "binomial", {"y": [3, 2], "n": [2, 5]}),
        ("y / n ~ arm", "poisson", {"y": [3, 2], "n": [0, 5]}),
    ],
)
def test_values_that_the_law_cannot_give_are_refused(formula, law, rows):
    monitor = cbm.DirectionalTest(formula, distribution=law).sequential()
    with pytest.raises(cbm.DataError, match=f'distribution="{law}"|without trials'):
        monitor.update({"arm": ["a", "b"], **rows})


def test_overdispersed_totals_are_widened_and_withdraw_the_promise():
    rng = np.random.default_rng(7)
    y = rng.binomial(1000, rng.beta(10, 90, (2, 30)))
    monitor = cbm.DirectionalTest("y / n ~ arm", distribution="binomial", **SHY).sequential()
    result = monitor.update(two(*y) | {"n": [1000] * 60})
    assert "vary more than binomial" in said(result) and not result.guaranteed


@pytest.mark.parametrize("law", ["auto", "binomial"])
def test_rates_are_never_equal_without_a_margin(law):
    y = np.random.default_rng(8).random(400) < 0.3
    test = cbm.DirectionalTest("y ~ arm", distribution=law, omega0=0.01)
    result = test.sequential(every=100).update(two(y, y[::-1]))
    assert result.verdict == "undecided" and 'never "equal" without min_effect' in said(result)


def test_text_counts_as_its_ones_and_a_third_label_is_refused(tmp_path):
    y = np.random.default_rng(9).random(80) < 0.4
    rows = pd.DataFrame({"arm": ["a", "b"] * 40, "y": y})
    expected = cbm.DirectionalTest("y ~ arm", **SHY).sequential().update(rows).to_pandas()
    for labels, success in ((["No", "YES"], None), (["lost", "won"], "won")):
        monitor = cbm.DirectionalTest("y ~ arm", success=success, **SHY).sequential()
        text = rows.assign(y=np.array(labels)[1 * y])
        for start in range(0, 80, 2):
            monitor.update(text[start : start + 2])
        pd.testing.assert_frame_equal(monitor.result.to_pandas(), expected)
    monitor.save(tmp_path / "m.json")
    with pytest.raises(cbm.DataError, match=r"'lost'.*'pending'"):
        cbm.load(tmp_path / "m.json").update({"arm": ["a"], "y": ["pending"]})


def test_each_outcome_has_its_own_options():
    rng = np.random.default_rng(10)
    rows = {"arm": ["a", "b"] * 150, "paid": 1.0 * (rng.random(300) < 0.3)}
    rows |= {"spent": rng.lognormal(3, 1, 300), "calls": rng.poisson(2, 300)}
    options = {
        "min_effect": {"paid": 0.05, "spent": "20%"},
        "distribution": {"spent": "skewed", "calls": "poisson"},
    }
    common = {"multiplicity": "none"}
    together = cbm.DirectionalTest("paid + spent + calls ~ arm", **options, **common)
    table = together.sequential().update(rows).to_pandas()
    for place, name in enumerate(["paid", "spent", "calls"]):
        own = {option: given[name] for option, given in options.items() if name in given}
        alone = first(cbm.DirectionalTest(f"{name} ~ arm", **own).sequential().update(rows))
        for column in ("estimate", "statistic", "level_higher", "level_equal", "n_used"):
            assert table[column][place] == pytest.approx(alone[column])
    wide = cbm.DirectionalTest("paid + spent ~ arm", min_effect=1000).sequential().update(rows)
    assert "wider than the whole range" in said(wide)


def test_no_look_comes_before_min_n():
    y = np.random.default_rng(11).normal(5, 1, 40)
    monitor = cbm.DirectionalTest("y ~ 1").sequential(every=10, min_n=25)
    assert monitor.update({"y": y[:24]}).verdict == "undecided"
    assert first(monitor.update({"y": y[24:]}))["n_used"] == 25
    with pytest.raises(cbm.OptionError, match="lower min_n"):
        cbm.DirectionalTest("y ~ 1").sequential(max_n=10, min_n=25)


def test_skew_is_allowed_for_or_the_promise_is_withdrawn():
    y = {"y": np.random.default_rng(12).lognormal(size=300)}
    default = cbm.DirectionalTest("y ~ 1", null=1.65).sequential().update(y)
    assert not default.guaranteed and 'distribution="skewed"' in said(default)
    assert "held to" not in said(default)
    guarded = cbm.DirectionalTest("y ~ 1", null=1.65, distribution="skewed").sequential().update(y)
    assert guarded.guaranteed and "Skew was allowed for" in said(guarded)


def test_an_early_stop_says_that_skew_went_unchecked_unless_it_cancels():
    a, b = np.random.default_rng(13).normal([[0], [6]], 1, (2, 12))
    one = cbm.DirectionalTest("y ~ 1").sequential().update({"y": b})
    assert one.done and one.guaranteed and "too early to check for skew" in said(one)
    assert "skew" not in said(cbm.DirectionalTest("y ~ arm").sequential().update(two(a, b)))
    alike = cbm.DirectionalTest("y ~ arm", min_effect=4).sequential().update(two(a, b - 6))
    assert alike.verdict == "equal" and "too early to check for skew" in said(alike)
    waiting = cbm.DirectionalTest("y ~ 1", distribution="skewed").sequential().update({"y": b})
    assert not waiting.done and "Looks begin once 20" in said(waiting)


@pytest.mark.parametrize(
    ("formula", "options", "instead"),
    [
        ("y ~ arm", {"scale": "standardized"}, "outcome's units"),
        ("y ~ arm * site", {}, "after '.'"),
        ("y / n ~ arm", {}, r"I\(a / b\)"),
        ("y ~ arm", {"multiplicity": "stepdown"}, '"equal"'),
        ("y ~ arm", {"multiplicity": "fdr"}, '"equal"'),
        ("y ~ arm", {"variance": "moderated"}, "Leave variance out"),
        ("y ~ arm", {"variance": "calibrated"}, "Leave variance out"),
        ("y ~ arm + (1 | school)", {}, "one row for each cluster"),
        ("y ~ arm", {"paired": "id"}, "DirectionalTest"),
        ("y ~ arm", {"weights": "w"}, "fit"),
        ("y ~ arm", {"counts": "n"}, "events / trials"),
        ("y ~ arm", {"scale": "ratio", "sigma": 1}, "logarithm"),
    ],
)
def test_what_a_monitor_cannot_do_is_refused_at_once(formula, options, instead):
    with pytest.raises(cbm.CbmError, match=instead):
        cbm.Anova(formula, **options).sequential()


@pytest.mark.parametrize(
    ("options", "given", "effect"),
    [
        ({"min_effect": (0.8, 1.25), "scale": "ratio"}, {"base": 5, "sd": 2}, 1.25),
        ({"min_effect": 0.15}, {"base": 0.3}, 0.1),
        ({"min_effect": 0.15, "distribution": "binomial"}, {"base": 0.3}, 0.1),
        ({"min_effect": "30%", "distribution": "poisson"}, {"base": 2}, 1.2),
    ],
    ids=["ratio", "0/1", "binomial", "poisson"],
)
@pytest.mark.slow
def test_a_plan_foresees_what_raw_rows_do(options, given, effect):
    rng, base, shape = np.random.default_rng(14), given["base"], (2, 1500, 500)
    means = np.array([base, base * effect if effect > 1 else base + effect])[:, None, None]
    y = rng.normal(means, 2, shape) if "sd" in given else rng.poisson(means, shape)
    y = rng.random(shape) < means if base < 1 else y
    rows = two(*y.reshape(2, -1)) | {"run": np.tile(np.arange(1500).repeat(500), 2)}
    test = cbm.DirectionalTest("y ~ arm | run", multiplicity="none", **options)
    real = test.sequential(max_n=500).update(rows).to_pandas()
    monitor = cbm.DirectionalTest("y ~ arm", **options).sequential(max_n=500)
    plan = monitor.operating_characteristics(effect, n_resamples=4000, **given).iloc[0]
    assert plan["higher"] == pytest.approx((real["decision"] == "higher").mean(), abs=0.035)
    assert plan["expected_n"] == pytest.approx(real["n_used"].mean(), rel=0.06)


@pytest.mark.parametrize("spread", [0, 0.5])
@pytest.mark.parametrize(("null", "least", "most"), [(0.1, 0, 0.05), (1, 0.95, 1)])
def test_a_run_of_zeros_does_not_rule_out_a_small_ratio(spread, null, least, most):
    """The true ratio is 0.1. Fieller's statistic alone rejects it in 45% of such studies."""
    rng, group = np.random.default_rng(1), np.tile([0, 1], 100 * 200)
    y = (rng.random(len(group)) < np.where(group, 0.05, 0.5)) * rng.lognormal(0, spread, len(group))
    test = cbm.DirectionalTest("y ~ g | study", scale="ratio", null=null, multiplicity="none")
    result = test.sequential().update({"g": group, "y": y, "study": np.arange(200).repeat(200)})
    assert least <= (result.to_pandas().decision == "lower").mean() <= most
