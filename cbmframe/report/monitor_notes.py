"""Notes on how a monitor is behaving, and on what is holding it up."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from cbmframe.arrays import Bools
from cbmframe.errors import quoted
from cbmframe.kernels.sequential.evidence import MEASURED, STEPS
from cbmframe.means.policy import HIGHER, LOWER, UNDECIDED
from cbmframe.means.sequential.study import Study, steps_on_hand
from cbmframe.means.sequential.walk import MOST_EXACT_LOOKS
from cbmframe.report import numbers
from cbmframe.tables.labels import label_text

if TYPE_CHECKING:
    from cbmframe.results.monitor import MonitorResult

_OBSTACLES = {
    "together": 'stop="all" lets one comparison keep another running',
    "looks": f"there are more than {MOST_EXACT_LOOKS:,} looks (a larger every= makes fewer)",
    "designs": "too many comparisons differ in their weight or SD",
    "restrictions": "the error rates are too small to compute exactly",
}
_SLOW_FROM = 5  # times min_effect


def monitor_notes(result: "MonitorResult") -> list[str]:
    notes = list(_about_rows(result))
    if (study := result._study) is not None:
        for make in (_about_design, _about_variance, _about_delays):
            notes += make(result, study)
    return notes


def _subject(result: "MonitorResult", marked: Bools) -> str:
    """The marked comparisons, for the middle of a sentence."""
    rows = np.flatnonzero(marked)
    if len(marked) == 1:
        return "this comparison"
    if len(rows) > 2:
        return f"{len(rows):,} of the {len(marked):,} comparisons"
    return " and ".join(map(result._layout.describe, rows))


def _about_rows(result: "MonitorResult") -> Iterator[str]:
    intake = result._intake
    if intake.n_ignored:
        rows = numbers.counted(intake.n_ignored, "row")
        yield f"Ignored, for coming after max_n ({intake.max_n:,}) was reached: {rows}."
    if intake.n_unmatched:
        rows = numbers.counted(intake.n_unmatched, "row")
        yield f"Waiting for the other half of a pair: {rows}."
    if intake.unseen_streams and result._layout.by is not None:
        labels = numbers.counted(intake.unseen_streams, "more label")
        yield f"Shares of alpha and beta are kept for {labels} of {result._layout.by.name}."


def _about_design(result: "MonitorResult", study: Study) -> Iterator[str]:
    design = study.design
    if study.calibration.obstacle is not None:
        yield (
            "Anytime multipliers are used in place of exact ones, because "
            f"{_OBSTACLES[study.calibration.obstacle]}. The bounds hold, with a little more data."
        )
    if design.has_pilot:
        use = "averaged over its confidence interval"
        use = "treated as known" if design.assumptions.variance == "split" else use
        yield (
            f"The bounds are nominal: the variance comes from the first {_pilot(study)} "
            f"{'pairs' if design.paired else 'observations of each group'} and is then {use}. "
            "After a small pilot, the real error rates are higher."
        )
    if (overlap := result._standing.made.overlap).any():
        yield (
            f"Two regions overlap in {_subject(result, overlap)}. A decision needs the statistic "
            "to be in one region alone."
        )
    if (study.stopped & np.isin(result._decision, (LOWER, HIGHER))).any():
        yield "A study that stops on a clear result tends to overstate the size of the effect."


def _pilot(study: Study) -> str:
    least, most = study.design.pilot.min(), study.design.pilot.max()
    return f"{least:,}" if least == most else f"{least:,} to {most:,}"


def _about_variance(result: "MonitorResult", study: Study) -> Iterator[str]:
    standing, assumptions = result._standing, study.design.assumptions
    if study.failed.any():
        yield (
            f"The pilot had no variation in {_subject(result, study.failed)}, so no test can "
            'follow. Start again with a larger split, or with variance="auto".'
        )
    binary = (study.looked[:, MEASURED] == 0) & (study.looked[:, STEPS] > 0)
    if assumptions.variance == "known" and (binary & (standing.skipped | (standing.n >= 10))).any():
        waiting = ", and looks begin once about 10 events are due" if standing.skipped.any() else ""
        yield (
            "The values are all 0 or 1, whose SD moves with their rate. With a fixed sigma the "
            f"bounds are approximate{waiting}. Leave sigma out to allow for that."
        )
    if standing.skewed.any() and standing.skewed.mean() > 0.1:
        yield (
            f"The differences are strongly skewed in {_subject(result, standing.skewed)}, which "
            "can raise the error rates well above their bounds. Monitor a transformed outcome, "
            "such as its log, or look less often with a larger every=."
        )
    if assumptions.variance != "known" and standing.skipped.any():
        yield (
            f"The differences have not varied so far in {_subject(result, standing.skipped)}, so "
            "looks are skipped until they do. If the SD is known, give sigma."
        )
    going = (result._decision == UNDECIDED) & np.isfinite(standing.df)
    if assumptions.min_effect is not None:
        size = np.abs(standing.estimate - assumptions.null)
        slow = going & (size > _SLOW_FROM * assumptions.min_effect) & (abs(standing.statistic) > 5)
        if slow.any():
            yield (
                f"The estimate is far above min_effect in {_subject(result, slow)}. With an "
                "unknown variance the test is slow on such effects, but it will get there. In "
                "another study, a larger min_effect or a known sigma would stop sooner."
            )


def _about_delays(result: "MonitorResult", study: Study) -> Iterator[str]:
    design, going, group = study.design, ~study.stopped, result._layout.group
    on_hand = steps_on_hand(study)
    if design.together and going.any() and on_hand.max() >= on_hand.min() + design.timing.stride:
        yield (
            'Under stop="all" each look waits for every comparison, and the next needs more rows '
            f"for {_subject(result, on_hand == on_hand.min())}."
        )
    if group is None or not going.any():
        return
    # A group that runs far ahead of another suggests an allocation that `every` should describe.
    supply = (np.maximum(study.counts - design.pilot, 0) / design.block)[:, design.contrasts.groups]
    ahead = supply.max(axis=2).ravel()
    if (lagging := going & (ahead > 1.25 * on_hand + 30)).any():
        row = int(lagging.argmax())
        contrast = row % len(design.contrasts)
        slowest = design.contrasts.groups[contrast, supply.reshape(len(going), -1)[row].argmin()]
        yield (
            f"Rows are waiting for partners from {group.name} "
            f"{quoted(label_text(group.labels[slowest]))}, in {_subject(result, lagging)}. If "
            "the groups are meant to be unequal, start a monitor with every= given by group."
        )
