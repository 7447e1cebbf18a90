"""The sentences of a compound test's summary, and its cautions."""

from collections.abc import Iterator

import numpy as np

from cbmframe.counts.analysis import Findings
from cbmframe.counts.calibration import MOST_DRAWS
from cbmframe.counts.laws import SMALLEST
from cbmframe.errors import listed, quoted
from cbmframe.reduction.count_cells import class_name
from cbmframe.report import numbers
from cbmframe.report.compound_cells import CellView

_CASES = {
    "A": "well-filled cells, and few classes and categories beside the counts",
    "B": "a few classes, each of many well-filled categories",
    "C": "a few classes, with many categories and small counts in each",
    "D": "many small classes",
}
_METHODS = {
    "A": "the chi-square curve",
    "B": "a normal curve set by the number of cells",
    "C": "a normal curve with Poisson moments",
    "D": "a normal curve with the statistic's exact mean and variance",
    "moments": "a curve with the statistic's exact mean, variance and skew",
    "exact": "the chances of all possible tables",
    "simulate": "{draws} tables drawn at random under the hypothesis",
}
_REASONS = {
    "moments": "that curve is accurate here",
    "exact": "they are few enough to add up",
    "simulate": "no curve is sure to be accurate here",
}
_USE_AUTO = 'Use method="auto".'


def expected_count(value: float) -> str:
    """An expected count, which must not look like 0."""
    return numbers.fixed(value) if 0.1 <= value < 1000 else numbers.number(value)


def verdict(found: Findings) -> str:
    """The answer in one sentence."""
    if found.pvalue <= found.alpha:
        return "the counts do not fit the expected shares; the hypothesis is rejected."
    if _cannot_reject(found):
        return "the hypothesis is not rejected, but this test could not have rejected it."
    if (found.adjusted <= found.alpha).any():
        return "the table as a whole is not rejected, but some of its classes are."
    return "the counts are consistent with the expected shares."


def meaning(found: Findings) -> str:
    """What the verdict does and does not promise."""
    level = numbers.percent(found.alpha)
    if _is_unsuited(found):
        return f"The {level} limit on false rejections may not hold with this method: see the note."
    held = f"The chance of rejecting a true hypothesis is held to {level}."
    if found.pvalue <= found.alpha:
        return held
    return f"{held} Not rejecting it is no proof: small departures can go unseen."


def where(cells: CellView, found: Findings) -> str:
    """Where the hypothesis fails, if it does."""
    failing = np.flatnonzero(found.adjusted <= found.alpha)
    if found.pvalue > found.alpha and not len(failing):
        return ""
    cell = int(cells.strongest_cells(1)[0])
    largest = (
        f"The strongest departure is {quoted(cells.category_label(cell))}"
        f"{class_name(cells.table.classes, cells.owner[cell])}: "
        f"{numbers.count(cells.table.counts[cell])} observed against "
        f"{expected_count(cells.expected[cell])} expected."
    )
    if len(cells.sizes) == 1:
        return largest
    if not len(failing):
        return f"No class is rejected by itself: the evidence is in their sum. {largest}"
    failing = failing[np.argsort(found.adjusted[failing], kind="stable")]
    return (
        f"Rejected by {'itself' if len(failing) == 1 else 'themselves'}: "
        f"{listed(map(cells.class_label, failing.tolist()), most=5)}. The chance of wrongly "
        f"naming any class is also held to {numbers.percent(found.alpha)}. {largest}"
    )


def case_and_method(found: Findings) -> str:
    """The kind of table, and where the p-value came from."""
    case, null = found.case, found.null
    placed = (
        "The table is in case" if case.clear else "The table is in no clear case; the nearest is"
    )
    source = _METHODS[null.method].format(draws=numbers.count(null.draws))
    reason = "as you asked" if null.forced else f"chosen because {_REASONS[null.method]}"
    if null.constant and not null.forced:
        reason = "which all give the same statistic" if null.method == "exact" else "which is fixed"
    return (
        f"{placed} {case.letter}: {_CASES[case.letter]}. The p-value comes from {source} "
        f'(method "{null.method}"), {reason}.'
    )


def choice_of_statistic(found: Findings) -> str:
    """Why this statistic was chosen, if it was, and which ones suit the table."""
    sentences = []
    if (selection := found.selection) is not None:
        sentences.append(
            f"The statistic {found.name} gained most power against small random departures, "
            "judged from the sizes and shares alone."
        )
        if selection.close.sum() > 1:
            sentences.append('Those marked "close" are within simulation error of it.')
    suits = found.suitability
    faults = [
        f"Avoid {numbers.joined(names)}: {fault}."
        for names, fault in (
            (suits.infinite, "they are infinite at an empty cell"),
            (suits.swayed, "one observation in a rare category would outweigh the rest"),
            (suits.saturated, "they barely respond to an excess in cells this sparse"),
        )
        if names
    ]
    if not faults:
        return " ".join([*sentences, "Every named statistic suits this table."])
    return " ".join(
        [*sentences, f"Statistics that suit this table: {numbers.joined(suits.suited)}.", *faults]
    )


def cautions(found: Findings) -> Iterator[str]:
    """Notes on the limits of this p-value."""
    null, level = found.null, numbers.percent(found.alpha)
    if null.constant:
        yield (
            "This statistic is the same for every possible table, so it tests nothing. Where each "
            "class has one observation and equal shares, drop the class from the formula. "
            'Otherwise use statistic="likelihood-ratio".'
        )
    elif _too_few_draws(found):
        effect = "can never reach" if found.alpha * (null.draws + 1) < 1 else "is too coarse for"
        remedy = 'For an approximate answer, use method="moments".'
        if (needed := 20 / found.alpha) <= MOST_DRAWS:
            remedy = f"Raise n_resamples to {numbers.count(needed)} or more."
        yield (
            f"A p-value from {numbers.counted(null.draws, 'draw')} {effect} alpha = "
            f"{found.alpha:g}. {remedy}"
        )
    elif _cannot_reject(found) and null.floor <= found.alpha:
        yield f"There are too few observations for any table to be rejected at {level}."
    if _is_unsuited(found):
        yield _unsuited(found)
    if null.floor >= found.alpha / 100:
        yield (
            f"This statistic is infinite at an empty cell, and {numbers.percent(null.floor, 2)} or "
            "more of tables have one when the hypothesis is true. No valid p-value can be smaller "
            'than that. For more power, use statistic="likelihood-ratio".'
        )
    if null.draws and found.pvalue == 1 / (1 + null.draws):
        yield (
            f"None of the {numbers.count(null.draws)} simulated tables was as extreme as this one, "
            "so the p-value is the smallest that they can give. The true one may be far smaller."
        )
    elif found.pvalue == SMALLEST:
        yield f"The p-value is too small to compute, and is given as {SMALLEST:g}."
    elif null.rough:
        yield "The verdict is sound, but a p-value this small is only a rough figure."


def _too_few_draws(found: Findings) -> bool:
    return found.null.draws > 0 and (found.null.draws + 1) * found.alpha < 4.99


def _cannot_reject(found: Findings) -> bool:
    return found.null.constant or found.critical_value >= found.null.largest


def _is_unsuited(found: Findings) -> bool:
    null = found.null
    if not null.forced or null.method in ("exact", "simulate"):
        return False
    if null.check is None:
        return True
    if null.constant:
        return null.check.size > found.alpha
    return abs(null.check.size - found.alpha) > max(0.2 * found.alpha, 3 * null.check.error)


def _unsuited(found: Findings) -> str:
    name, check = f'Method "{found.null.method}"', found.null.check
    if check is None:
        return f"{name} may not suit this table, and its real error rate is unknown. {_USE_AUTO}"
    often = "almost always" if check.size > 0.99 else "almost never"
    if found.alpha / 20 <= check.size <= 0.99:
        often = f"about {numbers.percent(check.size, 2)} of the time"
    harm = "" if check.size > found.alpha else ", so it misses real departures"
    return (
        f"{name} does not suit this table. It rejects a true hypothesis {often}, where "
        f"{numbers.percent(found.alpha)} is intended{harm}. {_USE_AUTO}"
    )
