"""An analysis as one step of a pandas chain. Data from Crampton (1947)."""

from pathlib import Path

import pandas as pd

import cbmframe as cbm

DATA = Path(__file__).parent / "data" / "toothgrowth.csv"

# At each dose, how does ascorbic acid (VC) compare with orange juice (OJ)?
test = cbm.DirectionalTest("length ~ supp | dose", order=["OJ", "VC"], min_effect=5)

table = (
    pd.read_csv(DATA)
    .rename(columns={"len": "length"})
    .pipe(test.fit)
    .to_pandas()
    .loc[:, ["dose", "group", "reference", "estimate", "se", "decision", "leaning"]]
    .round(2)
)
print(table.to_string(index=False))
