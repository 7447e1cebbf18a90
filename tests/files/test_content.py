"""Paths, pipes, compression, encodings and options."""

import bz2
import gc
import gzip
import io
import lzma
import os
import random
import sys
import tempfile
import threading

import polars as pl
import pytest

from cbmframe import FileError, OptionError, read
from cbmframe.files import open_file

pytestmark = pytest.mark.usefixtures("either_size")

TEXT = b"y,g\n1.5,a\n2.5,b\n"
ROWS = [(1.5, "a"), (2.5, "b")]


def parquet_bytes(frame):
    buffer = io.BytesIO()
    frame.write_parquet(buffer)
    return buffer.getvalue()


PARQUET = parquet_bytes(pl.read_csv(TEXT))
FORMS = [TEXT, PARQUET, gzip.compress(PARQUET), *(m.compress(TEXT) for m in (gzip, bz2, lzma))]


@pytest.mark.parametrize("data", FORMS, ids=range(len(FORMS)))
def test_the_content_decides_the_format(save, monkeypatch, data):
    for name in ("a [1].csv", "b.xlsx", "恢é"):
        assert read(save(data, name)).rows() == ROWS
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(data)))
    assert read("-").rows() == ROWS


@pytest.mark.skipif(os.name != "posix", reason="needs named pipes, and stars in names")
def test_pipes_and_stars(tmp_path, save):
    os.mkfifo(tmp_path / "pipe")
    writer = threading.Thread(target=(tmp_path / "pipe").write_bytes, args=[PARQUET], daemon=True)
    writer.start()
    assert read(tmp_path / "pipe").rows() == ROWS
    save(PARQUET, "other.parquet")
    assert read(save(PARQUET, "*.parquet")).rows() == ROWS


def test_paths_that_are_no_file(tmp_path, save):
    save(TEXT, "results.csv")
    for path, message in [
        (tmp_path, "is a folder"),
        (tmp_path / "result.csv", "Did you mean 'results.csv'"),
        (tmp_path / "*.csv", "not expanded"),
        ((tmp_path / "results.csv").as_uri(), "Only local files"),
        ("", "no file"),
        ("a\0b", "no file"),
    ]:
        with pytest.raises(FileError, match=message):
            read(path)
    with pytest.raises(OptionError, match="name of a file"):
        read(3)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (random.Random(1).randbytes(3000), "binary"),
        (bytes(100), "binary"),
        (b"%PDF-1.7\n", "PDF"),
        (b"<html><table>", "HTML"),
        (b'[{"y": 1, "g": 2},\n{"y": 1, "g": 2}]', "JSON"),
        (gzip.compress(TEXT * 50)[:-12], "cut short"),
        (lzma.compress(TEXT)[:20] + bytes(40), "damaged"),
        (PARQUET[:-9], "damaged"),
        (parquet_bytes(pl.read_csv(TEXT).clear()), "no rows"),
        (b"PK\x03\x04junk", "damaged"),
    ],
    ids=range(10),
)
def test_other_content_is_refused_by_name(save, data, message):
    with pytest.raises(FileError, match=message):
        read(save(data))


@pytest.mark.parametrize(
    ("encoding", "words"),
    [
        *(("cp1252", words) for words in ["é", "Größe Übung", "São não", "Määrä", "cœur €", "£5"]),
        *(("cp1252", words) for words in ["µg/ml", "±5°C m²", "“low” –", "Þór Ísafjörður", "ÉTÉ"]),
        ("cp1250", "Łódź Kraków"),
        ("cp1251", "контроль лечение"),
        ("cp1251", "Москва"),
        ("cp1253", "ομάδα δόση έλεγχος"),
        ("cp932", "対照 治療群"),
        ("cp949", "대조군 실험군"),
        ("gb18030", "对照组 实验组"),
        *((name, "Größe 対照") for name in ["utf-16", "utf-16-le", "utf-16-be", "utf-32"]),
    ],
)
def test_encodings_are_found_even_far_down(load, encoding, words):
    labels = ["plain"] * 700 + words.split()
    text = "y,g\r\n" + "".join(f"1,{label}\r\n" for label in labels)
    values, notes = load(text.encode(encoding), labels="g")
    assert values["g"] == labels
    assert encoding in notes.lower()


def test_an_encoding_can_be_given_and_a_wrong_one_names_the_line(load):
    data = "y,g\n1,a\n2,léčba\n".encode("cp1250")
    assert load(data, "", "g", encoding="cp1250") == ({"g": ["a", "léčba"]}, "")
    with pytest.raises(FileError, match=r"line 3.*--encoding"):
        load(data, encoding="utf-8")


def test_two_encodings_in_one_file_do_not_split_a_group(load):
    data = "y,g\n1,café\n".encode() + "2,café\n3,thé\n4,crème\n".encode("cp1252")
    with pytest.raises(FileError, match="line 3"):
        load(data)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sep": ";"}, "Did you mean 'separator'"),
        *(({"encoding": value}, "encoding cannot") for value in ["nope", "hex", 8, ""]),
        *(({"separator": value}, "separator cannot") for value in [";;", '"', "", "§", 1]),
        ({"decimal": ";"}, "decimal cannot"),
        ({"thousands": True}, "thousands cannot"),
        ({"decimal": ",", "thousands": "comma"}, "cannot both"),
        *(({"header_row": value}, "counting from 1") for value in [0, 1.5, True, "x", 10**30]),
        ({"sheet": "A"}, "does not apply to a text file"),
    ],
)
def test_bad_options(save, options, message):
    with pytest.raises(OptionError, match=message):
        read(save(TEXT), **options)


def test_parquet_keeps_its_types_and_reads_numbers_stored_as_text(load):
    frame = pl.DataFrame({"y": ["1,5", "NA"] * 60, "*": [1, 2] * 60, "g": ["007", "7"] * 60})
    values, notes = load(parquet_bytes(frame), "y *", "g")
    assert values == {"y": [1.5, None] * 60, "*": [1, 2] * 60, "g": ["007", "7"] * 60}
    assert "decimal comma" in notes
    with pytest.raises(FileError, match="'x' on row 120"):
        load(parquet_bytes(pl.DataFrame({"y": ["1"] * 119 + ["x"]})))
    with pytest.raises(FileError, match="not numbers"):
        load(parquet_bytes(pl.DataFrame({"y": [[1]]})))
    with pytest.raises(OptionError, match="Parquet"):
        load(PARQUET, separator=";")


def test_a_large_file_is_lazy_and_leaves_nothing_behind(save, as_large, tmp_path, monkeypatch):
    as_large()
    scratch = tmp_path / "scratch [1]"
    scratch.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    table = open_file(save(gzip.compress(TEXT + b"2,c\n" * 999)), {})
    frame = table.select(["y"], ["g"])
    assert isinstance(frame, pl.LazyFrame)
    assert frame.select(pl.sum("y")).collect().item() == 2002
    del table
    gc.collect()
    assert not list(scratch.iterdir())
    scratch.rmdir()
    with pytest.raises(FileError, match="TMPDIR"):
        open_file(save(TEXT), {}).select(["y"], [])
