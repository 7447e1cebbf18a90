"""What `update` computes, against SciPy and plain NumPy, and what it refuses."""

import copy
import datetime as dt
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import integrate, stats

import cbmframe as cbm
from cbmframe.monitoring import state

SHY = {"alpha": 1e-9, "beta": 1e-9}  # so that a monitor takes every row
PLAIN = {"distribution": "normal"}


def arms(means, n, seed=0, labels="abcdef"):
    y = np.random.default_rng(seed).normal(means, 1.0, (n, len(means)))
    return pd.DataFrame({"arm": list(labels[: len(means)]) * n, "y": y.ravel()})


def first(result):
    return result.to_pandas().iloc[0]


def test_columns_are_the_fixed_sample_ones_and_n_used():
    test, data = cbm.Anova("y ~ arm | site"), arms([0, 0, 1], 8).assign(site="x")
    monitored = test.sequential().update(data)
    assert list(monitored.to_pandas()) == [*test.fit(data).to_pandas(), "n_used"]
    assert monitored.to_polars().columns == list(monitored.to_pandas())
    pd.testing.assert_frame_equal(monitored.groups(), test.fit(data).groups())


def test_statistic_is_the_paired_t_in_order_of_arrival():
    data = arms([0, 0.3], 25)
    row = first(cbm.DirectionalTest("y ~ arm", null=0.1, **SHY).sequential(every=10).update(data))
    y = data["y"].to_numpy().reshape(-1, 2)[:20]
    assert row["statistic"] == pytest.approx(stats.ttest_rel(y[:, 1] - 0.1, y[:, 0]).statistic)
    assert (row["estimate"], row["df"], row["n_used"]) == (pytest.approx(np.diff(y).mean()), 19, 20)


def test_half_normal_posterior_and_level():
    y = np.random.default_rng(1).normal(0.8, 1, 12)
    row = first(
        cbm.DirectionalTest("y ~ 1", omega0=2, **PLAIN).sequential(every=12).update({"y": y})
    )
    t, tau = row["statistic"], np.sqrt(12 / 2)

    def density(sign):
        mixed = lambda d: stats.nct.pdf(t, 11, sign * d) * stats.halfnorm.pdf(d, scale=tau)  # noqa: E731
        return integrate.quad(mixed, 0, 4 if sign < 0 else 15)[0]

    weights = np.array([density(-1), stats.t.pdf(t, 11), density(1)])
    assert row["post_higher"] == pytest.approx(weights[2] / weights.sum(), rel=1e-6)
    assert row["level_higher"] == pytest.approx(
        0.05 * 40 * weights[:2].sum() / weights[2], rel=1e-5
    )


@pytest.mark.parametrize("rule", ["joint", "pairwise"])
def test_unknown_variance_stops_where_the_likelihood_ratio_says(rule):
    y = np.random.default_rng(2).normal(np.linspace(-0.7, 0.7, 60)[:, None], 1, (60, 900))
    test = cbm.DirectionalTest("y ~ 1 | s", min_effect=0.5, multiplicity="none", rule=rule, **PLAIN)
    table = test.sequential().update({"y": y.ravel(), "s": np.arange(60).repeat(900)}).to_pandas()
    power = np.arange(900) / 2
    low, mid, high = (-power * np.log(((y - mean) ** 2).cumsum(axis=1)) for mean in (-0.5, 0, 0.5))
    rivals, scale = (np.logaddexp, 1) if rule == "joint" else (np.maximum, 2)
    odds = np.array([low - rivals(mid, high), mid - rivals(low, high), high - rivals(low, mid)])
    inside = odds > np.log(1.25 * scale * np.array([40, 20, 40]))[:, None, None]
    stop = inside.any(axis=0).argmax(axis=1)
    assert table["n_used"].tolist() == (stop + 1).tolist()
    expected = np.array(["lower", "equal", "higher"])[inside[:, range(60), stop].argmax(axis=0)]
    assert table["decision"].tolist() == expected.tolist()


def test_unequal_allocation_compares_block_means():
    rng = np.random.default_rng(3)
    a, b = rng.normal(0, 1, 31), rng.normal(0, 2, 12)
    data = {"arm": ["a"] * 31 + ["b"] * 12, "y": [*a, *b]}
    every = {"a": 3, "b": 1}
    row = first(cbm.DirectionalTest("y ~ arm", **SHY).sequential(every=every).update(data))
    steps = b[:10] - a[:30].reshape(10, 3).mean(axis=1)
    assert row["statistic"] == pytest.approx(stats.ttest_1samp(steps, 0).statistic)
    assert (row["df"], row["n_used"]) == (9, 30)

    known = cbm.DirectionalTest("y ~ arm", sigma={"a": 1, "b": 2}, **SHY)
    fixed = first(known.fit({"arm": ["a"] * 30 + ["b"] * 10, "y": [*a[:30], *b[:10]]}))
    row = first(known.sequential(every=every).update(data))
    for name in ("estimate", "se", "n", "post_equal"):
        assert row[name] == pytest.approx(fixed[name])


@pytest.mark.parametrize(
    "contrasts", ["trend", {"drugs": {"a": -1, "b": 0.5, "d": 0.5}, "c": {"c": 1, "a": -1}}]
)
def test_trend_and_custom_contrasts(contrasts):
    test = cbm.Anova("y ~ arm", order=list("abcd"), contrasts=contrasts, sigma=1, **SHY)
    data = arms([0, 0.1, 0.2, 0.3], 15)
    monitored, fixed = test.sequential().update(data).to_pandas(), test.fit(data).to_pandas()
    columns = ["group", "estimate", "se", "n", "post_higher"]
    pd.testing.assert_frame_equal(monitored[columns], fixed[columns])


def test_verdicts():
    rising = arms([0, 1, 2, 3], 300)
    options = {"order": list("abcd"), "min_effect": 0.5}
    assert cbm.Anova("y ~ arm", **options).sequential().update(rising).verdict == "increasing"
    trend = cbm.Anova("y ~ arm", contrasts="trend", **options).sequential().update(rising)
    assert (trend.verdict, trend.all("higher"), trend.any("lower")) == ("rising trend", True, False)


@pytest.mark.parametrize("paired", [None, "id"])
def test_split_treats_the_pilots_variance_as_known(paired):
    data = arms([0, 0.2], 30).assign(id=np.arange(60) // 2)
    test = cbm.DirectionalTest("y ~ arm", variance="split", split=0.4, paired=paired, **SHY)
    result = test.sequential(max_n=30).update(data)
    row, fixed = first(result), first(test.fit(data))
    for name in ("estimate", "se", "n", "post_equal"):
        assert row[name] == pytest.approx(fixed[name])
    assert row["n_used"] == 30
    assert "nominal" in " ".join(result.notes)


@pytest.mark.parametrize("min_effect", [None, 0.5])
def test_stein_averages_over_the_pilots_interval(min_effect):
    y = np.random.default_rng(4).normal(0.5, 1, 26)
    test = cbm.DirectionalTest("y ~ 1", variance="stein", split=6, min_effect=min_effect, **SHY)
    mean, limits = y[6:].mean(), 5 * y[:6].var(ddof=1) / stats.chi2.ppf([0.95, 0.05], 5)

    def density(variance, sign):
        se = np.sqrt(variance / 20)
        if min_effect or sign == 0:
            return stats.norm.pdf(mean, sign * (min_effect or 0), se)
        return stats.skewnorm.pdf(mean, sign * np.sqrt(20), scale=se * np.sqrt(21))

    weights = [integrate.quad(density, *limits, args=(sign,))[0] for sign in (-1, 0, 1)]
    row = first(test.sequential().update({"y": y}))
    assert row["post_equal"] == pytest.approx(weights[1] / sum(weights), rel=1e-6)


def test_a_pilot_with_no_variance_ends_undecided():
    monitor = cbm.DirectionalTest("y ~ 1", variance="split", split=3).sequential()
    result = monitor.update({"y": [0.1, 0.1, 0.1, 5, 9, 7]})
    assert (result.verdict, monitor.done) == ("undecided", True)
    assert "pilot had no variation" in " ".join(result.notes)


def test_a_decision_stands_and_others_go_on_without_its_group():
    test = cbm.Anova("y ~ arm", order=list("abc"), control="a", sigma=1, min_effect=1)
    monitor = test.sequential()
    early = monitor.update({"arm": list("abc") * 5, "y": [0, 5, 0.5] * 5})
    assert early.to_pandas()["decision"].tolist() == ["higher", "undecided"]
    late = monitor.update({"arm": list("ac") * 40 + ["b"] * 3, "y": [0.0] * 80 + [-99] * 3})
    assert late.to_pandas()["decision"].tolist() == ["higher", "equal"]
    pd.testing.assert_series_equal(first(late), first(early))
    assert early.to_pandas()["decision"][1] == "undecided"
    assert monitor.done


def test_stop_all_is_provisional_until_one_look_decides_all():
    monitor = cbm.DirectionalTest("u + v ~ 1", sigma=1, min_effect=1).sequential(200, stop="all")
    early = monitor.update({"u": [3.0] * 3, "v": [0.5] * 3})
    assert (early.to_pandas()["decision"][0], monitor.done) == ("higher", False)
    assert "Provisional" in str(early) and "Anytime multipliers" in str(early)
    late = monitor.update({"u": [-9.0] + [0.0] * 50, "v": [0.0] * 51}).to_pandas()
    assert late["decision"].tolist() == ["equal", "equal"]
    assert late["n_used"][0] == late["n_used"][1] < 54
    assert monitor.done


def test_max_n_ends_with_a_last_look_and_ignores_the_rest():
    monitor = cbm.DirectionalTest("y ~ arm", **SHY).sequential(max_n=25, every=10)
    result = monitor.update(arms([0, 0], 40))
    assert (first(result)["n_used"], result.n_obs, monitor.done) == (25, 50, True)
    assert "30 rows" in " ".join(result.notes)
    assert "max_n came before a decision" in str(result)


def test_too_many_looks_fall_back_with_a_note():
    result = cbm.DirectionalTest("y ~ 1", sigma=1).sequential(max_n=10_001).result
    assert result.multipliers()["multiplier"][0] == pytest.approx(40)
    assert "10,000 looks" in " ".join(result.notes)


def test_weights_and_known_sds_give_each_comparison_its_multipliers():
    sigma = {"a": 1, "b": 1, "c": 3}
    test = cbm.Anova("y ~ arm", order=list("abc"), sigma=sigma, min_effect=1, multiplicity=[3, 1])
    family = test.sequential(max_n=100).result.multipliers()
    for row, (share, variance) in enumerate([(0.75, 2), (0.25, 10)]):
        rates = {"alpha": 0.05 * share, "beta": 0.05 * share}
        alone = cbm.DirectionalTest("y ~ 1", sigma=variance**0.5, min_effect=1, **rates)
        expected = alone.sequential(max_n=100).result.multipliers()["multiplier"].tolist()
        assert family["multiplier"][4 * row : 4 * row + 4].tolist() == pytest.approx(
            expected, rel=1e-5
        )


def test_ties_and_rounding_noise_are_not_variance():
    base = np.random.default_rng(5).uniform(0, 1000, 50).round(1)
    data = {"arm": ["a"] * 50 + ["b"] * 50, "y": [*base, *(base + 0.1)]}
    result = cbm.DirectionalTest("y ~ arm").sequential().update(data)
    assert result.verdict == "undecided"
    assert "have not varied" in " ".join(result.notes)


@pytest.mark.parametrize(("scale", "offset"), [(1, 1e9), (1e40, 0), (1e-40, 0), (-1, 0)])
def test_units_change_no_decision(scale, offset):
    def run(data, size):
        test = cbm.Anova("y ~ arm", order=list("abcd"), contrasts="trend", min_effect=size)
        return first(test.sequential().update(data))

    data = arms([0, 0.2, 0.4, 0.6], 400)
    plain, moved = run(data, 0.5), run(data.assign(y=data["y"] * scale + offset), 0.5 * abs(scale))
    assert moved["n_used"] == plain["n_used"]
    assert moved["statistic"] == pytest.approx(np.sign(scale) * plain["statistic"], rel=1e-6)
    assert (plain["decision"], moved["decision"]) == ("higher", "higher" if scale > 0 else "lower")


@pytest.mark.parametrize("scale", [1e170, 1e-170])
def test_extreme_scales_are_refused(scale):
    with pytest.raises(cbm.DataError, match=r"[Rr]escale"):
        cbm.DirectionalTest("y ~ 1").sequential().update({"y": np.array([1, 2, 4.0]) * scale})


def test_missing_values_are_dropped_by_outcome():
    data = {"u": [1, None, 2, None, 5, 7], "v": [1, 2, None, None, 4, 9], "g": [*"xxxxx", None]}
    result = cbm.DirectionalTest("u + v ~ 1 | g").sequential().update(data)
    assert result.to_pandas()["estimate"].tolist() == pytest.approx([8 / 3, 7 / 3])
    assert (result.n_obs, result.n_dropped) == (4, 2)


def test_pairs_are_matched_by_id_across_batches():
    monitor = cbm.DirectionalTest("y ~ arm", paired="id").sequential()
    waiting = monitor.update({"id": [1, 2, 3, 4], "arm": ["a"] * 4, "y": [1, 5, 9, 0]})
    assert (waiting.verdict, first(waiting)["n_used"], monitor.done) == ("undecided", 0, False)
    result = monitor.update({"id": ["3", "1.0", "2"], "arm": ["b"] * 3, "y": [12, 2, 7]})
    assert first(result)["statistic"] == pytest.approx(3.464, abs=1e-3)
    assert "other half of a pair: 1 row" in " ".join(result.notes)
    for arm, repeated in (("a", 2), ("b", 1), ("a", 4)):
        with pytest.raises(cbm.DataError, match=f"id '{repeated}' more than once"):
            monitor.update({"id": [9, repeated], "arm": [arm] * 2, "y": [0, 0]})


@pytest.mark.parametrize(
    ("early", "late"),
    [
        ([1, 2], [1.0, 2.0]),
        ([0.5, 10], ["0.50", "10"]),
        (["1", "2"], [1, 2]),
        ([False, True], ["false", "True"]),
        ([dt.date(2026, 1, 1), dt.date(2026, 2, 1)], pd.to_datetime(["2026-01-01", "2026-02-01"])),
        (pd.to_datetime(["2026-01-01", "2026-02-01"]), ["2026-01-01", "2026-02-01"]),
    ],
)
def test_labels_may_change_type_between_batches(early, late, tmp_path):
    monitor = cbm.DirectionalTest("y ~ g").sequential()
    before = monitor.update({"g": early, "y": [1, 3]}).to_pandas()
    monitor.save(tmp_path / "m.json")
    after = cbm.load(tmp_path / "m.json").update({"g": late, "y": [1, 5]}).to_pandas()
    assert after["estimate"].tolist() == [3]
    pd.testing.assert_series_equal(after["group"], before["group"])


def test_similar_texts_stay_apart_and_case_twins_are_refused():
    monitor = cbm.Anova("y ~ version").sequential()
    for label in ("1.1", "1.10", "Beta"):
        result = monitor.update({"version": [label], "y": [0.0]})
    assert len(result.groups()) == 3
    with pytest.raises(cbm.DataError, match="differ only by case"):
        monitor.update({"version": ["beta"], "y": [0.0]})


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_an_ordered_type_gives_the_order_one_row_at_a_time(library):
    levels, monitor = ["low", "mid", "high"], cbm.Anova("y ~ dose").sequential()
    for label in ("high", "low", "mid"):
        if library == "pandas":
            monitor.update(pd.DataFrame({"dose": pd.Categorical([label], levels, True), "y": 0}))
        else:
            monitor.update(
                pl.DataFrame({"dose": pl.Series([label], dtype=pl.Enum(levels)), "y": 0})
            )
    assert monitor.result.to_pandas()["group"].tolist() == ["mid", "high"]


def test_a_group_joins_before_a_decision_but_not_after():
    test, data = cbm.Anova("y ~ arm", sigma=1, min_effect=1), arms([0, 2, 0], 40)
    monitor = test.sequential()
    monitor.update(data[:2])
    assert len(monitor.update(data[2:]).to_pandas()) == 3
    with pytest.raises(cbm.DataError, match=r"new label 'd'.*order="):
        monitor.update({"arm": ["d"], "y": [0.0]})


def test_streams_by_label_by_number_or_from_the_data():
    test = cbm.DirectionalTest("y ~ 1 | gene", sigma=1, min_effect=1)
    strong = {"gene": ["z"] * 9, "y": [3.0] * 9}
    messages = {None: "in streams=", ("z", "a"): "not in streams=", 2: "would be one more"}
    for streams, message in messages.items():
        monitor = test.sequential(streams=streams)
        result = monitor.update(strong)
        assert result.multipliers()["multiplier"][0] == pytest.approx(80 if streams else 40)
        if streams:
            assert (monitor.done, result.all("higher"), result.any("higher")) == (False, None, True)
            result = monitor.update({"gene": ["a"] * 9, "y": [-3.0] * 9})
            verdicts = dict(result.verdicts()[["gene", "verdict"]].to_numpy().tolist())
            assert (verdicts, monitor.done) == ({"z": "higher", "a": "lower"}, True)
        monitor.update(strong)
        with pytest.raises(cbm.DataError, match=message):
            monitor.update({"gene": ["late"], "y": [0.0]})


@pytest.mark.parametrize("formula", ["y ~ arm", "y ~ 1 | arm"])
def test_undeclared_labels_may_come_one_to_a_batch(formula, tmp_path):
    kind = cbm.DirectionalTest if "|" in formula else cbm.Anova
    test, data = kind(formula, min_effect=1), arms([0, 0, 2, 2], 300)
    test.sequential().save(tmp_path / "m.json")
    for arm in "cadb":
        monitor = cbm.load(tmp_path / "m.json")
        result = monitor.update(data[data["arm"] == arm])
        monitor.save(tmp_path / "m.json")
    assert result.done
    pd.testing.assert_frame_equal(result.to_pandas(), test.sequential().update(data).to_pandas())


def test_a_label_is_refused_if_it_would_undo_a_decision():
    """A sum of 4.3 gives odds of 45: enough with the whole of alpha, but not with half."""
    monitor = cbm.DirectionalTest("y ~ 1 | gene", sigma=1, min_effect=1).sequential()
    before = monitor.update({"gene": ["z"], "y": [4.3]})
    with pytest.raises(cbm.DataError, match=r"new label 'a'.*streams="):
        monitor.update({"gene": ["a"], "y": [0.0]})
    assert monitor.result is before and before.verdict == "higher"

    monitor = cbm.Anova("y ~ dose", sigma=1, min_effect=1).sequential()
    for dose in (1, 3):
        monitor.update({"dose": [dose] * 9, "y": [9.0 * dose] * 9})
    with pytest.raises(cbm.DataError, match=r"new label '2'.*order="):
        monitor.update({"dose": [2] * 9, "y": [18.0] * 9})  # 3 would no longer follow 1


@pytest.mark.parametrize("given", [np.asarray, np.ndarray.tolist, pd.Series])
def test_float32_labels_match_their_own_column(given):
    doses = np.array([0.3, 0.1, 0.2], np.float32)
    data = pd.DataFrame({"dose": np.tile(doses, 4), "y": np.arange(12.0) ** 2})
    test = cbm.Anova("y ~ dose", order=given(doses))
    by_dose = cbm.DirectionalTest("y ~ 1 | dose").sequential(streams=given(doses))
    for result in (test.fit(data), test.sequential().update(data), by_dose.update(data)):
        assert result.groups()["mean"].tolist() == pytest.approx([31.5, 41.5, 53.5])


def test_groups_that_options_name_are_waited_for():
    monitor = cbm.Anova("y ~ arm", control="c", sigma=1).sequential()
    result = monitor.update(arms([0, 9], 20))
    assert (result.verdict, result.any("higher"), result.all("equal")) == ("undecided", None, None)
    assert "arm is 'c'" in result.summary().verdict
    result = monitor.update({"arm": ["c"] * 20, "y": [9.0] * 20})
    assert first(result)["decision"] == "lower"


def test_the_sides_may_be_swapped_and_a_dot_expands():
    data = arms([0, 1], 10)
    expected = first(cbm.DirectionalTest("y ~ arm").sequential().update(data))
    for formula in ("arm ~ y", ". ~ arm"):
        for order in (None, ["a", "b"]):
            monitor = cbm.DirectionalTest(formula, order=order).sequential()
            monitor.update(data[:1])
            pd.testing.assert_series_equal(first(monitor.update(data[1:])), expected)


@pytest.mark.parametrize(
    "bad",
    [
        {"arm": ["a", "c"], "y": [1, 2]},
        {"arm": ["a", "b"], "y": [1, np.inf]},
        {"arm": ["a", "b"], "y": ["1", "high"]},
        {"arm": ["a", "b"], "z": [1, 2]},
        "no such file.csv",
        7,
    ],
)
def test_a_refused_batch_changes_nothing(bad, tmp_path):
    monitor = cbm.DirectionalTest("y ~ arm").sequential()
    monitor.update(arms([0, 0], 5)[:9])
    monitor.save(tmp_path / "before")
    with pytest.raises(cbm.CbmError):
        monitor.update(bad)
    monitor.save(tmp_path / "after")
    assert (tmp_path / "after").read_bytes() == (tmp_path / "before").read_bytes()


def test_an_interrupted_batch_changes_nothing(monkeypatch):
    monitor, data = cbm.DirectionalTest("y ~ arm", **SHY).sequential(), arms([0, 0], 20)
    before = monitor.update(data[:9]).to_pandas()
    twin = copy.copy(monitor)

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(state, "_check_scale", interrupt)  # after the kernels have run
        monitor.update(data[9:])
    pd.testing.assert_frame_equal(monitor.result.to_pandas(), before)
    pd.testing.assert_frame_equal(
        monitor.update(data[9:]).to_pandas(), twin.update(data[9:]).to_pandas()
    )


@pytest.mark.parametrize("empty", [{}, pd.DataFrame(), pl.DataFrame({"y": [], "arm": []})])
def test_an_empty_batch_changes_nothing(empty):
    monitor = cbm.DirectionalTest("y ~ arm").sequential()
    assert monitor.update(empty).verdict == "undecided"
    before = str(monitor.update(arms([0, 0], 5)))
    assert str(monitor.update(empty)) == before


def test_input_is_neither_changed_nor_kept():
    y, monitor = np.array([1.0, 2.0, 3.0]), cbm.DirectionalTest("y ~ arm").sequential()
    monitor.update({"arm": ["a"] * 3, "y": y})
    assert y.tolist() == [1, 2, 3]
    y[:] = 99
    assert first(monitor.update({"arm": ["b"] * 3, "y": [2, 4, 3]}))["estimate"] == 1


def test_results_are_frozen_and_pickle():
    monitor = cbm.Anova("y ~ arm").sequential()
    result = monitor.update(arms([0, 1, 2], 9))
    assert str(pickle.loads(pickle.dumps(result))) == str(result)
    assert repr(pickle.loads(pickle.dumps(monitor))) == repr(result)
    with pytest.raises(AttributeError):
        result.formula = "x"


@pytest.mark.parametrize(
    ("formula", "options", "sampling", "message"),
    [
        ("y ~ arm + age", {}, {}, "cannot adjust for 'age'"),
        ("y ~ arm", {"multiplicity": "divergence"}, {}, "divergences change"),
        ("y ~ arm", {}, {"max_n": 0}, "max_n"),
        ("y ~ arm", {}, {"max_n": 5, "every": 6}, "first look needs 6"),
        ("y ~ arm", {}, {"max_n": 1}, "a variance needs two"),
        ("y ~ arm", {}, {"every": 1.5}, "every"),
        ("y ~ arm", {}, {"stop": "al"}, "Did you mean 'all'"),
        ("y ~ arm", {}, {"streams": 3}, r"has no '\|'"),
        ("y ~ arm | g", {}, {"streams": [1, 1.0]}, "twice"),
        ("y ~ arm | g", {}, {"streams": "abc"}, "a list of the labels"),
        ("y ~ arm | g", {}, {"streams": 10**9}, "limit"),
        ("y ~ arm | g", {"multiplicity": [1, 2]}, {"streams": 2}, "List the labels"),
        ("y ~ 1", {}, {"every": {"a": 1}}, "no groups"),
        ("y ~ arm", {"paired": "id"}, {"every": {"a": 1, "b": 2}}, "pairs"),
        ("y ~ arm", {"order": ["a", "b"]}, {"every": {"a": 1, "c": 2}}, "'c'"),
        ("y ~ arm", {"variance": "stein"}, {}, "split=20"),
        (None, {}, {}, "needs a formula"),
    ],
)
def test_bad_designs_are_refused_at_once(formula, options, sampling, message):
    with pytest.raises(cbm.CbmError, match=message):
        cbm.DirectionalTest(formula, **options).sequential(**sampling)


def test_operating_characteristics_in_the_datas_units():
    standard = cbm.DirectionalTest("y ~ 1", sigma=1, min_effect=0.5).sequential(80)
    test = cbm.DirectionalTest("y ~ arm", sigma={"a": 3, "b": 4}, min_effect=2.5, null=10)
    expected = standard.operating_characteristics([0, 0.4])
    found = test.sequential(80).operating_characteristics([10, 12])
    assert list(found) == ["effect", "lower", "equal", "higher", "undecided", "expected_n"]
    np.testing.assert_allclose(found.iloc[:, 1:], expected.iloc[:, 1:], atol=1e-6)


def test_operating_characteristics_need_an_sd_and_a_family():
    monitor = cbm.DirectionalTest("y ~ 1", min_effect=1).sequential()
    with pytest.raises(cbm.OptionError, match="give sd="):
        monitor.operating_characteristics(0)
    monitor.update({"y": [-2, 0, 2]})
    implied, given = (
        monitor.operating_characteristics(0, sd=sd, n_resamples=200) for sd in (None, 2)
    )
    pd.testing.assert_frame_equal(implied, given)
    with pytest.warns(UserWarning, match="order="):
        cbm.Anova("y ~ arm", sigma=1).sequential(20).operating_characteristics(0)
