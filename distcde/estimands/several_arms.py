"""The mean outcome under each of several treatments, and each one's difference from the control."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from distcde import options as shared
from distcde.api.effect_call import EffectCall
from distcde.data.column import Label
from distcde.data.sweeps import Steps
from distcde.effects.causal_data import CausalData
from distcde.effects.study import Study
from distcde.effects.subgroups import by_group
from distcde.errors import InputError
from distcde.report.estimand import Estimand, TableRow, group_rows
from distcde.report.summary import words
from distcde.report.summary.document import Section
from distcde.report.summary.effect_sections import BAND, Phrases, table_along
from distcde.results.effect_contents import group_contents, group_variables, study_contents, table_variables
from distcde.results.variables import Contents, Variable, settings_of, text_array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from distcde.report.plots.effect_plots import Drawing

# Those of `estimate_ate`, for two arms or more.
OPTIONS = (
    shared.DATA,
    shared.OUTCOME,
    replace(shared.TREATMENT, meaning="A column with two levels or, with `control`, up to 20."),
    *shared.TWO_ARMS,
    shared.Option(
        "control",
        None,
        "label",
        "The level that the others are compared with. With three or more, each has its own contrast.",
        "level",
    ),
    shared.choice(
        "missing_outcomes",
        "drop",
        "drop weight",
        "Leave rows that lack an outcome to `missing`; or keep them in the population, doubly robustly.",
        before="drop",
    ),
    shared.columns("outcome_covariates", "Always in the outcome models (the paper's remark 3.1)."),
    shared.EFFECT,
    shared.BY,
    *shared.SAMPLING,
    *shared.METHOD,
    *shared.REFINEMENT,
    shared.Option(
        "stabilize",
        False,
        "bool",
        "Make each selection the union of those on its rows and on their two halves (the paper's section 5).",
        "switch",
    ),
    shared.choice(
        "estimator",
        None,
        "psi1 psi2 psi3 psi4",
        "A preset of the paper's section 4.2. It fixes `select` and both models, and makes one split and "
        "trimming to [0.1, 0.9] the defaults.",
    ),
    shared.FORM,
    *shared.OVERLAP,
    shared.bounds("winsorize", "Quantiles to which each numeric outcome is drawn in."),
    *shared.EVERY_STUDY,
)
ARM_MEAN = Variable(("outcome", "arm", "statistic"), "mean outcome of the effect's population in the arm")
# Contrasts that the finding spells out; the table holds them all.
_MOST_TOLD = 5


class SeveralArms(Estimand):
    result = "arms"
    options = OPTIONS
    variables = {
        "arm_mean": ARM_MEAN,
        **table_variables("ate", "contrast", "mean outcome in the arm, less that in the control", band=True),
        **table_variables("risk_ratio", "contrast", "ratio of the risks; NaN unless the outcome is binary"),
        **table_variables("odds_ratio", "contrast", "ratio of the odds; NaN unless the outcome is binary"),
        **group_variables("ate", "contrast"),
        "contrast": Variable(("contrast",), "arm that is compared with the control"),
        "propensity": Variable(("arm", "obs"), "probability of the arm as used in the score"),
        "raw_propensity": Variable(("arm", "obs"), "that before clipping"),
        "mu": Variable(("outcome", "arm", "obs"), "predicted outcome in the arm"),
    }
    title = "Effects"

    def finding(self, one: xr.Dataset) -> str:
        say = Phrases(one)
        told = one["ate"][:_MOST_TOLD]
        changes = [f"with {words.name(each['contrast'].item())}, by {say.amount(each)}" for each in told]
        return (
            f"On average, against {say.treatment} = {words.name(say.settings['control'])}, the other arms "
            f"change {say.outcome}: {'; '.join(changes)}."
        )

    def sections(self, ds: xr.Dataset, top: int) -> Iterator[Section]:
        yield Section("Effects against the control", [table_along("effects", ds, "ate", "contrast"), BAND])
        yield Section("Mean outcomes, by arm", [table_along("arms", ds, "arm_mean", "arm", tested=False)])
        yield Section("Risk ratios", [table_along("ratios", ds, "risk_ratio", "contrast")])

    def table_rows(self, one: xr.Dataset) -> Iterator[TableRow]:
        settings = settings_of(one)
        control = settings["control"]
        contrasts = one if "contrast" in one.dims else one.expand_dims("contrast")
        for at in range(contrasts.sizes["contrast"]):
            own = contrasts.isel(contrast=at)
            label = f"{settings['treatment']} = {own['contrast'].item()} against {control}"
            yield TableRow(label, own["ate"])
            for row in group_rows(own, "group_ate"):
                yield replace(row, label=f"{label}, {row.label}")
            if "risk_ratio" in own and not np.isnan(own["risk_ratio"]).all():
                yield TableRow(f"Risk ratio, {label}", own["risk_ratio"], own_units=True)
        if "arm_mean" in one and str(control) in (arms := one["arm"].values.astype(str).ravel().tolist()):
            means = one["arm_mean"].values.reshape(len(arms), -1)
            yield TableRow("Control mean", xr.DataArray(means[arms.index(str(control))]), tested=False)

    def plot(self, one: xr.Dataset, draw: "Drawing") -> "Axes":
        rows = [(draw.label(each["contrast"].item()), each, draw.blue) for each in one["ate"]]
        return draw.forest(
            one, rows, f"Against {draw.names(one)[0]} = {draw.label(settings_of(one)['control'])}"
        )

    def plot_overlap(self, ds: xr.Dataset, draw: "Drawing", bins: int) -> "Axes":
        ax = draw.axes()
        for place, chances in enumerate(ds["propensity"].transpose("arm", ...)):
            counts, edges = np.histogram(chances.values[np.isfinite(chances.values)], bins, (0, 1))
            colour = draw.palette[place % len(draw.palette)]
            ax.stairs(
                counts / counts.sum(), edges, color=colour, label=f" {draw.label(chances['arm'].item())}"
            )
        title = f"Every row's chance of each arm of {draw.label(settings_of(ds)['treatment'])}"
        return draw.finish(ax, title, "propensity", "share of rows", "best")


ESTIMAND = SeveralArms()


def compare_several_arms(call: EffectCall, data: CausalData) -> Steps[xr.Dataset]:
    """The mean of arm a is that of the score g_a + 1(D = a)·(Y − g_a)/m_a."""
    if call.design.effect != "ate" or data.known_propensity is not None:
        option = "propensity" if call.design.effect == "ate" else "effect"
        raise InputError(
            f"`{option}` describes two arms. Leave it out, or keep the rows of the control and one other arm."
        )
    study = yield from Study.of((yield from call.cross_fit(data)), "effects")
    diagnostics = yield from study.diagnose()
    effects = study.arm_effects()
    repeats = study.inference.repeats
    labels = _labels(data.arms)
    values = {
        "ate": effects.differences(),
        "ate_band": effects.band(),
        "arm_mean": effects.means(),
        "risk_ratio": effects.ratios(in_odds=False),
        "odds_ratio": effects.ratios(in_odds=True),
        "propensity": np.array([each.propensity for each in repeats]),
        "raw_propensity": np.array([each.propensity for each in study.debiased.repeats]),
        "mu": np.array([each.means for each in repeats]),
    }
    parts = [*study_contents(study), Contents(values, {"arm": labels, "contrast": labels[1:]})]
    if data.groups is not None:
        groups = by_group(data, study.inference, effects.solve, effects.differences_in)
        diagnostics += groups.diagnostics
        parts.append(group_contents(data, "ate", groups))
    headline = partial(effects.headline, "ate")
    return call.result(ESTIMAND, parts, diagnostics, headline, control=data.arms[0], treated=None)


def _labels(labels: tuple[Label, ...]) -> Any:
    numeric = all(type(each) in (int, float) for each in labels)
    return np.array(labels) if numeric else text_array([*map(str, labels)])
