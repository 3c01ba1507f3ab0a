"""Plots of a joint fit: two of its responses at a few rows."""

from collections.abc import Iterator
from itertools import combinations
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import MaxNLocator

from distcde.data.column import on_axis
from distcde.density.joint_estimate import ask_joint
from distcde.engine.runner import Runner
from distcde.errors import InputError
from distcde.kernels.kinds import Floats, Kind
from distcde.kernels.limits import ROUNDING
from distcde.option_checks import checked_quantiles
from distcde.report.plots.along_plots import held_row
from distcde.report.plots.canvas import PALETTE, WIDTH, Canvas, finish, label
from distcde.report.plots.density_plots import row_name
from distcde.report.plots.fit_drawing import spelt
from distcde.results.fit_dataset import Fit
from distcde.results.joint_dataset import JointFit, read_joint
from distcde.results.joint_prediction import JointPrediction

# For each row: enough to place a contour within a probability of 0.01, and as many dots as can be told apart.
_DRAWS, _DOTS = 2000, 400
_GRID_POINTS = 80
_LOW_MIDDLE_HIGH = (0.1, 0.5, 0.9)


def _pair(fit: JointFit, responses: Any) -> list[int]:
    if responses is None:
        return fit.order[:2].tolist()
    pair = [fit.place("responses", each) for each in responses] if isinstance(responses, list | tuple) else []
    if len(pair) != 2 or pair[0] == pair[1]:
        raise InputError(f"`responses` takes two of {fit.names}, but is {responses!r}.")
    return pair


def _leading_covariate(ds: xr.Dataset, fit: JointFit) -> Any:
    """The one that most clearly moves the dependence, or else the model's first regressor."""
    moving = ds["dependence_p_value"][ds["moves_dependence"].values]
    if moving.size:
        return moving["covariate"].values[moving.values.argmin()]
    return next((each.name for each in fit.regressors.predictors), None)


def _rows_along(fit: Fit, along: Any, at: Any) -> tuple[Floats, list[str]]:
    if along is None:
        return fit.x[:1], [""]
    varied = fit.place("along", along)
    encoding, seen = fit.predictors[varied], fit.x[:, varied]
    codes, counts = np.unique(seen, return_counts=True)
    if encoding.kind == Kind.UNORDERED or len(codes) <= len(_LOW_MIDDLE_HIGH):
        codes = np.sort(codes[np.argsort(-counts, kind="stable")[: len(PALETTE) // 2]])
    else:
        codes = np.unique(np.quantile(seen, _LOW_MIDDLE_HIGH, method="inverted_cdf"))
    x = np.tile(held_row(fit, varied, at), (len(codes), 1))
    x[:, varied] = codes
    return x, [f" {label(encoding.name, 16)} = {spelt(encoding, code)}" for code in codes]


def _is_smooth(margin: Fit) -> bool:
    """Whether it has a density to draw, with no point mass."""
    support = margin.family.support
    return support is not None and not support.atoms and not support.whole


def _span(draws: Floats) -> tuple[float, float]:
    low, high = np.quantile(draws, [0.003, 0.997])
    return low - (high - low) / 10, high + (high - low) / 10


def _draw_contours(
    ax: Axes, fit: JointFit, pair: list[int], x: Floats, draws: Floats, levels: Floats, colour: str
) -> None:
    """Each holds its level of the one row's probability, in as small an area as can be."""
    mesh = np.stack(np.meshgrid(*(np.linspace(*_span(each), _GRID_POINTS) for each in draws.T)), axis=-1)
    with Runner(progress=False) as runner:
        (logs,) = ask_joint(runner, fit.model, "logpdf", x[None], np.r_[draws, mesh.reshape(-1, 2)][None])
    heights = np.exp(logs - logs[: len(draws)].max())
    cuts = np.unique(np.quantile(heights[: len(draws)], 1 - levels))
    across, up = (on_axis(fit.margins[each].response.encoding, mesh[..., each]) for each in pair)
    grid = heights[len(draws) :].reshape(_GRID_POINTS, -1)
    ax.contour(across, up, grid, cuts, colors=colour, linewidths=np.linspace(0.9, 1.8, len(cuts)))


def _spread_out(margin: Fit, draws: Floats, rng: np.random.Generator) -> Any:
    """Levels and whole numbers are jittered, or their dots would hide each other."""
    support = margin.family.support
    if support is None:
        draws = np.searchsorted(margin.family.levels(), draws).astype(np.float64)
    elif not support.whole:
        return on_axis(margin.response.encoding, draws)
    return draws + rng.uniform(-0.3, 0.3, len(draws))


def _name_ticks(axis: Axis, margin: Fit) -> None:
    if margin.family.support is None:
        levels = margin.family.levels()
        places = range(0, len(levels), -(-len(levels) // 12))
        axis.set_ticks(places, [spelt(margin.response.encoding, levels[each]) for each in places])
    elif margin.family.support.whole:
        axis.set_major_locator(MaxNLocator(integer=True))


def density(
    ds: xr.Dataset,
    canvas: Canvas,
    new: Any = None,
    along: Any = None,
    at: Any = None,
    levels: Any = None,
    responses: Any = None,
) -> Axes:
    fit = read_joint(ds, "plot.density()")
    pair = _pair(fit, responses)
    levels = np.unique(checked_quantiles("levels", (0.5, 0.9) if levels is None else levels))
    if new is None:
        x, names = _rows_along(fit.regressors, _leading_covariate(ds, fit) if along is None else along, at)
    elif along is not None or at is not None:
        raise InputError("Give rows in `new`, or a regressor in `along`; `at` fixes the other regressors.")
    elif 0 < (rows := JointPrediction(fit, new)).n <= len(PALETTE):
        x = rows.x
        names = [row_name(fit.regressors, *row) for row in zip(x, rows.labels, strict=True)]
    else:
        raise InputError(
            f"plot.density() draws a joint fit at 1 to {len(PALETTE)} rows, but `new` has {rows.n:,}. Pass a "
            "few, such as new.head(3)."
        )
    rng = np.random.default_rng(0)
    with Runner(progress=False) as runner:
        uniform = rng.uniform(ROUNDING, 1, (len(x), _DRAWS, fit.model.uniforms))
        draws = ask_joint(runner, fit.model, "draw", x, uniform)
    across, up = (fit.margins[each] for each in pair)
    smooth = len(fit.margins) == 2 and _is_smooth(across) and _is_smooth(up)
    ax = canvas(0.75 * WIDTH)
    for row, own, name, colour in zip(x, draws, names, PALETTE, strict=False):
        dots = [_spread_out(fit.margins[each], own[:_DOTS, each], rng) for each in pair]
        if smooth:
            ax.plot(dots[0][:0], dots[1][:0], color=colour, label=name)
            _draw_contours(ax, fit, pair, row, own, levels, colour)
        else:
            ax.plot(*dots, ".", markersize=4, alpha=0.5, color=colour, label=name)
    for place, axis, limits in zip(pair, (ax.xaxis, ax.yaxis), ("xlim", "ylim"), strict=True):
        margin = fit.margins[place]
        _name_ticks(axis, margin)
        if _is_smooth(margin):  # a far draw would squeeze the rest
            ax.set(**{limits: tuple(on_axis(margin.response.encoding, np.array(_span(draws[..., place]))))})
    what = (
        f"Regions with {' and '.join(f'{100 * each:g}%' for each in levels)} of" if smooth else "Draws from"
    )
    subject = label(across.response.name), label(up.response.name)
    return finish(ax, f"{what} the joint distribution of {' and '.join(subject)}", *subject)


def figures(ds: xr.Dataset, canvas: Canvas) -> Iterator[tuple[Axes, str]]:
    for pair in combinations(ds["response"].values.tolist(), 2):
        yield (
            density(ds, canvas, responses=pair),
            "Two responses together, as one regressor moves and others stay.",
        )
