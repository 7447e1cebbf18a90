"""Lazy and distributed tables, whose terms are evaluated inside their own engine."""
