"""Freeze the outputs of the cases.

Wording may improve. After changing it, freeze it from the current code and read the diff:

    python tests/release/freeze.py wording
    python tests/release/freeze.py wording "factorial: *"    # only these cases, which is quicker

Facts come only from a release's own code. After adding a case, run these from the checkout's root
for its release and each later one, with the commit from releases.py, and then the command above:

    mkdir -p build/0.2.0 && git archive 6bc225c cbmframe | tar -x -C build/0.2.0
    PYTHONPATH=build/0.2.0 python tests/release/freeze.py release

That also writes any saved monitor that is missing. A result that was wrong in a release is not
frozen anew: list it in CORRECTED, in test_release.py.
"""

import argparse
import contextlib
import json
import tempfile
from fnmatch import fnmatchcase
from importlib import import_module
from pathlib import Path

from release_data import SAVED, write_files
from release_record import FROZEN, USED, frozen, record, same, surface
from releases import RELEASES, before, facts_of, load_cases

import cbmframe


@contextlib.contextmanager
def among_files():
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        write_files(Path(folder))
        yield


def write_compact(path, entries):
    compact = json.JSONEncoder(separators=(",", ":")).encode
    lines = ",\n".join(f"{compact(key)}:{compact(value)}" for key, value in entries.items())
    path.write_text(f"{{\n{lines}\n}}\n")


def write_samples(release):
    with among_files():
        for name, monitor in import_module(release.cases).samples().items():
            path = SAVED / f"version{release.saved_format}_{name}.json"
            if not path.exists():
                monitor.save(path)


def news(facts, earlier):
    return {k: v for k, v in facts.items() if k not in earlier or not same(v, earlier[k])}


def freeze_release():
    version = cbmframe.__version__
    if version not in RELEASES:
        raise SystemExit(f"Facts come from {' or '.join(RELEASES)}, and this is {version}.")
    cases, on_import = load_cases(version), set(USED)
    write_samples(RELEASES[version])
    USED.intersection_update(on_import)  # writing the samples is no case
    earlier = facts_of(before(version))
    with among_files():
        facts = {name: news(record(run())[0], earlier.get(name, {})) for name, run in cases.items()}
    folder = FROZEN / version
    folder.mkdir(exist_ok=True)
    write_compact(folder / "facts.json", {name: each for name, each in facts.items() if each})
    write_compact(folder / "surface.json", surface())
    (folder / "exercised.json").write_text(json.dumps(sorted(USED), indent=0) + "\n")


def freeze_wording(patterns):
    cases = load_cases().items()
    wording = frozen("wording")
    with among_files():
        for name, case in cases:
            if any(fnmatchcase(name, each) for each in patterns):
                wording[name] = record(case())[1]
    text = json.dumps({name: wording[name] for name, _ in cases if wording.get(name)}, indent=0)
    (FROZEN / "wording.json").write_text(text + "\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("what", choices=["wording", "release"])
    parser.add_argument("cases", nargs="*", default=["*"], help="for wording: patterns of names")
    arguments = parser.parse_args()
    if arguments.what == "wording":
        freeze_wording(arguments.cases)
    else:
        freeze_release()
    print(f"Frozen from {Path(cbmframe.__file__).parent}")
