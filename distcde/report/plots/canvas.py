"""What all plots share: axes, colours, rows with names, and the user's text kept as text."""

from collections.abc import Callable, Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import MaxNLocator

from distcde.errors import InputError
from distcde.report.reading import shortened

# Gives the axes to draw on, from the height in inches that the plot would like. A plot calls it only once
# its options have passed, so that an error leaves no empty figure behind.
Canvas = Callable[[float], Axes]

WIDTH, HEIGHT = 7.0, 4.0
# From Okabe and Ito's palette, which readers with colour blindness can tell apart.
BLUE, ORANGE, GREY = "#0072b2", "#d55e00", "#8c8c8c"
PALETTE = (BLUE, ORANGE, "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", GREY)
_ABOVE: dict[str, Any] = {
    "ncols": 4,
    "frameon": False,
    "borderaxespad": 0.1,
    "columnspacing": 1.2,
    "handletextpad": 0.4,
}


def canvas_on(ax: Axes | None) -> Canvas:
    """The user's axes, or a new pyplot figure, which notebooks and `plt.show()` find."""
    if ax is not None and not isinstance(ax, Axes):
        raise InputError(f"`ax` must be one Matplotlib Axes, but is a {type(ax).__name__}.")

    def canvas(height: float) -> Axes:
        if ax is not None:
            return ax
        from matplotlib import pyplot

        return pyplot.figure(figsize=(WIDTH, height), layout="constrained").add_subplot()

    return canvas


def off_screen(height: float) -> Axes:
    """Axes that pyplot and its backend know nothing of."""
    return Figure(figsize=(WIDTH, height), layout="constrained").add_subplot()


def label(value: Any, limit: int = 28) -> str:
    """A name of the user's, short enough for an axis, in which dollar signs start no formula."""
    return shortened(value, limit).replace("$", r"\$")


def labels(values: Sequence[Any], most: int, limit: int) -> str:
    more = f" and {len(values) - most:,} more" if len(values) > most else ""
    return ", ".join(label(value, limit) for value in values[:most]) + more


def named_rows(canvas: Canvas, names: Sequence[str], inches: float = 0.24) -> Axes:
    """Axes with one row for each name, from the top down, at y = 0, 1, 2 and so on."""
    ax = canvas(1.5 + inches * max(len(names), 3))
    ax.set_yticks(range(len(names)), names)
    ax.set_ylim(max(len(names), 1) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)
    ax.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    ax.grid(axis="y", color=GREY, alpha=0.2, linewidth=0.6)
    ax.set_axisbelow(True)
    return ax


def remark(ax: Axes, text: str) -> None:
    """Say why a plot is empty."""
    ax.text(0.5, 0.5, text, transform=ax.transAxes, ha="center", va="center")
    ax.set_xticks([])


def finish(ax: Axes, title: str, x: str, y: str = "", legend: str | None = "above") -> Axes:
    """Titles and the legend: a short one `above` the axes, where it hides nothing, or else at a `loc`."""
    handles, texts = ax.get_legend_handles_labels()
    above = legend == "above" and bool(handles)
    ax.set_title(title, loc="left", fontsize="medium", pad=22 if above else None)
    ax.set(xlabel=x, ylabel=y)
    ax.spines[["top", "right"]].set_visible(False)
    if legend and handles:
        # A numeric y axis may put its power of ten at the top left.
        corner = {"loc": "lower right" if y else "lower left", "bbox_to_anchor": (1 if y else 0, 1)}
        style = _ABOVE | corner if above else {"loc": legend}
        # A legend skips labels that begin with an underscore, so such a one has a leading space until here.
        for text in ax.legend(handles, texts, fontsize="small", **style).get_texts():
            text.set_text(text.get_text().removeprefix(" "))
    # Column names are not LaTeX, even where the rest of the user's figures are.
    for each in ax.findobj(Text):
        each.set(usetex=False)
    return ax
