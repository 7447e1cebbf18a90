"""R-style formulas, read into terms. Nothing in one is ever run as Python."""
