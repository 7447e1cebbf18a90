"""Freeze the outputs of the cases.

Wording may improve. After changing it, freeze it from the current code and read the diff:

    python tests/release/freeze.py wording

Facts come only from release 0.1.0. After adding a case, run these from the checkout's root, and
then the command above:

    mkdir -p build/release && git archive b2ecbed cbmframe | tar -x -C build/release
    PYTHONPATH=build/release python tests/release/freeze.py release

That also writes any saved monitor that is missing. A result that was wrong in 0.1.0 is not frozen
anew: list it in CORRECTED, in test_release.py.
"""

import argparse
import contextlib
import json
import tempfile
from pathlib import Path

from release_cases import CASES, write_monitors
from release_data import SAVED, write_files
from release_record import FROZEN, USED, record, surface

import cbmframe


@contextlib.contextmanager
def among_files():
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        write_files(Path(folder))
        yield


def write_compact(name, entries):
    compact = json.JSONEncoder(separators=(",", ":")).encode
    lines = ",\n".join(f"{compact(key)}:{compact(value)}" for key, value in entries.items())
    (FROZEN / f"{name}.json").write_text(f"{{\n{lines}\n}}\n")


def freeze_release():
    if cbmframe.__version__ != "0.1.0":
        raise SystemExit(f"Facts come from 0.1.0, and this is {cbmframe.__version__}.")
    on_import = set(USED)
    with among_files():
        write_monitors(SAVED)
    USED.intersection_update(on_import)  # writing the samples is no case
    with among_files():
        write_compact("facts", {name: record(case())[0] for name, case in CASES.items()})
    write_compact("surface", surface())
    (FROZEN / "exercised.json").write_text(json.dumps(sorted(USED), indent=0) + "\n")


def freeze_wording():
    with among_files():
        wording = {name: record(case())[1] for name, case in CASES.items()}
    text = json.dumps({name: each for name, each in wording.items() if each}, indent=0)
    (FROZEN / "wording.json").write_text(text + "\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("what", choices=["wording", "release"])
    {"wording": freeze_wording, "release": freeze_release}[parser.parse_args().what]()
    print(f"Frozen from {Path(cbmframe.__file__).parent}")
