"""Every example runs from another folder, and prints what it sets out to show."""

import re
import runpy
import sys
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pytest

EXAMPLES = Path(__file__).parent.parent / "examples"
# Patterns for lines of each script's output. The estimates are differences of the data's means.
PRINTS = {
    "ab_test.py": [r"Visitors needed in each arm: 2\d,\d{3}", r"bought +new vs old .* higher .*"],
    "adjusted_rate_errors.py": [r"500 +2000 +5 +0\.2 +[12]?0\.0 .*"],
    "compound_size.py": [r".*\bmoments\b.*"],
    "design_errors.py": [r"\| 6 clusters of 20 \| 0\.3 \| 100% \| [0-5]\.\d% .*"],
    "fitted_size.py": [r"\| Independence: 1,000 classes .* \| 0\.0[3-6]\d \| [01]\.\d+ \|"],
    "interim_ab_test.py": [r"Day 1: .*, undecided", r"Day \d+: \+[2-5]\.\d% .*, higher"],
    "interim_errors.py": [r"\| optimal \| 0\.[678]\d \| 0\.[456]\d .*", r"\| A mixed model .*"],
    "many_genes.py": [
        r"decision +equal +higher +lower +undecided",
        r"equal +3\d{3} +0 +0 +\d+",
        r"higher +0 +1\d\d +0 +\d+",
        r"lower +0 +0 +1\d\d +\d+",
    ],
    "mendel_peas.py": [
        r"Verdict: undecided\. No clear departure .*",
        r".*statistic 1\.77 on 6.*",
        r"Verdict: differ\. .*",
        r".*statistic 264\.58 on.*",
    ],
    "model_errors.py": [r"right: Split plot: claims .*", r"wrong: No random slope.*"],
    "monitor_ab_test.py": [r"Day 1: 282 in each arm, \+3\.3%, undecided", r"Day \d+: .*, higher"],
    "pandas_pipeline.py": [
        r"0\.5 +VC +OJ +-5\.25 +1\.66 +lower +lower",
        r"2\.0 +VC +OJ +0\.08 +1\.73 +equal +equal",
    ],
    "polars_pipeline.py": [r"1\.0,0\.5,higher,1\.78", r"2\.0,0\.5,higher,2\.06"],
    "rank_errors.py": [r"  power, ratings: 0\.[3-6]\d+ against 0\.[3-7]\d+"],
    "rate_errors.py": [r"200 and 20 +4\.\d% +2\.\d% +2\.\d% .*"],
    "regression_errors.py": [r"Cox, 30 and 30, 25 events: claims .*"],
    "reproduce_papers.py": [r"A quick run: .*", r".*\b0\.2525\b.*", r".*\bHayter\b.*"],
    "skewed_outcomes.py": [r"\| Lognormal, one mean of 30 \| 1\d\.\d \| [2-7]\.\d .*"],
    "sleep_paired.py": [r"Paired: higher\. As two separate groups: undecided\."],
    "toothgrowth_anova.py": [r".*len increases with dose.*", r"len +1\.0 +0\.5 +9\.13 .*"],
}
SAVES = {"many_genes.py": ["genes.png"], "toothgrowth_anova.py": ["toothgrowth.png"]}
SIMULATIONS = {
    "adjusted_rate_errors.py",
    "design_errors.py",
    "compound_size.py",
    "fitted_size.py",
    "interim_errors.py",
    "model_errors.py",
    "rank_errors.py",
    "rate_errors.py",
    "regression_errors.py",
    "reproduce_papers.py",
    "skewed_outcomes.py",
}


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(path.name, marks=[pytest.mark.slow] * (path.name in SIMULATIONS))
        for path in sorted(EXAMPLES.glob("*.py"))
    ],
)
def test_script(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(EXAMPLES)
    monkeypatch.setattr(sys, "argv", [name])
    matplotlib.use("agg")
    runpy.run_path(str(EXAMPLES / name), run_name="__main__")
    plt.close("all")
    printed = capsys.readouterr().out
    for line in PRINTS[name]:
        assert re.search(f"^ *{line} *$", printed, re.MULTILINE), f"{line} is not in\n{printed}"
    assert [path.name for path in tmp_path.iterdir()] == SAVES.get(name, [])


@pytest.mark.slow
def test_notebook(tmp_path, monkeypatch):
    import nbformat
    from nbclient import NotebookClient

    # Hide any "python3" kernel of the user's, so that this interpreter's own is the one found.
    monkeypatch.setenv("JUPYTER_DATA_DIR", str(tmp_path))
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(EXAMPLES / "tour.ipynb", as_version=4)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": EXAMPLES}}).execute()
    shown = [each.get("data", {}) for cell in notebook.cells for each in cell.get("outputs", [])]
    assert any("len increases with dose" in each.get("text/html", "") for each in shown)
    assert any("image/png" in each for each in shown)
