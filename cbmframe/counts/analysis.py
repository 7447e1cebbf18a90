"""One compound test, from counts to findings."""

import math
from dataclasses import dataclass

import numpy as np

from cbmframe.arrays import Floats
from cbmframe.counts import accuracy, eotest
from cbmframe.counts.calibration import Calibration, SizeCheck
from cbmframe.counts.cases import Case, Suitability, name_case, suitability
from cbmframe.counts.classes import ClassTests
from cbmframe.counts.design import Design
from cbmframe.counts.disparities import Disparity
from cbmframe.counts.exact import Exact
from cbmframe.counts.laws import Curve, Simulated


@dataclass(frozen=True)
class Plan:
    """What to test with. With `optimise`, EOTEST chooses among the disparities."""

    disparities: tuple[Disparity, ...]
    optimise: bool
    method: str
    alpha: float
    resamples: int
    alternatives: int
    seed: int


@dataclass(frozen=True)
class Null:
    """How the p-value was found, and how far it can be trusted.

    `draws` is 0 without simulation. `check` is the real size of a forced approximation. `floor`
    is the chance of an infinite statistic. `rough` marks a p-value further out than its curve is
    known to hold, and `constant` a statistic that takes only one value. `largest` is the greatest
    value that it can take, where that is known.
    """

    method: str
    forced: bool
    draws: int
    check: SizeCheck | None
    floor: float
    rough: bool
    constant: bool
    largest: float


@dataclass(frozen=True)
class Findings:
    """The outcome as plain numbers. `terms` is by cell, and the other arrays are by class."""

    name: str
    alpha: float
    statistic: float
    disparity: float
    pvalue: float
    critical_value: float
    null: Null
    case: Case
    suitability: Suitability
    selection: eotest.Selection | None
    terms: Floats
    contributions: Floats
    adjusted: Floats


def choose(design: Design, plan: Plan) -> tuple[Disparity, eotest.Selection | None]:
    """The statistic to use. The counts play no part."""
    if not plan.optimise:
        return plan.disparities[0], None
    settings = plan.alpha, plan.alternatives, plan.resamples, (plan.seed, 1)
    selection = eotest.select(design.arranged()[0], plan.disparities, *settings)
    return plan.disparities[selection.chosen], selection


def analyse(
    design: Design,
    counts: Floats,
    disparity: Disparity,
    plan: Plan,
    selection: eotest.Selection | None = None,
) -> Findings:
    """Test counts whose terms are all finite."""
    terms = disparity.terms(counts, design.expected)
    contributions = design.total(terms)
    statistic = float(contributions.sum())
    arranged, classes = design.arranged(ties=contributions)
    calibration = Calibration(arranged, disparity, plan.alpha, plan.resamples, (plan.seed, 2))
    method, law = calibration.law(plan.method, contributions[classes])
    pvalue, critical = law.pvalue(statistic), law.critical_value(plan.alpha)
    approximate = plan.method not in ("auto", "exact", "simulate")
    null = Null(
        method=method,
        forced=plan.method != "auto",
        draws=len(law.draws) if isinstance(law, Simulated) else 0,
        check=calibration.check(law) if approximate else None,
        floor=0.0 if disparity.finite_at_zero else _floor(design, law.tail(math.inf), method),
        rough=method == "moments" and _is_rough(calibration, pvalue),
        constant=_is_constant(design) or (isinstance(law, Curve) and law.sd == 0),
        largest=law.largest if isinstance(law, Exact) else math.inf,
    )
    adjusted = np.empty(len(design))
    adjusted[classes] = _adjusted(calibration, contributions[classes], plan, pvalue)
    return Findings(
        name=disparity.name,
        alpha=plan.alpha,
        statistic=statistic,
        disparity=statistic * disparity.curvature / (2 * float(design.expected.sum())),
        pvalue=pvalue,
        critical_value=critical,
        null=null,
        case=name_case(design),
        suitability=suitability(design, counts, plan.alpha),
        selection=selection,
        terms=terms,
        contributions=contributions,
        adjusted=adjusted,
    )


def _floor(design: Design, tail_at_infinity: float, method: str) -> float:
    """Where the law does not give it, a lower bound: one empty cell makes another less likely."""
    empties = float(design.chance_of_empty.sum())
    return (
        -math.expm1(-empties) if method in ("A", "B", "C") or empties < 1e-3 else tail_at_infinity
    )


def _is_constant(design: Design) -> bool:
    """Equal shares and one observation give the same terms whatever is observed."""
    smallest = np.minimum.reduceat(design.shares, design.starts[:-1])
    even = (design.sizes == 1) & (smallest * design.widths > 1 - 1e-12)
    return bool((even | (design.widths == 1)).all())


def _is_rough(calibration: Calibration, pvalue: float) -> bool:
    if calibration.cumulants is None or pvalue >= min(calibration.alpha, 0.05) / 5:
        return False
    return bool(accuracy.fit_error(calibration.cumulants.total(), pvalue)[0] > 0.5)


def _adjusted(calibration: Calibration, contributions: Floats, plan: Plan, pvalue: float) -> Floats:
    design = calibration.design
    if len(design) == 1:
        return np.array([pvalue])
    tests = ClassTests(design, calibration.disparity, contributions, plan.alpha)
    if plan.method not in ("exact", "simulate") and (cumulants := calibration.cumulants):
        tests.use_fit(cumulants)
    tests.use_simulation(plan.resamples, (plan.seed, 3), calibration.tally)
    return tests.adjusted()
