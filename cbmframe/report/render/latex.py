"""A summary as a LaTeX table that compiles under pdfLaTeX, XeLaTeX and LuaLaTeX, unaided."""

import re
import unicodedata
from itertools import groupby
from typing import TYPE_CHECKING

from cbmframe.report.characters import visible, wrap
from cbmframe.report.render.layout import Panel, panels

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
# About how many digits fit the line of a standard article, in \small and in \footnotesize.
_LINE, _TIGHT_LINE = 78, 85


def render(summary: "Summary") -> str:
    """One float: the title as its caption, the tables, and the rest as notes below them."""
    below = [
        summary.verdict and rf"\textbf{{{_escape(summary.verdict)}}}",
        *map(_escape, (*summary.facts, *summary.paragraphs)),
        *(f"Note: {_escape(note)}" for note in summary.notes),
    ]
    body = [
        _caption(summary.title),
        r"\centering\small\smallskip",
        *map(_table, summary.tables),
        r"\raggedright\footnotesize",
        *(rf"{paragraph}\par" for paragraph in below if paragraph),
    ]
    macros = [_RULES, _UNICODE] if any(r"\cbmunicode" in line for line in body) else [_RULES]
    return "\n".join([r"\begin{table}[htbp]", *macros, *body, r"\end{table}"])


def _caption(title: str) -> str:
    # A list of tables is typeset before \cbmunicode is defined, so it gets a title without it.
    plain = _escape("".join(each if _is_known(each) else "?" for each in visible(title)))
    full = _escape(title)
    return rf"\caption{{{full}}}" if full == plain else rf"\caption[{{{plain}}}]{{{full}}}"


def _escape(text: str) -> str:
    text = unicodedata.normalize("NFC", visible(text))
    text = re.sub(r'(?<![^\s(=])"', "“", text)
    runs = groupby(text, _is_known)
    text = "".join(_native(list(run)) if known else _foreign(list(run)) for known, run in runs)
    return re.sub(r"([-,])(?=\1)", r"\1{}", text).replace("“", "{``}")  # no ligatures


def _is_known(character: str) -> bool:
    return character in _COMMANDS or bool(_NATIVE.match(character))


def _native(characters: list[str]) -> str:
    return "".join(_COMMANDS.get(each, each) for each in characters)


def _foreign(characters: list[str]) -> str:
    codes = r"\allowbreak".join(f"{{[U+{ord(each):04X}]}}" for each in characters)
    return rf"\cbmunicode{{{''.join(characters)}}}{{{codes}}}"


def _number(cell: str) -> str:
    match = _NUMBER.fullmatch(cell)
    if match is None or not cell.isascii():
        return _escape(cell)
    bound, digits, exponent = match.groups()
    if not (bound or exponent or digits.startswith("-")):
        return cell
    power = rf"{{\times}}10^{{{int(exponent)}}}" if exponent else ""
    return f"${bound and f'{{{bound}}}'}{digits.replace(',', '{,}')}{power}$"


def _boxed(cell: str, share: float) -> str:
    """A label wrapped in a share of the line, where even one long word can break."""
    pieces = re.sub(r"\S{14,}", lambda word: "\n".join(wrap(word[0], 6)), visible(cell)).split("\n")
    text = r"\allowbreak{}".join(map(_escape, pieces))
    return rf"\parbox[t]{{{share:.2f}\linewidth}}{{\raggedright {text}\strut}}"


def _table(table: "Table") -> str:
    sizes = [max(map(_width, column)) for column in zip(table.header, *table.rows, strict=True)]
    lines = [rf"\emph{{{_escape(table.caption)}}}\par\smallskip"] if table.caption else []
    body = [_tabular(table, sizes, panel) for panel in panels(sizes, table.align, _TIGHT_LINE, 1.5)]
    if sum(sizes) + 2.5 * len(sizes) > _LINE:
        body = [r"{\footnotesize\setlength{\tabcolsep}{3pt}%", *body, "}"]
    return "\n".join(lines + body)


def _tabular(table: "Table", sizes: list[int], panel: Panel) -> str:
    def cell(text: str, column: int) -> str:
        if table.align[column] == "r" and text[-1:].isdigit():
            return _number(text)
        if sizes[column] > panel[column]:
            return _boxed(text, panel[column] / _TIGHT_LINE)
        return r"$\infty$" if text == "inf" and table.align[column] == "r" else _escape(text)

    header, *rows = (
        " & ".join(cell(row[column], column) for column in panel) + r" \\"
        for row in (table.header, *table.rows)
    )
    opening = rf"\begin{{tabular}}{{{''.join(table.align[column] for column in panel)}}}"
    closing = r"\end{tabular}\par\medskip"
    return "\n".join([opening, r"\toprule", header, r"\midrule", *rows, r"\bottomrule", closing])


def _width(cell: str) -> int:
    """Roughly how many digits wide a cell is once it is typeset."""
    if _NUMBER.fullmatch(cell):
        return len(cell) + 3 * ("e" in cell)
    return round(sum(1 + each.isupper() / 2 if _is_known(each) else 9 for each in cell))
