"""Plots of the effects beyond one average. Each takes the result at one outcome."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from distcde.data.column import Column, on_axis, reading_order
from distcde.data.names import listing
from distcde.effects.estimands.dose_response import LEAST_SUPPORT
from distcde.errors import InputError
from distcde.report.plots.canvas import BLUE, GREY, HEIGHT, ORANGE, PALETTE, Canvas, finish, label
from distcde.report.plots.study_plots import forest
from distcde.report.summary import words
from distcde.results.effect_model import StoredEffect
from distcde.results.variables import settings_of

_POINTS = 60


def at_outcome(ds: xr.Dataset, outcome: Any) -> xr.Dataset:
    names = [str(each) for each in ds["outcome"].values.tolist()]
    if not (outcome is None and len(names) == 1) and str(outcome) not in names:
        raise InputError(f"This plot shows one outcome. Give `outcome` as one of {listing(names)}.")
    return ds.isel(outcome=0 if outcome is None else names.index(str(outcome)))


def _curve(one: xr.Dataset, ax: Axes, name: str, x: Any, joined: bool = True) -> Axes:
    (estimate, _, low, high, _), level = one[name].values.T, words.level(settings_of(one)["level"])
    if joined and len(x) > 1:
        ax.fill_between(
            x, *one[f"{name}_band"].values.T, color=BLUE, alpha=0.15, linewidth=0, label=f"{level} band"
        )
    else:
        ax.vlines(x, *one[f"{name}_band"].values.T, color=BLUE, alpha=0.2, linewidth=7, label=f"{level} band")
    ax.vlines(x, low, high, color=BLUE, linewidth=1.2, label=f"{level} interval")
    ax.plot(x, estimate, "o-" if joined else "o", color=BLUE, markersize=4, linewidth=1)
    return ax


def _names(one: xr.Dataset) -> tuple[str, str]:
    return label(settings_of(one).get("treatment", "treatment")), label(one["outcome"].item())


def _quantiles(one: xr.Dataset, canvas: Canvas) -> Axes:
    ax, (treatment, outcome) = _curve(one, canvas(HEIGHT), "qte", one["quantile"].values), _names(one)
    ax.axhline(0, color=GREY, linewidth=0.8)
    return finish(
        ax, f"Effect of {treatment} on the quantiles of {outcome}", "quantile", f"change in {outcome}"
    )


def _doses(one: xr.Dataset, canvas: Canvas) -> Axes:
    ax, (treatment, outcome) = _curve(one, canvas(HEIGHT), "dose_response", one["dose"].values), _names(one)
    if (poor := one["dose_support"].values < LEAST_SUPPORT).any():
        ax.plot(
            one["dose"].values[poor],
            one["dose_response"].values[poor, 0],
            "x",
            color=ORANGE,
            markersize=9,
            label="poor overlap",
        )
    return finish(ax, "Mean outcome if everyone had the dose", treatment, outcome)


def _events(one: xr.Dataset, canvas: Canvas) -> Axes:
    times = one["event_time"].values
    ax = _curve(one, canvas(HEIGHT), "event_study", times, joined=False)
    ax.axhline(0, color=GREY, linewidth=0.8)
    if times.min() < 0:
        ax.axvline(times[times < 0].max() / 2, color=GREY, linestyle="--", linewidth=0.8)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return finish(ax, "Event study", "time since treatment started", f"change in {_names(one)[1]}")


def _rows(one: xr.Dataset, canvas: Canvas, rows: list[tuple[str, xr.DataArray, str]], title: str) -> Axes:
    ax = forest(canvas, rows, None, own_axes=False)
    return finish(
        ax, f"{title}, with {words.level(settings_of(one)['level'])} intervals", f"change in {_names(one)[1]}"
    )


def _arms(one: xr.Dataset, canvas: Canvas) -> Axes:
    rows = [(label(each["contrast"].item()), each, BLUE) for each in one["ate"]]
    return _rows(one, canvas, rows, f"Against {_names(one)[0]} = {label(settings_of(one)['control'])}")


def _ranks(one: xr.Dataset, canvas: Canvas) -> Axes:
    rows = [(f"{each['rank'].item()} quarter", each, ORANGE) for each in one["ranked_effect"]]
    return _rows(
        one, canvas, [("average (ATE)", one["ate"], BLUE), *rows], "Held-out rows by predicted effect"
    )


def _local(one: xr.Dataset, canvas: Canvas) -> Axes:
    rows, robust = [("LATE", one["late"], BLUE)], one["late"].copy(deep=True)
    robust.values[2:4] = one["late_robust_interval"].values
    rows += [
        ("LATE, robust" + ": unbounded" * bool(np.isinf(robust[2])), robust, BLUE),
        ("the instrument (ITT)", one["itt"], GREY),
    ]
    return _rows(one, canvas, rows, f"Effect of {_names(one)[0]}")


EFFECTS: dict[str, Callable[[xr.Dataset, Canvas], Axes]] = {
    "arms": _arms,
    "qte": _quantiles,
    "dose": _doses,
    "cate": _ranks,
    "late": _local,
    "did": _events,
}


def distribution(one: xr.Dataset, canvas: Canvas) -> Axes:
    ax, (treatment, outcome), values = canvas(HEIGHT), _names(one), one["value"].values
    for arm, colour in (("control", ORANGE), ("treated", BLUE)):
        own = one.sel(arm=arm)
        ax.fill_between(values, *own["arm_cdf_band"].values.T, color=colour, alpha=0.15, linewidth=0)
        ax.plot(values, own["arm_cdf"].values[:, 0], "o-", color=colour, markersize=3, label=arm)
    return finish(
        ax, f"Distribution of {outcome} in each arm of {treatment}, with bands", outcome, "share at most this"
    )


def modifier(one: xr.Dataset, canvas: Canvas, along: Any) -> Axes:
    """The effect along one modifier, with any others at their medians or commonest levels."""
    model = StoredEffect(one)
    names = [str(each.name) for each in model.encodings]
    if str(along) not in names:
        known = f"one of the modifiers, {listing(names)}" if names else "a modifier, and none was found"
        raise InputError(f"`along` must be {known}. For groups of your own, use estimate_ate(by=...).")
    place = names.index(str(along))
    encoding, axis = model.encodings[place], model.terms.axes[place]
    points = np.array(axis.knots or axis.marked)
    smooth = encoding.is_quantity and len(points) > 10
    points = (
        np.linspace(points[1], points[-2], _POINTS) if smooth else points[reading_order(encoding, points)]
    )
    x = np.array(
        [
            np.full(len(points), each.knots[len(each.knots) // 2] if each.knots else each.marked[0])
            for each in model.terms.axes
        ]
    )
    x[place] = points
    ax, (estimate, _, low, high, _) = canvas(HEIGHT), model(x).T
    level = f"{words.level(settings_of(one)['level'])} interval"
    if smooth:
        ax.fill_between(
            on_axis(encoding, points), low, high, color=BLUE, alpha=0.15, linewidth=0, label=level
        )
        ax.plot(on_axis(encoding, points), estimate, color=BLUE)
    else:
        ax.vlines(range(len(points)), low, high, color=BLUE, label=level)
        ax.plot(estimate, "o", color=BLUE)
        ax.set_xticks(
            range(len(points)),
            [label(words.point(each), 12) for each in Column(encoding, points).labels(points).tolist()],
        )
    ax.axhline(one["ate"].values[0], color=GREY, linestyle="--", linewidth=0.8, label="average effect")
    return finish(
        ax, f"Effect of {_names(one)[0]} along {label(along)}", label(along), f"change in {_names(one)[1]}"
    )


def dose_overlap(ds: xr.Dataset, canvas: Canvas) -> Axes:
    ax = canvas(HEIGHT)
    ax.plot(ds["dose"].values, ds["dose_support"].values, "o-", color=BLUE, markersize=4)
    ax.axhline(LEAST_SUPPORT, color=GREY, linestyle="--", linewidth=0.8, label="least for a sound curve")
    ax.set_ylim(0, 1.03)
    return finish(
        ax,
        "Overlap of the doses",
        label(settings_of(ds)["treatment"]),
        "share of rows that could have had it",
    )


def arm_overlap(ds: xr.Dataset, canvas: Canvas, bins: int) -> Axes:
    ax = canvas(HEIGHT)
    for place, chances in enumerate(ds["propensity"].transpose("arm", ...)):
        counts, edges = np.histogram(chances.values[np.isfinite(chances.values)], bins, (0, 1))
        ax.stairs(
            counts / counts.sum(),
            edges,
            color=PALETTE[place % len(PALETTE)],
            label=f" {label(chances['arm'].item())}",
        )
    return finish(
        ax,
        f"Every row's chance of each arm of {label(settings_of(ds)['treatment'])}",
        "propensity",
        "share of rows",
        "best",
    )
