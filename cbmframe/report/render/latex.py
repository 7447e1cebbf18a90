"""A summary as a LaTeX table that compiles under pdfLaTeX, XeLaTeX and LuaLaTeX, unaided."""

import re
import unicodedata
from collections.abc import Iterable, Iterator
from itertools import groupby
from typing import NamedTuple

from cbmframe.report.characters import Panel, panels, visible, wrap
from cbmframe.report.summary import Summary, SummaryTable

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
_NUMBER = re.compile(r"([<>]?)(-?[\d,]*\.?\d+)(?:e([-+]\d+))?", re.ASCII)
# About how many digits fit the line of a standard article, in \small and in \footnotesize.
_LINE, _TIGHT_LINE = 78, 85
_PAGE = 44  # lines


class _Block(NamedTuple):
    """LaTeX that stays on one page, with about how many lines it takes."""

    source: str
    lines: int


def render(summary: Summary) -> str:
    """The title as a caption, the tables, and the rest as notes below them.

    That is one float, unless it would run off the page.
    """
    blocks = [block for table in summary.tables for block in _table(table)]
    if summary.verdict:
        blocks.append(_note(summary.verdict, r"\bfseries "))
    notes = (f"Note: {note}" for note in summary.notes)
    blocks += map(_note, (*summary.paragraphs, *summary.facts, *notes))
    pages = _pages(blocks, _PAGE)
    headings = [
        _caption(summary.title),
        *[r"\centering Table \thetable, continued\par"] * len(pages),
    ]
    return "\n\n".join(map(_float, headings, pages))


def _pages(blocks: Iterable[_Block], lines: int) -> list[list[_Block]]:
    pages: list[list[_Block]] = [[]]
    for block in blocks:
        if pages[-1] and sum(each.lines for each in pages[-1]) + block.lines > lines:
            pages.append([])
        pages[-1].append(block)
    return pages


def _float(heading: str, blocks: list[_Block]) -> str:
    body = "\n".join([heading, r"\centering\small\smallskip", *(each.source for each in blocks)])
    macros = [_RULES, _UNICODE] if r"\cbmunicode" in body else [_RULES]
    return "\n".join([r"\begin{table}[htbp]", *macros, body, r"\end{table}"])


def _note(text: str, weight: str = "") -> _Block:
    source = rf"{{\raggedright\footnotesize {weight}{_escape(text)}\par}}"
    return _Block(source, 1 + _width(text) // _TIGHT_LINE)


def _caption(title: str) -> str:
    # A list of tables is typeset before \cbmunicode is defined, so it gets a title without it.
    plain = _escape("".join(each if _is_known(each) else "?" for each in visible(title)))
    full = _escape(title)
    return rf"\caption{{{full}}}" if full == plain else rf"\caption[{{{plain}}}]{{{full}}}"


def _escape(text: str) -> str:
    text = unicodedata.normalize("NFC", visible(text))
    text = re.sub(r'(?<![^\s(=])"', "“", text)
    text = re.sub(r"(?<![^\s(=])'", "‘", text)
    runs = groupby(text, _is_known)
    text = "".join(_native(list(run)) if known else _foreign(list(run)) for known, run in runs)
    return (
        re.sub(r"([-,])(?=\1)", r"\1{}", text).replace("“", "{``}").replace("‘", "{`}")
    )  # no ligatures


def _is_known(character: str) -> bool:
    return character in _COMMANDS or bool(_NATIVE.match(character))


def _native(characters: list[str]) -> str:
    return "".join(_COMMANDS.get(each, each) for each in characters)


def _foreign(characters: list[str]) -> str:
    codes = r"\allowbreak".join(f"{{[U+{ord(each):04X}]}}" for each in characters)
    return rf"\cbmunicode{{{''.join(characters)}}}{{{codes}}}"


def _number(cell: str) -> str:
    match = _NUMBER.fullmatch(cell)
    if match is None:
        return r"$\infty$"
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


def _table(table: SummaryTable) -> Iterator[_Block]:
    """A tabular for each panel of columns and each page of rows."""
    sizes = [max(map(_width, column)) for column in zip(table.header, *table.rows, strict=True)]
    caption = [rf"\emph{{{_escape(table.caption)}}}\par\smallskip"] if table.caption else []
    tight = r"\footnotesize\setlength{\tabcolsep}{3pt}" * (sum(sizes) + 2.5 * len(sizes) > _LINE)
    for panel in panels(sizes, table.align, _TIGHT_LINE, 1.5):
        header, *rows = (
            _row(row, table.align, sizes, panel) for row in (table.header, *table.rows)
        )
        opening = rf"{{{tight}\begin{{tabular}}{{{''.join(table.align[each] for each in panel)}}}"
        top = [*caption, opening, r"\toprule", header.source, r"\midrule"]
        bottom = [r"\bottomrule", r"\end{tabular}\par}\medskip"]
        frame = header.lines + len(caption) + 2
        for page in _pages(rows, _PAGE - frame):
            source = "\n".join([*top, *(row.source for row in page), *bottom])
            yield _Block(source, frame + sum(row.lines for row in page))


def _row(cells: tuple[str, ...], align: str, sizes: list[int], panel: Panel) -> _Block:
    def typeset(column: int) -> str:
        text, is_figure = cells[column], align[column] == "r"
        if is_figure and (text == "inf" or _NUMBER.fullmatch(text)):
            return _number(text)
        if sizes[column] > panel[column]:
            return _boxed(text, panel[column] / _TIGHT_LINE)
        return _escape(text)

    lines = max(-(-_width(cells[column]) // max(size, 1)) for column, size in panel.items())
    return _Block(" & ".join(map(typeset, panel)) + r" \\", max(lines, 1))


def _width(cell: str) -> int:
    """Roughly how many digits wide a cell is once it is typeset."""
    if _NUMBER.fullmatch(cell):
        return len(cell) + 3 * ("e" in cell)
    return round(sum(1 + each.isupper() / 2 if _is_known(each) else 9 for each in cell))
