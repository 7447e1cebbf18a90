"""One-sided tests, monotone contrasts, letters and divergences."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import cbmframe as cbm
from cbmframe.cli import main
from cbmframe.means.letters import letters_of


@pytest.fixture(scope="module")
def chicks(example_data):
    return pd.read_csv(example_data / "chickwts.csv")


@pytest.mark.parametrize(("side", "ours"), [("greater", "higher"), ("less", "lower")])
def test_one_side_is_scipys(side, ours):
    rng = np.random.default_rng(0)
    a, b = rng.normal(0, 1, 30), rng.normal(0.3, 2, 40)
    data = {"y": np.append(a, b), "g": np.repeat([0, 1], [30, 40])}
    result = cbm.DirectionalTest("y ~ g", alternative=side, min_effect=1e9).fit(data)
    theirs = stats.ttest_ind(b, a, equal_var=False, alternative=side)
    assert result.to_pandas()[f"level_{ours}"][0] == pytest.approx(theirs.pvalue)
    assert result.confint().loc[0, ["lower", "upper"]].tolist() == pytest.approx(
        theirs.confidence_interval()
    )
    both = stats.ttest_ind(b, a, equal_var=False).confidence_interval(0.9)
    assert result.confint(0.9).loc[0, ["lower", "upper"]].tolist() == pytest.approx(both)


@pytest.mark.parametrize("options", [{}, {"min_effect": 3}, {"rule": "pairwise"}])
def test_one_side_takes_all_of_alpha_and_never_claims_the_other(options):
    t, options = np.linspace(-40, 6, 231), {"multiplicity": "none", **options}
    one = cbm.DirectionalTest(alternative="higher", **options).fit_estimates(t, 1, n=20)
    two = cbm.DirectionalTest(alpha=0.1, **options).fit_estimates(t, 1, n=20).to_pandas()
    table = one.to_pandas()
    assert ((table.decision == "higher") == (two.decision == "higher")).all()
    assert (table.level_lower == 1).all()
    assert "lower" not in set(table.decision)
    assert (one.error_rates()["lower"] == 0).all()
    assert '"lower" is never claimed' in " ".join(str(one).split())


def test_a_one_sided_plan_has_the_textbook_size():
    test = cbm.DirectionalTest("y ~ g", alternative="lower", sigma=1, min_effect=0.2)
    textbook = 2 * ((stats.norm.isf(0.05) + stats.norm.ppf(0.8)) / 0.2) ** 2
    assert test.sample_size(-0.2) == pytest.approx(textbook, abs=2)
    with pytest.raises(cbm.OptionError, match="never claims"):
        test.sample_size(0.3)


def test_one_sided_intervals_of_rates_end_at_what_is_possible():
    data = {"y": np.repeat([0, 1, 0, 1], [45, 5, 30, 20]), "g": np.repeat([0, 1], 50)}
    result = cbm.DirectionalTest("y ~ g", alternative="higher").fit(data)
    assert result.verdict == "higher"
    assert result.confint().lower[0] > 0
    assert result.confint().upper[0] == 1


@pytest.mark.parametrize("known", [{}, {"sigma": 1.0}])
def test_a_one_sided_monitor_never_stops_for_a_fall(known, tmp_path):
    noise = np.random.default_rng(0).normal(size=60)
    test = cbm.DirectionalTest("y ~ 1", alternative="higher", **known)
    monitor = test.sequential(max_n=60, every=10)
    monitor.update({"y": noise[:30] - 50})
    monitor.save(tmp_path / "study.json")
    fall = cbm.load(tmp_path / "study.json").update({"y": noise[30:] - 50})
    assert fall.verdict == "undecided"
    assert "is higher than 0" in " ".join(str(fall).split())
    assert test.sequential(max_n=60, every=10).update({"y": noise + 1}).verdict == "higher"


def test_a_one_sided_monitor_spends_all_of_alpha():
    monitor = cbm.DirectionalTest("y ~ 1", alternative="higher", sigma=1).sequential(100, 20)
    chances = monitor.operating_characteristics(0.0)
    assert chances.lower[0] == 0
    assert 0.04 < chances.higher[0] <= 0.05


def test_a_side_needs_alpha():
    with pytest.raises(cbm.OptionError, match="all of alpha"):
        cbm.DirectionalTest(alternative="higher", risk=0.05)
    with pytest.raises(cbm.OptionError, match="higher"):
        cbm.DirectionalTest(alternative="hihger")


def doses(*means):
    group = np.arange(4).repeat([6, 8, 10, 12])
    return pd.DataFrame({"y": np.random.default_rng(0).normal(np.take(means, group)), "g": group})


def test_monotone_contrasts_pool_the_rows_on_each_side():
    data = doses(0, 1, 2, 3)
    table = cbm.Anova("y ~ g", contrasts="monotone").fit(data).to_pandas()
    cuts = itertools.combinations(range(4), 2)
    gaps = [data.y[data.g >= j].mean() - data.y[data.g <= i].mean() for i, j in cuts]
    np.testing.assert_allclose(table.estimate, gaps)
    assert table.group[[0, 2, 3]].tolist() == ["1 to 3 vs 0", "3 vs 0", "2 to 3 vs 0 to 1"]


@pytest.mark.parametrize(
    ("means", "verdict"),
    [
        ((0, 1, 2, 3), "rising trend"),
        ((3, 0, 0, 0), "falling trend"),
        ((0, 9, 9, 0), "non-monotone"),
        ((0, 0, 0, 0), "undecided"),
    ],
)
def test_monotone_verdicts(means, verdict):
    test = cbm.Anova("y ~ g", contrasts="monotone", multiplicity="stepdown")
    assert test.fit(doses(*means)).verdict == verdict


def test_monotone_contrasts_in_a_factorial(example_data):
    teeth = pd.read_csv(example_data / "toothgrowth.csv")
    result = cbm.Anova("len ~ supp * dose", contrasts={"dose": "monotone"}).fit(teeth)
    assert result.verdicts().set_index("term").verdict["dose"] == "rising trend"
    top = teeth.len[teeth.dose == 2].mean() - teeth.len[teeth.dose < 2].mean()
    assert result.to_pandas().query("term == 'dose'").estimate.iloc[-1] == pytest.approx(top)


def test_monotone_contrasts_need_an_order_and_have_no_plan(chicks):
    test = cbm.Anova("weight ~ feed", contrasts="monotone")
    with pytest.raises(cbm.OptionError, match="order="):
        test.fit(chicks)
    with pytest.raises(cbm.OptionError, match="one contrast"):
        test.sample_size(1, sd=1)


@given(st.integers(2, 9), st.floats(0, 1), st.integers(0, 10**6))
def test_groups_share_a_letter_just_where_they_do_not_differ(groups, share, seed):
    differ = np.triu(np.random.default_rng(seed).random((groups, groups)) < share, 1)
    letters = letters_of(differ | differ.T)
    assert all(letters)
    for one, other in itertools.combinations(range(groups), 2):
        assert set(letters[one]).isdisjoint(letters[other]) == differ[one, other]


def test_the_letters_of_the_feeds_are_tukeys(chicks):
    result = cbm.Anova("weight ~ feed", multiplicity="stepdown").fit(chicks)
    letters = result.letters()
    assert letters.columns.tolist() == ["group", "mean", "letters"]
    np.testing.assert_allclose(letters["mean"], chicks.groupby("feed").weight.mean().sort_values())
    assert letters.letters.tolist() == ["c", "bc", "b", "ab", "a", "a"]
    assert "meatmeal 11 276.9 64.9 ab" in " ".join(str(result).split())
    drawn = [text.get_text() for text in result.plot(kind="means").texts]
    assert drawn == letters.letters.tolist()[::-1]


def test_letters_by_analysis_and_by_term(example_data):
    looms = pd.read_csv(example_data / "warpbreaks.csv")
    by_wool = cbm.Anova("breaks ~ tension | wool").fit(looms).letters()
    assert by_wool.columns.tolist() == ["wool", "outcome", "group", "mean", "letters"]
    assert len(by_wool) == 6
    by_term = cbm.Anova("breaks ~ wool * tension", variance="pooled").fit(looms).letters()
    assert by_term.term.tolist() == ["wool"] * 2 + ["tension"] * 3
    assert by_term.group.tolist() == [*"BAHML"]
    assert by_term["mean"].iloc[-1] == pytest.approx(looms.breaks[looms.tension == "L"].mean())


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({"control": "casein"}, 'contrasts="all"'),
        ({"alternative": "higher"}, "Leave alternative out"),
        ({"null": 5}, "Leave null out"),
    ],
)
def test_letters_need_all_pairs_tested_both_ways(options, advice, chicks):
    result = cbm.Anova("weight ~ feed", **options).fit(chicks)
    assert "Letters" not in str(result)
    with pytest.raises(cbm.CbmError, match=advice):
        result.letters()


def test_divergences_are_kullback_and_leiblers():
    se = np.array([0.5, np.nan, 2.0])
    found = cbm.DirectionalTest(min_effect=1).fit_estimates(np.zeros(3), se).divergences()
    np.testing.assert_allclose(found.divergence, 1 / se**2 / 2, rtol=1e-8)

    real = stats.skewnorm(np.sqrt(5), scale=np.sqrt(6))
    exact = integrate.quad(
        lambda t: stats.norm.pdf(t) * (stats.norm.logpdf(t) - real.logpdf(t)), -9, 9
    )
    found = cbm.DirectionalTest().fit_estimates(0, 1, n=5).divergences()
    assert found.divergence[0] == pytest.approx(exact[0])


def test_the_flags(example_data, capsys):
    flags = (
        "--contrasts monotone --multiplicity stepdown --alternative higher --variance calibrated"
    )
    assert main(["anova", str(example_data / "toothgrowth.csv"), "len ~ dose", *flags.split()]) == 0
    printed = " ".join(capsys.readouterr().out.split())
    assert "len has a rising trend" in printed
    assert "one-sided; step-down" in printed


def test_groups_that_could_not_be_compared_are_marked(chicks):
    y = [0] * 5 + [7] * 5 + [20, 21, 22, 23, 24]
    result = cbm.Anova("y ~ g").fit({"y": y, "g": np.repeat(["low", "mid", "top"], 5)})
    assert list(result.letters().not_compared) == ["'mid'", "'low'", ""]
    assert "Not compared with" in str(result)
    whole = cbm.Anova("weight ~ feed").fit(chicks)
    assert list(whole.letters()) == ["group", "mean", "letters"]
    assert "Not compared" not in str(whole)
    pytest.importorskip("matplotlib")
    ax = result.plot(kind="means")
    assert [text.get_text()[-1] == "?" for text in ax.texts] == [False, True, True]
    assert "could not be compared" in ax.get_legend().get_texts()[0].get_text()
