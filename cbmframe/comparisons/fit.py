"""Decide a sample or ready-made estimates, and say why any comparison cannot be computed."""

from dataclasses import replace
from functools import partial

import numpy as np

from cbmframe.arrays import Bools, Labels
from cbmframe.comparisons.crude_ratios import crude_ratio_notes
from cbmframe.comparisons.layout import Layout
from cbmframe.comparisons.records import Fit
from cbmframe.comparisons.specification import Specification, idle_notes
from cbmframe.errors import DataError, OptionError, counted, listed, quoted
from cbmframe.limits import check_comparisons
from cbmframe.means.contrasts import single_mean
from cbmframe.means.estimates import Estimates
from cbmframe.means.estimation.base import Estimation
from cbmframe.means.estimation.linear import is_aliased
from cbmframe.means.estimation.pooled import KnownSd
from cbmframe.means.family import Family
from cbmframe.means.procedure import Procedure
from cbmframe.means.scales import has_zero_reference
from cbmframe.notes import Note, notes_of
from cbmframe.reduction.model import Regressor
from cbmframe.reduction.records import Sample
from cbmframe.tables.labels import label_text

_EXAMPLES = 3


def fit_sample(specification: Specification, sample: Sample) -> Fit:
    """Decide every comparison among a sample's groups."""
    notes = list(notes_of("reading", sample.notes))
    count = sample.observed.count
    layout = specification.layout(sample.outcomes, sample.group, sample.by, notes, count)
    if sample.is_paired and layout.contrasts.weights[0, layout.contrasts.groups[0].argmax()] < 0:
        return fit_sample(specification, sample.with_pairs_reversed())
    check_comparisons(layout.size, "Use fewer groups, outcomes or '|' labels.")
    procedure = specification.procedure_for(layout)
    contrasts = layout.contrasts if sample.is_grouped else single_mean()
    if sample.regressors is not None:
        procedure = replace(procedure, estimation=_in_model(specification, procedure.estimation))
        tail = procedure.multiplicity.shares(layout.size).min() * min(procedure.policy.bounds())
        with np.errstate(all="ignore"):
            sample = procedure.estimation.solve(sample, contrasts, tail)
        notes += _model_notes(specification, sample)
    family = procedure.family_of(sample, contrasts)
    breaches = notes_of("breach", sample.breaches)
    if sample.placebo is not None:
        breaches += tuple(crude_ratio_notes(specification, sample, contrasts))
        sample = replace(sample, placebo=None)
    if breaches:
        family = replace(family, estimates=family.estimates.noting(*breaches))
    return _decided(specification, procedure, sample, layout, family, notes)


def _in_model(specification: Specification, estimation: Estimation) -> Estimation:
    if isinstance(estimation, KnownSd):
        if (sigma := np.asarray(estimation.sigma)).ndim == 1 and np.ptp(sigma):
            raise OptionError("A linear model has one known SD, so sigma cannot be by group.")
        return estimation
    if specification.in_models is None:
        raise OptionError(
            f'variance="{specification.options["variance"]}" cannot be used where a linear model '
            "is fitted, as it is for these terms. Leave variance out."
        )
    return specification.in_models


def _model_notes(specification: Specification, sample: Sample) -> list[Note]:
    assert sample.adjustment is not None
    texts, found = [], sample.adjustment
    if specification.formula.cluster:
        texts.append(
            f"The term in brackets was read as cluster={found.sampling.units!r}: the errors allow "
            "for any dependence within it, and no mixed model is fitted."
        )
    if idle := [term for term in found.idle if not found.confounded]:
        why = "it is constant"
        if (subject := found.sampling.subject) is not None:
            why = f"it is constant within each {quoted(subject)}, whose own effect absorbs it"
        texts.append(
            f"Adjusting for {listed(idle)} changes nothing: {why}, or the other terms already "
            "hold it."
        )
    return list(notes_of("reading", texts))


def fit_estimates(specification: Specification, estimates: Estimates, names: Labels) -> Fit:
    """Decide estimates that come with their standard errors."""
    layout = Layout(None, names, None, single_mean())
    procedure = specification.procedure_for(layout)
    family = procedure.family_of_estimates(estimates)
    return _decided(specification, procedure, None, layout, family, [])


def _decided(
    specification: Specification,
    procedure: Procedure,
    sample: Sample | None,
    layout: Layout,
    family: Family,
    notes: list[Note],
) -> Fit:
    notes += _obstacles(procedure.estimation, sample, layout, family)
    return Fit(
        specification.options["formula"],
        specification.contrasts.is_anova,
        layout,
        procedure.hypotheses,
        procedure.multiplicity.decide(family),
        0 if sample is None else sample.n_obs,
        0 if sample is None else sample.n_dropped,
        procedure,
        sample,
        family,
        (*notes, *idle_notes(specification.idle)),
    )


def _obstacles(
    estimation: Estimation, sample: Sample | None, layout: Layout, family: Family
) -> list[Note]:
    """A note on the comparisons that lack usable data, or an error if they all do."""
    lost = ~(family.computable | has_zero_reference(family.estimates))
    if not lost.any():
        return []
    reason = partial(_obstacle, estimation, sample, layout, family)
    rows = np.flatnonzero(lost)
    if sample is not None and (cause := _sparse_cells(sample, layout, lost)):
        if len(rows) == layout.size:
            raise DataError(f"No comparison can be computed. {cause}")
        lead = f"{len(rows):,} of {layout.size:,} comparisons cannot be computed."
        return [Note("caution", f"{lead} {cause}")]
    if len(rows) == layout.size:
        where = f"{quoted(layout.describe(0))}: " if layout.analyses > 1 else ""
        lead = f"No comparison can be computed. {where}" if layout.size > 1 else ""
        raise DataError(lead + reason(0))
    reasons: dict[str, list[str]] = {}
    for row in rows[:_EXAMPLES]:
        reasons.setdefault(reason(row), []).append(quoted(layout.describe(row)))
    examples = " ".join(f"{', '.join(names)}: {reason}" for reason, names in reasons.items())
    verb = "is" if len(rows) == 1 else "are"
    text = (
        f"{len(rows):,} of {layout.size:,} comparisons cannot be computed, and {verb} undecided. "
        f"{'Among them, ' if len(rows) > _EXAMPLES else ''}{examples}"
    )
    return [Note("caution", text)]


def _sparse_cells(sample: Sample, layout: Layout, lost: Bools) -> str | None:
    """The cause and the way out, where a factorial's cells are too few for its interaction."""
    cells, count = sample.cells, sample.observed.count
    if cells is None or len(cells.factors) < 2 or cells.basis is not None:
        return None
    names = [factor.name for factor in cells.factors]
    way = f"Without the interaction, write {quoted(' + '.join(names))} and give compare={names}."
    if count.max() == 1 and lost.all():
        return f"With one row for each combination, no variance is left to test against. {way}"
    needs_empty = layout.contrasts.terms(count == 0).any(axis=0).ravel()
    if (lost != needs_empty).any():
        return None
    analysis, cell = np.argwhere(count == 0)[0].tolist()
    parts = zip(layout.group_headings(), layout.group_names(analysis, cell), strict=True)
    others = int((count == 0).sum()) - 1
    more = f", nor for {counted(others, 'other combination')}" * bool(others)
    return f"There are no data for {' with '.join(map(' '.join, parts))}{more}. {way}"


def _obstacle(
    estimation: Estimation, sample: Sample | None, layout: Layout, family: Family, row: int
) -> str:
    if sample is None:
        if family.estimates.se[row] == 0:
            return "The standard error is 0."
        return "The estimate, or its se, n or df, is missing."
    analysis, contrast = divmod(int(row), len(layout.contrasts))
    grouped, adjustment = sample.is_grouped, sample.adjustment
    outcome = quoted(label_text(layout.outcomes[analysis % len(layout.outcomes)]))
    groups = layout.contrasts.of_groups(sample.compared.count.shape[1]).groups[contrast]
    for group in groups if grouped else [0]:
        name = "The sample"
        if layout.group is not None:
            label, column = label_text(layout.group.labels[group]), layout.group.name
            name = f"Group {quoted(label)} of {quoted(column)}" if grouped else "The set of pairs"
        if sample.sums is not None and sample.sums.denominator[analysis, group] >= 0:
            if sample.sums.denominator[analysis, group] == 0:
                return f"{name} has nothing to divide by in {outcome}."
            if sample.observed.count[analysis, group] == 1:
                return (
                    f"{name} has one row, so the spread of {outcome} is unknown. For totals of "
                    'events, add distribution="binomial" (out of trials) or distribution="poisson" '
                    "(over an exposure). Otherwise, give a row for each unit."
                )
        if sample.observed.count[analysis, group] == 0:
            return f"{name} has no value of {outcome}."
        if adjustment is not None and is_aliased(adjustment, layout.contrasts)[analysis, contrast]:
            continue
        if estimation.lacks_variance(sample)[analysis, group]:
            return estimation.too_few(name, sample)
    if adjustment is not None and is_aliased(adjustment, layout.contrasts)[analysis, contrast]:
        return _aliasing(adjustment.confounded)
    if family.hypotheses.take(row).scale == "ratio" and (sample.observed.mean[analysis] == 0).any():
        return (
            f'Some group\'s mean of {outcome} is 0, which leaves no ratio. Use scale="difference", '
            "with any min_effect in the outcome's units."
        )
    if family.estimates.df[row] <= 0:
        is_robust = adjustment and adjustment.sandwich and adjustment.sandwich.used[analysis]
        if adjustment and is_robust and adjustment.df[analysis] > 0:
            return _unsupported(adjustment.sampling.units)
        return (
            "No degrees of freedom are left to estimate the variance. Add rows, drop terms, or "
            "give a known SD with sigma=."
        )
    subject = f"{outcome} has"
    if adjustment is not None:
        subject = f"The terms fit {outcome} exactly, which leaves"
    elif sample.is_paired:
        subject = f"The paired differences of {outcome} have"
    where = " within the groups" if grouped and adjustment is None else ""
    return (
        f"{subject} zero variance{where}, so there is no standard error. Check the column, or "
        "give a known SD with sigma=."
    )


def _aliasing(term: Regressor | None) -> str:
    if term is None:
        return "The groups cannot be told apart from the terms that adjust for them."
    name = quoted(term.term)
    if not term.is_labels:
        return f"{name} is aliased with the groups, which cannot be told apart from it. Remove it."
    return (
        f"{name} is aliased with the groups: its levels lie within them, so the two cannot be told "
        f"apart. If rows that share it are related, take it out of the formula and give "
        f"cluster={term.term!r}."
    )


def _unsupported(units: str | None) -> str:
    if units is None:
        return (
            "The terms fit some row exactly, which hides its variance. Drop terms, or use "
            'variance="pooled" if the groups share one.'
        )
    return (
        f"There are too few clusters of {quoted(units)} for these terms: the comparison rests on "
        "some cluster that nothing else can check. Add clusters, or drop terms."
    )
