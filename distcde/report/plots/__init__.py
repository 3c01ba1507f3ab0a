"""`result.cde.plot`: plots that take and return Matplotlib axes."""

from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr
from matplotlib.axes import Axes

from distcde.data.joining import joined
from distcde.errors import InputError
from distcde.option_checks import flag, whole_number
from distcde.registry import ESTIMANDS
from distcde.report.estimand import estimand_of
from distcde.report.plots import (
    along_plots,
    density_plots,
    joint_plots,
    p_value_plots,
    selection_plots,
    study_plots,
)
from distcde.report.plots.canvas import canvas_on
from distcde.report.plots.effect_plots import Drawing
from distcde.report.reading import result_kind, with_dims
from distcde.results.evaluation import evaluate
from distcde.results.fit_dataset import read_fit
from distcde.results.outcome_rows import study_of
from distcde.results.prediction import Prediction
from distcde.results.profiles import profile
from distcde.results.screen_dataset import each_response
from distcde.results.variables import for_one_response, require_result, settings_of


class Plots:
    """Each plot draws on `ax`, or on a new figure, and returns the axes."""

    def __init__(self, ds: xr.Dataset) -> None:
        self._ds = ds

    def _result(self, plot: str, *wanted: str, ranked: bool = False) -> xr.Dataset:
        if result_kind(self._ds) == "evaluation":
            raise InputError(f"An evaluation has only plot.pit(). Call plot.{plot}() on the result itself.")
        if result_kind(self._ds) == "profile":
            raise InputError(f"A profile has only plot.profile(). Call plot.{plot}() on the fit itself.")
        require_result(self._ds, *wanted, action=f"plot.{plot}()")
        if ranked and self._ds.attrs["result"] == "joint":
            raise for_one_response(f"plot.{plot}()", settings_of(self._ds)["response"])
        if ranked and "rho" not in self._ds:
            raise InputError(
                f"plot.{plot}() needs a ranking of the covariates, which this result does not hold."
            )
        return study_of(with_dims(self._ds))

    def screening(self, *, top: int = 15, ax: Axes | None = None) -> Axes:
        """ρ̂ in order of evidence: rows for the `top` covariates and the pool, and a strip for the rest.

        Parameters
        ----------
        top : int, default 15
        ax : matplotlib Axes, optional
        """
        first, *others = each_response(self._result("screening", ranked=True))
        if others:
            raise InputError(
                f"plot.screening() shows one response. Choose it, "
                f"as with .sel(response={self._ds['response'].values.tolist()[0]!r})."
            )
        return selection_plots.screening(first, canvas_on(ax), whole_number("top", top, 1))

    def manhattan(self, *, top: int = 10, ax: Axes | None = None) -> Axes:
        """−log₁₀ p of each covariate, in the order of the data, with names at the `top` peaks.

        Parameters
        ----------
        top : int, default 10
        ax : matplotlib Axes, optional
        """
        return p_value_plots.manhattan(
            each_response(self._result("manhattan", ranked=True)), canvas_on(ax), whole_number("top", top, 0)
        )

    def qq(self, *, ax: Axes | None = None) -> Axes:
        """The p-values against those of pure noise. A curve that leaves the line early means inflation.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        """
        return p_value_plots.qq(each_response(self._result("qq", ranked=True)), canvas_on(ax))

    def refinement(self, *, top: int = 15, ax: Axes | None = None) -> Axes:
        """The cross-validation criterion of the `top` subsets, named by how they differ from the chosen.

        Parameters
        ----------
        top : int, default 15
        ax : matplotlib Axes, optional
        """
        ds = self._result("refinement", "fit", "study")
        return selection_plots.refinement(ds, canvas_on(ax), whole_number("top", top, 1))

    def density(
        self,
        new: Any = None,
        *,
        along: Any = None,
        at: Mapping[Any, Any] | None = None,
        levels: float | Sequence[float] | None = None,
        responses: Sequence[Any] | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Density curves, or with `along` a quantile fan. A discrete response shows probabilities.

        A censored time shows survival curves, or with `along` the chance of outliving three times.

        A joint fit shows contours of two responses, at the rows or at a low, middle and high value of
        `along`; by default the covariate that most clearly moves their dependence. Where a response has
        levels or point masses, or there are three, it shows draws.

        Parameters
        ----------
        new : table, optional
            Rows to draw a curve for; by default five unlike rows of the training data.
        along : name, optional
            The regressor that the fan runs along.
        at : dict, optional
            Values for the other regressors of a fan; by default their medians or commonest levels.
        levels : float or list of float, optional
            The fan's central intervals; by default 0.5 and 0.9. For a joint fit, the probability inside
            each contour.
        responses : two names, optional
            Those of a joint fit to put on the axes; by default the first two.
        ax : matplotlib Axes, optional
        """
        ds = self._result("density", "fit", "joint")
        if ds.attrs["result"] == "joint":
            return joint_plots.density(ds, canvas_on(ax), new, along, at, levels, responses)
        if responses is not None:
            raise InputError(
                "`responses` picks the axes of a joint fit, and this has one response. Remove it."
            )
        if along is None and (at is not None or levels is not None):
            raise InputError("`at` and `levels` shape a quantile fan. Name its regressor with `along`.")
        if along is None:
            return density_plots.curves(ds, canvas_on(ax), new)
        if new is not None:
            raise InputError(
                "Give `new` for curves, or `along` for a fan; `at` fixes a fan's other regressors."
            )
        return along_plots.fan(ds, canvas_on(ax), along, at, (0.5, 0.9) if levels is None else levels)

    def profile(
        self, along: Any = None, q: float | None = None, *, slope: bool = False, ax: Axes | None = None
    ) -> Axes:
        """What `profile` returned, or a fit's profile `along` a regressor; or its `slope`.

        Parameters
        ----------
        along : name, optional
        q : float, optional
            For a fit, as in `profile`.
        slope : bool, default False
        ax : matplotlib Axes, optional
        """
        canvas, slope = canvas_on(ax), flag("slope", slope)
        if result_kind(self._ds) == "profile":
            if along is not None or q is not None:
                raise InputError("A profile already has its regressor. Leave out `along` and `q`.")
            return along_plots.profile(with_dims(self._ds), canvas, slope)
        fit = read_fit(self._result("profile", "fit"), "plot.profile()")
        return along_plots.profile(profile(fit, along, q, None, 0.95), canvas, slope)

    def pit(self, new: Any = None, *, bins: int | None = None, ax: Axes | None = None) -> Axes:
        """The PIT's histogram, flat for a calibrated fit: of an evaluation, or of a fit at `new` rows.

        Parameters
        ----------
        new : table, optional
            For a fit, rows that it has not seen.
        bins : int, optional
        ax : matplotlib Axes, optional
        """
        canvas, bins = canvas_on(ax), None if bins is None else whole_number("bins", bins, 1)
        if result_kind(self._ds) == "evaluation":
            if new is not None:
                raise InputError("An evaluation already has its rows. Call plot.pit() with no `new`.")
            return density_plots.pit(self._ds, canvas, bins)
        ds = self._result("pit", "fit")
        if new is None:
            raise InputError("plot.pit() needs rows that the fit has not seen: fit.cde.plot.pit(new).")
        return density_plots.pit(
            evaluate(Prediction(read_fit(ds, "plot.pit()"), new, observed=True), 0.5, 0), canvas, bins
        )

    def overlap(self, *, bins: int = 40, ax: Axes | None = None) -> Axes:
        """The propensities of each arm, before clipping and trimming; or who could have had each dose.

        Parameters
        ----------
        bins : int, default 40
        ax : matplotlib Axes, optional
        """
        ds, bins = self._result("overlap", *ESTIMANDS), whole_number("bins", bins, 1)
        return estimand_of(ds).plot_overlap(ds, Drawing(canvas_on(ax)), bins)

    def distribution(self, outcome: Any = None, *, ax: Axes | None = None) -> Axes:
        """From `estimate_quantile_effects`: each arm's distribution function, with its band.

        Parameters
        ----------
        outcome : name, optional
            Needed if there are several.
        ax : matplotlib Axes, optional
        """
        self._result("distribution", "qte")
        draw = Drawing(canvas_on(ax))
        drawn: Axes = ESTIMANDS["qte"].estimand.plot_distribution(draw.at_outcome(self._ds, outcome), draw)
        return drawn

    def modifier(self, along: Any, outcome: Any = None, *, ax: Axes | None = None) -> Axes:
        """From `estimate_cate`: the effect along one modifier, with the others at typical values.

        Parameters
        ----------
        along : name
        outcome : name, optional
            Needed if there are several.
        ax : matplotlib Axes, optional
        """
        self._result("modifier", "cate")
        draw = Drawing(canvas_on(ax))
        drawn: Axes = ESTIMANDS["cate"].estimand.plot_modifier(
            draw.at_outcome(self._ds, outcome), draw, along
        )
        return drawn

    def balance(
        self,
        data: Any = None,
        *,
        covariates: Any = None,
        effect: str | None = None,
        join: Any = None,
        on: Any = None,
        top: int = 20,
        ax: Axes | None = None,
    ) -> Axes:
        """A love plot of the least balanced columns.

        Parameters
        ----------
        data, covariates, effect, join, on
            As in `Accessor.balance`.
        top : int, default 20
        ax : matplotlib Axes, optional
        """
        ds, canvas, top = self._result("balance", *ESTIMANDS), canvas_on(ax), whole_number("top", top, 1)
        table = estimand_of(ds).balance(ds, joined(data, join, on), covariates, effect, 1)
        return study_plots.love(table, canvas, top)

    def effects(self, outcome: Any = None, *, effect: str | None = None, ax: Axes | None = None) -> Axes:
        """A forest plot: of one outcome's effects and groups, or of one effect on each of several outcomes.

        Other effects show one outcome: its quantile effects, dose-response curve, event study or forest.

        Parameters
        ----------
        outcome : name or list, optional
            By default all.
        effect : {"ate", "att", "atc", "ato"}, optional
            By default all for one outcome, and the study's for several. Each outcome that is no risk then
            has a scale of its own.
        ax : matplotlib Axes, optional
        """
        estimand = estimand_of(self._result("effects", *ESTIMANDS))
        return estimand.plot_effects(self._ds, Drawing(canvas_on(ax)), outcome, effect)
