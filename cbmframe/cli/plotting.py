"""--plot: drawing a result into a file, with no screen."""

import os
import sys
import warnings
from argparse import ArgumentTypeError
from pathlib import Path
from typing import Any

from cbmframe.errors import FileError, quoted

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


def save_plot(result: Any, path: Path) -> list[str]:
    """Draw and save the result's plot, and return what matplotlib warned of, as notes."""
    import matplotlib.pyplot as plt
    from matplotlib.font_manager import get_font_names

    installed = set(get_font_names())
    fonts = [*plt.rcParams["font.family"], *(f for f in _FALLBACK_FONTS if f in installed)]
    with plt.rc_context({"font.family": fonts}), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        figure = result.plot().figure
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
