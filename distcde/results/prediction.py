"""A fit's answers at the user's new rows: read the rows, ask the model, label the result."""

import warnings
from typing import Any

import numpy as np
import xarray as xr

from distcde.data.new_rows import encode_rows
from distcde.density.predict import predict
from distcde.engine.runner import Runner
from distcde.errors import DistcdeWarning, InputError
from distcde.kernels.kinds import Floats, Ints, Kind
from distcde.results.fit_dataset import read_fit
from distcde.results.variables import SHARED

_FAR_IN_STD_DEVIATIONS = 3


def numbers(option: str, values: Any) -> Floats:
    """One number or a list of them, keeping which it was."""
    try:
        array = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if array.ndim > 1 or not array.size or np.isnan(array).any():
        raise InputError(f"`{option}` must be a number or a flat list of numbers, but is {values!r}.")
    return array


def checked_quantiles(option: str, values: Any) -> Floats:
    q = numbers(option, values)
    if not ((q > 0) & (q < 1)).all():
        raise InputError(f"`{option}` must lie strictly between 0 and 1, such as 0.9, but is {values!r}.")
    return q


class Prediction:
    """One set of new rows. With `observed`, they must hold the response too."""

    def __init__(self, ds: xr.Dataset, new: Any, action: str, observed: bool = False) -> None:
        self.fit = fit = read_fit(ds, action)
        self.discrete = fit.model.training.discrete
        rows = encode_rows(new, [*fit.predictors, *([fit.response.encoding] if observed else [])])
        self._x, self._labels = rows.values[:, : len(fit.predictors)], rows.labels
        self.y = rows.values[:, len(fit.predictors) :]
        self.n = len(self._x)
        for message in [*rows.warnings, *self._range_warnings()]:
            warnings.warn(message, DistcdeWarning, stacklevel=3)

    def _range_warnings(self) -> list[str]:
        found = []
        for encoding, old, new in zip(self.fit.predictors, self.fit.x.T, self._x.T, strict=True):
            if encoding.kind == Kind.CONTINUOUS:
                margin = _FAR_IN_STD_DEVIATIONS * old.std()
                odd = (new < old.min() - margin) | (new > old.max() + margin)
                what = f"lies far outside the training range ({old.min():.6g} to {old.max():.6g})"
            else:
                odd = ~np.isin(new, old) & ((new >= 0) | (encoding.levels is None))
                what = "has a level that the training rows did not have"
            if odd.any():
                found.append(
                    f"Column {encoding.name!r} {what} in {odd.sum():,} of the new rows. The answers there "
                    "rest on training rows that are unlike them, and may be poor."
                )
        return found

    def ask(self, method: str, points: Floats | None = None) -> Floats:
        with Runner() as runner:
            values, fell_back = predict(runner, self.fit.model, method, self._x, points)
        if fell_back:
            warnings.warn(
                f"The kernel window of {fell_back:,} of the new rows had no usable weights, so wider ones "
                "stood in.",
                DistcdeWarning,
                stacklevel=4,
            )
        return values

    def labelled(self, values: Any, name: str, dim: str | None = None, labels: Any = None) -> xr.DataArray:
        """`values` (rows, k) with `labels` along `dim`; a single label, or none, leaves only `obs`."""
        coords = {
            "obs": ("obs", np.arange(self.n), {"long_name": SHARED["obs"].long_name}),
            "obs_label": ("obs", self._labels, {"long_name": SHARED["obs_label"].long_name}),
        }
        if dim is None:
            return xr.DataArray(values[:, 0], coords, ["obs"], name)
        array = xr.DataArray(values, {**coords, dim: np.atleast_1d(labels)}, ["obs", dim], name)
        return array if np.ndim(labels) else array.squeeze(dim)

    def evaluate(self, method: str, y: Any) -> xr.DataArray:
        """The `pdf`, `logpdf` or `cdf` at each row's own response, or at each of `y`."""
        if not self.discrete:
            grid = None if y is None else numbers("y", y)
            values = self.ask(method, self.y if grid is None else np.atleast_1d(grid))
            return self.labelled(values, method, None if grid is None else "y", grid)
        levels, shares = self.fit.model.training.levels, self.ask("probabilities")
        points = self.y if y is None else np.broadcast_to(self._codes(y), (self.n, np.size(y)))
        places: Ints
        if method == "cdf":
            self.require_order("cdf")
            table, places = np.cumsum(shares, axis=1), np.searchsorted(levels, points, side="right")
        else:
            table, places = shares, self.places(points) + 1
        values = np.take_along_axis(np.pad(table, ((0, 0), (1, 0))), places, axis=1).clip(0, 1)
        with np.errstate(divide="ignore"):
            values = np.log(values) if method == "logpdf" else values
        return self.labelled(values, method, None if y is None else "y", y)

    def places(self, codes: Floats) -> Ints:
        """Where each code stands among the levels, or -1."""
        levels = self.fit.model.training.levels
        places = np.searchsorted(levels, codes).clip(max=len(levels) - 1)
        return np.where(levels[places] == codes, places, -1)

    def _codes(self, y: Any) -> Floats:
        encoding = self.fit.response.encoding
        if encoding.levels is None:
            return np.atleast_1d(numbers("y", y))
        rows = encode_rows({encoding.name: np.atleast_1d(y)}, [encoding])
        if rows.warnings:
            raise InputError(
                f"`y` must hold levels of {encoding.name!r}, {list(encoding.levels)}, but is {y!r}."
            )
        return rows.values[:, 0]

    def require_order(self, action: str) -> None:
        response = self.fit.response
        if response.kind == Kind.UNORDERED:
            raise InputError(
                f"{action} needs an ordered response, but {response.name!r} is unordered. Use probability(), "
                f'or fit with kinds={{{response.name!r}: "ordered"}}.'
            )

    def _level_numbers(self) -> Floats | None:
        labels = self.fit.response.labels(self.fit.model.training.levels)
        return labels.astype(np.float64) if labels.dtype.kind in "biuf" else None

    def inverse_cdf(self, q: Floats) -> Any:
        """Quantiles for `q` (k,) or (rows, k); the user's own labels for a discrete response."""
        if not self.discrete:
            return self.ask("quantile", q)
        levels, cumulative = self.fit.model.training.levels, np.cumsum(self.ask("probabilities"), axis=1)
        places = sum(
            (column[:, None] < q - 1e-12 for column in cumulative.T[:-1]), start=np.zeros((1, 1), int)
        )
        return self.fit.response.labels(levels[places])

    def mean(self) -> Floats:
        if not self.discrete:
            return self.ask("mean")
        if (values := self._level_numbers()) is None:
            raise InputError(f"The levels of {self.fit.response.name!r} are not numbers. Use probability().")
        return self.ask("probabilities") @ values[:, None]
