"""Rerun the settings of the two CBM papers, and print their figures beside ours.

    python examples/reproduce_papers.py                     # every table, roughly
    python examples/reproduce_papers.py anova-2 --precise   # one table, precisely

The published figures are in papers/published/, with their sources. docs/validation.md
sums up.
"""

import argparse
import functools
from collections.abc import Sequence

from papers import anova, pairs_fixed, pairs_sequential, power
from papers.study import Effort

QUICK_RUNS, PRECISE_RUNS = 100, 10_000
TABLES = {
    "pairs-6.1": pairs_fixed.table_6_1,
    "pairs-6.2": pairs_sequential.table_6_2,
    "pairs-6.3": pairs_sequential.table_6_3,
    "pairs-6.4": pairs_sequential.table_6_4,
    "pairs-a1": pairs_fixed.table_a1,
    "divergence": pairs_fixed.divergence,
    "shared-multipliers": pairs_fixed.shared_multipliers,
    "reused-multipliers": pairs_sequential.reused_multipliers,
    "anova-multipliers": anova.multipliers,
    **{f"anova-{number}": functools.partial(anova.table, number) for number in range(1, 7)},
    "wald": anova.sample_sizes,
    "hayter": power.hayter,
    "monotone": power.monotone,
}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"any of {', '.join(TABLES)}")
    parser.add_argument(
        "--precise",
        action="store_true",
        help=f"simulate {PRECISE_RUNS:,} studies for each figure, in place of {QUICK_RUNS}",
    )
    parser.add_argument("--seed", type=int, default=0, help="for the simulations (default: 0)")
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.tables if name.lower() not in TABLES]:
        parser.error(f"there is no table {unknown[0]!r}. Choose from {', '.join(TABLES)}.")
    effort = Effort(PRECISE_RUNS if options.precise else QUICK_RUNS, options.seed)
    if not options.precise:
        print("A quick run: exact figures are final, and simulated ones rough. See --precise.\n")
    for name in options.tables or TABLES:
        print(TABLES[name.lower()](effort), flush=True)


if __name__ == "__main__":
    main()
