"""One set of multipliers for a family: the pairs paper's Theorem 4.1."""

import numpy as np
import pytest
from scipy import stats

import cbmframe as cbm
from cbmframe.cli import main

SHARED = {"multipliers": "least-divergent"}


def sample(sizes):
    rng = np.random.default_rng(0)
    return {"g": np.repeat(range(len(sizes)), sizes), "y": rng.normal(0.3, 1, sum(sizes))}


@pytest.mark.parametrize(
    "options",
    [
        {"sigma": 1},
        {"sigma": 1, "rule": "pairwise", "risk": 0.05},
        {"min_effect": 0.5, "variance": "pooled"},
        {"priors": (0.2, 0.5, 0.3), "sigma": 1},
    ],
)
def test_every_row_has_the_multipliers_of_the_smallest_sample(options):
    data = sample([60, 15, 200])
    own = cbm.DirectionalTest("y ~ 1 | g", **options).fit(data)
    shared = cbm.DirectionalTest("y ~ 1 | g", **options, **SHARED).fit(data)
    before, after = own.multipliers(), shared.multipliers()
    hardest = before[before["g"] == 1]
    wanted = after["region"].map(hardest.groupby("region", observed=True)["multiplier"].max())
    assert after["multiplier"].tolist() == pytest.approx(wanted.tolist(), rel=1e-6, nan_ok=True)
    assert after["threshold"].tolist() != pytest.approx(before["threshold"].tolist(), rel=1e-3)
    assert not shared.guaranteed
    assert "least divergent" in " ".join(shared.summary().paragraphs)
    assert np.isfinite(shared.confint(0.9).select_dtypes("number")).all(axis=None)


def test_the_thresholds_follow_from_the_likelihood_ratios():
    test = cbm.DirectionalTest("y ~ 1 | g", sigma=1, min_effect=0.5, rule="pairwise", **SHARED)
    found = test.fit(sample([16, 100])).multipliers()
    # At n = 16 the margin is 2 errors, and the region has a quarter of the row's half of alpha.
    first = stats.norm.isf(0.05 / 2 / 4)
    log_odds = 2 * first - 2**2 / 2
    thresholds = found[found["region"] == "higher/equal"]["threshold"]
    assert thresholds.tolist() == pytest.approx([first, log_odds / 5 + 5 / 2])


def test_a_monitor_takes_those_of_its_noisiest_comparison(tmp_path):
    options = {"sigma": {0: 1, 1: 1, 2: 3}, "min_effect": 1, "control": 0}
    data = sample([8, 8, 8])
    own = cbm.Anova("y ~ g", **options).sequential(max_n=20).update(data).multipliers()
    monitor = cbm.Anova("y ~ g", **options, **SHARED).sequential(max_n=20)
    result = monitor.update(data)
    assert result.multipliers()["multiplier"].tolist() == own["multiplier"].tolist()[4:] * 2
    assert "no bound is promised" in " ".join(result.summary().paragraphs)
    monitor.save(tmp_path / "study.json")
    assert str(cbm.load(tmp_path / "study.json").result) == str(result)


def test_estimates_and_the_command_take_it(example_data, capsys):
    summary = {"mean": [0.1, 2], "sd": [1, 1], "n": [20, 90], "g": ["a", "b"]}
    result = cbm.DirectionalTest("y ~ 1 | g", **SHARED).fit_summary(summary)
    assert result.multipliers()["multiplier"].round(6).nunique() == 2
    table = str(example_data / "toothgrowth.csv")
    main(["anova", table, "len ~ dose", "--multipliers", "least-divergent"])
    assert "least divergent" in capsys.readouterr().out


def test_what_cannot_work_is_refused():
    with pytest.raises(cbm.OptionError, match="least-divergent"):
        cbm.Anova("y ~ g", multipliers="least")
    with pytest.raises(cbm.OptionError, match="moves the regions"):
        cbm.Anova("y ~ g", multiplicity="stepdown", **SHARED)
    with pytest.raises(cbm.OptionError, match="Plan without it"):
        cbm.DirectionalTest("y ~ 1", min_effect=1, **SHARED).sample_size(2, sd=1)
