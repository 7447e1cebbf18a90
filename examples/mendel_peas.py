"""Do Mendel's peas split 1:2:1 in each of three traits?

The counts are the genotypes of 639 plants, from Mendel (1866) as given by Fisher (1936).
"""

from pathlib import Path

import cbmframe as cbm

PEAS = Path(__file__).parent / "data" / "mendel.csv"
FORMULA = "plants ~ genotype | trait"

result = cbm.CompoundTest(FORMULA, expected="share").fit(PEAS)
print(result.summary())
print()
print(result.residuals().round(2).to_string(index=False))

# A wrong hypothesis, to show a rejection: the three genotypes in equal shares.
print()
print(cbm.CompoundTest(FORMULA).fit(PEAS).summary())
