"""The compound multinomial test."""

from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from dataclasses import KW_ONLY, dataclass, field
from numbers import Real
from typing import Any, Literal, TypeGuard, get_args

import numpy as np

from cbmframe import checks, limits
from cbmframe.comparisons.compound import CountQuestion, compare_counts
from cbmframe.comparisons.count_hypotheses import LAWS, DiscreteLaw, LawName
from cbmframe.counts.analysis import CompoundSpec
from cbmframe.counts.disparities import NAMES, CustomDisparity, Disparity, Power, Statistic, named
from cbmframe.counts.laws import SMALLEST
from cbmframe.counts.methods import METHODS, MOST_DRAWS, MethodName
from cbmframe.errors import OptionError, quoted
from cbmframe.formula.parser import parse_formula
from cbmframe.reduction.counts import check_formula
from cbmframe.reduction.shares import ByCategory, Expected
from cbmframe.results.compound import CompoundResult

StatisticChoice = Statistic | Literal["optimal"]

_MOST_ALTERNATIVES = 1_000_000
_REPORT_CODES = {10: 'statistic="bounded"', 20: "a function", 30: 'statistic="optimal"'}
_MAPPING = 'a mapping from categories to shares, such as {"yes": 0.8, "no": 0.2}'


@dataclass(frozen=True, repr=False, eq=False)
class CompoundTest(checks.NamedOptions):
    """Test whether category counts, in any number of classes, fit given or fitted shares.

    Parameters
    ----------
    formula : str
        ``"count ~ category | class"`` for a row for each count, ``"~ category | class"`` for a row
        for each observation, or ``"a + b + c ~ class"`` for a column for each category. The class
        may be left out.
    expected : str, mapping or frozen discrete law, optional
        Fixed shares: a column's name, a mapping from category to share or a mapping of those by
        class, "benford", or a law such as ``scipy.stats.poisson(2)``. By default they are equal.
        Fitted shares: "independence" (or "homogeneity"), "hardy-weinberg", "poisson", "binomial".
    trials : int, optional
        The number of trials behind each value, which "binomial" needs.
    min_effect : float, optional
        With fixed shares, the smallest gap in a share that matters. It allows the decision "equal".
    statistic : str, float, callable or a list of them, default "pearson"
        "pearson", "likelihood-ratio", "cressie-read", "freeman-tukey", "reverse-likelihood",
        "neyman", "bounded" or "gaussian"; a power a, which is scipy's lambda + 1; a function of
        the ratio of observed to expected; or "optimal", the most powerful of `candidates`.
        The first of a list decides, and the result's `statistics()` has them all.
    method : str, default "auto"
        How the p-value is found: "exact", "moments", "simulate", or the large-sample laws "A",
        "B", "C" and "D". "auto" takes the quickest that holds its size on the table.
    alpha, beta : float, default 0.05
        Bounds on the chance of rejecting a true hypothesis, and of a false "equal".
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

    References
    ----------
    .. [1] Cressie and Read (1984), "Multinomial goodness-of-fit tests".
    .. [2] The DIFEM research report on testing compound hypotheses, with its programs COMPOTEST and
       EOTEST.

    Examples
    --------
    >>> peas = {"colour": ["yellow", "green"], "seeds": [6022, 2001]}
    >>> test = CompoundTest("seeds ~ colour", expected={"yellow": 0.75, "green": 0.25})
    >>> test.fit(peas).reject
    False
    >>> votes = {"town": ["Ash", "Elm"], "yes": [30, 12], "no": [10, 28]}
    >>> CompoundTest("yes + no ~ town", expected="independence").fit(votes).decision
    'differ'
    """

    formula: str
    _: KW_ONLY
    expected: LawName | str | Mapping[Any, Any] | DiscreteLaw | None = None
    trials: int | None = None
    min_effect: float | None = None
    statistic: StatisticChoice | Sequence[StatisticChoice] = "pearson"
    method: MethodName = "auto"
    alpha: float = 0.05
    beta: float = 0.05
    n_resamples: int = 9999
    rng: checks.Seed = 0
    gaussian_scale: float = 1.0
    candidates: Iterable[Statistic] | None = None
    n_alternatives: int = 100
    _question: CountQuestion = field(init=False)

    def __post_init__(self) -> None:
        formula, expected = parse_formula(self.formula), _expected(self.expected)
        check_formula(formula, expected, LAWS)
        if isinstance(self.statistic, Set | Mapping):
            raise OptionError("statistic must be a list, since the first of several decides.")
        asked = _listed(self.statistic)
        vars(self).update(
            expected=expected,
            trials=None
            if self.trials is None
            else checks.whole("trials", self.trials, 1, limits.MAX_CATEGORIES - 1),
            statistic=asked if _is_list(self.statistic) else self.statistic,
            candidates=None if self.candidates is None else _listed(self.candidates),
            rng=(seed := checks.seed(self.rng)),
        )
        if self.trials is not None and expected != "binomial":
            raise OptionError('trials has no effect without expected="binomial".')
        spec = self._specification(asked, seed)
        question = CountQuestion(formula, expected, self.trials, spec, tuple(_notes(spec)))
        vars(self).update(_question=question)

    def _specification(self, asked: tuple[object, ...], seed: int) -> CompoundSpec:
        scale = checks.positive("gaussian_scale", self.gaussian_scale)
        statistics = _disparities("statistic", asked, scale, (*NAMES, "optimal"))
        if self.candidates is not None and None not in statistics:
            raise OptionError('candidates are compared only with statistic="optimal". Add that.')
        finite = [name for name in NAMES if named(name).finite_at_zero]
        listed = finite if self.candidates is None else self.candidates
        candidates = _disparities("candidates", listed, scale, NAMES) if None in statistics else ()
        spec = CompoundSpec(
            statistics=statistics,
            candidates=tuple(filter(None, candidates)),
            method=METHODS.get(checks.choice("method", self.method, get_args(MethodName))),
            alpha=checks.probability("alpha", self.alpha),
            beta=checks.probability("beta", self.beta),
            min_effect=checks.optional(checks.probability, "min_effect", self.min_effect),
            resamples=checks.whole("n_resamples", self.n_resamples, 1, MOST_DRAWS),
            alternatives=checks.whole("n_alternatives", self.n_alternatives, 1, _MOST_ALTERNATIVES),
            seed=seed,
        )
        if spec.alpha < SMALLEST:
            raise OptionError(f"alpha must be at least {SMALLEST:g}, the smallest p-value given.")
        if scale != 1 and named("gaussian", scale) not in (*statistics, *candidates):
            raise OptionError('gaussian_scale has no effect without statistic="gaussian".')
        return spec

    def __repr__(self) -> str:
        spec = self._question.spec
        names = ", ".join(each.name if each else "optimal" for each in spec.statistics)
        settings = f"statistic {names}, method {self.method}, alpha {spec.alpha:g}"
        return f"<CompoundTest {self.formula!r}: {settings}>"

    def fit(self, data: object, **file_options: object) -> CompoundResult:
        """Test the counts.

        Parameters
        ----------
        data : table or path
            A pandas, polars or PyArrow table, a dict of columns, a lazy frame, or a file's path.
        **file_options
            The keywords of `cbmframe.read`, for a path.

        Returns
        -------
        CompoundResult
            The p-value and verdict, and where the counts depart from the hypothesis.
        """
        return CompoundResult(compare_counts(self._question, data, file_options))


def _expected(value: Any) -> Expected | DiscreteLaw:
    """None, a name, a law, or a private copy of a mapping or of a mapping of mappings."""
    if value is None or isinstance(value, str):
        return value
    if hasattr(value, "cdf") and hasattr(value, "support"):
        return _law(value)
    if hasattr(value, "columns"):
        raise OptionError(
            'expected cannot be a table. With classes as its index, give table.to_dict("index"); '
            "or join the shares to the data, and name their column."
        )
    entries = _entries("expected", value)
    if not any(hasattr(each, "items") for each in entries.values()):
        return _shares("expected", entries)
    return {key: _shares(f"expected[{quoted(key)}]", each) for key, each in entries.items()}


def _law(value: object) -> DiscreteLaw:
    example = "a frozen discrete law, such as scipy.stats.poisson(2.5)"
    if not isinstance(value, DiscreteLaw):
        raise OptionError(
            f"A law in expected must be {example}. Bin continuous values, and give a mapping of "
            "their shares."
        )
    try:
        ends = np.array(value.support(), dtype=float)
    except TypeError:
        raise OptionError(
            f'A law in expected must be {example}. To fit its mean, use expected="poisson" or '
            '"binomial".'
        ) from None
    if ends.shape != (2,) or not (ends == ends.round()).all():
        raise OptionError(
            "The law in expected must be one valid law on whole numbers. Check its parameters."
        )
    return value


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


def _is_list(value: object) -> TypeGuard[Iterable[object]]:
    return (
        isinstance(value, Iterable) and not isinstance(value, str) and getattr(value, "ndim", 1) > 0
    )


def _listed(value: object) -> tuple[object, ...]:
    return tuple(value) if _is_list(value) else (value,)


def _disparities(
    option: str, values: Iterable[object], scale: float, names: tuple[str, ...]
) -> tuple[Disparity | None, ...]:
    """Each once, in order. None stands for "optimal"."""
    found: list[Disparity | None] = []
    for place, value in enumerate(values, 1):
        if isinstance(value, Real):
            found.append(Power(checks.number(option, value)))
        elif callable(value):
            custom = CustomDisparity(value)
            if any(each and each.name == custom.name for each in found):
                custom.name += f" ({place})"
            found.append(custom)
        else:
            name = checks.choice(option, value, names)
            found.append(named(name, scale) if name in NAMES else None)
    if not found:
        raise OptionError(f'{option} is empty. List some, such as ["pearson", "bounded", 1.5].')
    return tuple(dict.fromkeys(found))


def _notes(spec: CompoundSpec) -> Iterator[str]:
    for code, meant in _REPORT_CODES.items():
        if Power(code) in (*spec.statistics, *spec.candidates):
            yield (
                f"The statistic {code} was read as a power. The COMPOTEST report uses {code} as a "
                f"code: for what it means there, give {meant}."
            )
    if spec.beta != CompoundTest.beta and spec.min_effect is None:
        yield 'beta has no effect without min_effect, since "equal" is then never decided.'
