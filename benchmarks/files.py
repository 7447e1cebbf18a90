"""Reading files, beside pandas, which checks far less; and the memory that a large one takes."""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl

import cbmframe as cbm
from benchmarks.harness import Figure, peak_megabytes, race

ROWS = 1_000_000
ARMS = ["control", "placebo", "low dose", "mid dose", "high dose", "standard of care"]
_REFUSAL = """
import resource, cbmframe as cbm
resource.setrlimit(resource.RLIMIT_DATA, (4 << 30, 4 << 30))
try:
    cbm.{test}.fit({path!r})
    raise SystemExit("not refused")
except cbm.DataError as error:
    assert "{rows:,} distinct values in {rows:,} rows" in str(error), error
"""


def _long_table() -> pl.DataFrame:
    rng = np.random.default_rng(0)
    groups = pl.Series(["low", "mid", "high"]).gather(rng.integers(3, size=ROWS))
    return pl.DataFrame({"y": rng.normal(size=ROWS).round(6), "g": groups})


def _beside_pandas(work: str, path: Path, *targets: float, **style: str) -> Figure:
    times = race(lambda: cbm.read(path), lambda: pd.read_csv(path, **style), rounds=3)
    return Figure(work, "pandas.read_csv, told the style", *times, *targets)


def _text_groups(path: Path) -> Iterator[Figure]:
    rng, fit = np.random.default_rng(0), cbm.Anova("y ~ g").fit
    groups = pl.Series(ARMS).gather(rng.integers(len(ARMS), size=10 * ROWS))
    table = pl.DataFrame({"y": rng.normal(size=10 * ROWS).round(6), "g": groups})
    moments = pl.len(), pl.col("y").mean().alias("mean"), pl.col("y").var()
    table.write_csv(path)
    times = race(lambda: fit(path), lambda: pl.scan_csv(path).group_by("g").agg(moments).collect())
    work = "ANOVA, a clean CSV of 10 million rows"
    yield Figure(work, "polars scan_csv and group_by", *times, required=2.5, goal=1.2)
    times = race(lambda: fit(table), lambda: table.group_by("g").agg(moments))
    work = "ANOVA, 10 million polars rows, text groups"
    yield Figure(work, "polars group_by", *times, required=1.1, goal=0.5)
    frame = table.to_pandas()
    times = race(lambda: fit(frame), lambda: frame.groupby("g")["y"].agg(["count", "mean", "var"]))
    work = "ANOVA, 10 million pandas rows, text groups"
    yield Figure(work, "pandas groupby agg", *times, required=0.6, goal=0.25)


def _refusals(path: Path, rows: int) -> Iterator[Figure]:
    """Each in a fresh process, with the memory that it may allocate capped at 4 GB."""
    table = pl.concat([_long_table()] * (rows // ROWS))
    table.with_columns(id=pl.format("user{}", pl.int_range(pl.len()))).write_csv(path)
    for test in ("Anova('y ~ id')", "Anova('y ~ g + C(id)')", "CompoundTest('~ y | id')"):
        start = time.perf_counter()
        peak = peak_megabytes(_REFUSAL.format(test=test, path=str(path), rows=rows))
        work, seconds = f"Refuse {test}, {rows:,} ids", time.perf_counter() - start
        yield Figure(work, "15 s", seconds, 15, required=1)
        yield Figure(f"{work}: peak memory", "4 GB", peak, 4000, required=1, unit="MB")


def run() -> Iterator[Figure]:
    """Time a long and a wide file, and measure the peak memory of streaming."""
    table = _long_table()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        table.write_csv(path)
        yield _beside_pandas("Read a million CSV rows", path, 2.5, 1)
        pl.concat([table] * 10).write_csv(large := Path(folder, "large.csv"))
        times = race(lambda: cbm.read(large), lambda: cbm.read(path), rounds=3)
        yield Figure("Read 10 million CSV rows", "a tenth of the rows", *times, required=12)
        table.write_csv(path, separator=";", decimal_comma=True)
        yield _beside_pandas("Read them with decimal commas", path, sep=";", decimal=",")
        pl.DataFrame(np.random.default_rng(0).normal(size=(20, 20_000)).round(4)).write_csv(path)
        yield _beside_pandas("Read 20,000 CSV columns", path)
        with path.open("wb") as file:
            for copy in range(30):
                table.write_csv(file, include_header=not copy)
        peak = peak_megabytes(f"import cbmframe; cbmframe.Anova('y ~ g').fit({str(path)!r})")
        yield Figure("ANOVA, 30 million CSV rows", "1 GB", peak, 1000, required=1, unit="MB")
        yield from _text_groups(path)
        yield from _refusals(path, ROWS)
        yield from _refusals(path, 10 * ROWS)
