"""How a fit's mean or quantile moves with one regressor, averaged over the others.

The fit's own average is smoothed, and so biased where it bends. Each training row's left-out residual is
therefore added to it, and a spline is fitted to the sums. The bands are those of that regression.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from distcde.data.column import Column, Encoding, on_axis, reading_order
from distcde.data.new_rows import encode_rows
from distcde.density.numerics.curves import (
    Regression,
    control_terms,
    half_widths,
    spread_nodes,
    undersmoothed_spline,
)
from distcde.density.numerics.distribution import Queries
from distcde.density.predict import predict
from distcde.engine.runner import Runner
from distcde.errors import InputError
from distcde.kernels.kinds import Floats, Kind
from distcde.option_checks import checked_level
from distcde.results.fit_dataset import Fit
from distcde.results.prediction import BOUNDS
from distcde.results.variables import Variable, labelled

# At which a smooth profile is reported, unless the user names some.
_POINTS = 25
# At which the fit itself is averaged. It is interpolated between them.
_NODES = 49
# The band needs the covariance of every two points.
_MOST_POINTS = 1000
# A regressor with no more values than this gets a mean at each, and no spline.
_FEW_VALUES = 10
# The fewest and most rows that the fit is averaged over, each of which is predicted at every node.
_AVERAGED = (200, 700)
# The fewest and most rows that are regressed, each of which is predicted once.
_REGRESSED = (5000, 20_000)
# Within those limits, either step may weigh this many pairs of a predicted row and a training row.
_PAIRS = 4 * 10**9
# The bands rest on a normal approximation, which needs this many rows,
_FEWEST_ROWS = 30
# in this many clusters,
_FEWEST_UNITS = 5
# and for a quantile this many rows beyond it.
_FEWEST_IN_TAIL = 15

_VARIABLES = {
    "point": Variable(("point",), "value of the regressor"),
    "profile": Variable(("point",), "mean or quantile of the response, averaged over the other regressors"),
    "profile_std_error": Variable(("point",), "standard error of profile"),
    "profile_band": Variable(("point", "bound"), "band that holds the whole profile"),
    "slope": Variable(
        ("point",), "derivative of profile; for levels, its step from the one before, or the first"
    ),
    "slope_std_error": Variable(("point",), "standard error of slope"),
    "slope_band": Variable(("point", "bound"), "band that holds the whole slope"),
}


def _checked_points(encoding: Encoding, seen: Floats, smooth: bool, at: Any) -> Floats:
    if at is None:
        low, high = np.quantile(seen, [0.05, 0.95])
        if smooth:
            return np.linspace(*((low, high) if low < high else (seen.min(), seen.max())), _POINTS)
        codes = np.unique(seen)
        return codes[reading_order(encoding, codes)]
    if np.ndim(at) > 1 or isinstance(at, dict) or not 0 < np.size(at) <= _MOST_POINTS:
        raise InputError(f"`at` takes 1 to {_MOST_POINTS:,} values of {encoding.name!r}, as a flat list.")
    plain = Encoding(encoding.name, encoding.kind, encoding.levels, dates=encoding.dates)
    points = encode_rows({encoding.name: np.atleast_1d(at)}, [plain]).values[:, 0]
    known = (seen.min() <= points) & (points <= seen.max()) if smooth else np.isin(points, seen)
    if not known.all():
        raise InputError(
            f"`at` holds {np.atleast_1d(at)[known.argmin()]}, but the training rows have no such value of "
            f"{encoding.name!r}, so no band can be given there. Use mean() or quantile() to go beyond them."
        )
    return points


def _steps(points: Floats, encoding: Encoding) -> Floats:
    """The matrix that turns a profile at these levels into its steps."""
    identity = np.eye(len(points))
    if encoding.kind == Kind.UNORDERED:
        return identity - identity[0]
    gaps = np.diff(points, prepend=points[0]) if encoding.is_quantity else np.ones(len(points))
    return np.diff(identity, axis=0, prepend=identity[:1]) / np.where(gaps, gaps, 1)[:, None]


def _residuals(ask: Callable[..., Floats], fit: Fit, y: Floats, q: float | None) -> tuple[Floats, Floats]:
    """Each row's residual, and its standard deviation under the fit.

    For the mean that is y − μ̂(x). For the quantile Q at q, it is (q − 1[y ≤ Q(x)])/f̂(Q(x) | x).
    """
    if q is None:
        mean = fit.family.mean(ask)
        if fit.family.measurable:
            spreads = ask("rough_quantile", (np.arange(100) + 0.5) / 100).std(axis=1)
        else:
            numbers = fit.response.labels(fit.family.levels()).astype(np.float64)
            spreads = np.sqrt(np.sum(fit.family.probabilities(ask) * (numbers - mean) ** 2, axis=1))
        return fit.response.labels(y).astype(np.float64) - mean[:, 0], spreads
    step = min(len(y) ** (-1 / 3), q / 2, (1 - q) / 2)
    low, high = ask("quantile", np.array([q - step, q + step])).T
    pit = ask("pit", np.column_stack([y, np.random.default_rng(1).random(len(y))]))[:, 0]
    sparsity = (high - low) / (2 * step)
    return (q - (pit <= q)) * sparsity, np.sqrt(q * (1 - q)) * sparsity


def _possible(fit: Fit) -> tuple[float, float]:
    if support := fit.family.support:
        return support.low, support.high
    numbers = fit.response.labels(fit.family.levels()).astype(np.float64)
    return float(numbers.min()), float(numbers.max())


def _require_profile(fit: Fit, q: float | None) -> None:
    if fit.horizon is not None:
        raise InputError(
            "A profile's bands need residuals, which censored times do not give. Use plot.density(along=...) "
            "for survival along a regressor."
        )
    if fit.index:
        raise InputError('A regressor cannot move while an index of it stays put. Fit with goal="explain".')
    if q is not None and not fit.family.measurable:
        raise InputError(
            f"The quantiles of {fit.response.name!r} are levels, which cannot be averaged. Leave `q` "
            "out for the mean, or use plot.density(along=...)."
        )
    if q is not None and len(fit.x) * min(q, 1 - q) < _FEWEST_IN_TAIL:
        raise InputError(
            f"Only about {len(fit.x) * min(q, 1 - q):.0f} rows lie beyond the quantile {q}, and its bands "
            f"need {_FEWEST_IN_TAIL}. Take `q` nearer to 0.5, or use plot.density(along=...)."
        )
    if len(fit.x) < _FEWEST_ROWS or fit.design.unit_codes(len(fit.x)).max() + 1 < _FEWEST_UNITS:
        raise InputError(
            f"A profile's bands need {_FEWEST_ROWS} rows, in {_FEWEST_UNITS} clusters or more. Use "
            "plot.density(along=...) for the fit alone."
        )


def profile(fit: Fit, along: Any, q: Any, at: Any, level: Any) -> xr.Dataset:
    q = None if q is None else checked_level("q", q)
    level = checked_level("level", level)
    _require_profile(fit, q)
    place = fit.place("along", along)
    n = len(fit.x)
    rows, y, design = fit.left_out(int(np.clip(_PAIRS // n, *_REGRESSED)))
    encoding = fit.predictors[place]
    seen = rows.x[:, place]
    weights = design.case_weights(len(y))
    smooth = encoding.is_quantity and len(np.unique(seen)) > _FEW_VALUES
    points = _checked_points(encoding, seen, smooth, at)
    nodes = spread_nodes(seen, _NODES) if smooth else np.unique(seen)
    if len(nodes) > _MOST_POINTS:
        raise InputError(
            f"{encoding.name!r} has {len(nodes):,} levels, and a profile takes {_MOST_POINTS:,}."
        )
    count = int(np.clip(_PAIRS // (n * len(nodes)), *_AVERAGED))
    some = np.sort(np.random.default_rng(2).permutation(len(y))[: count if len(fit.predictors) > 1 else 1])
    moved = np.tile(rows.x[some], (len(nodes), 1))
    moved[:, place] = nodes.repeat(len(some))

    with Runner() as runner:

        def ask(x: Floats | Queries, method: str, where: Floats | None = None) -> Floats:
            return predict(runner, fit.model, method, x, where)[0]

        residuals, spreads = _residuals(partial(ask, rows), fit, y, q)
        fitted = fit.family.mean(partial(ask, moved)) if q is None else ask(moved, "quantile", np.array([q]))
    fitted = fitted.reshape(len(nodes), len(some))
    shares = weights[some] / weights[some].sum()
    interpolation = np.array([np.interp(seen, nodes, row) for row in np.eye(len(nodes))]).T
    values = interpolation @ fitted @ shares + residuals
    kinds = np.array([other.kind for other in fit.predictors])
    ordered = np.zeros(len(y))
    if encoding.kind != Kind.UNORDERED:
        ordered = (seen - seen.mean()) / (seen.std() or 1)
    controls = control_terms(ordered, np.delete(rows.x, place, axis=1), np.delete(kinds, place), weights)

    if smooth:
        basis = undersmoothed_spline(seen, controls, values, design)
        terms = basis(seen)
        contrasts = {"profile": basis(points), "slope": basis(points, 1)}
    else:
        chosen = (points[:, None] == nodes).astype(np.float64)
        terms = interpolation
        contrasts = {"profile": chosen, "slope": _steps(points, encoding) @ chosen}
    regression = Regression.of(terms, controls, values, design)
    # The rows that were averaged over are a sample too.
    scatter = design.take(some).sums((fitted - (fitted @ shares)[:, None]) * shares)
    results = {}
    for name, contrast in contrasts.items():
        influence = contrast @ regression.influence
        centre = contrast @ regression.coefficients
        errors, widths = half_widths(
            influence * regression.errors,
            influence * spreads,
            influence @ interpolation @ scatter,
            design,
            level,
        )
        band = centre[:, None] + widths[:, None] * [-1, 1]
        if name == "profile":
            centre = centre.clip(*_possible(fit))
            band = band.clip(*_possible(fit))
        results.update({name: centre, f"{name}_std_error": errors, f"{name}_band": band})
    labels = on_axis(encoding, points) if encoding.dates else Column(encoding, points).labels(points)
    attrs = {
        "result": "profile",
        "response": str(fit.response.name),
        "along": str(encoding.name),
        "level": level,
    }
    attrs.update(statistic="mean" if q is None else f"{q:.6g} quantile", rows=len(y))
    attrs["slope"] = "derivative" if smooth else "from first" if encoding.kind == Kind.UNORDERED else "step"
    return labelled(_VARIABLES, results, {"point": labels, "bound": BOUNDS}, attrs)
