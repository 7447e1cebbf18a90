"""Sorted batches, files that must agree with one another, and files that others hold."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cbmframe as cbm
from cbmframe.monitoring import storage


def conversions(a, b, n=1000):
    return pd.DataFrame(
        {"arm": ["a"] * n + ["b"] * n, "y": [*(np.arange(n) < a), *(np.arange(n) < b)]}
    )


def is_noted(result):
    return any("sorted by its outcome" in note for note in result.notes)


@pytest.mark.parametrize("max_n", [None, 400])
def test_the_direction_of_a_sort_changes_nothing(max_n):
    test, rows = cbm.DirectionalTest("y ~ arm", min_effect=0.03), conversions(100, 112)
    orders = (rows, rows[::-1], rows.sort_values("y", kind="stable"))
    results = [test.sequential(max_n).update(each) for each in orders]
    assert all(map(is_noted, results)) and results[0].verdict == "undecided"
    for result in results[1:]:
        pd.testing.assert_frame_equal(result.to_pandas(), results[0].to_pandas())


@pytest.mark.parametrize("design", ["groups", "one", "pairs", "days", "second outcome"])
def test_sorted_null_studies_make_few_claims(design):
    rng, claims = np.random.default_rng(0), 0
    formula = {"one": "y ~ 1", "second outcome": "z + y ~ arm"}.get(design, "y ~ arm")
    test = cbm.DirectionalTest(formula, paired="id" if design == "pairs" else None)
    for _ in range(40):
        rows = pd.DataFrame({"y": rng.normal(size=400), "z": rng.normal(size=400)})
        rows = rows.assign(arm=rows.index % 2, id=rows.index // 2, day=rows.index // 100)
        result = test.sequential().update(rows.sort_values(["day", "y"][design != "days" :]))
        claims += result.to_pandas()["decision"].isin(["lower", "higher"]).any()
        assert is_noted(result)
    assert claims <= 3


def test_rows_in_order_of_arrival_are_left_alone():
    rng, test = np.random.default_rng(1), cbm.DirectionalTest("y ~ arm")
    for n, rate in [(10, 0.5), (40, 0.1), (2000, 0.002), (2000, 0.0)] * 25:
        rows = {"arm": np.arange(n) % 2, "y": rng.random(n) < rate}
        assert not is_noted(test.sequential().update(rows))


def add_files(folder, *texts, **options):
    """The monitor after each text as a file, with a save and a load between them."""
    cbm.DirectionalTest("y ~ arm", alpha=1e-9).sequential().save(folder / "m.json")
    for place, text in enumerate(texts):
        (folder / "rows.csv").write_text(text)
        monitor = cbm.load(folder / "m.json")
        monitor.update(folder / "rows.csv", **({} if place else options))
        monitor.save(folder / "m.json")
    return monitor.result


def test_a_change_of_unit_between_files_is_refused(tmp_path):
    with pytest.raises(cbm.FileError, match="same unit"):
        add_files(tmp_path, "arm,y\na,10%\nb,12%\n", "arm,y\na,0.10\nb,0.13\n")


def test_a_thousands_mark_keeps_its_meaning(tmp_path):
    files = "arm;y\na;1.100,5\nb;1.200,5\n", "arm;y\na;1.250\nb;1.350\n"
    assert add_files(tmp_path, *files).groups()["mean"].tolist() == [1175.25, 1275.25]


def test_a_batch_of_missing_labels_is_dropped(tmp_path):
    result = add_files(tmp_path, "arm,y\na,1\nb,2\n", "arm,y\nNA,3\nNA,5\n")
    assert (result.n_obs, result.n_dropped) == (2, 2)


def test_missing_values_stay_missing_in_later_files(tmp_path):
    files = "arm,y\na,1\nb,2\na,ND\n", "arm,y\na,-999\nb,4\nb,ND\na,3\n"
    result = add_files(tmp_path, *files, missing=[-999, "ND"])
    assert result.groups()["mean"].tolist() == [2, 3] and result.n_dropped == 3


def test_a_code_for_missing_is_remarked_on(tmp_path):
    result = add_files(tmp_path, "arm,y\na,1\nb,2\na,3\nb,-999\na,2\nb,1\n")
    assert any("missing=[-999]" in note for note in result.notes)


def test_a_wide_table_is_its_long_one(tmp_path):
    monitor = cbm.DirectionalTest("a + b ~ 1", wide=True).sequential()
    monitor.update({"a": [1, 5, 2], "b": [2, 4]})
    monitor.save(tmp_path / "m.json")
    (tmp_path / "rows.csv").write_text("a,b\n3,7\n,6\n")
    wide = cbm.load(tmp_path / "m.json").update(tmp_path / "rows.csv")
    rows = {"arm": list("aaaabbbb"), "y": [1, 5, 2, 3, 2, 4, 7, 6]}
    long = cbm.DirectionalTest("y ~ arm").sequential().update(rows)
    columns = ["estimate", "statistic", "n_used"]
    pd.testing.assert_frame_equal(wide.to_pandas()[columns], long.to_pandas()[columns])


def test_a_save_waits_for_a_reader_as_windows_needs(tmp_path, monkeypatch):
    replace, refusals = os.replace, [PermissionError(13, "Access is denied")] * 2

    def while_open(draft, path):
        if refusals:
            raise refusals.pop()
        replace(draft, path)

    monkeypatch.setattr("os.replace", while_open)
    cbm.DirectionalTest("y ~ 1").sequential().save(tmp_path / "m.json")
    assert not refusals and cbm.load(tmp_path / "m.json").result.n_obs == 0


def test_another_user_can_take_a_turn(tmp_path, monkeypatch):
    fcntl, lock = pytest.importorskip("fcntl"), Path(tmp_path / ".m.json.lock")
    with storage.turn_at(tmp_path / "m.json"):
        assert lock.stat().st_mode & 0o666 == 0o666

    def as_another_user(*_, **__):
        raise PermissionError(13, "Permission denied")

    lock.touch()  # as release 0.1.0 left it
    monkeypatch.setattr("filelock.FileLock.acquire", as_another_user)
    with storage.turn_at(tmp_path / "m.json"), lock.open() as rival, pytest.raises(BlockingIOError):
        fcntl.flock(rival, fcntl.LOCK_EX | fcntl.LOCK_NB)
