"""A fit's answers at the user's new rows: read the rows, ask the model, label the result."""

import warnings
from typing import Any

import numpy as np
import xarray as xr

from distcde.density.predict import predict
from distcde.engine.runner import Runner
from distcde.errors import DistcdeWarning, InputError
from distcde.kernels.kinds import Floats, Kind
from distcde.option_checks import numbers
from distcde.results.fit_dataset import read_fit
from distcde.results.variables import SHARED

_FAR_IN_STD_DEVIATIONS = 3


def checked_quantiles(option: str, values: Any) -> Floats:
    q = numbers(option, values)
    if not ((q > 0) & (q < 1)).all():
        raise InputError(f"`{option}` must lie strictly between 0 and 1, such as 0.9, but is {values!r}.")
    return q


class Prediction:
    """One set of new rows. With `observed`, they must hold the response too."""

    def __init__(self, ds: xr.Dataset, new: Any, action: str, observed: bool = False) -> None:
        self.fit = fit = read_fit(ds, action)
        self.family = fit.family
        rows = fit.encode(new, observed)
        self._x, self.labels = rows.values[:, : len(fit.predictors)], rows.labels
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
            "obs_label": ("obs", self.labels, {"long_name": SHARED["obs_label"].long_name}),
        }
        if dim is None:
            return xr.DataArray(values[:, 0], coords, ["obs"], name)
        array = xr.DataArray(values, {**coords, dim: np.atleast_1d(labels)}, ["obs", dim], name)
        return array if np.ndim(labels) else array.squeeze(dim)

    def evaluate(self, method: str, y: Any) -> xr.DataArray:
        """The `pdf`, `logpdf` or `cdf` at each row's own response, or at each of `y`."""
        if y is None:
            return self.labelled(self.ask(method, self.y), method)
        points, labels = self.family.points(y)
        return self.labelled(self.ask(method, points), method, "y", labels)

    def inverse_cdf(self, q: Floats) -> Any:
        """Quantiles for `q` (k,) or (rows, k), as the user's own values."""
        return self.family.response.labels(self.ask("quantile", q))
