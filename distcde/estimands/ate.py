"""The average effect of a treatment: on everyone, the treated, the controls, or where the arms overlap."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from distcde import options as shared
from distcde.api.effect_call import EffectCall, estimator
from distcde.api.effect_options import study_design
from distcde.api.public_function import checked_values
from distcde.data.preparation import prepare
from distcde.data.sweeps import Steps, follow
from distcde.effects.arm_effects import ArmEffects
from distcde.effects.causal_data import read_causal_data
from distcde.effects.crossfit.nuisance_models import usual_models
from distcde.effects.crossfit.plan import FittingPlan
from distcde.effects.numerics.nuisances import without_covariates
from distcde.effects.numerics.score import arm_sizes, effect_score
from distcde.effects.score_inference import Inference, sampling_of
from distcde.effects.study import Study
from distcde.effects.subgroups import by_group
from distcde.effects.target_coding import code_arms, code_treatment
from distcde.engine.runner import Runner
from distcde.estimands import ate_summary
from distcde.estimands.several_arms import ARM_MEAN, OPTIONS, compare_several_arms
from distcde.kernels.kinds import Floats, stacked
from distcde.kernels.sorting import ascending_rows
from distcde.report.estimand import Estimand, TableRow, group_rows
from distcde.report.reading import EFFECT_NAMES, with_dims
from distcde.report.summary.document import Section, Summary
from distcde.results.effect_contents import BY_ROW, EFFECT, group_contents, group_variables, two_arm_contents
from distcde.results.outcome_rows import study_of
from distcde.results.variables import Contents, Variable, settings_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from distcde.report.plots.effect_plots import Drawing


# Listed in the diagnostics, for the reader to look up.
_INFLUENTIAL_ROWS = 5


class AverageEffect(Estimand):
    result = "study"
    options = OPTIONS
    variables = {
        "ate": Variable(EFFECT, "average treatment effect"),
        "att": Variable(EFFECT, "average treatment effect on the treated"),
        "atc": Variable(EFFECT, "average treatment effect on the controls"),
        "ato": Variable(EFFECT, "overlap-weighted average treatment effect"),
        "unadjusted": Variable(EFFECT, "difference between the means of the arms, with no adjustment"),
        "arm_mean": ARM_MEAN,
        "risk_ratio": Variable(EFFECT, "ratio of the arms' risks; NaN unless the outcome is binary"),
        "odds_ratio": Variable(EFFECT, "ratio of the arms' odds; NaN unless the outcome is binary"),
        **group_variables("ate", meaning="the chosen effect, by default the ATE,"),
        "effective_sample_size": Variable(
            ("arm",), "Kish's effective number of rows under the effect's weights"
        ),
        "outcome_r_squared": Variable(
            ("outcome",), "share of the variance within arms that the models explain"
        ),
        "extrapolation_error": Variable(
            ("outcome",), "part of the ATE's standard error, in squares, that allows for thin overlap"
        ),
        "score": Variable(BY_ROW, "score, whose weighted mean is the ATE; 0 where there is none"),
        "influence": Variable(BY_ROW, "contribution of the row to the error of the ATE"),
    }
    command_examples = (
        "survey.dta --outcome wealth --treatment eligible --exclude id",
        "trial.csv --outcome died --treatment arm --treated drug --missing impute",
        "trial.csv --outcome score --treatment arm --control placebo --missing-outcomes weight",
        "panel.sav --outcome pay --treatment union --cluster firm --report study.html",
    )
    title = "Effect"
    shows_selection = True

    def may_be_missing(self, options: Mapping[str, Any]) -> list[str]:
        return ["outcome"] if options["missing_outcomes"] == "weight" else []

    def finding(self, one: xr.Dataset) -> str:
        return ate_summary.finding(one)

    def sections(self, ds: xr.Dataset, top: int) -> Iterator[Section]:
        return ate_summary.effect_sections(ds)

    def summary(self, ds: xr.Dataset, top: int) -> Summary:
        return ate_summary.summarize_study(ds, top)

    def table_rows(self, one: xr.Dataset) -> Iterator[TableRow]:
        effect = settings_of(one)["effect"]
        yield TableRow(EFFECT_NAMES[effect], one[effect])
        yield from group_rows(one, "group_ate")
        if "arm_mean" in one and "control" in one["arm"]:
            yield TableRow("Control mean", one["arm_mean"].sel(arm="control"), tested=False)
        if "risk_ratio" in one and not np.isnan(one["risk_ratio"]).all():
            yield TableRow("Risk ratio", one["risk_ratio"], own_units=True)

    def plot(self, one: xr.Dataset, draw: "Drawing") -> "Axes":
        return draw.averages(one.expand_dims("outcome"), None, None)

    def plot_effects(self, ds: xr.Dataset, draw: "Drawing", outcome: Any, effect: str | None) -> "Axes":
        return draw.averages(
            with_dims(ds) if outcome is None else study_of(with_dims(ds), outcome), outcome, effect
        )

    def figures(self, ds: xr.Dataset, draw: "Drawing") -> Iterator[tuple["Axes", str]]:
        outcomes = ds["outcome"].values.tolist()
        for outcome in outcomes if len(outcomes) <= draw.most_outcomes else [None]:
            yield (
                draw.averages(ds, outcome, None),
                "An interval that crosses zero is compatible with no effect.",
            )
        yield from self.overlap_figures(ds, draw, settings_of(ds)["effect"])


ESTIMAND = AverageEffect()


@estimator(ESTIMAND)
def estimate_ate(call: EffectCall) -> Steps[xr.Dataset]:
    """Estimate the average effect of a treatment on one or several outcomes.

    Returns
    -------
    xarray.Dataset
        `ate`, `att`, `atc` and `ato` by outcome and statistic, each row's part in them, and the selection.
        It holds the values of the columns that were used.

    Notes
    -----
    With propensity m and outcome means g₀ and g₁, the ATE is the mean, weighted by `weight`, of the `score`
    g₁ − g₀ + D(Y − g₁)/m − (1 − D)(Y − g₀)/(1 − m). The other effects average g₁ − g₀ with the weights m,
    1 − m and m(1 − m). See Mei, Ouyang and Yang, section 3; method="paper" is their ψ̂₃.

    Where an arm has few rows to correct its outcome model, the standard error allows for that model's error.

    It is a causal effect only if the columns hold every confounder and nothing that the treatment affects.

    Examples
    --------
    >>> import distcde
    >>> frame = distcde.datasets.simulate(4, n=400, p=6)
    >>> study = distcde.estimate_ate(frame, "y", "d", given="w", folds=2, progress=False)
    >>> estimate, error = study.ate.sel(outcome="y", statistic=["estimate", "std_error"]).values
    >>> bool(abs(estimate - frame.attrs["ate"]) < 3 * error)
    True
    """
    column = call.column("treatment")
    control = call.options["control"]
    treated = call.options["treated"]
    coded = code_treatment(column, treated) if control is None else code_arms(column, control, treated)
    data = yield from call.read(*coded)
    if len(data.arms) > 2:
        return (yield from compare_several_arms(call, data))
    study = yield from Study.of((yield from call.cross_fit(data)))
    diagnostics = yield from study.diagnose()
    chosen = study.arm_effects()
    parts = [Contents(_tables(study, chosen)), _row_contents(study), *two_arm_contents(study)]
    if data.groups is not None:
        groups = by_group(data, study.inference, chosen.solve, chosen.differences_in)
        diagnostics += groups.diagnostics
        parts.append(group_contents(data, "ate", groups))
    headline = partial(chosen.headline, chosen.effect)
    return call.result(ESTIMAND, parts, diagnostics, headline, control=data.arms[0], treated=data.arms[1])


def _tables(study: Study, chosen: ArmEffects) -> dict[str, Floats]:
    data, design = study.data, study.design
    raw = without_covariates(data.exposures, data.y, data.weights, data.present)
    unadjusted = Inference([raw], sampling_of(data, design), design.level)
    comparisons = {effect: study.arm_effects(effect) for effect in shared.EFFECT.choices}
    comparisons[design.effect] = chosen
    comparisons["unadjusted"] = ArmEffects(unadjusted, "ate", "aipw", chosen.binary, chosen.wald_differences)
    return {name: each.differences()[:, 0] for name, each in comparisons.items()} | {
        "arm_mean": chosen.means(),
        "risk_ratio": chosen.ratios(in_odds=False)[:, 0],
        "odds_ratio": chosen.ratios(in_odds=True)[:, 0],
    }


def _row_contents(study: Study) -> Contents:
    influential, estimates = _influential_rows(study), study.estimates("ate")
    for each in estimates:
        each.influence[:] *= np.sqrt(study.sampling.inflation)
    sizes = [arm_sizes(each, study.design.effect) for each in study.inference.repeats]
    values = {
        "effective_sample_size": np.median(sizes, axis=0),
        "outcome_r_squared": study.r_squared,
        "extrapolation_error": np.sqrt(np.median([each.allowance for each in estimates], axis=0)),
        "score": stacked([each.scores for each in estimates]),
        "influence": stacked([each.influence for each in estimates]),
    }
    return Contents(values, diagnostics={"influential": influential})


def _influential_rows(study: Study) -> dict[Any, list[dict[str, Any]]]:
    sample, data = study.fit.sample, study.data
    by_repeat = [each.propensity[0] for each in study.inference.repeats]
    propensity = np.ma.masked_invalid(by_repeat).mean(axis=0).filled(np.nan)
    return {
        outcome.name: [
            {
                "obs": sample.rows[row],
                "label": str(label) if isinstance(label := sample.labels[row], np.datetime64) else label,
                "treated": data.treated[row],
                "propensity": propensity[row],
                "influence": influence[row],
                "variance_share": influence[row] ** 2 / (influence @ influence or 1.0),
            }
            for row in ascending_rows(-np.abs(influence))[:_INFLUENTIAL_ROWS]
        ]
        for outcome, influence in zip(data.outcomes, study.influence(), strict=True)
    }


def paper_estimate(
    data: Any, outcome: str, treatment: str, given: Any, estimator: str, seed: int
) -> tuple[Floats, Floats]:
    """The `ate` row and the `weight`s of `estimate_ate(method="paper", estimator=...)`, and nothing else.

    For simulations: describing the whole sample takes several times as long as the estimate.
    """
    design = study_design(checked_values(OPTIONS, {"method": "paper", "estimator": estimator, "seed": seed}))
    with Runner(progress=False) as runner:
        sample = prepare(runner, data, roles={"treatment": treatment, "outcome": outcome, "given": given})
        coded = read_causal_data(sample, *code_treatment(sample.roles["treatment"][0], None), design)
        plan = FittingPlan.of(sample, coded, design, usual_models(coded, design))
        predictions = follow(runner, plan.fit(runner, *follow(runner, plan.select(runner))))
    inference = Inference.of(plan.nuisances(predictions), coded, design)
    return inference.table(lambda each: effect_score(each).solve())[0], inference.repeats[0].weights
