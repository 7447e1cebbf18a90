"""Hot loops, compiled by numba on first use."""
