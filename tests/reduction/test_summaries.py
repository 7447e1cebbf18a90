import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cbmframe import DataError
from cbmframe.formula.parser import parse_formula
from cbmframe.reduction.pipeline import read_sample
from cbmframe.reduction.records import Request
from cbmframe.reduction.summaries import read_summary

TABLE = {"g": ["a", "b"], "n": [3, 4], "mean": [1.0, 2.0], "sd": [1.0, 2.0]}


@pytest.mark.parametrize("names", [{"n": "count", "sd": "std"}, {"count": "count", "std": "std"}])
def test_a_summary_gives_the_moments_of_its_rows(example_data, names):
    rows = pd.read_csv(example_data / "oats.csv")
    summary = rows.groupby(["variety", "block"])["yield"].agg(mean="mean", **names)
    formula = parse_formula("yield ~ block | variety")
    ours = read_summary(summary[::-1], Request(formula), {})
    expected = read_sample(rows, Request(formula), {})
    assert_allclose(ours.observed.mean, expected.observed.mean)
    assert_allclose(ours.observed.variance, expected.observed.variance)
    assert (ours.observed.count.tolist(), ours.n_obs) == (expected.observed.count.tolist(), 72)


def test_many_groups_are_no_sign_of_a_measurement():
    table = {"g": range(20), "n": [1] * 20, "mean": range(20), "sd": [None] * 20}
    assert read_summary(table, Request(parse_formula("y ~ g")), {}).n_obs == 20


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({**TABLE, "n": [3, 2.5]}, "row 1.*whole number"),
        ({**TABLE, "sd": [-1, 2]}, "row 0.*'sd'"),
        ({**TABLE, "mean": [1, None]}, "'mean', which is missing"),
        ({**TABLE, "sd": [1e-170, 1]}, "Rescale"),
        ({name: values * 2 for name, values in TABLE.items()}, "each group once"),
        ({"g": ["a"], "n": [1], "mean": [1], "sdev": [1]}, "n, mean and sd.*'sdev'"),
    ],
)
def test_refusals(table, message):
    with pytest.raises(DataError, match=message):
        read_summary(table, Request(parse_formula("y ~ g")), {})
