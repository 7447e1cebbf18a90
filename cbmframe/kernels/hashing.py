"""Number a column's few distinct values in one pass, by a 64-bit key for each row."""

import numpy as np
from numpy.typing import NDArray

from cbmframe.arrays import Ints
from cbmframe.kernels.compiler import kernel

MOST_KEYS = 4096
_BITS = 14  # of a slot's number, which leaves the table at most a quarter full
_MIXER = np.uint64(0x9E3779B97F4A7C15)  # 2**64 over the golden ratio (Knuth, section 6.4)


@kernel
def number_keys(keys: NDArray[np.uint64], codes: Ints, firsts: Ints) -> int:
    """Number keys as they appear, and put each one's first row in `firsts`.

    Returns how many there are, or -1 for more than MOST_KEYS.
    """
    known = np.empty(1 << _BITS, np.uint64)
    numbers = np.full(1 << _BITS, -1, np.int16)
    count = 0
    for row in range(len(keys)):
        key = keys[row]
        slot = (key * _MIXER) >> np.uint64(64 - _BITS)
        while numbers[slot] >= 0 and known[slot] != key:
            slot = (slot + np.uint64(1)) & np.uint64((1 << _BITS) - 1)
        if numbers[slot] < 0:
            if count == MOST_KEYS:
                return -1
            known[slot], numbers[slot], firsts[count] = key, count, row
            count += 1
        codes[row] = numbers[slot]
    return count


@kernel
def hash_texts(offsets: Ints, words: NDArray[np.uint64], keys: NDArray[np.uint64]) -> None:
    """A key for the bytes between each two offsets. `words` holds them, and two words to spare."""
    one, three, eight = np.uint64(1), np.uint64(3), np.uint64(8)
    for row in range(len(keys)):
        at, end = np.uint64(offsets[row] - offsets[0]), np.uint64(offsets[row + 1] - offsets[0])
        key = (end - at) * _MIXER
        shift = (at & np.uint64(7)) << three
        while at < end:
            low, high = words[at >> three], words[(at >> three) + one]
            word = (low >> shift) | ((high << one) << (np.uint64(63) - shift))
            word <<= (eight - min(end - at, eight)) << three  # drops the next text's bytes
            key = (key ^ word ^ (word >> np.uint64(32))) * _MIXER
            key = (key ^ (key >> np.uint64(29))) * _MIXER
            at += eight
        keys[row] = key


@kernel
def renumber(codes: Ints, targets: Ints) -> None:
    """Replace each code with its target."""
    for row in range(len(codes)):
        codes[row] = targets[np.uint64(codes[row])]


@kernel
def count_codes(codes: Ints, counts: Ints, firsts: Ints) -> None:
    """Add up the rows of each code, and find its first."""
    for row in range(len(codes) - 1, -1, -1):
        counts[codes[row]] += 1
        firsts[codes[row]] = row
