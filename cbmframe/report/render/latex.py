"""A summary as a LaTeX table that compiles under pdfLaTeX, XeLaTeX and LuaLaTeX, unaided."""

import re
import unicodedata
from itertools import groupby
from typing import TYPE_CHECKING

from cbmframe.report.characters import visible, width

if TYPE_CHECKING:
    from cbmframe.report.summary import Summary, Table

_RULES = "".join(rf"\providecommand{{\{name}rule}}{{\hline}}" for name in ("top", "mid", "bottom"))
# pdfLaTeX stops at a script that it has no font for, so it gets the code points instead.
_UNICODE = r"\providecommand{\cbmunicode}[2]{\ifdefined\Umathchar#1\else#2\fi}"

_GREEK = (
    "αalpha βbeta γgamma δdelta εvarepsilon ζzeta ηeta θtheta ιiota κkappa λlambda μmu νnu ξxi "
    "πpi ρrho σsigma τtau υupsilon φphi χchi ψpsi ωomega ΓGamma ΔDelta ΘTheta ΛLambda ΞXi ΠPi "
    "ΣSigma ΦPhi ΨPsi ΩOmega µmu ≤leq ≥geq ≠neq ≈approx ∞infty ±pm ×times"
)
_COMMANDS = {
    **{each: "\\" + each for each in "#$%&_{}"},
    **{each: f"{{{each}}}" for each in "[]*"},  # they would be read as arguments of \\
    **{pair[0]: f"$\\{pair[1:]}$" for pair in _GREEK.split()},
    **{each: rf"{{\fontencoding{{T1}}\selectfont {each}}}" for each in "ÐðÞþ«»ĄąĘęĮįŲųĐđŊŋ„‚"},
    "\\": r"\textbackslash{}",
    "~": r"$\sim$",
    "^": r"\textasciicircum{}",
    "<": "$<$",
    ">": "$>$",
    "|": "$|$",
    "`": r"\textasciigrave{}",
    '"': "''",
    "−": "$-$",
}
_NATIVE = re.compile(r"[ -~\xa0-\xffĀ-ĥĨ-ķĹ-ľŁ-ňŌ-ťŨ-žȘ-ț–—‘’“”…€‰]")
_NUMBER = re.compile(r"([<>]?)(-?[\d,]*\.?\d+)(?:e([-+]\d+))?")
_LINE = 78  # about as many small digits as fit the line of a standard article


def render(summary: "Summary") -> str:
    """One float: the title as its caption, the tables, and the rest as notes below them."""
    below = [
        summary.verdict and rf"\textbf{{{_escape(summary.verdict)}}}",
        *map(_escape, (*summary.facts, *summary.paragraphs)),
        *(f"Note: {_escape(note)}" for note in summary.notes),
    ]
    body = [
        rf"\caption{{{_escape(summary.title)}}}",
        r"\centering\small\smallskip",
        *map(_table, summary.tables),
        r"\raggedright\footnotesize",
        *(rf"{paragraph}\par" for paragraph in below if paragraph),
    ]
    macros = [_RULES, _UNICODE] if any(r"\cbmunicode" in line for line in body) else [_RULES]
    return "\n".join([r"\begin{table}[htbp]", *macros, *body, r"\end{table}"])


def _escape(text: str) -> str:
    text = unicodedata.normalize("NFC", visible(text))
    text = re.sub(r'(?<![^\s(=])"', "“", text)
    runs = groupby(text, lambda each: each in _COMMANDS or bool(_NATIVE.match(each)))
    text = "".join(_native(list(run)) if known else _foreign(list(run)) for known, run in runs)
    return re.sub(r"([-,])(?=\1)", r"\1{}", text).replace("“", "{``}")  # no ligatures


def _native(characters: list[str]) -> str:
    return "".join(_COMMANDS.get(each, each) for each in characters)


def _foreign(characters: list[str]) -> str:
    codes = r"\allowbreak".join(f"{{[U+{ord(each):04X}]}}" for each in characters)
    return rf"\protect\cbmunicode{{{''.join(characters)}}}{{{codes}}}"


def _number(cell: str) -> str:
    match = _NUMBER.fullmatch(cell)
    if match is None or not cell.isascii():
        return r"$\infty$" if cell == "inf" else _escape(cell)
    bound, digits, exponent = match.groups()
    if not (bound or exponent or digits.startswith("-")):
        return cell
    power = rf"{{\times}}10^{{{int(exponent)}}}" if exponent else ""
    return f"${bound and f'{{{bound}}}'}{digits.replace(',', '{,}')}{power}$"


def _wrapped(cell: str) -> str:
    """A label in a paragraph column, where even one long word must be able to break."""
    pieces = re.split(r"(?<=\S)(?=\S{8})(?<=\S{8})", cell, maxsplit=1)
    if len(pieces) == 1:
        return _escape(cell)
    return rf"{_escape(pieces[0])}\allowbreak{{}}{_wrapped(pieces[1])}"


def _table(table: "Table") -> str:
    sizes = [max(map(width, column)) for column in zip(table.header, *table.rows, strict=True)]
    long = [side == "l" and size > 14 for side, size in zip(table.align, sizes, strict=True)]
    crowded = sum(sizes) + 2.5 * len(sizes) > _LINE
    fixed = sum(size for size, wide in zip(sizes, long, strict=True) if not wide)
    share = max((_LINE - fixed - 1.3 * len(sizes)) / max(sum(long), 1), 12) / _LINE
    kinds = [
        "p" if crowded and wide else side for side, wide in zip(table.align, long, strict=True)
    ]
    cell = {
        "l": _escape,
        "r": _number,
        "p": lambda text: (
            rf"\parbox[t]{{{share:.2f}\linewidth}}{{\raggedright {_wrapped(text)}\strut}}"
        ),
    }
    header, *rows = (
        " & ".join(cell[kind](text) for kind, text in zip(kinds, row, strict=True)) + r" \\"
        for row in (table.header, *table.rows)
    )
    lines = [
        table.caption and rf"\emph{{{_escape(table.caption)}}}\par\smallskip",
        r"{\footnotesize\setlength{\tabcolsep}{3pt}%" if crowded else "",
        rf"\begin{{tabular}}{{{table.align}}}",
        *(r"\toprule", header, r"\midrule", *rows, r"\bottomrule"),
        r"\end{tabular}" + "}" * crowded + r"\par\medskip",
    ]
    return "\n".join(filter(None, lines))
