"""Plots of a fit along one regressor: a quantile fan, and a profile with its band."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from distcde.data.column import Encoding, on_axis, reading_order
from distcde.data.new_rows import encode_rows
from distcde.errors import DistcdeWarning, InputError
from distcde.kernels.kinds import Floats, Ints, Kind
from distcde.option_checks import checked_quantiles
from distcde.report.plots.canvas import BLUE, GREY, HEIGHT, PALETTE, Canvas, finish, label
from distcde.report.plots.fit_drawing import (
    ask_fit,
    draw_bars,
    level_shares_at,
    name_levels,
    spelt,
)
from distcde.report.plots.survival_plots import draw_survival_along
from distcde.report.summary import words
from distcde.results.fit_dataset import Fit, read_fit

_FAN_POINTS, _MOST_DOTS = 60, 2000
_TITLE_WIDTH = 56


def held_row(fit: Fit, varied: int, at: Any) -> Floats:
    """The median of each ordered column and the commonest level of the others, unless `at` says otherwise."""
    row = np.quantile(fit.x, 0.5, axis=0, method="inverted_cdf")
    for place, encoding in enumerate(fit.predictors):
        if encoding.kind == Kind.UNORDERED:
            codes, counts = np.unique(fit.x[:, place], return_counts=True)
            row[place] = codes[counts.argmax()]
    if at is not None and not isinstance(at, Mapping):
        raise InputError(f"`at` must map the names of regressors to values, but is {at!r}.")
    for name, value in (at or {}).items():
        place = fit.place("at", name)
        if place == varied or np.ndim(value):
            raise InputError(f"`at` takes one value for each regressor other than `along`, but is {at!r}.")
        encoding = fit.predictors[place]
        # An indicator of missing values is given as 0 or 1, and not through the column that it marks.
        encoding = Encoding(name, encoding.kind) if encoding.indicates is not None else encoding
        encoded = encode_rows({encoding.name: [value]}, [encoding])
        if encoded.warnings:
            raise InputError(
                f"`at` gives {name!r} the value {value!r}, which the training rows did not have."
            )
        row[place] = encoded.values[0, 0]
        if not fit.x[:, place].min() <= row[place] <= fit.x[:, place].max():
            message = f"`at` puts {name!r} outside the training range, where the estimate may be poor."
            warnings.warn(message, DistcdeWarning, stacklevel=4)
    return row


def fan(ds: xr.Dataset, canvas: Canvas, along: Any, at: Any = None, levels: Any = (0.5, 0.9)) -> Axes:
    fit, levels = read_fit(ds, "plot.density()"), np.unique(checked_quantiles("levels", levels))[::-1]
    varied = fit.place("along", along)
    encoding, seen, response = fit.predictors[varied], fit.x[:, varied], fit.response.encoding
    smooth, codes = encoding.kind == Kind.CONTINUOUS, np.unique(seen)
    if smooth:
        low, high = np.quantile(seen, [0.01, 0.99])
        low, high = (low, high) if low < high else codes[[0, -1]]
        codes = np.linspace(low, high, _FAN_POINTS)
    codes = codes[reading_order(encoding, codes)]
    x = np.tile(held_row(fit, varied, at), (len(codes), 1))
    x[:, varied] = codes
    places = on_axis(encoding, codes) if smooth else np.arange(len(codes))

    ax = canvas(HEIGHT)
    if fit.horizon is not None:
        draw_survival_along(ax, fit, places, x, smooth)
    elif fit.family.measurable:
        _draw_fan(ax, fit, places, x, levels, smooth)
    else:
        _draw_shares(ax, fit, places, x, smooth)
    if smooth:
        inside = np.flatnonzero((seen >= codes[0]) & (seen <= codes[-1]))
        _draw_rows(ax, fit, varied, inside[:: -(-len(inside) // _MOST_DOTS)])
    else:
        name_levels(ax, encoding, codes)
    title = f"{label(response.name)} along {label(encoding.name)}{_held_text(fit, varied, x[0], at or {})}"
    vertical, legend = (label(response.name), "above") if _has_fan(fit) else ("probability", "best")
    return finish(ax, title, label(encoding.name), vertical, legend)


def _has_fan(fit: Fit) -> bool:
    return fit.family.measurable and fit.horizon is None


def _held_text(fit: Fit, varied: int, row: Floats, at: Mapping[Any, Any]) -> str:
    others = [place for place in range(len(row)) if place != varied]
    others.sort(key=lambda place: str(fit.predictors[place].name) not in map(str, at))
    told = [
        f"{label(fit.predictors[place].name, 14)} = {spelt(fit.predictors[place], row[place])}"
        for place in others
    ]
    fitting = max(1, int((np.cumsum([len(each) + 2 for each in told]) <= _TITLE_WIDTH).sum()))
    more = f", and {len(told) - fitting} more fixed" if len(told) > fitting else ""
    return f"\nat {', '.join(told[:fitting])}{more}" if told else ""


def _draw_fan(ax: Axes, fit: Fit, places: Any, x: Floats, levels: Floats, smooth: bool) -> None:
    found = ask_fit(fit, "quantile", x, np.r_[0.5, 0.5 - levels / 2, 0.5 + levels / 2])
    quantiles = on_axis(fit.response.encoding, found.T)
    bands = zip(levels, *np.split(quantiles[1:], 2), strict=True)
    for depth, (level, low, high) in enumerate(bands):
        style: dict[str, Any] = {"color": BLUE, "alpha": 0.2 + 0.4 * depth / len(levels), "linewidth": 0}
        name = f"{words.level(level)} interval"
        if smooth:
            ax.fill_between(places, low, high, label=name, **style)
        else:
            ax.bar(places, high - low, 0.5, low, label=name, **style)
    ax.use_sticky_edges = False
    ax.plot(places, quantiles[0], "-" if smooth else "o", color=BLUE, label="median")


def _draw_shares(ax: Axes, fit: Fit, places: Any, x: Floats, smooth: bool) -> None:
    response, levels, shares = fit.response.encoding, fit.family.levels(), level_shares_at(fit, x)
    order, likeliest = reading_order(response, levels), np.argsort(-shares.mean(axis=0))[: len(PALETTE)]
    # Of two levels, one says it all.
    shown = order[1:] if len(levels) == 2 else order[np.isin(order, likeliest)]
    names = [f" {label(response.name, 16)} = {spelt(response, levels[level])}" for level in shown]
    if smooth:
        for level, name, colour in zip(shown, names, PALETTE, strict=False):
            ax.plot(places, shares[:, level], color=colour, label=name)
        ax.set_ylim(bottom=0)
    else:
        draw_bars(ax, shares[:, shown].T, names, PALETTE, legend=True)
    if len(levels) > len(PALETTE):
        ax.plot([], [], " ", label=f"({len(levels) - len(PALETTE):,} rarer levels not drawn)")


def _draw_rows(ax: Axes, fit: Fit, varied: int, rows: Ints) -> None:
    """The data; but where other regressors are held fixed it would not follow the fan, and so only a rug."""
    x = on_axis(fit.predictors[varied], fit.x[rows, varied])
    if len(fit.predictors) == 1 and _has_fan(fit):
        low, high = ax.get_ylim()
        y = on_axis(fit.response.encoding, fit.response.values[rows])
        ax.plot(x, y, ".", color=GREY, markersize=3, alpha=0.6, zorder=0)
        bottom, top = ax.get_ylim()
        ax.set_ylim(max(bottom, low - (high - low) / 2), min(top, high + (high - low) / 2))
    else:
        ax.plot(x, np.full(len(x), 0.012), "|", color=GREY, alpha=0.3, transform=ax.get_xaxis_transform())
    ax.margins(x=0)


def profile(ds: xr.Dataset, canvas: Canvas, slope: bool) -> Axes:
    name, points, ax = "slope" if slope else "profile", ds["point"].values, canvas(HEIGHT)
    (low, high), centre = ds[f"{name}_band"].transpose("bound", "point").values, ds[name].values
    band = f"{words.level(ds.attrs['level'])} band for the whole curve"
    if ds.attrs["slope"] == "derivative":
        order = np.argsort(points)
        ax.fill_between(
            points[order], low[order], high[order], color=BLUE, alpha=0.25, linewidth=0, label=band
        )
        ax.plot(points[order], centre[order], color=BLUE, label="estimate")
        ax.margins(x=0)
    else:
        ax.vlines(range(len(points)), low, high, color=BLUE, alpha=0.4, linewidth=4, label=band)
        ax.plot(centre, "o", color=BLUE, label="estimate")
        levels = Encoding("point", Kind.ORDERED, tuple(words.point(each) for each in points))
        name_levels(ax, levels, np.arange(len(points), dtype=np.float64))
    if slope:
        ax.axhline(0, color=GREY, linewidth=1)
    along, subject = label(ds.attrs["along"]), f"{ds.attrs['statistic']} of {label(ds.attrs['response'])}"
    vertical = words.SLOPES[ds.attrs["slope"]] if slope else subject
    return finish(ax, f"The {subject} along {along}, averaged over the other regressors", along, vertical)
