"""Numbers in every style, and the cells that must be refused."""

import pytest

from cbmframe import FileError
from cbmframe.files import open_file

pytestmark = pytest.mark.usefixtures("either_size")


def column(cells, separator=";"):
    return f"y{separator}g\n" + "".join(f'"{cell}"{separator}a\n' for cell in cells)


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["4,2", "11", "-0,5", ",5"], [4.2, 11, -0.5, 0.5]),
        (["1,234", "0,567"], [1.234, 0.567]),
        (["1.234", "1234.567"], [1.234, 1234.567]),
        (["1,234.5", "987.25", "2,000"], [1234.5, 987.25, 2000]),
        (["1.234,5", "987,25", "2.000"], [1234.5, 987.25, 2000]),
        (["1,234,567", "2,000", "5"], [1234567, 2000, 5]),
        (["1.234.567", "2.000", "5"], [1234567, 2000, 5]),
        (["12,34,567.5", "1"], [1234567.5, 1]),
        (["1 234,5", "2\xa0000", "3\u202f000,125"], [1234.5, 2000, 3000.125]),
        (["1'234.5", "2’000"], [1234.5, 2000]),
        (["−1.5", "–2", "+3", " 4 ", "１２．５"], [-1.5, -2, 3, 4, 12.5]),
        (["1,5E-03", "2e3"], [0.0015, 2000]),
        (["007", "1E3"], [7, 1000]),
        (["25%", "12.5 %"], [25, 12.5]),
        (["$1,200.50", "-$3.00"], [1200.5, -3]),
        (["1.200,50 €", "3,00 €"], [1200.5, 3]),
        (["TRUE", "false", ""], [1, 0, None]),
        (["0.30000000000000004", "1e-170"], [0.1 + 0.2, 1e-170]),
        (["1", "NA", "n/a", "#N/A", "", " ", "NaN", "NULL", "None", "."], [1] + [None] * 9),
    ],
)
def test_styles(load, cells, values):
    assert load(column(cells))[0]["y"] == values


@pytest.mark.parametrize(
    "word",
    ["abc", "<0.5", "-", "#DIV/0!", "4 kg", "(3)", "1.2.3", "1,23,4", "2²", "1 2", "TRUE", "5%"],
)
def test_a_stray_word_far_down_is_named(load, word):
    with pytest.raises(FileError, match="line 1502") as caught:
        load(column(["1.5"] * 1500 + [word] + ["2.5"] * 5))
    assert repr(word) in str(caught.value)


@pytest.mark.parametrize(
    ("usual", "odd"), [("1.5", "1,5"), ("1,5", "1.5"), ("4,25", "1.234"), ("4.25", "1,234")]
)
def test_a_contradicting_mark_far_down_is_named(load, usual, odd):
    with pytest.raises(FileError, match=f"'{odd}' on line 1202"):
        load(column([usual] * 1200 + [odd]))


def test_evidence_far_down_settles_the_rows_above(load):
    assert load(column(["1,234"] * 1200 + ["0,5"]))[0]["y"][0] == 1.234
    assert load(column(["1,234"] * 1200 + ["1,234,567"]))[0]["y"][0] == 1234


@pytest.mark.parametrize(("mark", "separator"), [(",", ","), (",", ";"), (",", "\t"), (".", ";")])
def test_an_ambiguity_is_named_and_an_option_settles_it(load, mark, separator):
    text = column(["987", f"1{mark}234"], separator)
    with pytest.raises(FileError, match=rf"'1{mark}234' on line 3.*--decimal.*--thousands"):
        load(text)
    assert load(text, numbers="", labels="g")[0] == {"g": ["a", "a"]}
    assert load(text, decimal=mark)[0]["y"] == [987, 1.234]
    assert load(text, thousands="none")[0]["y"] == [987, 1.234]
    assert load(text, thousands=mark)[0]["y"] == [987, 1234]


def test_an_ordinary_file_with_three_decimals_is_simply_read(load):
    assert load("y,g\n1.234,a\n2.500,b\n") == ({"y": [1.234, 2.5]}, "")


def test_three_decimals_between_tabs(load):
    values, notes = load(column(["1.234", "2.500"], "\t"))
    assert values["y"] == [1.234, 2.5]
    assert "decimal point" in notes
    with pytest.raises(FileError, match="ambiguous"):
        load(column(["987", "640", "1.234"], "\t"))


def test_another_column_is_evidence(load):
    values, notes = load("y;x\n1.234;0,5\n2.500;1,25\n")
    assert values["y"] == [1234, 2500]
    assert "thousands separator, as in '1.234'" in notes
    assert load("y;x\n1,234;0,5\n2,500;1,25\n")[0]["y"] == [1.234, 2.5]
    with pytest.raises(FileError, match="ambiguous"):
        load('y,x\n1.234,"0,5"\n2.500,"1,25"\n')


def test_cells_that_contradict_an_option_are_refused(load):
    with pytest.raises(FileError, match=r"'4.2' on line 2.*decimal=','"):
        load(column(["4.2"]), decimal=",")
    with pytest.raises(FileError, match=r"'1,234.5' on line 2.*--thousands none"):
        load(column(["1,234.5"]), thousands="none")
    with pytest.raises(FileError, match=r"'1,234.5' on line 2.*--thousands space"):
        load(column(["1,234.5"]), thousands=" ")


@pytest.mark.parametrize(
    ("cells", "numeric"),
    [
        (["1", "2", "abc"], True),
        (["<0.5", "<0.5", "3"], True),
        (["true", "false"], True),
        (["a", "b", "3"], False),
        (["<18", "18-30"], False),
        ([""] * 1500 + ["a"], False),
    ],
)
def test_is_numeric(save, cells, numeric):
    assert open_file(save(column(cells)), {}).is_numeric("y") is numeric
