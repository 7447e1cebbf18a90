"""What the studies share: their effort and seeds, the published figures, and a printable table."""

import textwrap
import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

HYPOTHESES = ["lower", "equal", "higher"]
CLAIMS = ["lower", "higher"]


@dataclass(frozen=True)
class Effort:
    """`runs` is the number of simulated studies behind a figure, unless a table says otherwise."""

    runs: int
    seed: int = 0

    def seed_for(self, *setting: object) -> int:
        """Each setting has its own seed, so a table is the same alone as among the others."""
        return zlib.crc32(repr((self.seed, *map(str, setting))).encode())

    def rng(self, *setting: object) -> np.random.Generator:
        return np.random.default_rng(self.seed_for(*setting))


@dataclass(frozen=True, eq=False)
class Table:
    """Rows of figures. The first `keys` columns name a row's setting."""

    title: str
    notes: list[str]
    rows: pd.DataFrame
    keys: int

    def __str__(self) -> str:
        shown = self.rows.set_index(list(self.rows.columns[: self.keys]))
        for name in shown.select_dtypes("float"):
            shown[name] = [_figure(value, name) for value in shown[name]]
        notes = [textwrap.fill(note, 100) for note in self.notes]
        body = "\n".join(line.rstrip() for line in shown.to_string().split("\n"))
        return "\n\n".join([f"{self.title}\n{'=' * len(self.title)}", *notes, body]) + "\n"


def _figure(value: float, column: str) -> str:
    if np.isnan(value):
        return "-"
    if column.startswith("AN"):
        return f"{value:,.{0 if value >= 100 else 2 if value >= 3 else 3}f}"
    return f"{value:.4f}"


def published(name: str) -> pd.DataFrame:
    """Figures from a paper. Each file's header names its source, and what was hard to read."""
    return pd.read_csv(Path(__file__).parent / "published" / f"{name}.csv", comment="#")


def numbers(text: str) -> tuple[float, ...]:
    """The values of a cell such as "6 8 10 12"."""
    return tuple(float(part) for part in text.split())


def normal_studies(
    n: str, sigma: str, mu: str, runs: int, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """The raw rows of many studies of normal groups, to be fitted at once as `y ~ g | run`."""
    group = np.repeat(np.arange(len(numbers(n))), np.array(numbers(n), int))
    y = rng.normal(np.take(numbers(mu), group), np.take(numbers(sigma), group), (runs, len(group)))
    return {"y": y.ravel(), "g": np.tile(group, runs), "run": np.arange(runs).repeat(len(group))}
