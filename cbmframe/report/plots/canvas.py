"""What every plot shares: its axes, safe text, and the look of each decision."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from cbmframe.errors import CbmError, OptionError
from cbmframe.report.characters import shortened, visible, wrap

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Style:
    """How a decision is drawn. Marker, line and hatch each tell it apart without colour."""

    marker: str
    color: str
    linestyle: Any
    hatch: str


# Okabe and Ito's colours, which stay distinct under colour blindness.
STYLES = {
    "lower": Style("v", "#0072B2", "--", "\\\\\\"),
    "equal": Style("s", "#009E73", "-.", "..."),
    "higher": Style("^", "#D55E00", "-", "///"),
    "undecided": Style("o", "#777777", ":", ""),
}


def require_matplotlib() -> None:
    """Say how to install matplotlib if it is missing."""
    try:
        import matplotlib  # noqa: F401
    except ImportError:
        raise CbmError(
            "Plots need matplotlib, which is in cbmframe's 'plot' extra. "
            "Install it with: python -m pip install matplotlib"
        ) from None


def new_figure(size: tuple[float, float]) -> "Figure":
    """An empty pyplot figure of `size` inches, which makes room for its own labels."""
    require_matplotlib()
    import matplotlib.pyplot as plt

    return plt.figure(figsize=size, layout="constrained")


def axes_for(ax: "Axes | None", size: tuple[float, float] = (6.4, 4.0)) -> "Axes":
    """The caller's axes, or those of a new figure of `size` inches."""
    if ax is None:
        return plain(new_figure(size).add_subplot())
    require_matplotlib()
    from matplotlib.axes import Axes

    if not isinstance(ax, Axes):
        raise OptionError(
            f"ax must be one matplotlib Axes, not {type(ax).__name__}. "
            "Make one with `figure, ax = plt.subplots()`."
        )
    return ax


def plain(ax: "Axes") -> "Axes":
    """Take the top and right lines off axes of our own making."""
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def literal(text: str, width: int | None = None) -> str:
    """Text from the data as matplotlib should show it, in lines of at most `width` characters."""
    lines = [visible(text)] if width is None else wrap(visible(text), width)
    return "\n".join(lines).replace("$", r"\$")


def tick_labels(labels: Sequence[str], width: int = 24, lines: int = 2) -> list[str]:
    """Literal labels of about `lines` lines at most. Different labels stay different."""
    short = shortened([visible(label) for label in labels], width * lines)
    return [literal(label, width) for label in short]


def point_style(decision: str) -> dict[str, Any]:
    """Keywords for `Axes.plot` that draw points of one decision. Undecided ones are hollow."""
    style = STYLES[decision]
    face = "none" if decision == "undecided" else style.color
    return {"marker": style.marker, "color": style.color, "markerfacecolor": face, "linestyle": ""}


def legend_below(ax: "Axes", handles: Sequence[Any] | None = None, columns: int = 4) -> None:
    """Put the legend under the x label, where it hides no data."""
    from matplotlib.transforms import offset_copy

    handles = ax.get_legend_handles_labels()[0] if handles is None else handles
    if handles:
        ax.legend(
            handles=handles,
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            bbox_transform=offset_copy(ax.transAxes, ax.figure, y=-36, units="points"),  # type: ignore[arg-type]
            ncols=columns,
            frameon=False,
            fontsize="small",
            columnspacing=1.2,
            handletextpad=0.5,
        )


def ink() -> Any:
    """The colour of neutral marks, which follows the user's style as text does."""
    from matplotlib import rcParams

    return rcParams["text.color"]
