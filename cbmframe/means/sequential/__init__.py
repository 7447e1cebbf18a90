"""Procedures A and B with multipliers that hold for the whole procedure, not for one look."""
