"""`y ~ g | a + b` is the analysis by one column of the combinations, with a column for each."""

import json
import pickle

import matplotlib
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

import cbmframe as cbm
from cbmframe.cli import main

# One combination never occurs, and as text 10 would come before 2.
KEYS = [("north", 2), ("north", 10), ("south", 10)]


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(0)
    cells = [(*key, f"p{i}", arm) for i in range(24) for key in KEYS[::-1] for arm in "ab"]
    table = pd.DataFrame(cells, columns=["site", "dose", "id", "arm"])
    table["y"] = rng.normal((table["arm"] == "b") * table["dose"] / 5)
    table["x"], table["n"] = rng.normal(size=len(table)), rng.integers(5, 9, len(table))
    table["sex"] = np.where(table["id"].str[1:].astype(int) % 2, "f", "m")
    table["both"] = [KEYS.index(key) for key in zip(table["site"], table["dose"], strict=True)]
    return table


def _keys(frame):
    return list(dict.fromkeys(zip(frame["site"], frame["dose"], strict=True)))


def _assert_same(several, one):
    assert _keys(several) == KEYS
    pd.testing.assert_frame_equal(several.drop(columns=["site", "dose"]), one.drop(columns="both"))


def _opened(rows, how, folder):
    if how == "file":
        rows.rename(columns={"site": "Site"}).to_csv(folder / "rows.csv", index=False)
        return folder / "rows.csv"
    if how == "duckdb":
        return pytest.importorskip("duckdb").from_df(rows.astype(object).infer_objects())
    return pl.LazyFrame(rows.to_dict("list")) if how == "polars" else rows


def test_each_combination_is_its_own_t_test(rows):
    test = cbm.DirectionalTest("y ~ arm | site + dose", variance="pooled")
    table = test.fit(rows).to_pandas()
    theirs = [
        stats.ttest_ind(part["y"][part["arm"] == "b"], part["y"][part["arm"] == "a"]).statistic
        for _, part in rows.groupby(["site", "dose"])
    ]
    assert list(table)[:3] == ["site", "dose", "outcome"] and table["dose"].dtype == np.int64
    assert _keys(table) == KEYS and table["statistic"].tolist() == pytest.approx(theirs)


@pytest.mark.parametrize("how", ["pandas", "file", "polars", "duckdb"])
@pytest.mark.parametrize(
    ("estimator", "formula", "options"),
    [
        (cbm.Anova, "y + x ~ arm", {}),
        (cbm.Anova, "y ~ arm * sex", {}),
        (cbm.Anova, "y ~ arm + x", {}),
        (cbm.Anova, "y ~ sex", {"cluster": "id"}),
        (cbm.DirectionalTest, "y ~ 1", {}),
        (cbm.DirectionalTest, "y / n ~ arm", {}),
        (cbm.DirectionalTest, "y ~ arm", {"paired": "id"}),
        (cbm.CompoundTest, "n ~ arm", {}),
    ],
)
def test_every_source_agrees_with_one_column(rows, estimator, formula, options, how, tmp_path):
    several = estimator(f"{formula} | site + dose", **options).fit(_opened(rows, how, tmp_path))
    one = estimator(f"{formula} | both", **options).fit(rows)
    _assert_same(several.tidy(), one.tidy())


def test_every_table_and_report_has_both_columns(rows):
    matplotlib.use("agg")
    several, one = (cbm.Anova(f"y ~ arm * sex | {by}").fit(rows) for by in ("site + dose", "both"))
    several = pickle.loads(pickle.dumps(several))
    for name in ("to_pandas", "verdicts", "groups", "confint", "multipliers", "classical"):
        _assert_same(getattr(several, name)(), getattr(one, name)())
    assert _keys(several.to_polars()) == KEYS
    assert all(table.header[:2] == ("site", "dose") for table in several.summary().tables)
    for kind in ("means", "interaction", "differences", "overview"):
        assert several.plot(kind=kind).has_data()
    matplotlib.pyplot.close("all")
    counts = cbm.CompoundTest("n ~ arm | site + dose", expected="independence").fit(rows)
    totals = rows.pivot_table("n", ["site", "dose"], "arm", "sum")
    assert counts.statistic == pytest.approx(stats.chi2_contingency(totals).statistic)
    assert _keys(counts.residuals()) == KEYS


def test_a_model_takes_them(rows):
    several, one = (
        cbm.Model(f"y ~ arm + (1 | id) | {by}").fit(rows) for by in ("site + dose", "both")
    )
    for name in ("tidy", "terms", "variances"):
        _assert_same(getattr(several, name)(), getattr(one, name)())


def test_a_summary_table_takes_them(rows):
    cells = rows.groupby(["site", "dose", "arm"])["y"].agg(["count", "mean", "std"]).reset_index()
    test = cbm.DirectionalTest("y ~ arm | site + dose", distribution="normal")
    pd.testing.assert_frame_equal(test.fit_summary(cells).tidy(), test.fit(rows).tidy())


def test_labels_that_read_alike_stay_apart_and_missing_ones_are_dropped():
    table = {"a": ["x, y", "x", None] * 4, "b": ["z", "y, z", "z"] * 4, "y": np.arange(12.0)}
    result = cbm.DirectionalTest("y ~ 1 | a + b").fit(table)
    assert result.tidy()[["a", "b", "estimate"]].to_numpy().tolist() == [
        ["x", "y, z", 5.5],
        ["x, y", "z", 4.5],
    ]
    assert result.n_dropped == 4


def test_options_name_combinations_as_tuples(rows):
    several = cbm.Anova(
        "y ~ arm | site + dose", multiplicity=dict(zip(KEYS, [3, 2, 1], strict=True))
    )
    one = cbm.Anova("y ~ arm | both", multiplicity=[3, 2, 1])
    _assert_same(several.fit(rows).tidy(), one.fit(rows).tidy())


def test_a_blank_count_names_its_combination(rows):
    counts = rows.groupby(["site", "dose", "arm"], as_index=False)["n"].sum()
    counts["n"] = counts["n"].where(counts.index != 3)
    result = cbm.CompoundTest("n ~ arm | site + dose").fit(counts)
    assert not result.guaranteed and "'north, 10' is blank" in " ".join(str(result).split())


@pytest.mark.parametrize("by", ["site + arm", "site + y", "site:dose", "site + 1", "site + ."])
def test_each_needs_a_column_of_its_own(rows, by):
    with pytest.raises(cbm.FormulaError):
        cbm.Anova(f"y ~ arm | {by}").fit(rows)


@pytest.mark.parametrize("streams", [None, 3, KEYS, [[site, str(dose)] for site, dose in KEYS]])
def test_a_monitor_keeps_them_across_batches_and_files(rows, streams, tmp_path):
    options, path = {"min_effect": 1, "order": ["a", "b"]}, tmp_path / "study.json"
    monitor = cbm.DirectionalTest("y ~ arm | site + dose", **options).sequential(streams=streams)
    one = cbm.DirectionalTest("y ~ arm | both", **options).sequential(streams=streams and 3)
    assert list(monitor.result.tidy())[:2] == ["site", "dose"]
    for batch in (rows[:60], rows[60:].astype({"dose": float})):
        monitor.save(path)
        monitor = cbm.load(path)
        table, expected = monitor.update(batch).tidy(), one.update(batch).tidy()
    _assert_same(table.astype({"dose": int}), expected)
    assert "south" in str(monitor.result)


def test_a_monitor_refuses_other_combinations(rows):
    test = cbm.DirectionalTest("y ~ arm | site + dose")
    with pytest.raises(cbm.OptionError, match="a label for each"):
        test.sequential(streams=["north", "south"])
    with pytest.raises(cbm.DataError, match="south, 10"):
        test.sequential(streams=KEYS[:2]).update(rows)


def test_the_command_line_takes_them(rows, tmp_path, capsys):
    data, study = str(_opened(rows, "file", tmp_path)), str(tmp_path / "study.json")
    create = ["monitor", "create", "directional", study, "y ~ arm | site + dose"]
    assert main([*create, "--streams", json.dumps(KEYS)]) == 0
    capsys.readouterr()
    assert main(["monitor", "add", study, data, "--format", "csv"]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert lines[0].startswith("site,dose,") and lines[3].startswith("south,10,")
