"""Manhattan and QQ plots. Points too close to tell apart are drawn once, so a million stay light."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy.stats import beta, chi2

from distcde.errors import InputError
from distcde.kernels.kinds import Floats, Ints
from distcde.kernels.limits import DISCOVERY_RATE
from distcde.report.plots.canvas import BLUE, GREY, HEIGHT, ORANGE, Canvas, finish, label, remark
from distcde.report.reading import discoveries, evidence, screened

_CELLS = (300, 150)
_EVIDENCE = r"$-\log_{10} p$"
# One huge peak must not flatten the rest, so the scale is logarithmic from here up.
_LINEAR_UP_TO = 20
# Names closer than these shares of the axes would overlap.
_NAME_WIDTH = 0.14
_NAME_HEIGHT = 0.06
# Only the highest of the points within this share of the axis is a peak.
_PEAK_WIDTH = 0.015
# Only the highest points are tried for a name, so that a million columns plot quickly.
_MOST_TRIED_NAMES = 2000
_CHROMOSOME_GAP = 0.008  # as a share of the axis
_LETTER_WIDTH = 0.014  # in a chromosome's name, as a share of the axis
_LIGHT_GREY = "#c4c4c4"


def _evidence(screens: Sequence[xr.Dataset], plot: str) -> Floats:
    if "screen_p_value" not in screens[0]:
        raise InputError(
            f'plot.{plot}() needs p-values, which method="paper" does not give. See plot.screening().'
        )
    return np.array([evidence(each) for each in screens])


def _subject(screens: Sequence[xr.Dataset]) -> str:
    if len(screens) > 1:
        return f"{len(screens):,} responses"
    return label(screened(screens[0]), 18)


def _height(values: Floats) -> Floats:
    return np.minimum(values, _LINEAR_UP_TO) + 8 * np.log(np.maximum(values / _LINEAR_UP_TO, 1))


def _from_height(heights: Floats) -> Floats:
    return np.minimum(heights, _LINEAR_UP_TO) * np.exp(np.maximum(heights - _LINEAR_UP_TO, 0) / 8)


def _scale(ax: Axes, top: float) -> None:
    if top > 2 * _LINEAR_UP_TO:
        ax.set_yscale("function", functions=(_height, _from_height))
        ticks = [5, 10, 20, *(digit * 10**power for power in range(1, 7) for digit in (5, 10, 20))]
        ax.set_yticks([0, *(tick for tick in ticks if tick <= top)])
    ax.set_ylim(
        0, float(_from_height(1.1 * _height(np.array(top)))) if top > 2 * _LINEAR_UP_TO else 1.1 * top
    )


def _distinct(x: Floats | Ints, y: Floats) -> Ints:
    across, up = (
        np.round(count * each / max(each.max(initial=0), 1e-9))
        for count, each in zip(_CELLS, (x, _height(y)), strict=True)
    )
    return np.unique(across * (_CELLS[1] + 1) + up, return_index=True)[1]


def _name_peaks(ax: Axes, names: Any, x: Floats, y: Floats, selected: Ints, clear: Ints, top: int) -> None:
    """The `selected` first, and then those of the `clear` points that have no higher neighbour."""
    to_axes = (ax.transScale + ax.transLimits).transform
    clear = clear[np.argsort(-y[clear], kind="stable")[:_MOST_TRIED_NAMES]]
    across = to_axes(np.c_[x, y][clear])[:, 0]
    peaks = [
        place
        for rank, place in enumerate(clear)
        if np.abs(across[:rank] - across[rank]).min(initial=1) > _PEAK_WIDTH
    ]
    placed: list[Floats] = []
    for place in dict.fromkeys([*selected[np.argsort(-y[selected], kind="stable")], *peaks]):
        at = to_axes((x[place], y[place]))
        # A selected point whose place is taken has its name further down, or up, at the end of a line.
        lifts = (0, -1, 1, -2, 2) if place in selected else (0,)
        spots = [np.array([at[0], at[1] + lift * _NAME_HEIGHT * 1.01]) for lift in lifts]
        free = [
            (lift, spot)
            for lift, spot in zip(lifts, spots, strict=True)
            if (not lift or 0 < spot[1] < 1 - _NAME_HEIGHT)
            and all(abs(spot[0] - u) > _NAME_WIDTH or abs(spot[1] - v) > _NAME_HEIGHT for u, v in placed)
        ]
        if not free or len(placed) == top:
            continue
        lift, spot = free[0]
        placed.append(spot)
        ax.annotate(
            label(names[place], 14),
            (x[place], y[place]),
            (spot[0], spot[1] + _NAME_HEIGHT / 3),
            textcoords="axes fraction",
            ha="left" if at[0] < 0.06 else "right" if at[0] > 0.94 else "center",
            fontsize="small",
            arrowprops={"arrowstyle": "-", "color": GREY, "linewidth": 0.6} if lift else None,
        )


def _chromosome_order(name: str) -> tuple[Any, ...]:
    """Numbers, then X, Y and the rest, and last the columns that are no variants."""
    bare = name.lower().removeprefix("chr")
    return (0, int(bare)) if bare.isdecimal() else (1 + (not name), not bare.startswith(("x", "y")), bare)


def _along_genome(ds: xr.Dataset) -> tuple[Floats, Ints, list[str]]:
    """Each covariate's place, with the chromosomes end to end; its chromosome; and their names."""
    if "chromosome" not in ds.coords or "position" not in ds.coords:
        return np.arange(ds.sizes["covariate"], dtype=float), np.zeros(ds.sizes["covariate"], np.int64), []
    names = sorted(set(ds["chromosome"].values.tolist()), key=_chromosome_order)
    chromosomes = pd.Index(names).get_indexer(ds["chromosome"].values)
    x = np.zeros(ds.sizes["covariate"])
    positions = pd.Series(ds["position"].values.astype(float)).groupby(chromosomes)
    offsets = positions.transform(lambda own: own - own.min()).to_numpy()
    spans = positions.agg(np.ptp).to_numpy()
    gap = _CHROMOSOME_GAP * max(np.nansum(spans), 1)
    start = 0.0
    for chromosome, members in positions.indices.items():
        placed = not np.isnan(spans[chromosome])
        x[members] = start + (offsets[members] if placed else np.linspace(0, 4 * gap, len(members)))
        start = x[members].max() + gap
    return x, chromosomes, [name.removeprefix("chr") or "other" for name in names]


def _mark_chromosomes(ax: Axes, x: Floats, chromosomes: Ints, names: list[str]) -> None:
    """Name the chromosomes on the axis, except where a name would overlap its neighbour's."""
    middles = pd.Series(x).groupby(chromosomes).agg(lambda own: (own.min() + own.max()) / 2)
    shown = [0]
    for at in range(1, len(names)):
        room = _LETTER_WIDTH * (len(names[at]) + len(names[shown[-1]]) + 1) / 2 * x.max()
        if middles[at] - middles[shown[-1]] >= room:
            shown.append(at)
    ax.set_xticks(middles[shown], [label(names[at], 8) for at in shown], fontsize="small")


def manhattan(screens: Sequence[xr.Dataset], canvas: Canvas, top: int = 10) -> Axes:
    """With several responses, each covariate stands at its strongest evidence."""
    all_heights = _evidence(screens, "manhattan")
    heights = np.fmax.reduce(all_heights)
    ds = screens[0]
    ax = canvas(HEIGHT)
    tested = np.flatnonzero(~np.isnan(heights))
    count = np.count_nonzero(~np.isnan(all_heights))
    if not count:
        remark(ax, "No covariate could be tested.")
        return finish(ax, f"Evidence of dependence for {_subject(screens)}", "")
    line = -np.log10(DISCOVERY_RATE / count)
    selected = np.flatnonzero(ds["selected"].values if "selected" in ds else [])
    found = np.unique(np.concatenate([discoveries(each) for each in screens]))
    x, chromosomes, names = _along_genome(ds)
    rest = np.setdiff1d(tested, found)
    classes = [
        (rest[chromosomes[rest] % 2 == 0], GREY, None),
        (rest[chromosomes[rest] % 2 == 1], _LIGHT_GREY, None),
        (found, BLUE, f"q-value at most {DISCOVERY_RATE}"),
    ]
    size = float(np.interp(np.log10(len(tested)), (2, 5), (4.5, 2.5)))
    for members, colour, name in classes:
        if len(members):
            shown = members[_distinct(x[members], heights[members])]
            ax.plot(
                x[shown],
                heights[shown],
                "o",
                color=colour,
                markersize=size + bool(name),
                markeredgewidth=0,
                label=name,
                rasterized=len(shown) > 2000,
            )
    if len(selected):
        ax.plot(
            x[selected],
            heights[selected],
            "o",
            color=ORANGE,
            fillstyle="none",
            markersize=9,
            label="selected",
        )
    ax.axhline(
        line, color=GREY, linestyle="--", linewidth=0.9, label=f"{DISCOVERY_RATE} over {count:,} tests"
    )
    ax.set_xlim(-0.02 * (x.max() + 1) - 0.5, 1.02 * (x.max() + 1) - 0.5)
    if names:
        _mark_chromosomes(ax, x, chromosomes, names)
    else:
        ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        ax.xaxis.set_major_formatter("{x:,.0f}")
    _scale(ax, max(heights[tested].max(), line))
    clear = tested[heights[tested] > line]
    _name_peaks(ax, ds["covariate"].values, x, heights, np.intersect1d(selected, tested), clear, top)
    return finish(
        ax,
        f"Evidence of dependence for {_subject(screens)}",
        "chromosome" if names else "position among the candidates",
        _EVIDENCE,
    )


def qq(screens: Sequence[xr.Dataset], canvas: Canvas) -> Axes:
    """The p-values of all responses together."""
    heights = _evidence(screens, "qq").ravel()
    observed = -np.sort(-heights[~np.isnan(heights)])
    ax = canvas(HEIGHT)
    title = f"P-values for {_subject(screens)}"
    if not (count := len(observed)):
        remark(ax, "No covariate could be tested.")
        return finish(ax, title, "")
    expected = -np.log10((np.arange(count) + 0.5) / count)
    ranks = np.unique(np.geomspace(1, count, 200).round()).astype(np.int64)
    band = -np.log10(beta.ppf([[0.975], [0.025]], ranks, count + 1 - ranks))
    ax.fill_between(
        expected[ranks - 1],
        *band,
        color=GREY,
        alpha=0.25,
        linewidth=0,
        label="95% band for independent noise",
    )
    ax.plot(expected[[-1, 0]], expected[[-1, 0]], color=GREY, linewidth=0.9)
    shown = _distinct(expected, observed)
    ax.plot(expected[shown], observed[shown], "o", color=BLUE, markersize=3.5, markeredgewidth=0)
    _scale(ax, max(observed[0], band.max()))
    ax.set_xlim(left=0)
    inflation = chi2.isf(10 ** -min(float(np.median(observed)), 300), 1) / chi2.isf(0.5, 1)
    return finish(
        ax, f"{title}; inflation at the median: {inflation:.2f}", f"{_EVIDENCE} expected of noise", _EVIDENCE
    )
