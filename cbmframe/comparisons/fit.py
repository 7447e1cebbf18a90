"""Decide a sample or ready-made estimates."""

from dataclasses import replace

import numpy as np

from cbmframe.arrays import Floats, Labels
from cbmframe.comparisons.crude_ratios import crude_ratio_notes
from cbmframe.comparisons.layout import Layout
from cbmframe.comparisons.model_advice import event_model_notes
from cbmframe.comparisons.obstacles import obstacle_notes
from cbmframe.comparisons.records import Fit
from cbmframe.comparisons.specification import Specification, idle_notes
from cbmframe.errors import OptionError
from cbmframe.limits import check_comparisons
from cbmframe.means.contrasts import each_mean, single_mean
from cbmframe.means.covariance import DenseCovariance, LowRankCovariance
from cbmframe.means.estimates import Estimates
from cbmframe.means.family import Family
from cbmframe.means.fitted import Fitted
from cbmframe.means.fitters.base import Fitter
from cbmframe.means.fitters.linear import LinearFit
from cbmframe.means.procedure import Procedure
from cbmframe.means.variances.pooled import KnownSd
from cbmframe.notes import Note, notes_of
from cbmframe.reduction.cells import cells_for
from cbmframe.reduction.records import Sample


def fit_sample(specification: Specification, sample: Sample) -> Fit:
    """Decide every comparison among a sample's groups."""
    notes = list(notes_of("reading", sample.notes))
    count = sample.observed.count
    group = sample.group or (cells_for((), sample.crossing) if sample.crossing else None)
    layout = specification.layout(sample.outcomes, group, sample.by, notes, count)
    if sample.is_paired and layout.contrasts.weights[0, layout.contrasts.groups[0].argmax()] < 0:
        return fit_sample(specification, sample.with_pairs_reversed())
    check_comparisons(layout.size, "Use fewer groups, outcomes or '|' labels.")
    procedure = specification.procedure_for(layout)
    contrasts = single_mean() if sample.is_paired else layout.contrasts
    if sample.regressors is not None:
        procedure = replace(procedure, fitter=_in_model(specification, procedure.fitter))
    fitted, sample = procedure.fit(sample, contrasts), sample.without_rows()
    if specification.formula.cluster:
        text = (
            f"The term in brackets was read as cluster={fitted.cluster!r}: the errors allow for "
            "any dependence within it, and no mixed model is fitted."
        )
        notes.append(Note("reading", text))
    notes += [
        *notes_of("reading", fitted.reading),
        *event_model_notes(specification, sample, layout),
    ]
    family = procedure.family_of(fitted, sample, contrasts)
    breaches = notes_of("breach", sample.breaches)
    if sample.placebo is not None and isinstance(fitted, LinearFit):
        breaches += tuple(crude_ratio_notes(specification, fitted, sample, contrasts))
        sample = replace(sample, placebo=None)
    if breaches:
        family = replace(family, estimates=family.estimates.noting(*breaches))
    return _decided(specification, procedure, sample, fitted, layout, family, notes)


def _in_model(specification: Specification, fitter: Fitter) -> Fitter:
    if isinstance(fitter, KnownSd):
        if (sigma := np.asarray(fitter.sigma)).ndim == 1 and np.ptp(sigma):
            raise OptionError("A linear model has one known SD, so sigma cannot be by group.")
        return fitter
    if specification.in_models is None:
        raise OptionError(
            f'variance="{specification.options["variance"]}" cannot be used where a linear model '
            "is fitted, as it is for these terms. Leave variance out."
        )
    return specification.in_models


def fit_estimates(
    specification: Specification, estimates: Estimates, names: Labels, covariance: Floats | None
) -> Fit:
    """Decide estimates that come with their standard errors, or with their covariance."""
    layout = Layout(None, names, None, single_mean())
    procedure, correlations = specification.procedure_for(layout), None
    errors = (
        LowRankCovariance(estimates.se[None] ** 2)
        if covariance is None
        else DenseCovariance(covariance[None])
    )
    fitted = Fitted(coefficients=estimates.estimate[None], covariance=errors, df=None)
    if covariance is not None:
        with np.errstate(all="ignore"):
            correlations = procedure.correlations(fitted, each_mean(len(names)), estimates)
    family = procedure.family_of_estimates(estimates, correlations)
    return _decided(specification, procedure, None, fitted, layout, family, [])


def _decided(
    specification: Specification,
    procedure: Procedure,
    sample: Sample | None,
    fitted: Fitted,
    layout: Layout,
    family: Family,
    notes: list[Note],
) -> Fit:
    notes += obstacle_notes(procedure.fitter, fitted, sample, layout, family)
    return Fit(
        specification.options["formula"],
        specification.contrasts.is_anova,
        layout,
        procedure.hypotheses,
        procedure.decide(family),
        0 if sample is None else sample.n_obs,
        0 if sample is None else sample.n_dropped,
        procedure,
        sample,
        fitted,
        family,
        (*notes, *idle_notes(specification.idle)),
        specification,
    )
