"""Models that were fitted by another library, which is never imported."""
