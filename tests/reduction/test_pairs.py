import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from cbmframe import CbmError
from cbmframe.formula.parser import parse_formula
from cbmframe.reduction.pipeline import read_sample
from cbmframe.reduction.records import Request

PAIRS = {"y": [1, 5, 9, 12, 2, 7], "g": [1, 1, 1, 2, 2, 2], "id": list("abccab")}


def paired(data, formula="y ~ g", column="id"):
    return read_sample(data, Request(parse_formula(formula), paired=column), {})


def statistics(found):
    differences = found.compared
    mean = differences.mean
    return (mean / np.sqrt(differences.variance / differences.count))[..., 0]


def test_rows_are_matched_by_id_and_the_unmatched_are_counted():
    found = paired(
        {"y": [*PAIRS["y"], 4, 8], "g": [*PAIRS["g"], 1, 2], "id": [*PAIRS["id"], "d", None]}
    )
    assert statistics(found).item() == pytest.approx(3.464, abs=1e-3)
    assert (found.n_obs, found.n_dropped) == (6, 2)
    assert "1 row has no partner" in found.notes[0]
    assert found.observed.mean.ravel().tolist() == [5, 7]


def test_pairs_within_each_analysis_and_outcome_agree_with_scipy():
    rng = np.random.default_rng(0)
    values = 1e9 + rng.normal(size=(3, 2, 2, 8))  # gene, outcome, group, id
    values[1, 0, 1, 2] = np.nan
    index = pd.MultiIndex.from_product([range(3), range(2), range(8)], names=["gene", "g", "id"])
    columns = {"y": values[:, 0].ravel(), "z": values[:, 1].ravel()}
    data = pd.DataFrame(columns, index).reset_index().sample(frac=1, random_state=0)
    expected = stats.ttest_rel(values[:, :, 1], values[:, :, 0], axis=2, nan_policy="omit")
    found = paired(data, ". ~ g | gene")
    assert_allclose(statistics(found), expected.statistic.ravel(), rtol=1e-12)
    assert found.observed.count[2:4].tolist() == [[7, 7], [8, 8]]


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_differences_that_are_constant_up_to_rounding(dtype):
    before = np.random.default_rng(1).normal(100, 30, 10).round(1)
    labels = {"g": np.repeat([0, 1], 10), "id": [*range(10)] * 2}
    y = np.concatenate([before, before + 0.1]).astype(dtype)
    assert paired({"y": y, **labels}).compared.variance.item() == 0
    y[0] += 0.001
    assert paired({"y": y, **labels}).compared.variance.item() > 0


def test_a_constant_ratio_has_no_variance_in_logs():
    before = 1 + np.arange(10) / 1e4
    data = {"y": [*before, *(before * 1.001)], "g": np.repeat([0, 1], 10), "id": [*range(10)] * 2}
    assert paired(data, "log(y) ~ g").compared.variance.item() == 0


@pytest.mark.parametrize(
    ("change", "formula", "message"),
    [
        ({"id": list("abccaa")}, "y ~ g", "id 'a' more than once in group '2', in row 4.* row 5"),
        ({"id": list("abcdef")}, "y ~ g", "No id in 'id'"),
        ({"g": [1, 1, 2, 2, 3, 3]}, "y ~ g", "exactly two groups"),
        ({}, "y ~ id", "used twice"),
    ],
)
def test_refusals(change, formula, message):
    with pytest.raises(CbmError, match=message):
        paired({**PAIRS, **change}, formula)
