"""What the axes of a family's plots are called, in the user's own column names."""

import numpy as np

from cbmframe.arrays import Ints
from cbmframe.comparisons.records import Fit
from cbmframe.report import numbers
from cbmframe.tables.labels import label_text

_NAMED_OUTCOMES = 3


def outcome_name(fit: Fit, analyses: Ints) -> str:
    """The measured column of some analyses, or a few of them."""
    outcomes = fit.layout.outcomes[np.unique(analyses % len(fit.layout.outcomes))]
    if len(outcomes) > _NAMED_OUTCOMES:
        return "each outcome"
    return ", ".join(map(label_text, outcomes))


def slope_names(fit: Fit, rows: Ints) -> list[str]:
    """The column whose slopes each comparison compares; empty where it compares means."""
    layout = fit.layout
    if not layout.terms:
        return [""] * len(rows)
    return [layout.terms[at].slope or "" for at in layout.term_of[rows % len(layout.contrasts)]]


def are_ratios(fit: Fit, rows: Ints) -> bool:
    """Whether a logarithmic axis suits these comparisons."""
    positive = not (fit.family.estimates.estimate[rows] <= 0).any()
    return positive and bool(np.all(fit.hypotheses.take(rows).scale == "ratio"))


def estimate_name(fit: Fit, rows: Ints) -> str:
    """What some comparisons estimate, such as "Difference in mean len"."""
    layout, sample, hypotheses = fit.layout, fit.sample, fit.hypotheses.take(rows)
    if sample is None or len(np.unique(hypotheses.scale)) > 1:
        return "Estimate"
    outcome = outcome_name(fit, rows // layout.shape[2])
    if hypotheses.of_ranks:
        return f"Superiority in {outcome}"
    mean = "adjusted mean" if fit.adjusts_means else "mean"
    slopes = set(slope_names(fit, rows))
    if np.all(hypotheses.scale == "ratio"):
        per = f", per unit of {min(slopes)}" * (len(slopes) == 1 and any(slopes))
        if hypotheses.ratio_name:
            return f"{hypotheses.ratio_name.capitalize()} of {outcome}{per}"
        if np.all(hypotheses.log_unit):
            return f"Ratio of geometric means, from {outcome}{per}"
        return f"Ratio of {mean}s of {outcome}"
    unit = ", in SDs" * bool(np.all(hypotheses.scale == "standardized"))
    if layout.group is None:
        return f"Mean of {outcome}{unit}"
    if sample.is_paired:
        return f"Mean paired difference in {outcome}{unit}"
    if any(slopes):
        what = f"slope of {outcome} on {min(slopes)}" if len(slopes) == 1 else "mean or slope"
        own = [layout.terms[at] for at in set(layout.term_of[rows % layout.shape[2]])]
        if not (plain := sum(not term.factors for term in own)):
            return f"Difference in {what}{unit}"
        return f"{what[0].upper()}{what[1:]}{', or its difference' * (plain < len(own))}{unit}"
    nouns = {} if layout.terms else {"trend": "Fitted rise", "custom": "Contrast"}
    noun = nouns.get(layout.contrasts.kind, "Difference")
    return f"{noun} in {mean} {'of ' * (outcome == 'each outcome')}{outcome}{unit}"


def shared_contrast(fit: Fit) -> str:
    """The one contrast of many analyses, such as " (arm: b vs a)"; otherwise nothing."""
    layout = fit.layout
    if layout.group is None or layout.analyses == 1 or len(layout.contrasts) > 1:
        return ""
    return f" ({layout.group.name}: {layout.contrast_name(0)})"


def distinguishing(fit: Fit, parts: tuple[str, ...]) -> str:
    """A row's names or their headings, without a contrast that every row shares."""
    return ", ".join(parts[:-1] if shared_contrast(fit) else parts)


def uncomputed(fit: Fit) -> str:
    """A clause on the comparisons that cannot be drawn, if there are any."""
    missing = int((~fit.family.computable).sum())
    return f"; {numbers.count(missing)} not computable" if missing else ""
