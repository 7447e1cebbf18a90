"""Messages are written for Python. Here their calls and keywords are respelt for a shell."""

import ast
import json
import re
import shlex

from cbmframe.cli.options import NAMES
from cbmframe.errors import flag
from cbmframe.notes import CALL

_METHODS = {
    "summary(detail=True)": "--detail",
    "to_pandas()": "--format csv",
    "tidy()": "--format csv",
    "terms()": "--table terms",
    "variances()": "--table variances",
    ".sequential()": "`cbmframe monitor create`",
    "sequential()": "`cbmframe monitor create`",
    "interim(), with total=N": "--total",
    "interim(total=...)": "--total",
    "interim()": "--total",
    "fit once": "a fixed test once",
    "fit() once": "a fixed test once",
    "fit() or": "a fixed test or",
    "sample_size()": "Python's sample_size()",
    "plot(kind=": "Python's plot(kind=",
}
_TEXT = r""" "[^"]*" | '(?:[^'\\]|\\.)*' """
_INSIDE = rf"""(?: {_TEXT} | \([^()]*\) | [^()"'] )+"""
_ADVICE = rf"""
    (?<!\w)'(?:[^'\\]|\\.)*'   # the user's own text, which stays as it is
    | (?<![\w.]) (?P<method>{"|".join(map(re.escape, _METHODS))})
    | \b(?:A\ )? (?P<estimator>Anova|Model|DirectionalTest|CompoundTest)
      (?: \((?P<arguments>{_INSIDE})\) | \ \(the\ \w+\ command\) | (?![\w(]|\.\w) )
    | (?<![\w"-])(?P<name>{"|".join(sorted(NAMES))})\b
      (?P<equals>=(?P<value>{_TEXT}|\{{(?:[^{{}}]|\{{[^}}]*\}})*\}}|\[[^\]]*\]|\([^)]*\)|[\w.+-]*\w)?)?
      (?:\ \((?P<respelt>--[^()]*)\))?   # advice that gives both spellings
"""


def for_shell(message: str) -> str:
    """Anova("y ~ g", variance="pooled") becomes a command, and variance="pooled" an option."""
    return re.sub(_ADVICE, _respelt, message, flags=re.VERBOSE)


def _respelt(match: re.Match[str]) -> str:
    name, value = match["name"], match["value"]
    if match["method"] or match["respelt"]:
        return match["respelt"] or _METHODS[match["method"]]
    if match["estimator"]:
        return _command(match)
    if not name or not (match["equals"] or "_" in name) or value in ("None", "False"):
        return match[0]
    try:
        return _option(name, ast.literal_eval(value or "True"))
    except (SyntaxError, ValueError):  # a placeholder
        return f"{flag(name)} {value}"


def _command(match: re.Match[str]) -> str:
    words = ["cbmframe", match["estimator"].removesuffix("Test").lower()]
    if match["arguments"]:
        try:
            call = ast.parse(match[0], mode="eval").body
            assert isinstance(call, ast.Call)
            words += ["FILE", *(_word(ast.literal_eval(each)) for each in call.args)]
            words += [_option(str(x.arg), ast.literal_eval(x.value)) for x in call.keywords]
        except (SyntaxError, ValueError):  # a user's label that looks like a call
            return match[0]
    has_own_line = (last := CALL.search(match.string)) and last.start() == match.start()
    return " ".join(words) if has_own_line else f"`{' '.join(words)}`"


def _option(name: str, value: object) -> str:
    return flag(name) if value is True or value is ... else f"{flag(name)} {_word(value)}"


def _word(value: object) -> str:
    """In double quotes where they are enough, since every shell reads those."""
    word = str(value)
    if isinstance(value, list | tuple) and not any(re.search(r'[,:;="[{]', str(x)) for x in value):
        word = ",".join(map(str, value))
    elif isinstance(value, list | tuple | dict):
        word = json.dumps(value, ensure_ascii=False, default=str)
    if re.search(r'["$`!\\]', word):
        return shlex.quote(word)
    return word if shlex.quote(word) == word and word.strip(".,") else f'"{word}"'
