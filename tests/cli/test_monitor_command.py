"""A daily job: create a monitor, add files, and ask how it stands."""

import io
import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import cbmframe as cbm
from cbmframe.cli import main

CREATE = ["create", "directional", "study.json", "y ~ arm", "--order", "old,new"]


def day(number, n=15):
    y = np.random.default_rng(number).normal([0, 1], 1, (n, 2)).round(3).ravel()
    return pd.DataFrame({"day": number, "arm": ["old", "new"] * n, "y": y})


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        status = main(["monitor", *arguments])
        printed = capsys.readouterr()
        return status, printed.out + printed.err

    assert run(*CREATE, "--min-effect", "0.5", "--max-n", "500")[0] == 0
    return run


def test_days_add_up_to_the_python_result(run):
    assert run("status", "study.json", "--check")[0] == 3
    for number in range(6):
        day(number).to_csv("rows.csv", index=False)
        assert run("add", "study.json", "rows.csv")[0] == 0
    status, text = run("status", "study.json", "--format", "json", "--check")
    assert (status, json.loads(text)["done"], json.loads(text)["verdict"]) == (0, True, "higher")
    test = cbm.DirectionalTest("y ~ arm", order=["old", "new"], min_effect=0.5)
    expected = test.sequential(500).update(pd.concat(map(day, range(6))))
    assert cbm.load("study.json").result.to_pandas().equals(expected.to_pandas())


@pytest.mark.parametrize(
    "again",
    [
        lambda: day(1).to_csv("copy", index=False),
        lambda: day(1)[["y", "day", "arm"]].to_csv("copy", index=False, sep=";", decimal=","),
        lambda: day(1).to_parquet("copy"),
        lambda: day(1).sample(frac=1, random_state=0).to_csv("copy", index=False),
        lambda: pd.concat([day(1), day(3)]).to_csv("copy", index=False),
        lambda: pd.concat([day(3), day(1)]).to_csv("copy", index=False),
    ],
)
def test_the_same_rows_are_not_counted_twice(run, again):
    for number in (1, 2):
        day(number).to_csv(f"day{number}.csv", index=False)
        run("add", "study.json", f"day{number}.csv")
    again()
    status, text = run("add", "study.json", "copy")
    assert (status, cbm.load("study.json").result.n_obs) == (2, 60)
    assert "'day1.csv'" in text and "--allow-repeat" in text
    assert run("add", "study.json", "copy", "--allow-repeat")[0] == 0
    assert cbm.load("study.json").result.n_obs >= 90


def test_other_columns_tell_like_days_apart_and_empty_days_pass(run):
    for number in (1, 2):
        day(number).assign(y=0).to_csv("rows.csv", index=False)
        assert run("add", "study.json", "rows.csv")[0] == 0
        day(number)[:0].to_csv("rows.csv", index=False)
        assert run("add", "study.json", "rows.csv")[0] == 0
    assert cbm.load("study.json").result.n_obs == 60


def test_like_counts_of_conversions_are_no_repeat(run):
    """Days of 0/1 outcomes with no id often hold the same rows in another order."""
    assert run("create", "anova", "arms.json", "y ~ arm")[0] == 0
    rows = pd.DataFrame({"arm": list("abcd") * 50, "y": [1] * 8 + [0] * 192})
    for seed in (1, 2):
        rows.sample(frac=1, random_state=seed).to_csv("rows.csv", index=False)
        assert run("add", "arms.json", "rows.csv")[0] == 0
    assert run("add", "arms.json", "rows.csv")[0] == 2


@pytest.mark.parametrize(
    ("order", "groups"), [("0.5,1,2", [1, 2]), ("1.1,1.10,x", ["1.10", "x"]), ("3,2,1", [2, 1])]
)
def test_declared_numbers_are_reported_as_numbers(run, order, groups):
    run("create", "anova", "doses.json", "y ~ dose", "--order", order)
    pd.DataFrame({"dose": order.split(",") * 3, "y": range(9)}).to_csv("rows.csv", index=False)
    found = json.loads(run("add", "doses.json", "rows.csv", "--format", "json")[1])
    assert [row["group"] for row in found["rows"]] == groups


def test_standard_input_is_checked_too(run, monkeypatch):
    for status in (0, 2):
        stream = io.TextIOWrapper(io.BytesIO(day(1).to_csv(index=False).encode()))
        monkeypatch.setattr(sys, "stdin", stream)
        assert run("add", "study.json", "-")[0] == status


def test_mistakes_leave_the_monitor_alone(run, tmp_path):
    before = (tmp_path / "study.json").read_bytes()
    day(1).replace("new", "nwe").to_csv("typo.csv", index=False)
    for arguments, message in (
        (CREATE, "already exists"),
        (["add", "study.json", "typo.csv"], "'nwe'"),
        (["add", "typo.csv", "study.json"], "not a saved monitor"),
        (["add", "study.json", "typo.csv", "typo.csv"], "one file at a time"),
        (["add", "absent.json", "typo.csv"], "Cannot load"),
    ):
        status, text = run(*arguments)
        assert (status, message in text) == (2, True)
    assert (tmp_path / "study.json").read_bytes() == before


def test_jobs_at_once_lose_no_update(run):
    jobs = []
    for number in range(4):
        day(number % 3).to_csv(f"day{number}.csv", index=False)
        command = [sys.executable, "-m", "cbmframe", "monitor", "add", "study.json"]
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        jobs.append(subprocess.Popen([*command, f"day{number}.csv"], **quiet))
    assert sorted(job.wait() for job in jobs) == [0, 0, 0, 2]
    assert cbm.load("study.json").result.n_obs == 90


def test_sampling_options_and_a_plot(run, tmp_path):
    options = ["--order", "1,2,3", "--every", "1=2,2=1,3=1", "--streams", "2", "--stop", "all"]
    assert run("create", "anova", "doses.json", "y ~ dose | site", *options)[0] == 0
    rows = pd.DataFrame({"dose": [1, 1, 2, 3] * 8, "site": [*"x" * 16, *"y" * 16], "y": range(32)})
    rows.assign(y=rows["y"] ** 2 % 7).to_csv("rows.csv", index=False)
    status, text = run("add", "doses.json", "rows.csv", "--format", "csv", "--plot", "path.png")
    assert status == 0
    assert pd.read_csv(io.StringIO(text))["n_used"].tolist() == [8, 4, 8, 4]
    assert (tmp_path / "path.png").stat().st_size > 5000


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
def test_output_that_cannot_be_written_says_that_the_rows_were_added(run, monkeypatch):
    day(0).to_csv("rows.csv", index=False)
    with open("/dev/full", "w") as full, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", full)
        status, text = run("add", "study.json", "rows.csv")
    assert (status, cbm.load("study.json").result.n_obs) == (2, 30)
    assert "could not be written" in text and "were added" in text


def test_only_an_error_after_the_save_says_that_the_monitor_changed(run):
    day(0).to_csv("rows.csv", index=False)
    plot = ["--plot", "x" * 300 + ".png"]
    assert "were added" in run("add", "study.json", "rows.csv", *plot)[1]
    assert "was created" in run("create", "directional", "other.json", "y ~ 1", *plot)[1]
    for arguments in (["status", "study.json"], ["add", "study.json", "absent.csv"]):
        status, text = run(*arguments, *plot)
        assert status == 2 and "were added" not in text
