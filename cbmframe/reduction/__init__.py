"""Rows reduced to moments or counts, in memory or inside a lazy engine."""
