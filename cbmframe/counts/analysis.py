"""One compound test, from counts to findings."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cbmframe.arrays import Bools, Floats, Ints
from cbmframe.counts.cases import Suitability, TableCase, name_case, suitability
from cbmframe.counts.classes import ClassTests
from cbmframe.counts.design import CountDesign
from cbmframe.counts.disparities import Disparity, Power
from cbmframe.counts.eotest import StatisticSelection, select
from cbmframe.counts.laws import GammaCurve, NullLaw, SimulatedLaw, fit_error
from cbmframe.counts.methods import MOMENTS, NullLaws, NullMethod, SizeCheck
from cbmframe.counts.models import NullModel


@dataclass(frozen=True)
class CompoundSpec:
    """What to test with. With `optimise`, EOTEST picks a disparity. No `method` means "auto"."""

    disparities: tuple[Disparity, ...]
    optimise: bool
    method: NullMethod | None
    alpha: float
    resamples: int
    alternatives: int
    seed: int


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
class CompoundFindings:
    """The outcome as plain numbers. `contributions` and `adjusted` are by class."""

    model: NullModel
    counts: Floats
    name: str
    alpha: float
    statistic: float
    disparity: float
    pvalue: float
    critical_value: float
    source: PvalueSource
    case: TableCase
    suitability: Suitability
    selection: StatisticSelection | None
    terms: Floats
    contributions: Floats
    adjusted: Floats

    @property
    def reject(self) -> bool:
        """Whether the whole table is rejected."""
        return self.pvalue <= self.alpha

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
        """Residuals with a variance of 1; 0 in a cell that cannot vary."""
        ratios = self.model.variance_ratios()
        return self.residuals / np.sqrt(np.where(ratios > 0, ratios, np.inf))

    @cached_property
    def surprise(self) -> Floats:
        """Each count's binomial deviance, which ranks sparse and full cells on one scale."""
        design, deviance = self.model.design, Power(1.0).terms
        sizes = design.spread(design.sizes)
        rest = np.maximum(sizes - design.expected, 1e-16 * sizes)
        return deviance(self.counts, design.expected) + deviance(sizes - self.counts, rest)

    def strongest_classes(self, most: int) -> Ints:
        """Every class in order if there is room, and otherwise those that depart most."""
        if len(self.adjusted) <= most:
            return np.arange(len(self.adjusted))
        df = np.maximum(self.model.design.widths - 1, 1)
        return np.lexsort(((df - self.contributions) / np.sqrt(df), self.adjusted))[:most]

    def strongest_cells(self, most: int) -> Ints:
        """The cells that depart most, in that order."""
        return np.argsort(-self.surprise.round(9), kind="stable")[:most]


def choose(model: NullModel, spec: CompoundSpec) -> tuple[Disparity, StatisticSelection | None]:
    """The statistic to use. The counts play no part."""
    if not spec.optimise:
        return spec.disparities[0], None
    settings = spec.alpha, spec.alternatives, spec.resamples, (spec.seed, 1)
    selection = select(model.arranged()[0].design, spec.disparities, *settings)
    return spec.disparities[selection.chosen], selection


def analyse(
    model: NullModel,
    counts: Floats,
    disparity: Disparity,
    spec: CompoundSpec,
    selection: StatisticSelection | None,
) -> CompoundFindings:
    """Test counts whose terms are all finite."""
    design, alpha = model.design, spec.alpha
    terms = disparity.terms(counts, design.expected)
    contributions = design.total(terms)
    statistic = float(contributions.sum())
    arranged, order = model.arranged(ties=contributions)
    by_class = contributions[order]
    laws = NullLaws(arranged, disparity, alpha, spec.resamples, (spec.seed, 2), by_class)
    method, law = (spec.method, spec.method.law(laws)) if spec.method else laws.choose()
    pvalue, critical = law.pvalue(statistic), law.critical_value(alpha)
    approximate = spec.method is not None and method.approximate
    check = laws.check(law) if approximate else None
    constant = _is_constant(design) or (isinstance(law, GammaCurve) and law.sd == 0)
    source = PvalueSource(
        method=method,
        forced=spec.method is not None,
        draws=len(law.draws) if isinstance(law, SimulatedLaw) else 0,
        check=check,
        unsuited=approximate and _is_unsuited(check, alpha, constant),
        floor=0.0 if disparity.finite_at_zero else _floor(design, law, method),
        rough=method == MOMENTS and _is_rough(laws, pvalue),
        constant=constant,
        powerless=constant or critical >= law.largest,
    )
    adjusted = np.full(len(design), pvalue)
    if len(design) > 1:
        adjusted[order] = _adjusted(laws, law, spec)
    return CompoundFindings(
        model=model,
        counts=counts,
        name=disparity.name,
        alpha=alpha,
        statistic=statistic,
        disparity=statistic * disparity.curvature / (2 * float(design.expected.sum())),
        pvalue=pvalue,
        critical_value=critical,
        source=source,
        case=name_case(design),
        suitability=suitability(design, counts, alpha),
        selection=selection,
        terms=terms,
        contributions=contributions,
        adjusted=adjusted,
    )


def _floor(design: CountDesign, law: NullLaw, method: NullMethod) -> float:
    """Where the law does not give it, a lower bound: one empty cell makes another less likely."""
    empties = float(design.chance_of_empty.sum())
    known = method.counts_infinite and empties >= 1e-3
    return law.tail(math.inf) if known else -math.expm1(-empties)


def _is_constant(design: CountDesign) -> bool:
    """Equal shares and one observation give the same terms whatever is observed."""
    smallest = np.minimum.reduceat(design.shares, design.starts[:-1])
    even = (design.sizes == 1) & (smallest * design.widths > 1 - 1e-12)
    return bool((even | (design.widths == 1)).all())


def _is_unsuited(check: SizeCheck | None, alpha: float, constant: bool) -> bool:
    if check is None:
        return True
    if constant:
        return check.size > alpha
    return abs(check.size - alpha) > max(0.2 * alpha, 3 * check.error)


def _is_rough(laws: NullLaws, pvalue: float) -> bool:
    if laws.cumulants is None or pvalue >= min(laws.alpha, 0.05) / 5:
        return False
    return bool(fit_error(laws.cumulants.total(), pvalue)[0] > 0.5)


def _adjusted(laws: NullLaws, law: NullLaw, spec: CompoundSpec) -> Floats:
    tests = ClassTests(laws.model.design, laws.disparity, laws.class_statistics, spec.alpha)
    if (spec.method is None or spec.method.approximate) and laws.cumulants:
        tests.use_fit(laws.cumulants)
    earlier = law if isinstance(law, SimulatedLaw) else None
    tests.use_simulation(spec.resamples, (spec.seed, 3), earlier)
    return tests.adjusted()
