"""Whatever becomes of a sample's bytes, the outcome is a result or a CbmError."""

import contextlib
import io
import random
from pathlib import Path

import pandas as pd
import pytest

import cbmframe as cbm

PIECES = [
    *',;\t|"\n\r .-#%~+*:/()`\\\0é',
    "NA",
    "Total",
    "Mean",
    "1e999",
    "-999",
    "9" * 30,
    "C(",
    "I(",
]
FORMULAS = [
    "len ~ dose",
    "log(len) ~ supp * C(dose)",
    "I(len / 2 - 1) + `dose` ~ supp",
    ". ~ supp | dose",
    "len ~ supp + dose + supp:dose",
    "len / dose ~ supp + (1 | dose)",
    "~ supp | dose",
]


def damaged(data, rng, pieces=PIECES):
    data = bytearray(data)
    for _ in range(rng.choice([1, 1, 2, 5])):
        at, size, other = rng.randrange(len(data) + 1), rng.choice([0, 1, 1, 4, 20]), len(data)
        start = rng.randrange(other + 1)
        choices = [
            b"",
            rng.choice(pieces).encode(),
            rng.randbytes(size),
            data[start : start + size],
        ]
        data[at : at + size] = rng.choices(choices, [1, 4, 1, 1])[0]
    return bytes(data)


def runs(quick, long):
    return pytest.mark.parametrize("count", [quick, pytest.param(long, marks=pytest.mark.slow)])


@runs(200, 3000)
def test_formulas(example_data, count):
    data, rng = pd.read_csv(example_data / "toothgrowth.csv"), random.Random(count)
    for _ in range(count):
        text = damaged(rng.choice(FORMULAS).encode(), rng).decode(errors="surrogateescape")
        with contextlib.suppress(cbm.CbmError):
            wide = {"wide": True} if rng.random() < 0.1 else {}
            test = cbm.CompoundTest(text) if text[:1] == "~" else cbm.Anova(text, **wide)
            str(test.fit(data))


@runs(20, 400)
def test_text_files(example_data, save, either_size, count):
    sample, rng = (example_data / "toothgrowth.csv").read_bytes(), random.Random(count)
    samples = [sample, b"Teeth\n\n" + sample.replace(b",", b";") + b"Mean;;18.8\n", sample[:90]]
    for _ in range(count):
        path = save(damaged(rng.choice(samples), rng))
        with contextlib.suppress(cbm.CbmError):
            str(cbm.Anova(rng.choice(FORMULAS[::3])).fit(path))


@runs(100, 3000)
def test_saved_monitors(save, count):
    saved = sorted((Path(__file__).parents[1] / "monitoring/saved").glob("*.json"))
    samples, rng = [path.read_bytes() for path in saved], random.Random(count)
    for _ in range(count):
        with contextlib.suppress(cbm.CbmError):
            str(cbm.load(save(damaged(rng.choice(samples), rng))).result)


@runs(30, 600)
def test_rows_that_may_be_summaries(save, count):
    words = ["Mean", "SD", "M", "Total", "", "NA", "n", "Range", "-", "(mm)", "Mean a", "a", "a"]
    numbers, rng = ["4.725", "4.725", "0", "-999", "1e999", "18.9", ""], random.Random(count)
    for _ in range(count):
        rows = [f"{at + 1},{'ab'[at % 2]},{y}" for at, y in enumerate([4.1, 5.2, 4.6, 5.0])]
        for _ in range(rng.randrange(1, 4)):
            cells = [*rng.choices(words, k=2), rng.choice(numbers + words[:4])]
            rows.insert(rng.choice([0, 9, 9]), ",".join(cells))
        path = save("\n".join(["id,g,y", *rows]))
        for data in (path, pd.read_csv(path)):
            with contextlib.suppress(cbm.CbmError):
                cbm.Anova("y ~ g").fit(data)


@runs(15, 200)
@pytest.mark.parametrize("form", ["parquet", "feather", "json", "rds", "xls"])
def test_other_files(example_data, save, form, count):
    frame, stream = pd.read_csv(example_data / "toothgrowth.csv"), io.BytesIO()
    if form == "json":
        stream.write(frame.to_json(orient="records", lines=True).encode())
    elif form == "rds":
        import gzip

        stream.write(gzip.decompress((Path(__file__).parent / "samples/trial.rds").read_bytes()))
    elif form == "xls":  # each is read by a process of its own
        stream.write((Path(__file__).parent / "two_rows.xls").read_bytes())
        count //= 20
    else:
        getattr(frame.astype({"supp": "category"}), f"to_{form}")(stream)
    rng = random.Random(count)
    for _ in range(count):
        data = stream.getvalue()
        at = rng.randrange(len(data))
        data = data[:at] + rng.choice([b"\xff\xff\x7f", rng.randbytes(3)]) + data[at + 3 :]
        with contextlib.suppress(cbm.CbmError):
            cbm.read(save(data))
