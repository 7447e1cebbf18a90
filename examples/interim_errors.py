"""The error rates and sizes of planned looks, from raw rows: the tables of docs/error-rates.md.

    python examples/interim_errors.py [STUDIES [NAME ...]]

STUDIES are simulated at no effect and at each margin, as the `|` labels of one table.
"""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.special import ndtri

import cbmframe as cbm

Columns = dict[str, Any]
# Planned at fifths: the first is late, one is skipped, two are close, and the last overruns.
UNEVEN = (0.3, 0.55, 0.65, 1.1)
FIFTHS = (0.2, 0.4, 0.6, 0.8, 1.0)


class Case(NamedTuple):
    """`draw` gives columns shaped (study, row), from each study's sign: -1, 0 or 1 margin.

    A look sees the first rows of each study. Revised outcomes are a function of the look's time.
    """

    estimator: Any
    units: int
    draw: Callable[..., Columns]
    rows_each: int = 1
    revised: bool = False
    cost: int = 1  # slow fits get so many times fewer studies


def directional(formula: str, **options: Any) -> cbm.DirectionalTest:
    return cbm.DirectionalTest(f"{formula} | study", multiplicity="none", **options)


def normal(margin: float) -> Callable[..., Columns]:
    def draw(rng: Generator, sign: np.ndarray, row: np.ndarray) -> Columns:
        return {"arm": row % 2, "y": rng.normal(sign * margin * (row % 2))}

    return draw


def covariate(rng: Generator, sign: np.ndarray, row: np.ndarray) -> Columns:
    before = rng.normal(size=(len(sign), row.size))
    return {"arm": row % 2, "x": before, "y": rng.normal(2 * before + sign * 0.75 * (row % 2))}


def conversions(rng: Generator, sign: np.ndarray, row: np.ndarray) -> Columns:
    arm = row % 10 == 9
    return {"arm": arm * 1, "y": rng.random((len(sign), row.size)) < 0.3 + sign * 0.2 * arm}


def revenue(rng: Generator, sign: np.ndarray, row: np.ndarray) -> Columns:
    shape = len(sign), row.size
    spent = (rng.random(shape) < 0.5) * rng.lognormal(0, 0.8, shape)
    return {"arm": row % 2, "y": spent * 1.8 ** (sign * (row % 2))}


def ratio_of_sums(rng: Generator, sign: np.ndarray, row: np.ndarray) -> Columns:
    shape = len(sign), row.size
    views = 1 + rng.poisson(rng.gamma(2, 2, shape))
    rate = rng.beta(3, 7, shape) * 1.7 ** (
        np.minimum(sign * (row % 2), 0) - (sign > 0) * (1 - row % 2)
    )
    return {"arm": row % 2, "clicks": rng.binomial(views, rate), "views": views}


def clusters(rng: Generator, sign: np.ndarray, row: np.ndarray) -> Columns:
    school = row // 4
    effects = rng.normal(0, 0.7, (len(sign), school.max() + 1))[:, school]
    return {"arm": school % 2, "school": school, "y": rng.normal(effects + sign * (school % 2))}


def drifting(rng: Generator, sign: np.ndarray, row: np.ndarray) -> Columns:
    arm = rng.integers(2, size=(len(sign), row.size))
    return {"arm": arm, "y": rng.normal(1.5 * row / row.size + sign * 0.65 * arm)}


def accumulating(rng: Generator, sign: np.ndarray, row: np.ndarray) -> Columns:
    """Each visitor goes on spending at a rate of their own, until the final look."""
    shape, arrival = (len(sign), row.size), row / row.size
    rate = rng.gamma(1.0, 1.0, shape) * 1.8 ** (sign * (row % 2))
    orders = rng.gamma(2.0, 0.5, (3, *shape)) * rate
    delays = rng.exponential(0.3, (3, *shape))
    return {"arm": row % 2, "y": lambda t: (orders * (arrival + delays < t)).sum(axis=0)}


def maturing(rng: Generator, sign: np.ndarray, row: np.ndarray) -> Columns:
    """A row's effect grows with its age, and reaches the margin only after the total."""
    noise, arrival = rng.normal(size=(len(sign), row.size)), row / row.size
    effect = sign * 0.65 * (row % 2)
    return {"arm": row % 2, "y": lambda t: noise + effect * np.clip((t - arrival) / 2, 0, 1)}


LIFT = (1 / 1.8, 1.8)
CASES = {
    "A covariate": Case(directional("y ~ arm + x", min_effect=0.75), 120, covariate, cost=2),
    "Only 24 rows": Case(directional("y ~ arm", min_effect=1.8), 24, normal(1.8)),
    "Conversions at 90/10": Case(directional("y ~ arm", min_effect=0.2), 1000, conversions),
    "Skewed revenue": Case(directional("y ~ arm", scale="ratio", min_effect=LIFT), 600, revenue),
    "A ratio of sums": Case(
        directional("clicks / views ~ arm", scale="ratio", min_effect=(1 / 1.7, 1.7)),
        200,
        ratio_of_sums,
    ),
    "Clusters": Case(
        directional("y ~ arm", cluster="school", min_effect=1), 60, clusters, 4, cost=4
    ),
    "A mixed model": Case(
        cbm.Model("y ~ C(arm) + (1 | school) | study", min_effect=1, multiplicity="none"),
        60,
        clusters,
        4,
        cost=4,
    ),
    "A drifting mean": Case(directional("y ~ arm", min_effect=0.65), 200, drifting),
    "Revised: revenue that accumulates": Case(
        directional("y ~ arm", scale="ratio", min_effect=LIFT), 300, accumulating, revised=True
    ),
    "Revised: an effect that matures": Case(
        directional("y ~ arm", min_effect=0.65), 200, maturing, revised=True
    ),
}


def simulate(case: Case, studies: int, times: tuple = UNEVEN, boundary: str = "optimal") -> tuple:
    """The decisions and the fractions of the total used, shaped (sign, study), and the result."""
    rng, sign = np.random.default_rng(0), np.repeat([-1, 0, 1], studies)[:, None]
    ends = [round(case.units * time) * case.rows_each for time in times]
    columns = case.draw(rng, sign, np.arange(ends[-1])) | {"study": np.arange(len(sign))[:, None]}
    total = case.units * len(sign)
    study = case.estimator.interim(total, 5, boundary=boundary, revised=case.revised)
    looks = [(end, end / ends[-1], False) for end in ends]
    for end, time, final in looks + [(ends[-1], np.inf, True)] * case.revised:
        table = {
            name: np.broadcast_to(x(time) if callable(x) else x, (len(sign), ends[-1]))[:, :end]
            for name, x in columns.items()
        }
        result = study.look({name: x.ravel() for name, x in table.items()}, final=final)
    table = result.to_pandas()
    decision, used = (table[x].to_numpy().reshape(3, -1) for x in ("decision", "n_used"))
    return decision, used / total, result


def errors(case: Case, studies: int) -> tuple:
    """False claims at no effect, false "equal" at each margin, and right decisions."""
    decision, _, result = simulate(case, max(studies // case.cost, 1))
    claims = np.isin(decision[1], ["lower", "higher"]).mean()
    right = (decision == [["lower"], ["equal"], ["higher"]]).mean()
    return claims, (decision[::2] == "equal").mean(axis=1), right, decision.shape[1], result


def sizes(studies: int, boundary: str = "optimal") -> tuple:
    """Mean sizes over the fixed sample that always decides, and the right decision's chances."""
    fixed = 250
    margin = 2 * ndtri(0.975) * np.sqrt(4 / fixed)
    case = Case(directional("y ~ arm", min_effect=margin), round(1.2 * fixed), normal(margin))
    decision, used, _ = simulate(case, studies, FIFTHS, boundary)
    right = decision == [["lower"], ["equal"], ["higher"]]
    return 1.2 * used[1].mean(), 1.2 * used[::2].mean(), right[1].mean(), right[::2].mean()


if __name__ == "__main__":
    studies, names = int(sys.argv[1]) if sys.argv[1:] else 40, sys.argv[2:]
    for boundary in (
        ("optimal", "obrien-fleming", "pocock") if "sizes" in (names or ["sizes"]) else ()
    ):
        none, margin, equal, claim = sizes(studies, boundary)
        mean = (none + 2 * margin) / 3
        print(f"| {boundary} | {none:.2f} | {margin:.2f} | {mean:.3f} | {equal:.1%}, {claim:.1%} |")
    for name, case in CASES.items():
        if not names or any(each in name for each in names):
            claims, equal, right, count, _ = errors(case, studies)
            equals = " and ".join(f"{each:.1%}" for each in equal)
            print(f"| {name} | {count:,} | {claims:.1%} | {equals} | {right:.0%} |", flush=True)
