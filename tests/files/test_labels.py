"""Labels keep their identity, and get a type only where all of them have it."""

import datetime as dt

import pytest

from cbmframe import FileError, read
from cbmframe.tables.spelling import QUOTED

pytestmark = pytest.mark.usefixtures("either_size")


@pytest.fixture
def labels(load):
    def of(cells):
        values, notes = load("y,g\n" + "".join(f'1,"{cell}"\n' for cell in cells), labels="g")
        return [each.lstrip(QUOTED) if type(each) is str else each for each in values["g"]], notes

    return of


@pytest.mark.parametrize(
    "cells",
    [
        ["NA", "None", "EU", "null"],
        ["None", "5", "10"],
        ["007", "7", "07"],
        ["12345678901234567890", "12345678901234567891"],
        ["9007199254740993", "9007199254740992"],
        ["1E3", "10E2"],
        ["1.1", "1.10"],
        ["5%", "10%"],
        ["2024-02-30", "2024-01-01"],
        ["Aa", "aa", "AA"],
    ],
)
def test_text_is_kept_as_written(labels, cells):
    assert labels(cells) == (cells, "")


@pytest.mark.parametrize(
    ("cells", "typed"),
    [
        (["5", "100", "NA", ""], [5, 100, None, None]),
        (["0,5", "1", " 2 "], [0.5, 1.0, 2.0]),
        (["007", "NA"], ["007", None]),
        (["TRUE", "false", "NA"], [True, False, None]),
        (["2024-02-01", "2023/12/31", "NA"], [dt.date(2024, 2, 1), dt.date(2023, 12, 31), None]),
        (
            ["2024-02-01T10:30", "2024-02-01"],
            [dt.datetime(2024, 2, 1, 10, 30), dt.datetime(2024, 2, 1)],
        ),
        (
            ["2024-02-01T10:30:00+01:00", "2024-02-01T09:30:00Z"],
            [dt.datetime(2024, 2, 1, 9, 30, tzinfo=dt.UTC)] * 2,
        ),
        (["caf\xe9 a", "cafe\u0301\xa0a", "", "  "], ["caf\xe9 a", "caf\xe9 a", None, None]),
    ],
)
def test_types(labels, cells, typed):
    values = labels(cells)[0]
    assert values == typed
    assert list(map(type, values)) == list(map(type, typed))


@pytest.mark.parametrize(
    ("cells", "values", "note"),
    [
        (["a", " a\xa0", "b"], ["a", "a", "b"], "spaces around labels"),
        (["01/02/2024", "02/01/2024"], None, "kept as text with no order"),
        (["1", "1.0"], [1, 1], "'1' on line 2 and '1.0' on line 3"),
        (["a", "", "", "b", ""], ["a", None, None, "b", None], "merged cells"),
        (["VC", "VC."], None, "look alike"),
        (["VC", "ＶＣ"], None, "look alike"),
        ([*map(str, range(20)), "7b"], None, "'7b' on line 22"),
    ],
)
def test_doubts_are_noted(labels, cells, values, note):
    found, notes = labels(cells)
    assert found == (values or cells)
    assert note in notes


def test_one_word_among_numeric_groups_is_a_slip_but_a_group_of_words_is_not(labels):
    doses = ["0.5", "1", "2"] * 100
    with pytest.raises(FileError, match="'l' on line 252"):
        labels([*doses[:250], "l", *doses[250:]])
    assert labels(doses + ["control"] * 100) == (doses + ["control"] * 100, "")


@pytest.mark.parametrize("last", ["3", "(3)"])
def test_negatives_as_ledgers_write_them_stay_text_with_a_note(last, tmp_path):
    (path := tmp_path / "ledger.csv").write_text(f"g,y\na,(1.5)\nb,1.5-\nc,{last}\n")
    frame = read(path)
    assert frame["y"].to_list() == ["(1.5)", "1.5-", last]
    assert "minus sign" in " ".join(frame.notes)
