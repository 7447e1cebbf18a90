"""The `cbmframe` command. Nothing here loads a numerical library until an analysis runs."""

import argparse
import os
import re
import sys
from collections.abc import Sequence
from functools import partial
from typing import Any, NoReturn

from cbmframe import __version__
from cbmframe.cli.advice import for_shell
from cbmframe.cli.commands import add_commands
from cbmframe.cli.output import delivered, tell
from cbmframe.errors import CbmError, OptionError, listed, quoted, suggestion

__all__ = ["main"]

_INPUT_ERROR = 2
# What a shell reports for SIGINT and SIGPIPE.
_INTERRUPTED, _PIPE_CLOSED = 130, 141

_EXAMPLES = """\
examples:
  cbmframe anova toothgrowth.csv "len ~ dose"
  cbmframe model sleepstudy.csv "Reaction ~ Days + (Days | Subject)"
  cbmframe directional sleep.csv "extra ~ drug" --paired patient
  cbmframe compound mendel.csv "plants ~ genotype | trait" --expected share
  cbmframe monitor add study.json monday.csv

`cbmframe COMMAND --help` lists a command's options."""


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status: 0 whatever the verdict, 2 for bad input."""
    try:
        return _run(sys.argv[1:] if argv is None else argv)
    except CbmError as error:
        tell(f"cbmframe: error: {for_shell(str(error))}")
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


class Parser(argparse.ArgumentParser):
    """Raises an OptionError, with the nearest valid name, where argparse would print its usage."""

    def __init__(self, **settings: Any) -> None:
        layout = partial(argparse.RawDescriptionHelpFormatter, max_help_position=26, width=79)
        # An abbreviation that works today would break when an option is added.
        super().__init__(**{"allow_abbrev": False, "formatter_class": layout, **settings})
        self.set_defaults(parser=self)

    def parse(self, argv: Sequence[str]) -> argparse.Namespace:
        """The arguments, with `parser` set to the innermost command's parser."""
        if argv[0].startswith("-") and argv[0] not in self._option_string_actions:
            self._refuse(argv[:1])
        arguments, extra = self.parse_known_args(_attach_negatives(argv))
        if extra:
            arguments.parser._refuse(extra)
        return arguments

    def error(self, message: str) -> NoReturn:
        message = re.sub(r"^argument (\S+): ", r"\1 ", message).rstrip(".")
        if message.startswith("the following arguments are required"):
            message = f"{self.prog} needs {message.partition(': ')[2].replace(', ', ' and ')}"
        raise OptionError(f"{message}. See `{self.prog} --help`.")

    def _check_value(self, action: argparse.Action, value: Any) -> None:
        if action.choices is not None and value not in action.choices:
            name = action.option_strings[0] if action.option_strings else "The command"
            raise OptionError(
                f"{name} cannot be {quoted(value)}. {suggestion(value, action.choices)}"
            )

    def _refuse(self, extra: Sequence[str]) -> NoReturn:
        from difflib import get_close_matches

        flags = [each.partition("=")[0] for each in extra if re.match(r"--?[^\W\d]", each)]
        if not flags:
            advice = (
                "Give one file at a time"
                if all(map(os.path.isfile, extra))
                else "Put the formula in quotes, and separate a list's items with commas alone, "
                "as in a,b,c"
            )
            self.error(f"Too many arguments: {listed(extra)}. {advice}")
        valid = [flag[2:] for flag in self._option_string_actions if flag.startswith("--")]
        name = flags[0].lstrip("-").lower()
        nearest = [each for each in valid if each.startswith(name)]
        nearest = nearest or get_close_matches(name, valid, n=1, cutoff=0.65)
        message = f"{self.prog} has no option {quoted(flags[0])}"
        if not nearest:
            self.error(message)
        raise OptionError(f"{message}. Did you mean --{' or --'.join(nearest[:3])}?")


def _attach_negatives(argv: Sequence[str]) -> list[str]:
    """Join `--null -1e-3` and `--order -1,0,1`, whose values argparse would take for options."""
    joined: list[str] = []
    for each in argv:
        if joined and re.fullmatch(r"--[\w-]+", joined[-1]) and re.match(r"-\.?\d", each):
            joined[-1] += f"={each}"
        else:
            joined.append(each)
    return joined


def _parser() -> Parser:
    parser = Parser(
        prog="cbmframe",
        description="Lower, equal, higher or undecided: tests with bounded Type I and Type II\n"
        "error rates, from a file and a formula.",
        epilog=_EXAMPLES,
    )
    parser.add_argument("--version", action="version", version=f"cbmframe {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    add_commands(commands)
    return parser
