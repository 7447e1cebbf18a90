"""What the axes of a family's plots are called, in the user's own column names."""

from typing import TYPE_CHECKING

from cbmframe.report import numbers
from cbmframe.tables.labels import label_text

if TYPE_CHECKING:
    from cbmframe.results.comparisons import ComparisonResult

_NAMED_OUTCOMES = 3


def outcome_name(result: "ComparisonResult") -> str:
    """The measured column, or a few of them."""
    outcomes = result._layout.outcomes
    if len(outcomes) > _NAMED_OUTCOMES:
        return "each outcome"
    return ", ".join(map(label_text, outcomes))


def estimate_name(result: "ComparisonResult") -> str:
    """What was estimated, such as "Difference in mean len"."""
    layout, cells = result._layout, result._study.cells
    if cells is None:
        return "Estimate"
    outcome = outcome_name(result)
    if layout.group is None:
        return f"Mean of {outcome}"
    if cells.count.shape[1] == 1:
        return f"Mean paired difference in {outcome}"
    mean = "mean" if cells.adjustment is None else "adjusted mean"
    noun = {"trend": "Fitted rise", "custom": "Contrast"}.get(layout.contrasts.kind, "Difference")
    return f"{noun} in {mean} {'of ' * (len(layout.outcomes) > _NAMED_OUTCOMES)}{outcome}"


def shared_contrast(result: "ComparisonResult") -> str:
    """The one contrast of many analyses, such as " (arm: b vs a)"; otherwise nothing."""
    layout = result._layout
    if layout.group is None or layout.analyses == 1 or len(layout.contrasts) > 1:
        return ""
    return f" ({layout.group.name}: {layout.contrast_name(0)})"


def distinguishing(result: "ComparisonResult", parts: tuple[str, ...]) -> str:
    """A row's names or their headings, without a contrast that every row shares."""
    return ", ".join(parts[:-1] if shared_contrast(result) else parts)


def uncomputed(result: "ComparisonResult") -> str:
    """A clause on the comparisons that cannot be drawn, if there are any."""
    missing = int((~result._family.computable).sum())
    return f"; {numbers.count(missing)} not computable" if missing else ""
