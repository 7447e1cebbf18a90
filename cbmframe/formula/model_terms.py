"""A formula's fixed terms as R reads them (Wilkinson and Rogers, 1973), for `Model`.

A number is a slope wherever it stands. A factor whose margin the formula leaves out is an outer
one: the rest of its term is nested in it.
"""

from collections.abc import Callable, Sequence

from cbmframe.errors import FormulaError, OptionError, quoted
from cbmframe.formula.crossing import CrossedTerm, Crossing, FixedTerm, key_of, sliced_terms
from cbmframe.formula.parser import Formula
from cbmframe.formula.terms import Term, interaction


def model_crossing(formula: Formula, is_numeric: Callable[[Term], bool]) -> Crossing:
    """Sort the right side's terms, once the data can say which columns hold numbers."""
    right, asked = formula.right, formula.compared or formula.right[:1]
    sliced = [right[place] for places in formula.within for place in places]
    named = {*formula.levels, *(term.name for term in (*sliced, *right[: formula.first_is_factor]))}
    written = [
        *right,
        *(effect for each in formula.random for effect in each.effects if not each.is_unstructured),
    ]
    parts = dict.fromkeys(part for term in written for part in term.parts)
    labels = {
        each for each in parts if each.categorical or each.name in named or not is_numeric(each)
    }
    fixed = {
        term: _fixed(term, right, labels) for term in sorted(right, key=lambda t: len(t.parts))
    }
    if nested := [term for term in asked if fixed[term].is_nested]:
        raise OptionError(
            f"compare names {quoted(nested[0].name)}, which is nested. To compare one factor at "
            "each level of another, write 'a * b' in the formula and give compare=\"b | a\"."
        )
    reached: list[Term] = []
    inside = [*asked, *sliced]
    while (
        found := list(dict.fromkeys([*reached, *(p for t in inside for p in t.parts)]))
    ) != reached:
        reached = found
        inside = [t for t in fixed if not (set(t.parts).isdisjoint(reached) or fixed[t].is_nested)]
    factors = [part for part in reached if part in labels]
    slopes = list(dict.fromkeys(fixed[term].numbers for term in inside if fixed[term].numbers))

    for term in formula.compared or inside:
        _check_straight(term, [part for part in parts if part not in labels])

    def crossed(term: FixedTerm) -> CrossedTerm:
        inner, outer = (tuple(map(factors.index, each)) for each in (term.inner, term.outer))
        return CrossedTerm(
            term.name, inner, slopes.index(term.numbers) if term.numbers else None, outer
        )

    terms = {term: crossed(fixed[term]) for term in inside}
    return Crossing(
        tuple(factors),
        tuple(interaction(*each) for each in slopes),
        tuple(terms.values()),
        sliced_terms(formula, [terms[term] for term in formula.compared or inside], factors),
        tuple(
            part._replace(categorical=part.name in named or part.categorical)
            for part in parts
            if part not in factors
        ),
        formula.levels,
        tuple(fixed.values()),
        formula.random,
    )


def _check_straight(term: Term, numeric: Sequence[Term]) -> None:
    """Beside its square, a column's coefficient is its slope at 0, and may have either sign."""
    for part in numeric if term.column and term in numeric else ():
        if part.column is None and set(part.columns) == {term.column}:
            raise OptionError(
                f"With {quoted(part.name)}, {quoted(term.name)} is a curve, which has no one "
                f"slope. Name other terms in compare=, such as {quoted(part.name)} for the bend. "
                f"For the slope at 5, say, write I({term.name} - 5) in each term."
            )


def _fixed(term: Term, right: Sequence[Term], labels: set[Term]) -> FixedTerm:
    present = {frozenset[str](), *(key_of(each.parts) for each in right)}
    lacking = [p for p in term.parts if key_of(term.parts) - {p.name} not in present]
    if numeric := [part for part in lacking if part not in labels]:
        margin = ":".join(part.name for part in term.parts if part != numeric[0])
        raise FormulaError(
            f"{quoted(term.name)} needs {quoted(margin)} beside it, or the fit would depend on "
            f"where {quoted(numeric[0].name)} is 0. Write "
            f"{quoted(' * '.join(part.name for part in term.parts))}."
        )
    numbers = tuple(sorted((p for p in term.parts if p not in labels), key=lambda p: p.name))
    inner = tuple(part for part in term.parts if part in labels and part not in lacking)
    if not (inner or numbers):
        raise FormulaError(
            f"{quoted(term.name)} needs its factors beside it. Write "
            f"{quoted(' * '.join(p.name for p in term.parts))} to cross them, or "
            f"{quoted(' / '.join(p.name for p in term.parts))} to nest them."
        )
    return FixedTerm(term.name, inner, tuple(lacking), numbers)
