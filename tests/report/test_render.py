import io
import re
import shutil
import subprocess
import sys
import unicodedata
from html.parser import HTMLParser

import pytest
from hypothesis import given
from hypothesis import strategies as st
from wcwidth import wcswidth

from cbmframe.report.characters import shortened, visible
from cbmframe.report.render.latex import _is_known
from cbmframe.report.summary import Summary, SummaryTable

AWKWARD = [
    "<script>alert(1)</script>",
    "a|b",
    r"a\|b",
    "[x](http://example.com) ![y](z)",
    "$x^2$ and $y$",
    r"\(x\) \input{x} \begin{a} ^^5c",
    "100% & #1_a ~ &amp;",
    "\x1b[31mred\nnext\u202eabc\x9b",
    "日本語のラベル",
    "привет αβ é ą Łódź",
    "*b* _i_ __b__ `c` ~~s~~",
    "[first]",
    "1. x",
    "- y",
    "# z",
    "---",
    'a--b... 5\' UTR, "x"',
    "x" * 70 + "A" + "y" * 70,
]
HEADER = ("dose", "Estimate", "SE", "t", "df", "Decision", "Level", "Posterior")
FIGURES = ("-9.13", "1.41", "-6.48", "38.0", "lower", "2.6e-07", ">0.999")

markup = st.text("ab1 .:/@_*`~$|\\[]()<>&#!-+={}'\"\n", min_size=1, max_size=12)
labels = st.one_of(st.sampled_from(AWKWARD), markup, st.text(min_size=1, max_size=60))


def with_labels(names):
    table = SummaryTable(HEADER, tuple((name, *FIGURES) for name in names), "lrrrrlrr")
    return Summary("Title", ("60 rows",), (table,), "Verdict.", ("More.",), ("Dropped.",))


def everywhere(text):
    table = SummaryTable((text, "n"), ((text, "1"),), "lr", text)
    return Summary(text, (text,), (table,), text, (text,), (text,))


class Page(HTMLParser):
    """The tags of a page, and the text of each of its blocks."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.blocks = set(), []
        self.feed(html)
        self.blocks = [block.strip() for block in self.blocks]

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        if tag in ("p", "th", "td", "li"):
            self.blocks.append("")

    def handle_data(self, data):
        if self.blocks:
            self.blocks[-1] += data


def blocks_of(text):
    text = visible(text).strip()
    return [text, text, text, text, "n", text, "1", text, text, f"Note: {text}"]


def test_text_layout():
    assert str(with_labels(["1 vs 0.5"])) == (
        "Title\nVerdict.\n\n"
        "  dose       Estimate     SE       t     df   Decision     Level   Posterior\n"
        "  1 vs 0.5      -9.13   1.41   -6.48   38.0   lower      2.6e-07      >0.999\n\n"
        "More.\n60 rows\n\nNote: Dropped."
    )


@given(st.lists(labels, min_size=1, max_size=14), st.data())
def test_any_table_fits_80_columns_and_holds_no_controls(cells, data):
    align = data.draw(st.text("lr", min_size=len(cells), max_size=len(cells)))
    table = SummaryTable(tuple(cells), (tuple(reversed(cells)),), align, cells[0])
    text = str(Summary(cells[0], tuple(cells), (table,), cells[-1], (), tuple(cells)))
    for line in text.split("\n"):
        assert 0 <= wcswidth(line) <= 80
        assert not any(unicodedata.bidirectional(each) in ("RLO", "LRO", "RLI") for each in line)


def test_wide_characters_keep_the_columns_in_line():
    rows = [
        line for line in str(with_labels(["日本語", "e\u0301", "abc"])).split("\n") if ">" in line
    ]
    assert len(rows) == 3
    assert len({wcswidth(row) for row in rows}) == 1


def test_a_long_label_is_wrapped_whole():
    label = "x" * 70 + "A" + "y" * 70
    lines = str(with_labels([label])).split("\n\n")[1].split("\n")[1:]
    assert "".join(line.split()[0] for line in lines) == label


def test_a_wide_table_repeats_its_labels_and_loses_no_cell():
    figures = tuple(f"{1000 + each}.125" for each in range(20))
    table = SummaryTable(
        ("gene", *(f"c{each}" for each in range(20))), (("TP53", *figures),), "l" + "r" * 20
    )
    rows = [line.split() for line in str(Summary("", (), (table,), "")).split("\n") if "." in line]
    assert len(rows) > 1
    assert {row[0] for row in rows} == {"TP53"}
    assert tuple(cell for row in rows for cell in row[1:]) == figures


@pytest.mark.parametrize("encoding", ["ascii", "cp1252", "cp932"])
def test_print_works_on_any_console(monkeypatch, encoding):
    console = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
    monkeypatch.setattr(sys, "stdout", console)
    print(with_labels(AWKWARD))
    lines = console.buffer.getvalue().decode(encoding).splitlines()
    assert max(map(wcswidth, lines)) <= 80
    assert any("日本語" in line for line in lines) == (encoding == "cp932")


@given(labels)
def test_html_shows_text_as_text(text):
    page = Page(everywhere(text).to_html())
    assert page.tags <= {"div", "p", "table", "thead", "tbody", "tr", "th", "td"}
    assert page.blocks == [block.strip() for block in blocks_of(text)[:-1]] + [
        f"Note: {visible(text)}".strip()
    ]


def test_html_leaves_colours_to_the_page_and_maths_alone():
    html = with_labels(["$a$"])._repr_html_()
    assert {"mathjax_ignore", "tex2jax_ignore"} <= set(re.search('class="(.*?)"', html)[1].split())
    assert not re.search(r"background|color:(?!inherit)", html)


@given(labels.filter(lambda text: visible(text).strip()))
def test_markdown_shows_text_as_text(text):
    parser = pytest.importorskip("markdown_it").MarkdownIt().enable(["table", "strikethrough"])
    page = Page(parser.render(everywhere(text).to_markdown()))
    layout = {"p", "strong", "em", "span", "table", "thead", "tbody", "tr", "th", "td", "ul", "li"}
    assert page.tags <= layout
    assert page.blocks == blocks_of(text)


def test_markdown_labels_survive_smart_punctuation():
    label = "a--b --- 5' UTR... Crohn's \"x\""
    parser = pytest.importorskip("markdown_it").MarkdownIt(options_update={"typographer": True})
    parser.enable(["table", "replacements", "smartquotes"])
    assert label not in parser.render(label)
    assert Page(parser.render(everywhere(label).to_markdown())).blocks == blocks_of(label)


def test_markdown_breaks_up_maths_and_bare_links():
    text = with_labels([r"$a$ \(b\) [c] http://d.org www.e.org f@g.org"]).to_markdown()
    for live in ("$a", r"\(", r"\[", "http://", "www.", "f@g"):
        assert live not in text


def test_markdown_leaves_ordinary_text_readable():
    assert "| min_effect vs 0.5 |    -9.13 |" in with_labels(["min_effect vs 0.5"]).to_markdown()


def test_latex_typesets_numbers_and_escapes_labels():
    latex = with_labels([r"50% & \x_1 {a} #$"]).to_latex()
    assert r"50\% \& \textbackslash{}x\_1 \{a\} \#\$ & $-9.13$ & 1.41" in latex
    assert r"$2.6{\times}10^{-7}$ & ${>}0.999$ \\" in latex


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles_with_no_package(tmp_path):
    known = " ".join(filter(_is_known, map(chr, range(0x2300))))
    summaries = [with_labels(AWKWARD), Summary("", (), (), "", (known,)), *map(everywhere, AWKWARD)]
    summaries.append(with_labels([f"group {each} {'of many words ' * 4}" for each in range(60)]))
    body = "\n\\clearpage\n".join(summary.to_latex() for summary in summaries)
    source = rf"\documentclass{{article}}\begin{{document}}\listoftables {body}\end{{document}}"
    (tmp_path / "paper.tex").write_text(source, encoding="utf-8")
    for _ in range(2):  # the second pass reads the list of tables
        command = ["pdflatex", "-interaction=nonstopmode", "-draftmode", "paper.tex"]
        run = subprocess.run(command, cwd=tmp_path, capture_output=True)
        assert run.returncode == 0, run.stdout.decode(errors="replace")[-2000:]
        assert b"Float too large" not in run.stdout


@given(st.lists(st.text("ab", max_size=40), unique=True), st.integers(12, 30))
def test_shortened_labels_stay_different(names, limit):
    short = shortened(names, limit)
    assert len(set(short)) == len(names)
    assert all(len(each) <= limit + 4 for each in short)


def test_shortening_keeps_the_part_that_differs():
    names = [f"{'treatment arm ' * 3}{dose} mg{' twice a day' * 3}" for dose in (10, 25)]
    first, second = shortened(names, 30)
    assert "10 mg" in first
    assert "25 mg" in second
