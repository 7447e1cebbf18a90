"""`tidy()` gathers what a result's other tables say."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cbmframe as cbm

TEETH = pd.read_csv("examples/data/toothgrowth.csv")
NUMBERS = ["estimate", "se", "df", "lower", "upper", "decision", "level"]


def test_one_comparison_is_the_t_test():
    row = cbm.DirectionalTest("len ~ supp", rule="worst-case", variance="pooled").fit(TEETH).tidy()
    theirs = stats.ttest_ind(*(TEETH["len"][TEETH["supp"] == each] for each in ("VC", "OJ")))
    assert list(row) == ["outcome", "group", "reference", *NUMBERS]
    expected = [theirs.df, *theirs.confidence_interval(), theirs.pvalue]
    assert row.loc[0, ["df", "lower", "upper", "level"]].tolist() == pytest.approx(expected)


@pytest.mark.parametrize("formula", ["len ~ dose | supp", "len ~ supp * C(dose)"])
def test_labels_lead_and_equal_has_its_own_level(formula):
    result = cbm.Anova(formula, min_effect=9).fit(TEETH)
    table, full = result.tidy(), result.to_pandas()
    pd.testing.assert_frame_equal(table.iloc[:, :-4], full.loc[:, :"df"])
    pd.testing.assert_frame_equal(table[["lower", "upper"]], result.confint()[["lower", "upper"]])
    equal = table["decision"] == "equal"
    nearer = full[["level_lower", "level_higher"]].min(axis=1)
    assert equal.any() and table["level"].equals(full["level_equal"].where(equal, nearer))


def test_a_monitor_has_the_same_columns_before_and_after_rows():
    monitor = cbm.DirectionalTest("y ~ 1", sigma=1, min_effect=1).sequential()
    assert list(monitor.result.tidy())[-7:] == NUMBERS
    table = monitor.update({"y": np.random.default_rng(0).normal(2, 1, 30)}).tidy()
    assert list(table)[-7:] == NUMBERS and table["decision"].tolist() == ["higher"]


def test_a_compound_test_has_a_row_for_each_class():
    counts = {"coin": list("aabbcc"), "side": list("hththt"), "n": [70, 30, 500, 500, 6, 4]}
    table = cbm.CompoundTest("n ~ side | coin", min_effect=0.1).fit(counts).tidy()
    assert list(table) == ["coin", "n", "statistic", "df", "decision", "level"]
    assert table["decision"].tolist() == ["differ", "equal", "undecided"]
    assert table["statistic"].tolist() == pytest.approx([16, 0, 0.4])
    assert (table["level"] <= 0.05).tolist() == [True, True, False]
