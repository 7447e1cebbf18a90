"""The `cbmframe` command. Nothing here loads a numerical library until an analysis runs."""

import sys
from collections.abc import Sequence

from cbmframe import __version__
from cbmframe.cli import analyses, monitor
from cbmframe.cli.options import as_flags
from cbmframe.cli.output import delivered, tell
from cbmframe.cli.parser import Parser
from cbmframe.errors import CbmError

__all__ = ["main"]

_INPUT_ERROR = 2
# What a shell reports for SIGINT and SIGPIPE.
_INTERRUPTED, _PIPE_CLOSED = 130, 141

_EXAMPLES = """\
examples:
  cbmframe anova toothgrowth.csv "len ~ dose"
  cbmframe directional sleep.csv "extra ~ drug" --paired patient
  cbmframe compound mendel.csv "plants ~ genotype | trait" --expected share
  cbmframe monitor add study.json monday.csv

`cbmframe COMMAND --help` lists a command's options."""


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status: 0 whatever the verdict, 2 for bad input."""
    try:
        return _run(sys.argv[1:] if argv is None else argv)
    except CbmError as error:
        tell(f"cbmframe: error: {as_flags(str(error))}")
        return _INPUT_ERROR
    except KeyboardInterrupt:
        return _INTERRUPTED
    except BrokenPipeError:
        return _PIPE_CLOSED


def _run(argv: Sequence[str]) -> int:
    parser = _parser()
    with delivered():
        try:
            arguments = parser.parse(argv or ["--help"])
        except SystemExit:  # after --help or --version; errors are CbmErrors
            return 0
    return arguments.run(arguments) or 0


def _parser() -> Parser:
    parser = Parser(
        prog="cbmframe",
        description="Lower, equal, higher or undecided: tests with bounded Type I and Type II\n"
        "error rates, from a file and a formula.",
        epilog=_EXAMPLES,
    )
    parser.add_argument("--version", action="version", version=f"cbmframe {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    analyses.add_commands(commands)
    monitor.add_command(commands)
    return parser
