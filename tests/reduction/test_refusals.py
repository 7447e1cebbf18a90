"""A refusal gives the true cause, and a call that serves."""

import datetime as dt
import multiprocessing
import os

import numpy as np
import polars as pl
import pytest

import cbmframe as cbm
from cbmframe.tables.labels import typed_labels

RNG = np.random.default_rng(0)
DATA = {"y": RNG.normal(size=48), "x": RNG.normal(size=48), "g": [*"ab"] * 24, "h": [*"ccdd"] * 12}


@pytest.mark.parametrize(
    ("formula", "options", "advice"),
    [
        ("y ~ g", {"scale": "odds_ratio"}, "Model with.*risks"),
        ("y ~ g", {"scale": {"y": "HR"}}, "events / time"),
        ("y ~ g", {"scale": "ratios"}, "Did you mean 'ratio'"),
        ("y ~ g", {"distribution": "ordinal"}, "superiority"),
        ("y ~ g", {"distribution": "lognormal"}, r"skewed.*log\(y\)"),
        ("y ~ g", {"distribution": "negative_binomial"}, "leave distribution out"),
        ("y ~ g + offset(log(x))", {}, "events / exposure"),
        ("y ~ 1 + x", {}, r"slope.*y ~ group \+ x"),
        ("y ~ g + h", {"compare": "g | h"}, r"'g \* h'"),
        ("y ~ g", {"compare": "g | absent"}, "not a term"),
        ("y ~ g + h", {"compare": ["h", "g + (1 | id)"]}, "cluster="),
        ("y ~ g + h", {"compare": "g + _"}, "not a term"),
        ("y ~ 1", {"compare": "g"}, "Leave compare out"),
        ("y ~ g * h", {"control": {"g | h": "a"}}, "not a term"),
    ],
)
def test_what_is_not_offered_is_named(formula, options, advice):
    with pytest.raises(cbm.CbmError, match=advice):
        cbm.Anova(formula, **options).fit(DATA)


def test_an_intercept_beside_numbered_groups_changes_nothing():
    data = DATA | {"dose": [1, 2, 3] * 16}
    first, second = (cbm.Anova(f"y ~ {right}").fit(data) for right in ("1 + dose", "dose"))
    assert first.to_pandas().equals(second.to_pandas())


@pytest.mark.parametrize("labels", [["0/0", "0/1", "1/1", "0"], ["A|A", "A|T", "T|T", "T"]])
def test_a_haploid_call_is_the_label_that_is_blamed(labels):
    test, data = cbm.CompoundTest("n ~ g", expected="hardy-weinberg"), {"g": labels}
    data["n"] = [30, 40, 20, 5]
    with pytest.raises(cbm.DataError, match=f"category '{labels[3]}'.*haploid.*missing="):
        test.fit(data)
    assert test.fit(data, missing=[labels[3]]).n_obs == 90


TOTALS = {"g": [*"aabb"], "e": [1, 2, 3, 4], "t": [20, 0, 5, 5], "x": [1, 3, 2, 5]}


@pytest.mark.parametrize("law", ["poisson", "binomial"])
def test_events_in_no_exposure_are_refused_by_their_row(law):
    test = cbm.Anova("e / t ~ g", distribution=law, min_effect=0.1)
    adjusted = cbm.Anova("e / t ~ g + x", distribution=law)
    for run in (test.fit, adjusted.fit, test.sequential().update):
        with pytest.raises(cbm.DataError, match="2 / 0 in row 1"):
            run(TOTALS)


def test_a_ratio_of_measurements_or_a_row_of_no_copies_may_have_no_denominator():
    mixed = cbm.Anova("e / t + x ~ g", distribution={"x": "poisson"})
    assert mixed.fit(TOTALS).to_pandas().estimate[0] == pytest.approx(0.7 - 0.15)
    copies = cbm.Anova("e / t ~ g", distribution="poisson", counts="n")
    assert copies.fit(TOTALS | {"n": [2, 0, 1, 1]}).to_pandas().estimate[0] == pytest.approx(0.65)


def test_a_row_for_each_arm_without_a_law_is_told_to_name_one():
    with pytest.raises(cbm.DataError, match='distribution="binomial"'):
        cbm.Anova("e / t ~ g").fit({"g": [*"abcde"], "e": range(5), "t": [20] * 5})


def test_times_become_labels_without_numpys_generic_unit():
    days = [dt.date(2024, 1, 1), dt.date(2024, 1, 2)]
    zoned = [dt.datetime(2024, 1, day, tzinfo=dt.UTC) for day in (1, 2)]
    assert [typed_labels(each).dtype for each in (days, zoned)] == ["M8[D]", "M8[us]"]


def use_polars(how):
    frame, test = pl.DataFrame(DATA), cbm.Anova("y ~ g")
    data = {"lazy": frame.lazy(), "long": {"y": np.arange(4e3), "g": pl.Series([*"ab"] * 2000)}}
    result = test.fit(data.get(how, frame))
    return len(result.to_polars() if how == "to_polars" else result.to_pandas())


@pytest.mark.skipif(os.name != "posix", reason="needs fork")
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:.*fork:RuntimeWarning")
def test_a_forked_worker_is_refused_whatever_needs_polars_threads():
    assert use_polars("lazy") == 1
    with multiprocessing.get_context("fork").Pool(1) as pool:
        for how in ("lazy", "to_polars", "long"):
            with pytest.raises(cbm.FileError, match="spawn"):
                pool.apply_async(use_polars, [how]).get(timeout=120)
        assert pool.apply_async(use_polars, ["short"]).get(timeout=120) == 1
