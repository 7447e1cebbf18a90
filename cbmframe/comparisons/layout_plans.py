"""Plans for a `Model`, from a table of its design that has no outcome yet."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from cbmframe.arrays import Floats
from cbmframe.comparisons.fit import fit_sample
from cbmframe.comparisons.planning import IDLE_BASE, Prospects, check_ratios, checked_effects
from cbmframe.comparisons.specification import Specification
from cbmframe.errors import DataError, OptionError
from cbmframe.formula.terms import OTHER_COLUMNS, Term
from cbmframe.means.fitters.model.planned import RESIDUAL, PlannedModel
from cbmframe.means.laws.base import Law
from cbmframe.means.planning import chances_on_df
from cbmframe.means.policy import UNDECIDED
from cbmframe.means.scales import of_logarithms
from cbmframe.reduction.pipeline import read_sample
from cbmframe.reduction.records import Sample

_OUTCOME = "(planned outcome {})"


def layout_prospects(
    specification: Specification,
    effect: object,
    layout: object,
    sd: object,
    base: float | None,
    comparison: object,
) -> Prospects:
    """See `Model.operating_characteristics`."""
    if base is not None:
        raise OptionError(IDLE_BASE)
    procedure = replace(specification.procedure, fitter=PlannedModel(_by_source(sd)))
    outcomes = replace(specification.outcomes, law=Law())
    planned = replace(specification, procedure=procedure, outcomes=outcomes)
    fit = fit_sample(planned, _sample_of(specification, layout))
    row = fit.layout.checked_row(comparison)
    given = hypotheses = fit.hypotheses.take(row)
    if given.scale != "difference" and not given.log_unit:
        raise OptionError(
            "A layout is planned in the outcome's units, or for a ratio with log(y) on the left. "
            "Leave scale out, and give min_effect in those units."
        )
    if not fit.family.computable[row]:
        raise OptionError(f"This layout cannot estimate {fit.layout.describe(row)}.")
    effects = shifts = checked_effects(effect, given)
    estimates, none = (
        fit.family.estimates,
        replace(fit.decisions, decision=0 * fit.decision + UNDECIDED),
    )
    share = fit.procedure.interval_shares(fit.family, none, procedure.policy.alpha)[row]
    se = estimates.se[row]
    if given.log_unit:
        check_ratios(effects)
        hypotheses, shifts = of_logarithms(given), np.log(effects) / given.log_unit
        se /= estimates.estimate[row] * given.log_unit
    chances, error = chances_on_df(
        hypotheses, procedure.policy, share, se, estimates.df[row], shifts
    )
    method = f"for {fit.layout.describe(row)}, at SE {se:.3g} on {estimates.df[row]:.3g} df"
    outcome = str(fit.layout.outcomes[row // fit.layout.shape[2] % fit.layout.shape[1]])
    rows = np.full(len(effects), float(fit.n_obs))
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
    left = tuple(Term(term.name, _OUTCOME.format(at)) for at, term in enumerate(formula.left))
    values, backend = np.sin(np.arange(len(table))), table.implementation
    table = table.with_columns(nw.new_series(str(x.node), values, backend=backend) for x in left)
    request = replace(request, formula=replace(formula, left=left), success=None)
    return read_sample(table.to_native(), request, {})
