import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import cbmframe as cbm

COLUMNS = (
    "outcome group reference estimate se df n statistic decision leaning level_lower level_equal "
    "level_higher post_lower post_equal post_higher"
)


def groups(means, sizes=12, sds=1.0, labels=None, seed=0):
    rng = np.random.default_rng(seed)
    sizes = np.broadcast_to(sizes, len(means))
    y = rng.normal(np.repeat(means, sizes), np.repeat(np.broadcast_to(sds, len(means)), sizes))
    return pd.DataFrame({"y": y, "g": np.repeat(labels or range(len(means)), sizes)})


def from_means(means, n=400, **options):
    summary = {"g": list(range(len(means))), "n": [n] * len(means), "mean": means}
    return cbm.Anova("y ~ g", **options).fit_summary(summary | {"sd": [1.0] * len(means)})


def test_welch_rows_equal_scipys():
    data = groups([0, 1, 3], [8, 15, 11], [1, 3, 2])
    table = cbm.Anova("y ~ g", contrasts="all", variance="welch").fit(data).to_pandas()
    assert table.columns.tolist() == COLUMNS.split()
    assert list(zip(table.group, table.reference, strict=True)) == [(1, 0), (2, 0), (2, 1)]
    for row in table.itertuples():
        a, b = data.y[data.g == row.group], data.y[data.g == row.reference]
        expected = stats.ttest_ind(a, b, equal_var=False)
        assert (row.statistic, row.df) == pytest.approx((expected.statistic, expected.df))
        assert row.n == pytest.approx((a.var() + b.var()) / row.se**2)


def test_known_sds_by_group():
    data = groups([0, 1], [4, 9], labels=["a", "b"])
    row = cbm.Anova("y ~ g", sigma={"b": 3, "a": 2}).fit(data).to_pandas().iloc[0]
    assert (row.se, row.df, row.n) == pytest.approx((2**0.5, np.inf, 6.5))


@pytest.mark.parametrize(
    ("sizes", "options", "conservative"),
    [
        ([5, 9], {}, True),
        ([6, 9], {}, False),
        ([5, 5], {}, False),
        ([6, 9], {"alpha": 0.005}, False),
        ([6, 9], {"alpha": 0.0049}, True),
        ([6, 9], {"beta": 0.001}, False),
        ([6, 9], {"beta": 0.001, "min_effect": 1}, True),
        ([5, 9], {"variance": "welch"}, False),
        ([6, 9], {"variance": "conservative"}, True),
    ],
)
def test_auto_is_conservative_where_satterthwaite_fails(sizes, options, conservative):
    result = cbm.Anova("y ~ g", **options).fit(groups([0, 0], sizes))
    assert (result.to_pandas().df[0] == sizes[0] - 1) == conservative
    offered = any('variance="pooled"' in note for note in result.notes)
    assert offered == (conservative and "variance" not in options)


def test_forcing_welch_on_tiny_groups_warns():
    result = cbm.Anova("y ~ g", variance="welch").fit(groups([0, 0], [2, 12]))
    assert any("can exceed their bounds" in note for note in result.notes)
    assert "held to" not in str(result)


@pytest.mark.parametrize(
    ("means", "options", "verdict", "words"),
    [
        ([0, 0, 0], {}, "equal", "Small steps can add up"),
        ([0, 0, 0], {"contrasts": "all"}, "equal", "equal in all groups of g, to within 0.5"),
        ([0, 0, 0], {"control": 1}, "equal", "not compared with each other"),
        ([0, 0, 1], {}, "increasing", "y increases with g"),
        ([2, 1, 1], {}, "decreasing", "y decreases with g"),
        ([0, 1, 0], {}, "non-monotone", "both rises and falls"),
        ([0, 0.1, 5], {"n": 10}, "differ", "2 vs 1 is higher"),
        ([0, 0, 1], {"contrasts": "all"}, "differ", "y differs by g"),
        ([0, 1, 2], {"contrasts": "trend"}, "rising trend", "rising trend across g"),
        ([2, 1, 0], {"contrasts": "trend"}, "falling trend", "falling trend across g"),
        ([0, 5, 0], {"contrasts": "trend"}, "undecided", "may still differ"),
        ([0, 0, 5], {"contrasts": {"c": {0: -1, 1: 1}}}, "undecided", "may still differ"),
        ([0, 0.1, 0], {"n": 10}, "undecided", "No single step of g is decided"),
    ],
)
def test_verdicts(means, options, verdict, words):
    result = from_means(means, min_effect=0.5, **options)
    assert result.verdict == verdict
    assert words in result.summary().verdict


def test_union_intersection_and_intersection_union():
    settled, open_ = from_means([0, 0, 1], min_effect=0.5), from_means([0, 0.1, 5], n=10)
    answers = [
        (result.any(h), result.all(h)) for result in (settled, open_) for h in ("lower", "higher")
    ]
    assert answers == [(False, False), (True, False), (None, False), (True, None)]
    assert from_means([0, 1, 2]).all("higher") is True
    with pytest.raises(cbm.OptionError, match="Did you mean 'higher'"):
        settled.any("hihger")


def test_text_groups_have_no_order_until_one_is_given():
    data = groups([0, 5, 10], labels=["low", "mid", "high"])
    result = cbm.Anova("y ~ g").fit(data)
    assert (len(result.to_pandas()), result.verdict) == (3, "differ")
    assert any("order=" in note for note in result.notes)
    for kind in ("successive", "trend"):
        with pytest.raises(cbm.OptionError, match="order="):
            cbm.Anova("y ~ g", contrasts=kind).fit(data)
    assert cbm.Anova("y ~ g", order=["low", "mid", "high"]).fit(data).verdict == "increasing"


def test_control():
    data = groups([0, 5, -5], labels=["a", "placebo", "z"])
    table = cbm.Anova("y ~ g", control="placebo").fit(data).to_pandas()
    assert (table.group.tolist(), table.reference.tolist()) == (["a", "z"], ["placebo"] * 2)
    assert (table.decision == "lower").all()
    with pytest.raises(cbm.OptionError, match="Did you mean 'placebo'"):
        cbm.Anova("y ~ g", control="placbo").fit(data)


def test_trend_is_the_fitted_total_rise():
    data = groups([0, 1, 1, 4, 3], [6, 8, 2, 12, 7])
    row = cbm.Anova("y ~ g", contrasts="trend").fit(data).to_pandas().iloc[0]
    assert row.estimate == pytest.approx(4 * np.polyfit(range(5), data.groupby("g").y.mean(), 1)[0])
    assert row.group == "trend"
    assert pd.isna(row.reference)
    assert row.df > 6  # the middle group of 2 has no weight, so it does not count


def test_custom_contrasts():
    data = groups([1, 2, 0], [9, 10, 11], [1, 2, 3], labels=["a", "b", "placebo"])
    contrasts = {"drugs": {"a": 0.5, "b": 0.5, "placebo": -1}, "ab": {"b": 1, "a": -1}}
    result = cbm.Anova("y ~ g", contrasts=contrasts, variance="welch").fit(data)
    table = result.to_pandas().set_index("group")
    cells = data.groupby("g").y.agg(["size", "mean", "var"])
    for name, weights in contrasts.items():
        c = pd.Series(weights).reindex(cells.index, fill_value=0)
        parts = c**2 * cells["var"] / cells["size"]
        df = parts.sum() ** 2 / (parts**2 / (cells["size"] - 1)).sum()
        expected = [c @ cells["mean"], parts.sum() ** 0.5, df]
        assert table.loc[name, ["estimate", "se", "df"]].tolist() == pytest.approx(expected)
    with pytest.raises(cbm.OptionError, match="'drugs' names 'c'"):
        cbm.Anova("y ~ g", contrasts={"drugs": {"a": 1, "c": -1}}).fit(data)


@pytest.mark.parametrize(
    "weights", [[3, 1], np.array([0.75, 0.25]), {1: 3, 2: 1}, {"2 vs 1": 1, "1 vs 0": 3}]
)
def test_weights_divide_the_levels(weights):
    whole = from_means([0, 0.2, 0.4], multiplicity="none").to_pandas().level_higher
    shared = from_means([0, 0.2, 0.4], multiplicity=weights).to_pandas().level_higher
    np.testing.assert_allclose(shared, whole / [0.75, 0.25])


@pytest.mark.parametrize(
    ("weights", "message"),
    [([1, 1, 1], "3 weights, but there are 2"), ({1: 1}, "Add '2'"), ({1: 1, 7: 1}, "names 7")],
)
def test_weights_must_cover_the_family(weights, message):
    with pytest.raises(cbm.OptionError, match=message):
        from_means([0, 1, 2], multiplicity=weights)


def test_divergence_gives_more_to_the_harder_comparison():
    fit = {
        how: cbm.DirectionalTest(min_effect=1, multiplicity=how).fit_estimates([5, 10], [1, 2])
        for how in ("none", "divergence")
    }
    shares = fit["none"].to_pandas().level_higher / fit["divergence"].to_pandas().level_higher
    np.testing.assert_allclose(shares, [0.2, 0.8])  # the divergence is (δ/se)²/2


def test_a_group_of_one():
    data = {"y": [1, 2, 3, 5], "g": list("aaab")}
    row = cbm.Anova("y ~ g", variance="pooled").fit(data).to_pandas().iloc[0]
    assert (row.statistic, row.df) == pytest.approx((2.598076, 2))
    with pytest.raises(cbm.DataError, match=r"Group 'b' of 'g'.*variance=\"pooled\""):
        cbm.Anova("y ~ g").fit(data)


@pytest.mark.parametrize("variance", ["auto", "pooled", "stein"])
def test_constant_groups_are_refused(variance):
    with pytest.raises(cbm.DataError, match="'y' has zero variance"):
        cbm.Anova("y ~ g", variance=variance).fit({"y": [0.1] * 3 + [0.7] * 3, "g": list("aaabbb")})


@pytest.mark.parametrize(
    "options", [{}, {"min_effect": 1}, {"multiplicity": "divergence"}, {"variance": "pooled"}]
)
def test_what_cannot_be_computed_leaves_the_rest_intact(options):
    good = groups([0, 3, 6]).assign(gene="good")
    data = pd.concat([good, good.assign(gene="flat", y=1.0), good[good.g < 2].assign(gene="part")])
    result = cbm.Anova("y ~ g | gene", **options).fit(data)
    table = result.to_pandas()
    assert table.columns[0] == "gene"
    assert table.decision.tolist() == ["undecided"] * 2 + ["higher"] * 3 + ["undecided"]
    assert table.statistic.isna().tolist() == [True, True, False, False, False, True]
    assert result.verdicts().verdict.tolist() == ["undecided", "increasing", "differ"]
    assert any("3 of 6 comparisons cannot be computed" in note for note in result.notes)
    assert result.confint().lower.notna().sum() == 3
    assert (len(result.multipliers()), len(result.error_rates())) == (24, 18)
    assert "zero variance" in str(result)
    with pytest.raises(cbm.CbmError, match=r"verdicts\(\)"):
        _ = result.verdict


def test_a_by_column_cannot_overwrite_a_result_column():
    data = pd.concat([groups([0, 3]).assign(n=label) for label in "ab"])
    table = cbm.Anova("y ~ g | n").fit(data).to_pandas()
    assert (table.n_.tolist(), table.n.tolist()) == (["a", "b"], pytest.approx([12, 12]))


def test_summaries_give_the_same_table_as_rows():
    data = groups([0, 1, 3], [8, 15, 11])
    estimator = cbm.Anova("y ~ g")
    result = estimator.fit(data)
    summary = data.groupby("g").y.agg(n="size", mean="mean", sd="std").reset_index()
    pd.testing.assert_frame_equal(estimator.fit_summary(summary).to_pandas(), result.to_pandas())
    np.testing.assert_allclose(result.groups()[["group", "n", "mean", "sd"]], summary)
    assert cbm.Anova().fit_summary(result.groups()).verdict == result.verdict


def test_intervals_use_the_rules_own_thresholds():
    result = cbm.Anova("y ~ g", priors=(0.1, 0.6, 0.3)).fit(groups([0, 1, 1]))
    table, limits = result.to_pandas(), result.confint()
    thresholds = result.multipliers().set_index("region").threshold
    np.testing.assert_allclose(
        limits.lower, table.estimate - thresholds["higher"].values * table.se
    )
    np.testing.assert_allclose(limits.upper, table.estimate - thresholds["lower"].values * table.se)
    pairwise = cbm.Anova("y ~ g", rule="pairwise").fit(groups([0, 1, 1])).confint()
    reach = stats.t.isf(0.05 / 8, table.df) * table.se
    np.testing.assert_allclose(pairwise.upper, table.estimate + reach)


def test_results_are_immutable_and_pickle():
    data = groups([0, 1, 3])
    before, result = data.copy(), cbm.Anova("y ~ g").fit(data)
    pd.testing.assert_frame_equal(data, before)
    copy, table = pickle.loads(pickle.dumps(result)), result.to_pandas()
    table.loc[:, ["estimate", "level_higher"]] = 0.0
    data.loc[:, "y"] = 0.0
    pd.testing.assert_frame_equal(result.to_pandas(), copy.to_pandas())
    assert str(copy) == str(result)
    with pytest.raises(AttributeError):
        result.formula = "x ~ g"
    with pytest.raises(AttributeError):
        result.verdict = "equal"


def test_all_pairs_of_an_id_column_are_refused():
    data = {"y": np.arange(40_000.0), "id": [f"p{i // 4}" for i in range(40_000)]}
    with pytest.raises(cbm.DataError, match="49,995,000 comparisons"):
        cbm.Anova("y ~ id").fit(data)


CASES = st.tuples(
    st.integers(0, 10**6),
    st.lists(st.integers(3, 40), min_size=2, max_size=4),
    st.sampled_from(["auto", "welch", "conservative", "pooled"]),
    st.sampled_from(["joint", "pairwise"]),
    st.sampled_from([None, 0.7, 2.0]),
    st.sampled_from(["successive", "all", "trend"]),
)


def decisions(case, change=lambda data: data, scale=1.0):
    seed, sizes, variance, rule, min_effect, contrasts = case
    data = groups(np.random.default_rng(seed).choice([0, 0, 1, -2], len(sizes)), sizes, seed=seed)
    options = {"variance": variance, "rule": rule, "contrasts": contrasts}
    estimator = cbm.Anova("y ~ g", min_effect=min_effect and min_effect * scale, **options)
    return estimator.fit(change(data)).to_pandas().decision.tolist()


@given(CASES)
def test_shuffling_rows_changes_no_decision(case):
    assert decisions(case, lambda data: data.sample(frac=1, random_state=1)) == decisions(case)


@given(CASES, st.sampled_from([1e-120, 1e-3, 2.54, 1e120]), st.sampled_from([0, -40, 1e9]))
def test_changing_units_changes_no_decision(case, scale, offset):
    converted = decisions(case, lambda data: data.assign(y=(data.y + offset) * scale), scale)
    assert converted == decisions(case)


@given(CASES)
def test_negating_the_data_swaps_lower_and_higher(case):
    swap = {"lower": "higher", "higher": "lower"}
    negated = decisions(case, lambda data: data.assign(y=-data.y))
    assert negated == [swap.get(decision, decision) for decision in decisions(case)]
