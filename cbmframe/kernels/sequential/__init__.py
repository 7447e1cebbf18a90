"""The compiled loops of the sequential probability ratio tests in `means.sequential`."""
