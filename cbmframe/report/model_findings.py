"""A model's verdict in words, term by term."""

import numpy as np

from cbmframe.comparisons.model_fit import ModelFit
from cbmframe.comparisons.term_table import DIFFER
from cbmframe.comparisons.terms import ComparedTerm
from cbmframe.formula.crossing import CrossedTerm
from cbmframe.report import numbers
from cbmframe.report.findings import (
    analyses_by_verdict,
    is_open,
    term_clause,
    term_verdicts,
    terms_named,
)

_NAMED = 4


def model_verdict(fit: ModelFit, size: str) -> str:
    """Interactions first, then the other decided terms. `size` words a lone estimate."""
    layout = fit.layout
    if layout.analyses > 1:
        return " ".join(_across(fit, place) for place in range(len(layout.terms)))
    words = term_verdicts(fit)
    left = [
        term
        for term in layout.terms
        if is_open(fit, term, words[term])
        or (words[term] == "undecided" and fit.is_judged_whole(term))
    ]
    compared, crossing = {term.term for term in words}, fit.fitted.design.crossing
    clauses = [
        f"{numbers.joined(term.name.split(':'))} interact"
        for term in crossing.terms
        if term not in compared and _differs(fit, term) and _matters(fit, term)
    ]
    alike: dict[tuple[str, str], list[ComparedTerm]] = {}
    for term in [term for term in words if term not in left]:
        clause = term_clause(fit, term, words[term]).removeprefix(f"{term.where}, ")
        alike.setdefault((term.term.name, clause), []).append(term)
    for (_, clause), terms in alike.items():
        clauses.append(f"{_where(fit, terms)}, {clause}" if terms[0].at else clause)
    for term in [term for term in left if _differs(fit, term.term)]:
        clauses.append(f"{term.name} has an effect, but the comparisons asked for are undecided")
        left.remove(term)
    if left:
        clauses.append(_undecided(fit, left, bool(clauses)))
    if size and layout.terms[0].slope:
        size = size.replace(" (", f" per unit of {layout.terms[0].slope} (", 1)
    return f"{'; '.join(clauses)}{size and ': '}{size}."


def _across(fit: ModelFit, place: int) -> str:
    """One term's verdicts in several analyses."""
    rows, verdicts = slice(place, None, len(fit.layout.terms)), fit.verdicts()
    text = analyses_by_verdict(fit, rows)
    if not np.ptp(codes := verdicts.codes[rows]):
        every = "both" if len(codes) == 2 else f"all {len(codes):,}"
        text = f"{verdicts.labels[codes[0]]} in {every} analyses"
    return f"{fit.layout.terms[place].name}: {text}."


def _differs(fit: ModelFit, term: CrossedTerm) -> bool:
    whole = fit.whole(term)
    return whole is not None and bool(whole[0] == DIFFER)


def _matters(fit: ModelFit, outer: CrossedTerm) -> bool:
    """Whether it says that a compared effect varies."""
    return any(term.term._replace(within=()).lies_within(outer) for term in fit.layout.terms)


def _where(fit: ModelFit, terms: list[ComparedTerm]) -> str:
    """The levels at which some of one simple effect's terms are taken."""
    total = sum(each.term.name == terms[0].term.name for each in fit.layout.terms)
    factors = numbers.joined(list(terms[0].levels))
    if len(terms) == total:
        return f"at each {factors}"
    if len(terms) > _NAMED:
        return f"at {len(terms)} of the {total} levels of {factors}"
    if len(terms[0].at) > 1:
        return ", and ".join(term.where for term in terms)
    return f"at {factors} {numbers.joined([term.levels[factors] for term in terms])}"


def _undecided(fit: ModelFit, terms: list[ComparedTerm], are_others: bool) -> str:
    names: dict[str, str] = {}
    for term in terms:
        own = [each for each in terms if each.term.name == term.term.name]
        names[term.term.name] = f"{term.subject} {_where(fit, own)}" if term.at else term.subject
        if fit.layout.size == 1 and term.factors:
            names[term.term.name] += f" {fit.layout.contrast_name(0)}"
    which = terms_named(list(names.values()), are_others)
    text = f"{which} {'is' if len(names) == 1 else 'are'} undecided"
    if claims := sum(int(fit.decisions.claims[term.rows].sum()) for term in terms):
        verb = "differs" if claims == 1 else "differ"
        text += f" as a whole, though {numbers.counted(claims, 'comparison')} {verb}"
    return text
