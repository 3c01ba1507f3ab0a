"""The mean outcome if everyone got each dose, and the partially linear slope."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from distcde import options as shared
from distcde.api.effect_call import EffectCall, estimator
from distcde.api.effect_options import ascending
from distcde.data.sweeps import Steps
from distcde.effects.causal_data import DOSE_HALVES
from distcde.effects.diagnostics.overlap import LEAST_SUPPORT
from distcde.effects.many_outcomes import Headline
from distcde.effects.numerics.dose_curves import slope_leverages
from distcde.effects.numerics.inference import UNBOUNDED, Estimate
from distcde.effects.numerics.nuisances import Nuisances
from distcde.effects.numerics.score import slope_score
from distcde.effects.numerics.unseen_events import event_variance, risk_statistics
from distcde.effects.score_inference import Inference
from distcde.effects.subgroups import by_group
from distcde.effects.target_coding import code_dose
from distcde.errors import InputError
from distcde.estimands.dose_curve import dose_curve, dose_origin
from distcde.kernels.kinds import Bools, Floats
from distcde.report.estimand import Estimand, TableRow, group_rows
from distcde.report.summary import words
from distcde.report.summary.document import Section
from distcde.report.summary.effect_sections import BAND, Phrases, named_table, table_along
from distcde.results.effect_contents import (
    BY_ROW,
    EFFECT,
    group_contents,
    group_variables,
    study_contents,
    table_variables,
)
from distcde.results.sensitivity import Confounder, sensitivity
from distcde.results.variables import Contents, Variable, settings_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from distcde.report.plots.effect_plots import Drawing


class DoseResponse(Estimand):
    result = "dose"
    options = (
        shared.DATA,
        shared.OUTCOME,
        replace(shared.TREATMENT, meaning="The dose: a number with three values or more."),
        shared.Option(
            "doses",
            None,
            "float or list of float",
            "By default those of the 5%, 10%, …, 95% quantiles that most rows could have had.",
            "numbers",
            check=ascending,
        ),
        replace(
            shared.BY, meaning="Also give the slope in each of their groups. Several columns are crossed."
        ),
        *shared.SAMPLING,
        *shared.EVERY_STUDY,
    )
    variables = {
        **table_variables("dose_response", "dose", "mean outcome if everyone had the dose", band=True),
        **table_variables("dose_effect", "dose", "dose_response less that at the lowest dose", band=True),
        "slope": Variable(EFFECT, "coefficient of the dose in the partially linear model"),
        **group_variables("slope"),
        "dose": Variable(("dose",), "dose"),
        "dose_support": Variable(("dose",), "share of the rows that could plausibly have had the dose"),
        "dose_weight": Variable(("obs",), "density of the row's dose, over that given its covariates"),
        "mean_dose": Variable(("obs",), "mean of the dose given the covariates"),
        "mean_outcome": Variable(BY_ROW, "mean of the outcome given the covariates, but not the dose"),
    }
    command_examples = ("clinic.csv --outcome pressure --treatment mg --doses 10,20,40 --report dose.html",)
    title = "Dose-response"

    def finding(self, one: xr.Dataset) -> str:
        say, doses = Phrases(one), one["dose"].values
        text = (
            f"On average, one more unit of {say.treatment} changes {say.outcome} by "
            f"{say.amount(one['slope'])}."
        )
        if len(doses) > 1:
            low, high = one["dose_effect_band"].values.T
            text += (
                f" From a dose of {words.point(doses[0])} to {words.point(doses[-1])}, it changes by "
                f"{say.amount(one['dose_effect'][-1])}."
            )
            if np.all((low <= 0) & (high >= 0)):
                text += " A flat curve fits inside the band."
        return text

    def sections(self, ds: xr.Dataset, top: int) -> Iterator[Section]:
        note = (
            "The slope is an average along the curve, weighted to where the dose varies most given the "
            "covariates."
        )
        yield Section("Slope", [named_table(ds, slope="slope"), note])
        overlap = (
            f"Overlap: at least {ds['dose_support'].min().item():.0%} of the rows could plausibly have had "
            "each dose."
        )
        curve = table_along("curve", ds, "dose_response", "dose", tested=False)
        yield Section("Mean outcome if everyone had the dose", [curve, BAND, overlap])

    def table_rows(self, one: xr.Dataset) -> Iterator[TableRow]:
        yield TableRow("Slope", one["slope"])
        yield from group_rows(one, "group_slope")

    def plot(self, one: xr.Dataset, draw: "Drawing") -> "Axes":
        ax = draw.curve(one, "dose_response", "dose")
        if (poor := one["dose_support"].values < LEAST_SUPPORT).any():
            points = one["dose"].values[poor], one["dose_response"].values[poor, 0]
            ax.plot(*points, "x", color=draw.orange, markersize=9, label="poor overlap")
        return draw.finish(ax, "Mean outcome if everyone had the dose", *draw.names(one))

    def plot_overlap(self, ds: xr.Dataset, draw: "Drawing", bins: int) -> "Axes":
        ax, treatment = draw.axes(), draw.label(settings_of(ds)["treatment"])
        ax.plot(ds["dose"].values, ds["dose_support"].values, "o-", color=draw.blue, markersize=4)
        ax.axhline(
            LEAST_SUPPORT, color=draw.grey, linestyle="--", linewidth=0.8, label="least for a sound curve"
        )
        ax.set_ylim(0, 1.03)
        return draw.finish(ax, "Overlap of the doses", treatment, "share of rows that could have had it")

    def sensitivity(self, ds: xr.Dataset, effect: str | None, confounder: Confounder) -> xr.Dataset:
        if effect not in (None, "slope"):
            raise InputError(
                f"A dose has one effect to bound, its slope, but `effect` is {effect!r}. Leave it out."
            )
        origin = ds["treatment"].median().item()  # for the reason that `dose_origin` gives
        shifted = ds.assign({name: ds[name] - origin for name in ("treatment", "mean_dose")})
        return sensitivity(shifted, "slope", confounder)


ESTIMAND = DoseResponse()


@estimator(ESTIMAND)
def estimate_dose_response(call: EffectCall) -> Steps[xr.Dataset]:
    """Estimate the mean outcome if everyone had each dose, and the average slope.

    Returns
    -------
    xarray.Dataset
        `dose_response` and `dose_effect` by dose with their bands, `dose_support`, and `slope`.

    Notes
    -----
    The slope solves E[(D − m)·(Y − l − θ·(D − m))] = 0, where m = E[D | X] and l = E[Y | X], as in DoubleML's
    partially linear model. The curve is a smooth along D of Kennedy, Ma, McHugh and Small's pseudo-outcome
    ḡ(D) + (Y − g(D, X))·f(D)/f(D | X), where ḡ(d) is the mean of g(d, X) over the rows.

    It is causal only if the columns hold every confounder, and nothing that the dose affects.
    `propensity_model` learns the mean of the dose, and so must be a regressor.

    Examples
    --------
    >>> import distcde
    >>> frame = distcde.datasets.simulate(1, n=300, p=6)
    >>> distcde.estimate_dose_response(frame, "y", "xc1", folds=2, progress=False).dose_response.dims
    ('outcome', 'dose', 'statistic')
    """
    if call.design.propensity_model.needs_binary:
        raise InputError("`propensity_model` is a classifier, but a dose is an amount. Give a regressor.")
    data = yield from call.read(code_dose(call.column("treatment")), DOSE_HALVES)
    study, values, diagnostics = yield from dose_curve(call, data, call.options["doses"])
    diagnostics += yield from study.diagnose()
    repeats = study.outcomes.repeats
    slopes = partial(_slopes, np.array([*map(data.binary, data.outcomes)]), call.design.debias)
    values |= {
        "slope": slopes(study.outcomes),
        "mean_dose": study.debiased.propensities() + dose_origin(data),
        "mean_outcome": np.array([replace(each, treatment=each.propensity).own_means for each in repeats]),
    }
    coords = {"dose": values.pop("dose")}
    parts = [Contents(values, coords), *study_contents(study)]
    if data.groups is not None:
        groups = by_group(data, study.outcomes, _slope, slopes)
        diagnostics += groups.diagnostics
        parts.append(group_contents(data, "slope", groups))

    def headline() -> Headline:
        return Headline.of("slope", study.outcomes, slopes, _slope(repeats[0]).influence)

    return call.result(ESTIMAND, parts, diagnostics, headline)


def _slope(nuisances: Nuisances) -> Estimate:
    return slope_score(nuisances).solve()


def _left_out_slope(nuisances: Nuisances) -> Estimate:
    """With the influence that leaving each row out would show (HC3)."""
    score = slope_score(nuisances)
    found = score.solve()
    leverages = slope_leverages(score.representer, nuisances.weights)
    return replace(found, influence=found.influence / np.maximum(1 - leverages, 0.1))


def _slopes(binary: Bools, widened: bool, inference: Inference) -> Floats:
    """`STATISTICS`. If `widened`, they allow for few rows, and those that are `binary` for few events."""
    if not widened:
        return inference.table(_slope)
    (value, error), first = inference.table(_left_out_slope)[:, :2].T, inference.repeats[0]
    left = np.where(first.weights > 0, slope_score(first).representer, 0.0)
    degrees = min(inference.degrees, 1 / float(np.sum(slope_leverages(left, first.weights) ** 2)))
    row_weights = np.abs(first.weights * left) / (first.weights @ left**2)
    squares = row_weights @ row_weights
    event = binary * event_variance(error**2, squares, squares / row_weights.sum())
    return risk_statistics(value, error**2, event, degrees, inference.level, UNBOUNDED)
