"""Groups that do not arrive in step: which rows each look takes, and when the promise goes."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cbmframe as cbm

NEVER = {"alpha": 1e-40, "beta": 1e-40}


def live_rows(size=600, chances=(0.7, 0.3), seed=0):
    """Rows under a trend. The last is of the rarest arm, so that a look follows it."""
    rng = np.random.default_rng(seed)
    arm = np.append(rng.choice(len(chances), size - 1, p=chances), len(chances) - 1)
    y = 5 + rng.normal(size=size) + np.arange(size) / 300
    return pd.DataFrame({"arm": np.array(list("abc"))[arm], "y": y, "won": 1 * (y > 6)})


def by_arm(rows, column="y"):
    return [each.to_numpy() for _, each in rows.groupby("arm")[column]]


def matched_t(rows):
    a, b = by_arm(rows)
    size = min(len(a), len(b))
    return stats.ttest_rel(b[:size], a[:size]).statistic


@pytest.mark.parametrize("offset", [0, 1e9])
def test_a_look_is_welchs_test_of_all_the_rows(offset):
    rows = live_rows()
    a, b = by_arm(rows)
    monitor = cbm.DirectionalTest("y ~ arm", **NEVER).sequential()
    result = monitor.update(rows.assign(y=rows["y"] + offset))
    found = result.to_pandas().iloc[0]
    assert found["estimate"] == pytest.approx(b.mean() - a.mean(), abs=1e-6)
    welch = stats.ttest_ind(b, a, equal_var=False).statistic
    assert found["statistic"] == pytest.approx(welch, abs=1e-5)
    assert (found["n_used"], found["df"]) == (len(b), len(b) - 1)
    assert result.guaranteed and "steady split" in " ".join(str(result).split())


def test_a_contrast_and_a_ratio_come_from_the_running_means():
    rows = live_rows(chances=(0.5, 0.35, 0.15))
    means, errors = (np.array([f(each) for each in by_arm(rows)]) for f in (np.mean, stats.sem))
    test = cbm.Anova("y ~ arm", contrasts={"rest": {"a": -1, "b": 0.5, "c": 0.5}}, **NEVER)
    found, weights = test.sequential().update(rows).to_pandas().iloc[0], np.array([-1, 0.5, 0.5])
    assert found["estimate"] == pytest.approx(weights @ means)
    assert found["se"] == pytest.approx(np.linalg.norm(weights * errors))
    test = cbm.Anova("y ~ arm", control="a", scale="ratio", null=1.1, **NEVER)
    found, ratio = test.sequential().update(rows).to_pandas().iloc[1], means[2] / means[0]
    assert found["estimate"] == pytest.approx(ratio)
    assert found["se"] == pytest.approx(np.hypot(errors[2], ratio * errors[0]) / means[0])
    fieller = (means[2] - 1.1 * means[0]) / np.hypot(errors[2], 1.1 * errors[0])
    assert found["statistic"] == pytest.approx(fieller)


def test_counts_are_judged_by_the_likelihood_of_all_the_rows():
    rows = live_rows()
    test = cbm.DirectionalTest("won ~ arm", distribution="binomial", **NEVER)
    table = pd.crosstab(rows["arm"], rows["won"])
    deviance = stats.chi2_contingency(table, correction=False, lambda_="log-likelihood").statistic
    found = test.sequential().update(rows).to_pandas()["statistic"][0]
    assert found**2 == pytest.approx(deviance)


def in_rounds(pattern, rounds, shuffle=True):
    rng = np.random.default_rng(1)
    arm = np.concatenate([rng.permutation(pattern) if shuffle else pattern for _ in range(rounds)])
    return pd.DataFrame({"arm": arm, "y": rng.normal(size=len(arm)) + np.arange(len(arm)) / 300})


@pytest.mark.parametrize(
    ("pattern", "every", "shuffle"),
    [
        ("ab", 1, True),
        ("aaaabbbb", 1, True),
        ("ab" * 25, 25, True),
        ("a" * 30 + "b" * 30, 1, False),
    ],
)
def test_complete_rounds_are_matched(pattern, every, shuffle):
    rows = in_rounds(list(pattern), 20, shuffle)
    result = cbm.DirectionalTest("y ~ arm", **NEVER).sequential(every=every).update(rows)
    assert result.to_pandas()["statistic"][0] == pytest.approx(matched_t(rows))
    assert result.guaranteed


@pytest.mark.parametrize("cuts", [[], [200, 420], [100, 500]])
def test_a_table_that_is_sorted_by_arm_is_matched_in_any_pieces(cuts):
    rows = live_rows().sort_values("arm", kind="stable")
    monitor = cbm.DirectionalTest("y ~ arm", **NEVER).sequential()
    for part in np.split(np.arange(len(rows)), cuts):
        monitor.update(rows.iloc[part])
    assert monitor.result.to_pandas()["statistic"][0] == pytest.approx(matched_t(rows))


def test_sorted_batches_that_leave_rows_waiting_go_on_with_running_means():
    rows, monitor = live_rows(), cbm.DirectionalTest("y ~ arm", **NEVER).sequential()
    for first in range(0, 600, 150):
        result = monitor.update(rows[first : first + 150].sort_values("arm", kind="stable"))
    welch = stats.ttest_ind(*by_arm(rows)[::-1], equal_var=False).statistic
    assert result.to_pandas()["statistic"][0] == pytest.approx(welch) and result.guaranteed


def test_a_sorted_batch_whose_later_rows_belie_the_decision_is_not_promised():
    rows, test = live_rows(3000, (0.9, 0.1)), cbm.DirectionalTest("y ~ arm")
    result = test.sequential().update(rows.sort_values("arm", kind="stable"))
    assert not result.guaranteed and "order of arrival" in " ".join(str(result).split())
    result = test.sequential().update(rows)
    assert result.guaranteed and result.verdict == "undecided"


def test_the_group_that_runs_ahead_counts_until_the_other_reaches_max_n():
    rows = live_rows()
    result = cbm.DirectionalTest("y ~ arm", **NEVER).sequential(max_n=100).update(rows)
    used = rows[: np.flatnonzero(rows["arm"] == "b")[99] + 1]
    a, b = by_arm(used)
    assert result.done and result.n_obs == len(used)
    assert result.groups()["n"].tolist() == [len(a), 100]
    assert result.to_pandas()["estimate"][0] == pytest.approx(b.mean() - a.mean())


def test_the_file_does_not_grow_with_the_group_that_runs_ahead(tmp_path):
    monitor = cbm.DirectionalTest("y ~ arm", **NEVER).sequential()
    monitor.update(live_rows(50_000, (0.9, 0.1)))
    monitor.save(tmp_path / "m.json")
    assert (tmp_path / "m.json").stat().st_size < 10_000


def test_a_ramp_after_the_decision_leaves_it_promised():
    steady, ramp = live_rows(), live_rows(chances=(0.1, 0.9), seed=1)
    monitor = cbm.DirectionalTest("y ~ arm").sequential()
    monitor.update(steady.assign(y=steady["y"] + 0.5 * (steady["arm"] == "b")))
    assert monitor.update(ramp).verdict == "higher" and monitor.result.guaranteed
    result = cbm.DirectionalTest("y ~ arm").sequential().update(pd.concat([steady, ramp]))
    assert not result.guaranteed and "split between the groups changed" in str(result)


@pytest.mark.parametrize("distribution", ["binomial", "poisson"])
@pytest.mark.parametrize("ramped", [False, True])
def test_daily_totals_show_a_ramp_in_their_trials(distribution, ramped):
    rng, day = np.random.default_rng(0), np.arange(14)
    visits = rng.integers(4000, 9000, 14)
    new = rng.binomial(visits, np.where(ramped & (day > 6), 0.5, 0.1))
    tries = np.column_stack([visits - new, new]).ravel()
    rows = {"arm": ["a", "b"] * 14, "tries": tries, "won": rng.binomial(tries, 0.1)}
    test = cbm.DirectionalTest("won / tries ~ arm", distribution=distribution, **NEVER)
    assert test.sequential().update(rows).guaranteed != ramped


def test_totals_of_haphazard_sizes_are_no_ramp():
    rng = np.random.default_rng(0)
    tries = rng.integers(50, 1000, 80)
    rows = {"arm": ["a", "b"] * 40, "tries": tries, "won": rng.binomial(tries, 0.1)}
    test = cbm.DirectionalTest("won / tries ~ arm", distribution="binomial", **NEVER)
    assert test.sequential().update(rows).guaranteed


def test_an_older_monitor_goes_on_matching_and_promises_nothing_once_rows_wait(tmp_path):
    """The sample holds 24 rows in complete rounds of one "a", one "B" and two "new"."""
    monitor = cbm.load(Path(__file__).parent / "saved" / "version2_ratio.json")
    assert monitor.result.guaranteed
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"arm": rng.choice(["a", "B", "new"], 300), "y": rng.gamma(2, 0.6, 300)})
    again = cbm.load(Path(__file__).parent / "saved" / "version2_ratio.json")
    matched = again.update(rows.sort_values("arm", kind="stable")).to_pandas()
    monitor.update(rows[:150])
    monitor.save(tmp_path / "m.json")
    result = cbm.load(tmp_path / "m.json").update(rows[150:])
    pd.testing.assert_frame_equal(result.to_pandas(), matched)
    assert not result.guaranteed and "earlier release" in " ".join(str(result).split())


def huge_effect(size=200):
    y = np.random.default_rng(0).normal([0, 5], size=(size, 2))
    return {"arm": ["a", "b"] * size, "y": y.ravel()}


def test_a_clear_effect_is_claimed_at_the_last_look():
    monitor = cbm.DirectionalTest("y ~ arm", min_effect=0.05).sequential(max_n=200)
    rows = pd.DataFrame(huge_effect())
    before = monitor.update(rows[:-2])
    assert before.verdict == "undecided" and "early_claims=True" in str(before)
    result = monitor.update(rows[-2:])
    found = result.to_pandas().iloc[0]
    assert (found["decision"], found["n_used"]) == ("higher", 200) and found["level_higher"] < 1e-20
    assert result.multipliers()["threshold"].iloc[-1] < found["statistic"]
    assert monitor.operating_characteristics(5, n_resamples=200)["higher"][0] == 1


@pytest.mark.parametrize("options", [{}, {"sigma": 1}])
def test_an_early_claim_comes_when_the_interval_at_a_tenth_of_alpha_leaves_the_null(options):
    rows = pd.DataFrame(huge_effect(30))
    monitor = cbm.DirectionalTest("y ~ arm", min_effect=0.05, **options).sequential(
        early_claims=True
    )
    for first in range(0, 60, 2):
        result = monitor.update(rows[first : first + 2])
        assert result.done == (result.confint(0.995)["lower"][0] > 0)
    assert result.verdict == "higher" and result.to_pandas()["level_higher"][0] < 0.05
    assert monitor.operating_characteristics(5, sd=1, n_resamples=200)["expected_n"][0] < 12


def test_early_claims_keep_to_the_side_that_may_be_claimed():
    test = cbm.DirectionalTest("y ~ arm", min_effect=0.05, alternative="lower")
    assert test.sequential(early_claims=True).update(huge_effect()).verdict != "higher"


def test_early_claims_need_alpha_and_say_when_they_are_idle():
    with pytest.raises(cbm.OptionError, match="needs alpha"):
        cbm.DirectionalTest("y ~ arm", min_effect=1, risk=0.05).sequential(early_claims=True)
    result = cbm.DirectionalTest("y ~ arm").sequential(early_claims=True).update(huge_effect())
    assert "early_claims" in str(result.summary(detail=True))
