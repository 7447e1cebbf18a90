"""Write ratio_metrics.csv: tea-tasting's lifts and ratio metrics on simulated visitors."""

from pathlib import Path

import numpy as np
import pandas as pd


def visitors() -> pd.DataFrame:
    rng, size = np.random.RandomState(0), 60_000  # whose streams never change
    arm = rng.randint(2, size=size)
    sessions = 1 + rng.poisson(2, size)
    orders = rng.binomial(sessions, rng.beta(2, 6 - 0.4 * arm))
    revenue = orders * rng.gamma(4, 5, size)
    columns = {"sessions": sessions, "orders": orders, "revenue": revenue}
    return pd.DataFrame({"arm": arm, "bought": (orders > 0) * 1, **columns})


if __name__ == "__main__":
    import tea_tasting as tt

    metrics = {
        "bought": tt.Mean("bought"),
        "revenue": tt.Mean("revenue"),
        "orders / sessions": tt.RatioOfMeans("orders", "sessions"),
        "revenue / sessions": tt.RatioOfMeans("revenue", "sessions"),
    }
    found = tt.Experiment(metrics, variant="arm").analyze(visitors()).to_pandas()
    found.to_csv(Path(__file__).with_suffix(".csv"), index=False, float_format="%.10g")
    print("tea-tasting", tt.__version__)
