"""Plots of a fit: density curves, a quantile fan along one regressor, and the PIT."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from scipy.stats import binom

from distcde.data.column import Column, Encoding
from distcde.data.names import listing
from distcde.data.new_rows import encode_rows
from distcde.density.predict import predict
from distcde.engine.runner import Runner
from distcde.errors import DistcdeWarning, InputError
from distcde.kernels.kinds import Floats, Ints, Kind
from distcde.report.plots.canvas import BLUE, GREY, HEIGHT, PALETTE, Canvas, finish, label
from distcde.report.summary import words
from distcde.results.fit_dataset import Fit, read_fit
from distcde.results.prediction import Prediction, checked_quantiles

_MOST_CURVES, _MOST_BARS, _MOST_TICKS = 100, 12, 30
_FAN_POINTS, _MOST_DOTS = 60, 2000
_TAIL = 0.002
_TITLE_WIDTH = 56
# Headroom for each line of a legend, as a share of the height of the data.
_LEGEND_ROW = 0.09


def _spelt(encoding: Encoding, code: float) -> str:
    if encoding.dates:
        return str(_on_axis(encoding, np.array([code]))[0].astype("datetime64[D]"))
    value = Column(encoding, np.empty(0)).labels([code])[0]
    if encoding.levels is None:
        return f"{value:,.0f}" if value.is_integer() and abs(value) < 1e12 else words.number(value)
    return label(value, 16)


def _on_axis(encoding: Encoding, values: Floats) -> Any:
    return (values * 86_400).astype("datetime64[s]") if encoding.dates else values


def _reading_order(encoding: Encoding, codes: Floats) -> Ints:
    """Unordered levels are coded as they first appear, but are easier to find when sorted."""
    by_label = encoding.kind == Kind.UNORDERED
    return np.argsort(Column(encoding, codes).labels(codes) if by_label else codes)


def _name_levels(ax: Axes, encoding: Encoding, codes: Floats) -> None:
    """Levels stand at 0, 1, 2 and so on."""
    places = range(0, len(codes), -(-len(codes) // _MOST_TICKS))
    texts = [_spelt(encoding, codes[place]) for place in places]
    crowded = len(texts) * max(map(len, texts)) > 60
    ax.set_xticks(places, texts, rotation=45 * crowded, ha="right" if crowded else "center")


def _unlike_rows(heights: Floats) -> Ints:
    """Five rows spread along the direction in which the distributions differ most."""
    cumulative = np.cumsum(heights, axis=1)[:, :: -(-heights.shape[1] // 64)]
    centred = cumulative - cumulative.mean(axis=0)
    if np.abs(centred).max() <= 1e-9 * cumulative.max():
        return np.zeros(1, dtype=np.int64)
    direction = np.linalg.eigh(centred.T @ centred)[1][:, -1]
    order = np.argsort(centred @ direction * (1 if direction.sum() < 0 else -1), kind="stable")
    rows = order[(np.array([0.03, 0.25, 0.5, 0.75, 0.97]) * len(order)).astype(int)]
    return rows[np.sort(np.unique(heights[rows].round(12), axis=0, return_index=True)[1])]


def curves(ds: xr.Dataset, canvas: Canvas, new: Any = None) -> Axes:
    fit = read_fit(ds, "plot.density()")
    response = fit.response.encoding
    if new is None:
        stored = ds["density"].transpose("density_obs", ...).values
        picked = _unlike_rows(stored)
        places = ds.indexes["obs"].get_indexer_for(ds["density_obs"].values[picked])
        x, row_labels = fit.x[places], ds["obs_label"].values[places]
    else:
        rows = Prediction(ds, new, "plot.density()")
        if not 0 < rows.n <= _MOST_CURVES:
            raise InputError(
                f"plot.density() draws a curve for each of 1 to {_MOST_CURVES} rows, but `new` has "
                f"{rows.n:,}. Pass a few, such as new.head()."
            )
        encoded = fit.encode(new)
        x, row_labels = encoded.values, encoded.labels
    names = [_row_name(fit, *row) for row in zip(x, row_labels, strict=True)]
    shades = colormaps["viridis"](np.linspace(0, 0.85, len(x)))
    title = f"{label(response.name)} at {'the new rows' if new is not None else 'rows of the data'}"
    if not fit.predictors:
        title = f"{label(response.name)}, with no regressor"
    legend = "best" if fit.predictors and len(x) <= _MOST_BARS else None

    return _VIEWS[fit.family.axis].rows(fit, canvas, x, names, shades, title, legend)


def _bars_of_rows(
    fit: Fit, canvas: Canvas, x: Floats, names: list[str], shades: Any, title: str, legend: str | None
) -> Axes:
    response = fit.response.encoding
    ax, shares = canvas(HEIGHT), _ask(fit, "probabilities", x)
    order = _reading_order(response, fit.family.levels())
    _draw_bars(ax, shares[:, order], names, shades, bool(legend))
    _name_levels(ax, response, fit.family.levels()[order])
    return finish(ax, f"Distribution of {title}", label(response.name), "probability", legend)


def _curves_of_rows(
    fit: Fit, canvas: Canvas, x: Floats, names: list[str], shades: Any, title: str, legend: str | None
) -> Axes:
    response = fit.response.encoding
    # A far tail, even of one row, would squeeze every curve into a spike.
    low, first, third, high = _ask(fit, "quantile", x, np.array([_TAIL, 0.1, 0.9, 1 - _TAIL])).T
    reach = 1.5 * (third - first)
    grid = np.linspace(np.maximum(low, first - reach).min(), np.minimum(high, third + reach).max(), 400)
    ax = canvas(HEIGHT)
    for heights, name, shade in zip(_ask(fit, "pdf", x, grid), names, shades, strict=True):
        ax.plot(_on_axis(response, grid), heights, color=shade, label=name)
    ax.set_ylim(0, ax.get_ylim()[1] * (1 + _LEGEND_ROW * len(x) * bool(legend)))
    ax.margins(x=0)
    return finish(ax, f"Density of {title}", label(response.name), "density", legend)


def _draw_bars(ax: Axes, shares: Floats, names: list[str], colours: Any, legend: bool) -> None:
    """A series of probabilities for each name, side by side at 0, 1, 2 and so on; as lines if too many."""
    places, width = np.arange(shares.shape[1]), 0.8 / len(shares)
    for series, (heights, name, colour) in enumerate(zip(shares, names, colours, strict=False)):
        if max(shares.shape) <= _MOST_BARS:
            ax.bar(places + (series + 0.5) * width - 0.4, heights, width, color=colour, label=name)
        else:
            ax.plot(places, heights, ".-", color=colour, label=name, linewidth=0.8)
    top = shares.max() * (1.05 + _LEGEND_ROW * len(shares) * legend)
    ax.set_ylim(0, top)
    ax.set_yticks([tick for tick in ax.get_yticks() if tick <= min(1, top)])


def _row_name(fit: Fit, x: Floats, row_label: Any) -> str:
    if not 0 < len(x) <= 2:
        return f"row {label(row_label)}"
    pairs = zip(fit.predictors, x, strict=True)
    return " " + ", ".join(f"{label(each.name, 16)} = {_spelt(each, code)}" for each, code in pairs)


def _ask(fit: Fit, method: str, x: Floats, points: Floats | None = None) -> Floats:
    with Runner(progress=False) as runner:
        return predict(runner, fit.model, method, x, points)[0]


def _place(fit: Fit, option: str, name: Any) -> int:
    names = [encoding.name for encoding in fit.predictors]
    if str(name) not in map(str, names):
        known = f"Its regressors are {listing(names)}." if names else "It has no regressor."
        raise InputError(f"`{option}` names {name!r}, which the model does not use. {known}")
    return list(map(str, names)).index(str(name))


def _held_row(fit: Fit, varied: int, at: Any) -> Floats:
    """The median of each ordered column and the commonest level of the others, unless `at` says otherwise."""
    row = np.quantile(fit.x, 0.5, axis=0, method="inverted_cdf")
    for place, encoding in enumerate(fit.predictors):
        if encoding.kind == Kind.UNORDERED:
            codes, counts = np.unique(fit.x[:, place], return_counts=True)
            row[place] = codes[counts.argmax()]
    if at is not None and not isinstance(at, Mapping):
        raise InputError(f"`at` must map the names of regressors to values, but is {at!r}.")
    for name, value in (at or {}).items():
        place = _place(fit, "at", name)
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
    varied = _place(fit, "along", along)
    encoding, seen, response = fit.predictors[varied], fit.x[:, varied], fit.response.encoding
    smooth, codes = encoding.kind == Kind.CONTINUOUS, np.unique(seen)
    if smooth:
        low, high = np.quantile(seen, [0.01, 0.99])
        low, high = (low, high) if low < high else codes[[0, -1]]
        codes = np.linspace(low, high, _FAN_POINTS)
    codes = codes[_reading_order(encoding, codes)]
    x = np.tile(_held_row(fit, varied, at), (len(codes), 1))
    x[:, varied] = codes
    places = _on_axis(encoding, codes) if smooth else np.arange(len(codes))

    ax = canvas(HEIGHT)
    view = _VIEWS[fit.family.axis]
    view.along(ax, fit, places, x, levels, smooth)
    if smooth:
        inside = np.flatnonzero((seen >= codes[0]) & (seen <= codes[-1]))
        _draw_rows(ax, fit, varied, inside[:: -(-len(inside) // _MOST_DOTS)])
    else:
        _name_levels(ax, encoding, codes)
    title = f"{label(response.name)} along {label(encoding.name)}{_held_text(fit, varied, x[0], at or {})}"
    return finish(ax, title, label(encoding.name), view.vertical or label(response.name), view.legend)


def _held_text(fit: Fit, varied: int, row: Floats, at: Mapping[Any, Any]) -> str:
    others = [place for place in range(len(row)) if place != varied]
    others.sort(key=lambda place: str(fit.predictors[place].name) not in map(str, at))
    told = [
        f"{label(fit.predictors[place].name, 14)} = {_spelt(fit.predictors[place], row[place])}"
        for place in others
    ]
    fitting = max(1, int((np.cumsum([len(each) + 2 for each in told]) <= _TITLE_WIDTH).sum()))
    more = f", and {len(told) - fitting} more fixed" if len(told) > fitting else ""
    return f"\nat {', '.join(told[:fitting])}{more}" if told else ""


def _draw_fan(ax: Axes, fit: Fit, places: Any, x: Floats, levels: Floats, smooth: bool) -> None:
    found = _ask(fit, "quantile", x, np.r_[0.5, 0.5 - levels / 2, 0.5 + levels / 2])
    quantiles = _on_axis(fit.response.encoding, found.T)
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


def _draw_shares(ax: Axes, fit: Fit, places: Any, x: Floats, _intervals: Floats, smooth: bool) -> None:
    response, levels, shares = fit.response.encoding, fit.family.levels(), _ask(fit, "probabilities", x)
    order, likeliest = _reading_order(response, levels), np.argsort(-shares.mean(axis=0))[: len(PALETTE)]
    # Of two levels, one says it all.
    shown = order[1:] if len(levels) == 2 else order[np.isin(order, likeliest)]
    names = [f" {label(response.name, 16)} = {_spelt(response, levels[level])}" for level in shown]
    if smooth:
        for level, name, colour in zip(shown, names, PALETTE, strict=False):
            ax.plot(places, shares[:, level], color=colour, label=name)
        ax.set_ylim(bottom=0)
    else:
        _draw_bars(ax, shares[:, shown].T, names, PALETTE, legend=True)
    if len(levels) > len(PALETTE):
        ax.plot([], [], " ", label=f"({len(levels) - len(PALETTE):,} rarer levels not drawn)")


class _View(NamedTuple):
    """How to draw the distributions of a few `rows`, and those `along` a regressor."""

    rows: Callable[..., Axes]
    along: Callable[..., None]
    vertical: str
    legend: str


_VIEWS = {
    "grid": _View(_curves_of_rows, _draw_fan, "", "above"),
    "level": _View(_bars_of_rows, _draw_shares, "probability", "best"),
}


def _draw_rows(ax: Axes, fit: Fit, varied: int, rows: Ints) -> None:
    """The data; but where other regressors are held fixed it would not follow the fan, and so only a rug."""
    x = _on_axis(fit.predictors[varied], fit.x[rows, varied])
    if len(fit.predictors) == 1 and fit.family.measurable:
        low, high = ax.get_ylim()
        y = _on_axis(fit.response.encoding, fit.response.values[rows])
        ax.plot(x, y, ".", color=GREY, markersize=3, alpha=0.6, zorder=0)
        bottom, top = ax.get_ylim()
        ax.set_ylim(max(bottom, low - (high - low) / 2), min(top, high + (high - low) / 2))
    else:
        ax.plot(x, np.full(len(x), 0.012), "|", color=GREY, alpha=0.3, transform=ax.get_xaxis_transform())
    ax.margins(x=0)


def pit(evaluation: xr.Dataset, canvas: Canvas, bins: int | None = None) -> Axes:
    if "pit" not in evaluation:
        raise InputError("An unordered response has no CDF, and so no PIT. Judge the fit by its `log_score`.")
    values = evaluation["pit"].values
    n = len(values)
    bins = bins or int(np.clip(n // 30, 4, 20))
    counts, edges = np.histogram(values.clip(0, 1), bins, (0, 1))
    low, high = binom.ppf([0.025, 0.975], n, 1 / bins) * bins / n

    ax = canvas(HEIGHT)
    ax.bar(edges[:-1], counts * bins / n, 0.96 / bins, align="edge", color=BLUE, alpha=0.75)
    ax.axhspan(low, high, color=GREY, alpha=0.25, linewidth=0, label="95% of the bars of a calibrated fit")
    ax.axhline(1, color=GREY, linewidth=1)
    ax.set(xlim=(0, 1), ylim=(0, 1.05 * max(high, counts.max() * bins / n)))
    title = f"Calibration on {words.counted(n, 'row')}"
    return finish(ax, title, "predicted CDF at the observed response (PIT)", "density")
