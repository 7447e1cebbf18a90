"""The monitor command: create a saved monitor, add files of new rows to it, and show it."""

from argparse import ArgumentParser, Namespace, _SubParsersAction
from typing import TypeAlias

import cbmframe
from cbmframe.cli import options, output, values
from cbmframe.cli.parser import Parser
from cbmframe.errors import CbmError, FileError, quoted

_ESTIMATORS = {"anova": "Anova", "directional": "DirectionalTest"}
_STILL_RUNNING = 3

_Commands: TypeAlias = "_SubParsersAction[Parser]"

_EXAMPLES = """\
examples:
  cbmframe monitor create directional study.json "paid ~ arm" \\
      --order old,new --min-effect 0.02
  cbmframe monitor add study.json monday.csv
  cbmframe monitor status study.json --plot path.png"""


def add_command(commands: _Commands) -> None:
    """Add the command to the main parser's subparsers."""
    parser = commands.add_parser(
        "monitor",
        help="follow a running study, adding files of new rows as they come",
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

    status = _action(actions, "status", "show the result so far")
    _add_reporting(status)
    status.set_defaults(run=_status)


def _action(actions: _Commands, name: str, purpose: str) -> ArgumentParser:
    parser = actions.add_parser(name, help=purpose, description=f"{purpose.capitalize()}.")
    parser.add_argument("monitor", metavar="MONITOR", help="the monitor's file, such as study.json")
    return parser


def _add_create(actions: _Commands) -> None:
    create = actions.add_parser("create", help="save a new monitor", epilog=_EXAMPLES)
    kinds = create.add_subparsers(title="analyses", metavar="ANALYSIS", required=True)
    for kind in _ESTIMATORS:
        parser = _action(kinds, kind, f"save a new monitor, with the options of `cbmframe {kind}`")
        parser.usage = "%(prog)s MONITOR FORMULA [options]"
        parser.add_argument("formula", metavar="FORMULA", help='in quotes, such as "y ~ group"')
        options.add_options(parser, "sampling", options.SAMPLING)
        output.add_output_options(parser)
        options.add_estimator_options(parser, kind)
        parser.set_defaults(run=_create, kind=kind, check=False)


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
    settings = options.estimator_options(arguments, arguments.kind)
    settings["order"] = values.as_in_a_file(settings.get("order"))
    estimator = getattr(cbmframe, _ESTIMATORS[arguments.kind])(arguments.formula, **settings)
    monitor = estimator.sequential(**options.given(arguments, options.SAMPLING))
    with storage.turn_at(path):
        if path.exists():
            raise FileError(
                f"{quoted(arguments.monitor)} already exists, and was left as it is. Add rows to "
                "it with `cbmframe monitor add`, or choose another name."
            )
        monitor.save(path)
    return _report_saved(monitor, arguments, "The monitor was created")


def _add(arguments: Namespace) -> int:
    from cbmframe.monitoring import storage

    path = storage.path_of(arguments.monitor)
    if not path.is_file():
        cbmframe.load(path)  # refuses, before a lock is left beside a mistyped name
    with storage.turn_at(path):
        monitor = cbmframe.load(path)
        reading = options.file_options(arguments)
        monitor.update(arguments.file, allow_repeat=arguments.allow_repeat, **reading)
        monitor.save(path)
    return _report_saved(monitor, arguments, "The rows were added, so do not add them again")


def _status(arguments: Namespace) -> int:
    return _report(cbmframe.load(arguments.monitor), arguments)


def _report_saved(monitor: "cbmframe.Monitor", arguments: Namespace, done: str) -> int:
    """Any other error leaves the file as it was, so one that follows a save must say so."""
    try:
        return _report(monitor, arguments)
    except CbmError as error:
        raise FileError(f"{error} {done}. `cbmframe monitor status` shows the result.") from None


def _report(monitor: "cbmframe.Monitor", arguments: Namespace) -> int:
    output.show(monitor.result, arguments)
    return _STILL_RUNNING if arguments.check and not monitor.done else 0
