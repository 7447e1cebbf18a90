"""Does more vitamin C lengthen guinea pigs' odontoblasts? Data from Crampton (1947).

Prints the analysis, and saves its plot as toothgrowth.png in the current folder.
"""

from pathlib import Path

import cbmframe as cbm

DATA = Path(__file__).parent / "data" / "toothgrowth.csv"

# Doses are numbers, so each is compared with the one below it.
result = cbm.Anova("len ~ dose").fit(DATA)
print(result)

print("\nSimultaneous intervals:")
print(result.confint().round(2).to_string(index=False))

result.plot().figure.savefig("toothgrowth.png", dpi=100)
