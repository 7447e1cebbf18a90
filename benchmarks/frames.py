"""Large and wide tables: time beside pandas and scipy, and memory against a budget."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from scipy import stats

import cbmframe as cbm
from benchmarks.harness import Figure, peak_megabytes, race

ROWS = 10_000_000
GENES = 20_000

# A smaller fit comes first, so the one-off cost of loading numba is not counted.
# Writing 5 to clear_refs resets the peak, so that it is the fit's own and not the table's making.
_ADDED_MEMORY = """
import cbmframe as cbm
from benchmarks.frames import ROWS, tall_table

def kilobytes(field):
    return int(open("/proc/self/status").read().split(field)[1].split()[0])

cbm.Anova("y ~ g").fit(tall_table(ROWS // 5, {dtype!r}))
table = tall_table(ROWS, {dtype!r})
open("/proc/self/clear_refs", "w").write("5")
before = kilobytes("VmRSS:")
cbm.Anova("y ~ g").fit(table)
print(kilobytes("VmHWM:") - before)
"""


def tall_table(rows: int, dtype: str = "int64", seed: int = 0) -> pd.DataFrame:
    """Normal rows in six groups."""
    rng = np.random.default_rng(seed)
    groups = rng.integers(6, size=rows)
    table = pd.DataFrame({"y": rng.normal(size=rows) + groups / 100, "g": groups})
    return table.astype({"g": dtype})


def _tall(dtype: str) -> Iterator[Figure]:
    table = tall_table(ROWS, dtype)
    work = f"ANOVA, 10 million pandas rows, {dtype} groups"
    times = race(
        lambda: cbm.Anova("y ~ g").fit(table),
        lambda: table.groupby("g", observed=True)["y"].agg(["count", "mean", "var"]),
    )
    required, goal = (0.15, 0.08) if dtype == "int64" else (0.5, 0.15)
    yield Figure(work, "pandas groupby agg", *times, required=required, goal=goal)
    code = _ADDED_MEMORY.format(dtype=dtype)
    added = int(
        subprocess.check_output([sys.executable, "-c", code], cwd=Path(__file__).parents[1])
    )
    size = table.memory_usage(index=False).sum() / 1e6
    yield Figure(
        f"{work}: added memory, numba loaded",
        "the two columns",
        added * 1024 / 1e6,
        size,
        1,
        unit="MB",
    )


def _genes() -> Iterator[Figure]:
    genes = [f"gene{number}" for number in range(GENES)]
    wide = pd.DataFrame(np.random.default_rng(0).normal(size=(20, GENES)), columns=genes)
    wide["group"] = ["control"] * 10 + ["treated"] * 10
    long = wide.reset_index(names="sample").melt(
        ["sample", "group"], var_name="gene", value_name="y"
    )

    def scipy_wide() -> object:
        halves = (wide.loc[wide["group"] == label, genes] for label in ("treated", "control"))
        return stats.ttest_ind(*halves, equal_var=False)

    def scipy_long() -> object:
        table = long.pivot(index="gene", columns=["group", "sample"], values="y")
        return stats.ttest_ind(table["treated"], table["control"], axis=1, equal_var=False)

    def ours(formula: str, table: pd.DataFrame) -> object:
        return cbm.DirectionalTest(formula).fit(table)

    for shape, formula, table, peer in (
        ("wide, as '. ~ group'", ". ~ group", wide, scipy_wide),
        ("wide, each named", " + ".join(genes) + " ~ group", wide, scipy_wide),
        ("long", "y ~ group | gene", long, scipy_long),
    ):
        times = race(partial(ours, formula, table), peer)
        yield Figure(f"20,000 genes, {shape}", "reshape and ttest_ind", *times, required=3, goal=1)
    moderated = cbm.DirectionalTest(
        ". ~ group", variance="moderated", multiplicity="fdr", min_effect=1
    )
    times = race(partial(moderated.fit, wide), scipy_wide)
    work = "20,000 genes, wide, moderated, with a false discovery rate"
    yield Figure(work, "reshape and ttest_ind", *times, required=2, goal=1)


def _write_parquet(path: Path, rows: int) -> None:
    schema = pa.schema({"y": pa.float64(), "g": pa.int64()})
    with pq.ParquetWriter(path, schema, use_dictionary=["g"]) as writer:
        for seed in range(rows // 1_000_000):
            writer.write_table(pa.Table.from_pandas(tall_table(1_000_000, seed=seed), schema))


def _parquet() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        large, small = Path(folder, "large.parquet"), Path(folder, "small.parquet")
        _write_parquet(large, 10 * ROWS)
        _write_parquet(small, ROWS)
        work = "ANOVA, 100 million Parquet rows"
        peak = peak_megabytes(f"import cbmframe; cbmframe.Anova('y ~ g').fit({str(large)!r})")
        yield Figure(f"{work}: peak memory", "1 GB", peak, 1000, required=1, unit="MB")
        fit = cbm.Anova("y ~ g").fit
        times = race(partial(fit, large), partial(fit, small), rounds=3)
        yield Figure(work, "a tenth of the rows", *times, required=12)


def run() -> Iterator[Figure]:
    """Every figure for tables."""
    yield from _tall("int64")
    yield from _tall("category")
    yield from _genes()
    yield from _parquet()
