"""Workbooks: sheets, and cells whose type varies down a column."""

import datetime as dt
import sys
import zipfile
from pathlib import Path

import pytest
import xlsxwriter

from cbmframe import DirectionalTest, FileError, OptionError, read

TABLE = [["y", "g"], [1.5, "a"], [2.5, "b"]]
ROWS = [(1.5, "a"), (2.5, "b")]


@pytest.fixture
def workbook(tmp_path):
    def write(*, hidden=(), corner=(0, 0), **sheets):
        path = tmp_path / "book.xlsx"
        with xlsxwriter.Workbook(path, {"default_date_format": "dd/mm/yyyy"}) as book:
            for name, rows in sheets.items():
                sheet = book.add_worksheet(name)
                sheet.hide() if name in hidden else sheet.activate()
                for at, row in enumerate(rows):
                    sheet.write_row(corner[0] + at, corner[1], row)
        return path

    return write


def test_numbers_keep_every_digit(workbook, load):
    values = [1e-12, 1.234, 0.123456789012345, 1e20, -7, 123456.789]
    path = workbook(data=[["y"], *([value] for value in values)])
    assert load(path) == ({"y": values}, "")


def test_mixed_columns(workbook, load):
    rows = [["y", "g", "id"], [1.5, 0.5, "007"], ["2.5", "control", 7], ["NA", "NA", "7b"]]
    assert load(workbook(data=rows), labels="g id")[0] == {
        "y": [1.5, 2.5, None],
        "g": ["0.5", "control", "NA"],
        "id": ["007", "7", "7b"],
    }


@pytest.mark.parametrize("stray", ["<0.5", dt.date(2024, 5, 1), True])
def test_a_stray_cell_is_named_by_its_row_in_the_sheet(workbook, load, stray):
    path = workbook(data=[["y", "g"], *[[1.5, "a"]] * 1500, [stray, "a"]], corner=(2, 1))
    with pytest.raises(FileError, match="on row 1504"):
        load(path)


def test_text_with_a_decimal_comma_never_rescales_true_numbers(workbook, load):
    path = workbook(data=[["y"], [1.234], ["1.234,5"], [3]])
    with pytest.raises(FileError, match="one decimal mark"):
        load(path)
    assert load(path, decimal=",")[0] == {"y": [1.234, 1234.5, 3]}


def test_titles_totals_and_dates(workbook):
    days = [dt.date(2024, 2, 1), dt.date(2024, 1, 2)]
    rows = [["Trial"], [], ["day", 2024], [days[0], 1], [], [days[1], 2], ["Total", 3]]
    frame = read(workbook(data=rows, corner=(1, 2)))
    assert frame.to_dict(as_series=False) == {"day": days, "2024": [1, 2]}
    assert "row 4" in frame.notes[0]
    assert "row 8" in frame.notes[1]
    assert read(workbook(data=rows), header_row=3).equals(frame)


def test_sheets(workbook):
    other = [["z", "w"], [1, 2], [3, 4]]
    path = workbook(
        About=[["Read me"]], Old=other, Blank=[], Data=TABLE, More=other, hidden=["Old"]
    )
    assert read(path).rows() == ROWS
    assert "'Data' was read" in read(path).notes[0]
    assert "'More' was read" in str(DirectionalTest("z ~ 1").fit(path).notes)
    for sheet in ("more", 5, "5"):
        assert (read(path, sheet=sheet).columns, read(path, sheet=sheet).notes) == (["z", "w"], ())
    with pytest.raises(OptionError, match="Did you mean 'Data'"):
        read(path, sheet="Dta")
    with pytest.raises(FileError, match="'Blank': it is empty"):
        read(path, sheet="Blank")


def test_opendocument(tmp_path):
    def cell(value):
        kind = "string" if isinstance(value, str) else "float"
        stored = f' office:value="{value}"' * (kind == "float")
        shown = f"<text:p>{value}</text:p>"
        return f'<table:table-cell office:value-type="{kind}"{stored}>{shown}</table:table-cell>'

    rows = "".join(f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in TABLE)
    with zipfile.ZipFile(tmp_path / "book.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr(
            "content.xml",
            f'<office:spreadsheet><table:table table:name="A">{rows}</table:table>'
            "</office:spreadsheet>",
        )
    assert read(tmp_path / "book.ods").rows() == ROWS


def test_the_binary_format_of_old_excel():
    assert read(Path(__file__).with_name("two_rows.xls")).rows() == ROWS


def test_a_missing_extra_says_how_to_install_it(workbook, monkeypatch):
    monkeypatch.setitem(sys.modules, "fastexcel", None)
    with pytest.raises(FileError, match=r"cbmframe\[excel\]"):
        read(workbook(data=TABLE))
