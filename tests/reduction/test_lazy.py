"""Every lazy engine gives what pandas gives."""

import datetime as dt
import os
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cbmframe import (
    Anova,
    CompoundTest,
    DataError,
    DirectionalTest,
    FormulaError,
    Model,
    OptionError,
    limits,
)
from cbmframe.formula.parser import parse_formula
from cbmframe.formula.roles import Sampling
from cbmframe.formula.terms import column_term
from cbmframe.reduction import pipeline
from cbmframe.reduction.lazy import frequencies, reduce
from cbmframe.reduction.pipeline import read_sample, read_totals
from cbmframe.reduction.records import Request
from cbmframe.sources.opening import open_source
from cbmframe.tables.labels import label_text
from cbmframe.tables.lazy import engines

# narwhals asks for narwhals-dask where that is not installed, but still works without it.
pytestmark = pytest.mark.filterwarnings("ignore:Dask support is moving:FutureWarning")


@pytest.fixture(autouse=True)
def long_tables(monkeypatch):
    """Or these tables would be fetched whole."""
    monkeypatch.setattr(pipeline, "FIRST_ROWS", 0)


@pytest.fixture(scope="module")
def cluster():
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 2, "threads_per_worker": 1, "processes": True, "host": "127.0.0.1"}
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(
            dashboard_address=None, scheduler_kwargs=scheduler, **options
        ) as local,
        distributed.Client(local, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def spark(tmp_path_factory):
    from pyspark.sql import SparkSession

    settings = {
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.sql.shuffle.partitions": "2",
        "spark.sql.warehouse.dir": str(tmp_path_factory.mktemp("warehouse")),
    }
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SPARK_LOCAL_IP", "127.0.0.1")
        patch.setenv("PYSPARK_PYTHON", sys.executable)
        session = SparkSession.builder.master("local[2]").config(map=settings).getOrCreate()
        yield session
        session.stop()


def dask_frame(frame):
    import dask.dataframe as dd

    return dd.from_pandas(frame.to_pandas(), npartitions=3)


DASK = pytest.param("dask", marks=pytest.mark.slow)  # planning each query takes seconds


@pytest.fixture(params=["polars", "duckdb", DASK, pytest.param("spark", marks=pytest.mark.spark)])
def lazy(request, tmp_path):
    """Turns a polars frame into a lazy one, with its nulls and NaNs as they are."""

    def through_parquet(frame):
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.parquet"
        frame.write_parquet(path)
        if request.param == "spark":
            return request.getfixturevalue("spark").read.parquet(str(path)).repartition(2)
        return pytest.importorskip("duckdb").read_parquet(str(path))

    if request.param == "dask":
        with pytest.importorskip("dask").config.set(scheduler="synchronous"):
            yield dask_frame
    else:
        yield pl.DataFrame.lazy if request.param == "polars" else through_parquet


def moments(data, formula, **options):
    return read_sample(data, Request(parse_formula(formula), **options), {})


def texts(factor):
    return factor and ([label_text(label) for label in factor.labels], factor.ordered)


def assert_same(ours, expected, tolerance=1e-9):
    assert (texts(ours.group), texts(ours.by)) == (texts(expected.group), texts(expected.by))
    assert (ours.outcomes, ours.notes) == (expected.outcomes, expected.notes)
    assert (ours.n_obs, ours.n_dropped) == (expected.n_obs, expected.n_dropped)
    for got, wanted in ((ours.observed, expected.observed), (ours.compared, expected.compared)):
        assert_array_equal(got.count, wanted.count)
        assert_allclose(got.variance, wanted.variance, rtol=tolerance)
        offset = (got.origin - wanted.origin) + got.offset
        assert_allclose(offset, wanted.offset, rtol=tolerance, atol=tolerance)
        assert_allclose(got.skewness, wanted.skewness, atol=1e3 * tolerance)
        assert_allclose([got.least, got.greatest], [wanted.least, wanted.greatest], rtol=tolerance)


def messy(rows=400):
    rng = np.random.default_rng(0)

    def holed(values, hole):
        return [hole if rng.random() < 0.05 else value for value in values]

    place = np.arange(rows)
    columns = {
        "y": holed(holed((1e8 + rng.normal(size=rows)).tolist(), None), np.nan),
        "dose.mg": holed(holed(rng.choice([0.5, 1.0, 2.0], rows).tolist(), None), np.nan),
        "x": holed(rng.lognormal(size=rows).tolist(), None),
        "whole": holed(rng.integers(1, 9, rows).tolist(), None),
        "won": (rng.random(rows) < 0.4).tolist(),
        "arm": holed(rng.choice(["b", "a", "c", "a "], rows).tolist(), None),
        "site": holed([f"s{each // 100}" for each in place], None),
        "day": [dt.date(2024, 1, 1 + int(each) % 2) for each in place],
        "id": holed((place // 2 % 50).tolist(), None),
    }
    return pl.DataFrame(columns)[rng.permutation(rows)]


CASES = [
    ("y ~ arm", {}),
    ("y + x + whole + won ~ dose.mg | site", {}),
    ("y ~ 1", {}),
    ("arm ~ y", {"order": ["c", "a", "b"]}),
    ("log10(x) + I(sqrt(x) / whole - 2 ** -x + exp(-x) * log(2)) ~ log2(dose.mg)", {}),
    ("y + log(x) ~ day | site", {"paired": "id"}),
]


@pytest.mark.parametrize(("formula", "options"), CASES)
def test_engines_agree_with_pandas(lazy, formula, options):
    frame = messy()
    expected = moments(frame.to_pandas(), formula, **options)
    assert_same(moments(lazy(frame), formula, **options), expected)


@pytest.mark.slow
def test_dask_on_two_worker_processes(cluster):
    import dask

    frame = messy()
    assert len(set(cluster.run(os.getpid).values()) - {os.getpid()}) == 2
    addresses = [cluster.scheduler.address, *cluster.run(os.getpid)]
    assert all(address.startswith("tcp://127.0.0.1:") for address in addresses)
    with dask.config.set(scheduler=cluster):
        for formula, options in (CASES[1], CASES[-1]):
            expected = moments(frame.to_pandas(), formula, **options)
            assert_same(moments(dask_frame(frame), formula, **options), expected)
    assert any(cluster.run(lambda dask_worker: dask_worker.state.executed_count).values())


def test_far_apart_and_constant_groups_keep_their_digits(lazy):
    noise = np.random.default_rng(1).normal(size=30)
    y = np.concatenate([1e12 + noise, 1e-3 * noise, np.full(30, 0.1)])
    frame = pl.DataFrame({"y": y, "g": np.repeat([1, 2, 3], 30)})
    found = moments(lazy(frame), "y ~ g")
    expected = [np.var(y[:30] - 1e12, ddof=1), np.var(y[30:60], ddof=1), 0.0]
    assert_allclose(found.observed.variance.ravel(), expected, rtol=1e-10)
    assert_allclose(found.observed.mean.ravel()[1:], [y[30:60].mean(), 0.1], rtol=1e-10)


def test_differences_constant_up_to_rounding(lazy):
    before = np.random.default_rng(2).normal(100, 10, 20).round(1)
    frame = pl.DataFrame(
        {"y": [*before, *(before + 0.1)], "g": [0] * 20 + [1] * 20, "id": [*range(20)] * 2}
    )
    assert moments(lazy(frame), "y ~ g", paired="id").compared.variance.item() == 0


@pytest.mark.parametrize(
    ("y", "formula", "message"),
    [
        ([1.0, 2.0, np.inf, 4.0], "y ~ g", "'y' is infinite in (row 2|a row with 'g' = 'b')"),
        ([1.0, 2.0, 0.0, 4.0], "exp(log(y)) ~ g", "undefined in (row 2|a row with).*'y' is 0"),
        ([1.0, 2.0, -1.0, 4.0], "I(y ** 0.5) ~ g", "undefined"),
        ([1.0, 2.0, 0.0, 4.0], "I(1 / y) ~ g", "undefined"),
        ([1e170, 2e170, 3e170, 5e170], "y ~ g", "Rescale"),
        ([1e-170, 2e-170, 3e-170, 5e-170], "y ~ g", "Rescale"),
        (["1", "2", "oops", "4"], "y ~ g", "'oops' in (row 2|a row with 'g' = 'b')"),
        ([None, None, None, np.nan], "y ~ g", "None of the 4 rows"),
    ],
)
def test_faults_are_refused(lazy, y, formula, message):
    with pytest.raises(DataError, match=message):
        moments(lazy(pl.DataFrame({"y": y, "g": list("aabb")})), formula)


def test_numbers_held_as_text(lazy):
    frame = pl.DataFrame({"y": ["1", " 2.5", "NA", None, "4e0", "−7"], "g": [1, 1, 1, 2, 2, 2]})
    found = moments(lazy(frame), "y ~ g")
    assert_allclose(found.observed.mean.ravel(), [1.75, -1.5])
    assert found.n_dropped == 2


def test_an_empty_table(lazy):
    with pytest.raises(DataError, match="no rows"):
        moments(lazy(messy().head(0)), "y ~ arm")


def test_repeated_id(lazy):
    frame = pl.DataFrame(
        {"y": [1.0, 2, 3, 4, 5], "g": list("aabbb"), "id": ["p", "q", "p", "q", "q "]}
    )
    with pytest.raises(DataError, match="id 'q' more than once in group 'b'"):
        moments(lazy(frame), "y ~ g", paired="id")


def test_awkward_and_misspelt_names(lazy):
    frame = pl.DataFrame({"2h level": [1.0, 2, 3, 5], "c1": [1, 2, 3, 4], "^class$": list("aabb")})
    found = moments(lazy(frame), ". ~ `^class$`")
    assert found.outcomes == ("2h level", "c1")
    assert_allclose(found.observed.variance.ravel(), [0.5, 2, 0.5, 0.5])
    with pytest.raises(FormulaError, match="Did you mean 'c1'"):
        moments(lazy(frame), "c11 ~ `^class$`")


def test_rows_are_never_collected(lazy):
    with pytest.raises(DataError, match=r"lazy engine.*(collect|pl|compute|toPandas)\(\)"):
        moments(lazy(messy()), "y ~ arm", split=0.5, in_memory="Splitting the groups")


def test_only_summaries_come_back(lazy, monkeypatch):
    lengths, fetch = [], engines.fetch

    def counting(frame):
        result = fetch(frame)
        lengths.append(result.rows)
        return result

    monkeypatch.setattr(engines, "fetch", counting)
    monkeypatch.setattr(reduce, "FEW_CELLS", 10)
    monkeypatch.setattr(limits, "MAX_CELLS", 30)
    frame = lazy(messy())
    assert moments(frame, "y ~ day").n_obs > 300
    with pytest.raises(DataError, match="limit is 30"):
        moments(frame, "y ~ day | id")
    with pytest.raises(DataError, match="swap the sides"):
        moments(frame, "whole ~ x")
    assert max(each for each in lengths if each != 400) == 11  # but for a glimpse at unused columns


@pytest.mark.parametrize("counts", [[], ["whole"], ["whole", "id"]])
def test_totals_agree_with_pandas(lazy, counts):
    frame = messy()
    terms = [list(map(column_term, names)) for names in (["site", "arm"], counts, ["dose.mg"])]
    ours = read_totals(open_source(lazy(frame), {}), *terms)
    expected = read_totals(open_source(frame.to_pandas(), {}), *terms)
    for key, other in zip(ours.keys, expected.keys, strict=True):
        assert texts(key.factor) == texts(other.factor)
        assert_array_equal(key.codes, other.codes)
    for field in ("sums", "least", "greatest", "n_dropped", "notes"):
        assert_array_equal(getattr(ours, field), getattr(expected, field))


@pytest.mark.parametrize("count", [-1.0, 2.5])
def test_bad_counts(lazy, count):
    source = open_source(lazy(pl.DataFrame({"n": [3.0, count], "k": ["a", "b"]})), {})
    with pytest.raises(DataError, match=rf"'n' is {count:g} in (row 1|a row with 'k' = 'b')"):
        read_totals(source, [column_term("k")], [column_term("n")])


def test_declared_levels():
    import dask
    import dask.dataframe as dd
    import duckdb

    levels, labels = ["low", "mid", "high", "top"], ["high", "low", "mid", None] * 3
    y = [1e9 * (each % 4) + each for each in range(12)]
    ordered = pd.DataFrame({"y": y, "g": pd.Categorical(labels, levels, ordered=True)})
    unordered = pd.DataFrame({"y": y, "g": pd.Categorical(labels, levels)})
    enum = pl.DataFrame({"y": y, "g": pl.Series(labels, dtype=pl.Enum(levels))})
    assert_same(moments(enum.lazy(), "y ~ g"), moments(ordered, "y ~ g"))
    assert_same(moments(duckdb.from_df(ordered), "y ~ g"), moments(ordered, "y ~ g"))
    with dask.config.set(scheduler="synchronous"):
        doses = ordered.assign(g=ordered["g"].cat.rename_categories([3.0, 2.5, 1.0, 0.0]))
        bins = ordered.assign(g=pd.cut(range(12), [-1, 5, 10, 20]))
        for frame in (ordered, unordered, doses, bins, ordered.astype({"y": "Float64"})):
            found = moments(dd.from_pandas(frame, npartitions=2), "y ~ g")
            assert_same(found, moments(frame, "y ~ g"))


@pytest.mark.slow
def test_duckdb_with_many_outcomes_and_uuids():
    import duckdb

    outcomes = ", ".join(f"i * i + {number} AS y{number}" for number in range(70))
    ids = "md5((i // 2)::TEXT)::UUID AS id"
    relation = duckdb.sql(f"SELECT {outcomes}, i % 2 AS g, {ids} FROM range(10) AS rows(i)")
    differences = moments(relation, ". ~ g", paired="id").compared
    assert_allclose(differences.variance.ravel(), [np.var([1, 5, 9, 13, 17], ddof=1)] * 70)


def test_a_failing_query_is_one_clear_error():
    frame = pl.LazyFrame({"y": ["1", "x"], "g": [1, 2]}).with_columns(pl.col("y").cast(float))
    with pytest.raises(DataError, match="could not be computed"):
        moments(frame, "y ~ g")


def test_labels_and_ratios_of_sums_as_outcomes(lazy):
    rng = np.random.default_rng(0)
    trials = rng.integers(1, 9, 200)
    events = rng.binomial(trials, 0.2)
    frame = pd.DataFrame({"g": np.arange(200) % 2, "k": events, "n": trials})
    frame["bought"] = np.where(trials == 1, None, np.where(events, "Yes", "no"))
    frame["deal"] = np.where(events > 1, "won", "lost")
    test = DirectionalTest(
        "bought + deal + k / n + n / I(k + 1) ~ g",
        success={"deal": "won"},
        distribution={"k / n": "binomial"},
    )
    ours, expected = (test.fit(data).to_pandas() for data in (lazy(pl.from_pandas(frame)), frame))
    pd.testing.assert_frame_equal(ours, expected, rtol=1e-7)


def study(rows=240):
    rng = np.random.default_rng(0)
    x, z, y, other = rng.normal(size=(4, rows))
    group, ids = rng.choice(3, rows, p=[0.2, 0.3, 0.5]), rng.integers(0, 15, rows)
    columns = {
        "y": 1e6 + x + y * (1 + group) + ids % 4,
        "other": np.where(rng.random(rows) < 0.1, np.nan, np.exp(other)),
        "g": np.array(["a", " b", "it's"])[group],
        "h": rng.integers(0, 2, rows),
        "x": np.where(rng.random(rows) < 0.05, np.nan, 1e4 + x + group),
        "z": z * 1e-6,
        "id": np.where(ids == 0, "NA", ids.astype(str)),
        "w": rng.choice([0, 1e-3, 2.5e-3, 9e-3], rows, p=[0.05, 0.35, 0.3, 0.3]),
        "k": rng.integers(0, 4, rows),
    }
    return pl.DataFrame(columns)


def assert_same_fit(data, frame, formula, options):
    ours, expected = (Anova(formula, **options).fit(each) for each in (data, frame))
    pd.testing.assert_frame_equal(ours.to_pandas(), expected.to_pandas(), rtol=1e-6)
    pd.testing.assert_frame_equal(ours.groups(), expected.groups(), rtol=1e-9)
    assert (ours.n_obs, ours.n_dropped) == (expected.n_obs, expected.n_dropped)
    assert ours.notes == expected.notes


DESIGNS = [
    ("y ~ g + x", {}),
    ("y + other ~ g", {"cluster": "id", "weights": "w", "counts": "k"}),
    ("y ~ g * h", {"paired": "id", "order": {"h": [0, 1]}}),
    ("other ~ g * x + z | h", {"weights": "w", "counts": "k"}),
    ("other / k + y ~ g", {"cluster": "id", "min_effect": "10%"}),
    ("other / k ~ g + x | h", {"weights": "w", "scale": "ratio", "min_effect": (0.8, 1.25)}),
    ("other / w ~ g * C(h)", {"counts": "k"}),
    ("other ~ g + x", {"weights": "w", "scale": "standardized", "min_effect": (-0.5, 1)}),
    ("y + other ~ g | h", {"counts": "k"}),
    ("y ~ g + h", {"compare": ["g", "h"], "weights": "w"}),
    ("y ~ g", {"cluster": ["id", "g"], "scale": "standardized"}),
    ("y ~ g * C(h)", {}),
    ("y ~ g + k", {}),
]


@pytest.mark.parametrize(("formula", "options"), DESIGNS)
def test_designs_are_reduced_by_polars(formula, options):
    assert_same_fit(study().lazy(), study(), formula, options)


@pytest.mark.slow
@pytest.mark.parametrize(("formula", "options"), DESIGNS[:6])
def test_designs_are_reduced_in_every_engine(lazy, formula, options):
    assert_same_fit(lazy(study()), study(), formula, options)


@pytest.mark.slow
@pytest.mark.parametrize(("option", "message"), [("weights", "a weight"), ("counts", "a count")])
def test_bad_amounts_are_found_in_the_engine(lazy, option, message):
    with pytest.raises(DataError, match=f"'z' is .*{message}"):
        Anova("y ~ g", **{option: "z"}).fit(lazy(study()))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ g + I(z * 1e-160)", {}, "too large or too small"),
        ("y ~ g + C(h)", {}, "Adjusting for blocks.*collect"),
        ("y ~ g + x", {"cluster": "id"}, "as well as clusters.*collect"),
    ],
)
def test_designs_that_an_engine_refuses(formula, options, message):
    with pytest.raises(DataError, match=message):
        Anova(formula, **options).fit(study().lazy())


def test_padding_of_any_kind_is_stripped_from_ids_and_numbers(lazy):
    pads = ["\u3000", "\t", "\u200b", "\xa0", "\ufeff", "\0", "\n", " "]
    ids = [f"p {at}" for at in range(120)]
    padded = [each.replace(" ", "\xa0") + pads[at % 8] for at, each in enumerate(ids)]
    y = [f"{at * at % 17}{pads[at % 8]}" for at in range(240)]
    frame = pl.DataFrame({"id": ids + padded, "g": ["a"] * 120 + ["b"] * 120, "y": y})
    test = DirectionalTest("y ~ g", paired="id")
    found = test.fit(lazy(frame))
    assert found.n_obs == 240
    assert_allclose(found.to_pandas().se, test.fit(frame).to_pandas().se)


def two_labels_in_pairs(labels):
    rng = np.random.default_rng(0)
    columns = {"y": rng.normal(size=20), "x": rng.normal(size=20), "id": np.arange(20) // 2}
    return pl.DataFrame(columns).with_columns(g=labels.gather([0, 1] * 10))


def assert_same_fits(frame, engines_frame):
    for formula, paired in (("y ~ g", None), ("y ~ g", "id"), ("y ~ g + x", None)):
        test = DirectionalTest(formula, paired=paired)
        found, wanted = (test.fit(each).to_pandas() for each in (engines_frame, frame))
        assert list(map(str, found.group)) == list(map(str, wanted.group))
        assert_allclose(found[["estimate", "se"]], wanted[["estimate", "se"]])


@pytest.mark.parametrize(
    "labels",
    [[dt.timedelta(hours=1), dt.timedelta(days=2)], [dt.time(9), dt.time(9, microsecond=5)]],
)
def test_durations_and_times_of_day_are_groups_in_lazy_polars(labels):
    frame = two_labels_in_pairs(pl.Series(labels))
    assert_same_fits(frame, frame.lazy())


@pytest.mark.parametrize("paired", [None, "id"])
def test_several_columns_follow_the_bar(lazy, paired):
    row = np.arange(80)
    columns = {"g": list("ab") * 40, "id": row // 8, "year": 2 + row // 2 % 2 * 8}
    columns["site"] = ["x"] * 4 + ["y", "y", None, None]
    columns |= {"site": columns["site"] * 10, "y": np.random.default_rng(0).normal(size=80)}
    frame, test = pl.DataFrame(columns), Anova("y ~ g | site + year", paired=paired)
    ours, theirs = test.fit(lazy(frame)).tidy(), test.fit(frame).tidy()
    assert ours[["site", "year"]].to_numpy().tolist() == [["x", 2], ["x", 10], ["y", 2]]
    assert ours["lower"].tolist() == pytest.approx(theirs["lower"].tolist())


@pytest.mark.spark
def test_spark_keeps_apart_the_hour_that_clocks_repeat(spark, tmp_path):
    instants = pl.Series([dt.datetime(2024, 11, 3, hour, 30, tzinfo=dt.UTC) for hour in (5, 6)])
    frame = two_labels_in_pairs(instants.dt.convert_time_zone("America/New_York"))
    frame.write_parquet(tmp_path / "t")
    session = spark.newSession()
    session.conf.set("spark.sql.session.timeZone", "America/New_York")
    assert_same_fits(frame, session.read.parquet(str(tmp_path / "t")))


@pytest.mark.slow
def test_dask_centres_small_weighted_clusters_of_a_wide_table():
    pytest.importorskip("dask.dataframe")
    rng, row = np.random.default_rng(0), np.arange(60)
    columns = {name: rng.uniform(1, 2, 60) + 1e4 * (name == "b") for name in "abw"}
    frame = pl.DataFrame(columns | {"site": list("xy") * 30, "id": row // 3})
    test = Anova("a + b ~ 1 | site", wide=True, cluster="id", weights="w")
    found, wanted = (test.fit(each).to_pandas() for each in (dask_frame(frame), frame))
    assert_allclose(found[["estimate", "se"]], wanted[["estimate", "se"]])


@pytest.mark.parametrize(("law", "arms"), [("binomial", 5), ("poisson", 12)])
def test_a_row_of_totals_is_enough_for_each_of_many_arms(lazy, law, arms):
    frame = pl.DataFrame({"g": range(arms), "e": np.arange(arms) ** 2 + 3, "t": 200})
    found = Anova("e / t ~ g", distribution=law).fit(lazy(frame)).to_pandas()
    assert_allclose(found.estimate, np.diff(frame["e"]) / 200)
    listed = Anova("e / t ~ C(g)", distribution=law).fit(frame).to_pandas()
    assert_allclose(found.select_dtypes(float), listed.select_dtypes(float))


def test_events_in_no_exposure_are_refused_by_their_row(lazy):
    frame = pl.DataFrame({"g": list("aaabbb"), "e": [1, 0, 2, 3, 7, 4], "t": [9, 0, 8, 9, 0, 5]})
    for law in ("poisson", "binomial"):
        with pytest.raises(DataError, match=r"7 / 0 in (row 4|a row with 'g' = 'b')"):
            Anova("e / t ~ g", distribution=law).fit(lazy(frame))
    assert Anova("e / t ~ g", distribution="poisson").fit(lazy(frame[:4])).n_obs == 4


def test_a_blank_count_withdraws_the_promise_in_an_engine(lazy):
    long = pl.DataFrame({"c": list("nnss"), "k": list("abab"), "n": [50, 50, 50, None]})
    wide = pl.DataFrame({"c": list("nse"), "a": [50, 50, None], "b": [50, None, None]})
    for formula, frame, whole in (
        ("n ~ k | c", long, long.fill_null(0)),
        ("a + b ~ c", wide, wide[::2]),
    ):
        test = CompoundTest(formula)
        assert not test.fit(lazy(frame)).guaranteed
        assert test.fit(lazy(whole)).guaranteed


@pytest.fixture
def ratings():
    rng = np.random.default_rng(5)
    labels = {"a": ["x", "y", None], "b": [2, 10], "site": ["p", "q"], "id": [*"stuvw", None]}
    numbers = {"y": [1, 2, 3.5, -0.0, 0, None], "z": [1, 7], "k": [0, 1, 3], "x": [0.5, 2.5, None]}
    columns = (labels | numbers).items()
    return pl.DataFrame(
        {x: rng.choice(np.array(v, object), 300).tolist() for x, v in columns}, strict=False
    )


@pytest.mark.parametrize("counts", [None, "k"])
@pytest.mark.parametrize("right", ["a", "a * C(b)"])
def test_value_counts_are_those_of_pandas(lazy, ratings, right, counts):
    options = {"needs": "value counts", "order": ["y", "x"], "sampling": Sampling(counts=counts)}
    long = ratings.to_pandas().melt(["a", "b", "site", "k"], ["y", "z"]).dropna()
    long["analysis"] = 2 * (long.site == "q") + (long.variable == "z")
    long["group"] = (long.a == "x") * 1 if right == "a" else 2 * (long.a == "x") + (long.b == 10)
    groups = long.groupby(["analysis", "value", "group"]).k
    expected = (groups.sum() if counts else groups.size()).loc[lambda rows: rows > 0].reset_index()
    for data in (lazy(ratings), ratings.to_pandas()):
        found = moments(data, f"y + z ~ {right} | site", **options).value_counts
        assert_array_equal(np.transpose(found), expected.to_numpy(float))


def test_answers_are_counted_as_ones_and_zeros(lazy):
    frame = pl.DataFrame({"won": ["yes", "no", "no", None, "yes", "yes"], "g": list("aaabbb")})
    found = moments(lazy(frame), "won ~ g", needs="value counts").value_counts
    assert np.transpose(found).tolist() == [[0, 0, 0, 2], [0, 1, 0, 1], [0, 1, 1, 2]]


@pytest.mark.parametrize("paired", [None, "id"])
@pytest.mark.parametrize("outcome", ["score", "word", "level"])
def test_superiority_is_the_same_in_an_engine(lazy, outcome, paired):
    words = ["poor", "fair", "good", "best"]
    score = np.random.default_rng(3).choice([0, 1, 2, 3, None], 120).tolist()
    frame = pl.DataFrame({"score": score, "g": ["a", "b"] * 60, "id": np.arange(120) // 2})
    frame = frame.with_columns(word=pl.Series([x if x is None else words[x] for x in score]))
    frame = frame.with_columns(level=pl.col("word").cast(pl.Enum(words)))
    options = {"scale": "superiority", "paired": paired, "min_effect": 0.2}
    expected = DirectionalTest("score ~ g", **options).fit(frame).to_polars()
    data = lazy(frame)
    keeps_order = outcome == "score" or (outcome == "level" and isinstance(data, pl.LazyFrame))
    order = None if keeps_order else {outcome: words}
    found = DirectionalTest(f"{outcome} ~ g", order=order, **options).fit(data).to_polars()
    for name in ("estimate", "se", "level_equal", "level_higher"):
        assert_allclose(found[name], expected[name])


def test_values_are_not_counted_beside_covariates(ratings):
    with pytest.raises(OptionError, match="independent groups"):
        moments(ratings, "y ~ a + x", needs="value counts")


def test_an_engine_gives_no_rows(lazy, ratings):
    with pytest.raises(DataError, match="needs single rows"):
        moments(lazy(ratings), "y ~ a", needs="rows", grouping=("b",))


@pytest.mark.parametrize("route", ["frame", "csv", "scanned file"])
def test_rows_are_the_complete_ones_of_pandas(ratings, route, tmp_path, monkeypatch):
    data = frame = ratings.to_pandas()
    if route == "csv":
        ratings.write_csv(data := tmp_path / "rows.csv")
    elif route == "scanned file":
        monkeypatch.setattr("cbmframe.files.typed.LARGE_ROWS", 10)
        ratings.write_parquet(data := tmp_path / "rows.parquet")
    options = {"needs": "rows", "grouping": ("a",), "paired": "id"}
    sample = moments(data, "y + z ~ a + x + C(b) | site", **options)
    assert list(sample.rows) == [0, 1, 2, 3]
    for at, (site, outcome) in enumerate([("p", "y"), ("p", "z"), ("q", "y"), ("q", "z")]):
        rows, own = (
            sample.rows[at],
            frame[frame.site == site].dropna(subset=[outcome, "a", "x", "id"]),
        )
        assert_array_equal(rows.outcome, own[outcome])
        assert_array_equal(sample.group.labels[rows.cell], own.a)
        assert_array_equal(rows.columns["x"], own.x)
        for name, column in (("b", rows.columns["b"]), *rows.grouping.items()):
            assert_array_equal(column.factor.labels[column.codes], own[name])
        assert sample.observed.count[at].sum() == len(own)


@pytest.fixture(scope="module")
def plots():
    rng = np.random.default_rng(11)
    labels = {"a": ["p", "q", " q", "r", None], "b": ["u", "v"], "site": ["1", "2", "3"]}
    columns = {name: rng.choice(np.array(each), 3000).tolist() for name, each in labels.items()}
    x, z, noise = rng.normal([[1e4], [0], [0]], 1, (3, 3000))
    y = np.exp(0.3 * noise + 0.05 * (x - 1e4)) + 0.03 * (np.array(columns["a"]) == "p")
    gaps = {"z": z, "y": y, "n": rng.integers(0, 4, 3000) * 1.0}
    gaps = {name: np.where(rng.random(3000) < 0.02, np.nan, each) for name, each in gaps.items()}
    frame = pl.DataFrame({**columns, **gaps, "x": x, "dose": rng.integers(1, 5, 3000)})
    return frame.fill_nan(None)


@pytest.fixture
def binned(monkeypatch):
    monkeypatch.setattr(frequencies, "FEW_CELLS", 1000)
    monkeypatch.setattr(pipeline, "FIRST_ROWS", 1000)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ a * b + site", {}),
        ("y ~ x", {}),
        ("log(y) + z ~ a * x + C(dose) | b", {"counts": "n", "compare": ["a", "x"]}),
    ],
)
def test_a_linear_model_is_the_one_fitted_to_the_rows(lazy, plots, binned, formula, options):
    model = Model(formula, min_effect=0.1, **options)
    ours, expected = model.fit(lazy(plots)), model.fit(plots)
    pd.testing.assert_frame_equal(ours.to_pandas(), expected.to_pandas(), rtol=1e-6)
    pd.testing.assert_frame_equal(ours.terms(), expected.terms(), rtol=1e-6)
    assert (ours.n_obs, ours.n_dropped) == (expected.n_obs, expected.n_dropped)


def test_a_short_lazy_table_is_fetched_once_and_needs_no_bins(plots, monkeypatch):
    monkeypatch.setattr(pipeline, "FIRST_ROWS", len(plots))
    fetch, fetched = engines.fetch, []
    monkeypatch.setattr(engines, "fetch", lambda x: fetched.append(fetch(x)) or fetched[-1])
    model, rows = Model("y ~ a + x * z"), plots.select("y", "a", "x", "z")
    assert str(model.fit(rows.lazy())) == str(model.fit(rows))
    assert [each.rows for each in fetched if each.rows > 10] == [len(plots)]


@pytest.mark.parametrize("first", [1200, 700])
@pytest.mark.parametrize(
    ("estimator", "cause"),
    [
        (Model("y ~ arm"), "share their 'user'"),
        (Model("won ~ arm + C(item)", scale="odds"), "share their 'user'"),
        (Anova("rating ~ arm", cluster="user"), "'item' is not used"),
        (Anova("clicks / views ~ arm + x"), "still crude"),
    ],
)
def test_checks_of_single_rows_reach_an_engine(lazy, estimator, cause, first, monkeypatch):
    monkeypatch.setattr(pipeline, "FIRST_ROWS", first)
    rng, (user, item) = np.random.default_rng(0), np.divmod(np.arange(1200), 12)
    arm, x, noise = user % 2, *rng.normal(size=(2, 1200))
    y, views = noise + rng.normal(size=100)[user], np.exp(3 + x * (arm - 0.5))
    columns = {"y": y, "won": 1 * (y > 0), "rating": y + 2 * arm * rng.normal(size=12)[item]}
    columns |= {"views": views, "clicks": views * (5 + x + noise / 9), "x": x}
    rows = pl.DataFrame({"arm": np.array(["a", "b"])[arm], "user": user, "item": item, **columns})
    lazy = pl.DataFrame.lazy if "crude" in cause else lazy  # its many passes are slow elsewhere
    for result in estimator.fit(rows), estimator.fit(lazy(rows)):
        assert not result.guaranteed and cause in " ".join(result.notes)


@pytest.mark.parametrize("formula", ["y ~ a + x * z", "y ~ a + (1 | site)"])
def test_a_model_that_needs_rows_says_so(plots, binned, formula):
    with pytest.raises(DataError, match="single rows"):
        Model(formula).fit(plots.lazy())


def test_a_model_refuses_a_bad_count_in_an_engine(plots):
    with pytest.raises(DataError, match="'n'"):
        Model("dose ~ a", counts="n").fit(plots.with_columns(n=0.5).lazy())


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("won ~ a * b + site", {"counts": "n"}),
        ("k / y ~ a + site", {"distribution": "poisson"}),
        ("k / dose ~ a + b", {"distribution": "binomial", "scale": "odds"}),
    ],
)
def test_a_model_of_events_is_the_one_fitted_to_the_rows(lazy, plots, binned, formula, options):
    rng = np.random.default_rng(2)
    frame = plots.with_columns(
        won=pl.Series(rng.choice(["yes", "no"], 3000)),
        k=pl.Series(rng.binomial(plots["dose"], 0.2)),
    )
    ours, expected = (Model(formula, **options).fit(each) for each in (lazy(frame), frame))
    pd.testing.assert_frame_equal(ours.to_pandas(), expected.to_pandas(), rtol=1e-6)
    assert (ours.n_obs, ours.guaranteed) == (expected.n_obs, expected.guaranteed)
