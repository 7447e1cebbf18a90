"""Frames as users bring them, checked against pandas, scipy and exact arithmetic."""

import datetime as dt
import statistics
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from cbmframe import CbmError, DataError, FormulaError, OptionError, limits
from cbmframe.formula.parser import parse_formula
from cbmframe.reduction.pipeline import read_sample
from cbmframe.reduction.records import Request
from cbmframe.reduction.rows import rows_of_table, sample_of_rows
from cbmframe.sources.opening import open_source
from cbmframe.sources.roles import assign_roles
from cbmframe.tables.labels import Coded, label_text, match_label

LIBRARIES = {
    "dict": dict,
    "pandas": pd.DataFrame,
    "objects": lambda columns: pd.DataFrame(columns, dtype=object),
    "nullable": lambda columns: pd.DataFrame(columns).convert_dtypes(),
    "pandas-arrow": lambda columns: pa.table(columns).to_pandas(types_mapper=pd.ArrowDtype),
    "polars": pl.DataFrame,
    "arrow": pa.table,
}


@pytest.fixture(params=LIBRARIES)
def frame(request):
    @np.errstate(invalid="ignore")  # convert_dtypes tries infinities as integers
    def build(**columns):
        return LIBRARIES[request.param](columns)

    return build


def moments(data, formula="y ~ g", **options):
    return read_sample(data, Request(parse_formula(formula), **options), {})


def rows(data, formula="y ~ g", order=None, batch=False):
    roles, table = assign_roles(open_source(data, {}), parse_formula(formula), order=order)
    return rows_of_table(table, roles, batch=batch)


def labels(factor):
    return [label_text(label) for label in factor.labels]


def means(found):
    return found.observed.mean.ravel()


@pytest.mark.parametrize("repeats", [2, 400])
@pytest.mark.parametrize(
    ("groups", "expected", "ordered"),
    [
        (["100", "5", "10"], ["5", "10", "100"], True),
        (["z", "a", "m"], ["a", "m", "z"], False),
        ([2.0, 0.5, 1.0], ["0.5", "1", "2"], True),
        ([7, -3, 0], ["-3", "0", "7"], True),
        ([Decimal("2.5"), Decimal("0.5"), Decimal("1.0")], ["0.5", "1", "2.5"], True),
        ([dt.date(2024, 1, day) for day in (9, 1, 2)], [f"2024-01-0{day}" for day in "129"], True),
        (
            [dt.datetime(2024, 1, 1, hour, tzinfo=dt.UTC) for hour in (9, 0, 2)],
            ["2024-01-01", "2024-01-01 02:00", "2024-01-01 09:00"],
            True,
        ),
        (
            [dt.timedelta(hours=each) for each in (10, 1, 2)],
            ["1:00:00", "2:00:00", "10:00:00"],
            True,
        ),
        ([dt.time(each) for each in (10, 1, 2)], ["01:00:00", "02:00:00", "10:00:00"], True),
    ],
)
def test_each_label_keeps_its_own_mean(frame, groups, expected, ordered, repeats):
    found = moments(frame(y=[3.0, 1.0, 2.0, 9.0] * repeats, g=[*groups, None] * repeats))
    assert (labels(found.group), found.group.ordered) == (expected, ordered)
    assert means(found).tolist() == [1, 2, 3]
    assert (found.n_obs, found.n_dropped) == (3 * repeats, repeats)


def test_missing_values_and_boolean_outcomes(frame):
    data = frame(
        y=[1.0, None, 3.0, np.nan, 5.0, 9.0, 2.0],
        won=[True, False, None, None, True, True, False],
        g=["a", "a", "a", "b", "b", "b", " "],
    )
    found = moments(data, "y + won ~ g")
    assert means(found).tolist() == [2, 7, 0.5, 1]
    assert (found.n_obs, found.n_dropped) == (5, 2)


def test_rows_are_dropped_by_position_and_the_input_is_unchanged():
    data = pd.DataFrame({"y": [1, np.nan, 3, 4, 6], "g": [" a", "a", "a", "b", "b"]}, index=[0] * 5)
    before = data.copy()
    found = moments(data, "log(y) + y ~ g")
    assert (found.n_dropped, means(found)[2:].tolist()) == (1, [2, 5])
    assert "Spaces around" in found.notes[0]
    pd.testing.assert_frame_equal(data, before)


LEVELS, SEEN = ["low", "mid", "high", "top"], ["high", "low", "mid"] * 2


@pytest.mark.parametrize(
    "column",
    [
        pd.Categorical(SEEN, LEVELS, ordered=True),
        pl.Series(SEEN, dtype=pl.Enum(LEVELS)),
        pa.array(pd.Categorical(SEEN, LEVELS, ordered=True)),
    ],
)
def test_declared_order_and_unused_levels(column):
    found = moments({"y": [3, 1, 2] * 2, "g": column})
    assert (labels(found.group), found.group.ordered) == (LEVELS[:3], True)
    assert means(found).tolist() == [1, 2, 3]
    assert "left out: 'top'" in found.notes[0]


@pytest.mark.parametrize(
    "column",
    [
        pd.Categorical(SEEN, LEVELS),
        pl.Series(SEEN, dtype=pl.Categorical),
        pa.array(SEEN).dictionary_encode(),
    ],
)
def test_unordered_categoricals_have_no_order(column):
    group = moments({"y": range(6), "g": column}).group
    assert (labels(group), group.ordered) == (["high", "low", "mid"], False)


def test_binned_and_single_precision_labels():
    bins = pd.cut([1, 2, 11, 12, 6, 7], [0, 5, 10, 20])
    assert labels(moments({"y": range(6), "g": bins}).group) == ["(0, 5]", "(5, 10]", "(10, 20]"]
    assert labels(moments({"y": range(4), "g": np.float32([0.1, 0.2] * 2)}).group) == ["0.1", "0.2"]


def test_large_integer_labels_stay_apart():
    ids = [2**60, 2**60 + 1, None] * 2
    for column in (ids, pd.array(ids, dtype="Int64"), pl.Series(ids), pa.array(ids)):
        assert moments({"y": range(6), "g": column}).group.labels.tolist() == ids[:2]


def test_order():
    data = {"y": [1, 2, 3] * 2, "g": [0.5, 1.0, 2.0] * 2}
    found = moments(data, order=["2", 0.5, "1.0"])
    assert means(found).tolist() == [3, 1, 2]
    assert match_label(found.group, "1", "control") == match_label(found.group, 1, "control") == 2
    for order, message in [
        ([0.5, 1], "leaves out '2'"),
        ([0.5, 1, 2, 4], "names '4'"),
        ([0.5, 1, "1", 2], "twice"),
    ]:
        with pytest.raises(OptionError, match=message):
            moments(data, order=order)


def test_dates_and_booleans_are_matched_from_text():
    days = moments({"y": range(4), "g": pd.to_datetime(["2024-01-01", "2024-01-02"] * 2)}).group
    for value in (
        "2024-01-02",
        "2024-01-02T00:00:00",
        dt.date(2024, 1, 2),
        pd.Timestamp("2024-01-02"),
    ):
        assert match_label(days, value, "control") == 1
    truths = moments({"y": range(4), "g": [True, False] * 2}).group
    assert [match_label(truths, value, "control") for value in ("true", False, "1")] == [1, 0, 1]


def test_a_group_with_only_missing_values_is_named():
    found = moments({"y": [1, 2, 3, 4, None], "g": list("aabbc")})
    assert labels(found.group) == ["a", "b"]
    assert "only missing values were left out: 'c'" in found.notes[0]


def test_labels_that_differ_by_case_are_never_silent():
    data = {"y": range(6), "g": ["Control", "control", "drug"] * 2, "t": ["AA", "Aa", "aa"] * 2}
    with pytest.raises(DataError, match="'Control' and 'control'"):
        moments(data)
    for formula in ("y ~ C(g)", "y ~ t", "y ~ 1 | g"):
        assert "only by case" in moments(data, formula).notes[0]


def test_nearly_all_distinct(example_data):
    with pytest.raises(DataError, match=r"swap the sides.*bin it"):
        moments(example_data / "toothgrowth.csv", "dose ~ len")
    for sizes in ([3, 1], [2, 3, 2, 3], [2] * 30, [1, 1, 1], [2, 1, 2, 1, 2]):
        groups = np.repeat(range(len(sizes)), sizes)
        assert (
            moments({"y": range(len(groups)), "g": groups}).observed.count.ravel().tolist() == sizes
        )


def test_swap(frame):
    found = moments(frame(y=[1.0, 2, 3, 5], g=list("aabb")), "g ~ y")
    assert (found.outcomes, found.group.name, means(found).tolist()) == (("y",), "g", [1.5, 4])
    assert "'y ~ g'" in found.notes[0]
    found = moments(frame(y=[1.0, 2, 3, 5, 7, 8], g=["5", "10"] * 3), "g ~ y")
    assert labels(found.group) == ["5", "10"]


@pytest.mark.parametrize("word", ["oops", "<0.5", "4,2"])
def test_a_stray_word_is_no_reason_to_swap(frame, word):
    with pytest.raises(DataError, match=f"'y' must hold numbers, but has '{word}' in row 2"):
        moments(frame(y=["1", "2", word, "4"], g=[1, 1, 2, 2]))


def test_numbers_held_as_text(frame):
    found = moments(frame(y=["0", "1", "n/a", "1", " 1", "0", "0"], g=[1, 1, 2, 2, 2, 3, 3]))
    assert (found.outcomes, means(found).tolist(), found.n_dropped) == (("y",), [0.5, 1, 0], 1)


def test_infinite_values_name_their_row(frame):
    data = frame(y=[1.0, 0.0, None, np.inf], x=[1.0, 0.0, None, 2.0], g=list("aabb"))
    for formula, message in [
        ("y ~ g", "'y' is infinite in row 3"),
        ("x ~ 1 | y", "'y' is infinite in row 3"),
        ("I(1 / (y + 1)) ~ g", "row 3"),
        ("log(x) ~ g", r"'log\(x\)' is infinite or undefined in row 1.*'x' is 0"),
        ("sqrt(x - 1) ~ g", "row 1"),
        ("exp(log(x)) ~ g", "row 1"),
    ]:
        with pytest.raises(DataError, match=message):
            moments(data, formula)
    assert moments(data, "I(x ** 0) ~ g").n_dropped == 1


def test_column_names():
    data = pd.DataFrame(
        [[1, 2, 3, 4, "a"], [5, 6, 7, 8, "b"]] * 2, columns=[0, "x", "x", "e\u0301", "class"]
    )
    assert means(moments(data, "0 + \u00e9 ~ class")).tolist() == [1, 5, 4, 8]
    with pytest.raises(DataError, match="More than one column is named 'x'"):
        moments(data, "x ~ class")
    with pytest.raises(FormulaError, match="Did you mean 'class'"):
        moments(data, "0 ~ clas")


@pytest.mark.parametrize(
    ("data", "formula", "message"),
    [
        ([1, 2], "y ~ g", "not a list"),
        (pd.Series([1]), "y ~ g", "not a Series"),
        ({"y": [1, 2], "g": [1]}, "y ~ g", "equally long"),
        ({"y": [1, 2], "g": "ab"}, "y ~ g", "list or array"),
        ({"y": [], "g": []}, "y ~ g", "no rows"),
        ({"y": [None, None], "g": [1, 2]}, "y ~ g", "None of the 2 rows"),
        ({"y": [1, 2], "g": [1, 1]}, "y ~ g", "at least two groups"),
        ({"y": [1, 2], "g": [[1], [2]]}, "y ~ g", "cannot be labels"),
        ({"y": [1, 2], "g": ["a", [2]]}, "y ~ g", "cannot be labels"),
        ({"y": np.array([1j, 2]), "g": [1, 2]}, "y ~ g", "must hold numbers"),
        ({"y": pd.to_timedelta([1, 2]), "g": ["a", "b"]}, "y ~ g", "durations"),
        ({"y": [1, 2], "g": [1, 2]}, "y ~ y", "used twice"),
        ({"y": ["a", "b"], "g": [1, 2]}, ". ~ g", "there is none"),
    ],
)
def test_refusals(data, formula, message):
    with pytest.raises(CbmError, match=message):
        moments(data, formula)


def test_file_options_need_a_file():
    for options, message in [({"sheet": 1}, "not a path"), ({"seperator": ";"}, "'separator'")]:
        with pytest.raises(OptionError, match=message):
            read_sample({"y": [1]}, Request(parse_formula("y ~ 1")), options)


def test_the_cell_limit(monkeypatch):
    monkeypatch.setattr(limits, "MAX_CELLS", 5)
    with pytest.raises(DataError, match=r"6 cells.*'id' has 3"):
        moments({"y": range(6), "g": [0, 1] * 3, "id": [0, 1, 2] * 2}, "y ~ g | id")


def test_wide_and_long_agree_with_pandas(frame):
    values = np.random.default_rng(0).normal(size=(12, 10))
    values[3, 4] = values[:, 7] = np.nan
    genes, groups = [f"g{number:02}" for number in range(12)], ["a", "b"] * 5
    wide = frame(group=groups, note=["x"] * 10, **dict(zip(genes, values.tolist(), strict=True)))
    long = frame(y=values.ravel().tolist(), group=groups * 12, gene=np.repeat(genes, 10).tolist())
    grouped = pd.DataFrame(values.T).groupby(groups)
    for found in (moments(wide, ". ~ group"), moments(long, "y ~ group | gene")):
        assert_array_equal(found.observed.count.reshape(12, 2), grouped.count().T)
        assert_allclose(means(found).reshape(12, 2), grouped.mean().T)
        assert_allclose(found.observed.variance.reshape(12, 2), grouped.var().T)
    assert moments(wide, " + ".join(genes) + " ~ group").n_dropped == 1


def test_a_melted_frame():
    wide = pd.DataFrame({"g": ["a", "b", None], "p": [1, 2, 3], "q": [3, 6, 9]})
    found = moments(wide.melt("g", value_name="y"))
    assert (labels(found.group), means(found).tolist(), found.n_dropped) == (["a", "b"], [2, 4], 2)


def test_the_dot_does_not_skip_a_column_with_a_stray_word():
    with pytest.raises(DataError, match="'oops' in row 1"):
        moments({"a": range(4), "b": ["1", "oops", "2", "3"], "g": list("aabb")}, ". ~ g")


@pytest.mark.parametrize("dtype", [np.float32, np.int8, np.uint8, ">f8"])
def test_narrow_types_are_computed_in_doubles(dtype):
    y = np.array([100, 120, 127, 3, 90, 101], dtype=dtype)
    found = moments({"y": y, "g": [1, 1, 1, 2, 2, 2]}, "y + I(y * y) ~ g")
    expected = np.array([y.astype(float), y.astype(float) ** 2]).reshape(4, 3).var(axis=1, ddof=1)
    assert_allclose(found.observed.variance.ravel(), expected, rtol=1e-14)


def test_constant_groups_have_no_variance_at_all():
    found = moments(
        {"y": [0.1] * 3 + [0.7] * 3 + [0.3, 0.1 + 0.2, 0.3], "g": np.repeat([1, 2, 3], 3)}
    )
    assert found.observed.variance.ravel().tolist() == [0, 0, 0]
    before = np.array([101.3, 97.2, 250.9, 3.3])
    assert moments({"a": before + 0.1, "b": before}, "I(a - b) ~ 1").observed.variance.item() == 0


@pytest.mark.parametrize("formula", ["y ~ g", "y ~ 1 | g"])
@pytest.mark.parametrize("scale", [1e-170, 1e170, 1e307])
def test_extreme_scales_are_refused(formula, scale):
    with pytest.raises(DataError, match="Rescale"):
        moments({"y": scale * np.array([0, 1, -1, 0, 2, -2]), "g": np.repeat([1, 2], 3)}, formula)


@given(
    st.lists(st.tuples(st.integers(0, 2), st.integers(-1000, 1000)), max_size=30),
    st.lists(st.sampled_from([0.0, 1e9, -1e12]), min_size=3, max_size=3),
    st.sampled_from([1.0, 2.0**-400, 2.0**400]),
)
def test_moments_are_exact_wherever_the_groups_lie(extra, offsets, scale):
    points = [*extra, *((group, value) for group in range(3) for value in (0, 7))]
    g = np.array([group for group, _ in points])
    y = np.array([(offsets[group] + value / 8) * scale for group, value in points])
    found = moments({"y": y, "g": g})
    groups = [y[g == group].tolist() for group in range(3)]
    assert_allclose(
        found.observed.variance.ravel(), list(map(statistics.variance, groups)), rtol=1e-12
    )
    assert_allclose(
        means(found), list(map(statistics.mean, groups)), rtol=1e-15, atol=1e-12 * scale
    )


def test_rows_keep_their_order_and_their_covariates():
    data = {
        "y": [1, None, 3, 4],
        "g": ["b", "a", None, "a"],
        "x": [1, 2, None, 4],
        "block": [2, 1, 2, 1],
        "sex": [True, False, True, True],
    }
    found = rows(data, "y ~ g + log(x) + C(block) + C(block):sex")
    assert_array_equal(found.values, [[1, np.nan, 3, 4]])
    assert found.group.codes.tolist() == [1, 0, -1, 0]
    columns = dict(found.covariates)
    assert list(columns) == ["log(x)", "block", "sex"]
    assert_allclose(columns["log(x)"], np.log([1, 2, np.nan, 4]))
    assert isinstance(columns["sex"], Coded)
    assert columns["block"].codes.tolist() == [1, 0, 1, 0]
    kept = sample_of_rows(found, np.array([False, True, True, True]))
    assert (kept.observed.count.ravel().tolist(), kept.n_dropped) == ([1, 0], 3)


def test_covariates_held_as_text():
    data = {"y": range(6), "g": [1, 2] * 3, "x": ["1.5", "2.1", "3", "?", "5", "6"]}
    with pytest.raises(DataError, match=r"'\?' in row 3"):
        rows(data, "y ~ g + x")
    with pytest.raises(DataError, match="numbers as text"):
        rows({**data, "x": list("123456")}, "y ~ g + x")


@pytest.mark.parametrize(("y", "g"), [([], []), ([1.0], ["new"]), ([None], [None])])
def test_a_batch_may_be_tiny(frame, y, g):
    found = rows(frame(y=y, g=g), order=["old", "new"], batch=True)
    assert labels(found.group.factor) == ["old", "new"]
    assert found.group.codes.tolist() == [1 if label else -1 for label in g]


def test_a_batch_with_an_unknown_group():
    with pytest.raises(OptionError, match=r"'nwe'.*Did you mean 'new'"):
        rows({"y": [1], "g": ["nwe"]}, order=["old", "new"], batch=True)
