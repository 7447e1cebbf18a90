"""An analysis as one step of a lazy polars query. Data from Crampton (1947).

Only each group's count, mean and variance leave the engine, so the file could be of any size.
"""

from pathlib import Path

import polars as pl

import cbmframe as cbm

DATA = Path(__file__).parent / "data" / "toothgrowth.csv"

result = (
    pl.scan_csv(DATA)
    .filter(pl.col("supp") == "OJ")
    .pipe(cbm.Anova("log(len) ~ dose", control=0.5).fit)
)

# A difference of mean logs is the log of a ratio of geometric means.
table = result.to_polars().select(
    "group", "reference", "decision", ratio=pl.col("estimate").exp().round(2)
)
print(table.write_csv(), end="")
