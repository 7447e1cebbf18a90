"""A column for each group gives what the same table gives when it is long."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from pytest import approx
from scipy import stats

import cbmframe as cbm
from cbmframe.cli import main

pytestmark = pytest.mark.filterwarnings("ignore:Dask support is moving:FutureWarning")

COLUMNS = {
    "Placebo": [4.1, 5.2, 4.6, 5.0, 4.8],
    "Low": [6.0, 6.5, 5.8],
    "High": [7.9, 8.4, 7.1, 8.8],
}
FORMULA = "Placebo + Low + High ~ 1"
WIDE = pd.DataFrame({name: pd.Series(values) for name, values in COLUMNS.items()})
LONG = WIDE.melt(var_name="group").dropna()


def saved(path):
    path.write_text("Placebo,Low,High\n4.1,6.0,7.9\n5.2,6.5,8.4\n4.6,5.8,7.1\n5.0,,8.8\n4.8\n")
    return path


ROUTES = {
    "lists": lambda _: COLUMNS,
    "pandas": lambda _: WIDE,
    "file": saved,
    "lazy": lambda _: pl.from_pandas(WIDE).lazy(),
    "duckdb": lambda _: pytest.importorskip("duckdb").from_df(WIDE),
    "dask": lambda _: pytest.importorskip("dask.dataframe").from_pandas(WIDE, npartitions=2),
}


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("formula", [FORMULA, ". ~ 1"])
def test_columns_of_any_length_are_groups_in_their_order(route, formula, tmp_path):
    result = cbm.Anova(formula, wide=True).fit(ROUTES[route](tmp_path / "t.csv"))
    expected = cbm.Anova("value ~ group", order=list(COLUMNS)).fit(LONG)
    pd.testing.assert_frame_equal(result.to_pandas(), expected.to_pandas())
    assert (result.n_obs, result.n_dropped, result.formula) == (12, 0, formula)


@pytest.mark.parametrize("name", ["Mouse ID", "k"])
def test_the_dot_leaves_out_what_names_the_rows(name):
    result = cbm.Anova(". ~ 1", wide=True).fit({name: [1, 2, 3, 4, 5], **COLUMNS})
    assert result.n_obs == 12 and f"'{name}'" in str(result.notes)


def test_two_columns_are_welchs_test():
    found = cbm.DirectionalTest("Low + High ~ 1", wide=True, variance="welch").fit(WIDE).to_pandas()
    welch = stats.ttest_ind(COLUMNS["High"], COLUMNS["Low"], equal_var=False)
    assert found.estimate[0] / found.se[0] == approx(welch.statistic)


def test_options_name_the_columns():
    found = cbm.Anova(FORMULA, wide=True, control="High").fit(WIDE).to_pandas()
    assert found.estimate.tolist() == approx([4.74 - 8.05, 6.1 - 8.05])
    logs = cbm.DirectionalTest("log(Low) + log(High) ~ 1", wide=True, scale="ratio").fit(WIDE)
    assert logs.to_pandas().estimate[0] == approx(
        stats.gmean(COLUMNS["High"]) / stats.gmean(COLUMNS["Low"])
    )


@pytest.mark.parametrize("lazy", [False, True])
def test_other_columns_go_with_their_rows(lazy):
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(2, 12))
    data = pl.DataFrame(
        {"a": a, "b": np.r_[b[:-1], -999], "group": list("xy" * 6), "id": range(12)}
    )
    test = cbm.DirectionalTest("a + b ~ 1 | group", wide=True, paired="id")
    found = test.fit(data.lazy() if lazy else data, missing={"b": [-999]}).to_pandas()
    assert found.estimate.tolist() == approx([(b - a)[::2].mean(), (b - a)[1:-1:2].mean()])


@pytest.mark.parametrize("lazy", [False, True])
def test_columns_of_yes_and_no(lazy):
    data = pl.DataFrame({"a": ["yes", "no", "no", "no"] * 5, "b": ["yes", "yes", "no", None] * 5})
    found = cbm.DirectionalTest("a + b ~ 1", wide=True).fit(data.lazy() if lazy else data)
    assert found.to_pandas().estimate[0] == approx(2 / 3 - 1 / 4)


def test_a_plan_and_a_table_of_summaries_know_the_groups():
    wide, long = cbm.Anova(FORMULA, wide=True), cbm.Anova("value ~ group", order=list(COLUMNS))
    assert wide.sample_size(1, sd=1) == long.sample_size(1, sd=1)
    summary = LONG.groupby("group")["value"].agg(n="count", mean="mean", sd="std").reset_index()
    with pytest.raises(cbm.OptionError, match="wide"):
        wide.fit_summary(summary)


@pytest.mark.parametrize(
    "formula", ["Low ~ 1", "Low + High ~ Placebo", "log(Low) + High ~ 1", "Low + High ~ 1 | Low"]
)
def test_other_formulas_are_refused(formula):
    with pytest.raises(cbm.FormulaError, match=r"wide=True|twice"):
        cbm.Anova(formula, wide=True).fit(WIDE)


def test_the_flags(tmp_path, capsys):
    path = saved(tmp_path / "t.csv")
    path.write_text(path.read_text() + "-999,ND\n")
    for missing in (["--missing", "-999,ND"], ["--missing", "Placebo: -999; Low: ND"]):
        assert not main(
            ["anova", str(path), FORMULA.lower(), "--wide", *missing, "--format", "csv"]
        )
        assert "1.36" in capsys.readouterr().out


def test_a_row_for_each_gene_points_to_melting():
    table = {"gene": [f"g{at}" for at in range(200)], "a": np.arange(200.0), "b": np.ones(200)}
    with pytest.raises(cbm.DataError, match=r"melt the table and write 'y ~ group \| gene'"):
        cbm.DirectionalTest("a + b ~ gene").fit(table)
