"""The compound multinomial test."""

from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from numbers import Real
from typing import Any, Literal, cast, get_args

import numpy as np

from cbmframe import checks
from cbmframe.comparisons.compound import compare_counts
from cbmframe.counts.analysis import CompoundSpec
from cbmframe.counts.disparities import NAMES, CustomDisparity, Disparity, Power, Statistic, named
from cbmframe.counts.laws import SMALLEST
from cbmframe.counts.methods import METHODS, MOST_DRAWS, MethodName
from cbmframe.errors import OptionError, quoted
from cbmframe.formula.parser import parse_formula
from cbmframe.reduction.counts import check_formula, read_counts
from cbmframe.reduction.shares import ByCategory, Expected
from cbmframe.results.compound import CompoundResult

_MOST_ALTERNATIVES = 1_000_000
_MAPPING = 'a mapping from categories to shares, such as {"yes": 0.8, "no": 0.2}'


@dataclass(frozen=True, repr=False, eq=False)
class CompoundTest(checks.NamedOptions):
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

    formula: str
    _: KW_ONLY
    expected: str | Mapping[Any, Any] | None = None
    statistic: Statistic | Literal["optimal"] = "pearson"
    method: MethodName = "auto"
    alpha: float = 0.05
    n_resamples: int = 9999
    rng: checks.Seed = 0
    gaussian_scale: float = 1.0
    candidates: Iterable[Statistic] | None = None
    n_alternatives: int = 100
    _spec: CompoundSpec = field(init=False)

    def __post_init__(self) -> None:
        formula, expected = parse_formula(self.formula), _expected(self.expected)
        check_formula(formula, expected)
        scale = checks.positive("gaussian_scale", self.gaussian_scale)
        optimise = isinstance(self.statistic, str) and self.statistic == "optimal"
        if self.candidates is not None and not optimise:
            raise OptionError('candidates are compared only with statistic="optimal". Add that.')
        given = self.candidates
        several = isinstance(given, Iterable) and not isinstance(given, str)
        candidates = None if given is None else tuple(given) if several else (given,)
        spec = CompoundSpec(
            disparities=_candidates(candidates, scale)
            if optimise
            else (_disparity("statistic", self.statistic, scale, (*NAMES, "optimal")),),
            optimise=optimise,
            method=METHODS.get(checks.choice("method", self.method, get_args(MethodName))),
            alpha=checks.probability("alpha", self.alpha),
            resamples=_at_most("n_resamples", self.n_resamples, MOST_DRAWS),
            alternatives=_at_most("n_alternatives", self.n_alternatives, _MOST_ALTERNATIVES),
            seed=checks.seed(self.rng),
        )
        if spec.alpha < SMALLEST:
            raise OptionError(f"alpha must be at least {SMALLEST:g}, the smallest p-value given.")
        if scale != 1 and all(each.name != "gaussian" for each in spec.disparities):
            raise OptionError('gaussian_scale has no effect without statistic="gaussian".')
        vars(self).update(expected=expected, candidates=candidates, rng=spec.seed, _spec=spec)

    def __repr__(self) -> str:
        statistic = "optimal" if self._spec.optimise else self._spec.disparities[0].name
        settings = f"statistic {statistic}, method {self.method}, alpha {self._spec.alpha:g}"
        return f"<CompoundTest {self.formula!r}: {settings}>"

    def fit(self, data: object, **file_options: object) -> CompoundResult:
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
        formula = parse_formula(self.formula)
        table = read_counts(data, formula, cast(Expected, self.expected), file_options)
        return CompoundResult(compare_counts(formula.text, table, self._spec))


def _at_most(name: str, value: int, most: int) -> int:
    if checks.whole(name, value) > most:
        raise OptionError(f"{name} can be at most {most:,}, not {int(value):,}.")
    return int(value)


def _expected(value: Any) -> Expected:
    """None, a column's name, or a private copy of a mapping or of a mapping of mappings."""
    if value is None or isinstance(value, str):
        return value
    if hasattr(value, "columns"):
        raise OptionError(
            'expected cannot be a table. With classes as its index, give table.to_dict("index"); '
            "or join the shares to the data, and name their column."
        )
    entries = _entries("expected", value)
    if not any(hasattr(each, "items") for each in entries.values()):
        return _shares("expected", entries)
    return {key: _shares(f"expected[{quoted(key)}]", each) for key, each in entries.items()}


def _entries(name: str, value: Any) -> dict[object, Any]:
    if not hasattr(value, "items") or not len(value):
        column = "a column's name or " if name == "expected" else ""
        raise OptionError(
            f"{name} must be {column}{_MAPPING}, not {quoted(value)}. Shares are matched by "
            "label, never by position."
        )
    entries = dict(value.items())
    if len(entries) < len(value):
        raise OptionError(f"{name} has a label twice. Give each one once.")
    return entries


def _shares(name: str, value: Any) -> ByCategory:
    shares = {}
    for key, share in _entries(name, value).items():
        if type(share) is not float or not 0 <= share < np.inf:
            share = checks.number(f"{name}[{quoted(key)}]", share)
            if share < 0:
                raise OptionError(f"{name}[{quoted(key)}] is {share:g}, but cannot be negative.")
        shares[key] = share
    return shares


def _candidates(candidates: Iterable[object] | None, scale: float) -> tuple[Disparity, ...]:
    if candidates is None:
        every = (named(name, scale) for name in NAMES)
        return tuple(each for each in every if each.finite_at_zero)
    found = [_disparity("candidates", each, scale, NAMES) for each in candidates]
    if not found:
        raise OptionError('candidates is empty. List some, such as ["pearson", "bounded", 1.5].')
    for place, each in enumerate(found, 1):
        if isinstance(each, CustomDisparity) and each.name in (o.name for o in found[: place - 1]):
            each.name += f" ({place})"
    return tuple(dict.fromkeys(found))


def _disparity(option: str, value: object, scale: float, names: tuple[str, ...]) -> Disparity:
    if isinstance(value, Real):
        return Power(checks.number(option, value))
    if callable(value):
        return CustomDisparity(value)
    return named(checks.choice(option, value, names), scale)
