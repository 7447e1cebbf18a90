import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from cbmframe import DataError
from cbmframe.formula.terms import column_term
from cbmframe.reduction.pipeline import read_totals
from cbmframe.sources.opening import open_source


def totals(data, *roles):
    return read_totals(
        open_source(data, {}), *([column_term(name) for name in role] for role in roles)
    )


@pytest.mark.parametrize("classes", [3, 5000])
def test_totals_agree_with_pandas(classes):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {
            "class": rng.integers(classes, size=2000),
            "kind": rng.choice([*"abcdefghijklmnop", None], 2000),
            "n": rng.integers(2**31 - 1, size=2000, dtype=np.int32),
            "share": rng.choice([0.2, 0.8, np.nan], 2000),
        }
    )
    grouped = data.astype({"n": "int64"}).reset_index().groupby(["class", "kind"])
    found = totals(data, ["class", "kind"], ["n"], ["share"])
    keys = zip(*(key.factor.labels[key.codes] for key in found.keys), strict=True)
    assert list(keys) == grouped.size().index.tolist()
    assert_array_equal(found.sums[0], grouped["n"].sum())
    assert_array_equal(found.least[0], grouped["share"].min())
    assert_array_equal(found.greatest[0], grouped["share"].max())
    assert_array_equal(found.first_rows, grouped["index"].min())
    assert found.n_dropped == data["kind"].isna().sum()
    assert_array_equal(totals(data, ["class", "kind"]).sums[0], grouped.size())


def test_missing_counts():
    found = totals({"a": [1, None, None], "b": [2, 3, None]}, [], ["a", "b"])
    assert (found.sums.tolist(), found.n_dropped) == ([[1], [5]], 1)
    assert found.notes == ("Missing counts in 1 row were taken as 0.",)


@pytest.mark.parametrize("count", [-1, 0.5, np.inf, "many"])
def test_bad_counts_name_their_row(count):
    with pytest.raises(DataError, match=r"'n'.* in row 1"):
        totals({"n": [4, count], "kind": ["a", "a"]}, ["kind"], ["n"])


def test_an_empty_table_has_no_entries():
    assert totals({"n": [], "kind": []}, ["kind"], ["n"]).sums.shape == (1, 0)
