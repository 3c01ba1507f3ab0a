"""Plots of a fit of a censored time, which stop where its follow-up does."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from distcde.kernels.kaplan_meier import survival_at
from distcde.kernels.kinds import Floats
from distcde.report.plots.canvas import GREY, HEIGHT, PALETTE, Canvas, finish, label
from distcde.report.plots.fit_drawing import ask_fit
from distcde.report.summary import words
from distcde.results.fit_dataset import Fit

_POINTS = 600  # about as many as the axis can resolve


def survival_curves(
    fit: Fit, canvas: Canvas, x: Floats, names: list[str], shades: Any, title: str, legend: str | None
) -> Axes:
    response, horizon = fit.response, fit.horizon
    assert horizon is not None
    assert response.seen is not None
    grid = np.linspace(0, horizon, _POINTS)
    ax = canvas(HEIGHT)
    for heights, name, shade in zip(ask_fit(fit, "survival", x, grid), names, shades, strict=True):
        ax.step(grid, heights, where="post", color=shade, label=name)
    if fit.predictors:
        everyone = survival_at(response.values, response.seen, grid, fit.design.weights)
        ax.step(grid, everyone, "--", where="post", color=GREY, linewidth=1, label="all rows (Kaplan-Meier)")
    ax.set(xlim=(0, horizon), ylim=(None, 1.01))
    axis = f"{label(response.name)}, to the end of follow-up"
    return finish(ax, f"Survival: {title}", axis, "chance of outliving the time", legend)


def draw_survival_along(ax: Axes, fit: Fit, places: Any, x: Floats, smooth: bool) -> None:
    """At a few times, since many of its quantiles may lie past the follow-up."""
    times = fit.landmarks()
    for time, heights, colour in zip(times, ask_fit(fit, "survival", x, times).T, PALETTE, strict=False):
        name = f" {label(fit.response.name, 16)} > {words.point(time)}"
        ax.plot(places, heights, "-" if smooth else "o", color=colour, label=name)
