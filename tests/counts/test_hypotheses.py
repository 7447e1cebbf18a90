"""Fitted shares, named laws and "equal", as a user meets them."""

import json
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats
from statsmodels.stats.contingency_tables import Table
from statsmodels.stats.multitest import multipletests

import cbmframe as cbm
from cbmframe.cli import main

HW = "hardy-weinberg"


def long(counts):
    k, c = np.indices(np.shape(counts)).reshape(2, -1)
    return {"k": k, "c": c, "n": np.ravel(counts)}


def one_class(counts):
    return {"c": list(counts), "n": list(counts.values())}


def fit(data, expected, formula=None, **options):
    formula = formula or ("n ~ c | k" if "k" in data else "n ~ c")
    return cbm.CompoundTest(formula, expected=expected, **options).fit(data)


def has_note(result, words):
    return any(words in note for note in result.notes)


@pytest.fixture(scope="module")
def students(example_data):
    return pd.read_csv(example_data / "haireyecolor.csv")


@pytest.mark.parametrize(("row", "column"), [("Sex", "Hair"), ("Sex", "Eye"), ("Hair", "Eye")])
def test_independence_agrees_with_scipy(students, row, column):
    table = students.pivot_table("Freq", row, column, "sum")
    wanted = stats.chi2_contingency(table)
    result = fit(students, "independence", f"Freq ~ {column} | {row}")
    assert (result.statistic, result.df) == (pytest.approx(wanted.statistic), wanted.dof)
    assert (result.method, result.pvalue) == ("A", pytest.approx(wanted.pvalue, abs=0, rel=1e-9))
    cells = result.residuals()
    assert cells["expected"].to_numpy() == pytest.approx(wanted.expected_freq.ravel())
    assert cells["standardized"].to_numpy() == pytest.approx(
        np.ravel(Table(table).standardized_resids)
    )
    assert result.parameters().set_index(column)["share"].to_dict() == pytest.approx(
        (table.sum() / 592).to_dict()
    )


def test_two_even_classes_give_fishers_test():
    counts = [[8, 2], [3, 7]]
    result = fit(long(counts), "homogeneity")
    assert (result.method, result.pvalue) == ("exact", pytest.approx(stats.fisher_exact(counts)[1]))
    assert result.to_pandas()["adjusted_pvalue"].tolist() == [result.pvalue] * 2


@pytest.mark.parametrize("size", [20, 3000])
def test_the_class_that_differs_is_named(size):
    counts = np.random.default_rng(0).multinomial(size, [0.5, 0.3, 0.2], 300)
    counts[7] = size * np.array([1, 3, 16] if size == 20 else [9, 6, 5]) // 20
    result = fit(long(counts), "independence", n_resamples=999)
    assert result.to_pandas().query("reject")["k"].tolist() == [7]
    assert result.summary().verdict.endswith("nlike the rest: '7'.")
    shown = [abs(float(row[-1])) for row in result.summary().tables[1].rows]
    assert shown == sorted(shown, reverse=True)


def test_the_horse_kicks_are_poisson(example_data):
    result = cbm.CompoundTest("Freq ~ nDeaths", expected="poisson").fit(
        example_data / "horsekicks.csv"
    )
    assert (round(result.statistic, 3), result.df, result.decision) == (0.6, 3, "undecided")
    assert result.parameters()["mean"].item() == 0.61
    assert result.residuals()["expected"].iloc[-1] == pytest.approx(200 * stats.poisson.sf(3, 0.61))
    assert "4+" in str(result)


def test_rows_of_zeros_do_not_move_poissons_last_cell():
    counts = {0: 30, 1: 12, 3: 2}
    assert (
        fit(one_class(counts | {4: 0, 5: 0}), "poisson").pvalue
        == fit(one_class(counts), "poisson").pvalue
    )


def test_a_wild_value_rejects_poisson_without_overflow():
    assert fit(one_class({0: 30, 1: 12, 900: 1}), "poisson", n_resamples=199).pvalue == 1 / 200


def test_each_class_has_its_own_binomial():
    counts = np.array([[30, 40, 20, 10], [2, 10, 40, 48], [0, 0, 0, 7]])
    result = fit(long(counts), "binomial", trials=3, method="A")
    chances = counts @ np.arange(4) / counts.sum(axis=1) / 3
    wanted = sum(
        stats.chisquare(row, 100 * stats.binom.pmf(range(4), 3, p))[0]
        for row, p in zip(counts[:2], chances, strict=False)
    )
    assert (result.statistic, result.df) == (pytest.approx(wanted), 4)
    assert result.parameters()["probability"].to_numpy() == pytest.approx(chances)


@pytest.mark.parametrize(
    "labels",
    [
        ["AA", "Aa", "aa"],
        ["A/A", "T/A", "T/T"],
        [0, 1, 2],
        ["0|0", "0|1", "1|1"],
        ["A1A1", "A1A2", "A2A2"],
        ["98/98", "98/102", "102/102"],
        [11, 12, 22],
    ],
)
def test_genotypes_are_read_in_any_spelling(labels):
    result = fit({"c": labels, "n": [90, 6, 4]}, HW)
    # Levene's law of the number of heterozygotes, with 14 rare alleles among 200.
    mixed = np.arange(0, 15, 2)
    tables = np.column_stack([(186 - mixed) // 2, mixed, (14 - mixed) // 2])
    chances = stats.multinomial.pmf(tables, 100, [0.25, 0.5, 0.25])
    assert result.pvalue == pytest.approx(chances[mixed <= 6].sum() / chances.sum())
    assert (result.df, result.notes) == (1, ())
    assert sorted(result.parameters()["frequency"]) == pytest.approx([0.07, 0.93])


def test_each_marker_has_its_own_alleles():
    data = {
        "k": list("xxxyyz"),
        "c": ["A/T", "T/A", "A/A", "C/G", "G/T", "C/C"],
        "n": [3, 2, 5, 4, 4, 9],
    }
    result = fit(data, HW)
    assert result.to_pandas()["df"].tolist() == [1, 3, 0]
    cells = result.residuals().query("k == 'x'")
    assert dict(zip(cells["c"], cells["observed"], strict=True)) == {"A/A": 5, "A/T": 5, "T/T": 0}
    assert has_note(result, "are one genotype")


def test_many_markers_have_exact_pvalues_however_small():
    rng = np.random.default_rng(0)
    q = rng.uniform(0.01, 0.5, 2000)
    counts = rng.multinomial(500, np.column_stack([(1 - q) ** 2, 2 * q * (1 - q), q * q]))
    counts[5] = 250, 50, 200
    found = fit(long(counts), HW, n_resamples=999).to_pandas().query("reject")
    assert found["k"].tolist() == [5]
    assert found["adjusted_pvalue"].item() == pytest.approx(
        2000 * fit(long(counts[5:6]), HW).pvalue, abs=0, rel=1e-6
    )


@pytest.mark.parametrize("expected", ["independence", HW, "poisson"])
def test_the_answer_owes_nothing_to_threads_labels_or_engine(monkeypatch, expected):
    data = long(np.random.default_rng(1).multinomial(25, [0.5, 0.3, 0.2], 40))
    options = {"formula": "n ~ c | k", "method": "simulate", "n_resamples": 3999}
    first = fit(data, expected, **options)
    monkeypatch.setenv("NUMBA_NUM_THREADS", "1")
    other = fit(pl.LazyFrame(data | {"k": -data["k"]}), expected, **options)
    assert first.pvalue == other.pvalue
    assert str(pickle.loads(pickle.dumps(first))) == str(first)


@pytest.mark.parametrize("expected", ["independence", HW, "poisson"])
def test_eotest_sees_only_what_was_fitted(expected):
    options = {
        "statistic": "optimal",
        "candidates": [2, 0.5],
        "n_resamples": 99,
        "n_alternatives": 5,
    }
    one, other = (
        fit(long(each), expected, **options).selection()
        for each in ([[9, 8, 3], [6, 8, 6]], [[10, 6, 4], [5, 10, 5]])
    )
    pd.testing.assert_frame_equal(one, other)
    assert (one["size"] < 0.08).all()


def test_the_selection_describes_the_forced_method():
    data = long(np.random.default_rng(0).multinomial(12, np.full(8, 1 / 8), 6))
    result = fit(
        data,
        None,
        statistic="optimal",
        method="A",
        candidates=[2, 1],
        n_resamples=999,
        n_alternatives=5,
    )
    critical = stats.chi2.isf(0.05, 42)
    tables = np.random.default_rng(1).multinomial(12, np.full(8, 1 / 8), (10_000, 6))
    sizes = [
        np.mean(stats.power_divergence(tables, axis=2, lambda_=each)[0].sum(axis=1) > critical)
        for each in (1, 0)
    ]
    assert result.selection()["critical_value"].tolist() == pytest.approx([critical] * 2)
    assert result.selection()["size"].tolist() == pytest.approx(sizes, abs=0.015)


def test_a_column_wins_over_a_law():
    result = fit(one_class({0: 8, 1: 2}) | {"poisson": [0.8, 0.2]}, "poisson")
    assert (result.statistic, result.df) == (0, 1)


def test_benford_takes_digits_or_amounts(tmp_path):
    amounts = [0.3, -0.07, 1000.0, 999.99, 1e-5, 0.0, 12.5, 0.6, 2e20, 19.0]
    digits = [3, 7, 1, 9, 1, 1, 6, 2, 1]
    wanted = stats.chisquare(np.bincount(digits)[1:], 9 * np.log10(1 + 1 / np.arange(1, 10)))[0]
    pd.DataFrame({"x": amounts, "id": range(10)}).to_csv(tmp_path / "ledger.csv", index=False)
    texts = ["$0.30", "(0.07)", "1,000", "999.99", "1e-5", "12,5", "0.6", "2", "19 €"]
    for data in ({"x": digits}, {"x": texts}, {"x": amounts}, tmp_path / "ledger.csv"):
        result = fit(data, "benford", "~ x", method="A")
        assert (result.statistic, result.df) == (pytest.approx(wanted), 8)
    assert has_note(result, "Values of 0")


def test_a_frozen_laws_cells_owe_nothing_to_the_counts():
    law, counts = stats.poisson(0.61), {0: 109, 1: 65, 2: 22, 3: 3}
    wanted = 200 * np.append(law.pmf(range(4)), law.sf(3))
    for last in ({4: 1}, {40: 1}, {"4+": 1}):
        cells = fit(one_class(counts | last), law).residuals()
        assert cells["expected"].to_numpy() == pytest.approx(wanted)
        assert cells["observed"].tolist() == [109, 65, 22, 3, 1]


@pytest.mark.parametrize(
    "law",
    [
        stats.binom(5, 0.3),
        stats.zipf(1.6),
        stats.poisson(900),
        stats.skellam(3, 4),
        stats.randint(1, 7),
    ],
)
def test_a_sample_fits_its_own_law(law):
    result = fit({"x": law.rvs(300, random_state=3)}, law, "~ x", n_resamples=199)
    assert result.pvalue > 0.01  # 5% among the five laws
    assert result.residuals()["expected"].sum() == pytest.approx(300)


@pytest.mark.parametrize(
    ("counts", "decision"),
    [
        ([505, 495], "equal"),
        ([53, 47], "undecided"),
        ([600, 400], "differ"),
        ([51_000, 49_000], "equal"),
        ([54_700, 45_300], "differ"),
    ],
)
def test_shares_are_equal_by_two_exact_tests(counts, decision):
    result, n = fit(long([counts]), None, min_effect=0.05), sum(counts)
    level = 2 * max(stats.binom.cdf(counts[0], n, 0.55), stats.binom.sf(counts[0] - 1, n, 0.45))
    assert (result.decision, result.level_equal) == (
        decision,
        pytest.approx(min(level, 1), 1e-9, 0),
    )
    assert result.summary().verdict.startswith(f"Verdict: {decision}")


@pytest.mark.parametrize(("n", "share", "margin"), [(600, 0.5, 0.05), (300, 0.1, 0.05)])
def test_false_equal_stays_within_beta_at_each_margin(n, share, margin):
    """Summed over every count that lies within the margins. No other can be "equal"."""
    counts = np.arange(round(n * (share - margin)), round(n * (share + margin)) + 1)
    shares = {0: share, 1: 1 - share}
    equal = [fit(long([[k, n - k]]), shares, min_effect=margin).decision == "equal" for k in counts]
    for end in (share - margin, share + margin):
        assert 0.012 < stats.binom.pmf(counts[equal], n, end).sum() <= 0.025


@pytest.mark.slow
def test_false_equal_stays_within_beta_when_one_share_of_many_is_off():
    rng, shares = np.random.default_rng(0), np.array([[0.4, 0.3, 0.2, 0.1]] * 2)
    truth = shares + np.array([[0.06, -0.02, -0.02, -0.02], [0, 0, 0, 0]])
    test = cbm.CompoundTest("n ~ c | k", expected=dict(enumerate(shares[0])), min_effect=0.06)
    results = [test.fit(long(rng.multinomial(1200, truth))) for _ in range(1500)]
    assert 0.008 < np.mean([each.level_equal <= 0.05 for each in results]) < 0.033


def test_each_class_is_decided():
    counts = np.array([[505, 495], [600, 400], [9, 11], [1020, 980]])
    found = fit(long(counts), None, min_effect=0.05).to_pandas()
    assert found["decision"].tolist() == ["equal", "differ", "undecided", "equal"]
    alone = [fit(long([row]), None, min_effect=0.05).level_equal for row in counts]
    assert found["level_equal"].to_numpy() == pytest.approx(
        multipletests(alone, method="simes-hochberg")[1]
    )
    assert "decision" not in fit(long(counts), None).to_pandas()


def test_a_rare_share_cannot_be_too_low_by_more_than_itself():
    assert (
        fit(one_class({"a": 200, "b": 0}), {"a": 0.99, "b": 0.01}, min_effect=0.05).decision
        == "equal"
    )


def test_a_set_of_statistics_is_each_one_alone():
    data, names = one_class({"a": 6, "b": 0, "c": 3}), ["likelihood-ratio", 2, "bounded"]
    result = fit(data, None, statistic=[*names, "neyman"])
    alone = [fit(data, None, statistic=name) for name in names]
    found = result.statistics()
    assert found["pvalue"][:3].tolist() == [each.pvalue for each in alone]
    assert found["value"].tolist() == [*(each.statistic for each in alone), np.inf]
    assert (result.pvalue, result.statistic_name) == (alone[0].pvalue, "likelihood-ratio")
    assert has_note(result, "No p-value is given for neyman")


def test_likely_mistakes_get_a_note(students):
    def noted(words, expected, formula="Freq ~ Hair | Sex", **options):
        return has_note(fit(students, expected, formula, method="A", **options), words)

    margins = students.groupby("Hair")["Freq"].sum() / 592
    assert noted("independence", None)
    assert not noted("independence", None, "Freq ~ Hair")
    assert all(noted("own margins", each) for each in (margins, margins.round(2), margins.round(3)))
    assert not noted("own margins", {"Black": 0.2, "Blond": 0.2, "Brown": 0.48, "Red": 0.12})
    assert noted('give statistic="optimal"', None, statistic=30)
    assert noted("beta has no effect", None, beta=0.1)


@pytest.mark.parametrize(
    "form", [pd.DataFrame, pl.from_pandas, lambda frame: pl.from_pandas(frame).lazy()]
)
def test_a_declared_category_with_no_rows_counts_as_zero(form):
    frame = pd.DataFrame({"v": pd.Categorical(["a"] * 50 + ["b"] * 52, list("abc"))})
    data = form(frame)
    if not isinstance(data, pd.DataFrame):
        data = data.cast({"v": pl.String}).cast({"v": pl.Enum(list("abc"))})
    result = fit(data, None, "~ v")
    assert (result.statistic, result.df) == (pytest.approx(stats.chisquare([50, 52, 0])[0]), 2)
    assert has_note(result, "count as 0: 'c'")
    assert fit(data, {"a": 0.5, "b": 0.5}, "~ v").df == 1


@pytest.mark.parametrize(
    ("counts", "expected", "options", "message"),
    [
        ({"a": 1, "b": 2}, "independence", {}, "two or more classes"),
        ({"a": 1, "b": 2}, "independance", {}, "Did you mean 'independence'"),
        ({"0": 9, "1": 4, "2+": 1}, "poisson", {}, "'2\\+'.*hides"),
        ({0.5: 9, 1: 4}, "poisson", {}, "whole numbers"),
        ({-1: 9, 1: 4}, "poisson", {}, "of 0 or more"),
        ({0: 9}, "poisson", {}, "nothing to test"),
        ({0: 9, 1: 4}, "poisson", {"method": "A"}, "no degrees of freedom"),
        ({0: 9, 2: 4}, "poisson", {"method": "C"}, "fixed in advance"),
        ({0: 9, 2: 4}, "poisson", {"min_effect": 0.1}, "fixed in advance"),
        ({0: 9, 2: 4}, "poisson", {"trials": 3}, "no effect"),
        ({0: 9, 2: 4}, "binomial", {}, "needs trials"),
        ({0: 9, 4: 4}, "binomial", {"trials": 3}, "trials is 3"),
        ({"A": 9, "AB": 4, "B": 2}, HW, {}, "two alleles"),
        ({0: 9, 1: 4, 2: 1, -9: 2}, HW, {}, "'-9'"),
        ({"A/A": 9, "A/T": 4, "./.": 2}, HW, {}, "failed call"),
        ({"AA": 9, "AT": 4, "NN": 2}, HW, {}, "failed call"),
        ({"room 5": 9, "7": 2}, "benford", {}, "amounts"),
        ({0: 9, 7: 1}, stats.binom(5, 0.5), {}, "from 0 to 5"),
        ({0: 9, 1: 1}, stats.norm(), {}, "discrete"),
        ({0: 9, 1: 1}, stats.poisson, {}, "frozen"),
        ({0: 9, 1: 1}, stats.poisson(-1), {}, "valid law"),
        ({0: 9, 1: 1}, None, {"min_effect": 5}, "give 0.05"),
        ({0: 9, 1: 1}, None, {"statistic": {1, 2}}, "first of several"),
        ({0: 9, 1: 1}, None, {"statistic": []}, "empty"),
    ],
)
def test_what_cannot_be_tested_is_refused(counts, expected, options, message):
    with pytest.raises(cbm.CbmError, match=message):
        fit(one_class(counts), expected, **options)


@pytest.mark.parametrize(
    ("formula", "instead"),
    [
        ("n ~ c + (1 | id)", "cluster="),
        ("~ c + (1 | id)", "cluster="),
        ("yes + no ~ k + (1 | id)", "cluster="),
        ("yes / n ~ k", "'yes \\+ no ~ class'"),
    ],
)
def test_clusters_and_ratios_are_refused_at_once(formula, instead):
    with pytest.raises(cbm.FormulaError, match=instead):
        cbm.CompoundTest(formula)


def test_the_command_takes_the_new_options(example_data, capsys):
    def run(*options):
        main(
            [
                "compound",
                str(example_data / "horsekicks.csv"),
                "Freq ~ nDeaths",
                *options,
                "--format",
                "json",
            ]
        )
        return json.loads(capsys.readouterr().out)

    fitted = run("--expected", "binomial", "--trials", "10", "--statistic", "1,pearson")
    assert fitted["parameters"] == [{"probability": pytest.approx(0.061)}]
    assert [each["statistic"] for each in fitted["statistics"]] == ["likelihood-ratio", "pearson"]
    fixed = run("--expected", "poisson(0.6)", "--min-effect", "0.1", "--beta", "0.1")
    assert (fixed["decision"], fixed["beta"], fixed["guaranteed"]) == ("equal", 0.1, True)
