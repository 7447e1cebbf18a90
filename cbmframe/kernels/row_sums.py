"""Sums of products over rows, in one compiled loop that is written from their recorded arithmetic.

So the formulas that arrays and engines share are not written a second time.
"""

import zlib
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from cbmframe.arrays import Floats, Ints
from cbmframe.kernels.compiler import Kernel, subroutine, vector_kernel

_STRIP = 1024  # for speed: rows that are gathered at once, so that the loop over them uses SIMD
_LOOP = """
def products(columns, rows, constants, ends, out):
    strip, last = np.empty((len(columns), _STRIP)), np.empty(_STRIP)
    {before}
    for start in range(0, len(rows), _STRIP):
        size = _gather(columns, rows[start : start + _STRIP], strip)
        for i in range(size):
            {steps}
        if ends:
            _widen(last[:size], out)
    {after}
"""


@dataclass(frozen=True, eq=False)
class Recorded:
    """A number in one row. `steps` gives the name of each distinct expression so far."""

    name: str
    steps: dict[str, str]

    def _step(self, template: str, other: Any = 0) -> "Recorded":
        text = template.format(
            self.name, other.name if isinstance(other, Recorded) else float(other)
        )
        return Recorded(self.steps.setdefault(text, f"step{len(self.steps)}"), self.steps)

    def __add__(self, other: Any) -> "Recorded":
        return self._step("{} + {}", other)

    def __sub__(self, other: Any) -> "Recorded":
        return self._step("{} - {}", other)

    def __mul__(self, other: Any) -> "Recorded":
        return self._step("{} * {}", other)

    def __pow__(self, power: float) -> "Recorded":
        return self._step("np.sqrt({})" if power == 0.5 else "{} ** {}", power)

    def inverse(self, floor: float) -> "Recorded":
        """1/x above a floor, and else 0."""
        return self._step("({0} > {1}) / max({0}, {1})", floor)


def recorded(columns: int, constants: int) -> tuple[list[Recorded], list[Recorded]]:
    """A row's values and its constants, to do the arithmetic on."""
    steps: dict[str, str] = {}
    values = [Recorded(f"strip[{at}, i]", steps) for at in range(columns)]
    return values, [Recorded(f"constant{at}", steps) for at in range(constants)]


def loop_of(pairs: Any, constants: list[Recorded]) -> Kernel[..., None]:
    """The kernel `(columns, rows, constants, ends, out)`, which sums each pair's product to `out`.

    None stands for 1. With `ends`, the last two places get the range of the last pair's second.
    """
    names = [["1.0" if each is None else each.name for each in pair] for pair in pairs]
    before = [f"{each.name} = constants[{at}]" for at, each in enumerate(constants)]
    before += [f"sum{at} = 0.0" for at in range(len(names))]
    steps = [f"{name} = {text}" for text, name in constants[0].steps.items()]
    steps += [f"sum{at} += {first} * {second}" for at, (first, second) in enumerate(names)]
    steps += [f"last[i] = {names[-1][1]}"]
    after = [f"out[{at}] = sum{at}" for at in range(len(names))]
    parts = {"before": before, "steps": steps, "after": after}
    return _kernel(_LOOP.format_map({key: "; ".join(lines) for key, lines in parts.items()}))


@cache
def _kernel(source: str) -> Kernel[..., None]:
    names: dict[str, Any] = {**globals(), "np": np}
    exec(compile(source, __file__, "exec"), names)  # numba caches beside this file
    names["products"].__qualname__ += f"_{zlib.crc32(source.encode()):08x}"
    return vector_kernel(names["products"])


@subroutine
def _gather(columns: tuple[Floats, ...], rows: Ints, strip: Floats) -> int:
    for at in range(len(columns)):
        column = columns[at]
        for i in range(len(rows)):
            strip[at, i] = column[rows[i]]
    return len(rows)


@subroutine
def _widen(values: Floats, out: Floats) -> None:
    least, greatest, outside = out[-2], out[-1], 0
    for i in range(len(values)):  # this test uses SIMD, which the search cannot
        outside += (values[i] < least) | (values[i] > greatest)
    for i in range(len(values) if outside else 0):
        out[-2], out[-1] = min(out[-2], values[i]), max(out[-1], values[i])
