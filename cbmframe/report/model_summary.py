"""The summary of a `Model`: its terms, its variances, its means, and then its comparisons."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np

from cbmframe.arrays import Floats, Ints
from cbmframe.comparisons.model_fit import ModelFit
from cbmframe.comparisons.term_table import TERM_DECISIONS, TERM_EQUAL, TERM_UNDECIDED
from cbmframe.comparisons.terms import ComparedTerm
from cbmframe.report import numbers
from cbmframe.report.comparison_parts import LONGEST_TABLE, alignment
from cbmframe.report.comparison_summary import (
    SHARED_LETTER,
    answer_columns,
    facts_of,
    group_tables,
    interval_paragraphs,
    lone_effect,
    outlook_table,
    rows_of,
    section_table,
    selection_of,
    statistics_table,
    strongest_rows,
)
from cbmframe.report.guarantee import model_promise, shown_notes
from cbmframe.report.intervals import level_of_equivalence
from cbmframe.report.model_findings import model_verdict
from cbmframe.report.summary import NOT_EQUAL, Summary, SummaryTable
from cbmframe.tables.labels import label_text


def summarise_model(fit: ModelFit, detail: bool) -> Summary:
    """The answer, the tables from the whole to its parts, and the guarantee."""
    sections = {terms: _shown_rows(fit, terms, detail) for terms in _sections(fit)}
    rows, is_relative = np.concatenate(list(sections.values())), fit.fitted.is_relative
    ends = fit.intervals(rows, level_of_equivalence(fit))
    tables = [_terms(fit), *_variances(fit), *([] if is_relative else _means(fit, detail))]
    if detail and fit.layout.factors and not is_relative:
        tables += [replace(each, caption="As observed:") for each in group_tables(fit)]
    for terms, own in sections.items():
        if len(own):
            tables.append(_comparisons(fit, terms, own, ends[:, np.isin(rows, own)]))
    if detail:
        tables.append(statistics_table(fit, rows, {}))
    is_open = fit.is_open
    if detail and is_open[rows].any():
        tables.append(outlook_table(fit, rows[is_open[rows]]))
    paragraphs = [model_promise(fit)]
    if is_open.any() or (fit.terms.decision == TERM_UNDECIDED).any():
        paragraphs[0] += f" {NOT_EQUAL}."
    paragraphs += interval_paragraphs(fit, rows, ends)
    kind = "Mixed model" if fit.fitted.design.crossing.random else "Model"
    return Summary(
        f"{kind}: {fit.formula}",
        tuple(_model_facts(fit, detail)),
        tuple(tables),
        f"Verdict: {model_verdict(fit, lone_effect(fit, ends))}",
        tuple(paragraphs),
        shown_notes(fit.layout, fit.notes, detail),
    )


def _model_facts(fit: ModelFit, detail: bool) -> list[str]:
    first, *orders = facts_of(fit, detail)
    first = first.replace("; worst-case rule", "")
    if len(fit.variances) == fit.layout.analyses == 1:
        only = fit.variances[0]
        first = f"{first[:-1]}; {only.source} SD {numbers.number(only.sd)}."
    return [first, *orders]


def _table(
    fit: ModelFit,
    analyses: Ints | list[int],
    labels: dict[str, list[str]],
    columns: dict[str, list[str]],
    caption: str = "",
) -> SummaryTable:
    """Columns of labels and of figures, led by each row's analysis if there are several."""
    lead = fit.layout.headings()[:-2]
    cells = zip(analyses, *labels.values(), *columns.values(), strict=True)
    return SummaryTable(
        (*lead, *labels, *columns),
        tuple((*fit.layout.analysis_names(int(at)), *values) for at, *values in cells),
        "l" * (len(lead) + len(labels)) + alignment(columns),
        caption,
    )


def _terms(fit: ModelFit) -> SummaryTable:
    """Each term's test; or with many analyses, how many came to each decision."""
    table, analyses, policy = fit.terms, fit.layout.analyses, fit.procedure.policy
    if analyses > 1 and table.decision.size > LONGEST_TABLE:
        counts = (np.bincount(each, minlength=len(TERM_DECISIONS)) for each in table.decision.T)
        return SummaryTable(
            ("Term", *map(str.capitalize, TERM_DECISIONS)),
            tuple((n, *map(numbers.count, x)) for n, x in zip(table.names, counts, strict=True)),
            "lrrr",
            f"Decisions in {analyses:,} analyses:",
        )
    equal = table.decision.ravel() == TERM_EQUAL
    levels = np.where(equal, table.level_equal.ravel(), table.level.ravel())
    tests = {"Chi-square" if np.isinf(df) else "F" for df in table.df[~np.isnan(table.df)]}
    columns = {
        " or ".join(sorted(tests)) or "Statistic": list(map(numbers.fixed, table.statistic.flat)),
        "df": list(map(_both_df, table.df_term.flat, table.df.flat)),
        "Decision": [TERM_DECISIONS[each] for each in table.decision.flat],
        "Level": list(map(numbers.level, levels, np.where(equal, policy.beta, policy.alpha))),
    }
    caption = ""
    if not fit.asks_any_difference:
        caption = "Each term, against no effect and in both directions:"
    at = np.arange(analyses).repeat(len(table.names))
    return _table(fit, at, {"Term": list(table.names) * analyses}, columns, caption)


def _both_df(first: float, second: float) -> str:
    if np.isnan(first):
        return numbers.MISSING
    if np.isinf(second):
        return numbers.degrees(first)
    return f"{numbers.degrees(first)}, {numbers.degrees(round(second, 2))}"


def _variances(fit: ModelFit) -> Iterator[SummaryTable]:
    """A lone residual SD stands among the facts instead."""
    found = fit.variances
    sources = list(dict.fromkeys(each.source for each in found))
    if not found or len(found) == fit.layout.analyses == 1:
        return
    sds = numbers.column([x.sd for x in found], [x.sd for x in found])
    if all(each.effect in ("", "intercept") for each in found):
        analyses = [each.analysis for each in found[:: len(sources)]]
        if len(analyses) * len(sources) == len(found) and len(analyses) <= LONGEST_TABLE // 3:
            columns = {name: sds[at :: len(sources)] for at, name in enumerate(sources)}
            yield _table(fit, analyses, {"Variation": ["SD"] * len(analyses)}, columns)
    elif len(found) <= LONGEST_TABLE:
        labels = {"Variation": [f"{each.source} {each.effect}".strip() for each in found]}
        columns = {"SD": sds}
        for name in dict.fromkeys(name for each in found for name in each.correlations):
            columns[f"r with {name}"] = [
                numbers.fixed(x.correlations[name]) if name in x.correlations else "" for x in found
            ]
        yield _table(fit, [each.analysis for each in found], labels, columns)


def _sections(fit: ModelFit) -> list[tuple[ComparedTerm, ...]]:
    """The terms that share a table: only the levels of one simple effect do."""
    found: dict[str, list[ComparedTerm]] = {}
    for term in fit.layout.terms:
        found.setdefault(term.term.name, []).append(term)
    return [tuple(terms) for terms in found.values()]


def _shown_rows(fit: ModelFit, terms: tuple[ComparedTerm, ...], detail: bool) -> Ints:
    rows = rows_of(fit.layout, terms)
    rows = rows if detail else np.intersect1d(rows, fit.leading_rows())
    longest = LONGEST_TABLE // 3 if terms[0].is_interaction and not detail else LONGEST_TABLE
    return rows if len(rows) <= longest else strongest_rows(fit, rows)


def _means(fit: ModelFit, detail: bool) -> Iterator[SummaryTable]:
    """One table for the factors, one for each simple effect, and one for a real interaction."""
    sections = [each for each in _sections(fit) if each[0].factors and not each[0].slope]
    factors = tuple(x[0] for x in sections if not (x[0].at or x[0].is_interaction))
    groups = [factors] * bool(factors)
    groups += [x for x in sections if x[0].at and not x[0].is_interaction]
    for terms in groups:
        if fit.layout.analyses * sum(len(x.factors[0].labels) for x in terms) <= LONGEST_TABLE:
            yield _marginal_means(fit, terms)
    for term, *_ in sections:
        if term.is_interaction and not term.at and fit.differs(term.term).any():
            yield from _two_way_means(fit, term)


def _mean_cells(fit: ModelFit, analyses: Ints, means: Floats, se: Floats) -> dict[str, list[str]]:
    """Means and their SEs; and where ratios of log(y) were asked for, the geometric means."""
    errors = 3 * se  # a little coarser than the comparisons need
    columns = {"Mean": numbers.column(means, errors), "SE": numbers.column(se, errors)}
    unit = np.broadcast_to(fit.hypotheses.log_unit, fit.layout.size)[analyses * fit.layout.shape[2]]
    if unit.any() and not fit.hypotheses.ratio_name:
        with np.errstate(over="ignore"):
            geometric = np.exp(np.where(unit, means * unit, np.nan))
        columns["Geometric mean"] = numbers.column(geometric, geometric * errors * unit)
    return columns


def _marginal_means(fit: ModelFit, terms: tuple[ComparedTerm, ...]) -> SummaryTable:
    layout, first, count = fit.layout, terms[0], fit.group_sample().observed.count
    letters = fit.letters
    means, errors = np.concatenate([fit.marginal_means(term) for term in terms], axis=2)
    sizes = np.hstack([count[:, fit.cells_in(term)].sum(axis=2) for term in terms])
    places = [(term, at) for term in terms for at in range(len(term.factors[0].labels))]
    analyses = np.arange(layout.analyses).repeat(len(places))
    places *= layout.analyses
    labels = {name: [term.levels[name] for term, _ in places] for name in first.levels}
    is_one = len(terms) == 1 or bool(first.at)
    if not is_one:
        labels["Factor"] = [term.name for term, _ in places]
    name = first.factors[0].name if is_one else "Group"
    labels[name] = [label_text(term.factors[0].labels[at]) for term, at in places]
    columns = {"n": list(map(numbers.count, sizes.flat))}
    if fit.event_totals is not None:
        law, *totals = fit.event_totals
        names = "Events", "Trials" if law == "binomial" else "Exposure"
        own = (np.hstack([x[:, fit.cells_in(term)].sum(axis=2) for term in terms]) for x in totals)
        columns = {n: [numbers.number(v) for v in x.flat] for n, x in zip(names, own, strict=True)}
    columns |= _mean_cells(fit, analyses, means.ravel(), errors.ravel())
    caption = f"Means{_held(fit, terms)}"
    if any(term in letters and len(term.sides) > 1 for term in terms):
        columns["Letters"] = [
            letters[term][analysis, at] if term in letters else ""
            for analysis, (term, at) in zip(analyses, places, strict=True)
        ]
        caption += f". {SHARED_LETTER}"
    return _table(fit, analyses, labels, columns, f"{caption}:")


def _held(fit: ModelFit, terms: tuple[ComparedTerm, ...]) -> str:
    """How marginal means treat the model's other terms."""
    fixed = fit.fitted.design.crossing.fixed
    own = {*terms[0].levels, *(factor.name for factor in terms[0].factors)}
    others = [p.name for term in fixed for p in (*term.outer, *term.inner) if p.name not in own]
    if fit.event_totals is not None:  # they average the rows' own predictions
        others += [part.name for term in fixed for part in term.numbers]
        fixed = ()
    over = numbers.joined(list(dict.fromkeys(others)) or [""])
    if len({term.term.name for term in terms}) > 1:
        over = "the other factors"
    numeric = list(dict.fromkeys(part.name for term in fixed for part in term.numbers))
    at = f" at the mean of {numbers.joined(numeric)}" if numeric else ""
    return at + f"{',' * bool(at)} over {over}" * bool(over)


def _two_way_means(fit: ModelFit, term: ComparedTerm) -> Iterator[SummaryTable]:
    """The means of an interaction's combinations, with a column for each of its last levels."""
    means, errors = fit.marginal_means(term)
    if means.size > 2 * LONGEST_TABLE:
        return
    *down, across = term.factors
    analyses = np.arange(len(means)).repeat(means.shape[1])
    cells = _mean_cells(fit, analyses, means.ravel(), errors.ravel())
    name, width = "Geometric mean" if "Geometric mean" in cells else "Mean", len(across.labels)
    lines = list(product(*(map(label_text, factor.labels) for factor in down))) * len(means)
    labels = {factor.name: [line[at] for line in lines] for at, factor in enumerate(down)}
    columns = {
        f"{across.name} {label_text(label)}": cells[name][at::width]
        for at, label in enumerate(across.labels)
    }
    caption = f"{name}s of each combination{_held(fit, (term,))}:"
    yield _table(fit, analyses[::width], labels, columns, caption)


def _comparisons(
    fit: ModelFit, terms: tuple[ComparedTerm, ...], rows: Ints, ends: Floats
) -> SummaryTable:
    first, columns = terms[0], answer_columns(fit, rows, ends)
    selection = selection_of(fit.layout, terms, rows)
    if first.factors:
        table = section_table(fit.layout, terms, rows, columns)
        is_plain = not (first.is_interaction or first.at or selection)
        return replace(table, caption="") if is_plain else table
    analyses, contrasts = np.divmod(rows, fit.layout.shape[2])
    own = [fit.layout.terms[at] for at in fit.layout.term_of[contrasts]]
    labels = {name: [term.levels[name] for term in own] for name in first.levels}
    labels["Per unit of"] = [str(first.slope)] * len(rows)
    columns = {"Slope" if name == "Difference" else name: x for name, x in columns.items()}
    return _table(fit, analyses, labels, columns, selection and f"Slopes{selection}:")
