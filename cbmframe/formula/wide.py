"""A formula that lists a column for each group, as the formula of the same table made long."""

from collections.abc import Collection
from dataclasses import replace

from cbmframe.errors import FormulaError, quoted
from cbmframe.formula.parser import Formula
from cbmframe.formula.terms import OTHER_COLUMNS, column_term, renamed

_FORM = "With wide=True, write one column for each group, as in 'a + b + c ~ 1'."


def lengthened(formula: Formula, taken: Collection[str]) -> Formula:
    """`value ~ group`, under names that neither the formula nor the options have `taken`."""
    left = formula.left
    if formula.right or (len(left) < 2 and left != (OTHER_COLUMNS,)):
        fault = "has a term after the '~'" if formula.right else "names fewer than two columns"
        raise FormulaError(f"{quoted(formula.text)} {fault}. {_FORM}")
    taken = {*taken, *(formula.by.columns if formula.by else ())}
    value, group = (_free(name, taken) for name in ("value", "group"))
    outcome = column_term(value)
    if left != (OTHER_COLUMNS,):
        nodes = {renamed(term.node, lambda _: value) for term in left}
        if len(nodes) > 1 or any(len(term.columns) != 1 or term.categorical for term in left):
            raise FormulaError(
                f"{_FORM} A transform must be the same for all, as in 'log(a) + log(b) ~ 1'."
            )
        if (node := nodes.pop()) != value:
            start, _, end = left[0].name.rpartition(left[0].columns[0])
            outcome = left[0]._replace(name=start + value + end, node=node)
        left = tuple(column_term(term.columns[0]) for term in left)
    return replace(formula, left=(outcome,), right=(column_term(group),), stacked=left)


def _free(name: str, taken: Collection[str]) -> str:
    while name in map(str.casefold, taken):
        name = f"wide {name}"
    return name
