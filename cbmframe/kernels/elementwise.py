"""Apply a kernel that maps equally long arrays to a few rows of output."""

from typing import Any

import numpy as np

from cbmframe.arrays import Floats
from cbmframe.kernels.compiler import Kernel

# Below this, interpreting takes a few milliseconds at most, and loading numba takes hundreds.
_COMPILE_FROM = 256

# The distribution functions multiply squares of their arguments.
LARGEST_STATISTIC = 1e100


def apply(kernel: Kernel[..., Any], outputs: int, *columns: Floats) -> Floats:
    """Run `kernel(*columns, out)`, and return `out`, shaped (outputs, length)."""
    size = len(columns[0])
    out = np.empty((outputs, size))
    if size < _COMPILE_FROM:
        kernel.source(*[column.tolist() for column in columns], out)
    else:
        # One array type, so one compiled signature.
        kernel(*[np.require(column, np.float64, ["C", "W"]) for column in columns], out)
    return out
