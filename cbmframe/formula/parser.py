"""Read a formula into terms. Nothing in it is ever run as Python."""

import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from operator import attrgetter

from cbmframe import limits
from cbmframe.errors import FormulaError, quoted
from cbmframe.formula.syntax import (
    ATOMS,
    BACKTICKS,
    CALLS,
    SyntaxTree,
    refusal,
    syntax_tree,
)
from cbmframe.formula.terms import (
    NAME_CHARACTER,
    OTHER_COLUMNS,
    PER,
    Node,
    RandomTerm,
    Term,
    column_term,
    column_terms,
    columns_in,
    distinct,
    interaction,
    splitting_term,
)

_INTERCEPT = Term("1", 1.0)
_RIGHT = {"1": _INTERCEPT, "0": Term("0", 0.0)}  # on the left, 0 and 1 are column names
_PLAIN_NAME = rf"(?:{NAME_CHARACTER}++|`[^`~|+]++`)"
_PLAIN_SUM = re.compile(rf"\s*+{_PLAIN_NAME}(?:\s*+\+\s*+{_PLAIN_NAME})*+\s*+")
_KEEP_INTERCEPT = (
    "The intercept cannot be removed: groups are always compared with each other. To test a "
    "mean, write 'y ~ 1'."
)

_UNSTRUCTURED = "us() takes a column of visits and one of subjects, as in us(visit | id)."

Sides = tuple[list[Term], list[Term], list[Term]]


@dataclass(frozen=True)
class Formula:
    """`left ~ right | by`. `left` is empty for `~ x`, and `right` for `y ~ 1`.

    Options may name the `compared` terms, and the columns that hold `levels`, with any order. They
    show that the `known` labels are data. In a wide table, `stacked` columns make up the one on
    the left. `cluster` holds the columns of a term such as `(1 | school)`.
    `spells_intercept` marks `y ~ 1 + x`, the way that a regression is written. One that is read
    `as_model` has `random` terms, and starts with a slope if that is a number, unless options show
    that the `first_is_factor`.
    """

    text: str
    left: tuple[Term, ...]
    right: tuple[Term, ...]
    by: Term | None
    compared: tuple[Term, ...] = ()
    # For each compared term, the factors after its `|`, by their places in `right`.
    within: tuple[tuple[int, ...], ...] = ()
    levels: Mapping[str, Sequence[object] | None] = field(default_factory=dict, hash=False)
    known: tuple[object, ...] = field(default=(), hash=False)
    stacked: tuple[Term, ...] = ()
    may_swap: bool = True  # as in `group ~ y`
    cluster: tuple[str, ...] = ()
    spells_intercept: bool = False
    as_model: bool = False
    random: tuple[RandomTerm, ...] = ()
    first_is_factor: bool = False

    @property
    def is_factorial(self) -> bool:
        """Whether more is compared than the groups of the first term."""
        crossed = any(self.right[0] in term.interaction_of for term in self.right)
        return crossed or self.compared not in ((), self.right[:1])


def parse_formula(text: str, *, as_model: bool = False) -> Formula:
    """Read a formula, or raise a FormulaError that says what is wrong with it."""
    if not isinstance(text, str):
        raise FormulaError(
            f"A formula is text such as 'y ~ group', not a {type(text).__name__}. "
            "The data go to fit()."
        )
    if len(text) > limits.MAX_FORMULA_LENGTH:
        raise FormulaError(
            f"The formula has {len(text):,} characters, and the limit is "
            f"{limits.MAX_FORMULA_LENGTH:,}. For every other numeric column, write '. ~ group'."
        )
    if "~" not in text:
        raise refusal(text, 0, "It needs a '~' between outcome and groups, as in 'y ~ group'.")
    reader = _ModelReader(text) if as_model else _TermReader(text)
    left, right, by = _plain_sides(text) or reader.sides()
    spelt = right.count(_INTERCEPT) > bool(reader.cluster) and not as_model  # as `(1 | id)` does
    right = list(distinct([term for term in right if term != _INTERCEPT]))
    _check_sides(text, left, right, by)
    split = splitting_term(distinct(by)) if by else None
    return Formula(
        text.strip(),
        tuple(left),
        tuple(right),
        split,
        cluster=reader.cluster,
        spells_intercept=spelt,
        as_model=as_model,
        random=tuple(dict.fromkeys(reader.random)),
    )


def _plain_sides(text: str) -> Sides | None:
    """A shortcut for sums of bare names, of which there may be tens of thousands."""
    left, _, rest = text.partition("~")
    right, bar, by = rest.partition("|")
    sides = (left if left.strip() else None, right, by if bar else None)
    if not all(side is None or _PLAIN_SUM.fullmatch(side) for side in sides):
        return None
    return _plain_terms(sides[0], {}), _plain_terms(right, _RIGHT), _plain_terms(sides[2], _RIGHT)


def _plain_terms(side: str | None, constants: dict[str, Term]) -> list[Term]:
    special = {".": OTHER_COLUMNS, **constants}
    words = [] if side is None else list(map(str.strip, side.split("+")))
    if special.keys().isdisjoint(words) and "`" not in (side or ""):
        return column_terms(words)
    return [special.get(word) or column_term(word.strip("`")) for word in words]


def _check_sides(text: str, left: list[Term], right: list[Term], by: list[Term]) -> None:
    reason = None
    parts = distinct([part for term in right for part in term.parts])
    if any(isinstance(term.node, float) for term in right):
        reason = _KEEP_INTERCEPT
    elif any(term.interaction_of or not term.columns for term in by):
        reason = "Columns follow '|', joined by '+' as in 'y ~ group | site + year'."
    elif OTHER_COLUMNS in right or (OTHER_COLUMNS in left and len(left) > 1):
        reason = "A '.' stands for every other numeric column, and only alone on the left of '~'."
    elif any(map(attrgetter("interaction_of"), left)):
        reason = "Outcomes are joined by '+'. For a product of columns, write I(a * b)."
    elif len({term.name for term in left}) < len(left):
        repeated = Counter(term.name for term in left).most_common(1)[0][0]
        reason = f"{quoted(repeated)} is on the left twice."
    elif len(parts) > len({part.node for part in parts}):
        reason = "A column is used both with and without C(). Choose one."
    elif right and right[0].interaction_of:
        reason = (
            f"The first term cannot be the interaction {quoted(right[0].name)}. Write "
            f"{quoted(' * '.join(part.name for part in right[0].parts))} for a factorial. To "
            "compare the combinations themselves, combine them into one column."
        )
    if reason:
        raise refusal(text, 0, reason)


class _TermReader:
    """Turns a formula's syntax tree into terms."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.operations = 0
        self.interactions = 0
        self.cluster: tuple[str, ...] = ()
        self.random: list[RandomTerm] = []

    def sides(self) -> Sides:
        tree = syntax_tree(self.text)
        if tree.kind != "~":
            raise self._refusal(tree, "It needs one '~' outside any brackets, as in 'y ~ group'.")
        *left, right = tree.operands
        right, *by = right.operands if right.kind == "|" else [right]
        return (
            self._terms(left[0], {}) if left else [],
            self._terms(self._without_cluster(right), _RIGHT),
            self._terms(by[0], _RIGHT) if by else [],
        )

    def _without_cluster(self, tree: SyntaxTree) -> SyntaxTree:
        """Take a bracketed `(1 | id)` out of a sum. Any slopes before its bar need no model."""
        spine = []
        while tree.kind == "+":
            spine.append(tree)
            tree = tree.operands[0]
        tree = self._summand(tree) if spine else tree
        for branch in reversed(spine):
            tree = branch._replace(operands=(tree, self._summand(branch.operands[1])))
        return tree

    def _summand(self, tree: SyntaxTree) -> SyntaxTree:
        if tree.kind != "|":
            return tree
        units = tree.operands[1]
        while units.kind == "/":  # the outermost of nested units holds the others
            units = units.operands[0]
        terms = self._terms(units, {})
        columns = tuple(str(part.column) for part in terms[0].parts)
        if len(terms) > 1 or not all(part.column for part in terms[0].parts):
            raise self._refusal(units, "The clusters are a column, as in (1 | school).")
        if self.cluster not in ((), columns):
            raise self._refusal(
                tree,
                "There can be only one set of clusters. If one lies within the other, such as "
                "classes in schools, keep the larger units. Model takes several.",
            )
        self.cluster = columns
        return tree._replace(kind="number", value="1", operands=())

    def _refusal(self, tree: SyntaxTree, reason: str) -> FormulaError:
        return refusal(self.text, tree.start, reason)

    def _terms(self, tree: SyntaxTree, constants: dict[str, Term]) -> list[Term]:
        # Long sums and products lean left, so that side is walked without recursion.
        spine = []
        while tree.kind in ("+", "*", ":"):
            spine.append(tree)
            tree = tree.operands[0]
        terms = self._leading(tree, constants)
        for branch in reversed(spine):
            others = self._terms(branch.operands[1], constants)
            if branch.kind == "+":
                terms += others
            else:
                crossed = self._crossed(branch, terms, others)
                terms = crossed if branch.kind == ":" else [*terms, *others, *crossed]
        return terms

    def _leading(self, tree: SyntaxTree, constants: dict[str, Term]) -> list[Term]:
        return [self._term(tree, constants)]

    def _crossed(self, tree: SyntaxTree, firsts: list[Term], seconds: list[Term]) -> list[Term]:
        self.interactions += len(firsts) * len(seconds)
        if self.interactions > limits.MAX_INTERACTIONS:
            raise self._refusal(tree, f"The limit is {limits.MAX_INTERACTIONS:,} interactions.")
        if not all(term.columns for term in firsts + seconds):
            raise self._refusal(tree, "Only columns interact. For arithmetic, write I(2 * x).")
        return [interaction(first, second) for first in firsts for second in seconds]

    def _term(self, tree: SyntaxTree, constants: dict[str, Term]) -> Term:
        if tree.kind in ATOMS:
            if tree.kind == "number" and tree.value in constants:
                return constants[tree.value]
            return OTHER_COLUMNS if tree.kind == "dot" else column_term(tree.value)
        if tree.kind == "/" and not constants:  # on the left
            return self._quotient(tree)
        if tree.kind not in CALLS:
            raise self._refusal(tree, _fault_of_operator(tree))
        self.operations = 0
        categorical = tree.kind == "C"
        node = self._node(tree.operands[0] if categorical else tree)
        if not columns_in(node):
            raise self._refusal(tree, "A term must use a column.")
        start, end = tree.start, tree.operands[0].end
        name = node if isinstance(node, str) else " ".join(self.text[start:end].split())
        return Term(name, node, categorical)

    def _quotient(self, tree: SyntaxTree) -> Term:
        plain = all(each.kind in ("name", *CALLS) and each.kind != "C" for each in tree.operands)
        if not plain:
            reason = (
                "A ratio of sums has one column on each side of '/'. Arithmetic goes inside I()"
            )
            raise self._refusal(tree, f"{reason}, as in I(y / 100) or 'a / I(a + b)'.")
        top, bottom = (self._term(each, {}) for each in tree.operands)
        return Term(f"{top.name} / {bottom.name}", (PER, top.node, bottom.node))

    def _node(self, tree: SyntaxTree) -> Node:
        if tree.kind == "name":
            return tree.value
        if tree.kind == "number" and math.isfinite(float(tree.value)):
            return float(tree.value)
        if tree.kind in ("number", "dot", "C"):
            raise self._refusal(tree, f"{quoted(tree.value)} cannot be used in arithmetic.")
        self.operations += 1
        if self.operations > limits.MAX_TERM_OPERATIONS:
            reason = f"A term may hold at most {limits.MAX_TERM_OPERATIONS} operations."
            raise self._refusal(tree, reason)
        base = tree.operands[0]
        if tree.kind == base.kind == "I**" and base.end == base.operands[1].end:
            raise self._refusal(tree, "A power of a power needs brackets, as in (x ** 2) ** 3.")
        operands = [self._node(argument) for argument in tree.operands]
        if len(operands) == 1 and tree.kind in ("I", "I+"):
            return operands[0]
        if len(operands) == 1 and tree.kind == "I-":
            return ("neg", *operands)
        return (tree.kind.removeprefix("I"), *operands)


class _ModelReader(_TermReader):
    """Also reads lme4's random terms, and R's `a / b`, `(a + b)^2` and `- a:b`."""

    def _without_cluster(self, tree: SyntaxTree) -> SyntaxTree:
        if tree.kind == "-" and len(tree.operands) == 2:
            kept, dropped = tree.operands
            return tree._replace(operands=(self._without_cluster(kept), dropped))
        return super()._without_cluster(tree) if tree.kind == "+" else self._summand(tree)

    def _summand(self, tree: SyntaxTree) -> SyntaxTree:
        if tree.kind == "-" and len(tree.operands) == 2:
            return self._without_cluster(tree)
        is_unstructured = tree.kind == "us"
        bar = tree.operands[0] if is_unstructured else tree
        if bar.kind not in ("|", "||"):
            if is_unstructured:
                raise self._refusal(tree, _UNSTRUCTURED)
            return tree
        left, right = bar.operands
        removed = left.kind == "-" and left.operands[-1].value == "1" and len(left.operands) == 2
        written = self._terms(left.operands[0] if removed else left, _RIGHT)
        effects = distinct(term for term in written if term.columns)
        has_intercept = not (removed or _RIGHT["0"] in written)
        groups = self._terms(right, _RIGHT)
        if not all(part.column for group in groups for part in group.parts):
            raise self._refusal(right, "The levels of a random term are a column, as in (1 | id).")
        if not (effects or has_intercept):
            raise self._refusal(left, "A random term needs an effect, as in (1 | id).")
        if is_unstructured and (len(effects) != 1 or not effects[0].column or len(groups) > 1):
            raise self._refusal(tree, _UNSTRUCTURED)
        how = has_intercept, bar.kind == "|", is_unstructured
        self.random += [RandomTerm(effects, group.parts, *how) for group in groups]
        if len(self.random) > 1 and any(each.is_unstructured for each in self.random):
            reason = "us() holds all of a subject's dependence, and takes no other random term."
            raise self._refusal(tree, reason)
        return tree._replace(kind="number", value="1", operands=())

    def _leading(self, tree: SyntaxTree, constants: dict[str, Term]) -> list[Term]:
        if not constants or tree.kind not in ("/", "**", "-") or len(tree.operands) < 2:
            return super()._leading(tree, constants)
        first, second = tree.operands
        terms = self._terms(first, constants)
        if tree.kind == "**":
            if not second.value.isdecimal() or not int(second.value):
                raise self._refusal(tree, _fault_of_operator(tree))
            found = terms
            for _ in range(min(int(second.value), len(terms)) - 1):
                found = [*distinct([*found, *self._crossed(tree, found, terms)])]
            if len(terms) == 1:  # R would drop the power without a word
                raise self._refusal(tree, _fault_of_operator(tree))
            return found
        others = self._terms(second, constants)
        if not all(term.columns for term in others):
            raise self._refusal(tree, _fault_of_operator(tree))
        if tree.kind == "/":
            return [*terms, *self._crossed(tree, [interaction(*terms)], others)]
        kept = [term for term in terms if len(distinct([term, *others])) > len(distinct(others))]
        if len(distinct(kept)) + len(distinct(others)) != len(distinct(terms)):
            raise self._refusal(
                tree, f"A '-' drops a term that came before it. {_fault_of_operator(tree)}"
            )
        return kept


def _fault_of_operator(tree: SyntaxTree) -> str:
    if tree.kind in ("us", "||"):
        return "That is a term of Model, which is added to the others with '+'."
    if tree.kind in ("~", "|"):
        return "A formula has one '~' and at most one '|' after it, as in 'y ~ group | gene'."
    if tree.kind == "-" and tree.operands[-1].kind == "number" and tree.operands[-1].value == "1":
        return _KEEP_INTERCEPT
    symbol = tree.value
    return (
        f"Arithmetic such as {quoted(symbol)} goes inside I(), as in I(a {symbol} b). {BACKTICKS}"
    )
