"""What a set of decisions says as a whole."""

import numpy as np

from cbmframe.arrays import Ints
from cbmframe.means.contrasts import ContrastKind
from cbmframe.means.policy import EQUAL, HIGHER, LOWER, UNDECIDED

VERDICTS = (
    "equal",
    "increasing",
    "decreasing",
    "non-monotone",
    "rising trend",
    "falling trend",
    "differ",
    "undecided",
)


def anova_verdicts(decisions: Ints, kind: ContrastKind) -> Ints:
    """A position in VERDICTS for each row of decisions, shaped (analysis, contrast)."""
    lower, higher = (decisions == LOWER).any(axis=1), (decisions == HIGHER).any(axis=1)
    settled = (decisions != UNDECIDED).all(axis=1)
    steps, trend = kind == "successive", kind == "trend"
    holds = [
        (decisions == EQUAL).all(axis=1) & (kind not in ("trend", "custom")),
        settled & higher & ~lower & steps,
        settled & lower & ~higher & steps,
        lower & higher & steps,
        higher & trend,
        lower & trend,
        lower | higher,
        np.ones(len(decisions), np.bool_),
    ]
    return np.argmax(holds, axis=0)


def holds_for_any(decisions: Ints, hypothesis: int) -> bool | None:
    """The union-intersection answer; None while it hangs on an undecided comparison."""
    if (decisions == hypothesis).any():
        return True
    return None if (decisions == UNDECIDED).any() else False


def holds_for_all(decisions: Ints, hypothesis: int) -> bool | None:
    """The intersection-union answer; None while it hangs on an undecided comparison."""
    if ((decisions != hypothesis) & (decisions != UNDECIDED)).any():
        return False
    return None if (decisions == UNDECIDED).any() else True
