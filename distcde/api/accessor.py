"""`result.cde`: everything that can be asked of a result. Heavy modules load on first use."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from distcde.option_checks import whole_number
from distcde.results.evaluation import evaluate
from distcde.results.fit_dataset import read_fit
from distcde.results.prediction import Prediction, checked_quantiles
from distcde.results.variables import diagnostics_of, require_result, settings_of

if TYPE_CHECKING:
    from distcde.report.plots import Plots
    from distcde.report.summary import Summary


@xr.register_dataset_accessor("cde")
class Accessor:
    """Predictions, summaries and plots.

    `new` is any table that `fit_density` takes. Columns are matched by name and levels by label, and each
    prediction is a DataArray whose first dim is `obs`.
    """

    def __init__(self, ds: xr.Dataset) -> None:
        self._ds = ds

    @property
    def selected(self) -> list[Any]:
        """The names of the regressors in use, W included."""
        ds = self._ds
        require_result(ds, "fit", "study", action="selected")
        diagnostics = diagnostics_of(ds)
        # Coordinates hold mixed names as text, and the JSON keeps their own types.
        names = {str(name): name for name in diagnostics.get("regressors", [])}
        indices = ds["index"].values.tolist() if "index" in ds.coords else []
        used = ds["regressor"].values[ds["in_model"].values].tolist()
        return [names.get(str(name), name) for name in used if name not in indices]

    @property
    def inputs(self) -> list[Any]:
        """What a fit needs in new rows: those `selected`, and those of its index if it has one."""
        return read_fit(self._ds, "inputs").inputs

    @property
    def settings(self) -> dict[str, Any]:
        """The options that made this result, with their defaults filled in."""
        return settings_of(self._ds)

    @property
    def diagnostics(self) -> dict[str, Any]:
        """Counts, reasons and warnings."""
        return diagnostics_of(self._ds)

    def pdf(self, new: Any, y: Any = None) -> xr.DataArray:
        """The density (or a discrete response's probability) at each row's response, or on the grid `y`."""
        return Prediction(self._ds, new, "pdf", observed=y is None).evaluate("pdf", y)

    def logpdf(self, new: Any, y: Any = None) -> xr.DataArray:
        """The log of `pdf`, which stays finite far into Gaussian tails."""
        return Prediction(self._ds, new, "logpdf", observed=y is None).evaluate("logpdf", y)

    def cdf(self, new: Any, y: Any = None) -> xr.DataArray:
        """The distribution function at each row's response, or on the grid `y`."""
        rows = Prediction(self._ds, new, "cdf", observed=y is None)
        rows.family.require_order("cdf")
        return rows.evaluate("cdf", y)

    def quantile(self, new: Any, q: Any) -> xr.DataArray:
        """The quantile `q`, or a list of them along the dim `quantile`."""
        q, rows = checked_quantiles("q", q), Prediction(self._ds, new, "quantile")
        rows.family.require_order("quantile")
        return rows.labelled(rows.inverse_cdf(np.atleast_1d(q)), "response", "quantile", q)

    def mean(self, new: Any) -> xr.DataArray:
        """The conditional mean."""
        rows = Prediction(self._ds, new, "mean")
        return rows.labelled(rows.family.mean(rows.ask), "mean")

    def sample(self, new: Any, size: int, seed: int = 0) -> xr.DataArray:
        """`size` draws for each row, along the dim `draw`."""
        size, seed = whole_number("size", size, 1), whole_number("seed", seed, 0)
        rows = Prediction(self._ds, new, "sample")
        uniform = np.random.default_rng(seed).uniform(1e-12, 1 - 1e-12, (rows.n, size))
        return rows.labelled(rows.inverse_cdf(uniform), "response", "draw", np.arange(size))

    def probability(self, new: Any) -> xr.DataArray:
        """The probability of each level of a discrete response, along the dim `level`."""
        rows = Prediction(self._ds, new, "probability")
        levels = rows.family.response.labels(rows.family.levels())
        return rows.labelled(rows.ask("probabilities"), "probability", "level", levels)

    def evaluate(self, new: Any, levels: Any = (0.5, 0.8, 0.9, 0.95), seed: int = 0) -> xr.Dataset:
        """Judge the fit on held-out rows: `log_score`, `cde_loss`, `coverage` at `levels`, and `pit`.

        `.cde.plot.pit()` on the result draws the PIT plot. `seed` spreads the PIT of a discrete response.
        """
        return evaluate(Prediction(self._ds, new, "evaluate", observed=True), levels, seed)

    def summary(self, top: int = 10) -> "Summary":
        """The findings as text, as HTML in a notebook, or through `.to_frame()` as a table.

        `top` is how many of the best-ranked covariates to list.
        """
        from distcde.report.summary import summarize

        return summarize(self._ds, top)

    def balance(self, data: Any = None, **options: Any) -> Any:
        """A study's covariate balance before and after weighting; with `data`, for all its covariates."""
        from distcde.results.balance import balance

        return balance(self._ds, data, **options)

    def sensitivity(self, **options: Any) -> Any:
        """How strong an unobserved confounder would have to be to explain a study's effect away."""
        from distcde.results.sensitivity import sensitivity

        return sensitivity(self._ds, **options)

    def report(self, path: str | os.PathLike[str]) -> Path:
        """Write one self-contained HTML page with the settings, findings, warnings and plots."""
        from distcde.report.page import write_report

        return write_report(self._ds, path)

    @property
    def plot(self) -> "Plots":
        """Plots that take and return Matplotlib axes."""
        from distcde.report.plots import Plots

        return Plots(self._ds)
