"""Statistics formats, archives and folders; and what damage, forks and signals do to readers."""

import multiprocessing
import os
import signal
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from pytest import approx

import cbmframe as cbm

SAMPLES = Path(__file__).parent / "samples"
Y = [4.1, 5.2, 4.6, 5.0, 7.9, 8.4, 7.1, 8.8]
GAP = 3.325
posix = pytest.mark.skipif(os.name != "posix", reason="needs fork and signals")


def compared(path, formula="y ~ g", **options):
    table = cbm.Anova(formula, **options).fit(path).to_pandas()
    return list(zip(map(str, table.group), table.estimate.round(6), strict=True))


@pytest.mark.parametrize("name", ["trial.rds", "trial.RData"])
def test_a_data_frame_of_r(name):
    pytest.importorskip("rdata")
    for column, label in {"visit": "post", "arm": "drug", "dose": "10", "cured": "True"}.items():
        assert compared(SAMPLES / name, f"y ~ {column}") == [(label, GAP)]
    assert compared(SAMPLES / name, "y ~ site", control="NA") == [("Zürich", -GAP)]
    for column in ("day", "time"):
        assert compared(SAMPLES / name, f"y ~ {column}")[0][1] == GAP
    assert compared(SAMPLES / name, "y ~ visit", contrasts="successive")
    with pytest.raises(cbm.OptionError, match="needs ordered groups"):
        compared(SAMPLES / name, "y ~ arm", contrasts="successive")


@pytest.mark.slow
def test_older_and_foreign_files_are_read_or_named(tmp_path, save):
    pytest.importorskip("pyreadstat")
    arms = pd.Categorical(["placebo"] * 4 + ["drug"] * 4, ["placebo", "drug"])
    pd.DataFrame({"y": Y, "g": arms}).to_stata(tmp_path / "t.dta", version=114)
    assert compared(tmp_path / "t.dta") == [("drug", GAP)]
    dbase = save(b"\x03\x7c\x03\x01\x01\0\0\0\x41\0\x04\0".ljust(32, b"\0") + b"Y".ljust(32, b"\0"))
    sas = save(b"\0" * 12 + b"\xc2\xea\x81\x60" + b"\0" * 2000, "cut.sas7bdat")
    for path, words in {dbase: "dBase", sas: "SAS", SAMPLES / "list.rds": "no data frame"}.items():
        with pytest.raises(cbm.FileError, match=words):
            cbm.read(path)


@pytest.mark.parametrize("measure", ["nominal", pytest.param("ordinal", marks=pytest.mark.slow)])
def test_value_labels_and_declared_missing_values_of_spss(tmp_path, measure):
    frame = pd.DataFrame({"y": [*Y, 1, 2, -99, 5], "g": [1.0] * 4 + [2.0] * 4 + [3, 3, 1, 9]})
    pytest.importorskip("pyreadstat").write_sav(
        frame,
        str(path := tmp_path / "t.sav"),
        variable_value_labels={"g": {1: "none", 2: "low", 3: "high", 9: "refused"}},
        missing_ranges={"y": [-99], "g": [9]},
        variable_measure={"g": measure},
    )
    third = [("high", -3.225)] * (measure == "nominal")
    assert compared(path) == [("low", GAP), *third, ("high", -6.55)]


def test_a_missing_library_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "rdata", None)
    with pytest.raises(cbm.FileError, match=r"cbmframe\[formats\]"):
        cbm.read(SAMPLES / "trial.rds")


def test_periods_and_numbered_categories_survive_parquet(tmp_path):
    months = pd.PeriodIndex(["2024-09"] * 4 + ["2024-10"] * 4, freq="M")
    site = pd.Categorical([1, 2, 3, 1, 2, 3, 1, 2])
    frame = pd.DataFrame({"y": Y, "g": months, "site": site})
    frame.to_parquet(path := tmp_path / "t")
    assert compared(path) == [("2024-10", GAP)]
    assert compared(path, "y ~ g + site") == compared(frame, "y ~ g + site")


def test_a_partitioned_folder(tmp_path):
    pd.DataFrame({"y": Y, "g": list("aaaabbbb")}).to_parquet(tmp_path, partition_cols=["g"])
    assert compared(tmp_path) == [("b", GAP)]


def test_an_archive_of_several_tables_is_refused(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "t.zip", "w") as archive:
        archive.writestr("a.csv", "y\n1\n")
        archive.writestr("b.csv", "y\n2\n")
    with pytest.raises(cbm.FileError, match="holds 2 files"):
        cbm.read(path)


def workbook(path, rows):
    import xlsxwriter

    with xlsxwriter.Workbook(path) as book:
        sheet, hours = book.add_worksheet(), book.add_format({"num_format": "[h]:mm"})
        for row, cells in enumerate(rows):
            for column, cell in enumerate(cells):
                if isinstance(cell, tuple):
                    sheet.write_formula(row, column, cell[0], None, *cell[1:])
                else:
                    sheet.write(row, column, cell, hours if rows[0][column] == "time" else None)
    return path


def test_cells_of_excel_that_mislead(tmp_path):
    rows = [["y", "g", "time", "sales", "twice"]]
    for at, y in enumerate(Y):
        rows.append(
            [y, "ab"[at // 4], [0.5, 1.5][at // 4], 3000 + at if at else "2.500", ("=A2*2",)]
        )
    path = workbook(tmp_path / "t.xlsx", rows)
    assert compared(path) == [("b", GAP)]
    assert pd.Timedelta(cbm.Anova("y ~ time").fit(path).to_pandas().group[0]) == pd.Timedelta("36h")
    for column, words in {"sales": "ambiguous", "twice": "no stored value"}.items():
        with pytest.raises(cbm.FileError, match=words):
            compared(path, f"{column} ~ g")


def test_a_newer_error_in_an_unused_column_of_excel(tmp_path):
    rows = [["y", "g", "x"], *([y, "ab"[at // 4], ("=1/0", "#N/A")] for at, y in enumerate(Y))]
    with (
        zipfile.ZipFile(workbook(tmp_path / "old.xlsx", rows)) as old,
        zipfile.ZipFile(tmp_path / "t.xlsx", "w") as new,
    ):
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"#N/A", b"#SPILL!"))
    assert compared(tmp_path / "t.xlsx") == [("b", GAP)]


def in_worker(path):
    try:
        return compared(path)
    except cbm.FileError as error:
        return str(error)


@posix
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:.*fork:RuntimeWarning")
def test_a_forked_worker_is_told_to_use_spawn(save):
    path = save("y,g\n" + "".join(f"{y},{'ab'[at // 4]}\n" for at, y in enumerate(Y)))
    assert compared(path) == [("b", GAP)]
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert "Use spawn" in pool.apply_async(in_worker, [path]).get(timeout=300)


SPOOL_AND_WAIT = """
import sys
from cbmframe.files import content, open_file, scratch
content.LARGE_BYTES = scratch.HELD_CELLS = 1
table = open_file(sys.argv[1], {})
frame = table.select(["y"], ["g"])
print(type(frame).__name__, flush=True)
sys.stdin.read()
"""


@posix
def test_no_temporary_file_outlives_a_signal(save, tmp_path):
    import gzip

    path, folder = save(gzip.compress(b"y,g\n" + b"1.5,a\n2.5,b\n" * 500)), tmp_path / "temporary"
    folder.mkdir()
    with subprocess.Popen(
        [sys.executable, "-c", SPOOL_AND_WAIT, path],
        env=os.environ | {"TMPDIR": str(folder)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
    ) as process:
        assert process.stdout.readline().strip() == b"LazyFrame"
        process.send_signal(signal.SIGTERM)
    assert not [each for each in folder.rglob("*") if each.is_file()]


def ids(rows):
    rng = np.random.default_rng(0)
    table = pl.DataFrame({"y": rng.normal(size=rows).round(2), "g": rng.integers(3, size=rows)})
    return table.with_columns(id=pl.format("u{}", pl.int_range(pl.len())))


@pytest.mark.parametrize("form", ["csv", "parquet", "polars"])
def test_many_distinct_labels_are_refused_with_their_true_count(tmp_path, monkeypatch, form):
    data, path = ids(250_000), tmp_path / "t"
    if form != "polars":
        monkeypatch.setattr("cbmframe.files.content.LARGE_BYTES", 1)
        getattr(data, f"write_{form}")(path)
    tests = [cbm.Anova(f"y ~ {right}") for right in ("id", "g + C(id)", "g | id")]
    for test in [*tests, cbm.CompoundTest("~ g | id")]:
        with pytest.raises(cbm.DataError, match="'id' has 250,000 distinct values in 250,000 rows"):
            test.fit(data if form == "polars" else path)


@pytest.mark.parametrize("test", [cbm.Anova("y ~ g | id"), cbm.CompoundTest("~ g | id")])
def test_numbered_ids_split_no_table(test):
    data = ids(250_000).with_columns(id=2 * pl.int_range(pl.len()))
    for table in (data, data.lazy()):
        with pytest.raises(cbm.DataError, match="250,000 distinct values in 250,000 rows"):
            test.fit(table)


def test_benfords_law_takes_more_amounts_than_there_may_be_categories(tmp_path, monkeypatch):
    monkeypatch.setattr("cbmframe.guesses.many_labels.MAX_CATEGORIES", 1000)
    pl.DataFrame({"amount": range(1, 5001)}).write_csv(path := tmp_path / "t")
    assert cbm.CompoundTest("~ amount", expected="benford").fit(path).n_obs == 5000
    with pytest.raises(cbm.DataError, match="5,000 distinct values"):
        cbm.CompoundTest("~ amount").fit(path)


def test_a_lazy_table_is_judged_by_all_of_its_labels():
    with pytest.raises(cbm.DataError, match="250,000 distinct values in 250,000 rows"):
        cbm.Anova("y ~ id").fit(ids(250_000).lazy())


def test_a_file_that_is_read_and_then_fitted_keeps_its_order(tmp_path):
    order = pd.Categorical(["pre"] * 4 + ["post"] * 4, ["pre", "post"], ordered=True)
    pd.DataFrame({"y": Y, "g": order}).to_parquet(path := tmp_path / "t")
    assert compared(cbm.read(path).head(8))[0][1] == approx(GAP)


def test_opening_a_long_parquet_file_loads_no_whole_column(tmp_path, monkeypatch):
    from cbmframe.files.typed import _ScannedFrame

    rows, loaded, column = np.arange(50_000), [], _ScannedFrame.column
    monkeypatch.setattr(
        _ScannedFrame, "column", lambda self, at: loaded.append(self.rows) or column(self, at)
    )
    table = pl.DataFrame({"y": rows % 7 / 3, "g": np.where(rows % 2, "a", "b")})
    table.write_parquet(tmp_path / "long.parquet")
    assert cbm.Anova("y ~ g").fit(tmp_path / "long.parquet").n_obs == len(rows)
    assert 0 < max(loaded) < 1000
