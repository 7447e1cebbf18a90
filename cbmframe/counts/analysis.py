"""One compound φ-disparity test: its statistic, p-values, residuals and equivalence test."""

import contextlib
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cbmframe.arrays import Bools, Floats, Ints
from cbmframe.counts.cases import Suitability, TableCase, name_case, suitability
from cbmframe.counts.classes import ClassTests
from cbmframe.counts.disparities import Disparity
from cbmframe.counts.eotest import StatisticSelection, select
from cbmframe.counts.equivalence import Decision, Equivalence, decide, equivalence
from cbmframe.counts.laws import NullLaw, SimulatedLaw
from cbmframe.counts.methods import MOMENTS, NullLaws, NullMethod, SizeCheck
from cbmframe.counts.models import NullModel
from cbmframe.errors import DataError

# Conventional: a size is wrong if it is off by this share of alpha, and this many standard errors.
_SIZE_TOLERANCE, _SIZE_ERRORS = 0.2, 3


@dataclass(frozen=True)
class CompoundSpec:
    """What to test with. The first of `statistics` decides.

    A statistic of None is the one that EOTEST picks from `candidates`, and a `method` of None is
    the one that "auto" picks.
    """

    statistics: tuple[Disparity | None, ...]
    candidates: tuple[Disparity, ...]
    method: NullMethod | None
    alpha: float
    beta: float
    min_effect: float | None
    resamples: int
    alternatives: int
    seed: int

    @property
    def is_approximate(self) -> bool:
        """Whether a curve was asked for, whether or not it suits the table."""
        return self.method is not None and self.method.approximate


@dataclass(frozen=True)
class PvalueSource:
    """How the p-value was found, and how far it can be trusted.

    `draws` is 0 without simulation. `check` is the real size of a forced approximation, and
    `unsuited` marks one that is far from alpha or unknown. `floor` is the chance of an infinite
    statistic. `rough` marks a p-value further out than its curve is known to hold, `constant` a
    statistic that takes only one value, and `powerless` a test that no table could fail.
    """

    method: NullMethod
    forced: bool
    draws: int
    check: SizeCheck | None
    unsuited: bool
    floor: float
    rough: bool
    constant: bool
    powerless: bool


@dataclass(frozen=True)
class StatisticTest:
    """One statistic's test of the whole table. Where none could be made, it has no `source`."""

    name: str
    statistic: float
    pvalue: float = math.nan
    critical_value: float = math.nan
    source: PvalueSource | None = None


@dataclass(frozen=True)
class CompoundFindings:
    """The outcome as plain numbers. `contributions` and `adjusted` are by class.

    `tests` has every statistic that was asked for, and the other fields are those of the first.
    """

    model: NullModel
    counts: Floats
    tests: tuple[StatisticTest, ...]
    source: PvalueSource
    alpha: float
    disparity: float
    case: TableCase
    suitability: Suitability
    selection: StatisticSelection | None
    equivalence: Equivalence | None
    terms: Floats
    contributions: Floats
    adjusted: Floats

    @property
    def test(self) -> StatisticTest:
        """The test that decides."""
        return self.tests[0]

    @property
    def reject(self) -> bool:
        """Whether the whole table is rejected."""
        return self.test.pvalue <= self.alpha

    @property
    def decision(self) -> Decision:
        """For the whole table."""
        equal = self.equivalence
        return decide(
            self.test.pvalue / self.alpha, equal.level / equal.beta if equal else math.inf
        )

    @cached_property
    def class_decisions(self) -> list[Decision]:
        """For each class."""
        equal = self.equivalence
        for_equal = equal.adjusted / equal.beta if equal else np.full(len(self.adjusted), np.inf)
        return list(map(decide, (self.adjusted / self.alpha).tolist(), for_equal.tolist()))

    @cached_property
    def rejected(self) -> Bools:
        """Whether each class is rejected by itself."""
        return self.adjusted <= self.alpha

    @cached_property
    def residuals(self) -> Floats:
        """Pearson's residuals."""
        expected = self.model.design.expected
        return (self.counts - expected) / np.sqrt(expected)

    @cached_property
    def standardized(self) -> Floats:
        """Haberman's (1973) adjusted residuals; 0 in a cell that cannot vary."""
        ratios = self.model.variance_ratios()
        return self.residuals / np.sqrt(np.where(ratios > 0, ratios, np.inf))

    def strongest_classes(self, most: int) -> Ints:
        """Every class in order if there is room, and otherwise those that depart most."""
        if len(self.adjusted) <= most:
            return np.arange(len(self.adjusted))
        df = np.maximum(self.model.class_df, 1)
        return np.lexsort(((df - self.contributions) / np.sqrt(df), self.adjusted))[:most]

    def strongest_cells(self, most: int) -> Ints:
        """The cells with the largest standardized residuals, in that order."""
        return np.argsort(-np.abs(self.standardized).round(9), kind="stable")[:most]


def choose(
    model: NullModel, spec: CompoundSpec
) -> tuple[list[Disparity], StatisticSelection | None]:
    """The statistics to use. Only what the null law is conditioned on plays a part."""
    if not spec.candidates:
        return [each for each in spec.statistics if each], None
    arranged, critical = model.arranged()[0], None
    if spec.is_approximate:
        critical = np.full(len(spec.candidates), np.nan)
        for place, candidate in enumerate(spec.candidates):
            with contextlib.suppress(DataError):
                laws = _null_laws(arranged, candidate, spec, np.zeros(len(model.design)))
                critical[place] = laws.by(spec.method)[1].critical_value(spec.alpha)
    settings = spec.alpha, spec.alternatives, spec.resamples, (spec.seed, 1)
    selection = select(arranged, spec.candidates, *settings, critical)
    return [each or spec.candidates[selection.chosen] for each in spec.statistics], selection


def analyse(
    model: NullModel,
    counts: Floats,
    disparities: list[Disparity],
    spec: CompoundSpec,
    selection: StatisticSelection | None,
) -> CompoundFindings:
    """Test counts whose terms, for the first disparity, are all finite."""
    design, first = model.design, disparities[0]
    terms = first.terms(counts, design.expected)
    contributions = design.total(terms)
    arranged, order = model.arranged(ties=contributions)
    laws = _null_laws(arranged, first, spec, contributions[order])
    test, source, law = _tested(laws, float(contributions.sum()), spec)
    adjusted = np.full(len(design), test.pvalue)
    if not model.is_one_test:
        adjusted[order] = _adjusted(laws, law, spec)
    others = [_further_test(model, counts, each, arranged, spec) for each in disparities[1:]]
    margin = spec.min_effect
    return CompoundFindings(
        model=model,
        counts=counts,
        tests=(test, *others),
        source=source,
        alpha=spec.alpha,
        disparity=test.statistic * first.curvature / (2 * float(design.expected.sum())),
        case=name_case(design),
        suitability=suitability(design, counts, spec.alpha),
        selection=selection,
        equivalence=None if margin is None else equivalence(design, counts, margin, spec.beta),
        terms=terms,
        contributions=contributions,
        adjusted=adjusted,
    )


def _null_laws(
    model: NullModel, disparity: Disparity, spec: CompoundSpec, by_class: Floats
) -> NullLaws:
    return NullLaws(model, disparity, spec.alpha, spec.resamples, (spec.seed, 2), by_class)


def _tested(
    laws: NullLaws, statistic: float, spec: CompoundSpec
) -> tuple[StatisticTest, PvalueSource, NullLaw]:
    method, law = laws.by(spec.method)
    pvalue, critical = law.pvalue(statistic), law.critical_value(spec.alpha)
    check = laws.check(law) if spec.is_approximate else None
    constant = laws.model.is_constant or law.is_constant
    unsuited = spec.is_approximate and _is_unsuited(check, spec.alpha, constant)
    source = PvalueSource(
        method=method,
        forced=spec.method is not None,
        draws=len(law.draws) if isinstance(law, SimulatedLaw) else 0,
        check=check,
        unsuited=unsuited,
        floor=0.0 if laws.disparity.finite_at_zero else _floor(laws.model, law, method),
        rough=(method == MOMENTS or spec.method is None) and laws.is_rough(method, pvalue),
        constant=constant,
        powerless=constant or critical >= law.largest,
    )
    return StatisticTest(laws.disparity.name, statistic, pvalue, critical, source), source, law


def _further_test(
    model: NullModel, counts: Floats, disparity: Disparity, arranged: NullModel, spec: CompoundSpec
) -> StatisticTest:
    """A statistic that decides nothing is no reason to refuse the table."""
    with np.errstate(over="ignore"):
        statistic = float(model.design.total(disparity.terms(counts, model.design.expected)).sum())
    if statistic < 1e300:
        with contextlib.suppress(DataError):
            laws = _null_laws(arranged, disparity, spec, np.zeros(len(model.design)))
            return _tested(laws, statistic, spec)[0]
    return StatisticTest(disparity.name, statistic)


def _floor(model: NullModel, law: NullLaw, method: NullMethod) -> float:
    """Where the law does not give it, a lower bound: one empty cell makes another less likely."""
    empties = float(model.design.chance_of_empty.sum()) if model.fixed else 0.0
    known = method.counts_infinite and (empties >= 1e-3 or not model.fixed)
    if known and isinstance(law, SimulatedLaw) and not model.fixed:
        return float(np.isinf(law.draws).mean())
    return law.tail(math.inf) if known else -math.expm1(-empties)


def _is_unsuited(check: SizeCheck | None, alpha: float, constant: bool) -> bool:
    if check is None:
        return True
    if constant:
        return check.size > alpha
    return abs(check.size - alpha) > max(_SIZE_TOLERANCE * alpha, _SIZE_ERRORS * check.error)


def _adjusted(laws: NullLaws, law: NullLaw, spec: CompoundSpec) -> Floats:
    tests = ClassTests(laws.model, laws.disparity, laws.class_statistics, spec.alpha)
    curves = spec.method is None or spec.is_approximate
    tests.use_short_cuts(curves=curves)
    if curves and not tests.settled and laws.cumulants:
        tests.use_fit(laws.cumulants)
    earlier = law if isinstance(law, SimulatedLaw) else None
    tests.use_simulation(spec.resamples, (spec.seed, 3), earlier)
    return tests.adjusted()
