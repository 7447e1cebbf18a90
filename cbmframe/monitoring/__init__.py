"""A monitor's batches, its state, and the saved file."""
