"""Time cbmframe and each peer in one run, and print the ratios as a Markdown table."""

import argparse
import os
import platform
import sys
from importlib import import_module
from importlib.metadata import version
from pathlib import Path

from benchmarks.harness import Figure

TOPICS = sorted(
    path.stem for path in Path(__file__).parent.glob("[a-z]*.py") if path.stem != "harness"
)
LIBRARIES = ("numpy", "scipy", "pandas", "polars", "numba", "statsmodels", "pingouin")


def amount(value: float, unit: str) -> str:
    """A cost to three digits, in a unit that suits it."""
    if unit == "s" and value < 1:
        value, unit = value * 1000, "ms"
    return f"{value:,.0f} {unit}" if value >= 100 else f"{value:.3g} {unit}"


def row(figure: Figure) -> str:
    """One line of the table."""
    ratio = figure.ours / figure.theirs
    costs = (amount(value, figure.unit) for value in (figure.ours, figure.theirs))
    cells = (figure.work, figure.peer, *costs, f"{ratio:.2g}")
    return "| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |"


def main() -> int:
    """Exit with 1 if a ratio exceeds its budget."""
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("topics", nargs="*", help=f"any of {', '.join(TOPICS)}; by default all")
    topics = parser.parse_args().topics or TOPICS
    if unknown := set(topics) - set(TOPICS):
        parser.error(f"unknown topic {min(unknown)!r}; choose from {', '.join(TOPICS)}")
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    print(", ".join(f"{name} {version(name)}" for name in LIBRARIES), end="\n\n")
    print("| Work | Peer | Ours | Peer's | Ratio |")
    print("|---|---|--:|--:|--:|")
    missed = []
    for topic in topics:
        for figure in import_module(f"benchmarks.{topic}").run():
            print(row(figure), flush=True)
            missed += [figure] * figure.missed
    for figure in missed:
        print(f"Over its budget of {figure.required:g}: {figure.work}", file=sys.stderr)
    return int(bool(missed))


if __name__ == "__main__":
    sys.exit(main())
