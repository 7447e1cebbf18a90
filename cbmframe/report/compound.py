"""The summary of a compound test, and its cautions."""

from collections.abc import Iterator

import numpy as np

from cbmframe.comparisons.compound import CompoundRecord
from cbmframe.counts.analysis import CompoundFindings
from cbmframe.counts.eotest import StatisticSelection
from cbmframe.counts.independence import Independence
from cbmframe.counts.laws import SMALLEST
from cbmframe.counts.methods import EXACT, MOST_DRAWS
from cbmframe.errors import listed
from cbmframe.formula.terms import apart
from cbmframe.reduction.counts import CountTable
from cbmframe.report import numbers
from cbmframe.report.summary import NOT_EQUAL, Summary, SummaryTable, rows_dropped
from cbmframe.tables.labels import label_text

_MOST_ROWS, _MOST_CELLS, _MOST_IN_DETAIL = 12, 6, 60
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
_IN_BRIEF = {"A": "chi-square p-value", "exact": "exact p-value", "simulate": "simulated p-value"}
_REASONS = {
    "A": "that curve is accurate here",
    "moments": "that curve is accurate here",
    "exact": "they are few enough to add up",
    "simulate": "no curve is sure to be accurate here",
}
_USE_AUTO = 'Use method="auto".'


def notes(record: CompoundRecord) -> tuple[str, ...]:
    """What was assumed about the data, and any cautions about the method."""
    found = record.findings
    return (*record.notes, *record.breaches, *_cautions(found), *_further_cautions(found))


def summarise(record: CompoundRecord, detail: bool) -> Summary:
    """The answer, where the counts depart, and the promise. `detail` adds how it was reached."""
    table, found = record.table, record.findings
    most = _MOST_IN_DETAIL if detail else _MOST_ROWS
    tables = [] if found.model.is_one_test else [_class_table(table, found, most)]
    if not tables or detail or found.decision == "differ" or found.rejected.any():
        tables.append(_cell_table(table, found, _MOST_CELLS if tables and not detail else most))
    if len(found.tests) > 1:
        tables.append(_statistics_table(found))
    if found.selection is not None:
        tables.append(_selection_table(found.selection))
    paragraphs = [_nearness(table, found), _promise(record)]
    if detail:
        paragraphs.append(_case_and_method(found))
    paragraphs.append(_choice_of_statistic(found, detail))
    return Summary(
        title=f"Compound multinomial test: {record.formula}",
        facts=(f"{_size(record)}; {_evidence(found, detail)}.",),
        tables=tuple(tables),
        verdict=f"Verdict: {_verdict(record)}",
        paragraphs=tuple(filter(None, paragraphs)),
        notes=notes(record),
    )


def _size(record: CompoundRecord) -> str:
    table, found = record.table, record.findings
    classes, widths = len(found.adjusted), found.model.design.widths
    span = numbers.counted(int(widths.max()), "category", "categories")
    if widths.min() < widths.max():
        span = f"{numbers.count(widths.min())} to {span}"
    size = numbers.counted(int(table.counts.sum()), "observation")
    size += f" in {span}" if classes == 1 else f" in {numbers.count(classes)} classes of {span}"
    if record.n_dropped:
        size += f"; {rows_dropped(record.n_dropped)}"
    return size


def _evidence(found: CompoundFindings, detail: bool) -> str:
    test, df = found.test, numbers.count(found.model.df)
    parts = [f"{test.name} statistic {numbers.fixed(test.statistic)} on {df} df"]
    if detail and np.isfinite(test.critical_value):
        parts.append(f"critical value {numbers.fixed(test.critical_value)}")
    method = found.source.method.name
    return "; ".join([*parts, _IN_BRIEF.get(method, f'p-value by method "{method}"')])


def _some_of(shown: int, every: int, things: str) -> str:
    return f"The {shown} of {numbers.count(every)} {things} that depart most" * (shown < every)


def _class_table(table: CountTable, found: CompoundFindings, most: int) -> SummaryTable:
    assert table.classes is not None
    shown = found.strongest_classes(most)
    rows = tuple(
        (
            *map(label_text, apart(table.classes.labels[owner])),
            numbers.count(found.model.design.sizes[owner]),
            numbers.fixed(found.contributions[owner]),
            numbers.level(found.adjusted[owner], found.alpha),
            *_class_outcome(found, owner),
        )
        for owner in shown
    )
    caption = _some_of(len(shown), len(found.adjusted), "classes")
    last = ("Level of equal", "Decision") if found.equivalence else ("Rejected",)
    names, values = apart(table.classes.name), ("n", "Contribution", "Adjusted p", *last)
    align = "l" * len(names) + "r" * (len(values) - 1) + "l"
    return SummaryTable((*names, *values), rows, align, caption)


def _class_outcome(found: CompoundFindings, owner: int) -> tuple[str, ...]:
    if equal := found.equivalence:
        return numbers.level(equal.adjusted[owner], equal.beta), found.class_decisions[owner]
    return ("yes" if found.rejected[owner] else "no",)


def _statistics_table(found: CompoundFindings) -> SummaryTable:
    rows = tuple(
        (
            each.name,
            numbers.fixed(each.statistic),
            numbers.level(each.pvalue, found.alpha),
            each.source.method.name if each.source else numbers.MISSING,
        )
        for each in found.tests
    )
    caption = "The statistics asked for. Only the first decides."
    return SummaryTable(("Statistic", "Value", "p-value", "Method"), rows, "lrrl", caption)


def _cell_table(table: CountTable, found: CompoundFindings, most: int) -> SummaryTable:
    whole = len(table.counts) <= most
    rows = [
        (
            table.class_label(table.owner(cell)),
            table.category_label(cell),
            numbers.count(table.counts[cell]),
            _expected_count(found.model.design.expected[cell]),
            numbers.fixed(found.standardized[cell]),
        )
        for cell in (range(len(table.counts)) if whole else found.strongest_cells(most))
    ]
    name = "" if table.classes is None else table.classes.name
    header = (name, table.categories.name, "Observed", "Expected", "Std. residual")
    caption = _some_of(len(rows), len(table.counts), "cells")
    first = int(table.classes is None)
    return SummaryTable(
        header[first:], tuple(row[first:] for row in rows), "llrrr"[first:], caption
    )


def _selection_table(selection: StatisticSelection) -> SummaryTable:
    rows = tuple(
        (
            name,
            numbers.level(selection.size[place]) if selection.size[place] else "0",
            numbers.probability(selection.power[place]),
            numbers.fixed(selection.gain[place], 3),
            "chosen" if place == selection.chosen else "close" if selection.close[place] else "",
        )
        for place, name in enumerate(selection.names)
    )
    tried = numbers.counted(selection.alternatives, "random alternative")
    caption = f"Statistics compared on {tried}"
    return SummaryTable(("Statistic", "Size", "Power", "Gain", "Choice"), rows, "lrrrl", caption)


def _expected_count(value: float) -> str:
    """An expected count, which must not look like 0."""
    return numbers.fixed(value) if 0.1 <= value < 1000 else numbers.number(value)


def _verdict(record: CompoundRecord) -> str:
    """The decision with its evidence, and the classes that depart."""
    table, found = record.table, record.findings
    equal, pvalue = found.equivalence, numbers.level(found.test.pvalue, found.alpha)
    differs, fits = f"The counts depart from {record.law}", f"No clear departure from {record.law}"
    if isinstance(found.model, Independence) and table.classes is not None:
        names = table.categories.name, table.classes.name
        differs = "The shares of {} depend on {}".format(*names)
        fits = "No clear sign that the shares of {} depend on {}".format(*names)
    if equal and found.decision == "equal":
        level = numbers.level(equal.level, equal.beta)
        return (
            f"equal. The counts follow {record.law} to within {equal.min_effect:g} (level {level})."
        )
    if found.source.powerless and not found.reject:
        return f"undecided. This test could not have rejected {record.law} (p-value {pvalue})."
    answer = f"{found.decision}. {differs if found.reject else fits} (p-value {pvalue})."
    return answer + _named_classes(table, found)


def _named_classes(table: CountTable, found: CompoundFindings) -> str:
    failing = np.flatnonzero(np.array(found.class_decisions) == "differ")
    if found.model.is_one_test or not len(failing):
        return " No class stands out by itself." * (found.reject and not found.model.is_one_test)
    failing = failing[np.argsort(found.adjusted[failing], kind="stable")]
    names = listed(map(table.class_label, failing.tolist()), most=5)
    if isinstance(found.model, Independence):
        return f" {'Unlike' if found.reject else 'But unlike'} the rest: {names}."
    lead = "That shows in" if found.reject else "But class by class, the counts depart in"
    return f" {lead} {names}."


def _promise(record: CompoundRecord) -> str:
    """What the verdict does and does not promise."""
    found = record.findings
    if record.breaches:
        return "No error bound is promised, since counts are missing: see the note."
    level, equal = numbers.percent(found.alpha), found.equivalence
    if found.source.unsuited:
        return "No error bound is promised, since the method may not suit this table: see the note."
    text = f'The chance of a false "differ" is held to {level}'
    if not found.model.is_one_test and found.rejected.any():
        text += ", as is that of wrongly naming any class"
    if equal:
        text += f', and of a false "equal" to {numbers.percent(equal.beta)}'
    text += ". This assumes independent observations."
    if found.decision != "undecided" or equal:
        return text
    way = ": to be able to show that, give min_effect" * found.model.fixed
    return f"{text} {NOT_EQUAL}{way}."


def _nearness(table: CountTable, found: CompoundFindings) -> str:
    """What the verdict leaves unsaid about the minimum effect."""
    if not (equal := found.equivalence):
        return ""
    words = f"The largest gap in a share is {numbers.number(equal.largest_gap)}"
    if equal.level > equal.beta:
        weakest = table.cell_name(equal.weakest)
        return f"{words}, and a gap of {equal.min_effect:g} is not ruled out at {weakest}."
    if found.reject:
        return (
            f"{words}. The departure is real, but smaller than min_effect, and the verdict is the "
            "better supported of those two findings."
        )
    return f"{words}."


def _case_and_method(found: CompoundFindings) -> str:
    """The kind of table, and where the p-value came from."""
    case, source = found.case, found.source
    placed = "case" if case.clear else "no clear case; the nearest is"
    law = _METHODS[source.method.name].format(draws=numbers.count(source.draws))
    if not found.model.fixed and not source.method.approximate:
        law = f"{law.removesuffix(' under the hypothesis')} with the same {found.model.held}"
    reason = "as you asked" if source.forced else f"chosen because {_REASONS[source.method.name]}"
    if source.constant and not source.forced:
        reason = "which all give the same statistic" if source.method == EXACT else "which is fixed"
    return (
        f"The table is in {placed} {case.letter}: {_CASES[case.letter]}. The p-value comes from "
        f'{law} (method "{source.method.name}"), {reason}.'
    )


def _choice_of_statistic(found: CompoundFindings, detail: bool) -> str:
    """Why this statistic was chosen, if it was; and which suit the table, if this one does not."""
    sentences = []
    if (selection := found.selection) is not None:
        sentences.append(
            f"The statistic {selection.names[selection.chosen]} gained most power against small "
            f"random departures, judged from the {found.model.held} alone."
        )
        if selection.close.sum() > 1:
            sentences.append('Those marked "close" are within simulation error of it.')
    suits = found.suitability
    faults = (
        (suits.infinite, "infinite at an empty cell"),
        (suits.swayed, "swayed by one observation in a rare category"),
        (suits.saturated, "slow to respond to an excess in cells this sparse"),
    )
    if detail and not any(names for names, _ in faults):
        sentences.append("Every named statistic suits this table.")
    elif detail:
        sentences.append(f"Statistics that suit this table: {numbers.joined(suits.suited)}.")
        sentences += [f"Avoid {numbers.joined(names)}: {why}." for names, why in faults if names]
    elif selection is None and suits.suited:
        sentences += [
            f"On tables like this, {found.test.name} is {why}, which costs power. Consider "
            f'statistic="{suits.suited[0]}".'
            for names, why in faults[1:]
            if found.test.name in names
        ]
    return " ".join(sentences)


def _cautions(found: CompoundFindings) -> Iterator[str]:
    """Notes on the limits of this p-value."""
    source, level = found.source, numbers.percent(found.alpha)
    if source.constant and not found.model.fixed:
        yield (
            f"Every table with the same {found.model.held} has the same statistic, so it tests "
            "nothing. There are too few observations, or the classes or categories are ids."
        )
    elif source.constant:
        yield (
            "This statistic is the same for every possible table, so it tests nothing. Where each "
            "class has one observation and equal shares, drop the class from the formula. "
            'Otherwise use statistic="likelihood-ratio".'
        )
    elif source.draws and (source.draws + 1) * found.alpha < 4.99:
        effect = "can never reach" if found.alpha * (source.draws + 1) < 1 else "is too coarse for"
        remedy = 'For an approximate answer, use method="moments".' * found.model.fixed
        if (needed := 20 / found.alpha) <= MOST_DRAWS:
            remedy = f"Raise n_resamples to {numbers.count(needed)} or more."
        yield (
            f"A p-value from {numbers.counted(source.draws, 'draw')} {effect} alpha = "
            f"{found.alpha:g}. {remedy}"
        ).strip()
    elif found.source.powerless and source.floor <= found.alpha:
        yield f"There are too few observations for any table to be rejected at {level}."
    if found.source.unsuited:
        yield _unsuited(found)
    if source.floor >= found.alpha / 100:
        yield (
            f"This statistic is infinite at an empty cell, and {numbers.percent(source.floor, 2)} "
            "or more of tables have one when the hypothesis is true. No valid p-value can be "
            'smaller than that. For more power, use statistic="likelihood-ratio".'
        )
    if source.draws and found.test.pvalue == 1 / (1 + source.draws):
        yield (
            f"None of the {numbers.count(source.draws)} simulated tables was as extreme as this "
            "one, so the p-value is the smallest that they can give. The true one may be far "
            "smaller."
        )
    elif found.test.pvalue == SMALLEST:
        yield f"The p-value is too small to compute, and is given as {SMALLEST:g}."
    elif source.rough:
        yield "The verdict is sound, but a p-value this small is only a rough figure."


def _further_cautions(found: CompoundFindings) -> Iterator[str]:
    """Notes on the statistics after the first."""
    others = found.tests[1:]
    if names := [each.name for each in others if each.source is None]:
        yield (
            f"No p-value is given for {numbers.joined(names)}: on this table the statistic is "
            "infinite or too large, or the method cannot be applied to it."
        )
    if names := [each.name for each in others if each.source and each.source.unsuited]:
        yield f"On this table the method does not suit {numbers.joined(names)}. {_USE_AUTO}"


def _unsuited(found: CompoundFindings) -> str:
    name, check = f'Method "{found.source.method.name}"', found.source.check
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
