"""The terms of a formula, as expression trees that any engine can evaluate."""

import gc
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import repeat
from operator import itemgetter
from typing import Any, NamedTuple, TypeAlias

from cbmframe.errors import FormulaError

# A column's name, a constant, or a tuple of an operation and its operands.
Node: TypeAlias = str | float | tuple[Any, ...]

LOGARITHMS = ("log", "log2", "log10")
FUNCTIONS = (*LOGARITHMS, "sqrt", "exp")
# The operation of an outcome `a / b`, which divides sums and has no value in a single row.
PER = "per"
NAME_CHARACTER = r"""[^\s~+\-*/:|^(),`'"\[\]{}=<>!&;@\\\x00-\x1f\x7f]"""


def spelt(column: str) -> str:
    """A column's name as a formula must write it."""
    is_plain = re.fullmatch(rf"(?![\d.]){NAME_CHARACTER}+", column)
    return column if is_plain else f"`{column}`"


class Term(NamedTuple):
    """A column, a quantity computed from columns, or an interaction of such terms.

    `categorical` is true under `C()`. A tuple, because a formula may hold tens of thousands.
    """

    name: str
    node: Node
    categorical: bool = False
    interaction_of: "tuple[Term, ...]" = ()

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that it reads, each once."""
        return tuple(dict.fromkeys(columns_in(self.node)))

    @property
    def parts(self) -> "tuple[Term, ...]":
        """What it is the interaction of, or else itself."""
        return self.interaction_of or (self,)

    @property
    def quotient(self) -> tuple[Node, Node] | None:
        """The numerator and denominator of a ratio of sums."""
        node = self.node
        return (node[1], node[2]) if isinstance(node, tuple) and node[0] == PER else None

    @property
    def column(self) -> str | None:
        """The column that it is, or None where it is computed."""
        return self.node if isinstance(self.node, str) else None

    def written(self, *, as_levels: bool | None = None) -> str:
        """As a formula must write it, with or without C(), or else as it was given."""
        if self.interaction_of:
            return ":".join(part.written(as_levels=as_levels) for part in self.parts)
        text = self.name if self.column is None else spelt(self.name)
        if self.column is None and (inner := re.fullmatch(r"C ?\((.*)\)", text)):
            text = inner[1]
        return f"C({text})" if (self.categorical if as_levels is None else as_levels) else text


class Combination(str):
    """Several columns' names, or one label from each, as a single text that keeps its `parts`.

    Whatever takes one name or label takes it too, and only tables of results take it apart.
    """

    parts: tuple[Any, ...]

    @classmethod
    def of(cls, parts: Iterable[Any], text_of: Callable[[Any], str] = str) -> "Combination":
        """Texts are quoted as in a CSV file, so that different parts never read alike."""
        parts = tuple(parts)
        texts = (
            '"' + text.replace('"', '""') + '"' if "," in text or '"' in text else text
            for text in map(text_of, parts)
        )
        whole = cls(", ".join(texts))
        whole.parts = parts
        return whole


def apart(value: Any) -> tuple[Any, ...]:
    """The parts of a name or label: itself, unless it is a combination."""
    return value.parts if isinstance(value, Combination) else (value,)


def splitting_term(terms: Sequence[Term]) -> Term:
    """The one term for all those after `|`, which are its `parts`."""
    if len(terms) == 1:
        return terms[0]
    name = Combination.of(term.name for term in terms)
    return Term(name, (":", *(term.node for term in terms)), interaction_of=tuple(terms))


# The dot in `. ~ group`. `Source.expand` replaces it with the columns that it stands for.
OTHER_COLUMNS = Term(".", (".",))


def column_term(name: object) -> Term:
    """The term for one column, whatever characters its name holds."""
    return Term(str(name), str(name))


def column_terms(names: Sequence[str]) -> list[Term]:
    """The terms for many columns, built without a Python call for each."""
    fields = zip(names, names, repeat(False), repeat(()))
    # So many new objects would set off a collection of the whole heap, which costs more than a fit.
    pauses = len(names) > 1000 and gc.isenabled()
    if pauses:
        gc.disable()
    try:
        return list(map(tuple.__new__, repeat(Term), fields))  # type: ignore[arg-type]
    finally:
        if pauses:
            gc.enable()


def computed(terms: Sequence[Term]) -> list[Term]:
    """Those that are no bare column. There may be none among thousands, which is quickly seen."""
    if set(map(type, map(itemgetter(1), terms))) <= {str}:
        return []
    return [term for term in terms if term.column is None]


def columns_in(node: Node) -> list[str]:
    """The column names in a tree, from left to right."""
    if isinstance(node, tuple):
        return [name for operand in node[1:] for name in columns_in(operand)]
    return [node] if isinstance(node, str) else []


def renamed(node: Node, name_for: Callable[[str], str]) -> Node:
    """The same expression, of other columns."""
    if isinstance(node, tuple):
        return (node[0], *(renamed(operand, name_for) for operand in node[1:]))
    return name_for(node) if isinstance(node, str) else node


def evaluate(
    node: Node,
    leaf: Callable[[str | float], Any],
    operations: Mapping[str, Callable[..., Any]],
) -> Any:
    """Compute a tree, given an engine's columns and constants (`leaf`) and its operations."""
    if not isinstance(node, tuple):
        return leaf(node)
    if node[0] == PER:
        raise FormulaError(
            "'a / b' is a ratio of sums, which only fit() of Anova or DirectionalTest can take. "
            "For each row's own ratio, write I(a / b)."
        )
    return operations[node[0]](*[evaluate(operand, leaf, operations) for operand in node[1:]])


def rounding_scale(node: Node) -> Node:
    """A tree for the size that rounding errors in `node` are proportional to.

    It is far above the value itself where a subtraction cancels, as in `I(after - before)`.
    """
    if not isinstance(node, tuple):
        return ("abs", node)
    operation, *operands = node
    if operation == "neg":
        return rounding_scale(operands[0])
    if operation in ("+", "-", "*"):
        return ("*" if operation == "*" else "+", *map(rounding_scale, operands))
    if operation == "/":
        return ("/", rounding_scale(operands[0]), ("abs", operands[1]))
    return ("+", ("abs", node), 1.0) if operation in LOGARITHMS else ("abs", node)


def columns_of(terms: Iterable[Term]) -> list[str]:
    """The columns that some terms read, each once."""
    return list(dict.fromkeys(name for term in terms for name in columns_in(term.node)))


class RandomTerm(NamedTuple):
    """`(effects | group)` as lme4 writes it, or `us(visit | group)`."""

    effects: tuple[Term, ...]
    group: tuple[Term, ...]
    has_intercept: bool = True
    is_correlated: bool = True
    is_unstructured: bool = False

    @property
    def group_name(self) -> str:
        return ":".join(part.name for part in self.group)

    @property
    def written_group(self) -> str:
        return ":".join(part.written(as_levels=False) for part in self.group)

    @property
    def labels(self) -> tuple[Term, ...]:
        """The columns that it takes as labels, whatever they hold."""
        return (*self.group, *self.effects * self.is_unstructured)


def distinct(terms: Iterable[Term]) -> tuple[Term, ...]:
    """Each term once; `a:b` and `b:a` are the same."""
    firsts: dict[object, Term] = {}
    for term in terms:
        firsts.setdefault(frozenset((part.node, part.categorical) for part in term.parts), term)
    return tuple(firsts.values())


def interaction(*terms: Term) -> Term:
    parts = distinct(part for term in terms for part in term.parts)
    if len(parts) == 1:
        return parts[0]
    name = ":".join(part.name for part in parts)
    return Term(name, (":", *(part.node for part in parts)), interaction_of=parts)
