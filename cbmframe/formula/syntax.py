"""A formula's text as a tree. The tokens are the allow-list: no other text gets into one."""

import re
from itertools import pairwise
from typing import NamedTuple

from cbmframe import limits
from cbmframe.errors import FormulaError, quoted, suggestion
from cbmframe.formula.terms import FUNCTIONS, NAME_CHARACTER

CALLS = ("I", "C", *FUNCTIONS)
ATOMS = ("name", "number", "dot")

# How tightly each operator binds. A bracket waits among the operators, and binds least.
_BINARY = {"~": 0, "|": 1, "||": 1, "+": 2, "-": 2, "*": 3, "/": 3, ":": 4, "**": 5}
_BINARY |= {"I+": 6, "I-": 6, "I*": 7, "I/": 7, "I**": 9}
_PREFIX = {"(": -1, "~": 0, "-": 2, "I+": 8, "I-": 8, **dict.fromkeys((*CALLS, "us"), 10)}

_TOKEN = re.compile(
    rf"""\s*(?P<token>
        `(?P<backticked>[^`]+)`
      | Q\s*\(\s*(?P<string>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')\s*\)
      | (?P<number>(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)(?!{NAME_CHARACTER})
      | (?P<name>{NAME_CHARACTER}+)(?P<call>(?=\s*\())?
      | (?P<operator>\*\*|\|\||[~+\-*/:|^()])
      | (?P<other>\S)
    )""",
    re.VERBOSE | re.DOTALL,
)

BACKTICKS = "Put backticks around a column name that holds spaces or operators."


class _Token(NamedTuple):
    """`kind` is "name", "number", "dot", a function's name, or an operator.

    Inside a function's brackets operators are arithmetic, and their kind begins with "I".
    """

    kind: str
    value: str
    start: int
    end: int


class SyntaxTree(NamedTuple):
    """A token, which stands at `start`, and its operands. `end` is past any closing bracket."""

    kind: str
    value: str
    start: int
    end: int
    operands: "tuple[SyntaxTree, ...]" = ()


def refusal(text: str, position: int, reason: str) -> FormulaError:
    """An error that shows where in the formula the fault lies."""
    near = "" if len(text) <= 50 else f" near {quoted(text[max(position - 15, 0) :][:40])}"
    return FormulaError(f"Cannot read the formula {quoted(text)}{near}. {reason}")


def syntax_tree(text: str) -> SyntaxTree:
    """Dijkstra's shunting yard, which needs no recursion however long the formula."""
    trees: list[SyntaxTree] = []
    waiting: list[tuple[int, int, _Token]] = []  # precedence, number of operands, operator

    def apply_down_to(precedence: int) -> None:
        while waiting and waiting[-1][0] >= precedence:
            _, count, (kind, value, start, _) = waiting.pop()
            trees[-count:] = [SyntaxTree(kind, value, start, trees[-1].end, (*trees[-count:],))]

    wants_term = True
    for token in _tokens(text):
        if wants_term and token.kind in _PREFIX:
            waiting.append((_PREFIX[token.kind], 1, token))
        elif wants_term and token.kind in ATOMS:
            trees.append(SyntaxTree(*token))
            wants_term = False
        elif wants_term:
            break
        elif token.kind == ")":
            apply_down_to(0)
            waiting.pop()
            trees[-1] = trees[-1]._replace(end=token.end)
        else:
            apply_down_to(_BINARY[token.kind])
            waiting.append((_BINARY[token.kind], 2, token))
            wants_term = True
    if wants_term:
        raise refusal(text, token.start, f"A term is missing beside {quoted(token.value)}.")
    apply_down_to(0)
    return trees[0]


def _tokens(text: str) -> list[_Token]:
    """The tokens of a formula whose brackets balance, and whose terms are joined by operators."""
    tokens: list[_Token] = []
    arithmetic = [False]  # for each open bracket
    for match in _TOKEN.finditer(text.rstrip()):
        token = _token(text, match)
        if token.kind == "(":
            arithmetic.append(arithmetic[-1] or (bool(tokens) and tokens[-1].kind in CALLS))
            if len(arithmetic) > limits.MAX_NESTING + 1:
                reason = f"Brackets may be nested at most {limits.MAX_NESTING} deep."
                raise refusal(text, token.start, reason)
        elif token.kind == ")":
            arithmetic.pop()
            if not arithmetic:
                raise refusal(text, token.start, "A ')' has no '(' before it.")
        elif match["operator"] and arithmetic[-1]:
            if token.kind in ("~", ":", "|", "||"):
                reason = f"{quoted(token.value)} cannot stand inside a function's brackets."
                raise refusal(text, token.start, reason)
            token = token._replace(kind="I" + token.kind)
        tokens.append(token)
    if len(arithmetic) > 1:
        raise refusal(text, len(text), "A '(' is never closed.")
    for before, after in pairwise(tokens):
        if before.kind in (*ATOMS, ")") and after.kind in (*ATOMS, *CALLS, "us", "("):
            reason = f"An operator is missing before {quoted(after.value)}. {BACKTICKS}"
            raise refusal(text, after.start, reason)
    return tokens


def _token(text: str, match: re.Match[str]) -> _Token:
    start, end = match.span("token")
    if match["call"] is not None:
        return _Token(_function(text, match["name"], start), match["name"], start, end)
    if match["name"]:
        return _Token("dot" if match["name"] == "." else "name", match["name"], start, end)
    if match["operator"]:
        return _Token(match["operator"].replace("^", "**"), match["operator"], start, end)
    if match["backticked"]:
        return _Token("name", match["backticked"], start, end)
    if match["string"]:
        return _Token("name", re.sub(r"""\\([\\'"])""", r"\1", match["string"][1:-1]), start, end)
    if match["number"]:
        return _Token("number", match["number"], start, end)
    reasons = {
        "`": "A backtick is never closed, or encloses nothing.",
        ",": "Terms are joined by '+', and a function takes one argument. To arrange the groups, "
        "use order= or control=.",
        "=": "Its two sides are joined by '~', as in 'y ~ group'.",
    }
    reason = reasons.get(match["other"], f"{quoted(match['other'])} is not allowed. {BACKTICKS}")
    raise refusal(text, start, reason)


_INSTEAD = {
    "Q": 'Q takes one name in quotes, as in Q("body mass").',
    "Error": "In place of R's Error(block / plot), give Model the random term (1 | block / plot).",
    "offset": "In place of offset(log(exposure)), give Model 'events / exposure ~ group' with "
    'distribution="poisson". For an offset to a measurement, write I(y - offset) on the left.',
    "cbind": "In place of cbind(yes, no), write 'yes / I(yes + no)' with "
    "distribution=\"binomial\". For several outcomes, write 'y1 + y2'.",
    "poly": "In place of poly(x, 2), write x + I(x^2).",
}


def _function(text: str, written: str, position: int) -> str:
    module, _, name = written.rpartition(".")
    if written in (*CALLS, "us") or (module in ("np", "numpy") and name in FUNCTIONS):
        return name
    if written in _INSTEAD:
        raise refusal(text, position, _INSTEAD[written])
    hint = suggestion({"factor": "C", "ln": "log"}.get(name, name), (*CALLS, "Q"))
    reason = f"{quoted(written)} is not a function that a formula may use. {hint} {BACKTICKS}"
    raise refusal(text, position, reason)
