"""What the functions for effects do alike, from their options to a sample and back to a result."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import wraps
from typing import Any

import numpy as np
import xarray as xr

import distcde.api.accessor  # noqa: F401  (registers `cde`)
from distcde.api.amendments import AmendedCall, unsettled
from distcde.api.effect_options import (
    fold_source,
    model_warnings,
    propensity_source,
    study_design,
)
from distcde.api.public_function import checked_values, public_function
from distcde.api.shared_options import selection_record
from distcde.data.censoring_signs import censoring_warnings
from distcde.data.column import Column, Label
from distcde.data.joining import joined
from distcde.data.missing_codes import checked_codes
from distcde.data.names import as_list, listing
from distcde.data.preparation import prepare_each
from distcde.data.sample import Sample
from distcde.data.sweeps import Steps, follow
from distcde.effects.causal_data import CausalData, default_clip, read_causal_data
from distcde.effects.crossfit.cross_fit import CrossFit, cross_fit
from distcde.effects.crossfit.nuisance_models import NuisanceModel, usual_models
from distcde.effects.design import Design
from distcde.effects.diagnostics.diagnostic import Diagnostic, notes, worst_first
from distcde.effects.diagnostics.panel_signs import check_panel
from distcde.effects.many_outcomes import Headline, allow_for_many
from distcde.engine.runner import Runner
from distcde.errors import InputError
from distcde.options import REQUIRED, STUDY_DESIGN
from distcde.report.estimand import Estimand
from distcde.results.effect_contents import effect_dataset, with_many_outcomes
from distcde.results.outcome_rows import one_result
from distcde.results.variables import Contents

# Roles that shared code looks up, and so finds empty where an estimand lacks them.
_SHARED_ROLES = ("outcome_covariates", "by", "cluster", "time", "weights", "strata", "frequencies")


@dataclass(eq=False)
class EffectCall:
    """One study: the checked `options`, and the outcomes that share the rows of `sample`.

    `folds` are the user's labels, if they are no column; `propensity` is one that all rows share.
    """

    runner: Runner
    sample: Sample
    design: Design
    options: Mapping[str, Any]
    folds: Any
    propensity: float | None
    diagnostics: list[Diagnostic] = field(default_factory=list)
    headline: Headline | None = None

    def column(self, role: str) -> Column:
        return self.sample.roles[role][0]

    def read(self, treatment: Column, arms: tuple[Label, ...], role: str = "treatment") -> Steps[CausalData]:
        """The roles, beside the coded column whose effects are scored. This settles the default `clip`."""
        data = replace(
            read_causal_data(self.sample, treatment, arms, self.design, self.propensity), role=role
        )
        if not (self.design.clip or self.design.as_published or data.dosed) and data.known_propensity is None:
            self.design = replace(self.design, clip=default_clip(data, self.design.debias))
        self.diagnostics += data.diagnostics + notes(model_warnings(self.design, data))
        remedy = "If so, use estimate_survival(data, {time}, treatment, event={event})."
        self.diagnostics += [
            Diagnostic("censoring", each) for each in censoring_warnings(self.sample, "outcome", remedy)
        ]
        if role == "treatment" and len(arms) == 2 and not data.dosed:
            self.diagnostics += yield from check_panel(self.sample, data.treated)
        return data

    def cross_fit(
        self, data: CausalData, models: Mapping[str, NuisanceModel] | None = None
    ) -> Steps[CrossFit]:
        models = usual_models(data, self.design) if models is None else models
        return cross_fit(self.runner, self.sample, data, self.design, models, self.folds)

    def result(
        self,
        estimand: Estimand,
        parts: Sequence[Contents],
        diagnostics: list[Diagnostic],
        headline: Callable[[], Headline] | None = None,
        **resolved: Any,
    ) -> xr.Dataset:
        """Only a call with several outcomes needs the `headline`. `resolved` are options that data settle."""
        design = self.design
        if headline is not None and len(self.sample.chosen["outcome"]) > 1:
            found = headline()
            self.headline = replace(found, rows=self.sample.rows) if found.rows is None else found
        saved = {
            each.name: self.options[each.name] for each in (*STUDY_DESIGN, *estimand.options) if each.saved
        }
        settings = {**saved, **selection_record(design.selection, self.sample), **vars(design)}
        for option in estimand.options:
            if option.role:
                names = [column.name for column in self.sample.roles[option.name]]
                settings[option.name] = names if option.role == "list" else next(iter(names), None)
        settings.update(
            propensity_model=design.propensity_model.name,
            outcome_model=design.outcome_model.name,
            propensity=next((column.name for column in self.sample.roles["propensity"]), self.propensity),
            **resolved,
        )
        self.diagnostics = worst_first(unsettled(self.diagnostics + diagnostics, self.options))
        return effect_dataset(estimand.result, estimand.variables, parts, settings, self.diagnostics)


Procedure = Callable[[EffectCall], Steps[xr.Dataset]]


def estimator(estimand: Estimand) -> Callable[[Procedure], Callable[..., xr.Dataset]]:
    """Turn a procedure into the public function, whose arguments are the estimand's options."""

    def publish(procedure: Procedure) -> Callable[..., xr.Dataset]:
        @wraps(procedure)
        def analysis(options: dict[str, Any]) -> xr.Dataset:
            # The design reads options that some estimands do not offer.
            return _run(estimand, procedure, checked_values(STUDY_DESIGN, {}) | options)

        return public_function(estimand.options)(analysis)

    return publish


def _run(estimand: Estimand, procedure: Procedure, options: dict[str, Any]) -> xr.Dataset:
    """The result is that of the last call, which no diagnostic had to amend."""
    design = study_design(options)
    amended = AmendedCall(options | {"missing_codes": checked_codes(options["missing_codes"])})
    with Runner(options["progress"], options["checkpoint"]) as runner:
        while True:
            try:
                result, diagnostics = _attempt(runner, estimand, procedure, design, amended)
            except InputError as error:
                if not amended.made:
                    raise
                raise InputError(f"{amended.made[-1].report} But then: {error}") from None
            if not (design.debias and amended.act_on(diagnostics)):
                return result
            del result


def _attempt(
    runner: Runner, estimand: Estimand, procedure: Procedure, design: Design, amended: AmendedCall
) -> tuple[xr.Dataset, list[Diagnostic]]:
    """Read the data, and follow the procedure once for each set of outcomes that share their rows."""
    options = amended.options
    propensity_column, propensity = propensity_source(options["propensity"], options["propensity_model"])
    fold_column, fold_labels = fold_source(design, options["folds"])
    roles = _roles(estimand, options) | {"folds": fold_column, "propensity": propensity_column}
    reading = ("covariates", "exclude", "kinds", "missing", "missing_codes", "max_rows")
    samples = prepare_each(
        runner,
        joined(options["data"], options["join"], options["on"]),
        roles=roles,
        many_levels=design.debias,
        gappy=estimand.may_be_missing(options),
        **{name: options[name] for name in reading},
    )
    parts, diagnostics, headlines = [], [], []
    for sample in samples:
        call = EffectCall(runner, sample, design, options, fold_labels, propensity, amended.diagnostics)
        try:
            parts.append(follow(runner, procedure(call)))
        except InputError as error:
            raise _explained(error, sample) from None
        diagnostics += call.diagnostics
        headlines += [call.headline] if call.headline else []
    if headlines:
        allowed = zip(parts, headlines, allow_for_many(headlines, design.level), strict=True)
        parts = [with_many_outcomes(part, headline.name, *found) for part, headline, found in allowed]
    return one_result(parts, sample.chosen["outcome"]), diagnostics


def _roles(estimand: Estimand, options: Mapping[str, Any]) -> dict[str, Any]:
    required = [each.name for each in estimand.options if each.role and each.default is REQUIRED]
    roles = {}
    # An error about a column in two roles names the outcome's last.
    for role in sorted(required, key=lambda role: role != "treatment"):
        named = options[role] if hasattr(options[role], "dtype") else as_list(options[role])
        if isinstance(named, list | np.ndarray) and not len(named):
            raise InputError(
                f"`{role}` names no column. Give the outcome, or a list of them, then the "
                f"{' and the '.join(required[1:])}."
            )
        roles[role] = named
    optional = ["given", *_SHARED_ROLES, *(each.name for each in estimand.options if each.role)]
    return roles | {role: options.get(role) for role in optional if role not in roles}


def _explained(error: InputError, sample: Sample) -> InputError:
    """A table that is sound may be short of what an estimate needs only because of the rows that it lost."""
    lost, causes = sample.notes, []
    if lost["rows_dropped"]:
        causes.append(f"{lost['rows_dropped']:,} for missing values in {listing(list(lost['dropped_for']))}")
    if lost.get("rows_unmatched"):
        causes.append(f"{lost['rows_unmatched']:,} for want of a partner in `join`")
    if not causes:
        return error
    return InputError(f"{error} Rows had been left out before that: {', and '.join(causes)}.")
