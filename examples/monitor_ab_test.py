"""Monitor an A/B experiment day by day, and stop as soon as it is decided.

The visitors are simulated: 5% of them pay at the old checkout, and 7% at the new one.
"""

import tempfile
from pathlib import Path

import numpy as np

import cbmframe as cbm

RATES = {"old": 0.05, "new": 0.07}
VISITORS_A_DAY = 600
rng = np.random.default_rng(7)


def todays_visitors() -> dict[str, np.ndarray]:
    checkout = rng.choice(list(RATES), VISITORS_A_DAY)
    paid = rng.random(VISITORS_A_DAY) < np.where(checkout == "new", RATES["new"], RATES["old"])
    return {"checkout": checkout, "paid": paid}


# A change of 2 percentage points is the smallest that would matter.
test = cbm.DirectionalTest("paid ~ checkout", order=["old", "new"], min_effect=0.02)
monitor = test.sequential(max_n=20_000)

print("What to expect, for true changes of 0, 1 and 2 points:")
print(monitor.operating_characteristics([0, 0.01, 0.02], base=0.05, n_resamples=2000), end="\n\n")

with tempfile.TemporaryDirectory() as folder:
    path = Path(folder) / "checkout.json"
    monitor.save(path)
    for day in range(1, 100):
        # This much is the daily job.
        monitor = cbm.load(path)
        result = monitor.update(todays_visitors())
        monitor.save(path)

        row = result.to_pandas().iloc[0]
        print(f"Day {day}: {row.n_used:,} in each arm, {row.estimate:+.1%}, {row.decision}")
        if monitor.done:
            break

print()
print(result)
