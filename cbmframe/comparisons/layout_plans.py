"""Plans for a `Model`, from a table of its design that has no outcome yet."""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from cbmframe import checks
from cbmframe.arrays import Floats
from cbmframe.comparisons.fit import fit_sample
from cbmframe.comparisons.plan_checks import check_ratios, checked_effects
from cbmframe.comparisons.planning import Prospects
from cbmframe.comparisons.records import Fit
from cbmframe.comparisons.specification import Specification
from cbmframe.errors import DataError, OptionError
from cbmframe.formula.terms import OTHER_COLUMNS, PER, Term
from cbmframe.means.estimates import Hypotheses
from cbmframe.means.fitters.model.events import EventModel
from cbmframe.means.fitters.model.fit import FittedModel
from cbmframe.means.fitters.model.planned import RESIDUAL, PlannedModel
from cbmframe.means.laws.base import Law
from cbmframe.means.planning import chances_on_df
from cbmframe.means.policy import UNDECIDED
from cbmframe.means.scales import of_logarithms
from cbmframe.reduction.patterns import collapsed
from cbmframe.reduction.pipeline import read_sample
from cbmframe.reduction.records import AnalysisRows, Sample

_OUTCOME = "(planned outcome {})"
_RATES = {"binomial": "between 0 and 1", "poisson": "above 0"}
_EXEMPLARY_ERROR = 0.03  # measured in tests/estimators/test_model_plans.py
# Numerical: deviates beyond which every chance is 0 or 1, and steps that keep those in order.
_FAR, _APART = 30.0, np.array([0.0, 1e-9, -1e-9])


def layout_prospects(
    specification: Specification,
    effect: object,
    layout: object,
    sd: object,
    base: float | None,
    comparison: object,
) -> Prospects:
    """See `Model.operating_characteristics`."""
    if isinstance(specification.procedure.fitter, EventModel):
        if base is None or sd is not None:
            raise OptionError("For events, give base, the reference's rate, and leave sd out.")
        return _of_events(specification, effect, layout, checks.number("base", base), comparison)
    if base is not None:
        raise OptionError(
            "base has no part in a plan with sd. For a 0/1 outcome, give base alone; for a ratio, "
            "write log(y), with the SD of that."
        )
    procedure = replace(specification.procedure, fitter=PlannedModel(_by_source(sd)))
    outcomes = replace(specification.outcomes, law=Law())
    planned = replace(specification, procedure=procedure, outcomes=outcomes)
    fit = fit_sample(planned, _sample_of(specification, layout))
    row = _checked_row(fit, comparison)
    given = hypotheses = fit.hypotheses.take(row)
    if given.scale != "difference" and not given.log_unit:
        raise OptionError(
            "A layout is planned in the outcome's units, or for a ratio with log(y) on the left. "
            "Leave scale out, and give min_effect in those units."
        )
    effects = shifts = checked_effects(effect, given)
    estimates = fit.family.estimates
    se = estimates.se[row]
    if given.log_unit:
        check_ratios(effects)
        hypotheses, shifts = of_logarithms(given), np.log(effects) / given.log_unit
        se /= estimates.estimate[row] * given.log_unit
    chances, error = chances_on_df(
        hypotheses, procedure.policy, _share(fit, row), se, estimates.df[row], shifts
    )
    method = f"at SE {se:.3g} on {estimates.df[row]:.3g} df"
    return _prospects(fit, row, effects, chances, error, method)


def _of_events(
    specification: Specification, effect: object, layout: object, base: float, comparison: object
) -> Prospects:
    """Fit the expected counts, whose deviates are the noncentralities (Self et al., 1992)."""
    model, sample = specification.procedure.fitter, _sample_of(specification, layout)
    assert isinstance(model, EventModel) and sample.rows is not None
    analyses, is_binomial = sample.rows, model.law == "binomial"

    def fitted(rate_of: Callable[[AnalysisRows], Floats]) -> Fit:
        expected = {}
        for at, rows in analyses.items():
            rate = rate_of(rows)
            if not (rate.min() > 0 and rate.max() < (1 if is_binomial else np.inf)):
                raise OptionError(
                    f"base and the effect give a rate that is not {_RATES[model.law]}."
                )
            sizes = 1.0 if rows.sizes is None else rows.sizes
            expected[at] = collapsed(rows._replace(outcome=rate * sizes))
        return fit_sample(specification, replace(sample, rows=expected))

    level = fitted(lambda rows: np.full(len(rows.cell), base))
    row = _checked_row(level, comparison)
    given, contrasts = level.hypotheses.take(row), level.layout.contrasts
    effects, place = checked_effects(effect, given), row % len(contrasts)
    assert isinstance(level.fitted, FittedModel)
    design = level.fitted.design
    weights = np.bincount(contrasts.groups[place], contrasts.weights[place], design.size)
    raised = (weights > 0) / weights.clip(0).sum()
    if model.marginal and raised[design.cells :].any():
        way = "odds" if is_binomial else "ratio"
        raise OptionError(f'A slope is planned on the model\'s own scale. Use scale="{way}".')
    if given.scale == "ratio":
        check_ratios(effects)

    def rate(true: float, rows: AnalysisRows) -> Floats:
        dose = raised[rows.cell]
        for at, value in enumerate(design.slope_values(design.centred(rows)), 1):
            dose += raised[at * design.cells + rows.cell] * value
        if given.scale != "ratio":
            return base + true * dose
        if is_binomial and not model.marginal:
            return special.expit(special.logit(base) + np.log(true) * dose)
        return base * (true**dose if given.log_unit else np.where(dose > 0, true, 1.0))

    chances, share = [], _share(level, row)
    for true in effects:
        null, low, high = _deviates(fitted(partial(rate, true)), row, given)
        margins = Hypotheses(0.0, low - null, null - high)
        policy = specification.procedure.policy
        chances.append(chances_on_df(margins, policy, share, 1.0, np.inf, np.array([null]))[0][0])
    method = f"from the expected counts at a base rate of {base:g}"
    return _prospects(level, row, effects, np.array(chances), _EXEMPLARY_ERROR, method)


def _deviates(fit: Fit, row: int, given: Hypotheses) -> Floats:
    """How far one estimate lies above the null and each margin, in normal deviates."""
    estimates, values = fit.family.estimates, given.tested
    found = (estimates.estimate[row] - values) / estimates.se[row]
    for rows, pivot in estimates.pivots:
        if row in rows:
            known = ~np.isnan(values)
            own = pivot.take(np.flatnonzero(rows == row).repeat(known.sum()))
            above, below = special.ndtri_exp(own.tails(values[known]))
            found[known] = np.where(above < below, -above, below)
    return found.clip(-_FAR, _FAR) + _APART


def _checked_row(fit: Fit, comparison: object) -> int:
    row = fit.layout.checked_row(comparison)
    if not fit.family.computable[row]:
        raise OptionError(f"This layout cannot estimate {fit.layout.describe(row)}.")
    return row


def _share(fit: Fit, row: int) -> float:
    """Its part of the error rates while no comparison is decided."""
    none = replace(fit.decisions, decision=0 * fit.decision + UNDECIDED)
    return fit.procedure.interval_shares(fit.family, none, fit.procedure.policy.alpha)[row]


def _prospects(
    fit: Fit, row: int, effects: Floats, chances: Floats, error: float, method: str
) -> Prospects:
    outcome = str(fit.layout.outcome_of(row))
    rows, given = np.full(len(effects), float(fit.n_obs)), fit.hypotheses.take(row)
    method = f"for {fit.layout.describe(row)}, {method}"
    return Prospects(effects, chances, rows, error, method, outcome, given, "number of rows")


def _by_source(sd: Any) -> dict[str, Floats]:
    given = sd if isinstance(sd, Mapping) else {RESIDUAL: sd}
    try:
        found = {str(source): np.asarray(value, float) for source, value in given.items()}
    except (TypeError, ValueError):
        found = {}
    if not found or not all(np.isfinite(each).all() and each.ndim < 3 for each in found.values()):
        raise OptionError(
            "Give sd, the residual SD that you expect; or with random terms, an SD for each "
            'source of variance, as in {"block": 14, "residual": 13}.'
        )
    return found


def _sample_of(specification: Specification, layout: Any) -> Sample:
    """The layout's rows, with arbitrary outcomes that no plan depends on."""
    import narwhals.stable.v2 as nw
    import pandas as pd

    from cbmframe.files import read

    formula, request = specification.formula, specification.request
    if formula.left == (OTHER_COLUMNS,):
        raise OptionError("A plan needs its outcomes by name, in place of '.'.")
    if isinstance(layout, str | os.PathLike):
        layout = read(layout)
    table = nw.from_native(
        pd.DataFrame(layout) if isinstance(layout, Mapping) else layout, pass_through=True
    )
    if not isinstance(table, nw.DataFrame):
        raise DataError("layout is a table in memory or a file, with a row for each observation.")
    names = [_OUTCOME.format(at) for at in range(len(formula.left))]
    left = tuple(
        Term(term.name, (PER, name, term.quotient[1]) if term.quotient else name)
        for term, name in zip(formula.left, names, strict=True)
    )
    values, backend = np.sin(np.arange(len(table))), table.implementation
    values = values if request.law is None else 1.0 * (values > 0)
    table = table.with_columns(nw.new_series(x, values, backend=backend) for x in names)
    request = replace(request, formula=replace(formula, left=left), success=None)
    return read_sample(table.to_native(), request, {})
