"""The commands: most fit one file, and monitor follows a study."""

from argparse import ArgumentParser, Namespace
from typing import Any, NamedTuple, TypeAlias

import cbmframe
from cbmframe.cli import options, output, values
from cbmframe.errors import CbmError, FileError, OptionError, flag, quoted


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
    "model": _Command(
        "Model",
        "fit a linear, mixed, logistic or Poisson model, and decide its terms",
        """\
  y ~ a * b + block          labels or C(x) are a factor, and a number a slope
  y ~ a * b + (1 | block/a)  random intercepts, here those of a split plot
  y ~ x + (x | id)           random slopes
  y ~ a * t + us(t | id)     repeated measures, with any covariance among visits
  y1 + y2 ~ a | site         several outcomes, and a model for each site""",
        """\
  cbmframe model oats.csv "yield ~ variety * C(nitrogen) + (1 | block/variety)"
  cbmframe model looms.csv "breaks ~ wool * tension" --compare "wool | tension"
  cbmframe model looms.csv "breaks ~ wool * tension" --table terms""",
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


_STILL_RUNNING = 3
_OTHER_KIND = {
    "update": "has planned looks. Give all the rows so far to `cbmframe monitor look`.",
    "look": "has no planned looks. Give only the new rows to `cbmframe monitor add`.",
}
_AnyMonitor: TypeAlias = "cbmframe.Monitor | cbmframe.InterimMonitor"

_EXAMPLES = """\
examples:
  cbmframe monitor create directional study.json "paid ~ arm" \\
      --order old,new --min-effect 0.02
  cbmframe monitor add study.json monday.csv
  cbmframe monitor status study.json --plot path.png
  cbmframe monitor create directional trial.json "score ~ arm + before" \\
      --total 400 --looks 5 --min-effect 2
  cbmframe monitor look trial.json all_so_far.csv"""


def add_commands(commands: Any) -> None:
    """Add the commands to the main parser's subparsers."""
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
        output.add_output_options(parser, ("terms", "variances") if name == "model" else ())
        options.add_estimator_options(parser, name)
        options.add_file_options(parser)
        parser.set_defaults(run=_run, command=name)
    _add_monitor(commands)


def _estimator(arguments: Namespace, settings: dict[str, Any]) -> Any:
    return getattr(cbmframe, _COMMANDS[arguments.command].estimator)(arguments.formula, **settings)


def _run(arguments: Namespace) -> None:
    estimator = _estimator(arguments, options.estimator_options(arguments, arguments.command))
    output.show(estimator.fit(arguments.file, **options.file_options(arguments)), arguments)


def _add_monitor(commands: Any) -> None:
    parser = commands.add_parser(
        "monitor",
        help="follow a running study, at planned looks or as files of new rows come",
        description="Follow a running study. Its error bounds hold however often you look.",
        epilog=_EXAMPLES,
    )
    actions = parser.add_subparsers(title="actions", metavar="ACTION", required=True)
    _add_create(actions)

    add = _action(actions, "add", "add a file of new rows, save, and show the result")
    add.add_argument("file", metavar="FILE", help="the new rows in order of arrival; - for stdin")
    add.add_argument(
        "--allow-repeat",
        action="store_true",
        help="take the file even though an earlier one held the same rows",
    )
    _add_reporting(add)
    options.add_file_options(add)
    add.set_defaults(run=_add)

    look = _action(actions, "look", "take a planned look at all the rows so far, and save")
    look.add_argument("file", metavar="FILE", help="every row so far; - for stdin")
    look.add_argument("--final", action="store_true", help="end the study with this look")
    _add_reporting(look)
    options.add_file_options(look)
    look.set_defaults(run=_look)

    status = _action(actions, "status", "show the result so far")
    _add_reporting(status)
    status.set_defaults(run=_status)


def _action(actions: Any, name: str, purpose: str) -> ArgumentParser:
    parser = actions.add_parser(name, help=purpose, description=f"{purpose.capitalize()}.")
    parser.add_argument("monitor", metavar="MONITOR", help="the monitor's file, such as study.json")
    return parser


def _add_create(actions: Any) -> None:
    create = actions.add_parser("create", help="save a new monitor", epilog=_EXAMPLES)
    kinds = create.add_subparsers(title="analyses", metavar="ANALYSIS", required=True)
    for kind in ("anova", "directional", "model"):
        parser = _action(kinds, kind, f"save a new monitor, with the options of `cbmframe {kind}`")
        parser.usage = "%(prog)s MONITOR FORMULA [options]"
        parser.add_argument("formula", metavar="FORMULA", help='in quotes, such as "y ~ group"')
        options.add_options(parser, "planned looks at all the rows so far", options.LOOKS)
        if kind != "model":
            options.add_options(parser, "or sampling, with files of new rows", options.SAMPLING)
        output.add_output_options(parser)
        options.add_estimator_options(parser, kind)
        parser.set_defaults(run=_create, command=kind, check=False)


def _add_reporting(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--check",
        action="store_true",
        help=f"exit with status {_STILL_RUNNING} while sampling must continue",
    )
    output.add_output_options(parser)


def _create(arguments: Namespace) -> int:
    from cbmframe.monitoring import storage

    path = storage.path_of(arguments.monitor)
    settings = options.estimator_options(arguments, arguments.command)
    settings["order"] = values.as_in_a_file(settings.get("order"))
    monitor = _started(_estimator(arguments, settings), arguments)
    with storage.turn_at(path):
        if path.exists():
            raise FileError(
                f"{quoted(arguments.monitor)} already exists, and was left as it is. Add rows to "
                "it with `cbmframe monitor add` or `look`, or choose another name."
            )
        monitor.save(path)
    return _report_saved(monitor, arguments, "The monitor was created")


def _started(estimator: Any, arguments: Namespace) -> _AnyMonitor:
    looks, sampling = (options.given(arguments, each) for each in (options.LOOKS, options.SAMPLING))
    if not looks and arguments.command != "model":
        return estimator.sequential(**sampling)
    if "total" not in looks:
        raise OptionError("Planned looks need --total: the units planned, in all groups together.")
    if sampling:
        raise OptionError(
            f"{flag(next(iter(sampling)))} is for a monitor that takes new rows, and "
            "--total for planned looks. Leave one of them out."
        )
    return estimator.interim(**looks)


def _add(arguments: Namespace) -> int:
    monitor = _changed(arguments, "update", allow_repeat=arguments.allow_repeat)
    return _report_saved(monitor, arguments, "The rows were added, so do not add them again")


def _look(arguments: Namespace) -> int:
    monitor = _changed(arguments, "look", final=arguments.final)
    return _report_saved(monitor, arguments, "The look was taken")


def _changed(arguments: Namespace, method: str, **keywords: bool) -> _AnyMonitor:
    """Load, give the file to a method, and save, while no other process does."""
    from cbmframe.monitoring import storage

    path = storage.path_of(arguments.monitor)
    if not path.is_file():
        cbmframe.load(path)  # refuses, before a lock is left beside a mistyped name
    with storage.turn_at(path):
        monitor = cbmframe.load(path)
        if not hasattr(monitor, method):
            raise OptionError(f"{quoted(arguments.monitor)} {_OTHER_KIND[method]}")
        getattr(monitor, method)(arguments.file, **keywords, **options.file_options(arguments))
        monitor.save(path)
    return monitor


def _status(arguments: Namespace) -> int:
    return _report(cbmframe.load(arguments.monitor), arguments)


def _report_saved(monitor: _AnyMonitor, arguments: Namespace, done: str) -> int:
    """Any other error leaves the file as it was, so one that follows a save must say so."""
    try:
        return _report(monitor, arguments)
    except CbmError as error:
        raise FileError(f"{error} {done}. `cbmframe monitor status` shows the result.") from None


def _report(monitor: _AnyMonitor, arguments: Namespace) -> int:
    output.show(monitor.result, arguments)
    return _STILL_RUNNING if arguments.check and not monitor.done else 0
