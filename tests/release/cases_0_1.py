"""The cases for what release 0.1.0 offered.

Most use normal data in groups of moderate size, so that a correction for other data touches
only the cases named "hard data". Cases named "simulated" depend on a stream of random numbers.
"""

import datetime as dt
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
from release_cases import (
    CASES,
    CONTRASTS,
    JOINT,
    LIBRARIES,
    A,
    C,
    D,
    Row,
    Study,
    add,
    bounded,
    brief,
    claims,
    counted,
    decided,
    drawn,
    essentials,
    fit,
    live,
    members,
    plan,
    planned,
    read,
    report,
    resumed,
    shell,
    verdict,
)
from release_data import (
    ALIKE,
    ANSWERS,
    COUNTS,
    DAYS,
    DOSES,
    FEW_COUNTS,
    FIRST_FILE,
    GAPS,
    LONG_ONE,
    LONG_THREE,
    LONG_TWO,
    ONE,
    SHARES,
    SPARSE,
    SUMMARY,
    THREE,
    TINY,
    TWO,
    UNEQUAL,
    WIDE,
    blanked,
    noise,
    only,
    part,
    relabelled,
    skewed,
    study,
    take,
    zero_one,
)
from release_record import Words, cbm, refusal

CHOICES = {}  # those of 0.2.0 include them all
ONLY_REFUSED = {"monitor result.confint"}

# Fixed samples


PAIRWISE = ["lower/equal", "lower/higher", "equal/lower", "equal/higher", "higher/lower"]
PAIRWISE = dict(zip([*PAIRWISE, "higher/equal"], [9, 8, 2, 3, 7, 6], strict=True))

# Between them, these give every option that the two estimators share.
SHARED_OPTIONS = {
    "defaults": {},
    "bounds": {"alpha": 0.01, "beta": 0.1, "min_effect": 0.7},
    "welch": {"variance": "welch", "omega0": 4, "priors": (0.2, 0.5, 0.3)},
    "pairwise": {"rule": "pairwise", "variance": "pooled", "multiplicity": "none"},
    "as published": {"as_published": True, "sigma": 1.1},
    "split": {"variance": "split", "split": 0.4},
    "stein": {"variance": "stein", "stein_tail": 0.1},
    "restrictions": {"restrictions": 0.02, "losses": (2, 1)},
    "risk": {"risk": 0.06, "min_effect": 0.6},
    "multipliers": {"multipliers": JOINT},
}
for title, kind, data in (("anova", A, DOSES), ("directional", D, TWO)):
    rows = {name: Row("y ~ g", data, **options) for name, options in SHARED_OPTIONS.items()}
    add(title, partial(fit, bounded, kind), rows)

# fmt: off
add("anova", partial(fit, decided, A), {
    "all pairs": Row("y ~ g", THREE, min_effect=0.7),
    "unequal groups": Row("y ~ g", UNEQUAL),
    "conservative": Row("y ~ g", UNEQUAL, variance="conservative"),
    "order": Row("y ~ g", THREE, order=["c", "b", "a"]),
    "successive": Row("y ~ g", THREE, contrasts="successive", order=["a", "b", "c"]),
    "all doses": Row("y ~ g", DOSES, contrasts="all"),
    "control": Row("y ~ g", THREE, control="b"),
    "control by name": Row("y ~ g", DOSES, contrasts="control", control=1),
    "trend": Row("y ~ g", DOSES, contrasts="trend"),
    "falling": Row("z ~ g", DOSES, contrasts="trend", min_effect=0.3),
    "named contrasts": Row("y ~ g", THREE, contrasts=CONTRASTS),
    "sigma by group": Row("y ~ g", THREE, sigma={"a": 1, "b": 1.2, "c": 0.9}),
    "divergence": Row("y ~ g", UNEQUAL, multiplicity="divergence"),
    "weights": Row("y ~ g", DOSES, multiplicity=[3, 1]),
    "weights by name": Row("y ~ g", THREE, contrasts=CONTRASTS,
                           multiplicity={"ends": 3, "rest": 1}),
    "equal": Row("y ~ g", ALIKE, min_effect=0.6),
})
add("directional", partial(fit, decided, D), {
    "one mean": Row("y ~ 1", ONE, null=10),
    "one mean, equal": Row("y ~ 1", ONE, null=10.4, min_effect=0.5),
    "null": Row("y ~ g", TWO, null=1.5, order=["a", "b"]),
    "reversed": Row("y ~ g", TWO, order=["b", "a"]),
    "paired": Row("y ~ g", TWO, paired="id", min_effect=0.5),
    "paired, unmatched": Row("y ~ g | site", part(TWO, 1), paired="id", sigma=1.4),
    "half-normal equal": Row("y ~ g", ALIKE, beta=0.3),
    "priors by name": Row("y ~ g", TWO, priors={"lower": 0.1, "equal": 0.6, "higher": 0.3}),
    "split by rows": Row("y ~ g", TWO, variance="split", split=25),
    "split by group": Row("y ~ g", TWO, variance="split", split={"a": 20, "b": 30}),
    "restrictions by region": Row("y ~ g", TWO,
                                  restrictions={"lower": 0.01, "equal": 0.03, "higher": 0.02}),
    "pairwise multipliers": Row("y ~ g", TWO, rule="pairwise", multipliers=PAIRWISE),
    "pairwise minimum effect": Row("y ~ g", ALIKE, rule="pairwise", min_effect=0.6),
})
add("formula", partial(fit, decided), {
    "streams": Row(A, "y ~ g | site", DOSES),
    "outcomes": Row(D, "y + z ~ g", TWO),
    "dot": Row(D, ". ~ g", only(TWO, "y", "z", "g")),
    "swapped": Row(D, "g ~ y", TWO),
    "transforms": Row(D, "log(y) + log2(z) + log10(y + 1) + np.sqrt(y) + exp(y / 50) ~ g", TWO),
    "arithmetic": Row(D, "I(z - 2 * y) + I(y^2 / 100 - 1) ~ 1", ONE),
    "quoted names": Row(D, '`body mass` + Q("2 h") ~ class',
                        {"body mass": TWO["y"], "2 h": TWO["z"], "class": TWO["g"]}),
    "taken name": Row(D, "y ~ g | n", TWO | {"n": TWO["site"]}),
    "covariate": Row(D, "y ~ g + x", TWO),
    "blocks": Row(A, "y ~ C(g) + C(block) * site + x", DOSES, variance="pooled"),
    "interaction": Row(A, "y ~ g + site + site:x", THREE, variance="pooled"),
})
add("hard data", partial(fit, decided), {
    "0/1": Row(D, "y ~ g", zero_one(TWO, 10.5), min_effect=0.2),
    "true and false": Row(D, "y ~ 1", {"y": [y > 10 for y in ONE["y"]]}, null=0.5),
    "skewed": Row(D, "y ~ 1", skewed(ONE), null=1.5),
    "tiny groups": Row(A, "y ~ g", TINY),
    "a constant stream": Row(D, "y ~ g | site", TWO | {
        "y": [y if s == "north" else 5.0 for y, s in zip(TWO["y"], TWO["site"], strict=True)]}),
    "covariate, unequal groups": Row(A, "y ~ g + x", UNEQUAL),
})
add("labels", partial(fit, lambda result: brief(result) | verdict(result), A, "y ~ g"), {
    "integers": relabelled(DOSES, [5, 10, 100]),
    "numbers as text": relabelled(DOSES, ["5", "10", "100"]),
    "true and false": relabelled(TWO, [True, False]),
    "dates": relabelled(DOSES, DAYS),
    "times": relabelled(DOSES, [dt.datetime(2024, 1, 31, hour) for hour in (6, 12, 18)]),
    "spaces": TWO | {"g": ["a ", *TWO["g"][1:]]},
    "ordered pandas": pd.DataFrame(THREE).astype({"g": pd.CategoricalDtype(list("cba"), True)}),
    "unordered pandas": pd.DataFrame(TWO).astype({"g": pd.CategoricalDtype(list("bac"))}),
    "polars enum": pl.DataFrame(THREE).cast({"g": pl.Enum(list("cba"))}),
    "ordered arrow": pa.table({"y": THREE["y"], "g": pa.DictionaryArray.from_arrays(
        [2, 1, 0] * 60, list("cba"), ordered=True)}),
    "pandas index": pd.DataFrame(TWO).set_index("g"),
})
# fmt: on


def fit_summary(kind, formula, table, file_options=None, **options):
    return decided(kind(formula, **options).fit_summary(table, **file_options or {}))


def fit_estimates(*arguments, options=None, **keywords):
    return bounded(D(**options or {}).fit_estimates(*arguments, **keywords))


# fmt: off
add("fit_summary", fit_summary, {
    "anova": Row(A, "y ~ g", SUMMARY, min_effect=3),
    "no formula": Row(D, None, part(SUMMARY | {"group": ["a", "b", "c"]}, 0, 2)),
    "file": Row(A, "y ~ g", "summary.csv", {"separator": ","}),
})
add("fit_estimates", fit_estimates, {
    "labels": Row([1.9, 0.02, -0.4], [0.4, 0.1, 0.5], df=96, labels=["age", "sex", "bmi"],
                  options={"min_effect": 0.5}),
    "series": Row(pd.Series([-1.2, 0.1], ["u", "v"]), np.array([0.3, 0.2]), n=[20, 45]),
    "one": Row(0.7, 0.2, n=25, options={"null": 0.1}),
})
# fmt: on


def everything(kind, formula, data, **options):
    result = kind(formula, **options).pickled().fit(data).pickled()
    if kind is C:
        return counted(result) | report(result) | members(result, "residuals")
    return bounded(result) | report(result) | claims(result)


def settings(kind, names, **options):
    shared = "formula alpha beta min_effect omega0 priors rule sigma variance split stein_tail"
    shared += " multiplicity order as_published restrictions risk losses multipliers"
    return members(kind("y ~ g", **options), f"{shared} {names}")


def classical(formula, data, *, simulated, **keywords):
    table = A(formula).fit(data).classical(**keywords)
    exact = table["test"].isin(["F", "Welch"])
    return table if simulated else table.assign(pvalue=table["pvalue"].where(exact))


# fmt: off
add("every member", everything, {
    "anova": Row(A, "y ~ g", relabelled(THREE, ["a_1", "b & c", "<d>"]), min_effect=0.7),
    "directional": Row(D, "y ~ g + x | site", TWO),
    "compound": Row(C, "n ~ kind | class", COUNTS, expected=SHARES),
})
add("settings", settings, {
    "anova": Row(A, "contrasts control", control="a", alpha=0.1, order=["a", "b"], sigma=2),
    "directional": Row(D, "null paired", null=1, paired="id", min_effect=2, rule="pairwise"),
})
add("classical", classical, {
    "unordered": Row("y ~ g", UNEQUAL, simulated=False),
    "covariate": Row("y ~ g + x", THREE, simulated=False),
})
add("simulated", classical, {
    "classical": Row("z ~ g", part(DOSES, 0, 90), simulated=True, n_resamples=999, rng=3),
})
CASES["simulated: classical, from a generator"] = lambda: classical(
    "z ~ g", part(DOSES, 0, 90), simulated=True, n_resamples=999, rng=np.random.default_rng(3))
# fmt: on

# Counts

POWERS = ["likelihood-ratio", "cressie-read", "freeman-tukey", "reverse-likelihood", "neyman"]
BY_CLASS = {"east": SHARES, "north": SHARES, "west": {"a": 0.4, "b": 0.4, "c": 0.2}}


def compound(formula="n ~ kind | class", data=COUNTS, expected=SHARES, **options):
    result = C(formula, expected=expected, **options).fit(data)
    return counted(result) | (members(result, "selection") if "candidates" in options else {})


# fmt: off
add("compound", compound, {
    **{name: Row(statistic=name) for name in [*POWERS, "bounded"]},
    **{f"method {name}": Row(method=name) for name in ["A", "B", "C", "D", "moments"]},
    "gaussian": Row(statistic="gaussian", gaussian_scale=2),
    "a power": Row(statistic=1.5, alpha=0.01),
    "a function": Row(statistic=lambda t: (t - 1) ** 2 / (t + 1)),
    "equal shares": Row(expected=None),
    "shares in a column": Row(expected="share"),
    "shares by class": Row(expected=BY_CLASS),
    "percentages": Row("n ~ kind", expected={"a": 50, "b": 30, "c": 20}),
    "observations": Row("~ kind | class", blanked(ANSWERS, kind={0})),
    "wide": Row("a + b + c ~ class", WIDE),
    "dot": Row(". ~ class", WIDE),
    "exact": Row(data=FEW_COUNTS, method="exact"),
    "sparse": Row(data=SPARSE, expected=None),
})
add("simulated", compound, {
    "compound": Row(data=FEW_COUNTS, method="simulate", n_resamples=999, rng=5),
    "optimal": Row(data=FEW_COUNTS, statistic="optimal", candidates=["pearson", 0.5, "bounded"],
                   n_alternatives=10, n_resamples=999),
})
CASES["simulated: compound, from a generator"] = lambda: compound(
    data=FEW_COUNTS, method="simulate", n_resamples=999, rng=np.random.default_rng(5))
# fmt: on

# Tables and files


def library(convert):
    counts = C("~ kind | class", expected=SHARES).fit(convert(ANSWERS))
    return {
        "groups": essentials(A("log(y) + z ~ g | site", control="a").fit(convert(GAPS))),
        "pairs": essentials(D("y ~ g", paired="id").fit(convert(part(TWO, 1)))),
        "counts": members(counts, "pvalue statistic n_obs to_pandas"),
    }


def from_file(path, kind=A, **file_options):
    result = kind("y ~ g").fit(path, **file_options)
    return essentials(result) | {"notes": Words("\n".join(result.notes))}


EUROPEAN = {"encoding": "cp1252", "separator": ";", "decimal": ",", "thousands": "."}
EUROPEAN["header_row"] = 3


def large():
    """Enough rows and comparisons for the compiled code."""
    row, values = np.arange(1_200_000), np.array(noise(12, 10_007))
    gene, group = row // 2 % 3000, row % 2
    y = values[row * row % 1_000_003 % len(values)] + group * (gene % 5 - 2) / 4
    result = D("y ~ g | gene", min_effect=0.5).fit({"y": y, "g": group, "gene": gene})
    table = result.to_pandas()
    counts = {each: int((table["decision"] == each).sum()) for each in sorted({*table["decision"]})}
    return {"to_pandas": table.head(5), "decisions": counts, "text": Words(result)}


CASES["table: large"] = large
add("table", library, LIBRARIES)
# fmt: off
add("file", from_file, {
    **{name: f"gaps.{name}" for name in ["csv", "tsv", "parquet", "csv.gz", "csv.bz2", "csv.xz"]},
    "path object": Path("dates.csv"),
    "workbook": "book.xlsx",
    "sheet": Row("book.xlsx", D, sheet="two"),
    "guessed layout": "european.csv",
    "given layout": Row("european.csv", D, **EUROPEAN),
    "utf-16": "utf16.csv",
})
add("file", lambda run: run(), {
    "read, then fit": lambda: from_file(cbm.read("european.csv")),
    "counts": lambda: counted(C("n ~ kind | class").fit("book.xlsx", sheet=3)),
})
add("read", read, {
    "types": "small.csv",
    "units": "units.csv",
    "title": "titled.csv",
    "spaces": Row("spaces.txt", separator="space"),
    "ambiguous": "ambiguous.csv",
    "thousands": Row("ambiguous.csv", thousands=","),
    "decimal": Row("ambiguous.csv", decimal=",", thousands="none"),
    "given layout": Row("european.csv", **EUROPEAN),
    "parquet": "gaps.parquet",
    "sheet": Row("book.xlsx", sheet=3),
})
# fmt: on

# Planning


# fmt: off
add("sample_size", lambda estimator, *args, **keys: {"n": estimator().sample_size(*args, **keys)}, {
    "two groups": Row(partial(D, "y ~ g", min_effect=2), 2, sd=5),
    "equal": Row(partial(D, "y ~ g", min_effect=2), 0, sd=5, probability=0.9, comparisons=3),
    "known SD": Row(partial(D, "y ~ 1", sigma=2), -0.5),
    "pairs": Row(partial(D, "y ~ g", paired="id"), 0.4, sd=1),
    "anova": Row(partial(A, "y ~ g", order=list("abc"), sigma=2), 1, sd=2,
                 probability=0.7, comparisons=2),
})
add("operating_characteristics", plan, {
    "two groups": Row(partial(D, "y ~ g", min_effect=2), [0, 1, 3], n=100, sd=5, comparisons=2),
    "unequal": Row(partial(D, "y ~ g", variance="welch"), 1, n=[40, 60], sd=[2, 3]),
    "known SD": Row(partial(D, "y ~ 1", sigma=1, null=2), [2, 2.5], n=30),
    "anova": Row(partial(A, "y ~ g", order=list("abc")), [0, 1], n=50, sd=2, comparisons=2),
})
add("simulated", plan, {
    "planning a trend": Row(partial(A, "y ~ g", order=list("abc"),
                                    contrasts={"rest": CONTRASTS["rest"]}), [0, 1], n=50, sd=2),
})
# fmt: on

# Monitors


def with_levels(table):
    return pl.DataFrame(table).cast({"g": pl.Enum(list("cba"))})


ARMS = relabelled(LONG_THREE, ["new", "a", "B"])
APART = study(11, 300, {"a": 0, "b": 1.2})
SPREAD = study(10, 300, {"new": 0, "a": -1, "B": 1})
LATE_PARTNERS = take(LONG_TWO, sorted(range(600), key=lambda i: i + 9 * (i % 2)))
TWO_TO_ONE = take(LONG_TWO, [i for i in range(600) if i % 4 != 3])
WAITS = [dt.timedelta(minutes=30), dt.timedelta(hours=36)]
ZONED = [dt.datetime(2024, 1, 31, hour, tzinfo=dt.UTC) for hour in (6, 18)]
HOURS = [dt.datetime(2024, 1, 31, 6, 30), dt.datetime(2024, 1, 31, 18)]

# Release 0.1.0 wrote each of these to saved/version1_NAME.json. Add to them, but change none.
# fmt: off
SAVED_STUDIES = {
    "waiting": Study(D, "y ~ g", LATE_PARTNERS, 15, paired="id", min_effect=0.5),
    "text_ids": Study(D, "y ~ g", LATE_PARTNERS | {"id": [f"p{i}" for i in LATE_PARTNERS["id"]]},
                      13, {"max_n": 80}, paired="id", sigma=2, order=["b", "a"]),
    "streams": Study(D, "y ~ g | site", LONG_TWO, 21, {"streams": ["south", "north"]},
                     min_effect=0.5),
    "counted_streams": Study(D, "y ~ 1 | block", LONG_ONE, 2, {"streams": 3}, null=9.7,
                             min_effect=0.5),
    "outcomes": Study(D, "log(y) + z ~ g", blanked(APART, z={2, 5}), 13, {"stop": "all"}),
    "ties": Study(D, "y ~ g", zero_one(LONG_TWO, 11), 17, min_effect=0.15),
    "ties_sigma": Study(D, "y ~ 1", zero_one(LONG_ONE, 10.4), 9, null=0.35, sigma=0.5,
                        min_effect=0.15),
    "sigma": Study(A, "y ~ g", LONG_THREE, 20, {"max_n": 90, "every": 10}, min_effect=0.7,
                   sigma={"a": 1, "b": 1.1, "c": 0.9}, control="a"),
    "every": Study(D, "y ~ g", TWO_TO_ONE, 20, {"every": {"a": 2, "b": 1}}, rule="pairwise"),
    "split": Study(D, "y ~ g", LONG_TWO, 10, variance="split", split=20, min_effect=0.5),
    "integers": Study(A, "y ~ g", relabelled(LONG_THREE, [5, 10, 100]), 10, contrasts="trend"),
    "booleans": Study(D, "y ~ g", relabelled(LONG_TWO, [False, True]), 9, multipliers=JOINT),
    "dates": Study(A, "y ~ g | site", relabelled(relabelled(LONG_THREE, DAYS), HOURS, "site"), 20,
                   min_effect=0.8, multiplicity="none"),
    "levels": Study(A, "y ~ g", LONG_THREE, 8, min_effect=0.8, convert=with_levels),
    "zones": Study(D, "y ~ g | site", relabelled(relabelled(APART, WAITS), ZONED, "site"), 9),
    "late_group": Study(A, "y ~ g", LONG_THREE, 2, min_effect=0.7),
    "half_decided": Study(A, "y ~ g", LONG_THREE, 150, min_effect=0.35, alpha=0.1, beta=0.02),
    "finished": Study(D, "y ~ g", LONG_TWO, 100, {"max_n": 20}, restrictions=0.001, omega0=2),
}
add("saved monitor", partial(resumed, 1), {
    **{name: Row(name, each.rest) for name, each in SAVED_STUDIES.items()},
    "anova": Row("anova", {"y": [y - 7 for y in LONG_THREE["y"]], "dose": [1, 2.5, 0.5] * 300}),
    "pairs": Row("pairs", part({
        "y": LONG_TWO["y"], "drug": ["old", "new"] * 300, "day": ["2026-03-01"] * 600,
        "id": [i + 3 for i in LONG_TWO["id"]]}, 1)),
    "pilot": Row("pilot", {"y": [y - 9 for y in ARMS["y"]], "arm": ARMS["g"]}),
    "unequal": Row("unequal", {"y": [y - 9 for y in SPREAD["y"]], "arm": SPREAD["g"],
                               "site": relabelled(SPREAD, ["west", "east"], "site")["site"]}),
    "files": Row("files", part(LONG_TWO, len(FIRST_FILE["y"]))),
})
add("monitor", live, {
    **{name: SAVED_STUDIES[name] for name in
       ["waiting", "streams", "counted_streams", "outcomes", "sigma", "every", "split"]},
    "stein": Study(D, "y ~ g", LONG_TWO, 50, {"max_n": 100, "every": 5}, variance="stein"),
    "as published": Study(D, "y ~ 1", LONG_ONE, 5, null=10, sigma=1, as_published=True, risk=0.05),
    "weights": Study(A, "y ~ g", LONG_THREE, 9, {"stop": "all"}, contrasts=CONTRASTS,
                     multiplicity=[2, 1], priors=(0.2, 0.5, 0.3), min_effect=0.4),
})
add("hard data", live, {
    "0/1 monitor": SAVED_STUDIES["ties"],
    "skewed monitor": Study(D, "y ~ 1", skewed(LONG_ONE), 10, null=1.5),
})
# fmt: on


def samples():
    """The monitors that the release saves, by name."""
    monitors = {name: each.begin() for name, each in SAVED_STUDIES.items()}
    monitors["files"] = D("y ~ g", min_effect=0.5).sequential()
    monitors["files"].update("first.csv")
    return monitors


def monitor_members():
    monitor = A("y ~ g", min_effect=0.7).sequential(200, 2, "each", streams=None)
    empty = {"done": monitor.done, "n_obs": monitor.result.n_obs, "text": Words(monitor.result)}
    result = monitor.update(pl.DataFrame(LONG_THREE)).pickled()
    page = {"shown in notebooks": "<table" in monitor._repr_html_(), "monitor": Words(monitor)}
    return {"empty": empty} | page | decided(result) | report(result) | claims(result)


def repeated_file(monitor):
    refused = refusal(lambda: monitor.update("first.csv"))
    return refused | essentials(monitor.update("first.csv", allow_repeat=True, separator=","))


def after_a_file():
    monitor = D("y ~ g").sequential()
    monitor.update("first.csv")
    return repeated_file(monitor)


def monitor_plan(estimator, max_n, effect, **keywords):
    return planned(estimator().sequential(max_n).operating_characteristics(effect, **keywords))


CASES["every member: monitor"] = monitor_members
CASES["monitor: a file again"] = after_a_file
CASES["saved monitor: a file again"] = lambda: repeated_file(cbm.load("saved/version1_files.json"))
# fmt: off
add("operating_characteristics", monitor_plan, {
    "monitor": Row(partial(D, "y ~ 1", sigma=1, min_effect=0.5), 80, [0, 0.25, 0.5]),
})
add("simulated", monitor_plan, {
    "planning a monitor": Row(partial(A, "y ~ g", order=list("abc"), min_effect=1), 60, [0, 1],
                              sd=1, comparison=1, n_resamples=500, rng=2),
})
# fmt: on

# Plots


def anova():
    return A("y ~ g").fit(DOSES)


# fmt: off
add("plot", drawn, {
    "auto": anova,
    "means": Row(anova, True, kind="means"),
    "overview": Row(anova, True, kind="overview"),
    "differences": Row(lambda: D("y ~ g").fit(TWO), True, kind="differences"),
    "compound": Row(lambda: C("n ~ kind | class").fit(COUNTS), True),
    "monitor": Row(lambda: A("y ~ g").sequential().update(THREE), True, comparison=1),
    "planning": lambda: D("y ~ 1", sigma=1).operating_characteristics([0, 0.5, 1], n=20),
})
# fmt: on

# The command


# Between them, these give every flag that the commands for means share.
SHARED_FLAGS = {
    "bounds": "--alpha 0.1 --beta 1/10 --min-effect 0.6 --rule pairwise --multiplicity none",
    "split": "--variance split --split 20 --priors 0.2,0.6,0.2 --omega0 2 --risk 0.05",
    "stein": "--variance stein --stein-tail 0.1 --split 45 --restrictions 0.02 --losses 2,1",
    "published": "--sigma 1.1 --as-published --multipliers lower=9,equal=2,higher=9",
}
LAYOUT = "--encoding cp1252 --separator ';' --decimal , --thousands . --header-row 3"

for name, flags in SHARED_FLAGS.items():
    for kind in ("anova", "directional"):
        fixed = f"{kind} two.csv 'y ~ g' {flags} --order b,a --format csv"
        create = f"monitor create {kind} m.json 'y ~ g' {flags} --order b,a --max-n 60"
        CASES[f"command: {kind}, {name}"] = partial(shell, fixed)
        CASES[f"command: monitor {kind}, {name}"] = partial(
            shell, f"{create} --format csv", "monitor add m.json rest.csv --format csv"
        )

# fmt: off
add("command", shell, {
    **{f"anova as {form}": f"anova awkward.csv 'y ~ g' --format {form}"
       for form in ["text", "markdown", "latex", "html", "csv", "json"]},
    "standard input": Row("anova - 'y ~ g' --control 1 --format json", stdin="doses.csv"),
    "dates": "anova dates.csv 'y ~ g | site' --sigma 1 --format json",
    "named contrasts": "anova three.csv 'y ~ g' --contrasts 'ends: a=-1,c=1; ab: a=-1,b=1' "
                       "--multiplicity 2,1 --format csv",
    "mappings": """anova three.csv 'y ~ g' --sigma a=1,b=2 --sigma '{"c": 1.5}' --format csv""",
    "paired": "directional two.csv 'y ~ g' --paired id --null -0.5 --format json",
    "compound": "compound counts.csv 'n ~ kind | class' --expected share --alpha 0.01 "
                "--statistic 2/3 --method moments --format json",
    "shares by class": "compound counts.csv 'n ~ kind | class' --statistic gaussian "
                       "--gaussian-scale 2 --format csv --expected 'east: a=0.5,b=0.3,c=0.2; "
                       "north: a=0.5,b=0.3,c=0.2; west: a=0.4,b=0.4,c=0.2'",
    "anova layout": f"anova european.csv 'y ~ g' {LAYOUT} --format csv",
    "directional layout": f"directional european.csv 'y ~ g' {LAYOUT} --format csv",
    "compound layout": f"compound european.csv '~ g' {LAYOUT} --format csv",
    "anova sheet and plot": "anova book.xlsx 'y ~ g' --sheet 2 --plot plot.svg",
    "directional sheet and plot": "directional book.xlsx 'y ~ g' --sheet two --plot plot.svg",
    "compound sheet and plot": "compound book.xlsx 'n ~ kind' --sheet counts --plot plot.svg",
    "monitor": Row(
        "monitor create directional m.json 'y ~ g' --paired id --null 0.1 --min-effect 0.5",
        "monitor add m.json first.csv --check",
        "monitor status m.json --check --format json",
        "monitor add m.json first.csv",
        "monitor add m.json rest.csv --check --format json",
        "monitor status m.json --plot plot.svg",
        "monitor create directional m.json 'y ~ g'"),
    "monitor anova": Row(
        "monitor create anova m.json 'y ~ g | site' --contrasts control --control a --max-n 100 "
        "--every 5 --stop all --streams north,south --min-effect 0.8",
        "monitor add m.json long.csv --format json"),
    "monitor directional": Row(
        "monitor create directional m.json 'y ~ g | site' --max-n 24 --every a=2,b=1 "
        "--stop each --streams 2",
        "monitor add m.json book.xlsx --sheet two --format csv --plot plot.svg"),
    "monitor layout": Row(
        "monitor create directional m.json 'y ~ g'",
        f"monitor add m.json european.csv {LAYOUT} --allow-repeat --format csv"),
    "plot of a new anova": "monitor create anova m.json 'y ~ g' --order a,b --plot plot.svg",
    "plot of a new monitor": "monitor create directional m.json 'y ~ 1' --plot plot.svg",
    "saved monitor": "monitor status saved/version1_anova.json --check --format json",
    "help": Row("--version", "--help", "anova --help", "directional --help", "compound --help",
                "monitor add --help", "monitor status --help", "monitor create anova --help",
                "monitor create directional --help"),
    "unknown flag": "anova two.csv 'y ~ g' --min-efect 3",
    "bad value": "anova two.csv 'y ~ g' --alpha 2",
    "no file": "anova absent.csv 'y ~ g'",
    "no column": "directional two.csv 'yy ~ g'",
    "no monitor": "monitor add absent.json two.csv",
})
add("simulated", shell, {
    "command": "compound counts.csv 'n ~ kind' --expected a=0.5,b=0.3,c=0.2 --statistic optimal "
               "--candidates pearson,1 --n-alternatives 5 --n-resamples 499 --rng 4 --format json",
})

# Bad input. Nothing here is a feature that a later release might add.

add("refused", refusal, {
    "no tilde": lambda: A("y g").fit(TWO),
    "open bracket": lambda: A("log(y ~ g").fit(TWO),
    "unknown function": lambda: A("median(y) ~ g").fit(TWO),
    "no intercept": lambda: A("y ~ g - 1").fit(TWO),
    "unknown column": lambda: A("yy ~ g").fit(TWO),
    "no formula": lambda: A().fit(TWO),
    "unknown option": lambda: A("y ~ g", min_efect=1),
    "alpha": lambda: A("y ~ g", alpha=1.5),
    "beta": lambda: D("y ~ g", beta=0),
    "min_effect": lambda: D("y ~ g", min_effect=-1),
    "variance": lambda: A("y ~ g", variance="welsh"),
    "sigma": lambda: A("y ~ g", sigma=0),
    "rule": lambda: A("y ~ g", rule="both"),
    "priors": lambda: A("y ~ g", priors=(0.5, 0.5)),
    "risk and restrictions": lambda: A("y ~ g", risk=0.05, restrictions=0.01),
    "too many weights": lambda: A("y ~ g", multiplicity=[1, 2, 3]).fit(DOSES),
    "contrast's sum": lambda: A("y ~ g", contrasts={"c": {"a": 1, "b": 1}}).fit(THREE),
    "unknown control": lambda: A("y ~ g", control="q").fit(THREE),
    "short order": lambda: A("y ~ g", order=["a", "b"]).fit(THREE),
    "trend without order": lambda: A("y ~ g", contrasts="trend").fit(THREE),
    "not a table": lambda: A("y ~ g").fit(3),
    "no rows": lambda: A("y ~ g").fit(pd.DataFrame(TWO).head(0)),
    "one group": lambda: A("y ~ g").fit(ONE),
    "three groups": lambda: D("y ~ g").fit(THREE),
    "infinity": lambda: D("y ~ 1").fit({"y": [1, 2, float("inf")]}),
    "log of zero": lambda: D("log(y) ~ 1").fit({"y": [1, 2, 0]}),
    "constant": lambda: D("y ~ 1").fit({"y": [2.5] * 9}),
    "labels that differ by case": lambda: A("y ~ g").fit(relabelled(THREE, ["Low", "low", "up"])),
    "repeated id": lambda: D("y ~ g", paired="block").fit(TWO),
    "summary without sd": lambda: A("y ~ g").fit_summary(only(SUMMARY, "g", "n", "mean")),
    "negative se": lambda: D().fit_estimates([1], [-1], n=9),
    "estimates without n": lambda: D().fit_estimates([1], [1]),
    "unknown decision": lambda: anova().any("bigger"),
    "unknown plot": lambda: anova().plot(kind="pie"),
    "probability": lambda: D("y ~ g").sample_size(1, sd=1, probability=2),
    "plan without sd": lambda: D("y ~ g").sample_size(1),
    "statistic": lambda: C("n ~ kind", statistic="person"),
    "method": lambda: C("n ~ kind", method="E"),
    "negative count": lambda: C("n ~ kind").fit({"n": [3, -1], "kind": ["a", "b"]}),
    "fractional count": lambda: C("n ~ kind").fit({"n": [3, 1.5], "kind": ["a", "b"]}),
    "shares' sum": lambda: C("n ~ kind", expected={"a": 0.5, "b": 0.2, "c": 0.1}).fit(COUNTS),
    "category without a share": lambda: C("n ~ kind", expected={"a": 0.5, "b": 0.5}).fit(COUNTS),
    "no selection": lambda: C("n ~ kind").fit(COUNTS).selection(),
    "no file": lambda: cbm.read("absent.csv"),
    "empty file": lambda: cbm.read("empty.csv"),
    "open quote": lambda: cbm.read("quote.csv"),
    "no sheet": lambda: cbm.read("book.xlsx", sheet="absent"),
    "encoding": lambda: cbm.read("two.csv", encoding="klingon"),
    "unknown file option": lambda: cbm.read("two.csv", seperator=","),
    "file option for a frame": lambda: A("y ~ g").fit(TWO, separator=","),
    "ambiguous numbers": lambda: A("y ~ g").fit("ambiguous.csv"),
    "a word among numbers": lambda: A("y ~ g").fit("word.csv"),
    "max_n": lambda: A("y ~ g").sequential(max_n=0),
    "stop": lambda: A("y ~ g").sequential(stop="never"),
    "monitor by divergence": lambda: A("y ~ g", multiplicity="divergence").sequential(),
    "undeclared group": lambda: A("y ~ g", order=["a", "b"]).sequential().update(THREE),
    "id in a saved monitor": lambda: cbm.load("saved/version1_waiting.json").update(FIRST_FILE),
    "edited monitor": lambda: cbm.load("edited.json"),
    "cut monitor": lambda: cbm.load("cut.json"),
    "not a monitor": lambda: cbm.load("two.csv"),
    "nowhere to save": lambda: A("y ~ g").sequential().save("absent/m.json"),
})
# fmt: on
