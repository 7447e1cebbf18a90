"""The law of the outcome. Each is one `Law`, which gives comparisons their `Pivot`."""
