"""Separators, quotes, and whatever stands above, below and inside a table."""

import pytest

from cbmframe import FileError, read
from cbmframe.errors import FormulaError
from cbmframe.files import open_file
from cbmframe.tables.frames import Header

pytestmark = pytest.mark.usefixtures("either_size")

ROWS = "1.5,a\n2.5,b\n4,a\n"
TABLE = {"y": [1.5, 2.5, 4], "g": ["a", "b", "a"]}
LONG = "y,g\n" + "1.5,a\n2.5,b\n" * 200


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("y,g\n" + ROWS, ""),
        ("\n\ny,g\n\n1.5,a\n,\n   \n2.5,b\n4,a\n,\n,,,\n\x1a", ""),
        ("y,g,,\n" + ROWS.replace("\n", ",,\n"), ""),
        ("y,g\n" + ROWS.replace("\n", ",\n"), ""),
        ("y,g\n1.5,a,\n2.5,b\n4,a", ""),
        ("y,g,\n" + ROWS, ""),
        ("y,g\r\r\n1.5,a\r2.5,b\r\n4,a\n", ""),
        (",y,g\n0,1.5,a\n1,2.5,b\n2,4,a\n", ""),
        ('"y", "g"\n1.5, "a"\n2.5, "b"\n4, "a"\n', ""),
        ('y,g,h\n1.5,a,5" pipe\n2.5,b,"two\nlines, ""q"""\n4,a,"big" one\n', ""),
        ("y,g,tags\n1.5,a,p;q\n2.5,b,p;r\n4,a,q;r\n", ""),
        ("y;g;note, long\n1,5;a;p, q\n2,5;b;r\n4;a;s\n", "semicolon"),
        ("sep=^\ny^g\n" + ROWS.replace(",", "^"), "'^'"),
        ("y|g\n" + ROWS.replace(",", "|"), "pipe"),
        ('"y" "g"\n"1" 1.5 "a"\n"2" 2.5 "b"\n"3" 4 "a"\n', "one more cell"),
        ("y    g\n 1.5 a\n 2.5 b \n 4   a\n", "space"),
        ("Trial 7\ny,g\n" + ROWS, "header was found on line 2"),
        ("Trial 7,\n,\ny,g\n" + ROWS, "header was found on line 3"),
        ("Trial, May 2024\n\ny,g\n" + ROWS, "header was found on line 3"),
        ("Run:,12\nBy:,lab\ny,g\n" + ROWS, "header was found on line 3"),
        ("Trial, May\nLab, north\ny;g\n1,5;a\n2,5;b\n4;a\n", "header was found on line 3"),
        ('The 5" trial\n# a, b, c\ny,g\n' + ROWS, "header was found on line 3"),
        ("y,g\n1.5,a\n# paused\n2.5,b\n4,a\n", "such as line 3"),
        ("y,g\n1.5,a\ny,g\n2.5,b\n4,a\n", "again on line 3"),
        ("y,g\n" + ROWS + "8,Total\n", "end before line 5 ('Total')"),
        ("y,g\n" + ROWS + "8,\n", "end before line 5"),
        ("y,g\n" + ROWS + "Mean,\n", "end before line 5"),
        ("y,g\n" + ROWS + "8,Sum:\n2.67,Mean\n\nMeasured in May,\nSource: lab\n", "before line 5"),
        ("y,g\n" + ROWS + "(3 rows)\n", "end before line 5"),
    ],
)
def test_the_table_is_found(load, text, note):
    values, notes = load(text, labels="g")
    assert values == TABLE
    assert note in notes if note else not notes


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("\ufeff \n,,\n", "empty"),
        ("y,g\n", "only a header on line 1"),
        ("y,g", "only a header"),
        ("y,g\n,\n\n", "only a header"),
        ("Title\ny,g,y\n1,a,2\n3,b,4\n", "line 2 .* 'y' twice, in columns 1 and 3"),
        ("y,g\nabc,a\n1,b\n2,b\n", "'abc' on line 2"),
        ("y,g\nglorps,\n1,b\n2,b\n", "'glorps' on line 2.*units"),
        ("y,g\n4,2,a\n5,1,b\n", "Line 2 .* 3 cells"),
        ("y,g,note\n4,a,\n5,b,\n4,2,a,\n6,a,\n", "Line 4 .* 4 cells"),
        ("y,g,\n4,a,\n5,b,\n4,2,a,\n6,a,\n", "Line 4 .* 4 cells"),
        ('y,"g\n1,a\n', "Line 1 .* quote"),
        (LONG + "1,5,a\n" + ROWS, "Line 402 .* 3 cells"),
        (LONG + "1\n" + ROWS, "Line 402 .* 1 cell,"),
        (LONG + "1\n1,5,a\n" + ROWS, "Line 402 .* 1 cell,"),
        (LONG + ",,a\n" + ROWS, "Line 402 .* 3 cells"),
        (LONG + "2.", "Line 402 .* 1 cell,"),
        (LONG + '1,"a\n' + ROWS * 100, "Line 402 .* quote"),
        (LONG + '1,"a\n2,b\n3,"c\n' + ROWS, "Line 402 .* quote"),
        (LONG + '\n1,"a\n\nb"\n\nx,a\n' + ROWS, "'x' on line 407"),
        ("y,g\n1,a\n2,b\n3,Total\n4,a\n5,b\n8,Total\n", "'Total' on line 4.*sum"),
    ],
    ids=lambda value: repr(value[-30:]),
)
def test_faults_name_their_line(load, text, message):
    with pytest.raises(FileError, match=message):
        load(text, labels="g")


@pytest.mark.parametrize("label", ["Media", "Both", "Mode", "High average", "Average"])
def test_only_the_plainest_words_make_a_footer_of_figures_that_do_not_add_up(load, label):
    text = "y,g\n" + "5,a\n7,b\n" * 10 + f"31,{label}\n"
    assert len(load(text, labels="g")[0]["y"]) == 20 + (label != "Average")


@pytest.mark.parametrize(
    "last", ["3,total", "9,all", "1,SD", "7,", "1,total\n2,total", "1,Source A", "1,* new"]
)
def test_last_rows_that_only_resemble_a_footer_are_kept(load, last):
    text = f"y,g\n5,none\n7,partial\n{last}\n"
    assert len(load(text, labels="g")[0]["y"]) == text.count("\n") - 1


def test_a_last_row_with_only_its_label_is_kept(load):
    assert load("g,y\na,1\nb,2\nc,\n", labels="g")[0]["g"] == ["a", "b", "c"]


def test_an_unlabelled_total_is_checked_against_the_whole_table(load):
    assert len(load(LONG + "800,\n")[0]["y"]) == 400
    assert len(load(LONG + "801,\n")[0]["y"]) == 401


def test_quoted_line_breaks_survive_any_block_boundary(load):
    values, notes = load("y,g\n" + '1,"a\nb\nc"\n' * 400, labels="g")
    assert values["g"] == ["a\nb\nc"] * 400
    assert not notes


def test_rows_joined_by_two_stray_quotes_are_noted(load):
    assert "lines 2 to 4" in load('y,g\n1,"a\n2,b\n3,c"\n4,d\n', labels="g")[1]


def test_one_column(load):
    assert load("y\n1.5\n\n2\n") == ({"y": [1.5, 2]}, "")
    assert load("y\n1,5\n2\n3,25\n")[0] == {"y": [1.5, 2, 3.25]}
    assert load("Weights\n\ny\n1.5\n2\n3\n")[0] == {"y": [1.5, 2, 3]}


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("Sales\nland,2019,2020\na,1,2\nb,3,4\n", ["land", "2019", "2020"]),
        ("Survey\n\nwho,said\na,yes\nb,no\n", ["who", "said"]),
        ("# May 3, 2024\nwho,said\na,yes\nb,no\n", ["who", "said"]),
        ("# y,g\n1,a\n2,b\n", ["# y", "g"]),
        ("y,,g\n1,2,a\n3,4,b\n", ["y", "column_2", "g"]),
        ("a,b,\np,q,r\ns,t,u\n", ["a", "b", "column_3"]),
        (",y\n0,1.5\n1,2.5\n", ["column_1", "y"]),
        ("2h,% change\n1,2\n3,4\n", ["2h", "% change"]),
        ("Trial\n2h,% change\n1,2\n3,4\n", ["2h", "% change"]),
        ('"dose\n(mg)",*,^a$\n1,2,3\n4,5,6\n', ["dose (mg)", "*", "^a$"]),
        ("line,0,text\n1,2,a\n3,4,b\n", ["line", "0", "text"]),
    ],
)
def test_headers(save, text, columns):
    frame = read(save(text))
    assert (frame.columns, frame.height) == (columns, 2)


def test_a_header_that_looks_like_data_is_noted(save):
    assert "looks like data" in read(save(ROWS)).notes[0]


def test_options_replace_guesses_and_their_notes(load):
    text = "a;b;c\n" * 400 + "y:g\n" + ROWS.replace(",", ":")
    assert load(text, labels="g", header_row=401, separator=":") == (TABLE, "")
    with pytest.raises(FileError, match="--header-row 900"):
        load(text, header_row=900)


def test_names_are_forgiven_their_case_and_spaces(save):
    header = Header(open_file(save(" Body  Mass ,Ab,AB\n1,2,3\n"), {}).columns, forgiving=True)
    assert header.positions(["body mass", "body_mass", "AB"]) == [0, 0, 2]
    for name in ("ab", "other"):
        with pytest.raises(FormulaError, match="no column"):
            header.position(name)


def test_rows_are_named_by_their_lines(save):
    table = open_file(save("Title\n\n" + LONG + "\n\n" + ROWS), {})
    table.select(["y"], [])
    assert [table.row_name(at) for at in (0, 399, 400)] == ["line 4", "line 403", "line 406"]
