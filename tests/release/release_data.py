"""The inputs of the cases. Python promises the stream of `random()` for good; NumPy does not."""

import bz2
import datetime as dt
import gzip
import lzma
import math
import random
import shutil
from pathlib import Path
from statistics import NormalDist

import polars as pl
import pyarrow as pa
import pyreadstat
import rdata
import xlsxwriter

SAVED = Path(__file__).parent / "saved"


def noise(seed, n):
    draw = random.Random(seed).random
    return [NormalDist().inv_cdf(draw()) for _ in range(n)]


def study(seed, n, means, sd=1.0):
    """`n` rounds of one row for each group, with further columns for every role."""
    rounds = [i for i in range(n) for _ in means]
    centres = list(means.values()) * n
    e, f, x = (noise(3 * seed + k, len(rounds)) for k in range(3))
    return {
        "y": [round(10 + m + sd * a, 3) for m, a in zip(centres, e, strict=True)],
        "z": [round(20 - m / 2 + sd * a, 3) for m, a in zip(centres, f, strict=True)],
        "x": [round(a + b / 2, 3) for a, b in zip(x, e, strict=True)],
        "g": list(means) * n,
        "id": [i + 1 for i in rounds],
        "site": [("north", "south")[i % 2] for i in rounds],
        "block": [i % 3 + 1 for i in rounds],
    }


def take(table, rows):
    return {name: [column[i] for i in rows] for name, column in table.items()}


def part(table, start, stop=None):
    return {name: column[start:stop] for name, column in table.items()}


def only(table, *names):
    return {name: table[name] for name in names}


def relabelled(table, labels, column="g"):
    names = dict(zip(dict.fromkeys(table[column]), labels, strict=True))
    return table | {column: [names[label] for label in table[column]]}


def blanked(table, **rows):
    return table | {
        name: [None if i in gaps else value for i, value in enumerate(table[name])]
        for name, gaps in rows.items()
    }


def zero_one(table, cut):
    return table | {"y": [int(value > cut) for value in table["y"]]}


def skewed(table):
    return table | {"y": [round(math.exp(value - 10), 3) for value in table["y"]]}


def long_counts(classes, categories="abc"):
    return {
        "class": [name for name in classes for _ in categories],
        "kind": list(categories) * len(classes),
        "n": [count for counts in classes.values() for count in counts],
    }


ONE = study(1, 60, {"a": 0.4})
TWO = study(2, 60, {"a": 0, "b": 0.6})
ALIKE = study(3, 120, {"a": 0, "b": 0})
THREE = study(4, 60, {"a": 0, "b": 0.1, "c": 0.8})
DOSES = study(5, 60, {0.5: 0, 1.0: 0.7, 2.0: 1.4})
UNEQUAL = take(THREE, [i for i in range(180) if i % 3 or i < 105])
GAPS = blanked(THREE, y={3, 40}, z={7}, g={11})
TINY = study(6, 4, {"a": 0, "b": 1, "c": 4})
LONG_ONE = study(7, 300, {"a": 0.4})
LONG_TWO = study(8, 300, {"a": 0, "b": 0.6})
LONG_THREE = study(9, 300, {"a": 0, "b": 0, "c": 0.9})
DAYS = [dt.date(2024, 1, 31), dt.date(2024, 2, 1), dt.date(2024, 3, 1)]
SUMMARY = {"g": [1, 2, 3], "n": [40, 44, 50], "mean": [10.6, 13.7, 14.1], "sd": [4.5, 4.4, 3.8]}

SHARES = {"a": 0.5, "b": 0.3, "c": 0.2}
COUNTS = long_counts({"east": (105, 55, 40), "north": (140, 98, 62), "west": (60, 62, 28)})
COUNTS["share"] = list(SHARES.values()) * 3
FEW_COUNTS = long_counts({"east": (5, 1, 2), "west": (1, 4, 1)})
SPARSE = long_counts({i: (i % 3, 1 + i % 2, int(i % 5 == 0), 1) for i in range(12)}, "abcd")
WIDE = {"class": ["east", "west"], "a": [105, 60], "b": [55, 62], "c": [40, 28]}
ANSWERS = {
    name: [label for label, n in zip(COUNTS[name], COUNTS["n"], strict=True) for _ in range(n)]
    for name in ("kind", "class")
}

# The file whose fingerprint `saved/version1_files.json` holds.
FIRST_FILE = part(only(LONG_TWO, "y", "g", "id"), 0, 12)


def uniform(seed, n):
    draw = random.Random(seed).random
    return [draw() for _ in range(n)]


def ranks(seed, n):
    """The numbers below `n`, shuffled."""
    return sorted(range(n), key=uniform(seed, n).__getitem__)


def binomial(seed, trials, rate):
    return sum(each < rate for each in uniform(seed, trials))


def poisson(u, mean):
    count, term = 0, math.exp(-mean)
    while (u := u - term) > 0:
        count, term = count + 1, term * mean / (count + 1)
    return count


def outcomes(seed, n, means):
    """A `study` with an outcome of every kind, each of which rises with its group's mean."""
    table = study(seed, n, means)
    shifts = list(means.values()) * n
    u, v, w = (uniform(1000 + 3 * seed + k, len(shifts)) for k in range(3))
    rows = list(zip(shifts, u, v, w, strict=True))
    amounts = skewed(table)["y"]
    return table | {
        "hit": [int(a < 0.3 + m / 4) for m, a, _, _ in rows],
        "rare": [int(a < 0.04 + m / 20) for m, a, _, _ in rows],
        "status": [("lost", "won")[a < 0.4 + m / 4] for m, a, _, _ in rows],
        "answer": [("No", "Yes")[b < 0.4 + m / 4] for m, _, b, _ in rows],
        "faults": [poisson(a, 2 + m) for m, a, _, _ in rows],
        "bursts": [poisson(a, (1 + m) * (0.2 + 8 * b**3)) for m, a, b, _ in rows],
        "stars": [min(5, max(1, round(y - 6.5))) for y in table["y"]],
        "amount": amounts,
        "spend": [each * (b < 0.3) for each, b in zip(amounts, v, strict=True)],
        "trials": [20 + int(30 * c) for c in w],
        "cured": [binomial(int(1e9 * a), 20 + int(30 * c), 0.3 + m / 10) for m, a, _, c in rows],
        "years": [round(1 + 4 * c, 2) for c in w],
        "falls": [poisson(a, (1 + m) * round(1 + 4 * c, 2)) for m, a, _, c in rows],
        "w": [round(0.5 + 2 * b, 2) for b in v],
        "times": [1 + int(4 * c) for c in w],
    }


def with_effects(table, column, seed, sd=1.0):
    """Add to y an effect that the rows of each label in `column` share."""
    labels = list(dict.fromkeys(table[column]))
    effects = dict(zip(labels, noise(seed, len(labels)), strict=True))
    rows = zip(table["y"], table[column], strict=True)
    return table | {"y": [round(y + sd * effects[label], 3) for y, label in rows]}


def clustered(seed, table, size):
    """Rounds in runs of `size`, so that each school lies within one group."""
    schools = [f"{g}{(i - 1) // size}" for g, i in zip(table["g"], table["id"], strict=True)]
    table = with_effects(table | {"school": schools}, "school", seed, 0.4)
    return {name: column for name, column in table.items() if name != "id"}


def widened(table):
    groups = dict.fromkeys(table["g"])
    return {g: table["y"][i :: len(groups)] for i, g in enumerate(groups)}


MIXED_ONE = outcomes(20, 80, {"a": 0.4})
MIXED_TWO = outcomes(21, 80, {"a": 0, "b": 0.7})
MIXED_THREE = outcomes(22, 60, {"a": 0, "b": 0.1, "c": 0.9})
SCHOOLS = clustered(23, MIXED_TWO, 5)
CODED = TWO | {
    "y": [-999 if i in (4, 9) else y for i, y in enumerate(TWO["y"])],
    "g": relabelled(TWO, ["NA", "Total"])["g"],
}
LATER_FILES = {
    "mixed": MIXED_TWO,
    "schools": SCHOOLS,
    "coded": only(CODED, "y", "g"),
    "wide": widened(TWO),
    "values": {"k": [binomial(seed, 6, 0.4) for seed in range(150)]},
}


def write_formats(folder):
    """GAPS in the formats that 0.2.0 began to read."""
    frame = pl.DataFrame(only(GAPS, "y", "z", "g"))
    frame.write_ndjson(folder / "gaps.jsonl")
    frame.write_ipc(folder / "gaps.feather")
    frame.drop_nulls("g").write_parquet(folder / "parts", partition_by="g")
    shutil.make_archive(folder / "gaps", "zip", folder, "gaps.csv")
    shutil.make_archive(folder / "gaps", "gztar", folder, "gaps.csv")
    with pa.CompressedOutputStream(str(folder / "gaps.csv.zst"), "zstd") as packed:
        packed.write((folder / "gaps.csv").read_bytes())
    codes = {1: "c", 2: "a", 3: "b"}
    coded = frame.with_columns(pl.col("g").replace_strict([*codes.values()], [*codes])).to_pandas()
    for write, suffix in ((pyreadstat.write_sav, "sav"), (pyreadstat.write_dta, "dta")):
        write(coded, str(folder / f"gaps.{suffix}"), variable_value_labels={"g": codes})
    pyreadstat.write_xport(coded, str(folder / "gaps.xpt"))
    rdata.write_rds(folder / "gaps.rds", coded)
    rdata.write_rda(folder / "gaps.RData", {"trial": coded})


def write_files(folder):
    """Every file that a case names."""
    shutil.copytree(SAVED, folder / "saved")
    tables = {
        "one": ONE,
        "two": TWO,
        "three": THREE,
        "doses": DOSES,
        "gaps": GAPS,
        "counts": COUNTS,
        "summary": SUMMARY,
        "dates": relabelled(THREE, DAYS),
        "awkward": relabelled(THREE, ["=A1", "Paris, TX", "größe <b>_&"]),
        "first": FIRST_FILE,
        "rest": part(only(LONG_TWO, "y", "g", "id"), 12),
        "long": LONG_THREE,
        **LATER_FILES,
    }
    for name, table in tables.items():
        pl.DataFrame(table).write_csv(folder / f"{name}.csv")
    pl.DataFrame(GAPS).write_parquet(folder / "gaps.parquet")
    pl.DataFrame(GAPS).write_csv(folder / "gaps.tsv", separator="\t")
    for suffix, module in {"gz": gzip, "bz2": bz2, "xz": lzma}.items():
        packed = module.compress((folder / "gaps.csv").read_bytes())
        (folder / f"gaps.csv.{suffix}").write_bytes(packed)
    write_formats(folder)
    with xlsxwriter.Workbook(folder / "book.xlsx") as book:
        for name, table in {"gaps": GAPS, "two": TWO, "counts": COUNTS}.items():
            sheet = book.add_worksheet(name)
            for i, (header, column) in enumerate(table.items()):
                sheet.write_column(0, i, [header, *column])

    pairs = zip(TWO["y"], relabelled(TWO, ["côté", "thé"])["g"], strict=True)
    rows = [f"{100 * y:_.1f};{g}".replace(".", ",").replace("_", ".") for y, g in pairs]
    european = "\n".join(["Trial 7", "", "y;g", *rows, ""])
    (folder / "european.csv").write_bytes(european.encode("cp1252"))
    (folder / "utf16.csv").write_bytes(european.encode("utf-16"))
    texts = {
        "small.csv": "y,g,day,ok,code\n1.5,a,2024-01-31,TRUE,007\nNA,b,2024-02-01,FALSE,010\n"
        "-3e-2, c ,2024-02-02,TRUE,011\n",
        "units.csv": "# exported\nrate,price,n\n25%,$4.50,1 234\n30%,$5.25,2 500\n",
        "titled.csv": "Trial 7\n\nGain;Diet\n4,2;a\n5,1;a\n9,5;b\n11,0;b\n",
        "spaces.txt": "y g\n1.5 a\n2.5 b\n",
        "ambiguous.csv": 'y,g\n"1,234",a\n"2,500",a\n"4,100",b\n"4,900",b\n',
        "word.csv": "y,g\n1,a\n2,a\noops,b\n4,b\n5,b\n",
        "quote.csv": 'y,g\n1,"a\n2,b\n',
        "empty.csv": "",
        "edited.json": (SAVED / "version1_anova.json").read_text().replace('"higher",', '"lower",'),
        "cut.json": (SAVED / "version1_anova.json").read_text()[:900],
    }
    for name, text in texts.items():
        (folder / name).write_bytes(text.encode())
