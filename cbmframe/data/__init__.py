"""Formulas, files and frames, reduced to group moments or count tables."""
