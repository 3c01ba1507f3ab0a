"""A fit's answers at the user's new rows: read the rows, ask the model, label the result."""

import warnings
from typing import Any

import numpy as np
import xarray as xr

from distcde.density.predict import predict, require_room
from distcde.engine.runner import Runner
from distcde.errors import DistcdeWarning
from distcde.kernels.kinds import Bools, Floats
from distcde.results.fit_dataset import Fit
from distcde.results.intervals import CalibratedInterval
from distcde.results.unusual_rows import UnusualRows
from distcde.results.variables import SHARED

BOUNDS = np.array(["lower", "upper"], dtype=object)


class Prediction:
    """One set of new rows. With `observed`, they must hold the response too.

    If `quiet`, what would be a warning is only counted, in `unusual`.
    """

    def __init__(self, fit: Fit, new: Any, observed: bool = False, quiet: bool = False) -> None:
        self.fit = fit
        self.family = fit.family
        self._quiet = quiet
        self._new = new
        rows = fit.encode(new, observed)
        self.x = rows.values[:, : len(fit.predictors)]
        self.y = rows.values[:, len(fit.predictors) :]
        self.n = len(self.x)
        self.labels = rows.labels
        self.positions = rows.positions
        self.unusual = UnusualRows.among(fit, self.x, self.y, rows.warnings)
        self._warn(self.unusual)

    def _warn(self, unusual: UnusualRows) -> None:
        if self._quiet:
            return
        for message in unusual.warnings(self.fit):
            warnings.warn(message, DistcdeWarning, stacklevel=4)

    def _count(self, what: str, rows: int) -> None:
        if rows > self.unusual.counts[what, -1]:
            more = UnusualRows()
            more.add(what, rows - self.unusual.counts[what, -1])
            self.unusual += more
            self._warn(more)

    def ask(self, method: str, points: Floats | None = None) -> Floats:
        with Runner(False if self._quiet else None) as runner:
            values, fell_back = predict(runner, self.fit.model, method, self.x, points)
        self._count("fell back", fell_back)
        if self.fit.horizon is not None:
            unknown = np.isinf(values) if method == "quantile" else np.isnan(values)
            self._count("past follow-up", int(unknown.any(axis=1).sum()))
        return values

    def events(self) -> Bools:
        return self.fit.events(self._new)

    def labelled(self, values: Any, name: str, dim: str | None = None, labels: Any = None) -> xr.DataArray:
        """`values` (rows, k) with `labels` along `dim`; a single label, or none, leaves only `obs`."""
        coords = {
            "obs": ("obs", self.positions, {"long_name": SHARED["obs"].long_name}),
            "obs_label": ("obs", self.labels, {"long_name": SHARED["obs_label"].long_name}),
        }
        attrs = {} if self.fit.horizon is None else {"end_of_follow_up": self.fit.horizon}
        if dim is None:
            return xr.DataArray(values[:, 0], coords, ["obs"], name, attrs)
        array = xr.DataArray(values, {**coords, dim: np.atleast_1d(labels)}, ["obs", dim], name, attrs)
        return array if np.ndim(labels) else array.squeeze(dim)

    def at(self, method: str, y: Any) -> xr.DataArray:
        """The `pdf`, `logpdf`, `cdf` or `survival` at each row's own response, or at each of `y`."""
        if method in ("cdf", "survival"):
            self.family.require_order(method)
        if method == "survival" and self.fit.horizon is None:
            return (1 - self.at("cdf", y)).rename(method)
        if y is None:
            return self.labelled(self.ask(method, self.y), method)
        points, labels = self.family.points(y)
        return self.labelled(self.ask(method, points), method, "y", labels)

    def mean(self) -> xr.DataArray:
        if self.fit.horizon is None:
            return self.labelled(self.family.mean(self.ask), "mean")
        self._count("restricted", int(np.count_nonzero(self.ask("survival", np.array([self.fit.horizon])))))
        return self.labelled(self.ask("mean"), "restricted_mean")

    def quantile(self, q: Floats) -> xr.DataArray:
        self.family.require_order("quantile")
        return self.labelled(self._inverse_cdf(np.atleast_1d(q)), "response", "quantile", q)

    def sample(self, size: int, seed: int, rows_before: int = 0) -> xr.DataArray:
        """Rows get the same draws however a table is cut into blocks."""
        require_room(self.n, size)
        generator = np.random.Generator(np.random.PCG64(seed).advance(rows_before * size))
        uniform = generator.uniform(1e-12, 1 - 1e-12, (self.n, size))
        return self.labelled(self._inverse_cdf(uniform), "response", "draw", np.arange(size))

    def probability(self) -> xr.DataArray:
        levels = self.family.response.labels(self.family.levels())
        return self.labelled(self.family.probabilities(self.ask), "probability", "level", levels)

    def mass(self) -> xr.DataArray:
        atoms = self.family.masses()
        masses = self.ask("pdf", atoms) if len(atoms) else np.empty((self.n, 0))
        if self.family.support and self.family.support.whole:
            self._count("unlisted", int(np.sum(masses.sum(axis=1) < 0.99)))
        return self.labelled(masses, "mass", "atom", self.family.response.labels(atoms))

    def interval(self, interval: CalibratedInterval) -> xr.DataArray:
        ends = interval.ends(self.ask)
        if self.fit.horizon is not None:  # Where the lower end lies past the follow-up, so does the interval.
            ends[:, 0] = np.minimum(ends[:, 0], self.fit.horizon)
        return self.labelled(self.family.response.labels(ends), "response", "bound", BOUNDS)

    def _inverse_cdf(self, q: Floats) -> Any:
        """Quantiles for `q` (k,) or (rows, k), as the user's own values."""
        return self.family.response.labels(self.ask("quantile", q))
