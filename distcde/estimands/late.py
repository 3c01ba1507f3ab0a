"""The local average treatment effect: on the compliers, whom a binary instrument moves into treatment."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from distcde import options as shared
from distcde.api.effect_call import EffectCall, estimator
from distcde.data.column import Column
from distcde.data.names import listing
from distcde.data.sweeps import Steps
from distcde.effects.arm_effects import ArmEffects
from distcde.effects.causal_data import CausalData
from distcde.effects.crossfit.nuisance_models import NuisanceModel, usual_models
from distcde.effects.design import Design
from distcde.effects.diagnostics.diagnostic import Diagnostic, notes
from distcde.effects.diagnostics.leakage import check_copies
from distcde.effects.many_outcomes import Headline
from distcde.effects.numerics.inference import Estimate, in_range
from distcde.effects.numerics.instruments import is_weak, robust_interval
from distcde.effects.numerics.nuisances import Nuisances
from distcde.effects.numerics.score import effect_score
from distcde.effects.score_inference import Inference
from distcde.effects.study import Study
from distcde.effects.subgroups import by_group
from distcde.effects.target_coding import code_treatment
from distcde.errors import InputError
from distcde.kernels.kinds import Bools, Floats
from distcde.report.estimand import Estimand, TableRow, group_rows
from distcde.report.summary import words
from distcde.report.summary.document import Section
from distcde.report.summary.effect_sections import Phrases, named_table, robust_note
from distcde.results.effect_contents import BY_ROW, EFFECT, group_contents, group_variables, two_arm_contents
from distcde.results.sensitivity import Confounder
from distcde.results.variables import Contents, Variable, settings_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from distcde.report.plots.effect_plots import Drawing


class LocalEffect(Estimand):
    result = "late"
    options = (
        shared.DATA,
        shared.OUTCOME,
        shared.TREATMENT,
        shared.column(
            "instrument",
            "A column with two levels, such as an offer. `propensity`, `trim` and `clip` are about its "
            "chance.",
            shared.REQUIRED,
            positional=True,
        ),
        shared.Option(
            "offered", None, "label", "Its encouraging level, unless that is 1, yes or true.", "level"
        ),
        *shared.TWO_ARMS,
        shared.BY,
        *shared.SAMPLING,
        *shared.OVERLAP,
        *shared.EVERY_STUDY,
    )
    variables = {
        "late": Variable(EFFECT, "average effect on those whom the instrument moves"),
        "itt": Variable(EFFECT, "average effect of the instrument"),
        "first_stage": Variable(("statistic",), "effect of the instrument on the share that is treated"),
        "late_robust_interval": Variable(("outcome", "bound"), "interval that holds with a weak instrument"),
        **group_variables("late"),
        "instrument": Variable(("obs",), "1 if offered the treatment, 0 if not"),
        "uptake0": Variable(("obs",), "probability of treatment without the offer"),
        "uptake1": Variable(("obs",), "probability of treatment with the offer"),
        "propensity": Variable(("obs",), "probability of the offer"),
        "raw_propensity": Variable(("obs",), "that before clipping"),
        "mu0": Variable(BY_ROW, "predicted outcome without the offer"),
        "mu1": Variable(BY_ROW, "predicted outcome with the offer"),
    }
    command_examples = ("survey.dta --outcome wealth --treatment joined --instrument eligible",)
    title = "Local effect"
    assumption = (
        "This is causal only if, given the columns, the instrument is as good as random, acts only through "
        "the treatment, and pushes nobody the other way."
    )
    compared = ("instrument", "offered")

    def finding(self, one: xr.Dataset) -> str:
        say = Phrases(one)
        instrument = words.name(say.settings["instrument"])
        robust = say.robust(one["late_robust_interval"], one["late"])
        text = (
            f"For the {abs(one['first_stage'].values[0]):.1%} of rows that {instrument} moves, {say.treated} "
            f"changes {say.outcome} by {say.amount(one['late'])}. The interval that survives a weak "
            f"instrument {robust}."
        )
        if min(say.diagnostics["uptake"]) == 0:
            text += (
                f" Nobody is treated in one arm of {instrument}, so these are the rows that would take it up."
            )
        return text

    def sections(self, ds: xr.Dataset, top: int) -> Iterator[Section]:
        table = named_table(ds, late="LATE", itt="ITT")
        first = ds["first_stage"].values
        table.frame.loc[(slice(None), "LATE"), ["robust_lower", "robust_upper"]] = ds[
            "late_robust_interval"
        ].values
        strength = f" (F = {(first[0] / first[1]) ** 2:,.1f})" if first[1] > 1e-9 else ""
        note = (
            "The ITT is the effect of the instrument itself. It changes the share treated by "
            f"{words.with_interval(first, settings_of(ds)['level'])}{strength}, and the LATE is the ratio of "
            "the two."
        )
        yield Section("Effects", [table, note])

    def table_rows(self, one: xr.Dataset) -> Iterator[TableRow]:
        yield TableRow("LATE", one["late"])
        yield TableRow("ITT", one["itt"])
        yield TableRow("First stage", one["first_stage"], own_units=True)
        yield from group_rows(one, "group_late")

    def table_notes(self, one: xr.Dataset, digits: int | None) -> Iterator[tuple[str, str]]:
        yield robust_note(one, "late", digits)

    def plot(self, one: xr.Dataset, draw: "Drawing") -> "Axes":
        rows = [
            *draw.robust_rows(one, "late", "LATE"),
            ("the instrument (ITT)", one["itt"], draw.grey),
            *draw.group_rows(one, "group_late"),
        ]
        return draw.forest(one, rows, f"Effect of {draw.names(one)[0]}")

    def sensitivity(self, ds: xr.Dataset, effect: str | None, confounder: Confounder) -> xr.Dataset:
        if effect != "itt":
            raise InputError(
                'Of a LATE, sensitivity() bounds the effect of the instrument: give effect="itt". The LATE '
                "is "
                "zero exactly when that is, so the two share their robustness values."
            )
        return super().sensitivity(ds, "ate", confounder).assign_attrs(effect="itt")


ESTIMAND = LocalEffect()


@estimator(ESTIMAND)
def estimate_late(call: EffectCall) -> Steps[xr.Dataset]:
    """Estimate the local average treatment effect, from an instrument with two levels.

    Returns
    -------
    xarray.Dataset
        `late`, `itt`, `first_stage`, and `late_robust_interval`, which holds however weak the instrument is.

    Notes
    -----
    With the instrument Z, its propensity m, and g₀, g₁ the regressions of any V on the covariates in each of
    its arms, let b(V) = g₁ − g₀ + Z(V − g₁)/m − (1 − Z)(V − g₀)/(1 − m). The LATE solves E[b(Y) − θ·b(D)] =
    0, as in DoubleML's interactive IV model. The robust interval is Anderson and Rubin's: every θ at which
    that mean is not clearly different from zero.

    Given the columns, the instrument must be as good as random, affect the outcome only through the
    treatment, and push nobody the other way.

    Examples
    --------
    >>> import distcde
    >>> frame = distcde.datasets.simulate(4, n=400, p=6)
    >>> frame["took"] = frame.d * (frame.index % 4 > 0)
    >>> found = distcde.estimate_late(frame, "y", "took", "d", given="w", folds=2, progress=False)
    >>> found.late_robust_interval.dims
    ('outcome', 'bound')
    """
    treatment, (_, treated) = code_treatment(call.column("treatment"), call.options["treated"])
    instrument = code_treatment(call.column("instrument"), call.options["offered"], "instrument", "offered")
    data = yield from call.read(*instrument, role="instrument")
    fit = yield from call.cross_fit(data, _models(data, call.design, treatment))
    diagnostics = check_copies(fit.used, replace(data, treatment=treatment, outcomes=[], role="treatment"))
    # The treatment's regression on the instrument is the last target, after the outcomes'.
    uptake = fit.predictions.values["uptake"]
    repeats = [
        each.with_targets(treatment.values, own) for each, own in zip(fit.repeats, uptake, strict=True)
    ]
    study = yield from Study.of(fit, "LATE", repeats)
    # Often nobody can take the treatment without the offer, which even the textbook estimator uses.
    repeats = [each.with_constant_arms(slice(-1, None)) for each in study.debiased.repeats]
    study = replace(study, debiased=replace(study.debiased, repeats=repeats))
    shares = [
        np.average(treatment.values, weights=data.weights * arm) for arm in (~data.treated, data.treated)
    ]

    offers = study.arm_effects()
    values = _tables(offers, study.inference)
    diagnostics += (yield from study.diagnose()) + _check_strength(data, treatment, values)
    bounded = np.array([call.design.debias and data.binary(each) for each in data.outcomes])
    values["late"] = in_range(values["late"], bounded, -1)
    values["late_robust_interval"][bounded] = values["late_robust_interval"][bounded].clip(-1, 1)
    parts = two_arm_contents(study)
    if data.groups is not None:
        with np.errstate(divide="ignore", invalid="ignore"):  # the instrument may move nobody in a group
            groups = by_group(data, study.inference, _solve, partial(_late_in, offers, bounded))
            diagnostics += groups.diagnostics + _check_groups(study)
        parts.append(group_contents(data, "late", groups))
    values |= {"instrument": data.arm_codes, "treatment": treatment.values.astype(np.int64)}
    for arm in (0, 1):
        values[f"uptake{arm}"] = np.array([each.means[-1, arm] for each in study.inference.repeats])
    parts.append(Contents(values, diagnostics={"uptake": shares}))

    def headline() -> Headline:
        effects = partial(_late_in, offers, bounded)
        return Headline.of("late", study.inference, effects, _solve(study.inference.repeats[0]).influence)

    return call.result(ESTIMAND, parts, diagnostics, headline, treated=treated, offered=data.arms[1])


def _models(data: CausalData, design: Design, treatment: Column) -> dict[str, NuisanceModel]:
    models = usual_models(data, design)
    uptake = replace(
        models["outcome"], targets=(treatment,), learner=design.propensity_model, option="propensity_model"
    )
    if uptake.selected_for is not None:
        sources = tuple("uptake" if each == "outcome" else each for each in uptake.selected_for)
        uptake = replace(uptake, selected_for=sources)
    return models | {"uptake": uptake}


def _solve(nuisances: Nuisances) -> Estimate:
    of_outcomes = effect_score(nuisances.of_targets(slice(-1)))
    of_treatment = effect_score(nuisances.of_targets(slice(-1, None)))
    score = replace(of_outcomes, population=of_treatment.numerator[0])
    allowance = of_outcomes.allowance + score.solve().value ** 2 * of_treatment.allowance
    return replace(score, allowance=allowance).solve()


def _reduced_form(nuisances: Nuisances) -> Estimate:
    return effect_score(nuisances).solve()


def _late_in(offers: ArmEffects, bounded: Bools, part: Inference) -> Floats:
    return in_range(_tables(offers, part)["late"], bounded, -1)


def _tables(offers: ArmEffects, inference: Inference) -> dict[str, Any]:
    """On the rows of `inference`."""
    late, reduced = inference.table(_solve), inference.table(_reduced_form)
    robust = np.array([_robust_interval(inference, at, reduced) for at in range(len(late))])
    # With few events the ITT's interval reaches further than Wald's, and the LATE's must do so too.
    itt, first_stage = offers.differences_in(inference.of_targets(slice(-1))), reduced[-1]
    excess = (itt[:, 2:4] - itt[:, :1]) ** 2 - (reduced[:-1, 2:4] - itt[:, :1]) ** 2
    for at in np.flatnonzero(~np.isclose(itt, reduced[:-1], atol=0, equal_nan=True).all(axis=1)):
        added = excess[at, :: 1 if first_stage[0] > 0 else -1].clip(0) / first_stage[0] ** 2
        for limits in (late[at, 2:4], robust[at]):
            limits[:] = late[at, 0] + [-1, 1] * np.sqrt((limits - late[at, 0]) ** 2 + added)
        late[at, 4] = max(late[at, 4], itt[at, 4])
    return {"late": late, "itt": itt, "first_stage": first_stage, "late_robust_interval": robust}


def _robust_interval(inference: Inference, outcome: int, reduced: Floats) -> Floats:
    """Anderson and Rubin's, from the ITT and the first stage."""
    pair = [outcome, -1]
    centre, covariances = reduced[pair, 0], []
    for nuisances in inference.repeats:
        found = _reduced_form(nuisances)
        gap = found.value[pair] - centre
        sampled = inference.sampling.covariance(found.influence[pair], nuisances.weights)
        covariances.append(sampled + np.diag(np.asarray(found.allowance)[pair]) + np.outer(gap, gap))
    return robust_interval(centre, np.mean(covariances, axis=0), inference.critical)


def _check_strength(data: CausalData, treatment: Column, tables: dict[str, Floats]) -> list[Diagnostic]:
    moved, error = tables["first_stage"][:2]
    if is_weak(tables["late"], tables["late_robust_interval"]):
        message = (
            f"Weak instrument: {data.treatment.name!r} changes the share with {treatment.name!r} by only "
            f"{moved:.3f} (F = {(moved / error) ** 2:.1f}). The estimate and its usual interval cannot be "
            "trusted. Quote `late_robust_interval`, which holds however weak the instrument is."
        )
        return [Diagnostic("weak_instrument", message)]
    if moved > 0:
        return []
    message = (
        f"{data.treatment.name!r} = {data.arms[1]!r} lowers the share that is treated. The LATE does not "
        "depend on that, but `itt` and `first_stage` change sign with `offered`."
    )
    return notes([message])


def _check_groups(study: Study) -> list[Diagnostic]:
    """An instrument that is strong in the whole sample may be weak in a part of it."""
    data, weak = study.data, []
    assert data.group_labels is not None
    for group, label in enumerate(data.group_labels.tolist()):
        part = study.inference.take(np.asarray(data.groups == group))
        if all(each.weights.any() for each in part.repeats):
            reduced = part.table(_reduced_form)
            robust = np.array([_robust_interval(part, at, reduced) for at in range(len(data.outcomes))])
            if is_weak(part.table(_solve), robust):
                weak.append(label)
    message = (
        f"Weak instrument in the groups {listing(weak)}: their `group_late` and its interval cannot be "
        "trusted, nor `group_p_value`. Merge groups, or estimate one alone and quote its "
        "`late_robust_interval`."
    )
    return [Diagnostic("weak_instrument", message)] if weak else []
