"""Columns of typed files mean what their writers meant, and an unused one never blocks a file."""

import datetime as dt
import gzip
import json
import re
import tempfile
import zipfile
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
import xlsxwriter

import cbmframe as cbm
from cbmframe.files import processes
from cbmframe.files.formats import readstat

CLASSES = Path(__file__).parent / "samples/classes.rds"
Y, G = [4.1, 5.2, 4.6, 5.0, 7.9, 8.4, 7.1, 8.8], list("aaaabbbb")
GAP = 3.325


def gaps(path, formula="y ~ g", control=None, **options):
    table = cbm.Anova(formula, control=control).fit(path, **options).to_pandas()
    return table.estimate.round(6).tolist()


def halves(first, second):
    return [first] * 4 + [second] * 4


@pytest.fixture
def write(tmp_path, monkeypatch):
    """Save y, g and further columns through pyreadstat. They are read without a child process."""
    monkeypatch.setattr(readstat, "isolated", lambda name, reader, *args: reader(*args))

    def saved(kind, columns, **options):
        frame, path = pd.DataFrame({"y": Y, "g": G, **columns}), tmp_path / f"t.{kind}"
        getattr(pyreadstat, f"write_{kind}")(frame, str(path), **options)
        return path

    return saved


@pytest.mark.parametrize(
    ("formula", "gap"),
    [
        ("y ~ g", GAP),
        ("scaled ~ g", 2 * GAP),
        ("big ~ g", 1e10),
        ("score ~ arm", 4),
        ("y ~ clock", GAP),  # one o'clock twice, as the clocks go back
        ("y ~ zoned", GAP),
        ("waited ~ g", GAP),
        ("named ~ g", GAP),
        ("falling ~ g", -4),
        ("spelt ~ g", 3.5),
        ("y ~ gaps", 3.075),
        ("twice_22 ~ g", -GAP),
    ],
)
def test_classes_of_r(formula, gap):
    assert gaps(CLASSES, formula) == [gap]


@pytest.mark.parametrize(
    ("column", "cause"),
    {
        "never": "9999",
        "money": "'cents'",
        "both": "'matrix'",
        "nested": "'data.frame'",
        "items": "'list'",
        "root": "'complex'",
        "latin": "encoding=",
        "twice": "twice, as columns 21 and 22",
    }.items(),
)
def test_a_column_of_r_that_cannot_be_read_is_refused_where_it_is_used(column, cause):
    frame = cbm.read(CLASSES)
    assert any(cause in note for note in frame.notes)
    for formula in (f"{column} ~ g", f"y ~ {column}", f"y ~ g + {column}"):
        for data in (CLASSES, frame):
            with pytest.raises(cbm.FileError, match=cause):
                gaps(data, formula)


def test_labels_and_times_of_r():
    frame = cbm.read(CLASSES, encoding="latin-1")
    assert frame["arm"].to_list() == halves("placebo", "drug")
    assert frame["latin"].to_list() == halves("Zürich", "Bern")
    assert frame["clock"].equals(cbm.read(CLASSES.with_name("trial.rds"))["time"].head(8))
    for control in ("drug", 2):
        assert gaps(CLASSES, "y ~ arm", control) == [-GAP]


def test_other_objects_in_a_workspace_are_passed_over():
    assert cbm.read(CLASSES.with_name("workspace.RData")).rows() == [(1, "first"), (2, "second")]


@pytest.mark.parametrize(
    ("kind", "shown", "unit"),
    [("sav", "TIME8", 1), ("sav", "DTIME11", 1), ("xport", "TIME8.", 1), ("dta", "%tcHH:MM", 1e3)],
)
def test_times_do_not_wrap_at_a_day(write, kind, shown, unit):
    hours = {"day": (0, 24), "signed": (-1, 23), "clock": (2, 12.5)}
    columns = {name: np.array(halves(*two)) * 3600.0 * unit for name, two in hours.items()}
    path = write(kind, columns, variable_format=dict.fromkeys(hours, shown))
    frame = cbm.read(path)
    for name in ("day", "signed"):
        assert frame[name].to_list() == [dt.timedelta(hours=h) for h in halves(*hours[name])]
        assert gaps(path, f"y ~ {name}") == [GAP]
    assert frame["clock"].to_list() == halves(dt.time(2), dt.time(12, 30))


def test_times_keep_their_labels_once_they_pass_a_day(write):
    def batch(hours):
        return write("sav", {"t": np.array(hours) * 3600.0}, variable_format={"t": "TIME8"})

    for control in ("24:00:00", dt.timedelta(1), "1 days 00:00:00"):
        assert gaps(batch(halves(2, 24)), "y ~ t", control) == [-GAP]
    monitor = cbm.Anova("y ~ t", order=["02:00:00", "12:00:00", "24:00:00"]).sequential(100)
    monitor.update(batch(halves(2, 12)))
    monitor.update(batch([2, 12, 24, 24] * 2))
    assert list(map(str, monitor.result.to_pandas().group)) == ["12:00:00", "24:00:00"]


@pytest.mark.parametrize("kind", ["sav", "por", "dta", "xport"])
def test_dates_and_instants(write, kind):
    days = halves(dt.date(1959, 12, 31), dt.date(2024, 2, 29))
    instants = halves(dt.datetime(1959, 12, 31, 23, 59, 59), dt.datetime(2024, 2, 29, 6, 30))
    frame = cbm.read(write(kind, {"day": days, "instant": instants}))
    assert [column.to_list() for column in frame[:, 2:]] == [days, instants]


def test_dtdate_holds_seconds(write):
    path = write("xport", {"t": halves(0.0, 86_400.0 * 366)}, variable_format={"t": "DTDATE9."})
    assert cbm.read(path)["t"].to_list() == halves(dt.datetime(1960, 1, 1), dt.datetime(1961, 1, 1))


@pytest.mark.parametrize("far", [3e6, -8e5, 2e9])
def test_a_date_beyond_the_calendar_stops_only_its_own_analysis(write, tmp_path, far):
    days = pl.Series(halves(0, int(far))).cast(pl.Date)
    pl.concat([pl.DataFrame({"y": Y, "g": G, "t": days})] * 8).write_parquet(tmp_path / "t")
    stata = write("dta", {"t": halves(0.0, far)}, variable_format={"t": "%td"})
    for path in (stata, tmp_path / "t"):
        assert gaps(path) == gaps(cbm.read(path)) == [GAP]
        with pytest.raises(cbm.FileError, match="9999"):
            gaps(path, "y ~ t")


def test_missing_may_name_a_value_label(write):
    columns = {"often": [1.0, 2, 3, 9, 4, 5, 9, 3], "age": [30.0, 40, 99, 50, 45, 55, 50, 50]}
    often = {1: "never", 2: "rarely", 3: "at times", 4: "often", 5: "always", 9: "refused"}
    path = write("sav", columns, variable_value_labels={"often": often, "age": {99: "refused"}})
    for missing in (["refused"], [9, 99], {"Often": "refused", "age": ["refused"]}):
        assert gaps(path, "often ~ g", missing=missing) == [2]
        assert gaps(cbm.read(path), "age ~ g", missing=missing) == [10]
        assert cbm.read(path, missing=missing).null_count().row(0) == (0, 0, 2, 1)
    for name, code in {"often": 9, "age": 99}.items():
        assert f"{code} for 'refused'" in str(cbm.Anova(f"{name} ~ g").fit(path).notes)
        assert "refused" not in str(cbm.Anova(f"{name} ~ g").fit(path, missing="refused").notes)


@pytest.mark.parametrize("kind", ["xport", "dta", "sav"])
@pytest.mark.parametrize(("codec", "word"), [("latin-1", "Müller"), ("mac_cyrillic", "Москва")])
def test_any_codec_of_python(write, kind, codec, word):
    path = write(kind, {"town": halves("QQQQQQ", "Bern")})
    path.write_bytes(path.read_bytes().replace(b"QQQQQQ", word.encode(codec)))
    assert cbm.read(path, encoding=codec)["town"].to_list() == halves(word, "Bern")
    assert gaps(path) == [GAP]
    with pytest.raises(cbm.FileError, match="encoding="):
        gaps(path, "y ~ town")


@pytest.mark.parametrize("start_up", ["print('Welcome', flush=True)", "import os; os._exit(3)"])
def test_the_start_up_of_a_child_process_is_no_fault_of_the_file(tmp_path, monkeypatch, start_up):
    (tmp_path / "sitecustomize.py").write_text(start_up)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    assert processes.isolated("a file", divmod, 7, 2) == (3, 1)


def test_a_reader_that_lacks_a_feature_blames_no_file():
    for cause in (NotImplementedError("Type RAW"), MemoryError(), OSError("Unsupported codec")):
        assert "damaged" not in str(processes.damaged("a file", cause))


def save_arrow(table, path, form):
    if form == "parquet":
        pq.write_table(table, path)
    else:
        with pa.ipc.new_file(path, table.schema) as writer:
            writer.write_table(table)
    return path


@pytest.mark.parametrize("form", ["parquet", "feather"])
def test_types_of_arrow_that_polars_lacks(tmp_path, either_size, capfd, form):
    zoned = pa.array(halves(0, 86_400_000), pa.timestamp("ms", "+05:30"))
    wide = pa.array([Decimal(str(y)) for y in Y], pa.decimal256(60, 2))
    inner = pa.StructArray.from_arrays([zoned], ["t"])
    table = pa.table([Y, G, zoned, wide, inner, Y, G], ["y", "g", "t", "wide", "inner", "x", "x"])
    path = save_arrow(table.select([0, 1, 2, 3]), tmp_path / "common", form)
    assert gaps(path) == gaps(path, "wide ~ t") == [GAP]
    assert cbm.read(path)["t"][0] == dt.datetime(1970, 1, 1, 5, 30)
    assert not capfd.readouterr().err
    for columns, name, cause in [([4], "inner", "struct"), ([5, 6], "x", "twice"), ([3], "", "")]:
        path = save_arrow(table.select([0, 1, *columns]), tmp_path / f"t{name}", form)
        assert gaps(path) == gaps(cbm.read(path)) == [GAP]
        if name:
            with pytest.raises(cbm.FileError, match=cause):
                gaps(path, f"y ~ {name}")


def save_parts(folder, parts):
    for name, columns in parts.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        pl.DataFrame(columns).write_parquet(folder / name)


def test_every_subfolder_of_parts_is_read_once(tmp_path):
    names = ["a.parquet", "2024/b.parquet", "2024/05/c.parquet", "site=x/more/d.parquet"]
    parts = {name: {"y": Y[at::4], "g": G[at::4]} for at, name in enumerate(names)}
    save_parts(tmp_path, parts | {"_temporary/0/e.parquet": parts["a.parquet"]})
    (tmp_path / "0 latest").symlink_to(tmp_path / "2024")
    (tmp_path / "2024/top").symlink_to(tmp_path)
    frame = cbm.read(tmp_path)
    assert (sorted(frame["y"]), frame["site"].count()) == (sorted(Y), 2)
    (tmp_path / "2024/_delta_log").mkdir()
    with pytest.raises(cbm.FileError, match="Delta"):
        cbm.read(tmp_path)


def test_parts_whose_types_differ(tmp_path):
    first = {"y": [4, 5, 6], "g": ["a"] * 3, "id": [1, 2, 3], "remark": [None] * 3}
    second = {"y": [7.5, 8.5], "g": ["b"] * 2, "id": ["4", "4b"], "remark": ["late", None]}
    save_parts(tmp_path, {"1.parquet": first, "2.parquet": second})
    assert gaps(tmp_path) == gaps(cbm.read(tmp_path)) == [3]
    with pytest.raises(cbm.FileError, match="Int64 in one part and String in another"):
        gaps(tmp_path, "y ~ id")
    save_parts(tmp_path, {"old/3.parquet": {"y": [1.0]}})
    with pytest.raises(cbm.FileError, match="not parts of one table"):
        gaps(tmp_path)


@pytest.mark.parametrize("form", ["ndjson", "parquet", "ipc", "csv"])
def test_no_path_is_a_pattern(tmp_path, either_size, form):
    for name, scale in {"[1]": 1, "1": 2}.items():
        (tmp_path / name).mkdir()
        for part in ("a", "b"):
            frame = pl.DataFrame({"y": np.multiply(Y, scale), "g": G})
            getattr(frame, f"write_{form}")(tmp_path / name / f"{part}{name}.{form}")
    assert gaps(tmp_path / f"[1]/a[1].{form}") == [GAP]
    if form == "parquet":
        assert gaps(tmp_path / "[1]") == [GAP]


def json_lines(**columns):
    rows = zip(Y, G, *columns.values(), strict=True)
    return "".join(json.dumps(dict(zip(["y", "g", *columns], x, strict=True))) + "\n" for x in rows)


@pytest.mark.parametrize("other", [True, [1], 10**45])
def test_a_key_of_mixed_types_is_text(save, either_size, other):
    path = save(json_lines(m=halves(1, other), n=range(8), b=halves(True, None)))
    assert gaps(path) == [GAP]
    frame = cbm.read(path)
    assert frame.dtypes == [pl.Float64, pl.String, pl.String, pl.Int64, pl.Boolean]
    assert list(map(json.loads, frame["m"])) == halves(1, other)


@pytest.mark.parametrize("temporary", ["TemporaryFile", "NamedTemporaryFile"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_json_lines_of_any_size(save, either_size, monkeypatch, temporary, pack):
    monkeypatch.setattr(tempfile, "TemporaryFile", getattr(tempfile, temporary))  # as on Windows
    text = json_lines()
    for each in (text, "\ufeff" + text, text + '{"y": NaN, "g": "a"}', "// rows\n" + text):
        assert gaps(save(pack(each.encode()))) == [GAP]
    assert gaps(save(pack(text.replace("\n", "\r").encode()))) == [GAP]
    with pytest.raises(cbm.FileError, match="Line 9"):
        gaps(save(pack((text + '{"y": 1, "g').encode())))
    western = save(pack(text.replace('"b"', '"é"').encode("cp1252")))
    assert gaps(western, encoding="cp1252") == [GAP]
    with pytest.raises(cbm.FileError, match="encoding="):
        gaps(western)


def prefixed(xml):
    return re.sub(rb"<(/?)(?=\w)", rb"<\1x:", xml).replace(b"xmlns=", b"xmlns:x=")


def reordered(xml):
    return re.sub(rb'<c (r="\w+")', rb'<c s="0" \1', xml).replace(b"><", b">\n <")


@pytest.mark.parametrize("respell", [bytes, prefixed, reordered])
def test_formulas_that_were_never_computed(tmp_path, respell):
    with xlsxwriter.Workbook(tmp_path / "plain.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["y", "g", "shifted", "error", None, "zeros", "blank"])
        for row, (y, g) in enumerate(zip(Y, G, strict=True), 1):
            sheet.write_row(row, 0, [y, g])
            sheet.write_formula(row, 2, f"=A{row + 1}-4.1", None, y - 4.1)
            sheet.write_formula(row, 3, "=NA()", None, "#N/A")
            sheet.write_formula(row, 5, f"=A{row + 1}*2")
            sheet.write_formula(row, 6, f"=A{row + 1}*2", None, y if row < 8 else 12345)
    with (
        zipfile.ZipFile(tmp_path / "plain.xlsx") as old,
        zipfile.ZipFile(path := tmp_path / "t.xlsx", "w") as new,
    ):
        for name in old.namelist():
            xml = old.read(name).replace(b"#N/A", b"#SPILL!").replace(b"<v>12345</v>", b"<v/>")
            new.writestr(name, respell(xml) if "worksheets/" in name else xml)
    assert gaps(path) == gaps(path, "shifted ~ g") == [GAP]
    for column, row in {"zeros": 2, "blank": 9}.items():
        with pytest.raises(cbm.FileError, match=f"no stored value on row {row}"):
            gaps(path, f"{column} ~ g")
