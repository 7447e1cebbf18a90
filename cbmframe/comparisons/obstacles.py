"""Say why comparisons cannot be computed: in an error if none can, and otherwise in a note."""

import numpy as np

from cbmframe.errors import DataError, quoted
from cbmframe.means.analysis import Family
from cbmframe.results.comparisons import Study
from cbmframe.tables.labels import label_text

_EXAMPLES = 3


def explain_obstacles(study: Study, family: Family) -> list[str]:
    """Notes on the comparisons that are undecided for want of usable data."""
    if family.computable.all():
        return []
    rows = np.flatnonzero(~family.computable)
    layout = study.layout
    if len(rows) == layout.size:
        where = f"{quoted(layout.describe(0))}: " if layout.analyses > 1 else ""
        lead = f"No comparison can be computed. {where}" if layout.size > 1 else ""
        raise DataError(lead + _reason(study, family, 0))
    reasons: dict[str, list[str]] = {}
    for row in rows[:_EXAMPLES]:
        reasons.setdefault(_reason(study, family, row), []).append(quoted(layout.describe(row)))
    examples = " ".join(f"{', '.join(names)}: {reason}" for reason, names in reasons.items())
    verb = "is" if len(rows) == 1 else "are"
    return [
        f"{len(rows):,} of {layout.size:,} comparisons cannot be computed, and {verb} undecided. "
        f"{'Among them, ' if len(rows) > _EXAMPLES else ''}{examples}"
    ]


def _reason(study: Study, family: Family, row: int) -> str:
    cells, layout, method = study.cells, study.layout, family.assumptions.variance
    if cells is None:
        if family.estimates.se[row] == 0:
            return "The standard error is 0."
        return "The estimate, or its se, n or df, is missing."
    analysis, contrast = divmod(int(row), len(layout.contrasts))
    grouped = cells.count.shape[1] > 1
    outcome = quoted(label_text(layout.outcomes[analysis % len(layout.outcomes)]))
    for group in layout.contrasts.groups[contrast] if grouped else [0]:
        name = "The sample"
        if layout.group is not None:
            label, column = label_text(layout.group.labels[group]), layout.group.name
            name = f"Group {quoted(label)} of {quoted(column)}" if grouped else "The set of pairs"
        count, variance = cells.count[analysis, group], cells.variance[analysis, group]
        if method == "split" and (count == 0 or np.isnan(variance)):
            return (
                f'{name} is too small for variance="split", which needs 2 values for the variance '
                "and 1 for the mean. Change split, or choose another variance."
            )
        if count == 0:
            return f"{name} has no value of {outcome}."
        if count == 1 and (method not in ("known", "pooled", "split") or not grouped):
            pooled = 'Use variance="pooled" if the groups share one, or give' if grouped else "Give"
            return (
                f"{name} has only one value, so its variance is unknown. {pooled} a known SD "
                "with sigma=."
            )
    if cells.adjustment is not None and np.isnan(cells.adjustment.leverage[analysis]).any():
        return "The groups cannot be told apart from the terms that adjust for them."
    if not family.estimates.df[row] > 0 and method == "pooled":
        return (
            "No degrees of freedom are left to estimate the variance. Add rows, drop terms, or "
            "give a known SD with sigma=."
        )
    subject = f"{outcome} has"
    if cells.adjustment is not None:
        subject = f"The terms fit {outcome} exactly, which leaves"
    elif layout.group is not None and not grouped:
        subject = f"The paired differences of {outcome} have"
    where = " within the groups" if grouped and cells.adjustment is None else ""
    return (
        f"{subject} zero variance{where}, so there is no standard error. Check the column, or "
        "give a known SD with sigma=."
    )
