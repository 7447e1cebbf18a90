import numpy as np
import pandas as pd
import polars as pl
import pytest

import cbmframe as cbm
from cbmframe import limits

LONG = {"k": list("xxxyyy"), "c": list("abcabc"), "n": [5, 3, 2, 1, 4, 7]}
SHARES = {"a": 0.5, "b": 0.3, "c": 0.2}


def fit(data, formula="n ~ c", **options):
    return cbm.CompoundTest(formula, **{"method": "A", **options}).fit(data)


def one_class(**counts):
    return {"c": list(counts), "n": list(counts.values())}


def has_note(result, words):
    return any(words in note for note in result.notes)


def test_shares_are_matched_by_label():
    assert fit(one_class(b=20, a=80), expected={"a": 0.8, "b": 0.2}).statistic == pytest.approx(0)
    assert fit(one_class(b=20, a=80), expected=pd.Series({"a": 0.8, "b": 0.2})).pvalue == 1


def test_a_category_with_no_row_counts_as_zero():
    result = fit(one_class(a=5, c=5), expected=dict.fromkeys("abc", 1 / 3))
    assert (result.statistic, result.df) == (pytest.approx(5), 2)
    assert has_note(result, "count as 0: 'b'")


def test_numeric_categories_match_text_and_stay_numbers():
    result = fit({"c": [1, 2], "n": [5, 5]}, expected={"1": 0.25, 2.0: 0.25, 3: 0.5})
    assert result.residuals()["c"].tolist() == [1, 2, 3]
    assert result.statistic == pytest.approx(10)


def test_a_category_seen_in_some_classes_counts_as_zero_in_the_rest():
    result = fit({"k": list("xxy"), "c": list("aba"), "n": [3, 3, 4]}, "n ~ c | k")
    assert result.residuals()["observed"].tolist() == [3, 3, 4, 0]
    assert has_note(result, "only some classes count as 0 in the rest: 'b'")


def test_an_empty_cell_suits_the_likelihood_ratio_and_not_neyman():
    data = one_class(a=6, b=0, c=3)
    assert fit(data, statistic="likelihood-ratio").statistic == pytest.approx(8.318, abs=5e-4)
    with pytest.raises(cbm.DataError, match=r"'b' is 0.*neyman.*pearson.*likelihood-ratio"):
        fit(data, statistic="neyman")


def test_small_integers_do_not_overflow():
    assert fit({"c": ["a", "b"], "n": np.array([150_000, 50_000], np.int32)}).statistic == 50_000


def test_a_tiny_pvalue_is_not_zero():
    assert fit(one_class(a=100, b=0)).pvalue == pytest.approx(1.524e-23, rel=1e-3, abs=0)


@pytest.mark.parametrize(
    ("value", "words"),
    [
        (0.333, "rounded shares"),
        (0.33, "rounded shares"),
        (33.3, "percentages"),
        (4, "expected counts"),
    ],
)
def test_shares_are_rescaled_with_a_note(value, words):
    result = fit(one_class(a=6, b=2, c=4), expected=dict.fromkeys("abc", value))
    assert result.statistic == pytest.approx(2)
    assert has_note(result, words)


@pytest.mark.parametrize("shares", [[0.5, 0.5, 0.5], [0.7, 0.2, 0.085], [1, 2, 1], [0.5, 0.3, 0.1]])
def test_shares_with_a_wrong_sum_are_refused(shares):
    data = LONG | {"p": [0.5, 0.3, 0.2, *shares]}
    with pytest.raises(cbm.DataError, match=f"'k' = 'y' sum to {sum(shares):g}"):
        fit(data, "n ~ c | k", expected="p")


def test_repeated_cells_are_added_but_must_agree_on_their_share():
    data = {"c": list("aab"), "n": [30, 50, 20], "p": [0.8, 0.8, 0.2]}
    assert fit(data, expected="p").statistic == pytest.approx(0)
    with pytest.raises(cbm.DataError, match=r"'a'.*more than one share"):
        fit(data | {"p": [0.4, 0.8, 0.2]}, expected="p")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"n": [5, -1, 2]}, "-1 in .*second"),
        ({"n": [5, 1.5, 2]}, "1.5 in .*second"),
        ({"p": [0.5, 0, 0.5]}, "second.*share of 0"),
        ({"p": [0.5, None, 0.5]}, "second.*no expected share"),
        ({"p": [1.0, -0.5, 0.5]}, "second.*negative"),
        ({"n": [0, 0, 0]}, "no observations"),
        ({"n": [2e15, 1, 1]}, "the limit is"),
    ],
)
def test_bad_rows_are_named(change, message):
    columns = one_class(a=5, b=3, c=2) | {"p": [0.5, 0.3, 0.2]} | change
    with pytest.raises(cbm.DataError, match=message):
        fit(pd.DataFrame(columns, index=["first", "second", "third"]), expected="p")


def test_a_misspelt_category_is_shown_beside_the_unused_one():
    with pytest.raises(cbm.DataError, match=r"'yes'.*no expected share.*'yse'"):
        fit(one_class(yes=5, no=3), expected={"yse": 0.5, "no": 0.5})


def test_an_impossible_category_that_is_not_seen_is_no_cell():
    assert fit(one_class(a=5, b=0, c=5), expected={"a": 0.5, "b": 0, "c": 0.5}).df == 1


def test_every_form_and_engine_gives_the_same_table(tmp_path):
    long = pd.DataFrame(LONG)
    wide = long.pivot(index="k", columns="c", values="n").reset_index()
    rows = long.loc[long.index.repeat(long["n"])].sample(frac=1, random_state=0)
    long.to_csv(tmp_path / "long.csv", index=False)
    wanted = fit(LONG, "n ~ c | k", expected=SHARES).to_pandas()
    for formula, data in [
        ("n ~ c | k", pl.DataFrame(LONG)),
        ("n ~ c | k", pl.LazyFrame(LONG)),
        ("n ~ c | k", tmp_path / "long.csv"),
        ("c + a + b ~ k", wide),
        (". ~ k", wide),
        ("a + b + c ~ k", pl.from_pandas(wide).lazy()),
        ("~ c | k", rows),
        ("~ c | k", pl.from_pandas(rows).lazy()),
    ]:
        pd.testing.assert_frame_equal(fit(data, formula, expected=SHARES).to_pandas(), wanted)
    assert fit(wide, "a + b + c ~ 1").statistic == pytest.approx(fit(rows, "~ c").statistic)


def test_classes_may_differ_in_their_categories():
    data = {"k": list("xxyyy"), "c": list("htabc"), "n": [7, 3, 2, 2, 8]}
    by_class = {"y": {"c": 0.5, "a": 0.25, "b": 0.25}, "x": {"h": 0.5, "t": 0.5}, "z": {"q": 1}}
    result = fit(data, "n ~ c | k", expected=by_class)
    assert result.to_pandas()["contribution"].tolist() == pytest.approx([1.6, 4 / 3])
    assert has_note(result, "no rows were left out: 'z'")
    by_column = fit(data | {"p": [0.5, 0.5, 0.25, 0.25, 0.5]}, "n ~ c | k", expected="p")
    assert (by_column.statistic, by_column.df) == (result.statistic, 3)
    with pytest.raises(cbm.DataError, match="no shares for 'k' = 'y'"):
        fit(data, "n ~ c | k", expected={"x": by_class["x"]})


def test_empty_classes_and_missing_rows_are_reported():
    data = {"k": ["x", "x", "y", "y", None], "c": list("ababa"), "n": [3, 5, 0, 0, 9]}
    result = fit(data, "n ~ c | k")
    assert (result.n_obs, result.n_dropped, result.to_pandas()["k"].tolist()) == (8, 1, ["x"])
    assert has_note(result, "no observations were left out: 'y'")
    assert "1 row dropped" in str(result)


def test_one_category_is_nothing_to_test():
    with pytest.raises(cbm.DataError, match="second category"):
        fit(one_class(a=5))


def test_a_table_of_ids_is_refused_before_it_is_built(monkeypatch):
    monkeypatch.setattr(limits, "MAX_CELLS", 5000)
    with pytest.raises(cbm.DataError, match="10,000 cells"):
        fit({"k": np.arange(100), "c": np.arange(100)}, "~ c | k")


@pytest.mark.parametrize("formula", ["n ~ 1", "n ~ c + k", "a + b ~ c | k", "~ 1 | k"])
def test_other_formulas_are_refused(formula):
    with pytest.raises(cbm.FormulaError):
        cbm.CompoundTest(formula)
