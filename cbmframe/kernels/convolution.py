"""Convolution of discrete laws, as a merge of sorted runs that joins equal values."""

from typing import Any

import numpy as np

from cbmframe.arrays import Floats, Ints
from cbmframe.kernels.compiler import kernel, subroutine

SAME = 1e-13
"""Sums this close, relative to their size, differ only by rounding."""

NEGLIGIBLE = 1e-320
"""Outcomes less likely than this are dropped."""


@subroutine
def _sift(keys: Floats, heap: Ints, size: int, hole: int, key: float, run: int) -> None:
    """Sink a run from position `hole` to its place in a binary heap."""
    while 2 * hole + 1 < size:
        child = 2 * hole + 1
        if child + 1 < size and keys[child + 1] < keys[child]:
            child += 1
        if keys[child] >= key:
            break
        keys[hole], heap[hole] = keys[child], heap[child]
        hole = child
    keys[hole], heap[hole] = key, run


@kernel
def merge_runs(
    values: Floats,
    masses: Floats,
    groups: Ints,
    cursors: Ints,
    stops: Ints,
    shifts: Floats,
    weights: Floats,
    keys: Floats,
    heap: Ints,
    out_values: Floats,
    out_masses: Floats,
    out_bounds: Ints,
) -> None:
    """Merge each group of runs into one sorted law, at out_bounds[g]:out_bounds[g + 1].

    Group g has runs groups[g]:groups[g + 1]. Run r is values[cursors[r]:stops[r]] + shifts[r], in
    rising order, with those masses times weights[r]. `cursors` is used up, and `keys` and `heap`
    are scratch space with room for every run.
    """
    filled = 0
    top: Any = np.int64(0)  # A literal 0 would have numba compile `_sift` a second time.
    for group in range(len(groups) - 1):
        size = 0
        for run in range(groups[group], groups[group + 1]):
            if cursors[run] < stops[run]:
                keys[size], heap[size] = values[cursors[run]] + shifts[run], run
                size += 1
        for hole in range(size // 2 - 1, -1, -1):
            _sift(keys, heap, size, hole, keys[hole], heap[hole])
        out_bounds[group] = filled
        while size > 0:
            value, run = keys[0], heap[0]
            mass = masses[cursors[run]] * weights[run]
            if filled > out_bounds[group] and value <= out_values[filled - 1] * (1 + SAME):
                out_masses[filled - 1] += mass
            elif mass > NEGLIGIBLE:
                out_values[filled], out_masses[filled] = value, mass
                filled += 1
            cursors[run] += 1
            if cursors[run] < stops[run]:
                value = values[cursors[run]] + shifts[run]
            else:
                size -= 1
                value, run = keys[size], heap[size]
            _sift(keys, heap, size, top, value, run)
    out_bounds[len(groups) - 1] = filled
