import inspect
import io
import json
import os
import re
import shlex
import subprocess
import sys

import pandas as pd
import pytest

import cbmframe as cbm
from cbmframe.cli import main, options, output
from cbmframe.report.summary import FORMATS

ESTIMATORS = {
    "anova": "Anova",
    "model": "Model",
    "directional": "DirectionalTest",
    "compound": "CompoundTest",
}
TEETH = ("anova", "toothgrowth.csv", "len ~ dose")
SLEEP = ("directional", "sleep.csv", "extra ~ drug")
PEAS = ("compound", "mendel.csv", "plants ~ genotype | trait")


@pytest.fixture
def run(capsys, monkeypatch, example_data):
    monkeypatch.chdir(example_data)

    def call(*arguments):
        return main([str(each) for each in arguments]), *capsys.readouterr()

    return call


@pytest.fixture
def process(example_data):
    def call(*arguments, env=(), **how):
        return subprocess.run(
            [sys.executable, "-m", "cbmframe", *arguments],
            cwd=example_data,
            env=os.environ | dict(env),
            **{"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, **how},
        )

    return call


def two_groups(first, second):
    rows = [f'"{name}",{y}' for name, ys in ((first, (1, 2, 4)), (second, (8, 9, 12))) for y in ys]
    return "\n".join(["g,y", *rows]).encode()


@pytest.mark.parametrize("command", ESTIMATORS)
def test_every_keyword_is_an_option(command):
    def keywords(function):
        parameters = inspect.signature(function).parameters.values()
        return {each.name for each in parameters if each.kind is each.KEYWORD_ONLY}

    offered = {each.name for group in options.GROUPS[command].values() for each in group}
    assert offered == keywords(getattr(cbm, ESTIMATORS[command]))
    assert {each.name for each in options.FILE} == keywords(cbm.read)


@pytest.mark.parametrize(
    ("analysis", "typed", "keywords"),
    [
        (TEETH, "", {}),
        (TEETH, "--order 2,1.0,0.5 --beta 1/10", {"order": [2, 1, 0.5], "beta": 0.1}),
        (TEETH, "--control 1 --min-effect 3", {"control": 1.0, "min_effect": 3}),
        (TEETH, "--sigma 0.5=3,1=4 --sigma 2=5", {"sigma": {0.5: 3, 1: 4, 2: 5}}),
        (TEETH, "--priors 0.2,0.5,0.3 --omega0 2", {"priors": (0.2, 0.5, 0.3), "omega0": 2}),
        (TEETH, "--contrasts ends:0.5=-1,2=1", {"contrasts": {"ends": {0.5: -1, 2: 1}}}),
        (TEETH, "--multiplicity 3,1", {"multiplicity": [3, 1]}),
        (TEETH, "--variance split --split 8", {"variance": "split", "split": 8}),
        (TEETH, "--variance stein --stein-tail 0.1", {"variance": "stein", "stein_tail": 0.1}),
        (TEETH, "--restrictions 0.01 --losses 1,2", {"restrictions": 0.01, "losses": (1, 2)}),
        (SLEEP, "--paired patient --null -1e-1", {"paired": "patient", "null": -0.1}),
        (SLEEP, "--rule pairwise --risk 0.1", {"rule": "pairwise", "risk": 0.1}),
        (
            SLEEP,
            "--as-published --multipliers lower=2,equal=3,higher=2",
            {"as_published": True, "multipliers": {"lower": 2, "equal": 3, "higher": 2}},
        ),
        (PEAS, "--expected share --statistic -1/2", {"expected": "share", "statistic": -0.5}),
        (
            PEAS,
            "--expected share --method simulate --n-resamples 499 --rng 3",
            {"expected": "share", "method": "simulate", "n_resamples": 499, "rng": 3},
        ),
    ],
)
def test_the_command_gives_what_python_gives(run, analysis, typed, keywords):
    command, file, formula = analysis
    result = getattr(cbm, ESTIMATORS[command])(formula, **keywords).fit(file)
    assert run(*analysis, *typed.split()) == (0, f"{output.respelt(result.summary())}\n", "")


@pytest.mark.parametrize("form", ["markdown", "html", "latex"])
def test_documents(run, form):
    summary = cbm.Anova("len ~ dose").fit("toothgrowth.csv").summary()
    assert run(*TEETH, "--format", form) == (0, getattr(summary, f"to_{form}")() + "\n", "")


def test_csv_and_json_hold_the_table(run):
    table = cbm.Anova("len ~ dose").fit("toothgrowth.csv").to_pandas()
    text = run(*TEETH, "--format", "csv")[1]
    written = pd.read_csv(io.StringIO(text))
    document = json.loads(run(*TEETH, "--format", "json")[1])
    assert document["verdict"] == "increasing"
    for frame in (written, pd.DataFrame(document["rows"])):
        pd.testing.assert_frame_equal(frame, table, check_dtype=False, rtol=1e-9, atol=0)


def test_csv_sends_notes_to_standard_error(run, tmp_path):
    (tmp_path / "t.csv").write_text("g;y\na;1,5\na;2,5\na;4\nb;7\nb;8,5\nb;8\n")
    status, out, err = run("directional", tmp_path / "t.csv", "y ~ g", "--format", "csv")
    assert (status, len(out.splitlines())) == (0, 2)
    assert err.startswith("Note: ")
    assert "decimal" in err


def test_file_options_reach_the_reader(run, tmp_path):
    (tmp_path / "t.txt").write_text("Title\ny\tz\n1,000\t1\n2,000\t1\n6,000\t1\n", "utf-16")
    typed = "--encoding utf-16 --separator tab --thousands , --header-row 2 --format json"
    out = run("directional", tmp_path / "t.txt", "y ~ 1", *typed.split())[1]
    assert json.loads(out)["rows"][0]["estimate"] == 3000


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["anvoa"], "Did you mean 'anova'?"),
        (["--verson"], "Did you mean --version?"),
        (["anova"], "needs FILE and FORMULA"),
        (["anova", "toothgrowth.csv", "len", "~", "dose"], "Put the formula in quotes"),
        (["anova", "absent.csv", "len ~ dose"], "absent.csv"),
        (["anova", "toothgrowth.csv", "lenn ~ dose"], "'len'"),
        ([*TEETH, "--min_effect", "2"], "Did you mean --min-effect?"),
        ([*TEETH, "--expected=x"], "has no option '--expected'"),
        ([*TEETH, "--alpha"], "--alpha expected one argument"),
        ([*TEETH, "--alpha", "5"], "between 0 and 1"),
        ([*TEETH, "--alpha", "nan"], "alpha"),
        ([*TEETH, "--alpha", "0.1", "--alpha", "0.2"], "--alpha was given twice"),
        ([*TEETH, "--min-effect", "-1"], "--min-effect must"),
        ([*TEETH, "--variance", "poled"], "'pooled'"),
        ([*TEETH, "--format", "jsn"], "'json'"),
        ([*TEETH, "--plot", "absent/x.png"], "folder does not exist"),
        ([*TEETH, "--plot", "toothgrowth.csv"], "ends in .png"),
        ([*TEETH, "--plot", "x" * 300 + ".png"], "could not be written"),
    ],
)
def test_bad_input_is_one_message(run, arguments, message):
    status, out, err = run(*arguments)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err


def test_advice_names_options_as_they_are_typed(run, tmp_path):
    (tmp_path / "t.csv").write_text("g,y\na,1\na,2\na,3\nb,5\n")
    assert "--variance pooled" in run("directional", tmp_path / "t.csv", "y ~ g")[2]


def test_a_missing_extra_is_named(run, monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    status, out, err = run(*TEETH, "--plot", tmp_path / "x.png")
    assert (status, out) == (2, "")
    assert "pip install matplotlib" in err


def test_ctrl_c_is_quiet(run, monkeypatch):
    def interrupt(*arguments, **keywords):
        raise KeyboardInterrupt

    monkeypatch.setattr(cbm.Anova, "fit", interrupt)
    assert run(*TEETH) == (130, "", "")


@pytest.mark.parametrize("arguments", [TEETH, ["--help"]])
def test_a_closed_pipe_is_quiet(process, arguments):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "wb") as pipe:
        done = process(*arguments, stdout=pipe, env={"PYTHONUNBUFFERED": ""})
    assert (done.returncode, done.stderr) == (141, b"")


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
def test_a_full_disk_is_one_message(process):
    with open("/dev/full", "wb") as full:
        done = process(*TEETH, "--format", "csv", stdout=full, env={"PYTHONUNBUFFERED": ""})
    assert (done.returncode, done.stderr.count(b"\n")) == (2, 1)
    assert b"could not be written" in done.stderr


@pytest.mark.parametrize("form", [*FORMATS, "csv", "json"])
def test_awkward_labels_print_on_an_ascii_console(monkeypatch, form):
    console = io.TextIOWrapper(io.BytesIO(), "ascii", write_through=True)
    typed = io.TextIOWrapper(io.BytesIO(two_groups("日本", "a\x1b[2J\u202eb")), "ascii")
    for name, stream in {"stdin": typed, "stdout": console, "stderr": console}.items():
        monkeypatch.setattr(sys, name, stream)
    assert main(["directional", "-", "y ~ g", "--format", form]) == 0
    text = console.buffer.getvalue().decode("utf-8")
    assert "\x1b" not in text
    assert "\u202e" not in text
    assert any(spelling in text for spelling in ("日本", r"\u65e5\u672c", "&#26085;&#26412;"))


def test_plots_need_no_screen(process, tmp_path):
    done = process(*TEETH, "--plot", tmp_path / "x.png", env={"MPLBACKEND": "qtagg", "DISPLAY": ""})
    assert (done.returncode, done.stderr) == (0, b"")
    assert (tmp_path / "x.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("analysis", [SLEEP, PEAS])
def test_every_command_plots(run, analysis, tmp_path):
    assert run(*analysis, "--plot", tmp_path / "x.PDF")[0] == 0
    assert (tmp_path / "x.PDF").read_bytes().startswith(b"%PDF")


def test_version(run):
    assert run("--version") == (0, f"cbmframe {cbm.__version__}\n", "")


@pytest.mark.parametrize("command", ["", *ESTIMATORS, "monitor"])
def test_help_has_examples_and_fits_80_columns(run, command):
    status, out, _ = run(*command.split(), "--help")
    assert status == 0
    assert "examples:" in out
    assert out.isascii()
    assert max(map(len, out.splitlines())) <= 80


@pytest.mark.parametrize(
    ("arguments", "unwanted"),
    [
        (["anova", "--help"], {"numba", "pandas", "numpy", "polars"}),
        ([*TEETH], {"numba", "pandas", "scipy", "patsy", "matplotlib"}),
    ],
)
def test_start_up_loads_only_what_it_needs(process, arguments, unwanted):
    done = process(*arguments, env={"PYTHONPROFILEIMPORTTIME": "1"})
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.decode().splitlines()}
    assert done.returncode == 0
    assert "argparse" in loaded
    assert not loaded & unwanted


def test_a_models_terms_as_csv(run):
    looms = ("model", "warpbreaks.csv", "breaks ~ wool * tension", "--table", "terms")
    status, out, _ = run(*looms)
    rows = [line.split(",") for line in out.splitlines()]
    assert status == 0 and [row[0] for row in rows] == ["term", "wool", "tension", "wool:tension"]
    assert [float(row[1]) for row in rows[1:]] == pytest.approx([3.765, 8.498, 4.189], abs=1e-3)
    assert run(*looms, "--format", "json")[0] == 2


def test_a_models_advice_is_spelt_for_the_shell(run):
    out = " ".join(run("model", "warpbreaks.csv", "breaks ~ wool * tension")[1].split())
    assert '--compare "wool | tension"' in out and "--min-effect" in out
    assert 'cbmframe anova FILE "breaks ~ wool * tension"' in out and "Anova(" not in out


@pytest.mark.parametrize("command", ["model", "anova"])
def test_the_command_that_an_error_names_runs(run, command):
    error = run(command, "arthritis.csv", "Improved ~ Treatment")[2]
    words = shlex.split(re.search("`cbmframe (compound FILE .*?)`", error)[1])
    assert run(words[0], "arthritis.csv", *words[2:])[0] == 0


@pytest.mark.parametrize("command", ["model", "anova"])
def test_json_spells_advice_as_the_text_does(run, command):
    out = json.loads(run(command, "warpbreaks.csv", "breaks ~ wool * tension", "--format=json")[1])
    said = " ".join([*out["summary"], *out["notes"]])
    assert " FILE " in said and not re.search(r"Model\(|Anova\(|min_effect|compare=", said)
