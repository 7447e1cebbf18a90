"""Turns what a case returns into facts and wording, and notes which public names it used.

Facts and wording are both flat mappings, with keys such as "confint/lower".
"""

import contextlib
import csv
import datetime as dt
import inspect
import io
import json
import math
import os
import pickle
import re
import sys
from pathlib import Path
from unittest import mock

import matplotlib
import numpy as np
import pandas as pd
import polars as pl
from matplotlib.axes import Axes

import cbmframe
from cbmframe.cli import main

matplotlib.use("Agg")

FROZEN = Path(__file__).parent / "frozen"
ERRORS = ("CbmError", "DataError", "FileError", "FormulaError", "OptionError")
ESTIMATORS = ("Anova", "DirectionalTest", "CompoundTest")
COMMANDS = (
    *("", "anova", "directional", "compound", "monitor add", "monitor status"),
    *("monitor create anova", "monitor create directional"),
)
USED = set()


def since(release):
    """Whether the code that is running has what `release` added."""
    now, then = (re.findall(r"\d+", each)[:3] for each in (cbmframe.__version__, release))
    return [*map(int, now)] >= [*map(int, then)]


class Words(str):
    """Text for people, which may improve. Any other string is a fact."""


class Watched:
    """Stands in for a public object, and adds each member, argument and word it is given to USED.

    Results are named by their role, since the names of their classes were not public.
    """

    def __init__(self, target, role):
        self.target, self.role = target, role

    def __getattr__(self, name):
        member, path = getattr(self.target, name), f"{self.role}.{name}"
        USED.add(path)
        if not (inspect.isroutine(member) or name in ESTIMATORS):
            return self._watch(name, member)

        def call(*args, **keywords):
            positional = list(inspect.signature(member).parameters)[: len(args)]
            USED.update(f"{path}({each})" for each in (*positional, *keywords))
            USED.update(f"{path}({k}={v})" for k, v in keywords.items() if isinstance(v, str))
            return self._watch(name, member(*args, **keywords))

        return call

    def _watch(self, name, value):
        roles = {
            **{each: each for each in ESTIMATORS},
            **dict.fromkeys(("fit", "fit_summary", "fit_estimates"), f"{self.role} result"),
            **dict.fromkeys(("sequential", "load"), "monitor"),
            **dict.fromkeys(("update", "result"), "monitor result"),
            "summary": "summary",
        }
        return Watched(value, roles[name]) if name in roles else value

    def __str__(self):
        return str(self.target)

    def pickled(self):
        return Watched(pickle.loads(pickle.dumps(self.target)), self.role)


cbm = Watched(cbmframe, "cbmframe")


def refusal(action):
    """The public classes of the error that `action` raises, and its message."""
    try:
        action()
    except ValueError as error:
        kinds = [name for name in ERRORS if isinstance(error, getattr(cbm, name))]
        if not kinds:
            raise
        return {"error": kinds, "message": Words(error)}
    return {"error": None}


def _main(arguments, stdin=b""):
    streams = [io.TextIOWrapper(io.BytesIO(each), "utf-8") for each in (stdin, b"", b"")]
    with mock.patch.multiple(sys, stdin=streams[0], stdout=streams[1], stderr=streams[2]):
        status = main(arguments)
    for stream in streams[1:]:
        stream.seek(0)
    return status, streams[1].read(), streams[2].read()


def command(arguments, stdin=b""):
    """Run the command. JSON and CSV are facts, apart from their sentences."""
    status, out, err = _main(arguments, stdin)
    name = max((each for each in COMMANDS if " ".join(arguments).startswith(each)), key=len)
    if status != 2:
        USED.update(f"command {name} {each}" for each in arguments if each.startswith("--"))
    found = {"status": status, "prints": bool(out), "stderr": Words(err)}
    form = arguments[arguments.index("--format") + 1] if "--format" in arguments else "text"
    if not out or "--help" in arguments or "--version" in arguments:
        return found
    if form == "json":
        document = json.loads(out)
        rows = document.pop("rows")
        for key in ("summary", "notes"):
            document[f"{key} is a list"] = isinstance(document[key], list)
            document[key] = Words("\n".join(document[key]))
        return found | document | {"rows": {key: [row[key] for row in rows] for key in rows[0]}}
    if form == "csv":
        header, *rows = csv.reader(io.StringIO(out))
        columns = {key: [_cell(row[i]) for row in rows] for i, key in enumerate(header)}
        return found | {"columns": header, **columns}
    return found | {"stdout": Words(out)}


def _cell(text):
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(text)
    return text


def surface():
    """Every public name and flag. A function's value lists its parameters."""
    rows = {"y": [1.0, 2, 4, 5, 6, 8], "g": list("aaabbb")}
    objects = {"cbmframe": cbmframe}
    for name in ESTIMATORS:
        objects[name] = getattr(cbmframe, name)("y ~ g")
        objects[f"{name} result"] = objects[name].fit(rows)
    objects["monitor"] = objects["Anova"].sequential()
    objects["monitor result"] = objects["monitor"].update(rows)
    objects["summary"] = objects["Anova result"].summary()
    found = {}
    for role, target in objects.items():
        for name in dir(target):
            if not name.startswith("_") or name == "_repr_html_":
                member = getattr(target, name)
                has_signature = inspect.isroutine(member) or name in ESTIMATORS
                found[f"{role}.{name}"] = _parameters(member) if has_signature else None
    for name in COMMANDS:
        text = _main([*name.split(), "--help"])[1]
        flags = re.findall(r"^  (?:-\w, )?(--[\w-]+)", text, re.MULTILINE)
        found |= dict.fromkeys(f"command {name} {flag}" for flag in flags)
    return found


def _parameters(function):
    return [
        [
            each.name,
            each.kind.name,
            "required" if each.default is each.empty else repr(each.default),
        ]
        for each in inspect.signature(function).parameters.values()
    ]


def record(value):
    """The facts and the wording in a case's value."""
    facts, wording = {}, {}
    for key, leaf in _leaves(value, ()):
        if not isinstance(leaf, Words):
            facts[key] = _plain(leaf)
        elif leaf:
            wording[key] = leaf.replace(f"{Path.cwd()}{os.sep}", "").split("\n")
    return facts, wording


def _leaves(value, path):
    if isinstance(value, pd.DataFrame | pl.DataFrame):
        value = _frame(value)
    if isinstance(value, dict):
        for key, each in value.items():
            yield from _leaves(each, (*path, str(key)))
    else:
        yield "/".join(path), value


def _frame(frame):
    names = list(frame.columns)
    found = {"columns": " ".join(f"{name}:{_kind(frame[name].dtype)}" for name in names)}
    if isinstance(frame, pl.DataFrame):
        found["library"] = "polars"
    elif list(frame.index) != list(range(len(frame))):
        found["index"] = list(frame.index)
    return found | {name: frame[name].to_list() for name in names}


def _kind(dtype):
    """A dtype, without what varies with pandas: the spelling of text, and the unit of times."""
    if isinstance(dtype, pd.CategoricalDtype):
        return "ordered" if dtype.ordered else "category"
    name = re.match(r"[a-z]+\d*", str(dtype).lower())[0]
    return {"object": "O", "str": "O", "string": "O", "float64": "f", "int64": "i"}.get(name, name)


def _plain(value):
    if isinstance(value, list | tuple | np.ndarray):
        return [_plain(each) for each in value]
    if isinstance(value, Axes):
        return "axes with a drawing" if value.has_data() else "empty axes"
    if isinstance(value, dict):
        return {str(key): _plain(each) for key, each in value.items()}
    if pd.isna(value):
        return None
    if isinstance(value, dt.date | dt.time):
        return {"time": value.isoformat()}
    if isinstance(value, dt.timedelta):
        return {"seconds": value.total_seconds()}
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float):
        return float(f"{value:.9g}") if math.isfinite(value) else {"float": str(value)}
    if isinstance(value, str | int):
        return value
    raise TypeError(f"A case returned a {type(value).__name__}, which cannot be frozen.")


def same(now, then):
    if type(now) is not type(then):
        return False
    if isinstance(then, list):
        return len(now) == len(then) and all(map(same, now, then))
    if isinstance(then, float):
        return math.isclose(now, then, rel_tol=1e-7, abs_tol=1e-12)
    return now == then


def frozen(name):
    return json.loads((FROZEN / f"{name}.json").read_text("utf-8"))
