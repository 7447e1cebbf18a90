"""Reading files, beside pandas, which checks far less; and the memory that a large one takes."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl

import cbmframe as cbm
from benchmarks.harness import Figure, peak_megabytes, race

ROWS = 1_000_000


def _long_table() -> pl.DataFrame:
    rng = np.random.default_rng(0)
    groups = pl.Series(["low", "mid", "high"]).gather(rng.integers(3, size=ROWS))
    return pl.DataFrame({"y": rng.normal(size=ROWS).round(6), "g": groups})


def _beside_pandas(work: str, path: Path, **style: str) -> Figure:
    times = race(lambda: cbm.read(path), lambda: pd.read_csv(path, **style), rounds=3)
    return Figure(work, "pandas.read_csv, told the style", *times)


def run() -> Iterator[Figure]:
    """Time a long and a wide file, and measure the peak memory of streaming."""
    table = _long_table()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        table.write_csv(path)
        yield _beside_pandas("Read a million CSV rows", path)
        table.write_csv(path, separator=";", decimal_comma=True)
        yield _beside_pandas("Read them with decimal commas", path, sep=";", decimal=",")
        pl.DataFrame(np.random.default_rng(0).normal(size=(20, 20_000)).round(4)).write_csv(path)
        yield _beside_pandas("Read 20,000 CSV columns", path)
        with path.open("wb") as file:
            for copy in range(30):
                table.write_csv(file, include_header=not copy)
        peak = peak_megabytes(f"import cbmframe; cbmframe.Anova('y ~ g').fit({str(path)!r})")
        yield Figure("ANOVA, 30 million CSV rows", "1 GB", peak, 1000, required=1, unit="MB")
