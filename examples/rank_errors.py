"""Error rates and power of scale="superiority", beside the rank sum test and the sign test.

    python examples/rank_errors.py [STUDIES] [SIZES]

SIZES is a list such as 7:7,10:40. Each case is one fit, with a study at each label after the bar.
"""

import sys
from collections.abc import Callable

import numpy as np
from scipy import stats

import cbmframe as cbm

Draw = Callable[[tuple[int, int]], np.ndarray]
rng = np.random.default_rng(1)
CUTS = [-1.0, -0.3, 0.3, 1.0]


def normal(mean: float = 0.0, sd: float = 1.0) -> Draw:
    return lambda shape: rng.normal(mean, sd, shape)


def ratings(*shares: float) -> Draw:
    return lambda shape: rng.choice(len(shares), shape, p=shares).astype(float)


def rounded(mean: float) -> Draw:
    return lambda shape: np.digitize(rng.normal(mean, 1, shape), CUTS).astype(float)


def lognormal(mean: float = 0.0, sd: float = 1.0) -> Draw:
    return lambda shape: rng.lognormal(mean, sd, shape)


def pareto(scale: float = 1.0) -> Draw:
    return lambda shape: scale * (1 + rng.pareto(1.0, shape))


def shift(superiority: float, sd: float = 1.0) -> float:
    """The difference that gives this superiority, between normal laws with SDs of 1 and `sd`."""
    return float(stats.norm.ppf(superiority) * np.hypot(1, sd))


#: The laws of the reference, which is the smaller group, and of the other.
AT_HALF = {
    "Pareto": (pareto(), pareto()),
    "lognormal, SDs 4:1": (lognormal(sd=4), lognormal()),
    "normal, SDs 1:4": (normal(), normal(sd=4)),
    "normal, SDs 100:1": (normal(sd=100), normal()),
    "skewed ratings": (ratings(0.6, 0.25, 0.1, 0.05),) * 2,
    "split ratings": (ratings(0.4, 0.2, 0.4), ratings(0.1, 0.8, 0.1)),
    "two values": (ratings(0.7, 0.3),) * 2,
}
AT_MARGIN = {  # 0.7
    "Pareto": (pareto(), pareto(5 / 3)),
    "lognormal, SDs 3:1": (lognormal(sd=3), lognormal(shift(0.7, 3))),
    "ratings": (ratings(0.5, 0.4, 0.1), ratings(0.2, 0.4, 0.4)),
    "two values": (ratings(0.8, 0.2), ratings(0.4, 0.6)),
}


def decisions(x: np.ndarray, y: np.ndarray, paired: bool = False, **options: object) -> np.ndarray:
    """Each study's decision, from values shaped (study, row)."""
    (studies, m), n = x.shape, y.shape[1]
    table = {
        "y": np.hstack([x, y]).ravel(),
        "g": np.tile(np.repeat([0, 1], [m, n]), studies),
        "id": np.tile(np.append(np.arange(m), np.arange(n)), studies),
        "study": np.arange(studies).repeat(m + n),
    }
    options |= {"paired": "id"} if paired else {}
    test = cbm.DirectionalTest(
        "y ~ g | study", scale="superiority", multiplicity="none", **options
    ).fit(table)
    assert test.guaranteed
    return test.to_polars()["decision"].to_numpy()


def errors(x: np.ndarray, y: np.ndarray, truth: float, paired: bool = False) -> dict[str, float]:
    """The rates of false claims at a truth of 0.5, or of a false "equal" at the margin."""
    if truth != 0.5:
        found = decisions(x, y, paired, min_effect=(0.02, truth), rule="worst-case")
        return {"equal": float(np.mean(found == "equal"))}
    sides = (decisions(x, y, paired, alternative=side) == side for side in ("lower", "higher"))
    both = decisions(x, y, paired) != "undecided"
    return {"two-sided": float(both.mean()), "one-sided": max(float(s.mean()) for s in sides)}


def power(
    x: np.ndarray, y: np.ndarray, paired: bool = False, rule: str = "joint"
) -> tuple[float, float]:
    """Ours, and that of the sign test or the rank sum test."""
    if paired:
        up, untied = (y > x).sum(axis=1), (y != x).sum(axis=1)
        usual = 2 * stats.binom.sf(up - 1, untied, 0.5)
    else:
        usual = stats.mannwhitneyu(y, x, axis=1, method="asymptotic").pvalue
    ours = decisions(x, y, paired, rule=rule) == "higher"
    return float(ours.mean()), float(np.mean(usual <= 0.05))


def main(studies: int, sizes: list[tuple[int, ...]]) -> None:
    for m, n in sizes:
        for paired in (False, True)[: 1 + (m == n)]:
            worst: dict[str, tuple[float, str]] = {}
            for truth, laws in ((0.5, AT_HALF), (0.7, AT_MARGIN)):
                for name, (first, second) in laws.items():
                    x, y = first((studies, m)), second((studies, n))
                    for kind, rate in errors(x, y, truth, paired).items():
                        worst[kind] = max(worst.get(kind, (0.0, "")), (rate, name))
            print(f"{m} pairs" if paired else f"Groups of {m} and {n}")
            print("  worst", "; ".join(f"{k} {r:.1%} ({law})" for k, (r, law) in worst.items()))
            gap = (3.2 if paired else 2.7) * np.sqrt(1 / m + 1 / n)
            for name, law in (("lognormal", lognormal), ("ratings", rounded)):
                ours, usual = power(law(0.0)((studies, m)), law(gap)((studies, n)), paired)
                print(f"  power, {name}: {ours:.3f} against {usual:.3f}")


if __name__ == "__main__":
    listed = sys.argv[2] if len(sys.argv) > 2 else "7:7,10:40"
    main(
        int(sys.argv[1]) if len(sys.argv) > 1 else 200,
        [tuple(map(int, each.split(":"))) for each in listed.split(",")],
    )
