"""Cut a formula into tokens. This is the allow-list: no other text reaches the parser."""

import re
from typing import NamedTuple

from cbmframe import limits
from cbmframe.errors import FormulaError, quoted, suggestion
from cbmframe.formula.terms import FUNCTIONS

CALLS = ("I", "C", *FUNCTIONS)

NAME_CHARACTER = r"""[^\s~+\-*/:|^(),`'"\[\]{}=<>!&;@\\\x00-\x1f\x7f]"""
_TOKEN = re.compile(
    rf"""\s*(?P<token>
        `(?P<backticked>[^`]+)`
      | Q\s*\(\s*(?P<string>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')\s*\)
      | (?P<number>(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)(?!{NAME_CHARACTER})
      | (?P<name>{NAME_CHARACTER}+)(?P<call>(?=\s*\())?
      | (?P<operator>\*\*|[~+\-*/:|^()])
      | (?P<other>\S)
    )""",
    re.VERBOSE | re.DOTALL,
)

BACKTICKS = "Put backticks around a column name that holds spaces or operators."


class Token(NamedTuple):
    """`kind` is "name", "number", "dot", a function's name, or an operator.

    Inside a function's brackets operators are arithmetic, and their kind begins with "I".
    """

    kind: str
    value: str
    start: int
    end: int


def refusal(text: str, position: int, reason: str) -> FormulaError:
    """An error that shows where in the formula the fault lies."""
    near = "" if len(text) <= 50 else f" near {quoted(text[max(position - 15, 0) :][:40])}"
    return FormulaError(f"Cannot read the formula {quoted(text)}{near}. {reason}")


def tokenize(text: str) -> list[Token]:
    """The tokens of a formula whose brackets balance."""
    tokens: list[Token] = []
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
            if token.kind in "~:|":
                reason = f"{quoted(token.value)} cannot stand inside a function's brackets."
                raise refusal(text, token.start, reason)
            token = token._replace(kind="I" + token.kind)
        tokens.append(token)
    if len(arithmetic) > 1:
        raise refusal(text, len(text), "A '(' is never closed.")
    return tokens


def _token(text: str, match: re.Match[str]) -> Token:
    start, end = match.span("token")
    if match["call"] is not None:
        return Token(_function(text, match["name"], start), match["name"], start, end)
    if match["name"]:
        return Token("dot" if match["name"] == "." else "name", match["name"], start, end)
    if match["operator"]:
        return Token(match["operator"].replace("^", "**"), match["operator"], start, end)
    if match["backticked"]:
        return Token("name", match["backticked"], start, end)
    if match["string"]:
        return Token("name", re.sub(r"""\\([\\'"])""", r"\1", match["string"][1:-1]), start, end)
    if match["number"]:
        return Token("number", match["number"], start, end)
    reasons = {
        "`": "A backtick is never closed, or encloses nothing.",
        ",": "Terms are joined by '+', and a function takes one argument. To arrange the groups, "
        "use order= or control=.",
        "=": "Its two sides are joined by '~', as in 'y ~ group'.",
    }
    reason = reasons.get(match["other"], f"{quoted(match['other'])} is not allowed. {BACKTICKS}")
    raise refusal(text, start, reason)


def _function(text: str, written: str, position: int) -> str:
    module, _, name = written.rpartition(".")
    if written in CALLS or (module in ("np", "numpy") and name in FUNCTIONS):
        return name
    if written == "Q":
        raise refusal(text, position, 'Q takes one name in quotes, as in Q("body mass").')
    hint = suggestion({"factor": "C", "ln": "log"}.get(name, name), (*CALLS, "Q"))
    reason = f"{quoted(written)} is not a function that a formula may use. {hint} {BACKTICKS}"
    raise refusal(text, position, reason)
