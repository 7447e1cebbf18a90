"""The constrained Bayesian method: effect models, rules, multipliers and planning."""
