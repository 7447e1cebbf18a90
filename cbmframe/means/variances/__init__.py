"""Estimators of a linear model's covariance and degrees of freedom: the `variance` option."""
