"""Each example table, saved in every way, gives each command the result of the clean file."""

import csv
import gzip
import io
import re
import sys

import polars as pl
import pytest
import xlsxwriter

import cbmframe as cbm
from cbmframe.cli import main

# The table, the rest of the command, and the positions of an outcome and of a label.
COMMANDS = {
    "anova": ("toothgrowth", ["len ~ dose | supp"], 0, 1),
    "directional": ("sleep", ["extra ~ drug", "--paired", "patient"], 0, 1),
    "compound": ("mendel", ["plants ~ genotype | trait", "--expected", "share"], 2, 1),
}


def text(rows, separator=",", ending="\n", **style):
    buffer = io.StringIO()
    csv.writer(buffer, delimiter=separator, lineterminator=ending, **style).writerows(rows)
    return buffer.getvalue()


def each_cell(rows, change):
    return [[change(cell) for cell in row] for row in rows]


def with_commas(rows):
    return each_cell(rows, lambda cell: cell.replace(".", ","))


def with_total(rows):
    sums = pl.read_csv(text(rows).encode(), infer_schema_length=None).sum().row(0)
    return [*rows, ["Total", *sums[1:]]]


def parquet(rows):
    buffer = io.BytesIO()
    pl.read_csv(text(rows).encode(), infer_schema_length=None).write_parquet(buffer)
    return buffer.getvalue()


def workbook(rows, as_numbers=True):
    buffer = io.BytesIO()
    with xlsxwriter.Workbook(buffer, {"strings_to_numbers": as_numbers}) as book:
        book.add_worksheet("About").write(0, 0, "Read me")
        sheet = book.add_worksheet("Data")
        for at, row in enumerate([["Results"], [], *rows]):
            sheet.write_row(at, 1, row)
    return buffer.getvalue()


WAYS = {
    "byte-order mark": lambda rows: text(rows).encode("utf-8-sig"),
    "UTF-16 with tabs": lambda rows: text(rows, "\t", "\r\n").encode("utf-16"),
    "UTF-16 unmarked": lambda rows: text(rows).encode("utf-16-be"),
    "code page": lambda rows: text([[*row, "Größe"] for row in rows]).encode("cp1252"),
    "old Mac endings": lambda rows: text(rows, ending="\r"),
    "all quoted": lambda rows: text(rows, quoting=csv.QUOTE_ALL),
    "semicolons": lambda rows: text(rows, ";"),
    "decimal commas": lambda rows: text(with_commas(rows), ";"),
    "quoted decimal commas": lambda rows: text(with_commas(rows)),
    "sep line": lambda rows: "sep=;\n" + text(with_commas(rows), ";"),
    "Unicode minus": lambda rows: text(rows).replace("-", "−"),
    "title": lambda rows: "Results, May\n\n" + text(rows),
    "two-row header": lambda rows: text([["About", "", "Values"], *rows]),
    "code fence": lambda rows: f"```csv\n{text(rows)}```\n",
    "blank rows": lambda rows: text(rows, ending="\n\n") + ",,\n",
    "empty columns": lambda rows: text([[*row, "", ""] for row in rows]),
    "header case": lambda rows: text([[f" {name.upper()} " for name in rows[0]], *rows[1:]]),
    "padded cells": lambda rows: text(each_cell(rows, " {}\xa0".format)),
    "unused doubtful columns": lambda rows: text(
        [[*rows[0], "a", "b"], *([*row, "1,234", "<1"] for row in rows[1:])]
    ),
    "total row": lambda rows: text(with_total(rows)),
    "gzip": lambda rows: gzip.compress(text(rows).encode()),
    "Parquet": parquet,
    "Excel": lambda rows: workbook(with_total(rows)),
    "Excel with numbers as text": lambda rows: workbook(with_commas(rows), as_numbers=False),
}


class Command:
    def __init__(self, name, example_data, save, capsys):
        table, self.arguments, self.outcome, self.label = COMMANDS[name]
        self.name, self.save, self.capsys = name, save, capsys
        self.rows = list(csv.reader((example_data / f"{table}.csv").read_text().splitlines()))

    def run(self, data, *more):
        path = "-" if data is None else str(self.save(data))
        status = main([self.name, path, *self.arguments, "--format", "csv", *more])
        return status, *self.capsys.readouterr()

    def result(self, data, *more):
        status, output, errors = self.run(data, *more)
        assert status == 0, errors
        return output

    def changed(self, column, cell):
        rows = [list(row) for row in self.rows]
        rows[-3][column] = cell
        return text(rows)


@pytest.fixture(params=COMMANDS)
def command(request, example_data, save, capsys):
    return Command(request.param, example_data, save, capsys)


def assert_same(output, expected):
    """A streamed file is summed in another order, so the last digits may differ."""
    number = r"-?\d+(?:\.\d+)?(?:e-?\d+)?"
    assert re.sub(number, "#", output) == re.sub(number, "#", expected)
    found, wanted = (list(map(float, re.findall(number, each))) for each in (output, expected))
    assert found == pytest.approx(wanted, rel=1e-9, abs=1e-12)


@pytest.mark.parametrize("way", WAYS)
def test_every_way_of_saving_gives_the_same_result(command, as_large, monkeypatch, way):
    expected = command.result(text(command.rows))
    data = WAYS[way](command.rows)
    assert command.result(data) == expected
    as_large()
    piped = data if isinstance(data, bytes) else data.encode()
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(piped)))
    assert_same(command.result(None), expected)


@pytest.mark.parametrize("cell", ["about 3", "<0.5", "#DIV/0!", "inf"])
def test_a_bad_number_is_one_message_with_its_line(command, either_size, cell):
    status, output, errors = command.run(command.changed(command.outcome, cell))
    assert (status, output) == (2, "")
    assert f"line {len(command.rows) - 2}" in errors


@pytest.mark.parametrize("marker", ["NA", "n/a", "#N/A"])
def test_markers_mean_an_empty_cell(command, marker):
    expected = command.run(command.changed(command.outcome, ""))
    assert command.run(command.changed(command.outcome, marker)) == expected


@pytest.mark.parametrize(("grouping", "separator"), [(",", ","), (".", ";"), ("\xa0", ";")])
def test_thousands(command, grouping, separator):
    def scaled(write):
        rows = [list(row) for row in command.rows]
        for row in rows[1:]:
            row[command.outcome] = write(round(float(row[command.outcome]) * 1000))
        return rows

    rows = scaled(lambda value: f"{value:,}".replace(",", grouping))
    if grouping == ".":
        rows = [
            [
                cell if at == command.outcome else cell.replace(".", ",")
                for at, cell in enumerate(row)
            ]
            for row in rows
        ]
    expected = command.result(text(scaled(str)))
    status, output, errors = command.run(text(rows, separator))
    assert output == expected if status == 0 else "--thousands" in errors
    assert command.result(text(rows, separator), "--thousands", grouping) == expected


def test_options_on_the_command_line(command):
    data = ("a:b\n" * 3 + text(with_commas(command.rows), ":")).encode("cp037")
    flags = ["--encoding", "cp037", "--separator", ":", "--decimal", ",", "--header-row", "4"]
    assert command.result(data, *flags) == command.result(text(command.rows))
    assert command.result(workbook(command.rows), "--sheet", "2") == command.result(data, *flags)


def test_labels_that_differ_by_case_are_never_parted_in_silence(save, either_size):
    path = save("y,g\n" + "1,low\n2,low\n3,high\n5,high\n" * 3 + "4,High\n6,High\n")
    with pytest.raises(cbm.CbmError, match="only by case"):
        cbm.Anova("y ~ g").fit(path)
    assert "only by case" in " ".join(cbm.CompoundTest("y ~ g").fit(path).notes)


@pytest.mark.parametrize("way", ["code page", "decimal commas", "header case", "Parquet", "Excel"])
def test_fitting_what_was_read_equals_fitting_the_path(example_data, save, way):
    rows = list(csv.reader((example_data / "toothgrowth.csv").read_text().splitlines()))
    rows = [[*rows[0], "unused"], *([*row, f" x{at}"] for at, row in enumerate(rows[1:]))]
    path, anova = save(WAYS[way](rows)), cbm.Anova("len ~ dose")
    assert str(anova.fit(cbm.read(path))) == str(anova.fit(path))


def test_a_column_that_read_kept_as_text_is_refused_when_used(save):
    frame = cbm.read(save("y;g\n1.234;a\n2.345;a\n3.456;b\n4.567;b\n"))
    with pytest.raises(cbm.FileError, match=r"line 2.*ambiguous"):
        cbm.Anova("y ~ g").fit(frame)
