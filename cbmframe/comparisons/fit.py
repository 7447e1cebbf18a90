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
from cbmframe.errors import CbmError, OptionError
from cbmframe.limits import check_comparisons
from cbmframe.means.contrasts import Contrasts, each_mean, single_mean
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
    layout = _layout(specification, sample, notes)
    if sample.is_paired and layout.contrasts.weights[0, layout.contrasts.groups[0].argmax()] < 0:
        return fit_sample(specification, sample.with_pairs_reversed())
    procedure, contrasts, fitted, breaches = _fitted(specification, sample, layout)
    breaches += _in_first_rows(specification, sample.first_rows)
    sample = sample.without_rows()
    if sample.placebo or sample.first_rows:
        sample = replace(sample, placebo=None, first_rows=None)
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
    if breaches:
        family = replace(family, estimates=family.estimates.noting(*breaches))
    return _decided(specification, procedure, sample, fitted, layout, family, notes)


def _layout(specification: Specification, sample: Sample, notes: list[Note]) -> Layout:
    group = sample.group or (cells_for((), sample.crossing) if sample.crossing else None)
    return specification.layout(sample.outcomes, group, sample.by, notes, sample.observed.count)


def _fitted(
    specification: Specification, sample: Sample, layout: Layout, *, is_part: bool = False
) -> tuple[Procedure, Contrasts, Fitted, list[Note]]:
    """The fit, with the breaches that its single rows show."""
    check_comparisons(layout.size, "Use fewer groups, outcomes or '|' labels.")
    procedure = specification.procedure_for(layout)
    contrasts = single_mean() if sample.is_paired else layout.contrasts
    if sample.regressors is not None:
        procedure = replace(procedure, fitter=_in_model(specification, procedure.fitter))
    fitted, breaches = procedure.fit(sample, contrasts), [*notes_of("breach", sample.breaches)]
    if sample.placebo is not None and isinstance(fitted, LinearFit):
        breaches += crude_ratio_notes(specification, fitted, sample, contrasts)
    if sample.rows is not None and any(rows.grouping for rows in sample.rows.values()):
        from cbmframe.comparisons.related_rows import related_row_notes

        breaches += related_row_notes(fitted, sample, len(contrasts), always=is_part)
    return procedure, contrasts, fitted, breaches


def _in_first_rows(specification: Specification, first: Sample | None) -> list[Note]:
    if first is None:
        return []
    try:
        layout = _layout(specification, first, [])
        breaches = _fitted(specification, first, layout, is_part=True)[-1]
    except CbmError:  # they may be too few for the model
        return []
    return [Note("breach", layout.worded(note)) for note in breaches]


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
