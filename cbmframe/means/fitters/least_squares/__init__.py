"""Ordinary and weighted least squares, with sandwich covariances."""
