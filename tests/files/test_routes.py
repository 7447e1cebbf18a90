"""One table gives one answer, as any frame, in any engine and in any format."""

import datetime as dt
import functools
import gzip
import json
import tarfile
import zipfile
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose

import cbmframe as cbm
from cbmframe.tables.labels import label_text

pytestmark = pytest.mark.filterwarnings("ignore:Dask support is moving:FutureWarning")

AWKWARD = ["café", 'say "when"', "a,b", "semi;colon", "5' UTR", "a--b", "Ωmega", "two\nlines", "#1"]


def labels_of(kind, rng):
    """Three labels, in the order that an analysis must give them."""
    if kind == "ordered":
        return [str(each) for each in rng.permutation(["pre", "post", "late"])]
    if kind == "text":
        return sorted(str(each) for each in rng.choice(AWKWARD, 3, replace=False))
    if kind == "large":
        return [2**53 + step for step in range(3)]
    if kind == "zoned":  # the two 01:00 hours, and one after
        start = dt.datetime(2024, 11, 3, 5, tzinfo=dt.UTC)
        zone = ZoneInfo("America/New_York")
        return [(start + dt.timedelta(hours=at)).astimezone(zone) for at in range(3)]
    if kind == "dates":
        return [dt.date(2024, 1, 9) + dt.timedelta(days=40 * at) for at in range(3)]
    return {"whole": [2, 10, 33], "doses": [0.1, 0.25, 2.0]}[kind]


def random_table(kind, seed):
    """A pandas frame, the codes of its labels with -1 for missing, and those labels."""
    rng = np.random.default_rng([seed, *kind.encode()])
    size = int(rng.integers(40, 80))
    labels, codes = labels_of(kind, rng), rng.permutation(np.arange(size) % 3)
    y = (rng.normal(size=size) + codes).round(2) + 0.001 * np.pi
    y[rng.choice(size, 3, replace=False)] = np.nan
    codes[rng.choice(np.flatnonzero(~np.isnan(y)), 4, replace=False)] = -1
    cells = [[*labels, None][code] for code in codes]
    groups = {
        "ordered": lambda: pd.Categorical(cells, labels, ordered=True),
        "large": lambda: pd.array(cells, "Int64"),
        "whole": lambda: pd.array(cells, "Int64"),
        "doses": lambda: np.array(cells, np.float32),
        "zoned": lambda: pd.DatetimeIndex([x and x.astimezone(dt.UTC) for x in cells]).tz_convert(
            labels[0].tzinfo.key
        ),
    }.get(kind, lambda: pd.Series(cells, dtype=object))()
    frame = pd.DataFrame({"y": y.astype(np.float32 if seed % 2 else float), "g": groups})
    return frame, codes, labels


def to_polars(frame, path=None):
    table = pl.from_pandas(frame)
    if frame["g"].dtype == "category":
        return table.with_columns(pl.col("g").cast(str).cast(pl.Enum(frame["g"].cat.categories)))
    return table


def to_dask(frame, path):
    dask = pytest.importorskip("dask")
    with dask.config.set(
        {"dataframe.convert-string": isinstance(frame["g"].dropna().iloc[0], str)}
    ):
        return pytest.importorskip("dask.dataframe").from_pandas(frame, npartitions=3)


@functools.cache
def in_new_york():
    connection = pytest.importorskip("duckdb").connect()
    connection.sql("SET TimeZone = 'America/New_York'")
    return connection


def to_duckdb(frame, path):
    connection = in_new_york()
    ordered = frame["g"].dtype == "category"
    return connection.from_df(frame) if ordered else connection.from_arrow(pa.table(frame))


def saved(write):
    def route(frame, path):
        write(frame, path)
        return path

    return route


def write_folder(frame, path):
    path.mkdir()
    for part in range(3):
        frame.iloc[part::3].to_parquet(path / f"part.{part}.parquet")
    (path / "_SUCCESS").touch()


def write_zip(frame, path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("export/table.csv", frame.to_csv(index=False, na_rep="NULL"))
        archive.writestr("__MACOSX/._table.csv", "")


def write_tar(frame, path):
    frame.to_csv(inner := path.with_suffix(".csv"), index=False)
    with tarfile.open(path, "w:gz") as archive:
        archive.add(inner, "table.csv")


def write_zstd(frame, path):
    with pa.output_stream(str(path), compression="zstd") as stream:
        stream.write(frame.to_csv(index=False, sep="\t", na_rep="\\N").encode())


def write_json_lines(frame, path):
    rows = to_polars(frame).iter_rows(named=True)
    path.write_text("".join(json.dumps(row, default=str) + "\n" for row in rows))


def write_readstat(kind):
    def write(frame, path):
        pyreadstat, options = pytest.importorskip("pyreadstat"), {}
        frame = frame.astype({"y": float})
        if frame["g"].dtype == "category":
            options = {
                "variable_value_labels": {"g": dict(enumerate(frame["g"].cat.categories))},
                "variable_measure": {"g": "ordinal"},
            }
            frame["g"] = frame["g"].cat.codes.replace(-1, np.nan)
        elif frame["g"].dtype != object:
            frame["g"] = [np.nan if pd.isna(x) else float(str(x)) for x in frame["g"].array]
        getattr(pyreadstat, f"write_{kind}")(frame, str(path), **options)

    return write


def write_workbook(frame, path):
    to_polars(frame).with_columns(pl.col(pl.Float32).cast(str).cast(float)).write_excel(
        path.with_suffix(".xlsx")
    )
    path.with_suffix(".xlsx").rename(path)


EVERY = {"ordered", "text", "large", "zoned", "dates", "whole", "doses"}
UNORDERED = EVERY - {"ordered"}
# Each route, and the kinds of label that it can hold.
ROUTES = {
    "pandas": (lambda frame, _: frame, EVERY),
    "pandas on Arrow": (
        lambda frame, _: pa.table(frame).to_pandas(types_mapper=pd.ArrowDtype),
        EVERY,
    ),
    "dict of Series": (lambda frame, _: {"y": frame["y"], "g": frame["g"][::-1]}, EVERY),
    "dict of lists": (
        lambda frame, _: to_polars(frame).to_dict(as_series=False),
        UNORDERED - {"doses"},
    ),
    "polars": (to_polars, EVERY),
    "arrow": (lambda frame, _: pa.table(frame), EVERY),
    "lazy polars": (lambda frame, _: to_polars(frame).lazy(), EVERY),
    "duckdb": (to_duckdb, EVERY),
    "dask": (to_dask, EVERY),
    "parquet of pandas": (saved(lambda frame, path: frame.to_parquet(path)), EVERY),
    "parquet of polars": (saved(lambda frame, path: to_polars(frame).write_parquet(path)), EVERY),
    "parquet in row groups": (saved(lambda x, path: pq.write_table(pa.table(x), path, 7)), EVERY),
    "parquet parts": (saved(write_folder), EVERY),
    "feather": (saved(lambda frame, path: frame.to_feather(path)), EVERY),
    "feather of polars": (saved(lambda frame, path: to_polars(frame).write_ipc(path)), EVERY),
    "csv": (saved(lambda frame, path: frame.to_csv(path)), UNORDERED),
    "csv of R": (saved(lambda frame, path: frame.to_csv(path, na_rep="NA")), UNORDERED),
    "csv in German": (saved(lambda x, path: x.to_csv(path, sep=";", decimal=",")), UNORDERED),
    "gzip": (
        saved(lambda x, path: path.write_bytes(gzip.compress(x.to_csv().encode()))),
        UNORDERED,
    ),
    "zstd": (saved(write_zstd), UNORDERED),
    "zip": (saved(write_zip), UNORDERED),
    "tar": (saved(write_tar), UNORDERED),
    "json lines": (saved(write_json_lines), UNORDERED - {"doses"}),
    "xlsx": (saved(write_workbook), {"text", "dates", "whole", "doses"}),
    "spss": (saved(write_readstat("sav")), {"ordered", "text", "whole", "doses"}),
    "stata": (saved(write_readstat("dta")), {"text", "whole", "doses"}),
    "sas": (saved(write_readstat("xport")), {"text", "whole"}),
}


def check_route(route, kind, seed, path):
    frame, codes, labels = random_table(kind, seed)
    if route == "duckdb" and kind == "ordered" and labels == sorted(labels):
        return  # DuckDB cannot say whether such an ENUM has an order
    result = cbm.Anova("y ~ g", variance="welch").fit(ROUTES[route][0](frame, path))
    groups = [frame["y"][codes == code].dropna().to_numpy(float) for code in range(3)]
    pairs = [(0, 1), (0, 2), (1, 2)] if kind == "text" else [(0, 1), (1, 2)]
    table = result.to_pandas()
    assert (result.n_obs, result.n_dropped) == (len(frame) - 7, 7)
    assert_allclose(
        table["estimate"], [groups[b].mean() - groups[a].mean() for a, b in pairs], 1e-4
    )
    errors = [each.var(ddof=1) / len(each) for each in groups]
    assert_allclose(table["se"], [(errors[a] + errors[b]) ** 0.5 for a, b in pairs], 1e-4)
    found = [label_text(each) for each in table["group"]]
    wanted = [label_text(labels[b]) for _, b in pairs]
    if kind == "zoned":  # text keeps the offset of every hour
        found, wanted = ([each[:16] for each in texts] for texts in (found, wanted))
    assert found == wanted


@pytest.mark.parametrize("route", [x for x in ROUTES if x not in ("dask", "spss", "stata", "sas")])
def test_a_random_table_by_every_route(route, tmp_path):
    seed = list(ROUTES).index(route)
    kinds = sorted(ROUTES[route][1])
    for kind in {"ordered" if "ordered" in kinds else "text", kinds[seed % len(kinds)]}:
        check_route(route, kind, seed, tmp_path / kind)


@pytest.mark.slow
@pytest.mark.parametrize("route", ROUTES)
def test_every_kind_of_label_by_every_route(route, tmp_path, either_size):
    for seed, kind in enumerate(sorted(ROUTES[route][1])):
        check_route(route, kind, seed + len(route), tmp_path / kind)
