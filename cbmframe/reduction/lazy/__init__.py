"""Lazy and distributed tables, reduced inside their own engine so that only summaries return."""
