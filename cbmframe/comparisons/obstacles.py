"""Why a comparison cannot be computed, and the way out."""

from functools import partial

import numpy as np

from cbmframe.arrays import Bools
from cbmframe.comparisons.layout import Layout
from cbmframe.errors import DataError, counted, quoted
from cbmframe.means.family import Family
from cbmframe.means.fitted import Fitted
from cbmframe.means.fitters.base import Fitter
from cbmframe.means.scales import has_zero_reference
from cbmframe.notes import Note
from cbmframe.reduction.records import Sample
from cbmframe.tables.labels import label_text

_EXAMPLES = 3
_NO_RATIO = (
    """which leaves no ratio. Use scale="difference", with any min_effect in the outcome's units."""
)
_NO_EVENTS = "is 0 in every row, which leaves no standard error."


def obstacle_notes(
    fitter: Fitter, fitted: Fitted, sample: Sample | None, layout: Layout, family: Family
) -> list[Note]:
    """A note on the comparisons that lack usable data, or an error if they all do."""
    lost = ~(family.computable | has_zero_reference(family.estimates))
    if not lost.any():
        return []
    reason = partial(_obstacle, fitter, fitted, sample, layout, family)
    rows = np.flatnonzero(lost)
    if sample is not None and (cause := _sparse_cells(sample, layout, lost)):
        if len(rows) == layout.size:
            raise DataError(f"No comparison can be computed. {cause}")
        lead = f"{len(rows):,} of {layout.size:,} comparisons cannot be computed."
        return [Note("caution", f"{lead} {cause}")]
    if len(rows) == layout.size:
        where = f"{quoted(layout.describe(0))}: " if layout.analyses > 1 else ""
        lead = f"No comparison can be computed. {where}" if layout.size > 1 else ""
        text = lead + reason(0)
        if text.endswith((_NO_RATIO, _NO_EVENTS)):  # events may yet come, as at an early look
            return [Note("caution", text)]
        raise DataError(text)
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
    fitter: Fitter, fitted: Fitted, sample: Sample | None, layout: Layout, family: Family, row: int
) -> str:
    if sample is None:
        if family.estimates.se[row] == 0:
            return "The standard error is 0."
        return "The estimate, or its se, n or df, is missing."
    analysis, contrast = divmod(int(row), len(layout.contrasts))
    grouped = sample.is_grouped
    aliased = fitted.is_aliased(layout.contrasts)[analysis, contrast]
    outcome = quoted(label_text(layout.outcomes[analysis % len(layout.outcomes)]))
    groups = layout.contrasts.of_groups(sample.compared.count.shape[1]).groups[contrast]
    for group in groups if grouped else [0]:
        name = "The sample"
        if sample.group is not None and layout.group is not None:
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
        if not aliased and fitter.lacks_variance(fitted, sample)[analysis, group]:
            return fitter.too_few(fitted, name, sample)
    if aliased:
        return fitted.why_aliased()
    hypotheses = family.hypotheses.take(row)
    for end in (0, 1) if hypotheses.ratio_name == "odds ratio" else (0,):
        if hypotheses.scale == "ratio" and (sample.observed.mean[analysis] == end).any():
            return f"Some group's mean of {outcome} is {end}, {_NO_RATIO}"
    ends = np.array([sample.observed.least[analysis], sample.observed.greatest[analysis]])
    if sample.modelled and (ends[:, sample.observed.count[analysis] > 0] == 0).all():
        return f"{outcome} {_NO_EVENTS}"
    if family.estimates.df[row] <= 0:
        return fitted.why_no_df(analysis)
    return (
        f"{fitted.what_is_constant(outcome)}, so there is no standard error. Check the column, or "
        "give a known SD with sigma=."
    )
