"""What the plots of a fit share: its answers, and coded values on an axis."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from distcde.data.column import Column, Encoding, on_axis
from distcde.density.predict import predict
from distcde.engine.runner import Runner
from distcde.kernels.kinds import Floats
from distcde.report.plots.canvas import label
from distcde.report.summary import words
from distcde.results.fit_dataset import Fit

MOST_BARS = 12  # levels or rows; more are drawn as lines
_MOST_TICKS = 30  # more labels would overlap
# Headroom for each line of a legend, as a share of the height of the data.
LEGEND_ROW = 0.09


def spelt(encoding: Encoding, code: float) -> str:
    if encoding.dates:
        return str(on_axis(encoding, np.array([code]))[0].astype("datetime64[D]"))
    value = Column(encoding, np.empty(0)).labels([code])[0]
    if encoding.levels is None:
        return f"{value:,.0f}" if value.is_integer() and abs(value) < 1e12 else words.number(value)
    return label(value, 16)


def name_levels(ax: Axes, encoding: Encoding, codes: Floats) -> None:
    """Levels stand at 0, 1, 2 and so on."""
    places = range(0, len(codes), -(-len(codes) // _MOST_TICKS))
    texts = [spelt(encoding, codes[place]) for place in places]
    crowded = len(texts) * max(map(len, texts)) > 60
    ax.set_xticks(places, texts, rotation=45 * crowded, ha="right" if crowded else "center")


def draw_bars(ax: Axes, shares: Floats, names: list[str], colours: Any, legend: bool) -> None:
    """A series of probabilities for each name, side by side at 0, 1, 2 and so on; as lines if too many."""
    places = np.arange(shares.shape[1])
    width = 0.8 / len(shares)
    for series, (heights, name, colour) in enumerate(zip(shares, names, colours, strict=False)):
        if max(shares.shape) <= MOST_BARS:
            ax.bar(places + (series + 0.5) * width - 0.4, heights, width, color=colour, label=name)
        else:
            ax.plot(places, heights, ".-", color=colour, label=name, linewidth=0.8)
    top = shares.max() * (1.05 + LEGEND_ROW * len(shares) * legend)
    ax.set_ylim(0, top)
    ax.set_yticks([tick for tick in ax.get_yticks() if tick <= min(1, top)])


def ask_fit(fit: Fit, method: str, x: Floats, points: Floats | None = None) -> Floats:
    with Runner(progress=False) as runner:
        return predict(runner, fit.model, method, x, points)[0]


def level_shares_at(fit: Fit, x: Floats) -> Floats:
    return fit.family.probabilities(lambda method, points: ask_fit(fit, method, x, points))
