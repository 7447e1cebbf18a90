"""Error rates and power of logistic and Poisson models, by simulation of stratified trials.

Usage: python examples/adjusted_rate_errors.py [TRIALS] [odds] [rate] [difference] [risk] [exact]

A further number keeps the designs with so many events, and `wrong` runs only the wrong model.

Each design is run with no effect, and with the second arm's rate lower and then higher. There the
true effect is the margin, so every "equal" is false and every claim is true. Power is beside that
of the likelihood ratio and of Mantel and Haenszel's test, each shown with its own size.
"""

import sys
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special, stats

import cbmframe as cbm

Array = np.ndarray
Design = tuple[int, int, int, float]

# Expected events, patients, strata, and the second arm's share. Arms are assigned at random.
DESIGNS = [
    (5, 400, 2, 0.5),
    (5, 400, 50, 0.5),
    (20, 600, 10, 0.1),
    (20, 300, 50, 0.3),
    (100, 300, 50, 0.5),
    (500, 2000, 5, 0.2),
]
SCALES = {
    "odds": {"scale": "odds"},
    "rate": {"distribution": "poisson"},
    "difference": {"distribution": "binomial"},
    "risk": {"distribution": "binomial", "scale": "ratio"},
}


def rates(design: Design, scale: str, shift: float, *, wrong: bool = False) -> Array:
    """By stratum and arm. A wrong model's strata matter in the second arm the other way round."""
    events, patients, strata, _ = design
    slope = np.linspace(-1, 1, strata)[:, None] * ([1, -1] if wrong else [1, 1])
    if scale == "rate":
        return events / patients * np.exp(np.add(slope, [0, shift])) / np.exp(slope).mean()
    return special.expit(special.logit(events / patients) - 0.1 + np.add(slope, [0, shift]))


def draw(
    design: Design, scale: str, rate: Array, trials: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Patients and events, shaped (trial, stratum, arm)."""
    _, patients, strata, share = design
    chances = np.tile([1 - share, share], strata) / strata
    sizes = rng.multinomial(patients, chances, trials).reshape(trials, strata, 2)
    return sizes, rng.poisson(sizes * rate) if scale == "rate" else rng.binomial(sizes, rate)


def fit(scale: str, sizes: Array, events: Array, **options: object) -> pd.DataFrame:
    """All the trials in one call, from a frequency table of their patients."""
    trial, stratum, arm = np.indices(sizes.shape).reshape(3, -1)
    cells = pd.DataFrame({"trial": trial, "stratum": stratum, "arm": arm})
    n, y = sizes.ravel(), events.ravel()
    if scale == "rate":  # each event falls on one of its cell's patients
        cell = np.arange(len(n)).repeat(y)
        who = (n.cumsum() - n)[cell] + np.random.default_rng(0).integers(n[cell])
        rows = cells.loc[cells.index.repeat(n)].assign(y=np.bincount(who, minlength=n.sum()))
        table = rows.value_counts().reset_index(name="n")
    else:
        table = pd.concat([cells.assign(y=1, n=y), cells.assign(y=0, n=n - y)])
    formula = "y ~ C(arm) + C(stratum) | trial"
    model = cbm.Model(formula, counts="n", multiplicity="none", **SCALES[scale], **options)
    return model.fit(table).to_pandas()


def usual_tests(scale: str, sizes: Array, events: Array) -> Array:
    """Whether the likelihood ratio rejects at 5%, and whether Mantel and Haenszel's test does."""
    n, total, is_binomial = sizes.sum(axis=2), events.sum(axis=2), scale != "rate"
    share, mean = sizes[..., 1] / np.maximum(n, 1), total / np.maximum(n, 1)
    unit = (n - total) / np.maximum(n - 1, 1) if is_binomial else 1
    gap = (events[..., 1] - total * share).sum(axis=1)
    score = gap**2 / np.maximum((total * share * (1 - share) * unit).sum(axis=1), 1e-9)

    def likelihood(rate: Array) -> Array:
        rest = special.xlog1py(sizes - events, -rate) if is_binomial else -sizes * rate
        return (special.xlogy(events, rate) + rest).sum(axis=(1, 2))

    # Iterative proportional fitting of the table's margins.
    fitted = np.stack([sizes, sizes], axis=3) * 0.5
    seen = np.stack([events, sizes - events], axis=3)
    for _ in range(60):
        for axis in (1, 2, 3)[: 2 + is_binomial]:
            fitted /= fitted.sum(axis, keepdims=True).clip(1e-100)
            fitted *= seen.sum(axis, keepdims=True)
    full = (fitted[..., 0] / np.maximum(sizes, 1)).clip(0, 1 if is_binomial else None)
    ratio = 2 * (likelihood(full) - likelihood(mean[..., None]))
    return np.array([ratio, score]) > stats.chi2.isf(0.05, 1)


def claims(table: pd.DataFrame) -> float:
    return (table[["level_lower", "level_higher"]].min(axis=1) <= 0.05).mean()


def effect(scale: str, rate: Array, shift: float) -> float:
    first, second = rate.mean(axis=0)
    return {"difference": second - first, "risk": second / first}.get(scale, np.exp(shift))


def study(
    design: Design, scale: str, trials: int, rng: np.random.Generator, *, right: bool = True
) -> dict[str, float]:
    """False claims; then with the second arm lower and higher, false "equal" and power."""
    events, patients, _, share = design
    spread = events * share * (1 - share) * (1 - (scale != "rate") * events / patients)
    found = {}
    for name, shift in {"": 0, "lower": -2.5, "higher": 2.0}.items() if right else ():
        shift /= np.sqrt(spread)
        rate = rates(design, scale, shift)
        sizes, counts = draw(design, scale, rate, trials, rng)
        far = (-0.99, 0.99) if scale == "difference" else (1e-6, 1e6)
        true = effect(scale, rate, shift)
        margins = {"lower": (true, far[1]), "higher": (far[0], true)}.get(name)
        table = fit(scale, sizes, counts, min_effect=margins)
        ratio, score = usual_tests(scale, sizes, counts).mean(axis=1)
        found |= {name or "size": claims(table), f"LR {name}": ratio, f"MH {name}": score}
        if name:
            found[f"equal {name}"] = (table["level_equal"] <= 0.05).mean()
    if scale in ("difference", "risk"):  # the marginal risks are equal, but no stratum's are
        sizes, counts = draw(design, scale, rates(design, scale, 0, wrong=True), trials, rng)
        found["wrong model"] = claims(fit(scale, sizes, counts))
    return found


def enumerated(share: float) -> dict[str, float]:
    """Exact figures for a rate ratio, where every stratum splits its exposure alike.

    A margin or a null only changes the split that the events expect, so one fit serves for all.
    """
    counts = np.indices((42, 42)).reshape(2, -1).T
    split, means = np.array([1 - share, share]), (5, 7, 10, 14, 20)

    def chances(mean: float, ratio: float = 1.0) -> Array:
        return stats.poisson.pmf(counts, mean * split * [1, ratio]).prod(axis=1)

    effects = [(mean, ratio) for mean in means for ratio in (1 / 4, 1 / 2, 2)]
    used = [chances(mean) for mean in means] + [chances(*each) for each in effects]
    counts = counts[np.max(used, axis=0) > 1e-4]
    events = np.stack([counts, 0 * counts], axis=1)  # a second stratum, or the test would be exact
    trial, stratum, arm = np.indices(events.shape).reshape(3, -1)
    table = {"y": events.ravel(), "t": split[arm], "arm": arm, "s": stratum, "trial": trial}
    model = cbm.Model("y / t ~ C(arm) + C(s) | trial", distribution="poisson", multiplicity="none")
    levels = model.fit(table).to_pandas()[["level_lower", "level_higher"]].to_numpy().T
    expected = counts.sum(axis=1, keepdims=True) * split + 1e-300
    usual = 2 * special.xlogy(counts, counts / expected), (counts - expected) ** 2 / expected
    claimed = np.array([(levels <= 0.05).any(axis=0), *(np.sum(usual, axis=2) > 3.8415)])
    sizes = {mean: claimed @ chances(mean) for mean in means}
    losses = [(1.0 * claimed[1:] - claimed[0]) @ chances(*each) for each in effects]
    kept = [sizes[mean][1:] <= 0.055 for mean, _ in effects]
    return {
        **dict(zip(("size", "LR size", "MH size"), np.max([*sizes.values()], axis=0), strict=True)),
        "equal": max(((levels <= 0.1) @ chances(mean)).max() for mean in means),
        **dict(zip(("under LR", "under MH"), np.max(np.multiply(losses, kept), 0), strict=True)),
    }


def main(trials: int = 10, scales: Sequence[str] = ("odds",)) -> None:
    if "exact" in scales:
        table = pd.DataFrame({share: enumerated(share) for share in (0.5, 0.3, 0.1, 0.05)}).T
        print(f"Worst percent by share, at 5 to 20 events\n{(100 * table).round(1).to_string()}")
    designs = [each for each in DESIGNS if str(each[0]) in scales] or DESIGNS
    for scale in (each for each in scales if each in SCALES):
        rng = np.random.default_rng(25)
        found = {x: study(x, scale, trials, rng, right="wrong" not in scales) for x in designs}
        table = pd.DataFrame(found).T
        table.index.names = ["events", "n", "strata", "share"]
        print(f"\n{scale}: percent of {trials} trials\n{(100 * table).round(1).to_string()}")


if __name__ == "__main__":
    main(int(sys.argv[1]), sys.argv[2:] or [*SCALES, "exact"]) if sys.argv[1:] else main()
