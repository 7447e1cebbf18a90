"""A study with planned looks in its file, and on the command line."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cbmframe as cbm
from cbmframe.cli import main

SAMPLE = Path(__file__).parent / "saved_interim" / "version3.json"


def rows_of(n, seed=0):
    rng, row = np.random.default_rng(seed), np.arange(n)
    frame = pd.DataFrame({"arm": np.array(["a", "b"])[row % 2], "dose": row % 3 / 2})
    frame["day"] = pd.Timestamp("2025-01-01") + pd.to_timedelta(row // 6 % 2, "D")
    frame["x"], frame["pair"], frame["school"] = rng.normal(size=n), row // 2, row // 12
    frame["y"], frame["won"] = 10 + rng.normal(size=n) + frame.dose / 2, rng.random(n) < 0.4
    return frame


DESIGNS = [
    (cbm.DirectionalTest, "y ~ arm + x", {"control": "b"}, 240),
    (cbm.DirectionalTest, "y + won ~ arm | day + dose", {"min_effect": {"y": (-0.5, 1)}}, 240),
    (cbm.DirectionalTest, "y ~ arm", {"paired": "pair", "control": "b"}, 120),
    (cbm.DirectionalTest, "y ~ 1", {"null": 10, "min_effect": 0.4, "cluster": "school"}, 20),
    (cbm.Anova, "y ~ dose", {"multiplicity": [2, 1], "min_effect": "5%"}, 240),
    (cbm.Anova, "y ~ day", {"contrasts": "all"}, 240),
    (cbm.Anova, "y ~ dose * arm", {"compare": "arm | dose", "min_effect": 0.8}, 240),
    (cbm.Model, "y ~ arm * x + (1 | school)", {"bounds": "all"}, 20),
    (cbm.Model, "y ~ dose", {"min_effect": 0.5}, 240),
    (cbm.Model, "won ~ arm + x", {"scale": "odds", "min_effect": (0.4, 2.5)}, 240),
    (cbm.DirectionalTest, "y ~ arm", {"scale": "superiority", "min_effect": 0.15}, 240),
]


@pytest.mark.parametrize("seed", range(2 * len(DESIGNS)))
def test_a_study_that_restarts_at_each_look_is_the_same_study(seed, tmp_path):
    rng, path, rows = np.random.default_rng(seed), tmp_path / "study.json", rows_of(264, seed)
    kind, formula, options, total = DESIGNS[seed % len(DESIGNS)]
    side = str(rng.choice(["two-sided", "higher", "lower"]))
    steady = kind(formula, alternative=side, alpha=rng.uniform(0.01, 0.1), **options).interim(
        total,
        [3, 7, [0.4, 0.5]][rng.integers(3)],
        boundary=str(rng.choice(["optimal", "pocock", "obrien-fleming"])),
        revised=bool(rng.integers(2)),
    )
    steady.save(path)
    for n in np.sort(rng.choice(np.arange(72, 265, 12), 3)):
        restarted, final = cbm.load(path), bool(n > 220)
        assert repr(restarted) == repr(steady)
        for study in (steady, restarted):
            study.look(rows[:n], final=final)
        restarted.save(path)
    loaded = cbm.load(path)
    assert repr(loaded.result.summary(True)) == repr(steady.result.summary(True))
    pd.testing.assert_frame_equal(loaded.boundaries(), steady.boundaries())
    for name in ("to_pandas", "confint", "groups", "multipliers"):
        pd.testing.assert_frame_equal(*(getattr(each.result, name)() for each in (loaded, steady)))
    json.loads(path.read_text(), parse_constant=pytest.fail)


def test_the_file_does_not_grow_with_the_rows(tmp_path):
    sizes = []
    for n in (120, 12_000):
        study = cbm.DirectionalTest("y ~ arm + x").interim(5 * n)
        study.look(rows_of(n))
        study.save(tmp_path / "study.json")
        sizes.append((tmp_path / "study.json").stat().st_size)
    assert abs(sizes[1] - sizes[0]) < 100


def test_a_file_of_version_3_goes_on():
    """It had looked at 96 and at 144 of these rows."""
    study = cbm.load(SAMPLE)
    fresh = cbm.Anova("y ~ dose * arm", min_effect=0.8).interim(240, boundary="pocock")
    for n in (96, 144, 240):
        fresh.look(rows_of(240)[:n])
    found = study.look(rows_of(240)).tidy()
    pd.testing.assert_frame_equal(found, fresh.result.tidy(), rtol=1e-6)


@pytest.mark.parametrize(
    "damage", [lambda text: text.replace('"total":240', '"total":480'), lambda text: text[:900]]
)
def test_a_damaged_file_is_refused(damage, tmp_path):
    (tmp_path / "study.json").write_text(damage(SAMPLE.read_text()))
    with pytest.raises(cbm.FileError, match="damaged"):
        cbm.load(tmp_path / "study.json")


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for n in (60, 120, 240):
        rows_of(240)[:n].to_csv(f"{n}.csv", index=False)

    def run(*arguments):
        status = main(["monitor", *arguments])
        return status, " ".join("".join(capsys.readouterr()).split())

    return run


@pytest.mark.parametrize(
    "kind, estimator", [("directional", cbm.DirectionalTest), ("model", cbm.Model)]
)
def test_the_commands_follow_a_study(run, kind, estimator):
    plan = "--total", "240", "--looks", "0.5,1", "--boundary", "pocock", "--revised"
    assert run("create", kind, "s.json", "y ~ arm + x", *plan)[0] == 0
    assert run("look", "s.json", "120.csv", "--check")[0] == 3
    saved = Path("s.json").read_bytes()
    assert run("look", "s.json", "120.csv")[0] == 0
    assert run("look", "s.json", "60.csv")[0] == 2
    assert "monitor look" in run("add", "s.json", "240.csv")[1]
    assert Path("s.json").read_bytes() == saved
    assert "due at 240 rows" in run("status", "s.json")[1]
    assert run("look", "s.json", "240.csv", "--final", "--check")[0] == 0
    study = estimator("y ~ arm + x").interim(240, 2, boundary="pocock", revised=True)
    study.look("120.csv")
    expected = study.look("240.csv", final=True).tidy()
    pd.testing.assert_frame_equal(cbm.load("s.json").result.tidy(), expected)


def test_the_commands_keep_the_two_kinds_apart(run):
    assert "--total" in run("create", "model", "s.json", "y ~ arm")[1]
    assert "--total" in run("create", "anova", "s.json", "y ~ arm", "--looks", "3")[1]
    assert "--total" in run("create", "anova", "s.json", "y ~ arm + x")[1]
    assert (
        "--max-n" in run("create", "anova", "s.json", "y ~ arm", "--total", "9", "--max-n", "9")[1]
    )
    assert run("create", "anova", "s.json", "y ~ arm")[0] == 0
    assert "monitor add" in run("look", "s.json", "60.csv")[1]
