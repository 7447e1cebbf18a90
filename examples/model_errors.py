"""Measure Model's error rates and power from raw rows, when the model is right and when it is not.

    python examples/model_errors.py                  a quick look
    python examples/model_errors.py --runs 1000      the tables of docs/model-methods.md

Each study is fitted by itself, with the defaults. A rate is the largest over the terms of the share
of studies in which that term has any false decision.
"""

import argparse
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from cbmframe import DataError, Model

Noise = Callable[[np.random.Generator, pd.DataFrame], Any]


def crossed(**levels: int) -> pd.DataFrame:
    """Every combination of whole numbers."""
    return pd.DataFrame(itertools.product(*map(range, levels.values())), columns=list(levels))


def groups(*sizes: int) -> pd.DataFrame:
    return pd.DataFrame({"a": np.arange(len(sizes)).repeat(sizes)})


def clusters(count: int, every: int = 2) -> pd.DataFrame:
    """Of 2 to 30 rows. One in `every` is treated."""
    sizes = np.resize([2, 5, 30, 12, 8, 20, 3], count)
    ids = np.arange(count).repeat(sizes)
    return pd.DataFrame({"id": ids, "a": 1 * (ids % every == 0)})


def visits(subjects: int, count: int) -> pd.DataFrame:
    rows = crossed(id=subjects, t=count)
    return rows.assign(a=rows["id"] % 2)


def normal(**sds: float) -> Noise:
    """Errors with SD 1, and an effect for each level of a column, or of several joined by "_"."""

    def draw(rng: np.random.Generator, rows: pd.DataFrame) -> Any:
        found = rng.normal(size=len(rows))
        for name, sd in sds.items():
            level = np.ravel_multi_index(
                rows[name.split("_")].to_numpy().T, [1000] * (name.count("_") + 1)
            )
            level = np.unique(level, return_inverse=True)[1]
            found += rng.normal(0, sd, level.max() + 1)[level]
        return found

    return draw


def slopes(sd: float) -> Noise:
    return lambda rng, rows: (
        normal(id=1)(rng, rows) + rng.normal(0, sd, len(rows))[rows["id"]] * rows["t"]
    )


def wandering(rng: np.random.Generator, rows: pd.DataFrame) -> Any:
    """A random walk over each subject's visits."""
    return rng.normal(size=(rows["id"].nunique(), rows["t"].nunique())).cumsum(axis=1).ravel()


def spreads(*sds: float) -> Noise:
    return lambda rng, rows: rng.normal(size=len(rows)) * np.array(sds)[rows["a"]]


def lognormal(rng: np.random.Generator, rows: pd.DataFrame) -> Any:
    return rng.lognormal(size=len(rows))


@dataclass
class Design:
    """With `dropout`, a subject is likelier to leave after a high value times its arm's number."""

    name: str
    formula: str
    rows: pd.DataFrame
    noise: Noise
    dropout: tuple[int, ...] = ()
    options: dict[str, Any] = field(default_factory=dict)

    def study(self, rng: np.random.Generator, mean: Any = 0.0) -> dict[str, Any]:
        y = np.asarray(self.noise(rng, self.rows) + mean)
        kept = np.ones(len(y), bool)
        if self.dropout:
            table = y.reshape(self.rows["id"].nunique(), -1)
            table = table * np.resize(self.dropout, len(table))[:, None]
            stays = rng.random(table.shape) > 1 / (1 + np.exp(2 - table))
            kept = np.roll(stays, 1, axis=1)
            kept[:, 0] = True
            kept = kept.cumprod(axis=1).ravel() > 0
        return {"y": y[kept], **{name: x.to_numpy()[kept] for name, x in self.rows.items()}}


def errors(design: Design, runs: int) -> dict[str, float]:
    """False claims and false "differ", where nothing has any effect."""
    rng, model = np.random.default_rng(1), Model(f"y ~ {design.formula}", **design.options)
    claims, differs, promised, warned = [], [], [], []
    for _ in range(runs):
        result = model.fit(design.study(rng))
        table = result.to_pandas()
        term = table["term"] if "term" in table else np.zeros(len(table))
        claims.append(
            table["decision"].isin(["lower", "higher"]).groupby(term, observed=True).any()
        )
        differs.append(result.terms()["decision"] == "differ")
        promised.append(result.guaranteed)
        warned.append(any("may vary with" in note for note in result.notes))
    kept, wrong = np.array(promised)[:, None], np.hstack([claims, differs])
    found = {
        "claims": np.mean(claims, axis=0).max(),
        "differ": np.mean(differs, axis=0).max(),
        "guaranteed": kept.mean(),
        "errs while guaranteed": (wrong & kept).mean(axis=0).max(),
        "errs, of those guaranteed": (wrong & kept).sum(axis=0).max() / max(kept.sum(), 1),
        "cautioned": np.mean(warned),
        "errs with no caution either": (wrong & kept).T.dot(1 - np.array(warned)).max() / runs,
    }
    if any(design is each for each in RIGHT):
        found["equal"], found["term equal"] = false_equal(design, runs, rng)
    return found


def false_equal(design: Design, runs: int, rng: np.random.Generator) -> tuple[float, float]:
    """For the comparisons, and for the term, with the first term's last level at the margin.

    The margin is where errors are likeliest: a smaller one is seldom shown, and with a larger one
    a claim comes first.
    """
    formula, name = f"y ~ {design.formula}", design.formula.split()[0].strip("C()")
    x, plain = design.rows[name].to_numpy(), Model(formula, compare=name)
    pilots = [plain.fit(design.study(rng)).to_pandas().iloc[0] for _ in range(min(runs, 15))]
    margin = np.median([2 * stats.t.ppf(0.975, row["df"]) * row["se"] for row in pilots])
    mean = margin * (x == x.max() if design.formula.startswith("C(") else x)
    model, wrong = Model(formula, min_effect=margin, compare=name), []
    for _ in range(runs):
        try:
            result = model.fit(design.study(rng, mean))
        except DataError:  # a whole arm has dropped out before the last visit
            wrong.append([False, False])
            continue
        table = result.to_pandas()
        at_margin = table["group"].astype(str).isin([str(x.max()), "slope"])
        pairs = (table["decision"][at_margin] == "equal").any()
        wrong.append([pairs, result.terms()["decision"].iloc[0] == "equal"])
    return tuple(np.mean(wrong, axis=0))


_ITEMS = crossed(id=12, item=12)
_ITEMS["a"] = _ITEMS["item"] % 2
_PLOTS, _SPLIT = crossed(block=4, a=3, b=4), "C(a) * C(b) + (1 | block / a)"
_RANDOM, _LINE = "C(a) + (1 | id)", pd.DataFrame({"t": np.linspace(0, 1, 40) ** 3})
_MMRM = "C(a) * C(t) + us(t | id)"
RIGHT = [
    Design("4 groups of 3", "C(a)", groups(3, 3, 3, 3), normal()),
    Design("A slope and 3 groups", "t + C(a)", _LINE.assign(a=np.arange(40) % 3), normal()),
    Design("Split plot", _SPLIT, _PLOTS, normal(block=1, block_a=0.7)),
    Design("Split plot, variances at 0", _SPLIT, _PLOTS, normal()),
    Design("6 unequal clusters", _RANDOM, clusters(6), normal(id=0.5)),
    Design("12 unequal clusters", _RANDOM, clusters(12), normal(id=0.3)),
    Design("12 clusters, variance at 0", _RANDOM, clusters(12), normal()),
    Design("100 unequal clusters", _RANDOM, clusters(100, 3), normal(id=0.5)),
    Design("4 conditions in 8 subjects", "C(t) + (1 | id)", visits(8, 4), normal(id=1)),
    Design("Random slopes, 10 subjects", "t * C(a) + (t | id)", visits(10, 5), slopes(0.5)),
    Design("12 subjects by 12 items", f"{_RANDOM} + (1 | item)", _ITEMS, normal(id=1, item=0.5)),
    Design("Dropout, us()", _MMRM, visits(40, 3), wandering, (1, 1)),
    Design("Opposite dropout in the arms, us()", _MMRM, visits(40, 3), wandering, (-1, 1)),
    Design("Dropout, (1 | id)", "C(a) * C(t) + (1 | id)", visits(40, 3), normal(id=1), (1, 1)),
]
WRONG = [
    Design("4 groups of 3, one SD tripled", "C(a)", groups(3, 3, 3, 3), spreads(1, 1, 1, 3)),
    Design("4 groups of 10, one SD doubled", "C(a)", groups(*[10] * 4), spreads(1, 1, 1, 2)),
    Design("4 groups of 10, one SD tripled", "C(a)", groups(*[10] * 4), spreads(1, 1, 1, 3)),
    Design("20, 20 and 5, the last SD tripled", "C(a)", groups(20, 20, 5), spreads(1, 1, 3)),
    Design("Noise grows along a slope", "t", _LINE, lambda r, d: r.normal(0, 1 + 3 * d["t"])),
    Design("Lognormal, 4 groups of 10", "C(a)", groups(*[10] * 4), lognormal),
    Design("Lognormal, 40, 40 and 4", "C(a)", groups(40, 40, 4), lognormal),
    Design("Lognormal, a slope", "t", _LINE, lognormal),
    Design(
        "Lognormal clusters, 5 of 30 treated",
        _RANDOM,
        clusters(30, 6),
        lambda r, d: r.lognormal(size=30)[d["id"]] + r.normal(size=len(d)),
    ),
    Design(
        "Treated clusters vary more, 8 of 32",
        _RANDOM,
        clusters(32, 4),
        lambda r, d: r.normal(size=32)[d["id"]] * (0.5 + d["a"]) + r.normal(size=len(d)),
    ),
    Design("No random slope; its SD is 0.15", "t + (1 | id)", visits(18, 6), slopes(0.15)),
    Design("No random slope; its SD is 0.3", "t + (1 | id)", visits(18, 6), slopes(0.3)),
    Design("No random slope; its SD is 0.6", "t + (1 | id)", visits(18, 6), slopes(0.6)),
    Design("An effect varies by subject", _RANDOM, _ITEMS, normal(id=1, id_a=0.5)),
    Design("A random walk, taken as spherical", "C(t) + (1 | id)", visits(16, 5), wandering),
]


def _t_test(values: Any, weights: Any, critical: Callable[[int], float], axes: int = 1) -> Any:
    """A contrast on the first axis of a complete table, against what its margins leave.

    Values are shaped (run, level, replicate). With two `axes`, replicates are blocks.
    """
    left = values - values.mean(axis=2, keepdims=True)
    if axes == 2:
        left -= left.mean(axis=1, keepdims=True)
    _, levels, n = values.shape
    df = (levels + 1 - axes) * (n - 1)
    se = np.sqrt((left**2).sum(axis=(1, 2)) / df * np.dot(weights, weights) / n)
    return values.mean(axis=2) @ weights / se / critical(df)


def _tukey(levels: int) -> Callable[[int], float]:
    return lambda df: stats.studentized_range.ppf(0.95, levels, df) / 2**0.5


def _ends(levels: int) -> Any:
    return np.eye(levels)[-1] - np.eye(levels)[0]


def _subplots(y: Any) -> Any:
    table = y.reshape(-1, 4, 3, 4)
    left = table - table.mean(axis=3, keepdims=True)
    left -= left.mean(axis=1, keepdims=True)
    se = np.sqrt((left**2).sum(axis=(1, 2, 3)) / 27 * 2 / 12)
    return table.mean(axis=(1, 2)) @ _ends(4) / se / _tukey(4)(27)


def _powers() -> Iterator[tuple[Design, str, Callable[[Any], Any]]]:
    """Each design, the column whose last level is raised, and the usual t over its limit."""
    for k, n in ((4, 3), (8, 6)):
        yield (
            Design(f"All pairs of {k} groups of {n} (Tukey)", "C(a)", groups(*[n] * k), normal()),
            "a",
            lambda y, k=k, n=n: _t_test(y.reshape(-1, k, n), _ends(k), _tukey(k)),
        )
    rows, control = groups(*[4] * 7), {"control": 0}
    yield (
        Design("7 groups of 4, with a control (Dunnett)", "C(a)", rows, normal(), options=control),
        "a",
        # Dunnett's (1964) table, for six comparisons on 21 df.
        lambda y: _t_test(y.reshape(-1, 7, 4), _ends(7), lambda _: 2.79),
    )
    yield (
        Design("2 by 2, with 3 in a cell", "C(a) * C(b)", crossed(a=2, b=2, r=3), normal()),
        "a",
        lambda y: _t_test(y.reshape(-1, 4, 3), np.array([-1, -1, 1, 1]), _tukey(2)),
    )
    yield (
        Design("4 conditions in 8 subjects", "C(a) + (1 | id)", crossed(a=4, id=8), normal(id=1)),
        "a",
        lambda y: _t_test(y.reshape(-1, 4, 8), _ends(4), _tukey(4), 2),
    )
    noise = normal(block=1, block_a=0.7)
    yield (
        Design("Split plot: subplots", _SPLIT, _PLOTS, noise, options={"compare": "b"}),
        "b",
        _subplots,
    )
    yield (
        Design("Split plot: whole plots", _SPLIT, _PLOTS, noise, options={"compare": "a"}),
        "a",
        lambda y: _t_test(y.reshape(-1, 4, 3, 4).mean(3).swapaxes(1, 2), _ends(3), _tukey(3), 2),
    )
    rows = crossed(id=6, r=10).assign(a=lambda d: d["id"] // 3)
    yield (
        Design("6 equal clusters", _RANDOM, rows, normal(id=0.5)),
        "a",
        lambda y: _t_test(y.reshape(-1, 2, 3, 10).mean(3), _ends(2), _tukey(2)),
    )


def power(design: Design, column: str, usual: Callable[[Any], Any], runs: int) -> dict[str, float]:
    """For the last level against the first, at the effect that the usual method finds in 80%."""
    rng, x = np.random.default_rng(2), design.rows[column].to_numpy()
    noise, raised = np.array([design.study(rng)["y"] for _ in range(runs)]), x == x.max()
    start = usual(noise)
    effect = np.quantile((1 - start) / (usual(noise + raised) - start), 0.8) * (1 + 1e-4)
    model, found = Model(f"y ~ {design.formula}", **design.options), 0
    for y in noise + effect * raised:
        table = model.fit(design.rows.assign(y=y)).to_pandas()
        ends = table["group"].astype(str).eq(str(x.max())) & table["reference"].astype(str).eq("0")
        found += table["decision"][ends].iloc[0] == "higher"
    return {"usual": np.mean(usual(noise + effect * raised) > 1), "Model": found / runs}


POWER = list(_powers())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=3, help="studies of each design")
    parser.add_argument("--only", default="", help="a part of a table's or a design's name")
    given = parser.parse_args()
    tables: dict[str, Any] = {
        "power": [(each[0].name, power, each) for each in POWER],
        "right": [(each.name, errors, [each]) for each in RIGHT],
        "wrong": [(each.name, errors, [each]) for each in WRONG],
    }
    for title, cases in tables.items():
        for name, measure, arguments in cases:
            if given.only in f"{title} {name}":
                found = measure(*arguments, given.runs)
                rates = ", ".join(f"{key} {value:.3f}" for key, value in found.items())
                print(f"{title}: {name}: {rates}", flush=True)


if __name__ == "__main__":
    main()
