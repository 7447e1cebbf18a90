"""Ten patients tried two sleeping drugs. Data from Cushny and Peebles (1905).

Shows what pairing gains, and how the minimum effect gives "equal" its meaning.
"""

from pathlib import Path

import cbmframe as cbm

DATA = Path(__file__).parent / "data" / "sleep.csv"

# Half an hour of sleep is the smallest difference that matters here.
paired = cbm.DirectionalTest("extra ~ drug", paired="patient", min_effect=0.5).fit(DATA)
print(paired)

# Patients differ more than the drugs do, so ignoring the pairs loses the answer.
unpaired = cbm.DirectionalTest("extra ~ drug", min_effect=0.5).fit(DATA)
print(f"\nPaired: {paired.verdict}. As two separate groups: {unpaired.verdict}.")
