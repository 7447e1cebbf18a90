"""Writing a result in the chosen format, on any console, and its plot with no screen."""

import contextlib
import os
import sys
import warnings
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, cast

from cbmframe.cli.advice import for_shell
from cbmframe.errors import FileError, OptionError, quoted
from cbmframe.report.characters import visible
from cbmframe.report.summary import FORMATS, Summary, render

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from cbmframe.results.base import Result


def add_output_options(parser: ArgumentParser, tables: tuple[str, ...] = ()) -> None:
    """Add --format, --detail and --plot; and --table, where the result has further `tables`."""
    group = parser.add_argument_group("output")
    group.add_argument(
        "--format",
        choices=(*FORMATS, "csv", "json"),
        default="text",
        metavar="FORMAT",
        help=f"the summary as {', '.join(FORMATS)} (default: text), "
        "or every row unrounded as csv or json",
    )
    group.add_argument(
        "--detail", action="store_true", help="add standard errors, posteriors and every note"
    )
    group.add_argument(
        "--plot", type=plot_path, metavar="FILE", help="also save a plot: .png, .pdf or .svg"
    )
    parser.set_defaults(table=None)
    if tables:
        text = f"write only this table, as csv: {' or '.join(tables)}"
        group.add_argument("--table", choices=tables, metavar="NAME", help=text)


def show(result: "Result", arguments: Namespace) -> None:
    """Save the plot if one was asked for, and then print the result."""
    form = "csv" if arguments.table else arguments.format
    if arguments.format not in ("text", form):
        raise OptionError(
            f"--table writes csv. Leave it out, as {arguments.format} has all tables."
        )
    if arguments.plot is not None:
        for note in save_plot(result, arguments.plot):
            tell(f"Note: {note}")
    if form == "text":
        write(str(respelt(result.summary(arguments.detail))))
    else:
        write(_document(result, form, arguments), portable=True)
    if form == "csv":
        for note in result.notes:
            tell(f"Note: {for_shell(note)}")


def respelt(summary: Summary) -> Summary:
    """With its advice written for a shell."""
    paragraphs, notes = (tuple(map(for_shell, x)) for x in (summary.paragraphs, summary.notes))
    return replace(summary, paragraphs=paragraphs, notes=notes)


def _document(result: "Result", form: str, arguments: Namespace) -> str:
    from cbmframe.results.base import csv_of, json_of

    if form == "csv":
        return csv_of(result, arguments.table)
    if form == "json":
        return json_of(result, respelt)
    text = render(respelt(result.summary(arguments.detail)), form)
    # A fragment of HTML declares no encoding.
    return text.encode("ascii", "xmlcharrefreplace").decode() if form == "html" else text


def write(text: str, *, portable: bool = False) -> None:
    """Print in the console's encoding. A portable document goes to a file or pipe as UTF-8."""
    stream = sys.stdout
    if stream is None:
        return
    with delivered():
        if portable and hasattr(stream, "buffer") and not stream.isatty():
            stream.flush()
            rest = memoryview(f"{text}\n".encode("utf-8", "backslashreplace"))
            while rest:  # unbuffered output may take only a part
                rest = rest[stream.buffer.write(rest) :]
        else:
            encoding = stream.encoding or "utf-8"
            print(text.encode(encoding, "backslashreplace").decode(encoding))


@contextlib.contextmanager
def delivered() -> Iterator[None]:
    """Flush what is printed inside, so that a full disk or a closed pipe shows itself now."""
    try:
        yield
        if sys.stdout is not None:
            sys.stdout.flush()
    except OSError as error:
        _discard_output()
        if isinstance(error, BrokenPipeError):
            raise
        raise FileError(f"The output could not be written: {error.strerror}.") from None


def tell(message: str) -> None:
    """Print one line on standard error."""
    if sys.stderr is not None:
        with contextlib.suppress(OSError):
            print(visible(message, sys.stderr.encoding or "utf-8"), file=sys.stderr, flush=True)


def _discard_output() -> None:
    """Drop what is still buffered, or Python would fail again when it flushes at exit."""
    with contextlib.suppress(OSError), open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), sys.stdout.fileno())


_SUFFIXES = (".png", ".pdf", ".svg", ".eps", ".jpg", ".jpeg", ".tif", ".tiff", ".webp")
# Tried, where installed, for the scripts that matplotlib's own font lacks.
_FALLBACK_FONTS = (
    "Noto Sans CJK JP",
    "Noto Sans CJK SC",
    "Arial Unicode MS",
    "Microsoft YaHei",
    "Yu Gothic",
    "Malgun Gothic",
    "Nirmala UI",
)


def plot_path(text: str) -> Path:
    """Check the destination, and that matplotlib is there, before any long analysis."""
    from cbmframe.report.plots.canvas import require_matplotlib

    path = Path(os.path.expanduser(text))
    if path.suffix.lower() not in _SUFFIXES:
        raise ArgumentTypeError(f"needs a name that ends in .png, .pdf or .svg, not {quoted(text)}")
    if not os.path.isdir(path.parent):
        raise ArgumentTypeError(f"cannot write {quoted(text)}: its folder does not exist")
    if os.path.isdir(path) or not os.access(path if os.path.exists(path) else path.parent, os.W_OK):
        raise ArgumentTypeError(f"cannot write {quoted(text)}: it is a folder, or is read-only")
    if "matplotlib" not in sys.modules:
        os.environ["MPLBACKEND"] = "agg"
    try:
        require_matplotlib()
    except ValueError as error:  # argparse would replace this message with its own
        raise ArgumentTypeError(f"cannot be used. {error}") from None
    return path


def save_plot(result: "Result", path: Path) -> list[str]:
    """Draw and save the result's plot, and return what matplotlib warned of, as notes."""
    import matplotlib.pyplot as plt
    from matplotlib.font_manager import get_font_names

    installed = set(get_font_names())
    fonts = [*plt.rcParams["font.family"], *(f for f in _FALLBACK_FONTS if f in installed)]
    with plt.rc_context({"font.family": fonts}), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        figure = cast("Figure", result.plot().figure)
        try:
            figure.savefig(path, dpi=200)
        except OSError as error:
            raise FileError(
                f"The plot could not be written to {quoted(str(path))}: {error.strerror}."
            ) from None
        finally:
            plt.close(figure)
    messages = [str(each.message) for each in caught if each.category is UserWarning]
    if any(message.startswith("Glyph") for message in messages):
        return [
            "The plot's font lacks some characters of the labels. Name one that has them "
            "as font.family in a matplotlibrc file."
        ]
    return list(dict.fromkeys(messages))
