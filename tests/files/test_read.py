"""The frame that `read` returns, and properties that hold for any file."""

import contextlib
import csv
import io
import pickle
import subprocess
import sys

import narwhals as nw
import polars as pl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import cbmframe as cbm
from cbmframe.files import open_file

MESSY = "id;y;n;odd;wide\n007;1,5;1;2;a\n7;2,5;NA;x;b \n8;3;3;4;c\n"
REUSING_FILES = {"suppress_health_check": [HealthCheck.function_scoped_fixture]}


@pytest.mark.parametrize("name", ["toothgrowth", "sleep", "mendel", "oats"])
def test_a_clean_file_reads_as_polars_reads_it(example_data, either_size, name):
    frame, expected = (
        cbm.read(example_data / f"{name}.csv"),
        pl.read_csv(example_data / f"{name}.csv", infer_schema_length=None),
    )
    assert frame.schema == expected.schema
    assert frame.equals(expected)
    assert frame.notes == ()


def test_a_doubtful_column_stays_text_with_a_note(save):
    frame = cbm.read(save("y;z\n1.234;1\n2.500;<2\n" + "3;4\n" * 9))
    assert frame.dtypes == [pl.String, pl.String]
    assert "'1.234' on line 2" in frame.notes[1]
    assert "'<2' on line 3" in frame.notes[2]


def test_every_column_kept_as_text_for_a_stray_word_is_noted(save):
    frame = cbm.read(save(MESSY))
    assert frame.dtypes == [pl.String, pl.Float64, pl.Int64, pl.String, pl.String]
    assert any("'x' on line 3" in note for note in frame.notes)


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_the_frame_pickles_and_passes_through_narwhals(save, tmp_path, suffix):
    save(MESSY)
    cbm.read(tmp_path / "table.csv").write_parquet(tmp_path / "table.parquet")
    frame = cbm.read(tmp_path / f"table.{suffix}")
    copy = pickle.loads(pickle.dumps(frame))
    assert copy.equals(frame)
    assert copy.notes == frame.notes
    assert copy.open_file().select(["y"], [])["y"].to_list() == [1.5, 2.5, 3]
    assert nw.from_native(frame).select(nw.col("y").sum()).item() == 7


def test_a_changed_frame_no_longer_stands_for_its_file(save):
    frame = cbm.read(save(MESSY))
    assert frame.head(2).open_file() is None
    assert frame.open_file() is not None
    frame[0, "y"] = 9.0
    assert frame.open_file() is None


def test_a_wide_file(save):
    names = [f"gene{at}" for at in range(3000)]
    rows = [";".join(f"{at},{row}" for at in range(3000)) for row in range(1, 4)]
    frame = cbm.read(save("\n".join([";".join(names), *rows])))
    assert frame.columns == names
    assert frame["gene2999"].to_list() == [2999.1, 2999.2, 2999.3]
    assert len(frame.notes) == 2


def test_a_clean_file_needs_only_polars(example_data):
    code = (
        "import sys, cbmframe; cbmframe.read(sys.argv[1]);"
        "print({'pandas', 'charset_normalizer', 'fastexcel', 'numba', 'scipy'} & set(sys.modules))"
    )
    output = subprocess.check_output([sys.executable, "-c", code, example_data / "oats.csv"])
    assert output.strip() == b"set()"


PIECES = [*',;\t|"\n\n\n\r .-#%$\0\ufeff\xa0é', "1", "23", "456", "a", "NA", "Total", "sep=", "# "]
PIECES += ["2024-01-02", " 10:30", "1,234", "e5", "true", "y,g\n", "1,a\n", '""']
STARTS = [b"", b"\xff\xfe", b"\xef\xbb\xbf", b"PAR1\x15", b"PK\x03\x04", b"\x1f\x8b", b"y,g\n1,"]
TEXTS = st.lists(st.sampled_from(PIECES), max_size=40).map("".join) | st.text()
BYTES = TEXTS.map(str.encode) | st.builds(bytes.__add__, st.sampled_from(STARTS), st.binary())
OPTIONS = st.just({}) | st.fixed_dictionaries(
    {},
    optional={
        "encoding": st.sampled_from(["utf-8", "utf-16", "cp932", "utf-7", "unicode_escape"]),
        "separator": st.sampled_from(",; \\"),
        "decimal": st.sampled_from(".,"),
        "thousands": st.sampled_from([".", ",", " ", ""]),
        "header_row": st.integers(1, 4),
    },
)


@settings(max_examples=120, **REUSING_FILES)
@given(data=BYTES, options=OPTIONS)
def test_any_bytes_give_a_table_or_a_cbm_error(save, either_size, data, options):
    try:
        frame, table = cbm.read(save(data), **options), open_file(save(data), options)
    except cbm.CbmError as error:
        assert "\n" not in str(error)
        return
    assert frame.height
    for column in table.columns[:3]:
        for roles in (([column], []), ([], [column])):
            with contextlib.suppress(cbm.CbmError):
                assert table.select(*roles).lazy().collect().height == frame.height


@settings(max_examples=40, **REUSING_FILES)
@given(
    rows=st.lists(
        st.tuples(
            st.floats(allow_nan=False, allow_infinity=False),
            st.text('ab,;"\t\n é', max_size=6).map("x{}x".format),
        ),
        min_size=1,
        max_size=30,
    ),
    separator=st.sampled_from(",;\t|"),
    mark=st.sampled_from(".,"),
    ending=st.sampled_from(["\n", "\r\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_whatever_the_csv_module_writes_comes_back(
    load, either_size, rows, separator, mark, ending, encoding
):
    rows = [(0.5, "first"), *rows]
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator, lineterminator=ending)
    writer.writerows([("y", "g"), *((repr(y).replace(".", mark), g) for y, g in rows)])
    values = load(text.getvalue().encode(encoding), labels="g")[0]
    assert list(zip(values["y"], values["g"], strict=True)) == rows


def test_separators_inside_quoted_lines_do_not_mislead(load):
    values = load('y,g\n0.5,first\n1,"x;\n;x"\n2,"x;\n;x"\n', labels="g")[0]
    assert list(values["g"]) == ["first", "x;\n;x", "x;\n;x"]


@pytest.mark.parametrize("rows", [60, 30_000])
def test_odd_cells_at_the_end_are_noticed_at_any_length(save, rows):
    lines = ["y,g,h,v", *(f"{at}.5,{'ab'[at % 2]},x,3.9" for at in range(rows))]
    lines += ["\xa0,, ,", " y,g,h,v", "1.5,NA,x ,3.10", "2.5,a,x,3.9"]
    frame = cbm.read(save("\n".join(lines)))
    assert frame.height == rows + 2 and frame.row(-2) == (1.5, None, "x", "3.10")
