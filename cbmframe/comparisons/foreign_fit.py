"""Decide the comparisons of a model that another library has fitted."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from cbmframe.comparisons.fit import fit_sample
from cbmframe.comparisons.records import Fit
from cbmframe.comparisons.specification import Specification
from cbmframe.errors import OptionError
from cbmframe.means.fitters.foreign import ForeignFitter
from cbmframe.means.laws.base import Law
from cbmframe.reduction.pipeline import read_sample
from cbmframe.sources.fitted.opening import read_model
from cbmframe.sources.fitted.record import Effect


def fit_foreign(
    result: object, given: Mapping[str, Any], specify: Callable[..., Specification]
) -> Fit:
    """`given` has the options that were set. `specify` gives theirs with some replaced."""
    for name in sorted(given.keys() & {"formula", "distribution", "success", "counts"}):
        raise OptionError(f"A fitted model brings its own outcome and terms, so leave {name} out.")
    model = read_model(result)
    one_tailed = bool(given.keys() & {"min_effect", "alternative"})
    fitter, effect = ForeignFitter(model, one_tailed=one_tailed), model.effect
    found = specify(formula=fitter.formula, distribution="normal", scale=_scale(effect, given))
    fitter.check_options(found.formula)
    found = replace(
        found,
        outcomes=replace(found.outcomes, law=Law()),
        procedure=replace(found.procedure, fitter=fitter),
        options={**found.options, "formula": model.formula},
    )
    sample = read_sample(fitter.table, found.request, {})
    # What is guessed about a table is no news once a model has been fitted to it.
    sample = replace(sample, n_obs=model.n_obs, n_dropped=model.n_dropped, notes=(), breaches=())
    return fit_sample(found.with_ratio(effect.ratio) if effect.ratio else found, sample)


def _scale(effect: Effect, given: Mapping[str, Any]) -> object:
    scale = given.get("scale", "auto")
    if effect.link == "identity" and scale != "odds":
        return "difference" if scale == "auto" else scale
    own = "odds" if effect.ratio == "odds ratio" else "ratio" if effect.ratio else "difference"
    if scale not in ("auto", own):
        what = effect.ratio or "difference"
        raise OptionError(f"This model's effects are {what}s, so leave scale out.")
    if isinstance(given.get("min_effect"), str) and not effect.ratio:
        raise OptionError("This model's effects are no ratios, so min_effect is no percentage.")
    return "ratio" if effect.ratio else own
