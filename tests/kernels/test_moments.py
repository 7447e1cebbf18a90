import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cbmframe import DataError
from cbmframe.formula.parser import parse_formula
from cbmframe.kernels import moments
from cbmframe.reduction.groups import read_sample
from cbmframe.reduction.records import Request

ROWS = 1_200_000  # several blocks


def reduced(data, formula="y ~ g"):
    return read_sample(data, Request(parse_formula(formula)), {})


@pytest.fixture(scope="module")
def large():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": 1e9 + rng.normal(size=ROWS), "g": rng.integers(3, 9, ROWS)})
    data.loc[::1000, "y"] = np.nan
    return data


def test_the_kernel_equals_its_numpy_twin():
    rng = np.random.default_rng(1)
    values, codes = rng.normal(size=(3, 500)), rng.integers(-2, 9, 500)
    values[rng.random(values.shape) < 0.1] = np.nan
    results = np.zeros((2, 3, 6, moments.SLOTS))
    results[..., moments.CENTRE] = np.nan
    results[:, :, 0, moments.CENTRE] = 0.25
    moments.add_rows(values, codes, 1, results[0])
    moments.add_few_rows(values, codes, 1, results[1])
    assert_array_equal(*results)


@pytest.mark.parametrize("kind", ["int64", "category", "float64", "rare", "sorted"])
def test_large_tables_agree_with_pandas(large, kind):
    if kind == "rare":  # a label that no sample would see
        data = large.assign(g=large["g"].mask(large.index.isin([7, 11]), -500))
    else:
        data = large.sort_values("g") if kind == "sorted" else large.astype({"g": kind})
    expected = (data["y"] - 1e9).groupby(data["g"], observed=True).agg(["count", "mean", "var"])
    found = reduced(data)
    assert_array_equal(found.group.labels, expected.index)
    assert_array_equal(found.observed.count.ravel(), expected["count"])
    assert_allclose(
        (found.observed.origin - 1e9 + found.observed.offset).ravel(), expected["mean"], atol=1e-12
    )
    assert_allclose(found.observed.variance.ravel(), expected["var"], rtol=1e-11)
    assert found.n_dropped == ROWS // 1000


def test_the_thread_count_changes_no_bit(large, monkeypatch):
    results = []
    for threads in "13":
        monkeypatch.setenv("NUMBA_NUM_THREADS", threads)
        found = reduced(large, "y + I(y * 3) ~ g")
        results.append([found.observed.offset, found.observed.variance])
    assert_array_equal(*results)


@pytest.mark.parametrize("rows", [100_000, ROWS])
def test_an_outlying_first_value_costs_no_accuracy(rows):
    y = np.random.default_rng(2).normal(size=rows)
    y[0] = 1e7
    mean = math.fsum(y) / rows
    found = reduced({"y": y}, "y ~ 1")
    assert found.observed.mean.item() == pytest.approx(mean, rel=1e-11)
    assert found.observed.variance.item() == pytest.approx(
        math.fsum((y - mean) ** 2) / (rows - 1), rel=1e-11
    )


def test_large_constant_groups_and_a_late_infinity(large):
    data = large.assign(y=large["g"] / 10)
    assert not reduced(data).observed.variance.any()
    data.loc[ROWS - 2, "y"] = -np.inf
    with pytest.raises(DataError, match=f"infinite in row {ROWS - 2}"):
        reduced(data)
