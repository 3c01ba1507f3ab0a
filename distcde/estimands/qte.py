"""Effects on the quantiles and on the distribution function of an outcome."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from distcde import options as shared
from distcde.api.effect_call import EffectCall, estimator
from distcde.api.effect_options import ascending
from distcde.data.sweeps import Steps
from distcde.effects.target_coding import code_treatment
from distcde.errors import InputError
from distcde.estimands.qte_inversion import quantile_effects
from distcde.kernels.kinds import Floats
from distcde.report.estimand import UNCONFOUNDED, Estimand, TableRow, rows_along
from distcde.report.summary import words
from distcde.report.summary.document import Section
from distcde.report.summary.effect_sections import BAND, POPULATIONS, TOLD_OUTCOMES, Phrases, table_along
from distcde.results.effect_contents import table_variables, two_arm_contents
from distcde.results.sensitivity import Confounder
from distcde.results.variables import Contents, Variable, settings_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from distcde.report.plots.effect_plots import Drawing


def _levels(option: str, quantiles: Any) -> Floats:
    levels = ascending(option, quantiles)
    if levels is None or not 0 < levels[0] <= levels[-1] < 1:
        raise InputError(f"`{option}` must lie strictly between 0 and 1, such as 0.5, but is {quantiles!r}.")
    return levels


class QuantileEffects(Estimand):
    result = "qte"
    options = (
        shared.DATA,
        replace(shared.OUTCOME, meaning="Numbers, which may be whole or have point masses."),
        shared.TREATMENT,
        shared.Option(
            "quantiles",
            (0.1, 0.25, 0.5, 0.75, 0.9),
            "float or list of float",
            "Strictly between 0 and 1.",
            "numbers",
            check=_levels,
        ),
        shared.Option(
            "values",
            None,
            "float or list of float",
            "Where to give the distribution functions; by default at 19 quantiles of each outcome.",
            "numbers",
            check=ascending,
        ),
        shared.EFFECT,
        *shared.TWO_ARMS,
        *shared.SAMPLING,
        *shared.OVERLAP,
        *shared.EVERY_STUDY,
    )
    variables = {
        **table_variables("qte", "quantile", "quantile with treatment, less that without", band=True),
        **table_variables("arm_quantile", "arm quantile", "quantile of the outcome in the arm"),
        **table_variables("arm_cdf", "arm point", "probability of at most value in the arm", band=True),
        **table_variables("cdf_effect", "point", "change in the probability of at most value", band=True),
        "quantile": Variable(("quantile",), "level of the quantile"),
        "value": Variable(("outcome", "point"), "value of the outcome"),
    }
    command_examples = ("survey.dta --outcome wealth --treatment eligible --quantiles 0.25,0.5,0.75",)
    title = "Quantile effects"
    assumption = (
        f"A quantile effect compares distributions, and is not the effect on given people. {UNCONFOUNDED}"
    )

    def finding(self, one: xr.Dataset) -> str:
        say = Phrases(one)
        levels = one["quantile"].values
        low, high = one["qte_band"].values.T
        middle = int(np.abs(levels - 0.5).argmin())

        def quantile(at: int) -> str:
            return "median" if levels[at] == 0.5 else f"{words.level(levels[at])} quantile"

        text = (
            f"For {POPULATIONS[say.settings['effect']]}, {say.treated} moves the {quantile(middle)} of "
            f"{say.outcome} by {say.amount(one['qte'][middle])}."
        )
        if others := [at for at in dict.fromkeys((0, len(levels) - 1)) if at != middle]:
            moves = [f"the {quantile(at)} by {words.number(*one['qte'].values[at, :2])}" for at in others]
            text += f" It moves {' and '.join(moves)}."
            if low.max() <= high.min():
                text += " One shift of the whole distribution fits inside the band."
            else:
                text += " The effect differs between quantiles, by more than chance explains."
        if len(heaped := levels[one["qte"].values[:, 1] == 0]):
            text += (
                f" At {words.listed([*map(words.level, heaped)])} both arms lie on a point mass, so a "
                "quantile shows nothing: see the distribution function."
            )
        return text

    def sections(self, ds: xr.Dataset, top: int) -> Iterator[Section]:
        yield Section("Effects on quantiles", [table_along("effects", ds, "qte", "quantile"), BAND])
        for at in range(min(ds.sizes["outcome"], TOLD_OUTCOMES)):
            one = ds.isel(outcome=[at], point=slice(None, None, -(-ds.sizes["point"] // 10)))
            one = one.drop_vars("value").rename(point="value").assign_coords(value=one["value"].values[0])
            heading = f"Effects on the chance that {words.name(one['outcome'].item())} is at most a value"
            yield Section(heading, [table_along(f"distribution{at or ''}", one, "cdf_effect", "value")])

    def table_rows(self, one: xr.Dataset) -> Iterator[TableRow]:
        effect = settings_of(one)["effect"]
        return rows_along(
            one, "qte", "quantile", "Quantile" if effect == "ate" else f"Quantile ({effect.upper()})"
        )

    def plot(self, one: xr.Dataset, draw: "Drawing") -> "Axes":
        ax, (treatment, outcome) = draw.curve(one, "qte", "quantile"), draw.names(one)
        ax.axhline(0, color=draw.grey, linewidth=0.8)
        title = f"Effect of {treatment} on the quantiles of {outcome}"
        return draw.finish(ax, title, "quantile", f"change in {outcome}")

    def plot_distribution(self, one: xr.Dataset, draw: "Drawing") -> "Axes":
        ax = draw.axes()
        treatment, outcome = draw.names(one)
        values = one["value"].values
        for arm, colour in (("control", draw.orange), ("treated", draw.blue)):
            own = one.sel(arm=arm)
            ax.fill_between(values, *own["arm_cdf_band"].values.T, color=colour, alpha=0.15, linewidth=0)
            ax.plot(values, own["arm_cdf"].values[:, 0], "o-", color=colour, markersize=3, label=arm)
        title = f"Distribution of {outcome} in each arm of {treatment}, with bands"
        return draw.finish(ax, title, outcome, "share at most this")

    def more_figures(self, one: xr.Dataset, draw: "Drawing") -> Iterator[tuple["Axes", str]]:
        yield self.plot_distribution(one, draw), "The curve that lies to the right has the larger outcomes."

    def sensitivity(self, ds: xr.Dataset, effect: str | None, confounder: Confounder) -> xr.Dataset:
        raise InputError(
            "sensitivity() bounds a mean, and a quantile effect is none. For the chance that the outcome "
            "is at most some value, give that indicator to estimate_ate as the outcome."
        )


ESTIMAND = QuantileEffects()


@estimator(ESTIMAND)
def estimate_quantile_effects(call: EffectCall) -> Steps[xr.Dataset]:
    """Estimate the effect of a binary treatment on the quantiles and the distribution function.

    Returns
    -------
    xarray.Dataset
        `qte` and `arm_quantile` by quantile, `cdf_effect` and `arm_cdf` at each `value`, and their bands.

    Notes
    -----
    Arm a's distribution function at y is the mean of the score F_a + 1(D = a)·(1(Y ≤ y) − F_a)/m_a, where
    F_a = P(Y ≤ y | D = a, X) and m_a is the arm's propensity. A quantile is its inverse, and the quantile's
    limits are the inverses of its limits (Woodruff's interval), which needs no density.

    A quantile effect compares two distributions. It is not the effect on the people at that quantile, who may
    change places. It needs what `estimate_ate` needs.

    Examples
    --------
    >>> import distcde
    >>> frame = distcde.datasets.simulate(4, n=400, p=6)
    >>> distcde.estimate_quantile_effects(frame, "y", "d", given="w", folds=2, progress=False).qte.dims
    ('outcome', 'quantile', 'statistic')
    """
    data = yield from call.read(*code_treatment(call.column("treatment"), call.options["treated"]))
    levels = call.options["quantiles"]
    study, tables, diagnostics, headline = yield from quantile_effects(
        call, data, levels, call.options["values"]
    )
    coords = {"quantile": levels, "value": tables.pop("value")}
    parts = [Contents(tables, coords), *two_arm_contents(study, means=False)]
    return call.result(ESTIMAND, parts, diagnostics, headline, treated=data.arms[1])
