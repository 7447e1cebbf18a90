"""Models, ranks and planned looks, beside statsmodels, scipy and, where it is installed, R."""

import shutil
import subprocess
import tempfile
import timeit
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import cbmframe as cbm
from benchmarks.harness import Figure, peak_megabytes, race

ROOT = Path(__file__).parents[1]
_MIXED = "y ~ arm + x + (1 | id)"


def _seconds_in_r(package: str, setup: str, work: str) -> float | None:
    """The time of the work alone, or None without R or the package."""
    if shutil.which("Rscript") is None:
        return None
    code = f"suppressMessages(library({package})); {setup}; cat(system.time({work})[['elapsed']])"
    run = subprocess.run(["Rscript", "-e", code], capture_output=True, text=True)
    return None if run.returncode else float(run.stdout.split()[-1])


def _best(work: Callable[[], object]) -> float:
    return min(timeit.repeat(work, number=1, repeat=2))


def _table(model: cbm.Model, rows: object) -> object:
    return model.fit(rows).to_pandas()


def _crossed() -> Iterator[Figure]:
    rng, size = np.random.default_rng(0), 70_000
    pupil, tutor, arm = rng.integers([[3000], [1100], [2]], size=(3, size))
    y = rng.normal(size=size) + rng.normal(0, 0.3, 3000)[pupil] + rng.normal(0, 0.5, 1100)[tutor]
    rows = pd.DataFrame({"y": y, "arm": np.array(["a", "b"])[arm], "pupil": pupil, "tutor": tutor})
    formula = "y ~ arm + (1 | pupil) + (1 | tutor)"
    with tempfile.TemporaryDirectory() as folder:
        rows.to_csv(path := Path(folder, "rows.csv"), index=False)
        theirs = _seconds_in_r(
            "lmerTest", f"d <- read.csv('{path}')", f"summary(lmer({formula}, d))"
        )
    if theirs is not None:
        work = "A mixed model with its df, 70,000 rows in two crossed factors"
        ours = _best(partial(_table, cbm.Model(formula), rows))
        yield Figure(work, "lmerTest", ours, theirs, required=0.3, goal=0.1)


def _split_plot() -> Iterator[Figure]:
    import statsmodels.formula.api as smf

    oats = pd.read_csv(ROOT / "examples/data/oats.csv").rename(columns={"yield": "y"})
    fixed, plots = "y ~ variety * C(nitrogen)", {"plot": "0 + C(variety)"}
    times = race(
        lambda: _table(cbm.Model(f"{fixed} + (1 | block / variety)"), oats),
        lambda: smf.mixedlm(fixed, oats, "1", groups="block", vc_formula=plots).fit().pvalues,
    )
    work = "A split plot of 72 rows, from frame to table"
    yield Figure(work, "statsmodels' `mixedlm`", *times, required=0.5, goal=0.1)


def _random_levels() -> Iterator[Figure]:
    from benchmarks.designs import clustered_table

    work = "A mixed model, a million rows in 10,000 levels"
    peak = peak_megabytes(
        f"import sys; sys.path.insert(0, {str(ROOT)!r}); import cbmframe\n"
        "from benchmarks.designs import clustered_table\n"
        f"cbmframe.Model({_MIXED!r}).fit(clustered_table(1_000_000, 10_000))"
    )
    yield Figure(f"{work}: peak memory", "1 GB", peak, 1000, required=1, unit="MB")
    tables = clustered_table(1_000_000, 10_000), clustered_table(100_000, 1_000)
    times = race(*(partial(_table, cbm.Model(_MIXED), each) for each in tables), rounds=2)
    yield Figure(work, "a tenth of both", *times, required=12)


def _logistic() -> Iterator[Figure]:
    import statsmodels.api as sm

    rng, size = np.random.default_rng(0), 1_000_000
    rows = pd.DataFrame({"x": rng.normal(size=size)})
    for name, levels in {"a": "pq", "b": "klmn", "c": "uvwxy"}.items():
        rows[name] = pd.Categorical.from_codes(rng.integers(len(levels), size=size), list(levels))
    rows["y"] = 1.0 * (rng.logistic(size=size) < rows["x"] / 2 - 1)
    formula = "y ~ a + b + c + x"
    times = race(
        partial(_table, cbm.Model(formula, scale="odds"), rows),
        lambda: sm.GLM.from_formula(formula, rows, family=sm.families.Binomial()).fit().bse,
        rounds=2,
    )
    work = "A logistic model, a million rows, three factors and a covariate"
    yield Figure(work, "statsmodels' `glm`", *times, required=0.5, goal=0.1)


def _ratings() -> Iterator[Figure]:
    from scipy.stats import brunnermunzel

    stars, arm = np.random.default_rng(0).integers([[5], [2]], size=(2, 10_000_000))
    rows, groups = pd.DataFrame({"stars": stars, "arm": arm}), (stars[arm == 0], stars[arm == 1])
    test = cbm.DirectionalTest("stars ~ arm", scale="superiority")
    times = race(partial(test.fit, rows), partial(brunnermunzel, *groups), rounds=3)
    work = "Superiority, 10 million ratings"
    yield Figure(work, "`scipy.stats.brunnermunzel`", *times, required=0.2, goal=0.03)

    test = cbm.DirectionalTest("stars ~ arm", min_effect=0.002)
    studies = [test.interim(2 * len(rows), 14) for _ in range(6)]
    times = race(lambda: studies.pop().look(rows), partial(test.fit, rows), rounds=5)
    work = "A planned look at 10 million rows, with 14 looks"
    yield Figure(work, "our own `fit`", *times, required=1.5, goal=1.1)


def _design() -> Iterator[Figure]:
    theirs = _seconds_in_r(
        "rpact",
        "NULL",
        "getDesignGroupSequential(kMax = 10, alpha = 0.05, beta = 0.05, sided = 2, "
        "typeOfDesign = 'PT', deltaPT1 = 0.33, deltaPT0 = 0.33)",
    )
    if theirs is not None:
        # Designs are cached, so each has an alpha of its own.
        tests = [cbm.DirectionalTest("y ~ g", min_effect=1, alpha=each) for each in (0.05, 0.051)]
        ours = _best(lambda: tests.pop().interim(1000, 10).boundaries())
        peer = "rpact's Pampallona-Tsiatis design"
        yield Figure("An optimal design of 10 looks", peer, ours, theirs, required=1, goal=0.1)


def run() -> Iterator[Figure]:
    """Every figure for models."""
    for part in (_crossed, _split_plot, _random_levels, _logistic, _ratings, _design):
        yield from part()
