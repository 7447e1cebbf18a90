"""The saved format: old files load, damaged ones are refused, and a crash loses nothing."""

import contextlib
import functools
import json
import operator
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import cbmframe as cbm
from cbmframe.monitoring import saved_format

SAMPLES = Path(__file__).parent / "saved"


def test_a_version_1_anova_loads_and_goes_on():
    """It holds 5 rows of each dose, with means 0, 3 and 3.5, and one more of the first."""
    monitor = cbm.load(SAMPLES / "version1_anova.json")
    table = monitor.result.to_pandas()
    assert table["group"].tolist() == [1.0, 2.5]
    assert table["decision"].tolist() == ["higher", "undecided"]
    assert table["estimate"].tolist() == [3, 0.5]
    table = monitor.update({"dose": [1, 2.5] * 40, "y": [0.0] * 80}).to_pandas()
    assert table["decision"].tolist() == ["higher", "equal"]
    assert table["estimate"][1] == pytest.approx(2.5 / table["n_used"][1])


def test_version_1_pairs_load_and_go_on():
    """It holds the differences 1, 2 and 4 for two patients and "p3", and half of patient 4."""
    monitor = cbm.load(SAMPLES / "version1_pairs.json")
    row = {"day": ["2026-03-01"], "id": [4], "drug": ["new"], "y": [13.0]}
    table = monitor.update(row).to_pandas()
    assert table["statistic"][0] == pytest.approx(stats.ttest_1samp([1, 2, 4, 3], 0).statistic)
    with pytest.raises(cbm.DataError, match="more than once"):
        monitor.update({**row, "id": ["p3"]})


def test_the_file_is_strict_json_and_keeps_solved_multipliers(tmp_path, monkeypatch):
    monitor = cbm.DirectionalTest("y ~ 1", sigma=1, min_effect=0.5).sequential(max_n=40)
    monitor.save(tmp_path / "m.json")
    document = json.loads((tmp_path / "m.json").read_text(), parse_constant=pytest.fail)
    assert (document["format"], document["version"]) == ("cbmframe.monitor", 3)
    (tmp_path / "m.json").write_text(json.dumps(document, indent=4))  # only laid out anew
    monkeypatch.setattr("cbmframe.monitoring.state.multipliers_of", pytest.fail)
    result = cbm.load(tmp_path / "m.json").update({"y": [0.3]})
    assert result.multipliers()["multiplier"].equals(monitor.result.multipliers()["multiplier"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[: len(text) // 2], "cut short"),
        (lambda text: "", "cut short"),
        (lambda text: text.replace('"alpha":0.05', '"alpha":0.5'), "checksum"),
        (lambda text: text.replace('"undecided"', '"higher"'), "checksum"),
        (lambda text: text.replace('"alpha":0.05', '"alpha":NaN'), "damaged"),
        (lambda text: text.replace('"version": 1', '"version": 4'), "newer cbmframe"),
        (lambda text: "[1, 2]", "not a saved monitor"),
        (lambda text: "[" * 100_000, "not a saved monitor"),
        (lambda text: "y,arm\n1,a\n", "not a saved monitor"),
    ],
)
def test_damaged_files_are_refused(change, message, tmp_path):
    (tmp_path / "m.json").write_text(change((SAMPLES / "version1_anova.json").read_text()))
    with pytest.raises(cbm.FileError, match=message):
        cbm.load(tmp_path / "m.json")


def test_a_pickle_a_folder_and_a_missing_file_are_refused(tmp_path):
    (tmp_path / "m.pkl").write_bytes(pickle.dumps(cbm.DirectionalTest("y ~ 1").sequential()))
    for path in (tmp_path / "m.pkl", tmp_path, tmp_path / "absent.json"):
        with pytest.raises(cbm.FileError):
            cbm.load(path)
    for path in (tmp_path, tmp_path / "absent" / "m.json"):
        with pytest.raises(cbm.FileError, match="Cannot save"):
            cbm.DirectionalTest("y ~ 1").sequential().save(path)


def places_in(part, prefix=()):
    keys = (
        part
        if isinstance(part, dict)
        else range(min(len(part), 2))
        if isinstance(part, list)
        else ()
    )
    for key in keys:
        yield (*prefix, key)
        yield from places_in(part[key], (*prefix, key))


@pytest.mark.parametrize(
    "name", ["1_anova", "1_pairs", "2_ratio", "2_totals", "3_ratio", "3_totals"]
)
@settings(max_examples=80)
@given(data=st.data())
def test_content_is_checked_even_where_the_checksum_fits(name, tmp_path_factory, data):
    document = json.loads((SAMPLES / f"version{name}.json").read_text())
    del document["checksum"]
    *parents, key = data.draw(st.sampled_from(list(places_in(document))))
    value = data.draw(st.sampled_from([None, -1, 0, 7, 1e6, 0.5, "x", [], {}, True]))
    functools.reduce(operator.getitem, parents, document)[key] = value
    parts = {key: saved_format._canonical(part) for key, part in document.items()}
    path = tmp_path_factory.getbasetemp() / "edited.json"
    path.write_text(json.dumps({**document, "checksum": saved_format._checksum(parts)}))
    rows = {"dose": [0.5, 1, 2.5], "day": ["2026-03-01"] * 3, "y": [1, 2, 3]}
    rows |= {"arm": ["a", "B", "new"], "won": [1, 2, 3], "tries": [5, 5, 5]}
    with contextlib.suppress(cbm.CbmError):  # any other error fails
        result = cbm.load(path).update({**rows, "id": [4, 5, 5], "drug": ["new", "old", "new"]})
        assert "verdict" in str(result).lower()


def test_a_file_with_no_outcomes_is_damaged(tmp_path):
    document = json.loads((SAMPLES / "version1_anova.json").read_text()) | {"outcomes": []}
    parts = {
        key: saved_format._canonical(part) for key, part in document.items() if key != "checksum"
    }
    path = tmp_path / "edited.json"
    path.write_text(json.dumps(document | {"checksum": saved_format._checksum(parts)}))
    with pytest.raises(cbm.FileError, match="damaged"):
        cbm.load(path)


def test_saving_keeps_a_link_and_the_permissions(tmp_path):
    monitor, real, link = cbm.DirectionalTest("y ~ 1").sequential(), tmp_path / "m", tmp_path / "l"
    monitor.save(real)
    real.chmod(0o600)
    link.symlink_to(real)
    monitor.update({"y": [1.0]})
    monitor.save(link)
    assert cbm.load(real).result.n_obs == 1
    assert (link.is_symlink(), real.stat().st_mode & 0o777) == (True, 0o600)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["l", "m"]


def test_a_full_disk_leaves_the_old_file(tmp_path, monkeypatch):
    monitor = cbm.DirectionalTest("y ~ 1").sequential()
    monitor.save(tmp_path / "m.json")
    monitor.update({"y": [1.0]})

    def fail(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", fail)
    with pytest.raises(cbm.FileError, match="No space"):
        monitor.save(tmp_path / "m.json")
    assert cbm.load(tmp_path / "m.json").result.n_obs == 0
    assert len(list(tmp_path.iterdir())) == 1


SAVER = """
import os, sys, time
import cbmframe
monitor = cbmframe.load(sys.argv[1])
monitor.update({"y": [2.0]})
def stall(*arguments):
    print("saving", flush=True)
    time.sleep(60)
setattr(os, sys.argv[2], stall)
monitor.save(sys.argv[1])
"""


@pytest.mark.parametrize(("moment", "rows"), [("fsync", 1), ("replace", 1), ("close", 2)])
def test_a_process_killed_while_saving_leaves_a_file_that_loads(moment, rows, tmp_path):
    monitor, path = cbm.DirectionalTest("y ~ 1").sequential(), tmp_path / "m.json"
    monitor.update({"y": [1.0]})
    monitor.save(path)
    with subprocess.Popen(
        [sys.executable, "-c", SAVER, path, moment], stdout=subprocess.PIPE
    ) as job:
        assert job.stdout.readline().strip() == b"saving"
        job.kill()
    assert cbm.load(path).result.n_obs == rows


def test_consecutive_ids_do_not_grow_the_file(tmp_path):
    monitor = cbm.DirectionalTest("y ~ arm", paired="id").sequential()
    y = np.random.default_rng(0).normal(size=20_000)
    monitor.update({"id": np.arange(20_000) // 2, "arm": ["a", "b"] * 10_000, "y": y})
    monitor.save(tmp_path / "m.json")
    assert (tmp_path / "m.json").stat().st_size < 6000


def sample_rows(days):
    """The rows behind the samples below, from arithmetic that no library's version can change."""
    row = np.arange(24 * days)
    return pd.DataFrame(
        {
            "at": pd.Timestamp("2026-03-01") + pd.to_timedelta(row, "h"),
            "arm": np.array(["new", "B", "new", "a"])[row % 4],
            "site": np.array(["west", "east"])[row // 4 % 2],
            "y": (row * row % 23) / 10 + (row % 4 == 1),
            "small": row * 1e-7,
            "even": row % 2 == 0,
        }
    )


def matched(rows):
    """Rows that a new monitor matches by rank, as formats 1 and 2 always did."""
    return rows.sort_values("arm", kind="stable")


DESIGNS = {
    "unequal": lambda: cbm.Anova(
        "y ~ arm | site", min_effect=0.6, rule="pairwise", distribution="normal"
    ).sequential(every={"a": 1, "B": 1, "new": 2}, stop="all"),
    "pilot": lambda: cbm.Anova(
        "y ~ arm", variance="stein", split=4, contrasts={"B": {"B": 1, "a": -0.5, "new": -0.5}}
    ).sequential(max_n=80, every=5),
}


@pytest.mark.parametrize("name", DESIGNS)
def test_version_1_goes_on_as_if_never_saved(name, tmp_path):
    """Each sample has taken the first day's rows from a CSV file."""
    monitor, rows = cbm.load(SAMPLES / f"version1_{name}.json"), sample_rows(20)
    rows[:24].to_csv(tmp_path / "day.csv", index=False)
    rows[:24].to_parquet(tmp_path / "day.parquet")
    for again in ("day.csv", "day.parquet"):
        with pytest.raises(cbm.DataError, match="already counted"):
            monitor.update(tmp_path / again)
    expected = DESIGNS[name]().update(matched(rows))
    assert expected.done
    pd.testing.assert_frame_equal(monitor.update(rows[24:]).to_pandas(), expected.to_pandas())


LATER_DESIGNS = {
    "ratio": lambda: cbm.Anova(
        "y ~ arm", min_effect="20%", distribution="skewed", control="a", alternative="higher"
    ).sequential(every={"a": 1, "B": 1, "new": 2}, min_n=4),
    "totals": lambda: cbm.Anova(
        "won / tries ~ arm", distribution="binomial", min_effect=(-0.05, 0.1)
    ).sequential(max_n=100, every=4),
}


def later_rows(days):
    rows = sample_rows(days)
    return rows.assign(won=rows["y"].round(), tries=5 + rows.index % 3)


def first_day_saved(name, folder):
    """How each sample of versions 2 and 3 was made."""
    later_rows(1).to_csv(folder / "day.csv", index=False)
    monitor = LATER_DESIGNS[name]()
    monitor.update(folder / "day.csv", missing=[-999])
    monitor.save(folder / f"version3_{name}.json")
    return folder / f"version3_{name}.json"


@pytest.mark.parametrize("name", LATER_DESIGNS)
@pytest.mark.parametrize("version", [2, 3])
def test_later_versions_go_on_as_if_never_saved(version, name):
    monitor, rows = cbm.load(SAMPLES / f"version{version}_{name}.json"), later_rows(20)
    expected = LATER_DESIGNS[name]().update(matched(rows) if version == 2 else rows)
    assert (expected.to_pandas()["decision"] != "undecided").any()
    pd.testing.assert_frame_equal(monitor.update(rows[24:]).to_pandas(), expected.to_pandas())


@pytest.mark.parametrize("name", LATER_DESIGNS)
def test_what_is_written_is_still_version_3(name, tmp_path):
    """Older releases could not read a new key or option, so one needs a new version."""
    old, new = (
        set(places_in(json.loads(path.read_text())))
        for path in (SAMPLES / f"version3_{name}.json", first_day_saved(name, tmp_path))
    )
    assert new == old


def test_version_1_keeps_its_rule_when_saved_again(tmp_path):
    """Version 2 would guard against the skew of these rows."""
    monitor = cbm.load(SAMPLES / "version1_pairs.json")
    monitor.save(tmp_path / "m.json")
    gaps = np.random.default_rng(0).lognormal(size=60) - 2
    rows = {"day": ["2026-03-01"] * 120, "id": np.arange(10, 70).repeat(2)}
    rows |= {"drug": ["old", "new"] * 60, "y": np.column_stack([0 * gaps, gaps]).ravel()}
    first, again = monitor.update(rows), cbm.load(tmp_path / "m.json").update(rows)
    pd.testing.assert_frame_equal(first.to_pandas(), again.to_pandas())
    assert not again.guaranteed and "Skew was allowed for" not in str(again)
