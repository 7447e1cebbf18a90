"""What the cases of every release share: their register, and what is recorded of a result.

A case uses public names only, and runs in a folder of `write_files`.
"""

import shlex
from functools import partial
from pathlib import Path

import duckdb
import matplotlib.pyplot as plt
import pandas as pd
import polars as pl
import pyarrow as pa
from release_data import part
from release_record import Words, cbm, command, refusal, since

CASES = {}
A, D, C = cbm.Anova, cbm.DirectionalTest, cbm.CompoundTest


def add(title, run, table):
    """A case for each row. A row is a `Row` of arguments for `run`, or its one argument."""
    for name, row in table.items():
        assert f"{title}: {name}" not in CASES
        arguments = row.arguments if isinstance(row, Row) else (row,)
        keywords = row.keywords if isinstance(row, Row) else {}
        CASES[f"{title}: {name}"] = partial(run, *arguments, **keywords)


class Row:
    def __init__(self, *arguments, **keywords):
        self.arguments, self.keywords = arguments, keywords


def members(target, names):
    found = {name: getattr(target, name) for name in names.split()}
    return {name: each() if callable(each) else each for name, each in found.items()}


def brief(result):
    return members(result, "to_pandas n_obs n_dropped") | {"notes": Words("\n".join(result.notes))}


def verdict(result):
    found = refusal(lambda: result.verdict)
    return (
        found | {"verdicts": result.verdicts()} if found["error"] else {"verdict": result.verdict}
    )


def decided(result):
    names = "to_pandas n_obs n_dropped" + " guaranteed confint" * since("0.2.0")
    return members(result, names) | verdict(result) | {"text": Words(result)}


def bounded(result):
    return decided(result) | members(result, "confint multipliers error_rates")


def counted(result):
    numbers = "pvalue reject alpha statistic disparity critical_value df statistic_name case method"
    numbers += " decision guaranteed" * since("0.2.0")
    return members(result, f"{numbers} to_pandas n_obs n_dropped") | {"text": Words(result)}


def report(result):
    summary = result.summary()
    texts = members(summary, "to_markdown to_html to_latex title verdict facts paragraphs notes")
    texts |= {"text": str(summary), "result notes": result.notes}
    texts["tables"] = [" | ".join(row) for t in summary.tables for row in (t.header, *t.rows)]
    return members(result, "formula to_polars") | {
        "shown in notebooks": result._repr_html_() == summary._repr_html_() == summary.to_html(),
        "summary": {k: Words(t if isinstance(t, str) else "\n".join(t)) for k, t in texts.items()},
    }


def claims(result):
    return members(result, "verdicts groups") | {
        "any": [result.any(each) for each in ("lower", "equal", "higher")],
        "all": [result.all(each) for each in ("lower", "equal", "higher")],
    }


def planned(frame):
    # The error is itself a rough figure, and near 0 it is rounding noise.
    errors = {key: round(value, 5) for key, value in frame.attrs.items() if key.endswith("error")}
    return {"frame": frame, "attrs": errors, "method": Words(frame.attrs["method"])}


def fit(show, kind, formula, data, **options):
    return show(kind(formula, **options).fit(data))


JOINT = {"lower": 9, "equal": 2, "higher": 7}


CONTRASTS = {"ends": {"a": -1, "c": 1}, "rest": {"a": -1, "b": 0.5, "c": 0.5}}


LIBRARIES = {
    "dict": dict,
    "arrays": lambda table: {name: pl.Series(each).to_numpy() for name, each in table.items()},
    "pandas": pd.DataFrame,
    "nullable pandas": lambda table: pd.DataFrame(table).convert_dtypes(),
    "polars": pl.DataFrame,
    "arrow": pa.table,
    "lazy polars": pl.LazyFrame,
    "duckdb": lambda table: duckdb.from_arrow(pa.table(table)),
}


def essentials(result):
    table = result.to_pandas()
    labels = list(table.columns[: list(table.columns).index("estimate")])
    table = table[[*labels, "estimate", "se", "df", "decision"]]
    return members(result, "n_obs n_dropped") | {"to_pandas": table}


def read(path, **file_options):
    frame = cbm.read(path, **file_options)
    return {"shape": frame.shape, "head": frame.head(4), "notes": Words("\n".join(frame.notes))}


def plan(estimator, effect, **keywords):
    return planned(estimator().operating_characteristics(effect, **keywords))


class Study:
    """A monitor with its rows, of which the first `early` come before it is saved."""

    def __init__(self, kind, formula, data, early, sampling=None, convert=dict, **options):
        self.convert = convert
        self.estimator = partial(kind, formula, **options)
        self.sampling, self.first, self.rest = (
            sampling or {},
            part(data, 0, early),
            part(data, early),
        )

    def begin(self):
        monitor = self.estimator().sequential(**self.sampling)
        if any(self.first.values()):
            monitor.update(self.convert(self.first))
        return monitor


def finish(monitor, rest):
    table = monitor.result.to_pandas()
    before = {"done": monitor.done, "table": table[["estimate", "se", "decision", "n_used"]]}
    monitor.update(part(rest, 0, 7))
    monitor.save("again.json")
    monitor = cbm.load("again.json")
    result = monitor.update(part(rest, 7))
    return {"before": before} | decided(result) | members(result, "done multipliers")


def live(trial):
    return finish(trial.begin(), trial.rest)


def resumed(version, name, rest):
    return finish(cbm.load(f"saved/version{version}_{name}.json"), rest)


def drawn(make, own_axes=False, **keywords):
    try:
        if own_axes:
            keywords["ax"] = plt.subplots()[1]
        axes = make().plot(**keywords)
        return {"returns": axes, "on the given axes": axes is keywords.get("ax")}
    finally:
        plt.close("all")


def shell(*lines, stdin=None):
    """Run the lines in turn, with no monitor or plot left from another case."""
    for name in ("m.json", "plot.svg"):
        Path(name).unlink(missing_ok=True)
    piped = Path(stdin).read_bytes() if stdin else b""
    found = {str(i): command(shlex.split(line), piped) for i, line in enumerate(lines, 1)}
    found = found if len(lines) > 1 else found["1"]
    if any("--plot" in line for line in lines):
        found["plotted"] = "<svg" in Path("plot.svg").read_text("utf-8")
    return found
