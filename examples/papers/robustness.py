"""Our error rates when the data are not normal. Groups differ only by a shift and a scale."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

import cbmframe as cbm
from papers.study import CLAIMS, Effort, Table

BOUND = 0.05
MOST_ROWS = 1_000_000  # in one fit
Noise = Callable[[np.random.Generator, tuple[int, int]], np.ndarray]

# Each has mean 0 and variance 1.
NOISES: dict[str, Noise] = {
    "normal": lambda rng, size: rng.standard_normal(size),
    "t, 3 df": lambda rng, size: rng.standard_t(3, size) / np.sqrt(3),
    "exponential": lambda rng, size: rng.standard_exponential(size) - 1,
    "lognormal": lambda rng, size: (rng.lognormal(size=size) - np.e**0.5) / np.sqrt(np.e**2 - np.e),
}


@dataclass(frozen=True)
class Design:
    """`n` is each group's size, or in a monitor its limit. `family` counts independent outcomes."""

    n: tuple[int, ...]
    min_effect: float
    sd: tuple[float, ...] | None = None
    family: int = 1
    monitored: bool = False

    def __str__(self) -> str:
        sds = f", SD {' '.join(map(str, self.sd))}" if self.sd else ""
        outcomes = f", {self.family} outcomes" if self.family > 1 else ""
        return f"n {' '.join(map(str, self.n))}{sds}{outcomes}"

    def studies(self, effort: Effort) -> int:
        return effort.runs // (5 if self.family > 1 else 1) * (1 if self.monitored else 2)


# Each minimum effect is about three standard errors, or five in a family. With more, "equal"
# competes with the claims, and neither bound is put to work. With less, normal data seldom reach
# "equal" but skewed data do, so some designs appear twice.
FIXED = [
    Design((10,), 0.95),
    Design((10,), 0.45),
    Design((100,), 0.3),
    Design((100,), 0.22),
    Design((10, 10), 1.35),
    Design((100, 100), 0.42),
    Design((10, 40), 1.05),
    Design((100, 400), 0.34),
    Design((10, 10), 2.1, sd=(2, 1)),
    Design((100, 100), 0.67, sd=(2, 1)),
    Design((10, 40), 1.95, sd=(2, 1)),
    Design((10, 40), 1.0, sd=(2, 1)),
    Design((30,), 0.9, family=100),
    Design((10, 10), 2.2, family=100),
    Design((10, 40), 1.8, family=100),
    Design((10, 40), 3.2, sd=(2, 1), family=100),
]
MONITORED = [
    Design(n, min_effect, sd, monitored=True)
    for n, min_effect, sd in [
        ((30,), 0.8, None),
        ((300,), 0.25, None),
        ((30, 30), 1.1, None),
        ((300, 300), 0.35, None),
        ((30, 120), 0.9, None),
        ((150, 600), 0.4, None),
        ((30, 30), 1.8, (2, 1)),
        ((300, 300), 0.55, (2, 1)),
    ]
]


def decide(design: Design, y: np.ndarray, min_effect: float | None) -> np.ndarray:
    """The decision for each row of `y`, which holds one comparison's groups side by side."""
    group = np.repeat(np.arange(len(design.n)), design.n)
    data = {
        "y": y.ravel(),
        "g": np.tile(group, len(y)),
        "run": np.arange(len(y)).repeat(len(group)),
    }
    share, two = BOUND / design.family, len(design.n) == 2
    test = cbm.DirectionalTest(
        "y ~ g | run" if two else "y ~ 1 | run",
        order=[0, 1] if two else None,
        min_effect=min_effect,
        alpha=share,
        beta=share,
        multiplicity="none",
    )
    if not design.monitored:
        return test.fit(data).to_polars()["decision"].to_numpy()
    every = {0: 1, 1: design.n[1] // design.n[0]} if two else 1
    monitor = test.sequential(max_n=max(design.n), every=every)
    return monitor.update(data).to_polars()["decision"].to_numpy()


def errors(design: Design, noise: Noise, studies: int, rng: np.random.Generator) -> np.ndarray:
    """Each study's false claims and false "equal", under the default model and a minimum effect."""
    sd = np.array(design.sd or [1.0] * len(design.n))
    null = noise(rng, (studies * design.family, sum(design.n))) * np.repeat(sd, design.n)
    last = np.arange(sum(design.n)) >= sum(design.n[:-1])
    half_normal = np.abs(rng.normal(0, np.linalg.norm(sd), (len(null), 1)))
    counts = []
    for min_effect, effect in ((None, half_normal), (design.min_effect, design.min_effect)):
        claims = np.isin(decide(design, null, min_effect), CLAIMS)
        counts.append(claims.reshape(studies, -1).any(axis=1))
        misses = [decide(design, null + s * effect * last, min_effect) == "equal" for s in (-1, 1)]
        counts.append(np.sum(misses, axis=0).reshape(studies, -1).sum(axis=1))
    return np.array(counts, float)


def rates(design: Design, noise: str, effort: Effort) -> dict[str, float]:
    rng, studies = effort.rng(design, design.monitored, noise), design.studies(effort)
    batch = max(MOST_ROWS // (sum(design.n) * design.family), 1)
    sizes = [min(batch, studies - done) for done in range(0, studies, batch)]
    counts = np.hstack([errors(design, NOISES[noise], size, rng) for size in sizes])
    names = ["claims", "equal", "claims, min_effect", "equal, min_effect"]
    error = counts.std(axis=1).max() / np.sqrt(studies)
    return dict(zip(names, counts.mean(axis=1), strict=True)) | {"se": error}


def table(title: str, designs: list[Design], remark: str, effort: Effort) -> Table:
    rows = [
        {"design": str(design), "min_effect": str(design.min_effect), "noise": noise}
        | rates(design, noise, effort)
        for design in designs
        for noise in NOISES
    ]
    notes = [
        f'Every rate has the bound {BOUND}. "claims" is the chance of any "lower" or "higher" when '
        'there is no difference. "equal" is the FAR: the expected number of false "equal" under a '
        "negative effect, plus that under a positive one. The effect is half-normal for the "
        'defaults, and otherwise min_effect. "se" is the largest standard error in its row, from '
        f"{designs[0].studies(effort):,} simulated studies. {remark} The exponential has "
        "skewness 2, and the lognormal 6.2."
    ]
    return Table(title, notes, pd.DataFrame(rows), 3)


def fixed(effort: Effort) -> Table:
    remark = "Families of 100 outcomes have a fifth as many."
    return table("Skewed and heavy-tailed data: fixed samples", FIXED, remark, effort)


def monitors(effort: Effort) -> Table:
    remark = 'Monitors look at every step up to n, which is too few for the default "equal".'
    return table("Skewed and heavy-tailed data: monitors", MONITORED, remark, effort)
