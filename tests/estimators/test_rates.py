"""Binomial and Poisson outcomes, against scipy and direct enumeration."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

import cbmframe as cbm
from cbmframe.cli import main

D = cbm.DirectionalTest


def rows(events, sizes):
    y = np.concatenate([np.arange(n) < k for k, n in zip(events, sizes, strict=True)]) * 1
    return pd.DataFrame({"y": y, "g": np.repeat(list("abcd")[: len(sizes)], sizes)})


def totals(events, sizes, distribution="binomial", estimator=D, **options):
    data = {"k": events, "n": sizes, "g": list("abcd")[: len(sizes)]}
    return estimator("k / n ~ g", distribution=distribution, **options).fit(data)


def first(result):
    return result.to_pandas().iloc[0]


def upper_tail(result):
    return stats.norm.sf(first(result).statistic)


def numbers(result):
    return result.to_pandas().select_dtypes(float).to_numpy()


def ends(result, level=None):
    return result.confint(level)[["lower", "upper"]].to_numpy()[0]


def said(result, words):
    return any(words in note for note in result.notes)


@pytest.mark.parametrize(("events", "trials"), [(0, 300), (9, 300), (5, 5), (10_400, 10**6)])
def test_one_proportion_is_clopper_and_pearsons(events, trials):
    result = D("k / n ~ 1", distribution="binomial", null=0.01).fit({"k": [events], "n": [trials]})
    assert_allclose(ends(result, 0.95), stats.binomtest(events, trials).proportion_ci(), 1e-5)
    tail = stats.binom.sf(events - 1, trials, 0.01)
    assert events == 0 or upper_tail(result) == pytest.approx(tail, 1e-4)


def test_one_poisson_rate_is_garwoods():
    result = D("k / t ~ 1", distribution="poisson", null=1).fit({"k": [7], "t": [2.5]})
    assert_allclose(ends(result, 0.9), stats.chi2.ppf([0.05, 0.95], [14, 16]) / 5, 1e-5)


def test_two_poisson_rates_are_binomial_given_their_sum():
    result = totals([11, 23], [800.0, 650.5], "poisson", scale="ratio")
    test = stats.binomtest(23, 34, 650.5 / 1450.5, "greater")
    assert upper_tail(result) == pytest.approx(test.pvalue, 1e-5)
    share = np.array(stats.binomtest(23, 34).proportion_ci())
    assert_allclose(ends(result, 0.95), share / (1 - share) * 800 / 650.5, 1e-5)


def test_pairs_are_mcnemars():
    before = np.repeat([1, 0, 1, 0], [20, 12, 3, 15])
    after = np.repeat([1, 1, 0, 0], [20, 12, 3, 15])
    data = {"y": [*before, *after], "g": np.repeat([0, 1], 50), "id": [*range(50)] * 2}
    result = D("y ~ g", paired="id").fit(data)
    assert first(result).estimate == pytest.approx(0.18)
    assert 2 * upper_tail(result) == pytest.approx(stats.binomtest(12, 15).pvalue)


@pytest.mark.parametrize(("y", "n", "x", "m"), [(10, 200, 4, 20), (1, 12, 6, 10), (30, 90, 40, 80)])
def test_two_proportions_lie_between_the_estimated_and_the_maximised_tail(y, n, x, m):
    ys, xs = np.meshgrid(np.arange(n + 1), np.arange(m + 1), indexing="ij")

    def fit(k, size):
        return special.xlogy(k, k / size) + special.xlogy(size - k, 1 - k / size)

    root = np.sign(xs / m - ys / n) * np.abs(fit(ys, n) + fit(xs, m) - fit(xs + ys, m + n)) ** 0.5
    rates = np.append((x + y) / (m + n), np.linspace(0, 1, 401))[:, None]
    masses = [stats.binom.pmf(np.arange(size + 1), size, rates) for size in (n, m)]
    tails = ((masses[0] @ (root >= root[y, x] - 1e-9)) * masses[1]).sum(axis=1)
    assert 0.9999 * tails[0] <= upper_tail(totals([y, x], [n, m])) <= 1.001 * tails.max()


def test_a_small_group_without_events_is_not_lower():
    result = D("y ~ g").fit(rows([10, 0], [200, 20]))
    assert (result.verdict, result.guaranteed) == ("undecided", True)
    assert said(result, "binomial tails")
    assert D("y ~ g", distribution="normal").fit(rows([10, 0], [200, 20])).verdict == "lower"


@pytest.mark.parametrize("options", [{}, {"min_effect": (-0.1, 0.3)}, {"min_effect": "50%"}])
def test_every_form_of_the_same_counts_agrees(options):
    data = rows([6, 15], [40, 30])
    expected = numbers(totals([6, 15], [40, 30], **options))
    summary = data.groupby("g").y.agg(n="size", mean="mean", sd="std").reset_index()
    test, declared = D("y ~ g", **options), D("y ~ g", distribution="binomial", **options)
    for result in (
        test.fit(data),
        test.fit(data.astype({"y": bool})),
        test.fit(data.assign(y=np.where(data.y, "YES", "no"))),
        test.fit(data.assign(y=pd.Categorical(np.where(data.y, "t", "F")))),
        D("y ~ g", success="won", **options).fit(data.assign(y=np.where(data.y, "won", "lost"))),
        D("y ~ g", success=1, **options).fit(data.assign(y=2 - data.y)),
        D("y / one ~ g", distribution="binomial", **options).fit(data.assign(one=1)),
        test.fit_summary(summary),
        declared.fit_summary(summary.round(3)),
        declared.fit_summary(summary.drop(columns="sd")),
    ):
        assert_allclose(numbers(result), expected, 1e-8)


def test_poisson_rows_are_their_totals():
    data = {"y": [0, 1, 2, 1, 3, 4, 2, 5, 4], "g": list("aaaabbbbb")}
    test, expected = D("y ~ g", distribution="poisson"), totals([4, 18], [4, 5], "poisson")
    assert_allclose(numbers(test.fit(data)), numbers(expected), 1e-8)
    summary = {"g": ["a", "b"], "n": [4, 5], "mean": [1, 3.6]}
    assert_allclose(numbers(test.fit_summary(summary)), numbers(expected), 1e-8)


def test_a_rounded_summary_is_pointed_to_its_law():
    summary = {"g": ["a", "b"], "n": [200, 20], "mean": [0.05, 0.1], "sd": [0.218, 0.308]}
    assert said(D("y ~ g").fit_summary(summary), 'distribution="binomial"')


def test_shares_between_0_and_1_are_measurements():
    data = {"y": [0, 0.5, 1, 1, 0, 0, 0.25, 1], "g": list("aaaabbbb")}
    assert np.isfinite(first(D("y ~ g").fit(data)).df)


@pytest.mark.parametrize("law", ["binomial", "poisson"])
def test_rates_are_equal_only_within_a_margin(law):
    result = totals([30, 30], [200, 200], law)
    assert (result.verdict, first(result).level_equal) == ("undecided", 1)
    assert said(result, 'never "equal"')
    assert not result.error_rates().equal.any()
    assert totals([30, 30], [200, 200], law, min_effect=0.2).verdict == "equal"


def test_a_margin_meant_for_another_outcome_is_noted():
    data = rows([100, 210], [1000, 1000]).assign(spend=np.arange(2000) % 7)
    result = D("y + spend ~ g", min_effect=1000).fit(data)
    assert list(result.to_pandas().decision) == ["higher", "equal"]
    assert said(result, "wider than the whole range")
    assert not said(D("y + spend ~ g", min_effect={"spend": 1000}).fit(data), "wider")


@given(
    st.tuples(st.integers(1, 40), st.integers(1, 40)),
    st.tuples(st.floats(0, 1), st.floats(0, 1)),
    st.sampled_from(["binomial", "poisson"]),
    st.sampled_from([("difference", 0), ("difference", -0.1), ("ratio", 1), ("ratio", 1.5)]),
)
def test_intervals_agree_with_decisions(sizes, shares, law, hypothesis):
    events, (scale, null) = np.round(np.multiply(sizes, shares)), hypothesis
    result = totals(events, sizes, law, scale=scale, null=null)
    low, high = ends(result)
    assert (low > null, high < null) == (result.verdict == "higher", result.verdict == "lower")
    mirrored = totals(events[::-1], sizes[::-1], law, scale=scale, null=null, control="b")
    assert_allclose(numbers(mirrored), numbers(result), 1e-9)


def test_one_side_gets_all_of_alpha():
    both, one = (
        totals([80, 82], [100, 100], null=-0.1, alternative=a) for a in ("two-sided", "higher")
    )
    assert first(one).level_higher == pytest.approx(first(both).level_higher / 2)
    assert ends(one)[1] == 1


def test_a_trend_in_large_samples_is_the_normal_one():
    options = {"contrasts": "trend", "order": list("abc")}
    data = rows([3000, 3050, 3150], [10_000] * 3)
    ours, normal = (
        first(cbm.Anova("y ~ g", distribution=d, **options).fit(data)) for d in ("auto", "normal")
    )
    assert ours.estimate == pytest.approx(normal.estimate)
    assert ours.statistic == pytest.approx(normal.statistic, abs=0.02)


def test_overdispersed_rows_lose_the_promise():
    rng, g = np.random.default_rng(0), np.arange(200) % 2
    for law, formula, k in (
        ("poisson", "k ~ g", rng.negative_binomial(1, 0.3, 200)),
        ("binomial", "k / n ~ g", rng.binomial(50, rng.beta(2, 8, 200))),
    ):
        data = {"k": k, "n": np.full(200, 50), "g": g}
        result, measured = D(formula, distribution=law).fit(data), D(formula).fit(data)
        assert not result.guaranteed
        assert "leave distribution out" in " ".join(str(result).split())
        assert first(result).se == pytest.approx(first(measured).se, 0.15)
    assert D("k ~ g", distribution="poisson").fit({"k": rng.poisson(2, 200), "g": g}).guaranteed


def test_covariates_fall_back_on_the_guard():
    data = rows([20, 35], [100, 100]).assign(x=np.arange(200) % 9)
    result = D("y ~ g + x", distribution="binomial").fit(data)
    assert said(result, "cannot allow for covariates")
    assert_allclose(numbers(result), numbers(D("y ~ g + x").fit(data)))


@pytest.mark.parametrize(("right", "options"), [("g + x", {}), ("g", {"cluster": "x"})])
def test_adjusted_rates_are_equal_only_within_a_margin(right, options):
    data = rows([300, 300], [1000, 1000]).assign(x=np.arange(2000) % 47)
    assert D(f"y ~ {right}", distribution="normal", **options).fit(data).verdict == "equal"
    result = D(f"y ~ {right}", **options).fit(data)
    assert result.verdict == "undecided"
    assert said(result, 'never "equal"')
    assert D(f"y ~ {right}", min_effect=0.1, **options).fit(data).verdict == "equal"


def test_totals_are_adjusted_over_their_trials():
    # Simpson's paradox: b is higher overall, but lower at each site.
    data = {"g": list("aabb"), "site": ["east", "west"] * 2}
    data |= {"k": [45, 120, 250, 22], "n": [50, 240, 300, 50]}
    design = np.array([[1, 0, 0], [1, 0, 1], [1, 1, 0], [1, 1, 1]]).repeat(data["n"], axis=0)
    expected = np.linalg.lstsq(design, rows(data["k"], data["n"]).y, rcond=None)[0][1]
    found = first(D("k / n ~ g + site", distribution="binomial").fit(data)).estimate
    assert found == pytest.approx(expected)
    assert found < 0 < first(D("k / n ~ g", distribution="binomial").fit(data)).estimate


def test_a_variance_that_the_law_replaces_is_noted():
    assert said(totals([3, 9], [20, 20], variance="pooled"), "variance has no effect")


@pytest.mark.parametrize(
    ("formula", "options", "y", "message"),
    [
        ("y ~ g", {"distribution": "binomial"}, [0, 2, 1, 1], "0 or 1 in every row"),
        ("y ~ g", {"distribution": "poisson"}, [0, -1, 1, 1], "whole number of 0 or more"),
        ("y ~ g", {"distribution": "poisson"}, [1.5, 1.5, 1, 1], "whole number of 0 or more"),
        ("y / n ~ g", {"distribution": "binomial"}, [0, 6, 1, 1], "up to the trials"),
        ("y / n ~ g", {"distribution": "binomial"}, [1.5, 1.5, 1, 1], "whole numbers"),
        ("y ~ g", {}, ["won", "lost", "won", "won"], "as in success="),
        ("y ~ g", {"success": "wom"}, ["won", "lost", "won", "won"], "Did you mean 'won'"),
        ("y ~ g", {"success": "won"}, ["won", "lost", "drew", "won"], "two values"),
        ("y ~ 1", {"distribution": "binomial", "null": 5}, [0, 1, 1, 1], "from 0 to 1"),
        ("y ~ g", {"distribution": "binomial", "sigma": 1}, [0, 1, 1, 1], "cannot be combined"),
    ],
)
def test_refusals(formula, options, y, message):
    with pytest.raises(cbm.CbmError, match=message):
        D(formula, **options).fit({"y": y, "n": [5] * 4, "g": list("aabb")})


def test_totals_without_a_law_are_told_to_name_one():
    with pytest.raises(cbm.DataError, match='distribution="binomial"'):
        totals([10, 0], [200, 20], "auto")


def test_the_command_line_reads_labels_and_totals(tmp_path, capsys):
    path = tmp_path / "deals.csv"
    data = rows([6, 15], [40, 30])
    data.assign(deal=np.where(data.y, "won", "lost"), one=1).to_csv(path, index=False)
    for arguments in (["deal ~ g", "--success", "won"], ["y / one ~ g", "--distribution=binomial"]):
        assert main(["directional", str(path), *arguments]) == 0
        printed = capsys.readouterr().out
        assert "higher" in printed
    assert ["b", "15", "30"] in [line.split()[:3] for line in printed.splitlines()]
    assert "70 trials" in printed


def test_the_plotted_zones_are_the_decisions_of_other_counts():
    import matplotlib.pyplot as plt

    ax = totals([30, 33], [100, 80], min_effect=0.2).plot(kind="differences")
    zones = {each.get_gid(): each.get_paths() for each in ax.collections if each.get_gid()}
    plt.close("all")
    low, high = ax.get_xlim()
    shown = [count for count in range(14, 40) if low < count / 80 - 0.3 < high]
    assert len(shown) > 10
    for count in shown:
        decision = totals([30, count], [100, 80], min_effect=0.2).verdict
        assert any(path.contains_point((count / 80 - 0.3, 0)) for path in zones[decision])


def enumerated(n, m, rates, law=stats.binom.pmf, most=None, **options):
    """Each decision's chance, from a fit of every table."""
    y, x = (each.ravel() for each in np.indices((most or n + 1, most or m + 1)))
    data = {
        "k": np.append(y, x),
        "n": np.repeat([n, m], len(x)),
        "g": np.repeat([0, 1], len(x)),
        "table": np.tile(np.arange(len(x)), 2),
    }
    decision = D("k / n ~ g | table", multiplicity="none", **options).fit(data).to_pandas().decision
    names = ["lower", "equal", "higher", "undecided"]
    marks = np.array([decision == name for name in names]).T
    return np.array([law(y, n, p) * law(x, m, q) for p, q in rates]) @ marks


@pytest.mark.parametrize(
    ("options", "effects", "rates"),
    [
        ({"min_effect": (-0.25, 0.35)}, [-0.25, 0, 0.35], [0.05, 0.3, 0.65]),
        ({"min_effect": (0.3, 3), "scale": "ratio"}, [0.3, 1, 3], [0.09, 0.3, 0.9]),
    ],
)
def test_plans_and_error_rates_are_sums_over_tables(options, effects, rates):
    expected = enumerated(40, 30, [(0.3, q) for q in rates], distribution="binomial", **options)
    plan = D("y ~ g", **options).operating_characteristics(effects, n=[40, 30], base=0.3)
    assert_allclose(plan.iloc[:, 1:5], expected, atol=1e-6)
    found = totals([12, 5], [40, 30], **options).error_rates()
    assert_allclose(found.iloc[:, -4:], expected, atol=1e-6)


def test_a_poisson_plan_is_a_sum_over_tables():
    options = {"distribution": "poisson", "scale": "ratio"}
    expected = enumerated(
        50.5, 40, [(0.1, 0.3)], lambda k, t, rate: stats.poisson.pmf(k, t * rate), 45, **options
    )
    plan = D("k / t ~ g", **options).operating_characteristics(3, n=[50.5, 40], base=0.1)
    assert_allclose(plan.iloc[:, 1:5], expected, atol=1e-6)


def test_a_planned_size_reaches_its_target_near_the_textbooks():
    test = D("y ~ g")
    size = test.sample_size(0.15, base=0.2)
    chances = [
        test.operating_characteristics(0.15, n=n, base=0.2).higher[0] for n in (size - 1, size)
    ]
    assert chances[0] < 0.8 <= chances[1]
    textbook = (1.96 * np.sqrt(2 * 0.275 * 0.725) + 0.8416 * np.sqrt(0.16 + 0.2275)) ** 2 / 0.15**2
    assert size == pytest.approx(textbook, 0.04)


@pytest.mark.parametrize(
    ("options", "arguments", "message"),
    [
        ({}, {"effect": 0, "base": 0.1}, 'never "equal"'),
        ({}, {"effect": 2, "base": 0.1}, "impossible"),
        ({}, {"effect": 0.1, "base": 5}, "base must"),
        ({}, {"effect": 0.1}, "give base"),
        ({"distribution": "poisson"}, {"effect": 0.1, "sd": 1}, "instead of sd"),
    ],
)
def test_refused_plans(options, arguments, message):
    with pytest.raises(cbm.OptionError, match=message):
        D("y ~ g", **options).sample_size(**arguments)


def test_an_outcome_of_several_labels_points_to_the_test_of_counts():
    table = {"answer": ["agree", "neutral", "disagree"] * 4, "g": ["a", "b"] * 6}
    with pytest.raises(cbm.DataError, match=r'CompoundTest\("~ answer \| g"'):
        cbm.Anova("answer ~ g").fit(table)
