"""The commands that fit one file: anova, directional and compound."""

from argparse import Namespace
from typing import Any, NamedTuple

import cbmframe
from cbmframe.cli import options, output


class _Command(NamedTuple):
    estimator: str
    purpose: str
    formulas: str
    examples: str


_COMMANDS = {
    "anova": _Command(
        "Anova",
        "compare the means of several groups",
        """\
  y ~ group                  compare the groups' means of y
  y ~ group + block + age    the same, adjusted for further columns
  y ~ a * b                  each factor's means, and their interaction
  y ~ group | gene           one analysis for each gene, in one family
  y1 + y2 ~ group            several outcomes in one family""",
        """\
  cbmframe anova toothgrowth.csv "len ~ dose" --min-effect 3 --plot len.png
  cbmframe anova trial.xlsx "score ~ arm" --order low,mid,high
  cbmframe anova trial.csv "score ~ arm" --control placebo --format csv""",
    ),
    "directional": _Command(
        "DirectionalTest",
        "test one mean, two groups or pairs, once or thousands of times",
        """\
  y ~ 1                      the mean of y against --null
  y ~ group                  the second of two groups against the first
  y ~ group | gene           one test for each gene, in one family
  y1 + y2 ~ group            several outcomes in one family""",
        """\
  cbmframe directional sleep.csv "extra ~ drug" --paired patient
  cbmframe directional jars.csv "grams ~ 1" --null 500 --min-effect 2
  cbmframe directional rna.parquet "log2(x) ~ arm | gene" --format csv""",
    ),
    "compound": _Command(
        "CompoundTest",
        "test category counts for independence, or against shares or a law",
        """\
  count ~ category | class   one row for each count
  ~ category | class         one row for each observation
  a + b + c ~ class          one column of counts for each category""",
        """\
  cbmframe compound students.csv "Freq ~ Eye | Hair" --expected independence
  cbmframe compound mendel.csv "plants ~ genotype | trait" --expected share
  cbmframe compound votes.csv "yes + no ~ district" --expected yes=0.6,no=0.4
  cbmframe compound rolls.csv "~ face | die" --statistic likelihood-ratio""",
    ),
}


def add_commands(commands: Any) -> None:
    """Add the three commands to the main parser's subparsers."""
    for name, command in _COMMANDS.items():
        parser = commands.add_parser(
            name,
            help=command.purpose,
            usage="%(prog)s FILE FORMULA [options]",
            description=f"{command.purpose.capitalize()}.\n\nformulas:\n{command.formulas}",
            epilog=f"examples:\n{command.examples}\n\nLists and mappings may also be JSON.",
        )
        parser.add_argument(
            "file",
            metavar="FILE",
            help="CSV, Excel, Parquet, SPSS and others, or - for standard input",
        )
        parser.add_argument("formula", metavar="FORMULA", help="in quotes; see above")
        output.add_output_options(parser)
        options.add_estimator_options(parser, name)
        options.add_file_options(parser)
        parser.set_defaults(run=_run, command=name)


def _run(arguments: Namespace) -> None:
    kind = getattr(cbmframe, _COMMANDS[arguments.command].estimator)
    estimator = kind(arguments.formula, **options.estimator_options(arguments, arguments.command))
    output.show(estimator.fit(arguments.file, **options.file_options(arguments)), arguments)
