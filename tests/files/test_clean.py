"""The quick reader of large text files gives what the careful one gives, or leaves it to that."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import cbmframe as cbm
from cbmframe.files import cells as text_cells
from cbmframe.files import content, open_file
from cbmframe.files import table as text_table
from cbmframe.files.formats import clean_text, delimited
from cbmframe.tables import long_text
from cbmframe.tables.columns import column_of

ROWS = 1500  # more than are sampled for the style of numbers


@pytest.fixture
def quick(monkeypatch):
    """Stream every file in small chunks. Gives a list that grows when a file proves clean."""
    proofs, check = [], clean_text.CleanReader._check_end
    monkeypatch.setattr(content, "LARGE_BYTES", 1)
    monkeypatch.setattr(delimited, "CHUNK_CHARACTERS", 9000)
    monkeypatch.setattr(clean_text, "CHUNK_BYTES", 7000)
    monkeypatch.setattr(
        clean_text.CleanReader, "_check_end", lambda *given: proofs.append(check(*given))
    )
    return proofs


def lines():
    values = np.random.default_rng(0).normal(size=ROWS).round(2)
    return ["id,y,g,note", *(f"{at},{y},{'abc'[at % 3]},ok" for at, y in enumerate(values))]


def outcome(path, numbers=("y",), **options):
    try:
        table = open_file(path, options)
        frame = table.select(numbers, ["g"]).lazy().collect()
        return frame.rows(), sorted(table.notes), table.row_name(len(frame) - 1)
    except cbm.CbmError as error:
        return str(error)


def carefully(monkeypatch, *given, **options):
    with monkeypatch.context() as patch:
        patch.setattr(delimited, "CleanReader", lambda *_: None)
        return outcome(*given, **options)


STYLES = {
    "plain": lambda text: text,
    "no last newline": lambda text: text[:-1],
    "blank lines at the end": lambda text: text + "\n\n",
    "windows": lambda text: "\ufeff" + text.replace("\n", "\r\n"),
    "title": lambda text: "Trial 7\n\n" + text,
    "decimal comma": lambda text: text.replace(",", ";").replace(".", ","),
    "quoted": lambda text: text.replace(",a,", ',"a",').replace("ok", '"so, so"'),
    "missing": lambda text: text.replace(",0.5,", ",NA,").replace(",0.25,", ",,"),
    "empty last cells": lambda text: text.replace(",b,ok", ",b,"),
    "utf-16": lambda text: text.replace(",a,", ",é,").encode("utf-16"),
}


@pytest.mark.parametrize("style", STYLES)
def test_ordinary_files_prove_clean(save, quick, monkeypatch, style):
    path = save(STYLES[style]("\n".join(lines()) + "\n"))
    found = outcome(path)
    assert quick and len(found[0]) == ROWS
    assert found == carefully(monkeypatch, path)


FAULTS = [
    *("", ",,,", " , , , ", '"","","",""', "id,y,g,note", "# checked", "9,1.5", "9,1.5,a"),
    *("9,1,5,a,ok", "9,1.5,a\n9,1,5,a,ok", "9,1.5,a,ok\r9,2.5,b,ok", '9,"1,5",a,ok', "9,oops,a,ok"),
    *("9,<0.5,a,ok", "9,5%,a,ok", "9,TRUE,a,ok", "9,−3,a,ok", "9,ND,a,ok", "9,nan,a,ok"),
    *('9,1.5,"a,ok', '9,1.5,a"b,ok', '9,1.5,"NA",ok', "9,1.5,NA,ok", "9,1.5, a ,ok", "9,1.5,a.,ok"),
    *('9,1.5,a,"two\nlines"', "Total,-23.5,,", "Mean,0.01,,", "9,,,", "Source: lab,,,", "9,inf,a,"),
]


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_far_down_is_treated_as_the_careful_reader_treats_it(
    save, quick, monkeypatch, fault
):
    rows = lines()
    at = ROWS + 1 if fault.startswith(("Total", "Mean", "Source", '9,1.5,"a,')) else ROWS - 200
    path = save("\n".join([*rows[:at], fault, *rows[at:]]) + "\n")
    assert outcome(path) == carefully(monkeypatch, path)


@pytest.mark.slow
@pytest.mark.parametrize("style", STYLES)
def test_random_damage_is_treated_as_the_careful_reader_treats_it(save, quick, monkeypatch, style):
    rng = np.random.default_rng(list(style.encode()))
    for _ in range(12):
        rows = lines()
        rows.insert(rng.choice([ROWS + 1, ROWS, rng.integers(1100, ROWS)]), rng.choice(FAULTS))
        path = save(STYLES[style]("\n".join(rows) + "\n"))
        given = {"numbers": [["y"], [], ["id", "y"]][rng.integers(3)]}
        given["missing"] = [None, ["ND", "a"]][rng.integers(2)]
        assert outcome(path, **given) == carefully(monkeypatch, path, **given)


def test_whole_numbers_do_not_settle_what_a_later_point_means(save, quick):
    path = save("y;g\n" + "987;a\n850;b\n" * ROWS + "1.234;a\n" + "987;a\n" * 10)
    assert f"'1.234' on line {2 * ROWS + 2}, which is ambiguous" in outcome(path)


def test_rows_of_means_are_skipped_in_every_block(save, quick):
    rows = ["id,y,g"]
    for group, y in enumerate(np.random.default_rng(1).normal(size=(400, 5)).round(2)):
        rows += [f"m{at},{each},g{group}" for at, each in enumerate(y)]
        rows.append(f"Mean,{y.mean():.3f},g{group}")
    assert len(outcome(save("\n".join(rows)))[0]) == 2000


@pytest.mark.parametrize("fault", [None, *FAULTS[::3], "Mean,{mean},a,ok", "9,{mean},Mean,ok"])
def test_a_file_in_memory_is_read_quickly_or_else_whole(save, monkeypatch, fault):
    def fitted():
        try:
            result = cbm.Anova("y ~ g").fit(path)
        except cbm.CbmError as error:
            return str(error)
        return result.n_obs, result.groups()["mean"].tolist(), sorted(map(str, result.notes))

    rows = lines()
    mean = np.mean([float(row.split(",")[1]) for row in rows[1:]])
    path = save("\n".join([*rows, *([fault.format(mean=mean)] if fault else [])]) + "\n")
    whole = fitted()
    monkeypatch.setattr(delimited, "CLEAN_FROM_BYTES", 1)
    monkeypatch.setattr(delimited, "_FIRST_ROWS", 100)
    assert fitted() == whole


def test_named_summaries_are_found_though_blocks_cut_their_groups(save, quick):
    a, b = ([f"u{at},{at % 7}.5,{group}" for at in range(ROWS)] for group in "ab")
    totals = "Total,5245,a", "Total,5245,b"
    rows, notes, _ = outcome(save("\n".join(["id,y,g", *a, *b, *totals, "SD,2.0,a"])))
    assert len(rows) == 2 * ROWS and "keep=['Total', 'SD']" in notes[0]
    path = save("\n".join(["id,y,g", *a, totals[0], *b, totals[1]]))
    assert f"'Total' in place of an id on line {ROWS + 2}" in outcome(path)
    assert len(outcome(path, keep="Total")[0]) == 2 * ROWS + 2


@pytest.mark.parametrize("storage", ["polars", "pyarrow", "python", "object"])
def test_long_text_is_encoded_as_a_dict_would(monkeypatch, storage):
    monkeypatch.setattr(long_text, "FROM_ROWS", 1)
    monkeypatch.setattr(long_text, "_BLOCK", 777)
    rng = np.random.default_rng(0)
    words = ["", "é", None, *("x" * size + end for size in range(20) for end in ("a", "b", "a\0"))]
    for pool in (words, [f"id{at}" for at in range(20_000)]):
        cells = [pool[at] for at in rng.integers(len(pool), size=12_000)]
        if storage == "polars":
            column = pl.Series(cells)
        else:
            column = pd.Series(cells, dtype=object if storage == "object" else f"string[{storage}]")
        found = column_of("g", column[5:]).encode()
        assert np.append(found.labels, None)[found.codes].tolist() == cells[5:]


CELLS = ["NA", "", "nan", "inf", "none", "ND", "007", "1E3", "1" * 17, "-0", "+4", " 2", "1.234"]
CELLS += ["1,234", "2.5", "2,5", "1e-3", "5%", "TRUE", "<1"]


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize("mark", ".,")
def test_read_converts_long_columns_as_it_does_short_ones(save, monkeypatch, mark, cell):
    def found():
        frame = cbm.read(path)
        return frame.schema, frame.rows(), frame.notes

    rows = [line.replace(",", ";").replace(".", mark) for line in lines()]
    rows.insert(ROWS - 200, f"{cell};{cell};{cell};ok")
    path = save("\n".join(rows) + "\n")
    surveyed = found()
    for module in (text_cells, text_table):
        monkeypatch.setattr(module, "LONG_ROWS", 1)
    monkeypatch.setattr(text_table, "_BATCH_CELLS", 2000)
    monkeypatch.setattr(delimited, "CLEAN_FROM_BYTES", 1)
    monkeypatch.setattr(delimited, "CHUNK_CHARACTERS", 9000)
    assert found() == surveyed


def test_quotes_may_span_the_chunks_that_are_split_ahead(save, monkeypatch):
    monkeypatch.setattr(delimited, "CLEAN_FROM_BYTES", 1)
    monkeypatch.setattr(delimited, "CHUNK_CHARACTERS", 500)
    note = "one" + "\n1,2.5,a,ok" * 200 + "\nend"
    rows = lines()
    frame = cbm.read(save("\n".join([*rows[:900], f'9,1.5,a,"{note}"', *rows[900:]])))
    assert frame["note"].to_list() == ["ok"] * 899 + [note] + ["ok"] * (ROWS - 899)
