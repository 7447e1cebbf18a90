"""A method that has not declared where it works is refused there."""

from dataclasses import dataclass

import polars as pl
import pytest

import cbmframe as cbm
from cbmframe.estimators import settings
from cbmframe.means.estimation.base import Estimation
from cbmframe.means.estimation.welch import Welch
from cbmframe.means.laws.base import Law

ROWS = pl.DataFrame({"g": [*"aaabbb"], "y": [1.0, 2.0, 4.0, 3.0, 7.0, 8.0]})


@dataclass(frozen=True)
class NewEstimation(Estimation):
    def estimate(self, sample, contrasts):
        return Welch().estimate(sample, contrasts)


@dataclass(frozen=True)
class NewLaw(Law):
    pass


@pytest.mark.parametrize("option", ["variance", "distribution"])
def test_a_new_method_fits_rows_and_is_refused_elsewhere(option, monkeypatch):
    monkeypatch.setitem(settings._ESTIMATIONS, "new", lambda _: NewEstimation())
    monkeypatch.setitem(settings._LAWS, "new", NewLaw())
    test = cbm.DirectionalTest("y ~ g", **{option: "new"})
    assert test.fit(ROWS).to_polars()["estimate"][0] == pytest.approx(11 / 3)
    with pytest.raises(cbm.OptionError, match=f"plan cannot use .*{option}"):
        test.sample_size(1, sd=1)
    with pytest.raises(cbm.OptionError, match=f"monitor cannot use .*{option}"):
        test.sequential()
    with pytest.raises(cbm.DataError, match=f"{option}.* needs single rows"):
        test.fit(ROWS.lazy())
