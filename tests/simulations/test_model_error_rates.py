"""Model's error rates and power, from raw rows. docs/error-rates.md has the longer runs."""

import runpy
from pathlib import Path

import pytest
from scipy import stats

SCRIPT = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "model_errors.py"))
DESIGNS = {each.name: each for each in (*SCRIPT["RIGHT"], *SCRIPT["WRONG"])}
RUNS = 120

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", ["Split plot", "6 unequal clusters", "Dropout, us()"])
def test_errors_are_bounded_and_the_promise_stands(name):
    found, most = SCRIPT["errors"](DESIGNS[name], RUNS), stats.binom.ppf(0.999, RUNS, 0.05) / RUNS
    assert 0 < max(found[each] for each in ("claims", "differ", "equal", "term equal")) <= most
    assert found["guaranteed"] >= 1 - most


def test_a_missing_slope_errs_often_but_seldom_under_the_promise():
    found = SCRIPT["errors"](DESIGNS["No random slope; its SD is 0.6"], RUNS)
    assert found["claims"] > 0.15
    assert found["errs while guaranteed"] < 0.02


@pytest.mark.parametrize("case", SCRIPT["POWER"], ids=lambda case: case[0].name)
def test_power_is_that_of_the_usual_method(case):
    found = SCRIPT["power"](*case, 50)
    assert found["Model"] >= found["usual"] - 0.045
