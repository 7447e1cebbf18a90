"""The ANOVA paper's three successive differences, under each way of deciding them.

For each difference the result is the chances of lower, equal, higher and undecided, and then the
average number of observations.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy import stats

import cbmframe as cbm
from papers.study import HYPOTHESES, Effort, normal_studies, numbers, published

STEPS = 3
FIXED_RUNS = 4  # for each sequential one, since they cost less
SHARE = {"alpha": 0.05 / STEPS, "beta": 0.05 / STEPS}
COLUMNS = [*HYPOTHESES, "undecided", "expected_n"]
MULTIPLIERS = dict(published("anova_multipliers").to_numpy())
AS_PUBLISHED = {"multipliers": MULTIPLIERS, "as_published": True}


class Step(NamedTuple):
    """The true difference, and the sizes and SDs of its two groups."""

    effect: float
    n: tuple[int, int]
    sd: tuple[float, float]

    def of_means(self) -> "Step":
        """The same step when one observation is the mean of a group's n rows."""
        return self._replace(sd=tuple(np.divide(self.sd, np.sqrt(self.n)).tolist()))

    @property
    def standardised(self) -> float:
        return round(self.effect / float(np.hypot(*self.sd)), 12)


def steps_of(n: str, sigma: str, mu: str) -> list[Step]:
    sizes, sds = tuple(map(int, numbers(n))), numbers(sigma)
    effects = np.diff(numbers(mu)).round(10).tolist()
    return [Step(effects[i], sizes[i : i + 2], sds[i : i + 2]) for i in range(STEPS)]


def _two_groups(**options: object) -> cbm.DirectionalTest:
    return cbm.DirectionalTest("y ~ g", order=[0, 1], **options)


def _simulated(test: cbm.DirectionalTest, step: Step, effort: Effort) -> np.ndarray:
    chances = test.sequential().operating_characteristics(
        step.effect, sd=step.sd, n_resamples=effort.runs, rng=effort.seed_for(step)
    )
    return chances[COLUMNS].to_numpy(copy=True)[0]


@functools.cache
def _known_variance(omega0: float | None) -> dict[float, np.ndarray]:
    """Every step of the tables at once, by the published rule at this ω₀ or else by our defaults.

    With known SDs, only the effect over the SD of one difference matters.
    """
    settings = published("anova_tables")[["n", "sigma", "mu"]].to_numpy()
    steps = [step for setting in settings for step in steps_of(*setting)]
    options = SHARE
    if omega0 is not None:
        steps, options = [*steps, *map(Step.of_means, steps)], AS_PUBLISHED | {"omega0": omega0}
    effects = sorted({step.standardised for step in steps})
    monitor = cbm.DirectionalTest("y ~ 1", sigma=1, **options).sequential()
    chances = monitor.operating_characteristics(effects)[COLUMNS].to_numpy()
    return dict(zip(effects, chances, strict=True))


@functools.cache
def procedure_a(step: Step, variance: str, omega0: float, effort: Effort) -> np.ndarray:
    """The published multipliers. An unknown variance comes from a pilot of n in each group."""
    if variance == "known":
        return _known_variance(omega0)[step.standardised]
    pilot = dict(enumerate(step.n))
    test = _two_groups(variance=variance, split=pilot, omega0=omega0, **AS_PUBLISHED)
    found = _simulated(test, step, effort)
    found[-1] -= max(step.n)
    return found


def default_monitor(step: Step, known: bool, effort: Effort) -> np.ndarray:
    if known:
        return _known_variance(None)[step.standardised]
    # A monitor sees only the differences, so steps with one standardised effect share a run.
    return _unknown_variance(step.standardised, effort)


@functools.cache
def _unknown_variance(standardised: float, effort: Effort) -> np.ndarray:
    return _simulated(_two_groups(**SHARE), Step(standardised, (1, 1), (0.5**0.5,) * 2), effort)


@functools.cache
def default_fixed(n: str, sigma: str, mu: str, known: bool, effort: Effort) -> list[np.ndarray]:
    """All three steps, from raw rows."""
    data = normal_studies(n, sigma, mu, FIXED_RUNS * effort.runs, effort.rng(n, sigma, mu))
    sds = dict(enumerate(numbers(sigma))) if known else None
    result = cbm.Anova("y ~ g | run", sigma=sds, multiplicity="none", **SHARE).fit(data)
    decisions = result.to_polars()["decision"].to_numpy().reshape(-1, STEPS, 1)
    return [np.append(row, np.nan) for row in (decisions == COLUMNS[:-1]).mean(axis=0)]


@functools.cache
def _thresholds(omega0: float, looks: int) -> np.ndarray:
    """At each look: the end of lower, both ends of equal, and the start of higher."""
    test = cbm.DirectionalTest(omega0=omega0, **AS_PUBLISHED)
    result = test.fit_estimates(np.zeros(looks), 1, n=np.arange(1, looks + 1))
    return result.multipliers().threshold.to_numpy().reshape(looks, 4).T


def shrunken_noise(step: Step, omega0: float, looks: int = 100) -> np.ndarray:
    """The published rule, if look j draws its mean afresh with SD se/j, and not se/√j.

    No real data behave so. It is the one model that we found to give the published figures. Its
    looks are independent and its regions do not overlap, so the chances are products.
    """
    look = np.arange(1, looks + 1)
    statistic = stats.norm(step.standardised * np.sqrt(look), 1 / np.sqrt(look))
    lower, start, end, higher = statistic.cdf(_thresholds(omega0, looks))
    stops = np.nan_to_num([lower, end - start, 1 - higher])
    reached = np.cumprod(np.append(1, 1 - stops.sum(axis=0)))
    return np.append(stops @ reached[:-1], [reached[-1], reached.sum()])
