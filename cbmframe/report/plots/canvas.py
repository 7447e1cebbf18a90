"""What every plot shares: its axes, safe text, and the look of each decision."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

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


class Panel(NamedTuple):
    """A picture that is yet to be given its axes, and the inches that it needs."""

    size: tuple[float, float]
    draw: Callable[["Axes"], None]


MOST_PANELS, PANELS_ACROSS, MOST_LINES = 12, 3, 12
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
    from matplotlib.layout_engine import ConstrainedLayoutEngine

    return plt.figure(figsize=size, layout=ConstrainedLayoutEngine(w_pad=0.08, h_pad=0.08))


def new_grid(sizes: Sequence[tuple[float, float]], across: int = PANELS_ACROSS) -> list["Axes"]:
    """Axes of a new figure, in even rows, each with room for the largest of `sizes`."""
    rows = -(-len(sizes) // across)
    columns, (width, height) = -(-len(sizes) // rows), map(max, zip(*sizes, strict=True))
    figure = new_figure((width * columns, height * rows))
    return [plain(figure.add_subplot(rows, columns, at + 1)) for at in range(len(sizes))]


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
    from matplotlib import rcParams

    text = visible(text) if width is None else "\n".join(wrap(visible(text), width))
    # Where dollars start no mathematics, matplotlib would show the backslashes too.
    is_markup = rcParams["text.parse_math"] or rcParams["text.usetex"]
    return text.replace("$", r"\$") if is_markup else text


def tick_labels(labels: Sequence[str], width: int = 24, lines: int = 2) -> list[str]:
    """Literal labels of about `lines` lines at most. Different labels stay different."""
    short = shortened([visible(label) for label in labels], width * lines)
    return [literal(label, width) for label in short]


def point_style(decision: str) -> dict[str, Any]:
    """Keywords for `Axes.plot` that draw points of one decision. Undecided ones are hollow."""
    style = STYLES[decision]
    face = "none" if decision == "undecided" else style.color
    return {"marker": style.marker, "color": style.color, "markerfacecolor": face, "linestyle": ""}


def legend_below(
    ax: "Axes", handles: Sequence[Any] | None = None, columns: int = 4, title: str | None = None
) -> None:
    """Put the legend under the x label, where it hides no data. Label the axis first."""
    from matplotlib.transforms import offset_copy

    handles = ax.get_legend_handles_labels()[0] if handles is None else handles
    if not handles:
        return
    tick_lines = max((each.get_text().count("\n") for each in ax.get_xticklabels()), default=0)
    drop = 1.2 * ax.xaxis.label.get_fontproperties().get_size_in_points()
    drop *= 2.8 + tick_lines + ax.get_xlabel().count("\n")
    figure: Any = ax.figure
    is_first = ax.get_legend() is None
    legend = ax.legend(
        handles=handles,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=offset_copy(ax.transAxes, figure, y=-drop, units="points"),
        ncols=columns,
        frameon=False,
        fontsize="small",
        title=title,
        title_fontsize="small",
        columnspacing=1.2,
        handletextpad=0.5,
    )
    if is_first and figure.get_layout_engine() is None:
        box = legend.get_window_extent()
        _make_room(ax, max(box.height, 3 - box.y0) / figure.bbox.height)


def _make_room(ax: "Axes", height: float) -> None:
    """Give up the bottom of the axes' own space, in a figure that will not rearrange itself."""
    box = ax.get_position()
    height = min(height, box.height / 3)
    ax.set_position((box.x0, box.y0 + height, box.width, box.height - height))
    ax.set_in_layout(True)  # so that a later tight_layout() still sees it


def ratio_axis(ax: "Axes") -> None:
    """Make the x axis logarithmic, with its ticks written as plain ratios."""
    from matplotlib.ticker import Locator, MaxNLocator, NullLocator

    class Ratios(Locator):
        def __call__(self) -> list[float]:
            low, high = sorted(ax.get_xlim())
            if high < 4 * low:
                return list(MaxNLocator(6, steps=[1, 2, 2.5, 5, 10]).tick_values(low, high))
            steps = (
                (1, 1.5, 2, 3, 5, 7) if high < 12 * low else (1, 2, 5) if high < 300 * low else (1,)
            )
            powers = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
            return [
                step * 10.0**power for power in powers[:: len(powers) // 9 + 1] for step in steps
            ]

    ax.set_xscale("log")
    ax.xaxis.set_major_locator(Ratios())
    ax.xaxis.set_minor_locator(NullLocator())
    ax.xaxis.set_major_formatter("{x:g}")


def heading(ax: "Axes", text: str) -> None:
    """Say what the marks are, above the axes."""
    ax.set_title(text, fontsize="medium")


def ink() -> Any:
    """The colour of neutral marks, which follows the user's style as text does."""
    from matplotlib import rcParams

    return rcParams["text.color"]


def guide_style(dashed: bool = False) -> dict[str, Any]:
    """Keywords for a reference line: solid at the null, and dashed at the minimum effect."""
    style = {"color": ink(), "linewidth": 0.8, "zorder": 1.5}
    return style | {"linestyle": (0, (4, 3)), "label": "minimum effect"} if dashed else style
