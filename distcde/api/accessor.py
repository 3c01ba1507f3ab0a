"""`result.cde`: everything that can be asked of a result. Heavy modules load on first use."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from distcde.data.joining import joined
from distcde.engine.runner import Runner
from distcde.errors import InputError
from distcde.option_checks import USUAL_QUANTILES, checked_level, checked_quantiles, flag, whole_number
from distcde.registry import ESTIMANDS
from distcde.results.outcome_rows import by_outcome, each_study
from distcde.results.variables import diagnostics_of, require_result, settings_of

if TYPE_CHECKING:
    from distcde.report.plots import Plots
    from distcde.report.summary import Summary
    from distcde.results.fit_dataset import Fit
    from distcde.results.joint_dataset import JointFit
    from distcde.results.joint_prediction import JointPrediction
    from distcde.results.prediction import Prediction


@xr.register_dataset_accessor("cde")
class Accessor:
    """Predictions, summaries and plots.

    `new` is any table that `fit_density` takes. Columns are matched by name and levels by label, and each
    prediction is a DataArray whose first dim is `obs`.
    """

    def __init__(self, ds: xr.Dataset) -> None:
        self._ds = ds

    def _fit(self, action: str) -> "Fit":
        from distcde.results.fit_dataset import read_fit

        return read_fit(self._ds, action)

    def _rows(self, action: str, new: Any, observed: bool = False) -> "Prediction":
        from distcde.results.prediction import Prediction

        return Prediction(self._fit(action), new, observed)

    @property
    def _is_joint(self) -> bool:
        return self._ds.attrs.get("result") == "joint"

    def _joint_fit(self, action: str) -> "JointFit":
        from distcde.results.joint_dataset import read_joint

        return read_joint(self._ds, action)

    def _any_rows(self, action: str, new: Any, observed: bool = False) -> "Prediction | JointPrediction":
        """For what a joint fit can answer too."""
        from distcde.results.joint_prediction import JointPrediction

        if self._is_joint:
            return JointPrediction(self._joint_fit(action), new, observed)
        return self._rows(action, new, observed)

    def _alone(self) -> xr.Dataset:
        """The study itself, if a selection of outcomes has left only one of several."""
        first, *others = each_study(self._ds)
        return self._ds if others else first

    def _for_each_study(self, answer: Callable[[xr.Dataset], xr.Dataset]) -> xr.Dataset:
        studies = each_study(self._ds)
        if len(studies) == 1:
            return answer(studies[0])
        # An answer may be the same for all the outcomes of a study, and so not name them.
        parts = [answer(each).assign_coords(outcome=np.atleast_1d(each["outcome"])) for each in studies]
        return by_outcome(parts, self._ds["outcome"].values.tolist())[0].assign_attrs(parts[0].attrs)

    @property
    def selected(self) -> list[Any]:
        """The names of the regressors in use, W included."""
        if self._is_joint:
            return self._joint_fit("selected").selected(self._ds)
        ds, *others = each_study(self._ds)
        if others:
            return list(dict.fromkeys(name for each in (ds, *others) for name in each.cde.selected))
        if require_result(ds, "fit", *ESTIMANDS, action="selected") != "fit" and "selected" not in ds:
            raise InputError(
                "This result has no selection in the whole sample. See `in_propensity` and `in_outcome`."
            )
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
        return (self._joint_fit if self._is_joint else self._fit)("inputs").inputs

    @property
    def settings(self) -> dict[str, Any]:
        """The options that made this result, with their defaults filled in."""
        return settings_of(self._alone())

    @property
    def diagnostics(self) -> dict[str, Any]:
        """Counts, reasons and warnings."""
        return diagnostics_of(self._alone())

    def marginal(self, response: Any) -> xr.Dataset:
        """From a joint fit: the ordinary fit of one of its responses.

        Parameters
        ----------
        response : name
        """
        from distcde.results.joint_dataset import marginal

        return marginal(self._ds, response)

    def pdf(self, new: Any, y: Any = None, *, join: Any = None, on: Any = None) -> xr.DataArray:
        """The density, or a point mass's probability, at each row's response or on the grid `y`.

        Parameters
        ----------
        new : table or path
            Rows that hold the columns in `inputs`.
        y : value or list of values, optional
            By default each row's own response, which `new` must then hold. A joint fit takes a dict with
            the values of each response, which become dims.
        join, on
            As in `distcde.screen`.
        """
        return self._any_rows("pdf", joined(new, join, on), observed=y is None).at("pdf", y)

    def logpdf(self, new: Any, y: Any = None, *, join: Any = None, on: Any = None) -> xr.DataArray:
        """The log of `pdf`, which stays finite far into Gaussian tails.

        Parameters
        ----------
        new : table or path
            Rows that hold the columns in `inputs`.
        y : value or list of values, optional
            By default each row's own response, which `new` must then hold. A joint fit takes a dict with
            the values of each response, which become dims.
        join, on
            As in `distcde.screen`.
        """
        return self._any_rows("logpdf", joined(new, join, on), observed=y is None).at("logpdf", y)

    def cdf(self, new: Any, y: Any = None, *, join: Any = None, on: Any = None) -> xr.DataArray:
        """The distribution function at each row's response, or on the grid `y`.

        Parameters
        ----------
        new : table or path
            Rows that hold the columns in `inputs`.
        y : value or list of values, optional
            By default each row's own response, which `new` must then hold.
        join, on
            As in `distcde.screen`.
        """
        return self._rows("cdf", joined(new, join, on), observed=y is None).at("cdf", y)

    def survival(self, new: Any, y: Any = None, *, join: Any = None, on: Any = None) -> xr.DataArray:
        """One less `cdf`. For a censored time, it is NaN past the end of follow-up.

        Parameters
        ----------
        new : table or path
            Rows that hold the columns in `inputs`.
        y : value or list of values, optional
            By default each row's own response, which `new` must then hold.
        join, on
            As in `distcde.screen`.
        """
        return self._rows("survival", joined(new, join, on), observed=y is None).at("survival", y)

    def quantile(self, new: Any, q: Any, *, join: Any = None, on: Any = None) -> xr.DataArray:
        """The quantile `q`, or a list of them along the dim `quantile`. It is inf past the end of follow-up.

        Parameters
        ----------
        new : table or path
            Rows that hold the columns in `inputs`.
        q : float or list of float
            Between 0 and 1.
        join, on
            As in `distcde.screen`.
        """
        q = checked_quantiles("q", q)
        return self._rows("quantile", joined(new, join, on)).quantile(q)

    def mean(self, new: Any, *, join: Any = None, on: Any = None) -> xr.DataArray:
        """The conditional mean. That of a censored time is restricted to its follow-up.

        A joint fit gives that of each `marginal`, along the dim `response`.

        Parameters
        ----------
        new : table or path
            Rows that hold the columns in `inputs`.
        join, on
            As in `distcde.screen`.
        """
        return self._any_rows("mean", joined(new, join, on)).mean()

    def sample(self, new: Any, size: int, seed: int = 0, *, join: Any = None, on: Any = None) -> xr.DataArray:
        """`size` draws for each row, along the dim `draw`; from a joint fit, also along `response`.

        Parameters
        ----------
        new : table or path
            Rows that hold the columns in `inputs`.
        size : int
        seed : int, default 0
        join, on
            As in `distcde.screen`.
        """
        size, seed = whole_number("size", size, 1), whole_number("seed", seed, 0)
        return self._any_rows("sample", joined(new, join, on)).sample(size, seed)

    def probability(self, new: Any, *, join: Any = None, on: Any = None) -> xr.DataArray:
        """The probability of each level of a discrete response, along the dim `level`.

        Parameters
        ----------
        new : table or path
            Rows that hold the columns in `inputs`.
        join, on
            As in `distcde.screen`.
        """
        return self._rows("probability", joined(new, join, on)).probability()

    def mass(self, new: Any, *, join: Any = None, on: Any = None) -> xr.DataArray:
        """The probability of each point mass, whole number or level, along the dim `atom`.

        Parameters
        ----------
        new : table or path
            Rows that hold the columns in `inputs`.
        join, on
            As in `distcde.screen`.
        """
        return self._rows("mass", joined(new, join, on)).mass()

    def interval(
        self, new: Any, level: float = 0.9, shortest: bool = False, *, join: Any = None, on: Any = None
    ) -> xr.DataArray:
        """The central, or shortest, prediction interval along the dim `bound`. It includes its ends.

        It is calibrated so that `level` of the training rows, each left out, fall inside.

        Parameters
        ----------
        new : table or path
            Rows that hold the columns in `inputs`.
        level : float, default 0.9
        shortest : bool, default False
            The shortest one, and not that with equal tails.
        join, on
            As in `distcde.screen`.
        """
        from distcde.results.intervals import calibrate
        from distcde.results.prediction import Prediction

        level, shortest = checked_level("level", level), flag("shortest", shortest)
        fit = self._fit("interval")
        fit.family.require_order("interval")
        rows = Prediction(fit, joined(new, join, on))
        with Runner() as runner:
            return rows.interval(calibrate(runner, fit, level, shortest))

    def profile(
        self, along: Any, q: float | None = None, *, at: Any = None, level: float = 0.95
    ) -> xr.Dataset:
        """The mean, or a quantile, along one regressor, averaged over the others.

        It has `profile` and `slope` at each `point`, with `profile_band` and `slope_band`.
        `.cde.plot.profile()` on the result draws it.

        Parameters
        ----------
        along : name
            A regressor of the model.
        q : float, optional
            The quantile; by default the mean.
        at : list, optional
            The points; by default from the regressor's 5% to its 95% quantile.
        level : float, default 0.95
            The probability with which a band holds its whole curve.
        """
        from distcde.results.profiles import profile

        return profile(self._fit("profile"), along, q, at, level)

    def predict(
        self,
        new: Any,
        output: str | os.PathLike[str],
        *,
        keep: Any = (),
        join: Any = None,
        on: Any = None,
        **wanted: Any,
    ) -> Path:
        """Write answers for a table of any length, which the workers take in blocks of rows.

        Parameters
        ----------
        new : table or path
        output : str or path
            A `.csv` file, or a `.parquet` folder to which the workers write their own parts.
        keep : name or list of names
            Columns of `new` to copy, such as an id.
        mean, probability, mass, pdf, logpdf, cdf, survival : bool
        quantile, interval, shortest, y, sample, seed
            As the flags of `distcde predict`. By default, the mean and three quantiles, or the probabilities.
        join, on
            As in `distcde.screen`.
        """
        from distcde.results.joint_prediction import JointTablePrediction
        from distcde.results.prediction_request import PredictionRequest as Wanted
        from distcde.results.table_prediction import TablePrediction

        asked = joined(new, join, on), keep, Wanted.checked(wanted)
        if self._is_joint:
            return JointTablePrediction(self._joint_fit("predict"), *asked).write(output)
        return TablePrediction(self._fit("predict"), *asked).write(output)

    def refit(self, data: Any, **changes: Any) -> xr.Dataset:
        """The same model on other rows: this fit's columns and options, tuned anew, with no selection.

        Parameters
        ----------
        data : table or path
        **changes
            Options of `fit_density`.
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
        join: Any = None,
        on: Any = None,
    ) -> xr.Dataset:
        """Judge the fit on held-out rows.

        It gives `log_score`, `cde_loss`, `crps`, `pinball`, `coverage` and `pit`. `.cde.plot.pit()` on the
        result draws the PIT plot. A censored time has `brier`, `integrated_brier`, `concordance` and
        `event_ratio` in place of the three losses. A joint fit has `log_score` and
        `independent_log_score`.

        Parameters
        ----------
        new : table or path
            Rows that hold the response too, and any event.
        levels : list of float
            Of the intervals whose `coverage` is counted.
        seed : int, default 0
            Spreads the PIT of a discrete response.
        quantiles : list of float
            At which the `pinball` loss is taken.
        join, on
            As in `distcde.screen`.
        """
        from distcde.results.evaluation import evaluate
        from distcde.results.prediction import Prediction

        rows = self._any_rows("evaluate", joined(new, join, on), observed=True)
        return evaluate(rows, levels, seed, quantiles) if isinstance(rows, Prediction) else rows.evaluate()

    def effect(self, new: Any, *, join: Any = None, on: Any = None) -> xr.DataArray:
        """From `estimate_cate`: the average effect on rows like each of these, by outcome and statistic.

        Parameters
        ----------
        new : table or path
            Rows with the study's columns. With only the modifiers, each gets the average given those.
        join, on
            As in `distcde.screen`.
        """
        from distcde.report.reading import with_dims
        from distcde.results.effect_model import effect_at

        return effect_at(with_dims(self._ds), joined(new, join, on))

    def summary(self, top: int = 10) -> "Summary":
        """The findings as text, as HTML in a notebook, or through `.to_frame()` as a table.

        Parameters
        ----------
        top : int, default 10
            How many of the best-ranked covariates to list.
        """
        from distcde.report.summary import summarize

        return summarize(self._ds, top)

    def balance(
        self,
        data: Any = None,
        *,
        covariates: Any = None,
        effect: str | None = None,
        subclasses: int = 10,
        join: Any = None,
        on: Any = None,
    ) -> xr.Dataset:
        """A study's covariate balance before and after weighting.

        Parameters
        ----------
        data : table or path, optional
            The study's own input, to check every candidate. By default, the columns that the study holds.
        covariates : name, pattern or list, optional
            Columns of `data` to check instead, such as excluded ones.
        effect : {"ate", "att", "atc", "ato"}, optional
            Whose weights give `smd_after`; by default the study's.
        subclasses : int, default 10
            Equal intervals of the propensity. Trimmed rows are in none.
        join, on
            As in `distcde.screen`.
        """
        from distcde.report.estimand import estimand_of

        estimand, table = estimand_of(self._ds, "balance()"), joined(data, join, on)
        return self._for_each_study(lambda ds: estimand.balance(ds, table, covariates, effect, subclasses))

    def sensitivity(
        self,
        *,
        cf_y: float = 0.03,
        cf_d: float = 0.03,
        correlation: float = 1.0,
        null: float = 0.0,
        effect: str | None = None,
        level: float | None = None,
    ) -> xr.Dataset:
        """How strong an unobserved confounder would have to be to explain a study's effect away.

        Parameters
        ----------
        cf_y : float, default 0.03
            The share of the outcome's residual variance that the confounder explains.
        cf_d : float, default 0.03
            The share of the variance of the true inverse-propensity weights that is due to it.
        correlation : float, default 1
            Between its two errors; 1 is the worst case.
        null : float, default 0
            The effect that the robustness values measure the distance to.
        effect : {"ate", "att", "atc", "ato"}, optional
            By default the study's.
        level : float, optional
            Of the one-sided limits; by default the study's.
        """
        from distcde.report.estimand import estimand_of
        from distcde.results.sensitivity import Confounder

        estimand = estimand_of(self._ds, "sensitivity()")
        confounder = Confounder(
            cf_y, cf_d, correlation, null, self.settings["level"] if level is None else level
        )
        return self._for_each_study(lambda ds: estimand.sensitivity(ds, effect, confounder))

    def policy(self, cost: float = 0, depth: int = 2, *, minimize: bool = False) -> xr.Dataset:
        """From `estimate_cate`: a small tree of whom to treat, and its held-out gain over all and none.

        Parameters
        ----------
        cost : float, default 0
            Of treating one row, in the units of the outcome.
        depth : int, default 2
            The most questions that are asked of a row, up to 4.
        minimize : bool, default False
            A lower outcome is better, as with deaths.
        """
        from distcde.results.policy import policy

        require_result(self._ds, "cate", action="policy()")
        return self._for_each_study(lambda ds: policy(ds, cost, depth, minimize))

    def projection(self, on: Any, data: Any = None, *, join: Any = None, key: Any = None) -> xr.Dataset:
        """From `estimate_cate`: the best linear projection of the effect on some columns.

        Parameters
        ----------
        on : name or list
        data : table or path, optional
            The study's own input, for columns that the result does not hold.
        join, key
            As `join` and `on` in `distcde.screen`.
        """
        from distcde.results.projection import projection

        require_result(self._ds, "cate", action="projection()")
        table = joined(data, join, key)
        return self._for_each_study(lambda ds: projection(ds, on, table))

    def report(self, path: str | os.PathLike[str]) -> Path:
        """Write one self-contained HTML page with the settings, findings, warnings and plots.

        Parameters
        ----------
        path : str or path
        """
        from distcde.report.page import write_report

        return write_report(self._ds, path)

    @property
    def plot(self) -> "Plots":
        """Plots that take and return Matplotlib axes."""
        from distcde.report.plots import Plots

        return Plots(self._ds)
