import csv
import datetime as dt
import io
import json
import subprocess
import sys
from dataclasses import dataclass

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cbmframe.arrays import CodedColumn
from cbmframe.report.summary import Summary
from cbmframe.results.base import Result, csv_of, json_of


@dataclass(frozen=True, repr=False, eq=False)
class Made(Result):
    columns: dict

    def summary(self):
        return Summary("Title", (), (), "Verdict.", (), ("A note.",))

    plot = None
    notes = ("A note.",)

    def _columns(self):
        return self.columns

    def _headline(self):
        return {"pvalue": np.float64(0.25), "reject": np.False_, "limit": np.nan}


def sample(repeats=1):
    codes = np.tile(np.array([1, 0, -1], dtype=np.int8), repeats)
    return Made(
        {
            "text": CodedColumn(("a", "b"), codes),
            "df": np.tile([1 / 3, np.inf, np.nan], repeats),
            "whole": CodedColumn(np.array([5, 10]), codes % 2),
            "dose": CodedColumn(np.array([0.5, 1.0]), codes),
            "day": CodedColumn(np.array(["2024-01-01", "2024-01-02"], "M8[D]"), codes),
            "n": np.tile([1, 2, 3], repeats),
            "nothing": CodedColumn((), np.full(len(codes), -1)),
        }
    )


@pytest.mark.parametrize("repeats", [1, 100])
def test_pandas_frame_is_what_pandas_would_make(repeats):
    text = pd.Series(["b", "a", None] * repeats)
    expected = pd.DataFrame(
        {
            "text": text,
            "df": [1 / 3, np.inf, np.nan] * repeats,
            "whole": [10, 5, 10] * repeats,
            "dose": [1.0, 0.5, np.nan] * repeats,
            "day": np.array(["2024-01-02", "2024-01-01", "NaT"] * repeats, "M8[s]"),
            "n": [1, 2, 3] * repeats,
            "nothing": pd.Series([None] * 3 * repeats, dtype=text.dtype),
        }
    )
    pd.testing.assert_frame_equal(sample(repeats).to_pandas(), expected)


def test_polars_frame_keeps_types_and_uses_null():
    frame = sample().to_polars()
    assert frame.dtypes == [
        pl.String,
        pl.Float64,
        pl.Int64,
        pl.Float64,
        pl.Date,
        pl.Int64,
        pl.String,
    ]
    assert frame.row(0) == ("b", 1 / 3, 10, 1.0, dt.date(2024, 1, 2), 1, None)
    assert frame.row(2) == (None, None, 10, None, None, 3, None)


@pytest.mark.parametrize(
    "labels",
    [
        np.array([False, True]),
        np.array([2**62, 2**62 + 1]),
        np.array(["x", "y"]),
        np.array([dt.date(2024, 1, 1), dt.date(2024, 1, 2)]),
        np.array([dt.datetime(2024, 1, day, 9, tzinfo=dt.UTC) for day in (1, 2)]),
        np.array(["2024-01-01T09", "2024-01-02T09"], "M8[s]"),
        np.array([1, 2], "m8[D]"),
    ],
)
def test_labels_survive_beside_a_null(labels):
    result = Made({"x": CodedColumn(labels, np.array([1, -1, 0]))})
    first, second = labels.tolist()
    assert result.to_polars()["x"].to_list() == [second, None, first]
    assert result.to_pandas()["x"].dropna().tolist() == [second, first]


def test_changing_a_frame_changes_nothing_else():
    result = sample()
    before = result.to_pandas().copy(deep=True)
    frame = result.to_pandas()
    frame.iloc[0] = frame.iloc[1]
    frame.columns.name = "changed"
    frame.index.name = "changed"
    pd.testing.assert_frame_equal(result.to_pandas(), before)


def test_a_result_shows_its_summary():
    assert repr(sample()) == "Title\nVerdict.\n\nNote: A note."
    assert sample()._repr_html_() == sample().summary().to_html()


def test_csv_is_unrounded():
    assert csv_of(sample()).split("\n") == [
        "text,df,whole,dose,day,n,nothing",
        f"b,{1 / 3},10,1,2024-01-02,1,",
        "a,inf,5,0.5,2024-01-01,2,",
        ",,10,,,3,",
    ]


@pytest.mark.parametrize(
    ("text", "written"),
    [
        ("=1+1", "'=1+1"),
        ("+A1", "'+A1"),
        ("-2+3", "'-2+3"),
        ("@SUM(A1)", "'@SUM(A1)"),
        ("  =A1", "'  =A1"),
        ("\t=A1", "'\t'=A1"),
        ("\r=A1", r"\r=A1"),
        ("a;=A1", "a;'=A1"),
        ("\x1b[31m", r"\x1b[31m"),
        ("-5", "-5"),
        ("-1.5e-3", "-1.5e-3"),
        ('a-b, "c"\nd', 'a-b, "c"\nd'),
    ],
)
def test_csv_text_cannot_become_a_formula(text, written):
    result = Made({text: CodedColumn((text,), np.array([0])), "x": np.array([-1.5])})
    assert list(csv.reader(io.StringIO(csv_of(result)))) == [[written, "x"], [written, "-1.5"]]


def test_json_is_strict_and_keeps_infinity_apart_from_missing():
    document = json.loads(json_of(sample()), parse_constant=pytest.fail)
    rows = document.pop("rows")
    assert document == {
        "pvalue": 0.25,
        "reject": False,
        "limit": None,
        "summary": ["Title", "Verdict."],
        "notes": ["A note."],
    }
    assert [row["df"] for row in rows] == [1 / 3, "inf", None]
    assert list(rows[0].values()) == ["b", 1 / 3, 10, 1.0, "2024-01-02", 1, None]


@given(st.lists(st.tuples(st.text(), st.floats(allow_nan=False), st.booleans())), st.text())
def test_json_gives_back_any_text_and_number(rows, name):
    texts, values, flags = ([row[i] for row in rows] for i in range(3))
    columns = {f"{name}!": np.array(texts, object), "x": np.array(values), "b": np.array(flags)}
    text = json_of(Made(columns))
    assert text.isascii()
    back = (row.values() for row in json.loads(text, parse_constant=pytest.fail)["rows"])
    assert [(label, float(value), flag) for label, value, flag in back] == rows


@pytest.mark.parametrize(
    ("absent", "calls"),
    [
        ("pandas", "print(result.to_polars(), base.csv_of(result), base.json_of(result))"),
        ("pyarrow", "print(result.to_pandas().to_csv())"),
    ],
)
def test_exports_work_without(absent, calls, example_data):
    code = (
        f"import sys; sys.modules[{absent!r}] = None\n"
        "import cbmframe; from cbmframe.results import base\n"
        f"result = cbmframe.Anova('len ~ dose').fit(sys.argv[1]); {calls}"
    )
    command = [sys.executable, "-X", "utf8", "-c", code, example_data / "toothgrowth.csv"]
    assert subprocess.check_output(command).count(b",higher,higher,") == 2
