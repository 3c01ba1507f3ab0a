"""`result.cde`: everything that can be asked of a result. Heavy modules load on first use."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import xarray as xr

from distcde.engine.runner import Runner
from distcde.option_checks import flag, whole_number
from distcde.results.evaluation import USUAL_QUANTILES, evaluate
from distcde.results.fit_dataset import read_fit
from distcde.results.intervals import calibrate
from distcde.results.prediction import Prediction, checked_level, checked_quantiles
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
        # A study also selects in halves of the sample, and by tests of its own.
        used += [
            name
            for name in ds["covariate"].values[ds["selected"].values].tolist()
            if str(name) not in map(str, used)
        ]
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
        """The density, or a point mass's probability, at each row's response or on the grid `y`."""
        return Prediction(read_fit(self._ds, "pdf"), new, observed=y is None).at("pdf", y)

    def logpdf(self, new: Any, y: Any = None) -> xr.DataArray:
        """The log of `pdf`, which stays finite far into Gaussian tails."""
        return Prediction(read_fit(self._ds, "logpdf"), new, observed=y is None).at("logpdf", y)

    def cdf(self, new: Any, y: Any = None) -> xr.DataArray:
        """The distribution function at each row's response, or on the grid `y`."""
        return Prediction(read_fit(self._ds, "cdf"), new, observed=y is None).at("cdf", y)

    def quantile(self, new: Any, q: Any) -> xr.DataArray:
        """The quantile `q`, or a list of them along the dim `quantile`."""
        q = checked_quantiles("q", q)
        return Prediction(read_fit(self._ds, "quantile"), new).quantile(q)

    def mean(self, new: Any) -> xr.DataArray:
        """The conditional mean."""
        return Prediction(read_fit(self._ds, "mean"), new).mean()

    def sample(self, new: Any, size: int, seed: int = 0) -> xr.DataArray:
        """`size` draws for each row, along the dim `draw`."""
        size, seed = whole_number("size", size, 1), whole_number("seed", seed, 0)
        return Prediction(read_fit(self._ds, "sample"), new).sample(size, seed)

    def probability(self, new: Any) -> xr.DataArray:
        """The probability of each level of a discrete response, along the dim `level`."""
        return Prediction(read_fit(self._ds, "probability"), new).probability()

    def mass(self, new: Any) -> xr.DataArray:
        """The probability of each point mass, whole number or level, along the dim `atom`."""
        return Prediction(read_fit(self._ds, "mass"), new).mass()

    def interval(self, new: Any, level: float = 0.9, shortest: bool = False) -> xr.DataArray:
        """The central, or shortest, prediction interval along the dim `bound`. It includes its ends.

        It is calibrated so that `level` of the training rows, each left out, fall inside.
        """
        level, shortest = checked_level("level", level), flag("shortest", shortest)
        fit = read_fit(self._ds, "interval")
        fit.family.require_order("interval")
        rows = Prediction(fit, new)
        with Runner() as runner:
            return rows.interval(calibrate(runner, fit, level, shortest))

    def profile(
        self, along: Any, q: float | None = None, *, at: Any = None, level: float = 0.95
    ) -> xr.Dataset:
        """The mean, or the quantile `q`, along one regressor, averaged over the others.

        It has `profile` and `slope` at each `point`: those in `at`, or else from the regressor's 5% to its
        95% quantile. `profile_band` and `slope_band` hold the whole curve with probability `level`.
        `.cde.plot.profile()` on the result draws it.
        """
        from distcde.results.profiles import profile

        return profile(read_fit(self._ds, "profile"), along, q, at, level)

    def predict(self, new: Any, output: str | os.PathLike[str], *, keep: Any = (), **wanted: Any) -> Path:
        """Write answers for a table of any length, which the workers take in blocks of rows.

        Parameters
        ----------
        output : str or path
            A `.csv` file, or a `.parquet` folder to which the workers write their own parts.
        keep : name or list of names
            Columns of `new` to copy, such as an id.
        mean, probability, mass, pdf, logpdf, cdf : bool
        quantile, interval, shortest, y, sample, seed
            As the flags of `distcde predict`. By default, the mean and three quantiles, or the probabilities.
        """
        from distcde.results.table_prediction import TablePrediction
        from distcde.results.wanted import Wanted

        return TablePrediction(read_fit(self._ds, "predict"), new, keep, Wanted.checked(wanted)).write(output)

    def refit(self, data: Any, **changes: Any) -> xr.Dataset:
        """The same model on other rows: this fit's columns and options, tuned anew, with no selection.

        `changes` are options of `fit_density`.
        """
        from distcde.api.fit_density import refit

        return refit(self._ds, data, changes)

    def evaluate(
        self,
        new: Any,
        levels: Any = (0.5, 0.8, 0.9, 0.95),
        seed: int = 0,
        *,
        quantiles: Any = USUAL_QUANTILES,
    ) -> xr.Dataset:
        """Judge the fit on held-out rows.

        It gives `log_score`, `cde_loss`, `crps`, `pinball` at `quantiles`, `coverage` at `levels`, and `pit`.
        `.cde.plot.pit()` on the result draws the PIT plot. `seed` spreads the PIT of a discrete response.
        """
        return evaluate(
            Prediction(read_fit(self._ds, "evaluate"), new, observed=True), levels, seed, quantiles
        )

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
