"""A method that has not declared where it works is refused there."""

from dataclasses import dataclass

import polars as pl
import pytest

import cbmframe as cbm
from cbmframe.estimators import methods
from cbmframe.means.fitters.base import Fitter
from cbmframe.means.laws.base import Law
from cbmframe.means.variances.welch import Welch

ROWS = pl.DataFrame({"g": [*"aaabbb"], "y": [1.0, 2.0, 4.0, 3.0, 7.0, 8.0]})


@dataclass(frozen=True)
class NewFitter(Fitter):
    def fit(self, sample, contrasts, tail=1.0):
        return Welch().fit(sample, contrasts)


@dataclass(frozen=True)
class NewLaw(Law):
    pass


@pytest.mark.parametrize("option", ["variance", "distribution"])
def test_a_new_method_fits_rows_and_is_refused_elsewhere(option, monkeypatch):
    monkeypatch.setitem(methods.FITTERS, "new", lambda _: NewFitter())
    monkeypatch.setitem(methods.LAWS, "new", NewLaw())
    test = cbm.DirectionalTest("y ~ g", **{option: "new"})
    assert test.fit(ROWS).to_polars()["estimate"][0] == pytest.approx(11 / 3)
    with pytest.raises(cbm.OptionError, match=f"plan cannot use .*{option}"):
        test.sample_size(1, sd=1)
    with pytest.raises(cbm.OptionError, match=f"monitor cannot use .*{option}"):
        test.sequential()
    with pytest.raises(cbm.DataError, match=f"{option}.* needs single rows"):
        test.fit(ROWS.lazy())
