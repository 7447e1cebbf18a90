"""Plan and analyse an A/B test of conversion and revenue.

The visitors are SIMULATED. The new checkout truly raises the orders in a session by 12%, and leaves
the value of an order as it was.
"""

import numpy as np

import cbmframe as cbm

# Before the test: about 11% of visitors buy, and a lift of 10% is the least that matters.
plan = cbm.DirectionalTest("bought ~ checkout", min_effect="10%")
size = max(plan.sample_size(lift, base=0.11, comparisons=3) for lift in (1.0, 1.1))
print(f"Visitors needed in each arm: {size:,}\n")

rng = np.random.default_rng(3)
checkout = np.repeat(["old", "new"], size)
sessions = 1 + rng.poisson(2, 2 * size)
orders = rng.binomial(sessions, np.where(checkout == "new", 0.0448, 0.04))
visitors = {
    "checkout": checkout,
    "bought": np.where(orders > 0, "yes", "no"),
    "sessions": sessions,
    "orders": orders,
    "revenue": orders * rng.lognormal(3.5, 0.8, 2 * size),
}

# Each row is one visitor, the unit that was randomised. The three outcomes share alpha and beta.
test = cbm.DirectionalTest(
    "bought + revenue / sessions + revenue / orders ~ checkout", control="old", min_effect="10%"
)
print(test.fit(visitors))
