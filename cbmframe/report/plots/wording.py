"""What the axes of a family's plots are called, in the user's own column names."""

from cbmframe.comparisons.records import Fit
from cbmframe.report import numbers
from cbmframe.tables.labels import label_text

_NAMED_OUTCOMES = 3


def outcome_name(fit: Fit) -> str:
    """The measured column, or a few of them."""
    outcomes = fit.layout.outcomes
    if len(outcomes) > _NAMED_OUTCOMES:
        return "each outcome"
    return ", ".join(map(label_text, outcomes))


def estimate_name(fit: Fit) -> str:
    """What was estimated, such as "Difference in mean len"."""
    layout, sample = fit.layout, fit.sample
    if sample is None:
        return "Estimate"
    outcome = outcome_name(fit)
    if layout.group is None:
        return f"Mean of {outcome}"
    if sample.is_paired:
        return f"Mean paired difference in {outcome}"
    mean = "mean" if sample.adjustment is None else "adjusted mean"
    noun = {"trend": "Fitted rise", "custom": "Contrast"}.get(layout.contrasts.kind, "Difference")
    return f"{noun} in {mean} {'of ' * (len(layout.outcomes) > _NAMED_OUTCOMES)}{outcome}"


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
