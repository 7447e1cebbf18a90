"""The compound multinomial test."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from cbmframe import checks
from cbmframe.counts.analysis import Plan, analyse, choose
from cbmframe.counts.calibration import METHODS, MOST_DRAWS
from cbmframe.counts.design import Design
from cbmframe.counts.disparities import NAMES, Disparity, named
from cbmframe.counts.laws import SMALLEST
from cbmframe.errors import DataError, OptionError, quoted
from cbmframe.estimators import compound_settings
from cbmframe.formula.parser import parse_formula
from cbmframe.reduction.counts import CountTable, check_formula, read_counts
from cbmframe.results.compound import CompoundResult

Statistic = str | float | Callable[[Any], Any]

_MOST_ALTERNATIVES = 1_000_000


class CompoundTest:
    """Test whether category counts, in any number of classes, fit their expected shares.

    Parameters
    ----------
    formula : str
        ``"count ~ category | class"`` for a row for each count, ``"~ category | class"`` for a row
        for each observation, or ``"a + b + c ~ class"`` for a column for each category. The class
        may be left out.
    expected : str or mapping, optional
        A column of shares, a mapping from category to share, or a mapping of those by class.
        Percentages and expected counts also serve. By default the shares are equal.
    statistic : str, float or callable, default "pearson"
        "pearson", "likelihood-ratio", "cressie-read", "freeman-tukey", "reverse-likelihood",
        "neyman", "bounded" or "gaussian"; a power a, which is scipy's lambda + 1; a function of
        the ratio of observed to expected; or "optimal", the most powerful of `candidates`.
    method : str, default "auto"
        How the p-value is found: "exact", "moments", "simulate", or the large-sample laws "A",
        "B", "C" and "D". "auto" takes one of the first three that holds its size on the table.
    alpha : float, default 0.05
        The chance of rejecting a true hypothesis.
    n_resamples : int, default 9999
        The draws behind a simulated p-value. "auto" takes more for an alpha below 0.05.
    rng : int or numpy.random.Generator, default 0
        The seed of those draws. A generator is drawn from once, here, so every fit repeats.
    gaussian_scale : float, default 1.0
        The constant c of the "gaussian" disparity, 1 - exp(-c (t - 1)^2).
    candidates : sequence, optional
        The statistics that "optimal" compares; by default, the named ones that allow a zero count.
    n_alternatives : int, default 100
        The number of random alternatives on which "optimal" measures their power.

    Examples
    --------
    >>> peas = {"colour": ["yellow", "green"], "seeds": [6022, 2001]}
    >>> test = CompoundTest("seeds ~ colour", expected={"yellow": 0.75, "green": 0.25})
    >>> test.fit(peas).reject
    False
    """

    def __init__(
        self,
        formula: str,
        *,
        expected: str | Mapping[Any, Any] | None = None,
        statistic: Statistic = "pearson",
        method: str = "auto",
        alpha: float = 0.05,
        n_resamples: int = 9999,
        rng: int | np.random.Generator | None = 0,
        gaussian_scale: float = 1.0,
        candidates: Iterable[Statistic] | None = None,
        n_alternatives: int = 100,
        **unknown: Any,
    ) -> None:
        checks.no_unknown_options(unknown, CompoundTest.__init__)
        self._formula = parse_formula(formula)
        self._expected = compound_settings.expected(expected)
        check_formula(self._formula, self._expected)
        scale = checks.positive("gaussian_scale", gaussian_scale)
        self._plan = Plan(
            disparities=compound_settings.disparities(statistic, candidates, scale),
            optimise=compound_settings.is_optimal(statistic),
            method=checks.choice("method", method, METHODS),
            alpha=checks.probability("alpha", alpha),
            resamples=_at_most("n_resamples", n_resamples, MOST_DRAWS),
            alternatives=_at_most("n_alternatives", n_alternatives, _MOST_ALTERNATIVES),
            seed=compound_settings.seed(rng),
        )
        if self._plan.alpha < SMALLEST:
            raise OptionError(f"alpha must be at least {SMALLEST:g}, the smallest p-value given.")
        if scale != 1 and all(each.name != "gaussian" for each in self._plan.disparities):
            raise OptionError('gaussian_scale has no effect without statistic="gaussian".')

    def __repr__(self) -> str:
        plan = self._plan
        statistic = "optimal" if plan.optimise else plan.disparities[0].name
        return (
            f"<CompoundTest {self._formula.text!r}: statistic {statistic}, method {plan.method}, "
            f"alpha {plan.alpha:g}>"
        )

    def fit(self, data: Any, **file_options: Any) -> CompoundResult:
        """Test the counts.

        Parameters
        ----------
        data
            A pandas, polars or PyArrow table, a dict of columns, a lazy frame, or a file's path.
        **file_options
            The keywords of `cbmframe.read`, for a path.

        Returns
        -------
        CompoundResult
            The p-value and verdict, and where the counts depart from the hypothesis.
        """
        table = read_counts(data, self._formula, self._expected, file_options)
        design = Design.of_counts(table.counts, table.starts, table.shares)
        disparity, selection = choose(design, self._plan)
        _check_finite(table, design, disparity)
        findings = analyse(design, table.counts, disparity, self._plan, selection)
        return CompoundResult(self._formula.text, table, findings)


def _at_most(name: str, value: Any, most: int) -> int:
    if checks.whole(name, value) > most:
        raise OptionError(f"{name} can be at most {most:,}, not {int(value):,}.")
    return int(value)


def _check_finite(table: CountTable, design: Design, disparity: Disparity) -> None:
    if not disparity.finite_at_zero and not table.counts.all():
        finite = ", ".join(f'"{name}"' for name in NAMES if named(name).finite_at_zero)
        raise DataError(
            f"The count of {table.cell_name(int(table.counts.argmin()))} is 0, and the statistic "
            f"{quoted(disparity.name)} is infinite at an empty cell. These work: {finite}, and "
            "any power above 0."
        )
    terms = disparity.terms(table.counts, design.expected)
    if not terms.max() < 1e300 / len(terms):
        raise DataError(
            f"The statistic {quoted(disparity.name)} is too large to compute at "
            f"{table.cell_name(int(terms.argmax()))}. Use one that grows more slowly, such as "
            'statistic="likelihood-ratio".'
        )
