"""What every benchmark shares. Each topic is a module whose `run()` yields figures."""

import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Figure:
    """Our cost beside a peer's or a budget, with the largest acceptable ratio of the two."""

    work: str
    peer: str
    ours: float
    theirs: float
    required: float | None = None
    goal: float | None = None
    unit: str = "s"

    @property
    def missed(self) -> bool:
        return self.required is not None and bool(self.ours > self.required * self.theirs)


def race(
    ours: Callable[[], object], theirs: Callable[[], object], rounds: int = 7, calls: int = 1
) -> tuple[float, float]:
    """Median seconds of each, after a warm-up. Turns alternate, so that drift hits both alike."""
    seconds: tuple[list[float], list[float]] = ([], [])
    for _ in range(rounds + 1):
        for work, times in zip((ours, theirs), seconds, strict=True):
            start = time.perf_counter()
            for _ in range(calls):
                work()
            times.append((time.perf_counter() - start) / calls)
    return statistics.median(seconds[0][1:]), statistics.median(seconds[1][1:])


def peak_megabytes(code: str) -> float:
    """The peak resident memory of a fresh process that runs `code`. Linux only."""
    report = "\nprint(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    output = subprocess.check_output([sys.executable, "-c", code + report], text=True)
    return int(output.split()[-1]) * 1024 / 1e6
