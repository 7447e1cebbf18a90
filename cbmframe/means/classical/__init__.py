"""The classical tests that the constrained Bayesian method is compared with."""
