"""Measure the error rates and the power of tests of 0/1 outcomes, by summing over tables.

Every table with a chance over 1e-9 is fitted, with the default law. Nothing is simulated.

    python examples/rate_errors.py          a quick look
    python examples/rate_errors.py --full   the table of docs/error-rates.md
"""

import argparse
from typing import Any

import numpy as np
from scipy import stats

import cbmframe as cbm

QUICK = ((5, 5), (20, 20), (200, 20))
FULL = (
    *((5, 5), (50, 5), (10, 12), (20, 20), (60, 20), (200, 20), (150, 150)),
    *((500, 50), (500, 400), (2000, 200), (2000, 2000)),
)
NEGLIGIBLE = 1e-9


class Tables:
    """The likely tables of a reference group of `n` and a group of `m`, at some pairs of rates."""

    def __init__(self, n: int, m: int, rates: np.ndarray) -> None:
        self.n, self.m = n, m
        self.first = stats.binom.pmf(np.arange(n + 1), n, rates[:, :1])
        self.second = stats.binom.pmf(np.arange(m + 1), m, rates[:, 1:])
        likely = np.zeros((n + 1, m + 1), bool)
        for first, second in zip(self.first, self.second, strict=True):
            likely |= np.outer(first, second) > NEGLIGIBLE
        self.y, self.x = likely.nonzero()

    def decisions(self, **options: Any) -> np.ndarray:
        """Each table as a study of its own."""
        n = np.repeat([self.n, self.m], len(self.x))
        mean = np.append(self.y, self.x) / n
        summary = {
            "table": np.tile(np.arange(len(self.x)), 2),
            "arm": np.repeat([0, 1], len(self.x)),
            "n": n,
            "mean": mean,
            "sd": np.sqrt(mean * (1 - mean) * n / (n - 1)),
        }
        test = cbm.DirectionalTest("y ~ arm | table", multiplicity="none", **options)
        return test.fit_summary(summary).to_pandas()["decision"].to_numpy(str)

    def chances(self, marked: np.ndarray) -> np.ndarray:
        """That of the marked tables, at each pair of rates."""
        grid = np.zeros((self.n + 1, self.m + 1))
        grid[self.y, self.x] = marked
        return ((self.first @ grid) * self.second).sum(axis=1)

    def fisher(self) -> np.ndarray:
        """Twice the smaller tail of Fisher's test."""
        total = self.x + self.y
        counts, p = np.arange(self.m + 1), np.empty(len(total))
        for each in np.unique(total):
            log_mass = stats.binom.logpmf([counts, each - counts], [[self.m], [self.n]], 0.5).sum(0)
            mass = np.exp(log_mass - log_mass.max())
            tails = np.minimum(mass.cumsum(), mass[::-1].cumsum()[::-1]) / mass.sum()
            p[total == each] = 2 * tails[self.x[total == each]]
        return p


def base_rates(n: int, m: int) -> np.ndarray:
    return np.geomspace(0.001, 0.5, 60 if n * m <= 25_000 else 16)


def claims(n: int, m: int) -> tuple[float, float, float, float]:
    """The worst chance of a false claim; and the mean power of this test, of Fisher's at 5%, and of
    Fisher's with its level raised until its worst chance is as high as it can be without passing
    this test's.
    """
    base = base_rates(n, m)
    # Effects of about 2.5 standard errors, in both directions.
    angle, step = np.arcsin(np.sqrt(base)), 1.25 * np.sqrt(1 / n + 1 / m)
    moved = np.concatenate([angle, angle + step, angle - step])
    rates = np.column_stack([np.tile(base, 3), np.sin(moved) ** 2])
    tables = Tables(n, m, rates[(moved > 0) & (moved < np.pi / 2)])
    ours = tables.chances(np.isin(tables.decisions(), ("lower", "higher")))
    size, p = ours[: len(base)].max(), tables.fisher()
    low, high = 0.0, 1.0
    for _ in range(14):
        level = (low + high) / 2
        passes = tables.chances(p <= level)[: len(base)].max() > size + 1e-12
        low, high = (low, level) if passes else (level, high)
    power = (
        each[len(base) :].mean() for each in (ours, *map(tables.chances, (p <= 0.05, p <= low)))
    )
    return size, *power


def false_equals(n: int, m: int, low: float, high: float, scale: str) -> float:
    """The worst chance of "equal" where the true effect is at either margin."""
    base = np.tile(base_rates(n, m), 2)
    effect = np.repeat([low, high], len(base) // 2)
    rates = np.column_stack([base, base * effect if scale == "ratio" else base + effect])
    tables = Tables(n, m, rates[(rates[:, 1] >= 0) & (rates[:, 1] <= 1)])
    return tables.chances(tables.decisions(min_effect=(low, high), scale=scale) == "equal").max()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--full", action="store_true")
    print('Groups         Claims   "Equal"  as a ratio   Power  Fisher  Fisher, raised')
    for n, m in FULL if parser.parse_args().full else QUICK:
        size, *power = claims(n, m)
        # Margins at which "equal" is within reach, at rare rates and at common ones.
        se = np.sqrt(1 / n + 1 / m)
        narrow, wide, fold = max(0.02, 4 * se * se), min(1.5 * se, 0.8), np.exp(4 * se)
        orders = [(n, m), (m, n)][: 1 + (n != m)]
        difference = max(
            false_equals(*each, -margin, min(1.3 * margin, 0.9), "difference")
            for each in orders
            for margin in (min(narrow, 0.5), wide)
        )
        ratio = max(false_equals(*each, 1 / fold, fold, "ratio") for each in orders)
        print(
            f"{f'{n:,} and {m:,}':16}{size:5.1%}{difference:9.1%}{ratio:12.1%}"
            + "".join(f"{each:8.3f}" for each in power),
            flush=True,
        )


if __name__ == "__main__":
    main()
