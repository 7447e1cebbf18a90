"""Compound φ-disparity tests of category counts."""
