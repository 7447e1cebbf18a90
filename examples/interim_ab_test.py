"""Follow an A/B test for 14 days from a DuckDB table, restarting from the study's file each day.

Revenue is adjusted for what each visitor spent before the test. It counts a visitor's first day
alone, so it is complete when the row arrives. If it went on growing, the study would need
`revised=True`.
"""

import tempfile
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd

import cbmframe as cbm

DAYS, EACH_DAY = 14, 2_000


def visitors_of(rng: np.random.Generator) -> pd.DataFrame:
    """A day's visitors. The new checkout raises revenue by 3%."""
    arm, taste = rng.choice(["old", "new"], EACH_DAY), rng.gamma(4, 5, EACH_DAY)
    before, revenue = taste * rng.gamma(5, 0.2, (2, EACH_DAY))
    revenue *= np.where(arm == "new", 1.03, 1.0)
    return pd.DataFrame({"arm": arm, "before": before, "revenue": revenue})


def daily_job(database: duckdb.DuckDBPyConnection, path: Path) -> cbm.MonitorResult:
    """All that is kept from day to day is the file, which holds no rows."""
    study = cbm.load(path)
    result = study.look(database.sql("SELECT * FROM visitors"))
    study.save(path)
    return result


with tempfile.TemporaryDirectory() as folder, duckdb.connect() as database:
    path, rng = Path(folder) / "study.json", np.random.default_rng(3)
    test = cbm.DirectionalTest("revenue ~ arm + before", control="old", min_effect="3%")
    test.interim(total=DAYS * EACH_DAY, looks=DAYS).save(path)
    database.sql("CREATE TABLE visitors (arm VARCHAR, before DOUBLE, revenue DOUBLE)")
    for day in range(1, DAYS + 1):
        database.append("visitors", visitors_of(rng))
        result = daily_job(database, path)
        row = result.tidy().iloc[0]
        interval = f"{row['lower'] - 1:+.1%} to {row['upper'] - 1:+.1%}"
        print(f"Day {day}: {row['estimate'] - 1:+.1%} ({interval}), {row['decision']}")
        if result.done:
            break
    print(result)
