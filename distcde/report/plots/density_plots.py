"""Plots of a fit at a few rows, and of its PIT."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy.stats import binom

from distcde.data.column import on_axis, reading_order
from distcde.density.numerics.support import Support
from distcde.errors import InputError
from distcde.kernels.kinds import Floats, Ints
from distcde.report.plots.canvas import BLUE, GREY, HEIGHT, Canvas, finish, label
from distcde.report.plots.fit_drawing import (
    LEGEND_ROW,
    MOST_BARS,
    ask_fit,
    draw_bars,
    level_shares_at,
    name_levels,
    spelt,
)
from distcde.report.plots.survival_plots import survival_curves
from distcde.report.summary import words
from distcde.results.fit_dataset import Fit, read_fit
from distcde.results.prediction import Prediction

_MOST_CURVES = 100  # more could not be told apart
_MOST_NUMBERS = 400  # whole numbers along the axis, which is about as many as it can resolve
_TAIL = 0.002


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
        if "survival" in ds:
            stored = -np.diff(ds["survival"].transpose("density_obs", ...).values, prepend=1)
        if "mass" in ds and not (fit.family.support and fit.family.support.whole):
            # The first column stands for the point masses.
            stored = np.column_stack([ds["mass"].sum("atom"), stored * np.diff(ds["grid"]).mean()])
        picked = _unlike_rows(stored)
        # With `frequencies`, a row is stored once for each time that it counts.
        places = (ds["obs"].values == ds["density_obs"].values[picked, None]).argmax(axis=1)
        x = fit.x[places]
        row_labels = ds["obs_label"].values[places]
    else:
        rows = Prediction(fit, new)
        if not 0 < rows.n <= _MOST_CURVES:
            raise InputError(
                f"plot.density() draws a curve for each of 1 to {_MOST_CURVES} rows, but `new` has "
                f"{rows.n:,}. Pass a few, such as new.head()."
            )
        x, row_labels = rows.x, rows.labels
    names = [row_name(fit, *row) for row in zip(x, row_labels, strict=True)]
    shades = colormaps["viridis"](np.linspace(0, 0.85, len(x)))
    title = f"{label(response.name)} at {'the new rows' if new is not None else 'rows of the data'}"
    if not fit.predictors:
        title = f"{label(response.name)}, with no regressor"
    legend = "best" if fit.predictors and len(x) <= MOST_BARS else None

    if fit.horizon is not None:
        return survival_curves(fit, canvas, x, names, shades, title, legend)
    support = fit.family.support
    draw = _bars_of_rows if support is None else _numbers_of_rows if support.whole else _curves_of_rows
    return draw(fit, canvas, x, names, shades, title, legend)


def _bars_of_rows(
    fit: Fit, canvas: Canvas, x: Floats, names: list[str], shades: Any, title: str, legend: str | None
) -> Axes:
    response = fit.response.encoding
    ax = canvas(HEIGHT)
    shares = level_shares_at(fit, x)
    order = reading_order(response, fit.family.levels())
    draw_bars(ax, shares[:, order], names, shades, bool(legend))
    name_levels(ax, response, fit.family.levels()[order])
    return finish(ax, f"Distribution of {title}", label(response.name), "probability", legend)


def _curves_of_rows(
    fit: Fit, canvas: Canvas, x: Floats, names: list[str], shades: Any, title: str, legend: str | None
) -> Axes:
    response = fit.response.encoding
    atoms = fit.family.masses()
    grid = np.linspace(*_span(fit, x), 400)
    grid = grid[~np.isin(grid, atoms)]
    ax = canvas(HEIGHT)
    curves = ask_fit(fit, "pdf", x, grid)
    for heights, name, shade in zip(curves, names, shades, strict=True):
        ax.plot(on_axis(response, grid), heights, color=shade, label=name)
    # At a bound a density may climb without end, and would flatten all the rest.
    tallest = min(curves.max(), 1.3 * curves[:, 6:-6].max())
    room = _headroom(len(x), legend)
    ax.set_ylim(0, (tallest or 1) * room)
    ax.margins(x=0)
    if len(atoms):
        _draw_masses(ax, atoms, ask_fit(fit, "pdf", x, atoms), shades, (grid[0], grid[-1]), room)
    noun = "Distribution" if len(atoms) else "Density"
    y_label = "density (curves)" if len(atoms) else "density"
    return finish(ax, f"{noun} of {title}", label(response.name), y_label, legend)


def _headroom(curves: int, legend: str | None) -> float:
    """The axis's height over the tallest curve's, with room for a legend of one row to a curve."""
    return 1.05 + (LEGEND_ROW * curves if legend else 0)


def _span(fit: Fit, x: Floats) -> tuple[float, float]:
    """Where these rows' continuous components lie, without far tails, which would squeeze the curves."""
    support = fit.family.support or Support()
    q = np.linspace(_TAIL, 1 - _TAIL, 250)
    ends = []
    for values in ask_fit(fit, "rough_quantile", x, q):
        if len(values := values[~np.isin(values, support.atoms)]) > 1:
            first, third = np.quantile(values, [0.1, 0.9])
            reach = (0.5 if support.atoms else 1.5) * (third - first)
            ends += [max(values[0], first - reach), min(values[-1], third + reach)]
    low, high = (min(ends), max(ends)) if ends else (fit.response.values.min(), fit.response.values.max())
    near = (high - low) / 4
    return (
        support.low if low - support.low <= near else low,
        support.high if support.high - high <= near else high,
    )


def _draw_masses(
    ax: Axes, atoms: Floats, masses: Floats, shades: Any, span: tuple[float, float], room: float
) -> None:
    """Stems on a grey ground, against a scale of their own. At an end of the curves, beside them."""
    right = ax.twinx()
    low = min(span[0], atoms[0])
    high = max(span[1], atoms[-1])
    width = (high - low) * min(0.018 * (len(masses) + 1), 0.12)
    for atom, own in zip(atoms, masses.T, strict=True):
        start = atom - width * (1 if atom - low < width / 9 else 0 if high - atom < width / 9 else 0.5)
        places = start + width * np.arange(1, len(own) + 1) / (len(own) + 1)
        ax.axvspan(start, start + width, color=GREY, alpha=0.12, linewidth=0)
        right.vlines(places, 0, own, shades, linewidth=2)
        right.scatter(places, own, 22, shades, zorder=3)
    ax.set_xticks([tick for tick in ax.get_xticks() if low - width / 9 <= tick <= high + width / 9])
    right.set_ylim(0, masses.max() * room)
    right.set_yticks([tick for tick in right.get_yticks() if tick <= min(1, masses.max() * room)])
    values = ", ".join(f"{atom:,.6g}" for atom in atoms[:3]) + "…" * (len(atoms) > 3)
    right.set_ylabel(f"probability of exactly {values} (stems)")
    right.spines["top"].set_visible(False)


def _numbers_of_rows(
    fit: Fit, canvas: Canvas, x: Floats, names: list[str], shades: Any, title: str, legend: str | None
) -> Axes:
    (low, high) = _span(fit, x)
    atoms = fit.family.support.atoms if fit.family.support else ()
    numbers = np.unique(np.r_[np.rint(np.linspace(low, high, _MOST_NUMBERS)), atoms])
    ax = canvas(HEIGHT)
    shares = ask_fit(fit, "pdf", x, numbers)
    if len(numbers) <= MOST_BARS and np.ptp(numbers) < len(numbers):
        draw_bars(ax, shares, names, shades, bool(legend))
        name_levels(ax, fit.response.encoding, numbers)
    else:
        for heights, name, shade in zip(shares, names, shades, strict=True):
            ax.plot(
                numbers,
                heights,
                ".-",
                color=shade,
                label=name,
                linewidth=0.8,
                markersize=2 if len(numbers) > 80 else 5,
            )
        ax.set_ylim(0, shares.max() * _headroom(len(x), legend))
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    return finish(ax, f"Distribution of {title}", label(fit.response.name), "probability", legend)


def row_name(fit: Fit, x: Floats, row_label: Any) -> str:
    if not 0 < len(x) <= 2:
        return f"row {label(row_label)}"
    pairs = zip(fit.predictors, x, strict=True)
    return " " + ", ".join(f"{label(each.name, 16)} = {spelt(each, code)}" for each, code in pairs)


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
