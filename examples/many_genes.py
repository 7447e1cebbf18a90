"""5,000 simulated genes in one family, with the decisions checked against the truth.

Saves the overview plot as genes.png in the current folder.
"""

import numpy as np
import pandas as pd

import cbmframe as cbm

GENES, PER_ARM = 5_000, 60

rng = np.random.default_rng(1)
effect = rng.choice([-1.0, 0.0, 1.0], GENES, p=[0.03, 0.94, 0.03])  # log2 fold changes
noise = rng.uniform(0.3, 1.2, GENES)
names = [f"g{number:04}" for number in range(GENES)]

gene = np.repeat(np.arange(GENES), 2 * PER_ARM)
treated = np.tile(np.repeat([0, 1], PER_ARM), GENES)
samples = pd.DataFrame(
    {
        "gene": pd.Categorical.from_codes(gene, names),
        "arm": pd.Categorical.from_codes(treated, ["control", "treated"], ordered=True),
        "expression": rng.normal(8 + effect[gene] * treated, noise[gene]),
    }
)

# alpha and beta cover all the genes together, so no further correction is needed.
result = cbm.DirectionalTest("expression ~ arm | gene", min_effect=1).fit(samples)
print(result)

truth = pd.Series(effect, index=names).map({-1.0: "lower", 0.0: "equal", 1.0: "higher"})
decisions = result.to_pandas().set_index("gene")["decision"]
print()
print(pd.crosstab(truth.rename("truth"), decisions))

result.plot().figure.savefig("genes.png", dpi=150)
