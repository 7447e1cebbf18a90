import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from cbmframe import DataError
from cbmframe.formula.parser import parse_formula
from cbmframe.kernels import moments
from cbmframe.reduction.pipeline import read_sample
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
    results = np.array([moments.empty_sums(3, 6), moments.empty_sums(3, 6)])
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
    groups = [part.dropna() for _, part in data["y"].groupby(data["g"], observed=True)]
    skewness = [stats.skew(part - 1e9) for part in groups]
    assert_allclose(found.observed.skewness.ravel(), skewness, atol=1e-9)
    assert_array_equal(found.observed.least.ravel(), [part.min() for part in groups])
    assert_array_equal(found.observed.greatest.ravel(), [part.max() for part in groups])


@pytest.mark.parametrize("engine", ["memory", "polars", "duckdb"])
@pytest.mark.parametrize("unit", [1.0, -1e-120, 1e120])
def test_skewness_and_range_are_measured_in_any_engine_and_unit(engine, unit):
    y = np.random.default_rng(3).lognormal(size=(3, 40)) + np.array([[0], [5], [1e6]])
    frame = pd.DataFrame({"y": y.ravel() * unit, "g": np.repeat([0, 1, 2], 40)})
    if engine == "polars":
        frame = pytest.importorskip("polars").from_pandas(frame).lazy()
    elif engine == "duckdb":
        frame = pytest.importorskip("duckdb").from_df(frame)
    found = reduced(frame).observed
    assert_allclose(found.skewness[0], np.sign(unit) * stats.skew(y, axis=1), rtol=1e-7)
    assert_allclose(found.variance[0], unit * unit * y.var(axis=1, ddof=1), rtol=1e-7)
    assert_array_equal(found.least[0], (y * unit).min(axis=1))
    assert_array_equal(found.negated().least[0], -(y * unit).max(axis=1))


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
